"""Whether a symmetric map is positive semidefinite, but for rounding."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._cpu.linalg.analysis import analyse
from .._cpu.linalg.host_matrix import HostMatrix, is_mostly_zeros
from .._cpu.linalg.sparse_factor import SparseFactor
from .._support.tensors import divide, to_numpy
from ._base import Operator
from ._dense import Dense
from ._patterns import without_zeros
from ._probes import probe
from ._sparse import Sparse

# Beside the norm, an eigenvalue this far below 0 is put down to rounding, as in a matrix stored to six digits.
INDEFINITE_BY_ROUNDING = 1e-5
_LANCZOS_STEPS = 100
# In sparse multiplications: about a second.
_MOST_FACTOR_COST = 1e9


def _is_indefinite(Q: Any, level: float) -> bool | None:
    """For a SciPy matrix, or None if its factor would cost too much. The pivots have the signs of the eigenvalues."""
    from scipy import sparse

    sums, n = abs(Q).sum(1), Q.shape[0]
    shift = level * sums.max(initial=0.0)
    if (2 * Q.diagonal() + shift >= sums).all():  # diagonally dominant
        return False
    shifted, no_rows = (HostMatrix.of_scipy(sparse.csr_array(v)) for v in (Q + shift * sparse.eye_array(n), (0, n)))
    analysis, tiny = analyse(no_rows, shifted, _MOST_FACTOR_COST), level * shift
    return analysis and SparseFactor(analysis, no_rows, shifted, np.full(n, tiny)).least_pivot <= 2 * tiny


def _has_negative_direction(Q: Operator, prototype: Tensor, level: float) -> Tensor:
    """By Lanczos's method, which finds an eigenvalue that is clearly negative, and never one that is not there."""
    v, earlier, beta = probe(Q.shape[0], prototype), *prototype.new_zeros(2, 1)
    v, alphas, betas = v / v.norm(dim=-1, keepdim=True), list[Tensor](), list[Tensor]()
    for _ in range(min(_LANCZOS_STEPS, 2 * Q.shape[0])):
        rest = (Q.forward(v) + Q.adjoint(v)) / 2 - beta * earlier
        alpha = (rest * v).sum(-1, keepdim=True)
        rest = rest - alpha * v
        beta = rest.norm(dim=-1, keepdim=True)
        v, earlier, alphas, betas = divide(rest, beta), v, [*alphas, alpha], [*betas, beta]
    tridiagonal = torch.cat(alphas, -1).diag_embed() + torch.cat(betas, -1)[..., :-1].diag_embed(-1)
    values = torch.linalg.eigvalsh(tridiagonal.cpu().double().nan_to_num())
    return (values[..., 0] < -level * values.abs().amax(-1)).to(prototype.device)


def _indefinite_items(Q: Operator, prototype: Tensor, level: float) -> Tensor:
    if isinstance(Q, (Dense, Sparse)) and Q.values.is_mps:  # which has no float64
        values, prototype = Q.values.cpu(), prototype.cpu()
        Q = Dense(values) if isinstance(Q, Dense) else Sparse(values, Q.indptr, Q.indices.cpu(), Q.shape[1])
    if isinstance(Q, Dense) and not Q.batch_shape and is_mostly_zeros(to_numpy(Q.values)):
        Q = without_zeros(Q)
    if isinstance(Q, Sparse):
        Q, prototype = Q.with_values(Q.values.double()), prototype.double()
        if (is_indefinite := _is_indefinite(Q.to_scipy(), level)) is not None:
            return torch.tensor(is_indefinite)
    if isinstance(Q, Dense):
        shifted = Q.values.to(torch.float64, copy=True)
        shift = level * shifted.abs().sum(-1).amax(-1, keepdim=True)
        shifted.diagonal(0, -2, -1).add_(torch.where(shift > 0, shift, 1.0))
        return torch.linalg.cholesky_ex(shifted).info != 0
    return _has_negative_direction(Q, prototype, level)


def check_semidefinite(name: str, Q: Operator, prototype: Tensor, skipped: Tensor | None = None) -> None:
    """`prototype` has the precision in which Q came, and `skipped` masks batch items."""
    level = max(INDEFINITE_BY_ROUNDING, torch.finfo(prototype.dtype).eps ** (2 / 3))
    failed = _indefinite_items(Q, prototype, level)
    failed = failed if skipped is None else failed & ~skipped.to(failed.device)
    if failed.any():
        where = f" in batch item {tuple(failed.nonzero()[0].tolist())}" if failed.dim() else ""
        raise ValueError(
            f"{name} must be positive semidefinite, got a negative eigenvalue{where}; "
            "build it as M @ M.mT, or add a multiple of the identity"
        )
