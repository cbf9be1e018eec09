"""MINRES on (Q + a)·u + Aᵀv = ∂L/∂x and A·u − b·v = ∂L/∂y, over the free entries with their curvatures a and b.

It needs no factor. A group has no curvature at hand, so its unknowns and its equations are multiplied by its S, for
which curvature·S = 1 − inverse step·S.
"""

import math
from typing import Any

from ..._formulas.limits import TRUSTED
from ..._formulas.minres import error_estimate, most_iterations, null_level, rotate
from ..._native.annotations import Indices
from ..._native.lanes import vectorised
from ..._native.routines import routine
from ..linalg.matrix import multiply
from ..sides import Slot, erase
from .linearise import GROUPED, PINNED, Newton, linearise, respond
from .passes import BACKWARD, FORWARD, Krylov, call_pass, split_of
from .state import NewtonState


class Minres(Krylov):
    """The scaled matrix is DIAGONAL + SCALE·[[0, Aᵀ], [A, 0]]·SCALE."""

    BASIS: int
    EARLIER_BASIS: int
    DIRECTION: int
    EARLIER_DIRECTION: int


_NULL_LEVEL = null_level(math.ulp(1.0))
# A part of a vector whose square is this far below the other's is rounding error.
_NEGLIGIBLE = 1e-26


@routine
def apply_groups(item: NewtonState, free: Indices, slot: int, step_factor: float) -> None:
    """v ← S·v on the groups' entries of a slot. With `step_factor` 1, the curvature's term is first added to v."""
    slots, split = item.slots, split_of(item.h.size)
    for side, grad, first, count, sign in (
        (item.h, item.h_grad, 0, item.h.size, step_factor),
        (item.J, item.J_grad, split, len(free), -step_factor),
    ):
        if side.is_family:
            continue
        erase(side.size, side.slots, Slot.SPARE)
        for k in range(count):
            j, place = free[k] if first else k, first + k
            side.slots[Slot.SPARE, j] = slots[slot, place]
            if sign != 0:
                unknown = slots[Krylov.SCALE, place] * slots[Minres.BASIS, place]
                side.slots[Slot.SPARE, j] += sign * (unknown - side.slots[Slot.METRIC, j] * slots[Krylov.INPUT, place])
        respond(side, grad, Slot.SPARE, Slot.SPARE)
        for k in range(count):
            j = free[k] if first else k
            if side.slots[Newton.CURVATURE, j] == GROUPED:
                slots[slot, first + k] = side.slots[Slot.SPARE, j]


@routine
def _pose(item: NewtonState, free: Indices, split: int, squares: int) -> bool:
    """Scale each side by the diagonal of its Schur complement, as far as the other side's curvature defines one.

    Returns whether there are groups.
    """
    slots, n, columns, rows = item.slots, item.h.size, item.h.slots, item.J.slots
    has_groups = has_flat_column = False
    for slot in range(Minres.COUNT):
        erase((split + len(free) + 7) // 8 * 8, slots, slot)  # whole vectors of the loops below
    for c in range(n):
        has_flat_column |= columns[Newton.CURVATURE, c] == 0 and columns[Newton.Q_DIAGONAL, c] == 0
        has_groups |= columns[Newton.CURVATURE, c] == GROUPED
    for k in range(len(free)):
        curvature, step = rows[Newton.CURVATURE, free[k]], rows[Slot.METRIC, free[k]]
        slots[Krylov.INPUT, split + k] = 1 / curvature if curvature > 0 else 1 / step if has_flat_column else 0.0
    call_pass(squares, item.A, free, slots, BACKWARD)
    for c in range(n):
        curvature, step = columns[Newton.CURVATURE, c], columns[Slot.METRIC, c]
        weight = slots[Krylov.OUTPUT, c] + curvature + columns[Newton.Q_DIAGONAL, c]
        weight = weight if curvature >= 0 and weight > 0 else step
        slots[Krylov.INPUT, c] = 1 / weight if curvature >= 0 or curvature == GROUPED else 0.0
        slots[Krylov.SCALE, c] = math.sqrt(step if curvature == GROUPED else slots[Krylov.INPUT, c])
        slots[Krylov.DIAGONAL, c] = curvature / weight if curvature > 0 else 0.0
        slots[Krylov.GOAL, c] = columns[Newton.GRAD, c]
    for c in range(split):
        slots[Krylov.IS_COLUMN, c] = 1
    call_pass(squares, item.A, free, slots, FORWARD)
    for k in range(len(free)):
        curvature, step, place = rows[Newton.CURVATURE, free[k]], rows[Slot.METRIC, free[k]], split + k
        weight = curvature + slots[Krylov.OUTPUT, place] if curvature + slots[Krylov.OUTPUT, place] > 0 else step
        slots[Krylov.SCALE, place] = math.sqrt(step if curvature == GROUPED else 1 / weight)
        slots[Krylov.DIAGONAL, place] = -curvature / weight if curvature > 0 else 0.0
        slots[Krylov.GOAL, place] = rows[Newton.GRAD, free[k]]
        has_groups |= curvature == GROUPED
    return has_groups


@vectorised(lanes=8, sums=2)
def _start(slots: Any) -> tuple:
    slots[Krylov.GOAL] = slots[Minres.EARLIER_BASIS] = goal = slots[Krylov.SCALE] * slots[Krylov.GOAL]
    return slots[Krylov.IS_COLUMN] * goal * goal, _is_row(slots) * goal * goal


def _is_row(slots: Any) -> Any:
    return -slots[Krylov.IS_COLUMN] + 1


@vectorised(lanes=8)
def _next_basis(slots: Any, first: Any, second: Any) -> None:
    """EARLIER_BASIS holds the next vector, whose two parts are yet to be multiplied by these factors."""
    basis = slots[Minres.EARLIER_BASIS] * (slots[Krylov.IS_COLUMN] * first + _is_row(slots) * second)
    slots[Minres.EARLIER_BASIS], slots[Minres.BASIS] = slots[Minres.BASIS], basis
    slots[Krylov.INPUT], slots[Krylov.OUTPUT] = slots[Krylov.SCALE] * basis, basis.zero()


@vectorised(lanes=8, sums=1)
def _apply(slots: Any, beta: Any) -> Any:
    image = (
        slots[Krylov.DIAGONAL] * slots[Minres.BASIS]
        + slots[Krylov.SCALE] * slots[Krylov.OUTPUT]
        - beta * slots[Minres.EARLIER_BASIS]
    )
    slots[Minres.EARLIER_BASIS] = image
    return image * slots[Minres.BASIS]


@vectorised(lanes=8, sums=2)
def _orthogonalise(slots: Any, alpha: Any) -> tuple:
    slots[Minres.EARLIER_BASIS] = rest = slots[Minres.EARLIER_BASIS] - alpha * slots[Minres.BASIS]
    return slots[Krylov.IS_COLUMN] * rest * rest, _is_row(slots) * rest * rest


@vectorised(lanes=8)
def _descend(slots: Any, inverse_diagonal: Any, above: Any, far: Any, step: Any) -> None:
    direction = (
        slots[Minres.BASIS] - above * slots[Minres.DIRECTION] - far * slots[Minres.EARLIER_DIRECTION]
    ) * inverse_diagonal
    slots[Minres.EARLIER_DIRECTION], slots[Minres.DIRECTION] = slots[Minres.DIRECTION], direction
    slots[Krylov.SOLUTION] += step * direction


@vectorised(lanes=8)
def _pose_solution(slots: Any) -> None:
    slots[Minres.BASIS] = slots[Krylov.SOLUTION]
    slots[Krylov.INPUT] = slots[Krylov.SCALE] * slots[Krylov.SOLUTION]
    slots[Krylov.OUTPUT] = slots[Krylov.SCALE].zero()


@vectorised(lanes=8, sums=3)
def _residual(slots: Any) -> tuple:
    slots[Minres.BASIS] = residual = (
        slots[Krylov.GOAL]
        - slots[Krylov.DIAGONAL] * slots[Krylov.SOLUTION]
        - slots[Krylov.SCALE] * slots[Krylov.OUTPUT]
    )
    return residual * residual, residual * slots[Krylov.SOLUTION], slots[Krylov.SOLUTION] * slots[Krylov.SOLUTION]


@vectorised(lanes=8)
def _finish(slots: Any, null_part: Any) -> None:
    slots[Krylov.SOLUTION] = slots[Krylov.SCALE] * (slots[Krylov.SOLUTION] - null_part * slots[Minres.BASIS])


@routine
def _multiply(item: NewtonState, free: Indices, task: int, has_groups: bool) -> None:
    if has_groups:
        apply_groups(item, free, Krylov.INPUT, 0.0)
    if item.Q.m:
        multiply(item.Q, item.slots, Krylov.OUTPUT, item.slots, Krylov.INPUT)
    call_pass(item.products, item.A, free, item.slots, task)
    if has_groups:
        apply_groups(item, free, Krylov.OUTPUT, 1.0)


@routine
def adjoint_by_minres(item: NewtonState, of_squares: int, tol: float) -> float:
    """From GRAD to ADJOINT on both sides. Returns its estimated error. `of_squares` is that pass's address.

    A system with no solution gets the shortest least-squares one.
    """
    slots, split = item.slots, split_of(item.h.size)
    linearise(item.h, item.h_grad, Slot.SLOPE, 1.0)
    linearise(item.J, item.J_grad, Slot.SLOPE, 1.0)
    count = 0
    for j in range(item.J.size):
        item.order[count] = j
        count += item.J.slots[Newton.CURVATURE, j] != PINNED
    free = item.order[:count]
    size, has_groups = split + count, _pose(item, free, split, of_squares)
    noise = 0.0
    if has_groups:
        # S may cancel a group's gradient, and the rounding error that it leaves is no right-hand side.
        for side in (item.h, item.J):
            for k in range(side.size):
                if side.slots[Newton.CURVATURE, k] == GROUPED:
                    noise += _NEGLIGIBLE * side.slots[Newton.GRAD, k] ** 2 / side.slots[Slot.METRIC, k]
        apply_groups(item, free, Krylov.GOAL, 0.0)
    squares = _start(size, slots)
    length = beta = remaining = 0.0 if squares[0] + squares[1] <= noise else math.sqrt(squares[0] + squares[1])
    cosine, sine, pending, far, norm, least, is_singular = -1.0, 0.0, 0.0, 0.0, 0.0, 1.0, False
    for _ in range(most_iterations(size) if length > 0 else 0):
        # For a projection each basis vector lies in one of the two parts, which halves the work.
        keeps = squares[0] > _NEGLIGIBLE * squares[1], squares[1] > _NEGLIGIBLE * squares[0]
        _next_basis(size, slots, keeps[0] / beta, keeps[1] / beta)
        _multiply(item, free, FORWARD * keeps[0] + BACKWARD * keeps[1], has_groups)
        alpha = _apply(size, slots, beta)
        squares = _orthogonalise(size, slots, alpha)
        beta = math.sqrt(squares[0] + squares[1])
        diagonal, above, next_far, pending, cosine, sine, response = rotate(alpha, beta, cosine, sine, pending)
        norm = max(norm, abs(alpha), beta)
        least = response if response < least else least
        is_singular = not response > _NULL_LEVEL * norm
        if is_singular:
            break
        _descend(size, slots, 1 / diagonal, above, far, cosine * remaining)
        remaining, far = sine * remaining, next_far
        if remaining <= tol * length:
            break
    _pose_solution(size, slots)
    _multiply(item, free, FORWARD + BACKWARD, has_groups)
    residual, overlap, square = _residual(size, slots)
    error = error_estimate(math.sqrt(residual), length, math.sqrt(square), least + _NULL_LEVEL) if length != 0 else 0.0
    _finish(size, slots, overlap / residual if is_singular and error > TRUSTED else 0.0)
    if has_groups:
        apply_groups(item, free, Krylov.SOLUTION, 0.0)
    erase(item.J.size, item.J.slots, Newton.ADJOINT)
    for c in range(item.h.size):
        item.h.slots[Newton.ADJOINT, c] = slots[Krylov.SOLUTION, c]
    for k in range(len(free)):
        item.J.slots[Newton.ADJOINT, free[k]] = slots[Krylov.SOLUTION, split + k]
    return error
