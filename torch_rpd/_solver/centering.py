"""Taking the offsets out of the columns of A, where x has a free entry such as an intercept.

A column of timestamps is nearly parallel to the intercept's. Steps then make no progress along their difference, and no
residual shows it. With A_c − μ_c·A_k for column c and x_k + <μ, x> for the free entry k, h and Ax stay as they are.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._problem.problem import Saddle
from .._support.tensors import Value, is_number, to_numpy
from ..functions._terms import Family
from ..operators._dense import Dense
from ..operators._sparse import Sparse

# Any μ gives the same problem, so a sample of the rows is enough to find one.
_SAMPLE = 128
# A is copied for a column whose part along the free one is this many times the rest, in squares.
_LEAST_OFFSET = 100.0


class Centering(NamedTuple):
    """`offsets` is μ, (..., n) in float64, a constant."""

    saddle: Saddle
    free: int
    offsets: Tensor

    def moved(self, x: Tensor, sign: float) -> Tensor:
        """Into the centered problem, or with `sign` −1 back."""
        shift = sign * (self.offsets * x).sum(-1, keepdim=True)
        return x + (shift * (torch.arange(x.shape[-1], device=x.device) == self.free)).to(x.dtype)


def _sample(A: Dense | Sparse, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some rows, (..., rows, columns) in float64, and those columns. Of a sparse A, only columns that fill the rows."""
    (m, n), stride = A.shape, max(A.shape[0] // _SAMPLE, 1)
    if isinstance(A, Dense):
        return to_numpy(A.values[..., ::stride, :]).astype(np.float64), np.arange(n)
    indptr, indices, values = (to_numpy(part) for part in (A.indptr, A.indices, A.values))
    starts, lengths = indptr[:m:stride], indptr[1 : m + 1 : stride] - indptr[:m:stride]
    places = np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
    columns, counts = np.unique(indices[places], return_counts=True)
    columns = columns[counts == len(starts)]
    if len(columns) < 2 or not free[columns].any():
        return np.zeros((1, 0)), columns[:0]
    columns = columns[np.bincount(indices, minlength=n)[columns] == m]
    places = places[np.isin(indices[places], columns)].reshape(len(starts), len(columns))
    return values[np.take_along_axis(places, indices[places].argsort(-1), -1)].astype(np.float64), columns


def _less(values: Tensor, parts: Tensor) -> Tensor:
    """A difference that is only rounding error becomes 0. A column of such would let a huge x fit anything."""
    rest, level = values - parts, max(torch.finfo(values.dtype).eps, _SAMPLE * torch.finfo(parts.dtype).eps)
    return torch.where(rest.abs() > level * values.abs(), rest, 0.0).to(values.dtype)


def centering_of(saddle: Saddle) -> Centering | None:
    """None if there is nothing to gain."""
    A, h = saddle[:2]
    if (type(h) is Family and type(h.curvature) is float and h.curvature > 0) or not isinstance(A, (Dense, Sparse)):
        return None
    if min(A.shape) < 2 or A.values.is_mps or not A.values.numel() or (isinstance(A, Sparse) and A.batch_shape):
        return None
    lower, upper = h.dual_domain()
    may_be_free = all([isinstance(bound, Tensor) or is_number(bound, 0.0) for bound in (lower, upper)])
    return _centering(saddle, A, lower, upper) if may_be_free else None


@np.errstate(all="ignore")
def _centering(saddle: Saddle, A: Dense | Sparse, lower: Value, upper: Value) -> Centering | None:
    n = A.shape[1]
    is_zero = [(to_numpy(bound) if isinstance(bound, Tensor) else bound) == 0 for bound in (lower, upper)]
    is_free: Any = np.asarray(is_zero[0] & is_zero[1])
    if not is_free.any():
        return None
    is_free = (np.ones(n, bool) & is_free).reshape(-1, n).all(0)
    rows, columns = _sample(A, is_free)
    if not is_free[columns].any():
        return None
    # Of several free entries, take the one whose column is most like a constant.
    squares = np.einsum("...ij,...ij->...j", rows, rows)
    evenness = np.nan_to_num(rows.sum(-2) ** 2 / squares).reshape(-1, len(columns)).mean(0)
    place = int(np.argmax(np.where(is_free[columns], evenness, -1)))
    products = np.einsum("...ij,...i->...j", rows, rows[..., place])
    offsets = products / squares[..., place, None]
    offsets = np.where(offsets * products > _LEAST_OFFSET * (squares - offsets * products), offsets, 0.0)
    offsets[..., place] = 0
    if offsets.any():
        # An exact multiple of the free column hides nothing, and is not worth a copy.
        offsets *= (rows != rows[..., place, None] * offsets[..., None, :]).any(-2)
    if not offsets.any():
        return None
    whole, free = np.zeros((*offsets.shape[:-1], n)), int(columns[place])
    whole[..., columns] = offsets
    shifts, values = torch.from_numpy(whole).to(saddle.device), A.values
    if isinstance(A, Sparse):
        centered = _less(values, values[A.indices == free].double()[A.rows()] * shifts[A.indices])
        return Centering(saddle._replace(A=A.with_values(centered)), free, shifts)
    chosen, centered = shifts.reshape(-1, n).any(0).nonzero()[:, 0], values.clone()
    centered[..., chosen] = _less(values[..., chosen], values[..., free, None].double() * shifts[..., None, chosen])
    return Centering(saddle._replace(A=Dense(centered)), free, shifts)
