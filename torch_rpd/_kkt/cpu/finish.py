"""The kernels of the Newton finish on the CPU, and the adjoint from its factor."""

import math
from typing import Any, NamedTuple

from ..._kernels.cpu.compiling import Indices, Table, add_methods, optional_routine, routine, share
from ..._kernels.cpu.lanes import vectorised, where
from ..._kernels.cpu.matrix import Matrix, multiply, subtract_adjoint
from ..._kernels.cpu.sides import METRIC, POINT, PROX, SLOPE, SPARE, Side, assign, erase
from .. import newton
from ..limits import (
    CYCLES,
    LEAST_TIE_ERROR,
    MOST_TIE_ERROR,
    MOST_TURN,
    REFINED,
    RHO,
    STALE,
    STEP_FLOOR,
    STEP_REFINED,
    TIE,
)
from ..newton import DESCEND, PLAIN, RECENTER, RETURN, Finish, Finishes
from . import refinement
from .analysis import Structure
from .groups import bases_at, curve_groups, find_bases, mark_groups, rotate_matrices, rotate_slot
from .linearise import (
    ADJOINT,
    BASE,
    BEST,
    CENTER,
    CENTER_SLOPE,
    CURVATURE,
    GRAD,
    GROUPED,
    RESPONSE,
    SUBGRADIENT,
    WEIGHT,
    linearise,
    probe,
    set_gradient,
    set_slopes,
)
from .passes import DIAGONAL, GOAL, IS_COLUMN, SCALE, SOLUTION, split_of
from .refinement import RESIDUAL, Factored, factor, precondition, refine


class Item(NamedTuple):
    """One problem and a thread's memory. `order` lists the factor's rows.

    `products`, `gram` and `bases` are addresses. The last is 0 without groups.
    """

    A: Matrix
    Q: Matrix
    structure: Structure
    products: int
    gram: int
    bases: int
    h: Side
    J: Side
    h_grad: Table
    J_grad: Table
    order: Indices
    slots: Table
    factor: Table


@vectorised(lanes=4, maxima=1)
def _column_weights(slots: Any, sigma: Any, envelope: Any) -> Any:
    """SPARE = 1/D. With `envelope` 1, a curvature is that of the Moreau envelope."""
    t, curvature = slots[METRIC], slots[CURVATURE]
    own = where(curvature < 0, sigma * t, curvature / (1 + envelope * curvature / (sigma * t)))
    slots[SPARE] = new = where(t > 0, 1 / (RHO * t + own), 0)
    return where(t > 0, abs(new - slots[WEIGHT]) / new, 0)


@vectorised(lanes=4, maxima=1)
def _row_weights(slots: Any, sigma: Any) -> Any:
    """SPARE = W."""
    slots[SPARE] = new = where(
        (slots[CURVATURE] >= 0) & (slots[METRIC] > 0), 1 / (slots[CURVATURE] + slots[METRIC] / sigma), 0
    )
    return where(new + slots[WEIGHT] > 0, 2 * abs(new - slots[WEIGHT]) / (new + slots[WEIGHT]), 0)


@routine
def _find_weights(item: Item, c: Finish) -> None:
    A, columns, rows = item.A, item.h.slots, item.J.slots
    if item.bases:
        c.has_factor &= curve_groups(item.h) & curve_groups(item.J)
    of_columns, of_rows = (
        _column_weights(A.n, columns, c.sigma, 0.0 if c.is_plain else 1.0),
        _row_weights(A.m, rows, c.sigma),
    )
    c.change = of_columns if of_columns > of_rows else of_rows


@vectorised(lanes=4, sums=2)
def _residual(slots: Any, sign: Any, rho: Any) -> tuple:
    """GRAD comes as the slope at PROX, and leaves as the right-hand side of Newton's step."""
    t, v, subgradient = slots[METRIC], slots[PROX], slots[SUBGRADIENT]
    slots[GRAD] = residual = sign * (slots[GRAD] - subgradient - rho * t * (slots[POINT] - slots[CENTER]))
    return where(t > 0, residual * residual / t, 0), where(t > 0, t * v * v + subgradient * subgradient / t, 0)


@routine
def _linearise(item: Item, finishes: Finishes) -> None:
    c, A, columns, rows = finishes[0], item.A, item.h.slots, item.J.slots
    if c.is_plain:
        set_slopes(A, item.Q, columns, rows, SLOPE, POINT)
    else:
        multiply(A, rows, SLOPE, columns, POINT)
    linearise(item.h, item.h_grad, SLOPE if c.is_plain else CENTER_SLOPE, 1.0 if c.is_plain else c.sigma)
    linearise(item.J, item.J_grad, SLOPE, 1.0 if c.is_plain else 1 / c.sigma)
    if c.is_plain:
        set_slopes(A, item.Q, columns, rows, GRAD, PROX)
    else:
        set_gradient(item.Q, A.n, columns, GRAD, POINT)
        subtract_adjoint(A, columns, GRAD, rows, PROX)
        assign(A.m, rows, GRAD, 1.0, SUBGRADIENT)
    x, y = _residual(A.n, columns, 1.0, 0.0 if c.is_plain else RHO), _residual(A.m, rows, -1.0, 0.0)
    c.error, c.size = math.sqrt(x[0] + y[0]), math.sqrt(x[1] + y[1])
    _find_weights(item, c)


@routine
def _solve(item: Item, c: Finish, share: float, floor: float, cycles: int) -> float:
    """From GRAD to ADJOINT on both sides; with no cycles by the factor alone. Returns the relative residual."""
    (m, n), slots, columns, rows, split = item.A[:2], item.slots, item.h.slots, item.J.slots, split_of(item.A.n)
    A, Q, goal = item.A, item.Q, GRAD
    if item.bases and c.needs_factor:
        find_bases(item.h, item.h_grad, item.bases, 0)
        find_bases(item.J, item.J_grad, item.bases, n)
        rotate_matrices(A, Q, item.bases, not item.h.is_family)
        _find_weights(item, c)
    if c.needs_factor:
        assign(n, columns, WEIGHT, 1.0, SPARE)
        assign(m, rows, WEIGHT, 1.0, SPARE)
    if item.bases:
        A, Q, goal = bases_at(item.bases).A.matrix, bases_at(item.bases).Q.matrix, SPARE
        for side, first in ((item.h, 0), (item.J, n)):
            assign(side.size, side.slots, goal, 1.0, GRAD)
            rotate_slot(side, item.bases, first, goal, False)
    for slot in (IS_COLUMN, GOAL, DIAGONAL, SCALE, refinement.WEIGHT):
        erase(split + m + 4, slots, slot)
    count = 0
    for k in range(n + m):
        own, j, place, sign = (columns, k, k, 1.0) if k < n else (rows, k - n, split + count, -1.0)
        if own[WEIGHT, j] > 0 or k < n:
            is_free = own[CURVATURE, j] >= 0
            slots[IS_COLUMN, place], slots[refinement.WEIGHT, place] = k < n, own[WEIGHT, j]
            slots[GOAL, place], slots[DIAGONAL, place] = (
                own[goal, j] if is_free or not cycles else 0.0,
                sign * own[CURVATURE, j],
            )
            slots[SCALE, place] = 1 / (own[METRIC, j] + own[CURVATURE, j]) if is_free else 0.0
            if k >= n:
                item.order[count], count = j, count + 1
    system = Factored(A, Q, item.structure, item.products, item.order[:count], slots, item.factor)
    error = 0.0
    if c.needs_factor:
        factor(system, item.gram)
    if cycles:
        error = refine(system, share, floor, cycles)
    else:
        assign(split + count, slots, RESIDUAL, 1.0, GOAL)
        precondition(system, SOLUTION)
    erase(m, rows, ADJOINT)
    for k in range(n):
        columns[ADJOINT, k] = slots[SOLUTION, k]
    for k in range(count):
        rows[ADJOINT, item.order[k]] = slots[SOLUTION, split + k]
    if item.bases:
        for side, first in ((item.h, 0), (item.J, n)):
            rotate_slot(side, item.bases, first, ADJOINT, True)
            mark_groups(side)
    return error


@vectorised(lanes=4)
def _go(slots: Any, target: Any, base: Any, step: Any) -> None:
    slots[target] = slots[base] + step * slots[ADJOINT]


@vectorised(lanes=4, sums=1)
def _along(slots: Any, slot: Any, rho: Any) -> Any:
    return (slots[slot] + rho * slots[METRIC] * (slots[POINT] - slots[CENTER])) * slots[ADJOINT]


@vectorised(lanes=4, sums=2)
def _products_with(slots: Any, slot: Any) -> tuple:
    return slots[slot] * slots[BASE], slots[slot] * slots[ADJOINT]


@routine
def _act(item: Item, finishes: Finishes) -> None:
    c, (m, n), columns, rows = finishes[0], item.A[:2], item.h.slots, item.J.slots
    if c.action == PLAIN or c.action == DESCEND:
        _solve(item, c, STEP_REFINED, STEP_FLOOR * c.size, c.action == PLAIN)
    for slots, size in ((columns, n), (rows, m)):
        if c.keeps:
            assign(size, slots, BEST, 1.0, PROX)
        if c.recenters:
            assign(size, slots, CENTER, 1.0, PROX)
            assign(size, slots, CENTER_SLOPE, 1.0, SUBGRADIENT)
        if c.action == PLAIN:
            _go(size, slots, POINT, PROX, 1.0)
        elif c.action == RETURN or c.action == RECENTER:
            assign(size, slots, POINT, 1.0, CENTER)
    if c.action == DESCEND:
        assign(n, columns, BASE, 1.0, POINT)
        assign(m, rows, BASE, 1.0, SLOPE)
        multiply(item.A, rows, ADJOINT, columns, ADJOINT)
        c.first_slope = -_along(n, columns, GRAD, 0.0)
        if item.Q.m:
            multiply(item.Q, columns, GRAD, columns, ADJOINT)
            c.smooth_slope, c.smooth_curvature = _products_with(n, columns, GRAD)


@routine
def _try_step(item: Item, finishes: Finishes) -> None:
    c, (m, n), columns, rows = finishes[0], item.A[:2], item.h.slots, item.J.slots
    _go(n, columns, POINT, BASE, c.step)
    _go(m, rows, SLOPE, BASE, c.step)
    linearise(item.h, item.h_grad, CENTER_SLOPE, c.sigma)
    linearise(item.J, item.J_grad, SLOPE, 1 / c.sigma)
    c.slope = _along(n, columns, SUBGRADIENT, RHO) + _along(m, rows, PROX, 0.0)
    c.slope += c.smooth_slope + c.step * c.smooth_curvature


METHODS = add_methods(Item, linearise=_linearise, act=_act, try_step=_try_step)
share(newton.take_step)


@vectorised(lanes=4)
def _nudge(slots: Any, level: Any) -> None:
    slots[SLOPE] += where(slots[CURVATURE] > GROUPED, level * slots[METRIC].sqrt(), 0)


@vectorised(lanes=4)
def _nudge_back(slots: Any, level: Any, sign: Any) -> None:
    """Where the entry is free, or with `sign` −1 pinned."""
    is_chosen = (sign * (slots[CURVATURE] + 0.5) > 0) & (slots[CURVATURE] > GROUPED)
    slots[SLOPE] -= where(is_chosen, 2 * level * slots[METRIC].sqrt(), 0)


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
                freedom += probe(k) * slots[RESPONSE, start + k]
            moves, slots[BASE, start] = sign == 0 or sign * (freedom - slots[BASE, start]) > MOST_TURN, freedom
            for k in range(piece.group if moves else 0):
                slots[SLOPE, start + k] += level * probe(k) * math.sqrt(slots[METRIC, start + k])
            has_moved |= moves
    return has_moved


@optional_routine
def adjoint_by_factor(item: Item, c: Finish) -> float:
    """From GRAD to ADJOINT at a finished POINT. Returns the relative residual.

    What lies on a kink stays there: the entry of x is pinned, and that of y is free. So where the multipliers are not
    unique, it does not matter which of them were found.
    """
    level = TIE * min(max(c.best_error, LEAST_TIE_ERROR), MOST_TIE_ERROR) * c.size / math.sqrt(item.A.m + item.A.n)
    for side, table_grad, sign in ((item.h, item.h_grad, 1.0), (item.J, item.J_grad, -1.0)):
        erase(side.size, side.slots, CURVATURE)
        mark_groups(side)
        _nudge(side.size, side.slots, level)
        _nudge_groups(side, level, 0.0)
        linearise(side, table_grad, SLOPE, 1.0)
        _nudge_groups(side, -2 * level, 0.0)
        mark_groups(side)
        _nudge_back(side.size, side.slots, level, sign)
        linearise(side, table_grad, SLOPE, 1.0)
        if _nudge_groups(side, 2 * level, sign):
            linearise(side, table_grad, SLOPE, 1.0)
    c.is_plain = True
    _find_weights(item, c)
    c.needs_factor = not (c.has_factor and c.change <= STALE)
    c.factorisations += c.needs_factor
    return _solve(item, c, REFINED, 0.0, CYCLES)
