"""Which tasks conflict, and where in the network."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..descent.denoised import LEAST_BATCHES, Products, split_into_groups
from ..descent.measurement import places
from ..support.extras import needs_extra
from ..support.wording import plot_label, printable
from .ledger import CONFLICT
from .report import Report, draw_cosines

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_NAMED = 5
FADED = 0.25  # the opacity of a cosine that is within two errors of zero


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Conflicts:
    """What `measure_conflicts` returns. Print it, or plot it.

    Tensors are float64, on the CPU, in the order of `tasks`.
    """

    tasks: tuple[str, ...]
    """The tasks' names."""
    cosines: Tensor
    """Between the tasks' true gradients: the batches' noise does not shrink them. NaN for a task
    whose gradient is zero, or cannot be told from the noise."""
    errors: Tensor
    """The standard error of each cosine."""
    pairs: list[tuple[str, str]]
    """Those that conflict beyond doubt, the worst first: their cosine is under -0.1, and is below
    zero by at least 3.5 errors, or by more if there are many pairs or few batches."""
    groups: list[list[str]]
    """The tasks, split only so far that none of `pairs` is within one group."""
    batches: int
    """The number of batches, over all ranks."""
    by_layer: Mapping[str, "Conflicts"] = dataclasses.field(default_factory=dict)
    """The same for each module that has shared parameters, by its name, in the model's order."""
    report: Report | None = None
    """What `measure_stationarity` gives, from the same passes. None in `by_layer`."""

    @classmethod
    def _of(cls, tasks: tuple[str, ...], products: Products, **fields: Any) -> "Conflicts":
        cosines, errors = products.cosines()
        clear = products.clearly_negative() & (cosines < CONFLICT)
        worst_first = clear.triu().nonzero()[cosines[clear.triu()].argsort()].tolist()
        return cls(
            tasks,
            cosines,
            errors,
            [(tasks[first], tasks[second]) for first, second in worst_first],
            [[tasks[task] for task in group] for group in split_into_groups(cosines, clear)],
            int(products.counts.sum()),
            **fields,
        )

    def plot(self) -> "Figure":
        """A matplotlib figure: the cosines sorted by group, and the conflict in each layer.

        A cosine that is within two errors of zero is faded, and one that is NaN is grey.
        """
        with needs_extra("demo"):
            from matplotlib.figure import Figure
        side = min(3.8 + 0.12 * len(self.tasks), 10)
        figure = Figure(figsize=(side + 6, side), layout="constrained")
        heat_map, depth = figure.subplots(1, 2, width_ratios=(side, 4.5))
        tasks = [task for group in self.groups for task in group]
        order = places(tasks, self.tasks)
        cosines = self.cosines[order][:, order]
        is_unsure = cosines.abs() <= 2 * self.errors[order][:, order]
        draw_cosines(heat_map, cosines, tasks, torch.where(is_unsure, FADED, 1.0))
        heat_map.set_title(f"{len(self.groups)} group(s); faded: within two errors of zero")
        for edge in itertools.accumulate(map(len, self.groups[:-1])):
            heat_map.axhline(edge - 0.5, color="black", lw=1)
            heat_map.axvline(edge - 0.5, color="black", lw=1)

        layers = self.by_layer.values()
        means = [float(layer._of_pairs(layer.cosines).nanmean()) for layer in layers]
        depth.plot(means, "o-", label="mean cosine")
        shares = [len(layer.pairs) / self._pair_count for layer in layers]
        depth.plot(shares, "C3s-", label="share of the pairs that conflict")
        depth.set_xticks(range(len(layers)), map(plot_label, self.by_layer), rotation=90)
        depth.axhline(0, color="0.8", lw=0.8, zorder=0)
        depth.set_title("Conflict by depth")
        depth.legend()
        return figure

    @property
    def _pair_count(self) -> int:
        return max(math.comb(len(self.tasks), 2), 1)

    def _of_pairs(self, matrix: Tensor) -> Tensor:
        return matrix[torch.ones_like(matrix, dtype=torch.bool).triu(1)]

    def __repr__(self) -> str:
        return "\n".join(map(printable, self._sentences()))

    def _sentences(self) -> Iterable[str]:
        if self.batches < LEAST_BATCHES:
            yield f"Too few batches to tell conflict from noise: pass at least {LEAST_BATCHES}."
            return
        if self.report and self.report.non_finite:
            yield f"The gradient of {_listed(self.report.non_finite)} is not finite."
            return
        count = len(self.pairs) or "None"
        yield f"{count} of the {self._pair_count} pair(s) of tasks conflict beyond doubt."
        if self.pairs:
            yield f"The worst: {_listed([self._described(pair) for pair in self.pairs], '; ')}."
            groups = [f"[{_listed(group)}]" for group in self.groups]
            yield f"Groups without a conflict inside: {_listed(groups)}."
        if layers := [name for name, layer in self.by_layer.items() if layer.pairs]:
            worst = max(layers, key=lambda name: len(self.by_layer[name].pairs))
            yield f"The first layer with a conflict is {layers[0]}, and {worst} has the most."
        errors = self._of_pairs(self.errors)
        if not errors.isnan().all():
            typical = float(errors.nanmedian())
            yield f"Over {self.batches} batches, a cosine's typical error is {typical:.2g}."
        if lost := [t for t, x in zip(self.tasks, self.cosines.diagonal()) if x.isnan()]:
            yield f"No gradient stands out from the noise for {_listed(lost)}."

    def _described(self, pair: tuple[str, str]) -> str:
        cell = tuple(places(pair, self.tasks))
        return f"{pair[0]} and {pair[1]} ({self.cosines[cell]:.2f} ± {self.errors[cell]:.2f})"


def _listed(items: Sequence[str], separator: str = ", ") -> str:
    more = f" and {len(items) - MOST_NAMED} more" if len(items) > MOST_NAMED else ""
    return separator.join(items[:MOST_NAMED]) + more
