"""Curtis and Reid's scaling: the r and u that minimise Σ (log A_jc² − r_j − u_c)² over the nonzeros.

It undoes any scaling of the rows and columns in few passes, where equilibrating their norms can take thousands.
"""

import math

import numpy as np

from ..._kernels.cpu.compiling import inlined, subroutine
from ..._kernels.cpu.rows import Pattern, row_entry, row_length
from ..._kernels.cpu.vectors import erase
from .memory import ANCHOR, INVERSE_NORM, MEAN, MEAN_SLOPE, METRIC, SCALE, SPARE, Item

# Slots that are idle before the first step: a line's number of entries, the sum of their logarithms, and u.
_COUNT, _LOGS, _EXPONENT = ANCHOR, MEAN, MEAN_SLOPE
# The passes end when one changes u by less than this, as a root mean square.
_SETTLED, _MOST_PASSES = 0.005, 200


@inlined
def _counts(item: Item, j: int, entry: float, eps: float) -> bool:
    """An entry that is only the rounding error of a zero would pull its lines far off."""
    return abs(entry * item.rows[INVERSE_NORM, j]) > 64 * eps


@subroutine
def scale_geometrically(item: Item, pattern: Pattern, eps: float) -> None:
    """Put exp(u) in SCALE, by alternating between r and u from METRIC."""
    values, rows, columns = item.values, item.rows, item.columns
    for slots in (rows, columns):
        erase(slots, _COUNT)
        erase(slots, _LOGS)
    for j in range(item.m):
        for k in range(row_length(values, pattern, j)):
            column, entry = row_entry(values, pattern, j, k)
            if _counts(item, j, entry, eps):
                log = 2 * math.log(abs(np.float64(entry)))
                rows[_COUNT, j], columns[_COUNT, column] = rows[_COUNT, j] + 1, columns[_COUNT, column] + 1
                rows[_LOGS, j], columns[_LOGS, column] = rows[_LOGS, j] + log, columns[_LOGS, column] + log
    for column in range(item.n):
        columns[_EXPONENT, column] = math.log(columns[METRIC, column])
    for _ in range(_MOST_PASSES):
        if _take_pass(item, pattern, eps) < _SETTLED:
            break
    for column in range(item.n):
        columns[SCALE, column] = math.exp(columns[_EXPONENT, column])


@subroutine
def _take_pass(item: Item, pattern: Pattern, eps: float) -> float:
    values, rows, columns, squares = item.values, item.rows, item.columns, 0.0
    erase(columns, SPARE)
    for j in range(item.m):
        rest = rows[_LOGS, j]
        for k in range(row_length(values, pattern, j)):
            column, entry = row_entry(values, pattern, j, k)
            rest -= columns[_EXPONENT, column] * _counts(item, j, entry, eps)
        rest /= max(rows[_COUNT, j], 1.0)
        for k in range(row_length(values, pattern, j)):
            column, entry = row_entry(values, pattern, j, k)
            columns[SPARE, column] += rest * _counts(item, j, entry, eps)
    for column in range(item.n):
        if columns[_COUNT, column] > 0:
            exponent = (columns[_LOGS, column] - columns[SPARE, column]) / columns[_COUNT, column]
            squares += (exponent - columns[_EXPONENT, column]) ** 2
            columns[_EXPONENT, column] = exponent
    return math.sqrt(squares / item.n)
