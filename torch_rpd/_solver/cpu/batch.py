"""The loop on the CPU: each thread takes some items, one after another, so that each stays in cache."""

import functools
import math
from typing import Annotated, NamedTuple

import numba
import numpy as np
import torch
from numba import types
from torch import Tensor

from ..._kernels.cpu.arrays import Arrays, HostProblem, Tables, new_buffer
from ..._kernels.cpu.compiling import Indices, Table, Vector, add_methods, address_of, entry_point, routine, share
from ..._kernels.cpu.lanes import aligned_together, padded_length
from ..._kernels.cpu.matrix import multiply, of_item, subtract_adjoint
from ..._kernels.cpu.measure import FREE_COLUMN
from ..._kernels.cpu.pieces import as_records
from ..._kernels.cpu.primal import X_BAR
from ..._kernels.cpu.rows import own
from ..._kernels.cpu.sides import INVERSE_NORM, METRIC, POINT, SLOPE, Side, assign, erase, sums, value
from ..._kernels.cpu.team import SWEEP_TASK
from ..._kernels.cpu.terms import entry_address
from ..._kkt.cpu import batch as kkt
from ..._kkt.cpu import ldl
from ..._kkt.cpu.batch import finish_item, point_of
from ..._problem.solution import RUNNING
from ..._support import threads
from ..._support.tensors import to_numpy
from ...functions._terms.packed import SLOTS
from .. import rules
from ..control import CERTIFICATE_FIELDS, NOTHING, Control, Controls
from ..loop import take_round
from ..prepare import Setup
from ..rules import close_finish, is_lazy, plan_finish
from . import checks, epochs, factored
from .checks import keep, load_point, offer
from .memory import (
    ANCHOR,
    COLUMN_SLOTS,
    FAMILY_ROW,
    GENERAL_ROW,
    Q_DIAGONAL,
    ROW_SLOTS,
    SCALE,
    WORK_SLOTS,
    Factored,
    Item,
)
from .presolve import NOT_REDUCED, Presolve, Reduced

# The entries of A that a thread visits before it comes back to Python: about a tenth of a second.
_SLICE = 2e8
# Only to decide whether a batch is worth several threads.
_TYPICAL_PASSES = 50
_NO_EDGES, _NO_POINTS = np.zeros(0, np.uint32), (np.zeros((0, 0)), np.zeros((0, 0)))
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


@entry_point
def _solve_items(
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
                plan_finish(alone)
                is_exact = finish_item(
                    problem, finishing, b, (item.best_x, item.best_y), c.most_factorisations, c.known.eps
                )
                if is_exact and c.best_error > rules.FAR_OFF:
                    is_exact = finish_item(
                        problem, finishing, b, point_of(finishing, b), c.most_factorisations, c.known.eps
                    )
                c.is_polished = is_exact and offer(item, c, point_of(finishing, b))
                close_finish(alone)
            elif is_due or c.budget <= 0 or is_lazy(c) != was_lazy or c.wants_look or c.wants_finish or c.wants_factor:
                break
            else:
                is_first = c.round_epochs == 0
                take_round(item, alone)
                is_due = is_watched and not is_first and c.epochs_left == c.round_epochs
        slot += is_new and c.status != rules.CONVERGED


@functools.cache
def _load(is_general: bool) -> None:
    general = [epochs.general_step, checks.warm_prox] * is_general
    for function in (*_METHODS, rules.judge, rules.decide, rules.plan, *general):
        function.load()


class CpuBackend:
    def __init__(
        self, problem: HostProblem, setup: Setup, start: tuple[Tensor, Tensor] | None, presolve: Presolve | None = None
    ) -> None:
        """Without `presolve` there are no factored steps."""
        (m, n), count, arrays, controls = problem.A.shape, problem.count, problem.team_arrays, setup.controls
        self.problem, self.batch, self.dtype = problem, problem.packed.batch, problem.matrix.values.dtype
        edges = _NO_EDGES if setup.blocks.number >= m else setup.blocks.edges().astype(np.uint32)
        is_general = not arrays.J.is_family or len(edges) > 0
        self.arrays = (
            arrays._replace(J=arrays.J._replace(pieces=as_records(problem.packed.J.pieces))) if is_general else arrays
        )
        self.largest_block = max([size for size, _ in setup.blocks.runs])
        # Pages that are never touched cost nothing, and most items pass their memory on.
        lines = (COLUMN_SLOTS, padded_length(n)), (ROW_SLOTS, padded_length(m)), (WORK_SLOTS, padded_length(n))
        *slots, records = aligned_together(*[(count, *shape) for shape in (*lines, (8 * m,))])
        unused, lazy = np.empty((count, 0)), np.count_nonzero(controls["ridge"])
        results = np.empty((count, n)), np.empty((count, m)), np.empty((count, CERTIFICATE_FIELDS))
        for result, given in zip(results, start or ()):
            result.reshape(*self.batch, result.shape[-1])[...] = to_numpy(given)
        _load(is_general)
        piece, *others = problem.packed.J.pieces
        self.memory = Memory(
            columns=slots[0],
            rows=slots[1],
            work=slots[2],
            family_rows=(unused if is_general else records).view(FAMILY_ROW),
            general_rows=(records if is_general else unused).view(GENERAL_ROW),
            order=np.empty((count, setup.blocks.number if m else 0), np.uint32),
            lines=np.empty((count, 0, 0)),
            line_tables=np.empty((count, 0, 0)),
            factors=unused,
            column_metric=np.ascontiguousarray(setup.column_metric),
            row_metric=np.ascontiguousarray(setup.row_metric),
            inverse_column_norms=np.ascontiguousarray(setup.inverse_column_norms),
            inverse_row_norms=np.ascontiguousarray(setup.inverse_row_norms),
            x_kink=np.ascontiguousarray(setup.x_kink),
            best_x=results[0],
            best_y=results[1],
            certificates=results[2],
            edges=edges,
            reduced=NOT_REDUCED,
            lazy_epoch=epochs.lazy_epoch.load(*problem.matrix.types) if lazy else 0,
            full_epoch=0,
            resolve_entry=0 if others or piece.wrappers or len(edges) else entry_address(piece.kernel),
            is_warm=start is not None,
        )
        self.presolve = presolve
        # Rows outside these two kinds need a buffer, and there is one.
        if (
            problem.team is not None
            and not controls["has_fixed_blocks"][0]
            and (not is_general or self.memory.resolve_entry)
        ):
            problem.team.board[SWEEP_TASK], controls["most_parts"] = (
                epochs.sweep_part.load(*problem.matrix.types),
                problem.team.parts,
            )
            epochs.share_sweep.load()
        self.conditions: kkt.HostConditions | None = None
        if controls["is_factored"].any():
            self._allow_factors(controls)
        elif presolve is not None:
            controls["factor_due"] = presolve.least_cost()
        work = count * _TYPICAL_PASSES * (arrays.A.entries + arrays.Q.entries + 30 * (m + n))
        self.ranges = threads.split(count, work, 4 + int(work / _SLICE))

    def _allow_factors(self, controls: np.ndarray) -> None:
        assert self.presolve is not None and self.presolve.analysis is not None
        for function in (ldl.factor_system, ldl.solve_system, *factored.ROUTINES):
            function.load()
        count, reduced = len(controls), self.presolve.reduced
        length = padded_length(len(reduced.is_family))
        shapes = (factored.LINE_SLOTS, length), (SLOTS, length), (self.presolve.analysis.size,)
        lines, tables, factors = aligned_together(*[(count, *shape) for shape in shapes])
        self.memory = self.memory._replace(lines=lines, line_tables=tables, factors=factors, reduced=reduced)
        controls["factor_cost"], controls["solve_cost"] = self.presolve.costs()

    def _consider_factors(self, controls: np.ndarray, items: np.ndarray) -> None:
        """For the items of this mask, whose steps by rows have cost too much."""
        assert self.presolve is not None
        cost = self.presolve.usual_cost(float(controls["spent"][items].max()))
        controls["wants_factor"], controls["factor_due"][items] = False, cost
        if (items := items & (controls["spent"] >= cost)).any():
            if self.memory.reduced is NOT_REDUCED:
                self._allow_factors(controls)
            afresh = {"is_factored": True, "may_floor": False, "ridge": 0, "since_restart": 0, "in_all": 1, "share": 1}
            for name, number in (afresh | {"epoch_cost": controls["solve_cost"][0], "last_step": math.inf}).items():
                controls[name][items] = number
            chosen = controls[items]
            rules.plan(chosen)
            controls[items] = chosen

    def _call(self, controls: np.ndarray, budget: float, is_watched: bool, offered: tuple = _NO_POINTS) -> None:
        h, J, factors = self.arrays.h, self.arrays.J, self.memory.factors
        is_shared = len(self.arrays.addresses) == len(self.arrays.Q_addresses) == 1 < len(controls)
        shared = is_shared * (factors.shape[1] + len(self.memory.reduced.is_family))

        def task(start: int, stop: int) -> None:
            lines = len(self.memory.reduced.is_family), self.memory.reduced.pieces
            sides = (h.size, h.pieces), (J.size, J.pieces, self.largest_block), lines
            buffers = tuple([new_buffer(*side) for side in sides])
            finishing = kkt.NO_MEMORY if self.conditions is None else self.conditions.memory()
            _solve_items(
                self.arrays,
                self.memory,
                finishing,
                offered,
                buffers,
                np.zeros(shared),
                controls,
                budget,
                is_watched,
                start,
                stop,
            )

        with self.problem.helped():
            threads.run(task, self.ranges)

    def take_rounds(self, controls: np.ndarray, is_watched: bool) -> None:
        if (items := controls["wants_factor"] & (controls["status"] == RUNNING)).any():
            self._consider_factors(controls, items)
        if not (
            self.memory.full_epoch
            or (controls["is_factored"] | (controls["ridge"] > 0) & (controls["parts"] == 1)).all()
        ):
            self.memory = self.memory._replace(full_epoch=epochs.full_epoch.load(*self.problem.matrix.types))
        running = max(int(np.count_nonzero((controls["status"] == RUNNING) & ~controls["wants_finish"])), 1)
        self._call(controls, float(_SLICE * min(len(self.ranges), torch.get_num_threads()) / running), is_watched)

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array.reshape(self.batch + array.shape[1:]))

    def best(self, controls: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        memory, is_running = self.memory, RUNNING in controls["status"]
        if is_running:
            self._call(controls, 0.0, False)
        arrays = memory.best_x, memory.best_y, memory.certificates
        x, y, fields = [self._tensor(array.astype(self.dtype, copy=is_running)) for array in arrays]
        return x, y, fields

    def stored(self) -> tuple[Tensor, Tensor]:
        return self._tensor(self.memory.best_x), self._tensor(self.memory.best_y)

    def offer(self, controls: np.ndarray, items: np.ndarray, x: Tensor, y: Tensor) -> np.ndarray:
        trial, point = (
            controls.copy(),
            [np.array(to_numpy(v), float, order="C").reshape(len(controls), v.shape[-1]) for v in (x, y)],
        )
        trial["status"][~items] = rules.CONVERGED
        self._call(trial, 0.0, False, tuple(point))
        controls["final_error"] = trial["final_error"]
        return items & trial["is_polished"]

    def anchors(self, controls: np.ndarray) -> tuple[Tensor, Tensor]:
        slots, (m, n) = controls["slot"], self.arrays.A[:2]
        return self._tensor(self.memory.columns[slots, ANCHOR, :n]), self._tensor(self.memory.rows[slots, ANCHOR, :m])

    def row_metric(self, controls: np.ndarray) -> Tensor:
        return self._tensor(self.memory.rows[controls["slot"], METRIC, : self.arrays.A.m])
