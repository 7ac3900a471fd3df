"""Applies a rule's guards on the device, so that they act in the very batch whose loss jumps."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from ..graph.tasks import Tasks
from ..rules.base import Guard
from ..support.host import to_device

NO_GUARD = Guard(0.0, math.inf, 0.0)


def guard_factors(guards: Mapping[str, Guard], tasks: Tasks) -> Tensor | None:
    """The factor on each task's weight, as `Guard` defines it. None stands for all ones."""
    if not guards:
        return None
    rows, losses = [guards.get(task, NO_GUARD) for task in tasks.names], tasks.vector
    if losses.is_cpu:  # there, looking first costs no wait, and saves the work
        pairs = zip(losses.tolist(), rows)
        if not any(abs(loss - guard.center) > guard.threshold for loss, guard in pairs):
            return None
    dtype = torch.promote_types(losses.dtype, torch.float32)
    center, threshold, clip_to, floor = to_device(rows, dtype, losses.device).unbind(1)
    jump = (losses.detach().to(dtype) - center).abs()
    return torch.where(jump > threshold, (clip_to / jump).maximum(floor), 1.0)
