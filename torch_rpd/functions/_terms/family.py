"""The scalar family: one formula that serves most functions and most conjugates."""

import torch
from torch import Tensor

from ..._formulas.elementwise import INF
from ..._support.tensors import Value, clip, divide, is_number, is_same, like, nonzero
from ...operators._derivative import are_constant
from .base import Dual, Outline, Term


class Family(Term):
    """g(v) = Σ s·e + curvature/2·e² + offset on [lower, upper], where e = v − kink and s = left if e < 0 else right.

    Slopes and bounds may be infinite.
    """

    kernel = "family"

    def __init__(
        self,
        left: Value = 0.0,
        right: Value = 0.0,
        curvature: Value = 0.0,
        lower: Value = -INF,
        upper: Value = INF,
        kink: Value = 0.0,
        offset: Value = 0.0,
    ) -> None:
        self.left, self.right, self.curvature = left, right, curvature
        self.lower, self.upper, self.kink, self.offset = lower, upper, kink, offset
        self.parameters = (left, right, curvature, lower, upper, kink, offset)

    def is_smooth(self) -> bool:
        return is_same(self.left, self.right)

    def is_unbounded(self) -> bool:
        return is_number(self.lower, -INF) and is_number(self.upper, INF)

    def is_quadratic(self) -> bool:
        return is_same(self.left, self.right) and is_number(self.lower, -INF) and is_number(self.upper, INF)

    def _excess(self, pull: Tensor) -> Tensor:
        """pull − clip(pull, left, right); on a tie the entry counts as moving, so equal slopes leave no kink."""
        if self.is_smooth():
            return pull if is_number(self.right, 0.0) else pull - self.right
        return pull - torch.where(pull >= self.right, self.right, torch.where(pull < self.left, self.left, pull))

    def resolve(self, r: Tensor, t: Tensor) -> Tensor:
        # An image is long enough for each needless pass over it to count.
        has_kink = not is_number(self.kink, 0.0)
        away = self._excess(r - t * self.kink if has_kink else r) / (t if self._is_flat() else t + self.curvature)
        return self._clipped(self.kink + away if has_kink else away)

    def step(self, v: Tensor, gradient: Tensor, t: Tensor) -> Tensor:
        if not (self._is_flat() and self.is_smooth()):
            return super().step(v, gradient, t)
        return self._clipped(v - (gradient if is_number(self.right, 0.0) else gradient + self.right) / t)

    def _is_flat(self) -> bool:
        return is_number(self.curvature, 0.0)

    def _clipped(self, v: Tensor) -> Tensor:
        if self.is_unbounded() or not are_constant(v, self.lower, self.upper):
            return clip(v, self.lower, self.upper)
        v = v if is_number(self.upper, INF) else v.clamp(max=self.upper)  # type: ignore[arg-type]
        return v if is_number(self.lower, -INF) else v.clamp(min=self.lower)  # type: ignore[arg-type]

    def _value(self, v: Tensor, tilt: Value = 0.0) -> Tensor:
        """g(v) − tilt·(v − kink) by entry, for v in the domain."""
        e = v - self.kink
        slope = torch.where(e < 0, like(self.left, v), like(self.right, v))
        slope = torch.where(slope.isinf(), 0.0, slope)
        return (slope - tilt + self.curvature / 2 * e) * e + self.offset

    def nearest(self, v: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        v = self.project(v)
        return v, self._value(v).sum(-1)

    def project(self, v: Tensor) -> Tensor:
        return _clamp(v, *self.domain())

    def nearest_dual(self, slope: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        slope = _clamp(slope, *self.dual_domain())
        return slope, (slope * self.kink - self._value(self.maximizer(slope), slope)).sum(-1)

    def maximizer(self, slope: Tensor) -> Tensor:
        excess = self._excess(slope)
        far = torch.where(excess == 0, 0.0, excess.detach().sign() * INF)
        return clip(self.kink + divide(excess, like(self.curvature, slope), far), self.lower, self.upper)

    def subgradient(self, v: Tensor) -> Tensor:
        away, left, right = v - self.kink, like(self.left, v), like(self.right, v)
        slope = torch.where(away < 0, left, torch.where(away > 0, right, clip(torch.zeros_like(v), left, right)))
        return torch.where((v < self.lower) | (v > self.upper), INF, slope + self.curvature * away)

    def snapped(self, slope: Tensor, v: Tensor, room: Tensor) -> Tensor:
        if is_number(self.curvature, 0.0):
            return slope
        away, left, right = v - self.kink, like(self.left, v), like(self.right, v)
        exact = self.curvature * away + torch.where(
            away < 0, left, torch.where(away > 0, right, clip(slope, left, right))
        )
        miss = (exact - slope).abs()
        return torch.where((miss <= room) & (miss > 4 * self.curvature * v.abs()) & (self.curvature > 0), exact, slope)

    def modulus(self, prototype: Tensor) -> Tensor:
        lower, upper = self.domain()
        return torch.where(like(lower, prototype) == upper, INF, like(self.curvature, prototype))

    def lipschitz(self, prototype: Tensor) -> Tensor:
        left, right, curvature, lower, upper = (like(value, prototype) for value in self.parameters[:5])
        return torch.where((left == right) & lower.isinf() & upper.isinf(), curvature, INF)

    def quadratic_part(self) -> Value:
        return self.curvature

    def constant_part(self) -> Value:
        return self.offset.abs() if isinstance(self.offset, Tensor) else abs(self.offset)

    def domain(self) -> tuple[Value, Value]:
        return (
            _if_equal(self.left, -INF, _larger(self.lower, self.kink), self.lower),
            _if_equal(self.right, INF, -_larger(-self.upper, -self.kink), self.upper),
        )

    def dual_domain(self) -> tuple[Value, Value]:
        return (
            _if_equal(self.curvature, 0.0, _if_equal(self.lower, -INF, self.left, -INF), -INF),
            _if_equal(self.curvature, 0.0, _if_equal(self.upper, INF, self.right, INF), INF),
        )

    def outline(self) -> Outline:
        return Outline(*self.parameters[:6])

    def conjugate(self) -> Term:
        """In the family again where that is possible: Moreau's identity would leave pinned entries off by rounding."""
        flat, slope, kink = is_number(self.curvature, 0.0), self.right, self.kink
        if flat and self.is_unbounded():
            return Family(kink, kink, 0.0, self.left, self.right, 0.0, -self.offset)
        if self.is_smooth() and (flat or self.is_unbounded()):
            offset = product(slope, kink) - self.offset
            if flat:
                return Family(self.lower, self.upper, kink=slope, offset=offset)
            return Family(kink, kink, 1 / nonzero(self.curvature), kink=slope, offset=offset)
        return Dual(self)

    def plus(self, other: "Family") -> "Family | None":
        """The sum, or None if it would have two kinks."""
        if self.is_smooth() and (not other.is_smooth() or is_number(self.curvature, 0.0)):
            self, other = other, self
        if not other.is_smooth() and not is_same(self.kink, other.kink):
            return None
        # Expand the other function about this one's kink.
        shift = 0.0 if is_same(self.kink, other.kink) else self.kink - other.kink
        tilt = product(other.curvature, shift)
        right = self.right + other.right + tilt
        return Family(
            right if self.is_smooth() and other.is_smooth() else self.left + other.left + tilt,
            right,
            self.curvature + other.curvature,
            _larger(self.lower, other.lower),
            -_larger(-self.upper, -other.upper),
            self.kink,
            self.offset + other.offset + product(other.right + tilt / 2, shift),
        )


def product(first: Value, second: Value) -> Value:
    return 0.0 if is_number(first, 0.0) or is_number(second, 0.0) else first * second


def _clamp(v: Tensor, lower: Value, upper: Value) -> Tensor:
    """Unlike `clip`, a point on the boundary keeps its own gradient."""
    if not is_number(lower, -INF):
        v = torch.where(v < lower, lower, v)
    return v if is_number(upper, INF) else torch.where(v > upper, upper, v)


def _larger(first: Value, second: Value) -> Value:
    if is_number(first, -INF) or is_number(second, -INF):
        return second if is_number(first, -INF) else first
    return _choose(first >= second, first, second)


def _choose(condition: Tensor | bool, yes: Value, no: Value) -> Value:
    """`torch.where` that leaves numbers alone; if the condition is a tensor, so must `yes` or `no` be."""
    if not isinstance(condition, Tensor):
        return yes if condition else no
    return torch.where(condition, yes, no)


def _if_equal(tested: Value, number: float, yes: Value, no: Value) -> Value:
    if is_same(yes, no):
        return yes
    return _choose(tested == number, like(yes, tested) if isinstance(tested, Tensor) else yes, no)
