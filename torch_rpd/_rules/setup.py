"""The controls before the first step: what kind of problem each item is, and its first balance."""

import math

import numpy as np

from .._formulas.elementwise import INF
from .._formulas.limits import HUGE
from .._formulas.status import RUNNING
from .._native.annotations import Table
from .._native.routines import entry_point, inlined, routine
from .balance import begin_balance
from .control import Control, Controls
from .finish import FIRST_AIM
from .rays import FIRST_SEARCH
from .survey import Outlines, Request, Rough, Scaling, Survey, dual_shape, is_free, joined, table_of

# What `classify` finds of the batch, as bits: it has equalities, or constraints that no curvature damps; its items need
# scalings of their own even on one matrix; only f can give some item an objective; a bound may stand for infinity.
SLOW_BY_ROWS, SCALED_APART, MAY_LACK_OBJECTIVE, HUGE_BOUNDS = 1, 2, 4, 8
# In a fit, up to this share of the columns may be free and count as intercepts, as with one for each class.
_INTERCEPT_SHARE = 1 / 16
# The estimate of how far y travels takes every row at its worst.
_TRAVEL_SHARE = 0.2
# An update of x costs about as much for each column as this many entries of A: vectorised in the scalar family, and
# one entry at a time outside it.
_COLUMN_COST, _GENERAL_COLUMN_COST = 0.5, 32.0
# Gathering fewer blocks than this saves less than the sweep costs.
_FEWEST_GATHERED = 4
# Of the mean squared norm of a row.
_NEARLY_EMPTY = 1e-4
_EPS = math.ulp(1.0)


@inlined
def _begin(c: Control, survey: Survey, request: Request) -> None:
    """`c` is all zeros."""
    own, n = c.problem, survey.h.size
    c.status, c.slot, c.random = RUNNING, -1, np.uint64(request.seed + 1)
    c.known.eps, c.known.sum_eps, c.known.rows, c.known.columns = request.eps, _EPS, survey.all_rows, n
    own.entries, own.columns, own.blocks, own.iteration_eps = request.all_entries, n, request.all_blocks, _EPS
    own.has_fixed_blocks, own.is_warm, own.is_family = request.has_fixed_blocks, request.is_warm, survey.J.is_family
    own.column_cost = _COLUMN_COST if survey.h.is_family else _GENERAL_COLUMN_COST
    gathered = int(own.column_cost * n * request.blocks / (2 * max(request.entries, float(survey.J.size), 1.0)))
    c.round.gathered_if_full = gathered if gathered >= _FEWEST_GATHERED and not request.has_fixed_blocks else 1
    c.round.gathered, c.round.parts, c.round.most_parts, c.round.last_estimate = c.round.gathered_if_full, 1, 1, INF
    c.stopping.tol, c.stopping.max_epochs, c.stopping.ends_stalls = request.tol, request.max_epochs, request.ends_stalls
    c.stopping.best_error, c.stopping.met_epochs, c.factor.due, c.rays.due = INF, INF, INF, FIRST_SEARCH
    c.stopping.progress_error = INF
    c.finish.cost, c.finish.aim, c.finish.pending = INF, FIRST_AIM, RUNNING


@inlined
def _classify_rows(c: Control, survey: Survey, b: int) -> bool:
    """Returns whether one is an equality."""
    J, (table,), offsets = survey.J, table_of(survey.J, b), 0.0
    is_constrained = is_equality = is_rough = has_edge = has_width = False
    for j in range(np.uint64(J.size)):
        (low, high, _), curvature = dual_shape(J, table, j), table[Rough.CURVATURE, j]
        lower, upper = table[Rough.LOWER, j], table[Rough.UPPER, j]
        is_constrained |= (low > -INF) | (high < INF)
        is_equality |= low == high
        is_rough |= not ((curvature > 0) & J.is_built_in)
        has_edge |= (table[Rough.LEFT, j] < table[Rough.RIGHT, j]) | (lower > -INF) | (upper < INF)
        has_width |= (curvature != 0) | (upper - lower < INF)
        offsets += abs(table[Rough.CONSTANT, j])
    constrained, c.known.offsets = joined(survey, 1.0 * is_constrained, offsets)
    rough, pinned = joined(survey, 1.0 * is_rough, 1.0 * (is_rough or (has_edge and J.is_family)))
    c.known.has_constraints, c.problem.is_smooth, c.problem.may_pin = constrained > 0, rough == 0, pinned > 0
    c.problem.has_width = has_width or survey.join != 0
    return is_equality


@inlined
def _classify_columns(c: Control, survey: Survey, request: Request, b: int) -> bool:
    """Returns whether each has a quadratic. `ridge` is λ if h is λ/2·‖x‖² + linear, but for the intercepts."""
    h, (table,), own, offsets = survey.h, table_of(survey.h, b), c.problem, 0.0
    count, free, least, most, is_damped, is_quadratic, is_inside = 0, -1, INF, 0.0, True, h.is_family, True
    has_box = varies = False
    for k in range(np.uint64(h.size)):
        (low, high, quadratic), curvature = dual_shape(h, table, k), table[Rough.CURVATURE, k]
        left, right = table[Rough.LEFT, k], table[Rough.RIGHT, k]
        if low == 0 and high == 0:
            count, free = count + 1, np.int64(k)  # type: ignore[assignment]
        else:
            is_inside, least = is_inside & (low < 0) & (high > 0), min(least, curvature)
        most, offsets = max(most, curvature), offsets + abs(table[Rough.CONSTANT, k])
        is_damped &= quadratic > 0
        has_box |= (low > -INF) | (high < INF)
        is_quadratic &= (left >= right) & (table[Rough.LOWER, k] == -INF) & (table[Rough.UPPER, k] == INF)
        varies |= (curvature != 0) | (0 < abs(left) < INF) | (0 < abs(right) < INF)
    is_constrained = c.known.has_constraints
    own.free, own.is_quadratic = free if count == 1 else -1, is_quadratic
    own.intercepts = count if count == 1 or (count <= _INTERCEPT_SHARE * h.size and not is_constrained) else 0
    # As in `allows_repair`.
    own.can_repair = (
        is_inside and count <= 1 and has_box and survey.all_rows > 0 and not (is_constrained or request.has_Q)
    )
    c.known.offsets, c.known.has_objective = c.known.offsets + offsets, varies or request.has_Q or not is_constrained
    c.balance.ridge = most if is_quadratic and most <= least * (1 + 1e-14) and own.intercepts == count else 0.0
    c.balance.may_floor = h.is_family and most > 0 and request.blocks >= survey.J.size and not request.has_fixed_blocks
    return is_damped


@inlined
def _is_scaled_alike(c: Control, first: Control, h: Outlines, b: int) -> bool:
    is_alike = (c.balance.ridge > 0) == (first.balance.ridge > 0) and c.problem.intercepts == first.problem.intercepts
    for k in range(h.size if len(h.tables) > 1 and (c.problem.intercepts or c.known.has_constraints) else 0):
        own, other = dual_shape(h, h.tables[b], k), dual_shape(h, h.tables[0], k)
        is_alike &= (own[2] == other[2] or not c.known.has_constraints) and is_free(h, h.tables[b], k) == is_free(
            h, h.tables[0], k
        )
    return is_alike and c.known.has_constraints == first.known.has_constraints


@inlined
def _has_huge_bounds(survey: Survey, b: int) -> bool:
    (h,), (J,), found = table_of(survey.h, b), table_of(survey.J, b), False
    for k in range(np.uint64(survey.h.size if b < len(survey.h.tables) else 0)):
        found |= (-INF < h[Rough.LOWER, k] <= -HUGE) | (HUGE <= h[Rough.UPPER, k] < INF)
    for j in range(np.uint64(survey.J.size if b < len(survey.J.tables) else 0)):
        found |= (J[Rough.CURVATURE, j] == 0) & ((-INF < J[Rough.LEFT, j] <= -HUGE) | (HUGE <= J[Rough.RIGHT, j] < INF))
    return found


@entry_point
def classify(survey: Survey, request: Request, controls: Controls) -> int:
    """Fill in what the terms decide, in controls that are all zeros."""
    found, has_constraints, is_slow = 0, False, False
    for b in range(len(controls)):
        c = controls[b]
        _begin(c, survey, request)
        is_equality = _classify_rows(c, survey, b)
        is_damped = _classify_columns(c, survey, request, b)
        has_constraints, is_slow = has_constraints or c.known.has_constraints, is_slow or is_equality or not is_damped
        found |= HUGE_BOUNDS if _has_huge_bounds(survey, b) else 0
        found |= 0 if c.known.has_objective else MAY_LACK_OBJECTIVE
        found |= SCALED_APART if b and not _is_scaled_alike(c, controls[0], survey.h, b) else 0
    return found | (SLOW_BY_ROWS if has_constraints and is_slow else 0)


@inlined
def _finite(v: float) -> float:
    """The magnitude, or 0 for infinity."""
    return abs(v) if abs(v) < INF else 0.0


@inlined
def _smaller(first: float, second: float) -> float:
    """0 stands for unknown."""
    return second if first == 0 or 0 < second < first else first


@inlined
def needs_estimate(c: Control) -> bool:
    """In a projection nothing bounds y or pulls on it, and the estimate would be 0."""
    return not c.factor.is_used and (c.problem.has_width or c.balance.ridge == 0)


@inlined
def _estimate(c: Control, survey: Survey, b: int, columns: Table, rows: Table) -> float:
    """A rough ‖y* − y⁰‖/‖x* − x⁰‖ in the metrics, as in `schedules/_balance.py`; or 0."""
    (h,), (J,), image = table_of(survey.h, b), table_of(survey.J, b), survey.rows[b, Scaling.IMAGE]
    m, n = max(survey.all_rows, 1), survey.h.size
    x_size = y_allowed = y_needed = x_room = curvature = 0.0
    for j in range(np.uint64(survey.J.size)):
        travel = _smaller(_finite(image[j] - J[Rough.LEFT, j]), _finite(image[j] - J[Rough.RIGHT, j]))
        width = _smaller(_finite(J[Rough.UPPER, j] - J[Rough.LOWER, j]) / 2, _finite(travel / J[Rough.CURVATURE, j]))
        # x will not go all the way for the loss of a nearly empty row.
        is_slight = width > 0 and rows[Scaling.SQUARES, j] * m < _NEARLY_EMPTY * c.known.squared_norm
        x_size += 0.0 if is_slight else travel * travel / rows[Scaling.METRIC, j]
        y_allowed += rows[Scaling.METRIC, j] * width * width
    x_size, y_allowed = joined(survey, x_size, y_allowed)
    for k in range(np.uint64(n if c.balance.ridge == 0 else 0)):
        metric = columns[Scaling.METRIC, k]
        y_needed += (_finite(h[Rough.LEFT, k]) ** 2 + _finite(h[Rough.RIGHT, k]) ** 2) / (2 * metric)
        x_room += metric * _finite(h[Rough.UPPER, k] - h[Rough.LOWER, k]) ** 2 / 4
        curvature += h[Rough.CURVATURE, k]
    y_size, y_room = math.sqrt(y_needed) + math.sqrt(max(0.0, 1 - n / m) * y_allowed), math.sqrt(y_allowed)
    y_size = _smaller(y_size, y_room) if y_size + c.balance.ridge + curvature > 0 else y_room
    return _finite(_TRAVEL_SHARE * y_size / math.sqrt((x_size if x_size > 0 else x_room) * min(1.0, n / m)))


@routine
def choose_first_balance(c: Control, survey: Survey, b: int, columns: Table, rows: Table) -> None:
    """With the item's scaling, and if it `needs_estimate`, Ax at the cold start in its own IMAGE."""
    own, h, (table,) = c.balance, survey.h, table_of(survey.h, b)
    # An intercept has no curvature, so beside one the balance may fall below that of the others.
    least, usual = 0.0 if c.problem.intercepts else own.ridge, own.ridge
    if own.ridge == 0 and not c.factor.is_used:
        least = INF
        for k in range(np.uint64(h.size)):
            least = min(least, dual_shape(h, table, k)[2] / columns[Scaling.METRIC, k])
            usual += table[Rough.CURVATURE, k] / columns[Scaling.METRIC, k] / h.size
    estimate = _estimate(c, survey, b, columns, rows) if needs_estimate(c) else 0.0
    balance = estimate + least if estimate > 0 else usual
    balance = balance if 0 < balance < INF else 1.0
    begin_balance(own, balance, max(least, 1e-14 * balance), balance)
    if c.problem.intercepts > 1 or c.problem.has_fixed_blocks:  # lazy steps allow for one intercept
        own.ridge = 0.0
