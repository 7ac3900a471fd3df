"""Chooses how a step is measured: exactly, in batches, by norms, on sketches or at the features."""

import dataclasses

import torch
from torch import Tensor

from ..graph.hazards import Hazards, find_hazards
from ..graph.trunk import at_found_features
from ..passes.call import Call
from ..support import internals
from .options import TASKS_PER_PASS, Mode
from .run import Run

# The *Jacobian* is every task's gradient. Above this many bytes, it is better not kept.
LARGEST_JACOBIAN = 2**31
# A sketch needs the room of about two gradients, and so saves nothing with fewer tasks.
TASKS_FOR_SKETCH = 5
# Features say less than the parameters do, so they are taken only for a great saving of time.
TASKS_FOR_FEATURES = 100
# Vectorised passes save Python's time for each pass, which matters only in a small network.
TASKS_FOR_BATCHES, LARGEST_FOR_BATCHES = 32, 2**20
# Estimating all norms at once takes about 50 passes.
TASKS_FOR_NORMS = 128


def choose(run: Run, call: Call, accumulate: bool) -> Mode:
    """The mode for this call: never "auto"."""
    mode, graph = run.options.mode, call.graph
    if graph.features:
        return mode._replace(name="features")
    if mode.name == "features":  # but the tasks could not be compared there
        return Mode("exact")
    if mode.name != "auto":
        return mode
    tasks = len(graph.roots)
    # Where tasks have heads of their own, a pass for one task is far cheaper than one for all.
    headless = graph.reached == graph.reached_by_several
    if tasks >= TASKS_FOR_NORMS and headless and _may_estimate_norms(run, call, accumulate):
        return Mode("norms")
    if tasks >= TASKS_FOR_SKETCH and _may_approximate(run, call, accumulate) and _is_large(call):
        return Mode("sketch")
    is_small = headless and _shared_bytes(call) <= LARGEST_FOR_BATCHES
    # A hook on an activation would be handed a vectorised gradient, which it cannot keep.
    if tasks >= TASKS_FOR_BATCHES and is_small and not (call.ranks.sharded or call.new_hooks):
        return Mode("batched", TASKS_PER_PASS)
    return Mode("exact")


def with_features(run: Run, call: Call, accumulate: bool) -> Call:
    """The call, with the trunk's output found in its graph if it is to be measured there."""
    wanted, last = run.options.mode.name, run.progress.measured
    if call.graph.features or not call.graph.roots:
        return call
    if wanted == "auto" and _may_approximate(run, call, accumulate) and not call.params.chosen:
        # Norms at the features are in other units, so the first step decides for the run.
        many = len(call.graph.roots) >= TASKS_FOR_FEATURES
        tries = last.mode == "features" if last else many and _is_large(call)
        tries = tries and choose(run, call, accumulate).name != "norms"
    else:
        tries = wanted == "features"
    graph = at_found_features(call.graph) if tries else None
    if graph is None and wanted == "features":
        raise ValueError(
            "mode='features' found no one tensor that all tasks read, and that alone leads to the "
            "shared layers. Pass the trunk's outputs as combine(losses, features=...)."
        )
    return call if graph is None else dataclasses.replace(call, graph=graph)


def _may_approximate(run: Run, call: Call, accumulate: bool) -> bool:
    """Ranks would have to choose alike, and micro-batches can be joined only if they are kept."""
    alone = call.ranks.alone and not call.ranks.sharded
    return alone and not (accumulate or run.open.jacobian)


def _may_estimate_norms(run: Run, call: Call, accumulate: bool) -> bool:
    """It differentiates the backward pass, which only PyTorch's own nodes are sure to allow."""
    if not (run.goals.reads_only_norms and "norms" not in run.failed_ways):
        return False
    if not _may_approximate(run, call, accumulate) or call.graph.ddp_outputs:
        return False
    nodes = call.graph.loss_nodes
    return find_hazards(nodes) == Hazards() and not internals.has_16_bits(nodes, torch.float16)


def _is_large(call: Call) -> bool:
    return len(call.graph.roots) * _shared_bytes(call) > LARGEST_JACOBIAN


def _shared_bytes(call: Call) -> int:
    shared: list[Tensor] = call.graph.tensors(call.graph.reached_by_several)
    return sum(tensor.numel() * tensor.element_size() for tensor in shared)
