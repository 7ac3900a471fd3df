"""The two samplers of Ramdani's thesis, section 4.5, on a bounded body."""

import math

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Array
from .polyhedron import Polyhedron, reach

SHRINK = 0.8


def uniform(body: Polyhedron, count: int, rng: np.random.Generator) -> Array:
    """Independent Hit-and-Run chains from the Chebyshev ball, until their cloud stops growing."""
    n, (centre, radius) = body.dimension, body.ball
    chains = centre + radius / math.sqrt(n) * rng.uniform(-1, 1, (max(count, 20 * n, 100), n))
    size = 0.0
    while (grown := float(chains.var(0).sum())) > 1.2 * size:
        size, chains = grown, body.walk(chains, 5, rng)
    return chains[:count]


def spaced(body: Polyhedron, count: int, rng: np.random.Generator) -> Array:
    """Hit-and-Run with the spacing rule (4.37): no two points are closer than rho.

    A ball of radius rho has the mean volume of a point (4.41); rho shrinks when room runs out.
    """
    n = body.dimension
    log_unit_ball = n / 2 * math.log(math.pi) - math.lgamma(n / 2 + 1)
    log_volume = body.log_volume(12 * n, 1, rng)  # roughly: its nth root is all that counts
    rho = math.exp((log_volume - math.log(count) - log_unit_ball) / n)
    pool = np.vstack([body.ball.centre, uniform(body, 3 * count, rng)])
    tree, chosen = KDTree(pool), [0]
    while len(chosen) < count:
        free = KDTree(pool[chosen]).query(pool)[0] >= rho
        for index in np.flatnonzero(free).tolist():
            if free[index] and len(chosen) < count:
                chosen.append(index)
                free[tree.query_ball_point(pool[index], rho)] = False
        rho *= SHRINK
    return pool[chosen]


def rays(body: Polyhedron, count: int, rng: np.random.Generator) -> Array:
    """Morovati and Pourkarimi's sampler (Algorithm 9): even steps along random rays.

    Each ray's length comes from the ratio test, where the original searches over powers of 3/2.
    """
    directions = rng.standard_normal(
        (max(count // 10, min(count, 2 * body.dimension)), body.dimension)
    )
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    if body.dimension == 1:
        directions = np.array([[1.0], [-1.0]])
    lengths = reach(body.slack(body.ball.centre), directions @ body.rows.T)
    ends = lengths.cumsum()
    places = np.linspace(0, ends[-1], count + 1)[1:]
    ray = np.searchsorted(ends, places)
    return body.ball.centre + (places - ends[ray] + lengths[ray])[:, None] * directions[ray]
