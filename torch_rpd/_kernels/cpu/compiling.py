"""How kernels are compiled and cached."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba


@functools.cache
def _digest(folder: Path) -> str:
    """A hash of the sources that a kernel in `folder` is made of. numba's cache only notices edits in its own file."""
    here = Path(__file__).parent
    sources = sorted({*here.glob("*.py"), *folder.glob("*.py"), here.parents[1] / "functions/_terms/packed.py"})
    content = b"".join(source.read_bytes() for source in sources if source.exists())
    return hashlib.sha256(content + bytes([bool(vars(numba.config)["BOUNDSCHECK"])])).hexdigest()[:10]


# Without numba's runtime a kernel cannot allocate, and in return an array view costs no atomic reference count.
# Full fastmath would assume that there are no infinities, and slopes and bounds may be infinite.
_compile: Any = functools.partial(numba.njit, nogil=True, error_model="numpy", fastmath={"contract"}, _nrt=False)


def subroutine(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return _compile(no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a function into each of its callers."""
    return _compile(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point from Python, cached on disk if any folder is writable."""
    function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename).parent)}"
    try:
        return _compile(no_cfunc_wrapper=True, cache=True)(function)
    except RuntimeError:
        return _compile(no_cfunc_wrapper=True)(function)
