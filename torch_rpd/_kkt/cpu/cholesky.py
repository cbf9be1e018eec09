"""A dense factor L·SIGN·Lᵀ in a padded table. LAPACK would start threads of its own inside those of the batch.

The first rows are the reciprocals of L's diagonal, a right-hand side, and the sign and the least size of each pivot.
Then come those of L, each 0 from its diagonal on, so that whole vectors can be read.
"""

import math
from typing import Any

from ..._kernels.cpu.compiling import Table, routine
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


@vectorised(lanes=_LANES, sums=1)
def _dot(table: Any, first: Any, second: Any) -> Any:
    return table[first] * table[second]


@vectorised(lanes=_LANES)
def _subtract(table: Any, row: Any, factor: Any) -> None:
    table[VECTOR] -= factor * table[row]


@vectorised(lanes=_LANES, sums=2)
def _signed_row(table: Any, row: Any) -> tuple:
    table[VECTOR] = signed = table[SIGN] * table[row]
    return signed * table[row], table[row] * table[row]


@routine
def factorise(table: Table, order: int) -> None:
    """In place, from the lower triangle. A pivot that rounding has cancelled is replaced by a tiny one."""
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
    """VECTOR ← (L·SIGN·Lᵀ)⁻¹·VECTOR."""
    for k in range(order, order + _LANES):
        table[VECTOR, k] = 0
    for i in range(order):
        table[VECTOR, i] = (table[VECTOR, i] - _dot(i, table, VECTOR, FIRST_ROW + i)) * table[INVERSE, i]
    for i in range(order):
        table[VECTOR, i] *= table[SIGN, i]
    for i in range(order - 1, -1, -1):
        table[VECTOR, i] *= table[INVERSE, i]
        _subtract(i, table, FIRST_ROW + i, table[VECTOR, i])
