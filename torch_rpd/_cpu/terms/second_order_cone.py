"""The polar of the second-order cone. SAVED holds the scaled point (t, u), and a group's first ALSO_SAVED holds ‖u‖."""

import math

import numpy as np

from ..._native.annotations import Strided
from . import Buffer, cone


def _project(buffer: np.ndarray, group: int) -> None:
    for start in range(0, buffer.shape[1], group):
        stop, square = start + group, 0.0
        scale = cone.normalise(buffer, start, stop)
        for k in range(start + 1, stop):
            square += buffer[Buffer.SAVED, k] ** 2
        t, length = buffer[Buffer.SAVED, start], math.sqrt(square)
        buffer[Buffer.ALSO_SAVED, start] = length
        if length <= abs(t):
            cone.multiply(buffer, Buffer.RESULT, 0.0 if t > 0 else scale, Buffer.SAVED, start, stop)
        else:
            cone.multiply(buffer, Buffer.RESULT, scale * ((length - t) / (2 * length)), Buffer.SAVED, start, stop)
            buffer[Buffer.RESULT, start] = scale * ((t - length) / 2)


def resolve(parameters: Strided, buffer: Strided, group: int, is_warm: bool) -> None:
    cone.begin_resolve(parameters, buffer)
    _project(buffer, group)


def value(parameters: Strided, buffer: Strided, group: int) -> float:
    _project(buffer, group)
    return cone.end_value(parameters, buffer)


def conjugate(parameters: Strided, buffer: Strided, group: int) -> float:
    cone.begin_conjugate(parameters, buffer)
    _project(buffer, group)
    return cone.end_conjugate(buffer)


def reverse(parameters: Strided, parameters_grad: Strided, buffer: Strided, group: int) -> None:
    for start in range(0, buffer.shape[1], group):
        stop, t, length = start + group, buffer[Buffer.SAVED, start], buffer[Buffer.ALSO_SAVED, start]
        if length < t or length <= -t:
            cone.multiply(buffer, Buffer.ARGUMENT_GRAD, 0.0 if t > 0 else 1.0, Buffer.RESULT_GRAD, start, stop)
            continue
        radial, axial, shrink = 0.0, buffer[Buffer.RESULT_GRAD, start], (length - t) / (2 * length)
        for k in range(start + 1, stop):
            radial += buffer[Buffer.RESULT_GRAD, k] * buffer[Buffer.SAVED, k]
        radial /= length
        outward = ((radial - axial) / 2 - shrink * radial) / length
        buffer[Buffer.ARGUMENT_GRAD, start] = (axial - radial) / 2
        for k in range(start + 1, stop):
            buffer[Buffer.ARGUMENT_GRAD, k] = shrink * buffer[Buffer.RESULT_GRAD, k] + outward * buffer[Buffer.SAVED, k]
    cone.end_reverse(parameters, parameters_grad, buffer)
