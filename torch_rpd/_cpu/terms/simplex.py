"""The indicator of simplices."""

import math

import numpy as np

from ..._native.annotations import Strided
from ..._native.routines import inlined
from . import Buffer

TOTAL = 0


def find_threshold(total: float, start: int, stop: int, buffer: np.ndarray) -> float:
    """Shift RESULT so that its largest entry is 0, and return the τ with Σ max(RESULT − τ, 0) = total.

    Michelot's method: Newton's from below, which ends once the support stops shrinking and needs no sorting.
    """
    top = -math.inf
    for j in range(start, stop):
        if buffer[Buffer.RESULT, j] > top:
            top = buffer[Buffer.RESULT, j]
    for j in range(start, stop):
        buffer[Buffer.RESULT, j] -= top
    threshold, previous = -total, math.inf
    while True:
        mass, count = 0.0, 0.0
        for j in range(start, stop):
            if not buffer[Buffer.RESULT, j] <= threshold:  # a NaN spreads to its group
                mass += buffer[Buffer.RESULT, j]
                count += 1.0
        if not 0.0 < count < previous:
            return threshold
        threshold, previous = (mass - total) / count, count


@inlined
def project(total: float, start: int, stop: int, buffer: np.ndarray) -> None:
    """Move the entries start..stop of RESULT onto the simplex."""
    threshold = find_threshold(total, start, stop, buffer)
    for k in range(start, stop):
        excess = buffer[Buffer.RESULT, k] - threshold
        buffer[Buffer.RESULT, k] = 0.0 if excess <= 0.0 else excess


def resolve(parameters: Strided, buffer: Strided, group: int, is_warm: bool) -> None:
    for start in range(0, buffer.shape[1], group):
        for k in range(start, start + group):
            buffer[Buffer.RESULT, k] = buffer[Buffer.ARGUMENT, k] / buffer[Buffer.STEP, k]
        project(parameters[TOTAL, start], start, start + group, buffer)


def reverse(parameters: Strided, parameters_grad: Strided, buffer: Strided, group: int) -> None:
    for start in range(0, buffer.shape[1], group):
        mass, count, inverse = 0.0, 0.0, 1 / buffer[Buffer.STEP, start]
        for k in range(start, start + group):
            if buffer[Buffer.RESULT, k] > 0.0:
                mass, count = mass + buffer[Buffer.RESULT_GRAD, k], count + 1.0
        mean = mass / count if count > 0.0 else 0.0
        parameters_grad[TOTAL, start] += mean
        for k in range(start, start + group):
            grad = (buffer[Buffer.RESULT_GRAD, k] - mean) * inverse if buffer[Buffer.RESULT, k] > 0.0 else 0.0
            buffer[Buffer.ARGUMENT_GRAD, k] = grad
            buffer[Buffer.STEP_GRAD, k] = -grad * buffer[Buffer.ARGUMENT, k] * inverse


def value(parameters: Strided, buffer: Strided, group: int) -> float:
    for start in range(0, buffer.shape[1], group):
        project(parameters[TOTAL, start], start, start + group, buffer)
    return 0.0


def conjugate(parameters: Strided, buffer: Strided, group: int) -> float:
    total = 0.0
    for start in range(0, buffer.shape[1], group):
        top = buffer[Buffer.RESULT, start]
        for k in range(start, start + group):
            top = max(top, buffer[Buffer.RESULT, k])
        total += parameters[TOTAL, start] * top
    return total
