"""A dense factor L·SIGN·Lᵀ in a padded table. LAPACK would start threads of its own inside those of the batch.

The first rows are the reciprocals of L's diagonal, a right-hand side, and the sign and the least size of each pivot.
Then come those of L, each 0 from its diagonal on, so that whole vectors can be read.
"""

import math
from typing import Any

import numpy as np

from ..._kernels.cpu.compiling import Table, inlined, routine
from ..._kernels.cpu.lanes import padded_length, vectorised
from ..limits import LEAST_PIVOT

INVERSE, VECTOR, SIGN, LEAST, FIRST_ROW = range(5)
_LANES = 4


def table_shape(order: int) -> tuple[int, int]:
    return FIRST_ROW + order + _LANES, padded_length(order + _LANES)


@vectorised(lanes=_LANES, sums=4)
def _four_dots(table: Any, pivot: Any, first: Any, second: Any, third: Any, fourth: Any) -> tuple:
    row = table[pivot]
    return row * table[first], row * table[second], row * table[third], row * table[fourth]


@vectorised(lanes=_LANES)
def _subtract_four(
    table: Any, first: Any, second: Any, third: Any, fourth: Any, a: Any, b: Any, c: Any, d: Any
) -> None:
    table[VECTOR] -= (a * table[first] + b * table[second]) + (c * table[third] + d * table[fourth])


@vectorised(lanes=_LANES, sums=2)
def _signed_row(table: Any, row: Any) -> tuple:
    table[VECTOR] = signed = table[SIGN] * table[row]
    return signed * table[row], table[row] * table[row]


@vectorised(lanes=_LANES)
def _apply_signs(table: Any) -> None:
    table[VECTOR] *= table[SIGN]


@inlined
def _four_from(start: int) -> tuple:
    return np.uint64(start), np.uint64(start + 1), np.uint64(start + 2), np.uint64(start + 3)


@routine
def factorise(table: Table, order: int) -> None:
    """In place, from the lower triangle. A pivot that rounding has cancelled is replaced by a tiny one."""
    for j in range(order, order + _LANES):
        table[INVERSE, j] = table[SIGN, j] = 0
    for j in range(order):
        table[INVERSE, j] = table[FIRST_ROW + j, j]
        for k in range(j, j + _LANES):
            table[FIRST_ROW + j, k] = 0
    for j in range(order):
        row, sign = FIRST_ROW + j, table[SIGN, j]
        signed, plain = _signed_row(j, table, row)
        pivot, least = sign * (table[INVERSE, j] - signed), max(table[LEAST, j], LEAST_PIVOT * plain)
        table[INVERSE, j] = inverse = 1 / math.sqrt(pivot if pivot > least else least)
        for i in range(row + 1, FIRST_ROW + order, 4):
            dots = _four_dots(j if inverse > 0 else 0, table, VECTOR, i, i + 1, i + 2, i + 3)
            for k in range(4):
                table[i + k, j] = (table[i + k, j] - dots[k]) * (sign * inverse)


@routine
def substitute(table: Table, order: int) -> None:
    """VECTOR ← (L·SIGN·Lᵀ)⁻¹·VECTOR. Four rows at a time, since each pass must wait for the one before."""
    for k in range(order, order + _LANES):
        table[VECTOR, k] = 0
    for start in range(0, order, 4):
        (i, j, k, last), (p, q, r, s) = _four_from(start), _four_from(FIRST_ROW + start)
        dots = _four_dots(start, table, VECTOR, p, q, r, s)
        a = (table[VECTOR, i] - dots[0]) * table[INVERSE, i]
        b = (table[VECTOR, j] - dots[1] - table[q, i] * a) * table[INVERSE, j]
        c = (table[VECTOR, k] - dots[2] - table[r, i] * a - table[r, j] * b) * table[INVERSE, k]
        d = table[VECTOR, last] - dots[3] - table[s, i] * a - table[s, j] * b - table[s, k] * c
        table[VECTOR, i], table[VECTOR, j], table[VECTOR, k], table[VECTOR, last] = a, b, c, d * table[INVERSE, last]
    _apply_signs(order, table)
    for start in range((order - 1) // 4 * 4, -1, -4):
        (i, j, k, last), (p, q, r, s) = _four_from(start), _four_from(FIRST_ROW + start)
        d = table[VECTOR, last] * table[INVERSE, last]
        c = (table[VECTOR, k] - table[s, k] * d) * table[INVERSE, k]
        b = (table[VECTOR, j] - table[s, j] * d - table[r, j] * c) * table[INVERSE, j]
        a = (table[VECTOR, i] - table[s, i] * d - table[r, i] * c - table[q, i] * b) * table[INVERSE, i]
        table[VECTOR, i], table[VECTOR, j], table[VECTOR, k], table[VECTOR, last] = a, b, c, d
        _subtract_four(start, table, p, q, r, s, a, b, c, d)
