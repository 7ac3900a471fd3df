"""Stores float64 tensors by their bits: loaders move tensors to the device, and MPS has none."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

KEY = "float64 as int64"


def pack(state: Any) -> Any:
    def packed(value: Any) -> Any:
        is_double = type(value) is Tensor and value.dtype is torch.float64 and not value.is_sparse
        return {KEY: value.detach().contiguous().view(torch.int64)} if is_double else None

    return _replaced(state, packed)


def unpack(state: Any) -> Any:
    def unpacked(value: Any) -> Any:
        is_packed = isinstance(value, dict) and isinstance(value.get(KEY), Tensor)
        return value[KEY].cpu().view(torch.float64) if is_packed else None

    return _replaced(state, unpacked)


def _replaced(value: Any, replacement: Callable[[Any], Any]) -> Any:
    if (new := replacement(value)) is not None:
        return new
    if isinstance(value, Mapping):
        duplicate: Any = copy.copy(value)  # a module's state dict has attributes
        duplicate.update({key: _replaced(item, replacement) for key, item in value.items()})
        return duplicate
    if type(value) in (list, tuple):
        return type(value)(_replaced(item, replacement) for item in value)
    return value
