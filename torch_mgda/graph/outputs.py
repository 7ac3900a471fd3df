"""Reads the losses from a model's output, in the forms that Hugging Face's models give them."""

import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .parts import split_sum
from .tasks import Losses, read_losses

LOSS_FIELDS = ("losses", "loss_dict")


class OutputReader:
    def __init__(self) -> None:
        self.own_loss: Tensor | None = None
        """The latest output's `loss`."""
        self._trained: set[str] = set()
        self._compared = False

    def read(self, output: Any, replicas: int) -> Losses:
        """`replicas` is as in `over_replicas`."""
        fields = _fields(output)
        own = fields.get("loss")
        own = own.mean() if isinstance(own, Tensor) and own.numel() <= max(replicas, 1) else None
        self.own_loss = None if own is None else own.detach()
        listed = next((fields[name] for name in LOSS_FIELDS if fields.get(name) is not None), None)
        if listed is None:
            return self._from_scalars(fields, own)
        listed = over_replicas(listed, replicas, output)
        if not isinstance(listed, Mapping):
            return listed
        if not torch.is_grad_enabled():  # only its name can tell a metric now
            named = (
                any("loss" in str(name) for name in listed) and fields.get("loss_dict") is not None
            )
            unsure = named and own is not None
            return {
                n: x for n, x in listed.items() if not unsure or "loss" in n or n in self._trained
            }

        # A number stands for a task that the batch lacks. A tensor without a gradient is a metric.
        constants = {name: x for name, x in listed.items() if not isinstance(x, Tensor)}
        parts = {name: x for name, x in listed.items() if isinstance(x, Tensor) and x.requires_grad}
        found = (
            split_sum(fields["loss"], parts)
            if parts and _is_differentiable(fields.get("loss"))
            else None
        )
        if found is None and own is not None and parts:
            self._compare(own, parts | constants)
        self._trained.update(found or parts)
        return (found or parts) | constants or listed

    def _from_scalars(self, fields: Mapping[str, Any], own: Tensor | None) -> Losses:
        """As a mixture of experts has them: a `loss`, and within it an `aux_loss`."""
        parts = {n: x for n, x in fields.items() if n.endswith("_loss") and isinstance(x, Tensor)}
        if parts and own is not None and not torch.is_grad_enabled():
            return {name: part.mean() for name, part in parts.items()}
        if parts and _is_differentiable(fields.get("loss")):
            found = split_sum(
                fields["loss"], {n: x for n, x in parts.items() if _is_differentiable(x)}
            )
            if found is not None:
                return found
        raise ValueError(
            f"The model's output has none of {LOSS_FIELDS}, nor a part of its loss. Return one of "
            "those, or override compute_losses(model, inputs) to return a dict of losses."
        )

    def _compare(self, own: Tensor, losses: Mapping[str, Any]) -> None:
        """Only once, as it waits for the device."""
        if self._compared:
            return
        self._compared, total = True, read_losses(losses).vector.detach().sum().float()
        if not torch.isclose(total, own.detach().float(), rtol=0.02, equal_nan=True):
            warnings.warn(
                f"The model's losses add up to {total:.4g}, but its own loss is {own:.4g}, and the "
                "graph does not show its coefficients. The losses are used as they are. To give "
                "them coefficients, override compute_losses.",
                stacklevel=1,
            )


def _fields(output: Any) -> Mapping[str, Any]:
    if isinstance(output, Mapping):
        return output
    return {name: getattr(output, name, None) for name in ("loss", *LOSS_FIELDS)}


def _is_differentiable(value: Any) -> bool:
    return isinstance(value, Tensor) and value.requires_grad and value.numel() == 1


def over_replicas(losses: Any, replicas: int, output: Any) -> Any:
    """The mean over the `replicas` of `nn.DataParallel`, if any, which joins their outputs."""
    if replicas < 2:
        return losses
    if isinstance(losses, Tensor):
        fields = _fields(output)
        given = [output, *fields.values(), *(output if isinstance(output, tuple) else ())]
        return losses.view(replicas, -1).mean(0) if any(losses is x for x in given) else losses

    def mean(loss: Any) -> Any:
        return loss.mean() if isinstance(loss, Tensor) and loss.shape == (replicas,) else loss

    if isinstance(losses, Mapping):
        return {name: mean(loss) for name, loss in losses.items()}
    return list(map(mean, losses))
