"""Products with A: the loops that are compiled for each dtype and layout, behind a record that has neither."""

from typing import NamedTuple

import numpy as np

from ..._native import team
from ..._native.annotations import Indices, Table, Vector
from ..._native.routines import address_of, by_cell, cell_of, for_each, inlined, reader_of, routine
from ..._native.team import Board, scratch_of
from .rows import add_row, add_squares, row_dot, row_dot_pair, square_dot
from .storage import STORAGES, Matrix, Storage, changed, readable, row_memory, row_of, stored

# In place of a slot that is not wanted.
NONE = -1


@for_each(STORAGES.values())
def _multiply(
    storage: Storage,
    A: Matrix,
    rows: Table,
    targets: tuple[int, int],
    columns: Table,
    sources: tuple[int, int],
) -> None:
    read = readable(storage, A, row_memory())
    (first, second), (source, other) = targets, sources
    for j in range(np.uint64(A.first), np.uint64(A.m)):
        if second == NONE:
            rows[first, j] = row_dot(*row_of(read, j), columns, source)
        else:
            rows[first, j], rows[second, j] = row_dot_pair(*row_of(read, j), columns, source, other)


@for_each(STORAGES.values())
def _subtract_adjoint(storage: Storage, A: Matrix, columns: Table, target: int, rows: Table, source: int) -> None:
    read = readable(storage, A, row_memory())
    for j in range(np.uint64(A.first), np.uint64(A.m)):
        if rows[source, j] != 0:
            add_row(*row_of(read, j), -rows[source, j], columns, target)


@for_each(STORAGES.values())
def _squares(
    storage: Storage,
    A: Matrix,
    rows: Table,
    row_slots: tuple[int, int],
    columns: Table,
    column_slots: tuple[int, int],
) -> None:
    read = readable(storage, A, row_memory())
    (row_target, row_source), (column_target, column_source) = row_slots, column_slots
    for j in range(np.uint64(A.first), np.uint64(A.m)):
        if column_target == NONE:
            rows[row_target, j] = square_dot(*row_of(read, j), columns, column_source)
        elif rows[row_source, j] != 0:
            rows[row_target, j] = add_squares(*row_of(read, j), rows[row_source, j], columns, column_target)


@for_each(STORAGES.values())
def _scatter(storage: Storage, A: Matrix, places: Indices, target: Vector) -> None:
    values = stored(storage, A)[0]
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            target[places[np.uint64(i * values.shape[1] + j)]] = values[i, j]


_PRODUCTS = _multiply, _subtract_adjoint, _squares, _scatter
_call_multiply, _call_subtract_adjoint, _call_squares, _call_scatter = map(by_cell, _PRODUCTS)


PRODUCT_CELLS = {storage: [product[storage].cell for product in _PRODUCTS] for storage in STORAGES.values()}
_MULTIPLY, _SUBTRACT_ADJOINT, _SQUARES = range(3)


class _Product(NamedTuple):
    kind: int
    A: Matrix
    rows: Table
    row_slots: tuple[int, int]
    columns: Table
    column_slots: tuple[int, int]


_product_at = reader_of(_Product)


@inlined
def _writes_columns(product: _Product) -> bool:
    return product.kind != _MULTIPLY and product.column_slots[0] != NONE


@inlined
def _call(kind: int, A: Matrix, rows: Table, row_slots: tuple, columns: Table, column_slots: tuple) -> None:
    if kind == _MULTIPLY:
        _call_multiply(A.multiply, A, rows, row_slots, columns, column_slots)
    elif kind == _SUBTRACT_ADJOINT:
        _call_subtract_adjoint(A.subtract_adjoint, A, columns, column_slots[0], rows, row_slots[1])
    else:
        _call_squares(A.squares, A, rows, row_slots, columns, column_slots)


@routine
def _product_part(arguments: int, part: int) -> None:
    kind, A, rows, row_slots, columns, column_slots = product = _product_at(arguments)
    parts = team.read(A.team, Board.PARTS)
    if _writes_columns(product):
        (columns,), column_slots = scratch_of(A.team, part), (0, NONE)
        for k in range(A.n):
            columns[0, k] = 0
    _call(
        kind,
        changed(A, A.values, A.m * part // parts, A.m * (part + 1) // parts),
        rows,
        row_slots,
        columns,
        column_slots,
    )


_product_part_cell = cell_of(_product_part)


@routine
def _spread_product(product: _Product) -> None:
    board, target = product.A.team, product.column_slots[0]
    parts = team.read(board, Board.PARTS)
    team.spread(board, _product_part_cell(), address_of(product), parts)
    for part in range(parts if _writes_columns(product) else 0):
        (own,) = scratch_of(board, part)
        for k in range(product.A.n):
            product.columns[target, k] += own[0, k]


@routine
def _product(
    kind: int, A: Matrix, rows: Table, row_slots: tuple[int, int], columns: Table, column_slots: tuple[int, int]
) -> None:
    """A side's slots are its target and its source, or for `_MULTIPLY` two of the same kind."""
    if A.team:
        _spread_product(_Product(kind, A, rows, row_slots, columns, column_slots))
    else:
        _call(kind, A, rows, row_slots, columns, column_slots)


@inlined
def multiply(A: Matrix, rows: Table, target: int, columns: Table, source: int) -> None:
    """rows[target] = A·columns[source]."""
    _product(_MULTIPLY, A, rows, (target, NONE), columns, (source, NONE))


@inlined
def multiply_pair(A: Matrix, rows: Table, targets: tuple, columns: Table, sources: tuple) -> None:
    """`multiply` for two pairs of slots, in one pass."""
    _product(_MULTIPLY, A, rows, targets, columns, sources)


@inlined
def subtract_adjoint(A: Matrix, columns: Table, target: int, rows: Table, source: int) -> None:
    """columns[target] −= Aᵀ·rows[source]."""
    _product(_SUBTRACT_ADJOINT, A, rows, (NONE, source), columns, (target, NONE))


@inlined
def multiply_squares(A: Matrix, rows: Table, target: int, columns: Table, source: int) -> None:
    """rows[target, j] = Σ_c A_jc²·columns[source, c]."""
    _product(_SQUARES, A, rows, (target, NONE), columns, (NONE, source))


@inlined
def add_adjoint_squares(A: Matrix, columns: Table, target: int, rows: Table, source: int, norms: int) -> None:
    """columns[target, c] += Σ_j A_jc²·rows[source, j], and where the last is not 0, rows[norms, j] = ‖A_j‖²."""
    _product(_SQUARES, A, rows, (norms, source), columns, (target, NONE))


@inlined
def scatter(A: Matrix, places: Indices, target: Vector) -> None:
    """target[places] = the stored values."""
    _call_scatter(A.scatter, A, places, target)
