"""The polar of the second-order cone. SHARE holds the scaled point (t, u), and a group's first LOGIT holds ‖u‖."""

import math

import numpy as np

from ..compiling import Strided, subroutine
from . import ARGUMENT_GRAD, LOGIT, RESULT, RESULT_GRAD, SHARE, cone


@subroutine
def _project(buffer: np.ndarray, group: int) -> None:
    for start in range(0, buffer.shape[1], group):
        stop, square = start + group, 0.0
        scale = cone.normalise(buffer, start, stop)
        for k in range(start + 1, stop):
            square += buffer[SHARE, k] ** 2
        t, length = buffer[SHARE, start], math.sqrt(square)
        buffer[LOGIT, start] = length
        if length <= abs(t):
            cone.multiply(buffer, RESULT, 0.0 if t > 0 else scale, SHARE, start, stop)
        else:
            cone.multiply(buffer, RESULT, scale * ((length - t) / (2 * length)), SHARE, start, stop)
            buffer[RESULT, start] = scale * ((t - length) / 2)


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
        stop, t, length = start + group, buffer[SHARE, start], buffer[LOGIT, start]
        if length < t or length <= -t:
            cone.multiply(buffer, ARGUMENT_GRAD, 0.0 if t > 0 else 1.0, RESULT_GRAD, start, stop)
            continue
        radial, axial, shrink = 0.0, buffer[RESULT_GRAD, start], (length - t) / (2 * length)
        for k in range(start + 1, stop):
            radial += buffer[RESULT_GRAD, k] * buffer[SHARE, k]
        radial /= length
        outward = ((radial - axial) / 2 - shrink * radial) / length
        buffer[ARGUMENT_GRAD, start] = (axial - radial) / 2
        for k in range(start + 1, stop):
            buffer[ARGUMENT_GRAD, k] = shrink * buffer[RESULT_GRAD, k] + outward * buffer[SHARE, k]
    cone.end_reverse(parameters, parameters_grad, buffer)
