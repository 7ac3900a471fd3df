"""`python -m torch_mgda.check`: versions, self-checks and kernel times, for a bug report."""

import functools
import importlib.metadata
import platform
import statistics
import sys
import time
import warnings
from collections.abc import Callable

import torch

from . import kernels
from .kernels import backends, plain, self_check
from .optimizer import MGDAOptimizer

TASKS = (2, 8, 40)
CPU_BYTES, DEVICE_BYTES = 2**28, 2**30


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def _devices() -> list[torch.device]:
    kind = torch.accelerator.current_accelerator(check_available=True)
    others = (
        [torch.device(kind.type, n) for n in range(torch.accelerator.device_count())]
        if kind
        else []
    )
    return [torch.device("cpu"), *others]


def _milliseconds(run: Callable[[], object], device: torch.device) -> float:
    times = []
    for _ in range(4):
        start = time.perf_counter()
        run()
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        times.append(time.perf_counter() - start)
    return 1e3 * statistics.median(times[1:])


def _print_times(device: torch.device, size: int) -> None:
    print(f"  milliseconds for {size / 2**20:g} MiB of float32 gradients:")
    print(
        f"  {'tasks':>7}{'one read':>10}{'gram':>10}{'sum':>10}{'plain gram':>12}{'plain sum':>12}"
    )
    memory = torch.rand(size // 4, device=device)
    for tasks in TASKS:
        length = len(memory) // tasks // 4 * 4
        columns, weights = [dict(enumerate(memory[: tasks * length].split(length)))], [0.5] * tasks
        runs: list[Callable[[], object]] = [
            memory.sum,
            functools.partial(kernels.gram, columns, tasks),
            functools.partial(kernels.weighted_sums, columns, weights),
            functools.partial(plain.gram, columns, tasks, False),
            functools.partial(plain.weighted_sums, columns, weights),
        ]
        times = zip((_milliseconds(run, device) for run in runs), (10, 10, 10, 12, 12))
        print(f"  {tasks:>7}" + "".join(f"{value:>{width}.2f}" for value, width in times))


def _training_fault(device: torch.device) -> str | None:
    """Two losses, of very different sizes, must both fall."""
    x = torch.zeros(3, device=device, requires_grad=True)
    optimizer = MGDAOptimizer.auto(torch.optim.Adam([x], lr=0.02))
    for _ in range(60):
        optimizer.zero_grad()
        optimizer.combine([(x[0] + x[2] - 1) ** 2, 1e4 * (x[1] + x[2] + 1) ** 2]).backward()
        optimizer.step()
    errors = torch.stack([x[0] + x[2] - 1, x[1] + x[2] + 1]).abs()
    return None if errors.max() < 0.5 else f"training left the errors {errors.tolist()}"


def _check(device: torch.device, size: int) -> bool:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        name = kernels.backend(device)
    card = f" ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else ""
    print(f"\n{device}{card}: back end {name}")
    for warning in caught:
        print(f"  {warning.message}")
    fault = self_check.find_fault(device, backends.operators(device)) or _training_fault(device)
    print(f"  self-check: {fault or 'passed'}")
    if not fault:
        _print_times(device, size)
    return not fault


def main(cpu_bytes: int | None = None) -> int:
    print(f"Python {platform.python_version()} on {platform.platform()}")
    print(
        f"torch {torch.__version__}, CUDA {torch.version.cuda}, {torch.get_num_threads()} threads"
    )
    print(
        ", ".join(
            f"{p} {_version(p)}" for p in ("torch-mgda", "numpy", "lightning", "transformers")
        )
    )
    cpu_bytes = cpu_bytes or CPU_BYTES
    passed = [_check(d, cpu_bytes if d.type == "cpu" else DEVICE_BYTES) for d in _devices()]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
