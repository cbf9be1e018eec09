"""Losses for classification and regression that are in the scalar family, or whose conjugate is."""

from typing import Any

import torch
from torch import Tensor

from .._formulas.elementwise import INF
from .._support.checks import require
from .._support.tensors import Value, like, nonzero
from ._base import BuiltIn
from ._terms import Dual, Family, Term


class MarginLoss(BuiltIn):
    def __init__(self, labels: Any, weight: Any = 1) -> None:
        super().__init__()
        require(
            f"{type(self).__name__}'s labels",
            "-1 or +1 (convert 0/1 labels with 2 * labels - 1)",
            lambda label: (label != 1) & (label != -1) & (label == label),
            self._take("labels", labels, sets_dtype=False),
        )
        self._take_nonnegative("weight", weight)

    def _values(self, prototype: Tensor) -> list[Value]:
        labels, weight = super()._values(prototype)
        return [like(labels, prototype).detach(), weight]


class Hinge(MarginLoss):
    """g(v) = Σ weight·max(0, 1 − labels·v), for labels ±1."""

    def _lower(self, size: int, prototype: Tensor) -> Term:
        labels, weight = self._values(prototype)
        return Family(-weight / 2 * (1 + labels), weight / 2 * (1 - labels), kink=labels)


class SquaredHinge(MarginLoss):
    """g(v) = Σ weight·max(0, 1 − labels·v)², for labels ±1."""

    def _lower(self, size: int, prototype: Tensor) -> Term:
        labels, weight = self._values(prototype)
        positive, zero = like(labels, prototype) > 0, like(0.0, prototype)
        bounds = torch.where(positive, -INF, zero), torch.where(positive, zero, INF)
        return Dual(Family(labels, labels, 0.5 / nonzero(weight), *bounds))


class Huber(BuiltIn):
    """g(v) = Σ weight·(r²/2 if |r| ≤ delta, else delta·(|r| − delta/2)), where r = v − target."""

    def __init__(self, target: Any, delta: Any, weight: Any = 1) -> None:
        super().__init__()
        self._take("target", target)
        require("Huber's delta", "positive", lambda d: d <= 0, self._take("delta", delta))
        self._take_nonnegative("weight", weight)

    def _lower(self, size: int, prototype: Tensor) -> Term:
        target, delta, weight = self._values(prototype)
        weight = nonzero(weight)
        return Dual(Family(target, target, 1 / weight, -weight * delta, weight * delta))


class Pinball(BuiltIn):
    """g(v) = Σ weight·max(quantile·r, (quantile − 1)·r), where r = target − v."""

    def __init__(self, target: Any, quantile: Any, weight: Any = 1) -> None:
        super().__init__()
        self._take("target", target)
        require("Pinball's quantile", "between 0 and 1", lambda q: (q < 0) | (q > 1), self._take("quantile", quantile))
        self._take_nonnegative("weight", weight)

    def _lower(self, size: int, prototype: Tensor) -> Term:
        target, quantile, weight = self._values(prototype)
        return Family(-weight * quantile, weight * (1 - quantile), kink=target)


class EpsilonInsensitive(BuiltIn):
    """g(v) = Σ weight·max(0, |v − target| − epsilon)."""

    def __init__(self, target: Any, epsilon: Any, weight: Any = 1) -> None:
        super().__init__()
        self._take("target", target)
        self._take_nonnegative("epsilon", epsilon)
        self._take_nonnegative("weight", weight)

    def _lower(self, size: int, prototype: Tensor) -> Term:
        target, epsilon, weight = self._values(prototype)
        weight = nonzero(weight)
        return Dual(Family(target - epsilon, target + epsilon, 0.0, -weight, weight))
