"""Bregman distances in place of ½‖u − v‖² (the paper's Algorithm 2), and the norms and sizes that go with them."""

from functools import reduce
from typing import Any

import torch
from torch import Tensor

from .._formulas.elementwise import INF
from .._problem.problem import Saddle
from .._support.tensors import Value, is_number, largest, like, total
from ..functions._simplex import EntropySimplex, SimplexSet
from ..functions._terms import Stack, Term, Tilted
from ..functions._terms.user import tensors_in
from ..operators._dense import Dense
from ..operators._sparse import Sparse


class Distance(torch.nn.Module):
    """A Bregman distance V(u, v). To write your own, subclass this and define `step` with torch operations.

    The schedules take V(u, v) ≥ ½‖u − v‖² for granted. If that holds in another norm than the Euclidean one, give
    them the matching `norm` of A. As the diameter, give the largest √(2·V(u, start)).
    """

    def step(self, v: Tensor, gradient: Tensor, t: Tensor, entries: slice) -> Tensor:
        """argmin g(u) + <gradient, u> + t·V(u, v), where g is h on the primal side and f's conjugate on the dual side.

        v and gradient (..., size) are the `entries` of x (all of them) or of y (one block), and t has shape (..., 1).
        """
        raise NotImplementedError(f"{type(self).__name__} must define step(v, gradient, t, entries)")

    def _attached(self, name: str, term: Term, size: int, prototype: Tensor) -> Term:
        """The term whose steps use this distance."""
        return _WithDistance(term, self, 0, size)


class Entropy(Distance):
    """V(u, v) = Σ u·log(u/v) on each `Simplex`, to which a `Linear` may be added; Euclidean on any other entries.

    A step multiplies v by exp(−gradient/t) and normalises. It is taken in logarithms and from a floor, so that an entry
    that has underflowed can grow again.
    """

    def _attached(self, name: str, term: Term, size: int, prototype: Tensor) -> Term:
        parts = [(_with_entropy(part), stop - start) for part, start, stop in term.parts(size)]
        if not any([_simplex_of(part) for part, _ in parts]):
            raise ValueError(
                f"{name} is Entropy(), but that side has no Simplex, alone or plus Linear. State it as h=Simplex() or "
                f"f=Conjugate(Simplex()), or leave {name} out"
            )
        return Stack.joining([part for part, _ in parts], [length for _, length in parts], prototype)


def check_distance(name: str, distance: Any) -> None:
    if distance is not None and not isinstance(distance, Distance):
        raise TypeError(f"{name} must be None or a schedules.Distance, such as Entropy(), got {distance!r}")


class _WithDistance(Term):
    """`inner`, which stands for the entries start..stop, stepped by a user's distance."""

    def __init__(self, inner: Term, distance: Distance, start: int, stop: int) -> None:
        self.inner, self.distance, self.start, self.stop = inner, distance, start, stop

    def step(self, v: Tensor, gradient: Tensor, t: Tensor) -> Tensor:
        return self.distance.step(v, gradient, t[..., :1], slice(self.start, self.stop))

    def narrow(self, start: int, stop: int) -> Term:
        return _WithDistance(self.inner.narrow(start, stop), self.distance, self.start + start, self.start + stop)

    def tensors(self) -> list[Tensor]:
        return self.inner.tensors() + tensors_in(self.distance)


def _with_entropy(part: Term) -> Term:
    if isinstance(part, Tilted) and is_number(part.parameters[0], 0.0):
        return Tilted(_with_entropy(part.inner), *part.parameters)
    return EntropySimplex(part.group, *part.parameters) if isinstance(part, SimplexSet) else part


def _simplex_of(part: Term) -> EntropySimplex | None:
    part = part.inner if isinstance(part, Tilted) else part
    return part if isinstance(part, EntropySimplex) else None


def squared_reach(
    term: Term, size: int, prototype: Tensor, start: Tensor | None = None, at: Tensor | None = None
) -> Value:
    """A bound on 2·V(u, start) over dom g, or for u = `at` if both points are given: (..., 1), or a number.

    Without `start`, a simplex under the entropy is entered at its centre.
    """
    reach: Value = 0.0
    for part, first, stop in term.parts(size):
        simplex = _simplex_of(part)
        if isinstance(part, _WithDistance):
            return INF
        if simplex is not None:
            v = prototype.new_ones(stop - first) if start is None else start[..., first:stop]
            groups = simplex.grouped(v, v)
            farthest = (
                simplex.per_group(simplex.parameters[0], v) * (groups.sum(-1, True) / groups.amin(-1, True)).log()
            )
            reach = reach + 2 * farthest.sum(-2)
        elif start is not None and at is not None:
            reach = reach + total((at - start)[..., first:stop].square(), stop - first)
        else:
            reach = reach + part.squared_diameter(stop - first)
    return reach


def _squared_dual_norms(term: Term, squares: Tensor) -> Tensor:
    """From the squared entries of k vectors (..., k, size), their squared dual norms (..., k).

    On a simplex of total T the entropy is 1-strongly convex in ‖·‖₁/√T, whose dual is √T·‖·‖∞.
    """
    sums = []
    for part, start, stop in term.parts(squares.shape[-1]):
        piece, simplex = squares[..., start:stop], _simplex_of(part)
        if simplex is not None:
            piece = simplex.per_group(simplex.parameters[0], piece).mT * simplex.grouped(piece, piece).amax(-1)
        sums.append(piece.sum(-1))
    return reduce(torch.add, sums)


def _largest_total(term: Term, size: int, prototype: Tensor) -> Tensor:
    """The factor by which a squared dual norm can exceed the Euclidean one: (..., 1)."""
    simplices = [_simplex_of(part) for part, _, _ in term.parts(size)]
    totals = [torch.atleast_1d(like(simplex.parameters[0] if simplex else 1.0, prototype)) for simplex in simplices]
    return reduce(torch.maximum, [value.amax(-1, keepdim=True) for value in totals])


def squared_norm(saddle: Saddle, spectral: Tensor) -> Tensor:
    """A bound on ‖A‖² between the norms of the two distances, given the Euclidean ‖A‖²: (...) → (..., 1).

    For a dense A it is exact if either side is a single simplex under the entropy; for two, it is the largest entry.
    """
    (A, h, J), (m, n), prototype = saddle[:3], saddle.A.shape, saddle.prototype
    bound = spectral.unsqueeze(-1)
    if not m or not any([_simplex_of(part) for part, _, _ in h.parts(n) + J.parts(m)]):
        return bound

    def nested(outer: Term, inner: Term, squares: Tensor) -> Tensor:
        return _squared_dual_norms(outer, _squared_dual_norms(inner, squares).unsqueeze(-2))

    bound = bound * _largest_total(h, n, prototype) * _largest_total(J, m, prototype)
    if isinstance(A, Dense):
        squares = A.values.square()
        return torch.minimum(bound, torch.minimum(nested(J, h, squares), nested(h, J, squares.mT)))
    if isinstance(A, Sparse):
        flat = _squared_dual_norms(h, prototype.new_ones(1, n)) * _squared_dual_norms(J, prototype.new_ones(1, m))
        return torch.minimum(bound, flat * largest(A.values).square())
    return bound
