"""Stores the state of a user's `method`.

TorchJD's stateful weightings need more than `state_dict`: they keep part of their state in plain
attributes, and make their buffers only at the first call.
"""

from typing import Any

import torch
from torch import Tensor, nn

from ...descent.methods import is_torchjd

_OF_EVERY_MODULE = vars(nn.Module()).keys()


def save_method(method: Any) -> dict[str, Any]:
    attributes = {
        name: {
            key: value.clone() if isinstance(value, Tensor) else value
            for key, value in vars(module).items()
            if key not in _OF_EVERY_MODULE and _is_plain(value)
        }
        for name, module in _stateful(method).items()
    }
    own = method.state_dict() if hasattr(method, "state_dict") else None
    return {"method": own, "method_attributes": attributes}


def load_method(method: Any, stored: dict[str, Any]) -> None:
    if not hasattr(method, "load_state_dict") or stored["method"] is None:
        return
    modules = _stateful(method)
    for module in modules.values():
        module.reset()
    for name, module in modules.items():
        vars(module).update(stored.get("method_attributes", {}).get(name, {}))
    for key, value in stored["method"].items() if modules else ():
        name, _, buffer = key.rpartition(".")
        if name in modules and getattr(modules[name], buffer, False) is None:
            setattr(modules[name], buffer, torch.empty_like(value))
    method.load_state_dict(stored["method"])


def _stateful(method: object) -> dict[str, Any]:
    modules = method.named_modules() if isinstance(method, nn.Module) else ()
    return {name: module for name, module in modules if is_torchjd(module, "Stateful")}


def _is_plain(value: object) -> bool:
    if type(value) is tuple:
        return all(map(_is_plain, value))
    return isinstance(value, Tensor | int | float | str | torch.dtype | torch.device | None)
