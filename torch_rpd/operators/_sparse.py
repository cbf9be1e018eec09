"""A sparse matrix in compressed rows."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._formulas.blocks import Blocks
from .._support.internals import is_legacy_batched
from .._support.modes import outside_the_graph, plain_tensors
from .._support.tensors import from_numpy, is_readable, to_numpy, upload
from ._base import Operator, Products
from ._dense import block_norms, count_device_blocks
from ._derivative import by_adjoint, has_derivative

# Up to this many entries, work in proportion to the matrix's area is negligible.
_SMALL = 2**20


class Sparse(Operator):
    """Row i has `values[..., k]` in column `indices[k]` for indptr[i] ≤ k < indptr[i + 1].

    `indptr` is int64 and on the CPU; `indices` is int32, in range, and has no repeats within a row. Only `solve` takes
    a batch of values, and only the package itself makes one.
    """

    def __init__(self, values: Tensor, indptr: Tensor, indices: Tensor, columns: int) -> None:
        self.values, self.indptr, self.indices = values, indptr, indices
        self.shape, self.batch_shape = (indptr.shape[0] - 1, columns), tuple(values.shape[:-1])
        self._row_indices: Tensor | None = None

    def rows(self) -> Tensor:
        """The row of each value."""
        if self._row_indices is None:
            counts = upload(self.indptr.diff(), self.indices.device)
            self._row_indices = torch.repeat_interleave(counts, output_size=self.indices.shape[0])
        return self._row_indices

    def with_values(self, values: Tensor) -> "Sparse":
        return Sparse(values, self.indptr, self.indices, self.shape[1])

    def to_dense(self) -> Tensor:
        (m, n), values = self.shape, self.values
        flat = values.new_zeros(*self.batch_shape, m * n).index_copy(-1, self.rows() * n + self.indices, values)
        return flat.reshape(*self.batch_shape, m, n)

    def diagonal(self) -> Tensor:
        """(..., n), of a square matrix."""
        own = torch.where(self.rows() == self.indices, self.values, 0.0)
        return own.new_zeros(*self.batch_shape, self.shape[0]).index_add(-1, self.rows(), own)

    def to_scipy(self) -> Any:
        """A SciPy view of the same memory."""
        from scipy.sparse import csr_array

        indptr = to_numpy(self.indptr)
        narrow = indptr.astype(np.int32) if indptr[-1] < 2**31 else indptr
        return csr_array((to_numpy(self.values), to_numpy(self.indices), narrow), shape=self.shape)

    def _product(self, v: Tensor, transposed: bool) -> Tensor:
        size = self.shape[transposed]
        is_large = not self.batch_shape and self.values.shape[0] > 4096
        is_plain = is_large and is_readable(v) and is_readable(self.values) and not is_legacy_batched(v)
        if is_plain and not has_derivative(self.values):
            # Gathering would make temporaries as large as the matrix.
            if has_derivative(v):
                return by_adjoint(
                    v, *[functools.partial(self._product, transposed=t) for t in (transposed, not transposed)]
                )
            matrix = self.to_scipy().T if transposed else self.to_scipy()
            columns = to_numpy(v.to(self.values.dtype).reshape(-1, v.shape[-1])).T
            return torch.from_numpy((matrix @ columns).T).to(v.dtype).reshape(*v.shape[:-1], size)
        source, target = (self.rows(), self.indices.long()) if transposed else (self.indices.long(), self.rows())
        terms = v.index_select(-1, source) * self.values
        return terms.new_zeros(*terms.shape[:-1], size).index_add(-1, target, terms)

    def forward(self, x: Tensor) -> Tensor:
        return self._product(x, False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._product(y, True)

    def _tensors(self) -> list[Tensor]:
        return [self.values]

    def _prepared(self, prototype: Tensor) -> "Sparse":
        return self.with_values(self.values.to(prototype.dtype))

    def _as_matrix(self, prototype: Tensor) -> Operator:
        return self

    def _squared_norm(self, prototype: Tensor) -> Tensor:
        return self._block_norms(Blocks(((self.shape[0], 1),)), prototype).amax(-1)

    def _default_blocks(self) -> int:
        """A step costs n however short its rows are, so very short rows are gathered into about n nonzeros."""
        (m, n), nonzeros = self.shape, self.values.shape[-1]
        if not self.values.is_cpu:
            return count_device_blocks(nonzeros, 32 * n)
        return m if m * n <= max(32 * nonzeros, _SMALL) else nonzeros // n

    def _row_blocks(self, blocks: Blocks) -> Callable[[int], "Sparse"]:
        with plain_tensors():
            edges, indptr = blocks.edges().tolist(), self.indptr.numpy()
        parts = self.values.split(np.diff(indptr[edges]).tolist(), -1)

        def block(i: int) -> Sparse:
            local = indptr[edges[i] : edges[i + 1] + 1]
            return Sparse(parts[i], from_numpy(local - local[0]), self.indices[local[0] : local[-1]], self.shape[1])

        return block

    def _split(self, blocks: Blocks) -> Callable[[int], Products]:
        rows = self._row_blocks(blocks)
        return lambda i: rows(i)._products()

    def _block_norms(self, blocks: Blocks, prototype: Tensor) -> Tensor:
        (m, n), values = self.shape, self.values
        if blocks.number >= m or not values.shape[-1]:
            return self.with_values(values * values).forward(values.new_ones(n))
        if self.batch_shape:
            norms = [self.with_values(own)._block_norms(blocks, prototype) for own in values.flatten(0, -2)]
            return torch.stack(norms).reshape(*self.batch_shape, m)
        if not values.is_cpu:
            return self._block_norms_unread(blocks)
        return outside_the_graph(self._norms_of_several_rows, blocks)

    def _norms_of_several_rows(self, blocks: Blocks) -> Tensor:
        (m, n), values = self.shape, self.values
        # Number the (block, column) pairs that occur.
        with plain_tensors():
            edges, indptr = blocks.edges(), self.indptr.numpy()
            owner = np.repeat(np.arange(blocks.number), np.diff(indptr[edges]))
            keys = owner * n + self.indices.numpy()
        if blocks.number * n <= 4 * len(keys):  # a table of all pairs is then quicker than sorting
            occurs = np.bincount(keys, minlength=blocks.number * n) > 0
            pairs, pair = np.flatnonzero(occurs), (occurs.cumsum() - 1)[keys]
        else:
            pairs, pair = np.unique(keys, return_inverse=True)
        place = pair - np.searchsorted(pairs, np.arange(blocks.number) * n)[owner]
        width = int(place.max()) + 1
        if m * width <= max(4 * values.shape[0], _SMALL):
            # A block's empty columns do not change its norm.
            packed = values.new_zeros(m, width).index_put((self.rows(), from_numpy(place)), values)
            return block_norms(packed, blocks)
        return self._gershgorin(from_numpy(pair), len(pairs))

    def _block_norms_unread(self, blocks: Blocks) -> Tensor:
        """`_block_norms` on an accelerator, where finding a block's empty columns would mean waiting for it."""
        (m, n), values = self.shape, self.values
        room = max(4 * values.shape[0], _SMALL)
        if m * n <= room:
            return block_norms(self.to_dense(), blocks)
        with plain_tensors():
            counts = upload(from_numpy(np.diff(self.indptr.numpy()[blocks.edges()])), values.device)
        pair = torch.repeat_interleave(counts, output_size=values.shape[0]) * n + self.indices
        if blocks.number * n <= room:
            return self._gershgorin(pair, blocks.number * n)
        return self._gershgorin(torch.searchsorted(pair.sort().values, pair), values.shape[0])

    def _gershgorin(self, pair: Tensor, pairs: int) -> Tensor:
        """diag(|A_i|·|A_i|ᵀ·1) − A_i·A_iᵀ is diagonally dominant. `pair` numbers each value's (block, column)."""
        size = self.values.abs()
        column_sums = size.new_zeros(pairs).index_add(0, pair, size)
        return size.new_zeros(self.shape[0]).index_add(0, self.rows(), size * column_sums[pair])

    def _line_norms(self, prototype: Tensor) -> tuple[Tensor, Tensor]:
        squares = self.with_values(self.values.detach().square())
        rows, columns = (self.values.new_ones(size) for size in self.shape)
        return squares.forward(columns).sqrt(), squares.adjoint(rows).sqrt()
