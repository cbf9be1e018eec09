"""The lines of the presolved problem, its columns and then its rows, which the factored steps treat as one vector.

`reduce` fills them in from the given problem, and `restore` maps a point back. `factored.py` has the notation.
"""

import math
from typing import Any

import numpy as np

from ..._kernels.cpu.compiling import routine
from ..._kernels.cpu.lanes import vectorised, where
from ..._kernels.cpu.matrix import array_at, multiply, subtract_adjoint
from ..._kernels.cpu.sides import POINT, SIDE_SLOTS, SPARE, erase, value
from ...functions._terms.packed import CURVATURE, KINK, LEFT, LOWER, RIGHT, SLOTS, UPPER
from ..control import Candidate
from .memory import Item, factored_at
from .presolve import merged_bounds

INF = math.inf
# The slots of the lines. POINT is z, SLOPE is g and METRIC is P. Each point has its g, and its PULL = −Kz − c, which
# equals g at a solution. SIGN is 1 for a column and −1 for a row.
SIGN, SCALE, WEIGHT, RELAXATION, IS_FAMILY = range(SIDE_SLOTS, SIDE_SLOTS + 5)
# What was moved from the term into K and c; and the merged rows that give a line its bounds, or −1.
OWN_CURVATURE, CENTER, TILT, LOWER_ROW, UPPER_ROW = range(IS_FAMILY + 1, IS_FAMILY + 6)
# What the last step left for the next to begin its equations from, or NaN.
SHARE, LOGIT = UPPER_ROW + 1, UPPER_ROW + 2
PULL, BASE, STEP, MEAN_POINT, MEAN_SLOPE, MEAN_PULL = range(LOGIT + 1, LOGIT + 7)
TOTAL, TOTAL_SLOPE, ANCHOR, ANCHOR_SLOPE, LINE_SLOTS = range(MEAN_PULL + 1, MEAN_PULL + 6)

_RELAXATION = 1.6
# The weight in P of a line with no kink or bound, which is all but solved for.
_FREE_WEIGHT = 1e-4


@vectorised(lanes=4)
def _split_smooth_part(slots: Any, table: Any) -> None:
    is_family = slots[IS_FAMILY] > 0
    is_linear = is_family & (table[LEFT] >= table[RIGHT])
    slots[OWN_CURVATURE], slots[CENTER] = where(is_family, table[CURVATURE], 0), where(is_family, table[KINK], 0)
    slots[TILT] = where(is_linear, table[RIGHT], 0)
    table[CURVATURE] = where(is_family, 0, table[CURVATURE])
    table[LEFT], table[RIGHT] = where(is_linear, 0, table[LEFT]), where(is_linear, 0, table[RIGHT])
    # A kink that is none may be far away, and a step taken from it would have its rounding error.
    table[KINK] = where(is_linear, 0, table[KINK])
    is_free = is_linear & (table[LOWER] <= -INF) & (table[UPPER] >= INF)
    slots[WEIGHT], slots[RELAXATION] = where(is_free, _FREE_WEIGHT, 1), where(is_free, 1, _RELAXATION)


@routine
def reduce(item: Item) -> None:
    """Fill in the lines' term, and their point from the given problem's."""
    own, n, J = factored_at(item.factored), item.x.size, item.y.table
    slots, table, size = own.lines.slots, own.lines.table, own.lines.size
    for slot in range(LINE_SLOTS):
        erase(slots.shape[1], slots, slot)
    for slot in range(SLOTS):
        erase(size, table, slot)
        for k in range(n):
            table[slot, k] = item.x.table[slot, k]
        for k in range(size - n):
            table[slot, n + k] = J[slot, own.kept[k]]
    for k in range(size):
        slots[SIGN, k], slots[IS_FAMILY, k] = 1 if k < n else -1, own.is_family[k]
        slots[POINT, k] = item.x.slots[POINT, k] if k < n else item.y.slots[POINT, own.kept[k - n]]
        slots[LOWER_ROW, k] = slots[UPPER_ROW, k] = -1
    for e in range(len(own.merged)):
        k, (low, high) = own.targets[e], merged_bounds(J, own.merged[e], own.ratios[e])
        lower, upper = (LOWER, UPPER) if k < n else (LEFT, RIGHT)
        if low > table[lower, k]:
            table[lower, k], slots[LOWER_ROW, k] = min(low, table[upper, k]), e
        if high < table[upper, k]:
            table[upper, k], slots[UPPER_ROW, k] = max(high, table[lower, k]), e
        if k >= n:
            slots[POINT, k] += own.ratios[e] * item.y.slots[POINT, own.merged[e]]
    _split_smooth_part(size, slots, table)
    value(own.lines, POINT, POINT)


@vectorised(lanes=4)
def _own_pull(slots: Any, target: Any, point: Any) -> None:
    slots[target] = -slots[TILT] - slots[OWN_CURVATURE] * (slots[point] - slots[CENTER]) - slots[SIGN] * slots[SPARE]


@routine
def set_pull(item: Item, target: int, point: int) -> None:
    own = factored_at(item.factored)
    slots = own.lines.slots
    rows = array_at(slots[0, item.x.size :].ctypes.data, slots.shape)  # the same slots, from the first row on
    erase(own.lines.size, slots, SPARE)
    if item.Q.m:
        multiply(item.Q, slots, SPARE, slots, point)
    multiply(own.A, rows, SPARE, slots, point)
    _own_pull(own.lines.size, slots, target, point)
    subtract_adjoint(own.A, slots, target, rows, point)


def subgradients(slots: Any, table: Any, z: Any) -> tuple:
    """The ends of ∂G(z) in the scalar family, without its bounds."""
    return where(z <= table[KINK], table[LEFT], table[RIGHT]), where(z >= table[KINK], table[RIGHT], table[LEFT])


@vectorised(lanes=4, sums=4)
def measures(slots: Any, point: Any, slope: Any, pull: Any) -> tuple:
    """The last four fields of a `Candidate`. A row's g moves as x does, and a column's as y does."""
    is_column, inverse = slots[SIGN] > 0, where(slots[SCALE] > 0, 1 / slots[SCALE], 0)
    residual, move, turn = slots[pull] - slots[slope], slots[point] - slots[ANCHOR], slots[slope] - slots[ANCHOR_SLOPE]
    step, moved, turned = inverse * residual * residual, slots[SCALE] * move * move, inverse * turn * turn
    return (
        where(is_column, step, 0),
        where(is_column, 0, step),
        where(is_column, moved, turned),
        where(is_column, turned, moved),
    )


@vectorised(lanes=4)
def _multipliers(slots: Any, table: Any, point: Any, pull: Any) -> None:
    """SPARE = a row's y, or what the bounds of a column have to bear."""
    z = slots[point]
    below, above = subgradients(slots, table, z)
    at_upper = where((z >= table[UPPER]) & (slots[pull] > above), slots[pull] - above, 0)
    at_lower = where((z <= table[LOWER]) & (slots[pull] < below), slots[pull] - below, 0)
    slots[SPARE] = where(slots[SIGN] > 0, at_upper + at_lower, z)


@routine
def restore(item: Item, found: Candidate, source: tuple[int, int, int], target: tuple[int, int]) -> None:
    """From a point of the lines to one of the given problem, with its slopes."""
    own, (m, n), columns, rows = factored_at(item.factored), item.A[:2], item.x.slots, item.y.slots
    (point, slope, pull), (given, given_slope), slots = source, target, own.lines.slots
    set_pull(item, pull, point)
    found.x_step, found.y_step, found.x_travel, found.y_travel = measures(own.lines.size, slots, point, slope, pull)
    _multipliers(own.lines.size, slots, own.lines.table, point, pull)
    erase(m, rows, given)
    for k in range(own.lines.size):
        y = slots[SPARE, k]
        e = np.int64(slots[UPPER_ROW if y > 0 else LOWER_ROW, k])
        if k < n:
            columns[given, k] = slots[point, k]
        if e >= 0 and y != 0:
            rows[given, own.merged[e]] = y / own.ratios[e]
        elif k >= n:
            rows[given, own.kept[k - n]] = y
    multiply(item.A, rows, given_slope, columns, given)
    erase(n, columns, given_slope)
    subtract_adjoint(item.A, columns, given_slope, rows, given)
