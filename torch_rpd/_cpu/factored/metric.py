"""The diagonal metric P of the factored steps: a scale, times the balance or its inverse, times a weight."""

import math
from typing import Any

import numpy as np

from ..._formulas.elementwise import INF
from ..._formulas.pieces import Param
from ..._native.annotations import Indices
from ..._native.lanes import clip, larger, vectorised, where
from ..._native.routines import array_at, inlined, routine
from ..linalg.analysis import Pivot
from ..linalg.matrix import multiply_squares
from ..newton.linearise import average_groups
from ..sides import Side, Slot, erase
from ..state import Columns, SolverState, factored_at
from ..terms.cone import SHIFT
from .cone_maps import MOST_CHANGE
from .reduced import subgradients
from .slots import Split

# The weight of a variable with a kink or bound follows its distance from one, within this factor.
_MOST_WEIGHT = 1e3
# Bounds from here on are put for infinity, and say nothing of the size of x. Beside the bounds, a violation of the
# second size, in squares, is the rounding error of a 0.
_AS_IF_INFINITE, _ROUNDING = 1e18, 1e-28


@routine
def set_scales(item: SolverState) -> None:
    """The columns' are given, and make each row's its squared norm. A group has the mean of its variables'."""
    own, n = factored_at(item.factored), item.x.size
    slots, size, total = own.z.slots, own.z.size, 0.0
    for k in range(n):
        slots[Split.SCALE, k], slots[Slot.SPARE, k] = item.x.slots[Columns.SCALE, k], 1 / item.x.slots[Columns.SCALE, k]
    rows = array_at(np.float64, slots[0, n:].ctypes.data, slots.shape)
    multiply_squares(own.A, rows, Split.SCALE, slots, Slot.SPARE)
    average_groups(own.z, Split.SCALE)
    for k in range(n, size):
        total += slots[Split.SCALE, k] / (size - n)
    for k in range(n, size):
        slots[Split.SCALE, k] = slots[Split.SCALE, k] if slots[Split.SCALE, k] > 0 else total if total > 0 else 1.0


def _balanced(slots: Any, balance: Any) -> Any:
    return where(slots[Split.SCALE] > 0, slots[Split.SCALE] * where(slots[Split.SIGN] > 0, balance, 1 / balance), 1)


@vectorised()
def set_metric(slots: Any, balance: Any) -> None:
    slots[Slot.METRIC] = metric = slots[Split.WEIGHT] * _balanced(slots, balance)
    slots[Split.STEP] = slots[Split.SIGN] * (metric + slots[Split.OWN_CURVATURE])


@inlined
def _finite(v: float) -> float:
    return abs(v) if abs(v) < _AS_IF_INFINITE else 0.0


@routine
def _add_up_sizes(item: SolverState, components: Indices) -> None:
    """In squares, for each component: what pulls on x and on y, and how far their terms let them go."""
    z, n = factored_at(item.factored).z, item.x.size
    slots, table, shifts = z.slots, z.table, 0.0
    for slot in range(Split.X_SIZE, Split.CURVATURE + 1):
        erase(z.size, slots, slot)
    for k in range(z.size):
        own = components[k] if z.is_family else components[-1]
        scale = slots[Split.SCALE, k]
        slopes = 0.0
        width = 0.0
        if slots[Split.IS_FAMILY, k]:
            slopes = max(_finite(table[Param.LEFT, k]), _finite(table[Param.RIGHT, k]))
            width = _finite(table[Param.UPPER, k] - table[Param.LOWER, k]) / 2
        if k < n:
            smooth = item.x.slots[Columns.Q_DIAGONAL, k] if item.Q.m else 0.0
            slots[Split.Y_SIZE, own] += (abs(slots[Split.PULL, k]) + slopes) ** 2 / scale
            slots[Split.X_ROOM, own] += scale * width * width
            slots[Split.CURVATURE, own] += (slots[Split.OWN_CURVATURE, k] + smooth) / scale
            slots[Split.COLUMNS, own] += 1
        else:
            slots[Split.X_SIZE, own] += (slots[Split.PULL, k] - slots[Slot.SLOPE, k]) ** 2 / scale
            slots[Split.Y_ROOM, own] += scale * width * width
            slots[Split.ROW_ROOM, own] += slopes * slopes / scale
            shifts += 0.0 if slots[Split.IS_FAMILY, k] else _finite(table[SHIFT, k]) ** 2 / scale
    # A start on a cone's boundary misses it by the rounding error of its shift.
    if slots[Split.X_SIZE, components[-1]] <= _ROUNDING * shifts:
        slots[Split.X_SIZE, components[-1]] = 0


@inlined
def _sizes_of(slots: np.ndarray, own: int) -> tuple[float, float, float]:
    """Rough ‖x* − x⁰‖ and ‖y* − y⁰‖ of a component, or 0; and their ratio plus the curvature, or 0."""
    x_size = slots[Split.X_SIZE, own]
    y_size = slots[Split.Y_SIZE, own]
    x_room = slots[Split.X_ROOM, own]
    row_room = slots[Split.ROW_ROOM, own]
    room = min(x_room, row_room) if x_room * row_room > 0 else x_room + row_room
    x = math.sqrt(x_size if x_size > _ROUNDING * room else room)
    y = math.sqrt(y_size if y_size > 0 else slots[Split.Y_ROOM, own])
    balance = (y / x if x > 0 else 0.0) + slots[Split.CURVATURE, own] / slots[Split.COLUMNS, own]
    return x, y, balance if balance < INF else 0.0


@inlined
def _rounded(factor: float) -> float:
    """To a power of 2, so that like items get the same first factor."""
    return 2.0 ** np.rint(math.log2(factor)) if 0 < factor < INF else 1.0


@routine
def first_balance(item: SolverState) -> float:
    """That of the largest component. Nothing in A relates the others' scales to it, so they are set to suit it."""
    own = factored_at(item.factored)
    slots, components = own.z.slots, own.structure.pivots[Pivot.COMPONENT]
    _add_up_sizes(item, components)
    x, y, balance = _sizes_of(slots, components[-1])
    share, balance = x * y / slots[Split.COLUMNS, components[-1]], _rounded(balance)
    for k in range(own.z.size if own.z.is_family else 0):
        if components[k] != components[-1]:
            (x, y, wanted), part = _sizes_of(slots, components[k]), share * slots[Split.COLUMNS, components[k]]
            factor = _rounded((wanted if wanted > 0 else part / (x * x) if x > 0 else y * y / part) / balance)
            slots[Split.SCALE, k] *= factor if k < item.x.size else 1 / factor
    return balance


@vectorised()
def adapt_weights(slots: Any, table: Any, balance: Any, level: Any) -> None:
    """High for a variable that g holds deep in a kink or bound, and low for one that is far from any."""
    z, g, root, weight = slots[Slot.POINT], slots[Slot.SLOPE], _balanced(slots, balance).sqrt(), slots[Split.WEIGHT]
    below, above = subgradients(slots, table, z)
    depth = -larger(where(z <= table[Param.LOWER], -INF, below) - g, g - where(z >= table[Param.UPPER], INF, above))
    to_kink = where(table[Param.LEFT] < table[Param.RIGHT], abs(z - table[Param.KINK]), INF)
    distance = -larger(larger(table[Param.LOWER] - z, z - table[Param.UPPER]), -to_kink)
    wanted = (larger(depth, z.zero()) / root + level) / (distance * root + level)
    wanted = clip(wanted, weight / MOST_CHANGE, weight * MOST_CHANGE)
    wanted = clip(wanted, z.zero() + 1 / _MOST_WEIGHT, z.zero() + _MOST_WEIGHT)
    slots[Split.WEIGHT] = where(
        (slots[Split.IS_FAMILY] > 0) & (slots[Split.RELAXATION] > 1) & (wanted > 0), wanted, weight
    )


@routine
def adapt_groups(z: Side, balance: float, level: float) -> None:
    """Halfway to the curvature that the group has shown since the restart, ‖Δg‖/‖Δz‖."""
    slots = z.slots
    for piece in z.pieces:
        for start in range(piece.start, piece.stop if piece.group > 1 else 0, piece.group):
            moved = turned = 0.0
            for k in range(start, start + piece.group):
                moved += (slots[Slot.POINT, k] - slots[Split.ANCHOR, k]) ** 2 / piece.group
                turned += (slots[Slot.SLOPE, k] - slots[Split.ANCHOR_SLOPE, k]) ** 2 / piece.group
            scale = slots[Split.SCALE, start] * (balance if slots[Split.SIGN, start] > 0 else 1 / balance)
            wanted = (math.sqrt(turned / scale) + level) / (math.sqrt(moved * scale) + level)
            change = min(max(math.sqrt(wanted / slots[Split.WEIGHT, start]), 1 / MOST_CHANGE), MOST_CHANGE)
            for k in range(start, start + piece.group if wanted > 0 else 0):
                slots[Split.WEIGHT, k] = min(max(slots[Split.WEIGHT, k] * change, 1 / _MOST_WEIGHT), _MOST_WEIGHT)
