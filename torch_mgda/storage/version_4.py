"""Brings version 4 of the state, which release 0.4 wrote, to version 5.

Each moving average becomes an `Estimate` that has seen only that value, so each weight carries on.
"""

import math
import statistics
from typing import Any

from ..rules.estimate import SETTLED, WINDOW
from ..rules.goals.controller import Controller


def from_4(old: dict[str, Any]) -> dict[str, Any]:
    state = old["state"]
    keys = state.keys() if isinstance(state, dict) else set()  # a subclass has another name
    if {"stats", "logs", "targets", "floors", "budget", "offset"} <= keys:
        state = state | {"stats": {task: _stats(*row) for task, row in state["stats"].items()}}
    elif {"tasks", "cosines", "idle", "negative", "schedule"} <= keys:
        tasks = {task: _physics_task(*row) for task, row in state["tasks"].items()}
        state = state | {"tasks": tasks, "silent": state["idle"], "has_woken": False}
    goals = dict(old["goal_state"]["goals"])
    if limits := goals.get("limits"):
        goals["limits"] = {task: _limited(*row) for task, row in limits.items()}
    if validation := goals.get("validation"):
        tasks = {task: _evidence(*row) for task, row in validation["tasks"].items()}
        goals["validation"] = validation | {"tasks": tasks}
    ledger = old["ledger"]
    return old | {
        "version": 5,
        "state": state,
        "goal_state": old["goal_state"] | {"goals": goals, "absences": [{}, {}]},
        "ledger": ledger
        and ledger | {"accounts": {t: [*row, [], []] for t, row in ledger["accounts"].items()}},
        "held_out_batches": 0,
    }


def _estimate(value: float, peak: float) -> list[Any]:
    return [[value] * WINDOW if value else [], value, peak]


def _stats(norms: list[float], losses: list[float], peak: float, *flags: bool) -> list[Any]:
    return [[norms, statistics.median_low(norms or [0.0]), peak], losses, *flags]


def _physics_task(loss: float, peak_loss: float, *rest: float) -> list[Any]:
    sensitivity, peak, *coefficient_and_distance = rest
    estimates = [_estimate(loss, peak_loss), _estimate(sensitivity, peak)]
    return [*estimates, *coefficient_and_distance, False, 0.0, False]


def _limited(controller: Any, own: list[float], others: list[float], *rest: float) -> list[Any]:
    first_losses = [controller[0]] * SETTLED if controller else []
    if controller:  # its new field takes the default
        controller = list(Controller(*controller))
    return [controller, _estimate(*own), _estimate(*others), *rest, first_losses]


def _evidence(validation: Any, training: Any, weight: float, norm: float, log: float) -> list[Any]:
    verdicts = [log > math.log(2), log < -math.log(2)]
    return [validation, training, weight, _estimate(norm, norm), log, *verdicts]
