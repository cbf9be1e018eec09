"""Separable penalties and constraints."""

from typing import Any

from torch import Tensor

from .._formulas.elementwise import INF
from .._support.checks import require
from .._support.tensors import is_number
from ._base import BuiltIn
from ._terms import Family, Term


class Zero(BuiltIn):
    """g(v) = 0."""

    def _lower(self, size: int, prototype: Tensor) -> Term:
        return Family()


class Linear(BuiltIn):
    """g(v) = Σ c·v."""

    def __init__(self, c: Any) -> None:
        super().__init__()
        self._take("c", c)

    def _lower(self, size: int, prototype: Tensor) -> Term:
        (c,) = self._values(prototype)
        return Family(c, c)


class _Centred(BuiltIn):
    def __init__(self, weight: Any = 1, center: Any = 0) -> None:
        super().__init__()
        self._take_nonnegative("weight", weight)
        self._take("center", center)


class SquaredL2(_Centred):
    """g(v) = Σ weight/2·(v − center)²."""

    def _lower(self, size: int, prototype: Tensor) -> Term:
        weight, center = self._values(prototype)
        return Family(curvature=weight, kink=center)


class L1(_Centred):
    """g(v) = Σ weight·|v − center|."""

    def _lower(self, size: int, prototype: Tensor) -> Term:
        weight, center = self._values(prototype)
        return Family(-weight, weight, kink=center)


class Box(BuiltIn):
    """g(v) = 0 if lower ≤ v ≤ upper, else infinity. Equal bounds state an equality."""

    # Whether both bounds were given as one object. Converting them makes two, and the lowered term must show one.
    _is_equality = False

    def __init__(self, lower: Any = -INF, upper: Any = INF) -> None:
        super().__init__()
        self._is_equality = lower is upper
        bounds = self._take("lower", lower, allowed=-INF), self._take("upper", upper, allowed=INF)
        if is_number(bounds[0], -INF) or is_number(bounds[1], INF):
            return
        if all(isinstance(bound, Tensor) for bound in bounds):
            size = self._size()
            self._batch(1 if size is None else size, bounds[0])  # type: ignore[arg-type]
        require("Box's lower and upper", "in order (lower ≤ upper)", lambda low, high: low > high, *bounds)

    def _lower(self, size: int, prototype: Tensor) -> Term:
        lower, upper = self._values(prototype)
        return Family(lower=lower, upper=lower if self._is_equality else upper)
