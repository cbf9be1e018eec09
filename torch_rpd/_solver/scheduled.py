"""The first epochs of a solve, taken by a schedule."""

from typing import Any

import torch
from torch import Tensor

from .._problem.measure import certify
from .._problem.packed import pack_with_quadratic
from .._problem.problem import Problem, Saddle
from .._support.tensors import as_dtype
from .._unrolled.layer import run_of
from .._unrolled.run import Reporter
from ..operators._dense import Dense
from ..operators._sparse import Sparse
from ..schedules._base import Schedule
from .reports import Watcher


def _rough(problem: Problem, saddle: Saddle) -> Saddle:
    """In float32, which is enough to find the active set, unless a user's code fixes the dtype."""
    if (
        saddle.dtype == torch.float32
        or not isinstance(saddle.A, (Dense, Sparse))
        or pack_with_quadratic(saddle) is None
    ):
        return saddle
    return problem._lower((saddle.prototype.float(), torch.float32))


def follow(
    schedule: Schedule,
    epochs: int,
    problem: Problem,
    saddle: Saddle,
    start: tuple[Tensor, Tensor] | None,
    seed: Tensor,
    backend: str,
    watcher: Watcher | None,
) -> tuple[Tensor, Tensor]:
    """Where the schedule leads, or the start for the items that it did not bring closer."""
    if schedule._metric == "factored" and (watcher is None or watcher.callback is None):
        saddle = _rough(problem, saddle)
    run: Any = run_of(schedule, saddle, epochs, seed, backend)
    start = start and (as_dtype(start[0], saddle.dtype), as_dtype(start[1], saddle.dtype))
    reporter = None if watcher is None or watcher.callback is None else Reporter(watcher.callback, saddle)
    x, y = (v.to(saddle.dtype) for v in run.output(run.advance(run.start(*start or (None, None)), run.total, reporter)))
    if watcher is not None:
        watcher.steps, watcher.epochs = run.total, epochs
    if schedule._metric == "factored":
        return x.nan_to_num(0.0, 0.0, 0.0), y.nan_to_num(0.0, 0.0, 0.0)
    before = start or saddle.cold_start()
    new, old = certify(saddle, x, y), certify(saddle, *before)
    # A relative error is about 1 at worst, however far off the point is; the absolute gap tells those apart.
    has_helped = (new.error() < old.error()) & ((new.gap <= old.gap) | (new.error() < 0.1))
    return torch.where(has_helped[..., None], x, before[0]), torch.where(has_helped[..., None], y, before[1])
