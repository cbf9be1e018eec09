"""Solving (Q + a)·u + Aᵀv = r and A·u − b·v = s over the free entries, with their curvatures a and b.

The factor is that of a regularised system, with D for a and 1/W for b. It preconditions the generalised conjugate
residual method, which is iterative refinement with each correction made orthogonal to the earlier ones.
The factor is a dense one of the smaller side's Gram matrix, or a sparse one of the whole system.
"""

import math
from typing import Any, NamedTuple

from ..._formulas.limits import DIRECTIONS, LEAST_PIVOT, NULL
from ..._native.annotations import Indices, Table
from ..._native.lanes import vectorised, where
from ..._native.routines import routine
from ..linalg.analysis import Structure
from ..linalg.cholesky import Cholesky, factorise, substitute
from ..linalg.ldl import factor_system, solve_system
from ..linalg.matrix import multiply
from ..linalg.storage import Matrix
from ..sides import assign, erase
from .passes import BACKWARD, FORWARD, Gcr, Krylov, call_gram, call_pass, split_of

SLOTS = Gcr.FIRST_DIRECTION + 2 * DIRECTIONS


class Factored(NamedTuple):
    """`products` is the cell of the pass of that name.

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
    """From the columns and the free rows to all columns and rows."""
    slots, n, split = system.slots, system.A.n, split_of(system.A.n)
    assign(n, slots, Gcr.UNPACKED, 1.0, source)
    for j in range(system.A.m):
        slots[Gcr.UNPACKED, n + j] = pinned
    for k in range(len(system.free)):
        slots[Gcr.UNPACKED, n + system.free[k]] = slots[source, split + k]


@vectorised(lanes=4)
def _signed_diagonal(slots: Any) -> None:
    slots[Gcr.WORK] = where(slots[Krylov.IS_COLUMN] > 0, 1, -1) / slots[Gcr.WEIGHT]


@routine
def factor(system: Factored, gram: int) -> None:
    n, count, table, slots = system.A.n, len(system.free), system.factor, system.slots
    if system.structure.table_rows:
        _signed_diagonal(split_of(n) + count, slots)
        _spread(system, Gcr.WORK, -math.inf)
        factor_system(system.structure, system.A, system.Q, slots[Gcr.UNPACKED], table[0], slots[Gcr.WORK])
        return
    order, first = (count, split_of(n)) if count <= n else (n, 0)
    for k in range(order + 4):
        erase(order + 4, table, Cholesky.FIRST_ROW + k)
    call_gram(gram, system.A, system.free, system.slots, Gcr.WEIGHT, table)
    for k in range(order):
        table[Cholesky.FIRST_ROW + k, k] += 1 / system.slots[Gcr.WEIGHT, first + k]
        table[Cholesky.SIGN, k], table[Cholesky.LEAST, k] = 1, LEAST_PIVOT * table[Cholesky.FIRST_ROW + k, k]
    factorise(table, order)


@vectorised(lanes=4)
def _weigh_residual(slots: Any) -> None:
    slots[Krylov.INPUT], slots[Krylov.OUTPUT] = slots[Gcr.WEIGHT] * slots[Gcr.RESIDUAL], slots[Gcr.WEIGHT].zero()


@vectorised(lanes=4)
def _substitute_back(slots: Any, target: Any, columns_are_solved: Any) -> None:
    rest = slots[Gcr.WEIGHT] * (slots[Gcr.RESIDUAL] - slots[Krylov.OUTPUT])
    by_rows = where(slots[Krylov.IS_COLUMN] > 0, rest, slots[Krylov.INPUT])
    by_columns = where(slots[Krylov.IS_COLUMN] > 0, slots[Krylov.INPUT], -rest)
    slots[target] = where(slots[Gcr.WEIGHT] > 0, where(columns_are_solved > 0, by_columns, by_rows), 0)


@routine
def precondition(system: Factored, target: int) -> None:
    """slots[target] = the solution of the regularised system for RESIDUAL."""
    slots, table, n, count = system.slots, system.factor, system.A.n, len(system.free)
    size, is_by_rows = split_of(n) + count, count <= n
    if system.structure.table_rows:
        _spread(system, Gcr.RESIDUAL, 0.0)
        solve_system(system.structure, table[0], slots[Gcr.UNPACKED], slots[Gcr.WORK])
        erase(size, slots, target)
        for k in range(n):
            slots[target, k] = slots[Gcr.UNPACKED, k]
        for k in range(count):
            slots[target, size - count + k] = slots[Gcr.UNPACKED, n + system.free[k]]
        return
    order, first, sign = (count, size - count, -1.0) if is_by_rows else (n, 0, 1.0)
    _weigh_residual(size, slots)
    call_pass(system.products, system.A, system.free, slots, FORWARD if is_by_rows else BACKWARD)
    for k in range(order):
        table[Cholesky.VECTOR, k] = slots[Krylov.OUTPUT, first + k] + sign * slots[Gcr.RESIDUAL, first + k]
    substitute(table, order)
    for k in range(order):
        slots[Krylov.INPUT, first + k] = table[Cholesky.VECTOR, k]
    call_pass(system.products, system.A, system.free, slots, BACKWARD if is_by_rows else FORWARD)
    _substitute_back(size, slots, target, sign)


@vectorised(lanes=4)
def _pose(slots: Any, source: Any) -> None:
    slots[source] = slots[Krylov.INPUT] = where(slots[Krylov.SCALE] > 0, slots[source], 0)
    slots[Krylov.OUTPUT] = slots[Krylov.DIAGONAL].zero()


@vectorised(lanes=4)
def _image(slots: Any, target: Any) -> None:
    slots[target] = where(
        slots[Krylov.SCALE] > 0, slots[Krylov.OUTPUT] + slots[Krylov.DIAGONAL] * slots[Krylov.INPUT], 0
    )


@vectorised(lanes=4, sums=1)
def _dot(slots: Any, first: Any, second: Any) -> Any:
    return slots[Krylov.SCALE] * slots[first] * slots[second]


@vectorised(lanes=4, sums=1)
def _square_of_unknowns(slots: Any, slot: Any) -> Any:
    return where(slots[Krylov.SCALE] > 0, slots[slot] * slots[slot] / slots[Krylov.SCALE], 0)


@vectorised(lanes=4)
def _add(slots: Any, target: Any, factor: Any, source: Any) -> None:
    slots[target] += factor * slots[source]


@routine
def _multiply(system: Factored, size: int, target: int, source: int) -> None:
    _pose(size, system.slots, source)
    if system.Q.m:
        multiply(system.Q, system.slots, Krylov.OUTPUT, system.slots, Krylov.INPUT)
    call_pass(system.products, system.A, system.free, system.slots, FORWARD + BACKWARD)
    _image(size, system.slots, target)


@routine
def refine(system: Factored, share: float, floor: float, cycles: int) -> float:
    """From GOAL to SOLUTION, until the residual is that `share` of the goal, or `floor`. Returns the share reached."""
    slots, size = system.slots, split_of(system.A.n) + len(system.free)
    erase(size, slots, Krylov.SOLUTION)
    assign(size, slots, Gcr.RESIDUAL, 1.0, Krylov.GOAL)
    goal = square = _dot(size, slots, Krylov.GOAL, Krylov.GOAL)
    enough = share * share * goal + floor * floor
    for _ in range(cycles):
        before = square
        for new in range(Gcr.FIRST_DIRECTION, SLOTS, 2):
            if not square > enough:
                break
            precondition(system, new)
            _multiply(system, size, new + 1, new)
            for old in range(Gcr.FIRST_DIRECTION, new, 2):
                overlap = -_dot(size, slots, new + 1, old + 1)
                _add(size, slots, new, overlap, old)
                _add(size, slots, new + 1, overlap, old + 1)
            length = _dot(size, slots, new + 1, new + 1)
            if not length > NULL * NULL * _square_of_unknowns(size, slots, new):
                break
            assign(size, slots, new, 1 / math.sqrt(length), new)
            assign(size, slots, new + 1, 1 / math.sqrt(length), new + 1)
            step = _dot(size, slots, Gcr.RESIDUAL, new + 1)
            _add(size, slots, Krylov.SOLUTION, step, new)
            _add(size, slots, Gcr.RESIDUAL, -step, new + 1)
            square = _dot(size, slots, Gcr.RESIDUAL, Gcr.RESIDUAL)
        if cycles > 1:
            _multiply(system, size, Gcr.RESIDUAL, Krylov.SOLUTION)
            assign(size, slots, Gcr.RESIDUAL, -1.0, Gcr.RESIDUAL)
            _add(size, slots, Gcr.RESIDUAL, 1.0, Krylov.GOAL)
            square = _dot(size, slots, Gcr.RESIDUAL, Gcr.RESIDUAL)
        if not 1e4 * enough < square < 0.25 * before:
            break
    return math.sqrt(square / goal) if goal != 0 else 0.0
