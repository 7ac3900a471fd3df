"""Stores float64 tensors by their bits: loaders move tensors to the device, and MPS has none."""

from typing import Any

import torch
from torch import Tensor

from ..support.nested import map_leaves

KEY = "float64 as int64"


def pack(state: Any) -> Any:
    def packed(value: Any) -> Any:
        is_double = type(value) is Tensor and value.dtype is torch.float64 and not value.is_sparse
        return {KEY: value.detach().contiguous().view(torch.int64)} if is_double else value

    return map_leaves(packed, state, is_leaf=_is_named_tuple)


def unpack(state: Any) -> Any:
    def unpacked(value: Any) -> Any:
        return value[KEY].cpu().view(torch.float64) if _is_packed(value) else value

    return map_leaves(unpacked, state, is_leaf=lambda x: _is_packed(x) or _is_named_tuple(x))


def _is_packed(value: Any) -> bool:
    return isinstance(value, dict) and isinstance(value.get(KEY), Tensor)


def _is_named_tuple(value: Any) -> bool:
    """Every release has stored those as they are."""
    return isinstance(value, tuple) and hasattr(value, "_make")
