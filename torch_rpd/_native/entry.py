"""The function through which Python calls a routine: entry(np.ndarray, arguments).

It reads numbers, tuples and arrays straight from their objects, at a few nanoseconds each, and checks every type. It
returns the result, or for an error the pickle of (class, arguments).
"""

import pickle
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from .annotations import Array, Fields
from .primitives import numba_signature, numba_type
from .routines import Routine

_I8, _I32, _I64, _DOUBLE = ir.IntType(8), ir.IntType(32), ir.IntType(64), ir.DoubleType()
_OBJECT = _I8.as_pointer()
# The leading fields of an array and of its dtype in NumPy 2's C interface.
_HEAD = ir.ArrayType(_I8, object.__basicsize__)
_DTYPE = ir.LiteralStructType([_HEAD, _OBJECT, _I8, _I8, _I8, _I8, _I32, _I64, _I64])
_SIZES = _I64.as_pointer()
_ARRAY = ir.LiteralStructType([_HEAD, _OBJECT, _I32, _SIZES, _SIZES, _OBJECT, _DTYPE.as_pointer(), _I32])


class _Reader:
    def __init__(self, context: Any, builder: Any, name: str) -> None:
        self.context, self.builder, self.name = context, builder, name

    def call(self, name: str, result: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), arguments)

    def require(self, value: Any, expected: int, path: str, what: str) -> None:
        builder = self.builder
        with cgutils.if_unlikely(builder, builder.icmp_signed("!=", value, value.type(expected))):
            error = pickle.dumps((TypeError, (f"{self.name} needs {what} as {path}",)))
            text = builder.bitcast(self.context.insert_const_bytes(builder.module, error), _OBJECT)
            self.call("PyErr_Clear", ir.VoidType())
            builder.ret(self.call("PyBytes_FromStringAndSize", _OBJECT, text, _I64(len(error))))

    def field(self, pointer: Any, index: int) -> Any:
        return self.builder.load(cgutils.gep_inbounds(self.builder, pointer, 0, index))

    def array(self, kind: Array, given: Any, path: str) -> Any:
        context, builder = self.context, self.builder
        what = f"an array of {kind.dtype.name} with {kind.ndim} dimensions" + " in C's order" * kind.is_contiguous
        self.require(self.call("PyObject_IsInstance", _I32, given, builder.function.args[0]), 1, path, what)
        pointer = builder.bitcast(given, _ARRAY.as_pointer())
        data, ndim, shape, strides, _, dtype, flags = [self.field(pointer, k) for k in range(1, 8)]
        found = [
            (ndim, kind.ndim),
            (self.field(dtype, 2), ord(kind.dtype.kind)),
            (self.field(dtype, 8), kind.dtype.itemsize),
        ]
        found += [(builder.and_(flags, _I32(1)), 1)] * kind.is_contiguous
        fits = ir.IntType(1)(1)
        for value, expected in found:
            fits = builder.and_(fits, builder.icmp_signed("==", value, value.type(expected)))
        self.require(fits, 1, path, what)
        made = context.make_array(numba_type(kind))(context, builder)
        shape, strides = ([builder.load(builder.gep(v, [_I64(k)])) for k in range(kind.ndim)] for v in (shape, strides))
        data, size = builder.bitcast(data, made.data.type), kind.dtype.itemsize
        context.populate_array(made, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
        return made._getvalue()

    def parts(self, kind: Fields, given: Any, path: str) -> list[Any]:
        self.require(self.call("PyTuple_Size", _I64, given), len(kind.parts), path, f"a tuple of {len(kind.parts)}")
        names = getattr(kind.record, "_fields", range(len(kind.parts)))
        return [
            self.read(part, self.call("PyTuple_GetItem", _OBJECT, given, _I64(k)), f"{path}.{name}")
            for k, (part, name) in enumerate(zip(kind.parts, names))
        ]

    def read(self, kind: Any, given: Any, path: str) -> Any:
        if isinstance(kind, Array):
            return self.array(kind, given, path)
        if isinstance(kind, Fields):
            return self.context.make_tuple(self.builder, numba_type(kind), self.parts(kind, given, path))
        if kind is bool:
            return self.builder.icmp_signed(">", self.call("PyObject_IsTrue", _I32, given), _I32(0))
        return self.call(*{int: ("PyLong_AsLongLong", _I64), float: ("PyFloat_AsDouble", _DOUBLE)}[kind], given)


def add_entry_point(context: Any, function: Any, name: str, routine: Routine) -> None:
    """For `function`, which has the routine's signature in numba's convention."""
    entry = ir.Function(function.module, ir.FunctionType(_OBJECT, [_OBJECT, _OBJECT]), name)
    builder, (result, arguments) = ir.IRBuilder(entry.append_basic_block()), routine.signature
    reader, signature = _Reader(context, builder, routine.name), numba_signature(routine.signature)
    values = reader.parts(Fields(None, arguments), entry.args[1], "arguments")
    with cgutils.if_unlikely(builder, cgutils.is_not_null(builder, reader.call("PyErr_Occurred", _OBJECT))):
        builder.ret(_OBJECT(None))

    thread = reader.call("PyEval_SaveThread", _OBJECT)
    status, found = context.call_conv.call_function(builder, function, signature.return_type, signature.args, values)
    reader.call("PyEval_RestoreThread", ir.VoidType(), thread)

    with cgutils.if_unlikely(builder, status.is_error):
        text, size = (reader.field(status.excinfoptr, k) for k in range(2))
        builder.ret(reader.call("PyBytes_FromStringAndSize", _OBJECT, text, builder.zext(size, _I64)))
    if result is float:
        builder.ret(reader.call("PyFloat_FromDouble", _OBJECT, found))
    else:
        number = _I64(0) if result is None else found if result is int else builder.zext(found, _I64)
        builder.ret(reader.call("PyLong_FromLongLong", _OBJECT, number))
