"""A matrix in memory, and how the loops that are compiled for each dtype and layout read its rows."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._native.annotations import Variant
from ..._native.routines import array_at, inlined, on_stack
from .rows import own

# A row with an intercept is written out on the stack, so it has at most so many stored entries.
LONGEST_ROW = 2**14
row_memory = on_stack(16 + 12 * (LONGEST_ROW + 2))


class Matrix(NamedTuple):
    """The shape, the number of stored entries, their addresses, and the cells of the products for their `Storage`.

    With the address of a `shift`, the matrix is (stored − shift, 1), and n counts its last column.
    With that of a `team`, products are spread over threads. Each then has the rows from its `first` to its m.
    """

    m: int
    n: int
    entries: int
    values: int
    indptr: int
    indices: int
    multiply: int
    subtract_adjoint: int
    squares: int
    scatter: int
    shift: int = 0
    first: int = 0
    team: int = 0


NO_MATRIX = Matrix(*[0] * len(Matrix._fields))


@inlined
def changed(A: Matrix, values: int, first: int, m: int) -> Matrix:
    cells = A.multiply, A.subtract_adjoint, A.squares, A.scatter
    return Matrix(m, A.n, A.entries, values, A.indptr, A.indices, *cells, A.shift, first, A.team)


@inlined
def of_item(A: Matrix, offsets: np.ndarray, item: int) -> Matrix:
    """`offsets` are in bytes, for each item or for all."""
    return changed(A, A.values + offsets[own(offsets, item)], A.first, A.m)


class Readable(NamedTuple):
    """`values` and `pattern` as `rows.py` takes them. `intercept` is None, or the shift and room for one row."""

    values: Any
    pattern: Any
    intercept: Any


@inlined
def _dense(dtype: Any, A: Matrix) -> tuple:
    return array_at(dtype, A.values, (A.m, A.n - (A.shift != 0))), None


@inlined
def _sparse(dtype: Any, A: Matrix) -> tuple:
    pattern = array_at(np.uint64, A.indptr, (A.m + 1,)), array_at(np.uint32, A.indices, (A.entries,))
    return array_at(dtype, A.values, (1, A.entries)), pattern


@inlined
def _no_intercept(dtype: Any, A: Matrix, memory: int) -> None:
    return None


@inlined
def _dense_intercept(dtype: Any, A: Matrix, memory: int) -> tuple:
    return array_at(dtype, A.shift, (A.n - 1,)), array_at(dtype, memory, (1, A.n)), None


@inlined
def _sparse_intercept(dtype: Any, A: Matrix, memory: int) -> tuple:
    length = LONGEST_ROW + 2
    pattern = array_at(np.uint64, memory, (2,)), array_at(np.uint32, memory + 16, (length,))
    return array_at(dtype, A.shift, (A.n - 1,)), array_at(dtype, memory + 16 + 4 * length, (1, length)), pattern


@dataclasses.dataclass(frozen=True, eq=False)
class Storage(Variant):
    dtype: Any
    stored: Callable[..., tuple]
    intercept: Callable[..., Any]


def _storage(dtype: type, is_sparse: bool, has_intercept: bool) -> Storage:
    name = f"{dtype.__name__}_{'sparse' if is_sparse else 'dense'}" + "_intercept" * has_intercept
    intercept = _sparse_intercept if is_sparse else _dense_intercept
    return Storage(name, dtype, _sparse if is_sparse else _dense, intercept if has_intercept else _no_intercept)


# By the dtype, whether the matrix is sparse, and whether it has an intercept; and those that have none.
STORAGES = {key: _storage(*key) for key in itertools.product((np.float32, np.float64), (False, True), (False, True))}
STORED = [storage for (_, _, has_intercept), storage in STORAGES.items() if not has_intercept]


@inlined
def stored(storage: Storage, A: Matrix) -> tuple:
    """(values, pattern)."""
    return storage.stored(storage.dtype, A)


@inlined
def readable(storage: Storage, A: Matrix, memory: int) -> Readable:
    """`memory` is the caller's `row_memory()`."""
    values, pattern = storage.stored(storage.dtype, A)
    return Readable(values, pattern, storage.intercept(storage.dtype, A, memory))


@inlined
def _write_out(values: Any, pattern: Any, j: Any, shift: Any, row: Any, row_pattern: Any) -> None:
    if pattern is None:
        for k in range(np.uint64(len(shift))):
            row[0, k] = values[j, k] - shift[k]
        row[0, len(shift)] = 1
        return
    (indptr, indices), (row_indptr, row_indices) = pattern, row_pattern
    first, length = indptr[j], indptr[j + np.uint64(1)] - indptr[j]
    for k in range(length):
        row_indices[k], row[0, k] = indices[first + k], values[0, first + k] - shift[indices[first + k]]
    row_indices[length], row[0, length], row_indptr[0], row_indptr[1] = len(shift), 1, 0, length + np.uint64(1)


@inlined
def _row(values: Any, pattern: Any, intercept: Any, j: Any) -> tuple:
    if intercept is None:
        return values, pattern, j
    _write_out(values, pattern, j, *intercept)
    return intercept[1], intercept[2], np.uint64(0)


@inlined
def row_of(A: Readable, j: Any) -> tuple:
    """(values, pattern, row), as `rows.py` takes them. One with an intercept is written out, over the last."""
    return _row(A.values, A.pattern, A.intercept, np.uint64(j))
