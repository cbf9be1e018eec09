"""The public solver: its arguments, and when it certifies, saves and stops."""

import math
import os
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _kernels
from .._formulas.status import RUNNING, Status
from .._problem.callbacks import Callback, Progress, callback_interval, finish
from .._problem.devices import lowered_and_checked
from .._problem.options import Options
from .._problem.problem import Problem, Saddle, check_problem
from .._problem.solution import DEFAULT_TOL, Solution, Verdict, starting_point
from .._solver.rays import feasibility_epochs, feasibility_problem
from .._solver.run import Run
from .._support.checks import AccuracyWarning, check_count, check_positive
from .._support.modes import full_precision
from ..functions._terms import Family
from . import _checkpoint
from ._agreement import require_agreement
from ._checkpoint import Checkpoint
from ._fits import spread_fit
from ._rounds import SpreadBackend
from ._team import Team

_DEFAULT_TIMEOUT = 600.0
_CURES = {
    Status.MAX_EPOCHS: "Raise max_epochs or tol, or go on with start=solution",
    Status.INFEASIBLE: "No x meets all constraints; check the bounds, or replace a constraint by a penalty",
    Status.UNBOUNDED: "The objective falls without limit; add bounds or regularisation",
    Status.MAX_TIME: "Raise max_time or tol, or go on with start=solution",
    Status.NUMERICAL_FAILURE: "Scale the data, use float64, and check any function or operator of your own",
    Status.PRECISION_LIMIT: "Raise tol, or use float64",
}


class _SpreadSolution(Solution):
    """`y` has this process's rows; all else is of the whole problem."""

    rounds: int
    bytes_reduced: int


class _Job:
    """A run from `begun`, counting on from its epochs and rounds."""

    def __init__(self, saddle: Saddle, team: Team, options: Options, begun: Checkpoint) -> None:
        self.saddle, self.team, self.begun = saddle, team, begun
        self.spread: SpreadBackend | None = None
        if (fit := spread_fit(saddle, team, begun.x, options)) is not None:
            self.run, self.control, self.unit = Run(saddle, fit, fit.controls), fit.controls[0], 1.0
            return
        self.spread = spread = SpreadBackend(saddle, team, (begun.x, begun.y), options)
        self.run, self.control = Run(spread.joined, spread, spread.controls, spread.rows), spread.controls[0]
        # A stored balance is that for a metric with geometric mean 1.
        self.unit = float(np.exp(np.log(spread.column_metric).mean()))
        if begun.balance:
            least, most = self.control["balance"]["least"], self.control["balance"]["most"]
            self.control["balance"]["value"] = spread.rows.agreed(min(max(begun.balance / self.unit, least), most))

    def counts(self) -> tuple[int, int]:
        """The epochs and the rounds."""
        return self.begun.epochs + math.ceil(self.control["work"]["epochs"]), self.begun.rounds + int(
            self.control["work"]["steps"]
        )

    def latest(self) -> tuple[Tensor, Tensor]:
        """x and y. It may take exchanges."""
        return (self.spread.iteration.last() if self.spread else self.run.backend.best(self.run.controls))[:2]

    def checkpoint(self, x: Tensor, y: Tensor) -> Checkpoint:
        return Checkpoint(x, y, float(self.control["balance"]["value"]) * self.unit, *self.counts())

    def solution(self) -> _SpreadSolution:
        (x, y, (status, _, certificate, _), *_), (epochs, rounds) = self.run.outcome(), self.counts()
        status = torch.where(status == RUNNING, Status.MAX_EPOCHS.value, status)
        verdict = Verdict(status, x.new_tensor(epochs), self.team.take(certificate))
        solution = _SpreadSolution(self.saddle, self.team.take(x).detach(), y.detach(), verdict=verdict)
        solution.rounds, solution.bytes_reduced = rounds, self.team.bytes_reduced
        return solution

    def progress(self, solution: Solution) -> Progress:
        (epochs, rounds), (_, tau, _, w) = self.counts(), self.run.step_sizes()
        sharers, chunks = self.spread.shares() if self.spread else (1, int(self.control["working_set"]["size"]))
        return Progress(rounds, epochs, solution, tau * sharers, chunks * w, w)


def _is_infeasible(job: _Job, options: Options, deadline: float) -> bool:
    """For a job that seems unbounded."""
    problem = feasibility_problem(job.saddle)
    epochs = feasibility_epochs(job.control["work"]["epochs"], options.max_epochs)
    begun = _beginning(problem, job.team, None, None)
    test = _Job(problem, job.team, options._replace(max_epochs=epochs), begun)
    while test.run.advance(True) and not job.team.gather(time.monotonic() > deadline).any():
        pass
    return test.control["status"] == Status.INFEASIBLE


def _lowered(problem: Any, backend: str) -> Saddle:
    problem = problem() if callable(problem) else problem
    check_problem(problem)
    _kernels.check_backend(backend)
    saddle = lowered_and_checked(problem)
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
    torch.distributed to this one. The job resumes from the folder `checkpoint`, and saves to it at the first check
    that comes `checkpoint_every` seconds since it last did, and at the end.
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
        team.work_on(saddle.device)
        with torch.no_grad(), full_precision(saddle.device):
            path = None if checkpoint is None else _checkpoint.checkpoint_path(checkpoint, team.rank)
            require_agreement(saddle, team, tol=tol, max_epochs=max_epochs)
            stored = None if path is None else _checkpoint.read(path, saddle.A.shape[1])
            begun = _beginning(saddle, team, start, stored)
            options = Options(tol, backend, max_epochs)
            job, is_running, reported = _Job(saddle, team, options, begun), True, 0
            is_watched = bool(team.gather(callback is not None).any())
            while is_running:
                is_running, now = job.run.advance(True), time.monotonic()
                is_late, should_save = team.gather(now - began > max_time, now - saved > checkpoint_every).any(0)
                if is_late and is_running:
                    job.run.stop(job.run.is_running(), Status.MAX_TIME)
                    is_running = False
                has_ray = job.control["status"] == Status.UNBOUNDED and job.control["known"]["has_constraints"]
                if has_ray and _is_infeasible(job, options, began + max_time):
                    job.control["status"] = Status.INFEASIBLE
                if should_save and is_running:
                    point = job.latest()
                    if path is not None:
                        _checkpoint.write(path, job.checkpoint(*point))
                    saved = time.monotonic()
                rounds = job.counts()[1]
                # It takes exchanges, so all processes make it if any has a callback.
                if is_watched or not is_running:
                    solution = job.solution()
                if callback is not None and rounds > begun.rounds and (not is_running or rounds >= reported + every):
                    reported = rounds
                    callback(job.progress(solution))
            finish(callback)
            status = Status(job.control["status"])
            if path is not None and status != Status.NUMERICAL_FAILURE:
                _checkpoint.write(path, job.checkpoint(solution.x, solution.y))
    if status != Status.CONVERGED:
        error = job.control["stopping"]["final_error"]
        ending = f"distributed.solve ended with {status.name.lower()}, at relative error {error:.1e}"
        warnings.warn(f"{ending} for tol={tol:g}. {_CURES[status]}", AccuracyWarning, stacklevel=2)
    return solution
