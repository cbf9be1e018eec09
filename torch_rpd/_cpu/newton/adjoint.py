"""The adjoint from the finish's factor, and on which side of a kink it is taken."""

import math
from typing import Any

from ..._formulas.limits import (
    CYCLES,
    LEAST_TIE_ERROR,
    MINRES_TOL,
    MOST_TIE_ERROR,
    MOST_TURN,
    REFINED,
    STALE,
    TIE,
    TRUSTED,
)
from ..._formulas.pieces import Param
from ..._native.annotations import Table
from ..._native.lanes import vectorised, where
from ..._native.routines import routine
from ..._rules.newton import Attempt
from ..sides import Side, Slot, erase
from .finish import find_weights, solve_linearised
from .groups import mark_groups
from .linearise import GROUPED, Newton, linearise, probe
from .state import NewtonState

# A tie is held one level from its kink, and so many take it across.
_ACROSS = 2.0
# No scaling of rows evens out a group, so a residual that stays beside one may stand for so many times the error.
_GROUP_CONDITION = 1e6
# The stiffness of the push on a tie, beside the inverse step, and the share of its way that a loose one goes.
_WEAK, _LOOSE = 1e-6, 0.03


@vectorised(lanes=4)
def _nudge(slots: Any, level: Any) -> None:
    slots[Slot.SLOPE] += where(slots[Newton.CURVATURE] > GROUPED, level * slots[Slot.METRIC].sqrt(), 0)


@vectorised(lanes=4)
def _nudge_back(slots: Any, level: Any, sign: Any) -> None:
    """Where the entry is free, or with `sign` −1 pinned."""
    is_chosen = (sign * (slots[Newton.CURVATURE] + 0.5) > 0) & (slots[Newton.CURVATURE] > GROUPED)
    slots[Slot.SLOPE] -= where(is_chosen, 2 * level * slots[Slot.METRIC].sqrt(), 0)


@routine
def _nudge_groups(side: Side, level: float, sign: float) -> bool:
    """Along `probe`. With a `sign`, only the groups that were more pinned at the last call, or with −1 more free.

    Returns whether there were any.
    """
    slots, has_moved = side.slots, False
    for piece in side.pieces:
        for start in range(piece.start, piece.stop if piece.group > 1 else 0, piece.group):
            freedom = 0.0
            for k in range(piece.group):
                freedom += probe(k) * slots[Newton.RESPONSE, start + k]
            moves = sign == 0 or sign * (freedom - slots[Newton.BASE, start]) > MOST_TURN
            slots[Newton.BASE, start] = freedom
            for k in range(piece.group if moves else 0):
                slots[Slot.SLOPE, start + k] += level * probe(k) * math.sqrt(slots[Slot.METRIC, start + k])
            has_moved |= moves
    return has_moved


@routine
def _solve(item: NewtonState, c: Attempt) -> float:
    find_weights(item, c)
    c.needs_factor = not (c.has_factor and c.change <= STALE)
    c.factorisations, c.has_factor = c.factorisations + c.needs_factor, True
    residual = solve_linearised(item, c, MINRES_TOL if item.is_iterative else REFINED, 0.0, CYCLES)
    return residual * (_GROUP_CONDITION if item.bases or item.is_iterative else 1.0)


@routine
def _mark_ties(side: Side, table_grad: Table, level: float, is_held_free: bool) -> int:
    """BASE = the sign of the move that takes an entry off the kink that it is held on, or 0. Returns their number."""
    slots, count = side.slots, 0
    for k in range(side.size):
        slots[Newton.BASE, k], slots[Newton.CENTER, k] = 0, (slots[Newton.CURVATURE, k] >= 0) == is_held_free
    for sign in (1.0, -1.0):
        for k in range(side.size):
            slots[Slot.SPARE, k] = slots[Slot.SLOPE, k] + sign * _ACROSS * level * math.sqrt(slots[Slot.METRIC, k])
        linearise(side, table_grad, Slot.SPARE, 1.0)
        for k in range(side.size):
            if slots[Newton.CENTER, k] and (slots[Newton.CURVATURE, k] >= 0) != is_held_free:
                slots[Newton.BASE, k], count = sign, count + 1
    linearise(side, table_grad, Slot.SLOPE, 1.0)
    return count


@routine
def _release_ties(item: NewtonState, level: float) -> None:
    """Those of BASE; with a negative level they are held again."""
    for side, table_grad in ((item.h, item.h_grad), (item.J, item.J_grad)):
        slots = side.slots
        for k in range(side.size):
            slots[Slot.SLOPE, k] += slots[Newton.BASE, k] * _ACROSS * level * math.sqrt(slots[Slot.METRIC, k])
        linearise(side, table_grad, Slot.SLOPE, 1.0)


@routine
def _finds_loose_ties(item: NewtonState, c: Attempt, level: float) -> bool:
    """Whether x can leave some kinks at no cost, which BASE then names. No change of the data would keep it on those.

    The move comes from least squares: each tie is pushed off its kink, so weakly that only a flat direction gives way.
    A linear program is passed over, since ties are the rule there, and its vertex is as good as any other solution.
    """
    columns, rows, has_flat, has_curved = item.h.slots, item.J.slots, item.Q.m > 0, item.Q.m > 0
    if not (item.h.is_family and item.J.is_family):
        return False
    for k in range(item.A.n):
        has_flat |= item.h.table[Param.CURVATURE, k] == 0
        has_curved |= item.h.table[Param.CURVATURE, k] > 0
    for j in range(item.A.m):
        has_curved |= rows[Newton.CURVATURE, j] > 0
    if not (has_flat and has_curved):
        return False
    if _mark_ties(item.J, item.J_grad, level, True) == 0:
        return False
    _mark_ties(item.h, item.h_grad, level, False)
    for k in range(item.A.n):
        sign, t = columns[Newton.BASE, k], columns[Slot.METRIC, k]
        columns[Newton.CENTER, k], columns[Newton.GRAD, k] = columns[Newton.GRAD, k], _WEAK * sign * math.sqrt(t)
        if sign != 0:
            columns[Newton.CURVATURE, k] = item.h.table[Param.CURVATURE, k] + _WEAK * t
    for j in range(item.A.m):
        sign, t = rows[Newton.BASE, j], rows[Slot.METRIC, j]
        rows[Newton.CENTER, j], rows[Newton.GRAD, j] = rows[Newton.GRAD, j], sign * math.sqrt(t)
        rows[Newton.CURVATURE, j] = t / _WEAK if sign != 0 else rows[Newton.CURVATURE, j]
    _solve(item, c)
    least = most = 0.0
    for side, is_rows in ((item.h, False), (item.J, True)):
        slots = side.slots
        for k in range(side.size):
            move = slots[Newton.BASE, k] * slots[Newton.ADJOINT, k] * math.sqrt(slots[Slot.METRIC, k])
            move = abs(slots[Newton.BASE, k]) + move / _WEAK if is_rows else move
            least, most, slots[Newton.GRAD, k] = min(least, move), max(most, move), slots[Newton.CENTER, k]
            slots[Newton.BASE, k] *= move > _LOOSE
    _release_ties(item, 0.0)
    return most > _LOOSE and least > -_LOOSE * _LOOSE


@routine
def adjoint_by_factor(item: NewtonState, c: Attempt) -> float:
    """From GRAD to ADJOINT at a finished POINT. Returns the relative residual, magnified if there are groups.

    What lies on a kink stays there: the entry of x is pinned, and that of y is free. So where the multipliers are not
    unique, it does not matter which of them were found. Where x is not unique, it may be on a kink by chance.
    """
    level = TIE * min(max(c.best_error, LEAST_TIE_ERROR), MOST_TIE_ERROR) * c.size / math.sqrt(item.A.m + item.A.n)
    for side, table_grad, sign in ((item.h, item.h_grad, 1.0), (item.J, item.J_grad, -1.0)):
        erase(side.size, side.slots, Newton.CURVATURE)
        mark_groups(side)
        _nudge(side.size, side.slots, level)
        _nudge_groups(side, level, 0.0)
        linearise(side, table_grad, Slot.SLOPE, 1.0)
        _nudge_groups(side, -2 * level, 0.0)
        mark_groups(side)
        _nudge_back(side.size, side.slots, level, sign)
        linearise(side, table_grad, Slot.SLOPE, 1.0)
        if _nudge_groups(side, 2 * level, sign):
            linearise(side, table_grad, Slot.SLOPE, 1.0)
    c.is_plain = True
    if _finds_loose_ties(item, c, level):
        _release_ties(item, level)
        error = _solve(item, c)
        if error <= TRUSTED:
            return error
        _release_ties(item, -level)
    return _solve(item, c)
