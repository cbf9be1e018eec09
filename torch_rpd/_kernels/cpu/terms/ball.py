"""The indicator of balls. SHARE holds the vector from the center to the point that is projected."""

import math

import numpy as np

from ..compiling import Strided, inlined
from . import ARGUMENT, ARGUMENT_GRAD, RESULT, RESULT_GRAD, SHARE, STEP, STEP_GRAD

RADIUS, CENTER = range(2)


@inlined
def _project(parameters: np.ndarray, buffer: np.ndarray, start: int, stop: int) -> None:
    square, radius = 0.0, parameters[RADIUS, start]
    for k in range(start, stop):
        buffer[SHARE, k] = away = buffer[RESULT, k] - parameters[CENTER, k]
        square += away * away
    if not square <= radius * radius:
        shrink = radius / math.sqrt(square)
        for k in range(start, stop):
            buffer[RESULT, k] = parameters[CENTER, k] + shrink * buffer[SHARE, k]


def resolve(parameters: Strided, buffer: Strided, group: int, is_warm: bool) -> None:
    for k in range(buffer.shape[1]):
        buffer[RESULT, k] = buffer[ARGUMENT, k] / buffer[STEP, k]
    for start in range(0, buffer.shape[1], group):
        _project(parameters, buffer, start, start + group)


def reverse(parameters: Strided, parameters_grad: Strided, buffer: Strided, group: int) -> None:
    for start in range(0, buffer.shape[1], group):
        square, overlap, shrink, radial = 0.0, 0.0, 1.0, 0.0
        for k in range(start, start + group):
            square, overlap = square + buffer[SHARE, k] ** 2, overlap + buffer[RESULT_GRAD, k] * buffer[SHARE, k]
        radius, length, inverse_step = parameters[RADIUS, start], math.sqrt(square), 1 / buffer[STEP, start]
        if length >= radius:
            inverse = 1 / length if length > 0.0 else 0.0
            parameters_grad[RADIUS, start] += overlap * inverse
            shrink, radial = radius * inverse, overlap * inverse * inverse
        for k in range(start, start + group):
            grad = shrink * (buffer[RESULT_GRAD, k] - radial * buffer[SHARE, k])
            parameters_grad[CENTER, k] += buffer[RESULT_GRAD, k] - grad
            grad *= inverse_step
            buffer[ARGUMENT_GRAD, k], buffer[STEP_GRAD, k] = grad, -grad * buffer[ARGUMENT, k] * inverse_step


def value(parameters: Strided, buffer: Strided, group: int) -> float:
    for start in range(0, buffer.shape[1], group):
        _project(parameters, buffer, start, start + group)
    return 0.0


def conjugate(parameters: Strided, buffer: Strided, group: int) -> float:
    total = 0.0
    for start in range(0, buffer.shape[1], group):
        square = 0.0
        for k in range(start, start + group):
            square += buffer[RESULT, k] ** 2
            total += buffer[RESULT, k] * parameters[CENTER, k]
        total += parameters[RADIUS, start] * math.sqrt(square)
    return total
