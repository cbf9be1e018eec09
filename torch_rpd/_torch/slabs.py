"""Passes over a matrix in torch that take a slab of rows at a time, so that no temporary is as large as the matrix."""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._support.tensors import count_items, is_readable, upload
from ..operators._dense import Dense
from ..operators._sparse import Sparse

Matrix: TypeAlias = Dense | Sparse
# The numbers in a slab: what a CPU's cache holds, and elsewhere enough to make a launch worth while.
_CPU_SLAB, _DEVICE_SLAB = 2**17, 2**25
# Thinner slabs would make a product of matrices as slow as one with a vector.
_FEWEST_ROWS = 128
# SciPy's product of two sparse matrices is this much slower for each multiplication than a dense one.
_SPARSE_SLOWNESS = 100


def count_entries(A: Matrix) -> int:
    """Of one item."""
    return A.values.numel() // max(count_items(A.batch_shape), 1)


def rows_of(A: Matrix, rows: slice) -> Matrix:
    """A view."""
    if isinstance(A, Dense):
        return Dense(A.values[..., rows, :])
    first, last = int(A.indptr[rows.start]), int(A.indptr[rows.stop])
    return Sparse(A.values[first:last], A.indptr[rows.start : rows.stop + 1] - first, A.indices[first:last], A.shape[1])


def gathered(A: Matrix, rows: np.ndarray, index: Tensor) -> Matrix:
    """A copy of some rows. `index` is `rows` on the device."""
    if isinstance(A, Dense):
        return Dense(A.values.index_select(-2, index))
    starts, ends = A.indptr.numpy()[rows], A.indptr.numpy()[rows + 1]
    indptr = np.concatenate([[0], np.cumsum(ends - starts)])
    shifts, lengths = upload(torch.from_numpy(np.stack([starts - indptr[:-1], ends - starts])), index.device)
    places = shifts.repeat_interleave(lengths, output_size=int(indptr[-1]))
    places = places + torch.arange(len(places), device=index.device)
    return Sparse(A.values[places], torch.from_numpy(indptr), A.indices[places], A.shape[1])


def slabs(A: Matrix, numbers: float, fewest: int = 1) -> Iterator[tuple[slice, Matrix]]:
    """The rows and their part of A, for a pass whose temporaries would hold so many `numbers` in all. At least one."""
    m = A.shape[0]
    size = max(int(m * (_CPU_SLAB if A.values.is_cpu else _DEVICE_SLAB) / max(numbers, 1)), fewest)
    for start in range(0, max(m, 1), size):
        rows = slice(start, min(start + size, m))
        yield rows, A if size >= m else rows_of(A, rows)


def squares_by_row(A: Matrix, weights: Tensor) -> Tensor:
    """Σ_c A_jc²·weights[c]: (..., n) → (..., m)."""
    return torch.cat([S.with_values(S.values.square()).forward(weights) for _, S in slabs(A, A.values.numel())], -1)


def squares_by_column(A: Matrix, weights: Tensor) -> Tensor:
    """Σ_j A_jc²·weights[j]: (..., m) → (..., n)."""
    parts = slabs(A, A.values.numel() / max(A.shape[1] / _CPU_SLAB, 1))
    sums = (S.with_values(S.values.square()).adjoint(weights[..., rows]) for rows, S in parts)
    return sum(sums, next(sums))


def _written_out(slab: Matrix, dtype: torch.dtype) -> Tensor:
    return slab.to_dense().to(dtype)


def _suits_scipy(A: Matrix, weights: Tensor) -> bool:
    is_plain = isinstance(A, Sparse) and is_readable(A.values) and weights.dim() == 1
    return is_plain and _SPARSE_SLOWNESS * count_entries(A) ** 2 < count_items(A.shape) ** 2


def column_gram(A: Matrix, weights: Tensor) -> Tensor:
    """Aᵀ·diag(weights)·A in the dtype of the weights: (..., m) → (..., n, n)."""
    n, roots = A.shape[1], weights.sqrt()
    total = weights.new_zeros(*weights.shape[:-1], n, n)
    if _suits_scipy(A, weights):
        for rows, slab in slabs(A, A.values.numel() / max(n * n / _CPU_SLAB, 1)):
            assert isinstance(slab, Sparse)
            scaled = slab.with_values(slab.values * roots[rows][slab.rows()]).to_scipy()
            total += torch.from_numpy((scaled.T @ scaled).toarray())
        return total
    for rows, slab in slabs(A, weights.numel() * n, _FEWEST_ROWS):
        dense = _written_out(slab, weights.dtype) * roots[..., rows, None]
        total += dense.mT @ dense
    return total


def row_gram(A: Matrix, weights: Tensor) -> Tensor:
    """A·diag(weights)·Aᵀ in the dtype of the weights: (..., n) → (..., m, m)."""
    if isinstance(A, Dense):
        return column_gram(Dense(A.values.mT), weights)
    if _suits_scipy(A, weights):
        scaled = A.with_values(A.values * weights.sqrt()[A.indices]).to_scipy()
        return torch.from_numpy((scaled @ scaled.T).toarray())
    numbers = A.shape[0] * count_items(weights.shape[:-1]) * (A.shape[1] + count_entries(A))
    wide = A.with_values(A.values.to(weights.dtype))
    parts = [wide.forward(_written_out(S, weights.dtype) * weights.unsqueeze(-2)) for _, S in slabs(A, numbers)]
    return torch.cat(parts, -2)


def gram_product(A: Matrix, weights: Tensor, vectors: Tensor) -> Tensor:
    """Aᵀ·diag(weights)·A times each of the vectors (k, ..., n), in one pass."""
    each = A.shape[0] if isinstance(A, Dense) or is_readable(A.values) else count_entries(A)
    parts = slabs(A, count_items(vectors.shape[:-1]) * each / max(vectors.numel() / _CPU_SLAB, 1), _FEWEST_ROWS)
    sums = (S.adjoint(weights[..., rows] * S.forward(vectors)) for rows, S in parts)
    return sum(sums, next(sums))
