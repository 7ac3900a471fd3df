"""A graph is built to be run backwards once. This makes it safe to run it once for each task."""

import contextlib
import copy
import traceback
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

from torch import Tensor, nn
from torch.autograd.graph import Node, get_gradient_edge

from ..distributed import with_gradient_sync
from ..graph.hazards import Hazards
from ..support import internals
from .call import Call


@contextlib.contextmanager
def rerunnable(call: Call, hazards: Hazards, watch: bool) -> Iterator[None]:
    """With `watch`, a backward pass within ours is refused."""
    with contextlib.ExitStack() as stack:
        donors = list(filter(internals.donates_buffers, hazards.compiled))
        for kind in set(map(type, donors)):  # one for each compiled function
            stack.enter_context(internals.without_donation([n for n in donors if type(n) is kind]))
        for node in filter(internals.is_python_function, hazards.custom):
            internals.hand_out_copies(node)  # fused kernels often overwrite what they saved
            stack.enter_context(_attributes_restored(node))
        for region in hazards.checkpoints:
            if not isinstance(region.recompute_fn, _Recomputation):
                # A hook on modules would make the compiler trace them anew, and differently.
                region.recompute_fn = _Recomputation(region.recompute_fn, not hazards.compiled)
        for sink in call.graph.static_outputs:
            stack.enter_context(internals.all_reduce_postponed(sink))
        if call.ranks.sharded:
            stack.enter_context(with_gradient_sync())
        else:
            # The leaves' hooks fire once, on the combined gradient, as they would without us.
            stack.enter_context(internals.hooks_suspended(call.graph.leaves))
            if watch or not all(mask & call.in_optimizer for mask in call.graph.reach.values()):
                _watch_for_hidden_passes(call, stack)
        stack.enter_context(_naming_spent_hooks(hazards.unknown_hooks))
        try:
            yield
        except RuntimeError as error:
            if internals.ESCAPED_VMAP in str(error):
                raise RuntimeError(
                    "retain_grad() or a hook keeps an activation's gradient, which vectorised "
                    "passes do not allow. Pass mode='exact', and leave out batched."
                ) from error
            if not (hazards.compiled and internals.CUDA_GRAPH_FAULT in str(error)):
                raise
            raise RuntimeError(
                "A CUDA graph of this compiled region was recorded on a step between measurements, "
                "and cannot be run once for each task. Compile without mode='reduce-overhead', "
                "pass features= from after the region, or pass every=1."
            ) from error


@contextlib.contextmanager
def _naming_spent_hooks(hooks: list[Any]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        frames = {frame.f_code for frame, _ in traceback.walk_tb(error.__traceback__)}
        if "out of memory" in str(error) or frames.isdisjoint(
            getattr(h, "__code__", 0) for h in hooks
        ):
            raise
        raise RuntimeError(
            "A saved-tensor hook, as in activation offloading, hands out each tensor only once, "
            "but every task's backward pass needs it. Use torch.autograd.graph.save_on_cpu or "
            "activation checkpointing, or pass features= from after the offloaded layers."
        ) from error


def _watch_for_hidden_passes(call: Call, stack: contextlib.ExitStack) -> None:
    """Our passes never write to `.grad`, so anything that does is a pass within a pass."""
    for param in call.trainable():
        writes_grad = get_gradient_edge(param).node
        stack.callback(writes_grad.register_prehook(refuse_hidden_backward).remove)
        stack.callback(id, writes_grad)  # the node, and its hook, last only while someone holds it


def refuse_hidden_backward(_: object = None) -> NoReturn:
    raise RuntimeError(
        "Part of the model runs a backward pass of its own, which hides its per-task gradients. "
        "If it is activation checkpointing, pass use_reentrant=False. If it is a loss that caches "
        "gradients, use its plain form, or add it outside combine."
    )


def _fresh(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_fresh, value))
    if type(value) is Tensor and not value.requires_grad:
        return internals.shown_as_copy(value, value.clone())
    return copy.copy(value) if type(value) is dict else value


@contextlib.contextmanager
def _attributes_restored(node: Node) -> Iterator[None]:
    """Each run gets copies of what `forward` put on `ctx`, which `backward` may spoil."""
    attributes = dict(vars(node))

    def hand_out_copies(_: object) -> None:
        vars(node).update({name: _fresh(value) for name, value in attributes.items()})

    def drop_copies(*_: object) -> None:  # or a quantised model would be in memory twice
        vars(node).update(attributes)

    with node.register_prehook(hand_out_copies), node.register_hook(drop_copies):
        try:
            yield
        finally:
            vars(node).update(attributes)


def rerun_within(
    region: Any, context: Callable[[], contextlib.AbstractContextManager[Any]]
) -> None:
    """Lets a checkpointed region be computed again in the context that it was first computed in."""
    region.recompute_fn = _Recomputation(region.recompute_fn, False, context)


class _Recomputation:
    """Runs a checkpointed region again. Only the first run may leave a trace, as without us.

    Later runs work on copies of the buffers as the first found them. So BatchNorm's statistics
    move once, and not once for each task.
    """

    def __init__(
        self,
        recompute: Callable[..., None],
        watch_modules: bool,
        context: Callable[[], Any] = contextlib.nullcontext,
    ) -> None:
        self.recompute = recompute
        self.watch_modules = watch_modules
        self.context = context
        self.refill_cache = internals.selective_cache_refiller(recompute)
        self.buffers: dict[tuple[nn.Module, str], Tensor] | None = None

    def __call__(self, *args: Any) -> None:
        with self.context(), contextlib.ExitStack() as stack:
            if self.buffers is None:
                self.buffers = {}
                if self.watch_modules:
                    stack.enter_context(
                        nn.modules.module.register_module_forward_pre_hook(self._note)
                    )
                return self.recompute(*args)
            self.refill_cache()
            for (module, name), before in self.buffers.items():
                stack.callback(setattr, module, name, getattr(module, name))
                setattr(module, name, before.clone())
            try:
                return self.recompute(*args)
            except (AttributeError, RuntimeError) as error:
                if "out of memory" in str(error):
                    raise
                raise RuntimeError(
                    "A checkpointed region could not be computed a second time, which each further "
                    "task needs. If it has a context_fn, leave that out, or let it return context "
                    "managers that can be entered again. Or pass features= from after the region."
                ) from error

    def _note(self, module: nn.Module, _: object) -> None:
        assert self.buffers is not None
        for name, buffer in module.named_buffers(recurse=False):
            if (module, name) not in self.buffers:
                self.buffers[module, name] = buffer.clone()
