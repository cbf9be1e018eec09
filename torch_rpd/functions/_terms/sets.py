"""Indicators of simplices and balls."""

import torch
from torch import Tensor

from ..._support.tensors import Value, divide, norm
from .base import GroupTerm, Outline


def project_on_simplex(v: Tensor, total: Tensor) -> Tensor:
    """Project the last dimension on {u ≥ 0, Σu = total}; `total` has shape (..., 1)."""
    v = v - v.detach().amax(-1, keepdim=True)
    counts = torch.arange(1, v.shape[-1] + 1, dtype=v.dtype, device=v.device)
    threshold = ((v.detach().sort(-1, descending=True).values.cumsum(-1) - total.detach()) / counts).amax(-1, True)
    support = (v > threshold) | (v == 0)
    threshold = ((v * support).sum(-1, keepdim=True) - total) / support.sum(-1, keepdim=True)
    return torch.where(support, v - threshold, 0.0)


class _Set(GroupTerm):
    def resolve(self, r: Tensor, t: Tensor) -> Tensor:
        return self.project(r / t)

    def resolve_dual(self, r: Tensor, t: Tensor) -> Tensor:
        # With no rounding between r and its projection, a group that a norm switches off is exactly 0.
        return (r - self.project(r)) / t

    def nearest(self, v: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        v = self.project(v)
        return v, v.new_zeros(v.shape[:-1])


class SimplexSet(_Set):
    """Each group is nonnegative and sums to total. Parameters: (total,)."""

    def project(self, v: Tensor) -> Tensor:
        return project_on_simplex(self.grouped(v, v), self.per_group(self.parameters[0], v)).flatten(-2)

    def nearest_dual(self, slope: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        total = self.per_group(self.parameters[0], slope)
        return slope, (total * self.grouped(slope, slope).amax(-1, keepdim=True)).sum((-2, -1))

    def domain(self) -> tuple[Value, Value]:
        return 0.0, self.parameters[0]

    def outline(self) -> Outline:
        return Outline(lower=0.0, upper=2 / self.group * self.parameters[0])


def smallest_share(dtype: torch.dtype) -> float:
    """The floor of an entropy step. An entry that underflowed to 0 could never grow again."""
    return torch.finfo(dtype).tiny ** 0.5


class EntropySimplex(SimplexSet):
    """A simplex whose `step` measures distance by the relative entropy Σ u·log(u/v)."""

    def step(self, v: Tensor, gradient: Tensor, t: Tensor) -> Tensor:
        logits = v.clamp(min=smallest_share(v.dtype)).log() - gradient / t
        return (self.per_group(self.parameters[0], v) * self.grouped(logits, v).softmax(-1)).flatten(-2)


class BallSet(_Set):
    """Each group lies within radius of center. Parameters: (radius, center)."""

    def project(self, v: Tensor) -> Tensor:
        radius, center = self.parameters
        away = self.grouped(v - center, v)
        length, limit = norm(away).unsqueeze(-1), self.per_group(radius, v)
        return center + (away * torch.where(length >= limit, divide(limit, length), 1.0)).flatten(-2)

    def nearest_dual(self, slope: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        radius, center = self.parameters
        reach = self.per_group(radius, slope).squeeze(-1) * norm(self.grouped(slope, slope))
        return slope, reach.sum(-1) + (slope * center).sum(-1)

    def domain(self) -> tuple[Value, Value]:
        radius, center = self.parameters
        return center - radius, center + radius

    def outline(self) -> Outline:
        radius, center = self.parameters
        reach = radius / self.group**0.5
        return Outline(lower=center - reach, upper=center + reach, kink=center)
