"""What both of our trainers do: wrap the optimizer, and log its report."""

import contextlib
from collections.abc import Mapping
from typing import Any

import torch
from accelerate.optimizer import AcceleratedOptimizer
from transformers import Trainer

from ..optimizer import MGDAOptimizer
from ..reporting.logged import metrics_of
from ..rules.base import Rule
from ..rules.keywords import check_rule


class WrappingTrainer(Trainer):
    def __init__(
        self, *args: Any, rule: str | Rule, mgda: Mapping[str, Any] | None, **kwargs: Any
    ) -> None:
        super().__init__(*args, **kwargs)
        if self.is_deepspeed_enabled:
            raise NotImplementedError("DeepSpeed hides the per-task gradients. Use DDP or FSDP2.")
        self._mgda_options: dict[str, Any] = {"rule": rule, **(mgda or {})}
        check_rule(self._mgda_options["rule"])
        self._losses_computed = 0

    @property
    def mgda_optimizer(self) -> MGDAOptimizer | None:
        """The wrapper, for its `report` and `priority`; None until training starts."""
        optimizer = self.optimizer
        while isinstance(optimizer, AcceleratedOptimizer):
            optimizer = optimizer.optimizer
        return optimizer if isinstance(optimizer, MGDAOptimizer) else None

    def create_optimizer(self, *args: Any, **kwargs: Any) -> torch.optim.Optimizer:
        described = super().create_optimizer(*args, **kwargs)
        if self.mgda_optimizer is None:
            self.optimizer = MGDAOptimizer(described, **self._mgda_options)
        checkpointing: Any = self.args.gradient_checkpointing_kwargs or {"use_reentrant": False}
        if self.args.gradient_checkpointing and checkpointing.get("use_reentrant") is False:
            # That gradient would cost a second pass. Re-entrant checkpointing needs it, and without
            # it would train nothing, in place of being refused.
            with contextlib.suppress(AttributeError):
                self.model.disable_input_require_grads()  # type: ignore[union-attr,operator]
        return self.optimizer  # type: ignore[return-value]

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        if "loss" in logs and self.mgda_optimizer and (report := self.mgda_optimizer.report):
            logs.update(metrics_of(report, self.mgda_optimizer.limits))
        super().log(logs, *args, **kwargs)
