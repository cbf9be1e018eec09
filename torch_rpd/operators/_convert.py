"""From whatever a user gives as A to an operator."""

import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.checks import as_tensor, screen
from .._support.internals import IS_RECENT, stored_indices
from .._support.modes import is_transformed, outside_the_graph, plain_tensors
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
    if not (is_canonical := rows.has_canonical_format):
        rows = rows.copy()
        rows.sum_duplicates()
    indptr, indices = np.array(rows.indptr, np.int64), np.ascontiguousarray(rows.indices, np.int32)
    parts = as_tensor(name, rows.data), from_numpy(indptr), from_numpy(indices), rows.shape[1]
    if matrix.format != "csr":
        return Sparse(*parts)
    found = _SciPySparse(*parts)
    found.source = matrix
    found.arrays = (matrix.data, matrix.indices, indptr if is_canonical else matrix.indptr.copy())
    found.name = name
    return found


class _SciPySparse(Sparse):
    """On the arrays of a CSR matrix, whose methods may rearrange them in place."""

    source: Any
    arrays: tuple
    name: str

    def _prepared(self, prototype: Tensor) -> Sparse:
        own = self if torch.compiler.is_compiling() or self._is_current() else _as_sparse(self.name, self.source)
        if own.shape != self.shape:
            raise ValueError(f"{self.name} has changed its shape from {self.shape}; build the Problem again")
        return Sparse._prepared(own, prototype)

    def _is_current(self) -> bool:
        (data, indices, indptr), source = self.arrays, self.source
        is_same = source.data is data and source.indices is indices and source.shape == self.shape
        return is_same and np.array_equal(source.indptr, indptr)


def _indices_of(source: Tensor) -> list[Tensor]:
    source = source.detach()
    if source.layout == torch.sparse_coo:
        return [stored_indices(source)]
    if source.layout == torch.sparse_csr:
        return [source.crow_indices(), source.col_indices()]
    return [source.ccol_indices(), source.row_indices()]


class _TorchSparse(Sparse):
    """A torch sparse tensor. Its values are read anew for each call, so that it can be trained."""

    _name, _pattern = "A", list[Tensor]()  # for older pickles

    def __init__(self, name: str, source: Tensor) -> None:
        self._name, self._pattern = name, [indices.clone() for indices in _indices_of(source)]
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
        self.indices = from_numpy(np.array(columns, np.int32)).to(source.device)
        super().__init__(
            self._read().detach(), from_numpy(np.searchsorted(keys, np.arange(m + 1) * n)), self.indices, n
        )

    def _read(self) -> Tensor:
        if not IS_RECENT and is_transformed():
            raise RuntimeError("under torch.func, a torch sparse matrix needs torch 2.13 or later; give it as SciPy's")
        values = (self.source.coalesce() if self.source.layout == torch.sparse_coo else self.source).values()
        if self.targets is None:
            return values
        return values.new_zeros(self.indices.shape[0]).index_add(0, self.targets, values)

    def _current(self) -> "_TorchSparse":
        """Anew if the pattern has changed in place. A device is not waited for, so there only its length counts."""
        found = _indices_of(self.source)
        is_same = [a.shape == b.shape and (not a.is_cpu or torch.equal(a, b)) for a, b in zip(found, self._pattern)]
        if self.source.shape != self.shape:
            raise ValueError(f"{self._name} has changed its shape from {self.shape}; build the Problem again")
        return self if is_same and all(is_same) else _as_sparse(self._name, self.source)  # type: ignore[return-value]

    def _prepared(self, prototype: Tensor) -> Sparse:
        if torch.compiler.is_compiling():
            # The compiler can take neither a sparse tensor nor a view of its values.
            return outside_the_graph(self._with_values_of_today, prototype.dtype, True)
        return self._with_values_of_today(prototype.dtype, False)

    def _with_values_of_today(self, dtype: torch.dtype, copy: bool) -> Sparse:
        with plain_tensors():
            own = self._current()
        return own.with_values(own._read().to(dtype, copy=copy))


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


def as_finite_operator(name: str, A: Any) -> Operator:
    """For a part of another operator, which has no place for a mask of bad items."""
    operator, has_nan = as_operator(name, A)
    if has_nan is not None:
        raise ValueError(f"{name} must be finite, got NaN or infinity; remove or impute them")
    return operator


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
