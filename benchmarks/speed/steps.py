"""Whole steps: the four workloads, and growth with parameters and tasks."""

from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

from matplotlib.figure import Figure

from ..tables import print_table
from .contenders import OURS, TORCHJD
from .measuring import Cost, compare, cost, isolated, jacobians
from .workloads import WORKLOADS, Workload, mlp

GROWING = {name: contender for name, contender in OURS.items() if name != "batched"}


@cache  # two tables need them, and on ResNet-18 they take minutes
def torchjd_times(workload: Workload) -> dict[str, float]:
    times = {}
    for name, contender in TORCHJD.items():
        try:
            times[name] = isolated(cost, workload, contender, 0).seconds
        except (RuntimeError, ValueError) as error:
            print(f"TorchJD's {name} does not run on {workload.name}: {str(error)[:80]}")
    return times


def _step_row(workload: Workload, rounds: int) -> list[object]:
    times, vmap = torchjd_times(workload), "vmap, by Gramian"
    setting = min(times, key=times.__getitem__)
    peers = {name: TORCHJD[name] for name in (setting, vmap) if name in times}
    costs = compare(workload, OURS | peers, rounds)
    bare, measurable = costs["bare passes"].seconds, costs["exact"].jacobian_bytes > 2**23
    return [
        f"{workload.name}, {workload.tasks}",
        costs["sketch"].seconds / bare,
        costs["batched"].seconds / costs[vmap].seconds if vmap in costs else "",
        costs["features"].seconds / costs["plain sum"].seconds,
        *(jacobians(costs, name) if measurable else "-" for name in ("exact", "sketch", setting)),
    ]


def steps(rounds: int, names: list[str]) -> None:
    header = ["workload, tasks", "sketch / bare"]
    header += ["batched / TorchJD's vmap", "features / sum", "exact, J", "sketch, J", "TorchJD, J"]
    rows = [_step_row(workload, rounds) for workload in WORKLOADS if workload.name in names]
    title = "Steps. J: peak memory above the plain sum's, in Jacobians"
    print_table(title, header, rows)


def _growth_rows(results: dict[str, dict[str, Cost]]) -> Iterator[list[object]]:
    for name, costs in results.items():
        yield [
            name,
            *(f"{1e3 * cost.seconds:.0f}" for cost in costs.values()),
            *(
                f"{jacobians(costs, n) * costs[n].jacobian_bytes / 2**20:.0f}"
                for n in list(GROWING)[2:]
            ),
        ]


def growth(rounds: int, plot: Path) -> None:
    counts = (4, 10, 40, 100, 400)
    by_depth = [Workload(f"{d} x 1024, 10 tasks", partial(mlp, depth=d), 10) for d in (4, 40)]
    by_tasks = [Workload(f"4 x 512, {m} tasks", partial(mlp, width=512), m) for m in counts]
    results = {
        workload.name: compare(workload, GROWING, rounds) for workload in by_depth + by_tasks
    }
    header = [
        "MLP",
        *(f"{name}, ms" for name in GROWING),
        *(f"{name}, MiB" for name in list(GROWING)[2:]),
    ]
    print_table("Growth. MiB: peak memory above the plain sum's", header, _growth_rows(results))

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    time, memory = figure.subplots(1, 2)
    for name in GROWING:
        costs = [results[workload.name][name] for workload in by_tasks]
        time.loglog(counts, [1e3 * cost.seconds for cost in costs], "o-", label=name)
        memory.semilogx(counts, [cost.peak_bytes / 2**20 for cost in costs], "o-")
    time.set(xlabel="tasks", ylabel="step, ms", title="Time (MLP of 4 x 512)")
    memory.set(xlabel="tasks", ylabel="process peak, MiB", title="Memory")
    time.legend()
    figure.savefig(plot, dpi=110)
