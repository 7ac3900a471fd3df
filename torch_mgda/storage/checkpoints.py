"""What `state_dict` adds to the wrapped optimizer's. It is plain data, and names its rule."""

import contextlib
import copy
import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..graph.parameters import Sharing
from ..reporting.ledger import Account, Ledger, Mean, Streak
from ..reporting.report import Report
from ..rules import saved
from ..rules.with_goals import Goals
from ..support.nested import map_leaves
from ..training.committing import committed
from ..training.endless import Endless
from ..training.open_step import OpenStep
from ..training.run import Progress, Run
from . import float64, migrations

VERSION = 5
KEY = "mgda"
AFRESH = (
    f'To keep the wrapped optimizer\'s state and start the weights afresh, set state_dict["{KEY}"] '
    "= None before you load it."
)


def add_to(state_dict: dict[str, Any], run: Run) -> dict[str, Any]:
    """`torch.distributed.checkpoint` keeps only "state" and "param_groups", and loads only the keys
    that a new optimizer has. So the first group carries our state too, in a tuple, which counts as
    one value. Both name the same objects, so a file holds them once.
    """
    ours, (first, *others) = float64.pack(save(run)), state_dict["param_groups"]
    first = {key: value for key, value in first.items() if key != KEY}
    entry = {KEY: (ours,)} if needs_group_entry(run) else {}
    return state_dict | {KEY: ours, "param_groups": [first | entry, *others]}


def needs_group_entry(run: Run) -> bool:
    """Other runs get none, so that their older distributed checkpoints lack no key."""
    return run.goals.has_state or run.options.joint or bool(run.assigned)


@contextlib.contextmanager
def loading(state_dict: dict[str, Any], run: Run) -> Iterator[None]:
    """Takes our part out of `state_dict`, and keeps it only if the rest is loaded too."""
    entry = state_dict["param_groups"][0].get(KEY)
    if KEY in state_dict:
        ours = state_dict.pop(KEY)
    else:
        ours = entry[0] if entry and isinstance(entry, tuple | list) else migrations.unpack(entry)
    ours = migrations.upgrade(float64.unpack(ours), VERSION, bool(entry)) if ours else None
    before = copy.deepcopy(run.goals.save(run.progress.state))
    try:
        loaded = read(ours, run, sum(len(group["params"]) for group in state_dict["param_groups"]))
        yield
    except BaseException:
        run.goals.load(before)  # a user's method keeps its state in itself
        raise
    _warn_of_overridden_goals(run, loaded.goals)
    loaded.put_in(run)


def _warn_of_overridden_goals(run: Run, loaded: Goals) -> None:
    for name, given in run.goals.values.items():
        if given and given != (stored := loaded.values[name]):
            warnings.warn(
                f"The checkpoint's {name}={stored!r} was assigned during training, and replaces "
                f"{name}={given!r}. To use yours, assign optimizer.{name} after loading.",
                stacklevel=5,
            )


def save(run: Run) -> dict[str, Any]:
    progress, goals = committed(run), run.goals
    sharing = progress.sharing
    return {
        "version": VERSION,
        "rule": goals.rule.name,
        "variant": goals.adapter.variant,
        **goals.save(progress.state),
        "goals": {name: value for name, value in goals.values.items() if name in run.assigned},
        "steps": progress.steps,
        "age": progress.age,
        "tasks": list(progress.tasks),
        "must_measure": progress.has_unmeasured_task,
        "skips": progress.skips,
        "trainable": None if progress.trainable is None else sorted(progress.trainable),
        "ledger": _plain_ledger(progress.ledger),
        "measured": progress.measured and _plain_report(progress.measured),
        "sharing": sharing
        and {
            "owners": list(map(list, sharing.owners.items())),
            "shared": sorted(sharing.shared),
            "divided": sorted(sharing.divided),
        },
        "overlapping": sorted(run.overlapping),
        "passes_communicate": run.passes_communicate,
        "held_out_batches": run.held_out.drawn,
    }


class Loaded(NamedTuple):
    goals: Goals
    assigned: set[str]
    progress: Progress
    overlapping: frozenset[int] = frozenset()
    passes_communicate: bool = False
    held_out_batches: int = 0

    def put_in(self, run: Run) -> None:
        run.goals, run.assigned, run.progress, run.overlapping, run.passes_communicate = self[:-1]
        run.held_out = Endless(self.held_out_batches)
        run.open, run.closed = OpenStep(), None


def read(ours: dict[str, Any] | None, run: Run, params: float = math.inf) -> Loaded:
    """Checks it all, and changes nothing in `run`. The checkpoint has `params` parameters."""
    if ours is None:
        return Loaded(run.goals, run.assigned, Progress(run.goals.init(), Ledger()))
    same_rule = _is_of_this_rule(ours, run.goals)
    try:
        ours = map_leaves(_checked_copy, ours)
        goals, assigned = run.goals.changed(**ours["goals"]), run.assigned | ours["goals"].keys()
        if not same_rule:
            return Loaded(goals, assigned, Progress(goals.init(), Ledger()))
        overlapping = _positions(ours["overlapping"], params)
        progress = _read_progress(ours, goals, params)
        communicates = bool(ours["passes_communicate"])
        drawn = saved.count(ours["held_out_batches"])
        return Loaded(goals, assigned, progress, overlapping, communicates, drawn)
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        fault = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"This checkpoint's MGDA state is damaged: {fault}. {AFRESH}") from error


def _is_of_this_rule(ours: dict[str, Any], goals: Goals) -> bool:
    theirs, variant, name = ours.get("rule"), ours.get("variant"), goals.rule.name
    if theirs == name and variant in (goals.adapter.variant, None):
        return True
    if theirs != name and variant is not None:
        raise ValueError(
            f"This checkpoint was made by the rule {theirs}, but this optimizer has the rule "
            f"{name}. Build it as the saved one was built. {AFRESH}"
        )
    # Older releases did not say which rule they had, and loaded into any; so do changed options.
    if theirs is None and goals.adapter.loads_unnamed_state:
        return True
    described = (
        f"{n} ({v})" if v else n for n, v in ((theirs, variant), (name, goals.adapter.variant))
    )
    if theirs is not None:
        warnings.warn(
            "This checkpoint was made by the rule {}, but this optimizer has the rule {}. The "
            "weights start afresh.".format(*described),
            stacklevel=6,
        )
    return False


def _checked_copy(value: Any) -> Any:
    """A tensor goes to the CPU, wherever `torch.load` has put it."""
    is_tensor = isinstance(value, Tensor)
    if value.isnan().any() if is_tensor else isinstance(value, float) and math.isnan(value):
        raise ValueError("it has a NaN")
    return value.to("cpu", copy=True) if is_tensor else value


def _positions(stored: Any, params: float) -> frozenset[int]:
    if not all(type(position) is int and -1 <= position < params for position in stored):
        raise ValueError("it names parameters that this optimizer's groups do not have")
    return frozenset(stored)


def _read_progress(ours: dict[str, Any], goals: Goals, params: float) -> Progress:
    measured, sharing = ours["measured"] and _read_report(ours["measured"]), ours["sharing"]
    if sharing:
        owners = dict(sharing["owners"])
        _positions(owners, params)
        shared, divided = (_positions(sharing[key], params) for key in ("shared", "divided"))
        sharing = Sharing((), owners, shared, divided)
    return Progress(
        steps=saved.count(ours["steps"]),
        age=saved.count(ours["age"]),
        tasks=tuple(ours["tasks"]),
        measured=measured if sharing else None,
        sharing=sharing,
        has_unmeasured_task=bool(ours["must_measure"]),
        skips=saved.count(ours["skips"]),
        trainable=None if ours["trainable"] is None else _positions(ours["trainable"], params),
        ledger=_read_ledger(ours["ledger"]) if ours["ledger"] else Ledger(),
        state=goals.load(ours),
    )


def _plain_ledger(ledger: Ledger) -> dict[str, Any]:
    ledger = ledger.without_waiting()
    tasks, *tables, excluded = ledger.streak
    return {
        "steps": ledger.steps,
        "measurements": ledger.measurements,
        "accounts": saved.rows(ledger.accounts),
        "conflicts": saved.triangle(ledger.conflicts),
        "streak": [ledger.streak_steps, list(tasks), *map(dict, tables), sorted(excluded)],
    }


def _read_ledger(stored: dict[str, Any]) -> Ledger:
    size = math.isqrt(2 * len(stored["conflicts"]))
    steps, tasks, weights, notes, guarded, excluded = stored["streak"]
    return Ledger(
        saved.count(stored["steps"]),
        saved.count(stored["measurements"]),
        {task: _read_account(*row) for task, row in stored["accounts"].items()},
        saved.symmetric(stored["conflicts"], size, torch.int32),
        Streak(
            tuple(tasks), saved.numbers(weights), notes, saved.numbers(guarded), frozenset(excluded)
        ),
        saved.count(steps),
    )


def _read_account(weight: Any, norm: Any, loss: Any, *rest: Any) -> Account:
    sizes = (Mean._make(map(saved.not_negative, mean)) for mean in (norm, loss))
    *facts, first, last = rest
    ends = (tuple(map(saved.number, losses)) for losses in (first, last))
    return Account._make([Mean._make(map(saved.number, weight)), *sizes, *facts, *ends])


def _plain_report(report: Report) -> dict[str, Any]:
    fields = {k: v for k, v in report.__getstate__().items() if "signal" not in k}  # always NaN
    return fields | {"gram": saved.triangle(report.gram)}


def _read_report(stored: dict[str, Any]) -> Report:
    fields, size = dict(stored), len(stored["tasks"])
    for key in ("tasks", "non_finite", "shared"):
        fields[key] = tuple(stored[key])
    for key in ("weights", "losses", "_scales"):
        fields[key] = None if stored[key] is None else saved.tensor(stored[key], size)
    fields["gram"] = saved.symmetric(stored["gram"], size)
    return Report(**fields)
