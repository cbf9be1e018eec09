"""Steps with one block, in the metric that a factor of the whole problem gives. docs/method.md has the method.

With z = (x, y), the problem is 0 ∈ ∂G(z) + Kz + c. K holds A, Q and the curvatures, and G what has a kink or a bound.
From z, a subgradient g ∈ ∂G(z) and a diagonal metric P, a step of Douglas and Rachford is

    (P + K)·u = P·z − g − c,    v = z + α·(u − z),    z⁺ = argmin G − <g, ·> + ½‖· − v‖²_P,    g⁺ = g + P·(v − z⁺).

The system is solved for u less the point of the last check, so its rounding errors shrink with the residual.
"""

import math
from typing import Any

import numpy as np

from ..._formulas.elementwise import INF
from ..._formulas.pieces import Param
from ..._native.lanes import clip, vectorised, where
from ..._native.routines import inlined, routine
from ..._rules.control import MEAN, NOTHING, Control
from ..._rules.factor import begin_factored_steps, count_factor, has_come_closer
from ..linalg.ldl import factor_system, solve_system
from ..sides import Side, Slot, assign, chunk_end, prox, value
from ..state import Solver, SolverState, factored_at
from ..terms import Buffer
from ..terms.pieces import step_pieces
from .mapped import adapt_maps, begin_maps, rounding_of, weigh_free_variables
from .metric import adapt_groups, adapt_weights, first_balance, set_metric, set_scales
from .reduced import measures, reduce, restore, set_pull, subgradients
from .slots import Split


@inlined
def _copy(target: np.ndarray, source: np.ndarray, size: int) -> None:
    for k in range(np.uint64(size)):
        target[k] = source[k]


@routine
def _factor(item: SolverState, c: Control) -> None:
    own = factored_at(item.factored)
    slots, size, length = own.z.slots, own.z.size, len(own.factor)
    set_metric(size, slots, c.balance.value)
    for k in range(0 if own.z.is_family else size):
        slots[Split.SAVED, k] = slots[Split.ALSO_SAVED, k] = math.nan
    is_shared = is_known = len(own.shared) > 0 and not (c.factor.is_made or c.factor.is_mapped)
    for k in range(size if is_shared else 0):
        is_known &= own.shared[length + k] == slots[Split.STEP, k]
    if is_known:
        _copy(own.factor, own.shared, length)
    else:
        factor_system(own.structure, own.A, item.Q, slots[Split.STEP], own.factor, slots[Slot.SPARE])
    if is_shared and not is_known:
        _copy(own.shared, own.factor, length)
        _copy(own.shared[length:], slots[Split.STEP], size)
    count_factor(c)


@vectorised()
def _first_slope(slots: Any, table: Any) -> None:
    """The subgradient nearest to the pull. Outside the scalar family, a proximal step finds one."""
    z = slots[Slot.POINT]
    below, above = subgradients(slots, table, z)
    nearest = clip(
        slots[Split.PULL], where(z <= table[Param.LOWER], -INF, below), where(z >= table[Param.UPPER], INF, above)
    )
    slots[Slot.SLOPE] = where(
        slots[Split.IS_FAMILY] > 0, nearest, slots[Split.PULL] + slots[Slot.METRIC] * (z - slots[Slot.PROX])
    )


@routine
def _find_slope(z: Side, balance: float) -> None:
    set_metric(z.size, z.slots, balance)
    if not z.is_family:
        prox(z, Slot.POINT, Split.PULL, 1.0)
    _first_slope(z.size, z.slots, z.table)


@routine
def _begin(item: SolverState, c: Control) -> None:
    z = factored_at(item.factored).z
    if c.factor.mapped_runs:
        for side, best in ((item.x, item.best_x), (item.y, item.best_y)):
            for k in range(side.size):
                side.slots[Slot.POINT, k] = best[k] if has_come_closer(c) else 0.0
    reduce(item)
    if c.factor.is_mapped:
        begin_maps(item)
    set_scales(item)
    balance = c.balance.value
    if c.factor.is_mapped:
        weigh_free_variables(item, balance)
    if c.work.sweeps == 0:
        # The small residuals of a good start say nothing of the sizes of x and y, so this is found at the cold one.
        assign(z.size, z.slots, Split.BASE, 1.0, Slot.POINT)
        for k in range(z.size if c.problem.is_warm else 0):
            z.slots[Slot.POINT, k] = item.x.table[Param.KINK, k] if k < item.x.size and z.is_family else 0.0
        value(z, Slot.POINT, Slot.POINT)
        set_pull(item, Split.PULL, Slot.POINT)
        _find_slope(z, balance)
        balance = first_balance(item)
        assign(z.size, z.slots, Slot.POINT, 1.0, Split.BASE)
    set_pull(item, Split.PULL, Slot.POINT)
    _find_slope(z, balance)
    begin_factored_steps(c, balance, *measures(z.size, z.slots, Slot.POINT, Slot.SLOPE, Split.PULL, 0.0)[:2])
    _factor(item, c)


def _pose(slots: Any, z: Any, g: Any) -> None:
    slots[Split.STEP] = slots[Split.SIGN] * (slots[Slot.METRIC] * (z - slots[Split.BASE]) + (slots[Split.PULL] - g))


@vectorised()
def _open(slots: Any) -> None:
    slots[Split.BASE] = slots[Slot.POINT]
    _pose(slots, slots[Slot.POINT], slots[Slot.SLOPE])


@vectorised()
def _relax(slots: Any) -> None:
    slots[Slot.SPARE] = slots[Slot.POINT] + slots[Split.RELAXATION] * (
        slots[Split.STEP] + (slots[Split.BASE] - slots[Slot.POINT])
    )


@vectorised()
def _close(slots: Any) -> None:
    z, g = slots[Slot.PROX], slots[Slot.SLOPE] + slots[Slot.METRIC] * (slots[Slot.SPARE] - slots[Slot.PROX])
    slots[Slot.POINT] = z
    slots[Slot.SLOPE] = g
    slots[Split.TOTAL] = slots[Split.TOTAL] + z
    slots[Split.TOTAL_SLOPE] = slots[Split.TOTAL_SLOPE] + g
    _pose(slots, z, g)


@routine
def _warm_prox(z: Side) -> None:
    """`prox` from SPARE along SLOPE. In a group, an equation is begun at its last root."""
    slots, buffer = z.slots, z.buffer
    for piece in z.pieces:
        start, is_warm = piece.start, piece.group > 1
        while start < piece.stop:
            stop, first = chunk_end(z, piece, start), np.uint64(start)
            for k in range(np.uint64(stop - start)):
                buffer[Buffer.POINT, k] = slots[Slot.SPARE, first + k]
                buffer[Buffer.GRADIENT, k] = -slots[Slot.SLOPE, first + k]
                buffer[Buffer.INVERSE_STEP, k] = slots[Slot.METRIC, first + k]
                buffer[Buffer.SAVED, k] = slots[Split.SAVED, first + k]
                buffer[Buffer.ALSO_SAVED, k] = slots[Split.ALSO_SAVED, first + k]
            step_pieces(z.pieces, z.table, start, stop, buffer, is_warm)
            for k in range(np.uint64(stop - start)):
                slots[Split.SAVED, first + k] = buffer[Buffer.SAVED, k]
                slots[Split.ALSO_SAVED, first + k] = buffer[Buffer.ALSO_SAVED, k]
                slots[Slot.PROX, first + k] = buffer[Buffer.NEXT, k]
            start = stop


@routine
def take_steps(item: SolverState, c: Control) -> None:
    own = factored_at(item.factored)
    z, slots = own.z, own.z.slots
    if not c.factor.is_made:
        _begin(item, c)
        _anchor(z.size, slots)
    if c.round.left == c.round.sweeps:
        _open(z.size, slots)
    while c.round.left > 0 and c.work.budget > 0:
        solve_system(own.structure, own.factor, slots[Split.STEP], slots[Slot.SPARE])
        _relax(z.size, slots)
        if z.is_family:
            prox(z, Slot.SPARE, Slot.SLOPE, 1.0)
        else:
            _warm_prox(z)
        _close(z.size, slots)
        c.restart.sweeps, c.work.sweeps, c.work.steps = c.restart.sweeps + 1, c.work.sweeps + 1, c.work.steps + 1
        c.round.left, c.work.budget = c.round.left - 1, c.work.budget - c.round.sweep_cost


@vectorised()
def _take_mean(slots: Any) -> None:
    slots[Split.MEAN_SLOPE] += slots[Slot.METRIC] * (slots[Split.MEAN_POINT] - slots[Slot.PROX])
    slots[Split.MEAN_POINT] = slots[Slot.PROX]


@routine
def show_points(item: SolverState, c: Control) -> None:
    """Put the last point in POINT and, if it is a candidate, the mean in OTHER. Fill in their steps and travels."""
    z = factored_at(item.factored).z
    restore(item, c.last, (Slot.POINT, Slot.SLOPE, Split.PULL), (Slot.POINT, Slot.SLOPE))
    if c.restart.candidate == MEAN:
        assign(z.size, z.slots, Split.MEAN_POINT, 1 / c.restart.sweeps, Split.TOTAL)
        assign(z.size, z.slots, Split.MEAN_SLOPE, 1 / c.restart.sweeps, Split.TOTAL_SLOPE)
        prox(z, Split.MEAN_POINT, Split.MEAN_SLOPE, 1.0)
        _take_mean(z.size, z.slots)
        restore(
            item,
            c.other,
            (Split.MEAN_POINT, Split.MEAN_SLOPE, Split.MEAN_PULL),
            (Solver.CANDIDATE, Solver.CANDIDATE_SLOPE),
        )


@vectorised()
def _anchor(slots: Any) -> None:
    slots[Split.ANCHOR], slots[Split.ANCHOR_SLOPE] = slots[Slot.POINT], slots[Slot.SLOPE]
    slots[Split.TOTAL] = slots[Split.TOTAL_SLOPE] = slots[Slot.POINT].zero()


@routine
def restart_factored(item: SolverState, c: Control) -> None:
    z = factored_at(item.factored).z
    slots, is_mapped = z.slots, c.factor.is_mapped
    if c.restart.source == NOTHING:
        return
    if c.restart.source == MEAN:
        for target, source in (
            (Slot.POINT, Split.MEAN_POINT),
            (Slot.SLOPE, Split.MEAN_SLOPE),
            (Split.PULL, Split.MEAN_PULL),
        ):
            assign(z.size, slots, target, 1.0, source)
    if c.balance.needs_metric:
        level = c.balance.level / math.sqrt(z.size) + (rounding_of(z, c.balance.value) if is_mapped else 0.0)
        adapt_weights(z.size, slots, z.table, c.balance.value, level)
        adapt_groups(z, c.balance.value, level)
        if is_mapped:
            adapt_maps(item, c, level)
            set_pull(item, Split.PULL, Slot.POINT)
        _factor(item, c)
    _anchor(z.size, slots)
