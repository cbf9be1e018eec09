"""Total variation denoising."""

import functools
from typing import Any

import torch
from torch import Tensor

from .._problem.solution import Solution
from .._support.blocks import Blocks
from .._support.checks import as_tensor, check_choice
from .._support.modes import plain_tensors
from .._support.tensors import Shape, count_items
from ..functions import L1, GroupL2, SquaredL2
from ..operators import FiniteDifferences, Operator
from ..operators._sparse import Sparse
from ._base import Layer, Restated
from ._inputs import Inputs, promoted_dtype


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


class _DifferenceMatrix(Sparse):
    """`FiniteDifferences` as a sparse matrix, which the compiled kernels take, with its norms known."""

    def __init__(self, size: Shape, dtype: torch.dtype) -> None:
        rows = _difference_rows if torch.compiler.is_compiling() else _cached_difference_rows
        self._size, self._stencil = size, FiniteDifferences(size)
        super().__init__(*rows(size, dtype), count_items(size))

    def forward(self, x: Tensor) -> Tensor:
        return self._stencil.forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._stencil.adjoint(y)

    def _prepared(self, prototype: Tensor) -> Operator:
        return self if prototype.dtype == self.values.dtype else _DifferenceMatrix(self._size, prototype.dtype)

    def _default_blocks(self) -> int:
        return 1

    def _block_norms(self, blocks: Blocks, prototype: Tensor) -> Tensor:
        return (
            self._stencil._block_norms(blocks, prototype)
            if blocks.number == 1
            else super()._block_norms(blocks, prototype)
        )


class TVLayer(Layer):
    """argmin ½‖x − signal‖² + Σ weight·‖∇x‖, summed over the points, where ∇ takes forward differences.

    The last `dims` dimensions of `signal` are a sequence (1), an image (2) or a volume (3), and the others, channels
    included, a batch. `weight` is a number or broadcasts against `signal`. The norm of a point's differences is the
    sum of their magnitudes, or with `isotropic` the Euclidean one. The other options are those of `ProjectionLayer`.
    """

    def __init__(self, dims: int = 2, *, isotropic: bool = False, **options: Any) -> None:
        super().__init__(**options)
        check_choice("dims", dims, (1, 2, 3))
        self.dims, self.isotropic = dims, isotropic

    def forward(self, signal: Tensor, weight: Tensor | float) -> Tensor:
        """x, shaped like `signal`."""
        return self.solution(signal, weight).x

    def solution(
        self,
        signal: Tensor,
        weight: Tensor | float,
        *,
        start: Solution | None = None,
        generator: torch.Generator | None = None,
    ) -> Solution:
        """x with its certificate; y is (..., *size, dims). `start` is an earlier result of this method."""
        inputs, dims, signal = Inputs(), self.dims, as_tensor("signal", signal)
        size = tuple(signal.shape[-dims:])
        if len(size) < dims or not count_items(size):
            raise ValueError(
                f"signal must end in {dims} non-empty dimensions, got shape {tuple(signal.shape)}; "
                "for sequences use TVLayer(dims=1)"
            )
        center = inputs.screened("signal", signal, dims).flatten(-dims)
        weight = inputs.weight(weight, size, "each point of signal")
        is_grouped = self.isotropic and dims > 1
        if isinstance(weight, Tensor) and weight.dim():
            batch = weight.shape[:-dims]
            if count_items(weight.shape[-dims:]) == 1:
                weight = weight.reshape(*batch, 1)
            else:
                weight = weight.unsqueeze(-1).expand(*batch, *size, 1 if is_grouped else dims).flatten(-dims - 1)
        f = GroupL2(weight, group_size=dims) if is_grouped else L1(weight)
        A = FiniteDifferences(size) if not signal.is_cpu else _DifferenceMatrix(size, promoted_dtype([signal]))
        flat = self._run(inputs.problem(A, f, SquaredL2(center=center)), start, generator)
        return Restated(flat, flat.x.unflatten(-1, size), flat.y.unflatten(-1, (*size, dims)))

    def extra_repr(self) -> str:
        return f"dims={self.dims}, isotropic={self.isotropic}, {super().extra_repr()}".rstrip(", ")
