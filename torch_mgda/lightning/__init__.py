"""For `lightning.pytorch` and `pytorch_lightning`: callbacks, and help with modules and the CLI."""

from .configured import ConfiguredOptimizer
from .logger import ParetoStationarityLogger
from .stages import combine
from .stopping import ParetoStationarityStopping

__all__ = [
    "ConfiguredOptimizer",
    "ParetoStationarityLogger",
    "ParetoStationarityStopping",
    "combine",
]

# Pickles name a class by its module. This one will last, wherever the code moves.
for _class in (ConfiguredOptimizer, ParetoStationarityLogger, ParetoStationarityStopping):
    _class.__module__ = __name__
