"""Checks, on the first steps, for backward code that must not be run once for each task."""

import contextlib
import functools
import gc
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.graph import Node

from ..support import internals

PROBE = 16  # a linear hook, given this many times the gradient, returns this many times as much


@contextlib.contextmanager
def refusing_updates(functions: Sequence[Node]) -> Iterator[None]:
    """Stops a backward function before it adds to a tensor that outlives the pass.

    One that changes such a tensor in any other way gets a warning.
    """
    watch = _Watch()
    with contextlib.ExitStack() as stack:
        for node in functions:
            stack.enter_context(node.register_prehook(functools.partial(watch.enter, node)))
            stack.enter_context(node.register_hook(functools.partial(watch.leave, node)))
        stack.enter_context(internals.writes_reported(watch.on_write))
        internals.copy_watchers.append(watch.on_copy)
        stack.callback(internals.copy_watchers.pop)
        yield
    if any(table.get(name) is not tensor for table, name, tensor in watch.kept_by_modules):
        _warn_of_state(" or ".join(sorted(set(map(internals.function_name, functions)))))


class _Watch:
    def __init__(self) -> None:
        self.kept_by_modules = _kept_by_modules()
        self.lasting = {_memory(tensor) for _, _, tensor in self.kept_by_modules}
        self.temporary: set[int] = set()
        self.running: Node | None = None
        self.copies: set[int] = set()
        """The memory of the copies that the running function was given of lasting tensors."""
        self.changed: set[int] = set()

    def enter(self, node: Node, gradients: Sequence[Tensor | None]) -> None:
        self.running = node
        self.temporary.update(_memory(g) for g in gradients if g is not None)

    def leave(self, node: Node, results: Sequence[Tensor | None], _: object) -> None:
        name = internals.function_name(node)
        returned = {_memory(result) for result in results if result is not None}
        if self.changed - returned:  # what it returns is only a buffer for its result
            _warn_of_state(name)
        elif not returned:
            warnings.warn(
                f"The backward pass of {name} returns no gradient. If it updates something by "
                "itself, as a fused optimizer does, a measuring step does so several times. Then "
                "pass features= from after it, so that it runs only once.",
                stacklevel=1,
            )
        self.running = None
        self.copies.clear()
        self.changed.clear()

    def on_copy(self, original: Tensor, copy: Tensor) -> None:
        self.temporary.add(_memory(copy))
        if _memory(original) in self.lasting:
            self.copies.add(_memory(copy))

    def on_write(self, tensor: Tensor, write: internals.Write) -> None:
        memory = _memory(tensor)
        if write == "made":
            self.temporary.add(memory)
        elif self.running is None or not _could_be_trained(tensor):
            return
        elif memory in self.copies or (write == "overwritten" and memory not in self.temporary):
            self.changed.add(memory)
        elif memory not in self.temporary and memory not in self.changed:
            raise RuntimeError(
                f"The backward pass of {internals.function_name(self.running)} gives another "
                "result when it is run again, as it updates a tensor of its own, and it would run "
                "once for each task. Let it work on a copy. If it is a fused optimizer, use its "
                "unfused form, or pass features= from after it, so that it runs only once."
            )


def _kept_by_modules() -> list[tuple[dict[str, Any], str, Tensor]]:
    """Each buffer or other tensor, with the dict and the name under which its module keeps it."""
    modules = (x for x in gc.get_objects() if issubclass(type(x), nn.Module))
    tables = (table for x in modules for table in (vars(x), internals.buffers_of(x)))
    return [(t, name, x) for t in tables for name, x in t.items() if internals.is_plain(x)]


def _warn_of_state(function: str) -> None:
    warnings.warn(
        f"The backward pass of {function} changes a tensor that outlives it. If that is state, "
        "such as a memory bank, then a measuring step updates it once for each task, or not at "
        "all. Update it in the forward pass, or after backward(). Ignore this for a workspace.",
        RuntimeWarning,
        stacklevel=1,
    )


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
