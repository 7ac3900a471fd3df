"""Copies of nested containers."""

import copy
from collections.abc import Callable, Mapping
from typing import Any


def map_leaves(
    function: Callable[[Any], Any], value: Any, is_leaf: Callable[[Any], bool] = lambda _: False
) -> Any:
    """New dicts, lists and tuples of the same types, with `function` applied to all else.

    A container for which `is_leaf` is true goes to `function` whole.
    """

    def mapped(item: Any) -> Any:
        return map_leaves(function, item, is_leaf)

    if is_leaf(value):
        return function(value)
    if isinstance(value, Mapping):
        duplicate: Any = copy.copy(value)  # a module's state dict has attributes
        duplicate.update({key: mapped(item) for key, item in value.items()})
        return duplicate
    if type(value) in (list, tuple):
        return type(value)(map(mapped, value))
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(map(mapped, value))
    return function(value)
