"""The code of the operations that numba does not have. `routines.py` says what they do.

Each function takes a `Primitive`'s details and the types of its arguments. It returns the signature, and a function of
(context, builder, *values) that emits the code.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils

from . import simd
from .annotations import Array, Fields
from .loader import CELL, RESOLVER, define
from .routines import Routine, Signature, resolver_address

Generated = tuple[Any, Callable[..., Any]]
_I32, _I64 = ir.IntType(32), ir.IntType(64)
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean, None: types.none}


def numba_type(kind: Any) -> Any:
    """Of a result of `type_of`."""
    if isinstance(kind, Array):
        return types.Array(numba.from_dtype(kind.dtype), kind.ndim, "C" if kind.is_contiguous else "A")
    if isinstance(kind, Fields):
        return types.BaseTuple.from_types([numba_type(part) for part in kind.parts], kind.record)
    return numba.from_dtype(kind) if isinstance(kind, np.dtype) else _SCALARS[kind]


def numba_signature(signature: Signature) -> Any:
    return numba_type(signature.result)(*map(numba_type, signature.arguments))


def _call_external(builder: Any, name: str, *arguments: Any) -> Any:
    define([name], resolver_address())  # numba's own pipeline links what it compiles
    kind = ir.FunctionType(_I64, [_I64] * len(arguments))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def call_library(name: str, *arguments: Any) -> Generated:
    return types.int64(*[types.int64] * len(arguments)), lambda _, builder, *v: _call_external(builder, name, *v)


def call_by_cell(callee: Signature, *_: Any) -> Generated:
    """In numba's own convention, so that an exception, such as that of a bounds check, reaches Python."""
    signature = numba_signature(callee)

    def emit(context: Any, builder: Any, cell: Any, *values: Any) -> Any:
        convention, result = context.call_conv, signature.return_type
        address = cgutils.alloca_once_value(builder, builder.load(builder.inttoptr(cell, _I64.as_pointer())))
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(address))):
            builder.store(_call_external(builder, RESOLVER, cell), address)
            with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(address))):
                convention.return_user_exc(builder, RuntimeError, ("a kernel could not be loaded",))
        kind = convention.get_function_type(result, signature.args).as_pointer()
        function = builder.inttoptr(builder.load(address), kind)
        status, found = convention.call_function(builder, function, result, signature.args, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return found

    return signature.return_type(types.int64, *signature.args), emit


def cell_of(callee: Routine) -> Generated:
    def emit(context: Any, builder: Any) -> Any:
        binding.add_symbol(name := CELL + callee.name, callee.cell)
        return builder.ptrtoint(builder.module.globals.get(name) or ir.GlobalVariable(builder.module, _I64, name), _I64)

    return types.int64(), emit


def call_routine(callee: Routine, *_: Any) -> Generated:
    def emit(context: Any, builder: Any, *values: Any) -> Any:
        return call_by_cell(callee.signature)[1](context, builder, cell_of(callee)[1](context, builder), *values)

    return numba_signature(callee.signature), emit


def address_of(value: Any) -> Generated:
    return types.int64(value), lambda _, builder, v: builder.ptrtoint(cgutils.alloca_once_value(builder, v), _I64)


def read_tuple(record: Fields, address: Any) -> Generated:
    kind = numba_type(record)

    def emit(context: Any, builder: Any, address: Any) -> Any:
        return builder.load(builder.inttoptr(address, context.get_value_type(kind).as_pointer()))

    return kind(types.int64), emit


def array_at(dtype: Any, address: Any, shape: Any) -> Generated:
    kind = types.Array(dtype.instance_type, len(shape), "C")

    def emit(context: Any, builder: Any, _: Any, address: Any, shape: Any) -> Any:
        made, size = context.make_array(kind)(context, builder), _I64(kind.dtype.bitwidth // 8)
        lengths, data = cgutils.unpack_tuple(builder, shape), builder.inttoptr(address, made.data.type)
        strides = [builder.mul(lengths[-1], size), size][-len(lengths) :]
        context.populate_array(made, data=data, shape=lengths, strides=strides, itemsize=size, meminfo=None)
        return made._getvalue()

    return kind(dtype, types.int64, types.UniTuple(types.int64, len(shape))), emit


def on_stack(size: int) -> Generated:
    return types.int64(), lambda _, builder: builder.ptrtoint(cgutils.alloca_once(builder, _I64, -(-size // 8)), _I64)


def prefetch(array: Any, index: Any) -> Generated:
    def emit(context: Any, builder: Any, value: Any, index: Any) -> Any:
        data = context.make_array(array)(context, builder, value).data
        address = builder.bitcast(builder.gep(data, [index]), ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, _I32, _I32, _I32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _I32(0), _I32(3), _I32(1)])
        return context.get_dummy_value()

    return types.none(array, types.int64), emit


def _word(builder: Any, address: Any, index: Any) -> Any:
    return builder.gep(builder.inttoptr(address, _I64.as_pointer()), [index])


def atomic_load(*_: Any) -> Generated:
    return types.int64(types.int64, types.int64), lambda _, b, *v: b.load_atomic(_word(b, *v), "acquire", 8)


def compare_and_swap(*_: Any) -> Generated:
    def emit(context: Any, builder: Any, address: Any, index: Any, old: Any, new: Any) -> Any:
        return builder.extract_value(builder.cmpxchg(_word(builder, address, index), old, new, "seq_cst"), 1)

    return types.boolean(*[types.int64] * 4), emit


def vector_loop(body: Callable, lanes: int | None, sums: int, maxima: int, size: Any, *arguments: Any) -> Generated:
    kinds, count = [types.unliteral(kind) for kind in arguments], sums + maxima
    if any(isinstance(kind, types.Array) and kind.layout != "C" for kind in kinds):
        raise TypeError(f"{body.__name__} takes contiguous arrays, got {kinds}")
    dtype = next(kind.dtype for kind in kinds if isinstance(kind, types.Array) and kind.ndim == 2)
    result = types.UniTuple(dtype, count) if count > 1 else dtype if count else types.none

    def emit(context: Any, builder: Any, *values: Any) -> Any:
        totals = simd.emit_loop(body, (lanes, sums, maxima), context, builder, kinds, values)
        return context.make_tuple(builder, result, totals) if count > 1 else (*totals, context.get_dummy_value())[0]

    return result(types.int64, *kinds), emit


def item_loop(body: Callable, sums: int, first: Any, count: Any, *arguments: Any) -> Generated:
    kinds = [types.unliteral(kind) for kind in arguments]
    arrays = [kind for kind in kinds if isinstance(kind, types.Array)]
    if any(kind.layout != "C" or kind.ndim not in (1, 3) or kind.dtype != arrays[0].dtype for kind in arrays):
        raise TypeError(f"{body.__name__} takes contiguous vectors and tables of one dtype, got {kinds}")
    items = simd.Items(arrays[0].dtype)
    result = types.UniTuple(items, sums) if sums > 1 else items if sums else types.none

    def emit(context: Any, builder: Any, *values: Any) -> Any:
        totals = simd.emit_item_loop(body, sums, items, context, builder, kinds, values)
        return context.make_tuple(builder, result, totals) if sums > 1 else (*totals, context.get_dummy_value())[0]

    return result(types.int64, types.int64, *kinds), emit
