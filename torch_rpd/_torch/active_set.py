"""Newton steps on a reduced problem whose rows are of the scalar family, and the solve that gives its derivative.

A row is free if its y can move, and else pinned to a kink or a bound of J. On the free rows F, with J's curvature c,

    μ·a + Bᵀy = r,    (Ba)_F − c·y_F = t_F.

Eliminating a leaves the slice on F of the Gram matrix B·diag(1/μ)·Bᵀ, which the batch shares if it shares its matrices.
Vectors are (items, size).
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._formulas.elementwise import INF
from .._support.tensors import download, is_number, like, of_items, plain_norm, upload
from ..functions._terms import Family
from .factored import Basis, Reduced, is_box, times
from .slices import Slices

# The factor has μ raised to this, and this share added to its diagonal for the sake of dependent rows. Repeated solves
# take both out again.
_LEAST_MU, _SHIFT, _SOLVES, _FLAT_SOLVES = 1e-5, 1e-9, 2, 4
# Relative to the size of the point: a residual that is rounding error, and the distance of a tie from its kink.
_EXACT, _TIE = 1e-13, 1e-11
# A step that leaves this residual has met rows that contradict each other, and sent y far along their dependence.
_CONTRADICTORY = 0.1


class Gram(NamedTuple):
    """If it `is_flat`, some μ is about 0."""

    matrix: Tensor
    inverse_mu: Tensor
    shift: Tensor
    is_flat: bool

    @staticmethod
    def of(basis: Basis, is_flat: bool) -> "Gram":
        inverse = 1 / basis.mu.clamp(min=_LEAST_MU)
        matrix = (basis.B * inverse.unsqueeze(-2)) @ basis.B.mT
        return Gram(matrix, inverse, _SHIFT * matrix.diagonal(0, -2, -1).clamp(min=1.0), is_flat)

    @staticmethod
    def has_flat_directions(basis: Basis) -> Tensor:
        return (basis.mu < _LEAST_MU).any()


class Guess(NamedTuple):
    """y in the domain of J, the mask of the free rows, and their t."""

    y: Tensor
    is_free: Tensor
    t: Tensor


class Conditions(NamedTuple):
    """The optimality conditions of some items."""

    reduced: Reduced
    gram: Gram

    @property
    def J(self) -> Family:
        assert isinstance(self.reduced.J, Family)
        return self.reduced.J

    def of_items(self, index: Tensor) -> "Conditions":
        matrix, inverse, shift, is_flat = self.gram
        gram = Gram(of_items(matrix, index, 2), of_items(inverse, index, 1), of_items(shift, index, 1), is_flat)
        return Conditions(self.reduced.of_items(index), gram)

    def slices(self, is_free: Tensor, order: int) -> Slices:
        return Slices(self.gram.matrix, self.gram.shift + self.J.curvature, is_free, order)

    def residuals(self, r: Tensor, t: Tensor, a: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Of both equations, the second on all rows."""
        basis, curvature = self.reduced.basis, self.J.curvature
        rest = times(a, basis.B.mT).sub_(t)
        return torch.addcmul(r, basis.mu, a, value=-1).sub_(times(y, basis.B)), (
            rest if is_number(curvature, 0.0) else rest.sub_(curvature * y)
        )

    def solved(self, slices: Slices, r: Tensor, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """a and y, of which the pinned rows stay. Along dependent rows, y changes as little as it can."""
        (B, mu), inverse, a = (self.reduced.basis.B, self.reduced.basis.mu), self.gram.inverse_mu, None
        for _ in range(_FLAT_SOLVES if self.gram.is_flat else _SOLVES):
            rest = r - times(y, B)
            a = rest.mul_(inverse) if a is None else a.addcmul_(rest.addcmul_(mu, a, value=-1), inverse)
            goal = times(a, B.mT).sub_(t)
            change = slices.solve(goal if is_number(self.J.curvature, 0.0) else goal.sub_(self.J.curvature * y))
            a, y = a.addcmul_(times(change, B), inverse, value=-1), change.add_(y)
        assert a is not None
        return a, y

    def linearised(self, s: Tensor, rho: Tensor) -> Guess:
        """From a state s = Ba + y/ρ."""
        J = self.J
        if is_box(J):
            z = self.reduced.prox(s, rho)
            return Guess((s - z).mul_(rho), s != z, z)
        y, pull = J.resolve(s, 1 / rho), s - J.kink / rho
        is_left = pull < J.left
        is_free = (is_left | (pull >= J.right)) & (y > J.lower) & (y < J.upper)
        slope = torch.where(is_left, like(J.left, s), like(J.right, s)) - J.curvature * J.kink
        return Guess(y, is_free, torch.where(is_free, slope, 0.0))

    def with_ties(self, s: Tensor, rho: Tensor) -> Tensor:
        """The mask of the free rows, and of those whose Ba lies on a kink of f though y has not left its place."""
        room = _TIE * torch.linalg.vector_norm(s, dim=-1, keepdim=True) / s.shape[-1] ** 0.5
        room = room.clamp(min=torch.finfo(s.dtype).tiny)
        left, right = self.J.parameters[:2]
        if is_box(self.J) and (is_number(left, -INF) or is_number(right, INF)):
            return s + room > right if is_number(left, -INF) else s - room < left
        return self.linearised(s + room, rho).is_free | self.linearised(s - room, rho).is_free


class Finished(NamedTuple):
    """The point of each item, and where `is_exact` its state. `slices` are those of the first step."""

    a: Tensor
    y: Tensor
    s: Tensor
    is_exact: np.ndarray
    slices: Slices


def _shortened(old: Guess, y: Tensor) -> Guess:
    """Under bounds, a move from the `old` point towards y until the first multiplier reaches 0, which is pinned."""
    before, is_free, t = old
    shares = torch.where(before * y < 0, before / (before - y), 1.0)
    share = shares.amin(-1, keepdim=True)
    is_free = is_free & ((shares > share) | (share == 1))
    return Guess(torch.lerp(before, y, share).mul_(is_free), is_free, t)


def finish(conditions: Conditions, s: Tensor, rho: Tensor, most_steps: int) -> Finished:
    """The primal-dual active set method from the states s."""
    old = conditions.linearised(s, rho)
    items, order, before = np.arange(len(s)), int(old.is_free.sum(-1).max()), np.full(len(s), INF)
    found: Finished | None = None
    for _ in range(most_steps):
        slices, (basis, g) = conditions.slices(old.is_free, order), conditions.reduced[:2]
        a, y = conditions.solved(slices, -g, old.t, old.y)
        image = times(a, basis.B.mT)
        s = torch.addcdiv(image, y, rho)
        new = conditions.linearised(s, rho)
        errors = plain_norm(new.y - y)
        if conditions.gram.is_flat:
            errors = errors + plain_norm(conditions.residuals(-g, old.t, a, y)[0])
        errors = errors / (rho[:, 0] * plain_norm(image) + plain_norm(y)).clamp(min=torch.finfo(s.dtype).tiny)
        error, orders = (v.numpy() for v in download([errors, new.is_free.sum(-1).to(errors.dtype)]))
        if found is None:
            found = Finished(a, new.y, s, error <= _EXACT, slices)
        else:
            index, found.is_exact[items] = upload(torch.from_numpy(items), s.device), error <= _EXACT
            for whole, part in zip(found, (a, new.y, s)):
                whole.index_copy_(0, index, part)  # type: ignore[attr-defined]
        (places,) = np.nonzero((error > _EXACT) & ((error < before) | (error > _CONTRADICTORY)))
        if not len(places):
            break
        index, items, before = upload(torch.from_numpy(places), s.device), items[places], error[places]
        old, new = (Guess._make([v.index_select(0, index) for v in own]) for own in (old, new))
        conditions, rho = conditions.of_items(index), rho.index_select(0, index)
        if is_box(conditions.J):
            is_contradictory = (errors.index_select(0, index) > _CONTRADICTORY)[:, None]
            shortened = _shortened(old, y.index_select(0, index))
            old = Guess._make([torch.where(is_contradictory, *pair) for pair in zip(shortened, new)])
        else:
            old = new
        order = max(order, int(orders[places].max()))
    assert found is not None
    return found
