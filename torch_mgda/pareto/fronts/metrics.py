"""Measures of a front's quality, as in Ramdani (2026), section 5.4."""

from typing import Any

import moocore
import numpy as np
from scipy.spatial import KDTree

from ..arrays import Array, to_array
from .front import Front


def _read(*fronts: Any) -> list[Array]:
    arrays = [to_array(front.fun if isinstance(front, Front) else front) for front in fronts]
    for values in arrays:
        if values.ndim != 2 or not values.size or values.shape[1:] != arrays[0].shape[1:]:
            raise ValueError(f"Each front must be (k, p) values with one p, not {values.shape}.")
        if not np.isfinite(values).all():
            raise ValueError("A front's values must be finite.")
    return arrays


def _normalised(*fronts: Any) -> tuple[Array, Array]:
    """The first front and the joint one, scaled so that the joint one spans the unit cube."""
    arrays = _read(*fronts)
    joint = np.vstack(arrays)
    joint = joint[moocore.is_nondominated(joint)]
    low, extent = joint.min(0), np.ptp(joint, axis=0)
    extent[extent == 0] = 1
    return (arrays[0] - low) / extent, (joint - low) / extent


def _squared_gaps(points: Array) -> Array:
    return KDTree(points).query(points, 2)[0][:, 1] ** 2 if len(points) > 1 else np.zeros(1)


def purity(front: Any, *rivals: Any) -> float:
    """The fraction of the front's points that no point of any front beats. Higher is better.

    Args:
        front: a `Front`, or a row of p values for each point.
        *rivals: other fronts of the same problem. The best points of all stand in for the true one.

    Examples:
        >>> purity([[0, 2], [2, 2]], [[1, 1]])
        0.5
    """
    arrays = _read(front, *rivals)
    return float(
        moocore.is_nondominated(np.vstack(arrays), keep_weakly=True)[: len(arrays[0])].mean()
    )


def hypervolume(front: Any, reference: Any) -> float:
    """The volume of the objective values that the front beats. Higher is better.

    Args:
        front: a `Front`, or a row of p values for each point.
        reference: the far corner of the volume. Fronts are comparable only under the same one.

    Examples:
        >>> hypervolume([[0, 1], [1, 0]], reference=[2, 2])
        3.0
    """
    values, corner = _read(front, to_array(reference)[None])
    return float(moocore.hypervolume(values, ref=corner[0]))


def spacing(front: Any, *rivals: Any) -> float:
    """How unevenly the points lie: the variance of the squared gaps to their nearest neighbours.

    Args:
        front: a `Front`, or a row of p values for each point.
        *rivals: other fronts of the same problem. The best points of all stand in for the true one.
    """
    gaps = _squared_gaps(_normalised(front, *rivals)[0])
    return float(gaps.var(ddof=1)) if len(gaps) > 1 else 0.0


def spread(front: Any, *rivals: Any) -> float:
    """0 for an even front that reaches each objective's best value, and larger otherwise.

    This is equation 5.6 of Ramdani (2026), summed over all points so that their order is of no
    account.

    Args:
        front: a `Front`, or a row of p values for each point.
        *rivals: other fronts of the same problem. The best points of all stand in for the true one.
    """
    points, joint = _normalised(front, *rivals)
    gaps = _squared_gaps(points)
    to_ends = (KDTree(points).query(joint[joint.argmin(0)])[0] ** 2).sum()
    total = to_ends + gaps.sum()
    return float((to_ends + np.abs(gaps - gaps.mean()).sum()) / total) if total else 0.0
