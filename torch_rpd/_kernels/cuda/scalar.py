"""argmin g(v) + t/2·v² − r·v entry by entry, and its reverse. `g` is the six slots of a table.

A reverse returns the gradients of r and of the slots; that of t is −v times r's. Ties and NaN go as in `Family`.
"""

import triton
import triton.language as tl


@triton.jit
def _free_point(g: tl.tuple, r: tl.tensor, t: tl.tensor) -> tuple:
    """The pull at the kink, and how far from the kink it leads before the bounds."""
    left, right, curvature, _lower, _upper, kink = g
    pull = r - t * kink
    slope = tl.where(pull >= right, right, tl.where(pull < left, left, pull))
    return pull, (pull - slope) / (t + curvature)


@triton.jit
def resolve_family(g: tl.tuple, r: tl.tensor, t: tl.tensor) -> tl.tensor:
    _left, _right, _curvature, lower, upper, kink = g
    v = kink + _free_point(g, r, t)[1]
    return tl.where(v <= lower, lower, tl.where(v >= upper, upper, v))


@triton.jit
def reverse_family(g: tl.tuple, r: tl.tensor, t: tl.tensor, grad: tl.tensor) -> tuple:
    left, right, curvature, lower, upper, kink = g
    pull, away = _free_point(g, r, t)
    at_lower, at_upper, rightward = kink + away <= lower, kink + away >= upper, pull >= right
    inside = ~(at_lower | at_upper)
    moving = inside & (rightward | (pull < left))
    r_grad = tl.where(moving, grad / (t + curvature), 0.0)
    return r_grad, (
        tl.where(rightward, 0.0, -r_grad),
        tl.where(rightward, -r_grad, 0.0),
        -r_grad * away,
        tl.where(at_lower, grad, 0.0),
        tl.where(at_upper & ~at_lower, grad, 0.0),
        tl.where(inside & ~moving, grad, r_grad * curvature),
    )


@triton.jit
def _solve_sigmoid(c: tl.tensor, goal: tl.tensor) -> tl.tensor:
    """sigmoid(s) for the s with s + c·sigmoid(s) = goal, by the seven Newton steps of torch's `solve_sigmoid`."""
    flip = goal > 0.5 * c
    goal = tl.where(flip, c - goal, goal)
    log_c = tl.log(0.5 * c)
    s = tl.minimum(tl.minimum(goal, tl.log(tl.maximum(goal + log_c, 1.0)) - log_c), 0.0)
    for _ in range(7):
        power = tl.exp(s)
        share = power / (1 + power)
        s -= (s + c * share - goal) / (1 + c * share * (1 - share))
    power = tl.exp(s)
    return tl.where(flip, 1.0, power) / (1 + power)


@triton.jit
def resolve_dual(g: tl.tuple, is_logistic: tl.tensor, r: tl.tensor, t: tl.tensor, LOGISTIC: tl.constexpr) -> tuple:
    """v, and the share σ of logistic rows. These keep their label and weight in the first two slots."""
    v = resolve_family(g, r, t)
    share = v
    if LOGISTIC:
        share = _solve_sigmoid(t * g[1], -g[0] * r)
        v = tl.where(is_logistic, -g[0] * g[1] * share, v)
    return v, share


@triton.jit
def reverse_dual(
    g: tl.tuple,
    is_logistic: tl.tensor,
    r: tl.tensor,
    t: tl.tensor,
    share: tl.tensor,
    grad: tl.tensor,
    LOGISTIC: tl.constexpr,
) -> tuple:
    r_grad, slots = reverse_family(g, r, t, grad)
    if LOGISTIC:
        label, weight, slope = g[0], g[1], share * (1 - share)
        goal_grad = -label * weight * grad * slope / (1 + t * weight * slope)
        r_grad = tl.where(is_logistic, -label * goal_grad, r_grad)
        slots = (
            tl.where(is_logistic, -grad * weight * share - goal_grad * r, slots[0]),
            tl.where(is_logistic, -(grad * label + goal_grad * t) * share, slots[1]),
            tl.where(is_logistic, 0.0, slots[2]),
            tl.where(is_logistic, 0.0, slots[3]),
            tl.where(is_logistic, 0.0, slots[4]),
            tl.where(is_logistic, 0.0, slots[5]),
        )
    return r_grad, slots
