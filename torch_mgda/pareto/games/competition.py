"""The competitive phase for two objectives (Désidéri, RR-6953, section 4)."""

import dataclasses
from typing import Any

import numpy as np
import torch
from scipy import optimize
from scipy.linalg import null_space
from torch import Tensor

from ..arrays import Array, to_point
from ..local.directions import least_norm
from ..objectives import Function
from .nash import Game, Pair


@dataclasses.dataclass(frozen=True, eq=False)
class Competition:
    """The result of `compete`. Its path has one point after a step, or one for each epsilon."""

    kind: str
    """The start's type: "I", "II" or "III"."""
    action: str
    """Either "step", after which `minimize` can go on, or "nash", for a path of equilibria."""
    primary: int
    """The index of the objective that the first player minimises."""
    x: Tensor
    """The path's points, one in each row."""
    fun: Tensor
    """Both objectives' values, in the same rows."""
    epsilon: Tensor
    """Each point's epsilon. Empty after a step."""
    success: bool
    """False if the path ends early, as there is no equilibrium for the next epsilon."""


def classify(objectives: Function, x: Any, *, tol: float = 1e-5) -> str:
    """The type of a stationary point: "I" if both gradients vanish, "II" if one does, else "III".

    Args:
        objectives: as in `minimize`, with two values.
        x: a Pareto-stationary point.
        tol: a gradient, or a weighted average of the two, vanishes if it is no longer than this.

    Examples:
        >>> classify(lambda x: [x @ x, (x - 1) @ (x - 1)], [0.0, 0.0])
        'II'
    """
    pair, point = Pair(objectives), to_point("x", x)
    pair.values(point)
    gradients = pair.gradients(point)
    vanishing = int((np.linalg.norm(gradients, axis=1) <= tol).sum())
    if not vanishing and not np.linalg.norm(least_norm(gradients)[1]) <= tol:
        raise ValueError("x is not Pareto-stationary. Call minimize first, or raise tol.")
    return ("III", "II", "I")[vanishing]


def compete(
    objectives: Function,
    x: Any,
    *,
    primary: int | None = None,
    yielded: int | None = None,
    epsilon: Any = None,
    theta: float = 1.0,
    tol: float = 1e-5,
) -> Competition:
    """Goes on from a Pareto-stationary point of two objectives, A (the primary) and B.

    If curvature offers a way down for both, it takes that step. Otherwise it splits the variables
    along the eigenvectors of A's Hessian, and traces the Nash equilibria in which one player
    minimises A over its variables, and the other (1 - epsilon) A + epsilon theta B over the rest.

    Args:
        objectives: as in `minimize`, with two values.
        x: the stationary point.
        primary: A's index. By default, the objective whose gradient vanishes, or else 0.
        yielded: how many directions the second player gets: those of A's least curvature, half of
            them by default. Where A has negative curvature, the first player takes just that.
        epsilon: the values to trace, from 0 to 1; by default, 11 even ones.
        theta: B's weight against A, to match their scales.
        tol: as in `classify`; also the least curvature that counts.

    Examples:
        >>> path = compete(lambda x: [9 * x[0] ** 2 + x[1] ** 2, (x - 1) @ (x - 1)], [0.0, 0.0])
        >>> path.kind, path.action, path.x[-1].round(decimals=6).abs().tolist()
        ('II', 'nash', [0.0, 1.0])
    """
    pair, start = Pair(objectives), to_point("x", x)
    kind, gradients = classify(objectives, start, tol=tol), pair.gradients(start)
    lengths = np.linalg.norm(gradients, axis=1)
    at_rest = int(lengths.argmin()) if kind == "II" else 0
    if primary not in ((None, at_rest) if kind == "II" else (None, 0, 1)):
        raise ValueError("primary must be 0 or 1, and at type II, the one whose gradient vanishes.")
    a = at_rest if primary is None else primary
    epsilons = np.linspace(0, 1, 11) if epsilon is None else to_point("epsilon", epsilon)
    if not (theta > 0 and epsilons.min() >= 0 and epsilons.max() <= 1):
        raise ValueError("epsilon must lie between 0 and 1, and theta be positive.")

    hessians = pair.hessians(start)
    # Along `level`, neither objective changes to first order.
    level = np.eye(len(start)) if kind == "I" else null_space(gradients[None, lengths.argmax()])
    ways = [level @ way for way in _common_negative_curvature(level.T @ hessians @ level, tol)]
    if kind == "II":
        curvatures, axes = np.linalg.eigh(hessians[a])
        negative = axes[:, curvatures < -tol]
        slope = gradients[1 - a] @ negative
        ways += [-negative @ slope] if np.linalg.norm(slope) > tol else []
    lower = next((y for way in ways if (y := _step(pair, start, way)) is not None), None)
    if lower is not None:
        action, path, epsilons = "step", [lower], epsilons[:0]
    else:
        space = level if kind == "III" else np.eye(len(start))
        game = Game(pair, a, *_split(hessians[a], space, yielded, tol), tol)
        action, path = "nash", game.trace(start, epsilons, theta)
    points = torch.from_numpy(np.reshape(path, (-1, len(start))))
    values = torch.from_numpy(np.reshape([pair.values(y) for y in path], (-1, 2)))
    traced = torch.from_numpy(epsilons[: len(path)])
    return Competition(kind, action, a, points, values, traced, len(path) >= len(epsilons))


def _common_negative_curvature(hessians: Array, tol: float) -> list[Array]:
    """A direction in which both curve down, as a list of one, or none.

    By the S-lemma there is one unless some blend of the Hessians is positive semidefinite. It is
    then spanned by the lowest eigenvectors on either side of the blend that comes closest.
    """
    if not hessians.size:
        return []

    def lowest(t: float) -> tuple[float, Array]:
        values, vectors = np.linalg.eigh(t * hessians[0] + (1 - t) * hessians[1])
        return values[0], vectors[:, 0]

    best = optimize.minimize_scalar(
        lambda t: -lowest(t)[0], bounds=(0, 1), options={"xatol": 1e-8}
    ).x
    plane = np.array([lowest(t)[1] for t in np.clip([best - 1e-6, best + 1e-6], 0, 1)])
    angles = np.linspace(0, np.pi, 3600, endpoint=False)
    ways = np.column_stack([np.cos(angles), np.sin(angles)]) @ np.linalg.qr(plane.T)[0].T[[0, -1]]
    worst = np.einsum("kn,pnm,km->kp", ways, hessians, ways, optimize=True).max(1)
    return [ways[worst.argmin()]] if worst.min() < -tol else []


def _step(pair: Pair, start: Array, way: Array) -> Array | None:
    before, unit = pair.values(start), way / np.linalg.norm(way)
    trials = (start + sign * 0.5**n * unit for n in range(40) for sign in (1, -1))
    return next((y for y in trials if (pair.values(y) < before).all()), None)


def _split(hessian: Array, space: Array, yielded: int | None, tol: float) -> tuple[Array, Array]:
    """The two players' directions, as columns."""
    curvatures, axes = np.linalg.eigh(space.T @ hessian @ space)
    axes, negative = space @ axes, int((curvatures < -tol).sum())
    if yielded is not None and not 1 <= yielded <= len(curvatures):
        raise ValueError(f"yielded must be from 1 to {len(curvatures)}, not {yielded}.")
    if negative:
        return axes[:, :negative], axes[:, negative:]
    yielded = yielded or max(len(curvatures) // 2, 1)
    return axes[:, yielded:], axes[:, :yielded]
