"""Chooses how a step is measured: exactly, in batches, on sketches, or at the features."""

import dataclasses

from torch import Tensor

from ..graph.trunk import at_found_features
from ..passes.batch import Batch
from .run import Run

# The *Jacobian* is every task's gradient. Above this many bytes, it is better not kept.
LARGEST_JACOBIAN = 2**31
# A sketch needs the room of about two gradients, and so saves nothing with fewer tasks.
TASKS_FOR_SKETCH = 5
# Features say less than the parameters do, so they are taken only for a great saving of time.
TASKS_FOR_FEATURES = 100
# Vectorised passes save Python's time for each pass, which matters only in a small network.
TASKS_FOR_BATCHES, LARGEST_FOR_BATCHES = 32, 2**20


def with_features(run: Run, batch: Batch, accumulate: bool) -> Batch:
    """The batch, with the trunk's output found in its graph if it is to be measured there."""
    wanted, last = run.options.mode, run.progress.measured
    if batch.graph.features or not batch.graph.roots:
        return batch
    if wanted == "auto" and _may_approximate(run, batch, accumulate) and not batch.params.chosen:
        # Lengths at the features are in other units, so the first step decides for the run.
        many = len(batch.graph.roots) >= TASKS_FOR_FEATURES
        tries = last.mode == "features" if last else many and _is_large(batch)
    else:
        tries = wanted == "features"
    graph = at_found_features(batch.graph) if tries else None
    if graph is None and wanted == "features":
        raise ValueError(
            "mode='features' found no one tensor that all tasks read, and that alone leads to the "
            "shared layers. Pass the trunk's outputs as combine(losses, features=...)."
        )
    return batch if graph is None else dataclasses.replace(batch, graph=graph)


def choose(run: Run, batch: Batch, accumulate: bool) -> str:
    wanted, graph = run.options.mode, batch.graph
    if graph.features:
        return "features"
    if wanted == "features":  # but the tasks could not be compared there
        return "exact"
    if wanted != "auto":
        return wanted
    tasks = len(graph.roots)
    if tasks >= TASKS_FOR_SKETCH and _may_approximate(run, batch, accumulate) and _is_large(batch):
        return "sketch"
    # Where tasks have heads of their own, a vectorised pass would run each head for every task.
    headless = graph.reached == graph.reached_by_several
    if tasks >= TASKS_FOR_BATCHES and headless and not batch.ranks.shards:
        return "batched" if _shared_bytes(batch) <= LARGEST_FOR_BATCHES else "exact"
    return "exact"


def _may_approximate(run: Run, batch: Batch, accumulate: bool) -> bool:
    """Ranks would have to choose alike, and micro-batches can be joined only if they are kept."""
    alone = batch.ranks.size == 1 and not batch.ranks.shards
    return alone and not (accumulate or run.open.jacobian)


def _is_large(batch: Batch) -> bool:
    return len(batch.graph.roots) * _shared_bytes(batch) > LARGEST_JACOBIAN


def _shared_bytes(batch: Batch) -> int:
    shared: list[Tensor] = batch.graph.tensors(batch.graph.reached_by_several)
    return sum(tensor.numel() * tensor.element_size() for tensor in shared)
