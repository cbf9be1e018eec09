"""CVXPY's cone program, min ½xᵀPx + qᵀx with Ax + b in a product of cones, as a `Problem`.

cvxpylayers gives the values (batch, entries) of P and of [A b] by columns, on patterns that are fixed.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import functions as fn
from .._problem.problem import Problem
from .._support.tensors import from_numpy, upload
from ..operators._dense import Dense
from ..operators._semidefinite import check_semidefinite
from ..operators._sparse import Sparse

# Up to this many entries in the batch, a P is checked as a dense one.
_MOST_DENSE_ENTRIES = 2**24


class Pattern(NamedTuple):
    """A sparse matrix by rows. The given value `sources[k]`, times `weight`, adds to its entry `targets[k]`.

    `varying` has a column (value, row, column) for each given value that depends on a parameter.
    """

    indptr: Tensor
    indices: Tensor
    columns: int
    sources: Tensor
    targets: Tensor
    weight: float
    varying: Tensor

    @staticmethod
    def of(entries: np.ndarray, shape: tuple[int, int], is_varying: np.ndarray, is_symmetric: bool) -> "Pattern":
        """`entries` has the columns (value, row, column). If `is_symmetric`, this is their symmetric part."""
        sources, rows, columns = np.hstack([entries, entries[[0, 2, 1]]]) if is_symmetric else entries
        places, targets = np.unique(rows * shape[1] + columns, return_inverse=True)
        indptr, indices = np.searchsorted(places, np.arange(shape[0] + 1) * shape[1]), places % shape[1]
        return Pattern(
            from_numpy(indptr),
            from_numpy(indices.astype(np.int32)),
            shape[1],
            from_numpy(sources),
            from_numpy(targets),
            0.5 if is_symmetric else 1.0,
            from_numpy(entries[:, is_varying[entries[0]]]),
        )

    def matrix(self, given: Tensor) -> Sparse:
        """Unbatched if all items have the same, so that they share its scaling and its factors."""
        device = given.device
        varying = given[:, upload(self.varying[0], device)]
        is_shared = torch.equal(varying, varying[:1].expand_as(varying))
        given = given[0] if is_shared else given
        values = given.new_zeros(*given.shape[:-1], len(self.indices))
        values.index_add_(-1, upload(self.targets, device), given[..., upload(self.sources, device)], alpha=self.weight)
        return Sparse(values, self.indptr, upload(self.indices, device), self.columns)

    def add_outer(self, grad: Tensor, left: Tensor, right: Tensor) -> None:
        """Add left·rightᵀ to the gradient of the values that depend on a parameter."""
        if self.varying.shape[1]:
            values, rows, columns = upload(self.varying, grad.device)
            grad.index_add_(-1, values, left.index_select(-1, rows) * right.index_select(-1, columns))


def _entries(reduced: Any) -> tuple[np.ndarray, np.ndarray]:
    """The columns (value, row, column) of one of CVXPY's matrices, and which values depend on a parameter."""
    if reduced.problem_data_index is None:
        return np.zeros((3, 0), np.int64), np.zeros(0, bool)
    rows, indptr, _ = reduced.problem_data_index
    columns = np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))
    # The last column of this map multiplies the constant 1.
    is_varying = np.diff(reduced.reduced_mat.tocsr()[:, :-1].indptr) > 0
    return np.stack([np.arange(len(rows)), rows, columns]).astype(np.int64), is_varying


def _equal(shift: Tensor) -> fn.Function:
    return fn.Box._of_checked(lower=shift, upper=shift)


def _at_least(shift: Tensor) -> fn.Function:
    return fn.Box._of_checked(lower=shift, upper=math.inf)


def _cones(dims: Any) -> list[tuple[Callable[[Tensor], fn.Function], np.ndarray]]:
    """Functions of a shift, each with CVXPY's rows. Cones of one kind and size are gathered in one function."""
    counter = itertools.count()

    def take(count: int) -> np.ndarray:
        return np.fromiter(counter, np.int64, count)

    cones: list[tuple[Callable[[Tensor], fn.Function], np.ndarray]] = [
        (_equal, take(dims.zero)),
        (_at_least, take(dims.nonneg)),
    ]
    for cone, sizes in (fn.SecondOrderCone, dims.soc), (fn.PSDCone, [n * (n + 1) // 2 for n in dims.psd]):
        rows, size_by_row = take(sum(sizes)), np.repeat(sizes, sizes) if len(sizes) else None
        cones += [(partial(cone, group_size=size), rows[size_by_row == size]) for size in sorted(set(sizes))]
    cones.append((fn.ExponentialCone, take(3 * dims.exp)))
    cones.append((partial(fn.PowerCone, np.array(dims.p3d, float)), take(3 * len(dims.p3d))))
    return [(cone, rows) for cone, rows in cones if len(rows)]


def _check_convex(P: Sparse) -> None:
    """cvxpylayers takes a parameter's `PSD=True` or `nonneg=True` on trust, and a saddle point would pass as solved."""
    rows, values, name = P.rows(), P.values, "the objective's quadratic form"
    if (rows == P.indices).all() and (values >= 0).all():
        return
    occupied, (rows, columns) = torch.stack([rows, P.indices.to(rows.dtype)]).unique(return_inverse=True)
    if P.batch_shape and len(values) * len(occupied) ** 2 <= _MOST_DENSE_ENTRIES:
        dense = values.new_zeros(len(values), len(occupied), len(occupied))
        dense[:, rows, columns] = values
        check_semidefinite(name, Dense(dense), values)
        return
    for item, own in enumerate(values.reshape(-1, len(rows))):
        check_semidefinite(f"{name} of item {item}" if P.batch_shape else name, P.with_values(own), values)


class ConeProgram:
    """The structure of one layer's problems. Our row k is CVXPY's row `rows[k]`, and theirs is our `places[k]`."""

    def __init__(self, context: Any) -> None:
        self.dims, n = context.cone_dims, context.q.shape[0] - 1
        cones = _cones(self.dims)
        self.cones, self.sizes = [cone for cone, _ in cones], [len(rows) for _, rows in cones]
        rows = np.concatenate([np.zeros(0, np.int64), *[rows for _, rows in cones]])
        places = np.argsort(rows)
        self.rows, self.places = from_numpy(rows), from_numpy(places)
        entries, is_varying = _entries(context.reduced_A)
        entries[1], is_constant_term = places[entries[1]], entries[2] == n
        self.A = Pattern.of(entries[:, ~is_constant_term], (len(rows), n), is_varying, False)
        self.b_values, self.b_rows = from_numpy(entries[:2, is_constant_term])
        # An inequality may have the bound infinity.
        self.may_be_infinite = from_numpy(
            is_constant_term & (entries[1] >= self.dims.zero) & (entries[1] < self.dims.zero + self.dims.nonneg)
        )
        entries, is_varying = _entries(context.reduced_P)
        self.P = Pattern.of(entries, (n, n), is_varying, True) if entries.size else None

    def is_valid(self, P: Tensor | None, q: Tensor, Ab: Tensor) -> Tensor | None:
        """The mask (batch,) of the items that are free of NaN and misplaced infinities, or None if all are."""
        if math.isfinite(q.sum() + Ab.sum() + (0 if P is None else P.sum())):
            return None
        is_valid = q.isfinite().all(-1) & (
            Ab.isfinite() | (Ab.isposinf() & upload(self.may_be_infinite, q.device))
        ).all(-1)
        is_valid = is_valid if P is None else is_valid & P.isfinite().all(-1)
        return None if is_valid.all() else is_valid

    def shift(self, Ab: Tensor) -> Tensor:
        """−b, (batch, m)."""
        b = Ab[:, upload(self.b_values, Ab.device)]
        return Ab.new_zeros(len(Ab), len(self.rows)).index_copy_(-1, upload(self.b_rows, Ab.device), -b)

    def problem(self, P: Tensor | None, q: Tensor, Ab: Tensor, shift: Tensor) -> Problem:
        parts = [cone(own) for cone, own in zip(self.cones, shift.split(self.sizes, -1))] if self.cones else []
        f = fn.Concat(parts, self.sizes) if parts else fn.Zero()
        if P is None or self.P is None:
            return Problem(self.A.matrix(Ab), f, fn.Linear._of_checked(c=q))
        Q = self.P.matrix(P)
        if self.P.varying.shape[1]:
            _check_convex(Q)
        return Problem(self.A.matrix(Ab), f, fn.Quadratic._of_semidefinite(Q, q))

    def gradients(
        self, x: Tensor, y: Tensor, q_grad: Tensor, shift_grad: Tensor, P_grad: Tensor | None, Ab_grad: Tensor
    ) -> None:
        """Fill in those of the given values, from those of q and the shift.

        The matrices enter the optimality conditions only as Px + Aᵀy + q and Ax − shift. So each item gets its own
        gradient, even if the solver saw one matrix for all.
        """
        Ab_grad[:, upload(self.b_values, x.device)] = -shift_grad[:, upload(self.b_rows, x.device)]
        self.A.add_outer(Ab_grad, y, q_grad)
        self.A.add_outer(Ab_grad, -shift_grad, x)
        if P_grad is not None and self.P is not None:
            self.P.add_outer(P_grad, q_grad / 2, x)
            self.P.add_outer(P_grad, x / 2, q_grad)
