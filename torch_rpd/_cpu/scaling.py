"""The metrics of the columns and of the rows, for every back end. No item's depends on the others."""

import math
from typing import NamedTuple

import numpy as np

from .._formulas.elementwise import INF
from .._native.annotations import Integers, Table, Vector
from .._native.routines import array_at, entry_point, inlined, routine
from .._rules.control import Control, Controls
from .._rules.setup import choose_first_balance, needs_estimate
from .._rules.survey import Outlines, Rough, Scaling, Survey, dual_shape, is_free, join, joined, table_of
from .geometric import equalise_groups, scale_geometrically
from .linalg.host_matrix import count_columns
from .linalg.matrix import add_adjoint_squares, multiply, multiply_squares
from .linalg.rows import own
from .linalg.storage import Matrix, of_item
from .sides import assign, erase

# A lazy step allows no column scaling. It is given up if a few columns make the rows this much longer, in squares.
_MOST_SPREAD = 4.0
# An intercept's share of the squared length of a row, in lazy steps. More would shorten every dual step.
_INTERCEPT_SHARE = 0.1
# Constraints need no geometric scaling if the logarithms of the squared norms have a smaller variance than this.
_EVEN = 1.0


class Matrices(NamedTuple):
    """Those of the batch. Unless the set-up `takes_products`, A may be absent, with 0 for the cell `over_pattern`."""

    A: Matrix
    offsets: Integers
    over_pattern: int
    Q_diagonals: Table
    takes_products: bool
    is_operator: bool


@inlined
def _spread(c: Control, h: Outlines, table: Table, columns: Table) -> float:
    """The arithmetic over the geometric mean of the mean square entries of the columns with a ridge, by counts."""
    total = squares = logs = 0.0
    for k in range(np.uint64(h.size)):
        own, count = columns[Scaling.SQUARES, k], columns[Scaling.COUNTS, k]
        if own > 0 and not (c.problem.intercepts and is_free(h, table, k)):
            total, squares, logs = total + count, squares + own, logs + count * math.log(own / count)
    return squares / total / math.exp(logs / total)


@inlined
def _scale_intercepts(c: Control, h: Outlines, table: Table, columns: Table) -> None:
    others = 0.0
    for k in range(h.size):
        others += 0.0 if is_free(h, table, k) else columns[Scaling.SQUARES, k]
    for k in range(h.size):
        share = c.problem.intercepts * columns[Scaling.SQUARES, k] / (_INTERCEPT_SHARE * others)
        columns[Scaling.METRIC, k] = share if is_free(h, table, k) and 0 < share < INF else 1.0


@inlined
def _scale_by_curvature(h: Outlines, table: Table, Q_diagonals: Table, b: int, metric: Vector) -> bool:
    """Returns whether each column has one."""
    mean, is_curved = 0.0, True
    for k in range(h.size):
        metric[k] = dual_shape(h, table, k)[2] + (Q_diagonals[own(Q_diagonals, b), k] if Q_diagonals.shape[1] else 0.0)
        mean, is_curved = mean + metric[k] / h.size, is_curved and metric[k] > 0
    for k in range(h.size):
        metric[k] /= mean
    return is_curved


@inlined
def _is_uneven(survey: Survey, squares: Vector, size: int, is_joined: bool) -> bool:
    count = first = second = 0.0
    for k in range(size):
        if squares[k] > 0:
            count, first, second = count + 1, first + math.log(squares[k]), second + math.log(squares[k]) ** 2
    if is_joined:
        (first, second), (count, _) = joined(survey, first, second), joined(survey, count, 0.0)
    return second / count - (first / count) ** 2 > _EVEN


@routine
def _scale_columns(c: Control, survey: Survey, matrices: Matrices, b: int) -> bool:
    """Returns whether the metric is other than the identity."""
    h, (table,), columns, rows = survey.h, table_of(survey.h, b), survey.columns[b], survey.rows[b]
    metric = columns[Scaling.METRIC]
    is_lazy = c.balance.ridge > 0 and not matrices.is_operator
    if c.factor.is_used or (is_lazy and _spread(c, h, table, columns) > _MOST_SPREAD):
        c.balance.ridge = 0.0
    if matrices.is_operator or c.balance.ridge > 0:
        metric[: h.size] = 1.0
        if matrices.is_operator or not c.problem.intercepts:
            return False
        _scale_intercepts(c, h, table, columns)
        return True
    if not (c.factor.is_used and _scale_by_curvature(h, table, matrices.Q_diagonals, b, metric)):
        for k in range(np.uint64(h.size)):
            # Dividing by the root of the count of entries keeps a rare column from making its few rows slow.
            squares = columns[Scaling.SQUARES, k]
            metric[k] = squares / math.sqrt(max(columns[Scaling.COUNTS, k], 1.0)) if squares > 0 else 1.0
        # The rows of a loss are on one scale already; those of constraints need not be.
        if (c.known.has_constraints or c.factor.is_used) and matrices.over_pattern:
            is_uneven = _is_uneven(survey, rows[Scaling.SQUARES], survey.J.size, True)
            if is_uneven or _is_uneven(survey, metric, h.size, False):
                scale_geometrically(
                    survey, of_item(matrices.A, matrices.offsets, b), matrices.over_pattern, rows, columns
                )
    equalise_groups(h, metric)
    return True


@inlined
def _measure(A: Matrix, rows: Table, columns: Table) -> None:
    """SQUARES, and the columns' COUNTS."""
    rows[Scaling.SPARE, : A.m], columns[Scaling.SQUARES, :], columns[Scaling.COUNTS, : A.n] = 1.0, 0.0, A.m
    add_adjoint_squares(A, columns, Scaling.SQUARES, rows, Scaling.SPARE, Scaling.SQUARES)
    if A.indptr:
        columns[Scaling.COUNTS, : A.n - (A.shift != 0)] = 0.0
        count_columns(array_at(np.uint32, A.indices, (A.entries,)), columns[Scaling.COUNTS])


@entry_point
def scale_items(survey: Survey, matrices: Matrices, controls: Controls, start: int, stop: int) -> None:
    """The columns' METRIC, and with products the rows' too. Else it needs SQUARES, and the columns' COUNTS."""
    for b in range(start, stop):
        c, columns, rows, A = controls[b], survey.columns[b], survey.rows[b], of_item(matrices.A, matrices.offsets, b)
        if matrices.takes_products:
            _measure(A, rows, columns)
        join(survey, columns[Scaling.SQUARES], survey.h.size)
        join(survey, columns[Scaling.COUNTS], survey.h.size)
        if _scale_columns(c, survey, matrices, b) and matrices.takes_products and not c.factor.is_used:
            for k in range(np.uint64(A.n)):
                columns[Scaling.SPARE, k] = 1 / columns[Scaling.METRIC, k]
            multiply_squares(A, rows, Scaling.METRIC, columns, Scaling.SPARE)
        else:
            assign(survey.J.size, rows, Scaling.METRIC, 1.0, Scaling.SQUARES)


@routine
def _fill_empty(survey: Survey, table: Table, size: int, is_rows: bool) -> float:
    """INVERSE_NORM, and a METRIC for empty rows. Any step suits those, and a typical one keeps the run independent of
    scale. Returns the sum of the SQUARES.
    """
    norms = metrics = squares = 0.0
    for k in range(np.uint64(size)):
        table[Scaling.INVERSE_NORM, k] = norm = math.sqrt(table[Scaling.SQUARES, k])
        norms, metrics, squares = norms + norm, metrics + table[Scaling.METRIC, k], squares + table[Scaling.SQUARES, k]
    count = max(survey.all_rows if is_rows else size, 1)
    norms, metrics = joined(survey, norms, metrics) if is_rows else (norms, metrics)
    norms, metrics = norms / count if norms > 0 else 1.0, metrics / count if metrics > 0 else 1.0
    for k in range(np.uint64(size)):
        norm, metric = table[Scaling.INVERSE_NORM, k], table[Scaling.METRIC, k]
        table[Scaling.INVERSE_NORM, k] = 1 / (norm if norm > 0 else -norms)
        table[Scaling.METRIC, k] = metric if metric > 0 else metrics
    return squares


@entry_point
def complete_items(survey: Survey, matrices: Matrices, controls: Controls, scalings: int) -> None:
    """After both metrics of the first `scalings` items. Without products, it needs the rows' IMAGE of each item."""
    has_ridge, n = controls[0].balance.ridge > 0, survey.h.size
    for b in range(len(controls)):
        c, s, (h,) = controls[b], b if b < scalings else 0, table_of(survey.h, b)
        if b < scalings:
            c.known.squared_norm = _fill_empty(survey, survey.columns[b], n, False)
            _fill_empty(survey, survey.rows[b], survey.J.size, True)
        else:
            c.known.squared_norm, c.balance.ridge = controls[0].known.squared_norm, c.balance.ridge * has_ridge
        if needs_estimate(c) and matrices.takes_products:
            start, is_zero = survey.columns[b, Scaling.SPARE], True
            for k in range(np.uint64(n)):
                start[k] = min(max(h[Rough.KINK, k], h[Rough.LOWER, k]), h[Rough.UPPER, k])
                is_zero &= start[k] == 0
            if is_zero:
                erase(survey.J.size, survey.rows[b], Scaling.IMAGE)
            else:
                multiply(
                    of_item(matrices.A, matrices.offsets, b),
                    survey.rows[b],
                    Scaling.IMAGE,
                    survey.columns[b],
                    Scaling.SPARE,
                )
        choose_first_balance(c, survey, b, survey.columns[s], survey.rows[s])
