"""MINRES on (Q + a)·u + Aᵀv = ∂L/∂x and A·u − b·v = ∂L/∂y, over the free entries with their curvatures a and b.

It needs no factor. A group has no curvature at hand, so its unknowns and its equations are multiplied by its S, for
which curvature·S = 1 − inverse step·S.
"""

import math
from typing import Any

from ..._kernels.cpu.compiling import Indices, optional_routine, routine, share
from ..._kernels.cpu.lanes import vectorised
from ..._kernels.cpu.matrix import multiply
from ..._kernels.cpu.sides import METRIC, SLOPE, SPARE, erase
from ..limits import TRUSTED
from ..rotation import error_estimate, most_iterations, null_level, rotate
from .finish import Item
from .linearise import ADJOINT, CURVATURE, GRAD, GROUPED, PINNED, SMOOTH, linearise, respond
from .passes import (
    BACKWARD,
    COMMON_SLOTS,
    DIAGONAL,
    FORWARD,
    GOAL,
    INPUT,
    IS_COLUMN,
    OUTPUT,
    SCALE,
    SOLUTION,
    call_pass,
    split_of,
)

# The scaled matrix is DIAGONAL + SCALE·[[0, Aᵀ], [A, 0]]·SCALE.
BASIS, EARLIER_BASIS, DIRECTION, EARLIER_DIRECTION, SLOTS = range(COMMON_SLOTS, COMMON_SLOTS + 5)
_NULL_LEVEL = null_level(math.ulp(1.0))
# A part of a vector whose square is this far below the other's is rounding error.
_NEGLIGIBLE = 1e-26

share(error_estimate, rotate, most_iterations)


@optional_routine
def apply_groups(item: Item, free: Indices, slot: int, step_factor: float) -> None:
    """v ← S·v on the groups' entries of a slot. With `step_factor` 1, the curvature's term is first added to v."""
    slots, split = item.slots, split_of(item.h.size)
    for side, grad, first, count, sign in (
        (item.h, item.h_grad, 0, item.h.size, step_factor),
        (item.J, item.J_grad, split, len(free), -step_factor),
    ):
        if side.is_family:
            continue
        erase(side.size, side.slots, SPARE)
        for k in range(count):
            j, place = free[k] if first else k, first + k
            side.slots[SPARE, j] = slots[slot, place]
            if sign != 0:
                unknown = slots[SCALE, place] * slots[BASIS, place]
                side.slots[SPARE, j] += sign * (unknown - side.slots[METRIC, j] * slots[INPUT, place])
        respond(side, grad, SPARE, SPARE)
        for k in range(count):
            j = free[k] if first else k
            if side.slots[CURVATURE, j] == GROUPED:
                slots[slot, first + k] = side.slots[SPARE, j]


@routine
def _pose(item: Item, free: Indices, split: int, squares: int) -> bool:
    """Scale each side by the diagonal of its Schur complement, as far as the other side's curvature defines one.

    Returns whether there are groups.
    """
    slots, n, columns, rows = item.slots, item.h.size, item.h.slots, item.J.slots
    has_groups = has_flat_column = False
    for slot in range(SLOTS):
        erase((split + len(free) + 7) // 8 * 8, slots, slot)  # whole vectors of the loops below
    for c in range(n):
        has_flat_column |= columns[CURVATURE, c] == 0 and columns[SMOOTH, c] == 0
        has_groups |= columns[CURVATURE, c] == GROUPED
    for k in range(len(free)):
        curvature, step = rows[CURVATURE, free[k]], rows[METRIC, free[k]]
        slots[INPUT, split + k] = 1 / curvature if curvature > 0 else 1 / step if has_flat_column else 0.0
    call_pass(squares, None, None, item.A, free, slots, BACKWARD)
    for c in range(n):
        curvature, step = columns[CURVATURE, c], columns[METRIC, c]
        weight = slots[OUTPUT, c] + curvature + columns[SMOOTH, c]
        weight = weight if curvature >= 0 and weight > 0 else step
        slots[INPUT, c] = 1 / weight if curvature >= 0 or curvature == GROUPED else 0.0
        slots[SCALE, c] = math.sqrt(step if curvature == GROUPED else slots[INPUT, c])
        slots[DIAGONAL, c] = curvature / weight if curvature > 0 else 0.0
        slots[GOAL, c] = columns[GRAD, c]
    for c in range(split):
        slots[IS_COLUMN, c] = 1
    call_pass(squares, None, None, item.A, free, slots, FORWARD)
    for k in range(len(free)):
        curvature, step, place = rows[CURVATURE, free[k]], rows[METRIC, free[k]], split + k
        weight = curvature + slots[OUTPUT, place] if curvature + slots[OUTPUT, place] > 0 else step
        slots[SCALE, place] = math.sqrt(step if curvature == GROUPED else 1 / weight)
        slots[DIAGONAL, place] = -curvature / weight if curvature > 0 else 0.0
        slots[GOAL, place] = rows[GRAD, free[k]]
        has_groups |= curvature == GROUPED
    return has_groups


@vectorised(lanes=8, sums=2)
def _start(slots: Any) -> tuple:
    slots[GOAL] = slots[EARLIER_BASIS] = goal = slots[SCALE] * slots[GOAL]
    return slots[IS_COLUMN] * goal * goal, _is_row(slots) * goal * goal


def _is_row(slots: Any) -> Any:
    return -slots[IS_COLUMN] + 1


@vectorised(lanes=8)
def _next_basis(slots: Any, first: Any, second: Any) -> None:
    """EARLIER_BASIS holds the next vector, whose two parts are yet to be multiplied by these factors."""
    basis = slots[EARLIER_BASIS] * (slots[IS_COLUMN] * first + _is_row(slots) * second)
    slots[EARLIER_BASIS], slots[BASIS] = slots[BASIS], basis
    slots[INPUT], slots[OUTPUT] = slots[SCALE] * basis, basis.zero()


@vectorised(lanes=8, sums=1)
def _apply(slots: Any, beta: Any) -> Any:
    image = slots[DIAGONAL] * slots[BASIS] + slots[SCALE] * slots[OUTPUT] - beta * slots[EARLIER_BASIS]
    slots[EARLIER_BASIS] = image
    return image * slots[BASIS]


@vectorised(lanes=8, sums=2)
def _orthogonalise(slots: Any, alpha: Any) -> tuple:
    slots[EARLIER_BASIS] = rest = slots[EARLIER_BASIS] - alpha * slots[BASIS]
    return slots[IS_COLUMN] * rest * rest, _is_row(slots) * rest * rest


@vectorised(lanes=8)
def _descend(slots: Any, inverse_diagonal: Any, above: Any, far: Any, step: Any) -> None:
    direction = (slots[BASIS] - above * slots[DIRECTION] - far * slots[EARLIER_DIRECTION]) * inverse_diagonal
    slots[EARLIER_DIRECTION], slots[DIRECTION] = slots[DIRECTION], direction
    slots[SOLUTION] += step * direction


@vectorised(lanes=8)
def _pose_solution(slots: Any) -> None:
    slots[BASIS], slots[INPUT], slots[OUTPUT] = slots[SOLUTION], slots[SCALE] * slots[SOLUTION], slots[SCALE].zero()


@vectorised(lanes=8, sums=3)
def _residual(slots: Any) -> tuple:
    slots[BASIS] = residual = slots[GOAL] - slots[DIAGONAL] * slots[SOLUTION] - slots[SCALE] * slots[OUTPUT]
    return residual * residual, residual * slots[SOLUTION], slots[SOLUTION] * slots[SOLUTION]


@vectorised(lanes=8)
def _finish(slots: Any, null_part: Any) -> None:
    slots[SOLUTION] = slots[SCALE] * (slots[SOLUTION] - null_part * slots[BASIS])


@routine
def _multiply(item: Item, free: Indices, task: int, has_groups: bool) -> None:
    if has_groups:
        apply_groups(item, free, INPUT, 0.0)
    if item.Q.m:
        multiply(item.Q, item.slots, OUTPUT, item.slots, INPUT)
    call_pass(item.products, None, None, item.A, free, item.slots, task)
    if has_groups:
        apply_groups(item, free, OUTPUT, 1.0)


@optional_routine
def adjoint_by_minres(item: Item, of_squares: int, tol: float) -> float:
    """From GRAD to ADJOINT on both sides. Returns its estimated error. `of_squares` is that pass's address.

    A system with no solution gets the shortest least-squares one.
    """
    slots, split = item.slots, split_of(item.h.size)
    linearise(item.h, item.h_grad, SLOPE, 1.0)
    linearise(item.J, item.J_grad, SLOPE, 1.0)
    count = 0
    for j in range(item.J.size):
        item.order[count] = j
        count += item.J.slots[CURVATURE, j] != PINNED
    free = item.order[:count]
    size, has_groups = split + count, _pose(item, free, split, of_squares)
    noise = 0.0
    if has_groups:
        # S may cancel a group's gradient, and the rounding error that it leaves is no right-hand side.
        for side in (item.h, item.J):
            for k in range(side.size):
                if side.slots[CURVATURE, k] == GROUPED:
                    noise += _NEGLIGIBLE * side.slots[GRAD, k] ** 2 / side.slots[METRIC, k]
        apply_groups(item, free, GOAL, 0.0)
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
        apply_groups(item, free, SOLUTION, 0.0)
    erase(item.J.size, item.J.slots, ADJOINT)
    for c in range(item.h.size):
        item.h.slots[ADJOINT, c] = slots[SOLUTION, c]
    for k in range(len(free)):
        item.J.slots[ADJOINT, free[k]] = slots[SOLUTION, split + k]
    return error
