"""The timed stages. They need only torch and numpy, and are far smaller on the CPU."""

import argparse
import functools
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from torch_mgda import MGDAOptimizer, ResidualMGDA, backend

from ..residual.problems import FullBurgers
from ..tables import print_table, spread

TASKS, TURNS = 8, 5
WRAPPERS: dict[str, Callable[[Any], Any]] = {
    "balanced": MGDAOptimizer.balanced,
    "physics_informed": MGDAOptimizer.physics_informed,
    "auto": MGDAOptimizer.auto,
    "MGDA": MGDAOptimizer,
    "MGDA-III": functools.partial(MGDAOptimizer, method="mgda3"),
    "MGDA, batched": functools.partial(MGDAOptimizer, mode="batched"),
    "MGDA, sketch": functools.partial(MGDAOptimizer, mode="sketch"),
    "MGDA, features": functools.partial(MGDAOptimizer, mode="features"),
}


def _seconds(function: Callable[[], object], calls: int) -> float:
    wait = torch.cuda.synchronize if torch.cuda.is_available() else lambda: None
    wait()
    start = time.perf_counter()
    for _ in range(calls):
        function()
    wait()
    return (time.perf_counter() - start) / calls


def _stepper(wrap: Callable[[Any], Any] | None, width: int) -> Callable[[], None]:
    torch.manual_seed(0)
    trunk = nn.Sequential(*(x for _ in range(6) for x in (nn.Linear(width, width), nn.Tanh())))
    heads = nn.ModuleList(nn.Linear(width, 1) for _ in range(TASKS))
    optimizer: Any = torch.optim.Adam([*trunk.parameters(), *heads.parameters()], 1e-5, fused=True)
    optimizer = wrap(optimizer) if wrap else optimizer
    x = torch.randn(width // 2, width)

    def step() -> None:
        z = trunk(x)
        losses = [(head(z) - x[:, n, None]).square().mean() for n, head in enumerate(heads)]
        optimizer.zero_grad()
        (optimizer.combine(losses) if wrap else sum(losses)).backward()
        optimizer.step()

    return step


def rules(is_small: bool) -> None:
    """Each rule runs on its own schedule, past its first measurements, in turns with the sum."""
    width, calls = (32, 2) if is_small else (2048, 20)
    plain = _stepper(None, width)
    rows = []
    for name, wrap in WRAPPERS.items():
        ours = _stepper(wrap, width)
        _seconds(plain, calls), _seconds(ours, TURNS * calls)
        times = [(_seconds(ours, calls), _seconds(plain, calls)) for _ in range(TURNS)]
        milliseconds = 1e3 * statistics.median(theirs for _, theirs in times)
        rows.append([name, milliseconds, spread([mine / theirs for mine, theirs in times])])
    title = f"An MLP of 6 x {width}, with {TASKS} heads"
    print_table(title, ["rule", "plain sum, ms", "a step, over the plain sum's"], rows)


def burgers(is_small: bool) -> None:
    steps = 5 if is_small else 700
    torch.manual_seed(0)
    problem = FullBurgers()
    optimizer = ResidualMGDA(problem.parameters())
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.1, steps)

    def step() -> None:
        optimizer.zero_grad()
        optimizer.combine(problem.losses()).backward()
        optimizer.step()
        schedule.step()

    seconds = steps * _seconds(step, steps)
    print(f"{steps} steps in {seconds:.1f} s: a relative L2 error of {problem.error('test'):.1e}")


def main() -> None:
    parts = {part.__name__: part for part in (rules, burgers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=list(parts))
    parser.add_argument("--device", default="cuda")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "The gradient of")
    if args.device != "cpu":
        torch.set_default_device(args.device)
    print(f"back end: {(name := backend(torch.device(args.device)))}")
    parts[args.part](args.device == "cpu")
    if name == "torch":  # the build does not fail, as the package works without it
        sys.exit("The extension was not built or failed its check, so plain PyTorch was timed.")


if __name__ == "__main__":
    main()
