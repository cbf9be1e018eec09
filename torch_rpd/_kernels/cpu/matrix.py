"""Products with A: the loops that are compiled for each dtype and layout, behind a record that has neither."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .compiling import Indices, Table, TypeArgument, Vector, by_address, inlined, optional_routine
from .rows import add_row, add_squares, row_dot, row_dot_pair, square_dot


class Matrix(NamedTuple):
    """The shape, the number of stored entries, their addresses, and those of the routines for their type."""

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


NO_MATRIX = Matrix(*[0] * len(Matrix._fields))


@inlined
def with_values(A: Matrix, values: int) -> Matrix:
    return Matrix(
        A.m, A.n, A.entries, values, A.indptr, A.indices, A.multiply, A.subtract_adjoint, A.squares, A.scatter
    )


@inlined
def of_item(A: Matrix, addresses: np.ndarray, item: int) -> Matrix:
    return with_values(A, addresses[item if len(addresses) > 1 else 0])


def _unpack(typing_context: Any, dtype: Any, index: Any, A: Any) -> Any:
    """(values, pattern), as `rows` takes them."""
    is_sparse, values_type = not isinstance(index, types.NoneType), types.Array(dtype.instance_type, 2, "C")
    pattern_type: Any = types.Tuple([types.uint64[::1], types.uint32[::1]]) if is_sparse else types.none
    result = types.Tuple([values_type, pattern_type])

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given, one = Matrix(*cgutils.unpack_tuple(builder, arguments[2])), context.get_constant(types.int64, 1)

        def array(kind: Any, address: Any, *shape: Any) -> Any:
            made, size = context.make_array(kind)(context, builder), one.type(kind.dtype.bitwidth // 8)
            strides = [builder.mul(shape[-1], size), size][-len(shape) :]
            data = builder.inttoptr(address, made.data.type)
            context.populate_array(made, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
            return made._getvalue()

        if not is_sparse:
            parts = [array(values_type, given.values, given.m, given.n), context.get_dummy_value()]
            return context.make_tuple(builder, result, parts)
        indptr = array(pattern_type[0], given.indptr, builder.add(given.m, one))
        pattern = context.make_tuple(
            builder, pattern_type, [indptr, array(pattern_type[1], given.indices, given.entries)]
        )
        return context.make_tuple(builder, result, [array(values_type, given.values, one, given.entries), pattern])

    return result(dtype, index, A), generate


unpack: Any = intrinsic(_unpack)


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
    for j in range(np.uint64(A.m)):
        if second == NONE:
            rows[first, j] = row_dot(values, pattern, j, columns, source)
        else:
            rows[first, j], rows[second, j] = row_dot_pair(values, pattern, j, columns, source, other)


@optional_routine
def _subtract_adjoint(
    dtype: TypeArgument, index: TypeArgument, A: Matrix, columns: Table, target: int, rows: Table, source: int
) -> None:
    values, pattern = unpack(dtype, index, A)
    for j in range(np.uint64(A.m)):
        if rows[source, j] != 0:
            add_row(values, pattern, j, -rows[source, j], columns, target)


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
    for j in range(np.uint64(A.m)):
        if column_target == NONE:
            rows[row_target, j] = square_dot(values, pattern, j, columns, column_source)
        elif rows[row_source, j] != 0:
            rows[row_target, j] = add_squares(values, pattern, j, rows[row_source, j], columns, column_target)


@optional_routine
def _scatter(dtype: TypeArgument, index: TypeArgument, A: Matrix, places: Indices, target: Vector) -> None:
    values = unpack(dtype, index, A)[0]
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            target[places[np.uint64(i * values.shape[1] + j)]] = values[i, j]


_PRODUCTS = _multiply, _subtract_adjoint, _squares, _scatter
call_multiply, call_subtract_adjoint, call_squares, _call_scatter = map(by_address, _PRODUCTS)


@functools.cache
def product_addresses(dtype: np.dtype, index: np.dtype | None) -> tuple[int, ...]:
    """The last fields of a `Matrix` with these types of values and, if it is sparse, of indices."""
    return tuple([product.load(dtype, index) for product in _PRODUCTS])


@inlined
def multiply(A: Matrix, rows: Table, target: int, columns: Table, source: int) -> None:
    """rows[target] = A·columns[source]."""
    call_multiply(A.multiply, None, None, A, rows, (target, NONE), columns, (source, NONE))


@inlined
def subtract_adjoint(A: Matrix, columns: Table, target: int, rows: Table, source: int) -> None:
    """columns[target] −= Aᵀ·rows[source]."""
    call_subtract_adjoint(A.subtract_adjoint, None, None, A, columns, target, rows, source)


@inlined
def multiply_squares(A: Matrix, rows: Table, target: int, columns: Table, source: int) -> None:
    """rows[target, j] = Σ_c A_jc²·columns[source, c]."""
    call_squares(A.squares, None, None, A, rows, (target, NONE), columns, (NONE, source))


@inlined
def add_adjoint_squares(A: Matrix, columns: Table, target: int, rows: Table, source: int, norms: int) -> None:
    """columns[target, c] += Σ_j A_jc²·rows[source, j], and where the last is not 0, rows[norms, j] = ‖A_j‖²."""
    call_squares(A.squares, None, None, A, rows, (norms, source), columns, (target, NONE))


@inlined
def scatter(A: Matrix, places: Indices, target: Vector) -> None:
    """target[places] = the stored values."""
    _call_scatter(A.scatter, None, None, A, places, target)
