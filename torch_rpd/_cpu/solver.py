"""The loop as one kernel. It takes some items one after another, so that each stays in cache."""

import math
import types
from typing import Annotated, NamedTuple

import numpy as np

from .._formulas.status import CONVERGED, RUNNING
from .._native.annotations import Array, Indices, Table, Tables, Vector
from .._native.routines import address_of, array_at, entry_point, routine
from .._rules.control import NOTHING, Control, Controls
from .._rules.finish import FAR_OFF, close_finish, plan_finish
from .._rules.loop import take_round
from .._rules.survey import Rough, Scaling, Survey, table_of
from . import checks
from .checks import is_start_useful, keep, load_point, offer
from .factored.presolve import NOT_FILLED, Filled, Reduced
from .linalg.matrix import multiply, subtract_adjoint
from .linalg.rows import own
from .linalg.storage import changed, of_item
from .newton.batch import FinishMemory, finish_item, point_of
from .plan import Arrays
from .rows import epochs
from .sides import Side, Slot, assign, erase, sums, value
from .state import Columns, Epoch, Factored, FamilyRow, GeneralRow, Rows, Solver, SolverState

_KERNELS = types.SimpleNamespace(advance=epochs.advance, measure=checks.measure, keep=keep, restart=checks.restart)
NOT_POLISHED = 2**32
# From this cost of a Newton step, the finish waits for the next turn, so that the caller can look at the time first.
_LONG_FINISH = 1e8


class SolverMemory(NamedTuple):
    """The arrays of the `SolverState`s, and the cells of their routines. An item's vectors are at its `slot`."""

    columns: Tables
    rows: Tables
    work: Tables
    family_rows: Annotated[np.ndarray, Array(FamilyRow, 2)]
    general_rows: Annotated[np.ndarray, Array(GeneralRow, 2)]
    order: Annotated[np.ndarray, Array(np.uint32, 2)]
    best_x: Table
    best_y: Table
    certificates: Table
    edges: Indices
    lazy_epoch: int
    full_epoch: int
    sweep_part: int
    resolve_entry: int


class FactoredMemory(NamedTuple):
    reduced: Reduced
    z: Tables
    z_tables: Tables
    factors: Table
    # For the items whose cones have maps.
    filled: Filled = NOT_FILLED
    filled_values: Table = np.zeros((1, 0))
    filled_factors: Table = np.zeros((1, 0))
    maps: Table = np.zeros((1, 0))


class Scratch(NamedTuple):
    """One thread's: a buffer for h, for J and for the reduced problem, and the `shared` factor of `Factored`."""

    x: Table
    y: Table
    z: Table
    shared: Vector


class Turn(NamedTuple):
    """Each unfinished item gets about `budget` of work, or with 0 just the certificate of its best point.

    If there is a point for each item in `offered`, that is certified. A run with a start has it as its best point.
    """

    budget: float
    is_watched: bool
    has_start: bool
    is_hint: bool
    scalings: int
    offered: tuple[Table, Table]


@routine
def _fill(side: Side, scaling: Table) -> None:
    slots = side.slots
    for slot in range(slots.shape[0]):
        for k in range(side.size, slots.shape[1]):
            slots[slot, k] = 0
    for k in range(side.size):
        slots[Slot.METRIC, k], slots[Slot.POINT, k] = scaling[Scaling.METRIC, k], 0
        slots[Slot.INVERSE_NORM, k] = scaling[Scaling.INVERSE_NORM, k]


@routine
def _begin(item: SolverState, c: Control, x_kink: Vector, is_warm: bool) -> None:
    """Measure the cold start for the certificate's constants, and go to the start."""
    m, n, rows, columns, known = item.y.size, item.x.size, item.y.slots, item.x.slots, c.known
    for slot in range(Epoch.COUNT):
        for k in range(n, item.work.shape[1]):
            item.work[slot, k] = 0
    if c.problem.can_repair and c.problem.free >= 0:
        columns[Slot.POINT, c.problem.free] = 1
        multiply(item.A, rows, Rows.FREE_COLUMN, columns, Slot.POINT)
    for k in range(n):
        columns[Slot.POINT, k], columns[Columns.SCALE, k] = x_kink[k], columns[Slot.METRIC, k]
    value(item.x, Slot.POINT, Slot.POINT)
    value(item.y, Slot.POINT, Slot.POINT)
    multiply(item.A, rows, Slot.SLOPE, columns, Slot.POINT)
    erase(n, columns, Slot.SLOPE)
    subtract_adjoint(item.A, columns, Slot.SLOPE, rows, Slot.POINT)
    x, y = sums(item.x, Slot.POINT, Slot.SLOPE, 0.0), sums(item.y, Slot.POINT, Slot.SLOPE, 0.0)
    known.x_cold, known.y_cold = math.sqrt(x.squares / known.columns), math.sqrt(y.squares / max(known.rows, 1.0))
    known.least_f, known.least_objective = -y.value, -y.value - x.conjugate if x.violation == 0 else -math.inf
    c.stopping.most_objective, loss = x.value + y.conjugate, abs(y.conjugate + y.value)
    known.cold_loss, known.cold_violation = loss if loss < math.inf else 0.0, y.violation
    if is_warm:
        load_point(item, (item.best_x, item.best_y), Slot.POINT, Slot.SLOPE, False)
    assign(n, columns, Slot.X_BAR, 1.0, Slot.POINT)
    assign(n, columns, Solver.ANCHOR, 1.0, Slot.POINT)
    assign(m, rows, Solver.ANCHOR, 1.0, Slot.POINT)


@routine
def _finish(problem: Arrays, memory: FinishMemory, item: SolverState, alone: Controls, b: int) -> None:
    """An attempt for one item."""
    c = alone[0]
    plan_finish(alone)
    is_exact = finish_item(problem, memory, b, (item.best_x, item.best_y), c.finish.most_factorisations, c.known.eps)
    if is_exact and c.stopping.best_error > FAR_OFF:
        is_exact = finish_item(problem, memory, b, point_of(memory, b), c.finish.most_factorisations, c.known.eps)
    c.finish.is_polished = is_exact and offer(item, c, point_of(memory, b))
    close_finish(alone)


@entry_point
def solve_items(
    problem: Arrays,
    survey: Survey,
    memory: SolverMemory,
    factored: FactoredMemory,
    finishing: FinishMemory,
    scratch: Scratch,
    controls: Controls,
    turn: Turn,
    start: int,
    stop: int,
) -> int:
    """Returns how many of these items have not converged, plus NOT_POLISHED for each that is not polished.

    An item that wants the finish pauses, unless there is memory for `finishing`. One that converges at its first turn
    leaves its vectors, which are still in cache, to the next.
    """
    h, J, reduced, slot, can_finish = problem.h, problem.J, factored.reduced, start, len(finishing.attempts) > 0
    (budget, is_watched, has_start, _, scalings, offered), left = turn, 0
    for b in range(start, stop):
        c, alone = controls[b], controls[b : b + 1]
        if c.status != RUNNING or (c.finish.is_wanted and budget > 0 and not can_finish):
            continue
        is_new = c.slot < 0
        s = c.slot = slot if is_new else c.slot
        size, pieces = len(reduced.is_family), reduced.pieces
        given, filled, is_mapped = of_item(reduced.A, reduced.offsets, b), factored.filled, c.factor.is_mapped
        values = np.int64(factored.filled_values[s if is_mapped else 0].ctypes.data)
        item = SolverState(
            of_item(problem.A, problem.offsets, b),
            of_item(problem.Q, problem.Q_offsets, b),
            address_of(
                Factored(
                    changed(filled.A, values, 0, given.m) if is_mapped else given,
                    filled.structure if is_mapped else reduced.structure,
                    reduced.kept,
                    reduced.merged,
                    reduced.targets,
                    reduced.ratios[own(reduced.ratios, b)],
                    reduced.is_family,
                    Side(
                        size,
                        not len(pieces),
                        factored.z_tables[s if size else 0],
                        pieces,
                        scratch.z,
                        factored.z[s if size else 0],
                    ),
                    factored.filled_factors[s] if is_mapped else factored.factors[s if size else 0],
                    scratch.shared,
                    given,
                    filled.places,
                    filled.cones[: len(filled.cones) * is_mapped],
                    factored.maps[s if is_mapped else 0],
                    array_at(np.float64, scratch.z.ctypes.data, (scratch.z.size,)),
                )
            ),
            memory.lazy_epoch,
            memory.full_epoch,
            memory.sweep_part,
            memory.resolve_entry,
            Side(h.size, h.is_family, h.tables[own(h.tables, b)], h.pieces, scratch.x, memory.columns[s]),
            Side(J.size, J.is_family, J.tables[own(J.tables, b)], J.pieces, scratch.y, memory.rows[s]),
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
            _fill(item.x, survey.columns[b if b < scalings else 0])
            _fill(item.y, survey.rows[b if b < scalings else 0])
            for k in range(item.Q.m):
                item.x.slots[Columns.Q_DIAGONAL, k] = problem.Q_diagonals[own(problem.Q_diagonals, b), k]
            kink = table_of(survey.h, b)[0][Rough.KINK]
            _begin(item, c, kink, has_start)
            if turn.is_hint and not is_start_useful(item, c):
                c.problem.is_warm = False
                erase(J.size, item.y.slots, Slot.POINT)
                _begin(item, c, kink, False)
        c.work.budget = budget
        if len(offered[0]):
            c.finish.is_polished = offer(item, c, (offered[0][b], offered[1][b]))
        elif budget == 0:
            c.stopping.keeps, c.stopping.is_ending = NOTHING, True
            keep(item, alone)
        is_due = False
        while c.status == RUNNING and budget > 0:
            if c.finish.is_wanted and can_finish and (c.work.budget == budget or c.finish.cost < _LONG_FINISH):
                _finish(problem, finishing, item, alone, b)
            elif is_due or c.work.budget <= 0 or c.rays.is_wanted or c.finish.is_wanted or c.factor.is_wanted:
                break
            else:
                is_first = c.round.sweeps == 0
                take_round(_KERNELS, item, alone)
                is_due = is_watched and not is_first and c.round.left == c.round.sweeps
        slot += is_new and c.status != CONVERGED
    for c in controls[start:stop]:
        left += (c.status != CONVERGED) + (not c.finish.is_polished) * NOT_POLISHED
    return left
