"""Checks, on the first steps, for backward code that must not be run once for each task."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import Node

from ..support import internals

PROBE = 16  # a linear hook, given this many times the gradient, returns this many times as much


@contextlib.contextmanager
def refusing_updates(functions: Sequence[Node]) -> Iterator[None]:
    """Stops a backward function before it adds to a tensor that outlives the pass."""
    running: list[Node] = []
    temporary: set[int] = set()

    def enter(node: Node, gradients: Sequence[Tensor | None]) -> None:
        running.append(node)
        temporary.update(_memory(g) for g in gradients if g is not None)

    def leave(node: Node, results: Sequence[Tensor | None], _: object) -> None:
        running.clear()
        if all(result is None for result in results):
            warnings.warn(
                f"The backward pass of {internals.function_name(node)} returns no gradient. If it "
                "updates something by itself, as a fused optimizer does, a measuring step does so "
                "several times. Then pass features= from after it, so that it runs only once.",
                stacklevel=1,
            )

    def on_write(tensor: Tensor, reads_it: bool) -> None:
        if not reads_it:
            temporary.add(_memory(tensor))
        elif running and _memory(tensor) not in temporary and _could_be_trained(tensor):
            raise RuntimeError(
                f"The backward pass of {internals.function_name(running[-1])} gives another result "
                "when it is run again, as it updates a tensor of its own, and it would run once "
                "for each task. Let it work on a copy. If it is a fused optimizer, use its unfused "
                "form, or pass features= from after it, so that it runs only once."
            )

    with contextlib.ExitStack() as stack:
        for node in functions:
            stack.enter_context(node.register_prehook(functools.partial(enter, node)))
            stack.enter_context(node.register_hook(functools.partial(leave, node)))
        stack.enter_context(internals.writes_reported(on_write))
        yield


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr() if internals.is_plain(tensor) else id(tensor)


def _could_be_trained(tensor: Tensor) -> bool:
    return tensor.is_floating_point() and tensor.numel() > 1  # and so is no counter


@contextlib.contextmanager
def probing_hooks(numbers: range) -> Iterator[None]:
    """Warns if a hook on an activation changes the gradient in a way that is not linear.

    Only the hooks with these `numbers` are tried. One that only looks gets no further calls.
    """
    originals = [(table, dict(table)) for table in internals.hook_tables(numbers)]
    for table, hooks in originals:
        table.update({key: functools.partial(_probed, hook) for key, hook in hooks.items()})
    try:
        yield
    finally:
        for table, hooks in originals:
            table.update({key: hook for key, hook in hooks.items() if key in table})


def _probed(hook: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    result = hook(*args, **kwargs)
    is_changed = len(args) == 1 and isinstance(result, Tensor) and result is not args[0]
    if is_changed and _differs(hook(PROBE * args[0]) / PROBE, result):
        warnings.warn(
            "A hook on an activation is not linear in its gradient, as when it clips. On a "
            "measuring step it acts on each task's gradient alone, and not on their sum. Clip "
            ".grad instead, or pass that activation as features=.",
            RuntimeWarning,
            stacklevel=1,
        )
    return result


def _differs(first: Tensor, second: Tensor) -> bool:
    return bool(torch.dist(first.float(), second.float()) > 0.01 * second.float().norm())
