"""The CPU back end: the memory of a batch, and its threads."""

import numpy as np
import torch
from torch import Tensor

from .._cpu.factored.presolve import NOT_REDUCED, Presolve
from .._cpu.factored.reduced import Split
from .._cpu.newton import batch as kkt
from .._cpu.rows import epochs
from .._cpu.sides import Slot
from .._cpu.solver import Memory, solve_items
from .._cpu.state import Columns, Epoch, FamilyRow, GeneralRow, Rows, Solver
from .._cpu.terms import cells_of
from .._cpu.terms.pieces import as_records
from .._formulas.certificate import Certificate
from .._formulas.pieces import Param
from .._formulas.status import CONVERGED, RUNNING
from .._native import threads
from .._native.memory import aligned_together, mostly_unused, padded_length
from .._problem.host import HostProblem, new_buffer
from .._rules.factor import answer_factor
from .._support.tensors import to_numpy
from .prepare import Setup

# The entries of A that a thread visits before it comes back to Python: about a tenth of a second.
_SLICE = 2e8
# Only to decide whether a batch is worth several threads.
_TYPICAL_PASSES = 50
_NO_EDGES, _NO_POINTS = np.zeros(0, np.uint32), (np.zeros((0, 0)), np.zeros((0, 0)))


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
        lines = (Columns.COUNT, padded_length(n)), (Rows.COUNT, padded_length(m)), (Epoch.COUNT, padded_length(n))
        self.allocate = mostly_unused if count > 1 else np.empty
        *slots, records = aligned_together(*[(count, *shape) for shape in (*lines, (8 * m,))], allocate=self.allocate)
        unused = np.empty((count, 0))
        results = np.empty((count, n)), np.empty((count, m)), np.empty((count, len(Certificate._fields)))
        for result, given in zip(results, start or ()):
            result.reshape(*self.batch, result.shape[-1])[...] = to_numpy(given)
        piece, *others = problem.packed.J.pieces
        self.memory = Memory(
            columns=slots[0],
            rows=slots[1],
            work=slots[2],
            family_rows=(unused if is_general else records).view(FamilyRow.dtype),
            general_rows=(records if is_general else unused).view(GeneralRow.dtype),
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
            lazy_epoch=epochs.lazy_epoch[problem.matrix.storage].cell,
            full_epoch=epochs.full_epoch[problem.matrix.storage].cell,
            sweep_part=epochs.sweep_part[problem.matrix.storage].cell,
            resolve_entry=0 if others or piece.wrappers or len(edges) else cells_of(piece.kernel)[-1],
            is_warm=start is not None,
        )
        self.presolve = presolve
        # Only single rows can be stepped on without the buffer, of which there is one.
        has_single_rows = not is_general or self.memory.resolve_entry
        if problem.team is not None and has_single_rows and not controls["problem"]["has_fixed_blocks"][0]:
            controls["round"]["most_parts"] = problem.team.parts
        self.conditions: kkt.HostConditions | None = None
        if controls["factor"]["is_used"].any():
            self._allow_factors(controls)
        elif presolve is not None:
            controls["factor"]["due"] = presolve.least_cost()
        work = count * _TYPICAL_PASSES * (arrays.A.entries + arrays.Q.entries + 30 * (m + n))
        self.ranges = threads.split(count, work, 4 + int(work / _SLICE))

    def _allow_factors(self, controls: np.ndarray) -> None:
        assert self.presolve is not None and self.presolve.analysis is not None
        count, reduced = len(controls), self.presolve.reduced
        length = padded_length(len(reduced.is_family))
        shapes = (Split.COUNT, length), (Param.COUNT, length), (self.presolve.analysis.size,)
        lines, tables, factors = aligned_together(*[(count, *shape) for shape in shapes], allocate=self.allocate)
        self.memory = self.memory._replace(lines=lines, line_tables=tables, factors=factors, reduced=reduced)
        controls["factor"]["cost"], controls["factor"]["solve_cost"] = self.presolve.costs()

    def _consider_factors(self, controls: np.ndarray, items: np.ndarray) -> None:
        """For the items of this mask, whose steps by rows have cost too much."""
        assert self.presolve is not None
        cost = self.presolve.usual_cost(float(controls["work"]["spent"][items].max()))
        if (controls["work"]["spent"][items] >= cost).any() and self.memory.reduced is NOT_REDUCED:
            self._allow_factors(controls)
        answer_factor(controls, cost)

    def _call(self, controls: np.ndarray, budget: float, is_watched: bool, offered: tuple = _NO_POINTS) -> None:
        h, J, factors = self.arrays.h, self.arrays.J, self.memory.factors
        is_shared = len(self.arrays.addresses) == len(self.arrays.Q_addresses) == 1 < len(controls)
        shared = is_shared * (factors.shape[1] + len(self.memory.reduced.is_family))

        def task(start: int, stop: int) -> None:
            lines = len(self.memory.reduced.is_family), self.memory.reduced.pieces
            sides = (h.size, h.pieces), (J.size, J.pieces, self.largest_block), lines
            buffers = tuple([new_buffer(*side) for side in sides])
            finishing = kkt.NO_MEMORY if self.conditions is None else self.conditions.memory()
            memories = self.memory, finishing, offered, buffers, np.zeros(shared)
            solve_items(self.arrays, *memories, controls, budget, is_watched, start, stop)

        with self.problem.helped():
            threads.run(task, self.ranges)

    def take_rounds(self, controls: np.ndarray, is_watched: bool) -> None:
        if (items := controls["factor"]["is_wanted"] & (controls["status"] == RUNNING)).any():
            self._consider_factors(controls, items)
        running = max(int(np.count_nonzero((controls["status"] == RUNNING) & ~controls["finish"]["is_wanted"])), 1)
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
        point = [np.array(to_numpy(v), float, order="C").reshape(len(controls), v.shape[-1]) for v in (x, y)]
        trial = controls.copy()
        trial["status"][~items] = CONVERGED
        self._call(trial, 0.0, False, tuple(point))
        controls["stopping"]["final_error"] = trial["stopping"]["final_error"]
        return items & trial["finish"]["is_polished"]

    def anchors(self, controls: np.ndarray) -> tuple[Tensor, Tensor]:
        slots, (m, n) = controls["slot"], self.arrays.A[:2]
        return self._tensor(self.memory.columns[slots, Solver.ANCHOR, :n]), self._tensor(
            self.memory.rows[slots, Solver.ANCHOR, :m]
        )

    def row_metric(self, controls: np.ndarray) -> Tensor:
        return self._tensor(self.memory.rows[controls["slot"], Slot.METRIC, : self.arrays.A.m])
