"""The solver's loop in torch, for any device, function and operator. The whole batch moves in step."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._kernels.plain import Steps
from .._problem.certificate import Certificate, certify, root_mean_square
from .._problem.problem import Saddle
from .._problem.solution import Status
from .._support.sampling import draw_order
from .._support.state import State
from .._support.tensors import INF, count_items, like
from .._unrolled.stepper import Stepper
from ..functions._terms import Family, Stack, Term
from ..operators._dense import Dense
from ..operators._sparse import Sparse
from ..schedules._balance import default_balance
from ..schedules._blockwise import ConstantPlan, block_steps, step_table
from .compiled import rules
from .run import RUNNING, Outcome, Settings

# Scaling copies the matrix, so it waits until the columns' norms differ by this factor.
_WORTH_SCALING = 4.0
_EQUILIBRATION_PASSES = 4
# A round is at most this many epochs, and about this many entries of A.
_MOST_EPOCHS, _MOST_WORK = 200, 2e8


def _rescaled(h: Term, scale: Tensor) -> Term | None:
    """u ↦ h(scale·u), if h is in the scalar family."""
    terms: list[Term] = []
    for part, start, stop in h.parts(scale.shape[-1]):
        if not isinstance(part, Family):
            return None
        s = scale[..., start:stop]
        right = part.right * s
        left = right if part.is_smooth() else part.left * s
        lower, upper = (-INF, INF) if part.is_unbounded() else (part.lower / s, part.upper / s)
        terms.append(Family(left, right, part.curvature * s * s, lower, upper, part.kink / s, part.offset))
    return Stack.of(terms, [stop - start for _, start, stop in h.parts(scale.shape[-1])], scale)


def _equilibrated(saddle: Saddle) -> tuple[Saddle, Tensor | float]:
    """The problem in u = x/scale, with columns of like norms once the rows have. Powers of 2 leave x exact."""
    A = saddle.A
    if type(A) not in (Dense, Sparse) or not isinstance(A, (Dense, Sparse)) or not A.values.numel():
        return saddle, 1.0
    norms = A._line_norms(saddle.prototype)[1]
    if not (torch.where(norms > 0, norms, INF).amin(-1) * _WORTH_SCALING < norms.amax(-1)).any():
        return saddle, 1.0
    squares = A.with_values(A.values.square()) if isinstance(A, Sparse) else Dense(A.values.square())
    metric = norms.square()
    for _ in range(_EQUILIBRATION_PASSES):
        rows = squares.forward(torch.where(metric > 0, 1 / metric, 0.0))
        metric = squares.adjoint(torch.where(rows > 0, 1 / rows, 0.0))
    del squares
    scale = torch.where(metric > 0, (metric / metric.amax(-1, keepdim=True)).rsqrt().log2().round().exp2(), 1.0)
    h = _rescaled(saddle.h, scale)
    if h is None:
        return saddle, 1.0
    scaled = (
        A.with_values(A.values * scale[A.indices]) if isinstance(A, Sparse) else Dense(A.values * scale[..., None, :])
    )
    return saddle._replace(A=scaled, h=h), scale


class SteppedRun:
    """Numbers of an item have shape (..., 1). The state is that of the scaled problem."""

    def __init__(self, saddle: Saddle, start: tuple[Tensor, Tensor] | None, settings: Settings, backend: str) -> None:
        self.saddle, self.settings = saddle, settings
        self.scaled, self.scale = _equilibrated(saddle)
        self.stepper, self.row_steps = Stepper(self.scaled, backend), block_steps(self.scaled)
        zeros = saddle.prototype.new_zeros(*saddle.batch, 1)
        self.balance = default_balance(self.scaled, self.row_steps) + zeros
        curvature = like(self.scaled.h.outline().curvature, zeros) + zeros
        lowest, highest = rules.balance_range(torch.finfo(zeros.dtype).eps)
        self.bounds = (
            torch.maximum(curvature.amin(-1, keepdim=True), self.balance * lowest),
            self.balance * highest,
        )
        x, y = start or saddle.cold_start()
        x, y = saddle.into_domains(x + zeros, y + zeros)
        self.reach = root_mean_square(x), root_mean_square(y)
        self.best = x, y, torch.stack(certify(saddle, x, y, self.reach), -1)
        self.status = torch.full(saddle.batch, RUNNING, device=zeros.device)
        self.epochs, self.best_epochs, self.rounds, self.in_all = zeros[..., 0], zeros[..., 0], 0, 0
        self.state = self.stepper.state_at(x / self.scale, y, averaged=True)
        self.anchor = [self.state.x, self.state.y]
        self.at_restart = list(self._step_lengths(self.state.x, self.state.y))
        self.since_restart, self.last_error = zeros, zeros + INF
        self.stop(self._best_error() <= settings.tol, Status.CONVERGED)

    def _best_error(self) -> Tensor:
        return Certificate(*self.best[2].unbind(-1)).error().nan_to_num(INF, INF)

    def _step_lengths(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The two parts of `rules.weighted_error`."""
        (A, h, J), w, x, y = self.scaled[:3], self.balance, x.to(self.balance.dtype), y.to(self.balance.dtype)
        y_move = (J.step(y, -A.forward(x), self.row_steps / w) if y.shape[-1] else y) - y
        x_move = h.step(x, A.adjoint(y), w) - x
        return (self.row_steps * (y_move / w).square()).sum(-1, True), (w * x_move).square().sum(-1, True)

    def _take_round(self) -> None:
        """The lags count time from the start of the round, and those of earlier rounds are carried along."""
        (m, n), blocks = self.scaled.A.shape, self.scaled.blocks.number
        entries = sum([values.numel() for values in self.scaled.A._tensors()[:1]]) + (m + blocks * n)
        affordable = _MOST_WORK / (
            count_items(self.saddle.batch) * entries + 1e5 * blocks * (self.stepper.backend == "torch")
        )
        epochs = min(max(8, self.in_all // 8), _MOST_EPOCHS, max(2, affordable), self.settings.max_epochs - self.in_all)
        epochs, before = int(epochs), self.state
        order = draw_order(torch.tensor(self.settings.seed), self.rounds, blocks, epochs * blocks, "shuffle")
        lags = torch.arange(epochs * blocks, dtype=before.x.dtype, device=before.x.device) / blocks
        steps = Steps(order, self.row_steps, step_table(self.balance, blocks), ConstantPlan.steps_per_row, 0, lags)
        after = self.stepper.advance(self.stepper.refreshed(before), steps)
        self.state = after._replace(
            x_lag=after.x_lag + self.since_restart * (after.x - before.x),
            y_lag=after.y_lag + self.since_restart * (after.y - before.y),
        )
        self.rounds, self.in_all, self.since_restart = (
            self.rounds + 1,
            self.in_all + epochs,
            self.since_restart + epochs,
        )
        self.epochs = self.epochs + epochs * (self.status == RUNNING)

    def _keep_if_best(self, x: Tensor, y: Tensor) -> None:
        x, y = (x * self.scale).to(self.balance.dtype), y.to(self.balance.dtype)
        self.reach = torch.fmax(self.reach[0], root_mean_square(x)), torch.fmax(self.reach[1], root_mean_square(y))
        certificate, best_error = certify(self.saddle, x, y, self.reach), self._best_error()
        is_lower = (certificate.objective < self.best[2][..., 0]) | (self.best[2][..., 4] > 0)
        is_better = rules.is_better(certificate.error(), best_error, is_lower) & (self.status == RUNNING)
        self.best_epochs = torch.where(certificate.error() < 0.9 * best_error, self.epochs, self.best_epochs)
        found = zip((x, y, torch.stack(certificate, -1)), self.best)
        x, y, fields = [torch.where(is_better[..., None], new, old) for new, old in found]
        self.best = x, y, fields

    def _restart(self, due: Tensor, x: Tensor, y: Tensor, lengths: list[Tensor]) -> None:
        travel = (
            (x - self.anchor[0]).square().sum(-1, True),
            (self.row_steps * (y - self.anchor[1]).square()).sum(-1, True),
        )
        change = rules.balance_change(self.balance, *travel).nan_to_num(1.0).to(self.balance.dtype)
        moved = (self.balance * change.clamp(1 / rules.MOST_CHANGE, rules.MOST_CHANGE)).clamp(*self.bounds)

        def updated(new: Sequence[Tensor | float], old: Sequence[Tensor]) -> list[Tensor]:
            return [torch.where(due, a, b) for a, b in zip(new, old)]

        self.state = State(*updated(self.stepper.state_at(x, y, averaged=True), self.state))
        self.anchor, self.at_restart = updated((x, y), self.anchor), updated(lengths, self.at_restart)
        self.balance, self.since_restart, self.last_error = updated(
            (moved, 0.0, INF), (self.balance, self.since_restart, self.last_error)
        )

    def advance(self) -> bool:
        if not (self.status == RUNNING).any():
            return False
        self._take_round()
        state, w = self.state, self.balance
        last = state.x, state.y
        mean = state.x - state.x_lag / self.since_restart, state.y - state.y_lag / self.since_restart
        at_last, at_mean = self._step_lengths(*last), self._step_lengths(*mean)
        prefers_mean = rules.weighted_error(*at_mean, w) < rules.weighted_error(*at_last, w)
        prefers_mean = prefers_mean | (w >= self.bounds[1])  # the mean shows a ray of infeasibility best
        x, y, *lengths = [torch.where(prefers_mean, a, b) for a, b in zip((*mean, *at_mean), (*last, *at_last))]
        self._keep_if_best(x, y)
        error, best_error = rules.weighted_error(lengths[0], lengths[1], w), self._best_error()
        self.stop(best_error <= self.settings.tol, Status.CONVERGED)
        self.stop(~error[..., 0].isfinite(), Status.NUMERICAL_FAILURE)
        eps = torch.finfo(w.dtype).eps
        self.stop(rules.is_at_precision(best_error, eps, self.best_epochs, self.epochs), Status.PRECISION_LIMIT)
        self.stop(self.epochs + 1 > self.settings.max_epochs, Status.MAX_EPOCHS)
        at_restart = rules.weighted_error(self.at_restart[0], self.at_restart[1], w)
        due = rules.should_restart(error, at_restart, self.last_error, self.since_restart, self.in_all)
        self.last_error = error
        self._restart(due, x, y, lengths)
        return bool((self.status == RUNNING).any())

    def outcome(self) -> Outcome:
        return Outcome(self.best[0], self.best[1], self.status, self.epochs, self.best[2])

    def most_epochs(self) -> float:
        return self.in_all

    def iterates(self) -> tuple[Tensor, Tensor]:
        return self.anchor[0] * self.scale, self.anchor[1]

    def steps(self) -> tuple[int, Tensor, Tensor, Tensor]:
        blocks, w = self.scaled.blocks.number, self.balance
        return self.in_all * blocks, self.row_steps / w, blocks * w[..., 0], w[..., 0]

    def stop(self, items: Tensor, status: int) -> None:
        self.status = torch.where(items & (self.status == RUNNING), int(status), self.status)
