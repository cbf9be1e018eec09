"""A packed problem as the NumPy arrays that the solver's and the gradient's kernels read.

A matrix is not copied, unless it is dense and mostly zeros. Gradients do not pass through here, so none is lost.
"""

import contextlib
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._cpu.linalg.matrix import PRODUCT_CELLS
from .._cpu.linalg.storage import NO_MATRIX, STORAGES, Matrix
from .._cpu.sides import CHUNK
from .._cpu.terms import Buffer
from .._cpu.terms.pieces import NO_PIECES, Pieces, as_records
from .._formulas.pieces import Param
from .._kernels.cpu import as_array, as_pattern
from .._native.annotations import Integers, Table, Tables
from .._native.memory import padded_length
from .._native.team import Team
from .._support.tensors import Shape, count_items
from ..functions._terms.packed import PackedTerm
from ..operators._dense import Dense
from ..operators._intercept import WithIntercept
from ..operators._patterns import is_mostly_zeros, without_zeros
from ..operators._sparse import Sparse
from .packed import Packed

# Looking for the zeros of a larger dense matrix would take too much memory.
_MOST_COMPRESSED = 2**26
# One problem gets a thread for so many entries of A and for each column, but no more than the last number: T threads
# shorten the dual steps T times.
_ENTRIES_A_THREAD, _COLUMN_ENTRIES, _MOST_THREADS = 2**20, 4, 8
_NO_Q = NO_MATRIX, np.zeros(1, np.int64), np.zeros((1, 0))


class TermArrays(NamedTuple):
    """`tables` is (items or 1, SLOTS, padded size). A term of the scalar family needs no `pieces`."""

    size: int
    is_family: bool
    tables: Tables
    pieces: Pieces


class Arrays(NamedTuple):
    """Item b has the matrices whose values are at addresses[b] and Q_addresses[b], and row b of `Q_diagonals`.

    Each of those has a single entry if the batch shares it. Without a Q, that matrix has no rows.
    """

    A: Matrix
    addresses: Integers
    Q: Matrix
    Q_addresses: Integers
    Q_diagonals: Table
    h: TermArrays
    J: TermArrays


class HostMatrix:
    """`values` is (matrices, m, n), or (matrices, 1, nonzeros) with a `pattern`. `record` points into them."""

    def __init__(
        self,
        values: np.ndarray,
        pattern: tuple[np.ndarray, np.ndarray] | None,
        m: int,
        n: int,
        shift: np.ndarray | None = None,
    ) -> None:
        self.values, self.pattern, self.shift = values, pattern, shift
        self.storage = STORAGES[values.dtype.type, pattern is not None, shift is not None]
        start, places = values.ctypes.data, (0, 0) if pattern is None else [part.ctypes.data for part in pattern]
        entries = values.shape[1] * values.shape[2]
        routines, of_shift = PRODUCT_CELLS[self.storage], 0 if shift is None else shift.ctypes.data
        self.record = Matrix._make([m, n, entries, start, *places, *routines, of_shift, 0, 0])
        self.addresses = entries * values.itemsize * np.arange(len(values))

    @staticmethod
    def of(A: Dense | Sparse | WithIntercept) -> "HostMatrix":
        if isinstance(A, WithIntercept):
            X = HostMatrix.of(A.X)
            return HostMatrix(X.values, X.pattern, *A.shape, as_array(A.shift))
        values, count = as_array(A.values), count_items(A.batch_shape)
        if isinstance(A, Dense):
            return HostMatrix(values.reshape(count, *A.shape), None, *A.shape)
        return HostMatrix(values.reshape(count, 1, values.shape[-1]), as_pattern(A.indptr, A.indices), *A.shape)

    def coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each stored value."""
        rows, columns = (np.arange(size, dtype=np.int32) for size in self.record[:2])
        if self.pattern is None:
            return rows.repeat(len(columns)), np.tile(columns, len(rows))
        return rows.repeat(np.diff(self.pattern[0]).astype(np.int64)), self.pattern[1].view(np.int32)

    def pattern_key(self) -> tuple:
        """Equal for equal patterns."""
        return *self.record[:2], *[part.tobytes() for part in self.pattern or ()]


def _term_arrays(term: PackedTerm, batch: Shape, dtype: np.dtype) -> TermArrays:
    """Numbers are first rounded as the problem's tensors are."""
    size, is_family = term.pieces[-1].stop, term.is_family()
    is_shared = not any([isinstance(value, Tensor) and value.dim() > 1 for value in term.values])
    tables = np.zeros((*(() if is_shared else batch), Param.COUNT, padded_length(size)))
    for piece, values in term.by_piece():
        for slot, value in enumerate(values):
            if isinstance(value, Tensor):
                tables[..., slot, piece.start : piece.stop] = value.numpy(force=True)
            elif value:
                tables[..., slot, piece.start : piece.stop] = dtype.type(value)
    pieces = NO_PIECES if is_family else as_records(term.pieces)
    return TermArrays(size, is_family, tables.reshape(-1, *tables.shape[-2:]), pieces)


def _compressed(A: Dense | Sparse) -> Dense | Sparse:
    is_worth_it = isinstance(A, Dense) and A.values.numel() <= _MOST_COMPRESSED and is_mostly_zeros(A.values)
    return without_zeros(A) if is_worth_it else A  # type: ignore[arg-type]


def _owners(own: Shape, batch: Shape) -> np.ndarray:
    """The matrix of each item, or of all."""
    owners = np.arange(count_items(own))
    return np.broadcast_to(owners.reshape(own), batch).flatten() if len(owners) > 1 and own != batch else owners


class HostProblem:
    """`A` is the operator that `matrix` shows, and `quadratic` shows Q."""

    def __init__(self, packed: Packed, A: WithIntercept | None = None) -> None:
        """`A` stands in for the packed matrix, which is then its X."""
        self.packed, self.count, batch = packed, count_items(packed.batch), packed.batch
        self.A = A or _compressed(packed.A)
        self.matrix, self.owners = HostMatrix.of(self.A), _owners(self.A.batch_shape, batch)
        self.quadratic, of_Q, dtype = None, _NO_Q, self.matrix.values.dtype
        if packed.Q is not None:
            self.quadratic, owners = HostMatrix.of(_compressed(packed.Q)), _owners(packed.Q.batch_shape, batch)
            diagonals = as_array(packed.Q.diagonal()).reshape(-1, self.A.shape[1])[owners].astype(np.float64)
            of_Q = self.quadratic.record, self.quadratic.addresses[owners], np.maximum(diagonals, 0.0)
        h, J = _term_arrays(packed.h, batch, dtype), _term_arrays(packed.J, batch, dtype)
        self.arrays = Arrays(self.matrix.record, self.matrix.addresses[self.owners], *of_Q, h, J)
        self.team: Team | None = None
        self.team_arrays = self.arrays

    def form_team(self) -> None:
        """For a single large problem. `team_arrays` spread their products, and so serve one caller at a time."""
        A = self.arrays.A
        parts = min(torch.get_num_threads(), A.entries // (_ENTRIES_A_THREAD + _COLUMN_ENTRIES * A.n), _MOST_THREADS)
        if self.count == 1 and parts > 1:
            self.team = Team(parts, A.n)
            self.team_arrays = self.arrays._replace(A=A._replace(team=self.team.address))

    def helped(self) -> contextlib.AbstractContextManager:
        """The team's threads wait for work while this lasts."""
        return contextlib.nullcontext() if self.team is None else self.team.helping()


def new_buffer(size: int, pieces: np.ndarray, least: int = 0) -> np.ndarray:
    """Scratch memory for a side's `pieces`, for one thread and at least `least` entries at a time."""
    if not len(pieces):
        return np.empty((Buffer.COUNT, 0))
    return np.zeros((Buffer.COUNT, max(least, min(CHUNK, size), int(pieces["group"].max()))))
