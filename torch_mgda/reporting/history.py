"""A run's weights, losses and conflicts over time, for a plain training loop."""

import math
import statistics
from typing import TYPE_CHECKING, NamedTuple

from ..support.extras import needs_extra
from ..support.wording import plot_label
from .report import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_LABELS = 12
MOST_COLOURS = 6  # with more tasks than labels


class _Point(NamedTuple):
    step: int
    weights: dict[str, float]
    losses: dict[str, float]
    worst_cosines: dict[str, float]
    damping: float | None = None
    step_norm: float | None = None


class History:
    """Collects reports in bounded memory, and plots them.

    Args:
        capacity: the most steps to keep. When it is full, every second one is dropped, and from
            then on half as many are recorded. So those kept always span the whole run evenly.

    Examples:
        >>> import torch
        >>> x, history = torch.nn.Parameter(torch.ones(2)), History(capacity=4)
        >>> optimizer = MGDAOptimizer.auto(torch.optim.SGD([x], lr=0.01))
        >>> for step in range(10):
        ...     optimizer.zero_grad()
        ...     optimizer.combine({"a": x @ x, "b": (x[0] + 1) ** 2}).backward()
        ...     optimizer.step()
        ...     history.record(optimizer.report)
        >>> history.steps
        [0, 4, 8]
        >>> figure = history.plot()
    """

    def __init__(self, capacity: int = 1000) -> None:
        if capacity < 2:
            raise ValueError(f"capacity must be at least 2, not {capacity}.")
        self._capacity, self._stride, self._count = capacity, 1, 0
        self._points: list[_Point] = []

    @property
    def steps(self) -> list[int]:
        """The numbers of the calls of `record` that are kept, from 0."""
        return [point.step for point in self._points]

    def record(self, report: Report | None) -> None:
        """Call it once for each step.

        Args:
            report: `optimizer.report`.
        """
        if report is not None and self._count % self._stride == 0:
            columns = report.weights, report.losses, report._lowest_cosines
            weights, losses, cosines = (dict(zip(report.tasks, x.tolist())) for x in columns)
            self._points.append(
                _Point(self._count, weights, losses, cosines, report.damping, report.step_norm)
            )
        self._count += 1
        while len(self._points) > self._capacity:
            self._stride *= 2
            self._points = [point for point in self._points if point.step % self._stride == 0]

    def plot(self) -> "Figure":
        """A matplotlib figure of each task's weight, loss, and lowest cosine with another task.

        Under `ResidualMGDA`, it also shows the damping and the step's norm. Of more than 12 tasks,
        the six that conflict most are named, and the rest are grey.
        """
        with needs_extra("demo"):
            from matplotlib.figure import Figure
        is_damped = any(point.damping is not None for point in self._points)
        figure = Figure(figsize=(16 if is_damped else 12, 3.4), layout="constrained")
        panels = figure.subplots(1, 4 if is_damped else 3)
        tasks = list(dict.fromkeys(task for point in self._points for task in point.weights))
        named = tasks if len(tasks) <= MOST_LABELS else self._most_conflicted(tasks)
        lines = {}
        titles = ("Weight", "Loss", "Worst cosine (below 0: conflict)")
        for column, (axes, title) in enumerate(zip(panels, titles), 1):
            series: list[dict[str, float]] = [point[column] for point in self._points]  # type: ignore[misc]
            for task in sorted(tasks, key=named.__contains__):  # the named ones on top
                colour = f"C{named.index(task)}" if task in named else "0.8"
                numbers = [row.get(task, math.nan) for row in series]
                (lines[task],) = axes.plot(self.steps, numbers, color=colour, lw=0.8)
            values = [value for row in series for value in row.values()]
            if column < 3 and values and min(values) >= 0 < max(values):
                axes.set_yscale("log", nonpositive="mask")
            axes.set(title=title, xlabel="step")
        if named:
            heading = None if named is tasks else f"most in conflict, of {len(tasks)}"
            handles = [lines[task] for task in named]
            panels[0].legend(handles, map(plot_label, named), title=heading, fontsize=8)
        if is_damped:
            for field in ("damping", "step_norm"):
                numbers = [getattr(point, field) or math.nan for point in self._points]
                panels[3].semilogy(self.steps, numbers, lw=0.8, label=field.replace("_", " "))
            panels[3].set(title="Damping and step", xlabel="step")
            panels[3].legend()
        return figure

    def _most_conflicted(self, tasks: list[str]) -> list[str]:
        def conflict(task: str) -> float:
            cosines = (point.worst_cosines.get(task, math.nan) for point in self._points)
            return statistics.fmean([x for x in cosines if not math.isnan(x)] or [1.0])

        return sorted(tasks, key=conflict)[:MOST_COLOURS]

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"version": 2, "_points": list(map(tuple, self._points))}

    def __setstate__(self, state: dict[str, list[tuple]]) -> None:
        vars(self).update(state, _points=[_Point(*point) for point in state["_points"]])
