"""The cross-entropy of a softmax."""

from typing import Any

import torch
from torch import Tensor

from .._support.checks import require
from .._support.tensors import Value, like, nonzero, shape_of, total
from ._base import BuiltIn
from ._groups import per_entry
from ._simplex import project_on_simplex
from ._terms import Dual, Term
from ._terms.base import GroupTerm, Outline
from ._terms.entropic import entropy, newton, solve_exponential


class CrossEntropy(BuiltIn):
    """g(v) = Σ weight·(logsumexp(v_k) − v_k[labels_k]) over the samples k.

    `labels` (..., samples) are class indices; v (..., samples·classes) holds the logits of one sample after another.
    """

    separable = False

    def __init__(self, labels: Any, weight: Any = 1) -> None:
        super().__init__()
        labels = self._take("labels", labels, sets_dtype=False)
        require("CrossEntropy's labels", "class indices 0, 1, ...", lambda k: (k < 0) | (k % 1 > 0), labels)
        self._take_nonnegative("weight", weight)
        self._samples = (shape_of(labels) or (1,))[-1]

    def _size(self) -> int | None:
        return None

    def _classes(self, size: int) -> int:
        classes = size // self._samples if self._samples else 1
        if classes * self._samples != size or not classes:
            raise ValueError(
                f"CrossEntropy's labels has {self._samples} samples, so it needs {self._samples}·classes logits, "
                f"got {size}; lay them out as logits.flatten(-2)"
            )
        return classes

    def _lengths(self, size: int) -> list[int]:
        classes = self._classes(size)
        require("CrossEntropy's labels", f"below the {classes} classes", lambda k: k >= classes, self._given[0].value)
        return [self._samples] * 2

    def _lower(self, size: int, prototype: Tensor) -> Term:
        classes, (labels, weight) = self._classes(size), self._values(prototype)
        one_hot = torch.atleast_1d(like(labels, prototype)).unsqueeze(-1) == torch.arange(
            classes, device=prototype.device
        )
        return Dual(SoftmaxDual(classes, one_hot.flatten(-2).to(prototype.dtype), per_entry(nonzero(weight), classes)))


class SoftmaxDual(GroupTerm):
    """The conjugate of w·(logsumexp(u) − <e, u>): w·Σ π log π at v = w·(π − e). Parameters: (e, w)."""

    kernel = "softmax"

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
        level = newton(improve, below, c, goal, steps=8 + self.group.bit_length())
        return (weight * (solve_exponential(c, goal - level) - target)).flatten(-2)

    def resolve_dual(self, r: Tensor, t: Tensor) -> Tensor:
        # Moreau's identity multiplies the rounding of π by the step, so π is found in float64, as in the kernels.
        wide = r.dtype if r.is_mps else torch.float64
        return super().resolve_dual(r.to(wide), t.to(wide)).to(r.dtype)

    def nearest(self, v: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        point, target, weight = self._unpack(v)
        share = project_on_simplex(target + point / weight, like(1.0, v))
        return (weight * (share - target)).flatten(-2), (weight * entropy(share)).sum((-2, -1))

    def nearest_dual(self, slope: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        logits, target, weight = self._unpack(slope)
        return slope, (-weight * target * logits.log_softmax(-1)).sum((-2, -1))

    def domain(self) -> tuple[Value, Value]:
        target, weight = self.parameters
        return -weight * target, weight * (1 - target)

    def constant_part(self) -> Value:
        return self.parameters[1]  # of Σπ = 1

    def outline(self) -> Outline:
        target, weight = self.parameters
        slope = 2 * (target - 1 / self.group)
        return Outline(slope, slope, 2 / weight, *self.domain())

    def maximizer(self, slope: Tensor) -> Tensor:
        target, weight = self.parameters
        return weight * (self.grouped(slope, slope).softmax(-1).flatten(-2) - target)

    def modulus(self, prototype: Tensor) -> Tensor:
        return like(2 / self.parameters[1], prototype)

    def squared_diameter(self, size: int) -> Value:
        return total(2 * (self.group > 1) * self.parameters[1] ** 2, size) / self.group
