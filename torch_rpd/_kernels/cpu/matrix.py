"""Products with A: the loops that are compiled for each dtype and layout, behind a record that has neither."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from ...operators._intercept import LONGEST_ROW
from . import team
from .compiling import (
    INLINED,
    Indices,
    Table,
    TypeArgument,
    Vector,
    address_of,
    by_address,
    inlined,
    optional_routine,
    reader_of,
    routine,
)
from .rows import add_row, add_squares, row_dot, row_dot_pair, square_dot


class Matrix(NamedTuple):
    """The shape, the number of stored entries, their addresses, and those of the routines for their type.

    A `WithIntercept` has the address of its `shift`, and n counts its last column.
    With the address of a `team`, products are spread over threads. Each then has the rows from its `first` to its m.
    """

    m: int
    n: int
    entries: int
    values: int
    indptr: int
    indices: int
    multiply: int
    subtract_adjoint: int
    squares: int
    scatter: int
    shift: int = 0
    first: int = 0
    team: int = 0


NO_MATRIX = Matrix(*[0] * len(Matrix._fields))


@inlined
def _changed(A: Matrix, values: int, first: int, m: int) -> Matrix:
    routines = A.multiply, A.subtract_adjoint, A.squares, A.scatter
    return Matrix(m, A.n, A.entries, values, A.indptr, A.indices, *routines, A.shift, first, A.team)


@inlined
def with_values(A: Matrix, values: int) -> Matrix:
    return _changed(A, values, A.first, A.m)


@inlined
def of_item(A: Matrix, addresses: np.ndarray, item: int) -> Matrix:
    return with_values(A, addresses[item if len(addresses) > 1 else 0])


# In place of the type of the indices, these mark a dense and a sparse `WithIntercept`.
DENSE_WITH_INTERCEPT, SPARSE_WITH_INTERCEPT = np.dtype(np.bool_), np.dtype(np.uint8)


class _Rows(NamedTuple):
    """The stored `pattern` of a `WithIntercept`, its shift, and one row of it in the form that `rows` takes."""

    pattern: Any
    shift: Any
    values: Any
    own_pattern: Any


def _unpack(typing_context: Any, dtype: Any, index: Any, A: Any) -> Any:
    """(values, pattern), from which `row_of` takes a row."""
    marker, values_type = getattr(index, "instance_type", None), types.Array(dtype.instance_type, 2, "C")
    is_sparse, has_intercept = marker in (types.uint32, types.uint8), marker in (types.boolean, types.uint8)
    pattern_type: Any = types.Tuple([types.uint64[::1], types.uint32[::1]]) if is_sparse else types.none
    rows_type = types.NamedTuple([pattern_type, dtype.instance_type[::1], values_type, pattern_type], _Rows)
    result = types.Tuple([values_type, rows_type if has_intercept else pattern_type])

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given, one = Matrix(*cgutils.unpack_tuple(builder, arguments[2])), context.get_constant(types.int64, 1)

        def array(kind: Any, address: Any, *shape: Any) -> Any:
            """Without an address, on the stack."""
            made, size = context.make_array(kind)(context, builder), one.type(kind.dtype.bitwidth // 8)
            strides = [builder.mul(shape[-1], size), size][-len(shape) :]
            if address is None:
                data = cgutils.alloca_once(builder, made.data.type.pointee, size=one.type(LONGEST_ROW + 1))
            else:
                data = builder.inttoptr(address, made.data.type)
            context.populate_array(made, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
            return made._getvalue()

        def matrix(addresses: tuple, m: Any, n: Any, entries: Any) -> list[Any]:
            if not is_sparse:
                return [array(values_type, addresses[0], m, n), context.get_dummy_value()]
            pattern = [array(*part) for part in zip(pattern_type, addresses[1:], (builder.add(m, one), entries))]
            return [array(values_type, addresses[0], one, entries), context.make_tuple(builder, pattern_type, pattern)]

        stored = builder.sub(given.n, one) if has_intercept else given.n
        values, pattern = matrix((given.values, given.indptr, given.indices), given.m, stored, given.entries)
        if has_intercept:
            own = matrix((None,) * 3, one, given.n, one.type(LONGEST_ROW + 1))
            pattern = context.make_tuple(builder, rows_type, [pattern, array(rows_type[1], given.shift, stored), *own])
        return context.make_tuple(builder, result, [values, pattern])

    return result(dtype, index, A), generate


unpack: Any = intrinsic(_unpack)


def row_of(values: Any, pattern: Any, j: Any) -> Any:
    """(values, pattern, row), as `rows` takes them. One with an intercept is written out, over the last."""


def stored_pattern(pattern: Any) -> Any:
    """That of the values in memory."""


@overload(stored_pattern, jit_options=INLINED)
def _stored_pattern(pattern: Any) -> Any:
    def inner(pattern: Any) -> Any:
        return pattern.pattern

    def itself(pattern: Any) -> Any:
        return pattern

    return inner if isinstance(pattern, types.NamedTuple) else itself


@overload(row_of, jit_options=INLINED)
def _row_of(values: Any, pattern: Any, j: Any) -> Any:
    def as_stored(values: Any, pattern: Any, j: Any) -> Any:
        return values, pattern, j

    def dense(values: Any, pattern: Any, j: Any) -> Any:
        _, shift, own, _ = pattern
        for k in range(np.uint64(len(shift))):
            own[0, k] = values[j, k] - shift[k]
        own[0, len(shift)] = 1
        return own, None, np.uint64(0)

    def sparse(values: Any, pattern: Any, j: Any) -> Any:
        (indptr, indices), shift, own, (own_indptr, own_indices) = pattern
        first, length = indptr[j], indptr[j + 1] - indptr[j]
        for k in range(length):
            own_indices[k], own[0, k] = indices[first + k], values[0, first + k] - shift[indices[first + k]]
        own_indices[length], own[0, length], own_indptr[0], own_indptr[1] = len(shift), 1, 0, length + np.uint64(1)
        return own, (own_indptr, own_indices), np.uint64(0)

    if not isinstance(pattern, types.NamedTuple):
        return as_stored
    return dense if isinstance(pattern[0], types.NoneType) else sparse


def _array_at(typing_context: Any, address: Any, shape: Any) -> Any:
    """Contiguous float64 numbers."""
    kind, sizes = types.Array(types.float64, len(shape), "C"), types.UniTuple(types.int64, len(shape))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        made, size = context.make_array(kind)(context, builder), context.get_constant(types.int64, 8)
        lengths, data = cgutils.unpack_tuple(builder, arguments[1]), builder.inttoptr(arguments[0], made.data.type)
        strides = [builder.mul(lengths[-1], size), size][-len(lengths) :]
        context.populate_array(made, data=data, shape=lengths, strides=strides, itemsize=size, meminfo=None)
        return made._getvalue()

    return kind(types.uint64, sizes), generate


array_at: Any = intrinsic(_array_at)
# In place of a slot that is not wanted.
NONE = -1


@optional_routine
def _multiply(
    dtype: TypeArgument,
    index: TypeArgument,
    A: Matrix,
    rows: Table,
    targets: tuple[int, int],
    columns: Table,
    sources: tuple[int, int],
) -> None:
    values, pattern = unpack(dtype, index, A)
    (first, second), (source, other) = targets, sources
    for j in range(np.uint64(A.first), np.uint64(A.m)):
        if second == NONE:
            rows[first, j] = row_dot(*row_of(values, pattern, j), columns, source)
        else:
            rows[first, j], rows[second, j] = row_dot_pair(*row_of(values, pattern, j), columns, source, other)


@optional_routine
def _subtract_adjoint(
    dtype: TypeArgument, index: TypeArgument, A: Matrix, columns: Table, target: int, rows: Table, source: int
) -> None:
    values, pattern = unpack(dtype, index, A)
    for j in range(np.uint64(A.first), np.uint64(A.m)):
        if rows[source, j] != 0:
            add_row(*row_of(values, pattern, j), -rows[source, j], columns, target)


@optional_routine
def _squares(
    dtype: TypeArgument,
    index: TypeArgument,
    A: Matrix,
    rows: Table,
    row_slots: tuple[int, int],
    columns: Table,
    column_slots: tuple[int, int],
) -> None:
    values, pattern = unpack(dtype, index, A)
    (row_target, row_source), (column_target, column_source) = row_slots, column_slots
    for j in range(np.uint64(A.first), np.uint64(A.m)):
        if column_target == NONE:
            rows[row_target, j] = square_dot(*row_of(values, pattern, j), columns, column_source)
        elif rows[row_source, j] != 0:
            rows[row_target, j] = add_squares(*row_of(values, pattern, j), rows[row_source, j], columns, column_target)


@optional_routine
def _scatter(dtype: TypeArgument, index: TypeArgument, A: Matrix, places: Indices, target: Vector) -> None:
    values = unpack(dtype, index, A)[0]
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            target[places[np.uint64(i * values.shape[1] + j)]] = values[i, j]


_PRODUCTS = _multiply, _subtract_adjoint, _squares, _scatter
_call_multiply, _call_subtract_adjoint, _call_squares, _call_scatter = map(by_address, _PRODUCTS)


@functools.cache
def product_addresses(dtype: np.dtype, index: np.dtype | None) -> tuple[int, ...]:
    """The routines of a `Matrix` with these types of values and, if it is sparse, of indices."""
    return tuple([product.load(dtype, index) for product in _PRODUCTS])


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
def scratch_of(board: int, part: int) -> tuple[np.ndarray]:
    """That part's own slots. A kernel may return a new array only inside a tuple."""
    width = team.read(board, team.WIDTH)
    start = team.read(board, team.SCRATCH) + 8 * team.SCRATCH_SLOTS * width * part
    return (array_at(np.uint64(start), (team.SCRATCH_SLOTS, width)),)


@inlined
def _writes_columns(product: _Product) -> bool:
    return product.kind != _MULTIPLY and product.column_slots[0] != NONE


@inlined
def _call(kind: int, A: Matrix, rows: Table, row_slots: tuple, columns: Table, column_slots: tuple) -> None:
    if kind == _MULTIPLY:
        _call_multiply(A.multiply, None, None, A, rows, row_slots, columns, column_slots)
    elif kind == _SUBTRACT_ADJOINT:
        _call_subtract_adjoint(A.subtract_adjoint, None, None, A, columns, column_slots[0], rows, row_slots[1])
    else:
        _call_squares(A.squares, None, None, A, rows, row_slots, columns, column_slots)


@routine
def _product_part(dtype: TypeArgument, index: TypeArgument, arguments: int, part: int) -> None:
    kind, A, rows, row_slots, columns, column_slots = product = _product_at(arguments)
    parts = team.read(A.team, team.PARTS)
    if _writes_columns(product):
        (columns,), column_slots = scratch_of(A.team, part), (0, NONE)
        for k in range(A.n):
            columns[0, k] = 0
    _call(
        kind,
        _changed(A, A.values, A.m * part // parts, A.m * (part + 1) // parts),
        rows,
        row_slots,
        columns,
        column_slots,
    )


@optional_routine
def spread_product(product: _Product) -> None:
    board, target = product.A.team, product.column_slots[0]
    parts = team.read(board, team.PARTS)
    team.spread(board, team.read(board, team.PRODUCT_TASK), address_of(product), parts)
    for part in range(parts if _writes_columns(product) else 0):
        (own,) = scratch_of(board, part)
        for k in range(product.A.n):
            product.columns[target, k] += own[0, k]


def new_team(parts: int, n: int) -> team.Team:
    found = team.Team(parts, n)
    found.board[team.PRODUCT_TASK] = _product_part.load()
    team.spread.load()
    spread_product.load()
    return found


@routine
def _product(
    kind: int, A: Matrix, rows: Table, row_slots: tuple[int, int], columns: Table, column_slots: tuple[int, int]
) -> None:
    """A side's slots are its target and its source, or for `_MULTIPLY` two of the same kind."""
    if A.team:
        spread_product(_Product(kind, A, rows, row_slots, columns, column_slots))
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
    _call_scatter(A.scatter, None, None, A, places, target)
