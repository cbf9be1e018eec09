"""The solver's loop: rounds of epochs, each ended by a check of all rows that may stop, restart and rebalance."""

import math
from typing import Any

import numpy as np

from ..._kernels.cpu.compiling import kernel, subroutine
from ..._kernels.cpu.lanes import vectorised
from ..._kernels.cpu.rows import Pattern, own, row_dot_pair
from ..._kernels.cpu.vectors import assign, erase, erase_padding, multiply, subtract_adjoint
from ..._problem.solution import Status
from ...functions._terms.packed import KINK
from ..run import RUNNING
from . import rules
from .epochs import close_round, open_round, take_epoch
from .measure import Side, certificate, error_of, measure, needs_repair, project, repair
from .memory import (
    ANCHOR,
    EXTRAPOLATED,
    FREE_COLUMN,
    MEAN,
    MEAN_SLOPE,
    METRIC,
    POINT,
    SLOPE,
    SPARE,
    TOTAL,
    Item,
)
from .scaling import choose_metric, first_balance, set_metric, survey
from .working_set import check_cost, choose_rows, plan_round

INF = math.inf
CONVERGED, MAX_EPOCHS = Status.CONVERGED.value, Status.MAX_EPOCHS.value
NUMERICAL_FAILURE, PRECISION_LIMIT = Status.NUMERICAL_FAILURE.value, Status.PRECISION_LIMIT.value
weighted_error, should_restart = subroutine(rules.weighted_error), subroutine(rules.should_restart)
balance_change, is_at_precision = subroutine(rules.balance_change), subroutine(rules.is_at_precision)
is_better = subroutine(rules.is_better)
# Lazy steps cost less at w = λ, which outweighs a small acceleration.
_LEAST_ACCELERATION = 1.3
_EPOCHS_BETWEEN_REFRESHES = 100
# The squared ratio of the next movement of Ax to the last that the working set allows for, and that in a stall.
_CAUTION, _CAUTION_IN_A_STALL = 0.5, 50.0


@subroutine
def _sides(item: Item, c: Any, point: int, slope: int) -> tuple[Side, Side]:
    x = measure(item.h, item.columns, point, slope, c.balance, item.n, np.bool_(False))
    return x, measure(item.J, item.rows, point, slope, 1 / c.balance, item.m, c.is_entropic)


@subroutine
def _repaired(item: Item, pattern: Pattern, c: Any, x: Side, y: Side, point: int, slope: int) -> tuple:
    """The certificate, with the dual point made feasible if it is not and can be."""
    dual_x, dual_y = x, y
    if needs_repair(x, y, item.m, c):
        repair(item, pattern, c, point, slope)
        dual_x = measure(item.h, item.columns, point, SPARE, c.balance, item.n, np.bool_(False))
        dual_y = measure(item.J, item.rows, SPARE, slope, 1 / c.balance, item.m, c.is_entropic)
    return certificate(x, y, dual_x, dual_y, item.m, c)


@subroutine
def _refresh(item: Item, pattern: Pattern, point: int, slope: int) -> None:
    erase(item.columns, slope)
    subtract_adjoint(item.values, pattern, item.m, item.columns, slope, item.rows, point)


@subroutine
def _load(item: Item, pattern: Pattern, x: np.ndarray, y: np.ndarray, point: int, slope: int) -> None:
    for k in range(item.n):
        item.columns[point, k] = x[k]
    for j in range(item.m):
        item.rows[point, j] = y[j]
    project(item.h, item.columns, point)
    project(item.J, item.rows, point)
    multiply(item.values, pattern, item.m, item.rows, slope, item.columns, point)
    _refresh(item, pattern, point, slope)


@subroutine
def _store(item: Item, x: np.ndarray, y: np.ndarray, point: int) -> None:
    for k in range(item.n):
        x[k] = item.columns[point, k]
    for j in range(item.m):
        y[j] = item.rows[point, j]


@subroutine
def _certify_result(item: Item, pattern: Pattern, c: Any, result: tuple) -> float:
    """The error of the result as the caller will get it, rounded to its type, from fresh products."""
    x, y, fields = result
    _load(item, pattern, x, y, MEAN, MEAN_SLOPE)
    x_side, y_side = _sides(item, c, MEAN, MEAN_SLOPE)
    found = _repaired(item, pattern, c, x_side, y_side, MEAN, MEAN_SLOPE)
    for k in range(6):
        fields[k] = found[k]
    return error_of(found)


@subroutine
def _restart(item: Item, c: Any, x: Side, y: Side) -> None:
    for slots in (item.columns, item.rows):
        assign(slots, ANCHOR, 1.0, slots, POINT)
        erase(slots, TOTAL)
    c.since_restart, c.last_error, c.restart_primal, c.restart_dual = 0, INF, y.step, x.step


@subroutine
def _begin(item: Item, pattern: Pattern, c: Any, result: tuple, is_warm: bool) -> None:
    m, rows, columns = item.m, item.rows, item.columns
    for slots in (rows, columns, item.work):
        erase_padding(slots)
    survey(item, c)
    choose_metric(item, pattern, c)
    if c.free >= 0:
        erase(columns, SPARE)
        columns[SPARE, c.free] = 1
        multiply(item.values, pattern, m, rows, FREE_COLUMN, columns, SPARE)
    assign(columns, POINT, 1.0, item.h, np.int64(KINK))
    erase(rows, POINT)
    project(item.h, columns, POINT)
    project(item.J, rows, POINT)
    multiply(item.values, pattern, m, rows, SLOPE, columns, POINT)
    _refresh(item, pattern, POINT, SLOPE)
    first_balance(item, c)
    _settle_balance(item, pattern, c)
    x, y = _sides(item, c, POINT, SLOPE)
    c.cold_objective, c.cold_dual = abs(x.value + y.conjugate), -y.value - x.conjugate
    c.cold_dual_residual = x.violation
    c.x_reach, c.y_reach = math.sqrt(x.squares / c.all_columns), math.sqrt(y.squares / max(m, 1))
    if is_warm:
        _load(item, pattern, result[0], result[1], POINT, SLOPE)
        x, y = _sides(item, c, POINT, SLOPE)
    _store(item, result[0], result[1], POINT)
    c.best_objective = x.value + y.conjugate
    c.best_error = c.last_estimate = error_of(certificate(x, y, x, y, m, c))
    if c.best_error <= c.tol and _certify_result(item, pattern, c, result) <= c.tol:
        c.status = CONVERGED
    assign(columns, EXTRAPOLATED, 1.0, columns, POINT)
    _restart(item, c, x, y)
    choose_rows(item, c, INF)
    plan_round(item, pattern, c, INF)
    open_round(item, pattern, c)


@subroutine
def _settle_balance(item: Item, pattern: Pattern, c: Any) -> None:
    c.balance = min(max(c.balance, c.least_balance), c.most_balance)
    if c.balance < _LEAST_ACCELERATION * c.ridge and c.free < 0:
        c.balance = c.ridge
    was_floored, c.is_floored = c.is_floored, c.balance < c.ridge if c.ridge > 0 else c.is_curved
    if was_floored or c.is_floored:
        set_metric(item, pattern, c)


@vectorised(lanes=4, sums=1)
def _travel(slots: Any) -> Any:
    change = slots[POINT] - slots[ANCHOR]
    return slots[METRIC] * change * change


@vectorised(lanes=4)
def _mean_of_rows(rows: Any, inverse_time: Any) -> None:
    rows[SPARE] = -inverse_time * rows[TOTAL]
    rows[MEAN] = rows[POINT] + rows[SPARE]


@subroutine
def _form_mean(item: Item, pattern: Pattern, c: Any) -> None:
    """The mean with its slopes, and Ax in the same pass."""
    rows, columns = item.rows, item.columns
    assign(columns, MEAN, 1 / c.since_restart, columns, TOTAL)
    _mean_of_rows(item.m, rows, 1 / c.since_restart)
    project(item.h, columns, MEAN)
    project(item.J, rows, MEAN)
    assign(columns, MEAN_SLOPE, 1.0, columns, SLOPE)
    subtract_adjoint(item.values, pattern, item.m, columns, MEAN_SLOPE, rows, SPARE)
    for j in range(item.m):
        rows[SLOPE, j], rows[MEAN_SLOPE, j] = row_dot_pair(item.values, pattern, np.uint64(j), columns, POINT, MEAN)


@subroutine
def _judge(item: Item, pattern: Pattern, c: Any, result: tuple, x: Side, y: Side, point: int, slope: int) -> float:
    """Keep the point if it is the best so far. Returns the error that its certificate would show."""
    c.x_reach = max(c.x_reach, math.sqrt(x.squares / c.all_columns))
    c.y_reach = max(c.y_reach, math.sqrt(y.squares / max(item.m, 1)))
    fields = certificate(x, y, x, y, item.m, c)
    error = estimate = error_of(fields)
    if c.can_repair and fields[3] <= c.tol:
        estimate = error_of(_repaired(item, pattern, c, x, y, point, slope))
    if is_better(error, c.best_error, fields[0] < c.best_objective or c.has_constraints) or estimate <= c.tol:
        if error < 0.9 * c.best_error:
            c.best_epochs = c.epochs
        c.best_error, c.best_objective = error, fields[0]
        _store(item, result[0], result[1], point)
    return estimate


@subroutine
def _check(item: Item, pattern: Pattern, c: Any, result: tuple) -> None:
    m, n, rows, columns = item.m, item.n, item.rows, item.columns
    close_round(item, c)
    c.epochs += max(1.0, c.round_epochs * c.members / max(m, 1))
    c.since_refresh += c.round_epochs
    if c.since_refresh >= _EPOCHS_BETWEEN_REFRESHES:
        _refresh(item, pattern, POINT, SLOPE)
        c.since_refresh = 0
    # Where either side is strongly convex enough to damp the iteration, the last point is the better one.
    is_averaged = not c.is_smooth and (c.balance != c.ridge or c.free >= 0)
    if is_averaged:
        _form_mean(item, pattern, c)
    else:
        multiply(item.values, pattern, m, rows, SLOPE, columns, POINT)
    x, y = _sides(item, c, POINT, SLOPE)
    error, estimate = weighted_error(y.step, x.step, c.balance), _judge(item, pattern, c, result, x, y, POINT, SLOPE)
    prefers_mean = False
    if is_averaged and estimate > c.tol:
        x_mean, y_mean = _sides(item, c, MEAN, MEAN_SLOPE)
        estimate = min(estimate, _judge(item, pattern, c, result, x_mean, y_mean, MEAN, MEAN_SLOPE))
        # At its ceiling the balance suggests an infeasible problem, and the mean shows the ray best.
        if weighted_error(y_mean.step, x_mean.step, c.balance) < error or c.balance >= c.most_balance:
            prefers_mean, x, y, error = True, x_mean, y_mean, weighted_error(y_mean.step, x_mean.step, c.balance)

    is_spent, is_broken = c.epochs + 1 > c.max_epochs, not error < INF
    is_stuck = is_at_precision(c.best_error, 2.2e-16, c.best_epochs, c.epochs) or estimate < c.eps / 100
    if estimate <= c.tol or is_spent or is_broken or is_stuck:
        prefers_mean = False
        final = _certify_result(item, pattern, c, result)
        if final <= c.tol:
            c.status = CONVERGED
        elif is_broken or is_stuck or is_spent:
            c.status = NUMERICAL_FAILURE if is_broken else PRECISION_LIMIT if is_stuck else MAX_EPOCHS
        if c.status != RUNNING:
            return

    at_restart = weighted_error(c.restart_primal, c.restart_dual, c.balance)
    if should_restart(error, at_restart, c.last_error, c.since_restart, c.in_all):
        if prefers_mean:
            for slots in (columns, rows):
                assign(slots, POINT, 1.0, slots, MEAN)
                assign(slots, SLOPE, 1.0, slots, MEAN_SLOPE)
            assign(columns, EXTRAPOLATED, 1.0, columns, POINT)
        change = balance_change(c.balance, _travel(n, columns), _travel(m, rows))
        if change == change:
            c.balance *= min(max(change, 1 / rules.MOST_CHANGE), rules.MOST_CHANGE)
            _settle_balance(item, pattern, c)
        _restart(item, c, x, y)
    else:
        c.last_error = error

    progress = estimate / c.last_estimate
    wanted = c.round_epochs * math.log(c.tol / estimate) / math.log(progress) if progress < 1 else INF
    c.last_estimate = estimate
    is_stalled = c.epochs > 2 * c.best_epochs + 30
    choose_rows(item, c, _CAUTION_IN_A_STALL if is_stalled else _CAUTION * min(progress, 1.0))
    plan_round(item, pattern, c, 1.2 * wanted + 1)
    open_round(item, pattern, c)


@kernel
def solve_items(
    problems: tuple,
    pattern: Pattern,
    memory: tuple,
    results: tuple,
    control: np.ndarray,
    is_warm: bool,
    budget: float,
    start: int,
    stop: int,
) -> None:
    """Give each unfinished item about `budget` entries' worth of work, or with 0 just certify its best point.

    An item that converges at its first turn leaves its memory, which is still in cache, to the next.
    """
    m, n, matrices, owners, h, J = problems
    columns, rows, work, records, order = memory
    slot = start
    for b in range(start, stop):
        c, result = control[b], (results[0][b], results[1][b], results[2][b])
        if c.status != RUNNING:
            continue
        is_new = c.slot < 0
        if is_new:
            c.slot = slot
        s = c.slot
        item = Item(
            m, n, matrices[owners[b]], h[own(h, b)], J[own(J, b)], columns[s], rows[s], work[s], records[s], order[s]
        )
        if is_new:
            _begin(item, pattern, c, result, is_warm)
        if budget == 0 and c.status == RUNNING:
            _certify_result(item, pattern, c, result)
        left = budget
        while c.status == RUNNING and left > 0:
            if c.epochs_left > 0:
                take_epoch(item, pattern, c)
                c.epochs_left, left = c.epochs_left - 1, left - c.epoch_cost
            if c.epochs_left <= 0:
                _check(item, pattern, c, result)
                left -= check_cost(item, c)
                if c.is_watched:
                    break
        slot += is_new and c.status != CONVERGED
