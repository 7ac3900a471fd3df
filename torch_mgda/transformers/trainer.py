"""`MGDATrainer`: Hugging Face's `Trainer`, for several losses."""

import collections
import contextlib
import inspect
import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from accelerate.utils import find_batch_size, gather_object
from torch import Tensor, nn

from ..distributed import local_piece
from ..graph.outputs import LOSS_FIELDS, OutputReader, over_replicas
from ..graph.tasks import Losses, read_losses
from ..rules.base import Rule
from ..rules.keywords import DEFAULT, recommend_balanced
from .wrapping import WrappingTrainer


class MGDATrainer(WrappingTrainer):
    """A `Trainer` that wraps its optimizer in an `MGDAOptimizer`, and combines several losses.

    Override `compute_losses`, unless the model's output has `losses` or `loss_dict`. The training
    logs gain the `mgda/...` keys, and `evaluate` gains `eval_<task>_loss` for each task.

    Args:
        *args: as for `Trainer`.
        rule: as in `MGDAOptimizer`: a name such as "balanced", or a `Rule`. Without one it is
            "auto", with a warning.
        mgda: further options for it.
        **kwargs: as for `Trainer`.
    """

    def __init__(
        self,
        *args: Any,
        rule: str | Rule = DEFAULT,
        mgda: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        if rule is DEFAULT and "rule" not in (mgda or {}):
            recommend_balanced("MGDATrainer", "auto")
        super().__init__(*args, rule="auto" if rule is DEFAULT else rule, mgda=mgda, **kwargs)
        if self.compute_loss_func or self.label_smoother:
            raise NotImplementedError(
                "compute_loss_func and label_smoothing_factor make one loss. Do their work in "
                "compute_losses, or use MGDAMixin."
            )
        # The losses are means, so the Trainer must divide by the number of micro-batches.
        self.model_accepts_loss_kwargs = self.loss_is_scaled_for_ga = False
        self._outputs = OutputReader()
        self._mean_counts: dict[str, Tensor] = {}
        self._eval_losses: dict[str, list[tuple[float, int]]] = collections.defaultdict(list)
        self._has_diverged = False

    def compute_losses(self, model: nn.Module, inputs: dict[str, Any]) -> Losses:
        """Runs the model, and returns each task's mean loss, as `MGDAOptimizer.combine` takes them.

        By default they are the output's `losses` or `loss_dict`, less any metrics, or else its
        scalars such as `aux_loss`. Each gets the coefficient that it has in the output's `loss`.

        Args:
            model: call it once. `evaluate` and `predict` take their predictions from that call.
            inputs: a batch.
        """
        outputs = model(**inputs)
        return self._outputs.read(outputs, self._replicas(model, inputs))

    def count_items(self, inputs: dict[str, Any]) -> Mapping[str, Tensor | int]:
        """Override it for a loss that is a mean over a varying number of items, such as tokens.

        Return that number for each such task. Micro-batches and ranks are then weighted by it, so
        that together they give the large batch's mean.

        Args:
            inputs: a batch.
        """
        return {}

    # The rest are the Trainer's own hooks.

    def get_batch_samples(self, *args: Any, **kwargs: Any) -> tuple[list[Any], None]:
        batches, _ = super().get_batch_samples(*args, **kwargs)
        counts = list(map(self.count_items, batches))
        self._mean_counts = {}
        for task in sorted(counts[0]) if counts else ():
            total = torch.as_tensor(sum(count[task] for count in counts), device=self.args.device)
            self._mean_counts[task] = self.accelerator.reduce(total / len(counts), "mean")
        return batches, None

    def training_step(self, *args: Any, **kwargs: Any) -> Tensor:
        before, loss = self._losses_computed, super().training_step(*args, **kwargs)
        owner = next(kind for kind in type(self).__mro__ if "compute_loss" in vars(kind))
        if self._losses_computed == before and not issubclass(owner, MGDATrainer):
            raise TypeError(
                f"{owner.__name__}.compute_loss makes one loss, and never calls MGDATrainer's, so "
                "nothing would be balanced. List MGDATrainer first among the bases, and override "
                "compute_losses. To balance the terms of that one loss, use MGDAMixin."
            )
        return loss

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
        losses = self._run_model(model, inputs)[0]
        if counts:
            tasks = read_losses(losses)
            shares = {t: n / self._mean_counts[t].clamp(min=1e-9) for t, n in counts.items()}
            named = zip(tasks.names, tasks.scalars or tasks.vector)
            losses = {task: loss * shares.get(task, 1) for task, loss in named}
        optimizer = self.mgda_optimizer
        return optimizer.combine(losses) if optimizer else read_losses(losses).vector.sum()

    def _run_model(
        self, model: nn.Module, inputs: dict[str, Any], wants_output: bool = False
    ) -> tuple[Losses, Any]:
        """The losses, and the model's last output."""
        outputs: list[Any] = [()]
        self._losses_computed, self._outputs.own_loss = self._losses_computed + 1, None
        replicas = self._replicas(model, inputs)
        with contextlib.ExitStack() as stack:
            if replicas or wants_output:  # a hook would disturb a compiled model
                stack.enter_context(model.register_forward_hook(lambda *a: outputs.append(a[2])))
            losses = self.compute_losses(model, inputs)
        return over_replicas(losses, replicas, outputs[-1]), outputs[-1]

    def _replicas(self, model: nn.Module, inputs: dict[str, Any]) -> int:
        """Among how many copies `nn.DataParallel` divides this batch; 0 for any other model."""
        if not isinstance(model, nn.DataParallel):
            return 0
        return len(torch.empty(find_batch_size(inputs)).chunk(self.args.n_gpu))

    def _evaluate_batch(self, model: nn.Module, inputs: dict[str, Any]) -> tuple[Tensor, Any]:
        size = find_batch_size(inputs)
        losses, output = self._run_model(model, dict(inputs), wants_output=True)
        tasks, own = read_losses(losses), self._outputs.own_loss
        for task, loss in zip(tasks.names, tasks.vector.tolist()):
            self._eval_losses[task].append((loss, size))
        self._has_diverged |= bool(tasks.vector.isnan().any()) and _has_nan(output)
        overridden = type(self).compute_losses is not MGDATrainer.compute_losses
        total = tasks.vector.nansum() if overridden or own is None or own.isnan() else own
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
        self._has_diverged = False
        with self._asking_for_losses(description != "Prediction"), self._with_each_loss():
            output = super().evaluation_loop(dataloader, description, **options)
        prefix = options.get("metric_key_prefix", "eval")
        found: dict[str, list[tuple[float, int]]] = collections.defaultdict(list)
        for task, batches in gather_object(list(self._eval_losses.items())):
            found[task] += batches
        means = {}
        for task, batches in found.items():
            losses, sizes = torch.tensor(batches, dtype=torch.float64).T
            mean = (losses * sizes).nansum() / sizes[~losses.isnan()].sum()
            means[f"{prefix}_{task}_loss"] = float(mean)
        # A NaN loss is left out as a batch without labels. But a NaN model must not score 0.
        unfit = [math.isnan(loss) for batches in found.values() for loss, _ in batches]
        if any(unfit) and (all(unfit) or any(gather_object([self._is_broken()]))):
            means[f"{prefix}_loss"] = math.nan
        output.metrics.update(means)  # type: ignore[union-attr]
        return output

    def _is_broken(self) -> bool:
        params = self.model.parameters()  # type: ignore[union-attr]
        return self._has_diverged or not all(local_piece(p).isfinite().all() for p in params)

    @contextlib.contextmanager
    def _asking_for_losses(self, asking: bool) -> Iterator[None]:
        """Without `label_names`, the Trainer would assume that the batches allow no loss."""
        before = self.can_return_loss
        self.can_return_loss = before or asking
        try:
            yield
        finally:
            self.can_return_loss = before

    @contextlib.contextmanager
    def _with_each_loss(self) -> Iterator[None]:
        """When it generates, `Seq2SeqTrainer` takes the model's own loss, and passes us by."""
        theirs, was_set = self.prediction_step, "prediction_step" in vars(self)

        def step(model: nn.Module, inputs: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
            before, (loss, *rest) = self._losses_computed, theirs(model, inputs, *args, **kwargs)
            generated = getattr(self.args, "predict_with_generate", False)
            if generated and loss is not None and self._losses_computed == before:
                with torch.no_grad(), self.compute_loss_context_manager():
                    loss = self._evaluate_batch(model, self._prepare_inputs(inputs))[0]
            return loss, *rest

        vars(self)["prediction_step"] = step
        try:
            yield
        finally:
            vars(self)["prediction_step"] = theirs
            if not was_set:
                del self.prediction_step


def _has_nan(output: Any) -> bool:
    """In its predictions."""
    if isinstance(output, Tensor):
        return output.ndim > 0 and bool(output.isnan().any())
    if isinstance(output, Mapping):
        return any(_has_nan(value) for name, value in output.items() if name not in LOSS_FIELDS)
    return isinstance(output, tuple | list) and any(map(_has_nan, output))


def _is_prediction(name: str, value: Any) -> bool:
    """Losses are not, nor are objects such as a cache of attention keys."""
    if name in LOSS_FIELDS or not isinstance(value, Tensor | tuple | list | Mapping):
        return False
    return not isinstance(value, Tensor) or value.ndim > 0
