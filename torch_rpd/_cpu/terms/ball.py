"""The indicator of balls. SAVED holds the vector from the center to the point that is projected."""

import math

import numpy as np

from ..._native.annotations import Strided
from ..._native.routines import inlined
from . import Buffer

RADIUS, CENTER = range(2)


@inlined
def _project(parameters: np.ndarray, buffer: np.ndarray, start: int, stop: int) -> None:
    square, radius = 0.0, parameters[RADIUS, start]
    for k in range(start, stop):
        buffer[Buffer.SAVED, k] = away = buffer[Buffer.RESULT, k] - parameters[CENTER, k]
        square += away * away
    if not square <= radius * radius:
        shrink = radius / math.sqrt(square)
        for k in range(start, stop):
            buffer[Buffer.RESULT, k] = parameters[CENTER, k] + shrink * buffer[Buffer.SAVED, k]


def resolve(parameters: Strided, buffer: Strided, group: int, is_warm: bool) -> None:
    for k in range(buffer.shape[1]):
        buffer[Buffer.RESULT, k] = buffer[Buffer.ARGUMENT, k] / buffer[Buffer.STEP, k]
    for start in range(0, buffer.shape[1], group):
        _project(parameters, buffer, start, start + group)


def reverse(parameters: Strided, parameters_grad: Strided, buffer: Strided, group: int) -> None:
    for start in range(0, buffer.shape[1], group):
        square, overlap, shrink, radial = 0.0, 0.0, 1.0, 0.0
        for k in range(start, start + group):
            square = square + buffer[Buffer.SAVED, k] ** 2
            overlap = overlap + buffer[Buffer.RESULT_GRAD, k] * buffer[Buffer.SAVED, k]
        radius, length, inverse_step = parameters[RADIUS, start], math.sqrt(square), 1 / buffer[Buffer.STEP, start]
        if length >= radius:
            inverse = 1 / length if length > 0.0 else 0.0
            parameters_grad[RADIUS, start] += overlap * inverse
            shrink, radial = radius * inverse, overlap * inverse * inverse
        for k in range(start, start + group):
            grad = shrink * (buffer[Buffer.RESULT_GRAD, k] - radial * buffer[Buffer.SAVED, k])
            parameters_grad[CENTER, k] += buffer[Buffer.RESULT_GRAD, k] - grad
            grad *= inverse_step
            buffer[Buffer.ARGUMENT_GRAD, k] = grad
            buffer[Buffer.STEP_GRAD, k] = -grad * buffer[Buffer.ARGUMENT, k] * inverse_step


def value(parameters: Strided, buffer: Strided, group: int) -> float:
    for start in range(0, buffer.shape[1], group):
        _project(parameters, buffer, start, start + group)
    return 0.0


def conjugate(parameters: Strided, buffer: Strided, group: int) -> float:
    total = 0.0
    for start in range(0, buffer.shape[1], group):
        square = 0.0
        for k in range(start, start + group):
            square += buffer[Buffer.RESULT, k] ** 2
            total += buffer[Buffer.RESULT, k] * parameters[CENTER, k]
        total += parameters[RADIUS, start] * math.sqrt(square)
    return total
