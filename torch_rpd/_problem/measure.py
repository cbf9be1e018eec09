"""The sums that a certificate needs, in torch: differentiable, on any device, and without waiting for it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._formulas.certificate import (
    Certificate,
    Constants,
    Sums,
    allows_repair,
    certificate,
    is_useful_start,
    needs_noise,
    repair_level,
    rounding_level,
    slope_rounding,
    smooth_noise,
    weighted_size,
    with_smooth_part,
)
from .._formulas.elementwise import INF, square_root
from .._support.tensors import divide, is_number, largest, like
from ..functions._terms import Term
from ..functions._terms.smooth import Smooth, prox_part
from .problem import Saddle


class Reductions:
    """Reductions over the rows or the columns. Here one process has them all; a subclass joins several processes'."""

    def totals(self, *parts: Any) -> Sequence[Any]:
        """The sums over all rows, from those over the rows at hand. Each part is a tensor or an array."""
        return parts

    def maxima(self, *parts: Any) -> Sequence[Any]:
        return parts

    def count(self, at_hand: int) -> int:
        return at_hand

    def agreed(self, numbers: Any) -> Any:
        """Numbers that every process has worked out, and on which all will branch, made the same to the last bit."""
        return numbers


AT_HAND = Reductions()


def has_objective(saddle: Saddle, rows: Reductions) -> Tensor:
    """By item, whether h or f is more than an indicator and a constant. h must have no smooth part."""
    masks = saddle.h.varies(), saddle.J.conjugate().varies()
    of_h, of_f = (
        like(mask, saddle.prototype) if isinstance(mask, bool) else torch.atleast_1d(mask).sum(-1) for mask in masks
    )
    return of_h + rows.totals(of_f * bool(saddle.A.shape[0]))[0] > 0


class Point(NamedTuple):
    """x and y in the domains of h and J, with Ax, −Aᵀy, h(x) and J(y)."""

    x: Tensor
    y: Tensor
    image: Tensor
    slope: Tensor
    h: Tensor
    J: Tensor


class TermMeasure:
    """h with the columns of A, or J with its rows. An empty one counts as having the mean norm."""

    def __init__(self, term: Term, norms: Tensor, size: int, reductions: Reductions) -> None:
        self.term, self.reductions, self.count = term, reductions, reductions.count(size)
        norms = norms + norms.new_zeros(size)
        self.squared_norms = norms.square()
        mean = reductions.totals(norms.sum(-1))[0].unsqueeze(-1) / max(self.count, 1)
        self.norms = torch.where(norms > 0, norms, torch.where(mean > 0, mean, 1.0))

    def sums(self, v: Tensor, slope: Tensor, value: Tensor, room: Tensor | None = None) -> Any:
        """`room` is the slope's rounding error for a row or column of norm 1."""
        near = slope if room is None else self.term.snapped(slope, v, room.unsqueeze(-1) * self.norms)
        inside, conjugate = self.term.nearest_dual(near, v)
        move, squares = inside - slope, v * v
        slack = v * move
        entries = slack.abs() - slack, (v * slope).abs(), squares, self.squared_norms * squares
        totals = self.reductions.totals(value, conjugate, *[entry.sum(-1) for entry in entries])
        return Sums(*totals, *self.reductions.maxima(largest(move / self.norms), largest(inside / self.norms)))


class Certifier:
    """Certifies points of one problem. With `rows`, J and y may have only some rows, but A's adjoint those of all."""

    def __init__(self, saddle: Saddle, rows: Reductions = AT_HAND, is_built_in: bool = False) -> None:
        self.is_built_in = is_built_in
        self.known: Any = None
        self.smooth = saddle.h if isinstance(saddle.h, Smooth) else None
        saddle = saddle._replace(h=prox_part(saddle.h))
        (m, n), prototype = saddle.A.shape, saddle.prototype
        row_norms, column_norms = (norms.to(saddle.dtype) for norms in saddle.A._line_norms(prototype))
        self.saddle, self.rows = saddle, rows
        self.h, self.J = TermMeasure(saddle.h, column_norms, n, AT_HAND), TermMeasure(saddle.J, row_norms, m, rows)
        self.x_cold, self.y_cold = saddle.cold_start()
        self.cold_slope, self.cold_image = -saddle.A.adjoint(self.y_cold), saddle.A.forward(self.x_cold)
        low, high = (like(bound, prototype) + prototype.new_zeros(m) for bound in saddle.J.dual_domain())
        offsets = [g.constant_part() + prototype.new_zeros(size) for g, size in ((saddle.h, n), (saddle.J, m))]
        self.constraints, row_offsets = rows.totals(((low > -INF) | (high < INF)).sum(-1), offsets[1].sum(-1))
        self.offsets = (offsets[0].sum(-1) + row_offsets).detach()

    def projected(self, x: Tensor, y: Tensor, slope: Tensor) -> Point:
        """`slope` is a guess at −Aᵀy, which a user's function needs."""
        x, value = self.saddle.h.nearest(x, slope)
        return self._with_dual(x, self.saddle.A.forward(x), value, y)

    def _with_dual(self, x: Tensor, image: Tensor, h: Tensor, y: Tensor) -> Point:
        y, value = self.saddle.J.nearest(y, image)
        return Point(x, y, image, -self.saddle.A.adjoint(y), h, value)

    def _sums(self, at: Point, known: Any) -> tuple[Any, Any]:
        y = self.J.sums(at.y, at.image, at.J)
        if self.smooth is None:
            return self.h.sums(at.x, at.slope, at.h, slope_rounding(y, known)), y
        gradient = self.smooth.gradient(at.x)
        x, size = self.h.sums(at.x, at.slope - gradient, at.h, slope_rounding(y, known)), gradient.abs()
        if not self.smooth.is_quadratic_form:
            # The counterpart of q, which gives the residual a size where the gradient tends to 0.
            size = size.maximum(self.smooth.gradient(self.smooth.origin()).detach().abs().nan_to_num(0.0, 0.0))
        value, product = self.smooth.smooth_value(at.x), (gradient * at.x).sum(-1)
        return with_smooth_part(x, value, product, largest(size / self.h.norms)), y

    def _constants(self, at: Point, eps: float) -> Any:
        """A user's function shows its conjugate only near a given point, so with one these are found anew for each."""
        y, own = self.saddle.J.nearest(self.y_cold + torch.zeros_like(at.y), at.image)
        slope = self.cold_slope + torch.zeros_like(at.x)
        inside, conjugate = self.saddle.h.nearest_dual(slope, at.x)
        image, loss = self.saddle.J.nearest_dual(self.cold_image + torch.zeros_like(at.y), at.y)
        own, loss, moved, y_squares = self.rows.totals(own, loss, (y - self.y_cold).abs().sum(-1), y.square().sum(-1))
        # If y has moved, its slope is not the one above.
        is_feasible = (inside == slope).all(-1) & (moved <= rounding_level(eps) * square_root(y_squares + own * own))
        is_feasible &= self.smooth is None or self.smooth.is_quadratic_form  # another may be negative
        fields: list[Any] = [
            eps,
            torch.finfo(at.x.dtype).eps,
            float(self.J.count),
            float(self.h.count),
            *[self.h.squared_norms.sum(-1), self.offsets, self.constraints > 0],
            has_objective(self.saddle, self.rows) | (self.smooth is not None),
            *[square_root(self.x_cold.square().mean(-1)), square_root(y_squares / max(self.J.count, 1))],
            *[-own, torch.where(is_feasible, -own - conjugate, -INF), (loss + own).detach().abs().nan_to_num(0, 0)],
            *self.rows.maxima(largest((image - self.cold_image).detach() / self.J.norms)),
        ]
        return Constants(*fields)

    @torch.no_grad()
    def _noise(self, at: Point, x: Any, y: Any, known: Any) -> Tensor:
        level, size = rounding_level(known.eps), weighted_size(x, known.columns, known.squared_norm).unsqueeze(-1)
        dx, du = level * (at.x.abs() + size), level * (at.image.abs() + size * self.J.squared_norms.sqrt())
        of_h = self.saddle.h.nearest(at.x + dx, at.slope)[1] + self.saddle.h.nearest(at.x - dx, at.slope)[1]
        of_f = self.saddle.J.nearest_dual(at.image + du, at.y)[1] + self.saddle.J.nearest_dual(at.image - du, at.y)[1]
        noise = (of_h + self.rows.totals(of_f)[0] - 2 * (at.h + y.conjugate)).clamp(min=0.0).nan_to_num(0.0, 0.0)
        if self.smooth is None:
            return noise
        diagonal = self.smooth.diagonal() + torch.zeros_like(at.x)
        return noise + smooth_noise((diagonal * at.x.square()).sum(-1), diagonal.sum(-1), x, known)

    def _repaired(self, at: Point) -> tuple[Point, Tensor] | None:
        """A point near y with −Aᵀy in dom h*, and the mask of the items that have one by construction."""
        (A, h), (x, y) = self.saddle[:2], at[:2]
        lower, upper = h.dual_domain()
        if (is_number(lower, -INF) and is_number(upper, INF)) or not self.J.count or self.smooth is not None:
            return None
        zeros = x.new_zeros(x.shape[-1])
        possible, free = allows_repair(like(lower, x) + zeros, like(upper, x) + zeros)
        # With an intercept, Σ a_i·y_i must be 0: the heavier of its positive and its negative part is shrunk.
        terms = A.forward(free.to(x.dtype)) * y
        sums = self.rows.totals(terms.clamp(min=0).sum(-1), -terms.clamp(max=0).sum(-1))
        positive, negative = (total.unsqueeze(-1) for total in sums)
        lighter = torch.minimum(positive, negative)
        y = y * torch.where(terms > 0, divide(lighter, positive), torch.where(terms < 0, divide(lighter, negative), 1))
        slope = torch.where(free, 0.0, -A.adjoint(y))
        shrink = divide(h.nearest_dual(slope, x)[0], slope, 1.0).amin(-1, keepdim=True).clamp(0.0, 1.0)
        return self._with_dual(x, at.image, at.h, y * shrink), possible & (self.constraints == 0)

    def useful_start(self, x: Tensor, y: Tensor, eps: float) -> tuple[Tensor, Tensor]:
        """x and y, or the cold start for the items that `is_useful_start` refuses."""
        at, cold = (
            self.projected(*pair, -self.saddle.A.adjoint(pair[1]))
            for pair in ((x, y), (self.x_cold + torch.zeros_like(x), self.y_cold + torch.zeros_like(y)))
        )
        found, cold_objective = self.both(at, eps)[0], self.both(cold, eps)[0].objective
        is_kept = is_useful_start(
            found.error(), found.objective, cold_objective, *self._sums(at, self.known), self.known
        )
        return torch.where(is_kept[..., None], x, self.x_cold), torch.where(is_kept[..., None], y, self.y_cold)

    def both(self, at: Point, eps: float, highest: Tensor | None = None) -> tuple[Certificate, Certificate]:
        """The certificate with y as it is, and with y repaired where it can be. `eps` is that of the returned point.

        Given `highest`, an objective from the start of the run, it waits for the device to save some passes.
        """
        known = self.known = self.known if self.is_built_in and self.known else self._constants(at, eps)
        x, y = self._sums(at, known)
        is_near = highest is None or self.rows.agreed(needs_noise(x.value + y.conjugate, highest, known)).any()
        noise = self._noise(at, x, y, known) if is_near else torch.zeros_like(x.value)
        plain = Certificate(*torch.broadcast_tensors(*certificate(x, y, x, y, noise, known)))
        repair = self._repaired(at)
        if repair is None:
            return plain, plain
        near, is_used = repair[0], repair[1] & (plain.dual_residual > repair_level(eps))
        fields = certificate(x, y, *self._sums(near, known), noise, known)
        return plain, Certificate(*[torch.where(is_used, new, old) for new, old in zip(fields, plain)])


def certify(saddle: Saddle, x: Tensor, y: Tensor) -> Certificate:
    """The certificate of x (..., n) and y (..., m)."""
    certifier = Certifier(saddle)
    return certifier.both(certifier.projected(x, y, -saddle.A.adjoint(y)), torch.finfo(saddle.dtype).eps)[1]


def primal_objective(saddle: Saddle, x: Tensor, y: Tensor) -> Tensor:
    """h(x) + f(Ax), with Ax moved to the nearest point of dom f."""
    return saddle.h.nearest(x, -saddle.A.adjoint(y))[1] + saddle.J.nearest_dual(saddle.A.forward(x), y)[1]
