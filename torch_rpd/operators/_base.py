"""The base class of linear maps."""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from .._formulas.blocks import Blocks
from .._formulas.elementwise import INF
from .._support.checks import as_value, can_check, check_count, require
from .._support.modes import full_precision, is_transformed
from .._support.tensors import Shape, Value, compute_dtype, is_readable, like, norm
from ._derivative import by_adjoint, by_autograd, has_derivative, own_leaves, traced_transpose
from ._probes import Product, adjoint_mismatch, checked_product, estimate_squared_norm, probe

# The two products of one block of rows: x ↦ A_i x and y_i ↦ A_iᵀ y_i.
Products: TypeAlias = tuple[Product, Product]


class Operator:
    """A linear map from (..., n) to (..., m), where `shape` is (m, n).

    `A @ B` composes two maps, of which one may be a matrix. `c * A` scales one by a number, or by a tensor that
    broadcasts against Ax.

    To write your own, subclass this, set `shape`, and define `forward` and `adjoint`. They may leave autograd. Set
    `batch_shape` if it is a batch of maps. `norm` is an upper bound on the spectral norm, a number or a tensor (...);
    if it is None, one is estimated from about 40 pairs of products, and again whenever the map has changed.
    """

    shape: tuple[int, int]
    batch_shape: Shape = ()
    norm: Value | None = None
    _has_exact_adjoint = True
    __array_ufunc__ = None  # so that an array on the left of @ or * leaves the operation to the operator

    def forward(self, x: Tensor) -> Tensor:
        """Ax: (..., n) → (..., m)."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x)")

    def adjoint(self, y: Tensor) -> Tensor:
        """Aᵀy: (..., m) → (..., n)."""
        raise NotImplementedError(f"{type(self).__name__} must define adjoint(y)")

    def check_adjoint(self, dtype: torch.dtype | None = None) -> None:
        """Raise ValueError unless <Ax, y> = <x, Aᵀy> to rounding, for fixed pseudo-random x and y.

        `dtype` defaults to that of the operator's tensors.
        """
        first = (self._leading() or [torch.empty(0)])[0]
        check_products(self, first.new_empty(0, dtype=dtype or compute_dtype(first.dtype)), True)

    def __matmul__(self, other: Any) -> "Operator":
        from ._algebra import Composition

        return Composition(self, other)

    def __rmatmul__(self, other: Any) -> "Operator":
        from ._algebra import Composition

        return Composition(other, self)

    def __mul__(self, factor: Any) -> "Operator":
        from ._algebra import Scaled

        if isinstance(factor, Operator):
            raise TypeError("* scales an operator by a number or a tensor; to compose two, write A @ B")
        return Scaled.checked(self, factor)

    __rmul__ = __mul__

    def __neg__(self) -> "Operator":
        return self * -1.0

    def _tensors(self) -> list[Tensor]:
        """The tensors that the map is known to depend on."""
        return held_tensors([value for name, value in vars(self).items() if name != "norm"])

    def _leading(self) -> list[Tensor]:
        """Those of them that may decide the dtype and the device. The first does."""
        return self._tensors()

    def _prepared(self, prototype: Tensor) -> "Operator":
        """The map for one call: with today's values of its tensors, in the dtype of `prototype`."""
        return _Measured(self, prototype)

    def _as_matrix(self, prototype: Tensor) -> "Operator | None":
        """The prepared map as a `Dense` or a `Sparse` on the CPU, if it can be one. Gradients pass through it."""
        return None

    def _squared_norm(self, prototype: Tensor) -> Tensor:
        """An upper bound on ‖A‖², shape (...)."""
        if self.norm is None:
            return self._find_squared_norm(prototype)
        return like(checked_norm(self.norm), prototype).to(prototype).square()

    def _find_squared_norm(self, prototype: Tensor) -> Tensor:
        return estimate_squared_norm(self.forward, self.adjoint, self.shape[1], prototype)

    def _default_blocks(self) -> int:
        return 1

    def _part_sizes(self, may_repeat: bool) -> list[int] | None:
        """If this is a stack, a block for each of its operators, with the empty ones of `repeats_of`."""
        return None

    def _products(self) -> Products:
        return self.forward, self.adjoint

    def _split(self, blocks: Blocks) -> Callable[[int], Products]:
        """A function that gives the products of block i."""
        if blocks.number == 1:
            return lambda _: (self.forward, self.adjoint)
        edges = blocks.edges().tolist()
        return lambda i: self._row_range(edges[i], edges[i + 1])

    def _row_range(self, start: int, stop: int) -> Products:
        return (
            lambda x: self.forward(x)[..., start:stop],
            lambda y: self.adjoint(torch.nn.functional.pad(y, (start, self.shape[0] - stop))),
        )

    def _block_norms(self, blocks: Blocks, prototype: Tensor) -> Tensor:
        """d, shape (..., m), with ‖diag(d_i)^(−1/2) A_i‖ ≤ 1 for every block i: as a rule, ‖A_i‖² on its rows."""
        bound = self._squared_norm(prototype).unsqueeze(-1)
        return bound.expand(*bound.shape[:-1], self.shape[0])

    def _line_norms(self, prototype: Tensor) -> tuple[Tensor, Tensor]:
        """The Euclidean norms of the rows (..., m or 1) and columns (..., n or 1), or stand-ins of their size."""
        bound = like(self._squared_norm(prototype), prototype).detach().sqrt().unsqueeze(-1)
        return bound, bound


def held_tensors(values: list[Any]) -> list[Tensor]:
    """The floating tensors among `values` and in the containers, modules and operators among them."""
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found += [value] if value.is_floating_point() else []
        elif isinstance(value, torch.nn.Module):
            found += held_tensors([*value.parameters(), *value.buffers()])
        elif isinstance(value, Operator):
            found += value._tensors()
        elif isinstance(value, (list, tuple, dict)):
            found += held_tensors(list(value.values() if isinstance(value, dict) else value))
    return found


def widest_first(tensors: list[Tensor]) -> list[Tensor]:
    """The first decides the dtype, which has to be the widest."""
    return [v for v in tensors if v.dtype == torch.float64] + [v for v in tensors if v.dtype != torch.float64]


def checked_norm(norm: Any) -> Value:
    value = as_value("an operator's norm", norm)
    require("an operator's norm", "positive and finite", lambda v: (v <= 0) | (v == INF) | (v != v), value)
    return value


def checked_shape(name: str, shape: Any) -> tuple[int, int]:
    if not isinstance(shape, (tuple, list)) or len(shape) != 2:
        raise TypeError(f"{name}'s shape must be a pair (rows, columns), got {shape!r}")
    return check_count(f"{name}'s rows", shape[0], least=0), check_count(f"{name}'s columns", shape[1])


def check_length(A: Operator, v: Tensor, transposed: bool) -> None:
    if v.dim() == 0 or v.shape[-1] != A.shape[not transposed]:
        raise ValueError(
            f"{type(A).__name__}'s {'adjoint' if transposed else 'forward'} takes vectors "
            f"(..., {A.shape[not transposed]}), got shape {tuple(v.shape)}; flatten each item, as in image.flatten(-2)"
        )


def check_products(A: Operator, prototype: Tensor, is_exact: bool) -> None:
    name = type(A).__name__
    shape = (*A.batch_shape, *checked_shape(name, getattr(A, "shape", None)))
    with full_precision(prototype.device):
        mismatch = adjoint_mismatch(name, A.forward, A.adjoint, shape, prototype)
    if mismatch.isnan().any():
        raise ValueError(f"{name}'s products must be finite, got NaN or infinity; check the tensors that it holds")
    if is_exact and (mismatch > torch.finfo(prototype.dtype).eps ** 0.5).any():
        raise ValueError(
            f"{name}'s adjoint is not the transpose of its forward: <Ax, y> and <x, Aᵀy> differ by "
            f"{mismatch.max():.1e} (relative). Check signs, edges and scaling, and that forward has no constant term. "
            "Custom(..., check=False) admits an adjoint that is only approximate"
        )


class _Known(NamedTuple):
    """An operator's product with a probe, when it passed its checks. While that stays the same, so has the operator."""

    image: Tensor
    estimate: Tensor | None  # of its squared norm, unless it has a `norm`


# By the id of an operator that is alive. An estimate takes more products than ten epochs do.
_KNOWN: dict[int, _Known] = {}


def _checked_squared_norm(A: Operator, image: Tensor, prototype: Tensor) -> Tensor:
    known = _KNOWN.get(id(A)) if is_readable(image) else None
    is_same = known is not None and known.image.dtype == image.dtype and torch.equal(known.image, image)
    if known is not None and is_same and known.estimate is not None and A.norm is None:
        return known.estimate.clone()  # the original may be a tensor of inference mode
    if can_check(prototype) and not is_same:
        check_products(A, prototype, A._has_exact_adjoint)
    squared_norm = A._squared_norm(prototype)
    if can_check(prototype) and A.norm is not None:
        _check_norm(A, image.detach(), squared_norm)
    if is_readable(image):
        if known is None:
            weakref.finalize(A, _KNOWN.pop, id(A), None)
        is_constant = A.norm is None and not squared_norm.requires_grad
        _KNOWN[id(A)] = _Known(image.detach().clone(), squared_norm.clone() if is_constant else None)
    return squared_norm


@torch.no_grad()
def _check_norm(A: Operator, image: Tensor, squared_norm: Tensor) -> None:
    """Refuse a given norm that one step of the power method already exceeds."""
    least = (A.adjoint(image).norm(dim=-1) / image.norm(dim=-1)).nan_to_num(0.0)
    require(
        f"{type(A).__name__}'s norm",
        "at least what a probe of its products shows (raise it, or leave it None to have it estimated)",
        lambda given, shown: 1.001 * given < shown,
        squared_norm.sqrt(),
        least,
    )


def _agree(first: Tensor, second: Tensor) -> bool:
    first, second = first.flatten(), second.flatten()
    return bool(norm(first - second) <= 10 * torch.finfo(first.dtype).eps ** 0.5 * (norm(first) + norm(second)))


def _is_traced(A: Operator, product: Product, transposed: Product, v: Tensor, weights: Tensor) -> bool:
    """Whether autograd follows all of the product."""
    found = traced_transpose(product, v, weights)
    if found is None or not (A._has_exact_adjoint and can_check(v)):
        return found is not None
    with torch.no_grad():
        return _agree(found, transposed(weights))


def _check_own_gradients(A: Operator, x: Tensor, y: Tensor) -> None:
    """<Ax, y> and <x, Aᵀy> have the same gradients, unless a product has used a tensor before leaving autograd."""
    totals = (A.forward(x) * y).sum(), (x * A.adjoint(y)).sum()
    if not (leaves := own_leaves(*totals)):
        return
    of_forward, of_adjoint = (
        torch.autograd.grad(total, leaves, retain_graph=True, materialize_grads=True) if total.requires_grad else None
        for total in totals
    )
    if not (of_forward and of_adjoint and all(map(_agree, of_forward, of_adjoint))):
        raise ValueError(
            f"{type(A).__name__} uses a tensor that requires a gradient before a product that leaves autograd, so "
            "that gradient would be lost. Make each an operator of its own and compose them, as in projector @ scaling"
        )


class _Measured(Operator):
    """A matrix-free map for one call: it is checked, and its norm is worked out, once."""

    keeps_graphs = True  # for older pickles

    def __init__(self, source: Operator, prototype: Tensor) -> None:
        name = type(source).__name__
        m, n = checked_shape(name, getattr(source, "shape", None))
        self.source, self.shape, self.batch_shape = source, source.shape, source.batch_shape
        with full_precision(prototype.device):
            x = probe(n, prototype).repeat(*self.batch_shape, 1)
            # A closure can hide a trained tensor. These products require a gradient exactly if there is one.
            self.witness = image = checked_product(f"{name}'s forward", source.forward, x, m)
            self.squared_norm = _checked_squared_norm(source, image, prototype)
            self.keeps_graphs = self._keeps_graphs(x)

    def _keeps_graphs(self, x: Tensor) -> bool:
        """The products' own graphs give second derivatives in their tensors, and the first of an inexact adjoint."""
        A = self.source
        if torch.compiler.is_compiling() or is_transformed():
            return True
        if not torch.is_grad_enabled():
            return has_derivative(self.witness)
        y = probe(A.shape[0], x, 1).repeat(*A.batch_shape, 1)
        if not has_derivative(self.witness):
            self.witness = A.adjoint(y)  # an approximate one may have tensors of its own
        if A._has_exact_adjoint and not has_derivative(self.witness):
            return False
        if _is_traced(A, A.forward, A.adjoint, x, y) and _is_traced(A, A.adjoint, A.forward, y, x):
            return True
        if A._has_exact_adjoint and can_check(x):
            _check_own_gradients(A, x, y)
        return False

    def forward(self, x: Tensor) -> Tensor:
        return (by_autograd if self.keeps_graphs else by_adjoint)(x, self.source.forward, self.source.adjoint)

    def adjoint(self, y: Tensor) -> Tensor:
        return (by_autograd if self.keeps_graphs else by_adjoint)(y, self.source.adjoint, self.source.forward)

    def _tensors(self) -> list[Tensor]:
        return [*self.source._tensors(), self.witness]

    def _prepared(self, prototype: Tensor) -> Operator:
        return self

    def _squared_norm(self, prototype: Tensor) -> Tensor:
        return self.squared_norm
