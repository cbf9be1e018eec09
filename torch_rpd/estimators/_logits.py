"""The linear map of a multinomial model."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from torch import Tensor

from .._formulas.blocks import Blocks
from .._support.tensors import from_numpy
from ..operators._base import Operator, Products
from ..operators._dense import Dense
from ..operators._sparse import Sparse

# The CPU kernels need the map as a matrix. It is written out up to this many nonzeros, which is 400 MB in float64.
_MOST_NONZEROS = 2**25
# Otherwise a step is over a thousand torch operations, however few samples it has.
_BLOCKS = 16
# A column with a smaller share of nonzeros has a mean of at most twice its standard deviation.
_NEARLY_FULL = 0.8


def sparse_if_small(X: np.ndarray, weights: np.ndarray, classes: int) -> Any:
    """CSR if `logits` can then write the map out. Nearly full columns are stored whole, so that they can be centred."""
    is_stored = X != 0
    is_stored |= np.einsum("i,ij->j", weights, is_stored) > _NEARLY_FULL * weights.sum()
    if classes * np.count_nonzero(is_stored) > _MOST_NONZEROS:
        return X
    pattern = sparse.csr_array(is_stored)
    return sparse.csr_array((X[is_stored], pattern.indices, pattern.indptr), X.shape)


def logits(X: Dense | Sparse, classes: int) -> Operator:
    """W ↦ X·Wᵀ for X (samples, features) and W (classes, features). W and the result are flattened by rows."""
    if not (isinstance(X, Sparse) and X.values.is_cpu and classes * len(X.values) <= _MOST_NONZEROS):
        return _MatrixFree(X, classes)
    samples, features = X.shape
    rows = X.to_scipy()[np.arange(samples).repeat(classes)]
    indices = np.tile(features * np.arange(classes, dtype=np.int32), samples).repeat(np.diff(rows.indptr))
    indices += rows.indices
    return _Kronecker(from_numpy(rows.data), from_numpy(rows.indptr).long(), from_numpy(indices), features, classes)


class _Kronecker(Sparse):
    """The rows of one sample have no column in common, so their block has the norm of the longest."""

    def __init__(self, values: Tensor, indptr: Tensor, indices: Tensor, features: int, classes: int) -> None:
        super().__init__(values, indptr, indices, features * classes)
        self.features, self.classes = features, classes

    def with_values(self, values: Tensor) -> Sparse:
        return _Kronecker(values, self.indptr, self.indices, self.features, self.classes)

    def _block_norms(self, blocks: Blocks, prototype: Tensor) -> Tensor:
        if blocks.runs != ((self.classes, self.shape[0] // self.classes),):
            return super()._block_norms(blocks, prototype)
        squares = super()._block_norms(Blocks(((1, self.shape[0]),)), prototype)
        return squares.view(-1, self.classes).amax(-1).repeat_interleave(self.classes)


class _MatrixFree(Operator):
    def __init__(self, X: Dense | Sparse, classes: int) -> None:
        self.X, self.classes, self.shape = X, classes, (X.shape[0] * classes, X.shape[1] * classes)

    def _products(self, forward: Callable, adjoint: Callable) -> Products:
        return (
            lambda x: forward(x.unflatten(-1, (self.classes, -1))).mT.flatten(-2),
            lambda y: adjoint(y.unflatten(-1, (-1, self.classes)).mT).flatten(-2),
        )

    def forward(self, x: Tensor) -> Tensor:
        return self._products(self.X.forward, self.X.adjoint)[0](x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._products(self.X.forward, self.X.adjoint)[1](y)

    def _prepared(self, prototype: Tensor) -> Operator:
        return self

    def _of_samples(self, blocks: Blocks) -> Blocks:
        return Blocks(tuple([(size // self.classes, count) for size, count in blocks.runs]))

    def _default_blocks(self) -> int:
        return _BLOCKS

    def _split(self, blocks: Blocks) -> Callable[[int], Products]:
        products = self.X._split(self._of_samples(blocks))
        return lambda i: self._products(*products(i))

    def _squared_norm(self, prototype: Tensor) -> Tensor:
        return self.X._squared_norm(prototype)

    def _block_norms(self, blocks: Blocks, prototype: Tensor) -> Tensor:
        return self.X._block_norms(self._of_samples(blocks), prototype).repeat_interleave(self.classes)

    def _line_norms(self, prototype: Tensor) -> tuple[Tensor, Tensor]:
        rows, columns = self.X._line_norms(prototype)
        return rows.repeat_interleave(self.classes), columns.repeat(self.classes)
