"""The CPU back end: it hands a plan's memory to the kernels, on threads."""

import contextlib

import numpy as np
from torch import Tensor, from_numpy

from .._cpu.factored.presolve import Presolve
from .._cpu.geometric import over_pattern
from .._cpu.memory import NOT_FACTORED, FactoredPart, SolverPart, answer_maps
from .._cpu.newton.batch import NO_MEMORY, HostConditions
from .._cpu.scaling import Matrices
from .._cpu.sides import Slot
from .._cpu.solver import NOT_POLISHED, FactoredMemory, Turn, solve_items
from .._cpu.state import Solver
from .._formulas.status import CONVERGED, RUNNING
from .._native import threads
from .._native.team import Team
from .._problem.host import as_stored, host_problem
from .._problem.options import Options
from .._problem.packed import Packed
from .._problem.problem import Saddle, indivisible_blocks
from .._problem.setup import Setup
from .._rules.factor import answer_factor
from .._rules.rounds import STEP_COST
from .._rules.survey import Request
from .._support.tensors import EPS, Start, as_rows, to_numpy
from .._torch.setup import scale_blocks
from ..functions._terms.smooth import prox_part

# The entries of A that a thread visits before it comes back to Python: about a tenth of a second.
_SLICE = 2e8
# Only to decide whether a batch is worth several threads.
_TYPICAL_PASSES = 50
# One problem gets a thread for so many entries of A and for each column, but no more than the last number: T threads
# shorten the dual steps T times.
_ENTRIES_A_THREAD, _COLUMN_ENTRIES, _MOST_THREADS = 2**20, 4, 8
_NO_POINTS, _ALONE = (np.zeros((0, 0)), np.zeros((0, 0))), contextlib.nullcontext()


class CpuBackend:
    """It classifies the problem at once. `begin` comes when the method has been chosen."""

    def __init__(self, saddle: Saddle, packed: Packed, options: Options, seed: int) -> None:
        self.problem = host = host_problem(packed)
        plan, A, self.arrays = host.plan, host.arrays.A, host.arrays
        self.team: Team | None = None
        self.saddle = saddle if packed.Q is None else saddle._replace(h=prox_part(saddle.h))
        self.blocks = saddle.blocks if options.has_fixed_blocks else indivisible_blocks(saddle.J, A.m)
        tables, number = (plan.h.tables, plan.J.tables), self.blocks.number
        self.setup = plan.part("setup", None, lambda: Setup(self.saddle.h, saddle.J, A[:2], host.count, tables))
        eps, flags = EPS[saddle.prototype.dtype], (options.has_fixed_blocks, options.is_warm, packed.Q is not None)
        request = Request(
            options.tol,
            options.max_epochs,
            seed,
            eps,
            *flags,
            A.entries,
            A.entries,
            number,
            number,
            options.ends_stalls,
        )
        self.setup.classify(self.saddle, request)
        self.findings = self.setup.findings
        self.controls, self.presolve, self.factored = self.setup.controls, Presolve(host), NOT_FACTORED
        self.conditions: HostConditions | None = None
        self.has_begun, self.is_polished, self.is_hint = False, False, options.is_hint

    def begin(self, start: Start, is_factored: bool, may_factor: bool) -> None:
        host, setup, controls, (m, n, entries) = self.problem, self.setup, self.controls, self.arrays.A[:3]
        self.own = own = host.plan.part("solver", self.blocks, lambda: SolverPart(host, self.blocks))
        if own.J is not self.arrays.J:
            self.arrays = self.arrays._replace(J=own.J)
        if host.count == 1 and entries >= 2 * _ENTRIES_A_THREAD:
            self._form_team()
        if is_factored:
            controls["factor"]["is_used"] = True
            self._allow_factors()
        elif may_factor:
            controls["factor"]["due"] = self.presolve.least_cost()

        arrays, cell = self.arrays, over_pattern[host.matrix.storage].cell if host.matrix.shift is None else 0
        matrices = Matrices(arrays.A, arrays.offsets, cell, arrays.Q_diagonals, True, False)
        self.is_shared = len(arrays.offsets) == len(arrays.Q_offsets) == 1
        with self._helped():
            setup.scale(matrices, self.is_shared)
            if self.blocks.number < m and not is_factored:
                scale_blocks(setup, self.saddle._replace(A=as_stored(self.saddle.A, host.matrix)), self.blocks)
            setup.complete(matrices)

        self.has_start = start is not None
        if start is not None:
            own.results[0][...], own.results[1][...] = to_numpy(start[0]), to_numpy(start[1])
        work = host.count * _TYPICAL_PASSES * (entries + arrays.Q.entries + STEP_COST * (m + n))
        self.ranges = threads.split(host.count, work, 4 + int(work / _SLICE))

    def _form_team(self) -> None:
        """Its products are spread over threads, and so are its steps if they take no buffer, of which there is one."""
        A = self.arrays.A
        parts = min(threads.limit(), A.entries // (_ENTRIES_A_THREAD + _COLUMN_ENTRIES * A.n), _MOST_THREADS)
        if parts > 1:
            self.team = Team(parts, A.n)
            self.arrays = self.arrays._replace(A=A._replace(team=self.team.address))
            has_single_rows = not len(self.own.J.pieces) or self.own.memory.resolve_entry
            if has_single_rows and not self.controls["problem"]["has_fixed_blocks"][0]:
                self.controls["round"]["most_parts"] = parts

    def _helped(self) -> contextlib.AbstractContextManager:
        """The team's threads wait for work while this lasts."""
        return _ALONE if self.team is None else self.team.helping()

    def _allow_factors(self) -> None:
        reduced, analysis, count = self.presolve.reduced, self.presolve.analysis, self.problem.count
        assert analysis is not None
        sizes = len(reduced.is_family), analysis.size
        own = self.problem.plan.part("factored", sizes, lambda: FactoredPart(count, *sizes))
        self.factored, factor = FactoredMemory(reduced, *own.arrays), self.controls["factor"]
        factor["cost"], factor["solve_cost"] = self.presolve.costs()
        factor["has_cones"] = self.presolve.has_cones()

    def _call(self, controls: np.ndarray, budget: float, is_watched: bool, offered: tuple = _NO_POINTS) -> int:
        own, factored, conditions = self.own, self.factored, self.conditions
        turn = Turn(budget, is_watched, self.has_start, self.is_hint, self.setup.scalings, offered)
        survey = self.setup.survey
        is_shared = self.is_shared and len(controls) > 1
        shared = factored.factors.shape[1] + len(factored.reduced.is_family) if is_shared else 0

        def task(start: int, stop: int) -> int:
            def run(finishing: tuple) -> int:
                return solve_items(
                    self.arrays, survey, own.memory, factored, finishing, scratch[1], controls, turn, start, stop
                )

            scratch = own.take_scratch(factored.reduced, shared)
            left = run(NO_MEMORY) if conditions is None else conditions.with_memory(run)
            own.give_back(scratch)
            return left

        with self._helped():
            return task(*self.ranges[0]) if len(self.ranges) == 1 else sum(threads.run(task, self.ranges))

    def take_rounds(self, controls: np.ndarray, is_watched: bool) -> bool:
        running = len(controls)
        if self.has_begun:
            is_running = controls["status"] == RUNNING
            self.factored = answer_maps(self.presolve, self.factored, controls)
            if (items := controls["factor"]["is_wanted"] & is_running).any():
                cost = self.presolve.usual_cost(spent := float(controls["work"]["spent"][items].max()))
                if spent >= cost and self.factored is NOT_FACTORED:
                    self._allow_factors()
                answer_factor(controls, cost)
            running = max(int(np.count_nonzero(is_running & ~controls["finish"]["is_wanted"])), 1)
        at_once = min(len(self.ranges), threads.limit()) if len(self.ranges) > 1 else 1
        left, self.has_begun = self._call(controls, _SLICE * at_once / running, is_watched), True
        self.is_polished = not left
        return not left % NOT_POLISHED

    def _tensor(self, array: np.ndarray) -> Tensor:
        return from_numpy(array.reshape(self.problem.batch + array.shape[1:]))

    def best(self, controls: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        (x, y, fields), dtype = self.own.results, self.problem.matrix.storage.dtype
        if not self.is_polished and RUNNING in controls["status"]:
            self._call(controls, 0.0, False)
        return from_numpy(x.astype(dtype)), from_numpy(y.astype(dtype)), from_numpy(fields.astype(dtype))

    def stored(self) -> tuple[Tensor, Tensor]:
        return from_numpy(self.own.results[0].copy()), from_numpy(self.own.results[1].copy())

    def offer(self, controls: np.ndarray, items: np.ndarray, x: Tensor, y: Tensor) -> np.ndarray:
        trial = controls.copy()
        trial["status"][~items] = CONVERGED
        self._call(trial, 0.0, False, tuple([np.array(v, float, order="C") for v in as_rows(x, y)]))
        controls["stopping"]["final_error"] = trial["stopping"]["final_error"]
        return items & trial["finish"]["is_polished"]

    def anchors(self, controls: np.ndarray) -> tuple[Tensor, Tensor]:
        slots, (m, n), memory = controls["slot"], self.arrays.A[:2], self.own.memory
        return self._tensor(memory.columns[slots, Solver.ANCHOR, :n]), self._tensor(
            memory.rows[slots, Solver.ANCHOR, :m]
        )

    def row_metric(self, controls: np.ndarray) -> Tensor:
        return self._tensor(self.own.memory.rows[controls["slot"], Slot.METRIC, : self.arrays.A.m])
