"""The adjoint of the optimality conditions of each item, on the entries of x and y that are free to move.

With their curvatures a and b, it solves a·u + Aᵀv = ∂L/∂x and A·u − b·v = ∂L/∂y. Then ∂L/∂A = −y·uᵀ − v·xᵀ.
"""

import math

import numpy as np

from ..._kernels.cpu.batch import clear
from ..._kernels.cpu.compiling import kernel, subroutine
from ..._kernels.cpu.family import reverse_family
from ..._kernels.cpu.lanes import PADDING
from ..._kernels.cpu.rows import Pattern, add_row, add_squares, own, row_dot, square_dot
from ..._kernels.cpu.separable import LOGISTIC_MARK
from ..._kernels.cpu.vectors import erase
from ...functions._terms.packed import CURVATURE, FIRST, SECOND
from .minres import DIAGONAL, GOAL, SCALE, SOLUTION, minres

# Slots of either side, as in the solver. BEND is the curvature of a free entry, and −1 for a pinned one.
POINT, SLOPE, STEP, BEND, SPARE = np.arange(5)
SIDE_SLOTS = 5


@subroutine
def _set_steps(item: tuple, pattern: Pattern, x: np.ndarray, y: np.ndarray) -> None:
    """The slopes, and inverse steps in which an error of x weighs as much as the same relative error of y."""
    values, h, _, columns, rows = item
    m, n = len(y), len(x)
    clear(columns)
    for c in range(n):
        columns[POINT, c] = x[c]
    total = x_size = y_size = curvature = 0.0
    for j in range(m):
        rows[POINT, j], rows[SLOPE, j] = y[j], row_dot(values, pattern, np.uint64(j), columns, POINT)
        total += add_squares(values, pattern, np.uint64(j), 1.0, columns, STEP)
        if y[j] != 0:
            add_row(values, pattern, np.uint64(j), -rows[POINT, j], columns, SLOPE)
    for c in range(n):
        columns[STEP, c] = columns[STEP, c] * (n / total) if columns[STEP, c] > 0 else 1.0
        columns[SPARE, c] = 1 / columns[STEP, c]
        x_size, curvature = x_size + columns[STEP, c] * columns[POINT, c] ** 2, curvature + h[CURVATURE, c] / n
    for j in range(m):
        metric = square_dot(values, pattern, np.uint64(j), columns, SPARE)
        rows[STEP, j] = metric if metric > 0 else total / m if total > 0 else 1.0
        y_size += rows[STEP, j] * rows[POINT, j] ** 2
    balance = max(curvature, math.sqrt(y_size / x_size) if x_size > 0 else 0.0)
    balance = balance if balance > 0 else 1.0
    for c in range(n):
        columns[STEP, c] *= balance
    for j in range(m):
        rows[STEP, j] /= balance


@subroutine
def _reverse_step(table: np.ndarray, table_grad: np.ndarray, side: np.ndarray, k: int, grad: float) -> float:
    return reverse_family(table, table_grad, k, side[STEP, k] * side[POINT, k] + side[SLOPE, k], side[STEP, k], grad)


@subroutine
def _find_free(table: np.ndarray, table_grad: np.ndarray, side: np.ndarray, size: int) -> None:
    """An entry is free if a proximal step responds to its slope. That also sorts out one that is nearly pinned."""
    for k in range(size):
        mark = table[CURVATURE, k]
        if mark >= 0:
            side[BEND, k] = mark if _reverse_step(table, table_grad, side, k, 1.0) != 0 else -1.0
            continue
        power = math.exp(-abs(side[SLOPE, k]) if mark == LOGISTIC_MARK else side[SLOPE, k])
        bend = ((1 + power) ** 2 if mark == LOGISTIC_MARK else 1.0) / (table[SECOND, k] * power)
        side[BEND, k] = bend if bend < 1e200 else -1.0
    clear(table_grad)


@subroutine
def _pose(item: tuple, pattern: Pattern, active: np.ndarray, slots: np.ndarray, split: int, grads: tuple) -> None:
    """Scale each side by the diagonal of its Schur complement, as far as the other side's curvature defines one."""
    values, _, _, columns, rows = item
    x_grad, y_grad = grads
    clear(slots[: GOAL + 1])
    erase(columns, SPARE)
    has_flat_column = False
    for c in range(len(x_grad)):
        has_flat_column |= columns[BEND, c] == 0
    for j in active:
        if rows[BEND, j] > 0:
            add_squares(values, pattern, j, 1 / rows[BEND, j], slots, SCALE)
        elif has_flat_column:
            add_squares(values, pattern, j, 1 / rows[STEP, j], columns, SPARE)
    for c in range(len(x_grad)):
        bend = columns[BEND, c]
        weight = slots[SCALE, c] + (bend if bend > 0 else columns[SPARE, c])
        columns[SPARE, c] = 0.0 if bend < 0 else 1 / (weight if weight > 0 else columns[STEP, c])
        slots[SCALE, c], slots[DIAGONAL, c] = math.sqrt(columns[SPARE, c]), bend * columns[SPARE, c]
        slots[GOAL, c] = slots[SCALE, c] * x_grad[c]
    for k, j in enumerate(active):
        weight = rows[BEND, j] + square_dot(values, pattern, j, columns, SPARE)
        weight = weight if weight > 0 else rows[STEP, j]
        slots[SCALE, split + k], slots[DIAGONAL, split + k] = 1 / math.sqrt(weight), -rows[BEND, j] / weight
        slots[GOAL, split + k] = slots[SCALE, split + k] * y_grad[j]


@subroutine
def _pass_on(table: np.ndarray, table_grad: np.ndarray, side: np.ndarray, k: int, rate: float, force: float) -> None:
    """To the parameters of entry k. `rate` is the gradient of a free entry's slope, `force` that of its position."""
    if table[CURVATURE, k] >= 0:
        grad = force if side[BEND, k] < 0 else rate * (side[STEP, k] + side[BEND, k])
        _reverse_step(table, table_grad, side, k, grad)
    elif table[CURVATURE, k] == LOGISTIC_MARK:
        table_grad[SECOND, k] = -force * table[FIRST, k] / (1 + math.exp(table[FIRST, k] * side[SLOPE, k]))
    else:
        table_grad[FIRST, k] = -force * table[SECOND, k]
        table_grad[SECOND, k] = force * (math.exp(side[SLOPE, k]) - table[FIRST, k])


@kernel
def differentiate_items(
    problems: tuple,
    pattern: Pattern,
    given: tuple,
    usable: np.ndarray,
    tol: float,
    memory: tuple,
    results: tuple,
    start: int,
    stop: int,
) -> None:
    """`given` is x, y and their gradients.

    The results are the gradients of the tables of h and J, two factors (2, m) and (2, n) whose product is that of A,
    and the relative residual.
    """
    m, n, matrices, owners, h_tables, J_tables = problems
    columns, rows, slots, parts, order = memory
    split = -(-n // PADDING) * PADDING
    for c in range(parts.shape[1]):
        parts[0, c], parts[1, c] = c < split, c >= split
    for b in range(start, stop):
        x, y, x_grad, y_grad = given[0][b], given[1][b], given[2][b], given[3][b]
        h_grad, J_grad, left, right = results[0][b], results[1][b], results[2][b], results[3][b]
        results[4][b] = 0
        if not usable[b]:
            clear(h_grad), clear(J_grad), clear(left), clear(right)
            continue
        values, h, J = matrices[owners[b]], h_tables[own(h_tables, b)], J_tables[own(J_tables, b)]
        item = values, h, J, columns, rows
        _set_steps(item, pattern, x, y)
        _find_free(h, h_grad, columns, n)
        _find_free(J, J_grad, rows, m)
        count = 0
        for j in range(m):
            order[count] = j
            count += rows[BEND, j] >= 0
        active = order[:count]
        _pose(item, pattern, active, slots, split, (x_grad, y_grad))
        results[4][b] = minres(values, pattern, active, slots, parts, split, tol)
        erase(columns, SPARE)
        erase(rows, SPARE)
        for k, j in enumerate(active):
            rows[SPARE, j] = slots[SOLUTION, split + k]
            add_row(values, pattern, j, rows[SPARE, j], columns, SPARE)
        for c in range(n):
            _pass_on(h, h_grad, columns, c, slots[SOLUTION, c], x_grad[c] - columns[SPARE, c])
            right[0, c], right[1, c] = slots[SOLUTION, c], x[c]
        for j in range(m):
            force = y_grad[j] - row_dot(values, pattern, np.uint64(j), slots, SOLUTION)
            _pass_on(J, J_grad, rows, j, -rows[SPARE, j], force)
            left[0, j], left[1, j] = -y[j], -rows[SPARE, j]
