"""The code of the loops of `lanes.py`. A body runs at compile time, on objects that emit vector instructions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from .lanes import larger

_LINE_BITS = 512
_I32, _I64 = ir.IntType(32), ir.IntType(64)


class _Position:
    """The lanes that the body is working on, from `index`; `mask` marks those that exist, if not all do."""

    def __init__(self, builder: Any, vector: Any, index: Any, mask: Any) -> None:
        self.builder, self.vector, self.index, self.mask = builder, vector, index, mask

    def splat(self, scalar: Any) -> Any:
        kind = ir.VectorType(scalar.type, self.vector.count)
        first = self.builder.insert_element(ir.Constant(kind, None), scalar, _I32(0))
        return self.builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_I32, kind.count), None))

    def converted(self, value: Any, kind: Any) -> Any:
        if value.type == kind:
            return value
        return (self.builder.fpext if kind.element == ir.DoubleType() else self.builder.fptrunc)(value, kind)

    def call(self, name: str, kind: Any, result: Any, *arguments: Any, **flags: Any) -> Any:
        name = name.format(f"v{kind.count}{kind.element.intrinsic_name}")
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.builder.call(
            cgutils.get_or_insert_function(self.builder.module, signature, name), arguments, **flags
        )


def _arithmetic(name: str, reflected: bool = False) -> Callable[["Lanes", Any], "Lanes"]:
    def apply(self: "Lanes", other: Any) -> "Lanes":
        operands = (self.value, self.raw(other))
        return Lanes(self.at, getattr(self.at.builder, name)(*operands[:: -1 if reflected else 1], flags=("contract",)))

    return apply


def _comparison(symbol: str) -> Callable[["Lanes", Any], "Lanes"]:
    return lambda self, other: Lanes(self.at, self.at.builder.fcmp_ordered(symbol, self.value, self.raw(other)))


class Lanes:
    """A vector of numbers or of truth values."""

    def __init__(self, at: _Position, value: Any) -> None:
        self.at, self.value = at, value

    def raw(self, other: Any) -> Any:
        return other.value if isinstance(other, Lanes) else self.at.vector([float(other)] * self.at.vector.count)

    def select(self, yes: Any, no: Any) -> "Lanes":
        return Lanes(self.at, self.at.builder.select(self.value, self.raw(yes), self.raw(no)))

    def zero(self) -> "Lanes":
        return Lanes(self.at, self.raw(0))

    __add__ = __radd__ = _arithmetic("fadd")
    __mul__ = __rmul__ = _arithmetic("fmul")
    __sub__, __truediv__, __rtruediv__ = _arithmetic("fsub"), _arithmetic("fdiv"), _arithmetic("fdiv", True)
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))

    def __abs__(self) -> "Lanes":
        return Lanes(self.at, self.at.call("llvm.fabs.{}", self.at.vector, self.at.vector, self.value))

    def sqrt(self) -> "Lanes":
        return Lanes(self.at, self.at.call("llvm.sqrt.{}", self.at.vector, self.at.vector, self.value))

    def __neg__(self) -> "Lanes":
        return Lanes(self.at, self.at.builder.fneg(self.value))

    def __invert__(self) -> "Lanes":
        return Lanes(self.at, self.at.builder.not_(self.value))

    def __and__(self, other: "Lanes") -> "Lanes":
        return Lanes(self.at, self.at.builder.and_(self.value, other.value))

    def __or__(self, other: "Lanes") -> "Lanes":
        return Lanes(self.at, self.at.builder.or_(self.value, other.value))


class _Array:
    """`slots[k]` is the current lanes of row k of a padded 2-D array; `line[...]` those of a plain 1-D array."""

    def __init__(self, at: _Position, array: Any, check: Callable[[Any, Any], None]) -> None:
        self.at, self.array, self.check = at, array, check
        self.shape = cgutils.unpack_tuple(at.builder, array.shape)
        self.kind = ir.VectorType(array.data.type.pointee, at.vector.count)
        self.mask = at.mask if len(self.shape) == 1 else None

    def _address(self, slot: Any) -> Any:
        builder, offset = self.at.builder, self.at.index
        if slot is not Ellipsis:
            slot = _I64(int(slot)) if isinstance(slot, (int, np.integer)) else slot
            self.check(slot, self.shape[0])
            self.check(builder.add(offset, _I64(self.kind.count - 1)), self.shape[1])
            offset = builder.add(offset, builder.mul(slot, self.shape[1]))
        return builder.bitcast(builder.gep(self.array.data, [offset]), self.kind.as_pointer())

    def __getitem__(self, slot: Any) -> Lanes:
        at, address = self.at, self._address(slot)
        if self.mask is None:
            value = at.builder.load(address, align=4)
        else:
            zero = ir.Constant(self.kind, None)
            value = at.call("llvm.masked.load.{}.p0", self.kind, self.kind, address, _I32(4), self.mask, zero)
        return Lanes(at, at.converted(value, at.vector))

    def __setitem__(self, slot: Any, lanes: Lanes) -> None:
        at, address, value = self.at, self._address(slot), self.at.converted(lanes.value, self.kind)
        if self.mask is None:
            at.builder.store(value, address, align=4)
        else:
            at.call("llvm.masked.store.{}.p0", self.kind, ir.VoidType(), value, address, _I32(4), self.mask)


def emit_loop(body: Callable, shape: tuple, context: Any, builder: Any, kinds: list, given: tuple) -> list[Any]:
    """The loop; returns the sums and the maxima."""
    lanes, sums, maxima = shape
    size, *values = given
    dtype = next(kind.dtype for kind in kinds if isinstance(kind, types.Array) and kind.ndim == 2)
    lanes = lanes or _LINE_BITS // dtype.bitwidth
    vector = ir.VectorType(context.get_value_type(dtype), lanes)
    totals = [cgutils.alloca_once_value(builder, ir.Constant(vector, None)) for _ in range(sums + maxima)]

    def check(index: Any, length: Any) -> None:
        if context.enable_boundscheck:
            cgutils.do_boundscheck(context, builder, index, length)

    def argument(at: _Position, kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            array = _Array(at, context.make_array(kind)(context, builder, value), check)
            if kind.ndim == 1:
                check(builder.sub(size, _I64(1)), array.shape[0])
            return array
        if isinstance(kind, types.Float):
            return Lanes(at, at.splat(context.cast(builder, value, kind, dtype)))
        return None if isinstance(kind, types.NoneType) else context.cast(builder, value, kind, types.int64)

    def run(index: Any, mask: Any) -> None:
        at = _Position(builder, vector, index, mask)
        terms = body(*[argument(at, kind, value) for kind, value in zip(kinds, values)])
        for k, (total, term) in enumerate(zip(totals, terms if len(totals) > 1 else [terms])):
            so_far = Lanes(at, builder.load(total))
            builder.store((term + so_far if k < sums else larger(so_far, term)).value, total)

    has_lines = any(isinstance(kind, types.Array) and kind.ndim == 1 for kind in kinds)
    whole = builder.and_(size, _I64(-lanes)) if has_lines else size
    with cgutils.for_range_slice(builder, _I64(0), whole, _I64(lanes)) as (index, _):
        run(index, None)
    at = _Position(builder, vector, whole, None)
    if has_lines:
        with builder.if_then(builder.icmp_signed("<", whole, size)):
            rest = at.splat(builder.trunc(builder.sub(size, whole), _I32))
            run(whole, builder.icmp_signed("<", ir.VectorType(_I32, lanes)(list(range(lanes))), rest))
    zero, ends = vector.element(-0.0), [builder.load(total) for total in totals]
    return [
        at.call("llvm.vector.reduce.fadd.{}", vector, vector.element, zero, end, fastmath=("reassoc",))
        if k < sums
        else at.call("llvm.vector.reduce.fmax.{}", vector, vector.element, end, fastmath=("nnan",))
        for k, end in enumerate(ends)
    ]


class Items(types.Type):
    """A kernel's variable with a number for each lane."""

    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count = dtype, _LINE_BITS // dtype.bitwidth
        super().__init__(f"items({dtype})")


@register_model(Items)
class _ItemsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Items) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.count))


class _Column:
    """The current column of a table (slots, columns, items), or of a vector (columns,)."""

    def __init__(self, at: _Position, array: Any, context: Any) -> None:
        self.at, self.array, self.context = at, array, context

    def _address(self, slot: Any) -> Any:
        builder, indices = self.at.builder, [self.at.index]
        shape = cgutils.unpack_tuple(builder, self.array.shape)
        if slot is not Ellipsis:
            indices.insert(0, _I64(int(slot)) if isinstance(slot, (int, np.integer)) else slot)
        for index, length in zip(indices, shape) if self.context.enable_boundscheck else ():
            cgutils.do_boundscheck(self.context, builder, index, length)
        if slot is Ellipsis:
            return builder.gep(self.array.data, indices)
        row = builder.gep(self.array.data, [builder.mul(builder.mul(indices[0], shape[1]), _I64(self.at.vector.count))])
        column = builder.gep(row, [builder.mul(self.at.index, _I64(self.at.vector.count))])
        return builder.bitcast(column, self.at.vector.as_pointer())

    def __getitem__(self, slot: Any) -> Lanes:
        value = self.at.builder.load(self._address(slot), align=4)
        return Lanes(self.at, self.at.splat(value) if slot is Ellipsis else value)

    def __setitem__(self, slot: Any, lanes: Lanes) -> None:
        self.at.builder.store(lanes.value, self._address(slot), align=4)


def emit_item_loop(
    body: Callable, sums: int, items: Items, context: Any, builder: Any, kinds: list, given: tuple
) -> list[Any]:
    """The loop of `across_items`; returns the sums."""
    first, count, *values = given
    vector = context.get_value_type(items)
    # Each addition to a sum waits for the last. A loop with a single sum is short, so it takes turns among four.
    turns = 4 if sums == 1 else 1
    zero = vector([-0.0] * items.count)
    totals = [[cgutils.alloca_once_value(builder, zero) for _ in range(sums)] for _ in range(turns)]

    def argument(at: _Position, kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            return _Column(at, context.make_array(kind)(context, builder, value), context)
        if isinstance(kind, types.Float):
            return Lanes(at, at.splat(context.cast(builder, value, kind, items.dtype)))
        if isinstance(kind, Items):
            return Lanes(at, value)
        return None if isinstance(kind, types.NoneType) else context.cast(builder, value, kind, types.int64)

    def run(index: Any, turn: int) -> None:
        at = _Position(builder, vector, builder.add(builder.add(first, index), _I64(turn)), None)
        terms = body(*[argument(at, kind, value) for kind, value in zip(kinds, values)])
        for total, term in zip(totals[turn], terms if sums > 1 else [terms]):
            builder.store((term + Lanes(at, builder.load(total))).value, total)

    whole = builder.and_(count, _I64(-turns))
    with cgutils.for_range_slice(builder, _I64(0), whole, _I64(turns)) as (index, _):
        for turn in range(turns):
            run(index, turn)
    for turn in range(turns - 1):
        with builder.if_then(builder.icmp_signed("<", builder.add(whole, _I64(turn)), count)):
            run(whole, turn)
    ends = [[builder.load(total) for total in own] for own in totals]
    while len(ends) > 1:
        ends = [list(map(builder.fadd, left, right)) for left, right in zip(ends[::2], ends[1::2])]
    return ends[0]
