"""What the polars of the cones share. Each of their modules projects RESULT on the polar, between these passes."""

import math
from typing import Any

import numpy as np
from numba.extending import overload

from ....functions._terms import cone_equations as equations
from ..compiling import INLINED, inlined, share, subroutine
from . import ARGUMENT, ARGUMENT_GRAD, RESULT, SHARE, STEP, STEP_GRAD

SHIFT = 0
_EXPONENT_BITS = 0x7FF << 52
EPS, _TINY = math.ulp(1.0), float(np.finfo(np.float64).tiny)
# The last root is the first guess for the next if it is within this of 0. From further off, that takes longer.
NEAR = 16.0
# `conjugate` has no use for the gradients' rows.
_GIVEN = ARGUMENT_GRAD


def _compile_as(placeholder: Any, scalar: Any) -> None:
    def function(v: Any) -> Any:
        return scalar(v)

    def typed(v: Any) -> Any:
        return function

    overload(placeholder, jit_options=INLINED)(typed)


_compile_as(equations.exp, math.exp)
_compile_as(equations.log, math.log)
share(equations.clamp, equations.negligible, equations.refine)


@inlined
def normalise(buffer: np.ndarray, start: int, stop: int) -> float:
    """SHARE = RESULT over the power of 2 that is returned, as in `Polar.split`. That is NaN unless RESULT is finite."""
    top, check = _TINY, 0.0
    for k in range(start, stop):
        top, check = max(top, abs(buffer[RESULT, k])), check + 0.0 * buffer[RESULT, k]
    scale = np.int64(np.float64(top).view(np.int64) & _EXPONENT_BITS).view(np.float64) + check
    inverse = 1 / scale
    for k in range(start, stop):
        buffer[SHARE, k] = buffer[RESULT, k] * inverse if scale > 0 else 0.0
    return scale


@inlined
def multiply(buffer: np.ndarray, target: int, factor: float, source: int, start: int, stop: int) -> None:
    for k in range(start, stop):
        buffer[target, k] = factor * buffer[source, k]


@inlined
def begin_resolve(parameters: np.ndarray, buffer: np.ndarray) -> None:
    for k in range(buffer.shape[1]):
        buffer[RESULT, k] = (buffer[ARGUMENT, k] - parameters[SHIFT, k]) / buffer[STEP, k]


@subroutine
def end_reverse(parameters: np.ndarray, parameters_grad: np.ndarray, buffer: np.ndarray) -> None:
    """ARGUMENT_GRAD holds the gradient of the point that was projected."""
    for k in range(buffer.shape[1]):
        inverse = 1 / buffer[STEP, k]
        buffer[ARGUMENT_GRAD, k] = grad = buffer[ARGUMENT_GRAD, k] * inverse
        buffer[STEP_GRAD, k] = -grad * (buffer[ARGUMENT, k] - parameters[SHIFT, k]) * inverse
        parameters_grad[SHIFT, k] -= grad


@subroutine
def end_value(parameters: np.ndarray, buffer: np.ndarray) -> float:
    total = 0.0
    for k in range(buffer.shape[1]):
        total += parameters[SHIFT, k] * buffer[RESULT, k]
    return total


@subroutine
def begin_conjugate(parameters: np.ndarray, buffer: np.ndarray) -> None:
    for k in range(buffer.shape[1]):
        buffer[_GIVEN, k] = buffer[RESULT, k]
        buffer[RESULT, k] -= parameters[SHIFT, k]


@subroutine
def end_conjugate(buffer: np.ndarray) -> float:
    for k in range(buffer.shape[1]):
        buffer[RESULT, k] = buffer[_GIVEN, k] - buffer[RESULT, k]
    return 0.0
