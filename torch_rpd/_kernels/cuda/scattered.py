"""Products with rows that do not fit in a tile: those of a CSR matrix, or of a very wide dense one.

An `extent` is where each row's entries begin and end in the matrix, and the length of the longest.
"""

import triton
import triton.language as tl

from .memory import Item, ItemGrads, add_to


@triton.jit
def find_extent(item: "Item", rows: tl.tensor, high: tl.tensor, SPARSE: tl.constexpr) -> tuple:
    live = rows < high
    if SPARSE:
        begin, end = tl.load(item.indptr + rows, live, 0), tl.load(item.indptr + rows + 1, live, 0)
        longest = tl.max(end - begin)  # a reduction to a scalar is the same in every thread: rule 3
    else:
        begin, end, longest = rows * item.n, tl.where(live, (rows + 1) * item.n, 0), item.n
    return begin, end, longest


@triton.jit
def _entries(item: "Item", extent: tl.tuple, skipped: tl.tensor, COLUMNS: tl.constexpr, SPARSE: tl.constexpr) -> tuple:
    """The places and columns of each row's next entries, and which of them exist."""
    begin = extent[0][:, None]
    places = begin + skipped + tl.arange(0, COLUMNS)[None, :]
    mask = places < extent[1][:, None]
    columns = tl.load(item.indices + places, mask, 0) if SPARSE else places - begin
    return places, columns, mask


@triton.jit
def gather(
    item: "Item", extent: tl.tuple, vector: tl.tensor, ROWS: tl.constexpr, COLUMNS: tl.constexpr, SPARSE: tl.constexpr
) -> tl.tensor:
    """The rows' products with the vector that `vector` points to."""
    total = tl.zeros((ROWS, COLUMNS), vector.dtype.element_ty)
    for skipped in range(0, extent[2], COLUMNS):
        places, columns, mask = _entries(item, extent, skipped, COLUMNS, SPARSE)
        total += tl.load(item.matrix + places, mask, 0.0).to(total.dtype) * tl.load(vector + columns, mask, 0.0)
    return tl.sum(total, 1)


@triton.jit
def spread(
    item: "Item",
    extent: tl.tuple,
    rows: tl.tensor,
    weights: tl.tensor,
    turn: tl.tuple,
    copy: tl.tensor,
    COLUMNS: tl.constexpr,
    SPARSE: tl.constexpr,
) -> None:
    """Hand these rows' Aᵀ·weights to the pass over columns: added to a copy of the sum, or if dense as the weights."""
    if SPARSE:
        for skipped in range(0, extent[2], COLUMNS):
            places, columns, mask = _entries(item, extent, skipped, COLUMNS, SPARSE)
            terms = tl.load(item.matrix + places, mask, 0.0).to(weights.dtype) * weights[:, None]
            # Rows of any program can meet in a column; without an atomic this would take a transposed copy of A.
            # The sums were zeroed by an earlier launch, are read by a later one, and in this one are only added to,
            # with the old value unused. So nothing needs ordering, and "relaxed" is enough; the scope must be "gpu",
            # as the adders are in different blocks. The order of the terms, and so the rounding, varies between runs.
            # Of the threads that hold copies of an entry, Triton lets one add it, as with a store.
            tl.atomic_add(item.sums + copy * item.n + columns, terms, mask & (terms != 0), sem="relaxed", scope="gpu")
    else:
        tl.store(item.sums + (rows - turn[0]), weights, rows < turn[1])


@triton.jit
def add_matrix_grad(
    item: "Item",
    grads: "ItemGrads",
    extent: tl.tuple,
    change: tl.tensor,
    image_grad: tl.tensor,
    k: tl.tensor,
    COLUMNS: tl.constexpr,
    SPARSE: tl.constexpr,
) -> None:
    """Add change ⊗ (z's gradient) + image_grad ⊗ x̄. A launch comes to each entry once."""
    z_grad, x_bar = grads.state + 2 * item.n, item.primal_tape + (k * 3 + 1) * item.n
    for skipped in range(0, extent[2], COLUMNS):
        places, columns, mask = _entries(item, extent, skipped, COLUMNS, SPARSE)
        terms = change[:, None] * tl.load(z_grad + columns, mask, 0.0)
        add_to(grads.matrix + places, terms + image_grad[:, None] * tl.load(x_bar + columns, mask, 0.0), mask)
