"""For `lightning.pytorch` and `pytorch_lightning`: callbacks, and help with modules and the CLI."""

from .callbacks import ParetoStationarityLogger, ParetoStationarityStopping
from .configured import ConfiguredOptimizer
from .stages import combine

__all__ = [
    "ConfiguredOptimizer",
    "ParetoStationarityLogger",
    "ParetoStationarityStopping",
    "combine",
]

# Pickles name a class by its module. This one will last, wherever the code moves.
for _class in (ConfiguredOptimizer, ParetoStationarityLogger, ParetoStationarityStopping):
    _class.__module__ = __name__
