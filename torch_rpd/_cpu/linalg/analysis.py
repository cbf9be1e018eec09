"""Where the entries of L lie, in the factor L·D·Lᵀ of [[Q + diagonal, Aᵀ], [A, −diagonal]].

That depends only on the patterns of Q and A, so a batch shares it, and so do calls that follow each other.
A node is a column of A or, from n on, a row. The first nodes of the order have sparse columns of L, and the rest form
one dense block.
"""

import collections
import os
import threading
from typing import Annotated, NamedTuple, TypeAlias

import numpy as np

from ..._native.annotations import Array, Indices, Slots
from ..._native.memory import PADDING
from ..._native.routines import entry_point
from ..plan import forget_plans
from . import cholesky
from .cholesky import Cholesky
from .host_matrix import HostMatrix
from .ordering import Lists, minimum_degree

IndexTable: TypeAlias = Annotated[np.ndarray, Array(np.uint32, 2)]


class Pivot(Slots):
    NODE: int  # the node at each position
    COLUMN_START: int  # where that column's entries of L begin, and that row's
    ROW_START: int
    COMPONENT: int  # by node, one of its connected component; the last entry is for the largest


class Entry(Slots):
    ROW: int  # by column, the row of each entry of L
    COLUMN: int  # by row, its column, and its place among the first
    PLACE: int


# A multiplication in the dense block is this many times quicker than a sparse one, in a factorisation and in a solve.
_DENSE_FACTOR_SPEED, _DENSE_SOLVE_SPEED = 4.0, 3.0
# In visits to an entry of A: a sparse multiplication, and the analysis for each entry, row and column.
SPARSE_COST, ANALYSIS_COST = 2.0, 300.0
# The overhead of a loop, in sparse multiplications.
_LOOP_COST = 4.0
# The analyses that are remembered, and the entries of L that they may have together.
_MOST_REMEMBERED, _MOST_REMEMBERED_ENTRIES = 16, 2**23


class Structure(NamedTuple):
    """A factor is one vector: the dense block's table, the sparse entries of L, and 1/D by position.

    `places` says where in it each stored value of A and then of Q goes.
    """

    pivots: IndexTable
    entries: IndexTable
    places: Indices
    sparse_pivots: int
    table_rows: int
    table_columns: int


NO_STRUCTURE = Structure(np.zeros((4, 1), np.uint32), np.zeros((3, 0), np.uint32), np.zeros(0, np.uint32), 0, 0, 0)


class Analysis(NamedTuple):
    """`size` is the length of a factor. The costs are in sparse multiplications."""

    structure: Structure
    size: int
    factor_cost: float
    solve_cost: float


@entry_point
def _walk_rows(
    indptr: Indices, indices: Lists, pivots: IndexTable, work: IndexTable, entries: IndexTable, stop: int
) -> None:
    """Row j of L is the part of the elimination tree between j and its earlier neighbours. Only columns below `stop`.

    `work` holds the positions of the nodes, the tree, marks, and for each column a count or, if there are `entries`
    to fill, its next place.
    """
    position, parent, mark, following = work[0], work[1], work[2], work[3]
    count = 0
    for j in range(len(indptr) - 1):
        node, parent[j], mark[j], pivots[Pivot.ROW_START, j] = pivots[Pivot.NODE, j], len(indptr), j, count
        for place in range(indptr[node], indptr[node + 1]):
            k = np.int64(position[indices[place]])
            while k < j and k < stop and mark[k] != j:
                if entries.shape[1]:
                    entries[Entry.ROW, following[k]] = j
                    entries[Entry.COLUMN, count] = k
                    entries[Entry.PLACE, count] = following[k]
                mark[k], following[k], count = j, following[k] + 1, count + 1
                parent[k] = j if parent[k] > j else parent[k]
                k = np.int64(parent[k])
    pivots[Pivot.ROW_START, len(indptr) - 1] = count


@entry_point
def _find_places(first: Lists, second: Lists, positions: Indices, structure: Structure) -> None:
    """Of the entries between these nodes. Q is symmetric, so those on and above its diagonal go to a spare place."""
    pivots, entries, places, sparse, rows, width = structure
    for k in range(len(first)):
        i, j = np.int64(positions[first[k]]), np.int64(positions[second[k]])
        row, column = (i, j) if i > j else (j, i)
        if first[k] == second[k]:
            places[k] = rows * width + entries.shape[1] + row
        elif first[k] < second[k]:
            places[k] = rows * width + entries.shape[1] + len(positions)
        elif column >= sparse:
            places[k] = (Cholesky.FIRST_ROW + row - sparse) * width + column - sparse
        else:
            low, high = np.int64(pivots[Pivot.COLUMN_START, column]), np.int64(pivots[Pivot.COLUMN_START, column + 1])
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if entries[Entry.ROW, middle] <= row else (low, middle)
            places[k] = rows * width + low


def _costs(heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a factorisation and of a solve, for each number of sparse pivots. `heights` counts L's entries by column."""
    dense = np.arange(len(heights), -1, -1.0)
    factor, solve = heights * (heights / 2 + _LOOP_COST + 2), 2 * heights
    factor, solve = (np.concatenate([[0], np.cumsum(cost + 2 * _LOOP_COST)]) for cost in (factor, solve))
    factor += dense**2 * (dense / (6 * _DENSE_FACTOR_SPEED) + _LOOP_COST) + 8 * _LOOP_COST * dense
    return factor, solve + dense * (dense / _DENSE_SOLVE_SPEED + 6 * _LOOP_COST)


def _analysed(A: HostMatrix, Q: HostMatrix | None, most_cost: float) -> Analysis | None:
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    (m, n), (first, second) = A.record[:2], A.coordinates()
    first, size = first + np.int32(n), m + n
    if Q is not None:
        first, second = (np.concatenate(pair) for pair in zip((first, second), Q.coordinates()))
    ends = first[first > second], second[first > second]
    both = np.concatenate(ends), np.concatenate(ends[::-1])
    graph = csr_array((np.ones(len(both[0]), bool), both), shape=(size, size))
    indptr, indices = graph.indptr.astype(np.uint32), graph.indices.astype(np.int32, copy=False)
    order = minimum_degree(graph.indptr, indices, _DENSE_FACTOR_SPEED * most_cost)
    if order is None:
        return None
    pivots, work = np.zeros((4, size + 1), np.uint32), np.zeros((4, size), np.uint32)
    pivots[Pivot.NODE, :-1], work[0, order] = order, np.arange(size)
    labels = connected_components(graph, connection="strong")[1]
    leaders = np.empty(labels.max() + 1, np.uint32)
    leaders[labels] = np.arange(size)
    pivots[Pivot.COMPONENT] = leaders[np.append(labels, np.bincount(labels).argmax())]
    _walk_rows(indptr, indices, pivots, work, np.zeros((3, 0), np.uint32), size)
    factor_costs, solve_costs = _costs(work[3].astype(float))
    sparse = int(np.argmin(factor_costs + 10 * solve_costs))
    if factor_costs[sparse] > most_cost:
        return None
    work[3, sparse:] = 0
    pivots[Pivot.COLUMN_START, 1:] = np.cumsum(work[3])
    entries, work[3] = np.empty((3, pivots[Pivot.COLUMN_START, -1]), np.uint32), pivots[Pivot.COLUMN_START, :-1]
    _walk_rows(indptr, indices, pivots, work, entries, sparse)
    shape = cholesky.table_shape(size - sparse)
    structure = Structure(pivots, entries, np.empty(len(first), np.uint32), sparse, *shape)
    _find_places(first, second, work[0], structure)
    length = shape[0] * shape[1] + entries.shape[1] + size + 1
    return Analysis(structure, length + -length % PADDING, factor_costs[sparse], solve_costs[sparse])


_remembered: collections.OrderedDict[tuple, Analysis | float] = collections.OrderedDict()
_lock = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


def forget() -> None:
    """So that a benchmark times the analysis too."""
    with _lock:
        _remembered.clear()
    forget_plans()


def analyse(A: HostMatrix, Q: HostMatrix | None, most_cost: float) -> Analysis | None:
    """None if a factorisation would cost more. Q's pattern must be symmetric."""
    key = A.pattern_key, None if Q is None else Q.pattern_key
    found = _remembered.get(key, 0.0)
    # A number is a cost that the factor is known to exceed.
    if not isinstance(found, Analysis) and found < most_cost:
        found = _analysed(A, Q, most_cost) or most_cost
        with _lock:
            _remembered[key] = found
            while (
                len(_remembered) > _MOST_REMEMBERED
                or sum([kept.size for kept in _remembered.values() if isinstance(kept, Analysis)])
                > _MOST_REMEMBERED_ENTRIES
            ):
                _remembered.popitem(last=False)
    return found if isinstance(found, Analysis) and found.factor_cost <= most_cost else None
