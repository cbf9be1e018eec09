"""The data matrix in blocks of rows. Block i of p has every p-th row, so that sorted data gives like blocks."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._problem.measure import Reductions
from ..._support.tensors import upload
from ...operators import MatrixProduct, Operator
from ...operators._dense import Dense
from ...operators._intercept import WithIntercept
from ...operators._sparse import Sparse
from ..slabs import Matrix, column_gram, gathered, slabs

# A column whose mean is this many times its spread, in squares, is centred before the products and not after them.
_LARGE_MEAN = 100.0


class OnHost(Operator):
    """A map whose data stays in host memory, in a problem on `device`. The steps fetch it a block at a time."""

    def __init__(self, A: Operator, device: torch.device) -> None:
        self.A, self.shape, self.prototype = A, A.shape, torch.empty(0, dtype=A._tensors()[0].dtype, device=device)

    def forward(self, x: Tensor) -> Tensor:
        return upload(self.A.forward(x.cpu()), x.device)

    def adjoint(self, y: Tensor) -> Tensor:
        return upload(self.A.adjoint(y.cpu()), y.device)

    def _tensors(self) -> list[Tensor]:
        return [self.prototype]

    def _prepared(self, prototype: Tensor) -> Operator:
        return self

    def _line_norms(self, prototype: Tensor) -> tuple[Tensor, Tensor]:
        rows, columns = self.A._line_norms(prototype.cpu())
        return upload(rows, prototype.device), upload(columns, prototype.device)


class Data(NamedTuple):
    """The map is W ↦ XW for K `columns`, or with a `shift`, W ↦ (X − shift, 1)·W. X may be in host memory."""

    X: Matrix
    shift: Tensor | None
    columns: int

    @staticmethod
    def of(A: Operator) -> "Data | None":
        A = A.A if isinstance(A, OnHost) else A
        X, columns = (A.X, A.columns) if isinstance(A, MatrixProduct) else (A, 1)
        X, shift = (X.X, X.shift) if isinstance(X, WithIntercept) else (X, None)
        return Data(X, shift, columns) if isinstance(X, (Dense, Sparse)) and not X.batch_shape else None

    @property
    def features(self) -> int:
        return self.X.shape[1] + (self.shift is not None)


class Block:
    """Some rows of X, on the device. `shift` is that of `Data`; if `is_centred`, it has been subtracted."""

    def __init__(self, X: Matrix, shift: Tensor | None, is_centred: bool) -> None:
        self.X, self.shift, self.is_centred = X, shift, is_centred

    def centred(self) -> "Block":
        X, shift = self.X, self.shift
        if shift is None or self.is_centred:
            return self
        return Block(X.with_values(X.values - (shift[X.indices] if isinstance(X, Sparse) else shift)), shift, True)

    def forward(self, W: Tensor) -> Tensor:
        """(n, C) → (C, rows)."""
        if self.shift is None:
            return self.X.forward(W.mT).contiguous()
        intercept = W[-1] if self.is_centred else W[-1] - self.shift @ W[:-1]
        return self.X.forward(W[:-1].mT).contiguous().add_(intercept[:, None])

    def adjoint(self, y: Tensor) -> Tensor:
        """(C, rows) → (n, C)."""
        product = self.X.adjoint(y).mT
        if self.shift is None:
            return product.contiguous()
        total = y.sum(1)
        return torch.cat([product if self.is_centred else product.addr_(self.shift, total, alpha=-1), total[None]])

    def squares(self) -> "Block":
        """The entries' squares."""
        X = self.centred().X
        return Block(X.with_values(X.values.square()), self.shift, True)

    def gram(self, weights: Tensor) -> Tensor:
        """Xᵀ·diag(weights)·X, (n, n)."""
        own = self.centred()
        gram = column_gram(own.X, weights)
        if self.shift is None:
            return gram
        last = own.adjoint(weights[None])
        return torch.cat([torch.cat([gram, last[:-1].mT]), last], 1)


class Blocks:
    """It holds a copy of a sparse X, and views of a dense one. X on another device is fetched a block at a time.

    After `measure`, `column_squares` (n,) are the squared norms over all processes' rows. For each block,
    `row_squares` (rows,) are those of its rows, and `leverages` the same with the columns scaled to equal norms.
    """

    def __init__(self, data: Data, count: int, prototype: Tensor) -> None:
        X, self.count, self.prototype, self.features = data.X, count, prototype, data.features
        self.device = prototype.device
        self.shift = None if data.shift is None else upload(data.shift, self.device)
        self.rows = [slice(first, None, count) for first in range(count)]
        self.parts = [_some_rows(X, rows) for rows in self.rows] if count > 1 else [X]
        self.is_centred = self.centres_first = False
        if isinstance(X, Sparse) and data.shift is not None:
            self.parts, self.is_centred = [Block(part, data.shift, False).centred().X for part in self.parts], True

    def _on_device(self, part: Matrix) -> Block:
        if part.values.device != self.device:
            values = upload(part.values.contiguous(), self.device)
            if isinstance(part, Sparse):
                part = Sparse(values, part.indptr, upload(part.indices, self.device), part.shape[1])
            else:
                part = Dense(values)
        block = Block(part, self.shift, self.is_centred)
        return block.centred() if self.centres_first else block

    def __getitem__(self, index: int) -> Block:
        return self._on_device(self.parts[index])

    def _squares(self, index: int) -> list[tuple[slice, Matrix]]:
        """Slabs whose squares are small temporaries. A sparse block is not cut, as each slab would cost n."""
        part = self.parts[index]
        return list(slabs(part, 0 if isinstance(part, Sparse) else part.values.numel() / 2))

    def measure(self, team: Reductions, has_leverages: bool) -> None:
        """In one pass, so the leverages go by the columns' norms so far."""
        total, seen = self.prototype.new_zeros(self.features, 1), 0
        self.row_squares, self.leverages, ones = list[Tensor](), list[Tensor](), torch.ones_like(total)
        for index in range(self.count):
            plain, scaled = [], []
            for _, slab in self._squares(index):
                squares, seen = self._on_device(slab).squares(), seen + slab.shape[0]
                total += squares.adjoint(total.new_ones(1, slab.shape[0]))
                plain.append(squares.forward(ones)[0])
                scaled += [squares.forward((seen / total).nan_to_num(0.0, 0.0))[0]] if has_leverages else []
            self.row_squares.append(torch.cat(plain))
            self.leverages += [torch.cat(scaled).nan_to_num(0.0, 0.0)] if has_leverages else []
        self.column_squares = team.totals(total[:, 0])[0]
        if self.shift is not None:
            bound = _LARGE_MEAN / max(team.count(seen), 1) * self.column_squares[:-1]
            self.centres_first = bool((self.shift.square() > bound).any())

    def diagonal(self, weights: list[Tensor]) -> Tensor:
        """Of Xᵀ·diag(weights)·X over this process's rows, (n, 1)."""
        total = self.prototype.new_zeros(self.features, 1)
        for index, own in enumerate(weights):
            for rows, slab in self._squares(index):
                total += self._on_device(slab).squares().adjoint(own[None, rows])
        return total

    def gram(self, weights: np.ndarray) -> Tensor:
        """Xᵀ·diag(weights)·X over this process's rows, given block by block. It reads only those with a weight."""
        total, ends = (
            self.prototype.new_zeros(self.features, self.features),
            np.cumsum([part.shape[0] for part in self.parts]),
        )
        for part, own in zip(self.parts, np.split(weights, ends[:-1])):
            if len(rows := np.flatnonzero(own)):
                some = gathered(part, rows, upload(torch.from_numpy(rows), part.values.device))
                total += self._on_device(some).gram(upload(torch.from_numpy(own[rows]).to(total.dtype), self.device))
        return total


def _some_rows(X: Matrix, rows: slice) -> Matrix:
    if isinstance(X, Dense):
        return Dense(X.values[rows])
    numbers = np.arange(X.shape[0])[rows]
    return gathered(X, numbers, X.indices)


def coprime(count: int, classes: int) -> int:
    """Labels that come in turn must not fall into step with the blocks."""
    return next(number for number in range(count, 2 * count + classes) if math.gcd(number, classes) == 1)
