"""What the polars of the cones share. Each of their modules projects RESULT on the polar, between these passes."""

import math

import numpy as np

from ..._native.routines import inlined
from . import Buffer

SHIFT = 0
_EXPONENT_BITS = 0x7FF << 52
EPS, _TINY = math.ulp(1.0), float(np.finfo(np.float64).tiny)
# The last root is the first guess for the next if it is within this of 0. From further off, that takes longer.
NEAR = 16.0


@inlined
def normalise(buffer: np.ndarray, start: int, stop: int) -> float:
    """SAVED = RESULT over the power of 2 that is returned, as in `Polar.split`. That is NaN unless RESULT is finite."""
    top, check = _TINY, 0.0
    for k in range(start, stop):
        top, check = max(top, abs(buffer[Buffer.RESULT, k])), check + 0.0 * buffer[Buffer.RESULT, k]
    scale = np.int64(np.float64(top).view(np.int64) & _EXPONENT_BITS).view(np.float64) + check
    inverse = 1 / scale
    for k in range(start, stop):
        buffer[Buffer.SAVED, k] = buffer[Buffer.RESULT, k] * inverse if scale > 0 else 0.0
    return scale


@inlined
def multiply(buffer: np.ndarray, target: int, factor: float, source: int, start: int, stop: int) -> None:
    for k in range(start, stop):
        buffer[target, k] = factor * buffer[source, k]


@inlined
def begin_resolve(parameters: np.ndarray, buffer: np.ndarray) -> None:
    for k in range(buffer.shape[1]):
        buffer[Buffer.RESULT, k] = (buffer[Buffer.ARGUMENT, k] - parameters[SHIFT, k]) / buffer[Buffer.STEP, k]


def end_reverse(parameters: np.ndarray, parameters_grad: np.ndarray, buffer: np.ndarray) -> None:
    """ARGUMENT_GRAD holds the gradient of the point that was projected."""
    for k in range(buffer.shape[1]):
        inverse = 1 / buffer[Buffer.STEP, k]
        buffer[Buffer.ARGUMENT_GRAD, k] = grad = buffer[Buffer.ARGUMENT_GRAD, k] * inverse
        buffer[Buffer.STEP_GRAD, k] = -grad * (buffer[Buffer.ARGUMENT, k] - parameters[SHIFT, k]) * inverse
        parameters_grad[SHIFT, k] -= grad


def end_value(parameters: np.ndarray, buffer: np.ndarray) -> float:
    total = 0.0
    for k in range(buffer.shape[1]):
        total += parameters[SHIFT, k] * buffer[Buffer.RESULT, k]
    return total


def begin_conjugate(parameters: np.ndarray, buffer: np.ndarray) -> None:
    for k in range(buffer.shape[1]):
        buffer[Buffer.GIVEN, k] = buffer[Buffer.RESULT, k]
        buffer[Buffer.RESULT, k] -= parameters[SHIFT, k]


def end_conjugate(buffer: np.ndarray) -> float:
    for k in range(buffer.shape[1]):
        buffer[Buffer.RESULT, k] = buffer[Buffer.GIVEN, k] - buffer[Buffer.RESULT, k]
    return 0.0
