"""Douglas-Rachford steps for a whole batch as matrix products, with any penalty for the price of one factor.

The problem is split as min ½xᵀPx + qᵀx + f(Cx) subject to Ex = b. With x = x₀ + Va and rows that are scaled to about
length 1 in the norm of P⁻¹, it becomes min ½·Σ μ·a² + gᵀa + f̃(Ba), where BᵀB = diag(λ) and μ + λ = 1. For a penalty ρ,
which may differ by item and by step, and a relaxation α, a step from the state s is

    z = prox of f̃/ρ at s,   y = ρ(s − z),   a = (Bᵀ(ρz − y) − g)/(μ + ρλ),   s⁺ = s + α(Ba − z).
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._formulas.elementwise import INF
from .._problem.problem import Saddle
from .._support.accelerators import symmetric_eigen
from .._support.tensors import Value, divide, is_number, is_same, like, of_items
from ..functions._terms import Family, Term
from ..functions._terms.combined import Stack, concatenate
from ..functions._terms.family import product
from ..functions._terms.packed import pack
from ..functions._terms.smooth import Smooth, prox_part
from ..operators._dense import Dense
from ..operators._sparse import Sparse
from ..operators._stack import joined

# Consecutive rows of A over the identity, each as (start, stop).
Ranges: TypeAlias = tuple[tuple[int, int], ...]
# Beside rows of length 1, a smaller singular value or remainder of a row is rounding error.
_DEPENDENT = 1e-10
# P can be singular, so the rows are measured against P plus a multiple of CᵀC with this share of its trace.
_STAND_IN = 0.5
# Equalities among other rows are eliminated only if they form so few runs.
_MOST_RUNS = 8


def times(v: Tensor, matrix: Tensor) -> Tensor:
    """vᵀ·matrix, for v (..., k) and a matrix (k, r) or (..., k, r)."""
    return v @ matrix if matrix.dim() == 2 else (v.unsqueeze(-2) @ matrix).squeeze(-2)


def by_group(term: Term, values: Tensor) -> Tensor:
    """Each group's mean on its entries."""
    parts = term.parts(values.shape[-1])
    if not values.shape[-1] or all([part.group == 1 for part, _, _ in parts]):
        return values
    groups = [values[..., start:stop].unflatten(-1, (-1, part.group)) for part, start, stop in parts]
    return concatenate([group.mean(-1, keepdim=True).expand_as(group).flatten(-2) for group in groups])


class Matrices(NamedTuple):
    """P is Q + diag(`diagonal`). C and E are the `rows` and the `equalities` of A over the identity."""

    A: Tensor
    Q: Tensor | None
    diagonal: Tensor
    rows: Ranges
    equalities: Ranges

    def _stacked(self, ranges: Ranges) -> Tensor:
        A, (m, n) = self.A, self.A.shape[-2:]
        eye = torch.eye(n if any([start >= m for start, _ in ranges]) else 0, dtype=A.dtype, device=A.device)
        parts = [A[..., start:stop, :] if start < m else eye[start - m : stop - m] for start, stop in ranges]
        return parts[0] if len(parts) == 1 else joined(parts, 2) if parts else A[..., :0, :]

    def C(self) -> Tensor:
        return self._stacked(self.rows)

    def E(self) -> Tensor:
        return self._stacked(self.equalities)

    def times_P(self, x: Tensor) -> Tensor:
        return self.diagonal * x if self.Q is None else torch.addcmul(times(x, self.Q), self.diagonal, x)

    def in_order(self, of_rows: Tensor, of_equalities: Tensor) -> Tensor:
        """The entries that belong to the rows of A, (..., m)."""
        parts: dict[int, Tensor] = {}
        for ranges, v in ((self.rows, of_rows), (self.equalities, of_equalities)):
            parts.update(
                zip([start for start, _ in ranges], v.split([stop - start for start, stop in ranges] or 1, -1))
            )
        own = [parts[start] for start in sorted(parts) if start < self.A.shape[-2]]
        return own[0] if len(own) == 1 else concatenate(own or [of_rows[..., :0]])

    def pinned_entries(self, is_free: Tensor) -> tuple[Tensor, Tensor]:
        """The masks of the pinned entries of y and of x, from that of the free rows of C, (items, k)."""
        m, n = self.A.shape[-2:]
        mask, first = is_free.new_zeros(len(is_free), m + n), 0
        for start, stop in self.rows:
            own, first = is_free[:, first : first + stop - start], first + stop - start
            mask[:, start:stop] = ~own if start < m else own
        return mask[:, :m], mask[:, m:]


class Split(NamedTuple):
    """`J` is the conjugate of f. q is (..., n), and b (..., equalities)."""

    matrices: Matrices
    q: Tensor
    J: Term
    b: Tensor


def _vector(values: Sequence[Value], sizes: Sequence[int], prototype: Tensor) -> Tensor:
    """From a value for each range."""
    parts = [like(v, prototype) for v in values]
    parts = [v.expand(*v.shape[:-1], size) for v, size in zip(parts, sizes)]
    return parts[0] if len(parts) == 1 else concatenate(parts or [prototype])


def _runs(part: Term, size: int, is_equality: np.ndarray | None) -> list[tuple[Term, int, int, bool]]:
    """The part of J, cut into its equalities and its other rows."""
    if type(part) is not Family or not (is_number(part.curvature, 0.0) and part.is_unbounded()):
        return [(part, 0, size, False)]
    if is_equality is None or part.is_smooth():
        return [(part, 0, size, part.is_smooth())]
    edges = [0, *(np.flatnonzero(np.diff(is_equality)) + 1).tolist(), size]
    if len(edges) > _MOST_RUNS:
        return [(part, 0, size, False)]
    return [(part.narrow(start, stop), start, stop, bool(is_equality[start])) for start, stop in zip(edges, edges[1:])]


def _joined_terms(terms: list[Term], sizes: list[int], prototype: Tensor) -> Term:
    """Members of the scalar family become one, whose prox is one pass."""
    if len(terms) < 2 or not all([type(term) is Family for term in terms]):
        return Stack.joining(terms, sizes, prototype)
    slots = list(zip(*[term.parameters[:6] for term in terms]))
    return Family(*[s[0] if all([is_same(v, s[0]) for v in s]) else _vector(s, sizes, prototype) for s in slots])


def can_split(saddle: Saddle) -> bool:
    """Whether A is a matrix, and the only smooth summand of h a quadratic form with one."""
    return isinstance(saddle.A, (Dense, Sparse)) and not (isinstance(saddle.h, Smooth) and saddle.h.matrix() is None)


def split_of(saddle: Saddle, is_equality: np.ndarray | None = None) -> Split:
    """By differentiable operations that read no tensor. What h has beyond a quadratic moves to rows of the identity.

    Rows count as equalities if their two bounds are the same tensor, or if they are in the mask `is_equality`, (m,).
    """
    (m, n), prototype = saddle.A.shape, saddle.prototype
    rows: list[tuple[Term, int, int]] = []
    equalities: list[tuple[Value, int, int]] = []
    for part, first, last in saddle.J.parts(m) if m else ():
        for run, start, stop, is_equal in _runs(
            part, last - first, None if is_equality is None else is_equality[first:last]
        ):
            if is_equal:
                equalities.append((run.parameters[1], first + start, first + stop))
            else:
                rows.append((run, first + start, first + stop))
    curvatures: list[Value] = []
    slopes: list[Value] = []
    for part, start, stop in (columns := prox_part(saddle.h).parts(n)):
        curvature: Value = 0.0
        slope: Value = 0.0
        rest = part
        if type(part) is Family:
            curvature, slope = part.curvature, part.right if part.is_smooth() else 0.0
            if not is_number(pull := product(curvature, part.kink), 0.0):
                slope = -pull if is_number(slope, 0.0) else slope - pull
            kinked = (0.0, 0.0, 0.0) if part.is_smooth() else (part.left, part.right, part.kink)
            rest = Family(kinked[0], kinked[1], 0.0, part.lower, part.upper, kinked[2])
        curvatures.append(curvature)
        slopes.append(slope)
        rows += [] if rest.is_quadratic() else [(rest.conjugate(), m + start, m + stop)]

    def sizes(parts: Sequence[tuple[object, int, int]]) -> list[int]:
        return [stop - start for _, start, stop in parts]

    assert isinstance(saddle.A, (Dense, Sparse))
    Q = saddle.h.matrix() if isinstance(saddle.h, Smooth) else None
    diagonal, q = (_vector(values, sizes(columns), prototype) for values in (curvatures, slopes))
    ranges = tuple([own[1:] for own in rows]), tuple([own[1:] for own in equalities])
    return Split(
        Matrices(saddle.A.to_dense(), None if Q is None else Q.to_dense(), diagonal, *ranges),
        q,
        _joined_terms([own[0] for own in rows], sizes(rows), prototype),
        _vector([own[0] for own in equalities], sizes(equalities), prototype),
    )


class Basis(NamedTuple):
    """Constants of the matrices, with their batch dimensions. x₀ is b·`inverse`, and B is diag(`scale`)·C·V.

    V is (n, r), B (k, r), `inverse` (equalities, n), `scale` (k,), and the eigenvalues μ and λ are (r,).
    `is_regular` says that no direction within the equalities escapes both P and C. The rest has no meaning otherwise.
    """

    V: Tensor
    B: Tensor
    inverse: Tensor
    scale: Tensor
    mu: Tensor
    lam: Tensor
    is_regular: Tensor

    def to(self, dtype: torch.dtype) -> "Basis":
        return Basis._make([*[part.to(dtype) for part in self[:-1]], self.is_regular])


def _null_space(E: Tensor) -> tuple[Tensor, Tensor]:
    """Orthonormal columns N with EN = 0, and the transposed pseudo-inverse. An item of higher rank has zero columns."""
    (e, n), unit = E.shape[-2:], divide(1.0, E.norm(dim=-1, keepdim=True))
    E = E * unit
    if e <= n:
        whole, R = torch.linalg.qr(E.mT, mode="complete")
        if (R.diagonal(0, -2, -1).abs() > _DEPENDENT**0.5).all():
            return whole[..., e:], unit * torch.linalg.solve_triangular(R[..., :e, :], whole[..., :e].mT, upper=True)
    U, values, Vh = torch.linalg.svd(E, full_matrices=e < n)
    is_kept = values > _DEPENDENT * values[..., :1]
    inverse = (U * torch.where(is_kept, 1 / values, 0.0).unsqueeze(-2)) @ Vh[..., : min(e, n), :]
    is_null = torch.nn.functional.pad(~is_kept, (0, n - min(e, n)), value=True)
    return (Vh.mT * is_null.unsqueeze(-2))[..., int(is_kept.sum(-1).min()) :], unit * inverse


def _whitener(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The upper triangle R with RᵀR = matrix, and whether that is safely definite."""
    R, failure = torch.linalg.cholesky_ex(matrix, upper=True)
    return R, (failure == 0) & (R.diagonal(0, -2, -1).square() > _DEPENDENT * matrix.diagonal(0, -2, -1)).all(-1)


def _over(rows: Tensor, R: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(R, rows, upper=True, left=False)


@torch.no_grad()
def basis_of(matrices: Matrices, J: Term) -> Basis:
    """In the dtype of the matrices, which should be float64. `J` gives the groups."""
    C, E, Q, diagonal = matrices.C(), matrices.E(), matrices.Q, matrices.diagonal
    # The null space is found in variables of like size.
    own = diagonal if Q is None else diagonal + Q.diagonal(0, -2, -1)
    squares = sum([divide(M, M.norm(dim=-1, keepdim=True)).square().sum(-2) for M in (C, E)], 0 * own)
    squares = torch.where((own > 0).all(-1, keepdim=True), own, squares)
    units = torch.where(squares > 0, squares, 1.0).rsqrt()
    N, inverse = _null_space(E * units.unsqueeze(-2))
    N, inverse = N * units.unsqueeze(-1), inverse * units.unsqueeze(-2)
    H = N.mT @ (diagonal.unsqueeze(-1) * N if Q is None else torch.addcmul(Q @ N, diagonal.unsqueeze(-1), N))
    lengths, C = (C * units.unsqueeze(-2)).norm(dim=-1), C @ N
    # The equalities decide such a row, and what is left of it would get a huge scale.
    C = torch.where((C.norm(dim=-1) > _DEPENDENT * lengths).unsqueeze(-1), C, 0.0)
    first = by_group(J, lengths.square())
    first = torch.where(first > 0, first, 1.0).rsqrt()
    C = C * first.unsqueeze(-1)
    gram = C.mT @ C
    share = divide(H.diagonal(0, -2, -1).sum(-1), gram.diagonal(0, -2, -1).sum(-1))[..., None, None]
    second = by_group(
        J, _over(C, _whitener(H + torch.where(share > 0, _STAND_IN * share, 1.0) * gram)[0]).square().sum(-1)
    )
    second = torch.where(second > 0, second, divide(1.0, share[..., 0], 1.0)).rsqrt()
    C = C * second.unsqueeze(-1)
    R, is_regular = _whitener(H + C.mT @ C)
    C = _over(C, R).nan_to_num(0.0, 0.0, 0.0)
    lam, vectors = symmetric_eigen(C.mT @ C)
    lam, V = lam.clamp(0.0, 1.0), N @ torch.linalg.solve_triangular(R, vectors, upper=True)
    return Basis(V, C @ vectors, inverse, first * second, 1 - lam, lam, is_regular)


def is_box(J: Term) -> bool:
    """Whether it is known to be the conjugate of bounds."""
    return type(J) is Family and is_number(J.curvature, 0.0) and is_number(J.kink, 0.0) and J.is_unbounded()


def _scaled(value: Value, factor: Tensor) -> Value:
    return value if not isinstance(value, Tensor) and abs(value) in (0.0, INF) else value * factor


def step(
    s: Tensor, z: Tensor, ratio: Tensor | None, relaxation: Value, change: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """The next state and Ba − z, differentiably.

    `change(r)` is the latter, for the a that minimises the quadratic plus ρ/2·‖Ba − r‖². `ratio` is the last penalty
    over this step's, or None if they are the same.
    """
    r = torch.lerp(z, s, -1.0 if ratio is None else -ratio)
    s, e = s if ratio is None else torch.lerp(r, z, 2.0), change(r)
    return torch.addcmul(s, relaxation, e) if isinstance(relaxation, Tensor) else s.add(e, alpha=relaxation), e


class Reduced(NamedTuple):
    """The problem in a. `J` is the conjugate of f̃ in the scalar family; else that of f, and `offset` is Cx₀."""

    basis: Basis
    g: Tensor
    J: Term
    offset: Tensor | None

    @staticmethod
    def of(split: Split, basis: Basis, origin: Tensor | None) -> "Reduced":
        """`origin` is x₀, or None for 0."""
        J, scale, matrices = split.J, basis.scale, split.matrices
        g = times(split.q if origin is None else split.q + matrices.times_P(origin), basis.V)
        offset = torch.zeros_like(scale) if origin is None else times(origin, matrices.C().mT)
        if type(J) is not Family:
            return Reduced(basis, g, J, offset)
        left, right = (v if is_number(v, INF) or is_number(v, -INF) else (v - offset) * scale for v in J.parameters[:2])
        others = [_scaled(v, 1 / scale) for v in J.parameters[3:6]]
        return Reduced(basis, g, Family(left, right, _scaled(J.curvature, scale * scale), *others), None)

    def of_items(self, index: Tensor) -> "Reduced":
        """With one batch dimension, and built-in functions."""
        basis = Basis._make([of_items(v, index, dims) for v, dims in zip(self.basis, (2, 2, 2, 1, 1, 1, 0))])
        return self._with(basis, lambda v: of_items(v, index, 1))

    def to(self, basis: Basis) -> "Reduced":
        """In the dtype of this copy of its basis."""
        return self._with(basis, lambda v: v.to(basis.B.dtype) if isinstance(v, Tensor) else v)

    def _with(self, basis: Basis, change: Callable[[Any], Any]) -> "Reduced":
        packed, g = pack(self.J, basis.B.shape[-2]), change(self.g)
        assert packed is not None
        J = packed._replace(values=[change(v) for v in packed.values]).term(g.new_empty(0))
        return Reduced(basis, g, J, change(self.offset))

    def prox(self, s: Tensor, rho: Tensor) -> Tensor:
        """z, for ρ (..., 1)."""
        J, scale = self.J, self.basis.scale
        if self.offset is not None:
            t = 1 / (rho * scale * scale)
            return s - J.resolve(s / scale + self.offset, t + torch.zeros_like(s)) / (rho * scale)
        if not is_box(J):
            return s - J.resolve(s, 1 / rho) / rho
        left, right = J.parameters[:2]
        s = s if is_number(left, -INF) else s.maximum(like(left, s))
        return s if is_number(right, INF) else s.minimum(like(right, s))

    def minimiser(self, s: Tensor, z: Tensor, rho: Tensor) -> Tensor:
        """a."""
        basis = self.basis
        return (rho * times(s.lerp(z, 2.0), basis.B) - self.g) / torch.addcmul(basis.mu, rho, basis.lam)

    def advance(self, s: Tensor, rho: Tensor, relaxation: float, steps: int) -> Tensor:
        """The state after so many steps with one penalty. s must have the batch's shape."""
        B, denominator = self.basis.B, torch.addcmul(self.basis.mu, rho, self.basis.lam)
        slope, constant = rho / denominator, -self.g / denominator

        def change(r: Tensor) -> Tensor:
            return times(torch.addcmul(constant, slope, times(r, B)), B.mT).sub_(z)

        for _ in range(steps):
            z = self.prox(s, rho)
            s = step(s, z, None, relaxation, change)[0]
        return s


def equality_multipliers(split: Split, basis: Basis, x: Tensor, y: Tensor) -> Tensor:
    """Those that best meet Px + q + Cᵀy + Eᵀν = 0, for the unscaled multipliers y of C."""
    matrices = split.matrices
    return -times(matrices.times_P(x) + split.q + times(y, matrices.C()), basis.inverse.mT)
