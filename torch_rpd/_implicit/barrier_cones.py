"""Functions of a vector in a product of second-order cones, by its eigenvalues t ± ‖u‖ in each cone (t, u).

A cone of one entry is an inequality. All cones, whatever their sizes, take the same few operations.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.tensors import divide, from_numpy, upload


class Scaling(NamedTuple):
    """The symmetric map diag(`diagonal`) + Σ weight·c·cᵀ in each cone, over the pairs (c, weight) of `terms`."""

    cones: "Cones"
    diagonal: Tensor
    terms: tuple[tuple[Tensor, Tensor], ...] = ()

    def __call__(self, v: Tensor) -> Tensor:
        """(..., m) → (..., m)."""
        found = self.diagonal * v
        for c, weight in self.terms:
            found = found.addcmul(weight * c, self.cones.total(c * v))
        return found

    def of_rows(self, matrix: Tensor) -> Tensor:
        """(..., m, k) → (..., m, k)."""
        found = self.diagonal.unsqueeze(-1) * matrix
        for c, weight in self.terms:
            found.addcmul_((weight * c).unsqueeze(-1), self.cones.total(c.unsqueeze(-1) * matrix, -2))
        return found


class Cones:
    """`sizes` are those of the cones, in the order of the rows. `owners` has the cone of each row."""

    def __init__(self, sizes: np.ndarray, prototype: Tensor) -> None:
        self.sizes, self.are_scalar = sizes, bool((sizes == 1).all())
        if not self.are_scalar:
            owners = np.repeat(np.arange(len(sizes)), sizes)
            self.owners = upload(from_numpy(owners), prototype.device)
            self.head = upload(from_numpy(np.diff(owners, prepend=-1)).to(prototype.dtype), prototype.device)

    def total(self, v: Tensor, dim: int = -1) -> Tensor:
        """In each row, the sum over its cone."""
        if self.are_scalar:
            return v
        return torch.zeros_like(v).index_add_(dim, self.owners, v).index_select(dim, self.owners)

    def _decomposed(self, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """In each row the two eigenvalues of its cone, and (0, u/‖u‖)."""
        t, u = self.total(self.head * v), (1 - self.head) * v
        length = self.total(u * u).sqrt()
        return t + length, t - length, divide(u, length)

    def apply(self, function: Callable[[Tensor], Tensor], v: Tensor) -> Tensor:
        if self.are_scalar:
            return function(v)
        large, small, unit = self._decomposed(v)
        large, small = function(large), function(small)
        return (self.head * (large + small) + unit * (large - small)) / 2

    def scaling(self, v: Tensor) -> Scaling:
        """The quadratic representation of √v, which maps the identity to v. Its inverse square is −∂v⁻¹/∂v."""
        if self.are_scalar:
            return Scaling(self, v)
        large, small, unit = self._decomposed(v)
        mean = (large * small).sqrt()
        terms = (self.head + unit, (large - mean) / 2), (self.head - unit, (small - mean) / 2)
        return Scaling(self, mean, terms)
