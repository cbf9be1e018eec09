"""The certificate of `_certificate.py` and the error that restarts go by, in one pass over each side."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.cpu.compiling import subroutine
from ..._kernels.cpu.lanes import Lanes, clip, larger, vectorised, where
from ..._kernels.cpu.rows import Pattern
from ..._kernels.cpu.separable import LOGISTIC_MARK, OFFSET
from ..._kernels.cpu.vectors import assign, erase, subtract_adjoint
from ..._problem.certificate import VANISHED, ZERO_LEVEL, repair_level, skew_floor
from ...functions._terms.packed import CURVATURE, FIRST, KINK, LEFT, LOWER, RIGHT, SECOND, UPPER
from .memory import FREE_COLUMN, INVERSE_NORM, METRIC, SPARE, Item

INF = math.inf
_repair_level, _skew_floor = subroutine(repair_level), subroutine(skew_floor)


class Side(NamedTuple):
    """Sums and maxima over the entries of v, for a function g and a slope, with `inside` the slope moved into dom g*.

    `step` is the squared length of a proximal step, weighted by the metric and freed of the balance.
    """

    value: float  # g(v)
    conjugate: float  # g*(inside)
    excess: float
    coupling: float
    squares: float
    step: float
    weighted_squares: float  # by the squared norms of the lines
    violation: float
    size: float


def _value(table: Any, v: Lanes, tilt: Any) -> Lanes:
    e = v - table[KINK]
    slope = where(e < 0, table[LEFT], table[RIGHT])
    return (where(abs(slope) < INF, slope, 0) - tilt + 0.5 * table[CURVATURE] * e) * e + table[OFFSET]


def _inside(table: Any, slope: Lanes) -> Lanes:
    flat = abs(table[CURVATURE]) <= 0
    lower, upper = flat & (table[LOWER] <= -INF), flat & (table[UPPER] >= INF)
    return clip(slope, where(lower, table[LEFT], -INF), where(upper, table[RIGHT], INF))


@vectorised(lanes=4, sums=7, maxima=2)
def _measure_family(table: Any, slots: Any, point: Any, slope_slot: Any, balance: Any) -> tuple:
    v, slope, kink, curvature = slots[point], slots[slope_slot], table[KINK], table[CURVATURE]
    left, right, lower, upper = table[LEFT], table[RIGHT], table[LOWER], table[UPPER]
    inside, is_family = _inside(table, slope), curvature >= 0
    over = inside - clip(inside, left, right)
    best = clip(kink + where(abs(over) > 0, over / abs(curvature), 0), lower, upper)
    slack, inverse_norm = v * (inside - slope), slots[INVERSE_NORM]
    metric = where(slots[METRIC] > 0, slots[METRIC], 1)
    pull = balance * metric * (v - kink) + slope
    moved = clip(kink + (pull - clip(pull, left, right)) / (balance * metric + curvature), lower, upper) - v
    return (
        where(is_family, _value(table, v, 0), 0),
        where(is_family, inside * kink - _value(table, best, inside), 0),
        abs(slack) - slack,
        abs(v * slope),
        v * v,
        where(is_family, balance * balance * metric * moved * moved, 0),
        where(inverse_norm > 0, v * v / (inverse_norm * inverse_norm), 0),
        abs((inside - slope) * inverse_norm),
        abs(inside * inverse_norm),
    )


@subroutine
def _measure_entropic(table: np.ndarray, slots: np.ndarray, point: int, slope: int, balance: float, size: int) -> tuple:
    """The value, the conjugate and the step of the entropic entries; the step is one of Newton's."""
    value = conjugate = step = 0.0
    for j in range(size):
        if table[CURVATURE, j] >= 0 or table[SECOND, j] == 0:
            continue
        first, weight, v, u = table[FIRST, j], table[SECOND, j], slots[point, j], slots[slope, j]
        if table[CURVATURE, j] == LOGISTIC_MARK:
            share, margin = -first * v / weight, first * u
            low, high = math.log(max(share, 1e-300)), math.log(max(1 - share, 1e-300))
            value += weight * (share * low + (1 - share) * high)
            power = math.exp(-abs(margin))
            conjugate += weight * (math.log1p(power) + max(-margin, 0.0))
            derivative = -first * weight * (power if margin > 0 else 1.0) / (1 + power)
            bend = weight * power / (1 + power) ** 2
        else:
            mean, power = max(first + v / weight, 1e-300), math.exp(min(u, 300.0))
            value += weight * mean * (math.log(mean) - 1)
            conjugate += weight * (power - first * u)
            derivative, bend = weight * (power - first), weight * power
        t = balance * slots[METRIC, j]
        step += balance * t * ((derivative - v) / (1 + t * bend)) ** 2
    return value, conjugate, step


@subroutine
def measure(
    table: np.ndarray, slots: np.ndarray, point: int, slope: int, balance: float, size: int, is_entropic: bool
) -> Side:
    """`balance` is w for x and 1/w for y."""
    side = Side(*_measure_family(size, table, slots, point, slope, balance))
    if not is_entropic:
        return side
    value, conjugate, step = _measure_entropic(table, slots, point, slope, balance, size)
    return Side(side.value + value, side.conjugate + conjugate, side[2], side[3], side[4], side.step + step, *side[6:])


@subroutine
def relative_residual(side: Side, other: Side, other_count: int, reach: float, c: Any) -> float:
    """How far the slope of `side` is from its domain, beside the size of the other point."""
    typical = math.sqrt(other.squares / max(other_count, 1))
    skew = math.sqrt(other.weighted_squares / c.squared_norm) / typical
    skew = max(skew, _skew_floor(c.eps)) if skew < 1 else 1.0
    size = max(max(side.size, typical) * skew, VANISHED * reach)
    return side.violation / size if size > 0 else 1.0 * (side.violation > 0)


@subroutine
def needs_repair(x: Side, y: Side, m: int, c: Any) -> bool:
    return c.can_repair and relative_residual(x, y, m, c.y_reach, c) > _repair_level(c.eps)


@subroutine
def certificate(x: Side, y: Side, dual_x: Side, dual_y: Side, m: int, c: Any) -> tuple:
    """The fields of a `Certificate`. The dual objective comes from `dual_x` and `dual_y`, which may be repaired."""
    objective, dual_objective = x.value + y.conjugate, -dual_y.value - dual_x.conjugate
    gap = objective - dual_objective + y.excess + dual_x.excess
    dual_residual = relative_residual(dual_x, dual_y, m, c.y_reach, c)
    scale = abs(x.value) + abs(y.conjugate) + y.coupling + abs(y.value) + abs(x.conjugate) + x.coupling
    scale += c.cold_objective + VANISHED * c.x_reach * c.y_reach * c.mean_row_norm
    negligible = max(ZERO_LEVEL, 8 * c.eps) * scale
    if x.violation > 0 and c.cold_dual_residual == 0 and objective - c.cold_dual <= negligible:
        gap, dual_objective, dual_residual = objective - c.cold_dual, c.cold_dual, 0.0
    gap, size = 0.0 if gap < 0 else gap, max(abs(objective), abs(dual_objective))
    if size <= negligible and gap <= negligible:
        relative = gap / scale if scale > 0 else 0.0
    else:
        relative = 1.0 if size == 0 else gap / size
    primal_residual = relative_residual(y, x, c.all_columns, c.x_reach, c)
    return objective, dual_objective, gap, relative, primal_residual, dual_residual


@subroutine
def error_of(fields: tuple) -> float:
    """What `tol` bounds; infinite in place of NaN."""
    return max(fields[3], fields[4], fields[5]) if fields[3] + fields[4] + fields[5] < INF else INF


@vectorised(lanes=4, sums=2)
def _free_sums(rows: Any, point: Any) -> tuple:
    terms = rows[FREE_COLUMN] * rows[point]
    return larger(terms, terms.zero()), larger(-terms, terms.zero())


@vectorised(lanes=4)
def _level(rows: Any, point: Any, positive: Any, negative: Any) -> None:
    terms = rows[FREE_COLUMN] * rows[point]
    rows[SPARE] = rows[point] * where(terms > 0, positive, where(terms < 0, negative, 1))


@vectorised(lanes=4, maxima=1)
def _overshoot(table: Any, columns: Any) -> Any:
    inside = _inside(table, columns[SPARE])
    return where(abs(inside) > 0, columns[SPARE] / inside, 0)


@subroutine
def repair(item: Item, pattern: Pattern, c: Any, point: int, slope: int) -> None:
    """Put a nearby feasible dual point, and its −Aᵀy, in the SPARE slots. `_certificate.py` has the reasoning."""
    rows, columns = item.rows, item.columns
    if c.free >= 0:
        positive, negative = _free_sums(item.m, rows, point)
        lighter = min(positive, negative)
        _level(item.m, rows, point, lighter / positive, lighter / negative)
        erase(columns, SPARE)
        subtract_adjoint(item.values, pattern, item.m, columns, SPARE, rows, SPARE)
        columns[SPARE, c.free] = 0
    else:
        assign(rows, SPARE, 1.0, rows, point)
        assign(columns, SPARE, 1.0, columns, slope)
    shrink = 1 / max(1.0, _overshoot(item.n, item.h, columns))
    assign(rows, SPARE, shrink, rows, SPARE)
    assign(columns, SPARE, shrink, columns, SPARE)


@vectorised(lanes=4)
def _project(table: Any, slots: Any, slot: Any) -> None:
    lower = larger(table[LOWER], where(table[LEFT] <= -INF, table[KINK], -INF))
    upper = -larger(-table[UPPER], where(table[RIGHT] >= INF, -table[KINK], -INF))
    slots[slot] = clip(slots[slot], lower, upper)


@subroutine
def project(table: np.ndarray, slots: np.ndarray, slot: int) -> None:
    """Move the point into the function's domain."""
    _project(table.shape[1], table, slots, slot)
