"""From a routine to the address of its code. LLVM loads object files itself, so no linker is needed."""

import ctypes
import functools
import logging
import os
from typing import Any

from llvmlite import binding

from . import store
from .fingerprint import fingerprint
from .routines import ROUTINES, Routine
from .target import Target, host

# The names of symbols: a routine's cell, the function that fills an empty one, and LAPACK's functions.
CELL, RESOLVER, LAPACK = "torch_rpd.cell.", "torch_rpd.resolve", "lapack."


def file_name(routine: Routine, target: Target) -> str:
    return f"{routine.name}-{fingerprint(routine, repr(target))}.o"


def symbols_of(routine: Routine) -> tuple[str, str]:
    """For kernels, and for Python."""
    return f"torch_rpd.{routine.name}", f"torch_rpd.{routine.name}.entry"


@functools.cache
def _announce() -> None:
    logging.getLogger("torch_rpd").warning(
        "torch_rpd is compiling CPU kernels for some seconds; `python -m torch_rpd.precompile` does it beforehand"
    )


@functools.cache
def _engine() -> Any:
    return binding.create_mcjit_compiler(binding.parse_assembly(""), host().machine())


def _lapack_address(name: str) -> int:
    from scipy.linalg import cython_lapack

    capsule = vars(cython_lapack)["__pyx_capi__"][name]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return pointer_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name_of(capsule))


def _address_of(symbol: str) -> int:
    """LLVM would end the process over a symbol that it cannot find."""
    if symbol.startswith(CELL):
        return ROUTINES[symbol.removeprefix(CELL)].cell
    if symbol.startswith(LAPACK):
        return _lapack_address(symbol.removeprefix(LAPACK))
    system = [ctypes.cdll.ucrtbase, ctypes.cdll.kernel32] if os.name == "nt" else []
    for library in (ctypes.pythonapi, *system):
        if hasattr(library, symbol):
            return ctypes.cast(getattr(library, symbol), ctypes.c_void_p).value or 0
    if address := binding.address_of_symbol(symbol):  # one of numba's helpers, after a compilation
        return address
    raise RuntimeError(f"torch_rpd's kernels need the C function {symbol}, which this process does not have")


def define(needs: list[str], resolver: int) -> None:
    for symbol in needs:
        binding.add_symbol(symbol, resolver if symbol == RESOLVER else _address_of(symbol))


def load(routine: Routine, resolver: int) -> tuple[int, int]:
    """The addresses for kernels, and for Python or 0."""
    name = file_name(routine, host())
    if (found := store.read(name)) is None:
        from .compiler import compile_routine

        _announce()
        (found,) = compile_routine(routine, [host()])
        store.write(name, found)
    define(found.needs, resolver)
    engine, (symbol, entry) = _engine(), symbols_of(routine)
    engine.add_object_file(binding.ObjectFileRef.from_data(found.code))
    engine.finalize_object()
    return engine.get_function_address(symbol), engine.get_function_address(entry) if routine.is_entry_point else 0
