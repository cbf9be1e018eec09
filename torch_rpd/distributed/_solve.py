"""The public solver: its arguments, and when it certifies, saves and stops."""

import math
import os
import time
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import _kernels
from .._problem.callbacks import Callback, Progress, callback_interval, finish
from .._problem.certificate import Certificate, certify_rows, root_mean_square
from .._problem.problem import Problem, Saddle, check_problem
from .._problem.solution import DEFAULT_TOL, Solution, Status, Verdict, starting_point
from .._support.checks import AccuracyWarning, check_count, check_positive
from .._support.modes import full_precision
from ..functions._terms import Family
from . import _checkpoint
from ._agreement import require_agreement
from ._checkpoint import Checkpoint
from ._iteration import Iteration
from ._shard import JoinedRows, Shard
from ._team import SpreadRows, Team

_DEFAULT_TIMEOUT = 600.0
_CURES = {
    Status.MAX_EPOCHS: "Raise max_epochs or tol, or go on with start=solution; the problem may also have no solution",
    Status.MAX_TIME: "Raise max_time or tol, or go on with start=solution",
    Status.NUMERICAL_FAILURE: "Scale the data, use float64, and check any function or operator of your own",
    Status.PRECISION_LIMIT: "Raise tol, or use float64",
}


class _SpreadSolution(Solution):
    """`y` has this process's rows; all else is of the whole problem."""

    rounds: int
    bytes_reduced: int


class _Job:
    """An iteration from `begun`, and the best point that it has certified."""

    def __init__(self, saddle: Saddle, team: Team, backend: str, begun: Checkpoint) -> None:
        self.saddle, self.team, self.begun = saddle, team, begun
        self.shard = shard = Shard(saddle, team, backend)
        self.joined, self.rows = saddle._replace(A=JoinedRows(saddle.A, shard, team)), SpreadRows(team, shard.all_rows)
        self.iteration = Iteration(self.joined, shard, team, begun.x, begun.y, begun.balance or shard.first_balance)
        self.reach = saddle.prototype.new_zeros(()), saddle.prototype.new_zeros(())
        self.best: tuple[Tensor, Tensor, Tensor] | None = None
        self.best_error = self.last_error = math.inf
        self.checked_epochs, self.improved_epochs, self.checked_movement = 0, 0, self.iteration.movement

    def counts(self) -> tuple[int, int]:
        """The epochs and the rounds, with those before the checkpoint."""
        epochs = self.iteration.epochs
        return self.begun.epochs + epochs, self.begun.rounds + epochs * len(self.shard.chunks)

    def is_check_due(self, tol: float) -> bool:
        """A certificate costs a few epochs. It waits until the error may be at `tol`, if it falls as the movement²."""
        epochs, w = self.iteration.epochs, self.iteration.balance
        waited, now, then = (
            epochs - self.checked_epochs,
            self.iteration.movement.length(w),
            self.checked_movement.length(w),
        )
        is_promising = self.last_error * now * now <= tol * then * then
        return not now < math.inf or waited >= max(4, epochs / 3) or (is_promising and waited >= epochs / 10)

    def check(self, tol: float) -> Status | None:
        """Certify the candidate as the caller would get it. Returns the status if that ends the job."""
        saddle, iteration = self.saddle, self.iteration
        x, y = self.team.take(iteration.candidate.x).to(saddle.prototype), iteration.candidate.y.to(saddle.prototype)
        self.reach = self.reach[0].fmax(root_mean_square(x)), self.reach[1].fmax(root_mean_square(y, self.rows))
        fields = torch.stack(certify_rows(self.joined, x, y, self.reach, self.rows))
        fields = fields.new_tensor(self.team.lead(*fields.tolist()))
        error, epochs = float(Certificate(*fields).error()), iteration.epochs
        if error < 0.9 * self.best_error:
            self.improved_epochs = epochs
        if self.best is None or error < self.best_error:
            self.best, self.best_error = (x, y, fields), error if error < math.inf else math.inf
        self.last_error, self.checked_epochs, self.checked_movement = error, epochs, iteration.movement
        if error <= tol:
            return Status.CONVERGED
        if not iteration.movement.length(iteration.balance) < math.inf:
            return Status.NUMERICAL_FAILURE
        is_near_rounding = self.best_error <= torch.finfo(x.dtype).eps ** 0.6
        return Status.PRECISION_LIMIT if is_near_rounding and epochs > 3 * self.improved_epochs + 50 else None

    def checkpoint(self, x: Tensor, y: Tensor) -> Checkpoint:
        return Checkpoint(x, y, self.iteration.balance, *self.counts())

    def solution(self, status: Status) -> _SpreadSolution:
        assert self.best is not None
        (x, y, fields), (epochs, rounds) = self.best, self.counts()
        verdict = Verdict(torch.tensor(status.value, device=x.device), x.new_tensor(epochs), fields)
        solution = _SpreadSolution(self.saddle, x.detach(), y.detach(), verdict=verdict)
        solution.rounds, solution.bytes_reduced = rounds, self.team.bytes_reduced
        return solution

    def progress(self, status: Status) -> Progress:
        (epochs, rounds), w = self.counts(), self.shard.wide.new_tensor(self.iteration.balance)
        tau = self.shard.row_steps * self.shard.sharers / w
        return Progress(rounds, epochs, self.solution(status), tau, len(self.shard.chunks) * w, w)


def _lowered(problem: Any, backend: str) -> Saddle:
    problem = problem() if callable(problem) else problem
    check_problem(problem)
    _kernels.check_backend(backend)
    saddle = problem._lower()
    if saddle.batch:
        raise ValueError(f"problem must be a single one, got a batch of shape {saddle.batch}; use torch_rpd.solve")
    _kernels.choose(backend, saddle._replace(h=Family()))
    return saddle


def _beginning(saddle: Saddle, team: Team, start: Any, stored: Checkpoint | None) -> Checkpoint:
    """x and the counts of the rank that got furthest, and each rank's own y. A balance of 0 is still to be found."""
    x, y = [cold if given is None else given for given, cold in zip(starting_point(saddle, start), saddle.cold_start())]
    figures = (-1, 0, 0.0)
    if stored is not None:
        x, y = stored.x.to(x), stored.y.to(y) if stored.y.shape == y.shape else y
        figures = stored.epochs, stored.rounds, stored.balance
    table = team.gather(*figures)
    furthest = int(table[:, 0].argmax())
    epochs, rounds, balance = table[furthest].tolist()
    return Checkpoint(team.take(x, furthest), y, balance, max(int(epochs), 0), int(rounds))


def solve(
    problem: Problem | Callable[[], Problem],
    *,
    tol: float = DEFAULT_TOL,
    max_epochs: int = 10_000,
    max_time: float | None = None,
    start: Any = None,
    callback: Callback | None = None,
    backend: str = "auto",
    group: Any = None,
    timeout: float = _DEFAULT_TIMEOUT,
    checkpoint: str | os.PathLike | None = None,
    checkpoint_every: float = 60.0,
) -> _SpreadSolution:
    """min h(x) + Σ_k f_k(A_k x), where process k of `group` passes `Problem(A_k, f_k, h)`, with the whole h.

    All get the same x and the certificate of the whole problem, and each the y of its own rows. The solution also has
    `rounds` and `bytes_reduced`, and is not differentiable. The first arguments are those of `torch_rpd.solve`.

    An error on one process is raised on all; `problem` may be a function that builds it, so that this covers loading.
    A peer that is silent for `timeout` seconds gives a ConnectionError. `group` defaults to all processes, or without
    torch.distributed to this one. The job resumes from the folder `checkpoint`, and saves to it after the first epoch
    that ends `checkpoint_every` seconds since it last did, and at the end.
    """
    began = saved = time.monotonic()
    team = Team(group, _DEFAULT_TIMEOUT)
    with team.sharing_errors():
        team.timeout = check_positive("timeout", timeout)
        tol, max_epochs = check_positive("tol", tol), check_count("max_epochs", max_epochs)
        max_time = math.inf if max_time is None else check_positive("max_time", max_time)
        checkpoint_every = check_positive("checkpoint_every", checkpoint_every)
        every = 1 if callback is None else callback_interval(callback) or 1
        saddle = _lowered(problem, backend)
        with torch.no_grad(), full_precision(saddle.device):
            path = None if checkpoint is None else _checkpoint.checkpoint_path(checkpoint, team.rank)
            require_agreement(saddle, team, tol=tol, max_epochs=max_epochs)
            stored = None if path is None else _checkpoint.read(path, saddle.A.shape[1])
            job = _Job(saddle, team, backend, _beginning(saddle, team, start, stored))
            is_warm = bool(team.gather(stored is not None or start is not None).any())
            status, reported = job.check(tol) if is_warm else None, 0
            while status is None:
                job.iteration.take_epoch()
                now = time.monotonic()
                is_late, should_save = team.gather(now - began > max_time, now - saved > checkpoint_every).any(0)
                limit = (
                    Status.MAX_EPOCHS if job.iteration.epochs >= max_epochs else Status.MAX_TIME if is_late else None
                )
                if limit is not None or job.is_check_due(tol):
                    status = job.check(tol)
                    status = limit if status is None else status
                    if callback is not None and (status is not None or job.counts()[1] >= reported + every):
                        reported = job.counts()[1]
                        callback(job.progress(Status.MAX_EPOCHS if status is None else status))
                if should_save and status is None:
                    if path is not None:
                        _checkpoint.write(path, job.checkpoint(*job.iteration.point[:2]))
                    saved = time.monotonic()
            finish(callback)
            solution = job.solution(status)
            if path is not None and status != Status.NUMERICAL_FAILURE:
                _checkpoint.write(path, job.checkpoint(solution.x, solution.y))
    if status != Status.CONVERGED:
        ending = f"distributed.solve ended with {status.name.lower()}, at relative error {job.best_error:.1e}"
        warnings.warn(f"{ending} for tol={tol:g}. {_CURES[status]}", AccuracyWarning, stacklevel=2)
    return solution
