"""MultiMNIST on the full MNIST, to convergence: the table of docs/measurements/quality.md."""

import argparse
import functools
import statistics
from pathlib import Path
from typing import NamedTuple

import torch
from torch.nn.functional import cross_entropy

from multimnist_data import Images, load, make_pairs
from multimnist_model import TwoDigitNet, accuracies
from torch_mgda import MGDAOptimizer

from .runs import run_all
from .tables import print_table

SETTINGS = ("plain sum", "left alone", "right alone", "MGDA-I", "MGDA-III", "features")
RATES = (0.003, 0.01, 0.03)
BATCH = 256
VALIDATION = 5000


class Job(NamedTuple):
    setting: str
    rate: float
    epochs: int
    seed: int


def train(folder: Path | None, job: Job) -> dict[str, tuple[float, float]]:
    images, test = load("mnist", folder)
    held_out = Images(*(part[-VALIDATION:] for part in images))
    images = Images(*(part[:-VALIDATION] for part in images))
    torch.manual_seed(job.seed)
    model = TwoDigitNet()
    optimizer = torch.optim.AdamW(model.parameters(), weight_decay=0.05)
    if uses_mgda := job.setting in SETTINGS[3:]:
        optimizer = MGDAOptimizer(optimizer, method="mgda3" if "III" in job.setting else "min_norm")
    size = len(images.labels)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, job.rate, job.epochs * -(-size // BATCH)
    )
    for epoch in range(job.epochs):
        pairs = make_pairs(images, size, seed=1000 * job.seed + epoch)
        for index in torch.randperm(size).split(BATCH):
            batch = pairs.take(index)
            features = model.features(batch.images)
            losses = {
                side: cross_entropy(getattr(model, side)(features), getattr(batch, side))
                for side in ("left", "right")
                if "alone" not in job.setting or side in job.setting
            }
            optimizer.zero_grad()
            if uses_mgda:
                at = features if job.setting == "features" else None
                optimizer.combine(losses, features=at).backward()
            else:
                sum(losses.values()).backward()
            optimizer.step()
            schedule.step()
    splits = {"validation": held_out, "test": test}
    return {
        name: accuracies(model, make_pairs(s, len(s.labels), seed=0)) for name, s in splits.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mnist", type=Path, help="a folder of IDX files; by default, a download")
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--log", type=Path, default=Path("runs/convergence.jsonl"))
    args = parser.parse_args()
    run = functools.partial(run_all, functools.partial(train, args.mnist), log=args.log)

    trials = run([Job("plain sum", rate, 3, 0) for rate in RATES])
    rows = ([str(job.rate), *result["validation"]] for job, result in trials.items())
    print_table(
        "Validation accuracy of the plain sum, 3 epochs", ["peak rate", "left", "right"], rows
    )
    rate = max(trials, key=lambda job: sum(trials[job]["validation"])).rate
    results = run([Job(s, rate, args.epochs, seed) for seed in range(args.seeds) for s in SETTINGS])

    def cell(setting: str, side: int) -> str:
        if setting == SETTINGS[2 - side]:
            return ""
        values = [result["test"][side] for job, result in results.items() if job.setting == setting]
        spread = statistics.stdev(values) if len(values) > 1 else 0.0
        return f"{statistics.mean(values):.2f} ± {spread:.2f}"

    rows = ([setting, cell(setting, 0), cell(setting, 1)] for setting in SETTINGS)
    print_table("Test accuracy: mean and standard deviation", ["setting", "left", "right"], rows)


if __name__ == "__main__":
    main()
