"""Many small problems: a program for each takes all the steps in one launch, with x, x̄, z and h in registers.

A program writes only to its own problem's state, tapes, checkpoints and gradients, which is rule 1.
"""

import triton
import triton.language as tl

from .dual import sweep, undo_sweep
from .memory import Buffers, Grads, Item, add_tables, add_to_table, load_table, locate, locate_grads, step_sizes
from .primal import load_iterate, step_primal, store_iterate, undo_primal


@triton.jit
def _step(item: "Item", s: tl.tensor, first: tl.tensor) -> tuple:
    """The turn and the step of step s, in a launch that begins with step `first`."""
    draws = item.draws + 3 * s
    return (tl.load(draws), tl.load(draws + 1), s - first), step_sizes(item, tl.load(draws + 2), s)


@triton.jit
def _copy_duals(item: "Item", checkpoint: tl.tensor) -> None:
    """These loads follow the barrier that ended the last step, and `step_dual` has one before it stores."""
    for first in range(0, item.m, 256):
        rows = tl.arange(0, 256).to(tl.int64) + first
        y, live = 3 * item.n + rows, rows < item.m
        y_lag, lagged = y + item.m + item.n, rows < item.m * item.averaged
        tl.store(checkpoint + y, tl.load(item.state + y, live), live)
        tl.store(checkpoint + y_lag, tl.load(item.state + y_lag, lagged), lagged)


@triton.jit(do_not_specialize=["first", "last", "every", "kept"])
def advance_resident(
    buffers: "Buffers",
    checkpoints: tl.tensor,
    first: tl.int64,
    last: tl.int64,
    every: tl.int64,
    kept: tl.int64,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    LOGISTIC: tl.constexpr,
) -> None:
    """Steps first..last, at least one, in place. Unless `kept` is 0, a problem has that many checkpoints."""
    b, columns = tl.program_id(0).to(tl.int64), tl.arange(0, COLUMNS)
    item = locate(buffers, b)
    h, iterate = load_table(item.h + columns, item.n, columns < item.n), load_iterate(item, item.state, columns)
    for start in range(first, last, every):
        if kept > 0:
            checkpoint = checkpoints + (b * kept + start // every) * item.width
            store_iterate(item, checkpoint, columns, iterate)
            _copy_duals(item, checkpoint)
        for s in range(start, tl.minimum(start + every, last)):
            turn, step = _step(item, s, first)
            z_change = sweep(item, iterate[1], turn, step, 0, 1, ROWS, COLUMNS, LOGISTIC)
            iterate = step_primal(item, h, columns, iterate, z_change, step, turn[2])
            # Rule 2. The next step may draw the same block and load the y just stored. This barrier also stands
            # between the load of the iterate above and its store below.
            tl.debug_barrier()
    store_iterate(item, item.state, columns, iterate)


@triton.jit(do_not_specialize=["first", "last"])
def reverse_resident(
    buffers: "Buffers",
    all_grads: "Grads",
    first: tl.int64,
    last: tl.int64,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    LOGISTIC: tl.constexpr,
) -> None:
    """Carry the state's gradient back over steps first..last, which an earlier launch put on the tapes."""
    b, columns = tl.program_id(0).to(tl.int64), tl.arange(0, COLUMNS)
    item = locate(buffers, b)
    grads = locate_grads(all_grads, item, b, 0)
    h, after = load_table(item.h + columns, item.n, columns < item.n), load_iterate(item, grads.state, columns)
    zero = tl.zeros((COLUMNS,), after[0].dtype)
    h_total = zero, zero, zero, zero, zero, zero
    for undone in range(last - first):
        turn, step = _step(item, last - 1 - undone, first)
        x_grad, z_grad, h_grad = undo_primal(item, grads, h, columns, after, step, turn[2])
        x_bar_grad = undo_sweep(item, grads, z_grad, turn, step, 0, 1, ROWS, COLUMNS, LOGISTIC)
        after, h_total = (x_grad, x_bar_grad, z_grad, after[3]), add_tables(h_total, h_grad)
        # Rule 2, as above, for the gradients of y, the row steps, J and the matrix on this block.
        tl.debug_barrier()
    store_iterate(item, grads.state, columns, after)
    add_to_table(grads.h + columns, item.n, h_total, columns < item.n)
