"""A batch of matrices in NumPy arrays, with the record by which kernels read it."""

from typing import Any

import numpy as np

from ..._native.annotations import Indices, Integers, Pointers, Vector
from ..._native.memory import address
from ..._native.routines import entry_point
from .matrix import PRODUCT_CELLS
from .storage import STORAGES, Matrix

# With a larger share of nonzeros, a dense row is the quicker one to read.
_SPARSE_DENSITY = 0.25
# Below this many entries, looking for zeros costs more than it saves.
_FEWEST_ENTRIES = 2**9


class HostMatrix:
    """`values` is (matrices, m, n), or (matrices, 1, nonzeros) with a `pattern`. `record` points into them."""

    _key: tuple = ()

    def __init__(
        self,
        values: np.ndarray,
        pattern: tuple[np.ndarray, np.ndarray] | None,
        m: int,
        n: int,
        shift: np.ndarray | None = None,
    ) -> None:
        self.values, self.pattern, self.shift = values, pattern, shift
        self.storage = storage = STORAGES[values.dtype.type, pattern is not None, shift is not None]
        indptr, indices = (0, 0) if pattern is None else map(address, pattern)
        entries, of_shift = values.shape[1] * values.shape[2], 0 if shift is None else address(shift)
        fields = (m, n, entries, address(values), indptr, indices, *PRODUCT_CELLS[storage], of_shift, 0, 0)
        self.record = tuple.__new__(Matrix, fields)

    def offsets(self, owners: np.ndarray) -> np.ndarray:
        """Of these matrices' values, in bytes."""
        return owners if len(self.values) == 1 else owners * (self.record.entries * self.values.itemsize)

    def coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each stored value."""
        rows, columns = (np.arange(size, dtype=np.int32) for size in self.record[:2])
        if self.pattern is None:
            return rows.repeat(len(columns)), np.tile(columns, len(rows))
        return rows.repeat(np.diff(self.pattern[0]).astype(np.int64)), self.pattern[1].view(np.int32)

    def diagonals(self) -> np.ndarray:
        """(matrices, n), of square ones."""
        if self.pattern is None:
            return self.values.diagonal(0, 1, 2)
        (rows, columns), found = self.coordinates(), np.zeros((len(self.values), self.record.n))
        found[:, rows[rows == columns]] = self.values[:, 0, rows == columns]
        return found

    @property
    def pattern_key(self) -> tuple:
        """Equal for equal patterns."""
        # `cached_property` has one lock for all instances in Python 3.11, which a fork can leave held.
        self._key = self._key or (*self.record[:2], *[part.tobytes() for part in self.pattern or ()])
        return self._key

    def without_zeros(self) -> "HostMatrix":
        """A dense one on the entries that are nonzero in some matrix."""
        if self.pattern is not None:
            return self
        (m, n), flat = self.record[:2], self.values.reshape(len(self.values), 1, self.record.entries)
        places, pattern = nonzero_pattern(flat[:, 0], m, n)
        return HostMatrix(flat.take(places, -1), pattern, m, n)

    @staticmethod
    def of_scipy(matrix: Any) -> "HostMatrix":
        """In float64, from compressed rows without repeated entries."""
        pattern = matrix.indptr.astype(np.uint64), matrix.indices.astype(np.uint32)
        return HostMatrix(np.array(matrix.data, np.float64).reshape(1, 1, -1), pattern, *matrix.shape)


def is_mostly_zeros(matrix: np.ndarray) -> bool:
    """By some rows of the first item of (..., m, n)."""
    m, n = matrix.shape[-2:]
    if m * n < _FEWEST_ENTRIES or not matrix.size:
        return False
    sample = matrix[(0,) * (matrix.ndim - 2)][:: max(m // 31, 1)]
    return bool(np.count_nonzero(sample != 0) <= _SPARSE_DENSITY * sample.size)


def nonzero_pattern(flat: np.ndarray, m: int, n: int) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """The flat indices at which some matrix of (matrices, m·n) is nonzero, and their pattern."""
    places = ((flat != 0).any(0) if len(flat) != 1 else flat[0] != 0).nonzero()[0]
    return places, pattern_of(places, m, n)


def pattern_of(places: np.ndarray, m: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """indptr and indices, from rising flat indices."""
    indptr, indices = np.empty(m + 1, np.uint64), np.empty(len(places), np.uint32)
    _split_places(places, n, indptr, indices)
    return indptr, indices


@entry_point
def _split_places(places: Integers, n: int, indptr: Pointers, indices: Indices) -> None:
    k = 0
    for j in range(len(indptr)):
        indptr[j] = k
        while k < len(places) and places[k] < (j + 1) * n:
            indices[k], k = places[k] - j * n, k + 1


@entry_point
def count_columns(indices: Indices, counts: Vector) -> None:
    """Add each column's entries. Unlike np.bincount, this does not copy the indices."""
    for column in indices:
        counts[column] += 1


def column_counts(indices: np.ndarray, columns: int) -> np.ndarray:
    count_columns(np.ascontiguousarray(indices).view(np.uint32), counts := np.zeros(columns))
    return counts


@entry_point
def _number_columns(indices: Indices, numbers: Indices, kept: Integers, renumbered: Indices) -> int:
    for column in indices:
        numbers[column] = 1
    count = 0
    for column in range(len(numbers)):
        kept[count], numbers[column], count = column, count, count + np.int64(numbers[column])  # type: ignore[assignment]
    for k in range(len(indices)):
        renumbered[k] = numbers[indices[k]]
    return count


def without_empty_columns(indices: np.ndarray, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """The columns that have an entry, and the indices into those."""
    kept, renumbered = np.empty(min(columns, len(indices) + 1), np.int64), np.empty_like(indices)
    return kept[: _number_columns(indices, np.zeros(columns, np.uint32), kept, renumbered)], renumbered


@entry_point
def _transpose(indptr: Pointers, indices: Indices, starts: Pointers, rows: Indices, places: Integers) -> None:
    """`starts` has two entries more than there are columns, all 0."""
    for k in range(indptr[-1]):
        starts[indices[k] + 2] += 1
    for column in range(2, len(starts)):
        starts[column] += starts[column - 1]
    for j in range(len(indptr) - 1):
        for k in range(indptr[j], indptr[j + 1]):
            place = starts[indices[k] + 1]
            starts[indices[k] + 1], rows[place], places[place] = place + np.uint64(1), j, k


def transposed_pattern(indptr: np.ndarray, indices: np.ndarray, columns: int) -> tuple[np.ndarray, ...]:
    """Its indptr and indices, and the place that each of its entries has in the given one."""
    starts = np.zeros(columns + 2, np.uint64)
    rows = np.empty(indptr[-1], np.uint32)
    places = np.empty(indptr[-1], np.int64)
    _transpose(indptr, indices, starts, rows, places)
    return starts[:-1], rows, places
