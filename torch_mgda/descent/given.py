"""Reads gradients in the forms that users have them, and gives results back in the same form."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..kernels.columns import Column, first, promoted
from .geometry import Geometry

FORMS = "Pass an (m, n) tensor or array, or one sequence of tensors for each task."


def as_tensor(values: Any) -> Tensor:
    """Keeps a floating dtype; plain numbers and integers become float64."""
    if isinstance(values, Tensor):
        tensor = values.detach() if values.requires_grad else values
    elif isinstance(values, Sequence) and any(isinstance(value, Tensor) for value in values):
        tensor = torch.stack([as_tensor(value) for value in values])
    else:
        tensor = torch.from_numpy(np.array(values))
    return tensor if tensor.is_floating_point() or tensor.is_complex() else tensor.double()


def _is_pieces(row: Any) -> bool:
    kinds = (Tensor, np.ndarray, type(None))
    return isinstance(row, Sequence) and all(isinstance(piece, kinds) for piece in row)


class GivenGradients:
    def __init__(self, gradients: Any) -> None:
        if isinstance(gradients, Mapping):
            raise TypeError(f"The gradients are a dict. {FORMS}")
        self.is_numpy = isinstance(gradients, np.ndarray)
        rows = list(as_tensor(gradients) if self.is_numpy else gradients)
        if not rows:
            raise ValueError(f"There are no gradients. {FORMS}")
        self.count = len(rows)
        self.in_pieces = all(map(_is_pieces, rows))
        if not self.in_pieces:
            rows = [[as_tensor(row)] for row in rows]
            if rows[0][0].ndim == 0:
                raise ValueError(f"The gradients have only one dimension. {FORMS}")
        if len({len(row) for row in rows}) > 1:
            raise ValueError("Each task needs the same number of tensors; use None for a gap.")
        self._slots = [
            {task: as_tensor(piece) for task, piece in enumerate(pieces) if piece is not None}
            for pieces in zip(*rows)
        ]
        self.columns: list[Column] = [column for column in self._slots if column]
        for column in self.columns:
            if len(shapes := {piece.shape for piece in column.values()}) > 1:
                raise ValueError(
                    f"The tasks' gradients differ in shape: {sorted(map(tuple, shapes))}. {FORMS}"
                )
        self.width = sum(first(column).numel() for column in self.columns)
        if self.width == 0:
            raise ValueError(f"The gradients are empty. {FORMS}")

    def rows(self) -> Tensor:
        """The (m, n) float64 matrix."""
        parts = []
        for column in self.columns:
            if first(column).is_complex():
                raise TypeError("Pass complex gradients through torch.view_as_real first.")
            zero = torch.zeros(first(column).shape, device=first(column).device)
            parts.append(torch.stack([column.get(t, zero).to_dense() for t in range(self.count)]))
        rows = torch.cat([part.reshape(self.count, -1) for part in parts], 1)
        rows = (rows.cpu() if rows.is_mps else rows).double()
        _check_finite(rows)
        return rows

    def rounding_noise(self) -> float:
        return max(kernels.rounding_noise(first(column).dtype) for column in self.columns)

    def geometry(self) -> Geometry:
        if self.count <= self.width:
            gram = kernels.gram(self.columns, self.count)
            # Only float64 gradients can have squares that float64 does not hold.
            in_range = ((gram.diagonal() > 1e-280) & (gram.diagonal() < 1e280)).all()
            if in_range or all(first(column).dtype != torch.float64 for column in self.columns):
                _check_finite(gram.diagonal()[:, None])
                return Geometry.from_gram(gram, kernels.noise(self.columns))
        return Geometry.from_rows(self.rows(), self.rounding_noise())

    def export(self, tensor: Tensor) -> Any:
        return tensor.numpy() if self.is_numpy else tensor

    def like_a_row(self, pieces: Sequence[Tensor]) -> Any:
        """`pieces` has one tensor for each of `columns`."""
        if not self.in_pieces:
            return self.export(pieces[0])
        remaining = iter(pieces)
        return [next(remaining) if column else None for column in self._slots]

    def split(self, vector: Tensor) -> list[Tensor]:
        """Cuts a row of `rows()` into the columns' shapes and dtypes."""
        parts = vector.split([first(column).numel() for column in self.columns])
        return [
            part.view(first(column).shape).to(first(column).device, promoted(column.values()))
            for part, column in zip(parts, self.columns)
        ]


def _check_finite(rows: Tensor) -> None:
    if bad := (~rows.isfinite().all(1)).nonzero()[:, 0].tolist():
        raise ValueError(f"The gradients of the tasks {bad} are not finite: they hold NaN or inf.")
