"""The variables of the presolved problem, x and then Ax, which the factored steps treat as one vector.

`reduce` fills them in from the given problem, and `restore` maps a point back. `steps.py` has the notation.
"""

from typing import Any

import numpy as np

from ..._formulas.elementwise import INF
from ..._formulas.pieces import Param
from ..._native.lanes import vectorised, where
from ..._native.routines import array_at, routine
from ..._rules.control import Candidate
from ..linalg.matrix import multiply, subtract_adjoint
from ..sides import Slot, erase, value
from ..state import SolverState, factored_at
from .mapped import map_back
from .presolve import merged_bounds
from .slots import Split

_RELAXATION = 1.6
# The weight in P of a variable with no kink or bound, which is all but solved for.
_FREE_WEIGHT = 1e-4


@vectorised()
def _split_smooth_part(slots: Any, table: Any) -> None:
    is_family = slots[Split.IS_FAMILY] > 0
    is_linear = is_family & (table[Param.LEFT] >= table[Param.RIGHT])
    slots[Split.OWN_CURVATURE] = where(is_family, table[Param.CURVATURE], 0)
    slots[Split.CENTER] = where(is_family, table[Param.KINK], 0)
    slots[Split.TILT] = where(is_linear, table[Param.RIGHT], 0)
    table[Param.CURVATURE] = where(is_family, 0, table[Param.CURVATURE])
    table[Param.LEFT] = where(is_linear, 0, table[Param.LEFT])
    table[Param.RIGHT] = where(is_linear, 0, table[Param.RIGHT])
    # A kink that is none may be far away, and a step taken from it would have its rounding error.
    table[Param.KINK] = where(is_linear, 0, table[Param.KINK])
    is_free = is_linear & (table[Param.LOWER] <= -INF) & (table[Param.UPPER] >= INF)
    slots[Split.WEIGHT], slots[Split.RELAXATION] = where(is_free, _FREE_WEIGHT, 1), where(is_free, 1, _RELAXATION)


@routine
def reduce(item: SolverState) -> None:
    """Fill in the variables' term, and their point from the given problem's."""
    own, n, J = factored_at(item.factored), item.x.size, item.y.table
    slots, table, size = own.z.slots, own.z.table, own.z.size
    for slot in range(Split.X_SIZE):
        erase(slots.shape[1], slots, slot)
    for slot in range(Param.COUNT):
        erase(size, table, slot)
        for k in range(n):
            table[slot, k] = item.x.table[slot, k]
        for k in range(size - n):
            table[slot, n + k] = J[slot, own.kept[k]]
    for k in range(size):
        slots[Split.SIGN, k], slots[Split.IS_FAMILY, k] = 1 if k < n else -1, own.is_family[k]
        slots[Slot.POINT, k] = item.x.slots[Slot.POINT, k] if k < n else item.y.slots[Slot.POINT, own.kept[k - n]]
        slots[Split.LOWER_ROW, k] = slots[Split.UPPER_ROW, k] = -1
    for e in range(len(own.merged)):
        k, (low, high) = own.targets[e], merged_bounds(J, own.merged[e], own.ratios[e])
        lower, upper = (Param.LOWER, Param.UPPER) if k < n else (Param.LEFT, Param.RIGHT)
        if low > table[lower, k]:
            table[lower, k], slots[Split.LOWER_ROW, k] = min(low, table[upper, k]), e
        if high < table[upper, k]:
            table[upper, k], slots[Split.UPPER_ROW, k] = max(high, table[lower, k]), e
        if k >= n:
            slots[Slot.POINT, k] += own.ratios[e] * item.y.slots[Slot.POINT, own.merged[e]]
    _split_smooth_part(size, slots, table)
    value(own.z, Slot.POINT, Slot.POINT)


@vectorised()
def _own_pull(slots: Any, target: Any, point: Any) -> None:
    slots[target] = (
        -slots[Split.TILT]
        - slots[Split.OWN_CURVATURE] * (slots[point] - slots[Split.CENTER])
        - slots[Split.SIGN] * slots[Slot.SPARE]
    )


@routine
def set_pull(item: SolverState, target: int, point: int) -> None:
    own = factored_at(item.factored)
    slots = own.z.slots
    rows = array_at(
        np.float64, slots[0, item.x.size :].ctypes.data, slots.shape
    )  # the same slots, from the first row on
    erase(own.z.size, slots, Slot.SPARE)
    if item.Q.m:
        multiply(item.Q, slots, Slot.SPARE, slots, point)
    multiply(own.A, rows, Slot.SPARE, slots, point)
    _own_pull(own.z.size, slots, target, point)
    subtract_adjoint(own.A, slots, target, rows, point)


def subgradients(slots: Any, table: Any, z: Any) -> tuple:
    """The ends of ∂G(z) in the scalar family, without its bounds."""
    return where(z <= table[Param.KINK], table[Param.LEFT], table[Param.RIGHT]), where(
        z >= table[Param.KINK], table[Param.RIGHT], table[Param.LEFT]
    )


@vectorised(sums=4)
def measures(slots: Any, point: Any, slope: Any, pull: Any, is_mapped: Any) -> tuple:
    """The last four fields of a `Candidate`. A row's g moves as x does, and a column's as y does."""
    is_column, inverse = slots[Split.SIGN] > 0, where(slots[Split.SCALE] > 0, 1 / slots[Split.SCALE], 0)
    residual = slots[pull] - slots[slope]
    move = slots[point] - slots[Split.ANCHOR]
    turn = slots[slope] - slots[Split.ANCHOR_SLOPE]
    step, moved, turned = inverse * residual * residual, slots[Split.SCALE] * move * move, inverse * turn * turn
    moved = where(is_mapped > 0, slots[Split.WEIGHT] * moved, moved)
    return (
        where(is_column, step, 0),
        where(is_column, 0, step),
        where(is_column, moved, turned),
        where(is_column, turned, moved),
    )


@vectorised()
def _multipliers(slots: Any, table: Any, point: Any, pull: Any) -> None:
    """SPARE = a row's y, or what the bounds of a column have to bear."""
    z = slots[point]
    below, above = subgradients(slots, table, z)
    at_upper = where((z >= table[Param.UPPER]) & (slots[pull] > above), slots[pull] - above, 0)
    at_lower = where((z <= table[Param.LOWER]) & (slots[pull] < below), slots[pull] - below, 0)
    slots[Slot.SPARE] = where(slots[Split.SIGN] > 0, at_upper + at_lower, z)


@routine
def restore(item: SolverState, found: Candidate, source: tuple[int, int, int], target: tuple[int, int]) -> None:
    """From a point of the variables to one of the given problem, with its slopes."""
    own, (m, n), columns, rows = factored_at(item.factored), item.A[:2], item.x.slots, item.y.slots
    (point, slope, pull), (given, given_slope), slots = source, target, own.z.slots
    set_pull(item, pull, point)
    lengths = measures(own.z.size, slots, point, slope, pull, float(len(own.cones)))
    found.x_step, found.y_step, found.x_travel, found.y_travel = lengths
    _multipliers(own.z.size, slots, own.z.table, point, pull)
    map_back(item, Slot.SPARE)
    erase(m, rows, given)
    for k in range(own.z.size):
        y = slots[Slot.SPARE, k]
        e = np.int64(slots[Split.UPPER_ROW if y > 0 else Split.LOWER_ROW, k])
        if k < n:
            columns[given, k] = slots[point, k]
        if e >= 0 and y != 0:
            rows[given, own.merged[e]] = y / own.ratios[e]
        elif k >= n:
            rows[given, own.kept[k - n]] = y
    multiply(item.A, rows, given_slope, columns, given)
    erase(n, columns, given_slope)
    subtract_adjoint(item.A, columns, given_slope, rows, given)
