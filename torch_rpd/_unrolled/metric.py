"""The primal step of total variation in the metric of its grid.

With A the forward differences and L = AᵀA, the step measures distances by M = L/‖L‖ in place of the identity. ‖A‖ is
the same in that metric, so the same steps meet the condition, while smooth changes of x are no longer held back.
"""

import functools
import math

import torch
from torch import Tensor

from .._problem.problem import Saddle
from .._support.tensors import Shape, count_items, shape_of
from ..functions._terms import Family, Term
from ..functions._terms.base import Outline
from ..operators import FiniteDifferences, Operator
from ..operators._grids import DifferenceMatrix
from .scaled import Scaled


class InGridMetric(Term):
    """`inner`, a quadratic with one curvature for all entries, stepped with the distance ½‖u − v‖²_M."""

    def __init__(self, inner: Family, size: Shape, prototype: Tensor) -> None:
        self.inner, self.size, self.axes = inner, size, list(range(-len(size), 0))
        # Mirrored along each axis the grid is periodic, and the Fourier transform makes L diagonal.
        counts = [2 * length for length in size[:-1]] + [size[-1] + 1]
        angles = [
            torch.arange(k, device=prototype.device).to(prototype) * math.pi / (2 * n) for k, n in zip(counts, size)
        ]
        values = functools.reduce(lambda sums, more: sums.unsqueeze(-1) + more, [v.sin().square() for v in angles])
        largest = sum([math.cos(math.pi / (2 * n)) ** 2 for n in size])
        # A constant x has the eigenvalue 0. It takes the next one, so that M is definite.
        self.eigenvalues = values.clamp(min=math.sin(math.pi / (2 * max(size))) ** 2) / largest

    def _filtered(self, v: Tensor, factors: Tensor) -> Tensor:
        """v (..., n) with its part in each eigenvector of M multiplied by `factors`."""
        grid = v.unflatten(-1, self.size)
        for axis in self.axes:
            grid = torch.cat([grid, grid.flip(axis)], axis)
        grid = torch.fft.irfftn(torch.fft.rfftn(grid, dim=self.axes) * factors, dim=self.axes)
        return grid[(..., *[slice(length) for length in self.size])].flatten(-len(self.size))

    def step(self, v: Tensor, gradient: Tensor, t: Tensor) -> Tensor:
        """v − (curvature + t·M)⁻¹(g′(v) + gradient)."""
        g = self.inner
        curvature, t = (w[(..., *[None] * (len(self.size) - 1))] for w in (g.curvature + torch.zeros_like(t), t))
        slope = g.right + g.curvature * (v - g.kink) + gradient
        return v - self._filtered(slope, 1 / (curvature + t * self.eigenvalues))

    def norm(self, v: Tensor) -> Tensor:
        """‖v‖_M: (..., n) → (..., 1)."""
        return self._filtered(v, self.eigenvalues.sqrt()).norm(dim=-1, keepdim=True)

    def project(self, v: Tensor) -> Tensor:
        return v

    def outline(self) -> Outline:
        return self.inner.outline()

    def tensors(self) -> list[Tensor]:
        return self.inner.tensors()


def _grid_of(A: Operator) -> Shape | None:
    A = A.source if isinstance(A, Scaled) else A
    # A user's subclass may have other products.
    return A._size if type(A) is FiniteDifferences or isinstance(A, DifferenceMatrix) else None


def in_grid_metric(saddle: Saddle) -> Saddle:
    """The problem with h stepped in the metric, if A is a grid's differences in one block and h suits it."""
    size, h = _grid_of(saddle.A), saddle.h
    if size is None or saddle.blocks.number > 1 or count_items(size) == 1 or not count_items(saddle.batch):
        return saddle
    if not isinstance(h, Family) or not h.is_quadratic() or count_items(shape_of(h.curvature)[-1:]) > 1:
        return saddle
    return saddle._replace(h=InGridMetric(h, size, saddle.prototype))
