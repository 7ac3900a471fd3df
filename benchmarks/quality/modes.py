"""Does `balanced` train as well in each mode that `mode="auto"` can choose as in the exact one?"""

import argparse
import functools
import statistics
from pathlib import Path

from ..runs import run_all
from ..tables import print_table
from .contenders import MODES
from .problems import Folders
from .search import Result
from .training import Job, train

# With the rates that `balanced` has in the main tables.
RATES = {"QM9 raw": 0.027, "diamonds raw": 0.027, "loud": 0.009, "256 outputs": 0.009}
CONTENDERS = ["plain sum", *MODES]


def _error(results: list[Result]) -> float:
    return statistics.geometric_mean(
        e for result in results if result for e in result["test"].values()
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=Path, help="has qm9.csv.gz and diamonds.csv.gz")
    parser.add_argument("--mnist", type=Path, help="a folder of IDX files; by default, a download")
    parser.add_argument("--log", type=Path, default=Path("runs/modes.jsonl"))
    args = parser.parse_args()
    jobs = {
        (name, contender): [Job(name, "Adam", contender, rate, seed) for seed in range(6)]
        for name, rate in RATES.items()
        for contender in CONTENDERS
    }
    run = functools.partial(train, Folders(args.tables, args.mnist, None))
    found = run_all(run, (job for listed in jobs.values() for job in listed), args.log)
    errors = {key: _error([found[job] for job in listed]) for key, listed in jobs.items()}
    rows = (
        [name, *(errors[name, c] / errors[name, "exact"] for c in CONTENDERS)] for name in RATES
    )
    print_table("## Test error over the exact mode's", ["problem", *CONTENDERS], rows)


if __name__ == "__main__":
    main()
