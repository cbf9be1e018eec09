"""The Poisson loss."""

import math
from typing import Any

import torch
from torch import Tensor

from .._formulas.elementwise import INF
from .._support.tensors import Value, divide, like, nonzero
from ._base import BuiltIn
from ._terms import Dual, Term
from ._terms.base import Outline
from ._terms.entropic import entropy, exp_beside, solve_exponent, solve_exponential


class Poisson(BuiltIn):
    """g(v) = Σ weight·(exp(v) − target·v): the Poisson loss with a log link, for counts `target` ≥ 0."""

    def __init__(self, target: Any, weight: Any = 1) -> None:
        super().__init__()
        self._take_nonnegative("target", target)
        self._take_nonnegative("weight", weight)

    def _lower(self, size: int, prototype: Tensor) -> Term:
        target, weight = self._values(prototype)
        return Dual(PoissonDual(target, weight))


class PoissonDual(Term):
    """The conjugate of w·(exp(u) − b·u): w·(μ log μ − μ) at v = w·(μ − b).

    exp(u) outgrows any stand-in for a weight of 0, so unlike in the other entropies the weight may be exactly 0.
    """

    kernel = "poisson"

    def __init__(self, counts: Value, weight: Value) -> None:
        self.parameters = (counts, weight)

    def resolve(self, r: Tensor, t: Tensor) -> Tensor:
        counts, weight = self.parameters
        return weight * (solve_exponential(t * weight, r + t * weight * counts) - counts)

    def resolve_dual(self, r: Tensor, t: Tensor) -> Tensor:
        # Moreau's identity would multiply the rounding of μ − b by the step.
        counts, weight = self.parameters
        return solve_exponent(weight / t, (r + weight * counts) / t)

    def nearest(self, v: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        counts, weight = self.parameters
        weight = like(weight, v)
        mean = counts + divide(v, weight)
        inside, is_moved = mean.clamp(min=0.0), (mean < 0) | ((weight == 0) & (v != 0))
        return torch.where(is_moved, -weight * counts, v), (weight * (entropy(inside) - inside)).sum(-1)

    def nearest_dual(self, slope: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        counts, weight = self.parameters
        return slope, (weight * (exp_beside(like(weight, slope), slope) - counts * slope)).sum(-1)

    def domain(self) -> tuple[Value, Value]:
        counts, weight = self.parameters
        upper = torch.where(weight == 0, weight, INF) if isinstance(weight, Tensor) else INF if weight else 0.0
        return -weight * counts, upper

    def outline(self) -> Outline:
        counts, weight = self.parameters
        mean = counts + 0.5
        slope = mean.log() if isinstance(mean, Tensor) else math.log(mean)
        return Outline(slope, slope, 1 / (nonzero(weight) * mean))

    def constant_part(self) -> Value:
        return self.parameters[1]  # of exp(0), which is all the scale that counts of 0 have

    def maximizer(self, slope: Tensor) -> Tensor:
        counts, weight = self.parameters
        return weight * (slope.exp() - counts)
