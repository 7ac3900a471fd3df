"""Decides, for one structure of graph, which path each tensor of residuals takes.

Every choice is tried out, and its result compared with a plain backward pass.
"""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import Node

from . import general
from .folded import Outer
from .groups import Dealt
from .layers import Layer, Layers
from .owners import ROUNDINGS, Pass, run_pass

MOST_PASSES = 64  # for one tensor on the fast path
FEW = 3


class Route(NamedTuple):
    """How one tensor of residuals is differentiated."""

    axes: tuple[int, ...]
    """Its residuals share rows along these axes, as a system's equations do, and so take turns."""
    turns: int
    first_pass: int
    slow: tuple[int, ...]
    """The parameters for which it takes the slow path."""
    by_elements: bool
    has_failed: bool
    """Whether some of `slow` are in dense layers, and did not pass the checks."""
    is_penalty: bool
    """Whether it passes no layer, and has one residual for each element of its parameters, or
    depends only on lone coefficients beside a network."""


class Plan(NamedTuple):
    key: int
    routes: list[Route]
    routing: int | None
    repeats: int = 0
    """How many graphs in a row have had that `Layers.routing`, after the first."""

    @property
    def has_failed(self) -> bool:
        return any(route.has_failed for route in self.routes)

    def carried_over(self, layers: Layers, parts: Sequence[Dealt]) -> "Plan | None":
        """None if it does not fit this graph."""
        turns = (_count_turns(x, route.axes) == route.turns for x, route in zip(parts, self.routes))
        if self.key != layers.key or not all(turns):
            return None
        is_repeated = layers.routing is not None and layers.routing == self.routing
        return Plan(self.key, self.routes, layers.routing, self.repeats + 1 if is_repeated else 0)


def outers_of(passes: Sequence[Pass]) -> Iterator[Outer]:
    for layer, gradients, groups in itertools.chain.from_iterable(each.rows for each in passes):
        yield from (Outer(use.position, *use.factors(gradients), groups) for use in layer.uses)


def blocks_of(
    part: Dealt, route: Route, params: Sequence[Tensor], count: int
) -> Iterator[general.Block]:
    slow = {position: params[position] for position in route.slow}
    if slow and route.by_elements:
        yield from general.by_elements(part, slow, count)
    elif slow:
        yield from general.by_groups(part, slow)


def make_plan(layers: Layers, parts: Sequence[Dealt], params: Sequence[Tensor], count: int) -> Plan:
    """Tensors share a pass if they have no row in common, as slices of one batch have not."""
    in_layers = {use.position for layer in layers.found.values() for use in layer.uses}
    taken: list[tuple[set[int], dict[Node, Tensor]]] = []
    routes = []
    for number, part in enumerate(parts):
        dense, others = layers.parameters_behind(number)
        axes, slow, passes = _best_turns(part, layers, params, count, dense, others)
        used = [{rows.layer.node: rows.groups >= 0 for rows in each.rows} for each in passes]
        first = _first_free(taken, slow & in_layers, used)
        taken += [(slow & in_layers, {}) for _ in range(first + len(used) - len(taken))]
        for (_, earlier), own in zip(taken[first:], used):
            earlier |= {node: rows | earlier.get(node, False) for node, rows in own.items()}
        by_elements = _is_better_by_elements(part, {p: params[p] for p in sorted(slow)}, count)
        sizes = [params[position].numel() for position in others]
        is_prior = bool(in_layers) and set(sizes) == {1}
        is_penalty = not dense and (is_prior or part.factors.numel() == sum(sizes))
        routes.append(
            Route(
                axes,
                len(passes),
                first,
                tuple(sorted(slow)),
                by_elements,
                slow != others,
                is_penalty,
            )
        )
    return Plan(layers.key, routes, layers.routing)


def without(layers: Layers, slow: Collection[int]) -> list[Layer]:
    kept = (
        layer._replace(uses=[use for use in layer.uses if use.position not in slow])
        for layer in layers.found.values()
    )
    return [layer for layer in kept if layer.uses] if slow else list(layers.found.values())


def _count_turns(part: Dealt, axes: tuple[int, ...]) -> int:
    shape = part.factors.shape
    return math.prod(shape[axis] if axis < len(shape) else 0 for axis in axes)


def turns_of(part: Dealt, axes: tuple[int, ...]) -> Iterator[tuple[Dealt, Tensor | bool]]:
    """Each turn's part, and the mask of the residuals that it keeps."""
    if not axes:
        yield part, True
        return
    shape = [size if axis in axes else 1 for axis, size in enumerate(part.factors.shape)]
    turns = torch.arange(math.prod(shape), device=part.factors.device).view(shape)
    for mask in (turns == turn for turn in range(turns.numel())):
        yield part._replace(factors=part.factors * mask), mask


def _best_turns(
    part: Dealt,
    layers: Layers,
    params: Sequence[Tensor],
    count: int,
    dense: set[int],
    slow: set[int],
) -> tuple[tuple[int, ...], set[int], list[Pass]]:
    """The fewest turns under which the fast path is right, or else one turn, for where it is."""
    wide = [axis for axis, size in enumerate(part.factors.shape) if size > 1]
    # A turn for each residual is the slow path by another name, unless they are one point's.
    is_one_point = part.factors.shape[:1] == (1,) or part.factors.numel() <= FEW
    sizes = range(len(wide) + is_one_point)
    subsets = (axes for n in sizes for axes in itertools.combinations(wide, n))
    choices = sorted({(), *subsets}, key=lambda axes: (_count_turns(part, axes), axes))
    kept = without(layers, slow)
    wrong_at_once = None
    for axes in choices:
        passes: list[Pass] = []
        for turn, _ in turns_of(part, axes) if _count_turns(part, axes) <= MOST_PASSES else ():
            passes.append(run_pass([turn], kept, count))
            if wrong := _wrong_parameters(turn, passes[-1], params, dense - slow, count):
                wrong_at_once = wrong_at_once or wrong
                break
        else:
            if passes:
                return axes, slow, passes
    slow = slow | (wrong_at_once or set())
    return (), slow, [run_pass([part], without(layers, slow), count)]


def _first_free(
    taken: list[tuple[set[int], dict[Node, Tensor]]], slow: set[int], used: list[dict[Node, Tensor]]
) -> int:
    def are_free(first: int) -> bool:
        return all(
            theirs == slow and not any((own[n] & others[n]).any() for n in own.keys() & others)
            for (theirs, others), own in zip(taken[first:], used)
        )

    return next(filter(are_free, itertools.count()))


def _wrong_parameters(
    part: Dealt, found: Pass, params: Sequence[Tensor], positions: set[int], count: int
) -> set[int]:
    """Those with a row that serves several groups, or that a plain backward pass disagrees on."""
    assert found.misfits is not None
    mixed = (rows for rows, misfit in zip(found.rows, found.misfits.tolist()) if misfit > 0)
    wrong = {use.position for rows in mixed for use in rows.layer.uses}
    weights = _random_weights(count, part.factors.device)
    plain = _plain_gradients(part, weights, {position: params[position] for position in positions})
    ours = {position: torch.zeros_like(gradient) for position, gradient in plain.items()}
    sizes = dict.fromkeys(plain, 0.0)
    for position, left, right, groups in outers_of([found]):
        left = left.double()
        right = right.double() * weights[groups, None]
        ours[position] += (left.T @ right).flatten()
        sizes[position] += float((left.norm(dim=1) * right.norm(dim=1)).norm())
    return wrong | {p for p in plain if _differ(ours[p], plain[p], sizes[p], part, params[p])}


def _is_better_by_elements(part: Dealt, params: dict[int, Tensor], count: int) -> bool:
    """It takes fewer passes, and the backward pass can itself be differentiated."""
    elements = sum(param.numel() for param in params.values())
    if not 0 < elements < len(part.groups.unique()):
        return False
    try:
        blocks = list(general.by_elements(part, params, count))
    except RuntimeError:
        return False
    weights = _random_weights(count, part.factors.device)
    plain = _plain_gradients(part, weights, params)
    return not any(
        _differ(weights @ rows, plain[position], float(rows.norm()), part, params[position])
        for position, _, rows in blocks
    )


def _random_weights(count: int, device: torch.device) -> Tensor:
    generator = torch.Generator().manual_seed(1)
    return torch.randn(count, generator=generator, dtype=torch.float64, device="cpu").to(device)


def _plain_gradients(part: Dealt, weights: Tensor, params: dict[int, Tensor]) -> dict[int, Tensor]:
    """Of the groups' sums, added up with these weights."""
    if not params:
        return {}
    seeds = part.factors * weights[part.groups].to(part.factors.dtype)
    found = torch.autograd.grad(
        part.residuals, list(params.values()), seeds, retain_graph=True, materialize_grads=True
    )
    return {position: x.to_dense().flatten().double() for position, x in zip(params, found)}


def _differ(ours: Tensor, plain: Tensor, size: float, part: Dealt, param: Tensor) -> bool:
    """By more than the rounding of terms of this size. What is not finite is refused elsewhere."""
    rounding = max(torch.finfo(tensor.dtype).eps for tensor in (part.factors, param))
    return bool((ours - plain).norm() > ROUNDINGS * rounding * (size + plain.norm()))
