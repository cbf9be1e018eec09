"""Arrays whose rows are aligned and padded, so that kernels can read and write whole vectors."""

import ctypes
import itertools
import math
import mmap
from typing import Any

import numpy as np

PADDING = 16
# The bytes from which NumPy asks for huge pages.
_HUGE = 2**22
_word_at = ctypes.c_void_p.from_address


def aligned(*shape: int, dtype: Any = np.float64, allocate: Any = np.empty) -> np.ndarray:
    """An array that starts on a cache line."""
    size = math.prod(shape)
    raw = allocate(size + PADDING, dtype)
    skip = -address(raw) % 64 // raw.itemsize
    return raw[skip : skip + size].reshape(shape)


def aligned_together(*shapes: tuple[int, ...], allocate: Any = np.empty) -> list[np.ndarray]:
    """Arrays of float64, each of whole cache lines, for the price of one; and last, the array that holds them all."""
    sizes = [math.prod(shape) for shape in shapes]
    whole, stops = aligned(sum(sizes), allocate=allocate), itertools.accumulate(sizes)
    return [*[whole[stop - size : stop].reshape(shape) for shape, size, stop in zip(shapes, sizes, stops)], whole]


def mostly_unused(size: int, dtype: Any) -> np.ndarray:
    """`np.empty` for memory of which little is touched. NumPy would ask for huge pages, each to be zeroed whole."""
    length = size * np.dtype(dtype).itemsize
    return (
        np.empty(size, dtype)
        if length < _HUGE
        else np.frombuffer(mmap.mmap(-1, length, access=mmap.ACCESS_COPY), dtype)
    )


def padded_length(size: int) -> int:
    """Room for whole vectors. Rows a multiple of 4096 bytes apart would compete for the same cache sets."""
    length = -(-size // PADDING) * PADDING
    return length + PADDING * (length % 512 == 0)


def padded_zeros(*shape: int, dtype: Any) -> np.ndarray:
    """Zeros whose rows are aligned, and padded so that whole vectors can be read and written."""
    return aligned(*shape[:-1], padded_length(shape[-1]), dtype=dtype, allocate=np.zeros)


def address(array: np.ndarray) -> int:
    """`array.ctypes.data`, in a tenth of the time."""
    return _word_at(id(array) + object.__basicsize__).value or 0
