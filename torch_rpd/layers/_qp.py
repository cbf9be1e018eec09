"""Quadratic programs."""

from typing import Any

import torch
from torch import Tensor

from .._implicit.barrier import smoothed
from .._problem.options import Options
from .._problem.solution import Solution
from .._support.memory import may_not_fit, require_memory
from .._support.modes import full_precision, is_forward_mode, is_transformed
from .._support.tensors import as_dtype, compute_dtype, count_items, is_readable
from ..functions import Linear
from ..operators._convert import as_operator
from ..operators._dense import Dense
from ..operators._sparse import Sparse
from ._base import Layer, Restated, Start
from ._constraints import checked_constraints, is_absent, row_function, stacked_rows
from ._equalities import run_unrolled
from ._factors import mapped
from ._inputs import Inputs, is_sparse, promoted_dtype
from ._qp_forms import (
    Form,
    diagonal_form,
    direct_form,
    factored_form,
    following,
    given_form,
    has_zeros_to_use,
    plain_objective,
    restated_start,
)

# Factorising Q and differentiating the factor holds about this many matrices of its size.
_WORKING_COPIES = 8
# Off the CPU, a sparse Q up to this size is made dense, since its factor saves more steps than it costs.
_MOST_DENSE = 4096
# On the CPU, a change of so few variables costs more in torch calls than it saves in steps.
_MOST_UNFACTORED = 24


def _matrix(inputs: Inputs, name: str, given: Any, keeps_sparse: bool, copies: int) -> Dense | Sparse:
    """(..., rows, n), checked. A dense one must fit in memory so many times."""
    is_dense = not is_sparse(given)
    if keeps_sparse and not is_dense:
        operator = inputs.operator(name, given)
        assert isinstance(operator, Sparse)
        return operator._prepared(operator.values)
    numbers = given.numel() if isinstance(given, Tensor) else count_items(getattr(given, "shape", ()))
    if may_not_fit(numbers := copies * numbers):
        require_memory(
            f"working with {name} of shape {tuple(given.shape)} as a dense matrix",
            numbers * (given.element_size() if isinstance(given, Tensor) else 8),
            given.device if isinstance(given, Tensor) else torch.device("cpu"),
            "use a smaller batch, or sparse matrices with tol= and no schedule, outside torch.compile and torch.func",
        )
    if not is_dense:
        as_operator(name, given)  # checks the indices
        given = given.to_dense() if isinstance(given, Tensor) else given.toarray()
    matrix = inputs.tensor(name, given)
    if matrix.dim() < 2:
        raise ValueError(f"{name} must have shape (..., rows, n), got {tuple(matrix.shape)}")
    clean = inputs.screened(name, matrix, 2)
    if name == "Q" and clean is not matrix and matrix.shape[-2] == matrix.shape[-1]:
        clean = torch.where(
            matrix.isfinite().all((-2, -1), keepdim=True), matrix, torch.eye(matrix.shape[-1]).to(matrix)
        )
    return Dense(clean)


def _is_eager() -> bool:
    return not (torch.compiler.is_compiling() or is_transformed() or is_forward_mode())


def _is_on_host(Q: Any, q: Any) -> bool:
    """Or else a dense Q would be too large."""
    return not isinstance(q, Tensor) or is_readable(q) or (is_sparse(Q) and Q.shape[-1] > _MOST_DENSE)


class QPLayer(Layer):
    """argmin ½xᵀQx + qᵀx subject to Gx ≤ h and Ax = b.

    `Q` is (..., n, n) and positive semidefinite, `q` is (..., n), `G` and `A` are (..., rows, n), and `h` and `b` are
    (..., rows). Either pair may be None or empty tensors, and `h` may hold +inf.

    With a tolerance, matrices that are sparse or mostly zeros stay sparse, from the input to the gradient. Otherwise
    a definite Q = LLᵀ makes this a projection in the variables Lᵀx; unrolled, a singular Q = FᵀF adds rows. The layer
    looks at Q to choose, except under `torch.compile`, where Q must be definite unless `semidefinite` is set, which
    always takes the second way. `metric="factored"` takes any Q as it is.
    The other options are those of `ProjectionLayer`.
    """

    _has_constraints = True

    def __init__(self, *, semidefinite: bool = False, **options: Any) -> None:
        super().__init__(**options)
        self.semidefinite = semidefinite

    def forward(self, Q: Any, q: Any, G: Any, h: Any, A: Any = None, b: Any = None) -> Tensor:
        """x, (..., n)."""
        return self.solution(Q, q, G, h, A, b).x

    def solution(
        self,
        Q: Any,
        q: Any,
        G: Any,
        h: Any,
        A: Any = None,
        b: Any = None,
        *,
        start: Start = None,
        generator: torch.Generator | None = None,
    ) -> Solution:
        """x with its certificate; y holds the multipliers of G, then of A. `start` is an earlier result, or (x, y)."""
        # Zeros are used only with a tolerance: unrolled steps must not depend on grad mode, nor a schedule's on them.
        is_solved_eagerly = self.tol is not None and self.schedule is None and _is_eager()
        uses_zeros = is_solved_eagerly and _is_on_host(Q, q)
        inputs = Inputs(q)
        Q = _matrix(inputs, "Q", Q, uses_zeros, _WORKING_COPIES)
        n = Q.shape[1]
        if Q.shape[0] != n or not n:
            raise ValueError(f"Q must be square and not empty, (..., n, n), got {(*Q.batch_shape, *Q.shape)}")
        q = inputs.vector("q", q, n, "each column of Q")
        G = None if is_absent(G) else _matrix(inputs, "G", G, uses_zeros, 3)
        constraints = checked_constraints(inputs, "Gh", G, h, n, "Q")
        A = None if is_absent(A) else _matrix(inputs, "A", A, uses_zeros, 3)
        constraints += checked_constraints(inputs, "Ab", A, b, n, "Q")
        inputs.batch()
        dtype = promoted_dtype([Q.values, q, *[v for own in constraints for v in (own.matrix.values, own.side)]])  # type: ignore[attr-defined]
        # In float32 the change of variables alone would cost the condition number of Q in accuracy.
        q = as_dtype(q, compute_dtype(dtype) if self.tol is None or q.is_mps else torch.float64)
        given_dtype, rows = Q.values.dtype if Q.values.is_floating_point() else q.dtype, stacked_rows(constraints, q)
        m = rows.shape[0]
        with full_precision(q.device):
            form = diagonal_form(Q, q, rows) if self.tol is not None else None
            if form is None and self._is_factored():
                form = given_form(Q.values, q, rows)
            is_small = n <= _MOST_UNFACTORED and q.is_cpu and not self.semidefinite
            if form is None and uses_zeros and (is_small or has_zeros_to_use(Q) or has_zeros_to_use(rows)):
                form = direct_form(Q, q, rows, given_dtype)
            if form is None:
                keeps_singular = is_solved_eagerly and not self.semidefinite
                form = factored_form(
                    Q.values, q, rows.values, given_dtype, self.semidefinite, bool(self.tol), keeps_singular
                )
            f = row_function(constraints, q, self.elastic, form.rows.shape[0] - m)
            problem = inputs.problem(form.rows, f, form.h)
            if isinstance(start, Restated) and self._restates(start._kind, form, Q, rows):
                start = start.x.detach().nan_to_num(0.0, 0.0, 0.0), start.y.detach().nan_to_num(0.0, 0.0, 0.0)
            if isinstance(start, (tuple, list)):
                start = restated_start(form, start, m, q)
            if self.tol:
                inner = self._run(problem, start, generator)
            else:
                inner = run_unrolled(self, problem, constraints, start, generator)
            if self.tol and form.change is not None and (form.change.requires_grad or not is_readable(Q.values)):
                inner = following(
                    inner,
                    form.change,
                    lambda shift: inputs.problem(form.rows, f, Linear(form.q + shift)),
                    Options(self.tol, "auto", polish=self.polish),
                )
            if not self.tol and m == form.rows.shape[0]:
                self._check_feasible(inner)
            x = inner.x
            if form.to_x is not None:
                verdict = inner._verdict if self.tol and (Q.values.requires_grad or not _is_eager()) else None
                x = mapped(form.to_x, x, None if verdict is None else verdict.has_solution())
            y = inner.y if m == form.rows.shape[0] else inner.y[..., :m]
            if self.smoothing:
                plain = inputs.problem(rows, row_function(constraints, q, self.elastic), plain_objective(form, Q, q))
                x, y = smoothed(plain, Restated(inner, x, y), self.smoothing)
        return Restated(inner, as_dtype(x, dtype), as_dtype(y, dtype), kind=form.kind())

    def _restates(self, kind: str | None, form: Form, Q: Dense | Sparse, rows: Dense | Sparse) -> bool:
        """Whether a start that was solved in a form of this kind is taken by its x and y, not by its inner point."""
        if kind is None or kind == form.kind():
            return False
        if self.tol is not None or self._is_factored() or "rows" in (kind, form.kind()):
            return True
        # Networks were trained through steps that took x for Lᵀx if Q is a scalar or the QP is sparse.
        return not (kind == "scalar" or has_zeros_to_use(rows) or (kind == "matrix" and has_zeros_to_use(Q)))
