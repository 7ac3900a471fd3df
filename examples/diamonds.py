"""One network predicts a diamond's price in dollars, its weight in carats, and its cut.

The targets keep their own units, so the price's loss is millions of times the others'. The table
comes with plotnine, so nothing is downloaded.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import torch
from plotnine.data import diamonds
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss

from torch_mgda import History, MGDAOptimizer


class Stones(NamedTuple):
    inputs: Tensor
    price: Tensor
    carat: Tensor
    cut: Tensor

    def take(self, rows: Tensor) -> "Stones":
        return Stones(*(column[rows] for column in self))


def load() -> tuple[Stones, Stones]:
    """Four fifths for training, and one for the test."""
    sizes = diamonds[["x", "y", "z"]]
    table = diamonds[((sizes > 0) & (sizes < 20)).all(axis=1)]  # the rest are typing errors
    inputs = pd.get_dummies(
        table[["x", "y", "z", "depth", "table", "color", "clarity"]], dtype=float
    )
    columns = ((inputs - inputs.mean()) / inputs.std(), table["price"], table["carat"])
    numbers = (torch.tensor(column.to_numpy(), dtype=torch.float32) for column in columns)
    stones = Stones(*numbers, torch.tensor(table["cut"].cat.codes.to_numpy(), dtype=torch.int64))
    order = torch.randperm(len(table), generator=torch.Generator().manual_seed(0))
    return stones.take(order[len(order) // 5 :]), stones.take(order[: len(order) // 5])


class Appraiser(nn.Sequential):
    def __init__(self, inputs: int) -> None:
        # One output layer serves all three tasks: a row each for price and carat, and five for cut.
        super().__init__(
            nn.Linear(inputs, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 7)
        )

    def losses(self, stones: Stones) -> dict[str, Tensor]:
        outputs = self(stones.inputs)
        return {
            "price": mse_loss(outputs[:, 0], stones.price),
            "carat": mse_loss(outputs[:, 1], stones.carat),
            "cut": cross_entropy(outputs[:, 2:], stones.cut),
        }

    @torch.no_grad()
    def errors(self, stones: Stones) -> dict[str, float]:
        outputs = self(stones.inputs)
        return {
            "price, $": float((outputs[:, 0] - stones.price).abs().mean()),
            "carats": float((outputs[:, 1] - stones.carat).abs().mean()),
            "wrong cut, %": 100 * float((outputs[:, 2:].argmax(1) != stones.cut).float().mean()),
        }


def train(data: Stones, steps: int, history: History | None) -> Appraiser:
    """On the plain sum, or with `balanced` if there is a `history` to record in."""
    torch.manual_seed(0)
    model = Appraiser(data.inputs.shape[1])
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
    if history is not None:
        optimizer = MGDAOptimizer.balanced(optimizer)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)
    for _ in range(steps):
        losses = model.losses(data.take(torch.randint(len(data.cut), (128,))))
        optimizer.zero_grad()
        if history is None:
            sum(losses.values()).backward()
        else:
            optimizer.combine(losses).backward()
            history.record(optimizer.report)
        optimizer.step()
        schedule.step()
    return model


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--plot", type=Path, default=Path("diamonds.png"))
    args = parser.parse_args(arguments)
    (data, test), history = load(), History()
    models = {
        "plain sum": train(data, args.steps, None),
        "balanced": train(data, args.steps, history),
    }
    print("Test errors")
    print(pd.DataFrame({name: model.errors(test) for name, model in models.items()}).T.round(3))
    history.plot().savefig(args.plot, dpi=100)
    print(f"Saved {args.plot}")


if __name__ == "__main__":
    main()
