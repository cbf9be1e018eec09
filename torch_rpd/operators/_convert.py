"""From whatever a user gives as A to an operator."""

import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.checks import as_tensor, screen
from .._support.internals import stored_indices
from .._support.modes import outside_the_graph, plain_tensors
from .._support.tensors import from_numpy, to_numpy
from ._base import Operator
from ._dense import Dense
from ._sparse import Sparse


def _check_indices(name: str, indices: np.ndarray, size: int) -> None:
    if indices.size and (indices.min() < 0 or indices.max() >= size):
        raise ValueError(f"{name}'s sparse indices must lie in 0..{size - 1}, got {indices.min()}..{indices.max()}")


def _check_compressed(name: str, indptr: np.ndarray, indices: np.ndarray, count: int, shape: tuple[int, ...]) -> None:
    """`shape` has the compressed dimension first."""
    fits = len(indptr) == shape[0] + 1 and indptr[0] == 0 and indptr[-1] <= len(indices) == count
    if not fits or (indptr[1:] < indptr[:-1]).any():
        raise ValueError(f"{name}'s sparse index pointers must rise from 0 to its {count} values; rebuild the matrix")
    _check_indices(name, indices[: indptr[-1]], shape[1])


def _from_scipy(name: str, matrix: Any) -> Sparse:
    from scipy.sparse import csr_array

    if matrix.format in ("csr", "csc"):
        shape = matrix.shape if matrix.format == "csr" else matrix.shape[::-1]
        _check_compressed(name, matrix.indptr, matrix.indices, len(matrix.data), shape)
    else:
        matrix = matrix.tocoo()
        for indices, size in zip(matrix.coords, matrix.shape):
            _check_indices(name, indices, size)
    rows = matrix.tocsr()
    # A new object on the same arrays, because SciPy caches flags on a matrix and sorts it in place.
    rows = csr_array((rows.data, rows.indices, rows.indptr), shape=rows.shape)
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    indptr, indices = np.ascontiguousarray(rows.indptr, np.int64), np.ascontiguousarray(rows.indices, np.int32)
    return Sparse(as_tensor(name, rows.data), from_numpy(indptr), from_numpy(indices), rows.shape[1])


class _TorchSparse(Sparse):
    """A torch sparse tensor. Its values are read anew for each call, so that it can be trained."""

    def __init__(self, name: str, source: Tensor) -> None:
        self.source, (m, n) = source, source.shape
        self.targets: Tensor | None = None
        if source.layout == torch.sparse_coo:
            for indices, size in zip(to_numpy(stored_indices(source.detach())), (m, n)):
                _check_indices(name, indices, size)
            rows, columns = to_numpy(source.detach().coalesce().indices())
        else:
            by_rows = source.layout == torch.sparse_csr
            indptr = to_numpy(source.crow_indices() if by_rows else source.ccol_indices())
            inner = to_numpy(source.col_indices() if by_rows else source.row_indices())
            _check_compressed(name, indptr, inner, source.values().shape[0], (m, n) if by_rows else (n, m))
            outer = np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))
            rows, columns = (outer, inner) if by_rows else (inner, outer)
        keys = rows.astype(np.int64) * n + columns
        if (keys[1:] <= keys[:-1]).any():
            keys, targets = np.unique(keys, return_inverse=True)
            self.targets, columns = from_numpy(targets).to(source.device), keys % n
        self.indices = from_numpy(np.ascontiguousarray(columns, np.int32)).to(source.device)
        super().__init__(
            self._read().detach(), from_numpy(np.searchsorted(keys, np.arange(m + 1) * n)), self.indices, n
        )

    def _read(self) -> Tensor:
        values = (self.source.coalesce() if self.source.layout == torch.sparse_coo else self.source).values()
        if self.targets is None:
            return values
        return values.new_zeros(self.indices.shape[0]).index_add(0, self.targets, values)

    def _prepared(self, prototype: Tensor) -> Sparse:
        if torch.compiler.is_compiling():
            # The compiler can take neither a sparse tensor nor a view of its values.
            return outside_the_graph(lambda: self.with_values(self._read().to(prototype.dtype, copy=True)))
        return self.with_values(self._read().to(prototype.dtype))


def as_operator(name: str, A: Any) -> tuple[Operator, Tensor | None]:
    """The operator, and the mask of batch items that hold NaN or infinity, if some do."""
    if isinstance(A, Operator):
        return A, None
    if isinstance(A, Tensor):
        is_sparse = A.layout != torch.strided
    else:
        is_sparse = "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(A)
    if not is_sparse:
        values = as_tensor(name, A)
        if values.dim() < 2:
            raise ValueError(f"{name} must have shape (..., m, n), got {tuple(values.shape)}; one row is {name}[None]")
        clean, has_nan = screen(name, values, 2)
        assert isinstance(clean, Tensor)
        return Dense(clean), has_nan
    return outside_the_graph(_as_sparse, name, A), None


def _as_sparse(name: str, A: Any) -> Sparse:
    if len(A.shape) != 2 or A.shape[1] >= 2**31 or (isinstance(A, Tensor) and A.dense_dim()):
        raise ValueError(
            f"a sparse {name} must be one matrix (m, n) with n < 2³¹, got shape {tuple(A.shape)}; "
            "a batch shares it, or use a dense tensor"
        )
    if isinstance(A, Tensor) and (
        A.layout not in (torch.sparse_coo, torch.sparse_csr, torch.sparse_csc) or A.is_complex()
    ):
        raise TypeError(f"a sparse {name} must be real and COO, CSR or CSC, got {A.dtype} in {A.layout}")
    with plain_tensors():
        sparse = _TorchSparse(name, A) if isinstance(A, Tensor) else _from_scipy(name, A)
    screen(f"{name}'s values", sparse.values, 1)
    return sparse
