"""Brings the state of released versions to today's form."""

import io
from typing import Any

import torch

from .version_3 import from_3
from .version_4 import from_4


def unpack(group_entry: bytes | None) -> dict[str, Any] | None:
    """Version 2 kept the parameter group's copy as a file's bytes."""
    return torch.load(io.BytesIO(group_entry), "cpu", weights_only=True) if group_entry else None


def upgrade(stored: dict[str, Any], newest: int, had_group_entry: bool) -> dict[str, Any]:
    version = stored.get("version") if isinstance(stored, dict) else None
    if type(version) is not int:
        raise ValueError("This checkpoint's MGDA state is damaged: it has no version.")
    if version > newest:
        raise ValueError(
            f"This checkpoint has MGDA state of version {version}, and this torch_mgda reads up to "
            f"{newest}. Upgrade torch_mgda."
        )
    try:
        stored = _from_2(stored, had_group_entry) if version < 3 else stored
        stored = from_3(stored) if version < 4 else stored
        return from_4(stored) if version < 5 else stored
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(f"This checkpoint's MGDA state is damaged: {error!r}.") from error


def _from_2(old: dict[str, Any], had_group_entry: bool) -> dict[str, Any]:
    """Version 1 is the same with fewer keys, so a missing key takes its starting value."""
    held, levels = old.get("held") or {}, old.get("levels", {})
    report, tasks = held.get("report"), held.get("tasks", {})
    interval, good_in_a_row, age = old.get("schedule", (1, 0, 0))
    state = {
        "previous_losses": old.get("previous_losses", {}),
        # A task that was idle, but has had a loss since, is to be measured.
        "held": {
            task: [*row, False] for task, row in tasks.items() if not (row[3] and task in levels)
        },
        "parts": held.get("parts", []),
        "priority": held.get("priority", {}),
        "age": age,
        "method": old.get("method"),
        "levels": {
            task: [total, mass, -max(abs(total), peak) if went_negative else 0.0, peak, 0, 0, 1]
            for task, (total, mass, went_negative, peak) in levels.items()
        },
        "steepness": old.get("steepness", {}),
        "curvatures": old.get("curvatures", {}),
        "gram": held.get("average_gram"),
        "gram_tasks": report["tasks"] if report else [],
        "schedule": [interval, good_in_a_row],
    }
    if report:
        report = report | {"gram": [x for n, row in enumerate(report["gram"]) for x in row[n:]]}
    sharing = {key: old.get(key) for key in ("owners", "shared", "divided")}
    return {
        "version": 3,
        "rule": _evident_rule(old, had_group_entry),
        "variant": None,
        "state": state,
        "goals": {} if old.get("priority") is None else {"priority": old["priority"]},
        "goal_state": {
            key: {} for key in ("losses", "weights", "sizes", "lengths", "controls", "agreement")
        },
        "ledger": None,
        "steps": 0,
        "skips": 0,
        "trainable": None,
        "age": age,
        "tasks": list(tasks or levels),
        "must_measure": old.get("unmeasured_task", False),
        "measured": report,
        "sharing": None if sharing["owners"] is None else sharing,
        "overlapping": old.get("overlapping", []),
        "passes_communicate": old.get("passes_communicate", False),
    }


def _evident_rule(old: dict[str, Any], had_group_entry: bool) -> str | None:
    """None if it could be either: no step has been taken, or no loss has been positive."""
    if old.get("steepness") or old.get("curvatures"):
        return "Auto"
    positive = any(not went_negative for _, _, went_negative, _ in old.get("levels", {}).values())
    return "MGDA" if positive or old["version"] == 1 or not had_group_entry else None
