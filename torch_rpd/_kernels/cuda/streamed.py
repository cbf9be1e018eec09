"""Large problems: a step is a pass over the block's rows and then one over the columns, each spread over the device.

`parts` programs work on each problem. In a pass over rows they take different tiles of rows, and write only to those
rows and to their own part of the sums, while x̄ and z's gradient are only read. In a pass over columns they take
different columns, and the sums are only read. That is rule 1: what one pass needs of another crosses a launch's end.

Step s has the rows low..high, its sizes in row `row` of the steps, and the place k on the tapes.
"""

import triton
import triton.language as tl

from . import tiling
from .dual import step_dual, store_dual_scalars, sweep, undo_dual, undo_sweep
from .memory import Buffers, Grads, Item, add_to_table, load_table, locate, locate_grads, step_sizes
from .primal import load_iterate, step_primal, store_iterate, undo_primal
from .scattered import add_matrix_grad, find_extent, gather, spread

FUSED, WIDE, SPARSE = tl.constexpr(tiling.FUSED), tl.constexpr(tiling.WIDE), tl.constexpr(tiling.SPARSE)


@triton.jit
def _share(buffers: "Buffers", parts: tl.tensor) -> tuple:
    """This program's problem, that problem's number, and the program's number among those that work on it."""
    program = tl.program_id(0).to(tl.int64)
    return locate(buffers, program // parts), program // parts, program % parts


@triton.jit(do_not_specialize=["parts", "s", "row", "k", "low", "high", "copies"])
def advance_rows(
    buffers: "Buffers",
    parts: tl.int64,
    s: tl.int64,
    row: tl.int64,
    k: tl.int64,
    low: tl.int64,
    high: tl.int64,
    copies: tl.int64,
    FORM: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    LOGISTIC: tl.constexpr,
) -> None:
    """The dual step. It leaves the change of z in the sums."""
    item, _b, part = _share(buffers, parts)
    turn, step, x_bar = (low, high, k), step_sizes(item, row, s), item.state + item.n
    if FORM == FUSED:
        columns = tl.arange(0, COLUMNS)
        inside = columns < item.n
        total = sweep(item, tl.load(x_bar + columns, inside, 0.0), turn, step, part, parts, ROWS, COLUMNS, LOGISTIC)
        tl.store(item.sums + part * item.n + columns, total, inside)
    else:
        for first in range(low + part * ROWS, high, parts * ROWS):
            rows = tl.arange(0, ROWS).to(tl.int64) + first
            extent = find_extent(item, rows, high, FORM == SPARSE)
            image = gather(item, extent, x_bar, ROWS, COLUMNS, FORM == SPARSE)
            change = step_dual(item, rows, image, turn, step, LOGISTIC)
            spread(item, extent, rows, change, turn, part % copies, COLUMNS, FORM == SPARSE)


@triton.jit(do_not_specialize=["parts", "s", "row", "k", "low", "high", "copies"])
def reverse_rows(
    buffers: "Buffers",
    all_grads: "Grads",
    parts: tl.int64,
    s: tl.int64,
    row: tl.int64,
    k: tl.int64,
    low: tl.int64,
    high: tl.int64,
    copies: tl.int64,
    FORM: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    LOGISTIC: tl.constexpr,
) -> None:
    """The reverse of the dual step. It leaves the gradient of x̄ in the sums."""
    item, b, part = _share(buffers, parts)
    grads = locate_grads(all_grads, item, b, part)
    turn, step, z_grad = (low, high, k), step_sizes(item, row, s), grads.state + 2 * item.n
    if FORM == FUSED:
        columns = tl.arange(0, COLUMNS)
        inside = columns < item.n
        loaded = tl.load(z_grad + columns, inside, 0.0)
        total = undo_sweep(item, grads, loaded, turn, step, part, parts, ROWS, COLUMNS, LOGISTIC)
        tl.store(item.sums + part * item.n + columns, total, inside)
    else:
        tau_total, lag_total = tl.zeros((ROWS,), step[0].dtype), tl.zeros((ROWS,), step[0].dtype)
        for first in range(low + part * ROWS, high, parts * ROWS):
            rows = tl.arange(0, ROWS).to(tl.int64) + first
            extent = find_extent(item, rows, high, FORM == SPARSE)
            change_grad = gather(item, extent, z_grad, ROWS, COLUMNS, FORM == SPARSE)
            change, image_grad, tau_terms, lag_terms = undo_dual(item, grads, rows, change_grad, turn, step, LOGISTIC)
            tau_total, lag_total = tau_total + tau_terms, lag_total + lag_terms
            spread(item, extent, rows, image_grad, turn, part % copies, COLUMNS, FORM == SPARSE)
            if grads.wants_matrix:
                add_matrix_grad(item, grads, extent, change, image_grad, k, COLUMNS, FORM == SPARSE)
        store_dual_scalars(grads, k, tau_total, lag_total)


@triton.jit
def _add_up(
    item: "Item",
    columns: tl.tensor,
    low: tl.tensor,
    count: tl.tensor,
    FORM: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> tl.tensor:
    """What the pass over rows left for these columns: `count` partial sums, or the weights of `count` wide rows."""
    total = tl.zeros((ROWS, COLUMNS), item.sums.dtype.element_ty)
    for first in range(0, count, ROWS):
        rows = tl.arange(0, ROWS).to(tl.int64) + first
        places = rows[:, None] * item.n + columns[None, :]
        mask = (rows < count)[:, None] & (columns < item.n)[None, :]
        if FORM == WIDE:
            tile = tl.load(item.matrix + low * item.n + places, mask, 0.0).to(total.dtype)
            total += tile * tl.load(item.sums + rows, rows < count, 0.0)[:, None]
        else:
            total += tl.load(item.sums + places, mask, 0.0)
    return tl.sum(total, 0)


@triton.jit(do_not_specialize=["parts", "s", "row", "k", "low", "count"])
def advance_columns(
    buffers: "Buffers",
    parts: tl.int64,
    s: tl.int64,
    row: tl.int64,
    k: tl.int64,
    low: tl.int64,
    count: tl.int64,
    FORM: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Add the sums to z, and take the primal step."""
    item, _b, part = _share(buffers, parts)
    columns = part * COLUMNS + tl.arange(0, COLUMNS)
    z_change = _add_up(item, columns, low, count, FORM, ROWS, COLUMNS)
    h, iterate = load_table(item.h + columns, item.n, columns < item.n), load_iterate(item, item.state, columns)
    iterate = step_primal(item, h, columns, iterate, z_change, step_sizes(item, row, s), k)
    tl.debug_barrier()  # rule 2: the iterate is stored where it was loaded
    store_iterate(item, item.state, columns, iterate)


@triton.jit(do_not_specialize=["parts", "s", "row", "k"])
def reverse_columns(
    buffers: "Buffers",
    all_grads: "Grads",
    parts: tl.int64,
    s: tl.int64,
    row: tl.int64,
    k: tl.int64,
    COLUMNS: tl.constexpr,
) -> None:
    """The reverse of the primal step."""
    item, b, part = _share(buffers, parts)
    grads, columns = locate_grads(all_grads, item, b, part), part * COLUMNS + tl.arange(0, COLUMNS)
    inside = columns < item.n
    h, after = load_table(item.h + columns, item.n, inside), load_iterate(item, grads.state, columns)
    x_grad, z_grad, h_grad = undo_primal(item, grads, h, columns, after, step_sizes(item, row, s), k)
    # Rule 2: the barrier in here also stands between the load of `after` and the stores below.
    add_to_table(grads.h + columns, item.n, h_grad, inside)
    tl.store(grads.state + columns, x_grad, inside)
    tl.store(grads.state + 2 * item.n + columns, z_grad, inside)


@triton.jit(do_not_specialize=["parts", "low", "count"])
def collect_columns(
    buffers: "Buffers",
    state_grad: tl.tensor,
    parts: tl.int64,
    low: tl.int64,
    count: tl.int64,
    FORM: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Set the gradient of x̄ to the sums: only the dual step reads an x̄ before it is replaced."""
    item, b, part = _share(buffers, parts)
    columns = part * COLUMNS + tl.arange(0, COLUMNS)
    total = _add_up(item, columns, low, count, FORM, ROWS, COLUMNS)
    tl.store(state_grad + b * item.width + item.n + columns, total, columns < item.n)
