"""The scalar family. The first two functions, on entry j of a table, also serve the steps directly."""

import math

import numpy as np

from ....functions._terms.packed import CURVATURE, KINK, LEFT, LOWER, OFFSET, RIGHT, UPPER
from ..compiling import Strided, inlined
from . import ARGUMENT, ARGUMENT_GRAD, RESULT, RESULT_GRAD, STEP, STEP_GRAD

INF = math.inf


@inlined
def resolve_family(table: np.ndarray, j: int, r: float, t: float) -> float:
    """argmin g(v) + t/2·v² − r·v for entry j."""
    kink = table[KINK, j]
    pull = r - t * kink
    slope = min(max(pull, table[LEFT, j]), table[RIGHT, j])
    # The reciprocal does not wait for r, which keeps the division off the critical path.
    return min(max(kink + (pull - slope) * (1 / (t + table[CURVATURE, j])), table[LOWER, j]), table[UPPER, j])


@inlined
def reverse_family(table: np.ndarray, table_grad: np.ndarray, j: int, r: float, t: float, grad: float) -> float:
    """The gradient of r, given that of the result v; t's is −v times it. Adds the parameters' to `table_grad`."""
    kink, curvature = table[KINK, j], table[CURVATURE, j]
    pull = r - t * kink
    slope = min(max(pull, table[LEFT, j]), table[RIGHT, j])
    inverse = 1 / (t + curvature)
    away = (pull - slope) * inverse
    if kink + away <= table[LOWER, j]:
        table_grad[LOWER, j] += grad
    elif kink + away >= table[UPPER, j]:
        table_grad[UPPER, j] += grad
    elif table[LEFT, j] <= pull < table[RIGHT, j]:
        table_grad[KINK, j] += grad
    else:
        r_grad = grad * inverse
        table_grad[RIGHT if pull >= table[RIGHT, j] else LEFT, j] -= r_grad
        table_grad[CURVATURE, j] -= r_grad * away
        table_grad[KINK, j] += r_grad * curvature
        return r_grad
    return 0.0


@inlined
def _tilted_value(table: np.ndarray, j: int, v: float, tilt: float) -> float:
    """g(v) − tilt·(v − kink)."""
    away = v - table[KINK, j]
    slope = table[LEFT, j] if away < 0 else table[RIGHT, j]
    return ((slope if abs(slope) < INF else 0.0) - tilt + 0.5 * table[CURVATURE, j] * away) * away + table[OFFSET, j]


def resolve(parameters: Strided, buffer: Strided, group: int, is_warm: bool) -> None:
    for k in range(buffer.shape[1]):
        buffer[RESULT, k] = resolve_family(parameters, k, buffer[ARGUMENT, k], buffer[STEP, k])


def reverse(parameters: Strided, parameters_grad: Strided, buffer: Strided, group: int) -> None:
    for k in range(buffer.shape[1]):
        r, t = buffer[ARGUMENT, k], buffer[STEP, k]
        grad = reverse_family(parameters, parameters_grad, k, r, t, buffer[RESULT_GRAD, k])
        buffer[ARGUMENT_GRAD, k], buffer[STEP_GRAD, k] = grad, -grad * buffer[RESULT, k]


def value(parameters: Strided, buffer: Strided, group: int) -> float:
    total = 0.0
    for k in range(buffer.shape[1]):
        lower = max(parameters[LOWER, k], parameters[KINK, k] if parameters[LEFT, k] == -INF else -INF)
        upper = min(parameters[UPPER, k], parameters[KINK, k] if parameters[RIGHT, k] == INF else INF)
        buffer[RESULT, k] = v = min(max(buffer[RESULT, k], lower), upper)
        total += _tilted_value(parameters, k, v, 0.0)
    return total


def conjugate(parameters: Strided, buffer: Strided, group: int) -> float:
    total = 0.0
    for k in range(buffer.shape[1]):
        left, right, curvature = parameters[LEFT, k], parameters[RIGHT, k], parameters[CURVATURE, k]
        lower, upper, kink, slope = parameters[LOWER, k], parameters[UPPER, k], parameters[KINK, k], buffer[RESULT, k]
        if curvature == 0:
            slope = min(max(slope, left if lower == -INF else -INF), right if upper == INF else INF)
        excess = slope - min(max(slope, left), right)
        best = min(max(kink + (excess / abs(curvature) if excess != 0 else 0.0), lower), upper)
        buffer[RESULT, k] = slope
        total += slope * kink - _tilted_value(parameters, k, best, slope)
    return total
