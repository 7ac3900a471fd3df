"""What a backward pass found."""

import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..descent.denoised import LEAST_BATCHES
from ..descent.geometry import Geometry
from ..descent.measurement import Measurement, places, rearranged
from ..descent.methods import min_norm_weights
from ..support.extras import needs_extra
from ..support.wording import plot_label, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_LABELS = 60


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Report:
    """The tasks' gradients on the shared parameters (or at the features), and their weights.

    Tensors are float64, on the CPU, in the order of `tasks`. Derived values are computed when
    first read. Tasks with a zero gradient do not count towards `min_norm` and `stationarity`.
    """

    tasks: tuple[str, ...]
    """The tasks' names."""
    weights: Tensor
    """The coefficients of the tasks' raw gradients in the update."""
    gram: Tensor
    """The inner product of each pair of raw gradients."""
    _noise: float
    _scales: Tensor | None = None
    fallback: bool = False
    """The exact solver stood in for MGDA-II or MGDA-III, whose result was not reliable."""
    approximate: bool = False
    """The gradients were measured on sketches, or only their norms were estimated."""
    non_finite: tuple[str, ...] = ()
    """The tasks with a NaN or infinite gradient. If there are any, the weights are NaN."""
    losses: Tensor = dataclasses.field(default_factory=lambda: torch.zeros(0))
    """Each task's loss in this step, over its micro-batches and ranks. A NaN counts as zero. For a
    limited or fixed loss, it is the mean over only those that had it."""
    shared: tuple[int, ...] = ()
    """The parameters that were taken as shared, by their position in the optimizer's groups. For
    an optimizer of `model.parameters()`, that is their position in `model.named_parameters()`."""
    age: int = 0
    """The steps since the gradients were measured. Above 0, only `weights` and `losses` are of this
    step: all else describes the gradients of that measurement."""
    compared: bool = True
    """False if only one of several tasks was in the measured batch, as when they take turns,
    or in the mode "norms". `stationarity`, `min_norm` and `worst_cosine` are then NaN."""
    mode: str | None = None
    """How the gradients were measured: "exact", "batched", "norms", "sketch", "features" or, under
    `ResidualMGDA`, "residuals". None in what an older release has stored."""
    damping: float | None = None
    """Under `ResidualMGDA`, the step's damping, relative to each loss's squared Jacobian."""
    step_norm: float | None = None
    """Under `ResidualMGDA`, the norm of the change in the parameters. The weights are then those
    of the least-squares problem, and `derivatives` and `update_norm` are of its gradient."""
    basis: tuple[str, ...] | None = None
    """Under `method="mgda3"`, the tasks whose gradients make up its orthogonal basis, in the order
    in which it chose them. Its direction lowers the other losses without their help."""
    batches: int = 0
    """The number of batches that `measure_stationarity` has taken, over all ranks."""
    _signal: float = math.nan
    signal_error: float = math.nan
    """The standard error of `signal`."""
    _absent: tuple[str, ...] = ()
    """The tasks that the measurement lacked."""

    @classmethod
    def _of(cls, measurement: Measurement, weights: Mapping[str, float], **fields: Any) -> "Report":
        return cls(
            measurement.tasks,
            measurement.losses.new_tensor([weights[task] for task in measurement.tasks]),
            measurement.gram,
            measurement.noise,
            losses=measurement.losses,
            shared=tuple(position for position in measurement.shared if position >= 0),
            **fields,
        )

    @classmethod
    def _unmeasured(cls) -> "Report":
        """For a rule that never measures."""
        empty = torch.zeros(0, dtype=torch.float64, device="cpu")
        return cls((), empty, empty.view(0, 0), 0.0, compared=False)

    def _carried_on(
        self, weights: Mapping[str, float], losses: Mapping[str, float], age: int
    ) -> "Report":
        """The report of a later step, for the tasks in `losses`."""
        tasks, scales = tuple(losses), self._scales
        if scales is not None:
            scales = torch.cat([scales, scales.new_zeros(1)])[places(tasks, self.tasks)]
        return dataclasses.replace(
            self,
            tasks=tasks,
            weights=self.weights.new_tensor([weights.get(task, 0) for task in tasks]),
            gram=rearranged(self.gram, tasks, self.tasks),
            _scales=scales,
            losses=self.weights.new_tensor(list(losses.values())),
            age=age,
            _absent=tuple(set(tasks).difference(self.tasks)),
        )

    @cached_property
    def _geometry(self) -> Geometry:
        return Geometry.from_gram(self.gram, self._noise)

    @cached_property
    def _nonzero(self) -> Geometry:
        kept = self.norms != 0
        return Geometry.from_gram(self.gram[kept][:, kept], self._noise)

    @cached_property
    def _weights_by_name(self) -> dict[str, float]:
        return dict(zip(self.tasks, self.weights.tolist()))

    @property
    def norms(self) -> Tensor:
        """The norm of each task's raw gradient."""
        return self.gram.diagonal().sqrt()

    @property
    def cosines(self) -> Tensor:
        """Between each pair of gradients; 0 beside a zero gradient, and NaN if not measured."""
        cosines = self._geometry.unit.clamp(-1, 1)
        if self.mode == "norms":
            cosines[~torch.eye(len(cosines), dtype=torch.bool, device="cpu")] = math.nan
        if absent := places(self._absent, self.tasks):
            cosines[absent] = cosines[:, absent] = math.nan
        return cosines

    @property
    def _lowest_cosines(self) -> Tensor:
        """Each task's with any other that was measured."""
        cosines = self.cosines
        lowest = cosines.nan_to_num(1).amin(1)
        return lowest.masked_fill(cosines.isnan().sum(1) >= max(len(cosines) - 1, 1), math.nan)

    @property
    def basis_size(self) -> int | None:
        """The number of tasks in `basis`."""
        return None if self.basis is None else len(self.basis)

    @property
    def signal(self) -> float:
        """From `measure_stationarity`: the squared `min_norm`, without the batches' noise.

        Each task's gradient counts in units of its norm on one batch. So it is 0 at a Pareto
        stationary point, give or take `signal_error`, and 1 if all tasks and batches agree. It is
        NaN in an optimizer's report, and for fewer than 4 batches.
        """
        if 0 < self.batches < LEAST_BATCHES:
            warnings.warn(self._signal_line, stacklevel=2)
        return self._signal

    @property
    def _signal_beyond_noise(self) -> float:
        """Above zero, some direction lowers every loss. NaN says neither that nor the opposite."""
        return self._signal - 2 * self.signal_error

    @property
    def _signal_line(self) -> str:
        if self.batches < LEAST_BATCHES:
            return (
                f"The signal is NaN: {self.batches} batch(es) are too few to tell it from noise. "
                f"Pass at least {LEAST_BATCHES} batches, or better 32."
            )
        numbers = f"signal {self._signal:.3g} ± {self.signal_error:.2g} over {self.batches} batches"
        if self._signal_beyond_noise <= 0:
            return f"{numbers}: no common descent can be told from noise"
        return numbers if self.non_finite else f"{numbers}: some direction lowers every loss"

    @property
    def derivatives(self) -> Tensor:
        """Each gradient's inner product with the update. Positive means that its loss falls."""
        return self.gram @ self.weights

    @property
    def update_norm(self) -> float:
        """The norm of the weighted sum of the gradients."""
        return self._geometry.length(self.weights)

    @property
    def shares(self) -> Tensor:
        """The sizes of the method's weights for the scaled gradients, as fractions of their sum.

        The plain sum has no such weights: there, each gradient counts by its norm.
        """
        parts = self.weights.abs() * (self.norms if self._scales is None else self._scales)
        return parts / parts.sum() if parts.any() else parts

    @property
    def worst_cosine(self) -> float:
        """The lowest cosine between two nonzero gradients; 1 if there is no such pair."""
        if not self.compared:
            return math.nan
        return float(self._nonzero.unit.clamp(-1, 1).min()) if self.norms.any() else 1.0

    @cached_property
    def stationarity(self) -> float:
        """From 0, where no direction lowers every loss, to 1, where all tasks agree.

        It is `min_norm` for gradients of unit norm.
        """
        if self.non_finite or not self.compared:
            return math.nan
        return self._nonzero.stationarity if self.norms.any() else 0.0

    @cached_property
    def min_norm(self) -> float:
        """The norm of the smallest weighted average of the raw gradients."""
        if not self.stationarity > 0:
            return self.stationarity
        return self._nonzero.length(min_norm_weights(self._nonzero))

    def plot(self) -> "Figure":
        """A matplotlib heat map of the cosines: red where tasks conflict."""
        with needs_extra("demo"):
            from matplotlib.figure import Figure
        side = min(3.5 + 0.14 * len(self.tasks), 12)
        figure = Figure(figsize=(side + 1, side), layout="constrained")
        draw_cosines(figure.subplots(), self.cosines, self.tasks)
        return figure

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older pickles hold cached values, and no losses."""
        names = {field.name for field in dataclasses.fields(self)}
        vars(self).update({name: value for name, value in state.items() if name in names})
        vars(self).setdefault("losses", torch.full_like(self.weights, math.nan))

    def __repr__(self) -> str:
        names = list(map(printable, self.tasks))
        width = max(4, *map(len, names))
        titles = ("weight", "norm", "derivative", "worst cosine")
        columns = (self.weights, self.norms, self.derivatives, self._lowest_cosines)
        lines = ["task".ljust(width) + "".join(f"{title:>14}" for title in titles)]
        for task, *values in zip(names, *(column.tolist() for column in columns)):
            lines.append(task.ljust(width) + "".join(f"{value:>14.4g}" for value in values))
        lines.append(f"stationarity {self.stationarity:.4g}, min norm {self.min_norm:.4g}")
        if self.batches:
            lines.append(self._signal_line)
        if self.basis is not None:
            lines.append(f"basis of {self.basis_size}: {', '.join(self.basis)}")
        if self.step_norm is not None:
            losses = ", ".join(f"{t} {x:.4g}" for t, x in zip(self.tasks, self.losses.tolist()))
            lines.append(f"losses: {losses}")
            lines.append(f"damping {self.damping:.4g}, step norm {self.step_norm:.4g}")
        if self.age and (self.compared or self.mode):
            lines.append(f"held weights: the gradients were measured {self.age} step(s) ago")
        if not self.compared and not self.mode:
            lines.append("the gradients have not been measured")
        elif self.mode == "norms":
            lines.append("not compared: only the gradients' norms were estimated")
        elif not self.compared:
            lines.append("not compared: the other tasks were not in the measured batch")
        if self.approximate and self.mode != "norms":
            lines.append("approximate: measured on sketches of the gradients")
        elif self.mode == "features":
            lines.append(
                "measured only on the trunk's last layer"
                if self.batches
                else "measured at the features, not on the parameters"
            )
        if self.fallback:
            lines.append(
                "fallback: the gradients are (nearly) dependent; the exact solver was used"
            )
        if self.non_finite:
            lines.append(f"not finite: {', '.join(self.non_finite)}")
        return "\n".join(map(printable, lines))


def draw_cosines(
    axes: "Axes", cosines: Tensor, tasks: Sequence[str], opacity: Tensor | None = None
) -> None:
    """A heat map, in which NaN is grey."""
    from matplotlib import colormaps

    colours = colormaps["RdBu"].with_extremes(bad="0.6")
    alpha = None if opacity is None else opacity.numpy()
    image = axes.imshow(cosines.numpy(), colours, vmin=-1, vmax=1, alpha=alpha)
    axes.figure.colorbar(image, ax=axes, label="cosine")
    shown = range(0, len(tasks), math.ceil(len(tasks) / MOST_LABELS))
    labels = [plot_label(tasks[place]) for place in shown]
    axes.set_xticks(shown, labels, rotation=90, fontsize=8)
    axes.set_yticks(shown, labels, fontsize=8)
