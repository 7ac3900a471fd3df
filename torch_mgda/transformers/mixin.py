"""`MGDAMixin`: balances the terms of the loss that another trainer already computes."""

import contextlib
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from transformers import Trainer

from ..graph.terms import record_terms, terms
from ..rules.base import Rule
from .wrapping import WrappingTrainer

STEPS_APART = 20  # after this many steps of one task each, the user is told


class MGDAMixin(WrappingTrainer):
    """A second base class for any subclass of `Trainer`, such as TRL's, in either order.

    That class's own `compute_loss` is called once, and `torch_mgda.terms` takes its result apart.
    Override `name_terms`. The training logs gain the `mgda/...` keys. Evaluation stays as it was.

    Args:
        *args: as for the other base.
        rule: as in `MGDAOptimizer`: a name such as "balanced", or a `Rule`.
        mgda: further options for it.
        **kwargs: as for the other base.
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """Our methods call those of other trainers, and so must come before them."""
        super().__init_subclass__(**kwargs)
        others = [b for b in cls.__bases__ if issubclass(b, Trainer) and MGDAMixin not in b.__mro__]
        cls.__bases__ = (*(base for base in cls.__bases__ if base not in others), *others)

    def __init__(
        self,
        *args: Any,
        rule: str | Rule = "balanced",
        mgda: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, rule=rule, mgda=mgda, **kwargs)
        self._tasks_by_step: list[set[str]] = []

    def name_terms(self, inputs: dict[str, Any]) -> Sequence[str]:
        """A name for each term of this batch's loss, from left to right.

        Terms of one name are one task, and a single name takes the whole loss. If the number is
        wrong, the error lists the terms' values.

        Args:
            inputs: a batch.
        """
        raise NotImplementedError(
            f"{type(self).__name__} must override name_terms(inputs), to name its loss's terms."
        )

    # The rest are the Trainer's own hooks.

    def compute_loss(
        self,
        model: nn.Module,
        inputs: dict[str, Any],
        return_outputs: bool = False,
        num_items_in_batch: Any = None,
    ) -> Any:
        optimizer, counts = self.mgda_optimizer, {"num_items_in_batch": num_items_in_batch}
        if optimizer is None or not torch.is_grad_enabled():
            return super().compute_loss(model, inputs, return_outputs=return_outputs, **counts)
        names = self.name_terms(inputs)  # first, as the other trainer may take the batch apart
        with record_terms() if len(names) != 1 else contextlib.nullcontext():
            result: Any = super().compute_loss(
                model, inputs, return_outputs=return_outputs, **counts
            )
        self._losses_computed += 1
        loss = result[0] if return_outputs else result
        loss = optimizer.combine(terms(loss.mean(), names))  # nn.DataParallel gives several
        return (loss, *result[1:]) if return_outputs else loss

    def training_step(self, *args: Any, **kwargs: Any) -> Tensor:
        before, loss = self._losses_computed, super().training_step(*args, **kwargs)
        if self._losses_computed == before:
            raise TypeError(
                f"A training step of {type(self).__name__} never reached MGDAMixin.compute_loss, "
                "so nothing would be balanced. Define your own compute_loss in a base class, and "
                "not beside name_terms. A trainer that trains without compute_loss, or makes its "
                "optimizer without create_optimizer, cannot take the mixin."
            )
        return loss

    def get_batch_samples(self, *args: Any, **kwargs: Any) -> Any:
        batches, items = super().get_batch_samples(*args, **kwargs)
        steps = self._tasks_by_step
        if len(steps) < STEPS_APART and self.args.world_size == 1:
            steps.append({name for batch in batches for name in self.name_terms(batch)})
            tasks = sorted(set().union(*steps))
            if len(steps) == STEPS_APART and len(tasks) > 1 == max(map(len, steps)):
                warnings.warn(
                    f"The tasks {tasks} take turns, so their gradients' lengths are compared, but "
                    "never their directions. To have a batch of each in every step, set "
                    f"gradient_accumulation_steps={len(tasks)} and, with sentence-transformers, "
                    "multi_dataset_batch_sampler='round_robin'.",
                    stacklevel=1,
                )
        return batches, items
