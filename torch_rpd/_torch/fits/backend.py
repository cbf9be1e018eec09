"""Which problems are large fits, and the rounds of one: when to check, and when to stop."""

import math
import time
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._formulas.certificate import Certificate
from ..._formulas.elementwise import INF
from ..._formulas.status import RUNNING, Status
from ..._problem.measure import AT_HAND, Reductions
from ..._problem.options import Options
from ..._problem.problem import Saddle
from ..._rules.control import Control
from ..._support.memory import require_memory
from ..._support.tensors import Start, count_items, flatten_batch, like, upload
from ...functions._terms import Family
from ...functions._terms.packed import can_pack, pack
from ...operators import MatrixProduct
from ...operators._dense import Dense
from ..backend import TorchBackend
from ..iteration import chosen
from .blocks import Data
from .check import Checked, FitCheck
from .losses import Quadratic, is_quadratic_loss, kind_of
from .steps import FitSteps, suits_a_gram_matrix

# A plain matrix with fewer entries or rows is left to the steps that have a finish.
_FEWEST_ENTRIES, _FEWEST_ROWS = 2**20, 128
# The CPU kernels read X for each item of a batch, and are quicker for fewer items than this.
_FEWEST_ITEMS = 4
# A run whose error has not fallen by a tenth in so many times the epochs that it took to get there, plus so many, has
# stalled.
_STALL_FACTOR, _STALL_EPOCHS = 10, 1000
# Steps of this many eps are rounding errors, and an error that then stops falling is at its limit.
_AT_REST = 100
# Arrays of the size of y and of W that a run holds.
_DUAL_ARRAYS, _PRIMAL_ARRAYS = 4, 30
# A plain matrix that needs more epochs than this goes over to the general steps.
_PATIENCE = 80
_ROUND_SECONDS = 0.1


def fit_data(saddle: Saddle) -> Data | None:
    """If f is a smooth loss, all items share X, and h is bounded below and couples no two features."""
    data, h, n = Data.of(saddle.A), saddle.h, saddle.A.shape[1]
    kind = data and kind_of(saddle.J, data.columns)
    if data is None or kind is None or saddle.has_nan or not can_pack(h, n):
        return None
    if any([data.columns % part.group or start % part.group for part, start, _ in h.parts(n)]):
        return None
    # Items that differ in h take more epochs together, but a product has no other steps that suit it.
    if not isinstance(saddle.A, MatrixProduct) and any([count_items(v.shape[:-1]) > 1 for v in h.tensors()]):
        return None
    lower, upper = (like(bound, saddle.prototype) for bound in h.dual_domain())
    is_bounded = (lower <= 0).all() & (upper >= 0).all()
    if kind is Quadratic and isinstance(saddle.J, Family):
        is_bounded &= is_quadratic_loss(saddle.J, saddle.prototype)
    return data if is_bounded else None


def is_large(rows: float, entries: float) -> bool:
    return rows >= _FEWEST_ROWS and entries >= _FEWEST_ENTRIES


def is_wide_and_dense(data: Data, rows: int, entries: int) -> bool:
    """Such a matrix would get a diagonal metric here, and has a better one in the general steps."""
    return isinstance(data.X, Dense) and not suits_a_gram_matrix(rows, data.features, entries, 1)


def with_flat_h(saddle: Saddle) -> Saddle:
    """h's tensors become (items or 1, size)."""
    packed = pack(saddle.h, saddle.A.shape[1])
    assert packed is not None
    values = [
        flatten_batch(torch.atleast_1d(v), saddle.batch, 1) if isinstance(v, Tensor) else v for v in packed.values
    ]
    return saddle._replace(h=packed._replace(values=values).term(saddle.prototype))


def large_fit(
    saddle: Saddle, start: Start, options: Options, seed: int, has_kernels: bool
) -> "FitBackend | FitThenProx | None":
    """None if other steps suit the problem better. With `has_kernels`, the CPU kernels could take it."""
    data = Data.of(saddle.A)
    if data is None or options.backend == "triton" or options.has_fixed_blocks or not data.X.values.numel():
        return None
    if not isinstance(saddle.A, MatrixProduct) and data.X.values.device == saddle.device:
        wants_finish = options.polish or options.prefers_polish
        if wants_finish or not is_large(data.X.shape[0], data.X.values.numel()):
            return None
        if saddle.A is data.X and is_wide_and_dense(data, data.X.shape[0], data.X.values.numel()):
            return None
        if has_kernels and not (options.backend == "auto" and _beats_the_kernels(data, saddle)):
            return None
    if fit_data(saddle) is None:
        return None
    fit = FitBackend(data, saddle, start, options, seed)
    return FitThenProx(fit, seed) if saddle.A is data.X else fit


def _beats_the_kernels(data: Data, saddle: Saddle) -> bool:
    X, items = data.X, count_items(saddle.batch)
    return isinstance(X, Dense) and items >= _FEWEST_ITEMS and suits_a_gram_matrix(*X.shape, X.values.numel(), items)


class FitBackend:
    """A `Backend`. The items step together until all have ended, and each keeps its own best point."""

    findings = 0

    def __init__(
        self, data: Data, saddle: Saddle, start: Start, options: Options, seed: int, team: Reductions = AT_HAND
    ) -> None:
        items, (m, n) = count_items(saddle.batch), saddle.A.shape
        size = items * (_DUAL_ARRAYS * m + _PRIMAL_ARRAYS * n) * saddle.prototype.element_size()
        cure = "fit fewer rows, classes or targets at a time, or spread the rows with torch_rpd.distributed.solve"
        require_memory("the iterates of this fit", size, saddle.device, cure)
        self.saddle, saddle = saddle, with_flat_h(saddle)
        self.options, self.controls = options, np.zeros(items, Control.dtype)
        self.controls["status"], self.controls["round"]["gathered"], self.controls["balance"]["value"] = RUNNING, 1, 1
        self.steps = steps = FitSteps(data, saddle, seed, team)
        self.controls["working_set"]["size"], self.check = steps.plan.blocks, FitCheck(saddle, steps)
        self.kept: Checked | None = None
        self.history: list[float] = []  # the guesses at the error after the last three epochs
        self.errors, self.progress_errors, self.progress_epochs = (
            np.full(items, INF),
            np.full(items, INF),
            np.zeros(items),
        )
        self.guesses, self.corrections, self.checked, self.due = np.ones(items), np.ones(items), -1, 1
        cold = steps.penalty.matrix(self.check.x_cold.to(saddle.dtype)).contiguous()
        if start is not None:
            x = saddle.h.project(flatten_batch(start[0], saddle.batch, 1).to(saddle.dtype))
            steps.begin(steps.penalty.matrix(x).contiguous(), False)
            self._check()
            assert self.kept is not None
            is_useful = (self.kept.certificate[:, 0] <= self.check.cold_objective.cpu()).numpy()
            if team.agreed((is_useful | (self.controls["status"] != RUNNING)).astype(float)).all():
                return
        steps.begin(cold, self.check.is_cold_zero)

    def _check(self) -> None:
        steps, controls, tol = self.steps, self.controls, self.options.tol
        found, epochs = self.check(steps.metric.point(steps.W) if steps.epochs else steps.W), steps.epochs
        eps, is_running = self.check.eps, controls["status"] == RUNNING
        # The products with X are taken in its own dtype, and cannot show a smaller error.
        errors = Certificate(*found.certificate.unbind(-1)).error().clamp(min=eps / 4).numpy()
        if self.kept is None:
            self.kept, self.errors = found, errors.copy()
        else:
            # Relative errors of about 1 say nothing; between two such points the objective decides.
            is_lower = (found.certificate[:, 0] < self.kept.certificate[:, 0]).numpy()
            is_better = is_running & np.where(np.minimum(errors, self.errors) < 0.9, errors < self.errors, is_lower)
            point = chosen(is_better, (len(errors),), found[:2], self.kept[:2])
            fields = torch.where(torch.from_numpy(is_better)[:, None], found.certificate, self.kept.certificate)
            self.kept, self.errors = Checked(point[0], point[1], fields), np.where(is_better, errors, self.errors)
        has_fallen = errors < 0.9 * self.progress_errors
        self.progress_errors[has_fallen], self.progress_epochs[has_fallen] = errors[has_fallen], epochs
        is_small = (self.errors <= eps**0.6) | (self.guesses <= (_AT_REST * eps) ** (2 - self.check.is_first_order))
        has_levelled = is_small & (epochs > 1.5 * self.progress_epochs + 20)
        has_stalled = self.options.ends_stalls & (epochs > _STALL_FACTOR * self.progress_epochs + _STALL_EPOCHS)
        endings = {
            Status.CONVERGED: self.errors <= tol,
            Status.NUMERICAL_FAILURE: ~found.certificate[:, 0].isfinite().numpy() & (epochs > 0),
            Status.PRECISION_LIMIT: has_levelled | (self.errors <= 2 * eps),
            Status.MAX_EPOCHS: has_stalled | (epochs + 1 > self.options.max_epochs),
        }
        controls["status"][is_running] = np.select(list(endings.values()), list(endings), RUNNING)[is_running]
        controls["stopping"]["final_error"], self.checked, self.due = self.errors, epochs, epochs + 1 + epochs // 10
        if epochs:
            self.corrections = np.where(errors < 0.1, errors / self.guesses, self.corrections)

    def _epochs_left(self) -> float:
        """At the rate of the last two."""
        if len(self.history) < 3 or not 0 < self.history[2] < min(self.history[0], 0.01):
            return INF
        return 2 * math.log(self.history[2] / self.options.tol) / math.log(self.history[0] / self.history[2])

    def take_rounds(self, controls: np.ndarray, is_watched: bool) -> bool:
        steps, began = self.steps, time.monotonic()
        while (is_running := controls["status"] == RUNNING).any():
            guesses = np.maximum(steps.take_epoch(self._epochs_left()), 1e-300)
            self.guesses = np.sqrt(guesses) if self.check.is_first_order else guesses
            self.history = [*self.history[-2:], float((self.guesses * self.corrections)[is_running].max())]
            controls["work"]["epochs"][is_running] = steps.epochs
            controls["work"]["steps"][is_running] = steps.epochs * steps.plan.blocks
            controls["balance"]["value"] = steps.scale / steps.plan.blocks
            seems_done = not (self.guesses * self.corrections > self.options.tol)[is_running].any()
            is_overdue = steps.epochs >= 1.5 * self.checked + 24 or steps.epochs + 1 > self.options.max_epochs
            if is_overdue or (seems_done and steps.epochs >= self.due):
                self._check()
                if RUNNING in controls["status"] and (is_overdue or self.saddle.dtype != torch.float64):
                    steps.refresh()
            if is_watched or time.monotonic() - began > _ROUND_SECONDS:
                break
        return not controls["status"].any()

    def best(self, controls: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        if self.checked < self.steps.epochs and (controls["status"] == RUNNING).any():
            self._check()
        assert self.kept is not None
        certificate = self.kept.certificate.to(self.saddle.dtype).reshape(*self.saddle.batch, -1)
        return *self.stored(), upload(certificate.clone(), self.saddle.device)

    def stored(self) -> tuple[Tensor, Tensor]:
        assert self.kept is not None
        x, y = (v.reshape(*self.saddle.batch, v.shape[-1]) for v in self.kept[:2])
        return x, y

    def offer(self, controls: np.ndarray, items: np.ndarray, x: Tensor, y: Tensor) -> np.ndarray:
        """There is no finish to offer a point."""
        return np.zeros_like(items)

    def anchors(self, controls: np.ndarray) -> tuple[Tensor, Tensor]:
        """There are no restarts, and no ray is searched for."""
        return self.stored()

    def row_metric(self, controls: np.ndarray) -> Tensor:
        size = (*self.saddle.batch, self.saddle.A.shape[0])
        return self.saddle.prototype.new_full((), self.steps.tau * controls["balance"]["value"][0]).expand(size)


class FitThenProx:
    """A `Backend` that hands a slow fit on. An exact prox of J suits rows with heavy tails, whose curvature jumps."""

    findings = 0

    def __init__(self, fit: FitBackend, seed: int) -> None:
        self.backend: FitBackend | TorchBackend = fit
        self.controls, self.seed = fit.controls, seed

    def take_rounds(self, controls: np.ndarray, is_watched: bool) -> bool:
        fit = self.backend
        if isinstance(fit, FitBackend) and _PATIENCE <= fit.steps.epochs < fit.options.max_epochs / 2:
            start, work = fit.best(controls)[:2], controls["work"].copy()
            if RUNNING in controls["status"]:
                options = fit.options._replace(backend="torch", is_warm=True, is_hint=False)
                self.backend = TorchBackend(fit.saddle, start, options, self.seed)
                controls[:] = self.backend.controls
                controls["work"]["epochs"], controls["work"]["steps"] = work["epochs"], work["steps"]
                controls["stopping"]["best_epochs"] = work["epochs"]
        if isinstance(fit := self.backend, FitBackend):
            return fit.take_rounds(controls, is_watched or fit.steps.epochs > _PATIENCE / 2)
        return self.backend.take_rounds(controls, is_watched)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.backend, name)
