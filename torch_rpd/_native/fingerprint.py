"""A hash of all that a routine's machine code depends on: its bytecode, and what that names, constants by value.

So an edit recompiles the routines that it changes and no others. Other routines count by their signatures alone.
"""

import functools
import hashlib
import opcode
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .annotations import Slots, Variant
from .routines import Primitive, Routine

PACKAGE = __name__.partition(".")[0]
_GENERATORS = "compiler", "entry", "lanes", "pipeline", "primitives", "simd"


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def _loaded_globals(code: types.CodeType) -> Iterator[str]:
    """`dis.get_instructions` would take longer than loading the machine code."""
    high, load, extend = 0, opcode.opmap["LOAD_GLOBAL"], opcode.EXTENDED_ARG
    for operation, low in zip(code.co_code[::2], code.co_code[1::2]):
        if operation == load:
            yield code.co_names[(high | low) >> 1]
        high = (high | low) << 8 if operation == extend else 0


def members(value: Any, names: list[str]) -> dict[str, Any] | None:
    """If kernels use this as a namespace, what they can read of it. Of a module, that is what has one of `names`."""
    if isinstance(value, types.ModuleType) and value.__name__.partition(".")[0] == PACKAGE:
        found = {name: vars(value)[name] for name in names if name in vars(value)}
        return {name: member for name, member in found.items() if not isinstance(member, types.ModuleType)}
    if isinstance(value, type) and issubclass(value, Slots):
        return {name: getattr(value, name) for name in dir(value) if name.isupper()}
    return vars(value) if isinstance(value, (types.SimpleNamespace, Variant)) else None


def globals_of(function: types.FunctionType) -> tuple[dict[str, Any], list[str]]:
    """Those that it reads, and the names of those and of its attributes."""
    codes, known = list(_codes(function.__code__)), function.__globals__
    found = {name: known[name] for code in codes for name in _loaded_globals(code) if name in known}
    return found, [name for code in codes for name in code.co_names]


def _text(value: Any, names: list[str]) -> str:
    if isinstance(value, types.FunctionType):
        return _text(vars(value)["substitute"], names) if "substitute" in vars(value) else _function_hash(value)
    if isinstance(value, types.CodeType):
        return _text((value.co_code, value.co_consts, value.co_names, value.co_argcount), names)
    if isinstance(value, Routine):
        return value.name + _text(value.signature, names)
    if isinstance(value, Primitive):
        return value.name + _text(value.details, names)
    if (found := members(value, names)) is not None:
        return _text(tuple(found.items()), names)
    if isinstance(value, (tuple, frozenset)):
        parts = [_text(part, names) for part in value]
        return f"({','.join(parts if isinstance(value, tuple) else sorted(parts))})"
    if isinstance(value, np.dtype):
        return _dtype_text(value)
    if isinstance(value, (int, float, str, bytes, np.generic, types.NoneType, types.EllipsisType, slice)):
        return repr(value)
    return getattr(value, "__name__", type(value).__name__) + repr(getattr(value, "_fields", ""))


@functools.cache
def _dtype_text(dtype: np.dtype) -> str:
    return str(dtype.descr)


@functools.cache
def _function_hash(function: types.FunctionType) -> str:
    found, names = globals_of(function)
    parts = function.__code__, function.__defaults__, "is_inlined" in vars(function), tuple(found.items())
    return hashlib.sha256(_text(parts, names).encode()).hexdigest()


@functools.cache
def _generator_hash() -> str:
    sources = [Path(__file__).with_name(f"{name}.py").read_text(encoding="utf-8") for name in _GENERATORS]
    return hashlib.sha256("".join(sources).encode()).hexdigest()


def fingerprint(routine: Routine, target: str) -> str:
    parts = routine, routine.function, routine.variant, routine.is_entry_point, target, _generator_hash()
    return hashlib.sha256(_text(parts, []).encode()).hexdigest()[:20]
