"""The factor of the unrolled steps: differentiable, of a fixed shape, and found without waiting for a device.

With x = A⁺b + Tu, the equalities hold for any u. The basis T makes TᵀQT + S = I, where C = GT, S = CᵀWC and W holds
the rows' weights. So for any penalty ρ, a step solves one system with I + (ρ − 1)·S. Stored schedules were trained for
these weights, so unlike the solver's own they may never change.
"""

import weakref
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.internals import count_dispatch_modes
from .._support.modes import is_forward_mode
from .._support.tensors import divide, is_readable, widest_dtype
from .._torch.factored import Matrices, by_group
from ..functions._terms import Term
from ..operators._dense import Dense
from ..operators._semidefinite import check_semidefinite
from .losses import Losses

# Each squares the error that the shift of AAᵀ leaves in A⁺.
_REFINEMENTS = 3


class Factor(NamedTuple):
    """Each matrix multiplies row vectors from the right. Of n variables, k are left beside e equalities and m rows.

    `gram` is S (..., k, k), or its eigenvalues (k,) if T makes it diagonal. `is_linear` (..., 1) is whether TᵀQT = 0,
    and `is_independent` () whether AA⁺ = I, so that any b can be met.
    """

    basis: Tensor  # T, (..., n, k)
    rows: Tensor  # Cᵀ, (..., k, m)
    weighted_rows: Tensor  # WC, (..., m, k)
    weights: Tensor  # (..., m)
    gram: Tensor
    is_linear: Tensor
    is_independent: Tensor
    Q: Tensor
    inverse: Tensor  # A⁺, (..., n, e)
    Q_inverse: Tensor  # QA⁺
    G_inverse: Tensor  # GA⁺

    def solver(self, penalty: Tensor) -> Callable[[Tensor], Tensor]:
        """v (..., k) ↦ v·(I + (ρ − 1)·S)⁻¹."""
        if self.gram.dim() == 1:
            diagonal = torch.lerp(torch.ones_like(self.gram), penalty, self.gram)
            return lambda v: v / diagonal
        L = torch.linalg.cholesky_ex(torch.addcmul(_eye(self.gram), self.gram, penalty - 1)).L

        def solve(v: Tensor) -> Tensor:
            rows = v.reshape(-1, v.shape[-1]) if L.dim() == 2 and v.shape[-1] else v.unsqueeze(-2)
            return torch.linalg.solve_triangular(L, _over(rows, L), upper=False, left=False).reshape(v.shape)

        return solve


def _eye(square: Tensor) -> Tensor:
    return torch.eye(square.shape[-1], dtype=square.dtype, device=square.device)


def _trace(square: Tensor) -> Tensor:
    return square.diagonal(0, -2, -1).sum(-1)[..., None, None]


def _over(rows: Tensor, L: Tensor) -> Tensor:
    """rows·L⁻ᵀ."""
    return torch.linalg.solve_triangular(L.mT, rows, upper=True, left=False)


def _pseudoinverse(A: Tensor, given_eps: float) -> Tensor:
    """A⁺. Rows count as dependent if they are so to the rounding of the dtype in which they came."""
    scale = divide(1.0, A.detach().norm(dim=-1, keepdim=True))
    A = A * scale
    gram, shift = A @ A.mT, max(torch.finfo(A.dtype).eps ** 0.75, 1e5 * given_eps**2)
    L = torch.linalg.cholesky_ex(gram + shift * _eye(gram)).L
    inverse = torch.linalg.solve_triangular(L, _over(A.mT, L), upper=False, left=False)
    for _ in range(_REFINEMENTS):
        inverse = 2 * inverse - inverse @ (A @ inverse)
    return inverse * scale.mT


def _cholesky(M: Tensor, given_eps: float) -> Tensor:
    """Of a semidefinite M. A direction that neither Q nor a row sees gets a curvature of the size of rounding."""
    diagonal = M.detach().diagonal(0, -2, -1)
    diagonal = torch.where(diagonal > 0, diagonal, 1.0).diag_embed()
    fine = 4 * torch.finfo(M.dtype).eps
    has_failed = torch.linalg.cholesky_ex(M.detach() + fine / 2 * diagonal).info[..., None, None] != 0
    return torch.linalg.cholesky_ex(M + torch.where(has_failed, 4 * M.shape[-1] * given_eps, fine) * diagonal).L


def _log_weights(H: Tensor, C: Tensor, unused: Tensor, given_eps: float) -> Tensor:
    """Those that give each row of C the length 1 in the norm of H⁻¹: (..., m). A row of zeros gets 0.

    As far as H is singular, the rows' own Gram matrix is added to it, with the same trace.
    """
    unit = C * divide(1.0, C.square().sum(-1, keepdim=True)).clamp(min=torch.finfo(C.dtype).tiny).sqrt()
    gram = unit.mT @ unit
    scale = divide(torch.where(_trace(H) > 0, _trace(H), _trace(gram)), _trace(gram), 1.0)
    least = torch.finfo(H.dtype).eps ** 0.4
    # About the number of directions in which the rows act and H is flat. Unlike a rank it is smooth.
    flat = _over(unit, _cholesky(H + unused + least * scale * gram, given_eps)).square().sum((-2, -1), keepdim=True)
    flat = (least * scale * flat).square()
    lengths = _over(C, _cholesky(H + unused + (least + flat / (0.1 + flat)) * scale * gram, given_eps)).square().sum(-1)
    return -torch.where(lengths > 0, lengths, 1.0).log()


def _factorise(matrices: Matrices, losses: Losses | None, J: Term, log_weights: Tensor, is_constant: bool) -> Factor:
    dtype, wide = matrices.A.dtype, widest_dtype(matrices.A)
    eps, G, A, Q = torch.finfo(dtype).eps, matrices.C().to(wide), matrices.E().to(wide), matrices.diagonal.to(wide)
    Q = Q.diag_embed()
    if matrices.Q is not None:
        form = (matrices.Q + matrices.Q.mT).to(wide) / 2
        if is_readable(form):
            check_semidefinite("Q", Dense(form.detach()), matrices.A.new_empty(0))
        Q = Q + form
    if losses is not None:
        Q = Q + losses.F.to(wide).mT @ (losses.curvature.unsqueeze(-1) * losses.F.to(wide))
    N, inverse, H, C, unused = _eye(Q), A.mT, Q, G, Q.new_zeros(1, 1)
    if A.shape[-2]:
        inverse = _pseudoinverse(A, eps)
        N = N - inverse @ A
        if is_reduced := is_readable(N) and N.dim() == 2:
            # The steps are the same in any basis of the null space, so a constant one, projected, has their derivative.
            values, vectors = torch.linalg.eigh(N.detach())
            N = N @ vectors[:, values > 0.5]
        H, C = N.mT @ Q @ N, G @ N
        # The equalities decide such a row, or all of the quadratic. What is left is rounding, and would set the steps.
        C = torch.where(C.detach().norm(dim=-1, keepdim=True) > eps**0.7 * G.detach().norm(dim=-1, keepdim=True), C, 0)
        H = torch.where(_trace(H) > 16 * torch.finfo(wide).eps * _trace(Q), H, H - H.detach())
        if not is_reduced:
            # The rank is not known, so all n coordinates stay, and those that N maps to 0 get a curvature of their own.
            unused = (_eye(N) - N).detach() * torch.where(_trace(H) > 0, _trace(H) / N.shape[-1], 1.0).detach()
    weights = by_group(J, _log_weights(H, C, unused, eps) + log_weights.to(wide)).exp()
    L = _cholesky(H + unused + C.mT @ (weights.unsqueeze(-1) * C), eps)
    T, C = _over(N, L), _over(C, L)
    gram = C.mT @ (weights.unsqueeze(-1) * C)
    if is_constant and gram.dim() == 2:
        # Eigenvectors make each step cheaper, but have no derivative where eigenvalues tie, and wait for a device.
        gram, vectors = torch.linalg.eigh(gram)
        gram, T, C = gram.clamp(0, 1), T @ vectors, C @ vectors
    parts = T, C.mT, weights.unsqueeze(-1) * C, weights, gram, Q, inverse, Q @ inverse, G @ inverse
    T, rows, weighted, weights, gram, *others = [part.to(dtype).contiguous() for part in parts]
    miss = (A @ inverse).detach()
    is_independent = ((miss - _eye(miss)).abs() <= eps**0.75).all()
    return Factor(T, rows, weighted, weights, gram, _trace(H).squeeze(-1) <= 0, is_independent, *others)


class _Kept(NamedTuple):
    settings: tuple[object, ...]
    tensors: list[Tensor]
    factor: Factor


# Outside the modules, so that it is neither pickled nor copied with them.
_KEPT: weakref.WeakKeyDictionary[object, _Kept] = weakref.WeakKeyDictionary()


def factor_of(matrices: Matrices, losses: Losses | None, J: Term, log_weights: Tensor, owner: object) -> Factor:
    """`owner` keeps its last factor of shared, constant matrices on the CPU, for as long as their values stay."""
    tensors = [v for v in (*matrices[:3], *(losses or ())[:2], log_weights) if isinstance(v, Tensor)]
    is_constant = all([is_readable(v) and not (v.requires_grad and torch.is_grad_enabled()) for v in tensors])
    if not is_constant or is_forward_mode() or count_dispatch_modes():
        return _factorise(matrices, losses, J, log_weights, False)
    groups = [(part.group, start) for part, start, _ in J.parts(matrices.A.shape[-2])]
    settings = matrices[3:], groups, matrices.A.dtype, torch.is_inference_mode_enabled(), len(tensors)
    kept = _KEPT.get(owner)
    if kept is not None and kept.settings == settings and all(map(torch.equal, tensors, kept.tensors)):
        return kept.factor
    factor = _factorise(matrices, losses, J, log_weights, True)
    if factor.gram.dim() == 1:
        _KEPT[owner] = _Kept(settings, [v.detach().clone() for v in tensors], factor)
    return factor
