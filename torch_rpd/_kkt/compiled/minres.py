"""MINRES on [[a, Aᵀ], [A, −b]] for some rows of A, with a diagonal scaling.

A vector has its n entries for the columns first, and from `split` on one for each of those rows.
"""

import math
from typing import Any

import numpy as np

from ..._kernels.cpu.compiling import subroutine
from ..._kernels.cpu.lanes import vectorised
from ..._kernels.cpu.rows import Pattern, add_row, row_dot
from . import rotation

# The scaled matrix is DIAGONAL + SCALE·[[0, Aᵀ], [A, 0]]·SCALE. Its off-diagonal part takes INPUT to OUTPUT.
SCALE, DIAGONAL, GOAL, SOLUTION, INPUT, OUTPUT, BASIS, EARLIER_BASIS, DIRECTION, EARLIER_DIRECTION = np.arange(10)
SLOTS = 10
rotate, most_iterations = subroutine(rotation.rotate), subroutine(rotation.most_iterations)
_NULL_LEVEL = rotation.null_level(2.2e-16)


@subroutine
def _multiply(
    values: np.ndarray, pattern: Pattern, active: np.ndarray, slots: np.ndarray, split: int, squares: tuple
) -> None:
    """For a projection, each basis vector lies in one of the two parts, which `squares` shows. That halves the work."""
    for k, j in enumerate(active):
        if squares[0] > 1e-26 * squares[1]:
            slots[OUTPUT, split + k] = row_dot(values, pattern, j, slots, INPUT)
        if squares[1] > 1e-26 * squares[0]:
            add_row(values, pattern, j, slots[INPUT, split + k], slots, OUTPUT)


@vectorised(lanes=8, sums=2)
def _start(slots: Any, parts: Any) -> tuple:
    goal = slots[GOAL]
    for slot in (SOLUTION, BASIS, DIRECTION, EARLIER_DIRECTION):
        slots[slot] = goal.zero()
    slots[EARLIER_BASIS] = goal
    return parts[0] * goal * goal, parts[1] * goal * goal


@vectorised(lanes=8)
def _next_basis(slots: Any, parts: Any, first: Any, second: Any) -> None:
    """EARLIER_BASIS holds the next vector, whose two parts are yet to be multiplied by these factors."""
    basis = slots[EARLIER_BASIS] * (parts[0] * first + parts[1] * second)
    slots[EARLIER_BASIS], slots[BASIS] = slots[BASIS], basis
    slots[INPUT], slots[OUTPUT] = slots[SCALE] * basis, basis.zero()


@vectorised(lanes=8, sums=1)
def _apply(slots: Any, beta: Any) -> Any:
    image = slots[DIAGONAL] * slots[BASIS] + slots[SCALE] * slots[OUTPUT] - beta * slots[EARLIER_BASIS]
    slots[EARLIER_BASIS] = image
    return image * slots[BASIS]


@vectorised(lanes=8, sums=2)
def _orthogonalise(slots: Any, parts: Any, alpha: Any) -> tuple:
    rest = slots[EARLIER_BASIS] - alpha * slots[BASIS]
    slots[EARLIER_BASIS] = rest
    return parts[0] * rest * rest, parts[1] * rest * rest


@vectorised(lanes=8)
def _descend(slots: Any, inverse_diagonal: Any, above: Any, far: Any, step: Any) -> None:
    direction = (slots[BASIS] - above * slots[DIRECTION] - far * slots[EARLIER_DIRECTION]) * inverse_diagonal
    slots[EARLIER_DIRECTION], slots[DIRECTION] = slots[DIRECTION], direction
    slots[SOLUTION] += step * direction


@vectorised(lanes=8)
def _pose_solution(slots: Any) -> None:
    slots[INPUT], slots[OUTPUT] = slots[SCALE] * slots[SOLUTION], slots[SCALE].zero()


@vectorised(lanes=8, sums=2)
def _residual(slots: Any) -> tuple:
    residual = slots[GOAL] - slots[DIAGONAL] * slots[SOLUTION] - slots[SCALE] * slots[OUTPUT]
    slots[BASIS] = residual
    return residual * residual, residual * slots[SOLUTION]


@vectorised(lanes=8)
def _finish(slots: Any, null_part: Any) -> None:
    slots[SOLUTION] = slots[SCALE] * (slots[SOLUTION] - null_part * slots[BASIS])


@subroutine
def minres(
    values: np.ndarray,
    pattern: Pattern,
    active: np.ndarray,
    slots: np.ndarray,
    parts: np.ndarray,
    split: int,
    tol: float,
) -> float:
    """Solve for GOAL, which is scaled, and leave the unscaled SOLUTION. Returns the relative residual.

    `parts` has two rows that mark the entries before and from `split`. A system with no solution gets the shortest
    least-squares one.
    """
    size, squares = split + len(active), _start(split + len(active), slots, parts)
    length = beta = remaining = math.sqrt(squares[0] + squares[1])
    if not length > 0:
        return length
    cosine, sine, pending, far, norm, is_singular = -1.0, 0.0, 0.0, 0.0, 0.0, False
    for _ in range(most_iterations(size)):
        keeps = squares[0] > 1e-26 * squares[1], squares[1] > 1e-26 * squares[0]
        _next_basis(size, slots, parts, keeps[0] / beta, keeps[1] / beta)
        _multiply(values, pattern, active, slots, split, squares)
        alpha = _apply(size, slots, beta)
        squares = _orthogonalise(size, slots, parts, alpha)
        beta = math.sqrt(squares[0] + squares[1])
        diagonal, above, next_far, pending, cosine, sine, response = rotate(alpha, beta, cosine, sine, pending)
        norm = max(norm, abs(alpha), beta)
        is_singular = not response > _NULL_LEVEL * norm
        if is_singular:
            break
        _descend(size, slots, 1 / diagonal, above, far, cosine * remaining)
        remaining, far = sine * remaining, next_far
        if remaining <= tol * length:
            break
    _pose_solution(size, slots)
    _multiply(values, pattern, active, slots, split, (1.0, 1.0))
    residual, overlap = _residual(size, slots)
    _finish(size, slots, overlap / residual if is_singular and residual > 0 else 0.0)
    return math.sqrt(residual) / length
