"""Factors of slices of Gram matrices: for each item of a batch, the rows and columns that its mask names."""

from typing import Annotated, NamedTuple, TypeAlias

import numpy as np

from ..._native.annotations import Array, Integers, Table, Tables, Vector
from ..._native.routines import array_at, entry_point, inlined
from .cholesky import Cholesky, factorise, substitute

Masks: TypeAlias = Annotated[np.ndarray, Array(np.bool_, 2)]


class SliceTables(NamedTuple):
    """Item b's table is (`heights[b]`, `widths[b]`), at `offsets[b]` in `memory`. The kernel fills its `rows`."""

    memory: Vector
    offsets: Integers
    heights: Integers
    widths: Integers
    orders: Integers
    rows: Annotated[np.ndarray, Array(np.int64, 2)]


@inlined
def _table(own: SliceTables, b: int) -> tuple:
    """In a tuple, since numba refuses to return an array that was no argument."""
    return (array_at(np.float64, own.memory.ctypes.data + 8 * own.offsets[b], (own.heights[b], own.widths[b])),)


@entry_point
def factorise_slices(own: SliceTables, grams: Tables, shifts: Table, masks: Masks, start: int, stop: int) -> None:
    """Of gram + diag(shift). There is a gram, and a shift, for each item or one for all."""
    for b in range(start, stop):
        (table,), rows, order = _table(own, b), own.rows[b], 0
        gram, shift = grams[b % len(grams)], shifts[b % len(shifts)]
        for j in range(masks.shape[1]):
            rows[order] = j
            order += masks[b, j]
        # The factor's loops read whole vectors and four rows at a time.
        for i in range(table.shape[0]):
            for j in range(np.uint64(table.shape[1])):
                table[i, j] = 0
        for i in range(order):
            line, row = gram[rows[i]], table[Cholesky.FIRST_ROW + i]
            for j in range(np.uint64(i + 1)):
                row[j] = line[np.uint64(rows[j])]
            row[i] += shift[rows[i]]
            table[Cholesky.SIGN, i], table[Cholesky.LEAST, i] = 1, shift[rows[i]]
        factorise(table, order)


@entry_point
def solve_slices(own: SliceTables, goals: Table, found: Table, start: int, stop: int) -> None:
    """Entries outside an item's slice are not read, and are 0 in `found`."""
    for b in range(start, stop):
        (table,), rows = _table(own, b), own.rows[b]
        for i in range(own.orders[b]):
            table[Cholesky.VECTOR, i] = goals[b, rows[i]]
        substitute(table, own.orders[b])
        for j in range(np.uint64(found.shape[1])):
            found[b, j] = 0
        for i in range(own.orders[b]):
            found[b, rows[i]] = table[Cholesky.VECTOR, i]
