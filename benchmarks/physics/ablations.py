"""The rule without its parts, to tell what each gives."""

from typing import Any
from unittest import mock

import torch

from torch_mgda.rules import Measurement, PhysicsInformed, Weights
from torch_mgda.rules.physics_informed import rule


class WithoutSolve(PhysicsInformed):
    """The update is the rule's target, whatever the conflicts."""

    def weigh(self, state: Any, measurement: Measurement) -> tuple[Weights, Any]:
        with mock.patch.object(rule, "_descending", lambda geometry, target: target):
            return super().weigh(state, measurement)


def _update_norm(state: Any, weights: dict[str, float]) -> float:
    """As the rule estimates it."""
    parts = [weights[name] * task.norm for name, task in state.tasks.items()]
    parts = torch.tensor(parts, dtype=torch.float64)
    return float((parts @ state.cosines @ parts).clamp(min=0).sqrt().maximum(parts.max() / 5))


class WithoutLength(PhysicsInformed):
    """The rule's proportions, with weights whose sum is 1: the update shrinks as the losses do."""

    def hold(self, state: Any) -> Weights:
        held = super().hold(state)
        total = sum(held.shared.values())
        return Weights({name: w / total for name, w in held.shared.items()}, guards=held.guards)


class LengthAlone(PhysicsInformed):
    """The plain sum, divided by the rule's estimate of its gradient's norm."""

    def hold(self, state: Any) -> Weights:
        held = super().hold(state)
        norm = _update_norm(state, dict.fromkeys(held.shared, 1.0))
        return Weights(dict.fromkeys(held.shared, 1 / norm), guards=held.guards)
