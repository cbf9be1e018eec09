"""The base class of linear maps."""

from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor

from .._formulas.blocks import Blocks
from .._formulas.elementwise import INF
from .._support.checks import as_value, can_check, check_count, require
from .._support.modes import full_precision
from .._support.tensors import Shape, Value, compute_dtype, like
from ._probes import Product, adjoint_mismatch, estimate_squared_norm, probe

# The two products of one block of rows: x ↦ A_i x and y_i ↦ A_iᵀ y_i.
Products: TypeAlias = tuple[Product, Product]


class Operator:
    """A linear map from (..., n) to (..., m), where `shape` is (m, n).

    To write your own, subclass this, set `shape`, and define `forward` and `adjoint` with torch operations. Set
    `batch_shape` if it is a batch of maps. `norm` is an upper bound on the spectral norm, a number or a tensor (...);
    if it is None, each call of a layer estimates one from about 40 pairs of products.
    """

    shape: tuple[int, int]
    batch_shape: Shape = ()
    norm: Value | None = None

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
        first = (self._tensors() or [torch.empty(0)])[0]
        _check_adjoint(self, first.new_empty(0, dtype=dtype or compute_dtype(first.dtype)))

    def _tensors(self) -> list[Tensor]:
        """The tensors that the map is known to depend on. The first decides the dtype and device."""
        return held_tensors([value for name, value in vars(self).items() if name != "norm"])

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


def checked_norm(norm: Any) -> Value:
    value = as_value("an operator's norm", norm)
    require("an operator's norm", "positive and finite", lambda v: (v <= 0) | (v == INF) | (v != v), value)
    return value


def checked_shape(name: str, shape: Any) -> tuple[int, int]:
    if not isinstance(shape, (tuple, list)) or len(shape) != 2:
        raise TypeError(f"{name}'s shape must be a pair (rows, columns), got {shape!r}")
    return check_count(f"{name}'s rows", shape[0], least=0), check_count(f"{name}'s columns", shape[1])


def _check_adjoint(A: Operator, prototype: Tensor) -> None:
    name = type(A).__name__
    shape = (*A.batch_shape, *checked_shape(name, getattr(A, "shape", None)))
    with full_precision(prototype.device):
        mismatch = adjoint_mismatch(name, A.forward, A.adjoint, shape, prototype)
    if mismatch.isnan().any():
        raise ValueError(f"{name}'s products must be finite, got NaN or infinity; check the tensors that it holds")
    if (mismatch > torch.finfo(prototype.dtype).eps ** 0.5).any():
        raise ValueError(
            f"{name}'s adjoint is not the transpose of its forward: <Ax, y> and <x, Aᵀy> differ by "
            f"{mismatch.max():.1e} (relative). Check signs, edges and scaling, and that forward has no constant term"
        )


@torch.no_grad()
def _check_norm(A: Operator, squared_norm: Tensor, prototype: Tensor) -> None:
    """Refuse a given norm that one step of the power method already exceeds."""
    image = A.forward(probe(A.shape[1], prototype))
    least = (A.adjoint(image).norm(dim=-1) / image.norm(dim=-1)).nan_to_num(0.0)
    require(
        f"{type(A).__name__}'s norm",
        "at least what a probe of its products shows (raise it, or leave it None to have it estimated)",
        lambda given, shown: 1.001 * given < shown,
        squared_norm.sqrt(),
        least,
    )


class _Measured(Operator):
    """A matrix-free map for one call: it is checked, and its norm is worked out, once."""

    def __init__(self, source: Operator, prototype: Tensor) -> None:
        self.source, self.shape, self.batch_shape = source, source.shape, source.batch_shape
        with full_precision(prototype.device):
            if can_check(prototype):
                _check_adjoint(source, prototype)
            self.squared_norm = source._squared_norm(prototype)
            if can_check(prototype) and source.norm is not None:
                _check_norm(source, self.squared_norm, prototype)
            # A closure can hide a trained tensor. This product requires a gradient exactly if there is one.
            self.witness = source.forward(prototype.new_zeros(self.shape[1]))

    def forward(self, x: Tensor) -> Tensor:
        return self.source.forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.source.adjoint(y)

    def _tensors(self) -> list[Tensor]:
        return [*self.source._tensors(), self.witness]

    def _prepared(self, prototype: Tensor) -> Operator:
        return self

    def _squared_norm(self, prototype: Tensor) -> Tensor:
        return self.squared_norm
