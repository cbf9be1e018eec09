"""MINRES on a·u + Aᵀv = ∂L/∂x and A·u − b·v = ∂L/∂y, over the free entries with their curvatures a and b.

A vector has its n entries for the columns first, and from `split` on one for each free row. A group has no curvature
at hand, so its unknowns and its equations are multiplied by its S, for which curvature·S = 1 − inverse step·S.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.cpu.compiling import Indices, Table, TypeArgument, by_address, optional_routine, routine, share
from ..._kernels.cpu.lanes import PADDING, vectorised
from ..._kernels.cpu.matrix import Matrix, unpack
from ..._kernels.cpu.rows import add_row, add_squares, row_dot, square_dot
from ..._kernels.cpu.sides import METRIC, SPARE, Side, erase
from ..rotation import most_iterations, null_level, rotate
from .linearise import ADJOINT, CURVATURE, GRAD, GROUPED, respond

# The scaled matrix is DIAGONAL + SCALE·[[0, Aᵀ], [A, 0]]·SCALE. Its off-diagonal part takes INPUT to OUTPUT.
# IS_COLUMN is 1 before `split` and 0 from there on.
SCALE, DIAGONAL, GOAL, SOLUTION, INPUT, OUTPUT, BASIS, EARLIER_BASIS, DIRECTION, EARLIER_DIRECTION = range(10)
IS_COLUMN = 10
SLOTS = 11
_NULL_LEVEL = null_level(math.ulp(1.0))
# A part of a vector whose square is this far below the other's is rounding error.
_NEGLIGIBLE = 1e-26

share(rotate, most_iterations)


class System(NamedTuple):
    """`free` lists the free rows, and `passes` is the address of `over_free_rows`. The gradients serve as scratch."""

    A: Matrix
    passes: int
    h: Side
    J: Side
    h_grad: Table
    J_grad: Table
    free: Indices
    slots: Table


_FORWARD, _BACKWARD, _SQUARES_BY_ROW, _SQUARES_BY_COLUMN = 1, 2, 4, 8


@optional_routine
def over_free_rows(dtype: TypeArgument, index: TypeArgument, A: Matrix, free: Indices, slots: Table, task: int) -> None:
    """From one part of INPUT to the other part of OUTPUT, by A or by its squared entries. Columns are added to."""
    (values, pattern), split = unpack(dtype, index, A), -(-A.n // PADDING) * PADDING
    for k in range(len(free)):
        j, place = np.uint64(free[k]), np.uint64(split + k)
        if task & _FORWARD:
            slots[OUTPUT, place] = row_dot(values, pattern, j, slots, INPUT)
        if task & _BACKWARD:
            add_row(values, pattern, j, slots[INPUT, place], slots, OUTPUT)
        if task == _SQUARES_BY_ROW:
            slots[OUTPUT, place] = square_dot(values, pattern, j, slots, INPUT)
        if task == _SQUARES_BY_COLUMN and slots[INPUT, place] != 0:
            add_squares(values, pattern, j, slots[INPUT, place], slots, OUTPUT)


_call_passes = by_address(over_free_rows)


@optional_routine
def apply_groups(system: System, slot: int, step_factor: float) -> None:
    """v ← S·v on the groups' entries of a slot. With `step_factor` 1, the curvature's term is first added to v."""
    slots, split = system.slots, -(-system.h.size // PADDING) * PADDING
    for side, grad, first, count, sign in (
        (system.h, system.h_grad, 0, system.h.size, step_factor),
        (system.J, system.J_grad, split, len(system.free), -step_factor),
    ):
        if side.is_family:
            continue
        erase(side.size, side.slots, SPARE)
        for k in range(count):
            j, place = system.free[k] if first else k, first + k
            side.slots[SPARE, j] = slots[slot, place]
            if sign != 0:
                unknown = slots[SCALE, place] * slots[BASIS, place]
                side.slots[SPARE, j] += sign * (unknown - side.slots[METRIC, j] * slots[INPUT, place])
        respond(side, grad, SPARE, SPARE)
        for k in range(count):
            j = system.free[k] if first else k
            if side.slots[CURVATURE, j] == GROUPED:
                slots[slot, first + k] = side.slots[SPARE, j]


@routine
def _pose(system: System, split: int) -> bool:
    """Scale each side by the diagonal of its Schur complement, as far as the other side's curvature defines one.

    Returns whether there are groups.
    """
    slots, free, n, columns, rows = system.slots, system.free, system.h.size, system.h.slots, system.J.slots
    has_groups = has_flat_column = False
    for slot in range(SLOTS):
        erase((split + len(free) + 7) // 8 * 8, slots, slot)  # whole vectors of the loops below
    for c in range(n):
        has_flat_column |= columns[CURVATURE, c] == 0
        has_groups |= columns[CURVATURE, c] == GROUPED
    for k in range(len(free)):
        curvature, step = rows[CURVATURE, free[k]], rows[METRIC, free[k]]
        slots[INPUT, split + k] = 1 / curvature if curvature > 0 else 1 / step if has_flat_column else 0.0
    _call_passes(system.passes, None, None, system.A, free, slots, _SQUARES_BY_COLUMN)
    for c in range(n):
        curvature, step = columns[CURVATURE, c], columns[METRIC, c]
        weight = slots[OUTPUT, c] + curvature if curvature >= 0 and slots[OUTPUT, c] + curvature > 0 else step
        slots[INPUT, c] = 1 / weight if curvature >= 0 or curvature == GROUPED else 0.0
        slots[SCALE, c] = math.sqrt(step if curvature == GROUPED else slots[INPUT, c])
        slots[DIAGONAL, c] = curvature / weight if curvature > 0 else 0.0
        slots[GOAL, c] = columns[GRAD, c]
    for c in range(split):
        slots[IS_COLUMN, c] = 1
    _call_passes(system.passes, None, None, system.A, free, slots, _SQUARES_BY_ROW)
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


@vectorised(lanes=8, sums=2)
def _residual(slots: Any) -> tuple:
    slots[BASIS] = residual = slots[GOAL] - slots[DIAGONAL] * slots[SOLUTION] - slots[SCALE] * slots[OUTPUT]
    return residual * residual, residual * slots[SOLUTION]


@vectorised(lanes=8)
def _finish(slots: Any, null_part: Any) -> None:
    slots[SOLUTION] = slots[SCALE] * (slots[SOLUTION] - null_part * slots[BASIS])


@routine
def _multiply(system: System, task: int, has_groups: bool) -> None:
    if has_groups:
        apply_groups(system, INPUT, 0.0)
    _call_passes(system.passes, None, None, system.A, system.free, system.slots, task)
    if has_groups:
        apply_groups(system, OUTPUT, 1.0)


@routine
def minres(system: System, tol: float) -> float:
    """From GRAD to ADJOINT on both sides. Returns the relative residual.

    A system with no solution gets the shortest least-squares one.
    """
    slots, split = system.slots, -(-system.h.size // PADDING) * PADDING
    size, has_groups = split + len(system.free), _pose(system, split)
    noise = 0.0
    if has_groups:
        # S may cancel a group's gradient, and the rounding error that it leaves is no right-hand side.
        for side in (system.h, system.J):
            for k in range(side.size):
                if side.slots[CURVATURE, k] == GROUPED:
                    noise += _NEGLIGIBLE * side.slots[GRAD, k] ** 2 / side.slots[METRIC, k]
        apply_groups(system, GOAL, 0.0)
    squares = _start(size, slots)
    length = beta = remaining = 0.0 if squares[0] + squares[1] <= noise else math.sqrt(squares[0] + squares[1])
    cosine, sine, pending, far, norm, is_singular = -1.0, 0.0, 0.0, 0.0, 0.0, False
    for _ in range(most_iterations(size) if length > 0 else 0):
        # For a projection each basis vector lies in one of the two parts, which halves the work.
        keeps = squares[0] > _NEGLIGIBLE * squares[1], squares[1] > _NEGLIGIBLE * squares[0]
        _next_basis(size, slots, keeps[0] / beta, keeps[1] / beta)
        _multiply(system, _FORWARD * keeps[0] + _BACKWARD * keeps[1], has_groups)
        alpha = _apply(size, slots, beta)
        squares = _orthogonalise(size, slots, alpha)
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
    _multiply(system, _FORWARD + _BACKWARD, has_groups)
    residual, overlap = _residual(size, slots)
    _finish(size, slots, overlap / residual if is_singular and residual > 0 else 0.0)
    if has_groups:
        apply_groups(system, SOLUTION, 0.0)
    erase(system.J.size, system.J.slots, ADJOINT)
    for c in range(system.h.size):
        system.h.slots[ADJOINT, c] = slots[SOLUTION, c]
    for k in range(len(system.free)):
        system.J.slots[ADJOINT, system.free[k]] = slots[SOLUTION, split + k]
    return math.sqrt(residual) / length if length != 0 else 0.0
