"""A packed problem as the NumPy arrays that the solver's and the gradient's kernels read. A is not copied."""

from typing import Annotated, NamedTuple, TypeAlias

import numpy as np
from numba import types
from torch import Tensor

from ..._problem.packed import Packed
from ..._support.tensors import Shape, count_items
from ...functions._terms.packed import SLOTS, PackedTerm
from ...operators._sparse import Sparse
from . import as_array, as_pattern
from .lanes import padded_length
from .matrix import Matrix, product_addresses
from .pieces import BUFFER_ROWS, NO_PIECES, Pieces, as_records
from .sides import CHUNK, over_chunks

Tables: TypeAlias = Annotated[np.ndarray, types.float64[:, :, ::1]]
Integers: TypeAlias = Annotated[np.ndarray, types.int64[::1]]
_INDEX = np.dtype(np.uint32)


class TermArrays(NamedTuple):
    """`tables` is (items or 1, SLOTS, padded size). A term of the scalar family needs no `pieces`."""

    size: int
    is_family: bool
    tables: Tables
    pieces: Pieces


class Arrays(NamedTuple):
    """Item b has the matrix whose values are at addresses[b]."""

    A: Matrix
    addresses: Integers
    h: TermArrays
    J: TermArrays


class HostMatrix:
    """`values` is (matrices, m, n), or (1, 1, nonzeros) with a `pattern`. It keeps alive what `record` points at."""

    def __init__(self, values: np.ndarray, pattern: tuple[np.ndarray, np.ndarray] | None, m: int, n: int) -> None:
        self.values, self.pattern, self.types = values, pattern, (values.dtype, None if pattern is None else _INDEX)
        start, places = values.ctypes.data, (0, 0) if pattern is None else [part.ctypes.data for part in pattern]
        entries = values.shape[1] * values.shape[2]
        self.record = Matrix(m, n, entries, start, *places, *product_addresses(*self.types))
        self.addresses = start + entries * values.itemsize * np.arange(len(values))

    def coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each stored value."""
        rows, columns = (np.arange(size, dtype=np.int32) for size in self.record[:2])
        if self.pattern is None:
            return rows.repeat(len(columns)), np.tile(columns, len(rows))
        return rows.repeat(np.diff(self.pattern[0].view(np.int64))), self.pattern[1].view(np.int32)

    def pattern_key(self) -> tuple:
        """Equal for equal patterns."""
        return *self.record[:2], *[part.tobytes() for part in self.pattern or ()]


def _term_arrays(term: PackedTerm, batch: Shape, dtype: np.dtype) -> TermArrays:
    """Numbers are first rounded as the problem's tensors are."""
    size, is_family = term.pieces[-1].stop, term.is_family()
    is_shared = not any([isinstance(value, Tensor) and value.dim() > 1 for value in term.values])
    tables = np.zeros((*(() if is_shared else batch), SLOTS, padded_length(size)))
    for piece, values in term.by_piece():
        for slot, value in enumerate(values):
            if isinstance(value, Tensor):
                tables[..., slot, piece.start : piece.stop] = value.numpy(force=True)
            elif value:
                tables[..., slot, piece.start : piece.stop] = dtype.type(value)
    if not is_family:
        over_chunks.load()
    pieces = NO_PIECES if is_family else as_records(term.pieces)
    return TermArrays(size, is_family, tables.reshape(-1, *tables.shape[-2:]), pieces)


class HostProblem:
    def __init__(self, packed: Packed) -> None:
        A, batch, values = packed.A, packed.batch, as_array(packed.A.values)
        pattern, count = as_pattern(A.indptr, A.indices) if isinstance(A, Sparse) else None, count_items(A.batch_shape)
        matrices = values.reshape(count, *A.shape) if pattern is None else values.reshape(1, 1, -1)
        self.packed, self.matrix, self.count = packed, HostMatrix(matrices, pattern, *A.shape), count_items(batch)
        # The matrix of each item, or of all.
        self.owners = np.arange(count)
        if count > 1 and A.batch_shape != batch:
            self.owners = np.broadcast_to(self.owners.reshape(A.batch_shape), batch).flatten()
        h, J = _term_arrays(packed.h, batch, values.dtype), _term_arrays(packed.J, batch, values.dtype)
        self.arrays = Arrays(self.matrix.record, self.matrix.addresses[self.owners], h, J)


def new_buffer(term: TermArrays, least: int = 0) -> np.ndarray:
    """Scratch memory for `pieces`, for one thread and at least `least` entries at a time."""
    if not len(term.pieces):
        return np.empty((BUFFER_ROWS, 0))
    return np.zeros((BUFFER_ROWS, max(least, min(CHUNK, term.size), int(term.pieces["group"].max()))))
