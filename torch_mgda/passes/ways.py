"""The ways of measuring, by the name that `mode` and the report give them."""

from .base import MeasuringPasses
from .exact import ExactPasses
from .features import FeaturePasses
from .norms import NormPasses
from .sharded import ShardedFeaturePasses
from .sketched import SketchedPasses

WAYS: dict[str, type[MeasuringPasses]] = {
    "exact": ExactPasses,
    "batched": ExactPasses,
    "sketch": SketchedPasses,
    "features": FeaturePasses,
    "norms": NormPasses,
}
UNDER_FSDP2 = WAYS | {"features": ShardedFeaturePasses}
