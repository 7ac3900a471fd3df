"""The forms in which an optimizer's state is stored. They hold plain data and public classes only.

`legacy.py` reads the pickles of release 35c34ae, which came before these forms.
"""

import dataclasses
from typing import Any

from .descent.normalize import Normalizer
from .descent.weights import Rule
from .engine import Engine, State
from .options import Options
from .passes.jacobian import Jacobian, MicroBatch

VERSION = 1


def _check_version(stored: dict[str, Any]) -> None:
    if stored["version"] > VERSION:
        raise ValueError(
            f"This checkpoint has MGDA state of version {stored['version']}, and this torch_mgda "
            f"reads up to {VERSION}. Upgrade torch_mgda."
        )


def to_checkpoint(engine: Engine) -> dict[str, Any]:
    """What `state_dict` adds to the wrapped optimizer's."""
    save = getattr(engine.options.rule.method, "state_dict", None)
    return {
        "version": VERSION,
        "previous_losses": dict(engine.state.previous_losses),
        "method": save() if save else None,
    }


def read_checkpoint(stored: dict[str, Any]) -> State:
    _check_version(stored)
    return State(previous_losses=dict(stored.get("previous_losses", {})))


def load_method_state(options: Options, stored: dict[str, Any]) -> None:
    load = getattr(options.rule.method, "load_state_dict", None)
    if load and stored.get("method") is not None:
        load(stored["method"])


def to_pickle(engine: Engine) -> dict[str, Any]:
    """Unlike a checkpoint, this has the options, the report and any step under way."""
    options, state = engine.options, engine.state
    rule, normalizer = options.rule, options.rule.normalizer
    return to_checkpoint(engine) | {
        "method": rule.method,
        "normalize": normalizer.name or normalizer.numbers,
        "delta": normalizer.delta,
        "rescale": rule.rescale,
        "tol": rule.tol,
        "options": _fields(options, without="rule"),
        "report": state.report,
        "suspects": state.suspects,
        "accumulated": state.accumulated and _plain_jacobian(state.accumulated),
    }


def from_pickle(stored: dict[str, Any]) -> Engine:
    state = read_checkpoint(stored)
    state.report, state.suspects = stored["report"], set(stored["suspects"])
    if fields := stored["accumulated"]:
        micro_batches = [MicroBatch(*batch) for batch in fields["micro_batches"]]
        state.accumulated = Jacobian(**fields | {"micro_batches": micro_batches})
    normalizer = Normalizer(stored["normalize"], stored["delta"])
    rule = Rule(stored["method"], normalizer, stored["rescale"], stored["tol"])
    return Engine(Options(rule, **stored["options"]), state)


def _fields(record: Any, without: str) -> dict[str, Any]:
    names = [field.name for field in dataclasses.fields(record)]
    return {name: getattr(record, name) for name in names if name != without}


def _plain_jacobian(jacobian: Jacobian) -> dict[str, Any]:
    micro_batches = list(map(tuple, jacobian.micro_batches))
    return _fields(jacobian, without="outside") | {"micro_batches": micro_batches}
