"""RR-8710's inner product A_n and component scaling S, as one change of variables."""

from typing import Any

import torch
from torch import Tensor

from .given import as_tensor


class Metric:
    """With A_n = L L', the gradients u become L' S^-1 u, and a direction w returns as S^-1 L w."""

    def __init__(self, rows: Tensor, metric: Any, component_scale: Any) -> None:
        self.scale = rows.new_ones(rows.shape[1])
        if component_scale is True:
            peaks = rows.abs().amax(0)
            self.scale = peaks.masked_fill(peaks == 0, 1)
        elif component_scale is not False and component_scale is not None:
            self.scale = _diagonal("component_scale", as_tensor(component_scale).to(rows), rows)
        self.factor = None
        if metric is not None:
            metric = as_tensor(metric).to(rows)
            if metric.ndim == 2:
                self.factor = _cholesky(metric, rows.shape[1])
            else:
                self.scale = self.scale / _diagonal("metric", metric, rows).sqrt()

    def forward(self, rows: Tensor) -> Tensor:
        rows = rows / self.scale
        return rows if self.factor is None else rows @ self.factor

    def back(self, direction: Tensor) -> Tensor:
        return (direction if self.factor is None else self.factor @ direction) / self.scale


def _diagonal(name: str, values: Tensor, rows: Tensor) -> Tensor:
    if values.shape != rows.shape[1:] or not ((values > 0) & values.isfinite()).all():
        raise ValueError(f"{name} needs {rows.shape[1]} positive, finite numbers, one a component.")
    return values


def _cholesky(metric: Tensor, n: int) -> Tensor:
    if metric.shape != (n, n):
        raise ValueError(
            f"metric has shape {tuple(metric.shape)}; it must be ({n},) or ({n}, {n})."
        )
    factor, failed = torch.linalg.cholesky_ex(metric)
    if failed or not (metric - metric.T).abs().max() <= 1e-5 * metric.abs().max():
        raise ValueError("metric must be finite, symmetric and positive definite.")
    return factor
