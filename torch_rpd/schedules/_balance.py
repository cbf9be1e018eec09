"""The default balance between primal and dual steps, estimated from the data."""

import torch
from torch import Tensor

from .._formulas.elementwise import INF, square_root
from .._problem.problem import Saddle
from .._support.tensors import Value, divide, is_number, like, norm
from ..functions._terms.base import Outline, finite_or_zero

# A stored `Learned` schedule holds multiples of this balance, so any change to it needs a new format version there.
# The shares are fitted to generated problems; experiments/benchmarks/balance.py shows how near the best they come.
_CURVATURE_SHARE = 0.6
_SLOPE_SHARE = 0.4
_WIDTH_SHARE = 0.15
_TRAVEL_SHARE = 0.5
# A row is nearly empty if it is this many times shorter, and further away, than the median one.
_OUTLIER = 30.0


def _spread(value: Value, size: int, prototype: Tensor) -> Tensor:
    return like(value, prototype) + prototype.new_zeros(size)


def _smaller(first: Tensor, second: Tensor) -> Tensor:
    """The smaller of two sizes, where 0 stands for an unknown one."""
    return torch.where((first == 0) | ((second > 0) & (second < first)), second, first)


def _interval(term: Outline, size: int, prototype: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Which entries are bounded on both sides, and their two bounds; 0 for the others."""
    lower, upper = _spread(term.lower, size, prototype), _spread(term.upper, size, prototype)
    bounded = lower.isfinite() & upper.isfinite()
    return bounded, torch.where(bounded, lower, 0.0), torch.where(bounded, upper, 0.0)


def _dual_reach(J: Outline, travel: Tensor, prototype: Tensor) -> tuple[Tensor, Tensor]:
    """How far J lets each entry of y go, and whether it limits them all: (..., m) and (...)."""
    bounded, lower, upper = _interval(J, travel.shape[-1], prototype)
    # Where 0 is an end of the interval, as for a margin loss, most entries stay there.
    by_bounds = _WIDTH_SHARE * (upper - lower) / 2 + torch.minimum(lower.abs(), upper.abs())
    curvature = _spread(J.curvature, travel.shape[-1], prototype)
    by_curvature, curved = _TRAVEL_SHARE * divide(travel, curvature), curvature > 0
    reach = torch.where(curved & (~bounded | (by_curvature < by_bounds)), by_curvature, by_bounds)
    return reach, (bounded | curved).all(-1)


def _distances(travel: Tensor, row_norms: Tensor) -> Tensor:
    """How far x must go for each row. It will not go that far for a nearly empty row, so those count as 0."""
    distances = travel / row_norms
    usual = torch.where(distances > 0, distances, torch.nan).detach().nanmedian(-1, keepdim=True).values
    is_short = _OUTLIER * row_norms < row_norms.detach().median(-1, keepdim=True).values
    return torch.where(is_short & (distances > _OUTLIER * usual), 0.0, distances)


def default_balance(saddle: Saddle, row_steps: Tensor) -> Tensor:
    """w, shape (..., 1): h's curvature plus an estimate of ‖y* − y⁰‖/‖x* − x⁰‖, with y weighted by `row_steps`.

    Each quantity has the unit of what it estimates, so rescaling x, the rows or the objective rescales w just so that
    the iterates stay the same.
    """
    (m, n), prototype = saddle.A.shape, saddle.prototype
    h, J, aspect = saddle.h.outline(), saddle.J.outline(), m / n
    curvature = _spread(h.curvature, n, prototype).mean(-1)
    if not m:
        return torch.where(curvature > 0, curvature, 1.0).unsqueeze(-1)
    # y must balance the pull of h. The more rows there are to a column, the more of y cancels in Aᵀy.
    needed = _CURVATURE_SHARE * aspect**0.5 * curvature
    is_constraint = is_number(J.curvature, 0.0) and is_number(J.lower, -INF) and is_number(J.upper, INF)
    is_ridge = is_number(h.left, 0.0) and is_number(h.right, 0.0) and not isinstance(h.curvature, Tensor)
    if is_constraint and is_ridge and h.curvature > 0:
        return (curvature + needed).unsqueeze(-1)  # a projection: all that follows would add 0

    # How far each entry of Ax is from where its function bends, and so how far x and y have to go.
    image, row_norms = saddle.A.forward(saddle.cold_start()[0]), row_steps.sqrt()
    left, right = _spread(J.left, m, prototype), _spread(J.right, m, prototype)
    travel = _smaller(*[torch.where(edge.isinf(), 0.0, image - finite_or_zero(edge)).abs() for edge in (left, right)])
    _, lower, upper = _interval(h, n, prototype)
    x_size = norm(_distances(travel, row_norms)) * min(1.0, max(1 / aspect, 1 / saddle.blocks.number)) ** 0.5
    x_size = _smaller(x_size, norm(upper - lower) / 2)
    reach, is_limited = _dual_reach(J, travel, prototype)
    allowed = divide(norm(row_norms * reach), x_size)
    slopes = [_spread(finite_or_zero(slope), n, prototype) for slope in (h.left, h.right)]
    slope_size = square_root(((slopes[0].square() + slopes[1].square()) / 2).sum(-1))
    needed = needed + _SLOPE_SHARE * (1 + aspect**0.5) * divide(slope_size, x_size)

    # A nearly square A is ill-conditioned, which puts y between the two sizes; a tall one has a null space to fill.
    ratio = needed + square_root(needed * allowed) / (1 + aspect**-3) + max(0.0, 1 - 1 / aspect) * allowed
    ratio = torch.where((needed == 0) | (is_limited & (allowed > 0) & (allowed < ratio)), allowed, ratio)
    return torch.where(curvature + ratio > 0, curvature + ratio, row_norms.mean(-1)).unsqueeze(-1)
