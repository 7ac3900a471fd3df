"""Fronts beside NSGA-II: on ZDT and DTLZ and, given their file, on Ramdani's 25 problems."""

import argparse
import json
import re
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem

from torch_mgda.pareto import Polytope, hypervolume, pareto_front
from torch_mgda.pareto.local.search import Search, Status
from torch_mgda.pareto.objectives import Objectives

from .shaped_fronts import print_shaped_fronts
from .tables import print_table

STARTS = 200
FUNCTIONS = ("sqrt", "exp", "sin")


def objectives_of(problem: dict[str, Any], library: ModuleType) -> Callable[[Any], list[Any]]:
    """For torch, of one point; for NumPy, of many, one a column."""
    if "quadratic" in problem:
        terms = [
            [library.asarray(f[key], dtype=library.float64) for key in ("hessian", "linear")]
            for f in problem["quadratic"]
        ]
        return lambda x: [(x * (hessian @ x)).sum(0) / 2 + linear @ x for hessian, linear in terms]
    source = ", ".join(problem["objectives"]).replace("^", "**")
    if not re.fullmatch(rf"([-+*/(),.\d ]|x\d|pi|{'|'.join(FUNCTIONS)})*", source):
        raise ValueError(f"The objectives of {problem['name']} are not plain arithmetic.")
    variables = ", ".join(f"x{i + 1}" for i in range(problem["n"]))
    names = {name: getattr(library, name) for name in (*FUNCTIONS, "pi")}
    function = eval(f"lambda {variables}: [{source}]", names)
    return lambda x: function(*x)


def polytope_of(problem: dict[str, Any]) -> Polytope:
    return Polytope(problem["A"], problem["b"])


def iterations(problem: dict[str, Any]) -> list[object]:
    """Algorithm 8 as the thesis ran it, on unscaled objectives. It counts subproblems."""
    polytope = polytope_of(problem)
    objectives = Objectives(objectives_of(problem, torch), batch=True)
    search = Search(objectives, polytope._hull, "ramdani", polytope.sample(STARTS, seed=0).numpy())
    search.run(tol=1e-6, max_iter=500)
    solved = search.status <= Status.FLAT
    printed = problem["table_5_2_iterations"]["ramdani"]["mean"]
    return [int(solved.sum()), float(search.steps[solved].mean() + 1), float(printed)]


def nsga2(problem: dict[str, Any], generations: int) -> list[tuple[float, np.ndarray]]:
    """The time so far and the feasible front, after each generation."""
    objectives = objectives_of(problem, np)
    rows, limits = np.array(problem["A"]), np.array(problem["b"])
    low, high = (ends.numpy() for ends in polytope_of(problem).bounding_box())
    general = np.count_nonzero(rows, axis=1) > 1

    class Wrapped(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any]) -> None:
            out["F"] = np.column_stack(objectives(x.T))
            if general.any():
                out["G"] = x @ rows[general].T - limits[general]

    algorithm, history, elapsed = NSGA2(pop_size=STARTS), [], 0.0
    algorithm.setup(
        Wrapped(problem["n"], problem["p"], int(general.sum()), xl=low, xu=high), seed=0
    )
    for _ in range(generations):
        start = time.process_time()
        algorithm.next()
        elapsed += time.process_time() - start
        history.append((elapsed, algorithm.opt.get("F")[algorithm.opt.get("feas")]))
    return history


def race(problem: dict[str, Any], generations: int) -> tuple[float, float, float, bool]:
    """The ratio of hypervolumes, both times, and whether NSGA-II reached ours."""
    times = []
    for _ in range(3):
        start = time.process_time()
        polytope = polytope_of(problem)
        front = pareto_front(
            objectives_of(problem, torch), polytope, n=STARTS, seed=0, progress=False
        )
        times.append(time.process_time() - start)
    history = nsga2(problem, generations)
    both = np.vstack([front.fun.numpy(), history[-1][1]])
    reference = both.max(0) + 0.1 * np.ptp(both, axis=0) + 1e-12
    ours = hypervolume(front, reference)
    theirs = [hypervolume(values, reference) if len(values) else 0.0 for _, values in history]
    goal = min(ours, theirs[-1])
    reached = next(elapsed for (elapsed, _), volume in zip(history, theirs) if volume >= goal)
    ratio = ours / theirs[-1] if theirs[-1] else np.inf
    return ratio, statistics.median(times), reached, max(theirs) >= ours


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", type=Path, nargs="?", help="lcmoo_problems.json")
    parser.add_argument("--generations", type=int, default=200)
    args = parser.parse_args()
    print_shaped_fronts(args.generations)
    if args.problems is None:
        return
    rows, matched, faster = [], 0, 0
    for problem in json.loads(args.problems.read_text())["problems"]:
        ratio, ours, theirs, reached = race(problem, args.generations)
        matched += ratio >= 0.99
        faster += ratio >= 0.99 and ours <= theirs / 5
        times = [f"{1e3 * ours:.0f}", f"{1e3 * theirs:.0f}{'' if reached else '+'}", theirs / ours]
        rows.append([problem["name"], *iterations(problem), f"{ratio:.3f}", *times])
    header = [
        "problem",
        "solved",
        "iterations",
        "thesis",
        "hypervolume ratio",
        "ours, ms",
        "NSGA-II, ms",
        "times faster",
    ]
    print_table("A + marks where NSGA-II never reached our hypervolume", header, rows)
    print(f"\nWithin 1% or better: {matched}. Of those, in at most a fifth of the time: {faster}.")


if __name__ == "__main__":
    main()
