"""The solver and the kernels alone, on gradients that are already there."""

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torchjd.aggregation import MGDA, MGDAWeighting
from torchjd.autojac import jac_to_grad

from torch_mgda import MGDAOptimizer, common_descent, min_norm
from torch_mgda.kernels import backends

from ..tables import print_table, spread
from .measuring import isolated, seconds
from .workloads import resnet


def _solver_row(tasks: int) -> list[object]:
    torch.manual_seed(0)
    row: list[object] = [tasks]
    for decades in (0, 2):  # equal norms, as after normalize="l2", and a factor of 100
        rows = (
            torch.randn(20, tasks, 1000, dtype=torch.float64)
            * torch.logspace(0, decades, tasks)[:, None]
        )
        grams = list(rows @ rows.mT)
        ours, theirs = (
            seconds(lambda solve=solve, grams=grams: list(map(solve, grams)), 0.5) / len(grams)
            for solve in (min_norm, MGDAWeighting())
        )
        row += [f"{1e6 * ours:.0f}", f"{1e6 * theirs:.0f}", f"{theirs / ours:.0f}"]
    return row


def solver() -> None:
    header = ["ours, µs", "TorchJD, µs", "times faster"]
    rows = (isolated(_solver_row, tasks) for tasks in (10, 40))
    print_table("The solver: equal norms, then norms spread over 100", ["tasks", *header * 2], rows)


def _rounds(*functions: Callable[[], object]) -> list[tuple[float, ...]]:
    """Each function's times in ms. They take turns."""
    return list(zip(*([1e3 * seconds(f, 0.3, warm_up=1) for f in functions] for _ in range(5))))


def _in_plain_pytorch(gradients: list[list[Tensor]]) -> None:
    with mock.patch.object(backends, "choose", return_value="torch"):
        common_descent(gradients)


def _calls(function: Callable[[], object]) -> int:
    """Those that are not views: on a GPU, each is a launch."""
    calls = []

    class Counting(TorchDispatchMode):
        def __torch_dispatch__(
            self, operator: Any, _: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            calls.append(not operator.is_view)
            return operator(*args, **kwargs or {})

    with Counting():
        function()
    return sum(calls)


def _kernel_row(tasks: int) -> list[object]:
    torch.manual_seed(0)
    params = list(resnet(1).trunk.parameters())
    whole = torch.randn(tasks, sum(param.numel() for param in params))
    parts = whole.split([param.numel() for param in params], 1)
    jacobians = [part.reshape(tasks, *p.shape).contiguous() for part, p in zip(parts, params)]
    gradients = [[jacobian[task] for jacobian in jacobians] for task in range(tasks)]

    def torchjd(by_gramian: bool) -> None:
        for param, jacobian in zip(params, jacobians):
            param.jac, param.grad = jacobian, None
        jac_to_grad(params, MGDA(), optimize_gramian_computation=by_gramian)

    native, in_plain = (partial(f, gradients) for f in (common_descent, _in_plain_pytorch))
    *times, first, second = _rounds(
        whole.sum, native, in_plain, partial(torchjd, False), partial(torchjd, True)
    )
    theirs = min(first, second, key=statistics.median)
    ratios = (spread([a / b for a, b in zip(ours, theirs)]) for ours in times[1:])
    read, ours, peer = map(statistics.median, (*times[:2], theirs))
    return [tasks, f"{read:.1f}", f"{peer:.0f}", ours / (2 * read), *ratios, _calls(in_plain)]


def kernels() -> None:
    header = [
        "tasks",
        "one read, ms",
        "TorchJD, ms",
        "ours / two reads",
        "ours / TorchJD",
        "plain PyTorch / TorchJD",
        "its torch calls",
    ]
    rows = (isolated(_kernel_row, tasks) for tasks in (2, 8, 40))
    print_table("Gram, solve and combine, on gradients of ResNet-18's shapes", header, rows)


def _cosines(sketch: int | None) -> Tensor:
    torch.manual_seed(0)
    network = resnet(40)
    optimizer = MGDAOptimizer(torch.optim.SGD(network.parameters()), sketch=sketch)
    optimizer.combine(network()[0]).backward()
    return optimizer.report.cosines


def _sketch_error() -> float:
    return float((_cosines(2**18) - _cosines(None)).abs().max())


def sketch() -> None:
    print(
        f"\nResNet-18, 40 tasks, sketch=2**18: largest cosine error {isolated(_sketch_error):.4f}"
    )
