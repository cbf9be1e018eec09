"""The loop as one kernel. It takes some items one after another, so that each stays in cache."""

import functools
import math
from typing import Annotated, NamedTuple

import numba
import numpy as np
from numba import types

from ..._kernels.cpu.arrays import Arrays, Tables
from ..._kernels.cpu.compiling import Indices, Table, Vector, add_methods, address_of, entry_point, routine, share
from ..._kernels.cpu.matrix import multiply, of_item, subtract_adjoint
from ..._kernels.cpu.measure import FREE_COLUMN
from ..._kernels.cpu.primal import X_BAR
from ..._kernels.cpu.rows import own
from ..._kernels.cpu.sides import INVERSE_NORM, METRIC, POINT, SLOPE, Side, assign, erase, sums, value
from ..._kkt.cpu import batch as kkt
from ..._kkt.cpu.batch import finish_item, point_of
from ..._problem.solution import RUNNING
from .. import rules
from ..control import NOTHING, Control, Controls
from ..loop import take_round
from ..rules import close_finish, is_lazy, plan_finish
from . import checks, epochs
from .checks import keep, load_point, offer
from .memory import (
    ANCHOR,
    FAMILY_ROW,
    GENERAL_ROW,
    Q_DIAGONAL,
    SCALE,
    WORK_SLOTS,
    Factored,
    Item,
)
from .presolve import Reduced

_METHODS = add_methods(Item, advance=epochs.advance, measure=checks.measure, keep=keep, restart=checks.restart)
share(take_round)


class Memory(NamedTuple):
    """The arrays of the `Item`s. An item has those of the first group at its control's `slot`.

    The second group, from the `Setup` and the cold start, may have a single row for all items.
    """

    columns: Tables
    rows: Tables
    work: Tables
    family_rows: Annotated[np.ndarray, numba.from_dtype(FAMILY_ROW)[:, ::1]]
    general_rows: Annotated[np.ndarray, numba.from_dtype(GENERAL_ROW)[:, ::1]]
    order: Annotated[np.ndarray, types.uint32[:, ::1]]
    lines: Tables
    line_tables: Tables
    factors: Table

    column_metric: Table
    row_metric: Table
    inverse_column_norms: Table
    inverse_row_norms: Table
    x_kink: Table

    best_x: Table
    best_y: Table
    certificates: Table
    edges: Indices
    reduced: Reduced
    lazy_epoch: int
    full_epoch: int
    resolve_entry: int
    is_warm: bool


@routine
def _fill(side: Side, metric: Vector, inverse_norms: Vector) -> None:
    slots = side.slots
    for slot in range(slots.shape[0]):
        for k in range(side.size, slots.shape[1]):
            slots[slot, k] = 0
    for k in range(side.size):
        slots[METRIC, k], slots[INVERSE_NORM, k], slots[POINT, k] = metric[k], inverse_norms[k], 0


@routine
def _begin(item: Item, c: Control, x_kink: Vector, is_warm: bool) -> None:
    """Measure the cold start for the certificate's constants, and go to the start."""
    m, n, rows, columns, known = item.y.size, item.x.size, item.y.slots, item.x.slots, c.known
    for slot in range(WORK_SLOTS):
        for k in range(n, item.work.shape[1]):
            item.work[slot, k] = 0
    if c.can_repair and c.free >= 0:
        columns[POINT, c.free] = 1
        multiply(item.A, rows, FREE_COLUMN, columns, POINT)
    for k in range(n):
        columns[POINT, k], columns[SCALE, k] = x_kink[k], columns[METRIC, k]
    value(item.x, POINT, POINT)
    value(item.y, POINT, POINT)
    multiply(item.A, rows, SLOPE, columns, POINT)
    erase(n, columns, SLOPE)
    subtract_adjoint(item.A, columns, SLOPE, rows, POINT)
    x, y = sums(item.x, POINT, SLOPE, 0.0), sums(item.y, POINT, SLOPE, 0.0)
    known.x_cold, known.y_cold = math.sqrt(x.squares / known.columns), math.sqrt(y.squares / max(known.rows, 1.0))
    known.least_f, known.least_objective = -y.value, -y.value - x.conjugate if x.violation == 0 else -math.inf
    c.most_objective, loss = x.value + y.conjugate, abs(y.conjugate + y.value)
    known.cold_loss = loss if loss < math.inf else 0.0
    if is_warm:
        load_point(item, (item.best_x, item.best_y), POINT, SLOPE, False)
    assign(n, columns, X_BAR, 1.0, POINT)
    assign(n, columns, ANCHOR, 1.0, POINT)
    assign(m, rows, ANCHOR, 1.0, POINT)


@routine
def _finish(problem: Arrays, memory: kkt.Memory, item: Item, alone: Controls, b: int) -> None:
    """`Polisher.attempt` for one item."""
    c = alone[0]
    plan_finish(alone)
    is_exact = finish_item(problem, memory, b, (item.best_x, item.best_y), c.most_factorisations, c.known.eps)
    if is_exact and c.best_error > rules.FAR_OFF:
        is_exact = finish_item(problem, memory, b, point_of(memory, b), c.most_factorisations, c.known.eps)
    c.is_polished = is_exact and offer(item, c, point_of(memory, b))
    close_finish(alone)


@entry_point
def solve_items(
    problem: Arrays,
    memory: Memory,
    finishing: kkt.Memory,
    offered: tuple[Table, Table],
    buffers: tuple[Table, Table, Table],
    shared_factor: Vector,
    controls: Controls,
    budget: float,
    is_watched: bool,
    start: int,
    stop: int,
) -> None:
    """Give each unfinished item about `budget` entries' worth of work, or with 0 just certify its best point.

    An item that wants the finish pauses, unless there is memory for `finishing`, or a point is `offered` for each item.
    An item that converges at its first turn leaves its memory, which is still in cache, to the next.
    """
    h, J, reduced, slot, can_finish = problem.h, problem.J, memory.reduced, start, len(finishing.finishes) > 0
    for b in range(start, stop):
        c, alone = controls[b], controls[b : b + 1]
        if c.status != RUNNING or (c.wants_finish and budget > 0 and not can_finish):
            continue
        is_new = c.slot < 0
        s = c.slot = slot if is_new else c.slot
        size, pieces = len(reduced.is_family), reduced.pieces
        item = Item(
            of_item(problem.A, problem.addresses, b),
            of_item(problem.Q, problem.Q_addresses, b),
            address_of(
                Factored(
                    of_item(reduced.A, reduced.addresses, b),
                    reduced.structure,
                    reduced.kept,
                    reduced.merged,
                    reduced.targets,
                    reduced.ratios[own(reduced.ratios, b)],
                    reduced.is_family,
                    Side(size, not len(pieces), memory.line_tables[s], pieces, buffers[2], memory.lines[s]),
                    memory.factors[s],
                    shared_factor,
                )
            ),
            memory.lazy_epoch if is_lazy(c) else memory.full_epoch,
            memory.resolve_entry,
            Side(h.size, h.is_family, h.tables[own(h.tables, b)], h.pieces, buffers[0], memory.columns[s]),
            Side(J.size, J.is_family, J.tables[own(J.tables, b)], J.pieces, buffers[1], memory.rows[s]),
            memory.work[s],
            memory.family_rows[s],
            memory.general_rows[s],
            memory.order[s],
            memory.edges,
            memory.best_x[b],
            memory.best_y[b],
            memory.certificates[b],
        )
        if is_new:
            metric, norms, kink = memory.column_metric, memory.inverse_column_norms, memory.x_kink
            _fill(item.x, metric[own(metric, b)], norms[own(norms, b)])
            metric, norms = memory.row_metric, memory.inverse_row_norms
            _fill(item.y, metric[own(metric, b)], norms[own(norms, b)])
            for k in range(item.Q.m):
                item.x.slots[Q_DIAGONAL, k] = problem.Q_diagonals[own(problem.Q_diagonals, b), k]
            _begin(item, c, kink[own(kink, b)], memory.is_warm)
        c.budget, was_lazy = budget, is_lazy(c)
        if len(offered[0]):
            c.is_polished = offer(item, c, (offered[0][b], offered[1][b]))
        elif budget == 0:
            c.keeps, c.is_ending = NOTHING, True
            keep(item, alone)
        is_due = False
        while c.status == RUNNING and budget > 0:
            if c.wants_finish and can_finish:
                _finish(problem, finishing, item, alone, b)
            elif is_due or c.budget <= 0 or is_lazy(c) != was_lazy or c.wants_look or c.wants_finish or c.wants_factor:
                break
            else:
                is_first = c.round_epochs == 0
                take_round(item, alone)
                is_due = is_watched and not is_first and c.epochs_left == c.round_epochs
        slot += is_new and c.status != rules.CONVERGED


@functools.cache
def load_routines(is_general: bool) -> None:
    """Those that `solve_items` reaches as methods or only for rows outside the scalar family."""
    general = [epochs.general_step, checks.warm_prox] * is_general
    for function in (*_METHODS, rules.judge, rules.decide, rules.plan, *general):
        function.load()
