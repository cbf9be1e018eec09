"""When to restart, and from which point. A restart begins a new mean, and is when the balance may change."""

import math

from .._formulas.elementwise import INF
from .._native.routines import inlined
from .control import COLD, LAST, MEAN, NOTHING, Control

# cuPDLP's thresholds: enough progress, some progress that has stopped, and the longest wait, as a share of all sweeps.
_ENOUGH, _SOME, _LONGEST = 0.2, 0.8, 0.36
# Factored steps gain more from a restart, since it adapts their metric.
_LONGEST_FACTORED = 0.2
# Before so many factored steps, the mean is too seldom the better point to be worth its check.
_EARLY_SWEEPS = 40.0
# An x this far below the largest so far may be tending to 0, where no relative residual can certify it.
_VANISHING = 1e-6


@inlined
def _step_length(x_step: float, y_step: float, balance: float) -> float:
    """Of one simultaneous proximal step. It stands in for the KKT error."""
    return math.sqrt(balance * y_step + x_step / balance)


@inlined
def drop_needless_candidate(c: Control) -> None:
    """The kernels do not measure a second candidate if the last point is good enough."""
    if c.last.estimate <= c.stopping.tol:
        c.restart.candidate = NOTHING


@inlined
def choose_restart(c: Control) -> None:
    """Set `source`, and at a restart remember its point's step."""
    own, w = c.restart, c.balance.value
    point, which, step = c.last, LAST, _step_length(c.last.x_step, c.last.y_step, w)
    if own.candidate == MEAN and not c.stopping.is_ending:
        of_mean = _step_length(c.other.x_step, c.other.y_step, w)
        # At its ceiling the balance suggests an infeasible problem, and the mean shows the ray best.
        if of_mean < step or w >= c.balance.most:
            point, which, step = c.other, MEAN, of_mean
    before = _step_length(own.x_step, own.y_step, w)
    has_progressed = step <= _ENOUGH * before or own.last_step < step <= _SOME * before
    is_overdue = own.sweeps >= (_LONGEST_FACTORED if c.factor.is_used else _LONGEST) * c.work.sweeps
    own.source, own.last_step = NOTHING, step
    if has_progressed or is_overdue or c.factor.is_mapped:
        own.source, own.sweeps, own.last_step, own.x_step, own.y_step = which, 0.0, INF, point.x_step, point.y_step


@inlined
def choose_candidate(c: Control) -> None:
    """For the next check."""
    # Where either side is strongly convex enough to damp the iteration, the last point is the better one.
    # For h, that is when the balance has come down to its curvature and there is no intercept.
    is_damped = c.problem.is_smooth or (c.balance.value == c.balance.ridge and c.problem.free < 0)
    is_early = c.factor.is_mapped or (c.factor.is_used and c.work.sweeps < _EARLY_SWEEPS)
    is_vanishing = c.known.x_cold == 0 and c.last.x_size < _VANISHING * c.stopping.most_x_size
    is_cold = is_vanishing and c.restart.candidate != COLD
    c.restart.candidate = COLD if is_cold else NOTHING if is_damped or is_early else MEAN
