"""QM9, SARCOS and diamonds, from `<name>.csv.gz` in a folder."""

import collections
import functools
from pathlib import Path

import pandas as pd
import torch
from torch import Tensor

from .supervised import Data, Target

SUBSTRINGS = 123


def _numbers(frame: pd.DataFrame) -> Tensor:
    return torch.tensor(frame.to_numpy(float), dtype=torch.float32)


def _data(inputs: pd.DataFrame, targets: pd.DataFrame, raw: bool) -> Data:
    """Seven tenths of the rows are for training, one for validation and two for testing."""
    order = torch.randperm(len(inputs), generator=torch.Generator().manual_seed(0))
    parts = order.tensor_split([len(order) * 7 // 10, len(order) * 8 // 10])
    rows = dict(zip(("train", "validation", "test"), parts))

    def standardised(values: Tensor) -> Tensor:
        deviation, mean = torch.std_mean(values[rows["train"]], 0)
        return (values - mean) / deviation

    def target(name: str) -> Target:
        if not pd.api.types.is_numeric_dtype(targets[name]):
            return Target(torch.tensor(pd.factorize(targets[name])[0]), "class")
        values = _numbers(targets[[name]])
        return Target(values if raw else standardised(values), "number")

    return Data(standardised(_numbers(inputs)), {name: target(name) for name in targets}, rows)


def count_substrings(smiles: pd.Series, most: int) -> pd.DataFrame:
    """How often each molecule has each of the commonest pieces of up to three letters."""
    counts = [
        collections.Counter(s[i : i + n] for n in (1, 2, 3) for i in range(len(s) - n + 1))
        for s in smiles
    ]
    commonest = collections.Counter(piece for row in counts for piece in row.elements())
    pieces = [piece for piece, _ in commonest.most_common(most)]
    return pd.DataFrame([[row[piece] for piece in pieces] for row in counts])


@functools.cache
def qm9(folder: Path, raw: bool) -> Data:
    table = pd.read_csv(folder / "qm9.csv.gz")
    found = count_substrings(table.pop("smiles"), SUBSTRINGS)
    atoms = table.filter(like="n_")
    return _data(pd.concat([atoms, found], axis=1), table.drop(columns=atoms.columns), raw)


@functools.cache
def sarcos(folder: Path, raw: bool) -> Data:
    table = pd.read_csv(folder / "sarcos.csv.gz")
    torques = table.filter(like="torque")
    return _data(table.drop(columns=torques.columns), torques, raw)


@functools.cache
def diamonds(folder: Path, raw: bool, gaussian: bool = False) -> Data:
    table = pd.read_csv(folder / "diamonds.csv.gz")
    sizes = table[["x", "y", "z"]]
    table = table[((sizes > 0) & (sizes < 20)).all(axis=1)]  # the rest are typing errors
    inputs = pd.get_dummies(table[["x", "y", "z", "depth", "table", "color", "clarity"]])
    data = _data(inputs, table[["price", "carat", "cut"]], raw)
    if gaussian:  # this loss starts near 0.5, crosses zero and ends near -2
        data.targets["price"] = data.targets["price"]._replace(kind="gaussian")
    return data
