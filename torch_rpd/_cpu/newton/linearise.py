"""A proximal step on one side, and its Jacobian S.

An entry outside a group is pinned, where S = 0, or has a curvature, where S = 1/(inverse step + curvature). For the
entries of a group only products with S are known.
"""

import math
from typing import Any

from ..._formulas.limits import FLAT, LEAST_SIZE
from ..._formulas.pieces import Param
from ..._native.annotations import Table
from ..._native.lanes import clip, larger, vectorised, where
from ..._native.routines import inlined, routine
from ..linalg.matrix import add_adjoint_squares, multiply, multiply_squares, subtract_adjoint
from ..linalg.storage import Matrix
from ..sides import Side, Slot, erase
from ..terms import Buffer
from ..terms.family import reverse_family
from ..terms.pieces import reverse_pieces, step_pieces


class Newton(Slot):
    CURVATURE: int  # at PROX, or one of the marks below
    SUBGRADIENT: int  # at PROX
    GRAD: int  # the right-hand side of a linear system
    ADJOINT: int  # its solution
    WEIGHT: int  # in the factor
    CENTER: int  # of the proximal steps
    CENTER_SLOPE: int
    BASE: int  # of the line search
    BEST: int
    Q_DIAGONAL: int
    # Only in groups: inverse step·S times `probe`; the same when S was last diagonalised, and the eigenvalues then.
    RESPONSE: int
    LAST_RESPONSE: int
    EIGENVALUE: int
    FORCE: int  # the curvature times ADJOINT


PINNED, GROUPED = -1.0, -2.0
# Beside the others. An inverse step from an entry that is 0 but for rounding would hide its term's curvature.
_MOST_EMPTY_STEP = 1e3


@inlined
def probe(k: int) -> float:
    """Entry k of a vector in no direction that a group's S favours."""
    return math.sqrt(1.0 + k)


@inlined
def curvature_of(share: float, t: float) -> float:
    """For the inverse step t, and share = t·S."""
    return t * (1 / share - 1) if share < 1 - FLAT else 0.0


@routine
def respond_in_pieces(side: Side, table_grad: Table, target: int, source: int) -> None:
    for k in range(side.size):
        side.buffer[Buffer.NEXT_GRAD, k] = side.slots[source, k]
    reverse_pieces(side.pieces, side.table, table_grad, 0, side.size, side.buffer)
    for k in range(side.size):
        side.slots[target, k] = -side.buffer[Buffer.GRADIENT_GRAD, k]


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
        t = slots[Slot.METRIC, k]
        r = t * slots[Slot.POINT, k] + slots[Slot.SLOPE, k]
        slots[target, k] = reverse_family(side.table, table_grad, k, r, t, slots[source, k])


@routine
def linearise_pieces(side: Side, table_grad: Table, slope: int, factor: float) -> None:
    slots, buffer = side.slots, side.buffer
    for index in range(len(side.pieces)):
        piece = side.pieces[index]
        for start in range(piece.start, piece.stop, piece.group):
            for k in range(start, start + piece.group):
                buffer[Buffer.INVERSE_STEP, k] = factor * slots[Slot.METRIC, k]
                buffer[Buffer.POINT, k], buffer[Buffer.GRADIENT, k] = slots[Slot.POINT, k], -slots[slope, k]
                slots[Newton.CURVATURE, k] = probe(k - start)
    step_pieces(side.pieces, side.table, 0, side.size, buffer, False)
    respond_in_pieces(side, table_grad, Newton.CURVATURE, Newton.CURVATURE)
    for index in range(len(side.pieces)):
        piece = side.pieces[index]
        for k in range(piece.start, piece.stop):
            t, slots[Slot.PROX, k] = buffer[Buffer.INVERSE_STEP, k], buffer[Buffer.NEXT, k]
            slots[Newton.SUBGRADIENT, k] = t * (slots[Slot.POINT, k] - slots[Slot.PROX, k]) + slots[slope, k]
            share = t * slots[Newton.CURVATURE, k]
            curvature = GROUPED if piece.group > 1 else curvature_of(share, t)
            slots[Newton.CURVATURE, k], slots[Newton.RESPONSE, k] = curvature if abs(share) > FLAT else PINNED, share


@vectorised()
def _linearise_family(slots: Any, table: Any, slope: Any, factor: Any) -> None:
    t = where(slots[Slot.METRIC] > 0, factor * slots[Slot.METRIC], 1)
    kink = table[Param.KINK]
    curvature = table[Param.CURVATURE]
    pull = t * (slots[Slot.POINT] - kink) + slots[slope]
    own_slope = clip(pull, table[Param.LEFT], table[Param.RIGHT])
    is_moving = (pull < table[Param.LEFT]) | (pull >= table[Param.RIGHT])
    # As a change of the point. Taken from the kink, it would have the rounding error of a center that is far away.
    change = (slots[slope] - own_slope - curvature * (slots[Slot.POINT] - kink)) / (t + curvature)
    slots[Slot.PROX] = v = clip(
        where(is_moving, slots[Slot.POINT] + change, kink), table[Param.LOWER], table[Param.UPPER]
    )
    is_free, away = (v > table[Param.LOWER]) & (v < table[Param.UPPER]) & is_moving, v - kink
    slots[Newton.CURVATURE] = where(is_free, curvature, PINNED)
    slots[Newton.SUBGRADIENT] = where(is_free, own_slope + curvature * away, t * (slots[Slot.POINT] - v) + slots[slope])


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


@vectorised(sums=3)
def _column_sizes(slots: Any, table: Any, curvature: Any) -> tuple:
    size = larger(abs(slots[Slot.POINT]), LEAST_SIZE * abs(slots[Slot.POINT] - table[Param.KINK]))
    return (
        slots[Slot.METRIC],
        slots[Slot.METRIC] * size * size,
        where(slots[Slot.METRIC] > 0, table[curvature] + slots[Newton.Q_DIAGONAL], 0),
    )


@vectorised(sums=1)
def _row_sizes(slots: Any, table: Any, least: Any) -> Any:
    width, by_curvature = table[Param.UPPER] - table[Param.LOWER], abs(table[Param.LEFT]) / table[Param.CURVATURE]
    reach = where(by_curvature < width, by_curvature, width)
    size = larger(abs(slots[Slot.POINT]), where(reach < math.inf, least * reach, 0))
    return slots[Slot.METRIC] * size * size


@vectorised()
def _invert(slots: Any) -> None:
    slots[Slot.SPARE] = where(slots[Slot.METRIC] > 0, 1 / slots[Slot.METRIC], 0)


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
    """An empty row or column is a problem of its own. Its step lets it add about `share` to the squared size."""
    slots, table = side.slots, side.table
    average_groups(side, Slot.METRIC)
    most = 0.0
    for k in range(0 if side.is_family else side.size):
        most = max(most, _MOST_EMPTY_STEP * factor * slots[Slot.METRIC, k])
    for k in range(side.size):
        own = share / slots[Slot.POINT, k] ** 2
        own = most if 0 < most < own else own
        if side.is_family and 0 < table[Param.CURVATURE, k] < own:
            own = table[Param.CURVATURE, k]
        if slots[Slot.METRIC, k] > 0 or slots[Newton.Q_DIAGONAL, k] > 0:
            own = (
                factor * slots[Slot.METRIC, k]
                if factor * slots[Slot.METRIC, k] > slots[Newton.Q_DIAGONAL, k]
                else slots[Newton.Q_DIAGONAL, k]
            )
        slots[Slot.METRIC, k] = own if 0 < own < math.inf else factor
    average_groups(side, Slot.METRIC)


@routine
def set_steps(A: Matrix, h: Side, J: Side) -> None:
    """Inverse steps that equilibrate A, in which an error of x weighs as much as the same relative error of y."""
    m, n, rows, columns = J.size, h.size, J.slots, h.slots
    # Parts of the problem that share no row keep the scale that they begin with, so it must follow their units.
    is_curved, slot = True, Param.CURVATURE if h.is_family else Param.TILT_CURVATURE
    for c in range(n):
        columns[Slot.METRIC, c] = h.table[slot, c] + columns[Newton.Q_DIAGONAL, c]
        is_curved = is_curved and columns[Slot.METRIC, c] > 0
    if not is_curved:
        for j in range(m):
            rows[Slot.SPARE, j] = 1
        erase(n, columns, Slot.METRIC)
        add_adjoint_squares(A, columns, Slot.METRIC, rows, Slot.SPARE, Slot.SPARE)
    _invert(n, columns)
    erase(n, columns, Slot.METRIC)
    multiply_squares(A, rows, Slot.METRIC, columns, Slot.SPARE)
    _invert(m, rows)
    add_adjoint_squares(A, columns, Slot.METRIC, rows, Slot.SPARE, Slot.SPARE)
    _invert(n, columns)
    multiply_squares(A, rows, Slot.METRIC, columns, Slot.SPARE)
    total, x_size, curvature = _column_sizes(n, columns, h.table, slot)
    y_size = _row_sizes(m, rows, J.table, LEAST_SIZE * J.is_family)
    balance = math.sqrt(y_size / x_size) if x_size > 0 else 0.0
    balance = balance if balance * total > curvature else curvature / total if curvature > 0 else 1.0
    share = (balance * x_size + y_size / balance) / (m + n)
    _rescale(h, balance, share)
    _rescale(J, 1 / balance, share)
