"""Convolution on a grid, directly or by Fourier transforms."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .._support.checks import as_tensor, check_choice, screen
from .._support.tensors import compute_dtype, count_items, divide
from ._base import Operator, check_length, checked_norm
from ._dense import squared_norm_bound
from ._grids import checked_size
from ._sparse import Sparse

# Sampling a kernel's spectrum this finely leaves under 2% of its squared peak unseen, per axis.
_OVERSAMPLING = 12
_SOFT_MAXIMUM_POWER = 256
# Writing a convolution out takes some 50 bytes for each entry, so a larger one keeps to its products.
_MOST_ENTRIES = 2**24
# A larger window takes more multiplications than two transforms do. Several channels share their loads of the signal.
_MOST_DIRECT, _MOST_DIRECT_WITH_CHANNELS = 25, 121


def _smooth_length(least: int) -> int:
    """The next length with no prime factor above 5, for which the transform is quick."""
    odd = [3**i * 5**j for i in range(4) for j in range(3)]
    return min([k << (-(-least // k) - 1).bit_length() for k in odd])


class Convolution(Operator):
    """What torch's `conv1d`, `conv2d` or `conv3d` computes with `padding="same"`, on a grid of `size`.

    `kernel` is (*window), or (out_channels, in_channels, *window); it is held by reference and can be trained. A
    kernel for each batch item is (B, *window), or (..., out_channels, in_channels, *window). x is
    (..., in_channels, *size) flattened, and Ax is (..., out_channels, *size) flattened. `padding` is "zeros" or
    "circular". `norm` replaces the bound that is otherwise taken from the kernel's spectrum.
    """

    _spectra: tuple[Tensor, Tensor] | None = None  # of the map and its adjoint, once it is prepared

    def __init__(self, kernel: Any, size: int | Sequence[int], *, padding: str = "zeros", norm: Any = None) -> None:
        self._size, kernel = checked_size("Convolution", size), as_tensor("Convolution's kernel", kernel)
        axes = len(self._size)
        if kernel.dim() < axes or not kernel.numel():
            raise ValueError(
                f"Convolution's kernel must have shape (*window) or (out_channels, in_channels, *window), with a "
                f"window of {axes} dimensions for size {self._size}, got {tuple(kernel.shape)}"
            )
        check_choice("Convolution's padding", padding, ("zeros", "circular"))
        self._window = tuple(kernel.shape[-axes:])
        if padding == "circular" and any([k > n for k, n in zip(self._window, self._size)]):
            raise ValueError(f"a circular Convolution's window must fit in size {self._size}, got {self._window}")
        screen("Convolution's kernel", kernel, kernel.dim())
        self._kernel, self._padding = kernel, padding
        leading = tuple(kernel.shape[:-axes])
        self._channels = (leading[-2], leading[-1]) if len(leading) > 1 else (1, 1)
        self.batch_shape = leading[:-2] if len(leading) > 1 else leading
        self.shape = (self._channels[0] * count_items(self._size), self._channels[1] * count_items(self._size))
        self.norm = None if norm is None else checked_norm(norm)
        self._known: Tensor | None = None

    def _filters(self, prototype: Tensor) -> Tensor:
        return self._kernel.to(prototype.dtype).reshape(*self.batch_shape, *self._channels, *self._window)

    def _correlate(self, v: Tensor, filters: Tensor, before: list[int]) -> Tensor:
        grid = v.reshape(-1, filters.shape[1], *self._size)
        margins = [margin for k, b in zip(self._window[::-1], before[::-1]) for margin in (b, k - 1 - b)]
        grid = functional.pad(grid, margins, "circular" if self._padding == "circular" else "constant")
        convolve = (functional.conv1d, functional.conv2d, functional.conv3d)[len(self._size) - 1]
        return convolve(grid, filters).reshape(*v.shape[:-1], filters.shape[0] * count_items(self._size))

    def _is_direct(self) -> bool:
        most = _MOST_DIRECT if self._channels == (1, 1) else _MOST_DIRECT_WITH_CHANNELS
        # The compiler generates no code for complex numbers.
        return not self.batch_shape and (count_items(self._window) <= most or torch.compiler.is_compiling())

    def _periods(self) -> list[int]:
        """With zeros as padding, the map is a part of a circular one on this larger grid."""
        if self._padding == "circular":
            return list(self._size)
        return [_smooth_length(max(n + k // 2, k)) for k, n in zip(self._window, self._size)]

    def _find_spectra(self, prototype: Tensor) -> tuple[Tensor, Tensor]:
        """(..., outputs, inputs, *frequencies) each."""
        axes, periods = list(range(-len(self._size), 0)), self._periods()
        margins = [margin for k, n in zip(self._window[::-1], periods[::-1]) for margin in (0, n - k)]
        filters = functional.pad(self._filters(prototype), margins).roll([-((k - 1) // 2) for k in self._window], axes)
        spectrum = torch.fft.rfftn(filters, dim=axes)
        return spectrum.conj().resolve_conj(), spectrum.transpose(axes[0] - 1, axes[0] - 2)

    def _by_transforms(self, v: Tensor, transposed: bool) -> Tensor:
        if v.is_complex():
            return torch.complex(self._by_transforms(v.real, transposed), self._by_transforms(v.imag, transposed))
        if not v.is_floating_point():
            return self._by_transforms(v.double(), transposed).round().to(v.dtype)
        axes, periods, wide = list(range(-len(self._size), 0)), self._periods(), v.to(compute_dtype(v.dtype))
        if not v.numel():
            return v[..., :1].expand(*v.shape[:-1], self.shape[transposed])
        spectrum, inputs = (self._spectra or self._find_spectra(wide))[transposed], self._channels[not transposed]
        terms = spectrum * torch.fft.rfftn(wide.unflatten(-1, (1, inputs, *self._size)), periods, axes)
        grid = torch.fft.irfftn(terms.sum(axes[0] - 1) if inputs > 1 else terms.squeeze(axes[0] - 1), periods, axes)
        return grid[(..., *[slice(n) for n in self._size])].flatten(axes[0] - 1).to(v.dtype)

    def _checked(self, v: Tensor, transposed: bool) -> Tensor:
        """The kernel takes the dtype of the signal, so a signal of integers would round it."""
        check_length(self, v, transposed)
        return v if v.is_floating_point() or v.is_complex() else v.to(torch.result_type(v, self._kernel))

    def forward(self, x: Tensor) -> Tensor:
        x = self._checked(x, False)
        if not self._is_direct():
            return self._by_transforms(x, False)
        return self._correlate(x, self._filters(x), [(k - 1) // 2 for k in self._window])

    def adjoint(self, y: Tensor) -> Tensor:
        y = self._checked(y, True)
        if not self._is_direct():
            return self._by_transforms(y, True)
        mirrored = self._filters(y).transpose(0, 1).flip(list(range(2, 2 + len(self._size))))
        return self._correlate(y, mirrored, [k // 2 for k in self._window])

    def _tensors(self) -> list[Tensor]:
        return [self._kernel]

    def _prepared(self, prototype: Tensor) -> Operator:
        prepared = Convolution(self._kernel.to(prototype.dtype), self._size, padding=self._padding, norm=self.norm)
        if self.norm is None:
            prepared._known = prepared._find_squared_norm(prototype)
        if not self._is_direct():
            prepared._spectra = prepared._find_spectra(prototype)
        return prepared

    def _as_matrix(self, prototype: Tensor) -> Operator | None:
        (outputs, inputs), points, window = self._channels, count_items(self._size), count_items(self._window)
        if self.batch_shape or self.shape[0] * inputs * window > _MOST_ENTRIES:
            return None
        # Pad the grid of the points' numbers as `forward` pads the signal, with 0 for no point, and cut out windows.
        margins = [margin for k in self._window[::-1] for margin in ((k - 1) // 2, k // 2)]
        grid = torch.arange(1, points + 1, dtype=torch.int32, device="cpu").reshape(1, 1, *self._size)
        grid = functional.pad(grid, margins, "circular" if self._padding == "circular" else "constant")[0, 0]
        for axis, k in enumerate(self._window):
            grid = grid.unfold(axis, k, 1)
        sources, shape = grid.reshape(1, points, 1, window), (outputs, points, inputs, window)
        columns = sources - 1 + points * torch.arange(inputs, dtype=torch.int32, device="cpu")[:, None]
        is_inside = (sources > 0).expand(shape)
        values = self._filters(prototype).reshape(outputs, 1, inputs, window).expand(shape)[is_inside]
        indptr = functional.pad(is_inside.sum((2, 3)).flatten().cumsum(0), (1, 0))
        return Sparse(values, indptr, columns.expand(shape)[is_inside], self.shape[1])

    def _find_squared_norm(self, prototype: Tensor) -> Tensor:
        """The peak of the spectrum, on the larger grid if the padding is zeros."""
        if self._known is not None:
            return self._known
        samples, unseen = [], 1.0
        for k, n in zip(self._window, self._size):
            exact, coarse = n if self._padding == "circular" else n + k - 1, max(1, _OVERSAMPLING * (k - 1))
            samples.append(min(exact, coarse))
            if coarse < exact:
                # Ehlich and Zeller's bound on a trigonometric polynomial between its samples.
                unseen /= math.cos(math.pi * (k - 1) / (2 * coarse)) ** 2
        spectrum = torch.view_as_real(torch.fft.rfftn(self._filters(prototype), samples))
        real, imaginary = spectrum.flatten(-1 - len(samples), -2).movedim(-2, 0).unbind(-1)
        if min(self._channels) == 1:
            gains = (real * real + imaginary * imaginary).sum((-2, -1))
        else:
            rows = torch.cat([real, -imaginary], -1), torch.cat([imaginary, real], -1)
            gains = squared_norm_bound(torch.cat(rows, -2))
        # A high power norm lies just above the maximum, and is smooth where peaks tie, as a symmetric kernel's do.
        peak = gains.detach().amax(0)
        total = (divide(gains, peak) ** _SOFT_MAXIMUM_POWER).sum(0).clamp(min=0.5)
        return unseen * peak * total ** (1 / _SOFT_MAXIMUM_POWER)
