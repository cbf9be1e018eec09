"""From a lowered problem to its outcome."""

import math
import time
from collections.abc import Callable

import numpy as np
import torch

from .._formulas.certificate import Certificate
from .._formulas.status import Status
from .._problem.options import Options
from .._problem.packed import Packed, pack_problem, pack_with_quadratic
from .._problem.problem import Saddle
from .._problem.solution import Outcome, Verdict
from .._rules.rays import MOST_MINIMISED
from .._rules.setup import HUGE_BOUNDS
from .._support.tensors import Start, to_numpy
from .bounds import holds_with_huge_bounds, without_huge_bounds
from .forms import FormedRun
from .rays import feasibility_epochs, feasibility_problem, least_violation_problem
from .run import Run

# Of the search for the least violation. It may also take twice the epochs that the run has.
_VIOLATION_TOL, _LEAST_EPOCHS = 1e-6, 200


def _of_no_items(saddle: Saddle) -> Outcome:
    (m, n), batch, new = saddle.A.shape, saddle.batch, saddle.prototype.new_empty
    verdict = Verdict(new(batch, dtype=torch.int64), new(batch), new(*batch, len(Certificate._fields)))
    return Outcome(new(*batch, n), new(*batch, m), verdict, True)


def _test_feasibility(saddle: Saddle, controls: np.ndarray, options: Options, seed: int) -> None:
    """Correct the status of the items that seem unbounded, but have no feasible point."""
    items = (controls["status"] == Status.UNBOUNDED) & controls["known"]["has_constraints"]
    if not items.any():
        return
    problem = feasibility_problem(saddle)
    epochs = feasibility_epochs(controls["work"]["epochs"][items].max(), options.max_epochs)
    options = Options(options.tol, options.backend, max_epochs=epochs, max_time=options.max_time, polish=False)
    mask = torch.from_numpy(items)
    status = run_to_end(problem, pack_problem(problem), None, options, seed, items=mask).verdict.status
    controls["status"][items & (to_numpy(status).reshape(-1) == Status.INFEASIBLE)] = Status.INFEASIBLE


def _minimise_violation(run: Run, options: Options, seed: int) -> None:
    """For the `suspects`, whose own iterates have shown no ray. An item that is found feasible is not tried again."""
    items, run.suspects, rays = run.suspects, None, run.controls["rays"]
    assert items is not None and run.rays is not None
    problem, mask = least_violation_problem(run.saddle), torch.from_numpy(items)
    epochs = min(_LEAST_EPOCHS + 2 * run.controls["work"]["epochs"][items].max(), options.max_epochs)
    options = Options(
        _VIOLATION_TOL, options.backend, epochs, options.max_time, prefers_polish=True, prefers_factor=True
    )
    x, y, verdict = run_to_end(problem, pack_problem(problem), None, options, seed, items=mask, is_feasible=True)[:3]
    is_shown = run.rays.is_infeasible(x, y, mask.reshape(problem.batch).to(x.device))
    run.stop(items & to_numpy(is_shown).reshape(-1), Status.INFEASIBLE)
    has_converged = to_numpy(verdict.status).reshape(-1) == Status.CONVERGED
    rays["minimised"][items] += np.where(has_converged, MOST_MINIMISED, 1)[items]


def _check_only_the_start(controls: np.ndarray) -> None:
    controls["stopping"]["max_epochs"], controls["rays"]["due"] = 0, 0
    controls["finish"]["is_required"], controls["finish"]["cost"] = False, math.inf


def _end_in_time(run: FormedRun, had_no_epochs: bool) -> None:
    """An item that had converged, and waited only for the finish, keeps that status."""
    run.stop(Status.MAX_TIME)
    status, finish = run.run.controls["status"], run.run.controls["finish"]
    status[(status == Status.MAX_EPOCHS) & had_no_epochs] = Status.MAX_TIME
    status[(status == Status.MAX_TIME) & finish["is_wanted"] & (finish["pending"] == Status.CONVERGED)] = (
        Status.CONVERGED
    )


def run_to_end(
    saddle: Saddle,
    packed: Packed | None,
    start: Start,
    options: Options,
    seed: int,
    watch: Callable[[FormedRun, bool], None] | None = None,
    is_watched: bool = False,
    items: torch.Tensor | None = None,
    may_relax: bool = True,
    is_feasible: bool = False,
) -> Outcome:
    """`watch` gets the run, and whether it has ended, after each stretch of work; if `is_watched`, after each check.

    With the mask `items`, the others end at once. If the problem `is_feasible` and bounded, no ray is looked for.
    """
    if 0 in saddle.batch:
        return _of_no_items(saddle)
    began, has_nan, is_running = time.monotonic(), saddle.nan_items(), True
    is_for_kernels = saddle.prototype.is_cpu and options.allows_kernels()
    run = FormedRun(saddle, packed if is_for_kernels else None, start, options, seed)

    def with_time_left() -> Options:
        return options._replace(max_time=options.max_time - (time.monotonic() - began))

    if is_feasible:
        run.run.controls["rays"]["due"] = math.inf
    if may_relax and run.run.backend.findings & HUGE_BOUNDS:
        relaxed, rest = without_huge_bounds(saddle), (seed, watch, is_watched, items, False, is_feasible)
        outcome = run_to_end(relaxed, pack_with_quadratic(relaxed), start, with_time_left(), *rest)
        if holds_with_huge_bounds(saddle, outcome):
            return outcome
    if is_late := time.monotonic() - began > options.max_time and not run.is_on_dual:
        _check_only_the_start(run.run.controls)
    while is_running:
        is_running = run.advance(is_watched or options.max_time < 1)
        if run.run.has_converged and watch is None and not run.is_on_dual:
            break
        if is_running and items is not None:
            run.stop(Status.MAX_EPOCHS, ~to_numpy(items).reshape(-1))
        if is_running and has_nan is not None and not run.is_on_dual:
            run.stop(Status.NUMERICAL_FAILURE, to_numpy(has_nan).reshape(-1))
        if is_running and run.run.suspects is not None and not run.is_on_dual and with_time_left().max_time > 0:
            _minimise_violation(run.run, with_time_left(), seed)
        if is_late or (is_running and time.monotonic() - began > options.max_time):
            _end_in_time(run, is_late)
        is_running = is_running and (run.is_on_dual or bool(run.run.is_running().any()))
        if not is_running and Status.UNBOUNDED.value in run.run.controls["status"]:
            _test_feasibility(saddle, run.run.controls, with_time_left(), seed)
        if watch is not None:
            watch(run, not is_running)
    outcome = run.outcome()
    if has_nan is None:
        return outcome
    status, epochs, certificate, polished = outcome.verdict
    status = torch.where(has_nan, Status.NUMERICAL_FAILURE.value, status)
    verdict = Verdict(
        status,
        epochs,
        torch.where(has_nan[..., None], torch.nan, certificate),
        None if polished is None else polished & ~has_nan,
    )
    return outcome._replace(verdict=verdict, has_converged=False, is_exact=False)
