"""The factor L·D·Lᵀ of [[Q + diagonal, Aᵀ], [A, −diagonal]], column by column.

The matrix is quasi-definite, so any order of elimination serves, and each pivot has the sign of its diagonal entry and
at least its size. A node whose diagonal entry is infinite drops out, and costs almost nothing.
"""

import math
from typing import Any

import numpy as np

from ..._formulas.limits import LEAST_PIVOT
from ..._native.annotations import Vector
from ..._native.lanes import vectorised
from ..._native.routines import array_at, inlined, routine
from .analysis import Entry, Pivot, Structure
from .cholesky import Cholesky, factorise, substitute
from .matrix import scatter
from .storage import Matrix

# Unsigned indices spare numba's check for negative ones.
_ONE, _TWO, _THREE, _FOUR = map(np.uint64, range(1, 5))
# From these lengths, supernodes and vectors pay. In a shorter run, each vector waits for two of the column before.
_LONG, _LONG_RUN = np.uint64(8), np.uint64(24)


@inlined
def _parts(structure: Structure, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows, width, count = structure.table_rows, structure.table_columns, structure.entries.shape[1]
    start = factor.ctypes.data
    table = array_at(np.float64, start, (rows, width))
    values = array_at(np.float64, start + np.uint64(8 * rows * width), (count,))
    return (
        table,
        values,
        array_at(np.float64, start + np.uint64(8 * (rows * width + count)), (structure.pivots.shape[1],)),
    )


@vectorised(lanes=4)
def _subtract(table: Any, target: Any, factor: Any, source: Any) -> None:
    target[...] -= factor * source[...]


@vectorised(lanes=4, sums=1)
def _dot(table: Any, first: Any, second: Any) -> Any:
    return first[...] * second[...]


@inlined
def _leading_run(entries: np.ndarray, first: Any, last: Any) -> np.uint64:
    """The whole vectors of these entries of a column, if they are many and their rows follow each other."""
    length = (np.uint64(last) - np.uint64(first)) & ~_THREE
    if length < _LONG_RUN:
        return np.uint64(0)
    return length if entries[Entry.ROW, first + length - _ONE] - entries[Entry.ROW, first] < length else np.uint64(0)


@inlined
def _subtract_column(table: Any, entries: Any, values: Any, first: Any, last: Any, factor: float, work: Any) -> None:
    start = np.uint64(first)
    run = _leading_run(entries, start, last)
    if run > 0:
        _subtract(run, table, work[entries[Entry.ROW, start] :], factor, values[start:])
    for place in range(start + run, np.uint64(last)):
        work[entries[Entry.ROW, place]] -= factor * values[place]


@inlined
def _starts_supernode(structure: Structure, entry: Any, last: Any) -> bool:
    """Whether this entry of a row and the next three lie in columns that have the same rows from there on."""
    pivots, entries = structure.pivots, structure.entries
    if entry + _FOUR > last:
        return False
    k, other = np.uint64(entries[Entry.COLUMN, entry]), entry + _THREE
    # The walk goes up the elimination tree, along which a column's rows include those of the one before.
    is_path = entries[Entry.COLUMN, other] == k + _THREE
    for step in (_ONE, _TWO, _THREE):
        is_path = is_path and entries[Entry.COLUMN, entry + step] == k + step
        is_path = is_path and entries[Entry.ROW, pivots[Pivot.COLUMN_START, k + step - _ONE]] == k + step
    first_rest = pivots[Pivot.COLUMN_START, k + _ONE] - entries[Entry.PLACE, entry]
    return is_path and first_rest == pivots[Pivot.COLUMN_START, k + _FOUR] - entries[Entry.PLACE, other]


@inlined
def _gather_updates(structure: Structure, parts: tuple, j: Any, work: np.ndarray) -> tuple[float, float]:
    """Subtract the earlier columns' parts of column j from `work`. Returns that of its pivot, and their magnitude.

    Until all are done, a column holds its entries of L·D.
    """
    (table, values, inverses), pivots, entries, total, size = parts, structure.pivots, structure.entries, 0.0, 0.0
    entry, last = np.uint64(pivots[Pivot.ROW_START, j]), np.uint64(pivots[Pivot.ROW_START, j + _ONE])
    while entry < last:
        k, place = np.uint64(entries[Entry.COLUMN, entry]), np.uint64(entries[Entry.PLACE, entry])
        stop, a = np.uint64(pivots[Pivot.COLUMN_START, k + _ONE]), values[place] * inverses[k]
        total, size = total + a * values[place], size + abs(a * values[place])
        if stop > place + _LONG and _starts_supernode(structure, entry, last):
            p = entries[Entry.PLACE, entry + _ONE]
            q = entries[Entry.PLACE, entry + _TWO]
            r = entries[Entry.PLACE, entry + _THREE]
            b, c, d = values[p] * inverses[k + _ONE], values[q] * inverses[k + _TWO], values[r] * inverses[k + _THREE]
            for term in (b * values[p], c * values[q], d * values[r]):
                total, size = total + term, size + abs(term)
            for i in range(_ONE, stop - place):
                both = a * values[place + i] + b * values[p + i], c * values[q + i] + d * values[r + i]
                work[entries[Entry.ROW, place + i]] -= both[0] + both[1]
            entry += _THREE
        elif a != 0:
            _subtract_column(table, entries, values, place + _ONE, stop, a, work)
        entry += _ONE
    return total, size


@routine
def factor_system(structure: Structure, A: Matrix, Q: Matrix, diagonal: Vector, factor: Vector, work: Vector) -> None:
    """`diagonal` is signed, by node. Q has no rows if it is absent."""
    pivots, entries, sparse, size = structure.pivots, structure.entries, structure.sparse_pivots, A.m + A.n
    table, values, inverses = parts = _parts(structure, factor)
    for k in range(len(factor)):
        factor[k] = 0
    for k in range(size):
        work[k] = 0
    scatter(A, structure.places[: A.entries], factor)
    if Q.m:
        scatter(Q, structure.places[A.entries :], factor)
    for j in range(np.uint64(size)):
        own = diagonal[pivots[Pivot.NODE, j]]
        first = pivots[Pivot.COLUMN_START, j]
        last = pivots[Pivot.COLUMN_START, j + _ONE]
        update, largest = _gather_updates(structure, parts, j, work) if abs(own) < math.inf else (0.0, 0.0)
        pivot, rounding = own + inverses[j] - update, LEAST_PIVOT * (largest + abs(own + inverses[j]))
        sign, least = math.copysign(1.0, own), abs(own) if abs(own) > rounding else rounding
        if j < sparse:
            inverses[j] = 1 / pivot if sign * pivot > least else sign / least
            for place in range(first, last):
                row = entries[Entry.ROW, place]
                values[place], work[row] = values[place] + work[row], 0
        else:
            k = np.int64(j) - sparse  # type: ignore[assignment]
            table[Cholesky.FIRST_ROW + k, k], table[Cholesky.SIGN, k], table[Cholesky.LEAST, k] = pivot, sign, least
            for i in range(
                np.int64(j) + 1, size if pivots[Pivot.ROW_START, j] < pivots[Pivot.ROW_START, j + _ONE] else 0
            ):
                table[Cholesky.FIRST_ROW + i - sparse, k] = table[Cholesky.FIRST_ROW + i - sparse, k] + work[i]
                work[i] = 0
    for j in range(np.uint64(sparse)):
        for place in range(pivots[Pivot.COLUMN_START, j], pivots[Pivot.COLUMN_START, j + _ONE]):
            values[place] *= inverses[j]
    factorise(table, size - sparse)


@routine
def solve_system(structure: Structure, factor: Vector, vector: Vector, work: Vector) -> None:
    """In place, by node. The factor's table is used as scratch, so one thread must own it."""
    pivots = structure.pivots
    entries = structure.entries
    sparse = structure.sparse_pivots
    size = structure.pivots.shape[1] - 1
    table, values, inverses = _parts(structure, factor)
    for j in range(size):
        work[j] = vector[pivots[Pivot.NODE, j]]
    for j in range(np.uint64(sparse)):
        _subtract_column(
            table, entries, values, pivots[Pivot.COLUMN_START, j], pivots[Pivot.COLUMN_START, j + _ONE], work[j], work
        )
    if sparse < size:
        for k in range(size - sparse):
            table[Cholesky.VECTOR, k] = work[np.uint64(sparse + k)]
        substitute(table, size - sparse)
        for k in range(size - sparse):
            work[np.uint64(sparse + k)] = vector[pivots[Pivot.NODE, np.uint64(sparse + k)]] = table[Cholesky.VECTOR, k]
    for back in range(sparse):
        j = np.uint64(sparse - 1 - back)  # type: ignore[assignment]
        own = work[j] * inverses[j]
        first = np.uint64(pivots[Pivot.COLUMN_START, j])
        last = pivots[Pivot.COLUMN_START, j + _ONE]
        run = _leading_run(entries, first, last)
        if run > 0:
            own, first = own - _dot(run, table, work[entries[Entry.ROW, first] :], values[first:]), first + run
        for place in range(first, np.uint64(last)):
            own -= values[place] * work[entries[Entry.ROW, place]]
        work[j] = vector[pivots[Pivot.NODE, j]] = own


@inlined
def least_pivot(structure: Structure, factor: Vector) -> float:
    """In magnitude; 0 in place of NaN."""
    (table, _, inverses), sparse, least = _parts(structure, factor), structure.sparse_pivots, math.inf
    for j in range(structure.pivots.shape[1] - 1):
        pivot = 1 / abs(inverses[j]) if j < sparse else 1 / table[Cholesky.INVERSE, j - sparse] ** 2
        least = min(least, pivot if pivot > 0 else 0.0)
    return least
