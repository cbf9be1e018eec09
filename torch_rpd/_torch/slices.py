"""Solves with a slice of a Gram matrix for each item of a batch."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._cpu.linalg.cholesky import table_shape
from .._cpu.linalg.slices import SliceTables, factorise_slices, solve_slices
from .._formulas.limits import MOST_KEPT_BYTES
from .._native import threads
from .._native.memory import aligned
from .._support.tensors import as_array

Solver = Callable[[Tensor], Tensor]


def _by_kernels(gram: Tensor, shift: Tensor, mask: Tensor) -> Solver:
    """Each at its own order, where torch would pad them all to the largest and spend more on its calls than on them."""
    masks, size = as_array(mask), mask.shape[-1]
    orders = np.count_nonzero(masks, -1).astype(np.int64)
    heights, widths = (np.ascontiguousarray(v, np.int64) for v in table_shape(orders))  # type: ignore[arg-type]
    ends, squares = np.cumsum(heights * widths), orders * orders.astype(float)
    rows = np.empty((len(masks), size + 1), np.int64)
    own = SliceTables(aligned(int(ends[-1])), ends - heights * widths, heights, widths, orders, rows)
    matrices = as_array(gram).reshape(-1, size, size), as_array(shift).reshape(-1, size)
    threads.spread(factorise_slices, (own, *matrices, masks), len(masks), float(squares @ (orders / 24 + 1)) / 4)

    def solve(goal: Tensor) -> Tensor:
        found = np.empty(masks.shape)
        threads.spread(solve_slices, (own, as_array(goal), found), len(masks), float(squares.sum()) / 8)
        return torch.from_numpy(found)

    return solve


def _by_torch(gram: Tensor, shift: Tensor, mask: Tensor, order: int) -> Solver:
    """Padded with the identity to this order."""
    rows = (~mask).to(torch.uint8).argsort(dim=-1, stable=True)[:, :order]
    is_used, size = mask.gather(1, rows), mask.shape[-1]
    places = (rows.unsqueeze(-1) * size + rows.unsqueeze(-2)).flatten(1)
    matrix = gram.flatten(-2).expand(len(mask), -1).gather(1, places).unflatten(1, (order, order))
    matrix = matrix * (is_used.unsqueeze(-1) & is_used.unsqueeze(-2))
    matrix.diagonal(0, -2, -1).add_(torch.where(is_used, shift.expand(mask.shape).gather(1, rows), 1.0))
    L = torch.linalg.cholesky_ex(matrix).L

    def solve(goal: Tensor) -> Tensor:
        own = torch.where(is_used, goal.gather(1, rows), 0.0).unsqueeze(-1)
        # On a GPU, cholesky_solve waits for a status.
        own = torch.linalg.solve_triangular(L.mT, torch.linalg.solve_triangular(L, own, upper=False), upper=True)
        return torch.zeros_like(goal).scatter_(1, rows, own.squeeze(-1))

    return solve


class Slices:
    """(gram + diag(shift))⁻¹ on the rows and columns of `mask` (items, k), of which an item has `order` at most.

    `gram` is (k, k) and `shift` (k,), or they have the items' dimension too. Factors that are too large to keep are
    made anew for each solve, some items at a time.
    """

    def __init__(self, gram: Tensor, shift: Tensor, mask: Tensor, order: int) -> None:
        self.gram, self.shift, self.mask, self.order = gram, shift, mask, max(order, 1)
        self.at_once = max(MOST_KEPT_BYTES // (8 * (self.order + 16) ** 2), 1)
        self.kept = self._solver(slice(None)) if len(mask) <= self.at_once else None

    def _solver(self, items: slice) -> Solver:
        gram = self.gram if self.gram.dim() == 2 else self.gram[items]
        own = gram, self.shift if self.shift.dim() == 1 else self.shift[items], self.mask[items]
        return _by_kernels(*own) if gram.is_cpu else _by_torch(*own, self.order)

    def solve(self, goal: Tensor) -> Tensor:
        """Entries of `goal` (items, k) outside the mask are ignored, and are 0 in the result."""
        if self.kept is not None:
            return self.kept(goal)
        parts = [slice(start, start + self.at_once) for start in range(0, len(goal), self.at_once)]
        return torch.cat([self._solver(items)(goal[items]) for items in parts])
