"""Proofs that a problem has no solution. Its iterates then run off along a direction that separates two domains."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._problem.measure import AT_HAND, Reductions
from .._problem.problem import Saddle
from .._support.tensors import divide, largest
from ..functions._terms import Family, Term
from ..functions._terms.combined import Stack, Tilted
from ..functions._terms.cone import Polar
from ..functions._terms.smooth import prox_part
from ..operators._dense import Dense
from ..operators._sparse import Sparse

# A ray counts if it rules out every point up to this many times the size of the problem's own numbers.
_REACH = 1e6
# One that rules out points of this size is worth correcting. While a feasible point is near, none does.
_PROMISING = 2.0
# The correction takes this many passes, each of at most so many conjugate gradient steps.
_PASSES, _MOST_STEPS = 6, 100
# The test of feasibility may take so many epochs, and this multiple of those that led to the ray.
_FEASIBILITY_EPOCHS, _FEASIBILITY_GROWTH = 5000, 20


class _Domain(NamedTuple):
    term: Term
    norms: Tensor  # of A's columns, or of its rows
    reductions: Reductions
    image_of: Callable[[Tensor], Tensor]  # Ax, or −Aᵀy; each is minus the other's adjoint

    def square(self, v: Tensor) -> Tensor:
        return self.reductions.totals(v.square().sum(-1, keepdim=True))[0]


def _reach(own: _Domain, other: _Domain, ray: Tensor, point: Tensor) -> Tensor:
    """How far sup <ray, u> + sup <image of the ray, v> < 0 holds, over u in dom `own`* and v in dom `other`.

    The unit is the size of v, which is now at `point`.
    """
    first, (second, open_ended) = own.term.dual_support(ray).terms, other.term.support(own.image_of(ray))
    first, first_size, length = own.reductions.totals(first.sum(-1), first.abs().sum(-1), ray.square().sum(-1))
    squares = divide(open_ended, other.norms).square().sum(-1), (other.norms * point).square().sum(-1)
    second, second_size, leak, size = other.reductions.totals(second.sum(-1), second.abs().sum(-1), *squares)
    value, magnitude = first + second, first_size + second_size
    size = torch.maximum(size.sqrt(), divide(magnitude, length.sqrt()))
    return torch.where(-value > 64 * torch.finfo(ray.dtype).eps * magnitude, -value / (leak.sqrt() * size), 0.0)


def _corrected(own: _Domain, other: _Domain, ray: Tensor, weights: Tensor) -> Tensor:
    """A nearby ray with the same zeros, whose image is 0 where the `weights` are not: least squares by CGLS."""
    scale = divide((ray != 0).to(ray.dtype), own.norms)
    residual, direction, size = weights * own.image_of(ray), torch.zeros_like(ray), None
    floor = torch.finfo(ray.dtype).eps ** 1.5 * other.square(residual)
    for _ in range(_MOST_STEPS):
        descent = scale * other.image_of(weights * residual)
        size, earlier = own.square(descent), size
        if not own.reductions.agreed(other.reductions.agreed(size > floor)).any():
            break
        direction = descent if earlier is None else descent + divide(size, earlier) * direction
        change = weights * own.image_of(scale * direction)
        step = torch.where(size > floor, divide(size, other.square(change)), 0.0)
        ray, residual = ray + step * scale * direction, residual + step * change
    return ray


def _enough(ray: Tensor) -> float:
    return min(_REACH, torch.finfo(ray.dtype).eps ** -0.5)


def _separates(own: _Domain, other: _Domain, ray: Tensor, point: Tensor, suspects: Tensor) -> Tensor:
    """Random steps leave noise in the iterates' ray, which averaging alone removes only over millions of epochs."""
    ray = divide(ray, own.reductions.maxima(largest(ray))[0][..., None]).to(own.norms.dtype)
    enough, is_shown, leaks = _enough(ray), suspects & False, suspects.new_zeros(1)
    for is_first in [True] + [False] * _PASSES:
        ray = ray - own.term.dual_support(ray).open_ended
        reach = own.reductions.agreed(other.reductions.agreed(_reach(own, other, ray, point)))
        is_shown, suspects = is_shown | (reach > enough), suspects & (reach > (_PROMISING if is_first else 0.0))
        if not (suspects & ~is_shown).any():
            break
        leaks = leaks | (other.term.support(own.image_of(ray)).open_ended != 0)
        ray = _corrected(own, other, ray, divide(leaks.to(ray.dtype), other.norms))
    return is_shown


class RayWatch:
    """Looks at the movement of the iterates since the start, and since it last looked."""

    def __init__(self, saddle: Saddle, rows: Reductions = AT_HAND) -> None:
        A, (row_norms, column_norms) = saddle.A, saddle.A._line_norms(saddle.prototype)
        self.h = _Domain(saddle.h, column_norms, AT_HAND, A.forward)
        self.J = _Domain(saddle.J, row_norms, rows, lambda y: -A.adjoint(y))
        self.origin = self.earlier = saddle.cold_start()

    def __call__(self, x: Tensor, y: Tensor, suspects: Tensor) -> tuple[Tensor, Tensor]:
        """The masks of the items shown to be infeasible, and to be unbounded. Work is spent only on `suspects`."""
        infeasible = unbounded = suspects & False
        for x_before, y_before in (self.origin, self.earlier)[: 1 + (self.earlier is not self.origin)]:
            infeasible = infeasible | _separates(self.J, self.h, y - y_before, x, suspects & ~infeasible)
            unbounded = unbounded | _separates(self.h, self.J, x - x_before, y, suspects & ~infeasible & ~unbounded)
        self.earlier = x, y
        return infeasible, unbounded & ~infeasible

    def is_infeasible(self, x: Tensor, ray: Tensor, suspects: Tensor) -> Tensor:
        """By the x and y of the `least_violation_problem`."""
        n = self.origin[0].shape[-1]
        # Beside cones x runs off as the ray sharpens, so the ray need not reach as far beyond it as beyond the data.
        return _separates(self.J, self.h, ray, x if x.shape[-1] == n else x[..., :n] / _enough(ray) ** 0.5, suspects)


def map_parts(term: Term, size: int, prototype: Tensor, change: Callable[[Term, slice], Term]) -> Term:
    """With `change` of each part and its entries in that part's place."""
    parts = term.parts(size)
    terms = [change(part, slice(start, stop)) for part, start, stop in parts]
    return Stack.joining(terms, [stop - start for _, start, stop in parts], prototype)


def _on_domain(saddle: Saddle, ridge: float) -> Term:
    """ridge/2·‖x‖² on dom h. Where that is no box and the term no indicator, all of space takes its place."""

    def change(term: Term, _: slice) -> Term:
        if isinstance(term, Family):
            return Family(0.0, 0.0, ridge, *term.domain())
        core = term.inner if isinstance(term, Tilted) else term
        return Tilted(core, ridge, 0.0) if ridge else Family() if torch.as_tensor(core.varies()).any() else core

    return map_parts(prox_part(saddle.h), saddle.A.shape[1], saddle.prototype, change)


def feasibility_problem(saddle: Saddle) -> Saddle:
    """One with the same constraints and a strongly convex h.

    A ray in x shows only that the dual is infeasible. The problem is then unbounded if this one has a solution.
    """
    return saddle._replace(h=_on_domain(saddle, 1.0))


def feasibility_epochs(spent: float, max_epochs: float) -> float:
    return min(_FEASIBILITY_EPOCHS + _FEASIBILITY_GROWTH * float(spent), max_epochs)


def _with_unit_columns(A: Dense | Sparse, rows: Tensor) -> Dense | Sparse:
    """With a further column of the identity for each of these rows, which rise."""
    (m, n), count = A.shape, len(rows)
    if isinstance(A, Dense):
        units = torch.nn.functional.one_hot(rows, m).mT.to(A.values)
        return Dense(torch.cat([A.values, units.expand(*A.batch_shape, m, count)], -1))
    order = torch.cat([A.rows(), rows]).argsort(stable=True)
    values = torch.cat([A.values, A.values.new_ones(*A.batch_shape, count)], -1)[..., order]
    indices = torch.cat([A.indices, torch.arange(n, n + count).to(A.indices)])[order]
    return Sparse(values, A.indptr + torch.searchsorted(rows, torch.arange(m + 1)), indices, n + count)


def least_violation_problem(saddle: Saddle) -> Saddle:
    """min ½·dist(Ax, dom f)² over dom h, with rows of unit length. Its y is the best ray.

    With cones there may be no minimum, and x then runs off while y converges. Steps with maps can follow that, so for
    them a cone stays one, and its violations are further entries of x.
    """
    A, (m, n), prototype, of_cones = saddle.A, saddle.A.shape, saddle.prototype, list[Tensor]()
    squares = A._line_norms(prototype)[0].square() + prototype.new_zeros(m)
    squares, weights = torch.where(squares > 0, squares, 1.0), list[Term]()

    def change(term: Term, rows: slice) -> Term:
        own = squares[..., rows].unflatten(-1, (-1, term.group)).mean(-1).repeat_interleave(term.group, -1)
        if isinstance(term, Polar) and isinstance(A, (Dense, Sparse)) and prototype.is_cpu:
            of_cones.append(torch.arange(m)[rows])
            weights.append(Family(curvature=1 / own))
            return term
        if isinstance(term, Family) or torch.as_tensor(term.conjugate().varies()).any():
            return Family(*term.dual_domain(), own)
        return Tilted(term, own, 0.0)

    h, J = _on_domain(saddle, 0.0), map_parts(saddle.J, m, prototype, change)
    if of_cones and isinstance(A, (Dense, Sparse)):
        A = _with_unit_columns(A, torch.cat(of_cones))
        h = Stack.joining([h, *weights], [n, *map(len, of_cones)], prototype)
    return saddle._replace(A=A, h=h, J=J)
