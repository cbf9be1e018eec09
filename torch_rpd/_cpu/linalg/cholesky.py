"""A dense factor L·SIGN·Lᵀ in a padded table. LAPACK would start threads of its own inside those of the batch."""

import math
from typing import Any

import numpy as np

from ..._formulas.limits import LEAST_PIVOT
from ..._native.annotations import Slots, Table
from ..._native.lanes import vectorised
from ..._native.memory import padded_length
from ..._native.routines import inlined, routine


class Cholesky(Slots):
    INVERSE: int  # the reciprocals of L's diagonal
    VECTOR: int  # a right-hand side
    SIGN: int  # of each pivot
    LEAST: int  # its least size
    FIRST_ROW: int  # of L. Each is 0 from its diagonal on, so that whole vectors can be read


_LANES = 4


def table_shape(order: int) -> tuple[int, int]:
    return Cholesky.FIRST_ROW + order + _LANES, padded_length(order + _LANES)


@vectorised(lanes=_LANES, sums=4)
def _four_dots(table: Any, pivot: Any, first: Any, second: Any, third: Any, fourth: Any) -> tuple:
    row = table[pivot]
    return row * table[first], row * table[second], row * table[third], row * table[fourth]


@vectorised(lanes=_LANES)
def _subtract_four(
    table: Any, first: Any, second: Any, third: Any, fourth: Any, a: Any, b: Any, c: Any, d: Any
) -> None:
    table[Cholesky.VECTOR] -= (a * table[first] + b * table[second]) + (c * table[third] + d * table[fourth])


@vectorised(lanes=_LANES, sums=2)
def _signed_row(table: Any, row: Any) -> tuple:
    table[Cholesky.VECTOR] = signed = table[Cholesky.SIGN] * table[row]
    return signed * table[row], table[row] * table[row]


@vectorised(lanes=_LANES)
def _apply_signs(table: Any) -> None:
    table[Cholesky.VECTOR] *= table[Cholesky.SIGN]


@inlined
def _four_from(start: int) -> tuple:
    return np.uint64(start), np.uint64(start + 1), np.uint64(start + 2), np.uint64(start + 3)


@routine
def factorise(table: Table, order: int) -> None:
    """In place, from the lower triangle. A pivot that rounding has cancelled is replaced by a tiny one."""
    for j in range(order, order + _LANES):
        table[Cholesky.INVERSE, j] = table[Cholesky.SIGN, j] = 0
    for j in range(order):
        table[Cholesky.INVERSE, j] = table[Cholesky.FIRST_ROW + j, j]
        for k in range(j, j + _LANES):
            table[Cholesky.FIRST_ROW + j, k] = 0
    for j in range(order):
        row, sign = Cholesky.FIRST_ROW + j, table[Cholesky.SIGN, j]
        signed, plain = _signed_row(j, table, row)
        pivot, least = sign * (table[Cholesky.INVERSE, j] - signed), max(table[Cholesky.LEAST, j], LEAST_PIVOT * plain)
        table[Cholesky.INVERSE, j] = inverse = 1 / math.sqrt(pivot if pivot > least else least)
        for i in range(row + 1, Cholesky.FIRST_ROW + order, 4):
            dots = _four_dots(j if inverse > 0 else 0, table, Cholesky.VECTOR, i, i + 1, i + 2, i + 3)
            for k in range(4):
                table[i + k, j] = (table[i + k, j] - dots[k]) * (sign * inverse)


@routine
def substitute(table: Table, order: int) -> None:
    """VECTOR ← (L·SIGN·Lᵀ)⁻¹·VECTOR. Four rows at a time, since each pass must wait for the one before."""
    for k in range(order, order + _LANES):
        table[Cholesky.VECTOR, k] = 0
    for start in range(0, order, 4):
        (i, j, k, last), (p, q, r, s) = _four_from(start), _four_from(Cholesky.FIRST_ROW + start)
        dots = _four_dots(start, table, Cholesky.VECTOR, p, q, r, s)
        a = (table[Cholesky.VECTOR, i] - dots[0]) * table[Cholesky.INVERSE, i]
        b = (table[Cholesky.VECTOR, j] - dots[1] - table[q, i] * a) * table[Cholesky.INVERSE, j]
        c = (table[Cholesky.VECTOR, k] - dots[2] - table[r, i] * a - table[r, j] * b) * table[Cholesky.INVERSE, k]
        d = table[Cholesky.VECTOR, last] - dots[3] - table[s, i] * a - table[s, j] * b - table[s, k] * c
        table[Cholesky.VECTOR, i] = a
        table[Cholesky.VECTOR, j] = b
        table[Cholesky.VECTOR, k] = c
        table[Cholesky.VECTOR, last] = d * table[Cholesky.INVERSE, last]
    _apply_signs(order, table)
    for start in range((order - 1) // 4 * 4, -1, -4):
        (i, j, k, last), (p, q, r, s) = _four_from(start), _four_from(Cholesky.FIRST_ROW + start)
        d = table[Cholesky.VECTOR, last] * table[Cholesky.INVERSE, last]
        c = (table[Cholesky.VECTOR, k] - table[s, k] * d) * table[Cholesky.INVERSE, k]
        b = (table[Cholesky.VECTOR, j] - table[s, j] * d - table[r, j] * c) * table[Cholesky.INVERSE, j]
        a = (table[Cholesky.VECTOR, i] - table[s, i] * d - table[r, i] * c - table[q, i] * b) * table[
            Cholesky.INVERSE, i
        ]
        table[Cholesky.VECTOR, i] = a
        table[Cholesky.VECTOR, j] = b
        table[Cholesky.VECTOR, k] = c
        table[Cholesky.VECTOR, last] = d
        _subtract_four(start, table, p, q, r, s, a, b, c, d)
