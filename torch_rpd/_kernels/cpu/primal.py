"""The primal step for an h of the scalar family, and its reverse, over all columns.

`work` holds h's table in its first rows and then the slots below. An iterate is a padded array with the rows X, X_BAR
and Z_SEEN, the z that produced it; `before` and `after` may be the same one.
"""

from typing import Any

from ...functions._terms.packed import CURVATURE, KINK, LEFT, LOWER, RIGHT, UPPER
from .lanes import clip, vectorised, where

X, X_BAR, Z_SEEN = range(3)
ITERATE_SLOTS = 3
FAMILY_SLOTS = 6
# Column j has the inverse step PROXIMITY = η·METRIC. INVERSE is 1/(PROXIMITY + curvature), and OFFSET is h'(0).
Z, METRIC, PROXIMITY, INVERSE, OFFSET, X_LAG, X_GRAD, X_BAR_GRAD, Z_GRAD, X_LAG_GRAD = range(6, 16)
WORK_SLOTS = 16


@vectorised()
def set_primal_step(work: Any, eta: Any) -> None:
    metric = work[METRIC]
    proximity = eta * where(metric > 0, metric, 1)
    work[PROXIMITY], work[INVERSE] = proximity, 1 / (proximity + work[CURVATURE])
    work[OFFSET] = work[RIGHT] - work[CURVATURE] * work[KINK]


def _move(work: Any, after: Any, x_next: Any, change: Any, q: Any, lag: Any) -> None:
    after[X], after[X_BAR] = x_next, x_next + q * change
    if lag is not None:
        work[X_LAG] += lag * change


@vectorised()
def quadratic_step(work: Any, before: Any, after: Any, q: Any, lag: Any) -> None:
    """For an h with no kink and no bounds. The change is found directly, so that q does not magnify x's rounding."""
    x = before[X]
    change = -(work[CURVATURE] * x + work[OFFSET] + work[Z]) * work[INVERSE]
    _move(work, after, x + change, change, q, lag)


def _free_point(work: Any, x: Any, z: Any) -> tuple[Any, Any]:
    """The pull on x, and how far from the kink it leads before the bounds."""
    pull = work[PROXIMITY] * (x - work[KINK]) - z
    return pull, (pull - clip(pull, work[LEFT], work[RIGHT])) * work[INVERSE]


@vectorised()
def family_step(work: Any, before: Any, after: Any, q: Any, lag: Any) -> None:
    x, z = before[X], work[Z]
    x_next = clip(work[KINK] + _free_point(work, x, z)[1], work[LOWER], work[UPPER])
    after[Z_SEEN] = z
    _move(work, after, x_next, x_next - x, q, lag)


def _unmove(work: Any, change: Any, q: Any, lag: Any) -> tuple[Any, Any, Any, Any]:
    """The gradients of x⁺ by itself and of x⁺ − x, and the terms of those of q and the lag."""
    x_bar_grad = work[X_BAR_GRAD]
    work[X_BAR_GRAD] = change.zero()
    if lag is None:
        return work[X_GRAD] + x_bar_grad, q * x_bar_grad, x_bar_grad * change, change.zero()
    lag_grad = work[X_LAG_GRAD]
    return work[X_GRAD] + x_bar_grad, q * x_bar_grad + lag * lag_grad, x_bar_grad * change, lag_grad * change


@vectorised(sums=3)
def reverse_quadratic_step(work: Any, before: Any, after: Any, h_grad: Any, q: Any, lag: Any) -> tuple:
    """Returns the gradients of η, q and the lag. The slope acts as z does, so the caller gets its gradient from z's."""
    x_next = after[X]
    change = x_next - before[X]
    own_grad, change_grad, q_grad, lag_grad = _unmove(work, change, q, lag)
    r_grad = (own_grad + change_grad) * work[INVERSE]
    work[X_GRAD] = own_grad - work[CURVATURE] * r_grad
    work[Z_GRAD] -= r_grad
    h_grad[CURVATURE] -= r_grad * (x_next - work[KINK])
    return -r_grad * change, q_grad, lag_grad


@vectorised(sums=3)
def reverse_family_step(work: Any, before: Any, after: Any, h_grad: Any, q: Any, lag: Any) -> tuple:
    """Returns the gradients of η, q and the lag. Ties are broken as in `reverse_family`."""
    x, x_next = before[X], after[X]
    change = x_next - x
    own_grad, change_grad, q_grad, lag_grad = _unmove(work, change, q, lag)
    grad = own_grad + change_grad
    pull, away = _free_point(work, x, after[Z_SEEN])
    at_lower, at_upper = x_next <= work[LOWER], x_next >= work[UPPER]
    inside, rightward = ~(at_lower | at_upper), pull >= work[RIGHT]
    moving = inside & (rightward | (pull < work[LEFT]))
    r_grad = where(moving, grad * work[INVERSE], 0)
    work[X_GRAD] = where(moving, own_grad - work[CURVATURE] * r_grad, -change_grad)
    work[Z_GRAD] -= r_grad
    h_grad[LOWER] += where(at_lower, grad, 0)
    h_grad[UPPER] += where(at_upper & ~at_lower, grad, 0)
    h_grad[KINK] += where(inside & ~moving, grad, work[CURVATURE] * r_grad)
    h_grad[RIGHT] -= where(rightward, r_grad, 0)
    h_grad[LEFT] -= where(rightward, 0, r_grad)
    h_grad[CURVATURE] -= r_grad * away
    return -r_grad * change, q_grad, lag_grad
