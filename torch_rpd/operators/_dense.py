"""A dense matrix, or a batch of them."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._formulas.blocks import Blocks
from .._formulas.elementwise import square_root
from .._support.tensors import divide
from ._base import Operator, Products

# Off the CPU a step costs a launch however few rows it has.
FEW_BLOCKS = 8
# A GPU reads this many entries in about the time that it takes to launch a step.
_ENTRIES_A_LAUNCH = 2**24
# With more blocks, `Stepper` would widen the state to float64.
_MOST_DEVICE_BLOCKS = 512


def count_device_blocks(entries: int, least: int) -> int:
    """Blocks off the CPU, each of `least` entries or more. Smaller ones save epochs, until the launches take over."""
    return min(max(entries // max(least, _ENTRIES_A_LAUNCH), FEW_BLOCKS), _MOST_DEVICE_BLOCKS)


def squared_norm_bound(matrix: Tensor) -> Tensor:
    """A tight upper bound on the squared spectral norm: (..., m, n) → (...).

    It is a high Schatten norm of the Gram matrix, found by repeated squaring. Unlike a singular value it is smooth
    where the largest ones tie, and it needs no synchronisation with the host.
    """
    if min(matrix.shape[-2:]) <= 1:
        return (matrix * matrix).sum((-2, -1))
    scale = matrix.detach().abs().amax((-2, -1), keepdim=True)
    matrix = divide(matrix, scale)
    gram = matrix @ matrix.mT if matrix.shape[-2] < matrix.shape[-1] else matrix.mT @ matrix
    bound = scale * scale
    squarings = 10 if gram.shape[-1] <= 128 else 6
    for level in range(squarings):
        # Any scale would do, so it is a constant to autograd.
        size = torch.linalg.matrix_norm(gram.detach(), keepdim=True).clamp(min=1e-30)
        bound, gram = bound * size ** (0.5**level), gram / size
        gram = gram @ gram
    last = square_root((gram * gram).sum((-2, -1), keepdim=True)).clamp(min=1e-30)
    return (bound * last ** (0.5**squarings)).squeeze((-2, -1))


def block_norms(matrix: Tensor, blocks: Blocks) -> Tensor:
    """‖A_i‖² on the rows of each block: (..., m, n) → (..., m)."""
    if not matrix.shape[-2]:
        return matrix.sum(-1)
    norms = []
    for start, stop, size in blocks.spans():
        rows = matrix if stop - start == matrix.shape[-2] else matrix[..., start:stop, :]
        if size == 1:
            norms.append(torch.linalg.vecdot(rows, rows) if rows.requires_grad else rows.norm(dim=-1).square())
        else:
            norms.append(squared_norm_bound(rows.unflatten(-2, (-1, size))).repeat_interleave(size, -1))
    return norms[0] if len(norms) == 1 else torch.cat(norms, -1)


def _apply(v: Tensor, matrix: Tensor) -> Tensor:
    """vᵀ·matrix, in the dtype of v."""
    if matrix.dim() == 2:
        return (v.to(matrix.dtype) @ matrix).to(v.dtype)
    return (v.to(matrix.dtype).unsqueeze(-2) @ matrix).squeeze(-2).to(v.dtype)


class Dense(Operator):
    """`values` has shape (..., m, n)."""

    def __init__(self, values: Tensor) -> None:
        self.values, shape = values, tuple(values.shape)
        self.shape, self.batch_shape = (shape[-2], shape[-1]), shape[:-2]

    def with_values(self, values: Tensor) -> "Dense":
        return Dense(values)

    def to_dense(self) -> Tensor:
        return self.values

    def diagonal(self) -> Tensor:
        """(..., n), of a square matrix."""
        return self.values.diagonal(0, -2, -1)

    def forward(self, x: Tensor) -> Tensor:
        return _apply(x, self.values.mT)

    def adjoint(self, y: Tensor) -> Tensor:
        return _apply(y, self.values)

    def _tensors(self) -> list[Tensor]:
        return [self.values]

    def _prepared(self, prototype: Tensor) -> "Dense":
        return self if self.values.dtype == prototype.dtype else Dense(self.values.to(prototype.dtype))

    def _as_matrix(self, prototype: Tensor) -> Operator:
        return self

    def _squared_norm(self, prototype: Tensor) -> Tensor:
        return squared_norm_bound(self.values)

    def _default_blocks(self) -> int:
        """Off the CPU, a block keeps 8n rows: near n rows its norm stops falling, and finding each norm costs n³."""
        m, n = self.shape
        return m if self.values.is_cpu else count_device_blocks(m * n, 8 * n * n)

    def _row_blocks(self, blocks: Blocks) -> Callable[[int], "Dense"]:
        # One split has one backward; a slice for each block would fill a whole matrix of zeros each.
        parts = self.values.split(blocks.sizes(), -2)
        return lambda i: Dense(parts[i])

    def _split(self, blocks: Blocks) -> Callable[[int], Products]:
        rows = self._row_blocks(blocks)
        return lambda i: rows(i)._products()

    def _block_norms(self, blocks: Blocks, prototype: Tensor) -> Tensor:
        return block_norms(self.values, blocks)

    def _line_norms(self, prototype: Tensor) -> tuple[Tensor, Tensor]:
        values = self.values.detach()
        return values.norm(dim=-1), values.norm(dim=-2)
