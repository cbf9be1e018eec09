"""What the kernels find in memory, and the rules that keep them free of races.

Triton runs a program as one block of threads, and does not say which thread handles which entry of a tile. A load and
a store of the same address may fall to different threads, and a tile with fewer entries than threads is loaded by
several, of which one stores it. The compiler orders its own use of shared memory, but not global memory (Triton's
issues 1097 and 10924). So every kernel keeps to three rules, whatever the layout:

1. Within a launch, no program touches an address that another one stores to. Launches on a stream run in order.
2. Within a program, a barrier stands between a store and any other access to its address, earlier or later.
3. Barriers stand only under conditions and loop bounds that are scalars, which all threads evaluate alike.

`tl.debug_barrier` is documented to "synchronize all threads in a block". It becomes PTX's `bar.sync`, for which the PTX
manual promises that earlier reads and writes have been performed for all threads of the block, and that no later one
has begun. Kernels are launched with `num_stages=1`, so that no load is fetched an iteration early.

The one atomic is in `scattered.spread`. tests/helpers/triton_races.py checks rules 1 and 2 on interpreted runs.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl


class Buffers(NamedTuple):
    """The tensors of a call on B problems, all contiguous. The first group is never written.

    sizes: a `Sizes`, in int64. Passed as integers, Triton would compile a kernel anew for some of their values.
    draws: (S, 3), the first row, the end row and the row of `steps` for each step. Only resident kernels read it.
    With adaptive draws it is (B, S, 3).
    is_logistic: (m,), for each row whether J is logistic there.
    primal_tape: (B, taped, 3, n), x and x̄ before each step, and z after it.
    dual_tape: (B, taped, 2, block), y before each step and A_i x̄, on the step's rows.
    sums: (B, sums), what a pass over rows hands to the pass over columns.
    """

    sizes: Any
    draws: Any
    indptr: Any
    indices: Any
    is_logistic: Any
    matrix: Any
    h: Any
    J: Any
    row_steps: Any
    steps: Any
    lags: Any
    metric: Any

    state: Any
    primal_tape: Any
    dual_tape: Any
    sums: Any


class Sizes(NamedTuple):
    """`block` is the size of the largest block and `width` that of a packed state. A stride of 0 means shared.

    `averaged` is 1 if the state has lags, and `adaptive` if it ends in the rows' images; else they are 0.
    """

    m: int
    n: int
    block: int
    width: int
    taped: int
    sums: int
    matrix_stride: int
    h_stride: int
    J_stride: int
    row_steps_stride: int
    steps_stride: int
    metric_stride: int
    draws_stride: int
    averaged: int
    adaptive: int


class Item(NamedTuple):
    """One problem's share of the `Buffers`, inside a kernel."""

    m: Any
    n: Any
    block: Any
    width: Any
    taped: Any
    averaged: Any
    adaptive: Any
    draws: Any
    indptr: Any
    indices: Any
    is_logistic: Any
    matrix: Any
    h: Any
    J: Any
    row_steps: Any
    steps: Any
    lags: Any
    metric: Any
    state: Any
    primal_tape: Any
    dual_tape: Any
    sums: Any


class Grads(NamedTuple):
    """The gradients. Each problem has its own, also of what the batch shares, so that rule 1 holds.

    sizes: the entries that a problem has in `matrix` and in `J`, 0 if they are not wanted, and `programs`.
    h, J: (B, 6, n) and (B, 6, m), the slots of the family.
    scalars: (B, taped, programs, 5), each program's part of the gradients of a step's τ, η and q, and of its lag
    through the rows and through the columns.
    """

    sizes: Any
    matrix: Any
    h: Any
    J: Any
    row_steps: Any
    scalars: Any
    state: Any


class ItemGrads(NamedTuple):
    """One program's share of the `Grads`, inside a kernel."""

    wants_matrix: Any
    wants_J: Any
    matrix: Any
    h: Any
    J: Any
    row_steps: Any
    scalars: Any
    scalars_stride: Any
    state: Any


@triton.jit
def locate(buffers: "Buffers", b: tl.tensor) -> Item:
    """Problem b. All sizes are int64, and so is every offset made from them."""
    sizes = buffers.sizes
    m, n, block = tl.load(sizes), tl.load(sizes + 1), tl.load(sizes + 2)
    width, taped = tl.load(sizes + 3), tl.load(sizes + 4)
    return Item(
        m,
        n,
        block,
        width,
        taped,
        tl.load(sizes + 13),
        tl.load(sizes + 14),
        buffers.draws + b * tl.load(sizes + 12),
        buffers.indptr,
        buffers.indices,
        buffers.is_logistic,
        buffers.matrix + b * tl.load(sizes + 6),
        buffers.h + b * tl.load(sizes + 7),
        buffers.J + b * tl.load(sizes + 8),
        buffers.row_steps + b * tl.load(sizes + 9),
        buffers.steps + b * tl.load(sizes + 10),
        buffers.lags,
        buffers.metric + b * tl.load(sizes + 11),
        buffers.state + b * width,
        buffers.primal_tape + b * taped * 3 * n,
        buffers.dual_tape + b * taped * 2 * block,
        buffers.sums + b * tl.load(sizes + 5),
    )


@triton.jit
def locate_grads(grads: "Grads", item: "Item", b: tl.tensor, part: tl.tensor) -> ItemGrads:
    """The gradients of problem b, for the program numbered `part` among those that work on it."""
    matrix_size, J_size, programs = tl.load(grads.sizes), tl.load(grads.sizes + 1), tl.load(grads.sizes + 2)
    return ItemGrads(
        matrix_size > 0,
        J_size > 0,
        grads.matrix + b * matrix_size,
        grads.h + b * item.n * 6,
        grads.J + b * J_size,
        grads.row_steps + b * item.m,
        grads.scalars + (b * item.taped * programs + part) * 5,
        programs * 5,
        grads.state + b * item.width,
    )


@triton.jit
def step_sizes(item: "Item", row: tl.tensor, s: tl.tensor) -> tuple:
    """τ, η and q from this row of the steps, and the lag of step s."""
    steps = item.steps + 3 * row
    return tl.load(steps), tl.load(steps + 1), tl.load(steps + 2), tl.load(item.lags + s, item.averaged > 0, 0.0)


@triton.jit
def add_to(pointers: tl.tensor, values: tl.tensor, mask: tl.tensor) -> None:
    """Add to distinct addresses. The caller keeps a barrier between this and any other access to them."""
    total = tl.load(pointers, mask, 0.0) + values
    tl.debug_barrier()  # rule 2: a thread with a copy of an entry must load it before its owner stores
    tl.store(pointers, total, mask)


@triton.jit
def load_table(entries: tl.tensor, size: tl.tensor, mask: tl.tensor) -> tuple:
    """Left, right, curvature, lower, upper and kink, given pointers into the first slot. Padding is pinned at 0."""
    return (
        tl.load(entries, mask, 0.0),
        tl.load(entries + size, mask, 0.0),
        tl.load(entries + 2 * size, mask, 0.0),
        tl.load(entries + 3 * size, mask, 0.0),
        tl.load(entries + 4 * size, mask, 0.0),
        tl.load(entries + 5 * size, mask, 0.0),
    )


@triton.jit
def add_tables(a: tl.tuple, b: tl.tuple) -> tuple:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3], a[4] + b[4], a[5] + b[5]


@triton.jit
def add_to_table(entries: tl.tensor, size: tl.tensor, values: tl.tuple, mask: tl.tensor) -> None:
    """`add_to` for six slots, with one barrier."""
    total = add_tables(load_table(entries, size, mask), values)
    tl.debug_barrier()  # rule 2, as in `add_to`
    for slot in tl.static_range(6):
        tl.store(entries + slot * size, total[slot], mask)
