"""The ways to state a quadratic objective for the solver, by what is known of Q."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._cpu.linalg.host_matrix import is_mostly_zeros
from .._implicit.attach import attach
from .._problem.options import Options
from .._problem.packed import pack_problem
from .._problem.problem import Problem
from .._problem.solution import Outcome, Solution
from .._support.modes import is_forward_mode
from .._support.tensors import as_dtype, compute_dtype, is_readable, to_numpy
from ..functions import Function, Linear, Quadratic
from ..functions._base import BuiltIn
from ..functions._terms import Family, Term
from ..operators._dense import Dense
from ..operators._patterns import Symmetriser
from ..operators._semidefinite import check_semidefinite
from ..operators._sparse import Sparse
from ..operators._stack import joined
from ._base import Restated, UnitQuadratic
from ._factors import constant_factor, definite_factor, semidefinite_factor, solve_triangular
from ._inputs import checked_pair


def _is_constant(tensor: Tensor) -> bool:
    """Whether its zeros can be used: it can be read, and no gradient is owed to them."""
    return is_readable(tensor) and not is_forward_mode() and not (tensor.requires_grad and torch.is_grad_enabled())


def has_zeros_to_use(matrix: Dense | Sparse) -> bool:
    return isinstance(matrix, Sparse) or (is_readable(matrix.values) and is_mostly_zeros(to_numpy(matrix.values)))


class Form(NamedTuple):
    """The QP in variables u: the rows on u, which may end in those of F; h(u); and the maps between u and x, if any.

    If F is a constant, `change` is Q − FᵀF: a matrix of zeros that carries the gradient of Q; and h is `q`·x.
    """

    rows: Dense | Sparse
    h: Function
    to_x: Callable[[Tensor], Tensor] | None = None
    change: Tensor | None = None
    q: Tensor | float = 0.0
    from_x: Callable[[Tensor], Tensor] | None = None
    is_scalar: bool = False

    def kind(self) -> str:
        """Where Q is: in h as a "scalar", a "diagonal" or a "matrix"; in the "variables"; or in the "rows"."""
        if self.is_scalar:
            return "scalar"
        if self.to_x is not None:
            return "variables"
        return "diagonal" if type(self.h) is DiagonalQuadratic else "matrix" if type(self.h) is Quadratic else "rows"


def diagonal_form(Q: Dense | Sparse, q: Tensor, rows: Dense | Sparse) -> Form | None:
    """For a constant, diagonal Q, which needs no factorisation and leaves sparse rows sparse."""
    if not _is_constant(Q.values) or 0 in Q.batch_shape:
        return None
    values = to_numpy(Q.values)
    entries = values.diagonal(0, -2, -1) if isinstance(Q, Dense) else to_numpy(Q.diagonal())
    if (values != 0).tobytes().count(1) != (entries != 0).tobytes().count(1):
        return None
    first = float(entries.item(0))
    if first >= 0 and 0 not in (entries == first).tobytes():
        return Form(rows, DiagonalQuadratic._of_checked(diagonal=first, q=q), is_scalar=True)
    if entries.min() < 0:
        return None
    return Form(rows, DiagonalQuadratic._of_checked(diagonal=as_dtype(Q.diagonal(), q.dtype), q=q))


class DiagonalQuadratic(BuiltIn):
    """g(v) = Σ diagonal/2·v² + q·v."""

    def _lower(self, size: int, prototype: Tensor) -> Term:
        diagonal, q = self._values(prototype)
        return Family(q, q, diagonal)


def direct_form(Q: Dense | Sparse, q: Tensor, rows: Dense | Sparse, given_dtype: torch.dtype) -> Form:
    """With Q as it is. A change of variables would fill the rows, and a factor of Q has more entries than Q."""
    matrix = Symmetriser(Q)(Q.values.to(q.dtype)) if isinstance(Q, Sparse) else _symmetric(Q.values, q.dtype)
    if isinstance(matrix, Dense) and not has_zeros_to_use(matrix):
        fixed = matrix.values.detach()
        if definite_factor(fixed, compute_dtype(given_dtype)) is None:
            F, q = constant_factor(fixed, q, given_dtype)
            matrix = Dense(F.mT @ F + (matrix.values - fixed))
    else:
        check_semidefinite("Q", matrix.with_values(matrix.values.detach()), q.new_empty(0, dtype=given_dtype))
    return Form(rows, Quadratic._of_semidefinite(matrix, q))


def given_form(Q: Tensor, q: Tensor, rows: Dense | Sparse) -> Form:
    """For steps in the metric of a factor. That has the same form for any Q, and checks Q when it is found."""
    return Form(rows, Quadratic._of_semidefinite(_symmetric(Q, q.dtype), q))


def _symmetric(Q: Tensor, dtype: torch.dtype) -> Dense:
    Q = as_dtype(Q, dtype)
    return Dense((Q + Q.mT) / 2)


def factored_form(
    given: Tensor,
    q: Tensor,
    rows: Tensor,
    given_dtype: torch.dtype,
    semidefinite: bool,
    is_implicit: bool,
    keeps_singular: bool,
) -> Form:
    """If it `keeps_singular`, the solver gets such a Q as a matrix."""
    Q = _symmetric(given, q.dtype).values
    L = None if semidefinite else definite_factor(Q, compute_dtype(given_dtype) if is_implicit else Q.dtype)
    if L is None and not is_implicit:
        return Form(Dense(joined([rows, semidefinite_factor(Q, given_dtype)], 2)), Linear(q))
    if L is None:
        F, q = constant_factor(Q, q, given_dtype)
        if keeps_singular:
            return Form(Dense(rows), Quadratic._of_semidefinite(Dense(F.mT @ F + (Q - Q.detach())), q))
        return Form(Dense(joined([rows, F], 2)), Linear(q), change=Q - Q.detach(), q=q)
    center = -solve_triangular(q.unsqueeze(-2), L.mT, True).squeeze(-2)
    return Form(
        Dense(solve_triangular(rows, L.mT, True)),
        UnitQuadratic(center),
        lambda u: solve_triangular(u.unsqueeze(-2), L, False).squeeze(-2),
        from_x=lambda x: (x.unsqueeze(-2) @ L).squeeze(-2),
    )


def restated_start(form: Form, start: Any, m: int, q: Tensor) -> tuple[Tensor | None, Tensor | None]:
    """The pair (x, y) of a QP with m constraints, in the variables and on the rows of its form."""
    x, y = checked_pair(start, (q.shape[-1],), (m,), q)
    if y is not None and form.rows.shape[0] > m:
        # The multipliers of the rows F are Fx.
        y = joined([y, form.rows.forward(q.new_zeros(q.shape[-1]) if x is None else x)[..., m:]], 1)
    return x if x is None or form.from_x is None else form.from_x(x), y


def plain_objective(form: Form, Q: Dense | Sparse, q: Tensor) -> Function:
    """½xᵀQx + qᵀx, whatever the form's variables and rows."""
    if form.to_x is None and form.change is None:
        return form.h
    return Quadratic._of_semidefinite(_symmetric(Q.values, q.dtype), q)


def following(inner: Solution, change: Tensor, shifted: Callable[[Tensor], Problem], options: Options) -> Solution:
    """`inner`, with its derivatives with respect to Q. `shifted(v)` is its problem with q + v.

    A change of Q acts as the change `change`·x of q, and each round makes one more order of derivatives exact. Through
    F, a change that raises the rank would magnify the adjoint's error without bound.
    """

    def shift(x: Tensor) -> Tensor:
        return (change @ x.nan_to_num().unsqueeze(-1)).squeeze(-1)

    verdict, x, y = inner._verdict, inner.x, inner.y
    assert verdict is not None
    for _ in range(2):
        saddle = shifted(shift(x))._lower()
        x, y = attach(saddle, pack_problem(saddle), Outcome(x.detach(), y.detach(), verdict), options)

    def objective() -> Tensor:
        solved = torch.where(verdict.has_solution().unsqueeze(-1), inner.x, 0.0)
        return inner.objective + (solved * shift(x)).sum(-1) / 2

    return Restated(inner, x, y, objective)
