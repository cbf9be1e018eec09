"""The Jacobian S of a proximal step at a solution, for one side.

An entry outside a group is pinned, where S = 0, or has a curvature, where S = 1/(inverse step + curvature). For the
entries of a group only products with S are known.
"""

import math
from typing import Any

from ..._kernels.cpu.compiling import Table, optional_routine, routine
from ..._kernels.cpu.lanes import vectorised, where
from ..._kernels.cpu.matrix import Matrix, add_adjoint_squares, multiply, multiply_squares, subtract_adjoint
from ..._kernels.cpu.pieces import GRADIENT, GRADIENT_GRAD, INVERSE_STEP, NEXT_GRAD, reverse_pieces, step_pieces
from ..._kernels.cpu.sides import METRIC, POINT, SIDE_SLOTS, SLOPE, SPARE, Side, erase
from ..._kernels.cpu.terms import POINT as BUFFER_POINT
from ..._kernels.cpu.terms.family import reverse_family
from ...functions._terms import packed

# Further slots of a side: the curvature or one of the marks below, the given gradient, and the adjoint.
CURVATURE, GRAD, ADJOINT = range(SIDE_SLOTS, SIDE_SLOTS + 3)
SLOTS = ADJOINT + 1
PINNED, GROUPED = -1.0, -2.0
# Beside the inverse step, a smaller curvature is the rounding error of 1/S less that step.
_FLAT = 1e-14


@optional_routine
def respond_in_pieces(side: Side, table_grad: Table, target: int, source: int) -> None:
    for k in range(side.size):
        side.buffer[NEXT_GRAD, k] = side.slots[source, k]
    reverse_pieces(side.pieces, side.table, table_grad, 0, side.size, side.buffer)
    for k in range(side.size):
        side.slots[target, k] = -side.buffer[GRADIENT_GRAD, k]


@routine
def respond(side: Side, table_grad: Table, target: int, source: int) -> None:
    """slots[target] = S·slots[source]. Adds to `table_grad` what the step passes on from it, as its gradient."""
    if not side.is_family:
        respond_in_pieces(side, table_grad, target, source)
        return
    slots = side.slots
    for k in range(side.size):
        t = slots[METRIC, k]
        r = t * slots[POINT, k] + slots[SLOPE, k]
        slots[target, k] = reverse_family(side.table, table_grad, k, r, t, slots[source, k])


@optional_routine
def classify_pieces(side: Side, table_grad: Table) -> None:
    slots, buffer = side.slots, side.buffer
    for index in range(len(side.pieces)):
        piece = side.pieces[index]
        for start in range(piece.start, piece.stop, piece.group):
            mean = 0.0
            for k in range(start, start + piece.group):
                mean += slots[METRIC, k] / piece.group
            for k in range(start, start + piece.group):
                slots[METRIC, k] = buffer[INVERSE_STEP, k] = mean
                buffer[BUFFER_POINT, k], buffer[GRADIENT, k] = slots[POINT, k], -slots[SLOPE, k]
                slots[SPARE, k] = math.sqrt(1.0 + k - start)  # in no direction that a group's S favours
    step_pieces(side.pieces, side.table, 0, side.size, buffer, False)
    respond_in_pieces(side, table_grad, SPARE, SPARE)
    for index in range(len(side.pieces)):
        piece = side.pieces[index]
        for k in range(piece.start, piece.stop):
            share, t = slots[SPARE, k] * slots[METRIC, k], slots[METRIC, k]
            curvature = t * (1 / share - 1) if share < 1 - _FLAT else 0.0
            slots[CURVATURE, k] = PINNED if not abs(share) > _FLAT else GROUPED if piece.group > 1 else curvature


@routine
def classify(side: Side, table_grad: Table) -> None:
    """Fill CURVATURE. An entry is free if a proximal step responds to its slope, which sorts out one nearly pinned."""
    if not side.is_family:
        classify_pieces(side, table_grad)
        return
    slots = side.slots
    for k in range(side.size):
        slots[SPARE, k] = 1
    respond(side, table_grad, SPARE, SPARE)
    for k in range(side.size):
        slots[CURVATURE, k] = side.table[packed.CURVATURE, k] if slots[SPARE, k] != 0 else PINNED


@vectorised(lanes=4, sums=2)
def _sizes(slots: Any) -> tuple:
    return slots[METRIC], slots[METRIC] * slots[POINT] * slots[POINT]


@vectorised(lanes=4)
def _rescale(slots: Any, factor: Any, otherwise: Any) -> None:
    slots[METRIC] = metric = where(slots[METRIC] > 0, factor * slots[METRIC], otherwise)
    slots[SPARE] = 1 / metric


@routine
def set_steps(A: Matrix, h: Side, J: Side) -> None:
    """The slopes, and inverse steps in which an error of x weighs as much as the same relative error of y."""
    m, n, rows, columns = J.size, h.size, J.slots, h.slots
    erase(n, columns, SLOPE)
    erase(n, columns, METRIC)
    erase(m, rows, METRIC)
    for j in range(m):
        rows[SPARE, j] = 1
    multiply(A, rows, SLOPE, columns, POINT)
    subtract_adjoint(A, columns, SLOPE, rows, POINT)
    add_adjoint_squares(A, columns, METRIC, rows, SPARE, SPARE)
    total, curvature = _sizes(n, columns)[0], 0.0
    _rescale(n, columns, n / total, 1.0)
    multiply_squares(A, rows, METRIC, columns, SPARE)
    _rescale(m, rows, 1.0, total / m if total > 0 else 1.0)
    for c in range(n):
        curvature += h.table[packed.CURVATURE if h.is_family else packed.TILT_CURVATURE, c] / n
    x_size, y_size = _sizes(n, columns)[1], _sizes(m, rows)[1]
    balance = max(curvature, math.sqrt(y_size / x_size) if x_size > 0 else 0.0)
    balance = balance if balance > 0 else 1.0
    _rescale(n, columns, balance, 1.0)
    _rescale(m, rows, 1 / balance, 1.0)
