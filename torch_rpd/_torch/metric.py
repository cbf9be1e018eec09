"""A metric M ⪰ AᵀWA + D for the x-step, where W and D are diagonal, and products with its inverse.

It is exact if the rows or the columns are few enough to factor, and otherwise a sketch of low rank plus a diagonal.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._problem.measure import AT_HAND, Reductions
from .._support.accelerators import symmetric_eigen
from .._support.tensors import Value, count_items, upload
from .slabs import _SPARSE_SLOWNESS, Matrix, column_gram, count_entries, gram_product, row_gram, squares_by_column

Inverse: TypeAlias = Callable[[Tensor], Tensor]
# A factor may have this order, and this many numbers over the batch.
_MOST_ORDER, _MOST_NUMBERS = 4096, 2**26
# It may take this many multiplications, a fraction of a second on one core, or this many for each entry of A.
_TRIVIAL_WORK, _WORK_PER_ENTRY = 4e9, 4096
# W and D may each move by this factor, in opposite directions, and the factor must still resolve their ratio.
_EXACT_RANGE = 1e6
# A sketch has at most as many numbers as A. Data too wide and sparse for the least rank keeps the diagonal metric.
_LEAST_RANK, _MOST_RANK = 32, 128
# It cannot follow weights that are far apart, so they stay within this factor; and D keeps this share of its diagonal.
_SKETCH_RANGE, _BOUND_SHARE = 30.0, 0.1
# Lanczos steps for the norm of what a sketch leaves out, and the margin on that estimate from below.
_LANCZOS_STEPS, _MARGIN = 8, 1.2
# Woodbury's formula subtracts nearly equal products with A. It needs a diagonal of this many eps beside the Gram's.
_WOODBURY_FLOOR = 3000.0


def _is_affordable(order: int, other: int, entries: float, items: int, is_cpu: bool) -> bool:
    """A Gram matrix of this order, summed over the `other` side, and its factor. A device writes sparse rows out."""
    fits, gram = order <= _MOST_ORDER and items * order * order <= _MOST_NUMBERS, other * order * order
    gram = min(gram, int(_SPARSE_SLOWNESS * entries**2 / max(other, 1))) if is_cpu else gram
    return fits and max(order**3 / 3, gram) <= max(_TRIVIAL_WORK, _WORK_PER_ENTRY * entries)


def sketch_rank(n: int, entries: float, items: int) -> int:
    return int(min(entries / n, _MOST_NUMBERS / (items * n), _MOST_RANK, n))


def has_metric(m: int, n: int, entries: float, items: int, is_spread: bool, is_cpu: bool) -> bool:
    """Whether a matrix can have a better metric than a diagonal. Very wide sparse data cannot."""
    sides = (n, m) if is_spread or n <= m else (m, n)
    return _is_affordable(*sides, entries, items, is_cpu) or sketch_rank(n, entries, items) >= _LEAST_RANK


def _factored(matrix: Tensor, diagonal: Tensor) -> Inverse:
    """Of a positive semidefinite matrix, which is overwritten, plus a diagonal."""
    own = matrix.diagonal(0, -2, -1)
    own += diagonal + 16 * matrix.shape[-1] * torch.finfo(matrix.dtype).eps * own
    L = torch.linalg.cholesky_ex(matrix).L

    def inverse(v: Tensor) -> Tensor:
        # cholesky_solve would copy the factor, and on a GPU wait for a status.
        half = torch.linalg.solve_triangular(L, v.unsqueeze(-1), upper=False)
        return torch.linalg.solve_triangular(L.mT, half, upper=True).squeeze(-1)

    return inverse


def _by_rows(A: Matrix, W: Tensor, D: Tensor) -> Inverse:
    D = D + _WOODBURY_FLOOR * torch.finfo(A.values.dtype).eps * squares_by_column(A, W)
    inner = _factored(row_gram(A, 1 / D), 1 / W)
    return lambda v: (v - A.adjoint(inner(A.forward(v / D)))) / D


def _largest_eigenvalue(product: Callable[[Tensor], Tensor], v: Tensor) -> Tensor:
    """Of a positive semidefinite map, by Lanczos steps from v: the largest Ritz value plus its residual, (..., 1)."""
    size, before, beta = _LANCZOS_STEPS, torch.zeros_like(v), v.norm(dim=-1, keepdim=True)
    tridiagonal = v.new_zeros(*v.shape[:-1], size + 1, size + 1)
    for k in range(size):
        v = v / beta.clamp(min=torch.finfo(v.dtype).tiny)
        rest = product(v) - beta * before
        alpha = (rest * v).sum(-1, keepdim=True)
        before, v = v, rest - alpha * v
        beta = v.norm(dim=-1, keepdim=True)
        tridiagonal[..., k : k + 2, k] = torch.cat([alpha, beta], -1)
    values, vectors = symmetric_eigen(tridiagonal[..., :size, :size].nan_to_num(0, 0, 0))
    return values[..., -1:] + beta * vectors[..., -1, -1:].abs()


class Metrics:
    """Makes the metrics of one run. A sketch starts from the directions that the last one found."""

    def __init__(self, A: Matrix, batch: tuple[int, ...], rows: Reductions) -> None:
        self.rows, self.items, self.entries = rows, count_items(batch), float(rows.totals(count_entries(A))[0])
        self.random = np.random.default_rng(0)
        self.directions: Tensor | None = None
        m, n = rows.count(A.shape[0]), A.shape[1]
        self.sizes = self.entries, self.items, A.values.is_cpu
        self.has_column_gram = _is_affordable(n, m, *self.sizes)
        is_exact = self.has_column_gram or (rows is AT_HAND and m < n and _is_affordable(m, n, *self.sizes))
        # The factor by which a weight may leave its start. A larger one would magnify the rounding of products with A.
        self.range = min(torch.finfo(A.values.dtype).eps ** -0.5, _EXACT_RANGE) if is_exact else _SKETCH_RANGE

    def inverse(self, A: Matrix, W: Tensor, D: Tensor, extra: Value = 0.0) -> tuple[Inverse, Tensor]:
        """For some rows A of the matrix, W (..., rows) and D (..., n), both positive; and the D that M allows for.

        M exceeds what it must by the diagonal `extra`.
        """
        m, n = A.shape
        if self.rows is AT_HAND and m < n and _is_affordable(m, n, *self.sizes):
            return _by_rows(A, W, D + extra), D
        if self.has_column_gram:
            return _factored(self.rows.totals(column_gram(A, W))[0], D + extra), D
        return self._sketched(A, W, D + extra)

    def _noise(self, like: Tensor, *shape: int) -> Tensor:
        return upload(torch.from_numpy(self.random.standard_normal(shape)).to(like.dtype), like.device)

    def _sketched(self, A: Matrix, W: Tensor, D: Tensor) -> tuple[Inverse, Tensor]:
        """Nyström's approximation FᵀF of the Gram matrix G, in units in which G + D has a diagonal of 1."""
        n, eps = A.shape[1], torch.finfo(A.values.dtype).eps
        squares = self.rows.totals(squares_by_column(A, W))[0]
        scale, rank = (squares + D).rsqrt(), sketch_rank(n, self.entries, self.items)

        def product(vectors: Tensor) -> Tensor:
            return scale * self.rows.totals(gram_product(A, W, scale * vectors))[0]

        if self.directions is None:
            self.directions = product(self._noise(D, rank, *D.shape)).movedim(0, -1)
        basis = torch.linalg.qr(self.directions).Q
        self.directions = product(basis.movedim(-1, 0)).movedim(0, -1)
        core = basis.mT @ self.directions
        core.diagonal(0, -2, -1).add_(eps**0.5 * (1 + core.diagonal(0, -2, -1).sum(-1, keepdim=True) / rank))
        F = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(core).L, self.directions.mT, upper=False)

        def times(matrix: Tensor, v: Tensor) -> Tensor:
            return (matrix @ v.unsqueeze(-1)).squeeze(-1)

        # G − FᵀF is bounded by a multiple of G's diagonal, which spares the columns that D dominates.
        share = (squares * scale * scale).clamp(min=eps)
        unit = share.rsqrt()
        left_out = _largest_eigenvalue(
            lambda v: unit * (product((unit * v)[None])[0] - times(F.mT, times(F, unit * v))), self._noise(D, *D.shape)
        )
        bound = (_MARGIN * left_out.clamp(min=0) + eps**0.5) * share
        # Far below that bound, D would slow the steps of h and lengthen no other.
        D = D.maximum(_BOUND_SHARE * bound / (scale * scale))
        diagonal = D * scale * scale + bound
        inner = _factored((F / diagonal.unsqueeze(-2)) @ F.mT, torch.ones_like(left_out))
        return lambda v: scale * (scale * v - times(F.mT, inner(times(F, scale * v / diagonal)))) / diagonal, D
