"""Holds the advice of `summary()`, and the warning of `auto`, against the benchmarks' results."""

import argparse
import functools
from pathlib import Path

from ..runs import run_all
from ..tables import print_table
from .everyday import ratio
from .problems import EVERYDAY, FURTHER, OUT_OF_SCALE, PROBLEMS, Folders
from .search import tune
from .training import Job, train


def _kind(advice: str) -> str:
    if not advice.startswith("Your sum is already balanced"):
        return "out of scale"
    return "balanced" + ", but for a small term" * ("but for" in advice)


def _rows(names: list[str], folders: Folders, log: Path, own_rates: bool) -> list[list[object]]:
    run = functools.partial(run_all, functools.partial(train, folders), log=log)
    rates = {name: PROBLEMS[name](folders).rates["Adam"] for name in names}
    tuned = {}
    for contender in ("plain sum", "balanced", "auto"):
        trials = {n: ([Job(n, "Adam", contender, r, 0) for r in rates[n]], None) for n in names}
        tuned[contender] = tune(run, trials, seeds=3)
        if not own_rates:
            rates = {name: [next(iter(runs)).rate] for name, runs in tuned["plain sum"].items()}
    looking, warning = (
        {name: next(iter(tuned[like][name]))._replace(contender=variant) for name in names}
        for like, variant in (("plain sum", "within=1"), ("auto", "auto, for its warnings"))
    )
    found = run([*looking.values(), *warning.values()])
    return [
        [
            name,
            _kind(found[looking[name]]["advice"]),
            *(ratio(tuned[rule][name], tuned["plain sum"][name]) for rule in ("balanced", "auto")),
            "yes" if found[warning[name]]["takeover"] else "",
        ]
        for name in names
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in Folders._fields:
        parser.add_argument(f"--{name}", type=Path, help="as in the two benchmarks")
    parser.add_argument("--logs", type=Path, default=Path("benchmarks/quality"))
    args = parser.parse_args()
    folders = Folders(*(getattr(args, name) for name in Folders._fields))
    everyday = [*EVERYDAY, *FURTHER]
    rows = _rows(everyday, folders, args.logs / "everyday.jsonl", own_rates=False)
    rows += _rows(list(OUT_OF_SCALE), folders, args.logs / "runs.jsonl", own_rates=True)
    header = ["problem", "advice with `within=1`", "balanced / sum", "auto / sum", "auto warns"]
    print_table("## Advice and warnings", header, rows)


if __name__ == "__main__":
    main()
