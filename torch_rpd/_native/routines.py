"""How a function becomes a kernel.

A `Routine` is compiled by itself, once, for the types of its annotations. Any plain function that it calls is compiled
as part of it. Routines reach each other through cells that hold their addresses, and a call that finds an empty cell
has the code loaded first. So nothing is loaded or compiled until it runs.
"""

import ctypes
import functools
import inspect
import os
import pickle
import threading
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from .annotations import Variant, type_of

# All routines, by name and by the address of their cell.
ROUTINES: dict[str, "Routine"] = {}
_BY_CELL: dict[int, "Routine"] = {}

_lock, _failure = threading.RLock(), threading.local()
if hasattr(os, "register_at_fork"):
    # A child has no thread that could finish a compilation.
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


class Signature(NamedTuple):
    """In the terms of `type_of`."""

    result: Any
    arguments: tuple

    @staticmethod
    def of(function: Callable[..., Any], variant: Variant | None = None) -> "Signature":
        found = inspect.signature(function)
        parameters = list(found.parameters.values())[variant is not None :]
        return Signature(type_of(found.return_annotation), tuple([type_of(p.annotation, variant) for p in parameters]))


class Routine:
    """Kernels call it by name, or by its `cell`. Python can call an entry point, which releases the GIL."""

    def __init__(self, function: Callable[..., Any], is_entry_point: bool, variant: Variant | None = None) -> None:
        self.function, self.is_entry_point, self.variant = function, is_entry_point, variant
        module = function.__module__.removeprefix(__name__.partition(".")[0] + ".")
        self.name = self.__name__ = f"{module}.{function.__name__}" + (f".{variant.name}" if variant else "")
        self._address, self._entry = ctypes.c_int64(), self._load_and_call
        self.cell = ctypes.addressof(self._address)
        ROUTINES[self.name] = _BY_CELL[self.cell] = self

    @functools.cached_property
    def signature(self) -> Signature:
        return Signature.of(self.function, self.variant)

    def load(self) -> int:
        """The address of its code."""
        from .loader import load

        with _lock:
            if not self._address.value:
                address, entry = load(self, resolver_address())
                if self.is_entry_point:
                    self._entry = ctypes.PYFUNCTYPE(*[ctypes.py_object] * 3)(entry)
                self._address.value = address
        return self._address.value

    def _load_and_call(self, *arguments: Any) -> Any:
        if not self.is_entry_point:
            raise TypeError(f"only a kernel can call {self.name}; make it an entry_point")
        self.load()
        return self._entry(*arguments)

    def __call__(self, *arguments: Any) -> Any:
        result = self._entry(np.ndarray, arguments)
        if type(result) is not bytes:
            return result
        kind, details, *_ = pickle.loads(result)
        raise vars(_failure).pop("error", None) or kind(*details or ())


@ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)
def _resolve(cell: int) -> int:
    """Called by a kernel. After an error, such as Ctrl-C, it returns to its entry point, which raises that."""
    try:
        return _BY_CELL[cell].load()
    except BaseException as error:
        _failure.error = error
        return 0


def resolver_address() -> int:
    return ctypes.cast(_resolve, ctypes.c_void_p).value or 0


def routine(function: Callable[..., Any]) -> Any:
    return Routine(function, False)


def entry_point(function: Callable[..., Any]) -> Any:
    return Routine(function, True)


def for_each(variants: Iterable[Variant], is_entry_point: bool = False) -> Callable[[Any], dict[Any, Routine]]:
    """A routine for each variant, by variant."""
    return lambda function: {variant: Routine(function, is_entry_point, variant) for variant in variants}


def inlined(function: Callable[..., Any]) -> Any:
    """Mark a plain function that must cost a kernel no call."""
    vars(function)["is_inlined"] = True
    return function


def compiled_as(substitute: Callable[..., Any]) -> Callable[[Any], Any]:
    """Mark a function on tensors, in whose place kernels call `substitute` on numbers."""

    def mark(function: Any) -> Any:
        vars(function)["substitute"] = substitute
        return function

    return mark


class Callback:
    """A Python function of two integers, for kernels to call by its `cell`. Its first `error` ends its calls."""

    def __init__(self, function: Callable[[int, int], None]) -> None:
        self.function, self.error = function, list[BaseException]()
        self._code = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_int64] * 4)(self._call)
        self._address = ctypes.c_int64(ctypes.cast(self._code, ctypes.c_void_p).value or 0)
        self.cell = ctypes.addressof(self._address)

    def _call(self, result: int, exception: int, first: int, second: int) -> int:
        try:
            if not self.error:
                self.function(first, second)
        except BaseException as error:
            self.error.append(error)
        return 0


class Primitive:
    """An operation whose code is generated by the function of this name in `primitives.py`, with these details."""

    def __init__(self, name: str, *details: Any) -> None:
        self.name, self.details, self.__name__ = name, details, name

    def __call__(self, *arguments: Any) -> Any:
        raise TypeError(f"only a kernel can call {self.name}")


def by_cell(template: Any) -> Any:
    """call(cell, *arguments), for a routine with the annotations of a function, or one of those of `for_each`."""
    signature = next(iter(template.values())).signature if isinstance(template, dict) else Signature.of(template)
    return Primitive("call_by_cell", signature)


def cell_of(callee: Routine) -> Any:
    """call(): the routine's cell, which differs from one process to the next."""
    return Primitive("cell_of", callee)


def reader_of(record: type) -> Any:
    """read(address): the named tuple whose `address_of` that is."""
    return Primitive("read_tuple", type_of(record))


def on_stack(size: int) -> Any:
    """call(): the address of so many bytes in the caller's frame."""
    return Primitive("on_stack", size)


def library_function(name: str) -> Any:
    """call(*integers) → an integer, for a function of the C library, Python or LAPACK on addresses and sizes."""
    return Primitive("call_library", name)


# address_of(tuple): that of a copy in the caller's frame. Passing a large tuple field by field is slow.
address_of: Any = Primitive("address_of")
# array_at(dtype, address, shape): a contiguous array.
array_at: Any = Primitive("array_at")
# prefetch(array, flat index): ask for that cache line, which may lie outside the array.
prefetch: Any = Primitive("prefetch")
# atomic_load(address, word), and compare_and_swap(address, word, old, new) → whether it did.
atomic_load: Any = Primitive("atomic_load")
compare_and_swap: Any = Primitive("compare_and_swap")
