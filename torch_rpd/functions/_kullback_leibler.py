"""The likelihood of counts with a linear link."""

from typing import Any

import torch
from torch import Tensor

from .._formulas.elementwise import INF, square_root
from .._support.tensors import Value, clip, divide, like, nonzero
from ._base import BuiltIn
from ._terms import Dual, Term
from ._terms.base import Outline

# At the open end of a domain, a certificate takes the logarithm of this ratio and stays finite.
_LEAST_RATIO = 1e-30


class KullbackLeibler(BuiltIn):
    """g(v) = Σ weight·(u − target + target·log(target/u)) for u = v + background ≥ 0, else infinity.

    That is the negative log-likelihood of Poisson counts `target` with the means u, as in emission tomography, less its
    minimum. A weight of 0 leaves the constraint u ≥ 0.
    """

    def __init__(self, target: Any, background: Any = 0, weight: Any = 1) -> None:
        super().__init__()
        self._take_nonnegative("target", target)
        self._take_nonnegative("background", background)
        self._take_nonnegative("weight", weight)

    def _lower(self, size: int, prototype: Tensor) -> Term:
        return Dual(KullbackLeiblerDual(*self._values(prototype)))


def _positive_root(t: Tensor, a: Tensor, s: Value) -> Tensor:
    """Of t·e² − a·e − s = 0, without cancellation."""
    total = square_root(a * a + 4 * s * t) + torch.where(a > 0, a, -a)
    return torch.where(a > 0, total / (2 * t), divide(2 * s, total))


def _log_ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """log(top/bottom), accurate near 1; 0 where `bottom` is."""
    change = divide(top - bottom, bottom)
    far = divide(top, bottom, 1.0).clamp(min=_LEAST_RATIO).log()
    return torch.where(change > -0.5, change.clamp(min=-0.5).log1p(), far)


class KullbackLeiblerDual(Term):
    """−c·v − w·b·log(1 − v/w) for v ≤ w, with the counts b, the background c and the weight w."""

    kernel = "kullback_leibler"

    def __init__(self, counts: Value, background: Value, weight: Value) -> None:
        self.parameters = (counts, background, weight)

    def resolve(self, r: Tensor, t: Tensor) -> Tensor:
        counts, background, weight = self.parameters
        return weight - _positive_root(t, t * weight - background - r, weight * counts)

    def resolve_dual(self, r: Tensor, t: Tensor) -> Tensor:
        counts, background, weight = self.parameters
        a, s = r + t * background - weight, weight * counts
        # On the kink of a count of 0, v counts as pinned, and so this as moving.
        return torch.where((a == 0) & (s == 0), a / t, _positive_root(t, a, s)) - background

    def nearest(self, v: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        counts, background, weight = (like(value, v) for value in self.parameters)
        v = self.project(v)
        return v, (-background * v - weight * counts * _log_ratio(weight - v, weight)).sum(-1)

    def project(self, v: Tensor) -> Tensor:
        return torch.where(v > self.parameters[2], self.parameters[2], v)

    def nearest_dual(self, slope: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        counts, background, weight = (like(value, slope) for value in self.parameters)
        slope = torch.where(slope < -background, -background, slope)
        mean = slope + background
        return slope, (weight * (mean - counts - counts * _log_ratio(mean, counts))).sum(-1)

    def _is_open(self, at_end: Tensor) -> Tensor:
        return (at_end & (self.parameters[0] * self.parameters[2] > 0)).any(-1)

    def value(self, v: Tensor) -> Tensor:
        return torch.where(self._is_open(v >= self.parameters[2]), INF, super().value(v))

    def dual_value(self, slope: Tensor) -> Tensor:
        return torch.where(self._is_open(slope <= -self.parameters[1]), INF, super().dual_value(slope))

    def domain(self) -> tuple[Value, Value]:
        return -INF, self.parameters[2]

    def dual_domain(self) -> tuple[Value, Value]:
        return -self.parameters[1], INF

    def outline(self) -> Outline:
        counts, background, weight = self.parameters
        slope = counts - background
        return Outline(slope, slope, (counts + 0.5) / nonzero(weight), upper=weight)

    def maximizer(self, slope: Tensor) -> Tensor:
        counts, background, weight = self.parameters
        return weight - divide(weight * counts, clip(slope + background, 0.0, INF), INF)
