"""Every private PyTorch interface that the package uses. Each is pinned by a test."""

import collections
import contextlib
import copy
import functools
import gc
import itertools
import operator
import re
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, Literal, NoReturn, TypeVar, cast

import torch
import torch.utils.checkpoint
from torch import Tensor
from torch.autograd.graph import Node
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.hooks import RemovableHandle

from .host import on_device

Edge = tuple[Node, int]
Function = TypeVar("Function", bound=Callable[..., Any])

# Names of graph nodes.
LEAF = "AccumulateGrad"
STACK = "StackBackward0"
JOINS = frozenset({STACK, "CatBackward0", "CopySlices"})
SUMS = frozenset(
    {STACK, "AddBackward0", "AddBackward1", "SubBackward0", "SubBackward1", "RsubBackward1"}
)
SCALINGS = re.compile(
    "(Mul|Div|Dot|Neg|Sum|Mean|ToCopy|Clone|View|Squeeze|Unsqueeze|Alias)Backward[01]"
)
# Nodes that copy their inputs' elements to other places, or add them up.
MOVES = re.compile(
    "(Cat|Select|Slice|Unbind|Split|SplitWithSizes|Index|IndexSelect|Gather|MaskedSelect|MaskedFill"
    "|Where|Expand|T|Transpose|Permute|ReshapeAlias|UnsafeView|AsStrided|Nansum|Cumsum)Backward[0-2]"
    "|CopySlices|CopyBackwards"
)
# Nodes in which no value decides where a gradient goes: those that work element by element, and
# those that move elements as their arguments say.
SMOOTH = re.compile(
    "(Add|Sub|Rsub|Mul|Div|Neg|Reciprocal|Sqrt|Rsqrt|Exp|Expm1|Log|Log1p|Sin|Cos|Sinh|Cosh|Tanh|Atan"
    "|Erf|Sigmoid|Silu|Gelu|Softplus|Clone|Alias|ToCopy|Mm|Addmm)(Backward)+[01]"
    "|PowBackward0|AccumulateGrad"
)
REARRANGING = re.compile(
    "(Select|Slice|Unbind|Split|SplitWithSizes|Cat|Stack|Expand|T|Transpose|Permute|View|UnsafeView"
    "|ReshapeAlias|Squeeze|Unsqueeze|Sum|Mean)(Backward)+[0-2]"
)
POWER = "PowBackward0"
ROOT = "SqrtBackward0"
MSE = "MseLossBackward0"
NORMS = {"LinalgVectorNormBackward0": "ord", "NormBackward0": "p", "NormBackward1": "p"}
MUL, DOT, MM, MV, ADDMM = (f"{name}Backward0" for name in ("Mul", "Dot", "Mm", "Mv", "Addmm"))
ABS = "AbsBackward0"
ADD = "AddBackward0"
TRANSPOSES = frozenset({"TBackward0", "TransposeBackward0", "PermuteBackward0"})
COMPILED = "CompiledFunctionBackward"
DDP_SINK = "_DDPSinkBackward"
BROADCAST = "BroadcastBackward"  # how nn.DataParallel copies all parameters at once
SERVES_ALL_HEADS = frozenset({COMPILED, BROADCAST})
# From the error of a CUDA graph that was recorded in a single backward pass, and is run in several.
CUDA_GRAPH_FAULT = "did not occur during replay"
# From the error on a tensor that was kept beyond the `vmap` in which it was made.
ESCAPED_VMAP = "escaped from inside a function being vmapped"
# Parts of the names of backward functions that talk to other ranks.
COMMUNICATES = re.compile(
    "sync.?batch.?norm|all.?reduce|all.?gather|reduce.?scatter|all.?to.?all", re.I
)


def kind(node: Node) -> str:
    return type(node).__name__


def is_linear(node: Node, place: int) -> bool:
    """In the input at this place, if the others are constants, and but for a constant term."""
    name = kind(node)
    return name in SUMS or (bool(SCALINGS.fullmatch(name)) and not (place and "Div" in name))


@torch.no_grad()
def run_node(node: Node, gradient: Tensor, output: int = 0) -> tuple[Tensor, ...]:
    """What a node hands to its inputs, for one of its outputs. Nothing is freed; no hook fires."""
    taken = node._input_metadata
    given: list[Tensor | None] = [None] * len(taken)
    given[output] = gradient.sum_to_size(taken[output].shape).to(taken[output].dtype)
    found = node(*given)  # type: ignore[operator]
    return found if isinstance(found, tuple) else (found,)


def output_shape(node: Node) -> Sequence[int]:
    return node._input_metadata[0].shape


def saved_value(node: Node, name: str) -> Any:
    """An argument of the node's operator, or its "result". A tensor comes with its graph."""
    return getattr(node, f"_saved_{name}")


def is_python_function_type(node_type: type) -> bool:
    return issubclass(node_type, torch.autograd.function.BackwardCFunction)


def is_python_function(node: Node) -> bool:
    return is_python_function_type(type(node))


@functools.cache
def may_be_custom(node_type: type) -> bool:
    if not is_python_function_type(node_type):
        return node_type.__name__ == "CppFunction"
    module = node_type._forward_cls.__module__  # type: ignore[attr-defined]
    return not module.startswith("torch.") or module.startswith("torch._library")


def is_custom(node: Node) -> bool:
    """Whether its code is not PyTorch's own."""
    node_type: Hashable = type(node)
    if not may_be_custom(node_type):
        return False
    return is_python_function(node) or not node.name().startswith("torch::autograd::Copy")


def function_name(node: Node) -> str:
    return node._forward_cls.__name__ if is_python_function(node) else node.name()  # type: ignore[attr-defined]


def is_reentrant_checkpoint(node: Node) -> bool:
    function = getattr(node, "_forward_cls", object)
    return issubclass(function, torch.utils.checkpoint.CheckpointFunction)


def has_16_bits(nodes: Iterable[Node], *dtypes: torch.dtype) -> bool:
    """Whether any of them takes a gradient in half precision, or in these `dtypes`."""
    dtypes = dtypes or (torch.float16, torch.bfloat16)
    return any(meta.dtype in dtypes for node in nodes for meta in node._input_metadata)


def creation_order(node: Node) -> int:
    """Its place in the forward pass. A backward pass runs the node with the highest first."""
    return node._sequence_nr()


def versions(tensors: Iterable[Tensor]) -> list[int]:
    """Numbers that grow when the tensors are changed in place."""
    return [tensor._version for tensor in tensors]


def scaled(tensors: list[Tensor], factors: list[float]) -> Sequence[Tensor]:
    """Each tensor times its factor, in one call."""
    return torch._foreach_mul(tensors, factors) if tensors else []


def any_non_finite(tensors: list[Tensor], device: torch.device) -> Tensor:
    """1.0 or 0.0, on `device`. It takes one call for each kind of tensor, and does not wait."""
    kinds: dict[tuple[torch.device, torch.dtype], list[Tensor]] = {}
    for kind, alike in itertools.groupby(tensors, operator.attrgetter("device", "dtype")):
        kinds.setdefault(kind, []).extend(alike)
    flag = torch.zeros((), dtype=torch.float32, device=device)
    one = on_device((1.0,), torch.float32, device)
    for (place, dtype), group in kinds.items():
        if place == device and dtype == torch.float32 and place.type in ("cpu", "cuda"):
            # GradScaler's own check: the quickest, but not there for every device and type.
            torch._amp_foreach_non_finite_check_and_unscale_(group, flag, one)
        else:
            norms = torch._foreach_norm(group, 2, torch.float32 if dtype.itemsize == 2 else None)
            flag = flag.maximum((torch.stack(norms).sum() * 0).isnan().to(flag))
    return flag


def outside_compilation(function: Function) -> Function:
    """`torch.compiler.disable`, without importing the compiler until the first call."""
    return cast(Function, torch._disable_dynamo(function))


def compile_only_inline(function: Callable[..., Any]) -> None:
    """Compiled by itself, a `__torch_function__` takes one of a tensor's properties for another."""
    from torch._dynamo.eval_frame import skip_code  # slow to import

    skip_code(function.__code__)


@contextlib.contextmanager
def fast_paths_kept(mode: torch.overrides.TorchFunctionMode) -> Iterator[None]:
    """Under any such mode, `nn.TransformerEncoder` would skip its fast path, which differs."""
    original = torch.overrides.has_torch_function

    def without_the_mode(args: Any) -> bool:
        if (
            torch.compiler.is_compiling()
            or torch.overrides._get_current_function_mode() is not mode
        ):
            return original(args)
        with torch.overrides._pop_mode_temporarily():
            return original(args)

    with _set_for_now(torch.overrides, has_torch_function=without_the_mode):
        yield


# The backward pass that is running.


def backward_keeps_graph() -> bool:
    return torch._C._autograd._get_current_graph_task_keep_graph()


def backward_id() -> int:
    return torch._C._current_graph_task_id()


backward_will_run: Callable[[Node], bool] = torch._C._will_engine_execute_node


def backward_wants(leaf: Tensor) -> bool:
    """False if it was given `inputs=`, and this leaf is not among them."""
    if backward_id() < 0:  # none is running
        return True
    try:
        return backward_will_run(torch.autograd.graph.get_gradient_edge(leaf).node)
    except RuntimeError:  # under autograd.grad, PyTorch raises for a leaf that is among them
        return True


def hooks_registered() -> int:
    """How many hooks of any kind have been registered. It is the number of the next one."""
    return RemovableHandle.next_id


def hook_tables(numbers: range) -> list[dict[int, Callable[..., Any]]]:
    """The tables that begin with one of these hooks, as `hooks_registered` numbers them.

    An activation's table is kept by its node, which does not show it, so the collector is asked.
    """
    tables = (x for x in gc.get_objects() if type(x) is collections.OrderedDict and x)
    return [
        table
        for table in tables
        if type(key := next(iter(table))) is int and key in numbers and callable(table[key])
    ]


Write = Literal["made", "overwritten", "updated"]
"""Only an update depends on the old values."""


class _WriteReporter(TorchDispatchMode):
    OVERWRITING = re.compile("aten::(copy|zero|fill|set|resize|normal|uniform|bernoulli)_")

    def __init__(self, report: Callable[[Tensor, Write], None]) -> None:
        super().__init__()
        self.report = report

    def __torch_dispatch__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        schema = func._schema
        given = dict(zip((argument.name for argument in schema.arguments), args)) | (kwargs or {})
        for argument in schema.arguments:
            if argument.alias_info and argument.alias_info.is_write:
                overwrites = argument.is_out or self.OVERWRITING.fullmatch(schema.name)
                for tensor in _tensors_in(given.get(argument.name)):
                    self.report(tensor, "overwritten" if overwrites else "updated")
        result = func(*args, **kwargs or {})
        if not any(returned.alias_info for returned in schema.returns):
            for tensor in _tensors_in(result):
                self.report(tensor, "made")
        return result


def _tensors_in(value: object) -> list[Tensor]:
    items = value if isinstance(value, list | tuple) else [value]
    return [item for item in items if isinstance(item, Tensor)]


def writes_reported(report: Callable[[Tensor, Write], None]) -> Any:
    """A context in which `report` gets each tensor that is made or is about to be changed."""
    return _WriteReporter(report)


def buffers_of(module: torch.nn.Module) -> dict[str, Any]:
    return vars(module).get("_buffers", {})


def has_hooks(tensor: Tensor) -> bool:
    return bool(tensor._backward_hooks)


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


@functools.cache
def arguments_reader(node_type: type) -> Callable[[Node], Any]:
    """Gives all that such a node has saved of its operator's arguments, but for tensors."""
    names = [name for name in dir(node_type) if name.startswith("_saved_")]
    plain = [name for name in names if f"_raw{name}" not in _saved_names(node_type)]
    return operator.attrgetter(*plain) if plain else lambda _: ()


def saves_tensors(node_type: type) -> bool:
    return bool(_saved_names(node_type))


def _saved_tensors(node: Node) -> list[Any]:
    found: list[Any] = []
    for name in _saved_names(type(node)):
        saved = getattr(node, name)
        found += saved if type(saved) is tuple else (saved,)
    return found


def _forget(_: Tensor) -> None:
    return None


def _already_freed(_: None) -> NoReturn:
    raise RuntimeError(
        "Trying to backward through the graph a second time, but its saved tensors are freed. "
        "Pass retain_graph=True to the first backward()."
    )


def free_saved_tensors(node: Node) -> None:
    """Does what running the node without `retain_graph` does."""
    try:
        for saved in _saved_tensors(node):
            if saved.data is not None:
                saved.register_hooks(_forget, _already_freed)
    except RuntimeError:  # freed already, or in the hands of other hooks
        pass


copy_watchers: list[Callable[[Tensor, Tensor], None]] = []
"""Each is shown every tensor that a backward function gets a copy of, and that copy."""


def _copy(tensor: Tensor) -> Tensor:
    """With the same strides, which a fused kernel may rely on."""
    storage = tensor.untyped_storage().clone()
    result = tensor.new_empty(0).set_(
        storage, tensor.storage_offset(), tensor.shape, tensor.stride()
    )
    return shown_as_copy(tensor, result)


def shown_as_copy(original: Tensor, result: Tensor) -> Tensor:
    for watcher in copy_watchers:
        watcher(original, result)
    return result


def donates_buffers(compiled: Node) -> bool:
    """Whether a compiled backward may overwrite its saved tensors, and so run only once."""
    return bool(compiled._forward_cls.metadata.bw_donated_idxs)  # type: ignore[attr-defined]


def hand_out_copies(node: Node) -> None:
    """Lets a Python function's backward overwrite copies of what it saved, but for parameters."""
    saved = [s for s in _saved_tensors(node) if s.unpack_hook is None and is_plain(s.data)]
    if saved and is_python_function(node) and not unpack_hooks(node):
        _ = node.saved_tensors  # type: ignore[attr-defined]  # hooks would switch off its check
    for tensor in saved:
        tensor.register_hooks(Tensor.detach, _copy)


def is_plain(data: object) -> bool:
    return type(data) is Tensor and data.layout is torch.strided


def unpack_hooks(node: Node) -> list[Callable[..., Any]]:
    """Other people's hooks that hand the node its saved tensors."""
    try:
        return [h for saved in _saved_tensors(node) if (h := saved.unpack_hook) and h is not _copy]
    except RuntimeError:  # freed already
        return []


def _closure_of(function: Callable[..., Any]) -> dict[str, Any]:
    cells = getattr(function, "__closure__", None) or ()
    found = {}
    for name, cell in zip(function.__code__.co_freevars if cells else (), cells):
        with contextlib.suppress(ValueError):  # a variable that was never set
            found[name] = cell.cell_contents
    return found


def checkpoint_regions(unpack_hook: Callable[..., Any]) -> list[Any]:
    """The checkpointed region behind this hook, if any, and those around it.

    Each has the attribute `recompute_fn`.
    """
    region = _closure_of(unpack_hook).get("frame")
    if not isinstance(region, torch.utils.checkpoint._CheckpointFrame):
        return []
    if hasattr(region, "saved_args"):
        hooks = {getattr(saved, "unpack_hook", None) for saved in region.saved_args}
    else:  # older releases save the inputs in a node
        saver = region.input_saver.grad_fn  # type: ignore[attr-defined]
        hooks = set(unpack_hooks(saver)) if saver else set()
    return [region, *(outer for hook in hooks if hook for outer in checkpoint_regions(hook))]


def selective_cache_refiller(recompute: Callable[..., Any]) -> Callable[[], None]:
    """Selective checkpointing uses up the results that it kept. The function puts them back."""
    cache = getattr(_closure_of(recompute).get("recompute_context"), "storage", {})
    full = {operator: copy.copy(results) for operator, results in cache.items()}
    return lambda: cache.update({operator: copy.copy(kept) for operator, kept in full.items()})


@contextlib.contextmanager
def without_donation(nodes: Sequence[Node]) -> Iterator[None]:
    """Lets these nodes of one compiled function run again. Others still get the donating version.

    Not through torch's config: that is local to a thread, and a GPU's backward has its own.
    """
    function = nodes[0]._forward_cls  # type: ignore[attr-defined]
    donated, donating = function.metadata.bw_donated_idxs, function.compiled_bw
    function.metadata.bw_donated_idxs = []
    compiler = None if donating is None else _second_compiler(function)
    if compiler is not None:
        compiler.compiled_bw = _keeping_versions.get(function)
    elif donating is not None:
        for node in nodes:
            hand_out_copies(node)
    try:
        yield
    finally:
        if donating is not None:  # otherwise it has now been compiled to overwrite nothing
            function.metadata.bw_donated_idxs, function.compiled_bw = donated, donating
            if compiler is not None:
                _keeping_versions[function], compiler.compiled_bw = compiler.compiled_bw, donating


_keeping_versions: "weakref.WeakKeyDictionary[type, Any]" = weakref.WeakKeyDictionary()


def _second_compiler(function: Any) -> Any:
    """What compiles its backward, made ready to do so again; None if that cannot be done."""
    compiler = _closure_of(function._backward_impl).get("backward_compiler")
    context = getattr(getattr(compiler, "lazy_backward_info", None), "saved_context", None)
    if compiler is None or context is None or context.ddp_optimizer_ctx or not compiler.bw_compiler:
        return None
    if function not in _keeping_versions:
        compile_backward = compiler.bw_compiler

        def uncached(*args: Any) -> Any:  # a cache might hand back the donating version
            with torch.compiler.config.patch(force_disable_caches=True):  # type: ignore[attr-defined]
                return compile_backward(*args)

        compiler.bw_compiler, compiler.try_save_cache_entry = uncached, None
        context.fw_metadata.bw_donated_idxs = []
    return compiler


# DistributedDataParallel, with the node that it puts on a model's outputs, and FSDP.


def edge_before_sink(sink: Node, output: int) -> tuple[Node | None, int]:
    needs_grad = sink.needs_input_grad[1:]  # type: ignore[attr-defined]
    edges = [edge for edge in sink.next_functions if edge[0] is not None]
    return edges[sum(needs_grad[:output])] if needs_grad[output] else (None, 0)


def has_static_graph(sink: Node) -> bool:
    return bool(sink.ddp_weakref().static_graph)  # type: ignore[attr-defined]


def all_reduce_postponed(sink: Node) -> contextlib.AbstractContextManager[None]:
    """On a static graph's first step, the first pass through this node ends in the all-reduce."""
    return _set_for_now(sink.ddp_weakref(), _static_graph_delay_allreduce_enqueued=True)  # type: ignore[attr-defined]


def queue_all_reduce(sink: Node) -> None:
    """Lets the backward pass that is running count as that first one."""
    sink._forward_cls.backward(sink)  # type: ignore[attr-defined]


def unsynced_groups(sharded: Any) -> list[Any]:
    """The parameter groups of this FSDP2 module that keep gradients for a later backward pass."""
    state = sharded._get_fsdp_state()
    several = hasattr(state, "_fsdp_param_groups")  # older releases have at most one
    groups = state._fsdp_param_groups if several else [state._fsdp_param_group]
    return [g for g in groups if g and not (g.reduce_grads and g.all_reduce_grads)]


def gradients_reduced(group: Any) -> contextlib.AbstractContextManager[None]:
    return _set_for_now(group, reduce_grads=True, all_reduce_grads=True)


@contextlib.contextmanager
def _set_for_now(owner: object, **attributes: object) -> Iterator[None]:
    before = {name: getattr(owner, name) for name in attributes}
    vars(owner).update(attributes)
    try:
        yield
    finally:
        vars(owner).update(before)


def shadows_joined_ranks(ddp: torch.nn.Module) -> bool:
    config: Any = ddp._join_config
    return bool(config.enable and not config.throw_on_early_termination)


def is_fsdp1(param: Tensor) -> bool:
    return hasattr(param, "_is_flat_param") or hasattr(param, "_fsdp_flattened")


# Optimizers.

UNSCALES_BY_ITSELF = "_step_supports_amp_scaling"  # the attribute that GradScaler asks


def optimizer_hooks(optimizer: torch.optim.Optimizer, event: str) -> list[Callable[..., Any]]:
    """The hooks of `register_<event>_hook`."""
    return list(getattr(optimizer, f"_optimizer_{event}_hooks").values())


def fires_own_hooks(step: Function) -> Function:
    """Stops `Optimizer` from wrapping `step`, which would fire the global hooks a second time."""
    step.hooked = True  # type: ignore[attr-defined]
    return step


def reads_found_inf(optimizer: torch.optim.Optimizer) -> bool:
    """Whether `step` changes nothing if the attribute `found_inf`, a tensor, is not zero."""
    groups = optimizer.param_groups
    if not all(group.get("fused") for group in groups):
        return False
    stepped = [(g, p) for g in groups for p in g["params"] if p.grad is not None]
    # MPS ignores the flag. A skipped first step of SGD would leave its momentum uninitialised.
    unsafe = any(
        p.is_mps or (g.get("momentum") and "momentum_buffer" not in optimizer.state.get(p, ()))
        for g, p in stepped
    )
    return not unsafe and getattr(optimizer, UNSCALES_BY_ITSELF, False)
