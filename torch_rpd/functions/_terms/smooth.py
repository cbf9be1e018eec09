"""A term of h that is used by its gradient, beside one that has a prox."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..._support.modes import is_transformed, recording
from ..._support.tensors import Value, divide, largest, like
from ...operators._base import Operator, held_tensors
from ...operators._dense import Dense
from ...operators._probes import estimate_squared_norm
from ...operators._sparse import Sparse
from .base import Outline, Support, Term

# A step is shortened at most this often, each time by this factor.
_MOST_CUTS, _CUT = 60, 4


@contextlib.contextmanager
def _inner_graph() -> Iterator[None]:
    """The unrolled layer's hooks drop saved tensors, which a backward pass inside a step needs at once."""
    with recording(), torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda tensor: tensor):
        yield


def _constant_norm(product: Callable[[Tensor], Tensor], like_this: Tensor) -> Tensor:
    """A bound for a symmetric map, (..., 1), that stays put when the data changes a little."""
    return estimate_squared_norm(product, product, like_this.shape[-1], like_this).sqrt().unsqueeze(-1)


class QuadraticForm:
    """s(v) = ½vᵀQv. A matrix is symmetric already."""

    is_bound_known = True

    def __init__(self, Q: Operator) -> None:
        self.Q = Q
        self._norm: Tensor | None = None

    def gradient(self, v: Tensor) -> Tensor:
        return self.Q.forward(v) if isinstance(self.Q, (Dense, Sparse)) else (self.Q.forward(v) + self.Q.adjoint(v)) / 2

    def value(self, v: Tensor) -> Tensor:
        return (v * self.Q.forward(v)).sum(-1) / 2

    def diagonal(self, origin: Tensor) -> Tensor:
        return self.Q.diagonal().clamp(min=0.0) if isinstance(self.Q, (Dense, Sparse)) else self.bound(origin)

    def bound(self, origin: Tensor) -> Tensor:
        """L, (..., n or 1), with Q ≤ diag(L). A multiple of a matrix's diagonal follows the units of v."""
        if not isinstance(self.Q, (Dense, Sparse)):
            return self.Q._squared_norm(origin).sqrt().unsqueeze(-1)
        diagonal = self.diagonal(origin)
        if self._norm is None:
            scale = divide(1.0, diagonal.detach().sqrt())
            self._norm = _constant_norm(lambda v: scale * self.gradient(scale * v), origin)
        return self._norm * diagonal

    def tensors(self) -> list[Tensor]:
        return self.Q._tensors()


class UserSmooth:
    """A user's function, differentiated by autograd. `witness` requires a gradient if a tensor that it hides does."""

    def __init__(self, function: Callable[[Tensor], Tensor], lipschitz: Value | None, witness: Tensor) -> None:
        self.function, self.lipschitz, self.witness = function, lipschitz, witness
        self.is_bound_known = lipschitz is not None

    def value(self, v: Tensor) -> Tensor:
        return self.function(v.to(self.witness.dtype)).to(v.dtype)

    def gradient(self, v: Tensor) -> Tensor:
        # Each item needs a point of its own, or autograd would add their gradients up.
        v = v + v.new_zeros(*self.witness.shape, 1)
        if is_transformed():
            return torch.func.grad(lambda u: self.value(u).sum())(v)
        is_recorded = torch.is_grad_enabled() and (v.requires_grad or self.witness.requires_grad)
        with _inner_graph():
            u = v if is_recorded and v.requires_grad else v.detach().clone().requires_grad_()
            total = self.value(u).sum() + 0 * u.sum()
            return torch.autograd.grad(total, u, create_graph=is_recorded)[0]

    def bound(self, origin: Tensor) -> Tensor:
        """The given constant, or else the norm of the Hessian at the origin."""
        if self.lipschitz is None:
            self.lipschitz = _constant_norm(
                hessian(self.gradient, origin + self.witness.detach().unsqueeze(-1)), origin
            )
        return like(self.lipschitz, origin)

    diagonal = bound

    def tensors(self) -> list[Tensor]:
        return [*held_tensors([self.function, self.lipschitz if self.is_bound_known else None]), self.witness]


def hessian(gradient: Callable[[Tensor], Tensor], v: Tensor) -> Callable[[Tensor], Tensor]:
    """The product with the Hessian at v, as a constant map."""
    with _inner_graph():
        v = v.detach().clone().requires_grad_()
        slope = gradient(v) + 0 * v

    def product(direction: Tensor) -> Tensor:
        with recording():
            return torch.autograd.grad(slope, v, direction.expand_as(slope), retain_graph=True)[0]

    return product


class Smooth(Term):
    """inner(v) + s(v), where s is the sum of the `summands`. A step takes s by its gradient, and is shorter by L."""

    def __init__(self, inner: Term, summands: tuple[QuadraticForm | UserSmooth, ...], zeros: Tensor) -> None:
        self.inner, self.summands, self.zeros = inner, summands, zeros
        # A step must be constant in each group of the inner term. Groups of several sizes count as one of all entries.
        first, *others = [part.group for part, _, _ in inner.parts(zeros.shape[-1])] or [1]
        self.group = first if all([group == first for group in others]) else zeros.shape[-1]
        self.is_quadratic_form = all([isinstance(s, QuadraticForm) for s in summands])
        self._origin: Tensor | None = None

    def origin(self) -> Tensor:
        """The cold start, as a constant."""
        if self._origin is None:
            with torch.no_grad():
                self._origin = self.inner.project(self.inner.outline().kink + self.zeros).detach()
        return self._origin

    def _total(self, method: str, v: Tensor) -> Tensor:
        first, *others = [getattr(summand, method)(v) for summand in self.summands]
        return sum(others, first)

    def smooth_value(self, v: Tensor) -> Tensor:
        return self._total("value", v)

    def gradient(self, v: Tensor) -> Tensor:
        return self._total("gradient", v)

    def diagonal(self) -> Tensor:
        """The Hessian's, or a stand-in of its size: (..., n or 1)."""
        return self._total("diagonal", self.origin())

    def matrix(self) -> Dense | Sparse | None:
        """Q, if s is one quadratic form with a matrix."""
        first, *others = self.summands
        is_matrix = not others and isinstance(first, QuadraticForm) and isinstance(first.Q, (Dense, Sparse))
        return first.Q if is_matrix else None  # type: ignore[union-attr, return-value]

    def step(self, v: Tensor, gradient: Tensor, t: Tensor) -> Tensor:
        slope, bound = self.gradient(v), self._total("bound", self.origin())
        if bound.dim() and self.group > 1:
            bound = bound.amax(-1, keepdim=True)
        if not all([summand.is_bound_known for summand in self.summands]):
            bound = bound + self._shortfall(v, gradient, slope, t, bound)
        return self.inner.step(v, gradient + slope, t + bound)

    @torch.no_grad()
    def _shortfall(self, v: Tensor, gradient: Tensor, slope: Tensor, t: Tensor, bound: Tensor) -> Tensor:
        """What L lacks for <Δ∇s, Δv> ≤ L‖Δv‖² along this step, as a power of 2: (..., 1).

        Nothing is remembered between steps, so backward can repeat any of them.
        """
        if is_transformed() or torch.compiler.is_compiling():
            raise ValueError("under torch.func or torch.compile, Differentiable needs its lipschitz; give one")
        extra, eps = v.new_zeros(1), torch.finfo(self.zeros.dtype).eps
        least = (eps**0.5 * (t + self.zeros).amin(-1, True)).maximum(bound + self.zeros).amax(-1, True)
        for _ in range(_MOST_CUTS):
            move = self.inner.step(v, gradient + slope, t + bound + extra) - v
            change = self.gradient(v + move) - slope
            rounding = 8 * eps * (slope.abs() + bound * v.abs()) * move.abs()
            is_short = ~((change * move - (bound + extra) * move * move - rounding).sum(-1, True) <= 0)
            is_short &= slope.isfinite().all(-1, True)
            if not is_short.any():
                break
            extra = torch.where(is_short, torch.maximum(_CUT * extra, least.log2().ceil().exp2()), extra)
        return extra

    def value(self, v: Tensor) -> Tensor:
        return self.inner.value(v) + self.smooth_value(v)

    def project(self, v: Tensor) -> Tensor:
        return self.inner.project(v)

    def nearest(self, v: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        v, value = self.inner.nearest(v, slope - self.gradient(v) if not self.inner.kernel else slope)
        return v, value + self.smooth_value(v)

    def nearest_dual(self, slope: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """With s replaced by its tangent at v, which gives an upper bound on the conjugate."""
        gradient = self.gradient(v)
        inside, value = self.inner.nearest_dual(slope - gradient, v)
        return inside + gradient, value + (gradient * v).sum(-1) - self.smooth_value(v)

    def domain(self) -> tuple[Value, Value]:
        return self.inner.domain()

    def support(self, direction: Tensor) -> Support:
        return self.inner.support(direction)

    def dual_support(self, direction: Tensor) -> Support:
        """The inner term's, along a direction in which s is flat to rounding."""
        if not self.is_quadratic_form:
            return super().dual_support(direction)
        terms, open_ended = self.inner.dual_support(direction)
        ray, diagonal, eps = direction - open_ended, self.diagonal(), torch.finfo(self.zeros.dtype).eps
        rounding = (64 * eps * diagonal + eps**1.25 * largest(diagonal).unsqueeze(-1)) * ray * ray
        is_flat = (self.smooth_value(ray) <= rounding.sum(-1)).unsqueeze(-1)
        return Support(torch.where(is_flat, terms, 0.0), torch.where(is_flat, open_ended, direction))

    def outline(self) -> Outline:
        inner = self.inner.outline()
        return inner._replace(curvature=inner.curvature + self.diagonal())

    def quadratic_part(self) -> Value:
        return self.inner.quadratic_part()

    def constant_part(self) -> Value:
        return self.inner.constant_part()

    def modulus(self, prototype: Tensor) -> Tensor:
        return self.inner.modulus(prototype)

    def squared_diameter(self, size: int) -> Value:
        return self.inner.squared_diameter(size)

    def _refuse(self, *arguments: Any, **named: Any) -> Any:
        raise ValueError(
            "Quadratic and Differentiable are used by their gradient, and have no prox and no conjugate; "
            "use them only as h or as a summand of h, not in f, Concat or Conjugate"
        )

    resolve = conjugate = dual_value = narrow = _refuse

    def tensors(self) -> list[Tensor]:
        return self.inner.tensors() + [tensor for summand in self.summands for tensor in summand.tensors()]


def prox_part(term: Term) -> Term:
    return term.inner if isinstance(term, Smooth) else term
