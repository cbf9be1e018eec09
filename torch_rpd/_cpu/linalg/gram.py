"""The Gram matrix of sparse rows."""

from typing import Annotated, TypeAlias

import numpy as np

from ..._native.annotations import Array, Indices, Integers, Table, Vector
from ..._native.routines import for_each
from .storage import STORAGES, Storage

Values: TypeAlias = Annotated[np.ndarray, Array("dtype", 1)]


@for_each([STORAGES[dtype, True, False] for dtype in (np.float32, np.float64)], is_entry_point=True)
def add_outer_products(
    storage: Storage, indptr: Integers, indices: Indices, values: Values, weights: Vector, lower: Table
) -> None:
    """The lower triangle of AᵀWA for sorted CSR. SciPy would transpose A, and treat the result as sparse."""
    for row in range(len(weights)):
        start = np.uint64(indptr[row])
        for k in range(start, np.uint64(indptr[row + 1])):
            target, factor = lower[indices[k]], weights[row] * values[k]
            for other in range(start, k + np.uint64(1)):
                target[indices[other]] += factor * values[other]
