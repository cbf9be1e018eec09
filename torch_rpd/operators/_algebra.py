"""A @ B and c * A."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._formulas.blocks import Blocks
from .._support.checks import as_value, join_batches, screen
from .._support.modes import full_precision
from .._support.tensors import Value, like, shape_of
from ._base import Operator, Products, held_tensors, widest_first
from ._convert import as_finite_operator
from ._dense import Dense
from ._sparse import Sparse


class Composition(Operator):
    """x ↦ outer(inner(x))."""

    _known: Tensor | None = None

    def __init__(self, outer: Any, inner: Any) -> None:
        if not isinstance(inner, Operator) and len(getattr(inner, "shape", ())) == 1:
            raise TypeError("A @ B composes two maps; to apply A to a vector x, call A.forward(x)")
        self.outer, self.inner = as_finite_operator("A in A @ B", outer), as_finite_operator("B in A @ B", inner)
        if self.outer.shape[1] != self.inner.shape[0]:
            raise ValueError(
                f"in A @ B, A must have as many columns as B has rows, got shapes {self.outer.shape} and "
                f"{self.inner.shape}; to apply A to a batch x, call A.forward(x)"
            )
        self.shape = (self.outer.shape[0], self.inner.shape[1])
        self.batch_shape = join_batches({"A in A @ B": self.outer.batch_shape, "B": self.inner.batch_shape})

    def forward(self, x: Tensor) -> Tensor:
        return self.outer.forward(self.inner.forward(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def _tensors(self) -> list[Tensor]:
        return self.outer._tensors() + self.inner._tensors()

    def _leading(self) -> list[Tensor]:
        return widest_first(self.outer._leading() + self.inner._leading())

    def _prepared(self, prototype: Tensor) -> Operator:
        if self._known is not None:
            return self
        own = Composition(self.outer._prepared(prototype), self.inner._prepared(prototype))
        own.norm = self.norm
        with full_precision(prototype.device):
            own._known = own._squared_norm(prototype)
        return own

    def _find_squared_norm(self, prototype: Tensor) -> Tensor:
        """The product of the norms is exact beside a unitary map, and far too large if one damps the other's peak."""
        if self._known is not None:
            return self._known
        bound = self.outer._squared_norm(prototype) * self.inner._squared_norm(prototype)
        return torch.minimum(bound, super()._find_squared_norm(prototype))


class Scaled(Operator):
    """x ↦ factor·source(x), where `factor` is a number or broadcasts against the result."""

    def __init__(self, source: Operator, factor: Value) -> None:
        self.source, self.factor, self.shape = source, factor, source.shape
        self.batch_shape = join_batches({"c in c * A": shape_of(factor)[:-1], "A": source.batch_shape})

    @staticmethod
    def checked(source: Operator, factor: Any) -> "Scaled":
        value, rows = as_value("c in c * A", factor), source.shape[0]
        if shape_of(value)[-1:] not in ((), (1,), (rows,)):
            raise ValueError(
                f"c in c * A must be a number, or broadcast against the {rows} entries of Ax, got shape "
                f"{shape_of(value)}; a number per problem has shape (B, 1)"
            )
        screen("c in c * A", value, len(shape_of(value)))
        return Scaled(source, value)

    def forward(self, x: Tensor) -> Tensor:
        return self.factor * self.source.forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.source.adjoint(self.factor * y)

    def _tensors(self) -> list[Tensor]:
        return self.source._tensors() + held_tensors([self.factor])

    def _leading(self) -> list[Tensor]:
        """As in torch, a scalar decides no dtype or device."""
        return widest_first(self.source._leading() + (held_tensors([self.factor]) if shape_of(self.factor) else []))

    def _prepared(self, prototype: Tensor) -> Operator:
        factor = self.factor.to(prototype) if isinstance(self.factor, Tensor) else self.factor
        own = Scaled(self.source._prepared(prototype), factor)
        own.norm = self.norm
        return own

    def _as_matrix(self, prototype: Tensor) -> Operator | None:
        matrix, factor = self.source._as_matrix(prototype), like(self.factor, prototype)
        if isinstance(matrix, Dense):
            return Dense(factor.unsqueeze(-1) * matrix.values)
        if isinstance(matrix, Sparse) and factor.dim() <= 1:
            return matrix.with_values((factor[matrix.rows()] if factor.numel() > 1 else factor) * matrix.values)
        return None

    def _largest_square(self, prototype: Tensor) -> Tensor:
        """(..., 1)."""
        return torch.atleast_1d(like(self.factor, prototype)).square().amax(-1, keepdim=True)

    def _find_squared_norm(self, prototype: Tensor) -> Tensor:
        return self._largest_square(prototype).squeeze(-1) * self.source._squared_norm(prototype)

    def _block_norms(self, blocks: Blocks, prototype: Tensor) -> Tensor:
        if self.norm is not None:
            return super()._block_norms(blocks, prototype)
        return self._largest_square(prototype) * self.source._block_norms(blocks, prototype)

    def _part_sizes(self, may_repeat: bool) -> list[int] | None:
        return self.source._part_sizes(may_repeat)

    def _split(self, blocks: Blocks) -> Callable[[int], Products]:
        of_source, edges, factor = self.source._split(blocks), blocks.edges().tolist(), self.factor

        def products(i: int) -> Products:
            (forward, adjoint), own = of_source(i), factor
            if isinstance(own, Tensor) and own.shape[-1:] == self.shape[:1]:
                own = own[..., edges[i] : edges[i + 1]]
            return lambda x: own * forward(x), lambda y: adjoint(own * y)

        return products
