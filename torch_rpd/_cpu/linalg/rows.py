"""Operations between row j of A and rows of padded workspaces.

A dense matrix is `values` (m, n) with `pattern` None. A sparse one is `values` (1, nonzeros) with `pattern`
(indptr, indices), both unsigned so that indexing needs no test for negative numbers.
"""

from typing import Any, TypeAlias

import numpy as np

from ..._native.lanes import vectorised
from ..._native.routines import inlined, prefetch

Pattern: TypeAlias = Any
# The bytes of a dense row that are asked for ahead. The processor follows a longer one by itself.
_PREFETCHED = 1536
# In a single sum each addition waits for the last, so a long sparse row is added up in four.
_LONG_ROW, _ONE, _TWO, _THREE, _FOUR = np.array([24, 1, 2, 3, 4], np.uint64)


@inlined
def own(array: np.ndarray, b: int) -> int:
    """Where item b is in an array that the batch may share."""
    return b if array.shape[0] > 1 else 0


@vectorised(lanes=16, sums=1)
def _dot(slots: Any, slot: Any, row: Any) -> Any:
    return row[...] * slots[slot]


@vectorised()
def _add(slots: Any, slot: Any, factor: Any, row: Any) -> None:
    slots[slot] += factor * row[...]


@vectorised()
def _add_to_row(first: Any, first_slot: Any, a: Any, second: Any, second_slot: Any, b: Any, row: Any) -> None:
    row[...] += a * first[first_slot] + b * second[second_slot]


@inlined
def row_dot(values: np.ndarray, pattern: Pattern, j: int, slots: np.ndarray, slot: int) -> float:
    """<A_j, slots[slot]>."""
    if pattern is None:
        return _dot(values.shape[1], slots, slot, values[j])
    indptr, indices = pattern
    first = second = third = fourth = slots.dtype.type(0)
    k, stop = indptr[j], indptr[j + 1]
    if stop - k >= _LONG_ROW:
        while k + _FOUR <= stop:
            first += values[0, k] * slots[slot, indices[k]]
            second += values[0, k + _ONE] * slots[slot, indices[k + _ONE]]
            third += values[0, k + _TWO] * slots[slot, indices[k + _TWO]]
            fourth += values[0, k + _THREE] * slots[slot, indices[k + _THREE]]
            k += _FOUR
        first += second + (third + fourth)
    for rest in range(k, stop):
        first += values[0, rest] * slots[slot, indices[rest]]
    return first


@inlined
def add_row(values: np.ndarray, pattern: Pattern, j: int, factor: float, slots: np.ndarray, slot: int) -> None:
    """slots[slot] += factor·A_j."""
    if pattern is None:
        _add(values.shape[1], slots, slot, factor, values[j])
        return
    indptr, indices = pattern
    for k in range(indptr[j], indptr[j + 1]):
        slots[slot, indices[k]] += factor * values[0, k]


@inlined
def add_to_row(
    values: np.ndarray,
    pattern: Pattern,
    j: int,
    a: float,
    u: np.ndarray,
    u_slot: int,
    b: float,
    v: np.ndarray,
    v_slot: int,
) -> None:
    """A_j += a·u[u_slot] + b·v[v_slot], on the pattern."""
    if pattern is None:
        _add_to_row(values.shape[1], u, u_slot, a, v, v_slot, b, values[j])
        return
    indptr, indices = pattern
    for k in range(indptr[j], indptr[j + 1]):
        values[0, k] += a * u[u_slot, indices[k]] + b * v[v_slot, indices[k]]


@vectorised(sums=2)
def _dot_pair(slots: Any, slot: Any, other: Any, row: Any) -> tuple:
    entries = row[...]
    return entries * slots[slot], entries * slots[other]


@inlined
def row_dot_pair(values: np.ndarray, pattern: Pattern, j: int, slots: np.ndarray, slot: int, other: int) -> tuple:
    """`row_dot` with two slots, in one pass."""
    if pattern is None:
        return _dot_pair(values.shape[1], slots, slot, other, values[j])
    indptr, indices = pattern
    first = second = slots.dtype.type(0)
    for k in range(indptr[j], indptr[j + 1]):
        first += values[0, k] * slots[slot, indices[k]]
        second += values[0, k] * slots[other, indices[k]]
    return first, second


@vectorised()
def _add_pair(slots: Any, slot: Any, a: Any, other: Any, b: Any, row: Any) -> None:
    entries = row[...]
    slots[slot] += a * entries
    slots[other] += b * entries


@inlined
def add_row_pair(
    values: np.ndarray, pattern: Pattern, j: int, slots: np.ndarray, slot: int, a: float, other: int, b: float
) -> None:
    """slots[slot] += a·A_j and slots[other] += b·A_j."""
    if pattern is None:
        _add_pair(values.shape[1], slots, slot, a, other, b, values[j])
        return
    indptr, indices = pattern
    for k in range(indptr[j], indptr[j + 1]):
        entry, column = values[0, k], indices[k]
        slots[slot, column] += a * entry
        slots[other, column] += b * entry


@vectorised()
def _add_and_respond(slots: Any, slot: Any, rates: Any, others: Any, other: Any, factor: Any, row: Any) -> None:
    entries = factor * row[...]
    slots[slot] += entries
    others[other] += entries * slots[rates]


@inlined
def add_row_and_respond(
    values: np.ndarray,
    pattern: Pattern,
    j: int,
    factor: float,
    slots: np.ndarray,
    slot: int,
    rates: int,
    others: np.ndarray,
    other: int,
) -> None:
    """slots[slot] += factor·A_j, and others[other] += factor·A_j·slots[rates] entry by entry."""
    if pattern is None:
        _add_and_respond(values.shape[1], slots, slot, rates, others, other, factor, values[j])
        return
    indptr, indices = pattern
    for k in range(indptr[j], indptr[j + 1]):
        entry, column = factor * values[0, k], indices[k]
        slots[slot, column] += entry
        others[other, column] += entry * slots[rates, column]


@vectorised(sums=1)
def _square_dot(slots: Any, slot: Any, row: Any) -> Any:
    return row[...] * row[...] * slots[slot]


@inlined
def square_dot(values: np.ndarray, pattern: Pattern, j: int, slots: np.ndarray, slot: int) -> float:
    """Σ_c A_jc²·slots[slot, c]."""
    if pattern is None:
        return _square_dot(values.shape[1], slots, slot, values[j])
    indptr, indices = pattern
    total = slots.dtype.type(0)
    for k in range(indptr[j], indptr[j + 1]):
        total += slots[slot, indices[k]] * values[0, k] * values[0, k]
    return total


@vectorised(sums=1)
def _add_squares(slots: Any, slot: Any, factor: Any, row: Any) -> Any:
    squares = row[...] * row[...]
    slots[slot] += factor * squares
    return squares


@inlined
def add_squares(values: np.ndarray, pattern: Pattern, j: int, factor: float, slots: np.ndarray, slot: int) -> float:
    """slots[slot, c] += factor·A_jc². Returns ‖A_j‖²."""
    if pattern is None:
        return _add_squares(values.shape[1], slots, slot, factor, values[j])
    indptr, indices = pattern
    total = slots.dtype.type(0)
    for k in range(indptr[j], indptr[j + 1]):
        square = slots.dtype.type(values[0, k]) * values[0, k]
        slots[slot, indices[k]] += factor * square
        total += square
    return total


@inlined
def prefetch_rows(values: np.ndarray, pattern: Pattern, soon: int, later: int) -> None:
    """Ask for the start of row `soon`, and for what it takes to find row `later`."""
    if pattern is None:
        for k in range(0, min(values.shape[1], _PREFETCHED // values.itemsize), 64 // values.itemsize):
            prefetch(values, soon * values.shape[1] + k)
        return
    indptr, indices = pattern
    prefetch(indptr, later)
    first = np.int64(indptr[soon])
    for line in range(3):
        prefetch(values, first + line * (64 // values.itemsize))
    prefetch(indices, first)
    prefetch(indices, first + 16)
