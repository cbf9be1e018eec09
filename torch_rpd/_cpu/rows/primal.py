"""The primal step for an h of the scalar family, and its reverse, over all columns.

`work` has the rows of `Work`. `before` and `after` are iterates, with those of `Tape`, and may be the same one.
"""

from typing import Any

from ..._formulas.pieces import Scalar
from ..._native.lanes import clip, vectorised, where
from ..sides import Tape


class Work(Scalar):
    """h's parameters, and what the step needs beside them. Column j has the inverse step PROXIMITY = η·METRIC."""

    Z: int  # Aᵀy
    METRIC: int
    PROXIMITY: int
    INVERSE: int  # 1/(PROXIMITY + CURVATURE)
    SLOPE_AT_ZERO: int


class Reverse(Work):
    """Of the unrolled steps: the lag of x, and gradients."""

    X_LAG: int
    X_GRAD: int
    X_BAR_GRAD: int
    Z_GRAD: int
    X_LAG_GRAD: int


@vectorised()
def set_primal_step(work: Any, eta: Any) -> None:
    metric = work[Work.METRIC]
    proximity = eta * where(metric > 0, metric, 1)
    work[Work.PROXIMITY], work[Work.INVERSE] = proximity, 1 / (proximity + work[Work.CURVATURE])
    work[Work.SLOPE_AT_ZERO] = work[Work.RIGHT] - work[Work.CURVATURE] * work[Work.KINK]


def _move(work: Any, after: Any, x_next: Any, change: Any, q: Any, lag: Any) -> None:
    after[Tape.POINT], after[Tape.X_BAR] = x_next, x_next + q * change
    if lag is not None:
        work[Reverse.X_LAG] += lag * change


@vectorised()
def quadratic_step(work: Any, before: Any, after: Any, q: Any, lag: Any) -> None:
    """For an h with no kink and no bounds. The change is found directly, so that q does not magnify x's rounding."""
    x = before[Tape.POINT]
    change = -(work[Work.CURVATURE] * x + work[Work.SLOPE_AT_ZERO] + work[Work.Z]) * work[Work.INVERSE]
    _move(work, after, x + change, change, q, lag)


def _free_point(work: Any, x: Any, z: Any) -> tuple[Any, Any]:
    """The pull on x, and how far from the kink it leads before the bounds."""
    pull = work[Work.PROXIMITY] * (x - work[Work.KINK]) - z
    return pull, (pull - clip(pull, work[Work.LEFT], work[Work.RIGHT])) * work[Work.INVERSE]


@vectorised()
def family_step(work: Any, before: Any, after: Any, q: Any, lag: Any) -> None:
    x, z = before[Tape.POINT], work[Work.Z]
    x_next = clip(work[Work.KINK] + _free_point(work, x, z)[1], work[Work.LOWER], work[Work.UPPER])
    after[Tape.Z_SEEN] = z
    _move(work, after, x_next, x_next - x, q, lag)


def _unmove(work: Any, change: Any, q: Any, lag: Any) -> tuple[Any, Any, Any, Any]:
    """The gradients of x⁺ by itself and of x⁺ − x, and the terms of those of q and the lag."""
    x_bar_grad = work[Reverse.X_BAR_GRAD]
    work[Reverse.X_BAR_GRAD] = change.zero()
    if lag is None:
        return work[Reverse.X_GRAD] + x_bar_grad, q * x_bar_grad, x_bar_grad * change, change.zero()
    lag_grad = work[Reverse.X_LAG_GRAD]
    return work[Reverse.X_GRAD] + x_bar_grad, q * x_bar_grad + lag * lag_grad, x_bar_grad * change, lag_grad * change


@vectorised(sums=3)
def reverse_quadratic_step(work: Any, before: Any, after: Any, h_grad: Any, q: Any, lag: Any) -> tuple:
    """Returns the gradients of η, q and the lag. The slope acts as z does, so the caller gets its gradient from z's."""
    x_next = after[Tape.POINT]
    change = x_next - before[Tape.POINT]
    own_grad, change_grad, q_grad, lag_grad = _unmove(work, change, q, lag)
    r_grad = (own_grad + change_grad) * work[Work.INVERSE]
    work[Reverse.X_GRAD] = own_grad - work[Work.CURVATURE] * r_grad
    work[Reverse.Z_GRAD] -= r_grad
    h_grad[Scalar.CURVATURE] -= r_grad * (x_next - work[Work.KINK])
    return -r_grad * change, q_grad, lag_grad


@vectorised(sums=3)
def reverse_family_step(work: Any, before: Any, after: Any, h_grad: Any, q: Any, lag: Any) -> tuple:
    """Returns the gradients of η, q and the lag. Ties are broken as in `reverse_family`."""
    x, x_next = before[Tape.POINT], after[Tape.POINT]
    change = x_next - x
    own_grad, change_grad, q_grad, lag_grad = _unmove(work, change, q, lag)
    grad = own_grad + change_grad
    pull, away = _free_point(work, x, after[Tape.Z_SEEN])
    at_lower, at_upper = x_next <= work[Work.LOWER], x_next >= work[Work.UPPER]
    inside, rightward = ~(at_lower | at_upper), pull >= work[Work.RIGHT]
    moving = inside & (rightward | (pull < work[Work.LEFT]))
    r_grad = where(moving, grad * work[Work.INVERSE], 0)
    work[Reverse.X_GRAD] = where(moving, own_grad - work[Work.CURVATURE] * r_grad, -change_grad)
    work[Reverse.Z_GRAD] -= r_grad
    h_grad[Scalar.LOWER] += where(at_lower, grad, 0)
    h_grad[Scalar.UPPER] += where(at_upper & ~at_lower, grad, 0)
    h_grad[Scalar.KINK] += where(inside & ~moving, grad, work[Work.CURVATURE] * r_grad)
    h_grad[Scalar.RIGHT] -= where(rightward, r_grad, 0)
    h_grad[Scalar.LEFT] -= where(rightward, 0, r_grad)
    h_grad[Scalar.CURVATURE] -= r_grad * away
    return -r_grad * change, q_grad, lag_grad
