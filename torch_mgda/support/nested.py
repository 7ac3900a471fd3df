"""Copies of nested containers."""

import copy
from collections.abc import Callable, Mapping
from typing import Any


def map_leaves(function: Callable[[Any], Any], value: Any) -> Any:
    """New dicts, lists and tuples of the same types, with `function` applied to all else."""
    if isinstance(value, Mapping):
        duplicate: Any = copy.copy(value)  # a module's state dict has attributes
        duplicate.update({key: map_leaves(function, item) for key, item in value.items()})
        return duplicate
    if type(value) in (list, tuple):
        return type(value)(map_leaves(function, item) for item in value)
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(map_leaves(function, item) for item in value)
    return function(value)
