"""The steps of one problem, forward and in reverse.

A term of the scalar family has no pieces, and without averaging there are no `lags`.
"""

from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np

from ..._native.annotations import Array, Indices, Integers, Pointers, Slots, Table, Tables
from ..._native.routines import inlined
from ..linalg.rows import Pattern, add_row, add_to_row, row_dot
from ..rows.primal import (
    Reverse,
    Work,
    family_step,
    quadratic_step,
    reverse_family_step,
    reverse_quadratic_step,
    set_primal_step,
)
from ..sides import Tape
from ..terms import Buffer
from ..terms.family import resolve_family, reverse_family
from ..terms.pieces import Pieces, reverse_pieces, step_pieces

Reals: TypeAlias = Annotated[np.ndarray, Array("state", 1)]
RealTable: TypeAlias = Annotated[np.ndarray, Array("state", 2)]
RealTables: TypeAlias = Annotated[np.ndarray, Array("state", 3)]


class Duals(Slots):
    Y: int
    Y_LAG: int
    Y_GRAD: int
    Y_LAG_GRAD: int
    LAST_IMAGE: int


class DualTape(Slots):
    """Its columns."""

    Y_BEFORE: int
    IMAGE: int


class Inputs(NamedTuple):
    """Those of a `Program`, or their gradients. Pieces read the `wide` tables. One item's lack the first dimension."""

    values: Annotated[np.ndarray, Array("matrix", 3)]
    h: RealTables
    J: RealTables
    wide_h: Tables
    wide_J: Tables
    row_steps: RealTable
    steps: RealTables


class Draws(NamedTuple):
    """The numbers of a `Layout`. With adaptive draws, `order` is filled for each item from the step `first` on.

    `width` is the length of a packed `State`.
    """

    order: Annotated[np.ndarray, Array(np.int32, 1)]
    edges: Integers
    indptr: Pointers
    indices: Indices
    h_pieces: Pieces
    J_pieces: Pieces
    lags: Reals
    steps_per_row: int
    offset: int
    every: int
    is_quadratic: bool
    is_adaptive: bool
    first: int
    width: int


class Scratch(NamedTuple):
    """One thread's memory. `tape` is a stack of iterates; without a gradient it holds one, which is overwritten."""

    work: RealTable
    duals: RealTable
    tape: RealTables
    dual_tape: RealTable
    buffer: Table
    h_grad: RealTable


@inlined
def _pose_primal(buffer: np.ndarray, n: int, x: np.ndarray, z: np.ndarray, eta: float) -> None:
    for c in range(n):
        buffer[Buffer.POINT, c], buffer[Buffer.GRADIENT, c], buffer[Buffer.INVERSE_STEP, c] = x[c], z[c], eta


@inlined
def _pose_dual(buffer: np.ndarray, j: int, record: np.ndarray, t: float) -> None:
    buffer[Buffer.POINT, j] = record[DualTape.Y_BEFORE]
    buffer[Buffer.GRADIENT, j] = -record[DualTape.IMAGE]
    buffer[Buffer.INVERSE_STEP, j] = t


@inlined
def _scalar_step(is_quadratic: bool, n: int, work: Any, before: Any, after: Any, q: float, lag: Any) -> None:
    if is_quadratic:
        quadratic_step(n, work, before, after, q, lag)
    else:
        family_step(n, work, before, after, q, lag)


@inlined
def _reverse_scalar_step(
    is_quadratic: bool, n: int, work: Any, before: Any, after: Any, h_grad: Any, q: float, lag: Any
) -> tuple:
    if is_quadratic:
        return reverse_quadratic_step(n, work, before, after, h_grad, q, lag)
    return reverse_family_step(n, work, before, after, h_grad, q, lag)


@inlined
def _extras(draws: Draws, general: np.bool_ | None) -> tuple[bool, bool, bool]:
    """Whether h and J have pieces, and whether there are lags. None says at compile time that there are none."""
    if general is None:
        return False, False, False
    return len(draws.h_pieces) > 0, len(draws.J_pieces) > 0, len(draws.lags) > 0


@inlined
def is_general(draws: Draws) -> bool:
    return len(draws.h_pieces) + len(draws.J_pieces) + len(draws.lags) > 0


def take_steps(
    item: Inputs, pattern: Pattern, draws: Draws, scratch: Scratch, first: int, last: int, general: np.bool_ | None
) -> int:
    """Steps first..last, from the iterate tape[0]. Returns the length of the dual tape."""
    has_h_pieces, has_J_pieces, has_lags = _extras(draws, general)
    (values, h, J, wide_h, wide_J, row_steps, steps), (h_pieces, J_pieces, lags) = item, draws[4:7]
    work, duals, tape, dual_tape, buffer, _ = scratch
    n, stride = h.shape[1], int(tape.shape[0] > 1)
    row, left, position = (draws.offset + first) // draws.steps_per_row - 1, 0, 0
    tau = eta = q = -steps.dtype.type(1)
    for s in range(first, last):
        if left == 0:
            row += 1
            left = draws.steps_per_row - (draws.offset + s) % draws.steps_per_row
            if steps[row, 1] != eta:
                set_primal_step(n, work, steps[row, 1])
            tau, eta, q = steps[row, 0], steps[row, 1], steps[row, 2]
        left -= 1
        before, after = tape[(s - first) * stride], tape[(s - first + 1) * stride]
        block = np.uint64(draws.order[s])
        low, high = draws.edges[block], draws.edges[block + np.uint64(1)]
        for j in range(low, high):
            y, t, image = duals[Duals.Y, j], tau * row_steps[j], row_dot(values, pattern, j, before, Tape.X_BAR)
            record = dual_tape[position + j - low]
            record[DualTape.Y_BEFORE], record[DualTape.IMAGE], duals[Duals.LAST_IMAGE, j] = y, image, image
            if not has_J_pieces:
                duals[Duals.Y, j] = resolve_family(J, j, t * y + image, t)
            else:
                _pose_dual(buffer, j - low, record, t)
        if has_J_pieces:
            step_pieces(J_pieces, wide_J, low, high, buffer, False)
        for j in range(low, high):
            if has_J_pieces:
                duals[Duals.Y, j] = buffer[Buffer.NEXT, j - low]
            change = duals[Duals.Y, j] - dual_tape[position + j - low, DualTape.Y_BEFORE]
            if change != 0:
                add_row(values, pattern, j, change, work, Work.Z)
                if has_lags:
                    duals[Duals.Y_LAG, j] += lags[s] * change
        position += (high - low) * stride
        if has_h_pieces:
            _pose_primal(buffer, n, before[Tape.POINT], work[Work.Z], eta)
            step_pieces(h_pieces, wide_h, 0, n, buffer, False)
            for c in range(n):
                change = buffer[Buffer.NEXT, c] - buffer[Buffer.POINT, c]
                after[Tape.POINT, c] = buffer[Buffer.NEXT, c]
                after[Tape.X_BAR, c] = buffer[Buffer.NEXT, c] + q * change
                after[Tape.Z_SEEN, c] = work[Work.Z, c]
                if has_lags:
                    work[Reverse.X_LAG, c] += lags[s] * change
        elif has_lags:
            _scalar_step(draws.is_quadratic, n, work, before, after, q, lags[s])
        else:
            _scalar_step(draws.is_quadratic, n, work, before, after, q, None)
    return position


@inlined
def _reverse_primal_pieces(
    pieces: np.ndarray, h: np.ndarray, h_grad: np.ndarray, scratch: Scratch, k: int, eta: float, q: float, lag: float
) -> tuple[float, float, float]:
    work, before, after, buffer, n = scratch.work, scratch.tape[k], scratch.tape[k + 1], scratch.buffer, h.shape[1]
    eta_grad = q_grad = lag_grad = 0.0
    _pose_primal(buffer, n, before[Tape.POINT], after[Tape.Z_SEEN], eta)
    for c in range(n):
        change = after[Tape.POINT, c] - before[Tape.POINT, c]
        change_grad = q * work[Reverse.X_BAR_GRAD, c] + lag * work[Reverse.X_LAG_GRAD, c]
        q_grad = q_grad + work[Reverse.X_BAR_GRAD, c] * change
        lag_grad = lag_grad + work[Reverse.X_LAG_GRAD, c] * change
        buffer[Buffer.NEXT_GRAD, c] = work[Reverse.X_GRAD, c] + work[Reverse.X_BAR_GRAD, c] + change_grad
        work[Reverse.X_GRAD, c], work[Reverse.X_BAR_GRAD, c] = -change_grad, 0.0
    step_pieces(pieces, h, 0, n, buffer, False)
    reverse_pieces(pieces, h, h_grad, 0, n, buffer)
    for c in range(n):
        work[Reverse.X_GRAD, c] += buffer[Buffer.POINT_GRAD, c]
        work[Reverse.Z_GRAD, c] += buffer[Buffer.GRADIENT_GRAD, c]
        eta_grad += buffer[Buffer.INVERSE_STEP_GRAD, c]
    return eta_grad, q_grad, lag_grad


def undo_steps(
    item: Inputs,
    pattern: Pattern,
    draws: Draws,
    scratch: Scratch,
    first: int,
    last: int,
    position: int,
    grads: Inputs,
    lags_grad: np.ndarray,
    general: np.bool_ | None,
) -> None:
    """The reverse of `take_steps`, which must just have run. An empty `grads.values` stands for one not wanted."""
    has_h_pieces, has_J_pieces, has_lags = _extras(draws, general)
    (values, h, J, wide_h, wide_J, row_steps, steps), (h_pieces, J_pieces, lags) = item, draws[4:7]
    work, duals, tape, dual_tape, buffer, h_grad = scratch
    n, wants_values = h.shape[1], grads.values.size > 0
    row, left = (draws.offset + last - 1) // draws.steps_per_row + 1, 0
    tau = eta = q = -steps.dtype.type(1)
    for s in range(last - 1, first - 1, -1):
        if left == 0:
            row -= 1
            left = (draws.offset + s) % draws.steps_per_row + 1
            if steps[row, 1] != eta:
                set_primal_step(n, work, steps[row, 1])
            tau, eta, q = steps[row, 0], steps[row, 1], steps[row, 2]
        left -= 1
        before, after, lag = tape[s - first], tape[s - first + 1], steps.dtype.type(0)
        if has_lags:
            lag = lags[s]
        if has_h_pieces:
            eta_grad, q_grad, lag_grad = _reverse_primal_pieces(
                h_pieces, wide_h, grads.wide_h, scratch, s - first, eta, q, lag
            )
        elif has_lags:
            eta_grad, q_grad, lag_grad = _reverse_scalar_step(
                draws.is_quadratic, n, work, before, after, h_grad, q, lag
            )
        else:
            eta_grad, q_grad, lag_grad = _reverse_scalar_step(
                draws.is_quadratic, n, work, before, after, h_grad, q, None
            )
        grads.steps[row, 1] += eta_grad
        grads.steps[row, 2] += q_grad
        block = np.uint64(draws.order[s])
        low, high = draws.edges[block], draws.edges[block + np.uint64(1)]
        position -= high - low
        for j in range(low, high):
            record, t = dual_tape[position + j - low], tau * row_steps[j]
            y, change_grad = record[DualTape.Y_BEFORE], row_dot(values, pattern, j, work, Reverse.Z_GRAD)
            change = duals[Duals.Y, j] - y
            if has_lags:
                change_grad += lag * duals[Duals.Y_LAG_GRAD, j]
                lag_grad += duals[Duals.Y_LAG_GRAD, j] * change
            if not has_J_pieces:
                image_grad = reverse_family(
                    J, grads.J, j, t * y + record[DualTape.IMAGE], t, duals[Duals.Y_GRAD, j] + change_grad
                )
                duals[Duals.Y_GRAD, j] = t * image_grad - change_grad
                _undo_row(
                    item, pattern, scratch, grads, before, j, y, row, image_grad, -image_grad * change, wants_values
                )
            else:
                _pose_dual(buffer, j - low, record, t)
                buffer[Buffer.NEXT_GRAD, j - low] = duals[Duals.Y_GRAD, j] + change_grad
                duals[Duals.Y_GRAD, j] = -change_grad
        if has_J_pieces:
            step_pieces(J_pieces, wide_J, low, high, buffer, False)
            reverse_pieces(J_pieces, wide_J, grads.wide_J, low, high, buffer)
            for j in range(low, high):
                duals[Duals.Y_GRAD, j] += buffer[Buffer.POINT_GRAD, j - low]
                y, image_grad = dual_tape[position + j - low, DualTape.Y_BEFORE], -buffer[Buffer.GRADIENT_GRAD, j - low]
                _undo_row(
                    item,
                    pattern,
                    scratch,
                    grads,
                    before,
                    j,
                    y,
                    row,
                    image_grad,
                    buffer[Buffer.INVERSE_STEP_GRAD, j - low],
                    wants_values,
                )
        if has_lags:
            lags_grad[s] += lag_grad


@inlined
def _undo_row(
    item: Inputs,
    pattern: Pattern,
    scratch: Scratch,
    grads: Inputs,
    before: np.ndarray,
    j: int,
    y: float,
    row: int,
    image_grad: float,
    t_grad: float,
    wants_values: bool,
) -> None:
    """Pass on the gradients of <A_j, x̄> and of row j's inverse step, and put y_j back to `y`."""
    change = scratch.duals[Duals.Y, j] - y
    if image_grad != 0 or change != 0:
        scratch.duals[Duals.Y, j] = y
        grads.steps[row, 0] += t_grad * item.row_steps[j]
        grads.row_steps[j] += t_grad * item.steps[row, 0]
        add_row(item.values, pattern, j, image_grad, scratch.work, Reverse.X_BAR_GRAD)
        if wants_values:
            add_to_row(grads.values, pattern, j, change, scratch.work, Reverse.Z_GRAD, image_grad, before, Tape.X_BAR)
