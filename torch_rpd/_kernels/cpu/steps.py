"""The steps of one problem, forward and in reverse.

`h_pieces` and `J_pieces` are None for a term of the scalar family, and `lags` is None without averaging; numba then
leaves the code for them out. `buffer` is the scratch space of `pieces`.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from .compiling import inlined, subroutine
from .pieces import (
    GRADIENT,
    GRADIENT_GRAD,
    INVERSE_STEP,
    INVERSE_STEP_GRAD,
    NEXT,
    NEXT_GRAD,
    reverse_pieces,
    step_pieces,
)
from .primal import (
    X_BAR,
    X_BAR_GRAD,
    X_GRAD,
    X_LAG,
    X_LAG_GRAD,
    Z_GRAD,
    Z_SEEN,
    X,
    Z,
    family_step,
    quadratic_step,
    reverse_family_step,
    reverse_quadratic_step,
    set_primal_step,
)
from .rows import Pattern, add_row, add_to_row, row_dot
from .terms import POINT, POINT_GRAD
from .terms.family import resolve_family, reverse_family

# Rows of `duals`, and columns of `dual_tape`.
Y, Y_LAG, Y_GRAD, Y_LAG_GRAD, LAST_IMAGE = range(5)
Y_BEFORE, IMAGE = range(2)


class Item(NamedTuple):
    """One problem's share of a `Program`, or of its gradient."""

    values: np.ndarray
    h: np.ndarray
    J: np.ndarray
    row_steps: np.ndarray
    steps: np.ndarray


class Draws(NamedTuple):
    """The numbers of a `Layout`. With adaptive draws, `order` is filled for each item from the step `first` on.

    `width` is the length of a packed `State`.
    """

    order: np.ndarray
    edges: np.ndarray
    steps_per_row: int
    offset: int
    every: int
    is_quadratic: bool
    is_adaptive: bool
    first: int
    width: int


class Scratch(NamedTuple):
    """One thread's memory. `tape` is a stack of iterates; without a gradient it holds one, which is overwritten."""

    work: np.ndarray
    duals: np.ndarray
    tape: np.ndarray
    dual_tape: np.ndarray
    buffer: np.ndarray
    h_grad: np.ndarray


def _lag(lags: Any, s: int) -> Any:
    """lags[s] or None, decided at compile time."""
    return None if lags is None else lags[s]


@overload(_lag, inline="always")
def _typed_lag(lags: Any, s: int) -> Any:
    def absent(lags: Any, s: int) -> None:
        return None

    def present(lags: Any, s: int) -> float:
        return lags[s]

    return absent if isinstance(lags, types.NoneType) else present


@inlined
def _pose_primal(buffer: np.ndarray, n: int, x: np.ndarray, z: np.ndarray, eta: float) -> None:
    for c in range(n):
        buffer[POINT, c], buffer[GRADIENT, c], buffer[INVERSE_STEP, c] = x[c], z[c], eta


@inlined
def _pose_dual(buffer: np.ndarray, j: int, record: np.ndarray, t: float) -> None:
    buffer[POINT, j], buffer[GRADIENT, j], buffer[INVERSE_STEP, j] = record[Y_BEFORE], -record[IMAGE], t


@subroutine
def take_steps(
    item: Item,
    pattern: Pattern,
    h_pieces: Any,
    J_pieces: Any,
    lags: Any,
    draws: Draws,
    scratch: Scratch,
    first: int,
    last: int,
) -> int:
    """Steps first..last, from the iterate tape[0]. Returns the length of the dual tape."""
    values, h, J, row_steps, steps = item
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
            y, t, image = duals[Y, j], tau * row_steps[j], row_dot(values, pattern, j, before, X_BAR)
            record = dual_tape[position + j - low]
            record[Y_BEFORE], record[IMAGE], duals[LAST_IMAGE, j] = y, image, image
            if J_pieces is None:
                duals[Y, j] = resolve_family(J, j, t * y + image, t)
            else:
                _pose_dual(buffer, j - low, record, t)
        if J_pieces is not None:
            step_pieces(J_pieces, J, low, high, buffer, False)
        for j in range(low, high):
            if J_pieces is not None:
                duals[Y, j] = buffer[NEXT, j - low]
            change = duals[Y, j] - dual_tape[position + j - low, Y_BEFORE]
            if change != 0:
                add_row(values, pattern, j, change, work, Z)
                if lags is not None:
                    duals[Y_LAG, j] += lags[s] * change
        position += (high - low) * stride
        if h_pieces is not None:
            _pose_primal(buffer, n, before[X], work[Z], eta)
            step_pieces(h_pieces, h, 0, n, buffer, False)
            for c in range(n):
                change = buffer[NEXT, c] - buffer[POINT, c]
                after[X, c], after[X_BAR, c], after[Z_SEEN, c] = (
                    buffer[NEXT, c],
                    buffer[NEXT, c] + q * change,
                    work[Z, c],
                )
                if lags is not None:
                    work[X_LAG, c] += lags[s] * change
        elif draws.is_quadratic:
            quadratic_step(n, work, before, after, q, _lag(lags, s))
        else:
            family_step(n, work, before, after, q, _lag(lags, s))
    return position


@inlined
def _reverse_primal_pieces(
    pieces: np.ndarray, h: np.ndarray, h_grad: np.ndarray, scratch: Scratch, k: int, eta: float, q: float, lag: float
) -> tuple[float, float, float]:
    work, before, after, buffer, n = scratch.work, scratch.tape[k], scratch.tape[k + 1], scratch.buffer, h.shape[1]
    eta_grad = q_grad = lag_grad = 0.0
    _pose_primal(buffer, n, before[X], after[Z_SEEN], eta)
    for c in range(n):
        change, change_grad = after[X, c] - before[X, c], q * work[X_BAR_GRAD, c] + lag * work[X_LAG_GRAD, c]
        q_grad, lag_grad = q_grad + work[X_BAR_GRAD, c] * change, lag_grad + work[X_LAG_GRAD, c] * change
        buffer[NEXT_GRAD, c] = work[X_GRAD, c] + work[X_BAR_GRAD, c] + change_grad
        work[X_GRAD, c], work[X_BAR_GRAD, c] = -change_grad, 0.0
    step_pieces(pieces, h, 0, n, buffer, False)
    reverse_pieces(pieces, h, h_grad, 0, n, buffer)
    for c in range(n):
        work[X_GRAD, c] += buffer[POINT_GRAD, c]
        work[Z_GRAD, c] += buffer[GRADIENT_GRAD, c]
        eta_grad += buffer[INVERSE_STEP_GRAD, c]
    return eta_grad, q_grad, lag_grad


@inlined
def undo_steps(
    item: Item,
    pattern: Pattern,
    h_pieces: Any,
    J_pieces: Any,
    lags: Any,
    draws: Draws,
    scratch: Scratch,
    first: int,
    last: int,
    position: int,
    grads: Item,
    lags_grad: np.ndarray,
) -> None:
    """The reverse of `take_steps`, which must just have run. An empty `grads.values` stands for one not wanted."""
    values, h, J, row_steps, steps = item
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
        if lags is not None:
            lag = lags[s]
        if h_pieces is not None:
            eta_grad, q_grad, lag_grad = _reverse_primal_pieces(h_pieces, h, grads.h, scratch, s - first, eta, q, lag)
        elif draws.is_quadratic:
            eta_grad, q_grad, lag_grad = reverse_quadratic_step(n, work, before, after, h_grad, q, _lag(lags, s))
        else:
            eta_grad, q_grad, lag_grad = reverse_family_step(n, work, before, after, h_grad, q, _lag(lags, s))
        grads.steps[row, 1] += eta_grad
        grads.steps[row, 2] += q_grad
        block = np.uint64(draws.order[s])
        low, high = draws.edges[block], draws.edges[block + np.uint64(1)]
        position -= high - low
        for j in range(low, high):
            record, t = dual_tape[position + j - low], tau * row_steps[j]
            y, change_grad = record[Y_BEFORE], row_dot(values, pattern, j, work, Z_GRAD)
            change = duals[Y, j] - y
            if lags is not None:
                change_grad += lag * duals[Y_LAG_GRAD, j]
                lag_grad += duals[Y_LAG_GRAD, j] * change
            if J_pieces is None:
                image_grad = reverse_family(J, grads.J, j, t * y + record[IMAGE], t, duals[Y_GRAD, j] + change_grad)
                duals[Y_GRAD, j] = t * image_grad - change_grad
                _undo_row(
                    item, pattern, scratch, grads, before, j, y, row, image_grad, -image_grad * change, wants_values
                )
            else:
                _pose_dual(buffer, j - low, record, t)
                buffer[NEXT_GRAD, j - low], duals[Y_GRAD, j] = duals[Y_GRAD, j] + change_grad, -change_grad
        if J_pieces is not None:
            step_pieces(J_pieces, J, low, high, buffer, False)
            reverse_pieces(J_pieces, J, grads.J, low, high, buffer)
            for j in range(low, high):
                duals[Y_GRAD, j] += buffer[POINT_GRAD, j - low]
                y, image_grad = dual_tape[position + j - low, Y_BEFORE], -buffer[GRADIENT_GRAD, j - low]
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
                    buffer[INVERSE_STEP_GRAD, j - low],
                    wants_values,
                )
        if lags is not None:
            lags_grad[s] += lag_grad


@inlined
def _undo_row(
    item: Item,
    pattern: Pattern,
    scratch: Scratch,
    grads: Item,
    before: np.ndarray,
    j: int,
    y: float,
    row: int,
    image_grad: float,
    t_grad: float,
    wants_values: bool,
) -> None:
    """Pass on the gradients of <A_j, x̄> and of row j's inverse step, and put y_j back to `y`."""
    change = scratch.duals[Y, j] - y
    if image_grad != 0 or change != 0:
        scratch.duals[Y, j] = y
        grads.steps[row, 0] += t_grad * item.row_steps[j]
        grads.row_steps[j] += t_grad * item.steps[row, 0]
        add_row(item.values, pattern, j, image_grad, scratch.work, X_BAR_GRAD)
        if wants_values:
            add_to_row(grads.values, pattern, j, change, scratch.work, Z_GRAD, image_grad, before, X_BAR)
