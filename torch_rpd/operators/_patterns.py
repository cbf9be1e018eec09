"""Matrices on new patterns: without their zeros, one above the other, and symmetric."""

import numpy as np
import torch
from torch import Tensor

from .._cpu.linalg.host_matrix import nonzero_pattern, pattern_of
from .._support.checks import join_batches
from .._support.modes import plain_tensors
from .._support.tensors import count_items, to_numpy
from ._dense import Dense
from ._sparse import Sparse


def _on_places(values: Tensor, places: np.ndarray, shape: tuple[int, int]) -> Sparse:
    """`places` are the rising flat indices of the values."""
    indptr, indices = pattern_of(places, *shape)
    return Sparse(
        values,
        torch.from_numpy(indptr.view(np.int64)),
        torch.from_numpy(indices.view(np.int32)).to(values.device),
        shape[1],
    )


def without_zeros(A: Dense) -> Sparse:
    """A constant, on the entries that are nonzero in some item."""
    flat = to_numpy(A.values).reshape(*A.batch_shape, A.shape[0] * A.shape[1])
    places = nonzero_pattern(flat.reshape(count_items(A.batch_shape), flat.shape[-1]), *A.shape)[0]
    return _on_places(torch.from_numpy(flat.take(places, -1)).to(A.values.device), places, A.shape)


def with_all_entries(A: Dense) -> Sparse:
    """Zeros are stored too, since each entry is owed a gradient."""
    m, n = A.shape
    indices = torch.arange(n, dtype=torch.int32, device=A.values.device).repeat(m)
    return Sparse(A.values.flatten(-2), n * torch.arange(m + 1, device="cpu"), indices, n)


def as_sparse(A: Dense | Sparse) -> Sparse:
    if isinstance(A, Sparse):
        return A
    return with_all_entries(A) if A.values.requires_grad and torch.is_grad_enabled() else without_zeros(A)


def stacked(parts: list[Sparse]) -> Sparse:
    """One above the other."""
    batch = join_batches({f"part {i}": part.batch_shape for i, part in enumerate(parts)})
    with plain_tensors():
        counts = torch.cat([part.indptr.diff() for part in parts])
        indptr, indices = torch.nn.functional.pad(counts.cumsum(0), (1, 0)), torch.cat([p.indices for p in parts])
    values = torch.cat([part.values.expand(*batch, part.values.shape[-1]) for part in parts], -1)
    return Sparse(values, indptr, indices, parts[0].shape[1])


class Symmetriser:
    """Maps values on the pattern of Q to (Q + Qᵀ)/2."""

    def __init__(self, Q: Sparse) -> None:
        rows, columns, n = to_numpy(Q.rows()), to_numpy(Q.indices).astype(np.int64), Q.shape[0]
        places, targets = np.unique(np.concatenate([rows * n + columns, columns * n + rows]), return_inverse=True)
        self.pattern = _on_places(Q.values.new_empty(0), places, Q.shape)
        self.targets = torch.from_numpy(targets).to(Q.indices.device)

    def __call__(self, values: Tensor) -> Sparse:
        zeros = values.new_zeros(*values.shape[:-1], len(self.pattern.indices))
        return self.pattern.with_values(zeros.index_add(-1, self.targets, torch.cat([values, values], -1), alpha=0.5))
