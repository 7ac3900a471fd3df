"""`MGDAOptimizer`: the `torch.optim` protocol, and `combine`."""

import copy
import inspect
import types
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

from torch import Tensor
from torch.optim import Optimizer

from .descent.methods import Method
from .descent.normalize import Normalize
from .distributed import Group, may_checkpoint_distributed
from .graph.parameters import Parameters
from .graph.tasks import Losses, read_losses
from .reporting.report import Report
from .reporting.summary import Summary
from .rules.base import Rule
from .rules.budget import Every
from .rules.keywords import DEFAULT, read_rule
from .rules.with_goals import Goals
from .storage import checkpoints, old_pickles, pickles
from .support import internals
from .training.closing import Closing, Closure
from .training.combining import change_goals, combine, wanted_losses
from .training.committing import committed, summary_of
from .training.options import Options, Tensors, read_mode, read_tensors
from .training.run import Run
from .training.wrapped import (
    OptimizerList,
    as_one,
    is_accumulating,
    setting_of,
    takes_set_to_none,
    takes_the_scaler,
)

ByName = Mapping[Any, float]

# GradScaler sets these on the optimizer that it is given, for a fused `step` to read.
SCALER_ATTRIBUTES = ("grad_scale", "found_inf")


def _forwarded(name: str) -> Any:
    return property(
        lambda self: getattr(self.optimizer, name),
        lambda self, value: setattr(self.optimizer, name, value),
    )


class MGDAOptimizer(Optimizer):
    """Wraps an optimizer, and chooses the weights of several losses for it.

    Start with `MGDAOptimizer.balanced(optimizer)`, which is the same as `rule="balanced"`. It
    trains on your own sum, and repairs only a loss that is far out of scale. Call `combine` where
    you summed the losses. The rest is the usual `torch.optim` interface.

    Without `rule`, this is the algorithm of Désidéri's papers: it measures every step, and cancels
    your coefficients. The last six arguments, from `method` on, are its options.

    Args:
        optimizer: any `torch.optim` optimizer but LBFGS, or a list of them that hold different
            parameters. It stays available as the attribute `optimizer`.
        rule: what chooses the weights: "balanced", "physics_informed" or "auto" for the class
            method of that name, an object from `torch_mgda.rules`, or a `Rule` of your own.
        limits: a dict from a loss's name to a value, at or under which its mean is kept. That is
            the mean of the loss as you pass it, over the micro-batches and ranks that have it.
        fixed: the names of terms that keep the coefficient that you gave them, such as
            regularisers. They take the other tasks' typical weight.
        primary: the name of the one task that matters. The others count as far as they help it.
        validation: the name of the primary loss on held-out data. It is never trained on, but
            steers the other losses' coefficients. Pass it when `wants_validation` is true.
        priority: a dict from a task's name to a factor on its weight; a task left out has 1, and 0
            switches a task off. Under MGDA and `auto`, it is how steeply that loss is to fall.
        within: as in `balanced`.
        every: measure the tasks' gradients once in this many steps, and reuse the weights in
            between, for the price of one backward pass. "auto" leaves the schedule to the rule.
        mode: how a step is measured: "exact", "batched", "sketch", "features" (which finds the
            trunk's output by itself), or "auto" to choose among them by size. That is the default,
            but for MGDA's and `auto`'s "exact". `sketch`, `batched` and `features` override it.
        sketch: to save memory, compare random summaries of this many numbers in place of the
            gradients. It costs one more backward pass.
        batched: vectorise the per-task passes, 16 tasks at a time, which suits GPUs. A number sets
            how many, and so how much memory the activations' gradients take.
        shared_params: the parameters on which the tasks are compared. By default, they are those
            that several tasks reach. Under MGDA and `auto`, only these take the weighted sum.
        micro_batches: under gradient accumulation, they are "joint" and give the update of the
            large batch, or each gets "separate" weights. The latter is the default without `rule`.
        process_group: the ranks that train together; "default" for the default group, if there is
            one, or None to stay local.
        method: how the direction is found: "min_norm" (the default: the smallest weighted average
            of the gradients), "mgda2", "mgda3", "sum" (the plain sum, with the report), or a
            callable from the matrix of the gradients' inner products to weights.
        normalize: what divides each gradient first: "l2" (the default: its norm), "none", "loss",
            "loss+", "newton", "tempered", "decrease", "relative" (which favours the losses that can
            still fall by a large factor), or a positive number for each task, in a list or a dict.
        rescale: how large the update is: "median" (the default), "geometric", "relative", "sum" or
            "none".
        heads: what divides the gradient of a parameter that is not shared: nothing ("plain", the
            default), the recent "peak" of its task's average loss, or the loss's "curvature" in
            those parameters. Only the last gives a step that suits SGD.
        tol: how early "mgda3" may stop: a loss may fall more slowly by this fraction.
        delta: the least decrease of a loss that `normalize="decrease"` assumes.

    Examples:
        >>> import torch
        >>> x = torch.nn.Parameter(torch.zeros(2))
        >>> optimizer = MGDAOptimizer.balanced(torch.optim.SGD([x], lr=0.1))
        >>> optimizer.combine({"a": (x[0] - 1) ** 2, "b": (x.sum() - 2) ** 2}).backward()
        >>> x.grad  # these losses are in scale, so this is the gradient of their sum
        tensor([-6., -4.])
        >>> optimizer.step()
    """

    # Lightning's wrapper subclasses this class and forwards reads, but not writes. So all that
    # changes after construction lives in `optimizer` and `_run`.
    param_groups = _forwarded("param_groups")
    state = _forwarded("state")
    defaults = _forwarded("defaults")

    def __init__(
        self,
        optimizer: Optimizer | Sequence[Optimizer],
        *,
        rule: Rule | str | None = None,
        limits: ByName | None = None,
        fixed: Iterable[Any] | None = None,
        primary: Any = None,
        validation: Any = None,
        priority: ByName | None = None,
        within: float | Literal["auto"] = DEFAULT,
        every: Every = DEFAULT,
        mode: str | None = None,
        sketch: int | None = None,
        batched: bool | int = False,
        shared_params: Tensors | None = None,
        micro_batches: str | None = None,
        process_group: Group = "default",
        method: Method = DEFAULT,
        normalize: Normalize = DEFAULT,
        rescale: str = DEFAULT,
        heads: str | None = DEFAULT,
        tol: float = DEFAULT,
        delta: float = DEFAULT,
    ) -> None:
        optimizer, shared = as_one(optimizer), read_tensors("shared_params", shared_params)
        if micro_batches is None:
            micro_batches = "separate" if rule is None else "joint"
        how = read_mode(mode, sketch, batched, "exact" if rule in (None, "auto") else "auto")
        options = Options(shared, how, process_group, micro_batches)
        keywords: dict[str, Any] = {"method": method, "normalize": normalize, "rescale": rescale}
        keywords |= {"within": within, "every": every, "heads": heads, "tol": tol, "delta": delta}
        setting = setting_of(optimizer)
        configured = read_rule(rule, keywords).configure(setting)
        goals = {"limits": limits, "fixed": fixed, "primary": primary, "priority": priority}
        goals["validation"] = validation
        self._set_up(optimizer, Run(options, Goals(configured, setting, **goals)))
        Parameters(self._params(), shared)  # raises now, not at the first step

    def _set_up(self, optimizer: Optimizer, run: Run) -> None:
        # `Optimizer.__init__` would make parameter groups anew; this sets up only the hooks.
        super().__setstate__({"optimizer": optimizer, "_run": run})
        self._reset_group_entry()

    def _reset_group_entry(self) -> None:
        """Flattened distributed checkpoints load only the keys that the live groups have."""
        self.param_groups[0].pop(checkpoints.KEY, None)
        if checkpoints.needs_group_entry(self._run):
            self.param_groups[0][checkpoints.KEY] = ()

    @classmethod
    def balanced(
        cls,
        optimizer: Optimizer | Sequence[Optimizer],
        within: float | Literal["auto"] = "auto",
        *,
        limits: ByName | None = None,
        fixed: Iterable[Any] | None = None,
        primary: Any = None,
        validation: Any = None,
        priority: ByName | None = None,
        every: Every = "auto",
        **options: Any,
    ) -> "MGDAOptimizer":
        """The recommended rule: your own sum, unless a loss is far out of scale.

        Such a loss is repaired, with a warning. Every step is an ordinary weighted sum, and few of
        them measure the tasks' gradients.

        Args:
            optimizer: the one to wrap.
            within: with 1, it trains on your plain sum, and only reports. With another number, it
                follows MGDA as far as it can while no two weights differ by more than that factor.
            limits: as in the class.
            fixed: as in the class.
            primary: as in the class.
            validation: as in the class.
            priority: as in the class.
            every: as in the class.
            **options: the class's arguments from `mode` to `process_group`.
        """
        options |= {"limits": limits, "fixed": fixed, "primary": primary, "priority": priority}
        options |= {"validation": validation, "within": within, "every": every}
        return cls._named("balanced", optimizer, options)

    @classmethod
    def physics_informed(
        cls, optimizer: Optimizer | Sequence[Optimizer], **options: Any
    ) -> "MGDAOptimizer":
        """For losses that can all reach zero together: residuals, conditions and data.

        It ignores their units and coefficients, and is meant for Adam or SOAP. Every step is an
        ordinary weighted sum, and few of them measure the tasks' gradients.

        Args:
            optimizer: the one to wrap.
            **options: the class's arguments from `limits` to `process_group`, but for `within`.
        """
        return cls._named("physics_informed", optimizer, options)

    @classmethod
    def auto(cls, optimizer: Optimizer | Sequence[Optimizer], **options: Any) -> "MGDAOptimizer":
        """For losses whose units mean nothing: it ignores their scales and coefficients.

        It is short for `normalize="relative", rescale="relative", every="auto",
        micro_batches="joint"`, with `heads="peak"` for adaptive optimizers such as Adam (those
        with an `eps` or `betas`, but no kind of SGD), and `heads="curvature"` for all others.

        Args:
            optimizer: the one to wrap.
            **options: any of the class's arguments. They override those above.
        """
        return cls._named("auto", optimizer, options)

    @classmethod
    def _named(cls, rule: str, optimizer: Any, options: dict[str, Any]) -> "MGDAOptimizer":
        if (other := options.pop("rule", None)) not in (None, rule):
            raise ValueError(
                f"{rule}() is a rule already, and has no use for rule={other!r}. Write "
                "MGDAOptimizer(optimizer, rule=...) instead."
            )
        return cls(optimizer, rule=rule, **options)

    @internals.outside_compilation
    def combine(
        self, losses: Losses, *, features: Tensors | None = None, accumulate: bool = False
    ) -> Tensor:
        """The sum of the losses, as a scalar whose backward pass gives the weighted gradient.

        Keep your coefficients on the losses. Rules other than `balanced` cancel them, so under
        those, name a regulariser in `fixed`, or it will count as much as any task.

        Args:
            losses: a dict, whose keys name the tasks, a sequence of scalars, or a 1-D tensor.
                Unnamed tasks are called "0", "1" and so on.
            features: the output of the shared layers, or a sequence or dict of several. The tasks
                are then compared there, and those layers are run backwards only once.
            accumulate: store this micro-batch's gradients. The next call without the flag, or else
                `step`, solves once for the total.
        """
        return combine(self._run, self._params(), losses, features, accumulate)

    @property
    def report(self) -> Report | None:
        """What the latest backward pass found; None before the first."""
        return self._run.report

    @property
    def weights(self) -> dict[str, float]:
        """The weight that the last step gave each loss, by name. It is empty before the first."""
        progress = committed(self._run)
        weights = progress.state.last.weights
        guarded = progress.ledger.streak.guarded
        tasks = (task for task in progress.ledger.tasks if task in weights)
        return {task: weights[task] * guarded.get(task, 1.0) for task in tasks}

    def weighted_sum(self, losses: Losses) -> Tensor:
        """The losses' ordinary sum under `weights`. It changes nothing, so L-BFGS can finish on it.

        Args:
            losses: as for `combine`.
        """
        tasks, weights = read_losses(losses), self.weights
        if unknown := [task for task in tasks.names if task not in weights]:
            raise ValueError(f"No step has given a weight to {unknown}: there are {list(weights)}.")
        return tasks.vector @ tasks.vector.new_tensor([weights[task] for task in tasks.names])

    def summary(self) -> Summary:
        """What has happened over the run, and one line of advice. Print it, or read its fields."""
        return summary_of(self._run)

    @property
    def priority(self) -> Mapping[str, float]:
        """The argument of that name. To change it during training, assign a new dict."""
        return types.MappingProxyType(self._run.goals.values["priority"])

    @priority.setter
    def priority(self, priority: ByName | None) -> None:
        self._change_goals(priority=priority)

    @property
    def limits(self) -> Mapping[str, float]:
        """The argument of that name. To change it during training, assign a new dict."""
        return types.MappingProxyType(self._run.goals.values["limits"])

    @limits.setter
    def limits(self, limits: ByName | None) -> None:
        self._change_goals(limits=limits)

    def _change_goals(self, **goals: Any) -> None:
        had_entry = checkpoints.needs_group_entry(self._run)
        change_goals(self._run, **goals)
        self._reset_group_entry()
        if not had_entry and any(goals.values()) and may_checkpoint_distributed():
            warnings.warn(
                "torch.distributed.checkpoint loads only the keys that an optimizer already has. "
                f"To resume this goal with it, assign optimizer.{next(iter(goals))} = {{}} to the "
                "new optimizer before you load.",
                stacklevel=3,
            )

    @property
    def fixed(self) -> tuple[str, ...]:
        """The argument of that name."""
        return self._run.goals.values["fixed"]

    @property
    def primary(self) -> str | None:
        """The argument of that name."""
        return self._run.goals.values["primary"]

    @property
    def validation(self) -> str | None:
        """The argument of that name."""
        return self._run.goals.values["validation"]

    @property
    def wants_validation(self) -> bool:
        """Whether the next `combine` would use a validation loss. It stays true until one comes."""
        return self.validation is not None and bool(wanted_losses(self._run))

    @property
    def rule(self) -> Rule:
        """The rule that was given, or that the options describe."""
        return self._run.goals.given

    @property
    def shared_params(self) -> list[Tensor] | None:
        """The argument of that name, as a list."""
        return list(self._run.options.shared_params) or None

    @property
    def process_group(self) -> Group:
        """The argument of that name."""
        return self._run.options.process_group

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
        loss = Closing(self._run, self.optimizer, self._params(), flags).step(*args[1:], **options)
        for hook in internals.optimizer_hooks(self, "step_post"):
            hook(self, args, options)
        return loss

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clears `.grad`, and any micro-batches that `accumulate=True` has stored.

        Args:
            set_to_none: as in `torch.optim`.
        """
        if not is_accumulating(self.optimizer):
            self._run.discard_open_step()
        if set_to_none is True and not takes_set_to_none(self.optimizer):
            return self.optimizer.zero_grad()
        return self.optimizer.zero_grad(set_to_none)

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
        state = checkpoints.add_to(self.optimizer.state_dict(), self._run)
        return self._through_hooks("state_dict_post", state)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Loads this class's state, or the bare optimizer's.

        Args:
            state_dict: from either one's `state_dict`. It must come from the same rule, or have
                None under "mgda", which starts the weights afresh.
        """
        state = dict(self._through_hooks("load_state_dict_pre", dict(state_dict)))
        with checkpoints.loading(state, self._run):
            self.optimizer.load_state_dict(state)
        self._reset_group_entry()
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
        if name == internals.UNSCALES_BY_ITSELF and takes_the_scaler(self.optimizer):
            return False  # our `step` would not be handed the scaler, so let that unscale
        return getattr(self.optimizer, name)

    def __setattr__(self, name: str, value: Any) -> None:
        """Of the arguments, only `priority` and `limits` can be changed during training."""
        if name in CONSTRUCTOR_ONLY:
            message = (
                f"Assigning {name} has no effect. Build a new MGDAOptimizer with {name}={value!r}, "
                "and load this one's state_dict into it."
            )
            if name == "within":
                raise AttributeError(message)
            if type(self) is MGDAOptimizer:  # a subclass may have a use of its own for the name
                warnings.warn(message, stacklevel=2)
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        listed = isinstance(self.optimizer, OptimizerList)  # a class that pickles must not name
        wrapped = self.optimizer.optimizers if listed else self.optimizer
        return {"optimizer": wrapped, checkpoints.KEY: pickles.save(self._run)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        ours = state.get(checkpoints.KEY) or old_pickles.upgrade_pickle(state["_combiner"])
        optimizer = as_one(state["optimizer"])
        self._set_up(optimizer, pickles.load(ours, setting_of(optimizer)))

    def __deepcopy__(self, memo: dict[int, Any]) -> "MGDAOptimizer":
        memo[id(self.process_group)] = self.process_group  # it cannot be copied, but can be shared
        duplicate = memo[id(self)] = type(self).__new__(type(self))
        duplicate.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return duplicate

    def __eq__(self, other: object) -> bool:
        """Equal to what it wraps. Lightning then accepts a scheduler that was built on that.

        No hash can equal those of a list's several members, so only one with a scheduler counts.
        """
        members = getattr(self.optimizer, "optimizers", ())
        scheduled = (each for each in members if "initial_lr" in each.param_groups[0])
        return any(other is each for each in (self, self.optimizer, *scheduled))

    def __hash__(self) -> int:
        return hash(self.optimizer)

    def __repr__(self) -> str:
        return f"MGDAOptimizer({self.optimizer!r})"


CONSTRUCTOR_ONLY = inspect.signature(MGDAOptimizer).parameters.keys() - {
    *vars(MGDAOptimizer),
    "optimizer",
}
