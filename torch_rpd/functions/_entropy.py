"""The negative entropy."""

import math
from typing import Any

import torch
from torch import Tensor

from .._formulas.elementwise import INF
from .._support.tensors import Value, divide, like, nonzero
from ._base import BuiltIn
from ._terms import Term
from ._terms.base import Outline
from ._terms.entropic import entropy, solve_exponential


class NegativeEntropy(BuiltIn):
    """g(v) = Σ weight·v·log v for v ≥ 0, else infinity. A weight of 0 leaves that constraint."""

    def __init__(self, weight: Any = 1) -> None:
        super().__init__()
        self._take_nonnegative("weight", weight)

    def _lower(self, size: int, prototype: Tensor) -> Term:
        return Entropy(*self._values(prototype))


class Entropy(Term):
    """w·v·log v, whose conjugate is w·exp(y/w − 1)."""

    kernel = "entropy"

    def __init__(self, weight: Value) -> None:
        self.parameters = (weight,)

    def resolve(self, r: Tensor, t: Tensor) -> Tensor:
        """The root of w·(log v + 1) + t·v = r."""
        weight = nonzero(like(self.parameters[0], r))
        with torch.no_grad():
            root = solve_exponential((t / weight).detach(), (r / weight - 1).detach())
        # Derivatives through r/w would cancel for a small weight, so two Newton steps on the equation itself give them.
        is_zero = root < torch.finfo(r.dtype).tiny ** 0.5
        v = torch.where(is_zero, 1.0, root)
        for _ in range(2):
            v = v - torch.where(is_zero, 0.0, weight * (v.log() + 1) + t * v - r) * (v / (weight + t * v))
        return torch.where(is_zero, root, v)

    def nearest(self, v: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        v = torch.where(v < 0, 0.0, v)
        return v, (self.parameters[0] * entropy(v)).sum(-1)

    def nearest_dual(self, slope: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        weight = like(self.parameters[0], slope)
        return torch.where((weight == 0) & (slope > 0), 0.0, slope), (weight * self.maximizer(slope)).sum(-1)

    def domain(self) -> tuple[Value, Value]:
        return 0.0, INF

    def dual_domain(self) -> tuple[Value, Value]:
        weight = self.parameters[0]
        return -INF, torch.where(weight == 0, weight, INF) if isinstance(weight, Tensor) else INF if weight else 0.0

    def outline(self) -> Outline:
        return Outline(curvature=math.e * self.parameters[0], lower=0.0, kink=1 / math.e)

    def maximizer(self, slope: Tensor) -> Tensor:
        return (divide(slope, like(self.parameters[0], slope), -INF) - 1).exp()
