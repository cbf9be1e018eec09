"""Euclidean balls, and their conjugate, the sum of the norms of groups."""

from typing import Any

import torch
from torch import Tensor

from .._formulas.elementwise import square_root
from .._support.tensors import Value, divide, is_number, norm, total
from ..operators._derivative import are_constant
from ._groups import Grouped, per_entry
from ._terms import Dual, Term
from ._terms.base import Indicator, Outline

# torch runs a loop of its own over the last dimension, so groups as short as a pixel's are taken entry by entry.
_MOST_UNBOUND = 3


class Ball(Grouped):
    """g(v) = 0 if ‖v − center‖₂ ≤ radius on each group of `group_size` entries (default: all), else infinity."""

    def __init__(self, radius: Any = 1, center: Any = 0, *, group_size: int | None = None) -> None:
        super().__init__(group_size)
        self._take_nonnegative("radius", radius)
        self._take("center", center)

    def _lower(self, size: int, prototype: Tensor) -> Term:
        group, (radius, center) = self._group(size), self._values(prototype)
        return BallSet(group, per_entry(radius, group), center)


class GroupL2(Grouped):
    """g(v) = Σ weight·‖v_k‖₂ over the groups v_k of `group_size` entries (default: all)."""

    def __init__(self, weight: Any = 1, *, group_size: int | None = None) -> None:
        super().__init__(group_size)
        self._take_nonnegative("weight", weight)

    def _lower(self, size: int, prototype: Tensor) -> Term:
        group = self._group(size)
        return Dual(BallSet(group, per_entry(self._values(prototype)[0], group), 0.0))


class BallSet(Indicator):
    """Each group lies within radius of center. Parameters: (radius, center)."""

    kernel = "ball"

    def step(self, v: Tensor, gradient: Tensor, t: Tensor) -> Tensor:
        return self.project(v - gradient / t)

    def _lengths(self, groups: Tensor) -> Tensor:
        """(..., groups, group) → (..., groups)."""
        if self.group > _MOST_UNBOUND:
            return norm(groups)
        first, *others = groups.unbind(-1)
        squares = first * first
        for entry in others:
            squares = torch.addcmul(squares, entry, entry)
        return squares.sqrt_() if are_constant(squares) else square_root(squares)

    def project(self, v: Tensor) -> Tensor:
        (radius, center), is_centred = self.parameters, is_number(self.parameters[1], 0.0)
        away = self.grouped(v if is_centred else v - center, v)
        length, limit = self._lengths(away), self.per_group(radius, v).squeeze(-1)
        if are_constant(away, limit):
            shrink = (limit / length).nan_to_num_(0.0).clamp_(max=1.0)
        else:
            shrink = torch.where(length >= limit, divide(limit, length), 1.0)
        if self.group > _MOST_UNBOUND:
            moved = (away * shrink.unsqueeze(-1)).flatten(-2)
        else:
            moved = torch.stack([entry * shrink for entry in away.unbind(-1)], -1).flatten(-2)
        return moved if is_centred else center + moved

    def nearest_dual(self, slope: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        radius, center = self.parameters
        reach = (self.per_group(radius, slope).squeeze(-1) * self._lengths(self.grouped(slope, slope))).sum(-1)
        return slope, reach if is_number(center, 0.0) else reach + (slope * center).sum(-1)

    def domain(self) -> tuple[Value, Value]:
        radius, center = self.parameters
        return center - radius, center + radius

    def outline(self) -> Outline:
        radius, center = self.parameters
        reach = radius / self.group**0.5
        return Outline(lower=center - reach, upper=center + reach, kink=center)

    def maximizer(self, slope: Tensor) -> Tensor:
        groups, (radius, center) = self.grouped(slope, slope), self.parameters
        return center + (self.per_group(radius, slope) * divide(groups, norm(groups).unsqueeze(-1))).flatten(-2)

    def squared_diameter(self, size: int) -> Value:
        return total(4 * self.parameters[0] ** 2, size) / self.group
