"""A simplex whose step from POINT measures distance by the relative entropy."""

import math

import numpy as np

from ..._native.annotations import Strided
from . import Buffer
from .simplex import TOTAL, conjugate, value

__all__ = ["conjugate", "resolve", "reverse", "value"]

_SMALLEST_SHARE = float(np.finfo(np.float64).tiny) ** 0.5  # as `smallest_share` of `functions/_simplex.py`


def resolve(parameters: Strided, buffer: Strided, group: int, is_warm: bool) -> None:
    """total·softmax(log POINT − POINT + ARGUMENT/STEP): the Euclidean step's move, made in the logarithm."""
    for start in range(0, buffer.shape[1], group):
        top, mass = -math.inf, 0.0
        for k in range(start, start + group):
            v = buffer[Buffer.POINT, k]
            logit = math.log(_SMALLEST_SHARE if v < _SMALLEST_SHARE else v) + (
                buffer[Buffer.ARGUMENT, k] / buffer[Buffer.STEP, k] - v
            )
            buffer[Buffer.SAVED, k] = logit
            if logit > top:
                top = logit
        for k in range(start, start + group):
            buffer[Buffer.SAVED, k] = math.exp(buffer[Buffer.SAVED, k] - top)
            mass += buffer[Buffer.SAVED, k]
        for k in range(start, start + group):
            buffer[Buffer.SAVED, k] /= mass
            buffer[Buffer.RESULT, k] = parameters[TOTAL, start] * buffer[Buffer.SAVED, k]


def reverse(parameters: Strided, parameters_grad: Strided, buffer: Strided, group: int) -> None:
    """Also writes to POINT_GRAD what reaches POINT other than through ARGUMENT."""
    for start in range(0, buffer.shape[1], group):
        mean = 0.0
        for k in range(start, start + group):
            mean += buffer[Buffer.SAVED, k] * buffer[Buffer.RESULT_GRAD, k]
        parameters_grad[TOTAL, start] += mean
        for k in range(start, start + group):
            v = buffer[Buffer.POINT, k]
            t = buffer[Buffer.STEP, k]
            grad = buffer[Buffer.RESULT, k] * (buffer[Buffer.RESULT_GRAD, k] - mean)
            buffer[Buffer.POINT_GRAD, k] = (0.0 if v < _SMALLEST_SHARE else grad / v) - grad
            buffer[Buffer.ARGUMENT_GRAD, k] = grad / t
            buffer[Buffer.STEP_GRAD, k] = -grad * buffer[Buffer.ARGUMENT, k] / (t * t)
