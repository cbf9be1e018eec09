"""The gradient of a matrix's stored values."""

from typing import Annotated, Any, TypeAlias

import numpy as np

from ..._native.annotations import Array, Integers, Strided, Table
from ..._native.routines import array_at, for_each, inlined
from ..linalg.storage import STORED, Matrix, Storage, of_item, stored

Flags: TypeAlias = Annotated[np.ndarray, Array(np.bool_, 1)]


@inlined
def _subtract_outer(values: Any, pattern: Any, y: Any, u: Any, v: Any, x: Any) -> None:
    for j in range(np.uint64(len(y))):
        first, second = y[j], v[j]
        if first == 0 and second == 0:
            continue
        if pattern is None:
            for k in range(np.uint64(len(x))):
                values[j, k] -= first * u[k] + second * x[k]
        else:
            for k in range(pattern[0][j], pattern[0][j + np.uint64(1)]):
                values[0, k] -= first * u[pattern[1][k]] + second * x[pattern[1][k]]


@for_each(STORED, is_entry_point=True)
def subtract_outer(
    storage: Storage,
    grad: Matrix,
    offsets: Integers,
    y: Strided,
    u: Table,
    v: Table,
    x: Strided,
    skipped: Flags,
    start: int,
    stop: int,
) -> None:
    """grad −= y·uᵀ + v·xᵀ on its pattern, for each item that is not `skipped`, if that has any entries."""
    for b in range(start, stop):
        if not (len(skipped) and skipped[b]):
            row = array_at(np.float64, x[b].ctypes.data, (x.shape[1],))  # each is contiguous
            _subtract_outer(*stored(storage, of_item(grad, offsets, b)), y[b], u[b], v[b], row)
