"""The negative entropy, weight·v·log v. SAVED holds the result."""

import math

from ..._native.annotations import Strided
from . import Buffer
from .roots import entropy, solve_exponential

WEIGHT = 0
# It stands in for a weight of 0 in the prox, as in torch.
_LEAST_WEIGHT = 1e-123


def resolve(parameters: Strided, buffer: Strided, group: int, is_warm: bool) -> None:
    for k in range(buffer.shape[1]):
        weight = max(parameters[WEIGHT, k], _LEAST_WEIGHT)
        v = solve_exponential(buffer[Buffer.STEP, k] / weight, buffer[Buffer.ARGUMENT, k] / weight - 1)
        buffer[Buffer.RESULT, k] = buffer[Buffer.SAVED, k] = v


def reverse(parameters: Strided, parameters_grad: Strided, buffer: Strided, group: int) -> None:
    for k in range(buffer.shape[1]):
        v, weight = buffer[Buffer.SAVED, k], max(parameters[WEIGHT, k], _LEAST_WEIGHT)
        grad = buffer[Buffer.RESULT_GRAD, k] / (weight + buffer[Buffer.STEP, k] * v)
        buffer[Buffer.ARGUMENT_GRAD, k], buffer[Buffer.STEP_GRAD, k] = grad * v, -grad * v * v
        parameters_grad[WEIGHT, k] -= grad * (entropy(v) + v)


def value(parameters: Strided, buffer: Strided, group: int) -> float:
    total = 0.0
    for k in range(buffer.shape[1]):
        v = buffer[Buffer.RESULT, k]
        buffer[Buffer.RESULT, k] = v = 0.0 if v < 0 else v
        total += parameters[WEIGHT, k] * entropy(v)
    return total


def conjugate(parameters: Strided, buffer: Strided, group: int) -> float:
    total = 0.0
    for k in range(buffer.shape[1]):
        weight, y = parameters[WEIGHT, k], buffer[Buffer.RESULT, k]
        if weight > 0:
            total += weight * math.exp(y / weight - 1)
        elif y > 0:
            buffer[Buffer.RESULT, k] = 0.0
    return total
