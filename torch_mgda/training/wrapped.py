"""The optimizer that `MGDAOptimizer` wraps: what it may be, and several of them as one."""

import collections
import dis
import functools
import inspect
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch.optim import Optimizer

from ..rules.base import Setting
from ..support import internals

LIKE_SGD = re.compile("(?<!sign)sgd|lars", re.I)
LIKE_ADAM = re.compile("ada|lion|lamb|rmsprop|muon|shampoo|soap|prodigy|sophia|yogi|madgrad", re.I)
WITH_MOMENTUM = re.compile("rmsprop|muon|shampoo|madgrad|adafactor", re.I)


def as_one(optimizer: Optimizer | Sequence[Optimizer]) -> Optimizer:
    members = list(optimizer) if isinstance(optimizer, list | tuple) else [optimizer]
    for member in members or [optimizer]:
        if not isinstance(member, Optimizer) or hasattr(type(member), "combine"):
            raise TypeError(
                "MGDAOptimizer wraps a plain torch.optim optimizer or a list of them, not a "
                f"{type(member).__module__}.{type(member).__name__}. Pass, for example, "
                "torch.optim.Adam(model.parameters())."
            )
        if isinstance(member, torch.optim.LBFGS):
            raise TypeError(
                "LBFGS compares losses and gradients at several points, for a line search and for "
                "curvature, but MGDA's direction is not the gradient of any one loss. To finish a "
                "run with it, give a bare LBFGS the loss optimizer.weighted_sum(losses), which "
                "keeps the last weights (optimizer.report.weights)."
            )
        if len(members) > 1 and needs_closure(member):
            raise TypeError(
                f"{type(member).__name__} needs a closure, so it must be wrapped alone."
            )
    return OptimizerList(members) if len(members) > 1 else members[0]  # type: ignore[arg-type,return-value]


def setting_of(optimizer: Optimizer) -> Setting:
    """A scheduler may have lowered the learning rate already, for a warm-up."""
    keys = ("lr", "initial_lr", "max_lr")
    rates = [float(group.get(key) or 0) for group in optimizer.param_groups for key in keys]
    return Setting(is_adaptive(optimizer), max(rates))


def learning_rate(optimizer: Optimizer) -> float:
    """0 if it has none, or if reading it would wait for the device."""
    rate = optimizer.param_groups[0].get("lr")
    return 0.0 if rate is None or not getattr(rate, "is_cpu", True) else float(rate)


def is_adaptive(optimizer: Optimizer) -> bool | None:
    """True for optimizers such as Adam; False for SGD, whose step is proportional to the gradient.

    None for an unknown class that has Adam's settings, which it may or may not use.
    """
    if isinstance(optimizer, OptimizerList):
        answers = set(map(is_adaptive, optimizer.optimizers))
        return next(answer for answer in (False, None, True) if answer in answers)
    for name in ("optimizer", "optim"):  # as in Accelerate, and in ZeroRedundancyOptimizer
        if isinstance(inner := vars(optimizer).get(name), Optimizer):
            return is_adaptive(inner)
    names, groups = (
        " ".join(kind.__name__ for kind in type(optimizer).__mro__),
        optimizer.param_groups,
    )
    if LIKE_SGD.search(names) or not all("eps" in g or "betas" in g for g in groups):
        return False
    # "ada" is in the name of many an SGD with layer-wise rates, too.
    may_be_sgd = any("momentum" in g and "betas" not in g for g in groups)
    if LIKE_ADAM.search(names):
        return None if may_be_sgd and not WITH_MOMENTUM.search(names) else True
    return False if any("dampening" in group for group in groups) else None


def steps_its_own_scaler(optimizer: Optimizer) -> bool:
    """True if Accelerate or Fabric has prepared it for float16. Its `step` must see overflows."""
    if isinstance(optimizer, OptimizerList):
        return any(map(steps_its_own_scaler, optimizer.optimizers))
    own = vars(optimizer)
    owner = own["_strategy"].precision if "_strategy" in own else optimizer
    return isinstance(vars(owner).get("scaler"), torch.amp.GradScaler)


def is_accumulating(optimizer: Optimizer) -> bool:
    """True if Accelerate has prepared it, and its `step` and `zero_grad` now do nothing."""
    first = optimizer.optimizers[0] if isinstance(optimizer, OptimizerList) else optimizer
    state = vars(first).get("gradient_state")
    return state is not None and not state.sync_gradients


def takes_the_scaler(optimizer: Optimizer) -> bool:
    """True under GradScaler's older contract, by which `step` is handed the scaler itself."""
    return "grad_scaler" in inspect.signature(optimizer.step).parameters


def _closure_parameter(optimizer: Optimizer) -> inspect.Parameter | None:
    return inspect.signature(type(optimizer).step).parameters.get("closure")


def needs_closure(optimizer: Optimizer) -> bool:
    closure = _closure_parameter(optimizer)
    return closure is not None and closure.default is closure.empty


def takes_set_to_none(optimizer: Optimizer) -> bool:
    """The `zero_grad` of Apex's optimizers, for one, has no argument."""
    zero_grad = type(optimizer).zero_grad
    return zero_grad is Optimizer.zero_grad or len(inspect.signature(zero_grad).parameters) > 1


@functools.cache
def may_use_closure(kind: type[Optimizer]) -> bool:
    """PyTorch's own only call it once, at the start. Others may call it again, or read the loss.

    Some take a closure and ignore it. For those we must call it, so their code is looked at.
    """
    step = inspect.unwrap(kind.step)
    if kind is OptimizerList or step.__module__.startswith("torch."):
        return False
    parameters = inspect.signature(step).parameters.values()
    names = {p.name for p in parameters if p.name == "closure" or p.kind is p.VAR_POSITIONAL}
    loads = [op.argrepr for op in dis.get_instructions(step) if op.opname.startswith("LOAD_")]
    return any(names.intersection(loaded.split(", ")) for loaded in loads)


class OptimizerList(Optimizer):
    """To schedulers, scalers and checkpoints, it is one optimizer with all their groups."""

    def __init__(self, optimizers: Sequence[Optimizer]) -> None:
        ids = [id(p) for each in optimizers for group in each.param_groups for p in group["params"]]
        if len(set(ids)) < len(ids):
            raise ValueError("A parameter is in two of the optimizers. Give each to only one.")
        self.__setstate__({"optimizers": list(optimizers)})

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        return [group for each in self.optimizers for group in each.param_groups]

    @param_groups.setter
    def param_groups(self, groups: list[dict[str, Any]]) -> None:
        """Each optimizer keeps its number of groups; further ones go to the last."""
        if len(groups) < len(self.param_groups) - len(self.optimizers[-1].param_groups) + 1:
            raise ValueError("These are too few parameter groups: each optimizer needs its own.")
        rest = iter(groups)
        for each in self.optimizers[:-1]:
            each.param_groups = list(itertools.islice(rest, len(each.param_groups)))
        self.optimizers[-1].param_groups = list(rest)

    @property
    def state(self) -> Mapping[Any, Any]:  # type: ignore[override]
        return _JointState(self.optimizers)

    @property
    def defaults(self) -> dict[str, Any]:  # type: ignore[override]
        """Only the settings that all have, so that a scheduler cycles no other."""
        first, *others = (each.defaults for each in self.optimizers)
        return {key: value for key, value in first.items() if all(key in other for other in others)}

    @internals.fires_own_hooks
    def step(self, **options: Any) -> None:  # type: ignore[override]
        for each in self.optimizers:
            each.step(**options)

    def zero_grad(self, set_to_none: bool = True) -> None:
        for each in self.optimizers:
            each.zero_grad(set_to_none)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """To the last optimizer, so that the other parameters keep their positions."""
        self.optimizers[-1].add_param_group(param_group)

    def state_dict(self) -> dict[str, Any]:
        """In the usual form, with the parameters numbered through."""
        joint: dict[str, Any] = {"state": {}, "param_groups": [], "others": []}
        offset = 0
        for each in self.optimizers:
            own = dict(each.state_dict())
            joint["state"] |= {offset + key: value for key, value in own.pop("state").items()}
            groups = own.pop("param_groups")
            joint["param_groups"] += [
                g | {"params": [offset + k for k in g["params"]]} for g in groups
            ]
            joint["others"].append(own)
            offset += sum(len(group["params"]) for group in groups)
        return joint

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        sizes = [len(group["params"]) for group in state_dict["param_groups"]]
        if sizes != [len(group["params"]) for group in self.param_groups]:
            raise ValueError(
                "The checkpoint's parameter groups do not match these optimizers'. Pass the same "
                "optimizers, in the same order."
            )
        groups, state = iter(state_dict["param_groups"]), state_dict["state"]
        for each, others in itertools.zip_longest(self.optimizers, state_dict.get("others", ())):
            own = list(itertools.islice(groups, len(each.param_groups)))
            kept = {key: state[key] for group in own for key in group["params"] if key in state}
            each.load_state_dict({"state": kept, "param_groups": own, **(others or {})})

    def __getattr__(self, name: str) -> Callable[[], None]:
        """`train` and `eval`, as schedule-free optimizers have them, for each member that does."""
        members = self.optimizers if name in ("train", "eval") else ()
        if not (methods := [getattr(each, name) for each in members if hasattr(each, name)]):
            raise AttributeError(name)

        def call_each(*args: Any) -> None:
            for method in methods:
                method(*args)

        return call_each

    def __getstate__(self) -> dict[str, Any]:
        return {"optimizers": self.optimizers}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.optimizers: list[Optimizer] = state["optimizers"]
        super().__setstate__({})

    def __repr__(self) -> str:
        return repr(self.optimizers)


class _JointState(collections.ChainMap[Any, Any]):
    """The members' states as one mapping. A write goes to the parameter's own optimizer."""

    def __init__(self, optimizers: Sequence[Optimizer]) -> None:
        super().__init__(*(each.state for each in optimizers))
        self._owner = {p: o.state for o in optimizers for g in o.param_groups for p in g["params"]}

    def __getitem__(self, param: Any) -> Any:
        return self._owner[param][param]

    def __setitem__(self, param: Any, value: Any) -> None:
        self._owner[param][param] = value
