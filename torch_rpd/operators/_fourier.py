"""The Fourier transform of a grid."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._support.checks import as_tensor, screen
from .._support.tensors import broadcast, compute_dtype, count_items, like
from ._base import Operator
from ._grids import checked_size

_BEYOND_ONE = 1.001


class Fourier(Operator):
    """mask·fftn(x, norm="ortho") on a grid of `size`, with frequency 0 first.

    x and Ax are complex grids as pairs of real and imaginary parts: `torch.view_as_real(z)`, flattened from
    (..., *size, 2). `mask` is real or boolean and broadcasts against (..., *size); it can be trained.
    """

    def __init__(self, size: int | Sequence[int], mask: Any = None) -> None:
        self._size, self._mask = checked_size("Fourier", size), None
        self.shape = (2 * count_items(self._size),) * 2
        if mask is not None:
            self._mask, axes = as_tensor("Fourier's mask", mask), len(self._size)
            if broadcast(self._mask.shape[-axes:], self._size) != self._size:
                raise ValueError(
                    f"Fourier's mask must broadcast against size {self._size}, with one number for each frequency, "
                    f"got shape {tuple(self._mask.shape)}"
                )
            screen("Fourier's mask", self._mask, self._mask.dim())
            self.batch_shape = tuple(self._mask.shape[:-axes])

    def _as_pairs(self, v: Tensor) -> Tensor:
        if v.is_complex() or v.shape[-1:] != self.shape[:1]:
            raise ValueError(
                f"Fourier takes real vectors of {self.shape[0]} entries, got {v.dtype} of shape {tuple(v.shape)}; "
                f"for a complex grid z, give torch.view_as_real(z).flatten({-1 - len(self._size)})"
            )
        v = v if v.is_floating_point() else v.to(torch.get_default_dtype())
        return v.unflatten(-1, (*self._size, 2))

    def _masked(self, pairs: Tensor) -> Tensor:
        return pairs if self._mask is None else pairs * self._mask.to(pairs).unsqueeze(-1)

    def _transformed(self, pairs: Tensor, transform: Callable[..., Tensor]) -> Tensor:
        if not pairs.numel():
            return pairs
        grid = torch.complex(*pairs.to(compute_dtype(pairs.dtype)).unbind(-1))
        return torch.view_as_real(transform(grid, dim=list(range(-len(self._size), 0)), norm="ortho")).to(pairs.dtype)

    def forward(self, x: Tensor) -> Tensor:
        return self._masked(self._transformed(self._as_pairs(x), torch.fft.fftn)).flatten(-1 - len(self._size))

    def adjoint(self, y: Tensor) -> Tensor:
        return self._transformed(self._masked(self._as_pairs(y)), torch.fft.ifftn).flatten(-1 - len(self._size))

    def _prepared(self, prototype: Tensor) -> Operator:
        return self if type(self) is Fourier else super()._prepared(prototype)

    def _find_squared_norm(self, prototype: Tensor) -> Tensor:
        if type(self) is not Fourier:
            return super()._find_squared_norm(prototype)
        if self._mask is None:
            return like(1.0, prototype)
        # Its entries often tie at 1, where the largest has no derivative. So up to there the bound is a constant.
        gains = torch.atleast_1d(self._mask.to(prototype).square()).flatten(len(self.batch_shape)).amax(-1)
        return torch.where(gains > _BEYOND_ONE, gains, _BEYOND_ONE)
