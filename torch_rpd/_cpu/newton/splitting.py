"""The linearised conditions K·z = r where a group is too large for a basis of its own.

Its curvature is t·(P⁻¹ − 1), for the inverse step t and P = t·S, of which only products are known. The factor is that
of K₀, which has t in its place. With z = P·w on the groups, and G = ±t·K₀⁻¹ there, what remains is

    P·w + G·(1 − 2P)·w = K₀⁻¹·r.

That is the fixed point of Douglas and Rachford's steps, so restarted conjugate residuals do at least as well as those.
Vectors on the groups hold their entries one after another, times √t, which BASE holds.
"""

import math
from typing import Any

from ..._formulas.limits import DIRECTIONS, NULL
from ..._native.lanes import vectorised
from ..._native.routines import routine
from ..._rules.newton import Attempt
from ..linalg.ldl import solve_system
from ..linalg.matrix import multiply, subtract_adjoint
from ..sides import Side, Slot, assign, erase
from ..terms import Buffer
from ..terms.pieces import reverse_pieces
from .linearise import Newton, set_gradient
from .passes import Gcr
from .state import NewtonState

# A cycle that leaves this share of the residual has stalled, as on a system with no solution.
_STALLED = 0.98
_W, _SHARE, _REST = Gcr.SOLUTION, Gcr.GATHERED, Gcr.GATHERED_1


@vectorised(lanes=4, sums=1)
def _dot(slots: Any, first: Any, second: Any) -> Any:
    return slots[first] * slots[second]


@vectorised(lanes=4)
def _add(slots: Any, target: Any, factor: Any, source: Any) -> None:
    slots[target] += factor * slots[source]


@routine
def stand_in_for_groups(side: Side) -> None:
    """The CURVATURE of K₀."""
    for piece in side.pieces:
        for k in range(piece.start, piece.stop if piece.group > 1 else 0):
            side.slots[Newton.CURVATURE, k] = side.slots[Slot.METRIC, k]


@routine
def _share(item: NewtonState, source: int) -> None:
    """_SHARE = P·source, and the ± t·(1 − 2P)·source of each group is taken from UNPACKED."""
    slots, place = item.slots, 0
    for side, table_grad, first, sign in ((item.h, item.h_grad, 0, 1.0), (item.J, item.J_grad, item.A.n, -1.0)):
        for index in range(len(side.pieces)):
            piece, buffer = side.pieces[index], side.buffer
            if piece.group == 1:
                continue
            for k in range(piece.start, piece.stop):
                buffer[Buffer.NEXT_GRAD, k] = side.slots[Slot.METRIC, k] * slots[source, place + k - piece.start]
            reverse_pieces(side.pieces[index : index + 1], side.table, table_grad, 0, side.size, buffer)
            for k in range(piece.start, piece.stop):
                slots[_SHARE, place] = share = -buffer[Buffer.GRADIENT_GRAD, k]
                slots[Gcr.UNPACKED, first + k] -= sign * side.slots[Newton.BASE, k] * (slots[source, place] - 2 * share)
                place += 1


@routine
def _solve_stand_in(item: NewtonState, target: int) -> int:
    """UNPACKED by K₀, and its part on the groups in slots[target]. Returns the number of those entries."""
    slots, place = item.slots, 0
    solve_system(item.structure, item.factor[0], slots[Gcr.UNPACKED], slots[Gcr.WORK])
    for side, first in ((item.h, 0), (item.J, item.A.n)):
        for piece in side.pieces:
            for k in range(piece.start, piece.stop if piece.group > 1 else 0):
                slots[target, place], place = side.slots[Newton.BASE, k] * slots[Gcr.UNPACKED, first + k], place + 1
    for k in range(place, place + 4):  # whole vectors
        slots[target, k] = slots[_SHARE, k] = 0
    return place


@routine
def _find_residual(item: NewtonState) -> float:
    """In GOAL, by node. FORCE holds what the groups' curvatures make of the ADJOINT. Returns the squared norm."""
    columns, rows, total = item.h.slots, item.J.slots, 0.0
    set_gradient(item.Q, item.A.n, columns, Slot.SPARE, Newton.ADJOINT)
    multiply(item.A, rows, Slot.SPARE, columns, Newton.ADJOINT)
    subtract_adjoint(item.A, columns, Slot.SPARE, rows, Newton.ADJOINT)
    for side, first, sign in ((item.h, 0, 1.0), (item.J, item.A.n, -1.0)):
        own = side.slots
        for k in range(side.size):
            curvature = own[Newton.CURVATURE, k]
            force = own[Newton.FORCE, k] if own[Newton.BASE, k] > 0 else curvature * own[Newton.ADJOINT, k]
            rest = own[Newton.GRAD, k] + sign * (own[Slot.SPARE, k] - force) if curvature >= 0 else 0.0
            item.slots[Gcr.GOAL, first + k] = rest
            total += rest * rest / (own[Slot.METRIC, k] + abs(curvature))
    return total


@routine
def _solve_on_groups(item: NewtonState, count: int, share: float) -> int:
    """From RESIDUAL to _W, until that `share` of its square is left or the directions run out. Returns their number."""
    slots, size, used = item.slots, item.A.m + item.A.n, 0
    erase(count + 4, slots, _W)
    enough = share * _dot(count, slots, Gcr.RESIDUAL, Gcr.RESIDUAL)
    for new in range(Gcr.FIRST_DIRECTION, Gcr.FIRST_DIRECTION + 2 * DIRECTIONS, 2):
        if not _dot(count, slots, Gcr.RESIDUAL, Gcr.RESIDUAL) > enough:
            break
        assign(count, slots, new, 1.0, Gcr.RESIDUAL)
        erase(size, slots, Gcr.UNPACKED)
        _share(item, new)
        _solve_stand_in(item, _REST)
        assign(count, slots, new + 1, -1.0, _REST)
        _add(count, slots, new + 1, 1.0, _SHARE)
        for old in range(Gcr.FIRST_DIRECTION, new, 2):
            overlap = -_dot(count, slots, new + 1, old + 1)
            _add(count, slots, new, overlap, old)
            _add(count, slots, new + 1, overlap, old + 1)
        length, used = math.sqrt(_dot(count, slots, new + 1, new + 1)), used + 1
        if not length * length > NULL * _dot(count, slots, new, new):
            break
        assign(count, slots, new, 1 / length, new)
        assign(count, slots, new + 1, 1 / length, new + 1)
        step = _dot(count, slots, Gcr.RESIDUAL, new + 1)
        _add(count, slots, _W, step, new)
        _add(count, slots, Gcr.RESIDUAL, -step, new + 1)
    return used


@routine
def _correct(item: NewtonState) -> None:
    """Add the correction that _W stands for to the ADJOINT."""
    slots, place = item.slots, 0
    assign(item.A.m + item.A.n, slots, Gcr.UNPACKED, 1.0, Gcr.GOAL)
    _share(item, _W)
    _solve_stand_in(item, _REST)
    for side, first in ((item.h, 0), (item.J, item.A.n)):
        own = side.slots
        for k in range(side.size):
            root = own[Newton.BASE, k]
            if root > 0:
                own[Newton.ADJOINT, k] += slots[_SHARE, place] / root
                own[Newton.FORCE, k] += root * (slots[_W, place] - slots[_SHARE, place])
                place += 1
            elif own[Newton.CURVATURE, k] >= 0:
                own[Newton.ADJOINT, k] += slots[Gcr.UNPACKED, first + k]


@routine
def solve_by_splitting(item: NewtonState, c: Attempt, share: float, most_cycles: int) -> float:
    """From GRAD to ADJOINT on both sides, until that `share` of the residual is left. Returns the share reached."""
    slots, before = item.slots, math.inf
    for side in (item.h, item.J):
        for slot in (Newton.ADJOINT, Newton.FORCE, Newton.BASE):
            erase(side.size, side.slots, slot)
        for piece in side.pieces:
            for k in range(piece.start, piece.stop if piece.group > 1 else 0):
                side.slots[Newton.BASE, k] = math.sqrt(side.slots[Slot.METRIC, k])
    goal = square = _find_residual(item)
    for _ in range(most_cycles):
        if not square > share * share * goal:
            break
        assign(item.A.m + item.A.n, slots, Gcr.UNPACKED, 1.0, Gcr.GOAL)
        count = _solve_stand_in(item, Gcr.RESIDUAL)
        before, earlier = _dot(count, slots, Gcr.RESIDUAL, Gcr.RESIDUAL), before
        if before > _STALLED * earlier:
            break
        c.products += 1 + _solve_on_groups(item, count, 0.25 * share * share * goal / square)
        _correct(item)
        square = _find_residual(item)
    return math.sqrt(square / goal) if goal != 0 else 0.0
