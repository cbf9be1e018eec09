"""The patterns that A and Q have in any bases of the groups: a group's rows or columns share their entries."""

import functools
from typing import NamedTuple

import numpy as np

from ..._formulas.pieces import Piece
from ..linalg.host_matrix import HostMatrix
from ..plan import HostProblem

# The lengths of the pieces, each with the size of its groups.
Groups = tuple[tuple[int, int], ...]
# A pattern has at most the first number of entries, and is remembered for later calls up to the second.
_MOST_ENTRIES, _MOST_REMEMBERED_ENTRIES = 2**25, 2**19


class Pattern(NamedTuple):
    """`places` says where each value of the given matrix goes. A full matrix has no `indices`."""

    shape: tuple[int, int]
    indptr: np.ndarray
    indices: np.ndarray
    places: np.ndarray

    def matrix(self) -> HostMatrix:
        """With values of its own, in float64."""
        (m, n), entries = self.shape, int(self.indptr[-1])
        if len(self.indices) < entries:
            return HostMatrix(np.empty((1, m, n)), None, m, n)
        return HostMatrix(np.empty((1, 1, entries)), (self.indptr, self.indices), m, n)


def groups_of(pieces: tuple[Piece, ...]) -> Groups:
    return tuple([(piece.stop - piece.start, piece.group) for piece in pieces])


def group_sizes(groups: Groups) -> np.ndarray:
    """Of each group, where an entry outside any is one of size 1."""
    return np.repeat([size for _, size in groups], [length // size for length, size in groups]).astype(np.int64)


def _filled(key: tuple, row_groups: Groups, column_groups: Groups) -> Pattern | None:
    """`key` is a `HostMatrix.pattern_key`."""
    from scipy.sparse import csr_array

    (m, n), heights, widths = key[:2], group_sizes(row_groups), group_sizes(column_groups)
    if len(key) == 2:
        if m * n > _MOST_ENTRIES:
            return None
        indptr = np.arange(m + 1, dtype=np.uint64) * np.uint64(n)
        return Pattern((m, n), indptr, np.zeros(0, np.uint32), np.arange(m * n, dtype=np.uint32))
    starts, columns = np.frombuffer(key[2], np.int64), np.frombuffer(key[3], np.int32)
    rows = np.arange(m).repeat(starts[1:] - starts[:-1])
    of_rows, of_columns = (np.arange(len(sizes)).repeat(sizes) for sizes in (heights, widths))
    ends = of_rows[rows], of_columns[columns]
    blocks = csr_array((np.ones(len(rows), bool), ends), shape=(len(heights), len(widths)))
    if heights @ (blocks @ widths) > _MOST_ENTRIES:
        return None
    whole = blocks[of_rows][:, of_columns]
    whole.sort_indices()
    places = np.searchsorted(np.arange(m).repeat(np.diff(whole.indptr)) * n + whole.indices, rows * n + columns)
    return Pattern((m, n), whole.indptr.astype(np.uint64), whole.indices.astype(np.uint32), places.astype(np.uint32))


_remembered = functools.lru_cache(maxsize=16)(_filled)


def pattern_in_bases(matrix: HostMatrix, rows: Groups, columns: Groups) -> Pattern | None:
    most = matrix.record.entries * max([size for _, size in rows]) * max([size for _, size in columns])
    is_small = min(most, matrix.record.m * matrix.record.n) <= _MOST_REMEMBERED_ENTRIES
    return (_remembered if is_small else _filled)(matrix.pattern_key, rows, columns)


def patterns_of(host: HostProblem) -> list[Pattern] | None:
    """That of A, and that of Q if there is one. None if they are too large."""
    columns, rows = groups_of(host.plan.key.h_pieces), groups_of(host.plan.key.J_pieces)
    found = [pattern_in_bases(host.matrix, rows, columns)]
    found += [] if host.quadratic is None else [pattern_in_bases(host.quadratic, columns, columns)]
    patterns = [pattern for pattern in found if pattern is not None]
    return patterns if len(patterns) == len(found) else None
