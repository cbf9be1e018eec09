"""A data matrix with centred columns and a column of ones, without a copy."""

import torch
from torch import Tensor

from ._base import Operator
from ._dense import Dense
from ._sparse import Sparse


class WithIntercept(Operator):
    """(X − shift, 1), a constant on the CPU. If X is sparse, `shift` (columns,) is 0 but for columns that are full.

    Only `solve`'s steps by rows take it, with no finish and no gradient. A row of X has at most LONGEST_ROW entries.
    """

    def __init__(self, X: Dense | Sparse, shift: Tensor) -> None:
        self.X, self.shift, self.shape = X, shift, (X.shape[0], X.shape[1] + 1)

    def forward(self, x: Tensor) -> Tensor:
        w = x[..., :-1]
        return self.X.forward(w) + (x[..., -1:] - (w * self.shift).sum(-1, keepdim=True))

    def adjoint(self, y: Tensor) -> Tensor:
        total = y.sum(-1, keepdim=True)
        return torch.cat([self.X.adjoint(y) - total * self.shift, total], -1)

    def _tensors(self) -> list[Tensor]:
        return [self.X.values]

    def _prepared(self, prototype: Tensor) -> Operator:
        return self

    def _line_norms(self, prototype: Tensor) -> tuple[Tensor, Tensor]:
        """By expanding the squares, which is inexact for a column that is nearly constant."""
        (rows, columns), (m, _), shift = self.X._line_norms(prototype), self.shape, self.shift
        rows = rows.square() - 2 * self.X.forward(shift) + shift.square().sum()
        columns = columns.square() - 2 * shift * self.X.adjoint(shift.new_ones(m)) + m * shift.square()
        return (rows.clamp(min=0) + 1).sqrt(), torch.cat([columns.clamp(min=0), shift.new_full((1,), m)]).sqrt()
