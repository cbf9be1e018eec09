"""The certificate of a point that should meet the optimality conditions to rounding, in the scalar family.

There Ax is within a residual of a subgradient of J at y, and −Aᵀy − Qx of one of h at x. At those subgradients the
conjugates follow from Fenchel's equality, so a few passes do for what takes the general certificate a hundred.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._formulas.certificate import exact_fields
from .._formulas.elementwise import INF
from .._formulas.limits import EXACT
from .._support.tensors import Value, is_number, like, plain_norm
from ..functions._terms import Family, Term
from ..functions._terms.combined import concatenate
from .factored import Matrices, is_box, times


def family_parts(term: Term, size: int) -> list[tuple[Family, slice]]:
    return [(part, slice(start, stop)) for part, start, stop in term.parts(size) if isinstance(part, Family)]


def places_of(part: Family) -> list[tuple[int, Value]]:
    """Where an entry can be pinned, each with its number among the parameters."""
    places = [(5, part.kink)] * (not part.is_smooth()) + [(4, part.upper), (3, part.lower)]
    return [(k, v) for k, v in places if isinstance(v, Tensor) or abs(v) < INF]


def nearest_place(part: Family, v: Tensor) -> tuple[Tensor, Tensor]:
    """The nearest of those, and its number. A bound comes before a kink at the same point."""
    place, number = torch.full_like(v, INF), torch.zeros_like(v, dtype=torch.int8)
    for k, value in places_of(part):
        is_nearer = (v - value).abs() <= (v - place).abs()
        place, number = torch.where(is_nearer, like(value, v), place), torch.where(is_nearer, k, number)
    return place, number


def pinned(part: Family, v: Tensor, is_pinned: Tensor) -> Tensor:
    """v in the domain, and exactly on its kink or bound where it is pinned."""
    if part.is_quadratic() or is_box(part):
        return v
    return part.project(torch.where(is_pinned, nearest_place(part, v)[0], v))


def _subgradient(part: Family, v: Tensor, slope: Tensor) -> Tensor:
    """The one at v that is nearest the slope."""
    away = v if is_number(part.kink, 0.0) else v - part.kink
    low = high = like(part.right, v)
    if not part.is_smooth():
        left = like(part.left, v)
        low, high = torch.where(away > 0, high, left), torch.where(away < 0, left, high)
    if not is_number(part.curvature, 0.0):
        bend = like(part.curvature, v)
        low, high = (torch.addcmul(low, bend, away),) * 2 if low is high else (low + bend * away, high + bend * away)
    low = low if is_number(part.lower, -INF) else torch.where(v <= part.lower, -INF, low)
    high = high if is_number(part.upper, INF) else torch.where(v >= part.upper, INF, high)
    return low.expand_as(v) if low is high else slope.clamp(low, high)


def _value(part: Family, v: Tensor) -> Tensor:
    """(items,), for v in the domain."""
    if not part.is_smooth():
        return part._value(v).sum(-1)
    away, offset = v if is_number(part.kink, 0.0) else v - part.kink, like(part.offset, v)
    slope = torch.addcmul(like(part.right, v), like(part.curvature, v), away, value=0.5)
    return (slope.mul_(away) if is_number(part.offset, 0.0) else torch.addcmul(offset, slope, away)).sum(-1)


def _conjugate_value(part: Family, v: Tensor, subgradient: Tensor) -> Tensor:
    if is_box(part) and is_number(part.offset, 0.0):
        return v.new_zeros(())
    return (v * subgradient).sum(-1) - _value(part, v)


class Verified(NamedTuple):
    """The fields of a `Certificate` (items, 6), and the items that are exact and meet the tolerance."""

    certificate: Tensor
    is_exact: Tensor


def verify(
    matrices: Matrices,
    terms: tuple[Term, Term],
    norms: tuple[Tensor, Tensor],
    x: Tensor,
    y: Tensor,
    tol: float,
    eps: float,
) -> Verified:
    """`terms` are h without Q, and J; `norms` those of A's columns and rows. `eps` is that of the result's dtype."""
    (h, J), image, force = terms, times(x, matrices.A.mT), times(y, matrices.A)
    of_Q = None if matrices.Q is None else times(x, matrices.Q)
    slope = -force if of_Q is None else -force - of_Q
    columns, rows = family_parts(h, x.shape[-1]), family_parts(J, y.shape[-1])
    of_h = concatenate([_subgradient(part, x[:, own], slope[:, own]) for part, own in columns])
    of_J = [_subgradient(part, y[:, own], image[:, own]) for part, own in rows]
    objective = sum([_value(part, x[:, own]) for part, own in columns], 0.0 if of_Q is None else (x * of_Q).sum(-1) / 2)
    objective = sum([_conjugate_value(part, y[:, own], u) for (part, own), u in zip(rows, of_J)], objective)
    assert isinstance(objective, Tensor)
    x_miss, y_miss = slope.sub_(of_h), concatenate(of_J).sub_(image)
    gap = (x * x_miss).sum(-1).abs() + (y * y_miss).sum(-1).abs()
    # Multipliers of dependent rows can be of any size, so only their sum Aᵀy counts.
    curvature = matrices.diagonal if matrices.Q is None else matrices.diagonal + matrices.Q.diagonal(0, -2, -1)
    x_size, force_size = plain_norm(x * norms[0]) / norms[0].square().mean(-1).sqrt(), plain_norm(force.div_(norms[0]))
    pull_size = plain_norm(x * (curvature / norms[0])) + plain_norm(of_h / norms[0])
    stiffness = (curvature / norms[0]).mean(-1)
    pull, unit = torch.where(stiffness > 0, force_size / stiffness, 0.0), norms[0].mean(-1)
    residuals = plain_norm(y_miss.div_(norms[1])), unit * plain_norm(x_miss.div_(norms[0]))
    fields = torch.stack(exact_fields(objective, gap, *residuals, x_size, unit * (force_size + pull_size), pull), -1)
    is_exact = (fields[:, 3:].clamp(min=eps / 4) <= tol).all(-1) & (fields[:, 4:] <= EXACT).all(-1)
    fields[:, 3:].clamp_(min=eps / 4)
    return Verified(fields, is_exact & objective.isfinite())
