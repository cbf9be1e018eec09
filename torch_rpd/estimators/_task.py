"""A model's problem apart from the penalty, and its solutions in the coordinates of the data."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from .. import functions as fn
from .._support.memory import _capacity, require_memory
from .._support.tensors import from_numpy
from .._torch.fits.blocks import OnHost
from ..operators import Operator
from ..operators._convert import as_operator
from ..operators._dense import Dense
from ..operators._intercept import WithIntercept
from ..operators._sparse import Sparse
from ._logits import Logits
from ._samples import Samples

# In place of an infinite intercept: float64 rounds exp(−750) to 0.
CERTAIN = 750.0
# X goes to a device whole if it takes at most this share of its memory.
_MOST_SHARE = 0.5


class Task(NamedTuple):
    """The model has several outputs, each with a row of coefficients. Those that `is_solved` marks are a batch.

    The others have coefficients 0. `offsets` (outputs,) is added to the intercepts, and `constants` to the objectives.
    `samples.targets` is (rows, solved outputs), and the weights add up to 1. If `is_joint`, the solved outputs are one
    problem. `rounding` bounds how far the suboptimality may be from that on the user's data.
    """

    samples: Samples
    A: Operator
    loss: fn.Function
    is_solved: np.ndarray
    offsets: np.ndarray
    constants: np.ndarray | float = 0.0
    is_joint: bool = False
    rounding: np.ndarray | float = 0.0

    @property
    def prototype(self) -> Tensor:
        return self.A._tensors()[0]

    @property
    def problems(self) -> int:
        return 1 if self.is_joint else int(self.is_solved.sum())


class Fit(NamedTuple):
    """For one alpha. `coef` is (outputs, features), and `objective` and `gap` have one entry if the task is joint.

    `point` is the solver's x and y, and `failure` says why it did not converge.
    """

    coef: np.ndarray
    intercept: np.ndarray
    objective: np.ndarray
    gap: np.ndarray
    epochs: int = 0
    point: tuple[Tensor, Tensor] | None = None
    failure: str = ""


def stored_matrix(samples: Samples, device: torch.device) -> Dense | Sparse:
    A = samples.A
    if not sparse.issparse(A):
        return Dense((A if isinstance(A, Tensor) else from_numpy(A)).to(device))
    matrix, _ = as_operator("X", A)
    assert isinstance(matrix, Sparse)
    return Sparse(matrix.values.to(device), matrix.indptr, matrix.indices.to(device), A.shape[1])


def matrix_of(samples: Samples, device: torch.device, may_stream: bool, classes: int | None = None) -> Operator:
    """With `classes`, the logits. X stays on the host if it `may_stream`, and would take much of the device."""
    X, is_streamed = samples.A, False
    if device.type != "cpu" and not isinstance(X, Tensor):
        size = X.size * (2 * (X.dtype.itemsize + 4) if sparse.issparse(X) else X.dtype.itemsize)
        is_streamed = may_stream and size > _MOST_SHARE * _capacity(device)
        if not is_streamed:
            require_memory("X", size, device, 'use a smooth loss, whose X can stay on the host, or device="cpu"')
    stored = stored_matrix(samples, torch.device("cpu") if is_streamed else device)
    A = WithIntercept(stored, from_numpy(samples.shift).to(stored.values.device)) if samples.lacks_intercept else stored
    whole = A if classes is None else Logits(A, classes)
    return OnHost(whole, device) if is_streamed else whole


def tensor_like(values: np.ndarray, prototype: Tensor) -> Tensor:
    """In the dtype of the data, since a wider one would have the solver copy it."""
    return from_numpy(values).to(prototype.dtype).contiguous().to(prototype.device)


def to_coefficients(task: Task, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and intercepts of all outputs, from the solver's x (problems, columns)."""
    shift, is_solved = task.samples.shift, task.is_solved
    coef, intercept = np.zeros((len(is_solved), len(shift)), shift.dtype), task.offsets.astype(float)
    columns = task.samples.columns
    x = x.reshape(columns, -1).T if task.is_joint else x.reshape(is_solved.sum(), columns)
    coef[is_solved] = x[:, : len(shift)]
    if x.shape[1] > len(shift):
        intercept[is_solved] += x[:, -1] - coef[is_solved].astype(float) @ shift
    if task.is_joint:
        intercept[is_solved] -= intercept[is_solved].mean()  # a softmax leaves their sum open
    return coef, intercept.astype(shift.dtype)


def from_coefficients(task: Task, coef: np.ndarray, intercept: np.ndarray) -> np.ndarray:
    """The reverse of `to_coefficients`. An output that had no fit starts at 0."""
    x, shift = coef, task.samples.shift
    if task.samples.columns > len(shift):
        had_fit = coef.any(1) | (abs(intercept) != CERTAIN)
        x = np.column_stack([coef, had_fit * (intercept + coef @ shift - task.offsets)])
    return x[task.is_solved].T.reshape(1, -1) if task.is_joint else x[task.is_solved]
