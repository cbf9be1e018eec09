"""Functions that couple consecutive groups of entries."""

from typing import Any

import torch
from torch import Tensor

from .._support.checks import check_count, require
from .._support.tensors import Value, like, nonzero, shape_of
from ._base import BuiltIn
from ._terms import BallSet, Dual, SimplexSet, SoftmaxDual, Term


def _per_entry(value: Value, group: int) -> Value:
    """(..., groups) → (..., groups·group)."""
    is_vector = shape_of(value)[-1:] not in ((), (1,))
    return value.repeat_interleave(group, -1) if isinstance(value, Tensor) and is_vector else value


class _Grouped(BuiltIn):
    """The first argument has one value per group, any other one per entry."""

    separable = False

    def __init__(self, group_size: int | None) -> None:
        super().__init__()
        self._group_size = None if group_size is None else check_count("group_size", group_size)

    def _group(self, size: int) -> int:
        group = self._group_size or max(size, 1)
        if size % group:
            raise ValueError(
                f"{type(self).__name__}'s group_size {group} must divide the {size} entries; "
                "join groups of different sizes with Concat"
            )
        return group

    def _size(self) -> int | None:
        factors = [self._group_size] + [1] * len(self._given)
        for argument, factor in zip(self._given, factors):
            if factor and shape_of(argument.value)[-1:] not in ((), (1,)):
                return shape_of(argument.value)[-1] * factor
        return None

    def _lengths(self, size: int) -> list[int]:
        return [size // self._group(size)] + [size] * (len(self._given) - 1)


class Simplex(_Grouped):
    """g(v) = 0 if each group of `group_size` entries (default: all) is ≥ 0 and sums to `total`, else infinity."""

    def __init__(self, total: Any = 1, *, group_size: int | None = None) -> None:
        super().__init__(group_size)
        require("Simplex's total", "positive", lambda t: t <= 0, self._take("total", total))

    def _lower(self, size: int, prototype: Tensor) -> Term:
        group = self._group(size)
        return SimplexSet(group, _per_entry(self._values(prototype)[0], group))


class Ball(_Grouped):
    """g(v) = 0 if ‖v − center‖₂ ≤ radius on each group of `group_size` entries (default: all), else infinity."""

    def __init__(self, radius: Any = 1, center: Any = 0, *, group_size: int | None = None) -> None:
        super().__init__(group_size)
        self._take_nonnegative("radius", radius)
        self._take("center", center)

    def _lower(self, size: int, prototype: Tensor) -> Term:
        group, (radius, center) = self._group(size), self._values(prototype)
        return BallSet(group, _per_entry(radius, group), center)


class GroupL2(_Grouped):
    """g(v) = Σ weight·‖v_k‖₂ over the groups v_k of `group_size` entries (default: all)."""

    def __init__(self, weight: Any = 1, *, group_size: int | None = None) -> None:
        super().__init__(group_size)
        self._take_nonnegative("weight", weight)

    def _lower(self, size: int, prototype: Tensor) -> Term:
        group = self._group(size)
        return Dual(BallSet(group, _per_entry(self._values(prototype)[0], group), 0.0))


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
        return Dual(SoftmaxDual(classes, one_hot.flatten(-2).to(prototype.dtype), _per_entry(nonzero(weight), classes)))
