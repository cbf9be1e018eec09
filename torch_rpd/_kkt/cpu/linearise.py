"""A proximal step on one side, and its Jacobian S.

An entry outside a group is pinned, where S = 0, or has a curvature, where S = 1/(inverse step + curvature). For the
entries of a group only products with S are known.
"""

import math
from typing import Any

from ..._kernels.cpu.compiling import Table, inlined, optional_routine, routine
from ..._kernels.cpu.lanes import clip, larger, vectorised, where
from ..._kernels.cpu.matrix import Matrix, add_adjoint_squares, multiply, multiply_squares, subtract_adjoint
from ..._kernels.cpu.pieces import GRADIENT, GRADIENT_GRAD, INVERSE_STEP, NEXT, NEXT_GRAD, reverse_pieces, step_pieces
from ..._kernels.cpu.sides import METRIC, POINT, PROX, SIDE_SLOTS, SLOPE, SPARE, Side, erase
from ..._kernels.cpu.terms import POINT as BUFFER_POINT
from ..._kernels.cpu.terms.family import reverse_family
from ...functions._terms import packed
from ...functions._terms.packed import KINK, LEFT, LOWER, RIGHT, UPPER
from ..limits import FLAT, LEAST_SIZE

# Further slots of a side: the curvature or one of the marks below, and the subgradient, both at PROX; the right-hand
# side and the solution of a linear system; the weight in the factor; and the finish's center, base and best point.
CURVATURE, SUBGRADIENT, GRAD, ADJOINT, WEIGHT, CENTER, CENTER_SLOPE, BASE, BEST = range(SIDE_SLOTS, SIDE_SLOTS + 9)
# Only beside x: the diagonal of Q.
SMOOTH = BEST + 1
# Only in groups: inverse step·S times `probe`; the same when S was last diagonalised, and the eigenvalues then.
RESPONSE, LAST_RESPONSE, SHARE, SLOTS = range(SMOOTH + 1, SMOOTH + 5)
PINNED, GROUPED = -1.0, -2.0


@inlined
def probe(k: int) -> float:
    """Entry k of a vector in no direction that a group's S favours."""
    return math.sqrt(1.0 + k)


@inlined
def curvature_of(share: float, t: float) -> float:
    """For the inverse step t, and share = t·S."""
    return t * (1 / share - 1) if share < 1 - FLAT else 0.0


@optional_routine
def respond_in_pieces(side: Side, table_grad: Table, target: int, source: int) -> None:
    for k in range(side.size):
        side.buffer[NEXT_GRAD, k] = side.slots[source, k]
    reverse_pieces(side.pieces, side.table, table_grad, 0, side.size, side.buffer)
    for k in range(side.size):
        side.slots[target, k] = -side.buffer[GRADIENT_GRAD, k]


@routine
def respond(side: Side, table_grad: Table, target: int, source: int) -> None:
    """slots[target] = S·slots[source], after `linearise` at POINT and SLOPE.

    Adds to `table_grad` what the step passes on from the source, as the gradient of its result.
    """
    if not side.is_family:
        respond_in_pieces(side, table_grad, target, source)
        return
    slots = side.slots
    for k in range(side.size):
        t = slots[METRIC, k]
        r = t * slots[POINT, k] + slots[SLOPE, k]
        slots[target, k] = reverse_family(side.table, table_grad, k, r, t, slots[source, k])


@optional_routine
def linearise_pieces(side: Side, table_grad: Table, slope: int, factor: float) -> None:
    slots, buffer = side.slots, side.buffer
    for index in range(len(side.pieces)):
        piece = side.pieces[index]
        for start in range(piece.start, piece.stop, piece.group):
            for k in range(start, start + piece.group):
                buffer[INVERSE_STEP, k] = factor * slots[METRIC, k]
                buffer[BUFFER_POINT, k], buffer[GRADIENT, k] = slots[POINT, k], -slots[slope, k]
                slots[CURVATURE, k] = probe(k - start)
    step_pieces(side.pieces, side.table, 0, side.size, buffer, False)
    respond_in_pieces(side, table_grad, CURVATURE, CURVATURE)
    for index in range(len(side.pieces)):
        piece = side.pieces[index]
        for k in range(piece.start, piece.stop):
            t, slots[PROX, k] = buffer[INVERSE_STEP, k], buffer[NEXT, k]
            slots[SUBGRADIENT, k], share = (
                t * (slots[POINT, k] - slots[PROX, k]) + slots[slope, k],
                t * slots[CURVATURE, k],
            )
            curvature = GROUPED if piece.group > 1 else curvature_of(share, t)
            slots[CURVATURE, k], slots[RESPONSE, k] = curvature if abs(share) > FLAT else PINNED, share


@vectorised(lanes=4)
def _linearise_family(slots: Any, table: Any, slope: Any, factor: Any) -> None:
    t, kink, curvature = where(slots[METRIC] > 0, factor * slots[METRIC], 1), table[KINK], table[packed.CURVATURE]
    pull = t * (slots[POINT] - kink) + slots[slope]
    own_slope = clip(pull, table[LEFT], table[RIGHT])
    is_moving = (pull < table[LEFT]) | (pull >= table[RIGHT])
    # As a change of the point. Taken from the kink, it would have the rounding error of a center that is far away.
    change = (slots[slope] - own_slope - curvature * (slots[POINT] - kink)) / (t + curvature)
    slots[PROX] = v = clip(where(is_moving, slots[POINT] + change, kink), table[LOWER], table[UPPER])
    is_free, away = (v > table[LOWER]) & (v < table[UPPER]) & is_moving, v - kink
    slots[CURVATURE] = where(is_free, curvature, PINNED)
    slots[SUBGRADIENT] = where(is_free, own_slope + curvature * away, t * (slots[POINT] - v) + slots[slope])


@routine
def linearise(side: Side, table_grad: Table, slope: int, factor: float) -> None:
    """PROX, SUBGRADIENT and CURVATURE of the step from POINT along slots[slope], of inverse length factor·METRIC."""
    if side.is_family:
        _linearise_family(side.size, side.slots, side.table, slope, factor)
    else:
        linearise_pieces(side, table_grad, slope, factor)


@routine
def set_gradient(Q: Matrix, n: int, columns: Table, target: int, source: int) -> None:
    """−Qx."""
    erase(n, columns, target)
    if Q.m:
        subtract_adjoint(Q, columns, target, columns, source)


@routine
def set_slopes(A: Matrix, Q: Matrix, columns: Table, rows: Table, target: int, source: int) -> None:
    """−Aᵀy − Qx and Ax."""
    set_gradient(Q, A.n, columns, target, source)
    multiply(A, rows, target, columns, source)
    subtract_adjoint(A, columns, target, rows, source)


@vectorised(lanes=4, sums=3)
def _column_sizes(slots: Any, table: Any, curvature: Any) -> tuple:
    size = larger(abs(slots[POINT]), LEAST_SIZE * abs(slots[POINT] - table[KINK]))
    return slots[METRIC], slots[METRIC] * size * size, where(slots[METRIC] > 0, table[curvature] + slots[SMOOTH], 0)


@vectorised(lanes=4, sums=1)
def _row_sizes(slots: Any, table: Any, least: Any) -> Any:
    width, by_curvature = table[UPPER] - table[LOWER], abs(table[LEFT]) / table[packed.CURVATURE]
    reach = where(by_curvature < width, by_curvature, width)
    size = larger(abs(slots[POINT]), where(reach < math.inf, least * reach, 0))
    return slots[METRIC] * size * size


@vectorised(lanes=4)
def _invert(slots: Any) -> None:
    slots[SPARE] = where(slots[METRIC] > 0, 1 / slots[METRIC], 0)


@routine
def average_groups(side: Side, slot: int) -> None:
    """Give each entry of a group their mean."""
    for piece in side.pieces:
        for start in range(piece.start, piece.stop if piece.group > 1 else 0, piece.group):
            mean = 0.0
            for k in range(start, start + piece.group):
                mean += side.slots[slot, k] / piece.group
            for k in range(start, start + piece.group):
                side.slots[slot, k] = mean


@routine
def _rescale(side: Side, factor: float, share: float) -> None:
    """An empty line is a problem of its own. Its step lets it add about `share` to the squared size."""
    slots, table = side.slots, side.table
    average_groups(side, METRIC)
    for k in range(side.size):
        own = share / slots[POINT, k] ** 2
        if side.is_family and 0 < table[packed.CURVATURE, k] < own:
            own = table[packed.CURVATURE, k]
        if slots[METRIC, k] > 0 or slots[SMOOTH, k] > 0:
            own = factor * slots[METRIC, k] if factor * slots[METRIC, k] > slots[SMOOTH, k] else slots[SMOOTH, k]
        slots[METRIC, k] = own if 0 < own < math.inf else factor
    average_groups(side, METRIC)


@routine
def set_steps(A: Matrix, h: Side, J: Side) -> None:
    """Inverse steps that equilibrate A, in which an error of x weighs as much as the same relative error of y."""
    m, n, rows, columns = J.size, h.size, J.slots, h.slots
    # Parts of the problem that share no row keep the scale that they begin with, so it must follow their units.
    is_curved, slot = True, packed.CURVATURE if h.is_family else packed.TILT_CURVATURE
    for c in range(n):
        columns[METRIC, c] = h.table[slot, c] + columns[SMOOTH, c]
        is_curved = is_curved and columns[METRIC, c] > 0
    if not is_curved:
        for j in range(m):
            rows[SPARE, j] = 1
        erase(n, columns, METRIC)
        add_adjoint_squares(A, columns, METRIC, rows, SPARE, SPARE)
    _invert(n, columns)
    erase(n, columns, METRIC)
    multiply_squares(A, rows, METRIC, columns, SPARE)
    _invert(m, rows)
    add_adjoint_squares(A, columns, METRIC, rows, SPARE, SPARE)
    _invert(n, columns)
    multiply_squares(A, rows, METRIC, columns, SPARE)
    total, x_size, curvature = _column_sizes(n, columns, h.table, slot)
    y_size = _row_sizes(m, rows, J.table, LEAST_SIZE * J.is_family)
    balance = math.sqrt(y_size / x_size) if x_size > 0 else 0.0
    balance = balance if balance * total > curvature else curvature / total if curvature > 0 else 1.0
    share = (balance * x_size + y_size / balance) / (m + n)
    _rescale(h, balance, share)
    _rescale(J, 1 / balance, share)
