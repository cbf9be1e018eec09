"""The kernels of the Newton finish in torch: for any device with float64, and for factors that suit LAPACK."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._formulas.limits import LEAST_SIZE, RHO, STEP_FLOOR, STEP_REFINED
from .._problem.packed import Packed
from .._rules import newton
from .._rules.newton import DESCEND, PLAIN, POLISHED, RECENTER, RETURN, WORKING, Attempt
from .._support.tensors import count_items, divide, like, to_numpy, upload
from ..functions._terms import Term
from .factors import Factor, Linearised
from .jacobian import Jacobian, resolve

Pair = tuple[Tensor, Tensor]


def _filled(term: Term, metric: Tensor, v: Tensor, share: Tensor, factor: Tensor) -> Tensor:
    """A group gets its mean. An empty row or column stands alone, and adds about `share` to the size."""
    own, curvature = share / (v * v), term.quadratic_part() + torch.zeros_like(v)
    own = torch.where((curvature > 0) & ~(own < curvature), curvature, own)
    metric = factor * metric
    for part, start, stop in term.parts(metric.shape[-1]):
        if part.group > 1:
            groups = metric[..., start:stop].unflatten(-1, (-1, part.group))
            metric[..., start:stop] = groups.mean(-1, keepdim=True).expand_as(groups).flatten(-2)
            own[..., start:stop] = 0
    return torch.where(metric > 0, metric, torch.where((own > 0) & own.isfinite(), own, factor))


class TensorConditions:
    """The optimality conditions of a packed problem in float64, at a point for each item, with the last factor.

    Each pair is for x and for y. Numbers of an item have shape (..., 1).
    """

    def __init__(self, packed: Packed, is_sparse: bool) -> None:
        wide = packed.in_float64()
        self.A, self.saddle, self.is_sparse = wide.A, wide.saddle(), is_sparse
        self.attempts = np.zeros(count_items(packed.batch), Attempt.dtype)
        self.data_eps = torch.finfo(packed.A.values.dtype).eps
        x, y = (self.A.values.new_zeros(*packed.batch, size) for size in self.A.shape[::-1])
        self.best = self.iterate = self.center = self.base = self.direction = x, y
        self.steps, self.multiplier = (x + 1, y + 1), x
        self.factor: Factor | None = None

    def _per_item(self, numbers: np.ndarray) -> Tensor:
        return upload(torch.from_numpy(numbers.reshape(*self.saddle.batch, 1).copy()), self.saddle.device)

    def _chosen(self, mask: np.ndarray, new: Any, old: Any) -> Any:
        if mask.all() or not mask.any():
            return new if mask.any() else old
        where = self._per_item(mask)
        return tuple([torch.where(where, a, b) for a, b in zip(new, old)])

    def _report(self, attempts: np.ndarray, items: np.ndarray, **fields: Tensor) -> None:
        for name, numbers in zip(fields, to_numpy(torch.stack(list(fields.values()))).reshape(len(fields), -1)):
            attempts[name][items] = numbers[items]

    def _steps_at(self, x: Tensor, y: Tensor) -> Pair:
        """Inverse steps that equilibrate A, in which an error of x weighs as much as the same relative error of y."""
        squares, (h, J) = self.A.with_values(self.A.values.square()), self.saddle[1:3]
        # Parts of the problem that share no row keep the scale that they begin with, so it must follow their units.
        ridge = h.quadratic_part() + torch.zeros_like(x)
        t = torch.where((ridge > 0).all(-1, True), ridge, squares.adjoint(torch.ones_like(y)))
        t = squares.adjoint(divide(1.0, squares.forward(divide(1.0, t))))
        s, (left, _, curvature, lower, upper, _) = squares.forward(divide(1.0, t)), [like(v, y) for v in J.outline()]
        reach = (upper - lower).fmin(left.abs() / curvature).nan_to_num(0.0, 0.0)
        x_size = (t * x.abs().maximum(LEAST_SIZE * (x - h.outline().kink).abs()).square()).sum(-1, True)
        y_size = (s * y.abs().maximum(LEAST_SIZE * reach).square()).sum(-1, True)
        least = divide(torch.where(t > 0, ridge, 0.0).sum(-1, True), t.sum(-1, True))
        balance = divide(y_size, x_size).sqrt().maximum(least)
        balance = torch.where(balance > 0, balance, 1.0)
        share = (balance * x_size + y_size / balance) / sum(self.A.shape)
        return _filled(h, t, x, share, balance), _filled(J, s, y, share, 1 / balance)

    def linearise(self, attempts: np.ndarray) -> None:
        A, (h, J), (x, y), (t, s) = self.A, self.saddle[1:3], self.iterate, self.steps
        self.sigma, is_plain = self._per_item(np.maximum(attempts["sigma"], 1.0)), self._per_item(attempts["is_plain"])
        self.image, factor = A.forward(x), torch.where(is_plain, 1.0, self.sigma)
        of_h = Jacobian(h, factor * t * x + torch.where(is_plain, -A.adjoint(y), self.multiplier), factor * t)
        of_J = Jacobian(J, s / factor * y + self.image, s / factor)
        x_goal = -A.adjoint(of_J.point) - of_h.subgradient - ~is_plain * RHO * t * (x - self.center[0])
        self.goal = torch.cat([x_goal, is_plain * (of_J.subgradient - A.forward(of_h.point))], -1)
        self.at = at = Linearised.of(A, of_h, of_J, t, s, self.sigma, ~is_plain)
        point, slope = torch.cat([of_h.point, of_J.point], -1), torch.cat([of_h.subgradient, of_J.subgradient], -1)
        error = (self.goal.square() / at.steps).sum(-1).sqrt()
        self.size = size = (at.steps * point * point + slope * slope / at.steps).sum(-1).sqrt()
        change = error if self.factor is None else at.change_from(self.factor.at)
        self._report(attempts, attempts["status"] == WORKING, error=error, size=size, change=change)

    def act(self, attempts: np.ndarray) -> None:
        at, action, (m, n) = self.at, attempts["action"], self.A.shape
        reached, is_plain, descends = (at.h.point, at.J.point), action == PLAIN, action == DESCEND
        self.best = self._chosen(attempts["keeps"], reached, self.best)
        centered = self._chosen(attempts["recenters"], (*reached, at.h.subgradient), (*self.center, self.multiplier))
        self.center, self.multiplier = centered[:2], centered[2]
        self.iterate = self._chosen((action == RETURN) | (action == RECENTER), self.center, self.iterate)
        if attempts["needs_factor"].any():
            self.factor = Factor(at, self.is_sparse, attempts["status"] == WORKING, self.factor)
        if is_plain.any():
            assert self.factor is not None
            goal, floor = self.goal * self._per_item(is_plain), STEP_FLOOR * self.size.unsqueeze(-1)
            u, v = self.factor.refine(at, goal, STEP_REFINED, floor, 1)[0].split([n, m], -1)
            self.iterate = self._chosen(is_plain, (reached[0] + u, reached[1] + v), self.iterate)
        if descends.any():
            assert self.factor is not None
            u = self.factor.solve(self.goal * self._per_item(descends))[..., :n]
            self.base, self.direction = (self.iterate[0], self.image), (u, self.A.forward(u))
            self._report(attempts, descends, first_slope=-(self.goal[..., :n] * u).sum(-1))

    def try_step(self, attempts: np.ndarray) -> None:
        (h, J), (t, s), (_, y), step = self.saddle[1:3], self.steps, self.iterate, self._per_item(attempts["step"])
        x, image = (base + step * direction for base, direction in zip(self.base, self.direction))
        r = self.sigma * t * x + self.multiplier
        gradient = r - self.sigma * t * resolve(h, r, self.sigma * t) + RHO * t * (x - self.center[0])
        moved = resolve(J, s / self.sigma * y + image, s / self.sigma)
        self.iterate = self._chosen(attempts["is_searching"], (x, y), self.iterate)
        slope = (gradient * self.direction[0]).sum(-1) + (moved * self.direction[1]).sum(-1)
        self._report(attempts, attempts["is_searching"], slope=slope)

    def errors(self) -> Tensor:
        return self._per_item(self.attempts["best_error"])

    def point(self) -> Pair:
        return self.best

    @torch.no_grad()
    def finish(self, items: np.ndarray, x: Tensor, y: Tensor, most_factorisations: Any) -> np.ndarray:
        """Try the items of this mask, from x and y. Returns the mask of those whose `point` is now exact."""
        given = x.to(self.best[0]), y.to(self.best[1])
        self.best = self.iterate = self.center = self._chosen(items, given, self.best)
        self.steps = self._chosen(items, self._steps_at(*self.best), self.steps)
        newton.begin(self.attempts, items, most_factorisations, self.data_eps)
        while WORKING in self.attempts["status"]:
            newton.take_step(type(self), self, self.attempts)
        is_polished = self.attempts["status"] == POLISHED
        self.best = self._chosen(items & ~is_polished, given, self.best)
        return items & is_polished
