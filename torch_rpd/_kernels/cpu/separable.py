"""Problems whose h is in the scalar family and whose J is too, or is entropic, as the solver's kernels take them."""

import numpy as np
from torch import Tensor

from ..._problem.problem import Saddle
from ..._support.tensors import Shape, Value, count_items
from ...functions._terms import Family, LogisticDual, PoissonDual, Term
from ...functions._terms.packed import CURVATURE, LOWER, UPPER
from ...operators._sparse import Sparse
from . import as_array, as_pattern
from .lanes import padded_length

# A table has the parameters of `Family`, the last being OFFSET. An entropic entry has its two parameters first, one
# of these marks for a curvature, and its domain for bounds.
OFFSET = 6
LOGISTIC_MARK, POISSON_MARK = -1.0, -2.0
_MARKS = {LogisticDual: LOGISTIC_MARK, PoissonDual: POISSON_MARK}


def _slots(part: Term) -> list[Value]:
    if isinstance(part, Family):
        return list(part.parameters)
    slots = [*part.parameters, *[0.0] * 5]
    slots[CURVATURE], (slots[LOWER], slots[UPPER]) = _MARKS[type(part)], part.domain()
    return slots


def _table(term: Term, size: int, batch: Shape, dtype: np.dtype) -> np.ndarray:
    """(items or 1, 7, padded size) in float64. Numbers are first rounded as the problem's tensors are."""
    shared, batched = np.zeros((1, OFFSET + 1, padded_length(size))), []
    for part, start, stop in term.parts(size):
        values = _slots(part)
        tensors = [(slot, value.numpy(force=True)) for slot, value in enumerate(values) if isinstance(value, Tensor)]
        for slot, _ in tensors:
            values[slot] = 0.0
        shared[0, :, start:stop] = np.array(values, dtype)[:, None]
        for slot, array in tensors:
            if array.ndim < 2:
                shared[0, slot, start:stop] = array
            else:
                batched.append((slot, start, stop, array))
    if not batched:
        return shared
    table = shared.repeat(count_items(batch), 0)
    by_batch = table.reshape(*batch, *table.shape[1:])
    for slot, start, stop, array in batched:
        by_batch[..., slot, start:stop] = array
    return table


def as_arrays(saddle: Saddle, tables: tuple | None = None) -> tuple[tuple, tuple[np.ndarray, np.ndarray] | None]:
    """(m, n, the matrices, the number of each item's matrix, h, J), and the sparse pattern. A is not copied.

    `tables` are the last three of an earlier call.
    """
    A, batch = saddle.A, saddle.batch
    (m, n), values, count = A.shape, as_array(A._tensors()[0]), count_items(A.batch_shape)
    pattern = as_pattern(A.indptr, A.indices) if isinstance(A, Sparse) else None
    matrices = values.reshape(count, m, n) if pattern is None else values.reshape(1, 1, -1)
    if tables is None:
        owners = np.arange(count)
        if A.batch_shape != batch:
            owners = np.broadcast_to(owners.reshape(A.batch_shape), batch).flatten()
        tables = owners, _table(saddle.h, n, batch, values.dtype), _table(saddle.J, m, batch, values.dtype)
    return (m, n, matrices, *tables), pattern
