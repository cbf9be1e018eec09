"""Maps of signals and images: finite differences and convolution."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .._formulas.blocks import Blocks
from .._support.checks import as_tensor, check_choice, check_count, screen
from .._support.modes import plain_tensors
from .._support.tensors import Shape, count_items, divide, like
from ._base import Operator, checked_norm
from ._dense import squared_norm_bound
from ._sparse import Sparse

# Sampling a kernel's spectrum this finely leaves under 2% of its squared peak unseen, per axis.
_OVERSAMPLING = 12
_SOFT_MAXIMUM_POWER = 256
# Writing a convolution out takes some 50 bytes for each entry, so a larger one keeps to its products.
_MOST_ENTRIES = 2**24


def _checked_size(name: str, size: Any) -> Shape:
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
        self._size = _checked_size("FiniteDifferences", size)
        self.shape = (len(self._size) * count_items(self._size), count_items(self._size))

    def forward(self, x: Tensor) -> Tensor:
        grid, axes = x.unflatten(-1, self._size), len(self._size)
        return torch.stack([_pad(grid.diff(dim=axis), axis, 0, 1) for axis in range(-axes, 0)], -1).flatten(-axes - 1)

    def adjoint(self, y: Tensor) -> Tensor:
        axes = len(self._size)
        fields = y.unflatten(-1, (*self._size, axes)).unbind(-1)
        inner = [(axis, fields[axis].narrow(axis, 0, self._size[axis] - 1)) for axis in range(-axes, 0)]
        first, *others = [_pad(field, axis, 1, 1).diff(dim=axis) for axis, field in inner]
        return -sum(others, first).flatten(-axes)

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


class Convolution(Operator):
    """What torch's `conv1d`, `conv2d` or `conv3d` computes with `padding="same"`, on a grid of `size`.

    `kernel` is (*window), or (out_channels, in_channels, *window); it is held by reference and can be trained. x is
    (..., in_channels, *size) flattened, and Ax is (..., out_channels, *size) flattened. `padding` is "zeros" or
    "circular". `norm` replaces the bound that is otherwise taken from the kernel's spectrum.
    """

    def __init__(self, kernel: Any, size: int | Sequence[int], *, padding: str = "zeros", norm: Any = None) -> None:
        self._size, kernel = _checked_size("Convolution", size), as_tensor("Convolution's kernel", kernel)
        axes = len(self._size)
        if kernel.dim() not in (axes, axes + 2) or not kernel.numel():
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
        self._channels = (1, 1) if kernel.dim() == axes else (kernel.shape[0], kernel.shape[1])
        self.shape = (self._channels[0] * count_items(self._size), self._channels[1] * count_items(self._size))
        self.norm = None if norm is None else checked_norm(norm)
        self._known: Tensor | None = None

    def _filters(self, prototype: Tensor) -> Tensor:
        return self._kernel.to(prototype.dtype).reshape(*self._channels, *self._window)

    def _correlate(self, v: Tensor, filters: Tensor, before: list[int]) -> Tensor:
        grid = v.reshape(-1, filters.shape[1], *self._size)
        margins = [margin for k, b in zip(self._window[::-1], before[::-1]) for margin in (b, k - 1 - b)]
        grid = functional.pad(grid, margins, "circular" if self._padding == "circular" else "constant")
        convolve = (functional.conv1d, functional.conv2d, functional.conv3d)[len(self._size) - 1]
        return convolve(grid, filters).reshape(*v.shape[:-1], filters.shape[0] * count_items(self._size))

    def forward(self, x: Tensor) -> Tensor:
        return self._correlate(x, self._filters(x), [(k - 1) // 2 for k in self._window])

    def adjoint(self, y: Tensor) -> Tensor:
        mirrored = self._filters(y).transpose(0, 1).flip(list(range(2, 2 + len(self._size))))
        return self._correlate(y, mirrored, [k // 2 for k in self._window])

    def _tensors(self) -> list[Tensor]:
        return [self._kernel]

    def _prepared(self, prototype: Tensor) -> Operator:
        prepared = Convolution(self._kernel.to(prototype.dtype), self._size, padding=self._padding, norm=self.norm)
        if self.norm is None:
            prepared._known = prepared._find_squared_norm(prototype)
        return prepared

    def _as_matrix(self, prototype: Tensor) -> Operator | None:
        (outputs, inputs), points, window = self._channels, count_items(self._size), count_items(self._window)
        if self.shape[0] * inputs * window > _MOST_ENTRIES:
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
        """The peak of the spectrum. With zeros as padding, the map is a part of a circular one on a larger grid."""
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
        real, imaginary = spectrum.flatten(2, -2).movedim(2, 0).unbind(-1)
        if min(self._channels) == 1:
            gains = (real * real + imaginary * imaginary).sum((-2, -1))
        else:
            rows = torch.cat([real, -imaginary], -1), torch.cat([imaginary, real], -1)
            gains = squared_norm_bound(torch.cat(rows, -2))
        # A high power norm lies just above the maximum, and is smooth where peaks tie, as a symmetric kernel's do.
        peak = gains.detach().amax()
        total = (divide(gains, peak) ** _SOFT_MAXIMUM_POWER).sum().clamp(min=0.5)
        return unseen * peak * total ** (1 / _SOFT_MAXIMUM_POWER)
