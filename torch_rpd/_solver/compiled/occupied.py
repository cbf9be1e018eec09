"""Leaving out the empty columns of a very wide sparse matrix, such as one of hashed features."""

import numpy as np
import torch
from torch import Tensor

from ..._kernels.cpu import as_array
from ..._kernels.cpu.compiling import kernel
from ..._problem.problem import Saddle
from ..._support.tensors import Value, is_number, to_numpy
from ...functions._terms import Family
from ...operators._sparse import Sparse

# With more entries to a column than this, few are empty, and passes over the columns are cheap beside an epoch.
_FEW_ENTRIES = 4
_FEWEST_COLUMNS = 1000


def _is_least_at_zero(h: Family) -> bool:
    left, right = (to_numpy(slope) if isinstance(slope, Tensor) else np.array(slope) for slope in (h.left, h.right))
    is_centred = is_number(h.kink, 0.0) and is_number(h.offset, 0.0) and h.is_unbounded()
    return is_centred and bool((left <= 0).all() and (right >= 0).all())


@kernel
def _renumber(indices: np.ndarray, places: np.ndarray, renumbered: np.ndarray, kept: np.ndarray) -> int:
    """Fill the last two with the new indices and the occupied columns, whose number is returned. `places` is zeros."""
    for column in indices:
        places[column] = 1
    count = 0
    for column in range(len(places)):
        kept[count] = column
        places[column], count = count, count + places[column]
    for k in range(len(indices)):
        renumbered[k] = places[indices[k]]
    return count


def on_occupied_columns(saddle: Saddle) -> tuple[Saddle, np.ndarray | None]:
    """The problem without its empty columns, where x is 0, and the columns that are left; or itself and None."""
    A, h, n = saddle.A, saddle.h, saddle.A.shape[1]
    if not isinstance(A, Sparse) or n < _FEWEST_COLUMNS or not 0 < len(A.values) < _FEW_ENTRIES * n:
        return saddle, None
    if not isinstance(h, Family) or not _is_least_at_zero(h):
        return saddle, None
    indices, renumbered, kept = as_array(A.indices).view(np.uint32), np.empty(len(A.values), np.int32), np.empty(n, int)
    kept = kept[: _renumber(indices, np.zeros(n, np.int32), renumbered, kept)]

    def narrowed(value: Value) -> Value:
        return value[..., torch.from_numpy(kept)] if isinstance(value, Tensor) and value.shape[-1:] == (n,) else value

    A = Sparse(A.values, A.indptr, torch.from_numpy(renumbered), len(kept))
    return saddle._replace(A=A, h=Family(*map(narrowed, h.parameters))), kept


def widened(x: np.ndarray, kept: np.ndarray | None, columns: int) -> np.ndarray:
    """(..., kept columns) → (..., columns)."""
    if kept is None:
        return x
    wide = np.zeros((*x.shape[:-1], columns), x.dtype)
    wide[..., kept] = x
    return wide
