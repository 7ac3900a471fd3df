"""Memory for the Jacobian on the CPU, kept from one step to the next."""

from collections.abc import Iterable

import torch
from torch import Tensor


class Pool:
    """Holding on to autograd's own tensors would make every pass allocate fresh memory.

    Faulting that in can cost more than the pass does, and it fragments the heap. A copy into
    buffers that last is cheaper, and lets the next pass reuse this one's memory. Other devices
    have a caching allocator, and need none of this.
    """

    def __init__(self) -> None:
        self._free: dict[int, list[Tensor]] = {}
        self._lent: dict[int, list[Tensor]] = {}

    def keep(self, position: int, gradient: Tensor) -> Tensor:
        """The gradient, or a copy that is valid until `reclaim`."""
        if not gradient.is_cpu or gradient.layout is not torch.strided:
            return gradient
        free = self._free.get(position)
        buffer = free.pop() if free else None
        if buffer is None or (buffer.shape, buffer.dtype) != (gradient.shape, gradient.dtype):
            buffer = torch.empty_like(gradient)
        self._lent.setdefault(position, []).append(buffer)
        return buffer.copy_(gradient)

    def reclaim(self, positions: Iterable[int]) -> None:
        """Takes back the buffers of these parameters. All others are forgotten."""
        self._free = {p: self._lent[p] for p in positions if p in self._lent}
        self._lent = {}
