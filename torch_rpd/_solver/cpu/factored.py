"""Steps with one block, in the metric that a factor of the whole problem gives. docs/method.md has the method.

With z = (x, y), the problem is 0 ∈ ∂G(z) + Kz + c. K holds A, Q and the curvatures, and G what has a kink or a bound.
From z, a subgradient g ∈ ∂G(z) and a diagonal metric P, a step of Douglas and Rachford is

    (P + K)·u = P·z − g − c,    v = z + α·(u − z),    z⁺ = argmin G − <g, ·> + ½‖· − v‖²_P,    g⁺ = g + P·(v − z⁺).

The system is solved for u less the point of the last check, so its rounding errors shrink with the residual.
"""

import math
from typing import Any

import numpy as np

from ..._kernels.cpu import pieces, terms
from ..._kernels.cpu.compiling import Indices, inlined, optional_routine, routine
from ..._kernels.cpu.lanes import clip, larger, vectorised, where
from ..._kernels.cpu.matrix import array_at, multiply, multiply_squares, subtract_adjoint
from ..._kernels.cpu.pieces import step_pieces
from ..._kernels.cpu.sides import (
    METRIC,
    POINT,
    PROX,
    SIDE_SLOTS,
    SLOPE,
    SPARE,
    Side,
    assign,
    chunk_end,
    erase,
    prox,
    value,
)
from ..._kernels.cpu.terms.cone import SHIFT
from ..._kkt.cpu.analysis import COMPONENT
from ..._kkt.cpu.ldl import factor_system, solve_system
from ..._kkt.cpu.linearise import average_groups
from ...functions._terms.packed import CURVATURE, KINK, LEFT, LOWER, RIGHT, SLOTS, UPPER
from ..control import MEAN, NOTHING, Candidate, Control
from . import memory
from .memory import Item, factored_at
from .presolve import merged_bounds

INF = math.inf
# The slots of the lines. POINT is z, SLOPE is g and METRIC is P. Each point has its g, and its PULL = −Kz − c, which
# equals g at a solution. SIGN is 1 for a column and −1 for a row.
SIGN, SCALE, WEIGHT, RELAXATION, IS_FAMILY = range(SIDE_SLOTS, SIDE_SLOTS + 5)
# What was moved from the term into K and c; and the merged rows that give a line its bounds, or −1.
OWN_CURVATURE, CENTER, TILT, LOWER_ROW, UPPER_ROW = range(IS_FAMILY + 1, IS_FAMILY + 6)
# What the last step left for the next to begin its equations from, or NaN.
SHARE, LOGIT = UPPER_ROW + 1, UPPER_ROW + 2
PULL, BASE, STEP, MEAN_POINT, MEAN_SLOPE, MEAN_PULL = range(LOGIT + 1, LOGIT + 7)
TOTAL, TOTAL_SLOPE, ANCHOR, ANCHOR_SLOPE, LINE_SLOTS = range(MEAN_PULL + 1, MEAN_PULL + 6)
# Before the first step, the last seven hold sums over each connected component.
_X_SIZE, _Y_SIZE, _X_ROOM, _Y_ROOM, _ROW_ROOM, _COLUMNS, _CURVATURE = range(LINE_SLOTS - 7, LINE_SLOTS)

_RELAXATION = 1.6
# P is the balanced scale times a weight. A line with no kink or bound is all but solved for; the others' weights follow
# their distance from one, within this factor. Distances below this share of the travel since the restart say nothing.
_FREE_WEIGHT, _MOST_WEIGHT, _LEVEL = 1e-4, 1e3, 0.03
# One restart may change a weight by this factor.
_MOST_CHANGE = 20.0
# Bounds from here on are put for infinity, and say nothing of the size of x. Beside the bounds, a violation of the
# second size, in squares, is the rounding error of a 0.
_AS_IF_INFINITE, _ROUNDING = 1e18, 1e-28
# Without a solution, the balance runs away within about so many steps.
_FIRST_LOOK = 20.0
# A Newton step costs only a few of these, so the finish is tried from a larger error than after steps by rows.
_FIRST_AIM = 2e-2
# Once the steps have cost as many Newton steps as a finish takes from afar, it is tried whatever the error.
_FAR_STEPS = 12.0
# A new factor waits until the steps have cost this share of it.
_FACTOR_SHARE = 0.5


@vectorised(lanes=4)
def _split_smooth_part(slots: Any, table: Any) -> None:
    is_family = slots[IS_FAMILY] > 0
    is_linear = is_family & (table[LEFT] >= table[RIGHT])
    slots[OWN_CURVATURE], slots[CENTER] = where(is_family, table[CURVATURE], 0), where(is_family, table[KINK], 0)
    slots[TILT] = where(is_linear, table[RIGHT], 0)
    table[CURVATURE] = where(is_family, 0, table[CURVATURE])
    table[LEFT], table[RIGHT] = where(is_linear, 0, table[LEFT]), where(is_linear, 0, table[RIGHT])
    # A kink that is none may be far away, and a step taken from it would have its rounding error.
    table[KINK] = where(is_linear, 0, table[KINK])
    is_free = is_linear & (table[LOWER] <= -INF) & (table[UPPER] >= INF)
    slots[WEIGHT], slots[RELAXATION] = where(is_free, _FREE_WEIGHT, 1), where(is_free, 1, _RELAXATION)


@routine
def _reduce(item: Item) -> None:
    """Fill in the lines' term, and their point from the given problem's."""
    own, n, J = factored_at(item.factored), item.x.size, item.y.table
    slots, table, size = own.lines.slots, own.lines.table, own.lines.size
    for slot in range(LINE_SLOTS):
        erase(slots.shape[1], slots, slot)
    for slot in range(SLOTS):
        erase(size, table, slot)
        for k in range(n):
            table[slot, k] = item.x.table[slot, k]
        for k in range(size - n):
            table[slot, n + k] = J[slot, own.kept[k]]
    for k in range(size):
        slots[SIGN, k], slots[IS_FAMILY, k] = 1 if k < n else -1, own.is_family[k]
        slots[POINT, k] = item.x.slots[POINT, k] if k < n else item.y.slots[POINT, own.kept[k - n]]
        slots[LOWER_ROW, k] = slots[UPPER_ROW, k] = -1
    for e in range(len(own.merged)):
        k, (low, high) = own.targets[e], merged_bounds(J, own.merged[e], own.ratios[e])
        lower, upper = (LOWER, UPPER) if k < n else (LEFT, RIGHT)
        if low > table[lower, k]:
            table[lower, k], slots[LOWER_ROW, k] = min(low, table[upper, k]), e
        if high < table[upper, k]:
            table[upper, k], slots[UPPER_ROW, k] = max(high, table[lower, k]), e
        if k >= n:
            slots[POINT, k] += own.ratios[e] * item.y.slots[POINT, own.merged[e]]
    _split_smooth_part(size, slots, table)
    value(own.lines, POINT, POINT)


@routine
def _set_scales(item: Item) -> None:
    """The columns' are given, and make each row's its squared norm. A group has the mean of its lines'."""
    own, n = factored_at(item.factored), item.x.size
    slots, size, total = own.lines.slots, own.lines.size, 0.0
    for k in range(n):
        slots[SCALE, k], slots[SPARE, k] = item.x.slots[memory.SCALE, k], 1 / item.x.slots[memory.SCALE, k]
    rows = array_at(slots[0, n:].ctypes.data, slots.shape)
    multiply_squares(own.A, rows, SCALE, slots, SPARE)
    average_groups(own.lines, SCALE)
    for k in range(n, size):
        total += slots[SCALE, k] / (size - n)
    for k in range(n, size):
        slots[SCALE, k] = slots[SCALE, k] if slots[SCALE, k] > 0 else total if total > 0 else 1.0


@vectorised(lanes=4)
def _own_pull(slots: Any, target: Any, point: Any) -> None:
    slots[target] = -slots[TILT] - slots[OWN_CURVATURE] * (slots[point] - slots[CENTER]) - slots[SIGN] * slots[SPARE]


@routine
def _set_pull(item: Item, target: int, point: int) -> None:
    own = factored_at(item.factored)
    slots = own.lines.slots
    rows = array_at(slots[0, item.x.size :].ctypes.data, slots.shape)  # the same slots, from the first row on
    erase(own.lines.size, slots, SPARE)
    if item.Q.m:
        multiply(item.Q, slots, SPARE, slots, point)
    multiply(own.A, rows, SPARE, slots, point)
    _own_pull(own.lines.size, slots, target, point)
    subtract_adjoint(own.A, slots, target, rows, point)


def _balanced(slots: Any, balance: Any) -> Any:
    return where(slots[SCALE] > 0, slots[SCALE] * where(slots[SIGN] > 0, balance, 1 / balance), 1)


def _subgradients(slots: Any, table: Any, z: Any) -> tuple:
    """The ends of ∂G(z) in the scalar family, without its bounds."""
    return where(z <= table[KINK], table[LEFT], table[RIGHT]), where(z >= table[KINK], table[RIGHT], table[LEFT])


@vectorised(lanes=4)
def _set_metric(slots: Any, balance: Any) -> None:
    slots[METRIC] = metric = slots[WEIGHT] * _balanced(slots, balance)
    slots[STEP] = slots[SIGN] * (metric + slots[OWN_CURVATURE])


@inlined
def _copy(target: np.ndarray, source: np.ndarray, size: int) -> None:
    for k in range(np.uint64(size)):
        target[k] = source[k]


@routine
def _factor(item: Item, c: Control) -> None:
    own = factored_at(item.factored)
    slots, size, length = own.lines.slots, own.lines.size, len(own.factor)
    _set_metric(size, slots, c.balance)
    for k in range(0 if own.lines.is_family else size):
        slots[SHARE, k] = slots[LOGIT, k] = math.nan
    is_shared = is_known = len(own.shared) > 0 and not c.has_factor
    for k in range(size if is_shared else 0):
        is_known &= own.shared[length + k] == slots[STEP, k]
    if is_known:
        _copy(own.factor, own.shared, length)
    else:
        factor_system(own.structure, own.A, item.Q, slots[STEP], own.factor, slots[SPARE])
    if is_shared and not is_known:
        _copy(own.shared, own.factor, length)
        _copy(own.shared[length:], slots[STEP], size)
    # It counts either way, so that no item's steps depend on the others.
    c.spent, c.has_factor = c.spent + c.factor_cost, True
    c.factor_due = c.spent + _FACTOR_SHARE * c.factor_cost


@vectorised(lanes=4)
def _first_slope(slots: Any, table: Any) -> None:
    """The subgradient nearest to the pull. Outside the scalar family, a proximal step finds one."""
    z = slots[POINT]
    below, above = _subgradients(slots, table, z)
    nearest = clip(slots[PULL], where(z <= table[LOWER], -INF, below), where(z >= table[UPPER], INF, above))
    slots[SLOPE] = where(slots[IS_FAMILY] > 0, nearest, slots[PULL] + slots[METRIC] * (z - slots[PROX]))


@inlined
def _finite(v: float) -> float:
    return abs(v) if abs(v) < _AS_IF_INFINITE else 0.0


@routine
def _add_up_sizes(item: Item, components: Indices) -> None:
    """In squares, for each component: what pulls on x and on y, and how far their terms let them go."""
    lines, n = factored_at(item.factored).lines, item.x.size
    slots, table, shifts = lines.slots, lines.table, 0.0
    for slot in range(_X_SIZE, _CURVATURE + 1):
        erase(lines.size, slots, slot)
    for k in range(lines.size):
        own, scale, slopes, width = components[k] if lines.is_family else components[-1], slots[SCALE, k], 0.0, 0.0
        if slots[IS_FAMILY, k]:
            slopes = max(_finite(table[LEFT, k]), _finite(table[RIGHT, k]))
            width = _finite(table[UPPER, k] - table[LOWER, k]) / 2
        if k < n:
            smooth = item.x.slots[memory.Q_DIAGONAL, k] if item.Q.m else 0.0
            slots[_Y_SIZE, own] += (abs(slots[PULL, k]) + slopes) ** 2 / scale
            slots[_X_ROOM, own] += scale * width * width
            slots[_CURVATURE, own] += (slots[OWN_CURVATURE, k] + smooth) / scale
            slots[_COLUMNS, own] += 1
        else:
            slots[_X_SIZE, own] += (slots[PULL, k] - slots[SLOPE, k]) ** 2 / scale
            slots[_Y_ROOM, own] += scale * width * width
            slots[_ROW_ROOM, own] += slopes * slopes / scale
            shifts += 0.0 if slots[IS_FAMILY, k] else _finite(table[SHIFT, k]) ** 2 / scale
    # A start on a cone's boundary misses it by the rounding error of its shift.
    if slots[_X_SIZE, components[-1]] <= _ROUNDING * shifts:
        slots[_X_SIZE, components[-1]] = 0


@inlined
def _sizes_of(slots: np.ndarray, own: int) -> tuple[float, float, float]:
    """Rough ‖x* − x⁰‖ and ‖y* − y⁰‖ of a component, or 0; and their ratio plus the curvature, or 0."""
    x_size, y_size, x_room, row_room = (
        slots[_X_SIZE, own],
        slots[_Y_SIZE, own],
        slots[_X_ROOM, own],
        slots[_ROW_ROOM, own],
    )
    room = min(x_room, row_room) if x_room * row_room > 0 else x_room + row_room
    x, y = (
        math.sqrt(x_size if x_size > _ROUNDING * room else room),
        math.sqrt(y_size if y_size > 0 else slots[_Y_ROOM, own]),
    )
    balance = (y / x if x > 0 else 0.0) + slots[_CURVATURE, own] / slots[_COLUMNS, own]
    return x, y, balance if balance < INF else 0.0


@inlined
def _rounded(factor: float) -> float:
    """To a power of 2, so that like items get the same first factor."""
    return 2.0 ** np.rint(math.log2(factor)) if 0 < factor < INF else 1.0


@routine
def _first_balance(item: Item) -> float:
    """That of the largest component. Nothing in A relates the others' scales to it, so they are set to suit it."""
    own = factored_at(item.factored)
    slots, components = own.lines.slots, own.structure.lines[COMPONENT]
    _add_up_sizes(item, components)
    x, y, balance = _sizes_of(slots, components[-1])
    share, balance = x * y / slots[_COLUMNS, components[-1]], _rounded(balance)
    for k in range(own.lines.size if own.lines.is_family else 0):
        if components[k] != components[-1]:
            (x, y, wanted), part = _sizes_of(slots, components[k]), share * slots[_COLUMNS, components[k]]
            factor = _rounded((wanted if wanted > 0 else part / (x * x) if x > 0 else y * y / part) / balance)
            slots[SCALE, k] *= factor if k < item.x.size else 1 / factor
    return balance


@routine
def _begin(item: Item, c: Control) -> None:
    lines = factored_at(item.factored).lines
    _reduce(item)
    _set_scales(item)
    _set_pull(item, PULL, POINT)
    for is_first in (c.in_all == 0, False):
        _set_metric(lines.size, lines.slots, c.balance)
        if not lines.is_family:
            prox(lines, POINT, PULL, 1.0)
        _first_slope(lines.size, lines.slots, lines.table)
        if not is_first:
            break
        c.balance = c.first_balance = _first_balance(item)
    c.next_look, c.aim = c.epochs + _FIRST_LOOK, c.aim if c.attempts else _FIRST_AIM
    c.least_balance, c.most_balance = 1e-20 * c.balance, 1e8 * c.balance
    c.x_step_at_restart, c.y_step_at_restart = _measures(lines.size, lines.slots, POINT, SLOPE, PULL)[:2]
    _factor(item, c)


@vectorised(lanes=4, sums=4)
def _measures(slots: Any, point: Any, slope: Any, pull: Any) -> tuple:
    """The last four fields of a `Candidate`. A row's g moves as x does, and a column's as y does."""
    is_column, inverse = slots[SIGN] > 0, where(slots[SCALE] > 0, 1 / slots[SCALE], 0)
    residual, move, turn = slots[pull] - slots[slope], slots[point] - slots[ANCHOR], slots[slope] - slots[ANCHOR_SLOPE]
    step, moved, turned = inverse * residual * residual, slots[SCALE] * move * move, inverse * turn * turn
    return (
        where(is_column, step, 0),
        where(is_column, 0, step),
        where(is_column, moved, turned),
        where(is_column, turned, moved),
    )


def _pose(slots: Any, z: Any, g: Any) -> None:
    slots[STEP] = slots[SIGN] * (slots[METRIC] * (z - slots[BASE]) + (slots[PULL] - g))


@vectorised(lanes=4)
def _open(slots: Any) -> None:
    slots[BASE] = slots[POINT]
    _pose(slots, slots[POINT], slots[SLOPE])


@vectorised(lanes=4)
def _relax(slots: Any) -> None:
    slots[SPARE] = slots[POINT] + slots[RELAXATION] * (slots[STEP] + (slots[BASE] - slots[POINT]))


@vectorised(lanes=4)
def _close(slots: Any) -> None:
    z, g = slots[PROX], slots[SLOPE] + slots[METRIC] * (slots[SPARE] - slots[PROX])
    slots[POINT], slots[SLOPE], slots[TOTAL], slots[TOTAL_SLOPE] = z, g, slots[TOTAL] + z, slots[TOTAL_SLOPE] + g
    _pose(slots, z, g)


@optional_routine
def _warm_prox(lines: Side) -> None:
    """`prox` from SPARE along SLOPE. In a group, an equation is begun at its last root."""
    slots, buffer = lines.slots, lines.buffer
    for piece in lines.pieces:
        start, is_warm = piece.start, piece.group > 1
        while start < piece.stop:
            stop, first = chunk_end(lines, piece, start), np.uint64(start)
            for k in range(np.uint64(stop - start)):
                buffer[terms.POINT, k], buffer[pieces.GRADIENT, k] = slots[SPARE, first + k], -slots[SLOPE, first + k]
                buffer[pieces.INVERSE_STEP, k] = slots[METRIC, first + k]
                buffer[terms.SHARE, k], buffer[terms.LOGIT, k] = slots[SHARE, first + k], slots[LOGIT, first + k]
            step_pieces(lines.pieces, lines.table, start, stop, buffer, is_warm)
            for k in range(np.uint64(stop - start)):
                slots[SHARE, first + k], slots[LOGIT, first + k] = buffer[terms.SHARE, k], buffer[terms.LOGIT, k]
                slots[PROX, first + k] = buffer[pieces.NEXT, k]
            start = stop


@optional_routine
def take_steps(item: Item, c: Control) -> None:
    own = factored_at(item.factored)
    lines, slots = own.lines, own.lines.slots
    if not c.has_factor:
        _begin(item, c)
        _anchor(lines.size, slots)
    if c.epochs_left == c.round_epochs:
        _open(lines.size, slots)
    while c.epochs_left > 0 and c.budget > 0:
        solve_system(own.structure, own.factor, slots[STEP], slots[SPARE])
        _relax(lines.size, slots)
        if lines.is_family:
            prox(lines, SPARE, SLOPE, 1.0)
        else:
            _warm_prox(lines)
        _close(lines.size, slots)
        c.since_restart, c.in_all, c.steps = c.since_restart + 1, c.in_all + 1, c.steps + 1
        c.epochs_left, c.budget = c.epochs_left - 1, c.budget - c.epoch_cost
    if c.insists and not c.attempts and c.spent >= _FAR_STEPS * c.finish_cost:
        c.aim = INF


@vectorised(lanes=4)
def _multipliers(slots: Any, table: Any, point: Any, pull: Any) -> None:
    """SPARE = a row's y, or what the bounds of a column have to bear."""
    z = slots[point]
    below, above = _subgradients(slots, table, z)
    at_upper = where((z >= table[UPPER]) & (slots[pull] > above), slots[pull] - above, 0)
    at_lower = where((z <= table[LOWER]) & (slots[pull] < below), slots[pull] - below, 0)
    slots[SPARE] = where(slots[SIGN] > 0, at_upper + at_lower, z)


@routine
def _restore(item: Item, found: Candidate, source: tuple[int, int, int], target: tuple[int, int]) -> None:
    """From a point of the lines to one of the given problem, with its slopes."""
    own, (m, n), columns, rows = factored_at(item.factored), item.A[:2], item.x.slots, item.y.slots
    (point, slope, pull), (given, given_slope), slots = source, target, own.lines.slots
    _set_pull(item, pull, point)
    found.x_step, found.y_step, found.x_travel, found.y_travel = _measures(own.lines.size, slots, point, slope, pull)
    _multipliers(own.lines.size, slots, own.lines.table, point, pull)
    erase(m, rows, given)
    for k in range(own.lines.size):
        y = slots[SPARE, k]
        e = np.int64(slots[UPPER_ROW if y > 0 else LOWER_ROW, k])
        if k < n:
            columns[given, k] = slots[point, k]
        if e >= 0 and y != 0:
            rows[given, own.merged[e]] = y / own.ratios[e]
        elif k >= n:
            rows[given, own.kept[k - n]] = y
    multiply(item.A, rows, given_slope, columns, given)
    erase(n, columns, given_slope)
    subtract_adjoint(item.A, columns, given_slope, rows, given)


@vectorised(lanes=4)
def _take_mean(slots: Any) -> None:
    slots[MEAN_SLOPE] += slots[METRIC] * (slots[MEAN_POINT] - slots[PROX])
    slots[MEAN_POINT] = slots[PROX]


@optional_routine
def show_points(item: Item, c: Control) -> None:
    """Put the last point in POINT and, if it is the rival, the mean in RIVAL. Fill in their steps and travels."""
    lines = factored_at(item.factored).lines
    _restore(item, c.last, (POINT, SLOPE, PULL), (POINT, SLOPE))
    if c.rival == MEAN:
        assign(lines.size, lines.slots, MEAN_POINT, 1 / c.since_restart, TOTAL)
        assign(lines.size, lines.slots, MEAN_SLOPE, 1 / c.since_restart, TOTAL_SLOPE)
        prox(lines, MEAN_POINT, MEAN_SLOPE, 1.0)
        _take_mean(lines.size, lines.slots)
        _restore(item, c.other, (MEAN_POINT, MEAN_SLOPE, MEAN_PULL), (memory.RIVAL, memory.RIVAL_SLOPE))


@vectorised(lanes=4)
def _anchor(slots: Any) -> None:
    slots[ANCHOR], slots[ANCHOR_SLOPE] = slots[POINT], slots[SLOPE]
    slots[TOTAL] = slots[TOTAL_SLOPE] = slots[POINT].zero()


@vectorised(lanes=4)
def _adapt_weights(slots: Any, table: Any, balance: Any, level: Any) -> None:
    """High for a line that g holds deep in a kink or bound, and low for one that is far from any."""
    z, g, root, weight = slots[POINT], slots[SLOPE], _balanced(slots, balance).sqrt(), slots[WEIGHT]
    below, above = _subgradients(slots, table, z)
    depth = -larger(where(z <= table[LOWER], -INF, below) - g, g - where(z >= table[UPPER], INF, above))
    to_kink = where(table[LEFT] < table[RIGHT], abs(z - table[KINK]), INF)
    distance = -larger(larger(table[LOWER] - z, z - table[UPPER]), -to_kink)
    wanted = (larger(depth, z.zero()) / root + level) / (distance * root + level)
    wanted = clip(wanted, weight / _MOST_CHANGE, weight * _MOST_CHANGE)
    wanted = clip(wanted, z.zero() + 1 / _MOST_WEIGHT, z.zero() + _MOST_WEIGHT)
    slots[WEIGHT] = where((slots[IS_FAMILY] > 0) & (slots[RELAXATION] > 1) & (wanted > 0), wanted, weight)


@routine
def _adapt_groups(lines: Side, balance: float, level: float) -> None:
    """Halfway to the curvature that the group has shown since the restart, ‖Δg‖/‖Δz‖."""
    slots = lines.slots
    for piece in lines.pieces:
        for start in range(piece.start, piece.stop if piece.group > 1 else 0, piece.group):
            moved = turned = 0.0
            for k in range(start, start + piece.group):
                moved += (slots[POINT, k] - slots[ANCHOR, k]) ** 2 / piece.group
                turned += (slots[SLOPE, k] - slots[ANCHOR_SLOPE, k]) ** 2 / piece.group
            scale = slots[SCALE, start] * (balance if slots[SIGN, start] > 0 else 1 / balance)
            wanted = (math.sqrt(turned / scale) + level) / (math.sqrt(moved * scale) + level)
            change = min(max(math.sqrt(wanted / slots[WEIGHT, start]), 1 / _MOST_CHANGE), _MOST_CHANGE)
            for k in range(start, start + piece.group if wanted > 0 else 0):
                slots[WEIGHT, k] = min(max(slots[WEIGHT, k] * change, 1 / _MOST_WEIGHT), _MOST_WEIGHT)


@optional_routine
def restart_lines(item: Item, c: Control) -> None:
    lines = factored_at(item.factored).lines
    slots = lines.slots
    if c.restarts_from == NOTHING:
        return
    if c.restarts_from == MEAN:
        for target, source in ((POINT, MEAN_POINT), (SLOPE, MEAN_SLOPE), (PULL, MEAN_PULL)):
            assign(lines.size, slots, target, 1.0, source)
    if c.needs_metric:
        x_travel, y_travel = _measures(lines.size, slots, POINT, SLOPE, PULL)[2:]
        level = _LEVEL * math.sqrt((c.balance * x_travel + y_travel / c.balance) / lines.size)
        _adapt_weights(lines.size, slots, lines.table, c.balance, level)
        _adapt_groups(lines, c.balance, level)
        _factor(item, c)
    _anchor(lines.size, slots)


ROUTINES = _warm_prox, take_steps, show_points, restart_lines
