"""From the kernel's arrays to the gradients of a problem's tensors."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._kernels.cpu import as_array
from ..._kernels.cpu.lanes import PADDING, aligned_together, padded_length
from ..._kernels.cpu.separable import OFFSET, as_arrays
from ..._problem.problem import Saddle
from ..._support import threads
from ..._support.tensors import count_items
from ...operators._sparse import Sparse
from . import minres
from .kernel import SIDE_SLOTS, differentiate_items

_TYPICAL_PASSES = 20
_QUICKER_IN_NUMPY = 2**15


def _matrix_gradient(saddle: Saddle, left: np.ndarray, right: np.ndarray) -> Tensor:
    """Σ leftᵀ·right over the items that share a matrix: (items, 2, m) and (items, 2, n)."""
    A, (m, n) = saddle.A, saddle.A.shape
    if isinstance(A, Sparse):
        pairs = zip(torch.from_numpy(left).flatten(0, 1), torch.from_numpy(right).flatten(0, 1))
        terms = (a[A.rows()] * b[A.indices] for a, b in pairs)
        return sum(terms, torch.zeros_like(A.values))
    leading = A.batch_shape if count_items(A.batch_shape) == 1 else saddle.batch
    rank = 2 * len(left) if count_items(A.batch_shape) == 1 else 2
    left, right = left.reshape(*leading, rank, m).swapaxes(-1, -2), right.reshape(*leading, rank, n)
    if left.size * n <= _QUICKER_IN_NUMPY:
        return _summed(torch.from_numpy(left @ right), (*A.batch_shape, m, n))
    return _summed(torch.from_numpy(left) @ torch.from_numpy(right), (*A.batch_shape, m, n))


def _summed(grad: Tensor, shape: Sequence[int]) -> Tensor:
    return grad if grad.shape == shape else grad.sum_to_size(shape)


def gradients(
    saddle: Saddle,
    needs: Sequence[bool],
    given: Sequence[np.ndarray],
    usable: Tensor | None,
    tol: float,
    known: tuple | None,
) -> tuple[list[Tensor | None], np.ndarray]:
    """The gradients of the values of `taken_apart`, and the adjoint's residuals. `given` is x, y and theirs.

    Without `usable`, all items are. `known` may hold the tables of `as_arrays`.
    """
    problems, pattern = as_arrays(saddle, known)
    (m, n), count, dtype = saddle.A.shape, count_items(saddle.batch), problems[2].dtype
    arrays = tuple([np.ascontiguousarray(v).reshape(count, v.shape[-1]) for v in given])
    tables = np.empty((count, OFFSET + 1, n)), np.empty((count, OFFSET + 1, m))
    results = (*tables, np.empty((count, 2, m), dtype), np.empty((count, 2, n), dtype), np.empty(count))
    flags = np.ones(count, bool) if usable is None else as_array(usable).reshape(count)

    def task(start: int, stop: int) -> None:
        both = padded_length(n + m + PADDING)
        shapes = (SIDE_SLOTS, padded_length(n)), (SIDE_SLOTS, padded_length(m)), (minres.SLOTS, both), (2, both)
        memory = (*aligned_together(*shapes, allocate=np.zeros), np.empty(m, np.uint32))
        differentiate_items(problems, pattern, arrays, flags, tol, memory, results, start, stop)

    threads.run(task, threads.split(count, count * _TYPICAL_PASSES * (problems[2][:1].size + 30 * (m + n)), 3))
    found = [_matrix_gradient(saddle, results[2], results[3]) if needs[0] else None]
    for term, table in zip((saddle.h, saddle.J), tables):
        for part, start, stop in term.parts(table.shape[-1]):
            for slot, value in enumerate(part.parameters):
                if needs[len(found)] and isinstance(value, Tensor):
                    grad = table[:, slot, start:stop].astype(dtype).reshape(*saddle.batch, stop - start)
                    found.append(_summed(torch.from_numpy(grad), value.shape))
                else:
                    found.append(None)
    return found, results[4].reshape(saddle.batch)
