"""A whole optimizer's pickle. Unlike a checkpoint, it has the rule, the options and the report.

It names public classes only, so that all others may move.
"""

from typing import Any

from ..passes.jacobian import Jacobian, MicroBatch
from ..rules.base import Setting
from ..rules.keywords import read_rule
from ..rules.with_goals import Goals
from ..training.open_step import OpenStep
from ..training.options import Options, read_mode
from ..training.run import Run
from . import checkpoints, migrations

JACOBIAN_FIELDS = ("rows", "named", "columns", "vacant")


def save(run: Run) -> dict[str, Any]:
    stored, options = run.open.stored, run.options
    return {
        "version": checkpoints.VERSION,
        "checkpoint": checkpoints.save(run),
        "rule": run.goals.given,
        "goals": run.goals.values,
        "setting": (run.goals.optimizer.adaptive, run.goals.optimizer.learning_rate),
        "options": vars(options) | options.mode.as_keywords(),
        "report": run.report,
        "suspects": run.open.suspects,
        "accumulated": stored
        and {name: getattr(stored, name) for name in JACOBIAN_FIELDS}
        | {"micro_batches": list(map(tuple, stored.micro_batches))},
    }


def load(stored: dict[str, Any], setting: Setting) -> Run:
    """`setting` describes the wrapped optimizer, for older pickles, which have no such entry."""
    stored = _from_2(stored) if stored["version"] < 3 else stored
    ours = migrations.upgrade(stored["checkpoint"], checkpoints.VERSION, had_group_entry=True)
    options, setting = (
        dict(stored["options"]),
        Setting(*stored["setting"]) if "setting" in stored else setting,
    )
    mode = read_mode(
        options.pop("mode", None), options.pop("sketch"), options.pop("batched"), "exact"
    )
    goals = Goals(stored["rule"].configure(setting), setting, **stored["goals"])
    run = Run(Options(mode=mode, **options), goals)
    checkpoints.read(ours | {"rule": run.goals.rule.name}, run).put_in(run)
    run.latest = stored["report"]
    jacobian = None
    if fields := stored["accumulated"]:
        micro_batches = [MicroBatch(*batch) for batch in fields["micro_batches"]]
        jacobian = Jacobian(**fields | {"micro_batches": micro_batches}, sums_outside=True)
    run.open = OpenStep(jacobian, stored["suspects"])
    return run


def _from_2(old: dict[str, Any]) -> dict[str, Any]:
    """Versions 1 and 2 had a checkpoint's keys, and the keywords in place of a rule."""
    options = dict(old["options"])
    keywords = {key: old[key] for key in ("method", "normalize", "delta")} | old["rule"]
    goals = {"priority": keywords.pop("priority", None)}
    return old | {
        "checkpoint": old | {"method": None},
        "rule": read_rule(None, keywords | {"every": options.pop("every", 1)}),
        "goals": goals,
        "options": options,
    }
