"""The forms in which an optimizer's state is stored. They hold plain data and public classes only.

Each version only adds keys to the one before, so a missing key takes its starting value.
`legacy.py` reads the pickles of release 35c34ae, which came before these forms.
"""

import dataclasses
import io
from typing import Any

import torch
from torch import Tensor

from .descent.holding import Held, HeldTask
from .descent.levels import Level
from .descent.memory import Memory
from .descent.normalize import Normalizer
from .descent.relative import Shapes
from .descent.report import Report
from .descent.schedule import Schedule
from .descent.weights import Rule
from .engine import Engine
from .graph.parameters import Sharing
from .options import Options
from .passes.jacobian import Jacobian, MicroBatch
from .state import State

VERSION = 2


def to_checkpoint(engine: Engine) -> dict[str, Any]:
    """What `state_dict` adds to the wrapped optimizer's."""
    state, save = engine.state, getattr(engine.options.rule.method, "state_dict", None)
    memory, sharing = state.memory, state.sharing
    return {
        "version": VERSION,
        "previous_losses": dict(state.previous_losses),
        "method": save() if save else None,
        "priority": dict(engine.options.rule.priority) if state.priority_was_set else None,
        "levels": {task: list(level) for task, level in memory.levels.items()},
        "steepness": dict(memory.shapes.steepness),
        "curvatures": dict(memory.shapes.curvatures),
        "schedule": list(memory.schedule),
        "unmeasured_task": memory.unmeasured_task,
        "held": memory.held and _plain_held(memory.held),
        "owners": sharing and list(map(list, sharing.owners.items())),
        "shared": sharing and sorted(sharing.shared),
        "divided": sharing and sorted(sharing.divided),
        "passes_communicate": state.passes_communicate,
        "overlapping": sorted(state.overlapping),
    }


def read_checkpoint(stored: dict[str, Any]) -> State:
    if stored["version"] > VERSION:
        raise ValueError(
            f"This checkpoint has MGDA state of version {stored['version']}, and this torch_mgda "
            f"reads up to {VERSION}. Upgrade torch_mgda."
        )
    memory = Memory(
        {task: Level(*level) for task, level in stored.get("levels", {}).items()},
        Shapes(dict(stored.get("steepness", {})), dict(stored.get("curvatures", {}))),
        _read_held(stored["held"]) if stored.get("held") else None,
        Schedule(*stored.get("schedule", ())),
        stored.get("unmeasured_task", False),
    )
    state = State(dict(stored.get("previous_losses", {})), memory)
    state.priority_was_set = stored.get("priority") is not None
    if stored.get("owners") is not None:
        shared, divided = frozenset(stored["shared"]), frozenset(stored["divided"])
        state.sharing = Sharing((), dict(stored["owners"]), shared, divided)
    state.passes_communicate = stored.get("passes_communicate", False)
    state.overlapping = frozenset(stored.get("overlapping", ()))
    return state


def restore(engine: Engine, stored: dict[str, Any], state: State) -> None:
    """`state` is that which `read_checkpoint` made of `stored`."""
    load = getattr(engine.options.rule.method, "load_state_dict", None)
    if load and stored.get("method") is not None:
        load(stored["method"])
    if state.priority_was_set:
        engine.set_priority(stored["priority"])
    state.report = engine.report
    engine.state = state


def worth_a_group_entry(options: Options) -> bool:
    """Other runs get none, so that their older distributed checkpoints lack no key."""
    rule = options.rule
    stateful = rule.normalizer.name == "decrease" or hasattr(rule.method, "state_dict")
    return stateful or options.remembers


def to_group_entry(stored: dict[str, Any]) -> bytes:
    """`torch.distributed.checkpoint` keeps only "state" and "param_groups", and loads only the keys
    that a new optimizer has. So a parameter group carries a copy of our state, as one value.
    """
    file = io.BytesIO()
    torch.save(stored, file)
    return file.getvalue()


def from_group_entry(entry: bytes | None) -> dict[str, Any]:
    return torch.load(io.BytesIO(entry), "cpu", weights_only=True) if entry else {"version": 1}


def _tensor(values: list[Any]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")


def _plain_held(held: Held) -> dict[str, Any]:
    """Lists, as `torch.load` may move tensors to a GPU."""
    report = _fields(held.report)
    return {
        "tasks": {name: list(task) for name, task in held.tasks.items()},
        "report": {k: v.tolist() if isinstance(v, Tensor) else v for k, v in report.items()},
        "average_gram": held.average_gram.tolist(),
        "priority": dict(held.priority),
        "parts": [[sorted(positions), dict(weights)] for positions, weights in held.parts],
    }


def _read_held(stored: dict[str, Any]) -> Held:
    report = dict(stored["report"])
    for key in ("weights", "gram", "_scales", "losses"):
        report[key] = report[key] and _tensor(report[key])
    for key in ("tasks", "non_finite", "shared"):
        report[key] = tuple(report[key])
    tasks = {name: HeldTask(*task) for name, task in stored["tasks"].items()}
    parts = [(frozenset(positions), dict(weights)) for positions, weights in stored["parts"]]
    return Held(
        tasks, Report(**report), _tensor(stored["average_gram"]), dict(stored["priority"]), parts
    )


def to_pickle(engine: Engine) -> dict[str, Any]:
    """Unlike a checkpoint, this has the options, the report and any stored micro-batches."""
    options, step = engine.options, engine.state.open_step
    rule, normalizer = options.rule, options.rule.normalizer
    return to_checkpoint(engine) | {
        "method": rule.method,
        "normalize": normalizer.name or normalizer.numbers,
        "delta": normalizer.delta,
        "rule": _fields(rule, "method", "normalizer"),
        "options": _fields(options, "rule"),
        "report": engine.report,
        "suspects": step.suspects,
        "accumulated": step.stored and _plain_jacobian(step.stored),
    }


def from_pickle(stored: dict[str, Any]) -> Engine:
    state = read_checkpoint(stored)
    state.report, state.open_step.suspects = stored["report"], set(stored["suspects"])
    if fields := stored["accumulated"]:
        micro_batches = [MicroBatch(*batch) for batch in fields["micro_batches"]]
        state.open_step.jacobian = Jacobian(**fields | {"micro_batches": micro_batches})
    rule = Rule(
        stored["method"], Normalizer(stored["normalize"], stored["delta"]), **stored["rule"]
    )
    return Engine(Options(rule, **stored["options"]), state)


def _fields(record: Any, *without: str) -> dict[str, Any]:
    names = [field.name for field in dataclasses.fields(record)]
    return {name: getattr(record, name) for name in names if name not in without}


def _plain_jacobian(jacobian: Jacobian) -> dict[str, Any]:
    kept = {name: getattr(jacobian, name) for name in ("rows", "named", "columns", "vacant")}
    return kept | {"micro_batches": list(map(tuple, jacobian.micro_batches))}
