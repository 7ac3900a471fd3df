"""Prints the tables behind docs/measurements/quality.md. Finished runs are kept."""

import argparse
import functools
import statistics
from collections.abc import Callable, Iterable
from pathlib import Path

from ..runs import workers
from ..tables import print_table
from .contenders import CONTENDERS
from .problems import OUT_OF_SCALE, Folders
from .scores import Score, reference_errors, score
from .search import contender_trials, reference_trials, tune
from .training import train

LINE_UPS = {"Adam": list(CONTENDERS), "SGD": ["plain sum", "defaults", "balanced", "auto"]}
# The sum of log-losses and FAMO cannot take its negative loss, so it stays out of the means.
APART = "Gaussian"

Scores = dict[str, dict[str, Score]]
"""By problem, then by contender."""


def _overall(scores: Scores, problems: Iterable[str], contender: str) -> Score:
    found = [scores[problem][contender] for problem in problems]
    means = (statistics.geometric_mean(values) for values in list(zip(*found))[:2])
    return Score(
        *means, 0, sum(s.seconds for s in found), statistics.mean(s.measured for s in found), 0, 0
    )


def _is_small(problem: str) -> bool:
    """One of the twelve MLP and physics problems."""
    return not problem.startswith(("LeNet", "Fashion", APART))


def _errors(found: Score) -> str:
    marks = "†" * found.diverged + "*" * found.at_chance
    return f"{found.mean:.2f}, {found.worst:.2f}{marks}".replace("*", r"\*")


def print_tables(optimizer: str, scores: Scores) -> None:
    names = list(next(iter(scores.values())))
    counted = [problem for problem in scores if problem != APART]
    survived = [
        p
        for p in counted
        if not (scores[p]["defaults"].diverged or scores[p]["defaults"].at_chance)
    ]
    groups = {"**all**": counted}
    if small := list(filter(_is_small, scores)):
        groups["**MLP and physics**"] = small
    if optimizer == "SGD" and survived:
        groups["**those that the defaults survive**"] = survived
    totals = {
        row: {name: _overall(scores, group, name) for name in names}
        for row, group in groups.items()
    }

    def table(title: str, rows: Scores, cell: Callable[[Score], str], shown: list[str]) -> None:
        cells = ([row, *(cell(found[name]) for name in shown)] for row, found in rows.items())
        print_table(f"## {optimizer}: {title}", ["problem", *shown], cells)

    table("error, as the mean and the worst task", scores | totals, _errors, names)
    table("the rate chosen", scores, lambda found: f"{found.rate:g}", names)
    table(
        "measuring steps",
        scores | totals,
        lambda found: f"{found.measured:.0%}",
        ["balanced", "auto"],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--tables", type=Path, help="has qm9.csv.gz, sarcos.csv.gz and diamonds.csv.gz"
    )
    parser.add_argument("--mnist", type=Path, help="a folder of IDX files; by default, a download")
    parser.add_argument("--fashion", type=Path, help="the same for Fashion-MNIST")
    parser.add_argument(
        "--problems", nargs="+", choices=list(OUT_OF_SCALE), default=list(OUT_OF_SCALE)
    )
    parser.add_argument("--optimizers", nargs="+", choices=list(LINE_UPS), default=list(LINE_UPS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--log", type=Path, default=Path("runs/quality.jsonl"))
    args = parser.parse_args()
    folders = Folders(args.tables or Path("data"), args.mnist, args.fashion)
    with workers(functools.partial(train, folders), args.log) as run:
        problems = {name: OUT_OF_SCALE[name](folders) for name in args.problems}
        references = {
            name: reference_errors(tune(run, reference_trials(name, problem), args.seeds))
            for name, problem in problems.items()
        }
        for optimizer in args.optimizers:
            trials = {
                (name, contender): trial
                for name, problem in problems.items()
                for contender, trial in contender_trials(
                    name, problem, optimizer, LINE_UPS[optimizer]
                ).items()
            }
            scores: Scores = {name: {} for name in problems}
            for (name, contender), runs in tune(run, trials, args.seeds).items():
                scores[name][contender] = score(runs, references[name], problems[name].chance())
            print_tables(optimizer, scores)


if __name__ == "__main__":
    main()
