"""The solver's kernels across processes. Steps with a metric need only sums over the processes, and run as they are.

Without one, the steps are those of Algorithm 1, with a block made of one chunk from each process.
Each of the P rounds of an epoch takes a chunk, and then

    y_k ← about argmin −<A_k x̄, v> + J_k(v) + K/(2w)·‖A_kᵀ(v − y_k)‖²_(M⁻¹)      on each process k, by one sweep
    z   ← z + Σ_k A_kᵀ(change of y_k)                                            the one all-reduce
    x⁺  ← argmin h(u) + <u, z> + P·w/2·‖u − x‖²_M
    x̄, x ← x⁺ + P·(x⁺ − x), x⁺

With P = 1 and exact dual steps this is consensus ADMM.
"""

import numpy as np
import torch
from torch import Tensor

from .._formulas.elementwise import INF
from .._formulas.status import RUNNING
from .._kernels.plain import Steps
from .._kernels.stepper import Stepper
from .._problem.measure import Point
from .._problem.options import Options
from .._problem.packed import pack_problem, widened
from .._problem.problem import Saddle
from .._problem.setup import Setup
from .._rules.control import LAST, NOTHING
from .._rules.survey import Scaling
from .._support.state import State
from .._support.tensors import Start, as_batch
from .._torch.backend import TorchBackend
from .._torch.block_steps import BlockSteps
from .._torch.iteration import Iteration
from ..functions._terms import Family
from ..schedules._blockwise import ConstantPlan
from ._shard import Chunk, JoinedRows, cut_into_chunks
from ._team import SpreadRows, Team

# Among many blocks, neighbours are visited together. A jump to another row stalls on memory for longer than a step.
_NEIGHBOURS, _MANY_BLOCKS = 16, 1024
# Rounding lets the running sum z drift from Aᵀy, and recomputing it this often costs about 1%.
_EPOCHS_BETWEEN_REFRESHES = 50
# A Gram matrix of this many multiplications takes a few hundredths of a second. Beyond, a run with a metric costs as
# many epochs of sweeps as the second number, and the third for each column.
_TRIVIAL_GRAM, _METRIC_EPOCHS, _GRAM_EPOCHS = 1e9, 15.0, 0.1
# From so many entries in all, a check costs more than its exchanges. Up to so many epochs, it then has one candidate.
_DEAR_CHECKS, _EPOCHS_WITHOUT_MEAN = 2**22, 12


class SpreadBackend(TorchBackend):
    """`saddle` has this process's rows."""

    def __init__(self, saddle: Saddle, team: Team, start: tuple[Tensor, Tensor], options: Options) -> None:
        self.team = team
        super().__init__(saddle, start, options, 0, SpreadRows(team, int(team.gather(saddle.A.shape[0]).sum())))
        entries, is_warm = team.gather(sum([v.numel() for v in saddle.A._tensors()]), bool(start[0].any())).sum(0)
        self.has_dear_checks = bool(entries >= _DEAR_CHECKS) and not self.controls["known"]["has_constraints"][0]
        if self.has_dear_checks and not is_warm:
            self._skip_first_check(self.start)

    def _start_at(self, start: Start) -> Point:
        self.start = super()._start_at(start)
        return self.start

    def measure(self, controls: np.ndarray) -> None:
        """A large fit often ends within a few epochs, long before the mean is ahead of the last point."""
        if self.has_dear_checks and controls["work"]["epochs"][0] < _EPOCHS_WITHOUT_MEAN:
            controls["restart"]["candidate"] = NOTHING
        super().measure(controls)

    def _begins_with_a_metric(self, saddle: Saddle, backend: str) -> bool:
        """On a CPU, sweeps often end a large fit for less than its Gram matrices would cost, so they come first."""
        self.metric_epochs = INF
        if not super()._begins_with_a_metric(saddle, backend):
            return False
        n, (entries,) = saddle.A.shape[1], self.rows.totals(saddle.A._tensors()[0].numel())
        (without_kernels,) = self.rows.totals(not saddle.prototype.is_cpu or backend == "torch")
        if without_kernels or entries * n <= _TRIVIAL_GRAM:
            return True
        self.metric_epochs = _METRIC_EPOCHS + _GRAM_EPOCHS * n
        return False

    def restart(self, controls: np.ndarray) -> None:
        if controls["status"][0] == RUNNING and controls["work"]["epochs"][0] >= self.metric_epochs:
            self.iteration, self.metric_epochs = self._metric_steps(self.setup, self.found[0].at), INF
            controls["restart"]["source"] = LAST
            controls["restart"]["candidate"] = NOTHING
            controls["working_set"]["margin"] = INF
        super().restart(controls)

    def _widened(self, setup: Setup) -> tuple[Saddle, bool]:
        """All processes must choose alike, though only some may have a user's function."""
        own, inverses = self.saddle, (setup.of_rows(Scaling.INVERSE_NORM), setup.of_columns(Scaling.INVERSE_NORM))
        rows, columns = (as_batch(np.maximum(1 / v, 0), (), own.prototype) for v in inverses)
        self.joined = own._replace(A=JoinedRows(own.A, (rows, columns), self.team))
        is_built_in = bool(self.team.gather(pack_problem(own) is not None).all())
        return widened(own)._replace(A=self.joined.A) if is_built_in else self.joined, is_built_in

    def _block_steps(self, setup: Setup, start: Point, backend: str) -> Iteration:
        sweeps = Sweeps(self.joined, self.wide, setup, start, "torch", self.rows)
        sweeps.spread(cut_into_chunks(self.saddle, self.team), self.team, backend)
        self.setup, self.controls["problem"]["blocks"] = setup, len(sweeps.chunks)
        return sweeps

    def shares(self) -> tuple[int, int]:
        """The factors on τ and η: K and P."""
        return (self.iteration.sharers, len(self.iteration.chunks)) if isinstance(self.iteration, Sweeps) else (1, 1)


class Sweeps(BlockSteps):
    """`sharers` is K, the number of processes that have any rows."""

    def spread(self, chunks: list[Chunk], team: Team, backend: str) -> None:
        self.chunks, self.team, self.backend = chunks, team, backend
        self.sharers = int(team.gather(self.saddle.A.shape[0] > 0).sum())
        self.random, self.common = map(np.random.default_rng, (team.rank, 0))
        self.steppers: tuple[float, list[Stepper | None]] = 0.0, []

    def _dtype(self) -> torch.dtype:
        return self.wide.dtype

    def _order(self, chunk: Chunk) -> Tensor:
        """The chunk's blocks in the working set, shuffled."""
        first, last = np.searchsorted(self.order, [chunk.blocks.start, chunk.blocks.stop])
        count, together = last - first, _NEIGHBOURS if last - first >= _MANY_BLOCKS else 1
        places = (self.random.permutation(-(-count // together))[:, None] * together + np.arange(together)).ravel()
        return torch.from_numpy((self.order[first + places[places < count]] - chunk.blocks.start).astype(np.int32))

    def _sweep(self, index: int, share: float, x_bar: Tensor, y: Tensor) -> Tensor:
        """Update a chunk's part of y in place, and return the change of Aᵀy.

        It is an epoch of RPD on min f(Ax) − <Aᵀy, x> + share/2·‖x − x̄‖²_M.
        """
        chunk, stepper, penalty = self.chunks[index], self.steppers[1][index], share * self.x_metric
        order = self._order(chunk)
        if stepper is None or not len(order):
            return torch.zeros_like(x_bar)
        # With η = q = 0 a step minimises over x exactly. The kernels' padding needs η > 0, so it is only negligible.
        table = x_bar.new_tensor([[1 / share, 1e-12 * float(penalty.min()), 0.0]])
        x, pull, table, row_steps, own = (
            v.to(stepper.prototype) for v in (x_bar, -penalty * x_bar, table, self.y_metric[chunk.rows], y[chunk.rows])
        )
        steps = Steps(order, row_steps, table, ConstantPlan.steps_per_row, 0, x[:0])
        after = stepper.advance(State(x, x, pull, own, x[:0], x[:0]), steps)
        y[chunk.rows] = after.y
        return (after.z - pull).to(x_bar)

    def _take_epochs(self, controls: np.ndarray, first: np.ndarray, epochs: int) -> State:
        (x, x_bar, z, y, x_lag, y_lag), rounds, w = self.state, len(self.chunks), float(controls["balance"]["value"][0])
        # Each process gets 1/K of the penalty, which makes their moves safe to add up.
        share, done = w / max(self.sharers, 1), int(controls["work"]["sweeps"][0])
        if share != self.steppers[0]:
            h = Family(curvature=share * self.x_metric)
            self.steppers = share, [c.saddle and Stepper(c.saddle._replace(h=h), self.backend) for c in self.chunks]
        for epoch in range(epochs):
            x_before, y_before, y = x, y, y.clone()
            for index in self.common.permutation(rounds):
                z = z + self.team.add(self._sweep(index, share, x_bar, y))
                x, before = self.wide.h.step(x, z, rounds * w * self.x_metric), x
                x_bar = x + rounds * (x - before)
            x_lag, y_lag = x_lag.add(x - x_before, alpha=epoch), y_lag.add(y - y_before, alpha=epoch)
            if (done + epoch + 1) % _EPOCHS_BETWEEN_REFRESHES == 0:
                z = self.saddle.A.adjoint(y)
        controls["work"]["steps"] += epochs * rounds
        return State(x, x_bar, z, y, x_lag, y_lag)
