"""What the paper's schedules need to know of a term: a maximiser, the size of its domain, its strong convexity."""

import torch
from torch import Tensor

from ..._support.tensors import INF, Value, clip, divide, largest, like, norm
from .base import Dual, Term
from .combined import Stack, Tilted, concatenate
from .entropic import LogisticDual, PoissonDual, SoftmaxDual
from .family import Family
from .sets import BallSet, SimplexSet


def maximizer(term: Term, slope: Tensor) -> Tensor:
    """argmax <slope, v> − g(v): (..., size) → (..., size). Entries that have no maximum are infinite."""
    if isinstance(term, Stack):
        return concatenate([maximizer(part, slope[..., start:stop]) for part, start, stop in term.ranges])
    if isinstance(term, Family):
        excess = term._excess(slope)
        far = torch.where(excess == 0, 0.0, excess.detach().sign() * INF)
        return clip(term.kink + divide(excess, like(term.curvature, slope), far), term.lower, term.upper)
    if isinstance(term, Tilted):
        curvature, slope = like(term.parameters[0], slope), slope - term.parameters[1]
        curved = term.inner.resolve(slope, torch.where(curvature > 0, curvature, 1.0))
        return torch.where(curvature > 0, curved, maximizer(term.inner, slope))
    if isinstance(term, Dual):
        return _subgradient(term.inner, slope)
    if isinstance(term, SimplexSet):
        groups = term.grouped(slope, slope)
        best = (groups == groups.amax(-1, keepdim=True)).to(slope.dtype)
        return (term.per_group(term.parameters[0], slope) * best / best.sum(-1, keepdim=True)).flatten(-2)
    if isinstance(term, BallSet):
        groups, (radius, center) = term.grouped(slope, slope), term.parameters
        return center + (term.per_group(radius, slope) * divide(groups, norm(groups).unsqueeze(-1))).flatten(-2)
    if isinstance(term, LogisticDual):
        labels, weight = term.parameters
        return -labels * weight * (-labels * slope).sigmoid()
    if isinstance(term, PoissonDual):
        return term.parameters[1] * (slope.exp() - term.parameters[0])
    if isinstance(term, SoftmaxDual):
        return term.parameters[1] * (term.grouped(slope, slope).softmax(-1).flatten(-2) - term.parameters[0])
    return _maximizer_by_prox(term, slope)


def _subgradient(term: Term, v: Tensor) -> Tensor:
    """`maximizer` for the conjugate g*."""
    if isinstance(term, Family):
        away, left, right = v - term.kink, like(term.left, v), like(term.right, v)
        slope = torch.where(away < 0, left, torch.where(away > 0, right, clip(torch.zeros_like(v), left, right)))
        return torch.where((v < term.lower) | (v > term.upper), INF, slope + term.curvature * away)
    if isinstance(term, Tilted):
        return _subgradient(term.inner, v) + term.parameters[0] * v + term.parameters[1]
    if isinstance(term, Dual):
        return maximizer(term.inner, v)
    if isinstance(term, (SimplexSet, BallSet)):
        return torch.zeros_like(v)
    return _maximizer_by_prox(Dual(term), v)


def _maximizer_by_prox(term: Term, slope: Tensor) -> Tensor:
    """Two long proximal steps; where there is no maximum, the second is as long as the first."""
    pull = like(torch.finfo(slope.dtype).eps ** (1 / 3), slope).unsqueeze(-1)
    first = term.resolve(slope, pull)
    second = term.resolve(slope + pull * first, pull)
    return torch.where((largest(second - first) > largest(first) / 2).unsqueeze(-1), INF, second)


def total(value: Value, size: int) -> Value:
    """The sum over `size` entries of a value that broadcasts against them: (..., 1), or a number."""
    if not isinstance(value, Tensor):
        return value * size if size else 0.0
    return value.expand(*value.shape[:-1], size).sum(-1, keepdim=True)


def squared_diameter(part: Term, size: int) -> Value:
    """The squared Euclidean diameter of dom g, or failing a formula that of the box around it: (..., 1)."""
    if isinstance(part, Tilted):
        return squared_diameter(part.inner, size)
    if isinstance(part, BallSet):
        return total(4 * part.parameters[0] ** 2, size) / part.group
    if isinstance(part, (SimplexSet, SoftmaxDual)):
        return total(2 * (part.group > 1) * part.parameters[-1] ** 2, size) / part.group
    lower, upper = part.domain()
    return total((upper - lower) ** 2, size)


def moduli(term: Term, size: int, prototype: Tensor) -> Tensor:
    """μ (..., size) such that g − Σ μ/2·v² is convex: 0 where none is known, infinite where an entry is fixed."""
    return concatenate(
        [_modulus(part, prototype) + prototype.new_zeros(stop - start) for part, start, stop in term.parts(size)]
    )


def _modulus(part: Term, prototype: Tensor) -> Tensor:
    if isinstance(part, Family):
        lower, upper = part.domain()
        return torch.where(like(lower, prototype) == upper, INF, like(part.curvature, prototype))
    if isinstance(part, Tilted):
        return _modulus(part.inner, prototype) + part.parameters[0]
    if isinstance(part, Dual):
        return divide(1.0, _lipschitz(part.inner, prototype), INF)
    return like(part.outline().curvature if isinstance(part, (LogisticDual, SoftmaxDual)) else 0.0, prototype)


def _lipschitz(part: Term, prototype: Tensor) -> Tensor:
    """The Lipschitz constant of the gradient, entry by entry."""
    if isinstance(part, Family):
        left, right, curvature, lower, upper = (like(value, prototype) for value in part.parameters[:5])
        return torch.where((left == right) & lower.isinf() & upper.isinf(), curvature, INF)
    if isinstance(part, Tilted):
        return _lipschitz(part.inner, prototype) + part.parameters[0]
    return divide(1.0, _modulus(part.inner, prototype), INF) if isinstance(part, Dual) else like(INF, prototype)
