"""MultiMNIST from a configuration file: python lightning_cli.py fit --config lightning_cli.yaml"""

import lightning.pytorch as pl
from lightning.pytorch.cli import LightningCLI
from torch.utils.data import DataLoader, TensorDataset

from multimnist_data import load, make_pairs
from multimnist_lightning import TwoDigits


class Pairs(pl.LightningDataModule):
    def __init__(self, count: int = 20_000) -> None:
        super().__init__()
        self.count = count

    def train_dataloader(self) -> DataLoader:
        pairs = TensorDataset(*make_pairs(load()[0], self.count, seed=0))
        return DataLoader(pairs, batch_size=128, shuffle=True)


def main(arguments: list[str] | None = None) -> LightningCLI:
    return LightningCLI(TwoDigits, Pairs, args=arguments)


if __name__ == "__main__":
    main()
