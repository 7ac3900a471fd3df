"""Memory for the Jacobian on the CPU, kept from one step to the next."""

from collections.abc import Iterable

import torch
from torch import Tensor

MANY_TASKS = 16


class JacobianBuffers:
    """Freed all at once, a Jacobian's memory would go back to the system, and faulting it in again
    can cost more than the passes do. Other devices have a caching allocator, and need none of this.

    With few tasks, one old gradient is freed before each pass, which then reuses its memory. That
    costs no time, but fragments the heap more with each task. So with many, the gradients are
    copied into the old ones' buffers instead.
    """

    def __init__(self) -> None:
        self._copies = False
        self._old: dict[int, list[Tensor]] = {}
        self._new: dict[int, list[Tensor]] = {}

    def before_pass(self, tasks: int) -> None:
        if self._copies != (tasks > MANY_TASKS):  # autograd's own tensors must not be written to
            self._copies, self._old, self._new = not self._copies, {}, {}
        for tensors in () if self._copies else self._old.values():
            del tensors[:1]

    def keep(self, position: int, gradient: Tensor) -> Tensor:
        """The gradient, or a copy that is valid until `reclaim`."""
        if not gradient.is_cpu or gradient.layout is not torch.strided:
            return gradient
        if self._copies:
            old = self._old.get(position)
            buffer = old.pop() if old else None
            if buffer is None or (buffer.shape, buffer.dtype) != (gradient.shape, gradient.dtype):
                buffer = torch.empty_like(gradient)
            gradient = buffer.copy_(gradient)
        self._new.setdefault(position, []).append(gradient)
        return gradient

    def reclaim(self, positions: Iterable[int]) -> None:
        """Takes back the tensors of these parameters. All others are forgotten."""
        self._old = {p: self._new[p] for p in positions if p in self._new}
        self._new = {}

    def release(self) -> None:
        self._old, self._new = {}, {}
