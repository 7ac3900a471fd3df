"""Moves a few numbers between an accelerator and the CPU, with as few waits as may be."""

import functools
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


@functools.lru_cache(8)
def on_device(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """`to_device`, for values that seldom change. The result must not be written to."""
    return to_device(values, dtype, device)


class Readback:
    """A few numbers that are sent to the CPU now and read later, so that nobody need wait."""

    def __init__(self, tensor: Tensor, wait: Callable[[], object] | None = None) -> None:
        """`wait` is for a tensor that an all-reduce is still writing."""
        self._tensor, self._wait = tensor.flatten(), wait
        if tensor.device.type not in ("cuda", "xpu", "mps"):
            return
        # On a GPU, `wait` holds back a stream and not the host. It must not be the compute stream.
        stream = torch.accelerator.current_stream(tensor.device)
        if wait is not None:
            tensor.record_stream(stream := _side_stream(tensor.device))
        with stream:
            if wait is not None:
                wait()
            self._tensor = self._tensor.to("cpu", non_blocking=True)
        self._wait = stream.record_event().synchronize

    def get(self) -> list[float]:
        if self._wait is not None:
            self._wait()
        return self._tensor.tolist()


@functools.cache
def _side_stream(device: torch.device) -> torch.Stream:
    return torch.Stream(device)
