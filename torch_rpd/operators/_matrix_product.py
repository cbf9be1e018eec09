"""One matrix times each column of another."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._formulas.blocks import Blocks
from .._support.checks import check_count
from ._base import Operator, Products, check_length
from ._convert import as_finite_operator
from ._dense import Dense
from ._patterns import with_all_entries
from ._sparse import Sparse

# Up to so many nonzeros, the CPU kernels on the Kronecker product beat the torch calls of matrix products.
_FEW_NONZEROS = 2**17


class MatrixProduct(Operator):
    """W ↦ XW, where X is (..., m, d) and W is (..., d, columns). Both W and XW are flattened by rows.

    So the map has the shape (m·columns, d·columns), and gives logits as `CrossEntropy` takes them. `X` is a dense or
    sparse matrix; it is held by reference and can be trained. The attribute `X` is that matrix as an operator.
    """

    def __init__(self, X: Any, columns: int) -> None:
        matrix = as_finite_operator("MatrixProduct's X", X)
        if not isinstance(matrix, (Dense, Sparse)):
            raise TypeError(f"MatrixProduct's X must be a dense or sparse matrix, got {type(X).__name__}")
        self.X, self.columns = matrix, check_count("MatrixProduct's columns", columns)
        self.shape = (matrix.shape[0] * self.columns, matrix.shape[1] * self.columns)
        self.batch_shape = matrix.batch_shape

    def _times(self, v: Tensor, transposed: bool) -> Tensor:
        check_length(self, v, transposed)
        if v.is_complex():
            return torch.complex(self._times(v.real, transposed), self._times(v.imag, transposed))
        v = v if v.is_floating_point() else v.to(torch.result_type(self.X.values, 1.0))
        X, factor = self.X, v.unflatten(-1, (self.X.shape[not transposed], self.columns))
        if isinstance(X, Sparse):
            return X._product(factor.mT, transposed).mT.flatten(-2)
        values = X.values if X.values.is_floating_point() else X.values.to(v.dtype)
        return ((values.mT if transposed else values) @ factor.to(values.dtype)).to(v.dtype).flatten(-2)

    def forward(self, x: Tensor) -> Tensor:
        return self._times(x, False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._times(y, True)

    def _tensors(self) -> list[Tensor]:
        return self.X._tensors()

    def _prepared(self, prototype: Tensor) -> "MatrixProduct":
        X = self.X._prepared(prototype)
        return self if X is self.X else MatrixProduct(X, self.columns)

    def _as_matrix(self, prototype: Tensor) -> Operator | None:
        """The Kronecker product of X and the identity, if it is small."""
        if self.batch_shape or self.columns * self.X.values.numel() > _FEW_NONZEROS:
            return None
        X, count = self.X if isinstance(self.X, Sparse) else with_all_entries(self.X), self.columns
        lengths, starts = X.indptr.diff().repeat_interleave(count), X.indptr[:-1].repeat_interleave(count)
        indptr = torch.nn.functional.pad(lengths.cumsum(0), (1, 0))
        rows = torch.repeat_interleave(lengths)
        places = (starts - indptr[:-1])[rows] + torch.arange(len(rows), device="cpu")
        return Sparse(X.values[places], indptr, count * X.indices[places] + (rows % count).int(), self.shape[1])

    def _squared_norm(self, prototype: Tensor) -> Tensor:
        return self.X._squared_norm(prototype)

    def _blocks_of_X(self, blocks: Blocks) -> Blocks | None:
        """None if a block ends within a row of XW."""
        if any([size % self.columns for size, _ in blocks.runs]):
            return None
        return Blocks(tuple([(size // self.columns, count) for size, count in blocks.runs]))

    def _split(self, blocks: Blocks) -> Callable[[int], Products]:
        own = self._blocks_of_X(blocks)
        if own is None or blocks.number == 1:
            return super()._split(blocks)
        rows = self.X._row_blocks(own)
        return lambda i: MatrixProduct(rows(i), self.columns)._products()

    def _block_norms(self, blocks: Blocks, prototype: Tensor) -> Tensor:
        own = self._blocks_of_X(blocks)
        if own is None:
            return super()._block_norms(blocks, prototype)
        return self.X._block_norms(own, prototype).repeat_interleave(self.columns, -1)

    def _line_norms(self, prototype: Tensor) -> tuple[Tensor, Tensor]:
        rows, columns = self.X._line_norms(prototype)
        return rows.repeat_interleave(self.columns, -1), columns.repeat_interleave(self.columns, -1)
