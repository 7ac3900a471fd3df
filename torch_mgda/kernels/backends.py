"""Decides, once for each device, whether the native or the plain PyTorch operators serve it."""

import functools
import os
import warnings
from types import ModuleType

import torch

from . import native, plain
from .self_check import find_fault

SETTING = "TORCH_MGDA_BACKEND"


def backend(device: torch.device | str = "cpu") -> str:
    """The code that serves `device`: "avx512", "avx2", "baseline", "cuda", or "torch".

    "torch" means plain PyTorch code, which gives the same results more slowly. The environment
    variable `TORCH_MGDA_BACKEND`, set to a CPU name or "torch" before first use, caps the choice.

    Args:
        device: where the gradients are.

    Examples:
        >>> backend() in ("avx512", "avx2", "baseline", "torch")
        True
    """
    return choose(torch.device(device))


def operators(device: torch.device) -> ModuleType:
    return plain if choose(device) == "torch" else native


@functools.cache
def choose(device: torch.device) -> str:
    choices = ("torch", *native.INSTRUCTION_SETS)
    limit = os.environ.get(SETTING) or choices[-1]
    if limit not in choices:
        raise ValueError(f"{SETTING} is {limit!r}; set it to one of {choices}, or unset it.")
    on_cuda = device.type == "cuda" and torch.cuda.is_available() and not torch.version.hip
    if limit == "torch" or not (on_cuda or device.type == "cpu"):
        return "torch"
    if fault := native.load(device.type) or (on_cuda and find_fault(device)):
        warnings.warn(
            f"torch_mgda runs on slower, plain PyTorch instead of its {device.type} library: "
            f"{fault}. To mend that, {native.how_to_build(device.type)}. To accept it, set "
            f"{SETTING}=torch.",
            RuntimeWarning,
            stacklevel=2,
        )
        return "torch"
    return "cuda" if on_cuda else native.select_instructions(limit)
