"""MultiMNIST under Lightning's automatic optimisation."""

import argparse
from pathlib import Path

import lightning.pytorch as pl
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from multimnist_data import SOURCES, load, make_pairs
from multimnist_model import TwoDigitNet, accuracies
from torch_mgda import MGDAOptimizer
from torch_mgda.lightning import ParetoStationarityLogger, combine


class TwoDigits(pl.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.net = TwoDigitNet()

    def training_step(self, batch: list[Tensor]) -> Tensor:
        images, left, right = batch
        a, b = self.net(images)
        losses = {"left": cross_entropy(a, left), "right": cross_entropy(b, right)}
        return combine(self, losses)

    def configure_optimizers(self) -> MGDAOptimizer:
        return MGDAOptimizer.balanced(torch.optim.Adam(self.parameters(), lr=2e-3))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", choices=SOURCES, default="mlxtend")
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--steps", type=int, default=600)
    args = parser.parse_args(arguments)

    pl.seed_everything(0)
    images, test_images = load(args.data, args.folder)
    pairs = TensorDataset(*make_pairs(images, max(len(images.labels), 20_000), seed=0))
    module = TwoDigits()
    trainer = pl.Trainer(max_steps=args.steps, callbacks=[ParetoStationarityLogger(prog_bar=True)])
    trainer.fit(module, DataLoader(pairs, batch_size=128, shuffle=True))
    left, right = accuracies(
        module.net.cpu(), make_pairs(test_images, len(test_images.labels), seed=0)
    )
    print(f"Test accuracy: {left:.1f} / {right:.1f}\n{trainer.optimizers[0].report}")


if __name__ == "__main__":
    main()
