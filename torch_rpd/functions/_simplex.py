"""Simplices."""

from typing import Any

import torch
from torch import Tensor

from .._support.checks import require
from .._support.tensors import Value, total
from ._groups import Grouped, per_entry
from ._terms import Term
from ._terms.base import Indicator, Outline


class Simplex(Grouped):
    """g(v) = 0 if each group of `group_size` entries (default: all) is ≥ 0 and sums to `total`, else infinity."""

    def __init__(self, total: Any = 1, *, group_size: int | None = None) -> None:
        super().__init__(group_size)
        require("Simplex's total", "positive", lambda t: t <= 0, self._take("total", total))

    def _lower(self, size: int, prototype: Tensor) -> Term:
        group = self._group(size)
        return SimplexSet(group, per_entry(self._values(prototype)[0], group))


def project_on_simplex(v: Tensor, total: Tensor) -> Tensor:
    """Project the last dimension on {u ≥ 0, Σu = total}; `total` has shape (..., 1)."""
    v = v - v.detach().amax(-1, keepdim=True)
    counts = torch.arange(1, v.shape[-1] + 1, dtype=v.dtype, device=v.device)
    threshold = ((v.detach().sort(-1, descending=True).values.cumsum(-1) - total.detach()) / counts).amax(-1, True)
    support = (v > threshold) | (v == 0)
    threshold = ((v * support).sum(-1, keepdim=True) - total) / support.sum(-1, keepdim=True)
    return torch.where(support, v - threshold, 0.0)


class SimplexSet(Indicator):
    """Each group is nonnegative and sums to total. Parameters: (total,)."""

    kernel = "simplex"

    def project(self, v: Tensor) -> Tensor:
        return project_on_simplex(self.grouped(v, v), self.per_group(self.parameters[0], v)).flatten(-2)

    def nearest_dual(self, slope: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        total = self.per_group(self.parameters[0], slope)
        return slope, (total * self.grouped(slope, slope).amax(-1, keepdim=True)).sum((-2, -1))

    def domain(self) -> tuple[Value, Value]:
        return 0.0, self.parameters[0]

    def outline(self) -> Outline:
        return Outline(lower=0.0, upper=2 / self.group * self.parameters[0])

    def maximizer(self, slope: Tensor) -> Tensor:
        groups = self.grouped(slope, slope)
        best = (groups == groups.amax(-1, keepdim=True)).to(slope.dtype)
        return (self.per_group(self.parameters[0], slope) * best / best.sum(-1, keepdim=True)).flatten(-2)

    def squared_diameter(self, size: int) -> Value:
        return total(2 * (self.group > 1) * self.parameters[0] ** 2, size) / self.group


def smallest_share(dtype: torch.dtype) -> float:
    """The floor of an entropy step. An entry that underflowed to 0 could never grow again."""
    return torch.finfo(dtype).tiny ** 0.5


class EntropySimplex(SimplexSet):
    """A simplex whose `step` measures distance by the relative entropy Σ u·log(u/v)."""

    kernel = "entropy_simplex"

    def step(self, v: Tensor, gradient: Tensor, t: Tensor) -> Tensor:
        logits = v.clamp(min=smallest_share(v.dtype)).log() - gradient / t
        return (self.per_group(self.parameters[0], v) * self.grouped(logits, v).softmax(-1)).flatten(-2)
