"""Least squares with many rows, restated with one row for each column.

With G = AᵀWA = FᵀF and Fᵀb = AᵀWy, the loss ½‖Ax − y‖²_W is ½‖Fx − b‖² plus a constant. F comes from the eigenvectors
of G with its diagonal scaled to 1, so its rows are orthogonal in that scaling, which suits steps on single rows.
"""

import numpy as np
from scipy import sparse
from torch import Tensor

from .. import functions as fn
from .._cpu.linalg.gram import add_outer_products
from .._cpu.linalg.storage import STORAGES
from ..operators._dense import Dense
from ._samples import Samples, chunks
from ._task import Task, tensor_like

# Beyond this the eigenvectors cost more than a path.
_MOST_COLUMNS = 2000
_CHUNK = 2**20
# The share of `tol` that the rounding of G may take.
_ROUNDING_SHARE = 0.1


def _moments(samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    """AᵀWA, at least its lower triangle, and AᵀWy, in float64."""
    (A, targets, weights, *_), columns = samples, samples.columns
    gram, products = np.zeros((columns, columns)), np.zeros((columns, targets.shape[1]))
    is_whole = sparse.issparse(A) and not samples.lacks_intercept
    for chunk in [slice(None)] if is_whole else chunks(A, A.shape[0], _CHUNK):
        rows = A if is_whole else samples.written_out(chunk)
        if sparse.issparse(A):
            indices = rows.indices.astype(np.int32, copy=False).view(np.uint32)
            indptr, values = rows.indptr.astype(np.int64), np.ascontiguousarray(rows.data)
            add_outer_products[STORAGES[values.dtype.type, True, False]](
                indptr, indices, values, np.ascontiguousarray(weights[chunk]), gram
            )
            products += rows.T @ (weights[chunk, None] * targets[chunk])
            continue
        roots = np.sqrt(weights[chunk, None])
        rows = roots * rows
        gram += rows.T @ rows
        products += rows.T @ (roots * targets[chunk])
    return gram, products


@np.errstate(divide="ignore", invalid="ignore")
def on_gram_factor(task: Task, l1: float, l2: float, tol: float) -> Task:
    """`task` itself if that is no larger, or if rounding G could matter at `tol` with penalties as low as l1 and l2."""
    (A, targets, weights, *_), columns = task.samples, task.samples.columns
    if isinstance(A, Tensor) or not task.prototype.is_cpu or columns > _MOST_COLUMNS or A.size < 2 * columns**2:
        return task
    gram, products = _moments(task.samples)
    norms, squares = np.sqrt(gram.diagonal()), weights @ targets**2
    scales = np.where(norms > 0, norms, 1.0)
    values, vectors = np.linalg.eigh(gram / scales / scales[:, None] + np.diag(norms == 0), "L")
    level = 4 * columns * np.finfo(float).eps
    roots = np.sqrt(values.clip(min=0) + level)[:, None]
    b = vectors.T @ (products / scales[:, None]) / roots
    residual = squares - (b * b).sum(0)

    # The scaled G is off by about `level`. `reach` bounds ‖norms·x‖² wherever the objective is below that of x = 0.
    by_penalty = norms.max() ** 2 * np.minimum((squares / (2 * l1)) ** 2, squares / l2)
    if columns > len(task.samples.shift):
        by_penalty = by_penalty + (2 * np.sqrt(squares) + np.sqrt(columns * by_penalty)) ** 2  # the intercept
    reach = np.minimum(by_penalty, 4 * squares / max(values[0] - level, 0.0))
    rounding = level * (reach + squares)
    if not (rounding <= _ROUNDING_SHARE * tol * residual / 2).all():
        return task
    # The constant is a last row of zeros, so that `tol` is relative to the same objective.
    F = np.vstack([roots * vectors.T * norms, np.zeros(columns)])
    prototype = task.prototype.new_empty(0).double()
    loss = fn.SquaredL2(1.0, tensor_like(np.vstack([b, np.sqrt(residual)]).T, prototype))
    return task._replace(A=Dense(tensor_like(F, prototype)), loss=loss, rounding=rounding)
