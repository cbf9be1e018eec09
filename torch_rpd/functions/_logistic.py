"""The logistic loss."""

import torch
from torch import Tensor

from .._support.tensors import Value, like, nonzero
from ._losses import MarginLoss
from ._terms import Dual, Term
from ._terms.base import Outline
from ._terms.entropic import above_root, entropy, newton


class Logistic(MarginLoss):
    """g(v) = Σ weight·log(1 + exp(−labels·v)), for labels ±1."""

    def _lower(self, size: int, prototype: Tensor) -> Term:
        labels, weight = self._values(prototype)
        return Dual(LogisticDual(labels, nonzero(weight)))


def solve_sigmoid(c: Tensor, goal: Tensor) -> Tensor:
    """sigmoid(s) for the s with s + c·sigmoid(s) = goal."""

    def improve(s: Tensor, c: Tensor, goal: Tensor) -> Tensor:
        share = s.sigmoid()
        return s - (s + c * share - goal) / (1 + c * share * (1 - share))

    # By symmetry the root can be taken negative, where the equation is convex.
    flip = goal > c / 2
    goal = torch.where(flip, c - goal, goal)
    s = newton(improve, above_root(c / 2, goal).clamp(max=0.0), c, goal, steps=5)
    return torch.where(flip, -s, s).sigmoid()


class LogisticDual(Term):
    """The conjugate of w·log(1 + exp(−l·u)): w·(σ log σ + (1 − σ) log(1 − σ)) at v = −l·w·σ."""

    kernel = "logistic"

    def __init__(self, labels: Value, weight: Value) -> None:
        self.parameters = (labels, weight)

    def resolve(self, r: Tensor, t: Tensor) -> Tensor:
        labels, weight = self.parameters
        return -labels * weight * solve_sigmoid(t * weight, -labels * r)

    def nearest(self, v: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        labels, weight = self.parameters
        share = -labels * v / weight
        inside = share.clamp(0.0, 1.0)
        value = weight * (entropy(inside) + entropy(1 - inside))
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

    def constant_part(self) -> Value:
        return self.parameters[1]  # of 1 − σ

    def maximizer(self, slope: Tensor) -> Tensor:
        labels, weight = self.parameters
        return -labels * weight * (-labels * slope).sigmoid()

    def modulus(self, prototype: Tensor) -> Tensor:
        return like(4 / self.parameters[1], prototype)
