"""Trains with an installed copy of the package. The argument is "native" or "plain"."""

import sys
import warnings
from pathlib import Path

import torch

import torch_mgda

assert Path(torch_mgda.__file__).resolve().is_relative_to(Path.cwd().resolve()), torch_mgda.__file__
x = torch.nn.Parameter(torch.tensor([0.0, 3.0]))
optimizer = torch_mgda.MGDAOptimizer(torch.optim.SGD([x], lr=0.01))
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for _ in range(100):
        optimizer.zero_grad()
        optimizer.combine(
            [(x[0] - 1) ** 2 + x[1] ** 2, 9 * ((x[0] + 1) ** 2 + x[1] ** 2)]
        ).backward()
        optimizer.step()
assert abs(x[1]) < 0.01, x  # the Pareto set lies on the first axis

on_plain = sys.argv[1] == "plain"
assert (torch_mgda.backend() == "torch") == on_plain
assert ["compiler" in str(warning.message) for warning in caught] == [True] * on_plain, caught
print(f"trained under torch {torch.__version__} on {torch_mgda.backend()}")
