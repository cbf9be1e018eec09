"""Passes over the free rows of A, compiled for each dtype and layout.

A vector has its n entries for the columns first, and from `split_of(n)` on one for each free row.
"""

from typing import Any

import numpy as np

from ..._native.annotations import Indices, Slots, Table
from ..._native.lanes import vectorised
from ..._native.memory import PADDING
from ..._native.routines import by_cell, for_each, inlined
from ..linalg.cholesky import Cholesky
from ..linalg.rows import Pattern, add_row, add_squares, row_dot, row_dot_pair, square_dot
from ..linalg.storage import STORED, Matrix, Storage, stored
from ..sides import erase


class Krylov(Slots):
    """The vectors of both iterative solvers."""

    INPUT: int
    OUTPUT: int
    IS_COLUMN: int  # 1 before the split, and 0 from there on
    GOAL: int
    SOLUTION: int
    DIAGONAL: int
    SCALE: int


class Gcr(Krylov):
    """Those of `refinement.py`. DIAGONAL holds a and −b. SCALE weighs a squared residual; 0 if it is pinned."""

    WEIGHT: int  # 1/D and W
    RESIDUAL: int
    UNPACKED: int  # with an entry for every row, as the sparse factor takes it
    WORK: int
    GATHERED: int  # this and the next three hold rows of A, which quarters the loads and stores of `gram`
    GATHERED_1: int
    GATHERED_2: int
    GATHERED_3: int
    FIRST_DIRECTION: int  # each direction is followed by its image


FORWARD, BACKWARD = 1, 2


@inlined
def split_of(n: int) -> int:
    return -(-n // PADDING) * PADDING


@for_each(STORED)
def products(storage: Storage, A: Matrix, free: Indices, slots: Table, task: int) -> None:
    """From one part of INPUT to the other part of OUTPUT: by A, by Aᵀ, or both. The columns are added to."""
    (values, pattern), split = stored(storage, A), split_of(A.n)
    for k in range(len(free)):
        j, place = np.uint64(free[k]), np.uint64(split + k)
        if task & FORWARD:
            slots[Krylov.OUTPUT, place] = row_dot(values, pattern, j, slots, Krylov.INPUT)
        if task & BACKWARD:
            add_row(values, pattern, j, slots[Krylov.INPUT, place], slots, Krylov.OUTPUT)


@for_each(STORED)
def squares(storage: Storage, A: Matrix, free: Indices, slots: Table, task: int) -> None:
    """The same with the squared entries, in one direction."""
    (values, pattern), split = stored(storage, A), split_of(A.n)
    for k in range(len(free)):
        j, place = np.uint64(free[k]), np.uint64(split + k)
        if task == FORWARD:
            slots[Krylov.OUTPUT, place] = square_dot(values, pattern, j, slots, Krylov.INPUT)
        elif slots[Krylov.INPUT, place] != 0:
            add_squares(values, pattern, j, slots[Krylov.INPUT, place], slots, Krylov.OUTPUT)


@vectorised(lanes=4)
def _weigh(slots: Any, target: Any, weights: Any) -> None:
    slots[target] *= slots[weights]


@vectorised(sums=4)
def _four_dots(slots: Any, row: Any) -> tuple:
    entries = row[...]
    return tuple([entries * slots[Gcr.GATHERED + r] for r in range(4)])


@vectorised(lanes=4)
def _add_four(factor: Any, row: Any, slots: Any, a: Any, b: Any, c: Any, d: Any) -> None:
    factor[row] += (a * slots[Gcr.GATHERED] + b * slots[Gcr.GATHERED_1]) + (
        c * slots[Gcr.GATHERED_2] + d * slots[Gcr.GATHERED_3]
    )


@inlined
def _dots(values: np.ndarray, pattern: Pattern, j: int, slots: np.ndarray) -> tuple:
    if pattern is None:
        return _four_dots(values.shape[1], slots, values[j])
    return row_dot_pair(values, pattern, j, slots, Gcr.GATHERED, Gcr.GATHERED_1) + row_dot_pair(
        values, pattern, j, slots, Gcr.GATHERED_2, Gcr.GATHERED_3
    )


@for_each(STORED)
def gram(storage: Storage, A: Matrix, free: Indices, slots: Table, weights: int, factor: Table) -> None:
    """Add A·D⁻¹·Aᵀ to the factor's lower triangle, or if there are more free rows than columns, Aᵀ·W·A.

    slots[weights] holds 1/D and W.
    """
    (values, pattern), n, count = stored(storage, A), A.n, len(free)
    for first in range(0, count, 4):
        last, place = first + 4 if first + 4 < count else count, split_of(n) + first
        for r in range(4):
            erase(n, slots, Gcr.GATHERED + r)
            if first + r < last:
                add_row(values, pattern, np.uint64(free[first + r]), 1.0, slots, Gcr.GATHERED + r)
            if count <= n:
                _weigh(n, slots, Gcr.GATHERED + r, weights)
        for i in range(last if count <= n else 0):
            dots = _dots(values, pattern, np.uint64(free[i]), slots)
            for r in range(4):
                factor[Cholesky.FIRST_ROW + first + r, i] += dots[r]
        for i in range(0 if count <= n else n):
            a, b = slots[Gcr.GATHERED, i] * slots[weights, place], slots[Gcr.GATHERED_1, i] * slots[weights, place + 1]
            c = slots[Gcr.GATHERED_2, i] * slots[weights, place + 2]
            d = slots[Gcr.GATHERED_3, i] * slots[weights, place + 3]
            if abs(a) + abs(b) + abs(c) + abs(d) != 0:
                _add_four(i + 1, factor, Cholesky.FIRST_ROW + i, slots, a, b, c, d)


call_pass, call_gram = by_cell(products), by_cell(gram)
