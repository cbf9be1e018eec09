"""The balance between the primal and the dual steps. At a restart it moves halfway to ‖Δy‖/‖Δx‖, as in PDLP."""

import math

from .._native.routines import inlined
from .control import MEAN, NOTHING, Balance, Control

# One restart's estimate is noisy, so the balance may change by this factor at most.
_MOST_CHANGE = 10.0
# In a cone program it may fall by this factor while the error does not.
_MOST_DRIFT = 100.0
# At the balance λ lazy steps cost less and leave no lag in x, which outweighs an acceleration by this factor.
_LEAST_ACCELERATION = 1.3
# They keep x as a sum of two terms that are larger than it by the ratio of η to λ, and lose as many digits.
_MOST_LAZY_RATIO = 1e12
# The `level` is this share of the travel since the restart. With maps it is all of it, since their errors add up.
_LEVEL = 0.03
# Maps shrink slacks and multipliers to the level, so its square is the gap that they aim at. Below this share of the
# gap that `tol` allows, they would only magnify the residuals.
_LEAST_GAP = 0.1


@inlined
def begin_balance(own: Balance, value: float, least: float, first: float) -> None:
    # A problem with no solution would drive it to overflow.
    own.value, own.first, own.least, own.most = value, first, least, 1e8 * value


@inlined
def rebalance(c: Control) -> None:
    own, point = c.balance, c.other if c.restart.source == MEAN else c.last
    own.needs_metric = False
    if c.stopping.progress_epochs == c.work.epochs or c.stopping.progress_error > 0.5:
        own.at_progress = own.value
    if c.restart.source == NOTHING or (c.factor.is_used and not c.factor.is_made):
        return
    change = math.sqrt(math.sqrt(point.y_travel / point.x_travel) / own.value)
    # Far below a smooth term's curvature it no longer lengthens the steps of x, and would only keep y from starting.
    is_idle = point.y_travel == 0 and c.problem.has_smooth_part
    if change == change and not (is_idle and own.value < own.first / _MOST_CHANGE):  # NaN if none moved
        own.value *= min(max(change, 1 / _MOST_CHANGE), _MOST_CHANGE)
    # In a cone a lower balance slows y, which lowers the ratio again. So it goes only so far without progress.
    if c.factor.is_made and not (c.problem.is_family or c.factor.is_mapped):
        own.value = max(own.value, own.at_progress / _MOST_DRIFT)
    own.value = min(max(own.value, own.least), own.most)
    if own.value < _LEAST_ACCELERATION * own.ridge and c.problem.free < 0:
        own.value = own.ridge
    if 0 < _MOST_LAZY_RATIO * own.ridge < own.value * c.problem.blocks:
        own.ridge = 0.0
    least_travel = _LEAST_GAP * c.stopping.tol * abs(point.objective) if c.factor.is_mapped else 0.0
    travel = max(own.value * point.x_travel + point.y_travel / own.value, least_travel)
    own.level = math.sqrt(travel) * (1.0 if c.factor.is_mapped else _LEVEL)
    # No column's w·M should be below its curvature: that would shorten the dual steps and gain nothing.
    was_floored, own.is_floored = own.is_floored, own.may_floor and not own.value >= own.ridge > 0
    own.needs_metric = was_floored or own.is_floored or c.factor.is_used
