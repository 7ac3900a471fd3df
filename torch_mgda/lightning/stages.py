"""One way to combine the losses that works in training, validation, test and prediction."""

from typing import Any

from torch import Tensor

from ..graph.tasks import Losses, read_losses
from ..optimizer import MGDAOptimizer


def find_optimizer(trainer: Any, index: int | None, asker: str) -> MGDAOptimizer:
    for number, optimizer in enumerate(trainer.optimizers):
        if isinstance(optimizer, MGDAOptimizer) and index in (None, number):
            return optimizer
    raise TypeError(
        f"{asker} found no MGDAOptimizer in the trainer. Return MGDAOptimizer.balanced(optimizer) "
        "from configure_optimizers, or check optimizer_index."
    )


def combine(
    module: Any, losses: Losses, *, optimizer_index: int | None = None, **options: Any
) -> Tensor:
    """In training, the `combine` of the module's optimizer; in any other stage, the plain sum.

    `self.optimizers().combine` fails under `validate()` or `test()`, where there is no optimizer.

    Args:
        module: the `LightningModule`.
        losses: as in `MGDAOptimizer.combine`.
        optimizer_index: which of the trainer's optimizers; by default, the first MGDAOptimizer.
        **options: further keywords for `MGDAOptimizer.combine`.
    """
    try:
        trainer = module.trainer
    except RuntimeError:  # the module is being used without a trainer
        trainer = None
    if trainer is None or not trainer.training:
        return read_losses(losses).vector.sum()
    return find_optimizer(trainer, optimizer_index, "combine").combine(losses, **options)
