"""How good a point is: objectives, duality gap and residuals. docs/accuracy.md gives the definitions."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.tensors import INF, divide, is_number, largest, like, root
from .problem import Saddle

# An objective this far below the terms that it is made of counts as 0, where a relative gap has no meaning.
ZERO_LEVEL = 1e-12
# A point this far below the largest one met on the way counts as 0.
VANISHED = 1e-6


class Certificate(NamedTuple):
    """Each has shape (...). `gap` is absolute; the last three are relative."""

    objective: Tensor
    dual_objective: Tensor
    gap: Tensor
    relative_gap: Tensor
    primal_residual: Tensor
    dual_residual: Tensor

    def residual(self) -> Tensor:
        return torch.maximum(self.primal_residual, self.dual_residual)

    def error(self) -> Tensor:
        """What `tol` bounds."""
        return torch.maximum(self.relative_gap, self.residual())


class _Side(NamedTuple):
    """An objective taken at the nearest point of its domain; `excess` is twice what moving there may have gained."""

    value: Tensor
    excess: Tensor
    residual: Tensor
    magnitude: Tensor


class Lines:
    """Reductions over the rows or the columns. Here one process has them all; a subclass joins several processes'."""

    def totals(self, *parts: Tensor) -> Sequence[Tensor]:
        """The sums over all lines, from those over the lines at hand."""
        return parts

    def maxima(self, *parts: Tensor) -> Sequence[Tensor]:
        return parts

    def count(self, v: Tensor) -> int:
        """The number of lines, where v has an entry for each at hand."""
        return v.shape[-1]

    def mean(self, v: Tensor) -> Tensor:
        return self.totals(v.sum(-1))[0] / max(self.count(v), 1)


_AT_HAND = Lines()


def root_mean_square(v: Tensor, lines: Lines = _AT_HAND) -> Tensor:
    return root(lines.totals((v * v).sum(-1))[0]) / max(lines.count(v), 1) ** 0.5


def repair_level(eps: float) -> float:
    """A dual residual below this is left as it is. Under a tiny L1 weight, rounding alone would spoil its repair."""
    return max(16 * eps, 1e-9)


def skew_floor(eps: float) -> float:
    """The least `_skew`. A smaller one could put a residual of 1e-4 below rounding."""
    return eps ** (1 / 3)


def _skew(v: Tensor, norms: Tensor, lines: Lines) -> Tensor:
    """The root mean square of v, weighted by its lines' squared norms, over the plain one; at most 1.

    Badly scaled lines make it small: the entries of short lines are then huge, and would excuse any violation.
    """
    squares = norms.square() + torch.zeros_like(v)
    weighted, weights, plain = lines.totals((squares * v * v).sum(-1), squares.sum(-1), (v * v).sum(-1))
    ratio = divide(weighted * lines.count(v), weights * plain, 1.0).detach().sqrt()
    return ratio.nan_to_num(1.0).clamp(skew_floor(torch.finfo(v.dtype).eps), 1.0)


class _Size(NamedTuple):
    """Of x or y: the root mean square, the `_skew`, and the size below which it counts as 0."""

    typical: Tensor
    skew: Tensor
    floor: Tensor


def _side(
    lines: Lines,
    own: Tensor,
    other: Tensor,
    image: Tensor,
    inside: Tensor,
    multiplier: Tensor,
    norms: Tensor,
    size: _Size,
) -> _Side:
    """`image` is Ax or −Aᵀy, `inside` its nearest point in the domain, and `size` that of x or y.

    `other` is the value at `inside`, on the lines at hand.
    """
    norms = torch.where(norms > 0, norms, lines.mean(norms).unsqueeze(-1))
    norms = torch.where(norms > 0, norms, 1.0)
    move = inside - image
    moved, inside_size, image_size = lines.maxima(largest(move / norms), largest(inside / norms), largest(image))
    unit = torch.maximum(torch.maximum(inside_size, size.typical) * size.skew, size.floor)
    residual = torch.where((unit == 0) & (image_size > 0), 1.0, divide(moved, unit, 0.0))
    slack = multiplier * move
    other, coupling, excess = lines.totals(other, (multiplier * image).abs().sum(-1), (slack.abs() - slack).sum(-1))
    return _Side(own + other, excess, residual, own.abs() + other.abs() + coupling)


def primal_objective(saddle: Saddle, x: Tensor, y: Tensor) -> Tensor:
    """h(x) + f(Ax), with Ax moved to the nearest point of dom f."""
    return saddle.h.nearest(x, -saddle.A.adjoint(y))[1] + saddle.J.nearest_dual(saddle.A.forward(x), y)[1]


def _repaired(saddle: Saddle, x: Tensor, y: Tensor, rows: Lines) -> tuple[Tensor, Tensor] | None:
    """A point near y with −Aᵀy in dom h*, and the mask of the items that have one by construction.

    That takes a loss that is finite everywhere, and a dom h* with 0 in its interior, as for a norm. One coordinate
    of x may be free instead, as an intercept is.
    """
    A, h, J = saddle[:3]
    (lower, upper), (low, high) = h.dual_domain(), J.dual_domain()
    if (is_number(lower, -INF) and is_number(upper, INF)) or not rows.count(y):
        return None
    lower, upper = like(lower, x) + torch.zeros_like(x), like(upper, x) + torch.zeros_like(x)
    free = (lower == 0) & (upper == 0)
    possible = (free | ((lower < 0) & (upper > 0))).all(-1) & (free.sum(-1) <= 1)
    obstacles = (~((like(low, y) == -INF) & (like(high, y) == INF) & (y == y))).sum(-1)
    # The free coordinate needs Σ a_i·y_i = 0: shrink the side of the sum that is too heavy.
    terms = A.forward(free.to(x.dtype)) * y
    positive, negative = terms.clamp(min=0).sum(-1, keepdim=True), -terms.clamp(max=0).sum(-1, keepdim=True)
    positive, negative, obstacles = rows.totals(positive, negative, obstacles)
    lighter = torch.minimum(positive, negative)
    y = y * torch.where(terms > 0, divide(lighter, positive), torch.where(terms < 0, divide(lighter, negative), 1.0))
    slope = -A.adjoint(y)
    shrink = torch.where(free, 1.0, divide(h.nearest_dual(slope, x)[0], slope, 1.0)).amin(-1, keepdim=True)
    return y * shrink.clamp(0.0, 1.0), possible & (obstacles == 0)


def certify(saddle: Saddle, x: Tensor, y: Tensor, reach: tuple[Tensor, Tensor] | None = None) -> Certificate:
    """The certificate of x (..., n) and y (..., m).

    `reach` is the largest root mean square of x and of y met on the way, if known: it gives a solution 0 a scale.
    """
    return certify_rows(saddle, x, y, reach, _AT_HAND)


def certify_rows(saddle: Saddle, x: Tensor, y: Tensor, reach: tuple[Tensor, Tensor] | None, rows: Lines) -> Certificate:
    """`certify` where J and y have only some of the rows. A's adjoint and column norms must be those of all."""
    A, h, J = saddle[:3]
    row_norms, column_norms = A._line_norms(saddle.prototype)
    x_cold, y_cold = (v.to(x.dtype) for v in saddle.cold_start())
    x_floor, y_floor = (VANISHED * v for v in reach or (root_mean_square(x_cold), root_mean_square(y_cold, rows)))
    eps = torch.finfo(saddle.dtype).eps

    def primal(x: Tensor, y: Tensor) -> _Side:
        x, own = h.nearest(x, -A.adjoint(y))
        image = A.forward(x)
        inside, other = J.nearest_dual(image, y)
        size = _Size(root_mean_square(x), _skew(x, column_norms, _AT_HAND), x_floor)
        return _side(rows, own, other, image, inside, y, row_norms, size)

    def dual(y: Tensor) -> _Side:
        y, own = J.nearest(y, image)
        slope = -A.adjoint(y)
        inside, other = h.nearest_dual(slope, x)
        size = _Size(root_mean_square(y, rows), _skew(y, row_norms, rows), y_floor)
        return _side(_AT_HAND, rows.totals(own)[0], other, slope, inside, x, column_norms, size)

    def bound(side: _Side) -> Tensor:
        """The gap with this dual side, its objective and its residual, stacked."""
        gap = (upper.value + side.value + (side.excess + upper.excess)).clamp(min=0.0)
        return torch.stack(torch.broadcast_tensors(gap, -side.value, side.residual))

    image = A.forward(x)
    upper, lower = primal(x, y), dual(y)
    chosen = bound(lower)
    repair = _repaired(saddle, x, y, rows)
    if repair is not None:
        chosen = torch.where(repair[1] & (lower.residual > repair_level(eps)), bound(dual(repair[0])), chosen)
    scale = (upper.magnitude + lower.magnitude + primal(x_cold, y_cold).value.abs().nan_to_num(posinf=0.0)).detach()
    if reach is not None:
        scale = scale + VANISHED * reach[0] * reach[1] * rows.mean(row_norms).nan_to_num()
    negligible = max(ZERO_LEVEL, 8 * eps) * scale
    # Where y tends to 0 its relative residual does not, but then y = 0 itself closes the gap.
    idle = dual(torch.zeros_like(y))
    closes = (idle.residual == 0) & (upper.value + idle.value <= negligible)
    at_zero = torch.stack(
        torch.broadcast_tensors((upper.value + idle.value).clamp(min=0.0), -idle.value, idle.residual)
    )
    gap, dual_objective, dual_residual = torch.where(closes & (lower.residual > 0), at_zero, chosen)
    size = torch.maximum(upper.value.abs(), dual_objective.abs())
    relative = torch.where(torch.maximum(size, gap) <= negligible, divide(gap, scale), divide(gap, size, 1.0))
    return Certificate(
        *torch.broadcast_tensors(upper.value, dual_objective, gap, relative, upper.residual, dual_residual)
    )
