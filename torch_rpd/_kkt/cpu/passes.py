"""Passes over the free rows of A, compiled for each dtype and layout.

A vector has its n entries for the columns first, and from `split_of(n)` on one for each free row.
"""

from typing import Any

import numpy as np

from ..._kernels.cpu.compiling import Indices, Table, TypeArgument, by_address, inlined, optional_routine
from ..._kernels.cpu.lanes import PADDING, vectorised
from ..._kernels.cpu.matrix import Matrix, unpack
from ..._kernels.cpu.rows import Pattern, add_row, add_squares, row_dot, row_dot_pair, square_dot
from ..._kernels.cpu.sides import erase
from .cholesky import FIRST_ROW

# Slots of such vectors. IS_COLUMN is 1 before the split and 0 from there on.
INPUT, OUTPUT, IS_COLUMN, GOAL, SOLUTION, DIAGONAL, SCALE = range(7)
# Four rows of A at a time, which quarters the loads and stores of `gram`.
GATHERED = 7
COMMON_SLOTS = GATHERED + 4
FORWARD, BACKWARD = 1, 2


@inlined
def split_of(n: int) -> int:
    return -(-n // PADDING) * PADDING


@optional_routine
def products(dtype: TypeArgument, index: TypeArgument, A: Matrix, free: Indices, slots: Table, task: int) -> None:
    """From one part of INPUT to the other part of OUTPUT: by A, by Aᵀ, or both. The columns are added to."""
    (values, pattern), split = unpack(dtype, index, A), split_of(A.n)
    for k in range(len(free)):
        j, place = np.uint64(free[k]), np.uint64(split + k)
        if task & FORWARD:
            slots[OUTPUT, place] = row_dot(values, pattern, j, slots, INPUT)
        if task & BACKWARD:
            add_row(values, pattern, j, slots[INPUT, place], slots, OUTPUT)


@optional_routine
def squares(dtype: TypeArgument, index: TypeArgument, A: Matrix, free: Indices, slots: Table, task: int) -> None:
    """The same with the squared entries, in one direction."""
    (values, pattern), split = unpack(dtype, index, A), split_of(A.n)
    for k in range(len(free)):
        j, place = np.uint64(free[k]), np.uint64(split + k)
        if task == FORWARD:
            slots[OUTPUT, place] = square_dot(values, pattern, j, slots, INPUT)
        elif slots[INPUT, place] != 0:
            add_squares(values, pattern, j, slots[INPUT, place], slots, OUTPUT)


@vectorised(lanes=4)
def _weigh(slots: Any, target: Any, weights: Any) -> None:
    slots[target] *= slots[weights]


@vectorised(lanes=4, sums=4)
def _four_dots(slots: Any, row: Any) -> tuple:
    entries = row[...]
    return tuple([entries * slots[GATHERED + r] for r in range(4)])


@vectorised(lanes=4)
def _add_four(factor: Any, row: Any, slots: Any, a: Any, b: Any, c: Any, d: Any) -> None:
    factor[row] += (a * slots[GATHERED] + b * slots[GATHERED + 1]) + (c * slots[GATHERED + 2] + d * slots[GATHERED + 3])


@inlined
def _dots(values: np.ndarray, pattern: Pattern, j: int, slots: np.ndarray) -> tuple:
    if pattern is None:
        return _four_dots(values.shape[1], slots, values[j])
    return row_dot_pair(values, pattern, j, slots, GATHERED, GATHERED + 1) + row_dot_pair(
        values, pattern, j, slots, GATHERED + 2, GATHERED + 3
    )


@optional_routine
def gram(
    dtype: TypeArgument, index: TypeArgument, A: Matrix, free: Indices, slots: Table, weights: int, factor: Table
) -> None:
    """Add A·D⁻¹·Aᵀ to the factor's lower triangle, or if there are more free rows than columns, Aᵀ·W·A.

    slots[weights] holds 1/D and W.
    """
    (values, pattern), n, count = unpack(dtype, index, A), A.n, len(free)
    for first in range(0, count, 4):
        last, place = first + 4 if first + 4 < count else count, split_of(n) + first
        for r in range(4):
            erase(n, slots, GATHERED + r)
            if first + r < last:
                add_row(values, pattern, np.uint64(free[first + r]), 1.0, slots, GATHERED + r)
            if count <= n:
                _weigh(n, slots, GATHERED + r, weights)
        for i in range(last if count <= n else 0):
            dots = _dots(values, pattern, np.uint64(free[i]), slots)
            for r in range(4):
                factor[FIRST_ROW + first + r, i] += dots[r]
        for i in range(0 if count <= n else n):
            a, b = slots[GATHERED, i] * slots[weights, place], slots[GATHERED + 1, i] * slots[weights, place + 1]
            c, d = (
                slots[GATHERED + 2, i] * slots[weights, place + 2],
                slots[GATHERED + 3, i] * slots[weights, place + 3],
            )
            if abs(a) + abs(b) + abs(c) + abs(d) != 0:
                _add_four(i + 1, factor, FIRST_ROW + i, slots, a, b, c, d)


call_pass, call_gram = by_address(products), by_address(gram)
