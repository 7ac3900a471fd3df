"""One way to combine the losses that works in training, validation, test and prediction."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from torch import Tensor

from .. import held_out as validating
from ..graph.tasks import Losses, read_losses
from ..reporting.protocol import Combining, is_combining


def find_optimizer(trainer: Any, index: int | None, asker: str) -> Combining:
    for number, optimizer in enumerate(trainer.optimizers):
        if is_combining(optimizer) and index in (None, number):
            return optimizer
    raise TypeError(
        f"{asker} found no MGDAOptimizer in the trainer. Return MGDAOptimizer.balanced(optimizer) "
        "or a ResidualMGDA from configure_optimizers, or check optimizer_index."
    )


def combine(
    module: Any,
    losses: Losses,
    *,
    optimizer_index: int | None = None,
    held_out: Iterable[Any] | None = None,
    held_out_loss: Callable[[Any], Tensor] | None = None,
    **options: Any,
) -> Tensor:
    """In training, the `combine` of the module's optimizer; in any other stage, the plain sum.

    `self.optimizers().combine` fails under `validate()` or `test()`, where there is no optimizer.

    Args:
        module: the `LightningModule`.
        losses: as in `MGDAOptimizer.combine`.
        optimizer_index: which of the trainer's optimizers; by default, the first of ours.
        held_out: for an optimizer with `validation=`, a DataLoader or a list of batches. One is
            drawn whenever the optimizer wants it, with dropout and BatchNorm in eval mode.
        held_out_loss: gives the primary loss of such a batch.
        **options: further keywords for `MGDAOptimizer.combine`.
    """
    if (held_out is None) != (held_out_loss is None):
        raise ValueError("Pass both held_out and held_out_loss, or neither.")
    try:
        trainer = module.trainer
    except RuntimeError:  # the module is being used without a trainer
        trainer = None
    if trainer is None or not trainer.training:
        return read_losses(losses).vector.sum()
    optimizer: Any = find_optimizer(trainer, optimizer_index, "combine")
    if held_out is not None and held_out_loss is not None:
        if getattr(optimizer, "validation", None) is None or not isinstance(losses, Mapping):
            raise ValueError("held_out needs a dict of losses, and an optimizer with validation=.")
        if optimizer.wants_validation:
            loss = validating.held_out_loss(
                optimizer, module, held_out, lambda b: held_out_loss(prepared(trainer, module, b))
            )
            losses = {**losses, optimizer.validation: loss}
    return optimizer.combine(losses, **options)


def prepared(trainer: Any, module: Any, batch: Any) -> Any:
    """The batch, prepared as Lightning prepares a validation batch, and so without augmentation."""
    stage = trainer.state.stage
    was_training = module.training
    trainer.validating = True
    module.training = False
    try:
        batch = trainer.precision_plugin.convert_input(batch)
        # Lightning has no public way to call the hook of the data module or else of the module.
        return trainer.strategy.batch_to_device(module._on_before_batch_transfer(batch))
    finally:
        trainer.state.stage = stage
        module.training = was_training
