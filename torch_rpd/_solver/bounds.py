"""Huge finite bounds. They swamp the dual objective, so a problem is first solved as if they were infinite."""

import torch
from torch import Tensor

from .._formulas.elementwise import INF
from .._formulas.limits import HUGE
from .._formulas.status import Status
from .._problem.problem import Saddle
from .._problem.solution import Outcome
from .._support.tensors import Value, largest
from ..functions._terms import Family, Term
from ..functions._terms.smooth import Smooth
from .rays import map_parts


def _widened(bound: Value, sign: float, is_bound: Tensor | bool = True) -> Value:
    if not isinstance(bound, Tensor):
        return sign * INF if sign * bound >= HUGE and is_bound is True else bound
    return torch.where((sign * bound >= HUGE) & is_bound, sign * INF, bound)


def _relaxed(term: Term, size: int, prototype: Tensor, is_conjugate: bool) -> Term:
    if isinstance(term, Smooth):
        return Smooth(_relaxed(term.inner, size, prototype, False), term.summands, term.zeros)

    def change(part: Term, _: slice) -> Term:
        if not isinstance(part, Family):
            return part
        left, right, curvature, lower, upper, *rest = part.parameters
        if is_conjugate:  # the bounds of f are the slopes of J
            left = _widened(left, -1, (curvature == 0) & (lower == -INF))
            right = _widened(right, 1, (curvature == 0) & (upper == INF))
        else:
            lower, upper = _widened(lower, -1), _widened(upper, 1)
        return Family(left, right, curvature, lower, upper, *rest)

    return map_parts(term, size, prototype, change)


def without_huge_bounds(saddle: Saddle) -> Saddle:
    (m, n), prototype = saddle.A.shape, saddle.prototype
    return saddle._replace(h=_relaxed(saddle.h, n, prototype, False), J=_relaxed(saddle.J, m, prototype, True))


def holds_with_huge_bounds(saddle: Saddle, outcome: Outcome) -> bool:
    """Whether the outcome without them is also one with them."""
    status, size = outcome.verdict.status, largest(outcome.x).maximum(largest(saddle.A.forward(outcome.x)))
    is_inside = (size < HUGE) & (status != Status.UNBOUNDED.value)
    return bool((is_inside | (status == Status.INFEASIBLE.value)).all())
