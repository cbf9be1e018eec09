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
from ..._kernels.cpu.compiling import inlined, optional_routine, routine
from ..._kernels.cpu.lanes import clip, vectorised, where
from ..._kernels.cpu.pieces import step_pieces
from ..._kernels.cpu.sides import METRIC, POINT, PROX, SLOPE, SPARE, Side, assign, chunk_end, prox
from ..._kkt.cpu.ldl import factor_system, solve_system
from ...functions._terms.packed import LOWER, UPPER
from ..control import MEAN, NOTHING, Control
from . import memory
from .factored_lines import (
    ANCHOR,
    ANCHOR_SLOPE,
    BASE,
    IS_FAMILY,
    LOGIT,
    MEAN_POINT,
    MEAN_PULL,
    MEAN_SLOPE,
    PULL,
    RELAXATION,
    SHARE,
    SIGN,
    STEP,
    TOTAL,
    TOTAL_SLOPE,
    measures,
    reduce,
    restore,
    set_pull,
    subgradients,
)
from .factored_metric import adapt_groups, adapt_weights, first_balance, set_metric, set_scales
from .memory import Item, factored_at

INF = math.inf
# Distances from a kink or bound below this share of the travel since the restart say nothing of a line's weight.
_LEVEL = 0.03
# Without a solution, the balance runs away within about so many steps.
_FIRST_LOOK = 20.0
# A Newton step costs only a few of these, so the finish is tried from a larger error than after steps by rows.
_FIRST_AIM = 2e-2
# Once the steps have cost as many Newton steps as a finish takes from afar, it is tried whatever the error.
_FAR_STEPS = 12.0
# A new factor waits until the steps have cost this share of it.
_FACTOR_SHARE = 0.5


@inlined
def _copy(target: np.ndarray, source: np.ndarray, size: int) -> None:
    for k in range(np.uint64(size)):
        target[k] = source[k]


@routine
def _factor(item: Item, c: Control) -> None:
    own = factored_at(item.factored)
    slots, size, length = own.lines.slots, own.lines.size, len(own.factor)
    set_metric(size, slots, c.balance)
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
    below, above = subgradients(slots, table, z)
    nearest = clip(slots[PULL], where(z <= table[LOWER], -INF, below), where(z >= table[UPPER], INF, above))
    slots[SLOPE] = where(slots[IS_FAMILY] > 0, nearest, slots[PULL] + slots[METRIC] * (z - slots[PROX]))


@routine
def _begin(item: Item, c: Control) -> None:
    lines = factored_at(item.factored).lines
    reduce(item)
    set_scales(item)
    set_pull(item, PULL, POINT)
    for is_first in (c.in_all == 0, False):
        set_metric(lines.size, lines.slots, c.balance)
        if not lines.is_family:
            prox(lines, POINT, PULL, 1.0)
        _first_slope(lines.size, lines.slots, lines.table)
        if not is_first:
            break
        c.balance = c.first_balance = first_balance(item)
    c.next_look, c.aim = c.epochs + _FIRST_LOOK, c.aim if c.attempts else _FIRST_AIM
    c.least_balance, c.most_balance = 1e-20 * c.balance, 1e8 * c.balance
    c.x_step_at_restart, c.y_step_at_restart = measures(lines.size, lines.slots, POINT, SLOPE, PULL)[:2]
    _factor(item, c)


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
def _take_mean(slots: Any) -> None:
    slots[MEAN_SLOPE] += slots[METRIC] * (slots[MEAN_POINT] - slots[PROX])
    slots[MEAN_POINT] = slots[PROX]


@optional_routine
def show_points(item: Item, c: Control) -> None:
    """Put the last point in POINT and, if it is the rival, the mean in RIVAL. Fill in their steps and travels."""
    lines = factored_at(item.factored).lines
    restore(item, c.last, (POINT, SLOPE, PULL), (POINT, SLOPE))
    if c.rival == MEAN:
        assign(lines.size, lines.slots, MEAN_POINT, 1 / c.since_restart, TOTAL)
        assign(lines.size, lines.slots, MEAN_SLOPE, 1 / c.since_restart, TOTAL_SLOPE)
        prox(lines, MEAN_POINT, MEAN_SLOPE, 1.0)
        _take_mean(lines.size, lines.slots)
        restore(item, c.other, (MEAN_POINT, MEAN_SLOPE, MEAN_PULL), (memory.RIVAL, memory.RIVAL_SLOPE))


@vectorised(lanes=4)
def _anchor(slots: Any) -> None:
    slots[ANCHOR], slots[ANCHOR_SLOPE] = slots[POINT], slots[SLOPE]
    slots[TOTAL] = slots[TOTAL_SLOPE] = slots[POINT].zero()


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
        x_travel, y_travel = measures(lines.size, slots, POINT, SLOPE, PULL)[2:]
        level = _LEVEL * math.sqrt((c.balance * x_travel + y_travel / c.balance) / lines.size)
        adapt_weights(lines.size, slots, lines.table, c.balance, level)
        adapt_groups(lines, c.balance, level)
        _factor(item, c)
    _anchor(lines.size, slots)


ROUTINES = _warm_prox, take_steps, show_points, restart_lines
