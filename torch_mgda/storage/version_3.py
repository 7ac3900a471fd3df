"""Brings version 3 of the state, which release 0.3 wrote, to version 4. Each weight carries on."""

import math
from typing import Any

from ..rules.estimate import WINDOW
from ..rules.goals.base import typical_weight
from ..rules.goals.controller import Controller
from ..rules.goals.primary import Agreement


def from_3(old: dict[str, Any]) -> dict[str, Any]:
    state, goals = old["state"], old["goal_state"]
    if isinstance(state, dict) and {"sizes", "shapes", "aims", "schedule"} <= state.keys():
        state = _balanced(state, goals)  # by its keys, as a subclass has another name
    return old | {
        "version": 4,
        "state": state,
        "goal_state": {
            "goals": {"limits": _limits(goals), "primary": _primary(goals["agreement"])},
            "last": [goals["losses"], goals["weights"]],
            "shown": [],
            "hidden": [],
        },
        "ledger": old["ledger"] and _ledger(old["ledger"]),
    }


def _balanced(old: dict[str, Any], goals: dict[str, Any]) -> dict[str, Any]:
    stats: dict[str, list[Any]] = {task: [[], [], 0.0, False, False] for task in old["sizes"]}
    for task, (log_steepness, peak, has_head) in old["shapes"].items():
        total, total_weight, first, loss_peak, *_ = old["sizes"][task]
        loss = total / total_weight
        norms = [min(math.exp(log_steepness) * loss, peak)] * WINDOW
        stats[task] = [norms, [loss] * WINDOW, peak, has_head, first < 1e-4 * loss_peak]
    # The goals had been applied to the last weights, and will be again.
    own = {task: weight for task in old["aims"] if (weight := goals["weights"].get(task))}
    top = max((old["priority"].get(task, 1.0) for task in own), default=1.0)
    helpers = {task: Agreement(*row).factor for task, row in goals["agreement"].items()}
    factors = {t: old["priority"].get(t, 1.0) / top * helpers.get(t, 1.0) for t in own}
    logs = {task: math.log(weight / factors[task]) for task, weight in own.items()}
    logs = dict.fromkeys(stats, 0.0) | logs
    steps, next_measurement, spent_until = old["schedule"]
    return {
        "stats": stats,
        "logs": logs,
        "targets": logs,
        "floors": {},
        "offset": None,
        "budget": [next_measurement, spent_until, steps >= spent_until, 1],
        "options": old["options"],
    }


def _limits(old: dict[str, Any]) -> dict[str, Any]:
    weights = old["weights"]
    typical = typical_weight({t: w for t, w in weights.items() if t not in old["controls"]})
    limits = {}
    for task, (mean, setpoint, reach, *_) in old["controls"].items():
        weight = abs(weights.get(task, 0.0)) / typical or 1.0
        controller = list(Controller(mean, mean, setpoint, min(mean, 0.0), max(mean, reach), 0.0))
        limits[task] = [controller, [0.0, 0.0], [0.0, 0.0], weight, weight, 1.0, weight, 1, 0.0]
    return limits


def _primary(agreement: dict[str, Any]) -> dict[str, Any]:
    """It did not name the primary task, but kept that task's cosine with itself."""
    cosines = {task: total / total_weight for task, (total, total_weight) in agreement.items()}
    primary = max(cosines, key=cosines.__getitem__, default=None)
    helpers = {task: [*row, 0] for task, row in agreement.items() if task != primary}
    return {"primary": primary, "agreement": helpers}


def _ledger(old: dict[str, Any]) -> dict[str, Any]:
    accounts = {}
    for task, (steps, weight, loss, at_bound, measured, norm, head) in old["accounts"].items():
        losses = [loss / max(steps, 1) * max(measured, 1), max(measured, 1), 0.0]
        means = [weight, steps, 0.0], [norm, measured, 0.0], losses
        accounts[task] = [*means, head, True, {"at bound": at_bound}]
    return old | {"accounts": accounts, "streak": [0, [], {}, {}, {}, []]}
