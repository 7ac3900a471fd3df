"""`MGDAMixin`: balances the terms of the loss that another trainer already computes."""

import contextlib
import copy
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from accelerate.utils import extract_model_from_parallel
from torch import Tensor, nn
from transformers import Trainer

from ..graph.terms import record_terms, terms
from ..held_out import held_out_loss
from ..optimizer import MGDAOptimizer
from ..rules.base import Rule
from ..training.endless import check_loader
from .wrapping import WrappingTrainer

STEPS_APART = 20  # after this many steps of one task each, the user is told
TRL_TOTALS = ("_metrics", "_total_train_tokens")


class MGDAMixin(WrappingTrainer):
    """A second base class for any subclass of `Trainer`, such as TRL's, in either order.

    That class's own `compute_loss` is called once, and `torch_mgda.terms` takes its result apart.
    Override `name_terms`. The training logs gain the `mgda/...` keys. Evaluation stays as it was.

    Args:
        *args: as for the other base.
        rule: as in `MGDAOptimizer`: a name such as "balanced", or a `Rule`.
        mgda: further options for it.
        held_out: for `validation=` among those, a DataLoader or a list of batches for
            `compute_loss`. One is drawn whenever the optimizer wants it, with dropout and
            BatchNorm in eval mode. Its term that is named as `primary` is the validation loss.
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
        held_out: Iterable[Any] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, rule=rule, mgda=mgda, **kwargs)
        if (held_out is None) != (self._mgda_options.get("validation") is None):
            raise ValueError("Pass both held_out= and mgda={'validation': ...}, or neither.")
        check_loader(() if held_out is None else held_out)
        self._held_out = held_out
        self._tasks_by_step: dict[int, set[str]] = {}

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

    def term_coefficients(self) -> Mapping[str, float]:
        """The coefficients to take off the terms that have a limit, by the terms' names.

        Such a limit is then on the bare term. Any other is on the term with its coefficient, as it
        stands in the loss. By default only GRPO's "kl" is listed, with `beta`.
        """
        return {"kl": self.beta} if self._has_kl_per_token else {}  # type: ignore[attr-defined]

    def adds_terms_elementwise(self, names: Sequence[str]) -> bool:
        """Whether the loss adds its terms up token by token, or row by row, before taking the mean.

        By default that is so only for GRPO with a term named "kl".

        Args:
            names: from `name_terms`.
        """
        return self._has_kl_per_token and "kl" in names

    @property
    def _has_kl_per_token(self) -> bool:
        is_grpo = any(kind.__name__ == "GRPOTrainer" for kind in type(self).__mro__)
        return is_grpo and bool(getattr(self, "beta", 0))

    def _terms(
        self, model: nn.Module, inputs: Any, **options: Any
    ) -> tuple[dict[str, Tensor], Any]:
        """The terms of the other trainer's loss, and all that it returned."""
        names = self.name_terms(inputs)  # first, as the other trainer may take the batch apart
        elementwise = self.adds_terms_elementwise(names)
        with record_terms(elementwise) if len(names) != 1 else contextlib.nullcontext():
            result: Any = super().compute_loss(model, inputs, **options)
        loss = result[0] if options.get("return_outputs") else result
        return terms(loss.mean(), names), result  # nn.DataParallel gives several

    def _validation_loss(self, model: nn.Module, optimizer: MGDAOptimizer) -> Tensor:
        # DDP expects one forward pass for each backward pass. FSDP2 is no wrapper, and stays.
        bare = extract_model_from_parallel(model, keep_torch_compile=False)

        def primary_loss(batch: Any) -> Tensor:
            named = self._terms(bare, self._prepare_inputs(batch))[0]
            if optimizer.primary not in named:
                raise ValueError(
                    f"A held-out batch has the terms {list(named)}, but not {optimizer.primary!r}."
                )
            return named[optimizer.primary]

        assert self._held_out is not None
        with self._without_metrics():
            return held_out_loss(optimizer, bare, self._held_out, primary_loss)

    @contextlib.contextmanager
    def _without_metrics(self) -> Iterator[None]:
        """TRL's `compute_loss` adds each batch to the figures that are logged next."""
        kept = {name: value for name, value in vars(self).items() if name in TRL_TOTALS}
        vars(self).update(copy.deepcopy(kept))
        try:
            yield
        finally:
            vars(self).update(kept)

    def _combine(
        self, optimizer: MGDAOptimizer, named: dict[str, Tensor], inputs: Any, counted: bool
    ) -> Tensor:
        """A limit is on a micro-batch's own mean, which the other trainer may have divided."""
        if not optimizer.limits:
            return optimizer.combine(named)
        divisor = self.current_gradient_accumulation_steps if self._divides_itself(counted) else 1
        coefficients: dict[str, Any] = {
            task: coefficient
            for task, coefficient in self.term_coefficients().items()
            if task in optimizer.limits
        }
        if self._has_kl_per_token and "kl" in coefficients:
            coefficients["kl"] = coefficients["kl"] * self._kl_over_its_mean(inputs)
        passed = {t: term * (divisor / coefficients.get(t, 1)) for t, term in named.items()}
        total = optimizer.combine(passed) / divisor
        trained = sum(term for task, term in named.items() if task != optimizer.validation)
        return total + (trained - total).detach()  # the logged loss stays as it was

    def _kl_over_its_mean(self, inputs: dict[str, Any]) -> Tensor | float:
        """GRPO logs the KL's mean over the tokens. Two of its losses sum over them instead."""
        grpo: Any = self
        if grpo.loss_type not in ("dr_grpo", "luspo"):
            return 1.0
        mask = inputs["completion_mask"] * inputs.get("tool_mask", 1)
        tokens_per_row = mask.sum().clamp(min=1) / len(mask)
        return tokens_per_row / (grpo.max_completion_length if grpo.loss_type == "dr_grpo" else 1)

    def _divides_itself(self, counted: bool) -> bool:
        """Whether `compute_loss`, and not `training_step`, divides by the micro-batches' number."""
        if (stated := getattr(self, "loss_is_scaled_for_ga", None)) is not None:
            return bool(stated)
        return (self.model_accepts_loss_kwargs and counted) or self.compute_loss_func is not None

    def _watch_for_turns(self, names: Iterable[str]) -> None:
        steps = self._tasks_by_step
        if len(steps) >= STEPS_APART or self.args.world_size > 1:
            return
        steps.setdefault(self.state.global_step, set()).update(names)
        tasks = sorted(set().union(*steps.values()))
        if len(steps) == STEPS_APART and len(tasks) > 1 == max(map(len, steps.values())):
            warnings.warn(
                f"The tasks {tasks} take turns, so their gradients' norms are compared, but "
                "never their directions. To have a batch of each in every step, set "
                f"gradient_accumulation_steps={len(tasks)} and, with sentence-transformers, "
                "multi_dataset_batch_sampler='round_robin'.",
                stacklevel=1,
            )

    # The rest are the Trainer's own hooks.

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        if "loss" in logs and self.mgda_optimizer:
            for task in self.mgda_optimizer.limits:
                logs[f"mgda/limit_is_on_bare_term/{task}"] = float(task in self.term_coefficients())
        super().log(logs, *args, **kwargs)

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
        named, result = self._terms(model, inputs, return_outputs=return_outputs, **counts)
        self._losses_computed += 1
        self._watch_for_turns(named)
        if optimizer.wants_validation:
            named[str(optimizer.validation)] = self._validation_loss(model, optimizer)
        loss = self._combine(optimizer, named, inputs, counted=num_items_in_batch is not None)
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
