"""What every lowered function can do, and conjugation by Moreau's identity."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from ..._formulas.elementwise import INF
from ..._formulas.pieces import INNER_DUAL, KERNELS, OUTER_DUAL, TILTED
from ..._support.tensors import Value, divide, largest, like, total


class Outline(NamedTuple):
    """A function's rough shape, entry by entry, in the terms of the scalar family. Only step sizes rely on it."""

    left: Value = 0.0
    right: Value = 0.0
    curvature: Value = 0.0
    lower: Value = -INF
    upper: Value = INF
    kink: Value = 0.0


class Support(NamedTuple):
    """The terms of sup <direction, v> over a domain, and the part of the direction along which that is infinite."""

    terms: Tensor
    open_ended: Tensor


class Unwrapped(NamedTuple):
    """A term as `core` inside `wrappers`. `tilt` has the parameters of `Tilted`."""

    core: Term
    wrappers: int = 0
    tilt: tuple[Value, ...] = (0.0, 0.0, 0.0)


# The terms that have a CPU kernel, in the order of their definition.
KINDS: list[type[Term]] = []


class Term:
    """A closed convex g on the last dimension, a sum over consecutive groups of `group` entries.

    `parameters` are numbers or tensors that broadcast against the argument. `kernel` names the term's module in
    `_cpu/terms`, if it has one.
    """

    group: int = 1
    parameters: tuple[Value, ...] = ()
    kernel: ClassVar[str] = ""
    kind: ClassVar[int] = -1  # the place in KINDS

    def __init_subclass__(cls) -> None:
        if "kernel" in vars(cls):
            cls.kind = len(KINDS)
            KINDS.append(cls)
            KERNELS.append(cls.kernel)

    @classmethod
    def of(cls, group: int, parameters: Sequence[Value]) -> Self:
        return cls(*parameters)

    def resolve(self, r: Tensor, t: Tensor) -> Tensor:
        """argmin g(v) + t/2·‖v‖² − <r, v>, for t > 0 that is constant within each group."""
        raise NotImplementedError

    def resolve_dual(self, r: Tensor, t: Tensor) -> Tensor:
        """`resolve` for the conjugate g*, by Moreau's identity."""
        return (r - self.resolve(r / t, 1 / t)) / t

    def step(self, v: Tensor, gradient: Tensor, t: Tensor) -> Tensor:
        """argmin g(u) + <gradient, u> + t·distance(u, v); the distance is ½‖u − v‖² unless overridden."""
        return self.resolve(t * v - gradient, t)

    def nearest(self, v: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        """The point of dom g nearest v, and g there, shape (...). `slope` is a guess at a subgradient."""
        raise NotImplementedError

    def nearest_dual(self, slope: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """`nearest` for the conjugate g*."""
        raise NotImplementedError

    def value(self, v: Tensor) -> Tensor:
        """g(v), shape (...), infinite outside the domain."""
        return _infinite_outside(v, *self.nearest(v, torch.zeros_like(v)))

    def dual_value(self, slope: Tensor) -> Tensor:
        """`value` for the conjugate g*."""
        return _infinite_outside(slope, *self.nearest_dual(slope, torch.zeros_like(slope)))

    def project(self, v: Tensor) -> Tensor:
        return self.nearest(v, torch.zeros_like(v))[0]

    def domain(self) -> tuple[Value, Value]:
        """The smallest box around dom g."""
        return -INF, INF

    def dual_domain(self) -> tuple[Value, Value]:
        """The smallest box around dom g*."""
        return -INF, INF

    def support(self, direction: Tensor) -> Support:
        """Of dom g, or of the box around it."""
        return _support_of_box(direction, *self.domain())

    def dual_support(self, direction: Tensor) -> Support:
        """Of dom g*, or of the box around it."""
        return _support_of_box(direction, *self.dual_domain())

    def outline(self) -> Outline:
        raise NotImplementedError

    def quadratic_part(self) -> Value:
        """The curvature, by entry, of the quadratic that g has as a summand."""
        return 0.0

    def constant_part(self) -> Value:
        """The magnitude, by entry, of a constant that cancels in g's value and so limits its accuracy."""
        return 0.0

    def snapped(self, slope: Tensor, v: Tensor, room: Tensor) -> Tensor:
        """The slope, or where a weak quadratic would magnify its error, a subgradient at v within `room` of it."""
        return slope

    def is_quadratic(self) -> bool:
        """Whether g is known, without reading a tensor, to be nothing but a quadratic."""
        return False

    def varies(self) -> Tensor | bool:
        """By entry, whether g is more than an indicator and a constant."""
        left, right, curvature = self.outline()[:3]
        return (curvature != 0) | ((left != 0) & (left > -INF)) | ((right != 0) & (right < INF))

    # The paper's schedules need the next five.

    def maximizer(self, slope: Tensor) -> Tensor:
        """argmax <slope, v> − g(v): (..., size) → (..., size). Entries that have no maximum are infinite."""
        return _maximizer_by_prox(self, slope)

    def subgradient(self, v: Tensor) -> Tensor:
        """`maximizer` for the conjugate g*."""
        return _maximizer_by_prox(Dual(self), v)

    def modulus(self, prototype: Tensor) -> Tensor:
        """μ by entry, such that g − Σ μ/2·v² is convex: 0 where none is known, infinite where an entry is fixed."""
        return like(0.0, prototype)

    def lipschitz(self, prototype: Tensor) -> Tensor:
        """The Lipschitz constant of the gradient, by entry."""
        return like(INF, prototype)

    def squared_diameter(self, size: int) -> Value:
        """Of dom g, or of the box around it: (..., 1), or a number."""
        lower, upper = self.domain()
        return total((upper - lower) ** 2, size)

    def unwrapped(self) -> Unwrapped:
        return Unwrapped(self)

    def conjugate(self) -> Term:
        return Dual(self)

    def rebuilt(self, parameters: tuple[Value, ...]) -> Self:
        """The same kind of term with other parameters."""
        return self.of(self.group, parameters)

    def narrow(self, start: int, stop: int) -> Term:
        """The term on entries start..stop, which must not cut a group."""
        return self.rebuilt(narrow_values(self.parameters, start, stop))

    def tensors(self) -> list[Tensor]:
        """Every tensor that the term is known to depend on."""
        return [value for value in self.parameters if type(value) is not float and isinstance(value, Tensor)]

    def parts(self, size: int) -> list[tuple[Term, int, int]]:
        """The (term, start, stop) that stand side by side in this one."""
        return [(self, 0, size)]


def _support_of_box(direction: Tensor, lower: Value, upper: Value) -> Support:
    edge = torch.where(direction > 0, like(upper, direction), like(lower, direction))
    is_open = edge.abs() == INF
    return Support(direction * torch.where(is_open, 0.0, edge), torch.where(is_open, direction, 0.0))


def _maximizer_by_prox(term: Term, slope: Tensor) -> Tensor:
    """Two long proximal steps; where there is no maximum, the second is as long as the first."""
    pull = like(torch.finfo(slope.dtype).eps ** (1 / 3), slope).unsqueeze(-1)
    first = term.resolve(slope, pull)
    second = term.resolve(slope + pull * first, pull)
    return torch.where((largest(second - first) > largest(first) / 2).unsqueeze(-1), INF, second)


def _infinite_outside(v: Tensor, inside: Tensor, value: Tensor) -> Tensor:
    # A projection lands on a simplex or a sphere only to rounding.
    return torch.where(largest(v - inside) > 64 * torch.finfo(v.dtype).eps * largest(inside), INF, value)


def dual_value_by_prox(term: Term, slope: Tensor, curvature: Value = 0.0) -> Tensor:
    """sup <slope, v> − g(v) by long proximal steps; exact if g has positive `curvature`, infinite if they run off."""
    accuracy = torch.finfo(slope.dtype).eps ** 0.5
    pull = (like(curvature, slope) == 0).to(slope.dtype) * accuracy
    best = previous = torch.zeros_like(slope)
    for _ in range(3):
        best, previous = term.resolve(slope + pull * best, pull), best
    runs_off = largest(pull * (best - previous)) > accuracy * (1 + largest(slope))
    return torch.where(runs_off, INF, (slope * best).sum(-1) - term.nearest(best, slope)[1])


class GroupTerm(Term):
    """A term that couples the entries of a group. A parameter of a whole group is read at its first entry."""

    def __init__(self, group: int, *parameters: Value) -> None:
        self.group, self.parameters = group, parameters

    @classmethod
    def of(cls, group: int, parameters: Sequence[Value]) -> Self:
        return cls(group, *parameters)

    def grouped(self, value: Value, prototype: Tensor) -> Tensor:
        """Shape (..., groups, group)."""
        value = like(value, prototype)
        return value.expand(*value.shape[:-1], prototype.shape[-1]).unflatten(-1, (-1, self.group))

    def per_group(self, value: Value, prototype: Tensor) -> Tensor:
        """Shape (..., groups, 1)."""
        return self.grouped(value, prototype)[..., :1]


class Indicator(GroupTerm):
    """0 on a bounded set, else infinite. A subclass defines `project`, and the support function as `nearest_dual`."""

    def resolve(self, r: Tensor, t: Tensor) -> Tensor:
        return self.project(r / t)

    def resolve_dual(self, r: Tensor, t: Tensor) -> Tensor:
        # With no rounding between r and its projection, a group that a norm switches off is exactly 0.
        return (r - self.project(r)) / t

    def nearest(self, v: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        v = self.project(v)
        return v, v.new_zeros(v.shape[:-1])

    def support(self, direction: Tensor) -> Support:
        value = self.nearest_dual(direction, direction)[1].unsqueeze(-1) / max(direction.shape[-1], 1)
        return Support(*torch.broadcast_tensors(value, torch.zeros_like(direction)))

    def subgradient(self, v: Tensor) -> Tensor:
        return torch.zeros_like(v)


def narrow_values(values: tuple[Value, ...], start: int, stop: int) -> tuple[Value, ...]:
    narrowed: list[Value] = []
    for index, value in enumerate(values):
        if index and value is values[index - 1]:
            narrowed.append(narrowed[-1])  # equal slopes are recognised by identity
        else:
            is_vector = isinstance(value, Tensor) and value.dim() > 0 and value.shape[-1] != 1
            narrowed.append(value[..., start:stop] if isinstance(value, Tensor) and is_vector else value)
    return tuple(narrowed)


class Dual(Term):
    """The conjugate of `inner`."""

    def __init__(self, inner: Term) -> None:
        self.inner, self.group = inner, inner.group

    def resolve(self, r: Tensor, t: Tensor) -> Tensor:
        return self.inner.resolve_dual(r, t)

    def value(self, v: Tensor) -> Tensor:
        return self.inner.dual_value(v)

    def dual_value(self, slope: Tensor) -> Tensor:
        return self.inner.value(slope)

    def nearest(self, v: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        return self.inner.nearest_dual(v, slope)

    def nearest_dual(self, slope: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        return self.inner.nearest(slope, v)

    def domain(self) -> tuple[Value, Value]:
        return self.inner.dual_domain()

    def dual_domain(self) -> tuple[Value, Value]:
        return self.inner.domain()

    def outline(self) -> Outline:
        left, right, curvature, lower, upper, _ = self.inner.outline()
        if isinstance(curvature, Tensor):
            flat = curvature == 0
            bounds = torch.where(flat, like(left, curvature), -INF), torch.where(flat, like(right, curvature), INF)
            return Outline(0.0, 0.0, divide(1.0, curvature), *bounds, finite_or_zero(left))
        if curvature:
            return Outline(0.0, 0.0, 1 / curvature, kink=finite_or_zero(left))
        return Outline(lower, upper, kink=(finite_or_zero(left) + finite_or_zero(right)) / 2)

    def support(self, direction: Tensor) -> Support:
        return self.inner.dual_support(direction)

    def dual_support(self, direction: Tensor) -> Support:
        return self.inner.support(direction)

    def constant_part(self) -> Value:
        return self.inner.constant_part()

    def maximizer(self, slope: Tensor) -> Tensor:
        return self.inner.subgradient(slope)

    def subgradient(self, v: Tensor) -> Tensor:
        return self.inner.maximizer(v)

    def modulus(self, prototype: Tensor) -> Tensor:
        return divide(1.0, self.inner.lipschitz(prototype), INF)

    def lipschitz(self, prototype: Tensor) -> Tensor:
        return divide(1.0, self.inner.modulus(prototype), INF)

    def unwrapped(self) -> Unwrapped:
        core, wrappers, tilt = self.inner.unwrapped()
        return Unwrapped(core, wrappers ^ (OUTER_DUAL if wrappers & TILTED else INNER_DUAL), tilt)

    def conjugate(self) -> Term:
        return self.inner

    def narrow(self, start: int, stop: int) -> Term:
        return Dual(self.inner.narrow(start, stop))

    def tensors(self) -> list[Tensor]:
        return self.inner.tensors()


def finite_or_zero(value: Value) -> Value:
    if isinstance(value, Tensor):
        return torch.where(value.isinf(), 0.0, value)
    return 0.0 if abs(value) == INF else value
