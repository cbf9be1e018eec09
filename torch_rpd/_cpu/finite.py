"""The test for NaN and infinity. It needs no temporary, and wakes no threads of torch, which would spin beside ours."""

from typing import Any

import numpy as np

from .._native import threads
from .._native.routines import array_at, entry_point, inlined

_WORTH_THREADS = 2**20


@inlined
def _all_finite(values: Any) -> bool:
    is_finite = True
    for k in range(np.uint64(len(values))):
        is_finite &= values[k] - values[k] == 0
    return is_finite


@entry_point
def _is_finite(start: int, count: int, is_single: bool) -> bool:
    if is_single:
        return _all_finite(array_at(np.float32, start, (count,)))
    return _all_finite(array_at(np.float64, start, (count,)))


def is_finite(start: int, count: int, size: int) -> bool:
    """Of `count` floats of `size` bytes, from this address on."""
    if count < _WORTH_THREADS:
        return _is_finite(start, count, size == 4)
    ranges = threads.split(count, count)
    return all(threads.run(lambda first, last: _is_finite(start + size * first, last - first, size == 4), ranges))
