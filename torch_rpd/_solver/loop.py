"""From a lowered problem to its outcome: the choice of an implementation, the limits, and the reports."""

import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import _kernels
from .._problem.problem import Saddle
from .._problem.solution import Status
from .._support.tensors import count_items
from .rays import RayWatch
from .run import Outcome, Run, Settings
from .stepped import SteppedRun

# Looking for a ray costs a few epochs in torch, so it waits until the work has grown by this factor.
_BETWEEN_LOOKS = 1.3
_FIRST_LOOK = 30


def _start_run(saddle: Saddle, start: tuple[Tensor, Tensor] | None, settings: Settings, backend: str) -> Run:
    if _kernels.is_separable(saddle, backend) and count_items(saddle.batch):
        from .compiled.run import CompiledRun  # these import numba
        from .compiled.transposed import TransposedRun, suits_the_dual

        if start is None and settings.max_epochs >= 10 and suits_the_dual(saddle):
            return TransposedRun(saddle, settings)
        return CompiledRun(saddle, start, settings)
    return SteppedRun(saddle, start, settings, backend)


def run_to_end(
    saddle: Saddle,
    start: tuple[Tensor, Tensor] | None,
    settings: Settings,
    backend: str,
    max_time: float,
    watch: Callable[[Run, bool], Any] | None = None,
) -> Outcome:
    """`watch` is called after each stretch of work with the run, and whether it has ended."""
    began = time.monotonic()
    run = _start_run(saddle, start, settings, backend)
    rays, next_look, has_nan = None, float(_FIRST_LOOK), saddle.nan_items()
    is_running = True
    while is_running:
        is_running = run.advance()
        if has_nan is not None:
            run.stop(has_nan, Status.NUMERICAL_FAILURE)
        if is_running and (epochs := run.most_epochs()) >= next_look:
            rays, next_look = rays or RayWatch(saddle), _BETWEEN_LOOKS * epochs
            for items, verdict in zip(rays(*run.iterates()), (Status.INFEASIBLE, Status.UNBOUNDED)):
                run.stop(items, verdict)
        if is_running and time.monotonic() - began > max_time:
            run.stop(torch.ones(saddle.batch, dtype=torch.bool, device=saddle.device), Status.MAX_TIME)
        if watch is not None:
            watch(run, not is_running)
    outcome = run.outcome()
    if outcome.has_converged and has_nan is None:
        return outcome
    status = outcome.status
    gave_up = (status == Status.MAX_EPOCHS.value) | (status == Status.NUMERICAL_FAILURE.value)
    if gave_up.any():
        infeasible, unbounded = (rays or RayWatch(saddle))(*run.iterates())
        status = torch.where(gave_up & infeasible, Status.INFEASIBLE.value, status)
        status = torch.where(gave_up & unbounded, Status.UNBOUNDED.value, status)
    if has_nan is not None:
        status = torch.where(has_nan, Status.NUMERICAL_FAILURE.value, status)
        outcome = outcome._replace(certificate=torch.where(has_nan[..., None], torch.nan, outcome.certificate))
    return outcome._replace(status=status, has_converged=False)
