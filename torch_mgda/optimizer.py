"""`MGDAOptimizer`: the `torch.optim` protocol, and `combine`."""

import copy
import types
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from . import internals, legacy, stored_state
from .auto import auto_options
from .descent.methods import DEFAULT_TOL, Method
from .descent.normalize import DEFAULT_DELTA, Normalize, Normalizer
from .descent.priority import Priority, read_priority
from .descent.report import Report
from .descent.schedule import Every
from .descent.weights import Rule
from .distributed import Group
from .engine import Engine
from .graph.parameters import Parameters
from .graph.tasks import Losses
from .options import Options, Tensors, read_tensors
from .stepping import Closure, Stepper
from .wrapped import OptimizerList, as_one

STATE_KEY = "mgda"
# GradScaler sets these on the optimizer that it is given, for a fused `step` to read.
SCALER_ATTRIBUTES = ("grad_scale", "found_inf")


def _forwarded(name: str) -> Any:
    return property(
        lambda self: getattr(self.optimizer, name),
        lambda self, value: setattr(self.optimizer, name, value),
    )


class MGDAOptimizer(Optimizer):
    """Wraps an optimizer, so that its gradient is a direction that lowers every task's loss.

    Start with `MGDAOptimizer.auto`, which picks the options for you. Call `combine` where you
    summed the losses. The rest is the usual `torch.optim` interface.

    Args:
        optimizer: any `torch.optim` optimizer but LBFGS, or a list of them that hold different
            parameters. It stays available as the attribute `optimizer`.
        method: how the direction is found: "min_norm" (the shortest weighted average of the
            gradients), "mgda2", "mgda3", "sum" (the plain sum, with the report), or a callable
            from the matrix of the gradients' inner products to weights.
        normalize: what divides each gradient first: "l2" (its length), "none", "loss", "loss+",
            "newton", "tempered", "decrease", "relative" (which favours the losses that can still
            fall by a large factor), or a positive number for each task, as a sequence or a dict.
        rescale: how long the update is: "median", "geometric", "relative", "sum" or "none".
        shared_params: the parameters that take the weighted sum; the rest take the plain sum. By
            default, they are those that several tasks reach.
        sketch: to save memory, compare random summaries of this many numbers in place of the
            gradients. It costs one more backward pass.
        batched: vectorise the per-task passes, 16 tasks at a time, which suits GPUs. A number sets
            how many, and so how much memory the activations' gradients take.
        process_group: the ranks that train together; "default" for the default group, if there is
            one, or None to stay local.
        tol: how early "mgda3" may stop: a loss may fall more slowly by this fraction.
        delta: the least decrease of a loss that `normalize="decrease"` assumes.
        heads: what divides the gradient of a parameter that is not shared: nothing ("plain"), the
            recent "peak" of its task's average loss, or the loss's "curvature" in those parameters.
            Both of the latter take the loss's scale out of it; only the last sets a length that
            suits SGD.
        every: measure the tasks' gradients once in this many steps, and reuse the weights in
            between, for the price of one backward pass. "auto" lengthens the interval while the
            reused weights keep proving good.
        micro_batches: under gradient accumulation, each one gets "separate" weights, or they are
            "joint" and give the update of the large batch.
        priority: a dict from a task's name to a positive number; a task left out has 1. A task of
            priority 3 is asked to fall three times as steeply.

    Examples:
        >>> import torch
        >>> x = torch.nn.Parameter(torch.zeros(2))
        >>> optimizer = MGDAOptimizer(torch.optim.SGD([x], lr=0.1))
        >>> optimizer.combine({"small": x[0], "large": 100 * x[1]}).backward()
        >>> x.grad
        tensor([10., 10.])
        >>> optimizer.step()
    """

    # Lightning's wrapper subclasses this class and forwards reads, but not writes. So all that
    # changes after construction lives in `optimizer` and `_engine`.
    param_groups = _forwarded("param_groups")
    state = _forwarded("state")
    defaults = _forwarded("defaults")

    def __init__(
        self,
        optimizer: Optimizer | Sequence[Optimizer],
        *,
        method: Method = "min_norm",
        normalize: Normalize = "l2",
        rescale: str = "median",
        shared_params: Tensors | None = None,
        sketch: int | None = None,
        batched: bool | int = False,
        process_group: Group = "default",
        tol: float = DEFAULT_TOL,
        delta: float = DEFAULT_DELTA,
        heads: str = "plain",
        every: Every = 1,
        micro_batches: str = "separate",
        priority: Priority | None = None,
    ) -> None:
        optimizer = as_one(optimizer)
        options = Options(
            Rule(
                method, Normalizer(normalize, delta), rescale, tol, heads, read_priority(priority)
            ),
            read_tensors("shared_params", shared_params),
            sketch,
            batched,
            process_group,
            every,
            micro_batches,
        )
        self._set_up(optimizer, Engine(options))
        Parameters(self._params(), options.shared_params)  # raises now, not at the first step

    def _set_up(self, optimizer: Optimizer, engine: Engine) -> None:
        # `Optimizer.__init__` would make parameter groups anew; this sets up only the hooks.
        super().__setstate__({"optimizer": optimizer, "_engine": engine})
        self._reset_group_entry()

    def _reset_group_entry(self) -> None:
        """Flattened distributed checkpoints load only the keys that the live groups have."""
        self.param_groups[0].pop(STATE_KEY, None)
        if stored_state.worth_a_group_entry(self._engine.options):
            self.param_groups[0][STATE_KEY] = b""

    @classmethod
    def auto(cls, optimizer: Optimizer | Sequence[Optimizer], **options: Any) -> "MGDAOptimizer":
        """The recommended setting: it ignores each loss's scale, and costs about one backward pass.

        It is short for `normalize="relative", rescale="relative", every="auto",
        micro_batches="joint"`, with `heads="peak"` for Adam and its kin (any optimizer that has an
        `eps` or `betas`), and `heads="curvature"` for SGD and all others.

        Args:
            optimizer: the one to wrap.
            **options: any of the class's arguments. They override those above.
        """
        return cls(optimizer, **auto_options(optimizer) | options)

    @internals.outside_compilation
    def combine(
        self, losses: Losses, *, features: Tensors | None = None, accumulate: bool = False
    ) -> Tensor:
        """The sum of the losses, as a scalar whose backward pass leaves MGDA's update in `.grad`.

        A coefficient on a task's loss is cancelled in the shared parameters. Add a regulariser to
        the loss that it regularises: as a task of its own, it would count as much as that loss.

        Args:
            losses: a dict, whose keys name the tasks, a sequence of scalars, or a 1-D tensor.
                Unnamed tasks are called "0", "1" and so on.
            features: the output of the shared layers, or a sequence or dict of several. The tasks
                are then compared there, and those layers are run backwards only once.
            accumulate: store this micro-batch's gradients. The next call without the flag, or else
                `step`, solves once for the total.
        """
        return self._engine.combine(self._params(), losses, features, accumulate)

    @property
    def report(self) -> Report | None:
        """What the latest backward pass found; None before the first."""
        return self._engine.report

    @property
    def priority(self) -> Mapping[str, float]:
        """The argument of that name. To change it during training, assign a new dict."""
        return types.MappingProxyType(self._engine.options.rule.priority)

    @priority.setter
    def priority(self, priority: Priority | None) -> None:
        self._engine.set_priority(priority)

    @property
    def shared_params(self) -> list[Tensor] | None:
        """The argument of that name, as a list."""
        return list(self._engine.options.shared_params) or None

    @property
    def process_group(self) -> Group:
        """The argument of that name."""
        return self._engine.options.process_group

    @internals.fires_own_hooks
    def step(self, closure: Closure | None = None, **options: Any) -> Any:
        """Steps the wrapped optimizer, unless the gradient is NaN or infinite.

        Args:
            closure: computes the losses, and runs the backward pass of their `combine`.
            **options: further keywords for the wrapped optimizer's `step`.
        """
        args: tuple[Any, ...] = (self,) if closure is None else (self, closure)
        for hook in internals.optimizer_hooks(self, "step_pre"):
            args, options = hook(self, args, options) or (args, options)
        flags = {name: vars(self)[name] for name in SCALER_ATTRIBUTES if name in vars(self)}
        stepper = Stepper(self.optimizer, self._engine, self._params(), flags)
        loss = stepper.run(*args[1:], **options)
        for hook in internals.optimizer_hooks(self, "step_post"):
            hook(self, args, options)
        return loss

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clears `.grad`, and any micro-batches that `accumulate=True` has stored.

        Args:
            set_to_none: as in `torch.optim`.
        """
        self._engine.discard_step()
        self.optimizer.zero_grad(set_to_none)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Adds parameters to the wrapped optimizer.

        Args:
            param_group: as in `torch.optim`.
        """
        self.optimizer.add_param_group(param_group)

    def state_dict(self) -> dict[str, Any]:
        """The wrapped optimizer's, with one more key, "mgda". The bare optimizer loads it too."""
        for hook in internals.optimizer_hooks(self, "state_dict_pre"):
            hook(self)
        ours = stored_state.to_checkpoint(self._engine)
        state = self.optimizer.state_dict() | {STATE_KEY: ours}
        if stored_state.worth_a_group_entry(self._engine.options):
            first, *others = state["param_groups"]
            state["param_groups"] = [
                first | {STATE_KEY: stored_state.to_group_entry(ours)},
                *others,
            ]
        return self._through_hooks("state_dict_post", state)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Loads this class's state, or the bare optimizer's.

        Args:
            state_dict: from either one's `state_dict`. The options are not part of it.
        """
        state = dict(self._through_hooks("load_state_dict_pre", dict(state_dict)))
        entry = state["param_groups"][0].get(STATE_KEY)
        ours = state.pop(STATE_KEY, None) or stored_state.from_group_entry(entry)
        restored = stored_state.read_checkpoint(ours)  # may refuse, so it comes first
        self.optimizer.load_state_dict(state)
        self._reset_group_entry()
        stored_state.restore(self._engine, ours, restored)
        for hook in internals.optimizer_hooks(self, "load_state_dict_post"):
            hook(self)

    def _through_hooks(self, event: str, state: dict[str, Any]) -> dict[str, Any]:
        for hook in internals.optimizer_hooks(self, event):
            replacement = hook(self, state)
            state = state if replacement is None else replacement
        return state

    def _params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    def __getattr__(self, name: str) -> Any:
        """The wrapped optimizer's other attributes, such as GradScaler's flag for fused steps."""
        if name == "optimizer" or name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.optimizer, name)

    def __getstate__(self) -> dict[str, Any]:
        listed = isinstance(self.optimizer, OptimizerList)  # a class that pickles must not name
        wrapped = self.optimizer.optimizers if listed else self.optimizer
        return {"optimizer": wrapped, STATE_KEY: stored_state.to_pickle(self._engine)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        ours = state.get(STATE_KEY) or legacy.upgrade_pickle(state["_combiner"])
        self._set_up(as_one(state["optimizer"]), stored_state.from_pickle(ours))

    def __deepcopy__(self, memo: dict[int, Any]) -> "MGDAOptimizer":
        memo[id(self.process_group)] = self.process_group  # it cannot be copied, but can be shared
        duplicate = memo[id(self)] = type(self).__new__(type(self))
        duplicate.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return duplicate

    def __eq__(self, other: object) -> bool:
        """Equal to what it wraps. Lightning then accepts a scheduler that was built on that."""
        wrapped = [self.optimizer, *getattr(self.optimizer, "optimizers", ())]
        return other is self or any(other is each for each in wrapped)

    def __hash__(self) -> int:
        return hash(self.optimizer)

    def __repr__(self) -> str:
        return f"MGDAOptimizer({self.optimizer!r})"
