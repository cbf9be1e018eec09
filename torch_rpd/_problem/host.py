"""A packed problem as the NumPy arrays that the CPU kernels read.

A matrix is not copied, unless it is dense and mostly zeros. Gradients do not pass through here, so none is lost.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._cpu.linalg.host_matrix import HostMatrix, is_mostly_zeros
from .._cpu.plan import HostProblem, PlanKey
from .._support.tensors import Shape, Value, as_array, as_pattern, download, is_on_device
from ..operators._base import Operator
from ..operators._dense import Dense
from ..operators._sparse import Sparse
from .options import Options
from .packed import Packed

# Looking for the zeros of a larger dense matrix would take too much memory.
_MOST_COMPRESSED = 2**26
# The entries of a batch that a CPU solves in some tens of milliseconds. A device gains less on a sparse matrix.
_SMALL, _SPARSE_FACTOR = 2**21, 8


def host_matrix(A: Dense | Sparse, shift: Tensor | None = None) -> HostMatrix:
    """With a `shift`, that of `WithIntercept(A, shift)`."""
    values, (m, n), count = np.ascontiguousarray(A.values.numpy(force=True)), A.shape, math.prod(A.batch_shape)
    if type(A) is Dense:
        values, pattern = values.reshape(count, m, n), None
    else:
        values, pattern = values.reshape(count, 1, values.shape[-1]), as_pattern(A.indptr, A.indices)  # type: ignore[union-attr]
    return (
        HostMatrix(values, pattern, m, n) if shift is None else HostMatrix(values, pattern, m, n + 1, as_array(shift))
    )


def as_stored(A: Operator, matrix: HostMatrix) -> Operator:
    """`A`, without its zeros if its `matrix` is."""
    if not isinstance(A, Dense) or matrix.pattern is None:
        return A
    indptr = torch.from_numpy(matrix.pattern[0].view(np.int64))
    indices = torch.from_numpy(matrix.pattern[1].view(np.int32))
    return Sparse(torch.from_numpy(matrix.values.reshape(*A.batch_shape, len(indices))), indptr, indices, A.shape[1])


def _compressed(matrix: HostMatrix) -> HostMatrix:
    is_plain = matrix.pattern is None and matrix.shift is None and matrix.values.size <= _MOST_COMPRESSED
    return matrix.without_zeros() if is_plain and is_mostly_zeros(matrix.values) else matrix


def term_values(values: Sequence[Value], batch: Shape) -> tuple[list, Shape]:
    """With arrays for the tensors; and `batch`, or () if they are the same for all its items."""
    found: list[Any] = list(values)
    own: Shape = ()
    for k, value in enumerate(values):
        if type(value) is not float and isinstance(value, Tensor):
            found[k] = array = value.numpy(force=True)
            own = batch if array.ndim > 1 else own
    return found, own


def host_problem(packed: Packed) -> HostProblem:
    A, Q, diagonals, batch = _compressed(host_matrix(packed.A, packed.shift)), None, None, packed.batch
    (h, h_batch), (J, J_batch) = term_values(packed.h.values, batch), term_values(packed.J.values, batch)
    of_Q: tuple[Shape | None, int] = None, 0
    if packed.Q is not None:
        Q = _compressed(host_matrix(packed.Q))
        diagonals, of_Q = Q.diagonals(), (packed.Q.batch_shape, Q.record.entries)
    terms = packed.h.pieces, h_batch, packed.J.pieces, J_batch
    return HostProblem(
        PlanKey(batch, A.storage, A.record.entries, packed.A.batch_shape, *of_Q, *terms), A, Q, diagonals, h, J
    )


def is_small(packed: Packed, counts_zeros: bool = False) -> bool:
    """Whether the CPU would finish before a device had launched its few thousand operations. Counting zeros waits."""
    A, items = packed.A, math.prod(packed.batch)
    each = items / max(math.prod(A.batch_shape), 1)
    entries, lines = each * A.values.numel(), items * sum(A.shape)
    if entries + lines <= _SMALL or not (isinstance(A, Sparse) or counts_zeros):
        return entries + lines <= _SMALL
    nonzeros = entries if isinstance(A, Sparse) else each * int(A.values.count_nonzero())
    is_sparse = isinstance(A, Sparse) or _SPARSE_FACTOR * nonzeros <= entries
    return is_sparse and nonzeros + lines <= _SMALL * _SPARSE_FACTOR


def has_constraints(packed: Packed) -> bool:
    """Whether f is infinite anywhere. On a device it waits."""
    bounds = packed.J.term(packed.A.values.new_empty(0)).dual_domain()
    is_finite = [bound.isfinite().any() if isinstance(bound, Tensor) else math.isfinite(bound) for bound in bounds]
    return any(download(is_finite))


def belongs_on_host(packed: Packed, options: Options) -> bool:
    """Whether to copy a problem from its device, to solve or differentiate it item by item. Only large fits stay."""
    if options.backend != "auto" or not is_on_device(packed.A.values):
        return False
    return is_small(packed) or packed.Q is not None or has_constraints(packed)
