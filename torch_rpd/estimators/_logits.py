"""The linear map of a multinomial model: W ↦ XW for W (features, classes), both flattened by rows."""

from typing import Any

import numpy as np
from scipy import sparse
from torch import Tensor

from .._formulas.blocks import Blocks
from .._support.tensors import from_numpy
from .._torch.fits.steps import epoch_cost, suits_a_gram_matrix
from ..operators import MatrixProduct, Operator
from ..operators._sparse import Sparse

# The CPU kernels need the map as a matrix. Up to the first number of nonzeros they beat the torch calls of an epoch,
# and have the finish. The second is 400 MB in float64.
_FEW_NONZEROS, _MOST_NONZEROS = 2**20, 2**25
# A nonzero costs them as much as this many multiplications in a product, given that they take half the epochs.
_ROW_COST = 20
# A column with a smaller share of nonzeros has a mean of at most twice its standard deviation.
_NEARLY_FULL = 0.8


def _nonzeros(X: np.ndarray) -> float:
    """From about a thousand rows."""
    some = X[:: 1 + len(X) // 1000]
    return np.count_nonzero(some) * len(X) / len(some)


def for_the_kernels(X: Any, weights: np.ndarray, classes: int) -> Any:
    """X as CSR if steps on single rows suit it better than matrix products, as it is small, wide or sparse; else None.

    Nearly full columns are stored whole, so that they can be centred.
    """
    (m, n), nonzeros = X.shape, classes * (X.size if sparse.issparse(X) else _nonzeros(X))
    is_slower = suits_a_gram_matrix(m, n, X.size, classes) and _ROW_COST * nonzeros > epoch_cost(m, n, X.size, classes)
    if nonzeros > _MOST_NONZEROS or (is_slower and nonzeros > _FEW_NONZEROS):
        return None
    if sparse.issparse(X):
        return X
    is_stored = X != 0
    is_stored |= np.einsum("i,ij->j", weights, is_stored) > _NEARLY_FULL * weights.sum()
    pattern = sparse.csr_array(is_stored)
    return sparse.csr_array((X[is_stored], pattern.indices, pattern.indptr), X.shape)


def written_out(X: Any, classes: int) -> Operator:
    """The Kronecker product of a CSR matrix and the identity."""
    samples, features = X.shape
    rows = X[np.arange(samples).repeat(classes)]
    indices = np.tile(np.arange(classes, dtype=np.int32), samples).repeat(np.diff(rows.indptr))
    indices += classes * rows.indices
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


class Logits(MatrixProduct):
    """X may be any operator of the estimators, such as one that adds the intercept as it is read."""

    def __init__(self, X: Any, classes: int) -> None:
        self.X, self.columns, self.shape = X, classes, (X.shape[0] * classes, X.shape[1] * classes)

    def _times(self, v: Tensor, transposed: bool) -> Tensor:
        product = self.X.adjoint if transposed else self.X.forward
        return product(v.unflatten(-1, (-1, self.columns)).mT).mT.flatten(-2)

    def _prepared(self, prototype: Tensor) -> MatrixProduct:
        return self

    def _as_matrix(self, prototype: Tensor) -> None:
        """`for_the_kernels` has decided against that."""
