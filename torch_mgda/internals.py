"""Every private PyTorch interface that the package uses. tests/test_internals.py pins each one."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NoReturn, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd.graph import Node

Edge = tuple[Node, int]
Function = TypeVar("Function", bound=Callable[..., Any])

# Names of graph nodes, and of one class.
STACK = "StackBackward0"
JOINS = frozenset({STACK, "CatBackward0", "CopySlices"})
COMPILED = "CompiledFunctionBackward"
REENTRANT_CHECKPOINT = "CheckpointFunctionBackward"
DDP_SINK = "_DDPSinkBackward"
FSDP1_PARAMETER = "FlatParameter"


def kind(node: Node) -> str:
    return type(node).__name__


def outside_compilation(function: Function) -> Function:
    """`torch.compiler.disable`, without importing the compiler until the first call."""
    return cast(Function, torch._disable_dynamo(function))


# The backward pass that is running.


def backward_keeps_graph() -> bool:
    return torch._C._autograd._get_current_graph_task_keep_graph()


def backward_will_run(node: Node) -> bool:
    return torch._C._will_engine_execute_node(node)


@contextlib.contextmanager
def hooks_suspended(tensors: Iterable[Tensor]) -> Iterator[None]:
    """Keeps the hooks of `Tensor.register_hook` from firing."""
    suspended = [(hooks, dict(hooks)) for t in tensors if (hooks := t._backward_hooks)]
    for hooks, _ in suspended:
        hooks.clear()
    try:
        yield
    finally:
        for hooks, saved in suspended:
            hooks.update(saved)


# What nodes save for the backward pass.


@functools.cache
def _saved_names(node_type: type) -> list[str]:
    return [name for name in dir(node_type) if name.startswith("_raw_saved_")]


def _saved_tensors(node: Node) -> Iterator[Any]:
    for name in _saved_names(type(node)):
        saved = getattr(node, name)
        yield from saved if isinstance(saved, tuple) else (saved,)


def _already_freed(_: None) -> NoReturn:
    raise RuntimeError(
        "Trying to backward through the graph a second time, but its saved tensors are freed. "
        "Pass retain_graph=True to the first backward()."
    )


def free_saved_tensors(node: Node) -> None:
    """Does what running the node without `retain_graph` does."""
    with contextlib.suppress(RuntimeError):  # freed already, or in the hands of other hooks
        for saved in _saved_tensors(node):
            if saved.data is not None:
                saved.register_hooks(lambda _: None, _already_freed)


def _copy(tensor: Tensor) -> Tensor:
    storage = tensor.untyped_storage().clone()
    return tensor.new_empty(0).set_(storage, tensor.storage_offset(), tensor.shape, tensor.stride())


def donates_buffers(compiled: Node) -> bool:
    """Whether a compiled backward may overwrite its saved tensors, and so run only once."""
    return bool(compiled._forward_cls.metadata.bw_donated_idxs)  # type: ignore[attr-defined]


def hand_out_copies(compiled: Node) -> None:
    """Lets such a backward overwrite copies. Raises if other hooks hold the saved tensors."""
    for saved in _saved_tensors(compiled):
        if saved.data is not None and saved.unpack_hook is not _copy:
            saved.register_hooks(Tensor.detach, _copy)


def donation_check_off() -> contextlib.AbstractContextManager[Any]:
    from torch._functorch import config

    return config.patch(donated_buffer=False)


# The node that DistributedDataParallel puts on a model's outputs.


def edge_before_sink(sink: Node, output: int) -> tuple[Node | None, int]:
    needs_grad = sink.needs_input_grad[1:]  # type: ignore[attr-defined]
    edges = [edge for edge in sink.next_functions if edge[0] is not None]
    return edges[sum(needs_grad[:output])] if needs_grad[output] else (None, 0)


def has_static_graph(sink: Node) -> bool:
    return bool(sink.ddp_weakref().static_graph)  # type: ignore[attr-defined]


# Optimizers.


def optimizer_hooks(optimizer: torch.optim.Optimizer, event: str) -> list[Callable[..., Any]]:
    """The hooks of `register_<event>_hook`."""
    return list(getattr(optimizer, f"_optimizer_{event}_hooks").values())


def fires_own_hooks(step: Function) -> Function:
    """Stops `Optimizer` from wrapping `step`, which would fire the global hooks a second time."""
    step.hooked = True  # type: ignore[attr-defined]
    return step


def reads_found_inf(optimizer: torch.optim.Optimizer) -> bool:
    """Whether `step` changes nothing if the attribute `found_inf`, a tensor, is not zero."""
    fused = all(group.get("fused") for group in optimizer.param_groups)
    return fused and getattr(optimizer, "_step_supports_amp_scaling", False)
