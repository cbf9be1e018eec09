"""`blocks_drawn` of `_kernels/sweeps.py` for one item, with no division inside a sweep."""

import numpy as np

from ..._formulas.draws import HASH, LENGTH, MOVING, RESHUFFLED, STRIDES


def fill_order(order: np.ndarray, sets: np.ndarray, first: int) -> None:
    """The blocks of steps first, first + 1, and so on."""
    moving, length, s = int(sets[MOVING]), int(sets[LENGTH]), 0
    others = max(len(sets) - 3 - moving, 1)
    while s < len(order):
        sweep, begin = divmod(first + s, length)
        shift, stride = 0, 1
        if sets[RESHUFFLED] > 0:
            shift = sweep * HASH // 2**16
            stride = STRIDES[shift % len(STRIDES)] % length
        place, turn = (stride * begin + shift) % length, sweep * (length - moving) % others
        for _ in range(min(length - begin, len(order) - s)):
            index = place + turn * (place >= moving)
            order[np.uint64(s)] = int(sets[np.uint64(index - others * (index >= moving + others))])
            place += stride - length * (place + stride >= length)
            s += 1
