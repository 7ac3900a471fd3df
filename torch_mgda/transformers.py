"""`MGDATrainer`: Hugging Face's `Trainer`, for several losses."""

import collections
import contextlib
import inspect
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .graph.tasks import Losses, read_losses
from .optimizer import MGDAOptimizer
from .reporting.logged import metrics_of
from .rules.base import Rule
from .rules.keywords import preset
from .support.extras import needs_extra

with needs_extra("transformers"):
    from accelerate.optimizer import AcceleratedOptimizer
    from accelerate.utils import find_batch_size, gather_object
    from transformers import Trainer

__all__ = ["MGDATrainer"]

LOSS_FIELDS = ("losses", "loss_dict")


class MGDATrainer(Trainer):
    """A `Trainer` that wraps its optimizer in an `MGDAOptimizer`, and combines several losses.

    Override `compute_losses`, unless the model's output has `losses` or `loss_dict`. The training
    logs gain the `mgda/...` keys, and `evaluate` gains `eval_<task>_loss` for each task.

    Args:
        *args: as for `Trainer`.
        rule: "auto" for that class method of `MGDAOptimizer`, or a `Rule`.
        mgda: further options for it.
        **kwargs: as for `Trainer`.
    """

    def __init__(
        self,
        *args: Any,
        rule: str | Rule = "auto",
        mgda: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        if self.is_deepspeed_enabled or self.compute_loss_func or self.label_smoother:
            raise NotImplementedError(
                "MGDATrainer supports neither DeepSpeed, which hides the per-task gradients (use "
                "DDP), nor compute_loss_func and label_smoothing_factor, which make one loss (do "
                "their work in compute_losses)."
            )
        options = dict(mgda or {})
        self._mgda_options = preset(options.pop("rule", rule), options)
        # The losses are means, so the Trainer must divide by the number of micro-batches.
        self.model_accepts_loss_kwargs = False
        self._mean_counts: dict[str, Tensor] = {}
        self._eval_losses: dict[str, list[tuple[float, int]]] = collections.defaultdict(list)

    def compute_losses(self, model: nn.Module, inputs: dict[str, Any]) -> Losses:
        """Runs the model, and returns each task's mean loss, as `MGDAOptimizer.combine` takes them.

        Args:
            model: call it once. `evaluate` and `predict` take their predictions from that call.
            inputs: a batch.
        """
        outputs = model(**inputs)
        for field in LOSS_FIELDS:
            found = (
                outputs.get(field)
                if isinstance(outputs, Mapping)
                else getattr(outputs, field, None)
            )
            if found is not None:
                return found
        raise ValueError(
            f"The model's output has none of {LOSS_FIELDS}. Return one of those, or override "
            "compute_losses(model, inputs) to return a dict of losses."
        )

    def count_items(self, inputs: dict[str, Any]) -> Mapping[str, Tensor | int]:
        """Override it for a loss that is a mean over a varying number of items, such as tokens.

        Return that number for each such task. Micro-batches and ranks are then weighted by it, so
        that together they give the large batch's mean.

        Args:
            inputs: a batch.
        """
        return {}

    @property
    def mgda_optimizer(self) -> MGDAOptimizer | None:
        """The wrapper, for its `report` and `priority`; None until training starts."""
        optimizer = self.optimizer
        while isinstance(optimizer, AcceleratedOptimizer):
            optimizer = optimizer.optimizer
        return optimizer if isinstance(optimizer, MGDAOptimizer) else None

    # The rest are the Trainer's own hooks.

    def create_optimizer(self, *args: Any, **kwargs: Any) -> torch.optim.Optimizer:
        described = super().create_optimizer(*args, **kwargs)
        if self.mgda_optimizer is None:
            self.optimizer = MGDAOptimizer(described, **self._mgda_options)
        if self.args.gradient_checkpointing:
            # Only re-entrant checkpointing needs that gradient, and it would cost a second pass.
            with contextlib.suppress(AttributeError):
                self.model.disable_input_require_grads()  # type: ignore[union-attr,operator]
        return self.optimizer  # type: ignore[return-value]

    def get_batch_samples(self, *args: Any, **kwargs: Any) -> tuple[list[Any], None]:
        batches, _ = super().get_batch_samples(*args, **kwargs)
        counts = list(map(self.count_items, batches))
        self._mean_counts = {}
        for task in sorted(counts[0]) if counts else ():
            total = torch.as_tensor(sum(count[task] for count in counts), device=self.args.device)
            self._mean_counts[task] = self.accelerator.reduce(total / len(counts), "mean")
        return batches, None

    def compute_loss(
        self,
        model: nn.Module,
        inputs: dict[str, Any],
        return_outputs: bool = False,
        num_items_in_batch: Any = None,
    ) -> Any:
        if return_outputs:
            return self._evaluate_batch(model, inputs)
        counts = self.count_items(inputs) if self._mean_counts else {}
        losses = self.compute_losses(model, inputs)
        if counts:
            tasks = read_losses(losses)
            shares = {t: n / self._mean_counts[t].clamp(min=1e-9) for t, n in counts.items()}
            named = zip(tasks.names, tasks.scalars or tasks.vector)
            losses = {task: loss * shares.get(task, 1) for task, loss in named}
        optimizer = self.mgda_optimizer
        return optimizer.combine(losses) if optimizer else read_losses(losses).vector.sum()

    def _evaluate_batch(self, model: nn.Module, inputs: dict[str, Any]) -> tuple[Tensor, Any]:
        size, outputs = find_batch_size(inputs), []
        with model.register_forward_hook(lambda _, __, output: outputs.append(output)):
            tasks = read_losses(self.compute_losses(model, dict(inputs)))
        for task, loss in zip(tasks.names, tasks.vector.tolist()):
            self._eval_losses[task].append((loss, size))
        total, output = tasks.vector.nansum(), outputs[-1] if outputs else ()
        if isinstance(output, Mapping):
            return total, {k: v for k, v in output.items() if _is_prediction(k, v)}
        parts = output if isinstance(output, tuple | list) else [output]
        return total, (total, *(part for part in parts if _is_prediction("", part)))

    def prediction_step(
        self,
        model: nn.Module,
        inputs: dict[str, Any],
        prediction_loss_only: bool,
        ignore_keys: list[str] | None = None,
    ) -> Any:
        if not self.label_names and not self.can_return_loss:  # a plain call of the model follows
            inputs = self._model_inputs(inputs)
        ignored = getattr(
            getattr(self.model, "config", None), "keys_to_ignore_at_inference", ["cache"]
        )
        ignore_keys = [*(ignored if ignore_keys is None else ignore_keys), *LOSS_FIELDS]
        return super().prediction_step(model, inputs, prediction_loss_only, ignore_keys)

    def _model_inputs(self, inputs: dict[str, Any]) -> dict[str, Any]:
        taken = inspect.signature(self.model.forward).parameters  # type: ignore[union-attr]
        if any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values()):
            return inputs
        return {name: value for name, value in inputs.items() if name in taken}

    def evaluation_loop(self, dataloader: Any, description: str, **options: Any) -> Any:  # type: ignore[override]
        self._eval_losses.clear()
        with self._asking_for_losses(description != "Prediction"):
            output = super().evaluation_loop(dataloader, description, **options)
        prefix = options.get("metric_key_prefix", "eval")
        found: dict[str, list[tuple[float, int]]] = collections.defaultdict(list)
        for task, batches in gather_object(list(self._eval_losses.items())):
            found[task] += batches
        for task, batches in found.items():
            losses, sizes = torch.tensor(batches, dtype=torch.float64).T
            mean = (losses * sizes).nansum() / sizes[~losses.isnan()].sum()
            output.metrics[f"{prefix}_{task}_loss"] = float(mean)  # type: ignore[index]
        return output

    @contextlib.contextmanager
    def _asking_for_losses(self, asking: bool) -> Iterator[None]:
        """Without `label_names`, the Trainer would assume that the batches allow no loss."""
        before = self.can_return_loss
        self.can_return_loss = before or asking
        try:
            yield
        finally:
            self.can_return_loss = before

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        if "loss" in logs and self.mgda_optimizer and (report := self.mgda_optimizer.report):
            logs.update(metrics_of(report))
        super().log(logs, *args, **kwargs)


def _is_prediction(name: str, value: Any) -> bool:
    """Losses are not, nor are objects such as a cache of attention keys."""
    if name in LOSS_FIELDS or not isinstance(value, Tensor | tuple | list | Mapping):
        return False
    return not isinstance(value, Tensor) or value.ndim > 0
