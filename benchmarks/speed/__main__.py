"""Prints the tables of docs/measurements/performance.md. Run nothing else meanwhile."""

import argparse
from pathlib import Path

import torch

import torch_mgda

from ..quality.problems import Folders
from . import kernels, many, race, ranks, settled, steps, whole
from .workloads import WORKLOADS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = {
        "solver": kernels.solver,
        "kernels": kernels.kernels,
        "sketch": kernels.sketch,
        "race": lambda: race.race(args.rounds, args.workloads),
        "ranks": lambda: ranks.two_ranks(args.rounds),
        "many": many.many_tasks,
        "steps": lambda: steps.steps(args.rounds, args.workloads),
        "settled": lambda: settled.settled(args.workloads),
        "whole": lambda: whole.whole_runs(args.tables, args.rounds),
        "physics": whole.physics_runs,
        "validation": lambda: whole.validation_runs(
            Folders(args.tables or Path("data"), args.mnist, None)
        ),
        "growth": lambda: steps.growth(args.rounds, args.plot),
    }
    usual = [name for name in parts if name != "validation"]  # which needs --tables
    parser.add_argument("--only", nargs="+", choices=list(parts), default=usual)
    names = [workload.name for workload in WORKLOADS]
    parser.add_argument("--workloads", nargs="+", choices=names, default=names)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--plot", type=Path, default=Path("growth.png"))
    parser.add_argument(
        "--tables", type=Path, help="has qm9.csv.gz, sarcos.csv.gz, diamonds.csv.gz"
    )
    parser.add_argument("--mnist", type=Path, help="a folder of IDX files; by default, a download")
    args = parser.parse_args()
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, {torch_mgda.backend()}")
    for name in args.only:
        parts[name]()


if __name__ == "__main__":
    main()
