"""The conjugate of the Kullback-Leibler loss, at weight − e. SAVED holds e, and ALSO_SAVED the discriminant's root."""

import math

from ..._native.annotations import Strided
from ..._native.routines import inlined
from . import Buffer

COUNT, BACKGROUND, WEIGHT = range(3)
_LEAST_RATIO = 1e-30


def resolve(parameters: Strided, buffer: Strided, group: int, is_warm: bool) -> None:
    for k in range(buffer.shape[1]):
        weight, t = parameters[WEIGHT, k], buffer[Buffer.STEP, k]
        a, s = t * weight - parameters[BACKGROUND, k] - buffer[Buffer.ARGUMENT, k], weight * parameters[COUNT, k]
        root = math.sqrt(a * a + 4 * s * t)
        e = (root + a) / (2 * t) if a > 0 else 0.0 if root == 0 else 2 * s / (root - a)
        buffer[Buffer.RESULT, k], buffer[Buffer.SAVED, k], buffer[Buffer.ALSO_SAVED, k] = weight - e, e, root


def reverse(parameters: Strided, parameters_grad: Strided, buffer: Strided, group: int) -> None:
    for k in range(buffer.shape[1]):
        e, root, grad = buffer[Buffer.SAVED, k], buffer[Buffer.ALSO_SAVED, k], buffer[Buffer.RESULT_GRAD, k]
        weight, s_grad = parameters[WEIGHT, k], -grad / root if root != 0 else 0.0
        a_grad = s_grad * e
        buffer[Buffer.ARGUMENT_GRAD, k], buffer[Buffer.STEP_GRAD, k] = -a_grad, a_grad * (weight - e)
        parameters_grad[COUNT, k] += s_grad * weight
        parameters_grad[BACKGROUND, k] -= a_grad
        parameters_grad[WEIGHT, k] += grad + a_grad * buffer[Buffer.STEP, k] + s_grad * parameters[COUNT, k]


@inlined
def _log_ratio(top: float, bottom: float) -> float:
    if bottom == 0:
        return 0.0
    return math.log(max(top / bottom, _LEAST_RATIO)) if 2 * top < bottom else math.log1p((top - bottom) / bottom)


def value(parameters: Strided, buffer: Strided, group: int) -> float:
    total = 0.0
    for k in range(buffer.shape[1]):
        weight, v = parameters[WEIGHT, k], buffer[Buffer.RESULT, k]
        buffer[Buffer.RESULT, k] = v = weight if v > weight else v
        total -= parameters[BACKGROUND, k] * v + weight * parameters[COUNT, k] * _log_ratio(weight - v, weight)
    return total


def conjugate(parameters: Strided, buffer: Strided, group: int) -> float:
    total = 0.0
    for k in range(buffer.shape[1]):
        count, background, u = parameters[COUNT, k], parameters[BACKGROUND, k], buffer[Buffer.RESULT, k]
        buffer[Buffer.RESULT, k] = u = -background if u < -background else u
        total += parameters[WEIGHT, k] * (u + background - count - count * _log_ratio(u + background, count))
    return total
