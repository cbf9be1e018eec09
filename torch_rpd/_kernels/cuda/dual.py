"""The dual step on a tile of rows, and its reverse; and both over a dense block whose rows fit in a tile.

A `turn` is (low, high, k): the step's block is the rows low..high, and k is its place on the tape. The tiles of a step
have no row in common, so they need no barrier between them. Between two steps the caller keeps one.
"""

import triton
import triton.language as tl

from .memory import Item, ItemGrads, add_to, add_to_table, load_table
from .scalar import resolve_dual, reverse_dual


@triton.jit
def _load_rows(item: "Item", rows: tl.tensor, live: tl.tensor, LOGISTIC: tl.constexpr) -> tuple:
    is_logistic = live
    if LOGISTIC:
        is_logistic = tl.load(item.is_logistic + rows, live, 0) != 0
    return load_table(item.J + rows, item.m, live), is_logistic, tl.load(item.row_steps + rows, live, 1.0)


@triton.jit
def step_dual(
    item: "Item", rows: tl.tensor, image: tl.tensor, turn: tl.tuple, step: tl.tuple, LOGISTIC: tl.constexpr
) -> tl.tensor:
    """Update y on these rows, given their A x̄, and return its change."""
    low, high, k = turn
    live, y_at = rows < high, item.state + 3 * item.n + rows
    J, is_logistic, row_steps = _load_rows(item, rows, live, LOGISTIC)
    y, t = tl.load(y_at, live, 0.0), step[0] * row_steps
    y_lag = tl.load(y_at + item.m + item.n, rows < high * item.averaged, 0.0)
    y_next = resolve_dual(J, is_logistic, t * y + image, t, LOGISTIC)[0]
    change = tl.where(live, y_next - y, 0.0)
    # Rule 2. Every thread that holds a piece of a row may load its y; one that came late would see y_next.
    tl.debug_barrier()
    tl.store(y_at, y_next, live)
    tl.store(y_at + item.m + item.n, y_lag + step[3] * change, rows < high * item.averaged)
    tl.store(item.state + item.width - item.m + rows, image, rows < high * item.adaptive)
    if item.taped > 0:
        tape = item.dual_tape + k * 2 * item.block + (rows - low)
        tl.store(tape, y, live)
        tl.store(tape + item.block, image, live)
    return change


@triton.jit
def undo_dual(
    item: "Item",
    grads: "ItemGrads",
    rows: tl.tensor,
    change_grad: tl.tensor,
    turn: tl.tuple,
    step: tl.tuple,
    LOGISTIC: tl.constexpr,
) -> tuple:
    """From A·(z's gradient) on these rows: y's change, the gradient of A x̄, and terms of those of τ and the lag."""
    low, high, k = turn
    live, y_grad_at = rows < high, grads.state + 3 * item.n + rows
    J, is_logistic, row_steps = _load_rows(item, rows, live, LOGISTIC)
    tape = item.dual_tape + k * 2 * item.block + (rows - low)
    y, t = tl.load(tape, live, 0.0), step[0] * row_steps
    r = t * y + tl.load(tape + item.block, live, 0.0)
    y_next, share = resolve_dual(J, is_logistic, r, t, LOGISTIC)
    y_lag_grad = tl.load(y_grad_at + item.m + item.n, rows < high * item.averaged, 0.0)
    change, change_grad = y_next - y, change_grad + step[3] * y_lag_grad
    grad = tl.load(y_grad_at, live, 0.0) + change_grad
    image_grad, J_grad = reverse_dual(J, is_logistic, r, t, share, grad, LOGISTIC)
    t_grad = -image_grad * change
    row_steps_grad = tl.load(grads.row_steps + rows, live, 0.0) + t_grad * step[0]
    tl.debug_barrier()  # rule 2, as in `step_dual`, for the gradients of y and of the row steps
    tl.store(y_grad_at, t * image_grad - change_grad, live)
    tl.store(grads.row_steps + rows, row_steps_grad, live)
    if grads.wants_J:
        add_to_table(grads.J + rows, item.m, J_grad, live)
    return change, image_grad, t_grad * row_steps, y_lag_grad * change


@triton.jit
def store_dual_scalars(grads: "ItemGrads", k: tl.tensor, tau_terms: tl.tensor, lag_terms: tl.tensor) -> None:
    scalars = grads.scalars + k * grads.scalars_stride  # this program's and this step's alone
    tl.store(scalars, tl.sum(tau_terms))
    tl.store(scalars + 3, tl.sum(lag_terms))


@triton.jit
def _dense_tile(item: "Item", rows: tl.tensor, high: tl.tensor, COLUMNS: tl.constexpr) -> tuple:
    """The places of these rows' entries in the matrix, and which of them exist."""
    columns = tl.arange(0, COLUMNS)[None, :]
    return rows[:, None] * item.n + columns, (rows < high)[:, None] & (columns < item.n)


@triton.jit
def sweep(
    item: "Item",
    x_bar: tl.tensor,
    turn: tl.tuple,
    step: tl.tuple,
    part: tl.tensor,
    parts: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    LOGISTIC: tl.constexpr,
) -> tl.tensor:
    """Update the block's tiles numbered part, part + parts, ..., and return their Aᵀ·(change). A is read once."""
    total = tl.zeros((ROWS, COLUMNS), x_bar.dtype)
    for first in range(turn[0] + part * ROWS, turn[1], parts * ROWS):
        rows = tl.arange(0, ROWS).to(tl.int64) + first
        places, mask = _dense_tile(item, rows, turn[1], COLUMNS)
        tile = tl.load(item.matrix + places, mask, 0.0).to(x_bar.dtype)
        change = step_dual(item, rows, tl.sum(tile * x_bar[None, :], 1), turn, step, LOGISTIC)
        total += tile * change[:, None]
    return tl.sum(total, 0)


@triton.jit
def undo_sweep(
    item: "Item",
    grads: "ItemGrads",
    z_grad: tl.tensor,
    turn: tl.tuple,
    step: tl.tuple,
    part: tl.tensor,
    parts: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    LOGISTIC: tl.constexpr,
) -> tl.tensor:
    """The reverse of `sweep`. Returns these tiles' part of the gradient of x̄."""
    columns = tl.arange(0, COLUMNS)
    x_bar = tl.load(item.primal_tape + (turn[2] * 3 + 1) * item.n + columns, columns < item.n, 0.0)
    total = tl.zeros((ROWS, COLUMNS), z_grad.dtype)
    tau_total, lag_total = tl.zeros((ROWS,), z_grad.dtype), tl.zeros((ROWS,), z_grad.dtype)
    for first in range(turn[0] + part * ROWS, turn[1], parts * ROWS):
        rows = tl.arange(0, ROWS).to(tl.int64) + first
        places, mask = _dense_tile(item, rows, turn[1], COLUMNS)
        tile = tl.load(item.matrix + places, mask, 0.0).to(z_grad.dtype)
        change_grad = tl.sum(tile * z_grad[None, :], 1)
        change, image_grad, tau_terms, lag_terms = undo_dual(item, grads, rows, change_grad, turn, step, LOGISTIC)
        total += tile * image_grad[:, None]
        tau_total, lag_total = tau_total + tau_terms, lag_total + lag_terms
        if grads.wants_matrix:
            tile_grad = change[:, None] * z_grad[None, :] + image_grad[:, None] * x_bar[None, :]
            add_to(grads.matrix + places, tile_grad, mask)
    store_dual_scalars(grads, turn[2], tau_total, lag_total)
    return tl.sum(total, 0)
