"""From an estimator's training data to the rows of a `Problem`."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from .._cpu.linalg.host_matrix import column_counts
from .._cpu.linalg.storage import LONGEST_ROW
from .._support.tensors import from_numpy, to_numpy

# Temporaries hold about this many entries of X, and a copy of no more costs nothing worth saving.
_CHUNK = 2**16
# Up to this many entries, X is copied for an intercept. That merges equal samples, and allows a factor and the finish.
_MOST_COPIED = 2**20


class Samples(NamedTuple):
    """A is (X − shift, 1) with an intercept, else X. `targets` and `weights` have an entry for each of its rows.

    A is an array, a CSR matrix or a tensor on a device. The others are arrays, and `shift` has the dtype of X.
    If it `lacks_intercept`, A is X itself, and whoever reads it must shift it and add the ones.
    """

    A: Any
    targets: np.ndarray
    weights: np.ndarray
    shift: np.ndarray
    lacks_intercept: bool = False

    @property
    def columns(self) -> int:
        return self.A.shape[1] + self.lacks_intercept

    def written_out(self, rows: slice) -> Any:
        return _with_intercept(self.A[rows], self.shift) if self.lacks_intercept else self.A[rows]


def as_samples(
    X: Any, targets: np.ndarray, weights: np.ndarray, has_intercept: bool, may_lack: bool = False
) -> Samples:
    """A sparse X has sorted indices. X is never changed. With `may_lack`, the result may lack its intercept."""
    if isinstance(X, Tensor):
        return _on_device(X, targets, weights, has_intercept, may_lack and X.numel() > _MOST_COPIED)
    shift = np.zeros(X.shape[1], X.dtype)
    # `solve` takes a wide Lasso to its dual only if no row has the weight 0.
    if not has_intercept and X.size > _CHUNK and (X.shape[0] >= X.shape[1] or weights.all()):
        return Samples(X, targets, weights, shift)
    if has_intercept and may_lack and _is_large_and_tall(X):
        return Samples(X, targets, weights, _means(X, weights), True)
    rows, weights = _distinct_rows(X, targets, weights)
    if not has_intercept:
        return Samples(X[rows], targets[rows], weights, shift)
    if sparse.issparse(X):
        A = sparse.hstack([X[rows], sparse.csr_array(np.ones((len(rows), 1), X.dtype))], format="csr")
        _centre_full_columns(A, weights, shift)
    else:
        A = np.ones((len(rows), X.shape[1] + 1), X.dtype)
        for chunk in chunks(X, len(rows)):
            A[chunk, :-1] = X[rows[chunk]]
        shift = centre(A[:, :-1], weights)
    return Samples(A, targets[rows], weights, shift)


def _is_large_and_tall(X: Any) -> bool:
    """Wide data is solved on its transpose, which is a copy anyway."""
    longest = np.diff(X.indptr).max() if sparse.issparse(X) else X.shape[1]
    return X.size > _MOST_COPIED and longest <= LONGEST_ROW and (X.shape[0] >= X.shape[1] or X.size > 8 * _MOST_COPIED)


def _means(X: Any, weights: np.ndarray) -> np.ndarray:
    """Weighted, and for a sparse X only of the columns that have an entry in every row."""
    shares = (weights / weights.sum()).astype(X.dtype)
    if sparse.issparse(X):
        is_full = column_counts(X.indices.astype(np.int32, copy=False), X.shape[1]) == X.shape[0]
        if not is_full.any():
            return np.zeros(X.shape[1], X.dtype)
    # Taken from one of the rows, the mean of a constant column is exact.
    first = X[[int(weights.argmax())]]
    first, total = (first.toarray() * is_full if sparse.issparse(X) else first)[0], np.zeros(X.shape[1])
    for chunk in chunks(X, X.shape[0], max(_CHUNK, X.shape[1])):
        total += shares[chunk] @ _shifted(X[chunk], first)
    return (first + (total * is_full if sparse.issparse(X) else total)).astype(X.dtype)


def _shifted(X: Any, shift: np.ndarray) -> Any:
    return (
        sparse.csr_array((X.data - shift[X.indices], X.indices, X.indptr), X.shape) if sparse.issparse(X) else X - shift
    )


def _with_intercept(X: Any, shift: np.ndarray) -> Any:
    parts = _shifted(X, shift), np.ones((X.shape[0], 1), X.dtype)
    return (
        sparse.hstack([parts[0], sparse.csr_array(parts[1])], format="csr") if sparse.issparse(X) else np.hstack(parts)
    )


def _on_device(X: Tensor, targets: np.ndarray, weights: np.ndarray, has_intercept: bool, lacks: bool) -> Samples:
    if not (lacks or weights.all()):
        rows = np.flatnonzero(weights)
        X, targets, weights = X[from_numpy(rows).to(X.device)], targets[rows], weights[rows]
    if not has_intercept:
        return Samples(X, targets, weights, to_numpy(X.new_zeros(X.shape[1])))
    shift = (from_numpy(weights / weights.sum()).to(X.dtype).to(X.device) @ X).clamp(X.amin(0), X.amax(0))
    if lacks:
        return Samples(X, targets, weights, to_numpy(shift), True)
    A = torch.cat([X, X.new_ones(len(X), 1)], 1)
    A[:, :-1].sub_(shift)
    return Samples(A, targets, weights, to_numpy(shift))


def centre(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Subtract the weighted mean of the rows in place, and return it. A constant column becomes exactly 0."""
    mean = np.clip((weights / weights.sum()).astype(values.dtype) @ values, values.min(0), values.max(0))
    values -= mean
    return mean


def _centre_full_columns(A: Any, weights: np.ndarray, shift: np.ndarray) -> None:
    """Columns with an entry in every row can be centred without filling the matrix. Their means go into `shift`."""
    counts = np.zeros(A.shape[1], np.int64)
    np.add.at(counts, A.indices, 1)
    is_full = counts == A.shape[0]
    is_full[-1] = False  # the intercept's
    if is_full.any():
        is_chosen = is_full[A.indices]
        values = A.data[is_chosen].reshape(A.shape[0], -1)
        shift[is_full[:-1]] = centre(values, weights)
        A.data[is_chosen] = values.reshape(-1)


def chunks(X: Any, count: int, entries: int = _CHUNK) -> Iterator[slice]:
    """Slices of `count` rows, each with about so many entries of X."""
    length = max(1, entries * X.shape[0] // max(X.size, 1))
    return (slice(start, start + length) for start in range(0, count, length))


def _distinct_rows(X: Any, targets: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row number for each distinct sample of positive weight, and the total weight of its copies.

    The order depends on the values alone. So shuffled, repeated and weighted data give one and the same problem, and
    their fits agree to rounding, not merely to the tolerance.
    """
    direction = np.random.default_rng(0).uniform(1, 2, X.shape[1]).astype(X.dtype)
    targets = targets.reshape(len(targets), -1)
    # Unlike BLAS, einsum rounds a row in the same way wherever it stands.
    keys = X @ direction if sparse.issparse(X) else np.einsum("ij,j->i", X, direction)
    keys = keys + np.einsum("ij,j->i", targets, np.pi * np.sqrt(1 + np.arange(targets.shape[1])))
    rows = np.flatnonzero(weights)
    rows = rows[np.argsort(keys[rows])]
    is_first = np.ones(len(rows), bool)
    suspects = 1 + np.flatnonzero(np.diff(keys[rows]) == 0)
    for chunk in chunks(X, len(suspects)):
        later, earlier = rows[suspects[chunk]], rows[suspects[chunk] - 1]
        differs = (X[later] != X[earlier]).sum(1) > 0
        is_first[suspects[chunk]] = differs | (targets[later] != targets[earlier]).any(1)
    return rows[is_first], np.add.reduceat(weights[rows], np.flatnonzero(is_first))
