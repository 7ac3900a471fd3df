"""The state of TorchJD's stateful weightings, which their `state_dict` leaves out."""

from typing import Any

import torch
from torch import Tensor, nn

_OF_EVERY_MODULE = vars(nn.Module()).keys()


def plain_attributes(method: object) -> dict[str, dict[str, Any]]:
    """For each stateful module in `method`, by its name: its attributes that can be stored."""
    return {
        name: {
            key: value.clone() if isinstance(value, Tensor) else value
            for key, value in vars(module).items()
            if key not in _OF_EVERY_MODULE and _is_plain(value)
        }
        for name, module in _stateful(method).items()
    }


def restore_attributes(method: object, stored: dict[str, dict[str, Any]]) -> None:
    for name, module in _stateful(method).items():
        own = stored.get(name, {})
        vars(module).update({key: own[key] for key in own.keys() & vars(module).keys()})


def _stateful(method: object) -> dict[str, nn.Module]:
    modules = method.named_modules() if isinstance(method, nn.Module) else ()
    return {name: module for name, module in modules if callable(getattr(module, "reset", None))}


def _is_plain(value: object) -> bool:
    if type(value) is tuple:
        return all(map(_is_plain, value))
    return isinstance(value, Tensor | int | float | str | torch.dtype | torch.device | None)
