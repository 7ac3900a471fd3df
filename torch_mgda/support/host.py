"""Moves a few numbers between an accelerator and the CPU, with as few waits as may be."""

from collections.abc import Callable, Sequence
from typing import Any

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


def to_device(values: Sequence[Any], dtype: torch.dtype, device: torch.device) -> Tensor:
    """From pinned memory, as a copy from any other waits for the device."""
    tensor = torch.tensor(values, dtype=dtype, device="cpu", pin_memory=device.type == "cuda")
    return tensor.to(device, non_blocking=device.type == "cuda")


class Readback:
    """A few numbers that are sent to the CPU now and read later, so that nobody need wait."""

    def __init__(self, tensor: Tensor, wait: Callable[[], object] = lambda: None) -> None:
        """`wait` is for a tensor that is still being written."""
        self._tensor, self._wait = tensor.flatten(), wait
        if tensor.device.type in ("cuda", "xpu"):
            wait()  # here it holds back only the device's queue, and not the host
            self._tensor = self._tensor.to("cpu", non_blocking=True)
            self._wait = torch.accelerator.current_stream(tensor.device).record_event().synchronize

    def get(self) -> list[float]:
        self._wait()
        return self._tensor.tolist()
