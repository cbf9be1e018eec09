"""A simplex whose step from POINT measures distance by the relative entropy."""

import math

import torch

from ....functions._simplex import smallest_share
from ..compiling import Strided
from . import ARGUMENT, ARGUMENT_GRAD, POINT, POINT_GRAD, RESULT, RESULT_GRAD, SHARE, STEP, STEP_GRAD
from .simplex import TOTAL, conjugate, value

__all__ = ["conjugate", "resolve", "reverse", "value"]

_SMALLEST_SHARE = smallest_share(torch.float64)


def resolve(parameters: Strided, buffer: Strided, group: int, is_warm: bool) -> None:
    """total·softmax(log POINT − POINT + ARGUMENT/STEP): the Euclidean step's move, made in the logarithm."""
    for start in range(0, buffer.shape[1], group):
        top, mass = -math.inf, 0.0
        for k in range(start, start + group):
            v = buffer[POINT, k]
            logit = math.log(_SMALLEST_SHARE if v < _SMALLEST_SHARE else v) + (
                buffer[ARGUMENT, k] / buffer[STEP, k] - v
            )
            buffer[SHARE, k] = logit
            if logit > top:
                top = logit
        for k in range(start, start + group):
            buffer[SHARE, k] = math.exp(buffer[SHARE, k] - top)
            mass += buffer[SHARE, k]
        for k in range(start, start + group):
            buffer[SHARE, k] /= mass
            buffer[RESULT, k] = parameters[TOTAL, start] * buffer[SHARE, k]


def reverse(parameters: Strided, parameters_grad: Strided, buffer: Strided, group: int) -> None:
    """Also writes to POINT_GRAD what reaches POINT other than through ARGUMENT."""
    for start in range(0, buffer.shape[1], group):
        mean = 0.0
        for k in range(start, start + group):
            mean += buffer[SHARE, k] * buffer[RESULT_GRAD, k]
        parameters_grad[TOTAL, start] += mean
        for k in range(start, start + group):
            v, t, grad = buffer[POINT, k], buffer[STEP, k], buffer[RESULT, k] * (buffer[RESULT_GRAD, k] - mean)
            buffer[POINT_GRAD, k] = (0.0 if v < _SMALLEST_SHARE else grad / v) - grad
            buffer[ARGUMENT_GRAD, k], buffer[STEP_GRAD, k] = grad / t, -grad * buffer[ARGUMENT, k] / (t * t)
