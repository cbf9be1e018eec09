"""Total variation denoising."""

from typing import Any

import torch
from torch import Tensor

from .._kernels.stencil import FEWEST_POINTS
from .._problem.solution import Solution
from .._support.checks import as_tensor, check_choice
from .._support.tensors import count_items, is_readable
from ..functions import L1, GroupL2, SquaredL2
from ..operators import FiniteDifferences
from ..operators._derivative import are_constant
from ..operators._grids import DifferenceMatrix
from ._base import Layer, Restated, Start
from ._inputs import Inputs, checked_pair, promoted_dtype


class TVLayer(Layer):
    """argmin ½‖x − signal‖² + Σ weight·‖∇x‖, summed over the points, where ∇ takes forward differences.

    The last `dims` dimensions of `signal` are a sequence (1), an image (2) or a volume (3), and the others, channels
    included, a batch. `weight` is a number or broadcasts against `signal`. The norm of a point's differences is the
    sum of their magnitudes, or with `isotropic` the Euclidean one. The other options are those of `ProjectionLayer`.
    With `sampling="adaptive"` the steps are taken in the metric of the grid, at two Fourier transforms an epoch.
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
        start: Start = None,
        generator: torch.Generator | None = None,
    ) -> Solution:
        """x with its certificate; y is (..., *size, dims). `start` is an earlier result of this method, or (x, y)."""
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
        is_matrix = self._wants_a_matrix(center, weight)
        A = DifferenceMatrix(size, promoted_dtype([signal])) if is_matrix else FiniteDifferences(size)
        if isinstance(start, (tuple, list)):
            x, y = checked_pair(start, size, (*size, dims), signal.new_empty(0, dtype=promoted_dtype([signal])))
            start = None if x is None else x.flatten(-dims), None if y is None else y.flatten(-dims - 1)
        flat = self._run(inputs.problem(A, f, SquaredL2(center=center)), start, generator)
        return Restated(flat, flat.x.unflatten(-1, size), flat.y.unflatten(-1, (*size, dims)))

    def _wants_a_matrix(self, signal: Tensor, weight: Tensor | float) -> bool:
        """The CPU kernels on a matrix can be traced and reversed, unlike stencils. `solve` chooses for itself."""
        if not is_readable(signal):
            return signal.is_cpu
        is_large = signal.shape[-1] > FEWEST_POINTS
        return self.tol is None and not (is_large and are_constant(signal, weight, *self.parameters()))

    def extra_repr(self) -> str:
        return f"dims={self.dims}, isotropic={self.isotropic}, {super().extra_repr()}".rstrip(", ")
