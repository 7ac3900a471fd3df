"""The solvers in plain PyTorch. csrc/solvers/ explains the methods and names the results."""

import math

import numpy as np
import torch
from torch import Tensor

EPSILON = torch.finfo(torch.float64).eps
TIE = 1e-12


def _squares(matrix: Tensor, factored: bool) -> Tensor:
    return matrix.square().sum(1) if factored else matrix.diagonal()


def _gram_rows(matrix: Tensor, factored: bool, index: Tensor) -> Tensor:
    return matrix[index] @ matrix.T if factored else matrix[index]


def _is_gram(matrix: Tensor, factored: bool) -> bool:
    squares = _squares(matrix, factored)
    if not ((squares >= 0) & squares.isfinite()).all():
        return False
    if factored:
        return True
    norms = (squares + torch.finfo(torch.float64).tiny).sqrt()
    bound = norms.outer(norms)
    return bool(
        ((matrix.abs() <= 1.05 * bound) & ((matrix - matrix.T).abs() <= 0.05 * bound)).all()
    )


def min_norm(matrix: Tensor, factored: bool) -> Tensor:
    """On the host: its thousands of tiny steps would each be a launch, and many a wait."""
    host = matrix.detach().cpu()
    if not _is_gram(host, factored):
        return matrix.new_full((len(matrix),), math.nan)
    with np.errstate(all="ignore"):
        weights = _min_norm(host.numpy(), _squares(host, factored).sqrt().numpy(), factored)
    return torch.from_numpy(weights).to(matrix.device)


def _min_norm(matrix: np.ndarray, norms: np.ndarray, factored: bool) -> np.ndarray:
    z, support = np.zeros(len(matrix)), np.array([norms.argmin()])
    z[support] = 0.5
    if norms[support] == 0:
        return 2 * z
    b = norms[support] / norms

    def row(index: int) -> np.ndarray:
        products = matrix @ matrix[index] if factored else matrix[index]
        return products / norms[index] / norms + b[index] * b

    system = row(support[0])[None]  # a row for each member of the support
    for _ in range(20 * len(matrix) + 100):
        violations = b - z[support] @ system
        rounding = max(4 * EPSILON * z.sum(), 2 * abs(violations[support]).max())
        violations[support] = 0
        newcomer = int(violations.argmax())
        if violations[newcomer] <= rounding:
            break
        support, system = np.append(support, newcomer), np.vstack([system, row(newcomer)])
        residual, length = violations[support] * (support == newcomer), 0.0
        while length < 1:
            step = _solve(system[:, support], residual)
            limits = np.where(step < 0, -z[support] / step, math.inf)
            length = min(limits.min(), 1.0)
            z[support] = np.where(limits <= length, 0, z[support] + length * step).clip(min=0)
            kept = z[support] > 0
            support, system, residual = support[kept], system[kept], (1 - length) * residual[kept]
    return b * z / (b @ z)


def _solve(system: np.ndarray, right_side: np.ndarray) -> np.ndarray:
    """Solves a system that is positive definite but for rounding."""
    ridge = 0.0
    while True:
        lifted = torch.from_numpy(system + np.diag(ridge * system.diagonal()))
        factor, failed = torch.linalg.cholesky_ex(lifted)
        if not failed:
            return torch.cholesky_solve(torch.from_numpy(right_side[:, None]), factor).numpy()[:, 0]
        ridge = max(4 * ridge, 4 * EPSILON)


def _first_best(scores: Tensor, tie: float) -> int:
    return int((scores >= scores.max() - tie).byte().argmax())


def _first_vector(matrix: Tensor, factored: bool) -> int:
    squares, least = _squares(matrix, factored), []
    for index in torch.arange(len(matrix), device=matrix.device).split(256):
        others = _gram_rows(matrix, factored, index).scatter(1, index[:, None], math.inf)
        least.append(others.amin(1))
    scores = torch.where(squares > 0, torch.cat(least) / squares, -math.inf).clamp(max=1e300)
    return _first_best(scores, TIE * (1 + abs(float(scores.max()))))


def mgda3(matrix: Tensor, factored: bool, tol: float, noise: float) -> list[Tensor]:
    m, max_rank = len(matrix), min(matrix.shape)
    squares = _squares(matrix, factored)
    order = torch.arange(m, device=matrix.device)
    factor, eta = matrix.new_zeros(m, max_rank), matrix.new_zeros(m, max_rank)
    lengths, sums, weights = matrix.new_ones(max_rank), matrix.new_zeros(m), matrix.new_zeros(m)
    rank, covered, a = 0, m, math.nan

    def coefficients(rows: Tensor) -> Tensor:
        triangle = factor[order[:rank], :rank]
        return torch.linalg.solve_triangular(triangle, rows[:, :rank], upper=False, left=False)

    def swap(p: int, q: int) -> None:
        order[[p, q]] = order[[q, p]]

    while rank < covered and squares.any():
        if rank == 0:
            swap(0, _first_vector(matrix, factored))
        else:
            worst = rank + _first_best(-sums[order[rank:covered]], TIE)
            if sums[order[worst]] >= 1 - tol - TIE:
                a = float(sums[order[worst]])
                break
            swap(rank, worst)
        pivot, rest = order[rank : rank + 1], order[rank:]
        remainder = squares[pivot] - factor[pivot].square().sum()
        size = (
            squares[pivot].sqrt() + coefficients(factor[pivot]).abs() @ squares[order[:rank]].sqrt()
        )
        if rank == max_rank or remainder <= noise * size**2:
            covered -= 1
            swap(rank, covered)
            continue
        products = _gram_rows(matrix, factored, pivot)[0] - factor @ factor[pivot][0]
        factor[rest, rank] = products[rest] / remainder.sqrt()
        lengths[rank] = remainder.sqrt() / (1 - sums[pivot])
        sums += factor[:, rank] / lengths[rank]
        rank += 1

    eta[:, :rank] = coefficients(factor)
    omega = _reduced_direction(eta[:, :rank], order[covered:]) if rank else None
    if omega is not None:
        triangle = factor[order[:rank], :rank]
        direction = torch.linalg.solve_triangular(triangle, omega[:, None], upper=False).T
        weights[order[:rank]] = (
            coefficients(direction)[0] * (omega @ omega) / direction.square().sum()
        )
    return [order, factor / lengths, eta, weights, matrix.new_tensor([rank, covered, a])]


def _reduced_direction(eta: Tensor, set_aside: Tensor) -> Tensor | None:
    if len(set_aside) == 0:
        return eta.new_full(eta.shape[1:], 1 / eta.shape[1])
    if (eta[set_aside] <= 0).all(1).any():
        return None
    mixture = min_norm(eta, factored=True)
    omega = mixture @ eta
    return omega if omega @ omega > 32 * EPSILON * (mixture @ eta.norm(dim=1)) ** 2 else None
