"""One long run, on which the rule "noise" and early stopping are both replayed."""

import statistics
import warnings
from typing import Any, NamedTuple

import torch

from torch_mgda import MGDAOptimizer, measure_stationarity

from ..quality.problems.base import Folders
from ..quality.problems.images import digits
from ..quality.problems.supervised import with_mlp
from ..quality.problems.tables import qm9, sarcos

CHECKS, STEPS_BETWEEN, BATCHES, PATIENCE, RATE = 30, 150, 32, 3, 0.003
DATA = {
    "MultiMNIST": lambda folders: digits(folders.mnist, "plain", small=True),
    "QM9": lambda folders: qm9(folders.tables, raw=False),
    "SARCOS": lambda folders: sarcos(folders.tables, raw=False),
}
SCHEDULES = ("constant", "halved on a plateau of the signal")


class Job(NamedTuple):
    data: str
    schedule: str
    seed: int


def train(folders: Folders, job: Job) -> list[dict[str, float]]:
    """At each check: the signal, its error, and the tasks' geometric mean error by split."""
    warnings.simplefilter("ignore")
    data = DATA[job.data](folders)
    torch.manual_seed(job.seed)
    model = with_mlp(data)
    optimizer = MGDAOptimizer.balanced(torch.optim.Adam(model.parameters(), RATE, fused=True))
    plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, factor=0.5, patience=1)
    batches = [model.draw() for _ in range(BATCHES)]
    checks = []
    for _ in range(CHECKS):
        for _ in range(STEPS_BETWEEN):
            optimizer.zero_grad()
            optimizer.combine(model.losses(model.draw())[0]).backward()
            optimizer.step()
        report = measure_stationarity(model, lambda rows: model.losses(rows)[0], batches)
        if job.schedule != "constant":
            plateau.step(report.signal)
        found = {"signal": report.signal, "error": report.signal_error}
        for split in ("validation", "test"):
            found[split] = statistics.geometric_mean(model.errors(split).values())
        checks.append({key: float(f"{value:.4g}") for key, value in found.items()})
    return checks


def by_noise(checks: list[dict[str, float]]) -> int | None:
    """The check at which `ParetoStationarityStopping("noise")` stops, if any."""
    met = [check["signal"] <= 2 * check["error"] for check in checks]
    ends = range(PATIENCE - 1, len(met))
    return next((end for end in ends if all(met[end + 1 - PATIENCE : end + 1])), None)


def by_validation(checks: list[dict[str, float]]) -> tuple[int | None, int]:
    """The check at which early stopping does, if any; and the best one until then."""
    best = 0
    for number, check in enumerate(checks):
        best = number if check["validation"] < checks[best]["validation"] else best
        if number - best >= PATIENCE:
            return number, best
    return None, best


def row(runs: list[list[dict[str, float]]]) -> list[Any]:
    """For each rule: each seed's last step, and the test error over that of the whole run."""
    noise = [(stop := by_noise(run), -1 if stop is None else stop) for run in runs]
    cells = []
    for ends in (noise, list(map(by_validation, runs))):
        steps = ("never" if stop is None else (stop + 1) * STEPS_BETWEEN for stop, _ in ends)
        ratios = (run[kept]["test"] / run[-1]["test"] for run, (_, kept) in zip(runs, ends))
        cells += [", ".join(map(str, steps)), statistics.geometric_mean(ratios)]
    return [*cells, f"{statistics.geometric_mean(run[-1]['test'] for run in runs):.3g}"]
