"""The conjugate of the Poisson loss, at weight·(mean − count). SAVED holds the mean."""

import math

from ..._native.annotations import Strided
from ..._native.routines import inlined
from . import Buffer, Resolved
from .roots import LARGEST_EXPONENT, entropy, solve_exponential

COUNT, WEIGHT = range(2)


@inlined
def _step(count: float, weight: float, r: float, t: float) -> tuple[float, float]:
    mean = solve_exponential(t * weight, r + t * weight * count)
    return weight * (mean - count), mean


def resolve_entry(first: float, second: float, r: float, t: float, share: float, logit: float) -> Resolved:
    result, mean = _step(first, second, r, t)
    return result, mean, logit


def resolve(parameters: Strided, buffer: Strided, group: int, is_warm: bool) -> None:
    for k in range(buffer.shape[1]):
        found = _step(parameters[COUNT, k], parameters[WEIGHT, k], buffer[Buffer.ARGUMENT, k], buffer[Buffer.STEP, k])
        buffer[Buffer.RESULT, k], buffer[Buffer.SAVED, k] = found


def reverse(parameters: Strided, parameters_grad: Strided, buffer: Strided, group: int) -> None:
    for k in range(buffer.shape[1]):
        weight = parameters[WEIGHT, k]
        t = buffer[Buffer.STEP, k]
        mean = buffer[Buffer.SAVED, k]
        grad = buffer[Buffer.RESULT_GRAD, k]
        goal_grad, excess = weight * grad * mean / (1 + t * weight * mean), mean - parameters[COUNT, k]
        buffer[Buffer.ARGUMENT_GRAD, k], buffer[Buffer.STEP_GRAD, k] = goal_grad, -goal_grad * excess * weight
        parameters_grad[COUNT, k] += weight * (t * goal_grad - grad)
        parameters_grad[WEIGHT, k] += (grad - t * goal_grad) * excess


def value(parameters: Strided, buffer: Strided, group: int) -> float:
    total = 0.0
    for k in range(buffer.shape[1]):
        count, weight = parameters[COUNT, k], parameters[WEIGHT, k]
        mean = count + buffer[Buffer.RESULT, k] / weight if weight > 0 else 0.0
        if mean <= 0:
            mean, buffer[Buffer.RESULT, k] = 0.0, -weight * count
        total += weight * (entropy(mean) - mean)
    return total


def conjugate(parameters: Strided, buffer: Strided, group: int) -> float:
    total = 0.0
    for k in range(buffer.shape[1]):
        weight, u = parameters[WEIGHT, k], buffer[Buffer.RESULT, k]
        total += weight * (math.exp(u if weight > 0 else min(u, LARGEST_EXPONENT)) - parameters[COUNT, k] * u)
    return total
