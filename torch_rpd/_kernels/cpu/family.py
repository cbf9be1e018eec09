"""The scalar family on one entry. `table` is (slots, size)."""

import numpy as np

from ...functions._terms.packed import CURVATURE, KINK, LEFT, LOWER, RIGHT, UPPER
from .compiling import inlined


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
