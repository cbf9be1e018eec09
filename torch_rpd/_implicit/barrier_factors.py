"""Factors of the barrier problem's Newton system, H·u + Bᵀv = r and B·u − E·v = s, where B = S·A.

H = Q + diag(curvature) and A are fixed, and the scaling S changes. The diagonal E is 1 on the inequalities. On the
equalities S is 1, and E is 0 unless they are elastic. Each factor is regularised a little, so its caller refines.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._cpu.linalg.analysis import analyse
from .._cpu.linalg.factor_batch import FactorBatch
from .._cpu.linalg.host_matrix import HostMatrix, is_mostly_zeros
from .._problem.host import host_matrix
from .._support.memory import may_not_fit, require_memory
from .._support.tensors import Shape, as_array, count_items, divide, from_numpy, to_numpy
from ..operators._dense import Dense
from ..operators._sparse import Sparse
from .barrier_cones import Cones, Scaling

Solver = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
Factoriser = Callable[[Scaling, Tensor], Solver]

# In sparse multiplications: a dense one, the calls of LAPACK for one item, and scaling one entry of A in torch.
_DENSE_COST, _CALL_COST, _ENTRY_COST = 0.1, 1e4, 10.0
# A sparse factor pivots in any order, so its zeros are shifted, relative to the diagonal that Cholesky's would see.
_PRIMAL_SHIFT, _DUAL_SHIFT = 1e-13, 1e-9


class Matrices(NamedTuple):
    """Constants. `curvature` is (..., n), and `equalities` are rows of A."""

    A: Dense | Sparse
    Q: Dense | Sparse | None
    curvature: Tensor
    equalities: slice

    def hessian_diagonal(self) -> Tensor:
        return self.curvature if self.Q is None else self.curvature + self.Q.diagonal()


def factoriser(given: Matrices, cones: Cones, batch: Shape) -> Factoriser:
    """The cheapest that applies. Only the last solver that it has returned may be used."""
    (m, n), p = given.A.shape, given.equalities.stop - given.equalities.start
    by_rows, by_columns = m**3 / 6, n * n * (m + p / 2 + n / 6) + p * p * (n + p / 6)
    least = min(by_rows, by_columns) if given.Q is not None or given.curvature.all() else by_columns
    if given.curvature.is_cpu and (found := _sparse(given, cones, batch, _CALL_COST + _DENSE_COST * least)):
        return found
    _require_memory(3 * count_items(batch) * n * (m + n), given.curvature)
    return (_by_rows(given) if by_rows < by_columns else None) or _by_columns(given)


def _require_memory(numbers: int, prototype: Tensor) -> None:
    if may_not_fit(numbers):
        cure = "use a smaller batch, or sparse matrices on the CPU"
        require_memory("the smoothed gradient", numbers * prototype.element_size(), prototype.device, cure)


def _cholesky(matrix: Tensor) -> Tensor:
    """The diagonal is raised in place by its rounding, so that dependent rows are admitted."""
    diagonal = matrix.diagonal(0, -2, -1)
    diagonal += torch.where(diagonal > 0, 8 * matrix.shape[-1] * torch.finfo(matrix.dtype).eps * diagonal, 1.0)
    return torch.linalg.cholesky_ex(matrix).L


def _inverse(L: Tensor, v: Tensor) -> Tensor:
    """(LLᵀ)⁻¹v. On a GPU, `cholesky_solve` would wait for a status."""
    half = torch.linalg.solve_triangular(L, v.unsqueeze(-1), upper=False)
    return torch.linalg.solve_triangular(L.mT, half, upper=True).squeeze(-1)


def _by_rows(given: Matrices) -> Factoriser | None:
    """Of S·(AH⁻¹Aᵀ)·S + E, where the middle is formed once. None unless H is safely definite."""
    A, H_diagonal = Dense(given.A.to_dense()), given.hessian_diagonal()
    if given.Q is None:
        is_definite, inverse = (H_diagonal > 0).all(), Dense(A.values / H_diagonal.unsqueeze(-2))
    else:
        L, failure = torch.linalg.cholesky_ex(given.Q.to_dense() + given.curvature.diag_embed())
        pivots = L.diagonal(0, -2, -1).square()
        is_definite = (failure == 0).all() & (pivots > torch.finfo(L.dtype).eps ** 0.5 * H_diagonal).all()
    if not is_definite:
        return None
    if given.Q is not None:
        H_inverse = Dense(torch.cholesky_inverse(L))
        inverse = Dense(A.values @ H_inverse.values)
    gram = inverse.values @ A.values.mT

    def factorise(S: Scaling, E: Tensor) -> Solver:
        matrix = S.of_rows(gram)
        matrix = S.of_rows(matrix.mT) if S.terms else matrix.mul_(S.diagonal.unsqueeze(-2))
        matrix.diagonal(0, -2, -1).add_(E)
        L = _cholesky(matrix)

        def solve(r: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
            free = r / H_diagonal if given.Q is None else H_inverse.forward(r)
            v = _inverse(L, S(A.forward(free)) - s)
            return free - inverse.adjoint(S(v)), v

        return solve

    return factorise


def _by_columns(given: Matrices) -> Factoriser:
    """Of H + BᵀB, and of its Schur complement on the equalities, whose rows enter it with moderate weights."""
    A, own = given.A.to_dense(), given.equalities
    Q, C = None if given.Q is None else given.Q.to_dense(), A[..., own, :]
    squares, has_equalities = Dense(C * C), own.stop > own.start

    def factorise(S: Scaling, E: Tensor) -> Solver:
        B = S.of_rows(A)
        if has_equalities:
            B[..., own, :] = 0
            diagonal = given.hessian_diagonal() + torch.linalg.vector_norm(B, dim=-2).square()
            weights = divide(1.0, squares.forward(_reciprocal(diagonal)) + 2 * E[..., own], 1.0).sqrt()
            B[..., own, :] = weights.unsqueeze(-1) * C
        matrix = B.mT @ B if Q is None else (B.mT @ B).add_(Q)
        matrix.diagonal(0, -2, -1).add_(given.curvature)
        L, rows = _cholesky(matrix), Dense(B)
        if has_equalities:
            half = torch.linalg.solve_triangular(L, B[..., own, :].mT, upper=False)
            schur, softness = half.mT @ half, weights * weights * E[..., own]
            schur.diagonal(0, -2, -1).add_(softness / (1 - softness))
            L_schur = _cholesky(schur)

        def solve(r: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
            if not has_equalities:
                u = _inverse(L, r + rows.adjoint(s))
                return u, rows.forward(u) - s
            s = s.clone()
            s[..., own] *= weights
            u = torch.linalg.solve_triangular(L, (r + rows.adjoint(s)).unsqueeze(-1), upper=False)
            extra = _inverse(L_schur, (half.mT @ u).squeeze(-1) - s[..., own])
            u = torch.linalg.solve_triangular(L.mT, u - half @ extra.unsqueeze(-1), upper=True).squeeze(-1)
            v = rows.forward(u) - s
            v[..., own] = weights * (v[..., own] + extra)
            return u, v

        return solve

    return factorise


def _reciprocal(diagonal: Tensor) -> Tensor:
    """A variable that only equalities hold counts as the most loosely held of the others."""
    inverse = divide(1.0, diagonal)
    return torch.where(diagonal > 0, inverse, inverse.amax(-1, keepdim=True))


def _compressed(matrix: Dense | Sparse) -> HostMatrix:
    found = host_matrix(matrix)
    return found.without_zeros() if found.pattern is None and is_mostly_zeros(found.values) else found


def _filled(A: HostMatrix, cones: Cones) -> tuple[HostMatrix, Tensor]:
    """A on the pattern of S·A, where the rows of a cone share their columns; and a number for each (cone, column)."""
    from scipy.sparse import csr_array

    (m, n), (rows, columns), owners = A.record[:2], A.coordinates(), to_numpy(cones.owners)
    pattern = csr_array((np.ones(len(rows)), (owners[rows], columns)), (len(cones.sizes), n))
    pattern.data = np.arange(1.0, pattern.nnz + 1)
    pattern = pattern[owners].sorted_indices()
    places = np.repeat(np.arange(m) * n, np.diff(pattern.indptr)) + pattern.indices
    values = np.zeros((len(A.values), 1, len(places)))
    values[..., np.searchsorted(places, rows.astype(np.int64) * n + columns)] = A.values.reshape(len(values), 1, -1)
    filled = HostMatrix(values, (pattern.indptr.astype(np.uint64), pattern.indices.astype(np.uint32)), m, n)
    return filled, from_numpy(pattern.data.astype(np.int64) - 1)


def _sparse(given: Matrices, cones: Cones, batch: Shape, most_cost: float) -> Factoriser | None:
    """The finish's LDLᵀ of the whole system, for each item. None if it would cost more."""
    A, Q = _compressed(given.A), None if given.Q is None else _compressed(given.Q)
    if _ENTRY_COST * A.record.entries + (Q.record.entries if Q else 0) > most_cost:
        return None
    if not cones.are_scalar:
        A, pairs = _filled(A, cones)
    if (analysis := analyse(A, Q, most_cost - _ENTRY_COST * A.record.entries)) is None:
        return None
    (m, n), own, count = given.A.shape, given.equalities, count_items(batch)
    _require_memory(count * (analysis.size + 3 * A.record.entries), given.curvature)
    rows, columns = (from_numpy(v.astype(np.int64)) for v in A.coordinates())
    values = from_numpy(A.values).reshape(*given.A.batch_shape, len(rows))
    Q_batch = () if given.Q is None else given.Q.batch_shape
    factors = FactorBatch(
        analysis, Q, np.broadcast_to(np.arange(count_items(Q_batch)).reshape(Q_batch), batch).flatten()
    )
    shifts: list[Tensor] = []

    def find_shifts(squares: Tensor) -> tuple[Tensor, Tensor]:
        is_equality = (rows >= own.start) & (rows < own.stop)
        diagonal = squares.new_zeros(*batch, n).index_add_(-1, columns, squares * ~is_equality)
        inverse = _reciprocal(diagonal + given.hessian_diagonal())
        # An equality must outweigh the most tightly held variable, without drowning its own loosest ones in rounding.
        by_own, by_tightest = (
            squares.new_zeros(*batch, m).index_add_(-1, rows, squares * is_equality * weights)
            for weights in (inverse[..., columns], inverse.amin(-1, keepdim=True))
        )
        norms = (by_own * by_tightest).sqrt()
        return given.curvature + divide(_PRIMAL_SHIFT, inverse, 1.0), -_DUAL_SHIFT * torch.where(norms > 0, norms, 1.0)

    def solve(r: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        both = torch.cat([r, s], -1).contiguous()
        factors.solve(both.numpy().reshape(count, n + m))
        return both[..., :n], both[..., n:]

    def factorise(S: Scaling, E: Tensor) -> Solver:
        B = S.diagonal.index_select(-1, rows).mul_(values)
        for c, weight in S.terms:
            sums = torch.zeros_like(B).index_add_(-1, pairs, c[..., rows] * values)
            B.addcmul_((weight * c)[..., rows], sums[..., pairs])
        if not shifts:  # their order of magnitude is all that counts
            shifts.extend(find_shifts(B * B))
        scaled = HostMatrix(as_array(B).reshape(count, *A.values.shape[1:]), A.pattern, m, n)
        factors.factorise(scaled, as_array(torch.cat([shifts[0], shifts[1] - E], -1)).reshape(count, n + m))
        return solve

    return factorise
