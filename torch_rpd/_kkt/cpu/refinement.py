"""Solving (Q + a)·u + Aᵀv = r and A·u − b·v = s over the free entries, with their curvatures a and b.

The factor is that of a regularised system, with D for a and 1/W for b. It preconditions the generalised conjugate
residual method, which is iterative refinement with each correction made orthogonal to the earlier ones.
The factor is a dense one of the smaller side's Gram matrix, or a sparse one of the whole system.
"""

import math
from typing import Any, NamedTuple

from ..._kernels.cpu.compiling import Indices, Table, routine
from ..._kernels.cpu.lanes import vectorised, where
from ..._kernels.cpu.matrix import Matrix, multiply
from ..._kernels.cpu.sides import assign, erase
from ..limits import DIRECTIONS, LEAST_PIVOT, NULL
from .analysis import Structure
from .cholesky import FIRST_ROW, LEAST, SIGN, VECTOR, factorise, substitute
from .ldl import factor_system, solve_system
from .passes import (
    BACKWARD,
    COMMON_SLOTS,
    DIAGONAL,
    FORWARD,
    GATHERED,
    GOAL,
    INPUT,
    IS_COLUMN,
    OUTPUT,
    SCALE,
    SOLUTION,
    call_gram,
    call_pass,
    split_of,
)

# DIAGONAL holds a and −b, and WEIGHT 1/D and W. SCALE weighs a squared residual, and is 0 for a pinned column.
# Each direction is followed by its image.
WEIGHT, RESIDUAL, FIRST_DIRECTION = range(COMMON_SLOTS, COMMON_SLOTS + 3)
# Two vectors by line, for the sparse factor. They take the place of those of `gram`.
_BY_LINE, _WORK = GATHERED + 1, GATHERED + 2
SLOTS = FIRST_DIRECTION + 2 * DIRECTIONS


class Factored(NamedTuple):
    """`products` is the address of the pass of that name.

    A sparse factor has a `structure`, and is one row of `factor`.
    """

    A: Matrix
    Q: Matrix
    structure: Structure
    products: int
    free: Indices
    slots: Table
    factor: Table


@routine
def _spread(system: Factored, source: int, pinned: float) -> None:
    """From the columns and the free rows to all lines."""
    slots, n, split = system.slots, system.A.n, split_of(system.A.n)
    assign(n, slots, _BY_LINE, 1.0, source)
    for j in range(system.A.m):
        slots[_BY_LINE, n + j] = pinned
    for k in range(len(system.free)):
        slots[_BY_LINE, n + system.free[k]] = slots[source, split + k]


@vectorised(lanes=4)
def _signed_diagonal(slots: Any) -> None:
    slots[_WORK] = where(slots[IS_COLUMN] > 0, 1, -1) / slots[WEIGHT]


@routine
def factor(system: Factored, gram: int) -> None:
    n, count, table, slots = system.A.n, len(system.free), system.factor, system.slots
    if system.structure.table_rows:
        _signed_diagonal(split_of(n) + count, slots)
        _spread(system, _WORK, -math.inf)
        factor_system(system.structure, system.A, system.Q, slots[_BY_LINE], table[0], slots[_WORK])
        return
    order, first = (count, split_of(n)) if count <= n else (n, 0)
    for k in range(order + 4):
        erase(order + 4, table, FIRST_ROW + k)
    call_gram(gram, None, None, system.A, system.free, system.slots, WEIGHT, table)
    for k in range(order):
        table[FIRST_ROW + k, k] += 1 / system.slots[WEIGHT, first + k]
        table[SIGN, k], table[LEAST, k] = 1, LEAST_PIVOT * table[FIRST_ROW + k, k]
    factorise(table, order)


@vectorised(lanes=4)
def _weigh_residual(slots: Any) -> None:
    slots[INPUT], slots[OUTPUT] = slots[WEIGHT] * slots[RESIDUAL], slots[WEIGHT].zero()


@vectorised(lanes=4)
def _substitute_back(slots: Any, target: Any, columns_are_solved: Any) -> None:
    rest = slots[WEIGHT] * (slots[RESIDUAL] - slots[OUTPUT])
    by_rows, by_columns = (
        where(slots[IS_COLUMN] > 0, rest, slots[INPUT]),
        where(slots[IS_COLUMN] > 0, slots[INPUT], -rest),
    )
    slots[target] = where(slots[WEIGHT] > 0, where(columns_are_solved > 0, by_columns, by_rows), 0)


@routine
def precondition(system: Factored, target: int) -> None:
    """slots[target] = the solution of the regularised system for RESIDUAL."""
    slots, table, n, count = system.slots, system.factor, system.A.n, len(system.free)
    size, is_by_rows = split_of(n) + count, count <= n
    if system.structure.table_rows:
        _spread(system, RESIDUAL, 0.0)
        solve_system(system.structure, table[0], slots[_BY_LINE], slots[_WORK])
        erase(size, slots, target)
        for k in range(n):
            slots[target, k] = slots[_BY_LINE, k]
        for k in range(count):
            slots[target, size - count + k] = slots[_BY_LINE, n + system.free[k]]
        return
    order, first, sign = (count, size - count, -1.0) if is_by_rows else (n, 0, 1.0)
    _weigh_residual(size, slots)
    call_pass(system.products, None, None, system.A, system.free, slots, FORWARD if is_by_rows else BACKWARD)
    for k in range(order):
        table[VECTOR, k] = slots[OUTPUT, first + k] + sign * slots[RESIDUAL, first + k]
    substitute(table, order)
    for k in range(order):
        slots[INPUT, first + k] = table[VECTOR, k]
    call_pass(system.products, None, None, system.A, system.free, slots, BACKWARD if is_by_rows else FORWARD)
    _substitute_back(size, slots, target, sign)


@vectorised(lanes=4)
def _pose(slots: Any, source: Any) -> None:
    slots[source] = slots[INPUT] = where(slots[SCALE] > 0, slots[source], 0)
    slots[OUTPUT] = slots[DIAGONAL].zero()


@vectorised(lanes=4)
def _image(slots: Any, target: Any) -> None:
    slots[target] = where(slots[SCALE] > 0, slots[OUTPUT] + slots[DIAGONAL] * slots[INPUT], 0)


@vectorised(lanes=4, sums=1)
def _dot(slots: Any, first: Any, second: Any) -> Any:
    return slots[SCALE] * slots[first] * slots[second]


@vectorised(lanes=4, sums=1)
def _square_of_unknowns(slots: Any, slot: Any) -> Any:
    return where(slots[SCALE] > 0, slots[slot] * slots[slot] / slots[SCALE], 0)


@vectorised(lanes=4)
def _add(slots: Any, target: Any, factor: Any, source: Any) -> None:
    slots[target] += factor * slots[source]


@routine
def _multiply(system: Factored, size: int, target: int, source: int) -> None:
    _pose(size, system.slots, source)
    if system.Q.m:
        multiply(system.Q, system.slots, OUTPUT, system.slots, INPUT)
    call_pass(system.products, None, None, system.A, system.free, system.slots, FORWARD + BACKWARD)
    _image(size, system.slots, target)


@routine
def refine(system: Factored, share: float, floor: float, cycles: int) -> float:
    """From GOAL to SOLUTION, until the residual is that `share` of the goal, or `floor`. Returns the share reached."""
    slots, size = system.slots, split_of(system.A.n) + len(system.free)
    erase(size, slots, SOLUTION)
    assign(size, slots, RESIDUAL, 1.0, GOAL)
    goal = square = _dot(size, slots, GOAL, GOAL)
    enough = share * share * goal + floor * floor
    for _ in range(cycles):
        before = square
        for new in range(FIRST_DIRECTION, SLOTS, 2):
            if not square > enough:
                break
            precondition(system, new)
            _multiply(system, size, new + 1, new)
            for old in range(FIRST_DIRECTION, new, 2):
                overlap = -_dot(size, slots, new + 1, old + 1)
                _add(size, slots, new, overlap, old)
                _add(size, slots, new + 1, overlap, old + 1)
            length = _dot(size, slots, new + 1, new + 1)
            if not length > NULL * NULL * _square_of_unknowns(size, slots, new):
                break
            assign(size, slots, new, 1 / math.sqrt(length), new)
            assign(size, slots, new + 1, 1 / math.sqrt(length), new + 1)
            step = _dot(size, slots, RESIDUAL, new + 1)
            _add(size, slots, SOLUTION, step, new)
            _add(size, slots, RESIDUAL, -step, new + 1)
            square = _dot(size, slots, RESIDUAL, RESIDUAL)
        if cycles > 1:
            _multiply(system, size, RESIDUAL, SOLUTION)
            assign(size, slots, RESIDUAL, -1.0, RESIDUAL)
            _add(size, slots, RESIDUAL, 1.0, GOAL)
            square = _dot(size, slots, RESIDUAL, RESIDUAL)
        if not 1e4 * enough < square < 0.25 * before:
            break
    return math.sqrt(square / goal) if goal != 0 else 0.0
