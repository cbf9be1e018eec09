"""Maps of the same x, one below another."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._formulas.blocks import Blocks
from .._support.checks import join_batches
from .._support.modes import plain_tensors
from .._support.tensors import Shape, count_items
from ._algebra import Scaled
from ._base import Operator, Products, widest_first
from ._convert import as_finite_operator
from ._dense import Dense
from ._grids import FiniteDifferences
from ._patterns import stacked, with_all_entries
from ._sparse import Sparse

# Beyond this, the zeros of a written-out part would cost more than the kernels save.
_MOST_DENSE_ENTRIES = 2**24


def repeats_of(blocks: Blocks) -> list[tuple[int, int]]:
    """For each block, the one that it stands for, and how many stand for that one.

    Empty blocks are further draws of the next block that has rows. They count in p, so a block with r draws has the
    probability r/p. Its dual step is r times as long, and it extrapolates x by q/r.
    """
    found: list[tuple[int, int]] = []
    for index, size in enumerate(blocks.sizes()):
        if size or index == blocks.number - 1:
            found += [(index, index + 1 - len(found))] * (index + 1 - len(found))
    return found


def grid_of(A: Operator) -> Shape:
    """The size of a grid, if A is its differences, a multiple of them, or a stack with such a part. Else ()."""
    if isinstance(A, Stack):
        return max([grid_of(part) for part in A._parts], key=len)
    return grid_of(A.source) if isinstance(A, Scaled) else A._size if isinstance(A, FiniteDifferences) else ()


def joined(parts: list[Tensor], item_dims: int) -> Tensor:
    """Concatenate along the first of the last `item_dims` dimensions, and broadcast those before them."""
    batch: Shape = join_batches({f"part {i}": tuple(v.shape[:-item_dims]) for i, v in enumerate(parts)})
    return torch.cat([v.expand(*batch, *v.shape[-item_dims:]) for v in parts], -item_dims)


class Stack(Operator):
    """Ax = (A_1 x, ..., A_k x), for `operators` with equally many columns: any mix of operators and matrices.

    `functions.Concat` gives each its own function. If all are dense, or all sparse, they are joined into one matrix
    for each call, so that the compiled kernels apply.
    """

    def __init__(self, operators: Sequence[Any]) -> None:
        if not isinstance(operators, (list, tuple)) or not operators:
            raise TypeError(f"Stack's operators must be a non-empty list, as in Stack([A, B]), got {operators!r}")
        self._parts = [as_finite_operator(f"Stack's part {i}", given) for i, given in enumerate(operators)]
        shapes = [part.shape for part in self._parts]
        if any([columns != shapes[0][1] for _, columns in shapes]):
            raise ValueError(f"Stack's operators must have equally many columns, got shapes {shapes}")
        self._rows = [rows for rows, _ in shapes]
        self.shape = (sum(self._rows), shapes[0][1])
        self.batch_shape = join_batches({f"Stack's part {i}": A.batch_shape for i, A in enumerate(self._parts)})

    def forward(self, x: Tensor) -> Tensor:
        return joined([part.forward(x) for part in self._parts], 1)

    def adjoint(self, y: Tensor) -> Tensor:
        first, *others = [part.adjoint(v) for part, v in zip(self._parts, y.split(self._rows, -1))]
        return sum(others, first)

    def _tensors(self) -> list[Tensor]:
        return [tensor for part in self._parts for tensor in part._tensors()]

    def _leading(self) -> list[Tensor]:
        return widest_first([tensor for part in self._parts for tensor in part._leading()])

    def _part_sizes(self, may_repeat: bool) -> list[int]:
        """A grid's differences cost little and converge slowly, so they get a third of the draws.

        On tomography in 20 subsets, 4 draws lowered the error of 20 epochs tenfold, and 20 draws by 10 to 300 times.
        """
        is_cheap = [not isinstance(part, Stack) and bool(grid_of(part)) for part in self._parts]
        repeats = max(is_cheap.count(False) // (2 * max(is_cheap.count(True), 1)) - 1, 0) * may_repeat
        return [size for rows, own in zip(self._rows, is_cheap) if rows for size in [0] * (repeats * own) + [rows]]

    def _prepared(self, prototype: Tensor) -> Operator:
        parts = [part._prepared(prototype) for part in self._parts]
        dense = [part.values for part in parts if isinstance(part, Dense)]
        sparse = [part for part in parts if isinstance(part, Sparse)]
        if len(dense) == len(parts):
            return Dense(joined(dense, 2))
        return stacked(sparse) if len(sparse) == len(parts) else _PreparedStack(parts, prototype)


class _PreparedStack(Stack):
    """A stack for one call, with the norms of its parts."""

    def __init__(self, parts: list[Operator], prototype: Tensor) -> None:
        super().__init__([part for part in parts if part.shape[0]] or parts[:1])
        self._norms = [part._squared_norm(prototype) for part in self._parts]

    def _prepared(self, prototype: Tensor) -> Operator:
        return self

    def _as_matrix(self, prototype: Tensor) -> Operator | None:
        parts = [part._as_matrix(prototype) for part in self._parts]
        matrices = [part for part in parts if isinstance(part, (Dense, Sparse))]
        if len(matrices) < len(parts):
            return None
        if not self.batch_shape:
            return stacked([part if isinstance(part, Sparse) else with_all_entries(part) for part in matrices])
        # A batch of matrices has to be dense.
        if count_items((*self.batch_shape, *self.shape)) > _MOST_DENSE_ENTRIES:
            return None
        return Dense(joined([part.values if isinstance(part, Dense) else part.to_dense() for part in matrices], 2))

    def _squared_norm(self, prototype: Tensor) -> Tensor:
        return sum(self._norms[1:], self._norms[0])

    def _norms_by_row(self) -> Tensor:
        return joined([v.unsqueeze(-1).expand(*v.shape, rows) for v, rows in zip(self._norms, self._rows)], 1)

    def _touched(self, blocks: Blocks) -> tuple[Tensor, Tensor]:
        """Block i has rows of the parts first[i]..stop[i]. In torch, which the compiler can trace."""
        edges, ends = (torch.tensor(sizes, device="cpu").cumsum(0) for sizes in ([0, *blocks.sizes()], self._rows))
        return torch.searchsorted(ends, edges[:-1], right=True), torch.searchsorted(ends, edges[1:]) + 1

    def _block_norms(self, blocks: Blocks, prototype: Tensor) -> Tensor:
        # Each of the k parts in a block gets a k-th of its norm, so a part's steps do not depend on another's scale.
        if blocks.number == 1:
            return len(self._parts) * self._norms_by_row()
        (first, stop), sizes = self._touched(blocks), torch.tensor(blocks.sizes(), device="cpu")
        counts = (stop - first).repeat_interleave(sizes, output_size=self.shape[0])
        return counts.to(prototype) * self._norms_by_row()

    def _split(self, blocks: Blocks) -> Callable[[int], Products]:
        if blocks.number == 1:
            return super()._split(blocks)
        with plain_tensors():
            edges, (first, stop) = blocks.edges().tolist(), [v.tolist() for v in self._touched(blocks)]

        def products(i: int) -> Products:
            if stop[i] - first[i] == 1 and edges[i + 1] - edges[i] == self._rows[first[i]]:
                return self._parts[first[i]]._products()
            touched, offset = Stack(self._parts[first[i] : max(stop[i], first[i] + 1)]), sum(self._rows[: first[i]])
            return touched._row_range(edges[i] - offset, edges[i + 1] - offset)

        return products

    def _line_norms(self, prototype: Tensor) -> tuple[Tensor, Tensor]:
        return self._norms_by_row().detach().sqrt(), self._squared_norm(prototype).detach().sqrt().unsqueeze(-1)
