"""Serves the modules that have moved, as the pickles and the imports of releases name them."""

import functools
import importlib
import sys
import types
from typing import Any


class Remains:
    """The attributes of an object whose class is gone."""


PACKAGE = __name__.partition(".")[0]
_REMAINS = "storage.old_pickles.Remains"
_MOVED = {
    "autograd": {},
    "autograd.combiner": {"Combiner": _REMAINS},
    "autograd.exact": {"Store": _REMAINS},
    "autograd.jacobian": {"Jacobian": _REMAINS},
    "autograd.pool": {"Pool": _REMAINS},
    "descent.family": {"Family": _REMAINS},
    "descent.report": {"Report": "reporting.report.Report"},
    "descent.rule": {"Rule": _REMAINS},
    "descent.scalings": {"Scaling": _REMAINS},
    "pareto.body": {
        "Ball": "pareto.constraints.polyhedron.Ball",
        "Body": "pareto.constraints.polyhedron.Polyhedron",
    },
    "pareto.competition": {"Competition": "pareto.Competition"},
    "pareto.front": {"Front": "pareto.Front"},
    "pareto.hull": {"Hull": "pareto.constraints.subspace.Subspace"},
    "pareto.point": {"Result": "pareto.Result"},
    "pareto.polytope": {"Polytope": "pareto.Polytope"},
}
_RENAMED = {f"rules.older{part}": f"rules.papers{part}" for part in ("", ".auto", ".mgda")}


def _find(places: dict[str, str], name: str) -> Any:
    if name not in places:
        raise AttributeError(name)
    module, _, new_name = places[name].rpartition(".")
    return getattr(importlib.import_module(f"{PACKAGE}.{module}"), new_name)


def register_old_modules() -> None:
    for old_name, places in _MOVED.items():
        module = types.ModuleType(f"{PACKAGE}.{old_name}")
        vars(module)["__getattr__"] = functools.partial(_find, places)
        sys.modules[module.__name__] = module
    for old_name, name in _RENAMED.items():
        sys.modules[f"{PACKAGE}.{old_name}"] = importlib.import_module(f"{PACKAGE}.{name}")


def upgrade_pickle(combiner: Any) -> dict[str, Any]:
    """From that release's `_combiner` to version 1 of `pickles.save`."""
    rule, pending = combiner.rule, combiner.store.pending
    return {
        "version": 1,
        "previous_losses": rule.previous_losses,
        "method": rule.method,
        "normalize": rule.scaling.name or rule.scaling.numbers,
        "delta": rule.scaling.delta,
        "rule": {"rescale": rule.rescale, "tol": rule.tol},
        "options": {
            "shared_params": combiner.shared or [],
            "sketch": combiner.sketch,
            "batched": combiner.batched,
            "process_group": combiner.group,
        },
        "report": combiner.report,
        "suspects": combiner.suspects,
        "accumulated": pending
        and {
            "rows": pending.tasks,
            "named": pending.named,
            "columns": pending.columns,
            "vacant": pending.vacant,
            "micro_batches": zip(pending.batch_tasks, pending.batch_losses, pending.batch_scales),
        },
    }
