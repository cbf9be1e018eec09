"""The gradients of a packed problem's values, from those of its solution.

With the adjoint (u, v), ∂L/∂A = −y·uᵀ − v·xᵀ and ∂L/∂Q = −u·xᵀ. The functions' parameters get theirs from one
reversed proximal step.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._cpu.newton.batch import Adjoint, HostConditions
from .._formulas.limits import TRUSTED
from .._formulas.pieces import Param
from .._support.tensors import Shape, count_items, to_numpy
from ..operators._dense import Dense
from ..operators._sparse import Sparse

# For a smaller product, calling torch takes longer than NumPy's arithmetic.
_QUICKER_IN_NUMPY = 2**15
# The products that are held at a time for a sparse matrix.
_MOST_PRODUCTS = 2**20


def _matrix_gradient(A: Dense | Sparse, batch: Shape, left: np.ndarray, right: np.ndarray) -> Tensor:
    """Σ leftᵀ·right over the items that share a matrix: (items, rank, m) and (items, rank, n)."""
    (m, n), (count, rank) = A.shape, left.shape[:2]
    if isinstance(A, Sparse):
        rows, columns, stride = (
            to_numpy(A.rows()),
            to_numpy(A.indices),
            max(_MOST_PRODUCTS // max(len(A.indices), 1), 1),
        )
        found = np.zeros((count if A.batch_shape else 1, len(rows)), left.dtype)
        for k in range(0, count, stride):
            part = (left[k : k + stride].take(rows, -1) * right[k : k + stride].take(columns, -1)).sum(1)
            found[slice(k, k + stride) if A.batch_shape else 0] += part if A.batch_shape else part.sum(0)
        return _summed(torch.from_numpy(found.reshape(*(batch if A.batch_shape else ()), len(rows))), A.values.shape)
    leading, rank = (A.batch_shape, rank * count) if count_items(A.batch_shape) == 1 else (batch, rank)
    left, right = left.reshape(*leading, rank, m).swapaxes(-1, -2), right.reshape(*leading, rank, n)
    if left.size * n <= _QUICKER_IN_NUMPY:
        return _summed(torch.from_numpy(left @ right), (*A.batch_shape, m, n))
    return _summed(torch.from_numpy(left) @ torch.from_numpy(right), (*A.batch_shape, m, n))


def _summed(grad: Tensor, shape: Sequence[int]) -> Tensor:
    return grad if grad.shape == shape else grad.sum_to_size(shape)


def adjoints_of(
    needs: Sequence[Sequence[bool]], grads: Sequence[Tensor], usable: np.ndarray
) -> tuple[Adjoint, Adjoint]:
    """For the needs of h's values and of J's, and the gradients of x and y."""
    sides = []
    for grad, own_needs in zip(grads, needs):
        wanted, size = sorted({k % Param.COUNT for k, need in enumerate(own_needs) if need}), grad.shape[-1]
        vectors = np.zeros((len(usable), size))
        np.copyto(vectors, to_numpy(grad).reshape(vectors.shape), where=usable[:, None])
        sides.append(Adjoint(vectors, np.array(wanted, np.int64), np.zeros((len(usable), len(wanted), size))))
    return sides[0], sides[1]


def gradients(
    conditions: HostConditions, needs: Sequence[bool], grads: Sequence[Tensor], usable: np.ndarray, tol: float
) -> tuple[list[Tensor | None], np.ndarray]:
    """The gradients of `Packed.values`, and the adjoint's residuals. Items that are not `usable` add nothing."""
    packed, dtype = conditions.problem.packed, conditions.problem.matrix.values.dtype
    cut, end = 1 + len(packed.h.values), 1 + len(packed.h.values) + len(packed.J.values)
    u, v = adjoints = adjoints_of((needs[1:cut], needs[cut:end]), grads, usable)
    errors = conditions.adjoint(usable, adjoints, tol, TRUSTED)
    found: list[Tensor | None] = [None]
    x, y = conditions.arrays_of_point()
    if needs[0]:
        left, right = [np.empty((len(usable), 2, side.vectors.shape[1]), dtype) for side in (v, u)]
        left[:, 0], left[:, 1], right[:, 0], right[:, 1] = -y, -v.vectors, u.vectors, x
        left[~usable], right[~usable] = 0, 0
        found[0] = _matrix_gradient(packed.A, packed.batch, left, right)
    for term, (_, wanted, table) in zip((packed.h, packed.J), adjoints):
        for piece, values in term.by_piece():
            for slot, value in enumerate(values):
                if needs[len(found)] and isinstance(value, Tensor):
                    part = table[:, wanted.tolist().index(slot), piece.start : piece.stop].astype(dtype)
                    found.append(_summed(torch.from_numpy(part.reshape(*packed.batch, part.shape[-1])), value.shape))
                else:
                    found.append(None)
    if packed.Q is not None:
        left, right = (np.where(usable[:, None], w, 0.0).astype(dtype)[:, None] for w in (-u.vectors, x))
        found.append(_matrix_gradient(packed.Q, packed.batch, left, right) if needs[end] else None)
    return found, errors.reshape(packed.batch)
