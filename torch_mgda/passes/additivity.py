"""A check, on the first steps, that other people's backward functions can be run for each task.

A backward pass is linear: the gradients of two groups of tasks must add up to that of one pass over
both. Gradients are compared by small sketches, so the check needs no memory to speak of.
"""

import contextlib
import functools
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.autograd.graph import Node

from .. import kernels
from ..graph.hazards import Hazards
from ..support import internals
from .backward import Backward
from .side_effects import refusing_updates

BUCKETS = 256
# Of the gradients' size. Rounding stays well below these, and real faults well above.
TOLERANCE, TOLERANCE_IN_HALF_PRECISION = 0.03, 0.15

Sketches = dict[Node | None, Tensor]
"""What each watched node gave, in the order in which they ran, and under None the final result."""


def check_additivity(backward: Backward, hazards: Hazards) -> None:
    graph, names = backward.call.graph, backward.call.tasks.names
    tasks = [names[task] for task in graph.roots]
    if len(tasks) < 2:
        return
    run = functools.partial(_sketch_pass, backward, hazards.custom)
    first, second = (dict.fromkeys(tasks[start::2], 1.0) for start in (0, 1))
    # Compiled code and recomputed regions write to memory in ways that only look like updates.
    can_watch = hazards.custom and not (hazards.compiled or hazards.checkpoints)
    with refusing_updates(hazards.custom) if can_watch else contextlib.nullcontext():
        a, b = run(first), run(second)
    a_again = run(first)
    # Weighted so that neither group hides the other's error.
    size_a, size_b = float(a[None].norm()), float(b[None].norm())
    if not 0 < size_a * size_b < torch.inf:
        return
    p, q = (min(size_a, size_b) / size for size in (size_a, size_b))
    both = run(dict.fromkeys(first, p) | dict.fromkeys(second, q))
    tolerance = TOLERANCE_IN_HALF_PRECISION if internals.has_16_bits(graph.nodes) else TOLERANCE

    def culprits(actual: Sketches, *terms: tuple[float, Sketches]) -> list[str]:
        found = []
        for node, sketch in actual.items():
            parts = [factor * term[node] for factor, term in terms if node in term]
            if (sketch - sum(parts)).norm() > tolerance * (
                sum(map(Tensor.norm, parts)) or torch.inf
            ):
                found.append(internals.function_name(node) if node else "a hook")
        return found

    if unrepeatable := culprits(a_again, (1, a)):
        raise RuntimeError(
            f"The backward pass of {unrepeatable[0]} gives another result when it is run again, so "
            "the tasks' gradients would be wrong. It may overwrite or use up something that the "
            "forward pass left. Let it work on a copy, replace it with plain PyTorch operations, "
            "or pass features= from after it, so that it runs only once."
        )
    if not_linear := culprits(both, (p, a), (q, b)):
        warnings.warn(
            f"The tasks' gradients do not add up to the gradient of their sum: the backward pass "
            f"of {not_linear[0]} is not linear in the gradient that it is given. If it clips, each "
            "task is now clipped alone; clip .grad instead. If it adds a gradient of its own, that "
            "is now added once for each task; return that term as a loss instead.",
            RuntimeWarning,
            stacklevel=1,
        )


def _sketch(gradients: dict[int, Tensor | None], device: torch.device) -> Tensor:
    sketch = torch.zeros(BUCKETS, dtype=torch.float32, device=device)
    kernels.sketch(sketch, {key: g for key, g in gradients.items() if g is not None})
    return sketch.cpu().double()


def _sketch_pass(
    backward: Backward, watched: Sequence[Node], weights: dict[str, float]
) -> Sketches:
    call, sketches = backward.call, Sketches()
    graph, device = call.graph, call.ranks.device

    def note(node: Node, results: Sequence[Tensor | None], _: object) -> None:
        sketches[node] = _sketch(dict(enumerate(results)), device)

    with contextlib.ExitStack() as stack:
        # Each pass draws the same random numbers, and the run's own stay as they are.
        devices = [] if device.type == "cpu" else [device]
        stack.enter_context(torch.random.fork_rng(devices, device_type=device.type))
        for node in watched:
            stack.enter_context(node.register_hook(functools.partial(note, node)))
        tasks = [task for task in graph.roots if call.tasks.names[task] in weights]
        found = backward.by_target(*backward.weighted_roots(weights, tasks), graph.reached, False)
    return sketches | {None: _sketch(dict(found), device)}
