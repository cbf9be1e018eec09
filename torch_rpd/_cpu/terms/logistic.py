"""The conjugate of the logistic loss, whose value −label·weight·share is found by way of the share's logit."""

import math

from ..._native.annotations import Strided
from ..._native.routines import inlined
from . import Buffer, Resolved
from .roots import entropy, solve_sigmoid

LABEL, WEIGHT = range(2)


@inlined
def _step(label: float, weight: float, r: float, t: float, share: float, logit: float) -> tuple[float, float, float]:
    c, goal = t * weight, -label * r
    # One step of Halley's method from the last logit leaves an error of the cube of the move.
    slope, residual = 1 + c * share * (1 - share), logit + c * share - goal
    move = residual * slope / (slope * slope - residual * (slope - 1) * (0.5 - share))
    if abs(move) < 0.5 and abs(residual) < slope:
        logit -= move
        share = 1 / (1 + math.exp(-logit))
    else:
        share = solve_sigmoid(c, goal)
        logit = goal - c * share
    return -label * weight * share, share, logit


def resolve_entry(first: float, second: float, r: float, t: float, share: float, logit: float) -> Resolved:
    return _step(first, second, r, t, share, logit)


def resolve(parameters: Strided, buffer: Strided, group: int, is_warm: bool) -> None:
    for k in range(buffer.shape[1]):
        last = buffer[Buffer.SAVED, k] if is_warm else math.nan
        found = _step(
            parameters[LABEL, k],
            parameters[WEIGHT, k],
            buffer[Buffer.ARGUMENT, k],
            buffer[Buffer.STEP, k],
            last,
            buffer[Buffer.ALSO_SAVED, k],
        )
        buffer[Buffer.RESULT, k], buffer[Buffer.SAVED, k], buffer[Buffer.ALSO_SAVED, k] = found


def reverse(parameters: Strided, parameters_grad: Strided, buffer: Strided, group: int) -> None:
    for k in range(buffer.shape[1]):
        label, weight = parameters[LABEL, k], parameters[WEIGHT, k]
        t, share, grad = buffer[Buffer.STEP, k], buffer[Buffer.SAVED, k], buffer[Buffer.RESULT_GRAD, k]
        slope = share * (1 - share)
        goal_grad = -label * weight * grad * slope / (1 + t * weight * slope)
        buffer[Buffer.ARGUMENT_GRAD, k], buffer[Buffer.STEP_GRAD, k] = -label * goal_grad, -goal_grad * share * weight
        parameters_grad[LABEL, k] -= grad * weight * share + goal_grad * buffer[Buffer.ARGUMENT, k]
        parameters_grad[WEIGHT, k] -= (grad * label + goal_grad * t) * share


def value(parameters: Strided, buffer: Strided, group: int) -> float:
    total = 0.0
    for k in range(buffer.shape[1]):
        label, weight = parameters[LABEL, k], parameters[WEIGHT, k]
        share = -label * buffer[Buffer.RESULT, k] / weight
        if share < 0 or share > 1:
            share = 0.0 if share < 0 else 1.0
            buffer[Buffer.RESULT, k] = -label * weight * share
        total += weight * (entropy(share) + entropy(1 - share))
    return total


def conjugate(parameters: Strided, buffer: Strided, group: int) -> float:
    total = 0.0
    for k in range(buffer.shape[1]):
        margin = parameters[LABEL, k] * buffer[Buffer.RESULT, k]
        total += parameters[WEIGHT, k] * (math.log1p(math.exp(-abs(margin))) + (-margin if margin < 0 else 0.0))
    return total
