"""The back end for a grid's differences with a strongly convex h, on the CPU. Its iterates are in float64."""

import math

import numpy as np
import torch
from torch import Tensor

from .._cpu.stencil import checks
from .._cpu.stencil.sweeps import State, Steps, Total
from .._formulas.certificate import Certificate
from .._formulas.elementwise import INF
from .._formulas.status import CONVERGED, RUNNING
from .._kernels.stencil import HostGrid, as_numbers, has_stencils
from .._problem.options import Options
from .._problem.problem import Saddle
from .._rules.acceleration import FIRST_BALANCE, ORDER, balances
from .._rules.control import Control
from .._support.tensors import Shape, Start, Value, by_item, count_items
from ..functions._terms import Family
from ..operators import FiniteDifferences

# Where h is flatter than this beside its steepest entry, its curvature says nothing of how far x should move.
_LEAST_CURVATURE = 1e-3
# A step costs a small share of what the default limit on the epochs reckons with.
_DEFAULT_EPOCHS = 50_000


def suits_stencils(saddle: Saddle, options: Options) -> bool:
    """h is a strongly convex member of the scalar family. f is finite, and of the family or a norm for each point."""
    if type(saddle.A) is not FiniteDifferences or options.backend != "auto" or options.has_fixed_blocks:
        return False
    if not has_stencils(saddle):
        return False
    (h, J), curvature = saddle[1:3], as_numbers(saddle.h.quadratic_part())
    if not (curvature.min(-1) > _LEAST_CURVATURE * curvature.max(-1)).all() or not _is_finite(*h.outline()[:2]):
        return False
    own = J.outline()
    return _is_finite(own.left, own.right) and (
        _is_finite(own.lower, own.upper) or bool((as_numbers(own.curvature) > 0).all())
    )


def _is_finite(*values: Value) -> bool:
    return all([np.isfinite(as_numbers(value)).all() for value in values])


def _dual_steps(tau: np.ndarray, size: Shape) -> np.ndarray:
    """σ ≤ 1/(k·(τ_p + τ_q)) for each difference of points p and q, which are in k at most, after Pock and Chambolle."""
    largest = tau
    if tau.shape[2] > 1 or (tau != tau[..., :1]).any():
        grid = np.broadcast_to(tau, (len(tau), 1, count_items(size[:-1]), size[-1])).reshape(len(tau), *size)
        largest = grid.copy()
        for axis in range(1, grid.ndim):
            own, ahead = np.moveaxis(largest, axis, 0)[:-1], np.moveaxis(grid, axis, 0)[1:]
            np.maximum(own, ahead, out=own)
        largest = largest.reshape(len(tau), 1, -1, size[-1])
    return 1 / (max(sum([min(length - 1, 2) for length in size]), 1) * (tau + largest))


class StencilBackend:
    """The last point stands for the best: the gap of accelerated steps hardly ever rises."""

    findings = 0

    def __init__(self, saddle: Saddle, start: Start, options: Options) -> None:
        (m, n), count, self.saddle, self.host = saddle.A.shape, count_items(saddle.batch), saddle, HostGrid(saddle)
        tau = 1 / self.host.grid.h.curvature
        self.host.set_steps(tau, _dual_steps(tau, self.host.size))
        self.grid, self.x, self.y = self.host.grid, self.host.x, self.host.y
        offsets = [g.offset if isinstance(g, Family) else 0.0 for g in saddle[1:3]]
        self.certificates = np.zeros((count, len(Certificate._fields)))
        self.controls = np.zeros(count, Control.dtype)
        self.constants = np.zeros((count, 2 * Total.COUNT))
        for first, offset, length in zip((0, Total.COUNT), offsets, (n, m)):
            array = by_item(offset.double(), saddle.batch) if isinstance(offset, Tensor) else np.full((1, 1), offset)
            self.constants[:, first + Total.VALUE] = total = length * array.mean(-1)
            self.constants[:, first + Total.CONJUGATE] = -total
            self.controls["known"]["offsets"] += length * abs(array).mean(-1)
        self._begin(options)
        self._start_cold(True)
        self._certify(np.arange(count), is_cold=True)
        if start is not None:
            self._start_at(start)

    def _begin(self, options: Options) -> None:
        controls, (m, n), J = self.controls, self.saddle.A.shape, self.grid.J
        known, stopping, balance = controls["known"], controls["stopping"], controls["balance"]
        controls["status"], controls["working_set"]["size"], controls["round"]["gathered"] = RUNNING, 1, 1
        known["eps"], known["rows"], known["columns"] = torch.finfo(self.saddle.dtype).eps, m, n
        known["sum_eps"] = controls["problem"]["iteration_eps"] = math.ulp(1.0)
        known["squared_norm"], known["has_objective"] = 2 * m, True
        stopping["tol"], stopping["ends_stalls"] = options.tol, options.ends_stalls
        stopping["max_epochs"] = max(options.max_epochs, _DEFAULT_EPOCHS * options.ends_stalls)
        stopping["best_error"] = stopping["met_epochs"] = stopping["progress_error"] = INF
        # There x and y contract at the same rate.
        with np.errstate(divide="ignore"):
            balance["most"] = (J.curvature.min((1, 2, 3)) * J.steps.min((1, 2, 3))) ** -0.5
        balance["most"] = np.maximum(balance["most"], FIRST_BALANCE)
        balance["value"] = FIRST_BALANCE

    def _start_cold(self, items: np.ndarray | bool) -> None:
        h, J = self.grid.h, self.grid.J
        where = items if isinstance(items, bool) else items[:, None, None, None]
        np.copyto(self.x, np.clip(h.kink, h.lower, h.upper), where=where)
        np.copyto(self.y, np.clip(0.0, J.lower, J.upper), where=where)

    def _start_at(self, start: tuple[Tensor, Tensor]) -> None:
        """The items whose gap it lowers go on from there, with the balance that such a gap would have come with."""
        saddle, cold = self.saddle, self.certificates.copy()
        self.x[...] = self.host.field(saddle.h.project(start[0].double()), 1)
        self.y[...] = self.host.field(saddle.J.project(start[1].double()), self.grid.axes)
        self._certify(items := np.arange(len(cold)))
        gap, cold_gap = (Certificate(*table.T).gap for table in (self.certificates, cold))
        is_kept, balance = np.less(gap, cold_gap), self.controls["balance"]
        gain = np.divide(cold_gap, np.maximum(gap, math.ulp(1.0) * cold_gap), np.ones(len(cold)), where=is_kept)
        balance["value"] = np.minimum(FIRST_BALANCE * gain ** (1 / ORDER), balance["most"])
        if not is_kept.all():
            self._start_cold(~is_kept)
            self._certify(items[~is_kept])

    def _certify(self, items: np.ndarray, x: np.ndarray | None = None, is_cold: bool = False) -> None:
        totals = self.host.totals(items, x) + self.constants[items]
        checks.certify(self.controls, items, totals, is_cold, self.certificates)

    def _advance(self, items: np.ndarray) -> None:
        counts = self.controls["round"]["sweeps"][items]
        eta = balances(self.controls["balance"][items], int(counts.max()))
        self.host.advance(Steps(items, counts, np.stack([eta[:, :-1], 1 / eta[:, :-1], eta[:, :-1] / eta[:, 1:]], -1)))

    def take_rounds(self, controls: np.ndarray, is_watched: bool) -> bool:
        items = np.flatnonzero(controls["status"] == RUNNING)
        if controls["round"]["sweeps"][items].any():
            self._advance(items)
            self._certify(items)
        checks.judge(controls, items)
        ending = items[controls["stopping"]["is_ending"][items]]
        if len(ending) and self.saddle.dtype == torch.float32:
            x = self.grid.state[ending, : State.X + 1]
            with np.errstate(over="ignore"):
                x[...] = x.astype(np.float32)
            self._certify(ending, x)
        checks.decide(controls, items)
        return bool((controls["status"] == CONVERGED).all())

    def stored(self) -> tuple[Tensor, Tensor]:
        return self.host.vector(self.x[:, : State.X + 1]), self.host.vector(self.y)

    def best(self, controls: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        certificates = torch.from_numpy(self.certificates).to(self.saddle.dtype, copy=True)
        return *self.stored(), certificates.reshape(*self.saddle.batch, -1)

    def offer(self, controls: np.ndarray, items: np.ndarray, x: Tensor, y: Tensor) -> np.ndarray:
        """The finish needs a matrix, so no other point is taken."""
        return np.zeros_like(items)

    def anchors(self, controls: np.ndarray) -> tuple[Tensor, Tensor]:
        return self.stored()

    def row_metric(self, controls: np.ndarray) -> Tensor:
        return self.host.vector(np.broadcast_to(1 / self.grid.J.steps, self.y.shape))
