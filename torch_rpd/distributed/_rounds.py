"""The solver's kernels across processes: Algorithm 1, with a block made of one chunk from each process.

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

from .._kernels.cpu.arrays import HostProblem
from .._kernels.plain import Steps
from .._problem.packed import pack_problem, widened
from .._problem.problem import Saddle
from .._solver.prepare import Settings, prepare
from .._solver.products import HostProducts, Products, TensorProducts
from .._solver.tensors import TorchBackend
from .._support.state import State
from .._unrolled.stepper import Stepper
from ..functions._terms import Family
from ..schedules._blockwise import ConstantPlan
from ._shard import Chunk, JoinedRows, cut_into_chunks
from ._team import SpreadRows, Team

# Among many blocks, neighbours are visited together. A jump to another row stalls on memory for longer than a step.
_NEIGHBOURS, _MANY_BLOCKS = 16, 1024
# Rounding lets the running sum z drift from Aᵀy, and recomputing it this often costs about 1%.
_EPOCHS_BETWEEN_REFRESHES = 50


def _products(saddle: Saddle) -> Products:
    packed = pack_problem(saddle._replace(h=Family(), J=Family()))
    return HostProducts(HostProblem(packed)) if packed and saddle.prototype.is_cpu else TensorProducts(saddle)


class SpreadBackend(TorchBackend):
    """`saddle` has this process's rows. `sharers` is K, the number of processes that have any."""

    def __init__(
        self, saddle: Saddle, team: Team, start: tuple[Tensor, Tensor], settings: Settings, backend: str
    ) -> None:
        m, self.team, self.backend = saddle.A.shape[0], team, backend
        all_rows, self.sharers = map(int, team.gather(m, m > 0).sum(0).tolist())
        rows, self.chunks, self.own = SpreadRows(team, all_rows), cut_into_chunks(saddle, team), saddle
        setup = prepare(saddle, _products(saddle), saddle.blocks, settings, rows)
        self.controls, self.random, self.common = setup.controls, *map(np.random.default_rng, (team.rank, 0))
        self.controls["blocks"] = len(self.chunks)
        inverses = setup.inverse_row_norms[0], setup.inverse_column_norms[0]
        norms = [torch.from_numpy(np.maximum(1 / v, 0)).to(saddle.prototype) for v in inverses]
        super().__init__(
            saddle._replace(A=JoinedRows(saddle.A, (norms[0], norms[1]), team)), setup, start, "torch", rows
        )
        self.steppers: tuple[float, list[Stepper | None]] = 0.0, []

    def _widened(self) -> tuple[Saddle, bool]:
        """All processes must choose alike, though only some may have a user's function."""
        is_built_in = bool(self.team.gather(pack_problem(self.own) is not None).all())
        return widened(self.own)._replace(A=self.saddle.A) if is_built_in else self.saddle, is_built_in

    def _state_at(self, x: Tensor, y: Tensor) -> State:
        return State(x, x, self.saddle.A.adjoint(y), y, torch.zeros_like(x), torch.zeros_like(y))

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
        (x, x_bar, z, y, x_lag, y_lag), rounds, w = self.state, len(self.chunks), float(controls["balance"][0])
        # Each process gets 1/K of the penalty, which makes their moves safe to add up.
        share, done = w / max(self.sharers, 1), int(controls["in_all"][0])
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
        controls["steps"] += epochs * rounds
        return State(x, x_bar, z, y, x_lag, y_lag)
