"""Reads the losses in the forms that `combine` takes."""

import dataclasses
import functools
import numbers
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

Losses = Mapping[Any, Tensor | float] | Iterable[Tensor | float] | Tensor

FORMS = "Pass a dict of scalar losses, a sequence of them, or a 1-D tensor."


@dataclasses.dataclass(frozen=True)
class Tasks:
    names: tuple[str, ...]
    named: bool
    """By the user, rather than by position."""
    vector: Tensor
    """The losses, attached to their graph."""
    scalars: Sequence[Tensor] = ()
    """The same one by one, if they were given so."""
    constant: tuple[str, ...] = ()
    """The tasks whose loss was passed without a graph."""
    untrained: Collection[str] = ()
    """The tasks that are only measured, and are no part of `total`."""

    def total(self) -> Tensor:
        if not self.untrained:
            return self.vector.sum()
        if len(self.untrained) == len(self.names):
            return self.vector[:0].sum()
        return self.without(self.untrained).vector.sum()

    def without(self, names: Collection[str]) -> "Tasks":
        pairs = zip(self.names, self.scalars or self.vector.unbind())
        kept = read_losses({name: loss for name, loss in pairs if name not in names})
        return dataclasses.replace(kept, named=self.named)

    def with_one_gradient_for(self, names: Collection[str]) -> "Tasks":
        """The first of these losses takes over the others' gradients. No value changes."""
        group = [place for place, name in enumerate(self.names) if name in names]
        if len(group) < 2:
            return self
        losses = list(self.scalars or self.vector.unbind())
        for place in group[1:]:
            value = losses[place].detach()
            losses[group[0]] = losses[group[0]] + (losses[place] - value)
            losses[place] = value
        return dataclasses.replace(self, vector=torch.stack(losses), scalars=losses)

    def differentiable(self) -> Sequence[str]:
        return (
            [name for name in self.names if name not in self.constant]
            if self.constant
            else self.names
        )


def read_losses(losses: Losses) -> Tasks:
    named = type(losses) is dict or isinstance(losses, Mapping)  # the first test is far quicker
    if isinstance(losses, Tensor):
        if losses.ndim != 1:
            raise ValueError(f"The losses are one tensor of shape {tuple(losses.shape)}. {FORMS}")
        names = _positions_as_names(len(losses))
    elif named or isinstance(losses, Iterable):
        scalars: list[Any] = list(losses.values() if named else losses)  # type: ignore[union-attr]
        names = tuple(map(str, losses)) if named else _positions_as_names(len(scalars))
    else:
        raise TypeError(f"The losses are a {type(losses).__name__}. {FORMS}")
    if not names:
        raise ValueError(f"There are no losses to combine. {FORMS}")
    if len(set(names)) < len(names):
        raise ValueError(f"The tasks' names must differ as strings, but they are {names}.")
    if isinstance(losses, Tensor):
        return Tasks(names, False, losses)
    if not _are_alike_scalars(scalars):
        tensors = [loss for loss in scalars if isinstance(loss, Tensor)]
        like = max(tensors, key=lambda loss: loss.requires_grad, default=torch.zeros(()))
        scalars = [_scalar(name, loss, like) for name, loss in zip(names, scalars)]
    constant = tuple([name for name, loss in zip(names, scalars) if not loss.requires_grad])
    return Tasks(names, named, torch.stack(scalars), scalars, constant)


@functools.lru_cache(4)
def _positions_as_names(count: int) -> tuple[str, ...]:
    return tuple(map(str, range(count)))


def _are_alike_scalars(losses: list[Any]) -> bool:
    """The usual case, which needs no conversion."""
    if {*map(type, losses)} != {Tensor}:
        return False
    return {(loss.ndim, loss.device) for loss in losses} == {(0, losses[0].device)}


def _scalar(name: str, loss: object, like: Tensor) -> Tensor:
    if isinstance(loss, numbers.Real):
        return like.new_full((), float(loss), dtype=torch.result_type(like, 1.0))
    if not isinstance(loss, Tensor):
        raise TypeError(
            f"The loss of task {name!r} is a {type(loss).__name__}. Pass a scalar tensor, or leave "
            "the task out of this step."
        )
    if loss.numel() != 1:
        raise ValueError(
            f"The loss of task {name!r} is not a scalar: its shape is {tuple(loss.shape)}. Reduce "
            "it first, for example with .mean()."
        )
    return (loss.reshape(()) if loss.ndim else loss).to(like.device)
