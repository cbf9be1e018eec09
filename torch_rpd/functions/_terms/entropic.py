"""The conjugates of the logistic, Poisson and cross-entropy losses: entropies, whose prox takes Newton steps."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._support.tensors import INF, Value, divide, like, nonzero
from .base import GroupTerm, Outline, Term
from .sets import project_on_simplex


def _newton(
    improve: Callable[[Tensor, Tensor, Tensor], Tensor], s: Tensor, c: Tensor, goal: Tensor, steps: int = 7
) -> Tensor:
    """Iterate to the root, then twice more under autograd, which makes two orders of derivatives exact."""
    s, fixed_c, fixed_goal = s.detach(), c.detach(), goal.detach()
    for _ in range(steps):
        s = improve(s, fixed_c, fixed_goal)
    return improve(improve(s, c, goal), c, goal)


def _above_root(c: Tensor, goal: Tensor) -> Tensor:
    """A close upper bound on the root of s + c·exp(s) = goal. From above, Newton's method is monotone."""
    return torch.minimum(goal, (goal + c.log()).clamp(min=1.0).log() - c.log())


def _exp_beside(factor: Tensor, s: Tensor) -> Tensor:
    """exp(s), to be multiplied by `factor`. Where that is 0 it saturates, so that the product stays 0."""
    most = -0.4 * math.log(torch.finfo(s.dtype).tiny)
    return torch.where((factor == 0) & (s > most), most, s).exp()


def _solve_exponent(c: Tensor, goal: Tensor) -> Tensor:
    """The s with s + c·exp(s) = goal."""

    def improve(s: Tensor, c: Tensor, goal: Tensor) -> Tensor:
        scaled = c * _exp_beside(c, s)
        return s - (s + scaled - goal) / (1 + scaled)

    return _newton(improve, _above_root(c, goal), c, goal, steps=5)


def solve_exponential(c: Tensor, goal: Tensor) -> Tensor:
    """exp(s) for the s with s + c·exp(s) = goal."""
    return _exp_beside(c, _solve_exponent(c, goal))


def solve_sigmoid(c: Tensor, goal: Tensor) -> Tensor:
    """sigmoid(s) for the s with s + c·sigmoid(s) = goal."""

    def improve(s: Tensor, c: Tensor, goal: Tensor) -> Tensor:
        share = s.sigmoid()
        return s - (s + c * share - goal) / (1 + c * share * (1 - share))

    # By symmetry the root can be taken negative, where the equation is convex.
    flip = goal > c / 2
    goal = torch.where(flip, c - goal, goal)
    s = _newton(improve, _above_root(c / 2, goal).clamp(max=0.0), c, goal, steps=5)
    return torch.where(flip, -s, s).sigmoid()


def _entropy(share: Tensor) -> Tensor:
    """share·log(share), with a finite gradient at 0."""
    return share * torch.where(share > 0, share, 1.0).log()


class LogisticDual(Term):
    """The conjugate of w·log(1 + exp(−l·u)): w·(σ log σ + (1 − σ) log(1 − σ)) at v = −l·w·σ."""

    def __init__(self, labels: Value, weight: Value) -> None:
        self.parameters = (labels, weight)

    def resolve(self, r: Tensor, t: Tensor) -> Tensor:
        labels, weight = self.parameters
        return -labels * weight * solve_sigmoid(t * weight, -labels * r)

    def nearest(self, v: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        labels, weight = self.parameters
        share = -labels * v / weight
        inside = share.clamp(0.0, 1.0)
        value = weight * (_entropy(inside) + _entropy(1 - inside))
        return torch.where(share == inside, v, -labels * weight * inside), value.sum(-1)

    def nearest_dual(self, slope: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        labels, weight = self.parameters
        return slope, (-weight * torch.nn.functional.logsigmoid(labels * slope)).sum(-1)

    def domain(self) -> tuple[Value, Value]:
        labels, weight = self.parameters
        return -weight * (1 + labels) / 2, weight * (1 - labels) / 2

    def outline(self) -> Outline:
        labels, weight = self.parameters
        slope = 2 * labels
        return Outline(slope, slope, 4 / weight, *self.domain())


class PoissonDual(Term):
    """The conjugate of w·(exp(u) − b·u): w·(μ log μ − μ) at v = w·(μ − b).

    exp(u) outgrows any stand-in for a weight of 0, so unlike in the other entropies the weight may be exactly 0.
    """

    def __init__(self, counts: Value, weight: Value) -> None:
        self.parameters = (counts, weight)

    def resolve(self, r: Tensor, t: Tensor) -> Tensor:
        counts, weight = self.parameters
        return weight * (solve_exponential(t * weight, r + t * weight * counts) - counts)

    def resolve_dual(self, r: Tensor, t: Tensor) -> Tensor:
        # Moreau's identity would multiply the rounding of μ − b by the step.
        counts, weight = self.parameters
        return _solve_exponent(weight / t, (r + weight * counts) / t)

    def nearest(self, v: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        counts, weight = self.parameters
        weight = like(weight, v)
        mean = counts + divide(v, weight)
        inside, is_moved = mean.clamp(min=0.0), (mean < 0) | ((weight == 0) & (v != 0))
        return torch.where(is_moved, -weight * counts, v), (weight * (_entropy(inside) - inside)).sum(-1)

    def nearest_dual(self, slope: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        counts, weight = self.parameters
        return slope, (weight * (_exp_beside(like(weight, slope), slope) - counts * slope)).sum(-1)

    def domain(self) -> tuple[Value, Value]:
        counts, weight = self.parameters
        upper = torch.where(weight == 0, weight, INF) if isinstance(weight, Tensor) else INF if weight else 0.0
        return -weight * counts, upper

    def outline(self) -> Outline:
        counts, weight = self.parameters
        mean = counts + 0.5
        slope = mean.log() if isinstance(mean, Tensor) else math.log(mean)
        return Outline(slope, slope, 1 / (nonzero(weight) * mean))


class SoftmaxDual(GroupTerm):
    """The conjugate of w·(logsumexp(u) − <e, u>): w·Σ π log π at v = w·(π − e). Parameters: (e, w)."""

    def _unpack(self, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self.grouped(v, v), self.grouped(self.parameters[0], v), self.per_group(self.parameters[1], v)

    def resolve(self, r: Tensor, t: Tensor) -> Tensor:
        """Solve log π + c·π = goal − level for the level at which Σπ = 1."""

        def improve(level: Tensor, c: Tensor, goal: Tensor) -> Tensor:
            share = solve_exponential(c, goal - level)
            total = share.sum(-1, keepdim=True)
            return level + (total - 1) / (share / (1 + c * share)).sum(-1, keepdim=True)

        pull, target, weight = self._unpack(r)
        c = self.per_group(t, r) * weight
        goal = pull + c * target
        goal = goal - goal.detach().amax(-1, keepdim=True)
        # Σπ is convex and falling in the level, so start below the root: as log π ≤ 0, π ≥ min(1, (goal − level)/c).
        sparse = project_on_simplex(goal.detach(), c.detach())
        below = torch.maximum(-sparse.amax(-1, keepdim=True), goal.logsumexp(-1, keepdim=True) - c)
        level = _newton(improve, below, c, goal, steps=8 + self.group.bit_length())
        return (weight * (solve_exponential(c, goal - level) - target)).flatten(-2)

    def resolve_dual(self, r: Tensor, t: Tensor) -> Tensor:
        # Moreau's identity multiplies the rounding of π by the step, so π is found in float64, as in the kernels.
        wide = r.dtype if r.is_mps else torch.float64
        return super().resolve_dual(r.to(wide), t.to(wide)).to(r.dtype)

    def nearest(self, v: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        point, target, weight = self._unpack(v)
        share = project_on_simplex(target + point / weight, like(1.0, v))
        return (weight * (share - target)).flatten(-2), (weight * _entropy(share)).sum((-2, -1))

    def nearest_dual(self, slope: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        logits, target, weight = self._unpack(slope)
        return slope, (-weight * target * logits.log_softmax(-1)).sum((-2, -1))

    def domain(self) -> tuple[Value, Value]:
        target, weight = self.parameters
        return -weight * target, weight * (1 - target)

    def outline(self) -> Outline:
        target, weight = self.parameters
        slope = 2 * (target - 1 / self.group)
        return Outline(slope, slope, 2 / weight, *self.domain())
