"""Factorisations of the matrix of a quadratic form, and the changes of variables that they give."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._support.internals import assert_in_graph, unwrapped
from .._support.modes import is_transformed, plain_tensors
from .._support.tensors import divide, is_readable, to_numpy
from ..operators._semidefinite import INDEFINITE_BY_ROUNDING


def _anywhere(mask: Tensor) -> bool:
    """Whether any entry is set, under `vmap` in any of its items."""
    if not is_transformed():
        return bool(mask.any())
    plain = unwrapped(mask)
    with plain_tensors():
        return bool(plain.any())


def _noise_level(dtype: torch.dtype) -> float:
    """Relative to the largest, an eigenvalue this small may be rounding in the product that made Q."""
    return torch.finfo(dtype).eps ** (2 / 3)


def definite_factor(Q: Tensor, given_dtype: torch.dtype) -> Tensor | None:
    """L with Q = LLᵀ, or None unless every Q of the batch is safely positive definite."""
    L, failure = torch.linalg.cholesky_ex(Q)
    if is_readable(L):  # NumPy's calls cost less
        roots, entries = to_numpy(L).diagonal(0, -2, -1), to_numpy(Q).diagonal(0, -2, -1)
        return None if to_numpy(failure).any() or (roots * roots < _noise_level(given_dtype) * entries).any() else L
    pivots, diagonal = L.detach().diagonal(0, -2, -1), Q.detach().diagonal(0, -2, -1)
    singular = (failure != 0) | (pivots * pivots < _noise_level(given_dtype) * diagonal).any(-1)
    if not torch.compiler.is_compiling():
        return None if _anywhere(singular) else L
    message = "under torch.compile Q must be positive definite; for a singular Q use QPLayer(semidefinite=True)"
    assert_in_graph(~singular.any(), message)
    return L


def _eigenvectors(Q: Tensor, given_dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """Constant eigenvalues and eigenvectors, and the largest magnitude (..., 1). Q must be semidefinite to rounding."""
    values, vectors = torch.linalg.eigh(Q.detach())
    largest = values.abs().amax(-1, keepdim=True)
    indefinite = values[..., :1] < -max(_noise_level(given_dtype), INDEFINITE_BY_ROUNDING) * largest
    if torch.compiler.is_compiling():
        assert_in_graph(~indefinite.any(), "Q must be positive semidefinite, got a negative eigenvalue")
    elif _anywhere(indefinite):
        raise ValueError(_indefinite_message(values, indefinite))
    return values, vectors, largest


def constant_factor(Q: Tensor, q: Tensor, given_dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """A constant F, (..., n, n), with Q = FᵀF and rows of exact zeros for the null space; and q without its rounding.

    Rounding Q = MᵀM and q = Mᵀb leaves a part of q in the null space, along which the objective would fall for ever.
    `given_dtype` is the precision in which they came.
    """
    # Rounding is relative to each entry, so it is judged at a unit diagonal. A row of zeros is exact.
    diagonal, eps = Q.detach().diagonal(0, -2, -1), torch.finfo(given_dtype).eps
    scale = diagonal.clamp(min=0.0).sqrt()
    inverse = divide(1.0, scale)
    values, vectors = torch.linalg.eigh(Q.detach() * inverse.unsqueeze(-1) * inverse.unsqueeze(-2))
    # Where cancellation has left a diagonal entry as pure noise, that scaling blows the noise up.
    is_sound = values[..., :1] >= -_noise_level(given_dtype) * values[..., -1:]
    is_sound = is_sound & ~((diagonal <= 0) & (Q != 0).any(-1)).any(-1, True)
    if torch.compiler.is_compiling() or _anywhere(~is_sound):
        plain = _eigenvectors(Q, given_dtype)
        scale, inverse = torch.where(is_sound, scale, 1.0), torch.where(is_sound, inverse, 1.0)
        values, vectors = torch.where(is_sound, values, plain[0]), torch.where(is_sound[..., None], vectors, plain[1])
    rounding = 2 * Q.shape[-1] ** 0.5 * eps * values[..., -1:]
    values = torch.where(values > rounding, values, 0.0)
    parts = ((q.detach() * inverse).unsqueeze(-2) @ vectors).squeeze(-2)
    stray, length = torch.where(values > 0, 0.0, parts), parts.norm(dim=-1, keepdim=True)
    allowed = torch.minimum(rounding * divide(parts, values).norm(dim=-1, keepdim=True), eps**0.5 * length)
    stray = torch.where(stray.norm(dim=-1, keepdim=True) <= allowed, stray, 0.0)
    F = values.sqrt().unsqueeze(-1) * vectors.mT * scale.unsqueeze(-2)
    return F, q - scale * (vectors @ stray.unsqueeze(-1)).squeeze(-1)


def semidefinite_factor(Q: Tensor, given_dtype: torch.dtype) -> Tensor:
    """A differentiable F, (..., n, n), with Q = FᵀF and orthogonal rows."""
    values, vectors, largest = _eigenvectors(Q, given_dtype)
    # Zeros are raised to a negligible size, so that F can also follow a change of Q that raises its rank.
    floor = torch.finfo(Q.dtype).eps ** 2 * torch.where(largest > 0, largest, 1.0)
    values, basis = torch.maximum(values, floor).flip(-1), vectors.flip(-1).mT
    if not torch.is_grad_enabled() or not (Q.requires_grad or is_transformed()):
        return values.sqrt().unsqueeze(-1) * basis
    # Eigenvectors have no derivative where eigenvalues tie. In their fixed basis Q is diagonal, largest entry first,
    # and its Cholesky factor has one.
    return torch.linalg.cholesky_ex(values.diag_embed() + basis @ (Q - Q.detach()) @ basis.mT).L.mT @ basis


def _indefinite_message(values: Tensor, indefinite: Tensor) -> str:
    found = "a negative eigenvalue"
    if not is_transformed():
        item = tuple(indefinite.nonzero()[0, :-1].tolist())
        found = f"the eigenvalue {values[item][0]:.3g}" + (f" in batch item {item}" if item else "")
    return f"Q must be positive semidefinite, got {found}; build it as M @ M.mT, or add a multiple of the identity"


def gram_factor(rows: Tensor) -> Tensor:
    """An invertible lower triangle L with LLᵀ = rows·rowsᵀ to rounding, whether or not the rows are independent."""
    gram = rows @ rows.mT
    diagonal = gram.detach().diagonal(0, -2, -1)
    rounding = 4 * sum(rows.shape[-2:]) * torch.finfo(rows.dtype).eps * torch.where(diagonal > 0, diagonal, 1.0)
    return torch.linalg.cholesky_ex(gram + rounding.diag_embed()).L


def solve_triangular(rows: Tensor, triangle: Tensor, upper: bool) -> Tensor:
    """rows·triangle⁻¹, for rows (..., k, n). A shared triangle takes all the rows in one solve."""
    if triangle.dim() == 2 and rows.dim() > 2:
        return solve_triangular(rows.flatten(0, -2), triangle, upper).reshape(rows.shape)
    return torch.linalg.solve_triangular(triangle, rows, upper=upper, left=False)


def mapped(change: Callable[[Tensor], Tensor], u: Tensor, has_solution: Tensor | None = None) -> Tensor:
    """change(u), where an item without a solution gives no gradient to the tensors of `change`.

    By default those are the items that are NaN, if u can be read.
    """
    if has_solution is None and is_readable(u):
        has_solution = ~u.isnan().any(-1)
    if has_solution is None or (is_readable(has_solution) and has_solution.all()):
        return change(u)
    mask = has_solution.unsqueeze(-1)
    return torch.where(mask, change(torch.where(mask, u, 0.0)), change(u.detach()).detach())
