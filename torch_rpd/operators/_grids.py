"""Finite differences of signals and images."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .._formulas.blocks import Blocks
from .._support.checks import check_count
from .._support.modes import plain_tensors
from .._support.tensors import Shape, count_items, is_readable, like
from ._base import Operator, check_length
from ._derivative import by_adjoint
from ._sparse import Sparse

# For more, the passes over the grid cost more than the calls.
_FEW_POINTS = 2**12


def checked_size(name: str, size: Any) -> Shape:
    lengths = size if isinstance(size, (tuple, list)) else (size,)
    if not 1 <= len(lengths) <= 3:
        raise ValueError(f"{name}'s size must be a length, (height, width) or (depth, height, width), got {size}")
    return tuple([check_count(f"each entry of {name}'s size", length) for length in lengths])


def _pad(v: Tensor, axis: int, before: int, after: int) -> Tensor:
    """Zeros along one axis, counted from the end."""
    return functional.pad(v, (0, 0) * (-1 - axis) + (before, after))


class FiniteDifferences(Operator):
    """Forward differences on a grid of `size`: a length, (height, width) or (depth, height, width).

    x is the flattened grid, and Ax is (..., *size, axes) flattened: each point has its difference to the next one
    along every axis, or 0 at the far edge. So `L1` of it is the anisotropic total variation, and
    `GroupL2(group_size=axes)` the isotropic one.
    """

    def __init__(self, size: int | Sequence[int]) -> None:
        self._size = checked_size("FiniteDifferences", size)
        self.shape = (len(self._size) * count_items(self._size), count_items(self._size))

    def forward(self, x: Tensor) -> Tensor:
        check_length(self, x, False)
        if is_readable(x) and x.numel() > _FEW_POINTS:
            return by_adjoint(x, self._differences, self._sums)
        grid, axes = x.unflatten(-1, self._size), len(self._size)
        return torch.stack([_pad(grid.diff(dim=axis), axis, 0, 1) for axis in range(-axes, 0)], -1).flatten(-axes - 1)

    def adjoint(self, y: Tensor) -> Tensor:
        check_length(self, y, True)
        if is_readable(y) and y.numel() > _FEW_POINTS:
            return by_adjoint(y, self._sums, self._differences)
        axes = len(self._size)
        fields = y.unflatten(-1, (*self._size, axes)).unbind(-1)
        inner = [(axis, fields[axis].narrow(axis, 0, self._size[axis] - 1)) for axis in range(-axes, 0)]
        first, *others = [_pad(field, axis, 1, 1).diff(dim=axis) for axis, field in inner]
        return -sum(others, first).flatten(-axes)

    def _differences(self, x: Tensor) -> Tensor:
        """`forward` of a constant, with fewer copies."""
        grid, axes = x.unflatten(-1, self._size), len(self._size)
        result = grid.new_empty(*grid.shape, axes)
        for axis, field, n in zip(range(-axes, 0), result.unbind(-1), self._size):
            field.narrow(axis, 0, n - 1).copy_(grid.diff(dim=axis))
            field.narrow(axis, n - 1, 1).zero_()
        return result.flatten(-axes - 1)

    def _sums(self, y: Tensor) -> Tensor:
        axes = len(self._size)
        fields = y.unflatten(-1, (*self._size, axes)).unbind(-1)
        result = y.new_zeros(fields[0].shape)
        for axis, field, n in zip(range(-axes, 0), fields, self._size):
            inner = field.narrow(axis, 0, n - 1).contiguous()
            result.narrow(axis, 1, n - 1).add_(inner)
            result.narrow(axis, 0, n - 1).sub_(inner)
        return result.flatten(-axes)

    def _prepared(self, prototype: Tensor) -> Operator:
        return self

    def _as_matrix(self, prototype: Tensor) -> Operator | None:
        return DifferenceMatrix(self._size, prototype.dtype) if type(self) is FiniteDifferences else None

    def _find_squared_norm(self, prototype: Tensor) -> Tensor:
        # The largest eigenvalue of the grid's Laplacian.
        return like(sum([4 * math.sin(math.pi * (n - 1) / (2 * n)) ** 2 for n in self._size]), prototype)


def _difference_rows(size: Shape, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """The values, index pointers and indices of `FiniteDifferences(size)`, by operations of static shape."""
    points = torch.arange(count_items(size), device="cpu").unsqueeze(-1)
    strides = torch.tensor([count_items(size[axis + 1 :]) for axis in range(len(size))], device="cpu")
    lengths = torch.tensor(size, device="cpu")
    has_next = (points // strides % lengths < lengths - 1).flatten()
    count = sum([count_items(size) // length * (length - 1) for length in size])
    pairs = torch.stack([points.expand(-1, len(size)), points + strides], -1).flatten(0, 1)
    indices = pairs[torch.argsort(~has_next, stable=True)[:count]].flatten().int()
    values = torch.tensor([-1.0, 1.0], dtype=dtype, device="cpu").repeat(count)
    return values, torch.nn.functional.pad(2 * has_next.cumsum(0), (1, 0)), indices


@functools.lru_cache(maxsize=4)
def _cached_difference_rows(size: Shape, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    with plain_tensors(), torch.inference_mode(False):
        return _difference_rows(size, dtype)


class DifferenceMatrix(Sparse):
    """`FiniteDifferences` as a sparse matrix, which the compiled kernels take, with its norms known."""

    def __init__(self, size: Shape, dtype: torch.dtype) -> None:
        rows = _difference_rows if torch.compiler.is_compiling() else _cached_difference_rows
        self._size, self._stencil = size, FiniteDifferences(size)
        super().__init__(*rows(size, dtype), count_items(size))

    def forward(self, x: Tensor) -> Tensor:
        return self._stencil.forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._stencil.adjoint(y)

    def _prepared(self, prototype: Tensor) -> Sparse:
        return self if prototype.dtype == self.values.dtype else DifferenceMatrix(self._size, prototype.dtype)

    def _default_blocks(self) -> int:
        return 1

    def _block_norms(self, blocks: Blocks, prototype: Tensor) -> Tensor:
        return (
            self._stencil._block_norms(blocks, prototype)
            if blocks.number == 1
            else super()._block_norms(blocks, prototype)
        )
