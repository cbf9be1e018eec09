"""Whether a symmetric map is positive semidefinite, but for rounding."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.tensors import divide
from ._base import Operator
from ._dense import Dense
from ._patterns import is_mostly_zeros, without_zeros
from ._probes import probe
from ._sparse import Sparse

# Beside the norm, an eigenvalue this far below 0 is put down to rounding, as in a matrix stored to six digits.
INDEFINITE_BY_ROUNDING = 1e-5
_POWER_STEPS = 100


def _is_indefinite(Q: Any, level: float) -> bool:
    """For a SciPy matrix. By Sylvester's law, the signs of the pivots are those of the eigenvalues."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    sums = abs(Q).sum(1)
    shift = level * sums.max(initial=0.0)
    if (2 * Q.diagonal() + shift >= sums).all():  # diagonally dominant
        return False
    shifted = sparse.csc_array(Q + shift * sparse.eye_array(Q.shape[0]))
    try:
        factors = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return True
    return not ((factors.U.diagonal() > 0).all() and np.array_equal(factors.perm_r, factors.perm_c))


def _indefinite_items(Q: Operator, prototype: Tensor, level: float) -> Tensor:
    if isinstance(Q, Dense) and not Q.batch_shape and is_mostly_zeros(Q.values):
        Q = without_zeros(Q)
    if isinstance(Q, Sparse):
        return torch.tensor(_is_indefinite(Q.with_values(Q.values.double()).to_scipy(), level))
    if isinstance(Q, Dense):
        shifted = Q.values.to(torch.float64, copy=True)
        shift = level * shifted.abs().sum(-1).amax(-1, keepdim=True)
        shifted.diagonal(0, -2, -1).add_(torch.where(shift > 0, shift, 1.0))
        return torch.linalg.cholesky_ex(shifted).info != 0
    # The power method on ‖Q‖·I − Q finds only an eigenvalue that is clearly negative.
    norm, v = Q._squared_norm(prototype).sqrt().unsqueeze(-1), probe(Q.shape[0], prototype)
    for _ in range(_POWER_STEPS):
        v = norm * v - (Q.forward(v) + Q.adjoint(v)) / 2
        v = divide(v, v.norm(dim=-1, keepdim=True))
    return (v * Q.forward(v)).sum(-1) < -level * norm.squeeze(-1)


def check_semidefinite(name: str, Q: Operator, prototype: Tensor, skipped: Tensor | None = None) -> None:
    """`prototype` has the precision in which Q came, and `skipped` masks batch items."""
    level = max(INDEFINITE_BY_ROUNDING, torch.finfo(prototype.dtype).eps ** (2 / 3))
    failed = _indefinite_items(Q, prototype, level)
    failed = failed if skipped is None else failed & ~skipped
    if failed.any():
        where = f" in batch item {tuple(failed.nonzero()[0].tolist())}" if failed.dim() else ""
        raise ValueError(
            f"{name} must be positive semidefinite, got a negative eigenvalue{where}; "
            "build it as M @ M.mT, or add a multiple of the identity"
        )
