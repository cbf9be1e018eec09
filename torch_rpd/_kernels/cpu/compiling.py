"""How kernels are compiled and cached.

numba optimises a function anew inside each of its callers, and for each type of its arguments. A `Routine` is compiled
once, for the types of its annotations, and callers reach it through its address. So only the loops that read A are
compiled for each dtype and layout, and a function's code only when a problem has that function.
"""

import contextlib
import ctypes
import functools
import hashlib
import inspect
import logging
import pickle
import types as python_types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any, TypeAlias, get_args, get_origin

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.extending import intrinsic, lower_builtin, overload, overload_method, register_jitable, type_callable

from ..._support import elementwise
from .pipeline import LeanCompiler

Table: TypeAlias = Annotated[np.ndarray, types.float64[:, ::1]]
Strided: TypeAlias = Annotated[np.ndarray, types.float64[:, :]]
Vector: TypeAlias = Annotated[np.ndarray, types.float64[::1]]
Indices: TypeAlias = Annotated[np.ndarray, types.uint32[::1]]
# An argument that only carries a type, for which a routine is compiled anew. Callers pass None.
TypeArgument: TypeAlias = Annotated[Any, types.none]

# Without numba's runtime a kernel cannot allocate, and in return an array view costs no atomic reference count.
# Full fastmath would assume that there are no infinities, and slopes and bounds may be infinite.
_OPTIONS: Any
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "_nrt": False, "no_cfunc_wrapper": True}
_OPTIONS["pipeline_class"] = LeanCompiler
INLINED: Any = {**_OPTIONS, "forceinline": True}
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean, None: types.none}


@functools.cache
def _digest() -> str:
    """A hash of the package's sources. numba's cache only notices edits to a kernel's own file."""
    package = Path(__file__).parents[2]
    content = b"".join(source.read_bytes() for source in sorted(package.glob("[_f]*/**/*.py")))
    return hashlib.sha256(content + bytes([bool(vars(numba.config)["BOUNDSCHECK"])])).hexdigest()[:10]


@functools.cache
def _announce() -> None:
    logging.getLogger("torch_rpd").warning(
        "torch_rpd is compiling CPU kernels for some seconds; `python -m torch_rpd.precompile` does it beforehand"
    )


class _Cache(FunctionCache):
    """A full disk or a damaged file costs a compilation, and is no error."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        found = None
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
            found = super().load_overload(signature, context)
        if found is None:
            _announce()
        return found

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(signature, result)


def _cached(function: Any, variant: str = "", **options: Any) -> Any:
    """A dispatcher with cache files of its own: processes that fill one index at the same time can mix its entries."""
    copy = python_types.FunctionType(function.__code__, function.__globals__, function.__name__)
    copy.__qualname__, copy.__module__ = f"{function.__name__}{variant}_{_digest()}", function.__module__
    dispatcher: Any = numba.njit(**_OPTIONS, **options)(copy)
    try:
        dispatcher._cache = _Cache(copy)
    except (RuntimeError, OSError):  # no folder can be written
        _announce()
    return dispatcher


def subroutine(function: Callable[..., Any]) -> Any:
    """Compile a function for its callers' types, as part of them."""
    return numba.njit(**_OPTIONS | {"no_cpython_wrapper": True})(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A `subroutine` that costs no call."""
    return numba.njit(**INLINED | {"no_cpython_wrapper": True})(function)


def share(*functions: Callable[..., Any]) -> None:
    """Let kernels call plain functions, which remain plain for Python."""
    for function in functions:
        register_jitable(**_OPTIONS)(function)


def numba_type(annotation: Any) -> Any:
    if get_origin(annotation) is Annotated:
        return get_args(annotation)[1]
    if get_origin(annotation) is tuple:
        return types.BaseTuple.from_types([numba_type(part) for part in get_args(annotation)])
    if hasattr(annotation, "_fields"):
        return types.BaseTuple.from_types([numba_type(v) for v in annotation.__annotations__.values()], annotation)
    return _SCALARS[annotation]


def _signature(function: Callable[..., Any]) -> Any:
    found = inspect.signature(function)
    return numba_type(found.return_annotation)(*[numba_type(p.annotation) for p in found.parameters.values()])


def _emit_call(context: Any, builder: Any, signature: Any, address: Any, arguments: Any) -> Any:
    """A call in numba's own convention, so that an exception, such as that of a bounds check, reaches Python."""
    convention = context.call_conv
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, address)):
        convention.return_user_exc(builder, RuntimeError, ("a routine was called before it was loaded",))
    callee = builder.inttoptr(address, convention.get_function_type(signature.return_type, signature.args).as_pointer())
    status, result = convention.call_function(builder, callee, signature.return_type, signature.args, arguments)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return result


def _declare(name: Any, signature: Any, emit: Callable[..., Any]) -> None:
    """Make `name` callable in kernels, with its arguments converted to the types of the signature."""

    def typer(*arguments: Any) -> Any:
        return signature if len(arguments) == len(signature.args) else None

    kind = inspect.Parameter.POSITIONAL_ONLY
    parameters = [inspect.Parameter(f"argument{k}", kind) for k in range(len(signature.args))]
    typer.pysig = inspect.Signature(parameters)  # type: ignore[attr-defined]
    type_callable(name)(lambda context: typer)
    lower_builtin(name, types.VarArg(types.Any))(emit)


def _callees(function: Any) -> Iterator["Routine"]:
    seen = [function]
    for caller in seen:
        for found in map(caller.__globals__.get, caller.__code__.co_names):
            if isinstance(found, Routine) and not found.is_optional and found.function is not function:
                yield found
            elif isinstance(found, numba.core.dispatcher.Dispatcher) and found.py_func not in seen:
                seen.append(found.py_func)


class Routine:
    """A function that is compiled by itself. Loading it loads those that it calls, unless they are optional.

    Python can call an entry point, with arguments of exactly the annotated types.
    """

    def __init__(self, function: Callable[..., Any], is_optional: bool = False, is_entry_point: bool = False) -> None:
        self.function, self.signature, self.__name__ = function, _signature(function), function.__name__
        self.is_optional, self.is_entry_point = is_optional, is_entry_point
        self._variants: dict[tuple, tuple[int, Any]] = {}
        # Cached code finds this cell by its name.
        self._cell, symbol = ctypes.c_int64(), f"{function.__module__}.{function.__name__}"
        binding.add_symbol(symbol, ctypes.addressof(self._cell))

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            cell = builder.module.globals.get(symbol) or ir.GlobalVariable(builder.module, ir.IntType(64), symbol)
            return _emit_call(context, builder, signature, builder.load(cell), arguments)

        _declare(self, self.signature, emit)

    def _variant(self, dtypes: tuple) -> tuple[int, Any]:
        if dtypes not in self._variants:
            for callee in _callees(self.function):
                callee.load()
            given = [types.none if dtype is None else types.NumberClass(numba.from_dtype(dtype)) for dtype in dtypes]
            signature = self.signature.return_type(*given, *self.signature.args[len(given) :])
            name = "".join(f"_{dtype}" for dtype in dtypes)
            dispatcher = _cached(self.function, name, no_cpython_wrapper=not self.is_entry_point)
            dispatcher.compile(signature)
            dispatcher.disable_compile()
            compiled = dispatcher.overloads[signature.args]
            address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
            # Another thread may have come first, and its code may be running.
            self._variants.setdefault(dtypes, (address, dispatcher))
        return self._variants[dtypes]

    def load(self, *dtypes: np.dtype | None) -> int:
        """The address of the code for these values of the leading `TypeArgument`s."""
        address = self._variant(dtypes)[0]
        if not dtypes:
            self._cell.value = address
        return address

    def __call__(self, *arguments: Any) -> Any:
        return self._variant(())[1](*arguments)


def routine(function: Callable[..., Any]) -> Any:
    return Routine(function)


def optional_routine(function: Callable[..., Any]) -> Any:
    """Whoever prepares a problem that needs it must load it."""
    return Routine(function, is_optional=True)


def entry_point(function: Callable[..., Any]) -> Any:
    return Routine(function, is_entry_point=True)


def by_address(template: Any) -> Any:
    """call(address, *arguments), for kernels: it calls a routine with the annotations of `template`."""
    signature = template.signature if isinstance(template, Routine) else _signature(template)

    def call(*arguments: Any) -> Any:
        raise TypeError("only a kernel can call a routine by its address")

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return _emit_call(context, builder, signature, arguments[0], arguments[1:])

    _declare(call, signature.return_type(types.int64, *signature.args), emit)
    return call


def _address_of(typing_context: Any, value: Any) -> Any:
    """Of a copy in the caller's frame. A tuple is passed field by field, which is slow for one of a hundred."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ptrtoint(cgutils.alloca_once_value(builder, arguments[0]), ir.IntType(64))

    return types.int64(value), generate


address_of: Any = intrinsic(_address_of)


def reader_of(record: type) -> Any:
    """read(address), for kernels: the named tuple whose `address_of` that is."""
    kind = numba_type(record)

    def read(typing_context: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.load(builder.inttoptr(arguments[0], context.get_value_type(kind).as_pointer()))

        return kind(types.int64), generate

    return intrinsic(read)


def add_methods(record: type, **routines: Any) -> list[Routine]:
    """Let kernels call `item.name(controls)` on a named tuple, so that one loop serves it and a class of torch's."""

    def add(name: str, function: Any) -> None:
        def method(item: Any, controls: Any) -> Any:
            return function(item, controls)

        def typed(item: Any, controls: Any) -> Any:
            return method if item.instance_class is record else None

        overload_method(types.NamedTuple, name, **{"jit_options": INLINED})(typed)

    for name, function in routines.items():
        add(name, function)
    return list(routines.values())


def record_type(fields: dict[type, str], **nested: np.dtype) -> np.dtype:
    """From the names of each type, separated by spaces."""
    flat = [(name, kind) for kind, names in fields.items() for name in names.split()]
    return np.dtype([*nested.items(), *flat], align=True)


def kernel(function: Callable[..., Any]) -> Any:
    """An entry point that is compiled for the types of its arguments."""
    return _cached(function)


@overload(elementwise.where, jit_options=INLINED)
def _where(condition: Any, yes: Any, no: Any) -> Any:
    def choose(condition: Any, yes: Any, no: Any) -> Any:
        return yes if condition else no

    return choose


@overload(elementwise.square_root, jit_options=INLINED)
def _square_root(square: Any) -> Any:
    def root(square: Any) -> Any:
        return np.sqrt(square)

    return root


share(elementwise.ratio, elementwise.larger)
