"""The kernels of the Newton finish on the CPU."""

import math
import types
from typing import Any

from ..._formulas.limits import (
    RHO,
    STEP_FLOOR,
    STEP_REFINED,
)
from ..._native.lanes import vectorised, where
from ..._native.routines import routine
from ..._rules.newton import DESCEND, PLAIN, RECENTER, RETURN, Attempt, Attempts, plan_iterative_step
from ..linalg.matrix import multiply, subtract_adjoint
from ..sides import Slot, assign, erase
from .groups import bases_at, curve_groups, find_bases, mark_groups, rotate_matrices, rotate_slot
from .linearise import Newton, linearise, set_gradient, set_slopes
from .passes import Gcr, Krylov, split_of
from .refinement import Factored, factor, precondition, refine
from .splitting import solve_by_splitting, stand_in_for_groups
from .state import NewtonState

# The cycles of an iterative solve, for each that refinement would be given.
_ITERATIVE_CYCLES = 50


@vectorised(lanes=4, maxima=1)
def _column_weights(slots: Any, sigma: Any, envelope: Any) -> Any:
    """SPARE = 1/D. With `envelope` 1, a curvature is that of the Moreau envelope."""
    t, curvature = slots[Slot.METRIC], slots[Newton.CURVATURE]
    own = where(curvature < 0, sigma * t, curvature / (1 + envelope * curvature / (sigma * t)))
    slots[Slot.SPARE] = new = where(t > 0, 1 / (RHO * t + own), 0)
    return where(t > 0, abs(new - slots[Newton.WEIGHT]) / new, 0)


@vectorised(lanes=4, maxima=1)
def _row_weights(slots: Any, sigma: Any) -> Any:
    """SPARE = W."""
    slots[Slot.SPARE] = new = where(
        (slots[Newton.CURVATURE] >= 0) & (slots[Slot.METRIC] > 0),
        1 / (slots[Newton.CURVATURE] + slots[Slot.METRIC] / sigma),
        0,
    )
    return where(new + slots[Newton.WEIGHT] > 0, 2 * abs(new - slots[Newton.WEIGHT]) / (new + slots[Newton.WEIGHT]), 0)


@routine
def find_weights(item: NewtonState, c: Attempt) -> None:
    A, columns, rows = item.A, item.h.slots, item.J.slots
    if item.bases:
        c.has_factor &= curve_groups(item.h) & curve_groups(item.J)
    if item.is_iterative:
        stand_in_for_groups(item.h)
        stand_in_for_groups(item.J)
    of_columns = _column_weights(A.n, columns, c.sigma, 0.0 if c.is_plain else 1.0)
    of_rows = _row_weights(A.m, rows, c.sigma)
    c.change = of_columns if of_columns > of_rows else of_rows


@vectorised(lanes=4, sums=2)
def _residual(slots: Any, sign: Any, rho: Any) -> tuple:
    """GRAD comes as the slope at PROX, and leaves as the right-hand side of Newton's step."""
    t, v, subgradient = slots[Slot.METRIC], slots[Slot.PROX], slots[Newton.SUBGRADIENT]
    slots[Newton.GRAD] = residual = sign * (
        slots[Newton.GRAD] - subgradient - rho * t * (slots[Slot.POINT] - slots[Newton.CENTER])
    )
    return where(t > 0, residual * residual / t, 0), where(t > 0, t * v * v + subgradient * subgradient / t, 0)


@routine
def _linearise(item: NewtonState, attempts: Attempts) -> None:
    c, A, columns, rows = attempts[0], item.A, item.h.slots, item.J.slots
    if c.is_plain:
        set_slopes(A, item.Q, columns, rows, Slot.SLOPE, Slot.POINT)
    else:
        multiply(A, rows, Slot.SLOPE, columns, Slot.POINT)
    linearise(item.h, item.h_grad, Slot.SLOPE if c.is_plain else Newton.CENTER_SLOPE, 1.0 if c.is_plain else c.sigma)
    linearise(item.J, item.J_grad, Slot.SLOPE, 1.0 if c.is_plain else 1 / c.sigma)
    if c.is_plain:
        set_slopes(A, item.Q, columns, rows, Newton.GRAD, Slot.PROX)
    else:
        set_gradient(item.Q, A.n, columns, Newton.GRAD, Slot.POINT)
        subtract_adjoint(A, columns, Newton.GRAD, rows, Slot.PROX)
        assign(A.m, rows, Newton.GRAD, 1.0, Newton.SUBGRADIENT)
    x, y = _residual(A.n, columns, 1.0, 0.0 if c.is_plain else RHO), _residual(A.m, rows, -1.0, 0.0)
    c.error, c.size = math.sqrt(x[0] + y[0]), math.sqrt(x[1] + y[1])
    find_weights(item, c)


@routine
def solve_linearised(item: NewtonState, c: Attempt, share: float, floor: float, cycles: int) -> float:
    """From GRAD to ADJOINT on both sides; with no cycles by the factor alone. Returns the relative residual."""
    (m, n), slots, columns, rows, split = item.A[:2], item.slots, item.h.slots, item.J.slots, split_of(item.A.n)
    A, Q, goal = item.A, item.Q, Newton.GRAD
    if item.bases and c.needs_factor:
        find_bases(item.h, item.h_grad, item.bases, 0)
        find_bases(item.J, item.J_grad, item.bases, n)
        rotate_matrices(A, Q, item.bases, not item.h.is_family)
        find_weights(item, c)
    if c.needs_factor:
        assign(n, columns, Newton.WEIGHT, 1.0, Slot.SPARE)
        assign(m, rows, Newton.WEIGHT, 1.0, Slot.SPARE)
    if item.bases:
        A, Q, goal = bases_at(item.bases).A.matrix, bases_at(item.bases).Q.matrix, Slot.SPARE
        for side, first in ((item.h, 0), (item.J, n)):
            assign(side.size, side.slots, goal, 1.0, Newton.GRAD)
            rotate_slot(side, item.bases, first, goal, False)
    for slot in (Krylov.IS_COLUMN, Krylov.GOAL, Krylov.DIAGONAL, Krylov.SCALE, Gcr.WEIGHT):
        erase(split + m + 4, slots, slot)
    count = 0
    for k in range(n + m):
        own, j, place, sign = (columns, k, k, 1.0) if k < n else (rows, k - n, split + count, -1.0)
        if own[Newton.WEIGHT, j] > 0 or k < n:
            is_free = own[Newton.CURVATURE, j] >= 0
            slots[Krylov.IS_COLUMN, place], slots[Gcr.WEIGHT, place] = k < n, own[Newton.WEIGHT, j]
            slots[Krylov.GOAL, place] = own[goal, j] if is_free or not cycles else 0.0
            slots[Krylov.DIAGONAL, place] = sign * own[Newton.CURVATURE, j]
            slots[Krylov.SCALE, place] = 1 / (own[Slot.METRIC, j] + own[Newton.CURVATURE, j]) if is_free else 0.0
            if k >= n:
                item.order[count], count = j, count + 1
    system = Factored(A, Q, item.structure, item.products, item.order[:count], slots, item.factor)
    error = 0.0
    if c.needs_factor:
        factor(system, item.gram)
    if item.is_iterative:
        error = solve_by_splitting(item, c, share, _ITERATIVE_CYCLES * cycles)
        mark_groups(item.h)
        mark_groups(item.J)
        return error
    if cycles:
        error = refine(system, share, floor, cycles)
    else:
        assign(split + count, slots, Gcr.RESIDUAL, 1.0, Krylov.GOAL)
        precondition(system, Krylov.SOLUTION)
    erase(m, rows, Newton.ADJOINT)
    for k in range(n):
        columns[Newton.ADJOINT, k] = slots[Krylov.SOLUTION, k]
    for k in range(count):
        rows[Newton.ADJOINT, item.order[k]] = slots[Krylov.SOLUTION, split + k]
    if item.bases:
        for side, first in ((item.h, 0), (item.J, n)):
            rotate_slot(side, item.bases, first, Newton.ADJOINT, True)
            mark_groups(side)
    return error


@vectorised(lanes=4)
def _go(slots: Any, target: Any, base: Any, step: Any) -> None:
    slots[target] = slots[base] + step * slots[Newton.ADJOINT]


@vectorised(lanes=4, sums=1)
def _along(slots: Any, slot: Any, rho: Any) -> Any:
    return (slots[slot] + rho * slots[Slot.METRIC] * (slots[Slot.POINT] - slots[Newton.CENTER])) * slots[Newton.ADJOINT]


@vectorised(lanes=4, sums=2)
def _products_with(slots: Any, slot: Any) -> tuple:
    return slots[slot] * slots[Newton.BASE], slots[slot] * slots[Newton.ADJOINT]


@routine
def _act(item: NewtonState, attempts: Attempts) -> None:
    c, (m, n), columns, rows = attempts[0], item.A[:2], item.h.slots, item.J.slots
    share = plan_iterative_step(c) if item.is_iterative else STEP_REFINED
    if c.action == PLAIN or c.action == DESCEND:
        solve_linearised(item, c, share, STEP_FLOOR * c.size, c.action == PLAIN)
    for slots, size in ((columns, n), (rows, m)):
        if c.keeps:
            assign(size, slots, Newton.BEST, 1.0, Slot.PROX)
        if c.recenters:
            assign(size, slots, Newton.CENTER, 1.0, Slot.PROX)
            assign(size, slots, Newton.CENTER_SLOPE, 1.0, Newton.SUBGRADIENT)
        if c.action == PLAIN:
            _go(size, slots, Slot.POINT, Slot.PROX, 1.0)
        elif c.action == RETURN or c.action == RECENTER:
            assign(size, slots, Slot.POINT, 1.0, Newton.CENTER)
    if c.action == DESCEND:
        assign(n, columns, Newton.BASE, 1.0, Slot.POINT)
        assign(m, rows, Newton.BASE, 1.0, Slot.SLOPE)
        multiply(item.A, rows, Newton.ADJOINT, columns, Newton.ADJOINT)
        c.first_slope = -_along(n, columns, Newton.GRAD, 0.0)
        if item.Q.m:
            multiply(item.Q, columns, Newton.GRAD, columns, Newton.ADJOINT)
            c.smooth_slope, c.smooth_curvature = _products_with(n, columns, Newton.GRAD)


@routine
def _try_step(item: NewtonState, attempts: Attempts) -> None:
    c, (m, n), columns, rows = attempts[0], item.A[:2], item.h.slots, item.J.slots
    _go(n, columns, Slot.POINT, Newton.BASE, c.step)
    _go(m, rows, Slot.SLOPE, Newton.BASE, c.step)
    linearise(item.h, item.h_grad, Newton.CENTER_SLOPE, c.sigma)
    linearise(item.J, item.J_grad, Slot.SLOPE, 1 / c.sigma)
    c.slope = _along(n, columns, Newton.SUBGRADIENT, RHO) + _along(m, rows, Slot.PROX, 0.0)
    c.slope += c.smooth_slope + c.step * c.smooth_curvature


KERNELS = types.SimpleNamespace(linearise=_linearise, act=_act, try_step=_try_step)
