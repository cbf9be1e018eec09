"""`Term.step` for every built-in term, and its reverse.

`pieces` is int64 (k, 5), a `Piece` in each row; `table` is float64 (SLOTS, size); `buffer` is float64
(BUFFER_ROWS, ≥ size). The entries start..stop may span pieces, but must not cut a group.

The dispatch on kinds stands in the loops because each further level of calls makes numba optimise every callee again.
"""

import numpy as np

from ...functions._terms.packed import (
    BALL,
    CURVATURE,
    ENTROPY_SIMPLEX,
    FAMILY,
    INNER_DUAL,
    KINK,
    LOGISTIC,
    OUTER_DUAL,
    POISSON,
    QUADRATIC,
    RIGHT,
    SIMPLEX,
    SOFTMAX,
    TILT_CURVATURE,
    TILT_SLOPE,
    TILTED,
)
from .buffer_rows import (
    BUFFER_ROWS,
    CORE,
    CORE_GRAD,
    GRADIENT,
    GRADIENT_GRAD,
    POINT,
    POINT_GRAD,
    PULL,
    PULL_GRAD,
    RESULT,
    RESULT_GRAD,
    SCALE,
    SCALE_GRAD,
    STEP,
    STEP_GRAD,
)
from .compiling import inlined, subroutine
from .entropic import resolve_logistic, resolve_poisson, resolve_softmax, reverse_logistic, reverse_shares
from .family import resolve_family, reverse_family
from .sets import resolve_ball, resolve_simplex, reverse_ball, reverse_entropy, reverse_simplex, step_entropy

__all__ = [
    "BUFFER_ROWS",
    "GRADIENT",
    "GRADIENT_GRAD",
    "POINT",
    "POINT_GRAD",
    "RESULT",
    "RESULT_GRAD",
    "STEP",
    "STEP_GRAD",
    "reverse_pieces",
    "step_pieces",
]


@inlined
def _overlap(pieces: np.ndarray, index: int, start: int, stop: int) -> tuple[int, int, int, int, int]:
    """A piece cut down to start..stop, which may leave it empty."""
    kind, wrappers = pieces[index, 2], pieces[index, 4]
    if kind == ENTROPY_SIMPLEX and wrappers & (INNER_DUAL | OUTER_DUAL):
        kind = SIMPLEX  # Moreau's identity holds for the Euclidean distance
    return max(start, pieces[index, 0]), min(stop, pieces[index, 1]), kind, pieces[index, 3], wrappers


@subroutine
def step_pieces(pieces: np.ndarray, table: np.ndarray, start: int, stop: int, buffer: np.ndarray) -> None:
    """RESULT = `Term.step(POINT, GRADIENT, STEP)`. STEP must be constant within each group."""
    for index in range(pieces.shape[0]):
        first, last, kind, group, wrappers = _overlap(pieces, index, start, stop)
        while first < last:
            end = first + group
            for j in range(first, end):
                t = buffer[STEP, j]
                r = t * buffer[POINT, j] - buffer[GRADIENT, j]
                if wrappers & OUTER_DUAL:
                    r, t = r / t, 1 / t
                if wrappers & TILTED:
                    r, t = r - table[TILT_SLOPE, j], t + table[TILT_CURVATURE, j]
                if wrappers & INNER_DUAL:
                    r, t = r / t, 1 / t
                buffer[PULL, j] = r
                buffer[SCALE, j] = t

            if kind == FAMILY:
                buffer[CORE, first] = resolve_family(table, first, buffer[PULL, first], buffer[SCALE, first])
            elif kind == QUADRATIC:
                t, kink = buffer[SCALE, first], table[KINK, first]
                excess = buffer[PULL, first] - t * kink - table[RIGHT, first]
                buffer[CORE, first] = kink + excess / (t + table[CURVATURE, first])
            elif kind == LOGISTIC:
                resolve_logistic(table, first, buffer)
            elif kind == POISSON:
                resolve_poisson(table, first, buffer)
            elif kind == SOFTMAX:
                resolve_softmax(table, first, end, buffer)
            elif kind == SIMPLEX:
                resolve_simplex(table, first, end, buffer)
            elif kind == BALL:
                resolve_ball(table, first, end, buffer)
            else:
                step_entropy(table, first, end, buffer)

            for j in range(first, end):
                v = buffer[CORE, j]
                if wrappers & INNER_DUAL:
                    # Written as the sets round it, so that a group inside its ball comes out exactly 0.
                    v = (buffer[PULL, j] / buffer[SCALE, j] - v) * buffer[SCALE, j]
                if wrappers & OUTER_DUAL:
                    v = buffer[POINT, j] - (buffer[GRADIENT, j] + v) / buffer[STEP, j]
                buffer[RESULT, j] = v
            first = end


@subroutine
def reverse_pieces(
    pieces: np.ndarray, table: np.ndarray, table_grad: np.ndarray, start: int, stop: int, buffer: np.ndarray
) -> None:
    """From RESULT_GRAD, write POINT_GRAD, GRADIENT_GRAD and STEP_GRAD, and add to `table_grad`. Recomputes RESULT."""
    step_pieces(pieces, table, start, stop, buffer)
    for index in range(pieces.shape[0]):
        first, last, kind, group, wrappers = _overlap(pieces, index, start, stop)
        while first < last:
            end = first + group
            for j in range(first, end):
                grad = buffer[RESULT_GRAD, j]
                if wrappers & OUTER_DUAL:
                    grad /= -buffer[STEP, j]
                buffer[CORE_GRAD, j] = -grad * buffer[SCALE, j] if wrappers & INNER_DUAL else grad
                buffer[POINT_GRAD, j] = 0.0

            if kind in (FAMILY, QUADRATIC):
                t, v, grad = buffer[SCALE, first], buffer[CORE, first], buffer[CORE_GRAD, first]
                if kind == FAMILY:
                    grad = reverse_family(table, table_grad, first, buffer[PULL, first], t, grad)
                else:
                    grad /= t + table[CURVATURE, first]
                    table_grad[RIGHT, first] -= grad
                    table_grad[CURVATURE, first] -= grad * (v - table[KINK, first])
                    table_grad[KINK, first] += grad * table[CURVATURE, first]
                buffer[PULL_GRAD, first] = grad
                buffer[SCALE_GRAD, first] = -grad * v
            elif kind == LOGISTIC:
                reverse_logistic(table, table_grad, first, buffer)
            elif kind in (POISSON, SOFTMAX):
                reverse_shares(table, table_grad, first, end, kind == SOFTMAX, buffer)
            elif kind == SIMPLEX:
                reverse_simplex(table_grad, first, end, buffer)
            elif kind == BALL:
                reverse_ball(table, table_grad, first, end, buffer)
            else:
                reverse_entropy(table_grad, first, end, buffer)

            for j in range(first, end):
                t, grad = buffer[STEP, j], buffer[RESULT_GRAD, j]
                r_grad, t_grad = buffer[PULL_GRAD, j], buffer[SCALE_GRAD, j]
                if wrappers & INNER_DUAL:
                    # The result is PULL − CORE·SCALE, where PULL = r/t and SCALE = 1/t.
                    scale, inner_grad = buffer[SCALE, j], -grad / t if wrappers & OUTER_DUAL else grad
                    r_grad = (r_grad + inner_grad) * scale
                    t_grad = (inner_grad * buffer[CORE, j] - t_grad) * scale * scale - r_grad * buffer[PULL, j]
                if wrappers & TILTED:
                    table_grad[TILT_SLOPE, j] -= r_grad
                    table_grad[TILT_CURVATURE, j] += t_grad
                if wrappers & OUTER_DUAL:
                    moved = buffer[POINT, j] - buffer[GRADIENT, j] / t
                    t_grad = -(grad * buffer[RESULT, j] + r_grad * moved + t_grad / t) / t
                    r_grad = (r_grad + grad) / t
                buffer[POINT_GRAD, j] += r_grad * t
                buffer[GRADIENT_GRAD, j] = -r_grad
                buffer[STEP_GRAD, j] = t_grad + r_grad * buffer[POINT, j]
            first = end
