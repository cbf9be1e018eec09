"""The back end for a grid's differences with a strongly convex h, on the CPU. Its iterates are in float64."""

import math

import numpy as np
import torch
from torch import Tensor

from .._cpu.stencil import checks, sweeps
from .._cpu.stencil.lines import Edge
from .._cpu.stencil.sweeps import DEPTH, Grid, Side, State, Total
from .._formulas.certificate import Certificate
from .._formulas.elementwise import INF
from .._formulas.status import CONVERGED, RUNNING
from .._native import threads
from .._native.memory import PADDING, padded_zeros
from .._problem.options import Options
from .._problem.problem import Saddle
from .._rules.acceleration import FIRST_BALANCE, ORDER
from .._rules.control import Control
from .._support.tensors import Shape, Start, Value, by_item, count_items, is_number, is_readable, to_float64, to_numpy
from ..functions._ball import BallSet
from ..functions._terms import Family
from ..operators import FiniteDifferences

# Where h is flatter than this beside its steepest entry, its curvature says nothing of how far x should move.
_LEAST_CURVATURE = 1e-3
# A step costs a small share of what the default limit on the epochs reckons with.
_DEFAULT_EPOCHS = 50_000
# The multiplications that a step is worth, for each row.
_ROW_WORK = 4


def _array(value: Value) -> np.ndarray:
    return np.atleast_1d(to_numpy(value) if isinstance(value, Tensor) else value)


def _is_finite(*values: Value) -> bool:
    return all([np.isfinite(_array(value)).all() for value in values])


def suits_stencils(saddle: Saddle, options: Options) -> bool:
    """h is a strongly convex member of the scalar family. f is finite, and of the family or a norm for each point."""
    A, h, J = saddle[:3]
    if type(A) is not FiniteDifferences or not options.allows_kernels() or options.has_fixed_blocks:
        return False
    if type(h) is not Family or not is_readable(saddle.prototype) or not count_items(saddle.batch):
        return False
    curvature = _array(h.curvature)
    if not (curvature.min(-1) > _LEAST_CURVATURE * curvature.max(-1)).all() or not _is_finite(h.left, h.right):
        return False
    if type(J) is BallSet:
        return J.group in (1, len(A._size)) and is_number(J.parameters[1], 0.0)
    if type(J) is not Family or not _is_finite(J.left, J.right):
        return False
    return _is_finite(J.lower, J.upper) or bool((_array(J.curvature) > 0).all())


def _field(value: Value, saddle: Saddle, size: Shape, axes: int) -> np.ndarray:
    """A `Field`, from a value with `axes` entries for each point."""
    value = to_float64(value, saddle.dtype)
    array = by_item(value, saddle.batch) if isinstance(value, Tensor) else np.full((1, 1), value)
    if array.shape[1] == 1:
        return np.repeat(array[:, None, None], size[-1], -1)
    return np.ascontiguousarray(np.moveaxis(array.reshape(len(array), -1, size[-1], axes), -1, 1))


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


def _sides(saddle: Saddle, size: Shape) -> tuple[Side, Side, list[Value]]:
    """With the offsets of h and J."""
    h, J = saddle[1:3]
    if isinstance(J, BallSet):
        radius = J.parameters[0]
        if J.group == 1:
            J = Family(lower=-radius, upper=radius)
        else:
            J = Family(upper=radius[..., :: J.group] if isinstance(radius, Tensor) and radius.dim() else radius)
    of_h = [_field(value, saddle, size, 1) for value in h.parameters[:6]]
    of_J = [_field(value, saddle, size, len(size) // saddle.J.group) for value in J.parameters[:6]]
    tau = 1 / of_h[2]
    return Side._make([*of_h, tau]), Side._make([*of_J, _dual_steps(tau, size)]), [h.parameters[6], J.parameters[6]]


class StencilBackend:
    """The last point stands for the best: the gap of accelerated steps hardly ever rises."""

    findings = 0

    def __init__(self, saddle: Saddle, start: Start, options: Options) -> None:
        assert isinstance(saddle.A, FiniteDifferences)
        size, (m, n), count = saddle.A._size, saddle.A.shape, count_items(saddle.batch)
        self.saddle, (h, J, offsets), axes, width = saddle, _sides(saddle, size), len(size), size[-1]
        edges, state = (
            padded_zeros(*shape, dtype=np.float64)
            for shape in [(Edge.COUNT, width), (count, State.Y + axes, n + 2 * PADDING)]
        )
        edges[Edge.EXISTS, :width] = edges[Edge.HAS_NEXT, : width - 1] = edges[Edge.HAS_PREVIOUS, 1:width] = 1
        slabs = size[0] if axes > 1 else 1
        self.grid = Grid(state, h, J, saddle.J.group > 1, axes, slabs, n // width // slabs, edges, np.zeros(width))
        # As fields.
        points = state[..., PADDING : PADDING + n].reshape(count, State.Y + axes, -1, width)
        self.x, self.y = points[:, : State.Y], points[:, State.Y :]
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
        saddle, cold, size = self.saddle, self.certificates.copy(), self.saddle.A._size  # type: ignore[attr-defined]
        self.x[...] = _field(saddle.h.project(start[0].double()), saddle, size, 1)
        self.y[...] = _field(saddle.J.project(start[1].double()), saddle, size, len(size))
        self._certify(items := np.arange(len(cold)))
        gap, cold_gap = (Certificate(*table.T).gap for table in (self.certificates, cold))
        is_kept, balance = gap < cold_gap, self.controls["balance"]
        gain = np.divide(cold_gap, np.maximum(gap, math.ulp(1.0) * cold_gap), np.ones(len(cold)), where=is_kept)
        balance["value"] = np.minimum(FIRST_BALANCE * gain ** (1 / ORDER), balance["most"])
        if not is_kept.all():
            self._start_cold(~is_kept)
            self._certify(items[~is_kept])

    def _bands(self, items: np.ndarray) -> int:
        """For each item, so that all threads have work."""
        wanted = len(threads.split(self.grid.slabs, _ROW_WORK * DEPTH * self.saddle.A.shape[0]))
        return 1 if len(items) >= wanted else max(min(wanted, self.grid.slabs // (2 * DEPTH + 1)), 1)

    def _certify(self, items: np.ndarray, x: np.ndarray | None = None, is_cold: bool = False) -> None:
        bands, work = self._bands(items), _ROW_WORK * len(items) * self.saddle.A.shape[0]
        totals = np.zeros((len(items) * bands, 2 * Total.COUNT))
        arguments = self.grid, self.grid.state if x is None else x, items, bands, totals
        threads.spread(sweeps.measure, arguments, len(totals), work)
        totals = totals.reshape(len(items), bands, -1).sum(1) + self.constants[items]
        checks.certify(self.controls, items, totals, is_cold, self.certificates)

    def _advance(self, items: np.ndarray) -> None:
        steps, bands = int(self.controls["round"]["sweeps"][items].max()), self._bands(items)
        stretch = DEPTH if bands > 1 else steps
        work = _ROW_WORK * stretch * len(items) * self.saddle.A.shape[0]
        for first in range(0, steps, stretch):
            arguments = self.grid, self.controls, items, bands, first, first + stretch
            threads.spread(sweeps.advance, (*arguments, False), len(items) * bands, work, per_thread=4)
            if bands > 1:
                threads.spread(
                    sweeps.advance, (*arguments, True), len(items) * bands, work * bands * DEPTH / self.grid.slabs
                )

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

    def _vector(self, field: np.ndarray) -> Tensor:
        """With each point's axes side by side."""
        axes = field.shape[1]
        vector = torch.empty(len(field), *field.shape[2:], axes, dtype=self.saddle.dtype, device="cpu")
        with np.errstate(over="ignore"):
            for axis in range(axes):
                vector.numpy()[..., axis] = field[:, axis]
        return vector.reshape(*self.saddle.batch, -1)

    def stored(self) -> tuple[Tensor, Tensor]:
        return self._vector(self.x[:, : State.X + 1]), self._vector(self.y)

    def best(self, controls: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        certificates = torch.from_numpy(self.certificates).to(self.saddle.dtype, copy=True)
        return *self.stored(), certificates.reshape(*self.saddle.batch, -1)

    def offer(self, controls: np.ndarray, items: np.ndarray, x: Tensor, y: Tensor) -> np.ndarray:
        """The finish needs a matrix, so no other point is taken."""
        return np.zeros_like(items)

    def anchors(self, controls: np.ndarray) -> tuple[Tensor, Tensor]:
        return self.stored()

    def row_metric(self, controls: np.ndarray) -> Tensor:
        return self._vector(np.broadcast_to(1 / self.grid.J.steps, self.y.shape))
