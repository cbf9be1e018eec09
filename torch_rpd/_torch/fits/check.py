"""The certificate of a large fit, a block at a time, in one pass over X."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._formulas.certificate import (
    Constants,
    Sums,
    certificate,
    needs_noise,
    repair_level,
    rounding_level,
    slope_rounding,
    weighted_size,
)
from ..._formulas.elementwise import INF
from ..._problem.measure import AT_HAND, TermMeasure
from ..._problem.packed import widened
from ..._problem.problem import Saddle
from ..._support.tensors import divide, download
from ...functions._terms import Family
from .steps import FitSteps

# Newton steps that make the intercepts' slopes 0, and the most that one may move a score of an exponential loss.
_REPAIR_STEPS, _MOST_SHIFT = 3, 1.0
# The scores settle to this many eps of their size.
_SCORE_ROUNDING = 64


class Checked(NamedTuple):
    """x (items, n·K) and y (items, m·K), and on the host the fields of their certificate (items, 6)."""

    x: Tensor
    y: Tensor
    certificate: Tensor


class FitCheck:
    """It shows a y at which the intercepts' slopes are 0, and for an L1 penalty shrinks that until it is feasible."""

    def __init__(self, saddle: Saddle, steps: FitSteps) -> None:
        self.steps, self.rows, penalty = steps, saddle.A.shape[0] // steps.penalty.columns, steps.penalty
        wide = widened(saddle._replace(J=Family()))
        self.h, self.wide, self.eps = wide.h, wide.prototype, torch.finfo(saddle.dtype).eps
        self.norms = steps.blocks.column_squares.to(self.wide).sqrt().repeat_interleave(penalty.columns)
        self.measure = TermMeasure(self.h, self.norms, len(self.norms), AT_HAND)
        lower, upper = (penalty.laid_out(bound) for bound in saddle.h.dual_domain())
        is_inside = ((lower < 0) & (upper > 0)).all(1) | penalty.is_free
        flags = is_inside.all(), (lower.isfinite() | upper.isfinite()).any(1).logical_and(~penalty.is_free).any()
        is_free, is_inside, is_bounded = download([penalty.is_free.float(), *flags])
        self.has_intercept = int(is_free.sum()) == 1
        self.may_shrink = bool(is_inside and is_bounded) and int(is_free.sum()) <= 1
        # Without a ridge, the error goes as the distance from the solution, and not as its square.
        self.is_first_order = bool(is_bounded) or int(is_free.sum()) > 1
        self.free, self.intercept_column = int(is_free.argmax()), list[Tensor]()
        self.x_cold = self.h.project(self.h.outline().kink + torch.zeros_like(self.norms)).reshape(-1, len(self.norms))
        self.is_cold_zero = not self.x_cold.any()
        self.known: Any = None

    def _values(self, x: Tensor | None, moves: Tensor | None = None) -> Tensor:
        """f(XW), where None is 0. With `moves` (items,), the second difference over so many rounding errors of W."""
        steps, total = self.steps, self.wide.new_zeros(self.steps.items)
        for index, (loss, u) in enumerate(zip(steps.losses, steps.u)):
            image = torch.zeros_like(u) if x is None else steps.blocks[index].forward(steps.penalty.matrix(x).to(u))
            if moves is None:
                total += loss.value(image)
                continue
            sizes = moves.repeat_interleave(steps.penalty.columns)[:, None] * steps.blocks.row_squares[index].sqrt()
            change = rounding_level(self.eps) * (image.abs() + sizes)
            total += loss.value(image + change) + loss.value(image - change) - 2 * loss.value(image)
        return steps.team.totals(total)[0]

    def _constants(self) -> Any:
        steps, h, zeros = self.steps, self.h, torch.zeros_like(self.x_cold)
        sizes = [loss.constant().expand_as(loss._by_item(u)).sum((1, 2)) for loss, u in zip(steps.losses, steps.u)]
        least_f, offsets = steps.team.totals(sum(steps.floors), sum(sizes))
        cold = self._values(None if self.is_cold_zero else self.x_cold)
        self.cold_objective = cold + h.nearest(self.x_cold, zeros)[1]
        fields: list[Any] = [
            *[
                self.eps,
                torch.finfo(self.wide.dtype).eps,
                float(steps.samples * steps.penalty.columns),
                float(len(self.norms)),
            ],
            *[self.norms.square().sum(), offsets + (h.constant_part() + zeros).sum(-1)],
            *[torch.tensor(False), torch.tensor(True), self.x_cold.square().mean(-1).sqrt(), torch.tensor(0.0)],
            *[least_f, least_f - h.nearest_dual(zeros, self.x_cold)[1], (cold - least_f).abs().nan_to_num(0, 0)],
        ]
        return Constants(*download(fields))

    def _shifts(self) -> Tensor:
        """b (C, 1) such that y = ∇f(u + b·a) is orthogonal to the intercept's column a."""
        steps, free = self.steps, self.free
        if not self.intercept_column:
            unit = torch.zeros_like(steps.W[:, :1])
            unit[free] = 1
            is_ones = steps.blocks.shift is not None and free == len(unit) - 1
            self.intercept_column = [
                u.new_ones(1).expand(u.shape[1]) if is_ones else steps.blocks[k].forward(unit)[0]
                for k, u in enumerate(steps.u)
            ]
        parts = list(zip(steps.losses, steps.u, self.intercept_column))
        hessian = steps.team.totals(sum([loss.hessian_sum(u, a * a) for loss, u, a in parts]))[0].to(self.wide)
        diagonal = hessian.diagonal(0, -2, -1)
        # A softmax's is singular.
        diagonal += (
            self.eps**0.5 * (diagonal + 1e-3 * diagonal.mean(-1, keepdim=True)) + torch.finfo(steps.W.dtype).tiny
        )
        L, shifts, slopes = torch.linalg.cholesky_ex(hessian).L, torch.zeros_like(steps.W[free]), steps.z[free]
        most = _MOST_SHIFT * (steps.samples / steps.blocks.column_squares[free]).sqrt()
        for step in range(_REPAIR_STEPS):
            if step:
                found = [(loss.gradient(u.addr(shifts, a)) @ a).to(self.wide) for loss, u, a in parts]
                slopes = steps.team.totals(sum(found))[0]
            half = torch.linalg.solve_triangular(L, slopes.to(L).view(len(L), -1, 1), upper=False)
            fall = torch.linalg.solve_triangular(L.mT, half, upper=True).flatten().to(shifts).nan_to_num(0.0, 0.0, 0.0)
            shifts = shifts - (fall.clamp(-most, most) if steps.losses[0].is_exponential else fall)
        return shifts

    def _pass(self, W: Tensor) -> tuple[Tensor, Tensor, Any]:
        """y (items, m, K), Xᵀy, and the `Sums` of y but for J(y)."""
        steps, shifts = self.steps, self._shifts() if self.has_intercept else None
        whole, z = (
            W.new_empty(steps.items, self.rows, steps.penalty.columns),
            torch.zeros_like(W, dtype=self.wide.dtype),
        )
        sums = self.wide.new_zeros(4, steps.items)
        for index, (loss, u, y) in enumerate(zip(steps.losses, steps.u, steps.y)):
            block = steps.blocks[index]
            y = y if shifts is None else loss.gradient(u.addr(shifts, self.intercept_column[index]))
            image = block.forward(W)
            z += block.adjoint(y)
            whole[:, steps.blocks.rows[index]] = loss._by_item(y).mT
            value, squares = loss.value(image), loss._by_item(y.square()).sum(1).to(self.wide)
            coupling = loss._by_item(image.mul_(y).abs_()).sum((1, 2)).to(self.wide)
            sums += torch.stack(
                [value, coupling, squares.sum(1), squares @ steps.blocks.row_squares[index].to(self.wide)]
            )
        z, (value, coupling, squares, weighted) = steps.team.totals(z, sums)
        zero: Any = torch.zeros_like(value)
        return whole, z, Sums(zero, value, zero, coupling, squares, weighted, zero, zero + 1)

    def _rounding_of_y(self) -> Tensor:
        """How far the rounding errors of the scores may move an entry of y, in the root mean square."""
        steps, total = self.steps, self.wide.new_zeros(self.steps.items)
        for loss, u in zip(steps.losses, steps.u):
            total += loss._by_item(loss.hessian_times(loss.curvature(u), u).square_()).sum((1, 2))
        return _SCORE_ROUNDING * self.eps * (steps.team.totals(total)[0] / self.known.rows).sqrt()

    def _conjugate(self, y: Tensor, shrink: Tensor | None = None) -> Tensor:
        steps, total = self.steps, self.wide.new_zeros(self.steps.items)
        for loss, rows in zip(steps.losses, steps.blocks.rows):
            own = y[:, rows].mT.to(self.wide.dtype, memory_format=torch.contiguous_format)
            total += loss.conjugate((own if shrink is None else own * shrink[..., None]).flatten(0, 1))
        return steps.team.totals(total)[0]

    def __call__(self, W: Tensor) -> Checked:
        steps, h, penalty = self.steps, self.h, self.steps.penalty
        known = self.known = self.known or self._constants()
        x = h.project(penalty.flat(W).to(self.wide)).to(W.dtype)
        y, z, of_y = self._pass(penalty.matrix(x))
        wide, slope = x.to(self.wide), -penalty.flat(z)
        value, room = h.nearest(wide, slope)[1], slope_rounding(of_y, known)
        of_x = dual_x = self.measure.sums(wide, slope, value, room)
        shrink = None
        if self.may_shrink:
            is_free = penalty.flat(penalty.is_free[:, None])
            shares = torch.where(is_free, 1.0, divide(h.nearest_dual(slope, wide)[0], slope, 1.0))
            # Under a tiny L1 weight, rounding alone would spoil this repair.
            size = of_x.size.maximum(room / rounding_level(self.eps))
            is_needed = of_x.violation > (repair_level(self.eps) * size).maximum(self._rounding_of_y())
            shrink = torch.where(is_needed, shares.amin(-1).clamp(0.0, 1.0), 1.0)[:, None]
            dual_x = self.measure.sums(wide, shrink * slope, value, room)
        of_y = of_y._replace(value=self._conjugate(y, shrink))
        numbers = download([*of_x, *of_y, *dual_x])
        sides: list[Any] = [Sums(*numbers[k : k + len(of_x)]) for k in range(0, len(numbers), len(of_x))]
        objective, noise = sides[0].value + sides[1].conjugate, torch.zeros(steps.items)
        if steps.team.agreed(needs_noise(objective, known.least_objective + known.cold_loss, known).double()).any():
            sizes = weighted_size(of_x, known.columns, self.norms.square().sum())
            noise = self._values(x, sizes).clamp(min=0.0).nan_to_num(0.0, 0.0).cpu()
        fields = certificate(sides[0], sides[1], sides[2], sides[1], noise, known)
        found = torch.stack(torch.broadcast_tensors(*fields), -1).double()
        return Checked(x, y.flatten(1), steps.team.agreed(found.nan_to_num(INF, INF, -INF)))
