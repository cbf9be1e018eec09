"""The passes over A that scaling needs, with NumPy arrays of shape (items or 1, size) on both ends."""

import functools
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from .._cpu.linalg.matrix import add_adjoint_squares, multiply, multiply_squares
from .._cpu.linalg.rows import own
from .._cpu.linalg.storage import Matrix, of_item
from .._native import threads
from .._native.annotations import Indices, Integers, Table, Vector
from .._native.memory import padded_length
from .._native.routines import entry_point
from .._problem.host import HostProblem
from .._problem.problem import Saddle
from .._support.tensors import Shape, Value, count_items, download, to_numpy, upload
from .._torch import slabs
from ..operators._dense import Dense
from ..operators._sparse import Sparse

_PLAIN, _BY_ROW, _BY_COLUMN = range(3)


def on_host(value: Value, batch: Shape, item_dims: int = 1) -> np.ndarray | float:
    """A tensor as float64 with one leading dimension, of size 1 if the batch shares it. A number stays one."""
    if not isinstance(value, Tensor):
        return value
    array = to_numpy(value).astype(np.float64, copy=False)
    item = (1,) * (item_dims - array.ndim) + array.shape[-item_dims:]
    if array.size == count_items(item) and count_items(array.shape[:-item_dims]) == 1:
        return array.reshape(1, *item)
    whole = array if array.shape[:-item_dims] == batch else np.broadcast_to(array, (*batch, *item))
    return whole.reshape(count_items(batch), *item)


def as_batch(array: np.ndarray, batch: Shape, prototype: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """The reverse of `on_host`."""
    shaped = np.ascontiguousarray(array[0] if len(array) == 1 else array.reshape(*batch, array.shape[-1]))
    return upload(torch.from_numpy(shaped).to(dtype or prototype.dtype), prototype.device)


class Products(Protocol):
    def squared_norms(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the rows and of the columns."""

    def column_counts(self) -> np.ndarray:
        """The entries that each column stores."""

    def multiply(self, x: np.ndarray) -> np.ndarray: ...

    def squares_by_row(self, weights: np.ndarray) -> np.ndarray:
        """Σ_c A_jc²·weights[c]."""

    def squares_by_column(self, weights: np.ndarray) -> np.ndarray:
        """Σ_j A_jc²·weights[j]."""


@entry_point
def _products(A: Matrix, addresses: Integers, task: int, rows: Table, columns: Table, start: int, stop: int) -> None:
    """For _BY_COLUMN, `rows` ends in a row of norms for each item, after the weights."""
    for b in range(start, stop):
        matrix = of_item(A, addresses, b)
        if task == _PLAIN:
            multiply(matrix, rows, b, columns, own(columns, b))
        elif task == _BY_ROW:
            multiply_squares(matrix, rows, b, columns, own(columns, b))
        else:
            weights = len(rows) - len(columns)
            add_adjoint_squares(matrix, columns, b, rows, b if weights > 1 else 0, weights + b)


@entry_point
def _count(indices: Indices, counts: Vector) -> None:
    for column in indices:
        counts[column] += 1


def count_columns(indices: np.ndarray, columns: int) -> np.ndarray:
    """Unlike np.bincount, this does not copy the indices."""
    counts = np.zeros(columns)
    _count(indices.view(np.uint32), counts)
    return counts


class HostProducts:
    def __init__(self, problem: HostProblem) -> None:
        self.problem = problem  # it keeps the memory at those addresses alive
        self.A, self.addresses, self.pattern = problem.team_arrays.A, problem.arrays.addresses, problem.matrix.pattern

    def _run(self, task: int, rows: np.ndarray, columns: np.ndarray, items: int) -> None:
        call = functools.partial(_products, self.A, self.addresses, task, rows, columns)
        threads.run(call, threads.split(items, items * self.A.entries / 4))

    def _by_row(self, task: int, given: np.ndarray) -> np.ndarray:
        items, columns = max(len(given), len(self.addresses)), np.zeros((len(given), padded_length(self.A.n)))
        rows, columns[:, : self.A.n] = np.empty((items, self.A.m)), given
        self._run(task, rows, columns, items)
        return rows

    def _by_column(self, weights: np.ndarray | float, given: int) -> tuple[np.ndarray, np.ndarray]:
        items = max(given, len(self.addresses))
        rows, columns = np.empty((given + items, self.A.m)), np.zeros((items, padded_length(self.A.n)))
        rows[:given] = weights
        self._run(_BY_COLUMN, rows, columns, items)
        return rows[given:], columns[:, : self.A.n]

    def squared_norms(self) -> tuple[np.ndarray, np.ndarray]:
        return self._by_column(1.0, 1)

    def column_counts(self) -> np.ndarray:
        if self.pattern is None:
            return np.full((1, 1), float(self.A.m))
        counts = count_columns(self.pattern[1], self.A.n)
        counts[-1] += self.A.m if self.A.shift else 0
        return counts[None]

    def multiply(self, x: np.ndarray) -> np.ndarray:
        return self._by_row(_PLAIN, x)

    def squares_by_row(self, weights: np.ndarray) -> np.ndarray:
        return self._by_row(_BY_ROW, weights)

    def squares_by_column(self, weights: np.ndarray) -> np.ndarray:
        return self._by_column(weights, len(weights))[1]


class TensorProducts:
    """On any device. For an operator, only the norms and `multiply` are defined."""

    def __init__(self, saddle: Saddle) -> None:
        self.saddle, self.A = saddle, saddle.A

    def _arrays(self, *vectors: tuple[Tensor, int]) -> list[np.ndarray]:
        found = download([v for v, _ in vectors])
        return [on_host(v, self.saddle.batch) + np.zeros((1, size)) for v, (_, size) in zip(found, vectors)]

    def _tensor(self, array: np.ndarray) -> Tensor:
        return as_batch(array, self.saddle.batch, self.saddle.prototype)

    def _matrix(self) -> Dense | Sparse:
        assert isinstance(self.A, (Dense, Sparse))
        return self.A

    def squared_norms(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = self._arrays(*zip(self.A._line_norms(self.saddle.prototype), self.A.shape))
        return rows**2, columns**2

    def column_counts(self) -> np.ndarray:
        if not isinstance(self.A, Sparse):
            return np.full((1, 1), float(self.A.shape[0]))
        return self._arrays((torch.bincount(self.A.indices, minlength=self.A.shape[1]), self.A.shape[1]))[0]

    def multiply(self, x: np.ndarray) -> np.ndarray:
        return self._arrays((self.A.forward(self._tensor(x)), self.A.shape[0]))[0]

    def squares_by_row(self, weights: np.ndarray) -> np.ndarray:
        return self._arrays((slabs.squares_by_row(self._matrix(), self._tensor(weights)), self.A.shape[0]))[0]

    def squares_by_column(self, weights: np.ndarray) -> np.ndarray:
        return self._arrays((slabs.squares_by_column(self._matrix(), self._tensor(weights)), self.A.shape[1]))[0]
