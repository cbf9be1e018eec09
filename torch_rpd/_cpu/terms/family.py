"""The scalar family. The first two functions, on entry j of a table, also serve the steps directly."""

import numpy as np

from ..._formulas.elementwise import INF
from ..._formulas.pieces import Param
from ..._native.annotations import Strided
from ..._native.routines import inlined
from . import Buffer


@inlined
def resolve_family(table: np.ndarray, j: int, r: float, t: float) -> float:
    """argmin g(v) + t/2·v² − r·v for entry j."""
    kink = table[Param.KINK, j]
    pull = r - t * kink
    slope = min(max(pull, table[Param.LEFT, j]), table[Param.RIGHT, j])
    # The reciprocal does not wait for r, which keeps the division off the critical path.
    return min(
        max(kink + (pull - slope) * (1 / (t + table[Param.CURVATURE, j])), table[Param.LOWER, j]), table[Param.UPPER, j]
    )


@inlined
def reverse_family(table: np.ndarray, table_grad: np.ndarray, j: int, r: float, t: float, grad: float) -> float:
    """The gradient of r, given that of the result v; t's is −v times it. Adds the parameters' to `table_grad`."""
    kink, curvature = table[Param.KINK, j], table[Param.CURVATURE, j]
    pull = r - t * kink
    slope = min(max(pull, table[Param.LEFT, j]), table[Param.RIGHT, j])
    inverse = 1 / (t + curvature)
    away = (pull - slope) * inverse
    if kink + away <= table[Param.LOWER, j]:
        table_grad[Param.LOWER, j] += grad
    elif kink + away >= table[Param.UPPER, j]:
        table_grad[Param.UPPER, j] += grad
    elif table[Param.LEFT, j] <= pull < table[Param.RIGHT, j]:
        table_grad[Param.KINK, j] += grad
    else:
        r_grad = grad * inverse
        table_grad[Param.RIGHT if pull >= table[Param.RIGHT, j] else Param.LEFT, j] -= r_grad
        table_grad[Param.CURVATURE, j] -= r_grad * away
        table_grad[Param.KINK, j] += r_grad * curvature
        return r_grad
    return 0.0


@inlined
def _tilted_value(table: np.ndarray, j: int, v: float, tilt: float) -> float:
    """g(v) − tilt·(v − kink)."""
    away = v - table[Param.KINK, j]
    slope = table[Param.LEFT, j] if away < 0 else table[Param.RIGHT, j]
    return ((slope if abs(slope) < INF else 0.0) - tilt + 0.5 * table[Param.CURVATURE, j] * away) * away + table[
        Param.OFFSET, j
    ]


def resolve(parameters: Strided, buffer: Strided, group: int, is_warm: bool) -> None:
    for k in range(buffer.shape[1]):
        buffer[Buffer.RESULT, k] = resolve_family(parameters, k, buffer[Buffer.ARGUMENT, k], buffer[Buffer.STEP, k])


def reverse(parameters: Strided, parameters_grad: Strided, buffer: Strided, group: int) -> None:
    for k in range(buffer.shape[1]):
        r, t = buffer[Buffer.ARGUMENT, k], buffer[Buffer.STEP, k]
        grad = reverse_family(parameters, parameters_grad, k, r, t, buffer[Buffer.RESULT_GRAD, k])
        buffer[Buffer.ARGUMENT_GRAD, k], buffer[Buffer.STEP_GRAD, k] = grad, -grad * buffer[Buffer.RESULT, k]


def value(parameters: Strided, buffer: Strided, group: int) -> float:
    total = 0.0
    for k in range(buffer.shape[1]):
        lower = max(
            parameters[Param.LOWER, k], parameters[Param.KINK, k] if parameters[Param.LEFT, k] == -INF else -INF
        )
        upper = min(parameters[Param.UPPER, k], parameters[Param.KINK, k] if parameters[Param.RIGHT, k] == INF else INF)
        buffer[Buffer.RESULT, k] = v = min(max(buffer[Buffer.RESULT, k], lower), upper)
        total += _tilted_value(parameters, k, v, 0.0)
    return total


def conjugate(parameters: Strided, buffer: Strided, group: int) -> float:
    total = 0.0
    for k in range(buffer.shape[1]):
        left, right, curvature = parameters[Param.LEFT, k], parameters[Param.RIGHT, k], parameters[Param.CURVATURE, k]
        lower = parameters[Param.LOWER, k]
        upper = parameters[Param.UPPER, k]
        kink = parameters[Param.KINK, k]
        slope = buffer[Buffer.RESULT, k]
        if curvature == 0:
            slope = min(max(slope, left if lower == -INF else -INF), right if upper == INF else INF)
        excess = slope - min(max(slope, left), right)
        best = min(max(kink + (excess / abs(curvature) if excess != 0 else 0.0), lower), upper)
        buffer[Buffer.RESULT, k] = slope
        total += slope * kink - _tilted_value(parameters, k, best, slope)
    return total
