"""Brings small tensors from an accelerator to the CPU, which means waiting for the device."""

from collections.abc import Sequence

import torch
from torch import Tensor


def to_host(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Flat float64 copies on the CPU, for one wait on each device."""
    flat = [tensor.detach().flatten() for tensor in tensors]
    for device in {tensor.device for tensor in flat if not tensor.is_cpu}:
        places = [place for place, tensor in enumerate(flat) if tensor.device == device]
        parts = torch.cat([flat[p] for p in places]).cpu().split([len(flat[p]) for p in places])
        for place, part in zip(places, parts):
            flat[place] = part
    return [tensor.double() for tensor in flat]
