"""The gradients of a packed problem's values, from those of its solution, by the CPU kernels.

With the adjoint (u, v), ∂L/∂A = −y·uᵀ − v·xᵀ and ∂L/∂Q = −u·xᵀ. The functions' parameters get theirs from one
reversed proximal step.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._cpu.linalg.host_matrix import HostMatrix
from .._cpu.newton.batch import Adjoint, HostConditions
from .._cpu.newton.outer import subtract_outer
from .._formulas.limits import MINRES_TOL
from .._formulas.pieces import Param
from .._native import threads
from .._problem.packed import Packed
from .._support.modes import full_precision
from .._support.tensors import as_pattern
from ..operators._dense import Dense
from ..operators._sparse import Sparse

# From so many multiplications, the sum over a batch that shares a dense matrix is left to BLAS.
_QUICKER_BY_BLAS = 2**17
_NONE_SKIPPED = np.zeros(0, bool)


def _matrix_gradient(
    A: Dense | Sparse, owners: np.ndarray, vectors: Sequence[np.ndarray], usable: np.ndarray | None, dtype: Any
) -> Tensor:
    """−Σ y·uᵀ + v·xᵀ over the items that share each matrix. `vectors` are those four, (items, size)."""
    (m, n), count, shape = A.shape, len(vectors[0]), A.values.shape
    pattern = as_pattern(A.indptr, A.indices) if isinstance(A, Sparse) else None
    if pattern is None and len(owners) == 1 < count and count * m * n > _QUICKER_BY_BLAS:
        y, u, v, x = (torch.from_numpy((w if usable is None else w[usable]).astype(dtype)) for w in vectors)
        with full_precision(x.device):
            return torch.addmm(y.mT @ u, v.mT, x, beta=-1, alpha=-1).reshape(shape)
    found, item = np.zeros(shape, dtype), (m, n) if pattern is None else (1, shape[-1])
    grad = HostMatrix(found.reshape(math.prod(A.batch_shape), *item), pattern, m, n)
    skipped = _NONE_SKIPPED if usable is None else ~usable
    arguments = grad.record, grad.offsets(owners), *vectors, skipped
    # Threads must not add to the same matrix.
    threads.spread(subtract_outer[grad.storage], arguments, count, found.size / 2 if len(grad.values) == count else 0)
    return torch.from_numpy(found)


@functools.lru_cache(maxsize=256)
def _wanted_rows(needs: tuple[bool, ...]) -> tuple[np.ndarray, list[tuple[int, int, int]]]:
    """The rows of a term's table that some value needs; and each such value's place, piece, and place among those."""
    rows = sorted({k % Param.COUNT for k, need in enumerate(needs) if need})
    return np.array(rows, np.int64), [
        (k, k // Param.COUNT, rows.index(k % Param.COUNT)) for k, need in enumerate(needs) if need
    ]


def adjoint_of(grad: Tensor | None, wanted: np.ndarray, count: int, size: int) -> Adjoint:
    vectors = np.zeros(count * size) if grad is None else grad.numpy(force=True).astype(np.float64, "C")
    return Adjoint(vectors.reshape(count, size), wanted, np.zeros((len(wanted), count, size)))


def gradients(
    conditions: HostConditions,
    packed: Packed,
    needs: tuple[bool, ...],
    grads: Sequence[Tensor | None],
    usable: np.ndarray | None,
    has_factor: bool,
) -> tuple[list[Tensor | None], np.ndarray | None]:
    """Those of `Packed.values`, and the adjoint's residuals unless all are trusted. Items not `usable` add nothing."""
    problem, (m, n), cut = conditions.problem, packed.A.shape, 1 + len(packed.h.values)
    end, dtype = cut + len(packed.J.values), problem.matrix.storage.dtype
    (h_rows, of_h), (J_rows, of_J) = _wanted_rows(needs[1:cut]), _wanted_rows(needs[cut:end])
    u, v = adjoints = adjoint_of(grads[0], h_rows, problem.count, n), adjoint_of(grads[1], J_rows, problem.count, m)
    errors = conditions.adjoint(usable, adjoints, MINRES_TOL, has_factor)

    found: list[Tensor | None] = [None] * len(needs)
    for term, first, wanted, table in ((packed.h, 1, of_h, u.grads), (packed.J, cut, of_J, v.grads)):
        for k, index, row in wanted:
            piece, shape = term.pieces[index], term.values[k].shape  # type: ignore[union-attr]
            part = np.ascontiguousarray(table[row, :, piece.start : piece.stop], dtype)
            grad = torch.from_numpy(part.reshape(packed.batch + part.shape[1:]))
            found[first + k] = grad if grad.shape == shape else grad.sum_to_size(shape)
    if needs[0]:
        x, y = conditions.point()
        found[0] = _matrix_gradient(packed.A, problem.plan.owners, (y, u.vectors, v.vectors, x), usable, dtype)
    if packed.Q is not None and needs[end]:
        x, zeros = conditions.point()[0], np.zeros_like(u.vectors)
        found[end] = _matrix_gradient(packed.Q, problem.plan.Q_owners, (zeros, zeros, u.vectors, x), usable, dtype)
    return found, errors
