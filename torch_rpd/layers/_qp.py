"""Quadratic programs."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._formulas.elementwise import INF
from .._problem.options import Options
from .._problem.solution import Solution
from .._support.checks import as_tensor
from .._support.memory import may_not_fit, require_memory
from .._support.modes import full_precision, is_forward_mode, is_transformed
from .._support.tensors import as_dtype, compute_dtype, count_items, is_readable
from ..functions import Box, Concat, Function, Linear, SquaredL2
from ..operators._convert import as_operator
from ..operators._dense import Dense
from ..operators._patterns import as_sparse, stacked
from ..operators._sparse import Sparse
from ..operators._stack import joined
from ._base import Layer, Restated, UnitQuadratic
from ._equalities import project_within_equalities
from ._factors import mapped
from ._inputs import Inputs, promoted_dtype
from ._qp_forms import diagonal_form, direct_form, factored_form, following, has_zeros_to_use

# Factorising Q and differentiating the factor holds about this many matrices of its size.
_WORKING_COPIES = 8
# Off the CPU, a sparse Q up to this size is made dense, since its factor saves more steps than it costs.
_MOST_DENSE = 4096
# On the CPU, a change of so few variables costs more in torch calls than it saves in steps.
_MOST_UNFACTORED = 24


def _is_sparse(given: Any) -> bool:
    return given.layout != torch.strided if isinstance(given, Tensor) else hasattr(given, "toarray")


def _matrix(inputs: Inputs, name: str, given: Any, keeps_sparse: bool, copies: int) -> Dense | Sparse:
    """(..., rows, n), checked. A dense one must fit in memory so many times."""
    is_sparse = _is_sparse(given)
    if keeps_sparse and is_sparse:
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
    if is_sparse:
        as_operator(name, given)  # checks the indices
        given = given.to_dense() if isinstance(given, Tensor) else given.toarray()
    matrix = as_tensor(name, given)
    if matrix.dim() < 2:
        raise ValueError(f"{name} must have shape (..., rows, n), got {tuple(matrix.shape)}")
    clean = inputs.screened(name, matrix, 2)
    if name == "Q" and clean is not matrix and matrix.shape[-2] == matrix.shape[-1]:
        clean = torch.where(
            matrix.isfinite().all((-2, -1), keepdim=True), matrix, torch.eye(matrix.shape[-1]).to(matrix)
        )
    return Dense(clean)


def _is_eager(Q: Any, q: Any) -> bool:
    """Whether the solver's own kernels will run, or else a dense Q would be too large."""
    if torch.compiler.is_compiling() or is_transformed() or is_forward_mode():
        return False
    return not isinstance(q, Tensor) or is_readable(q) or (_is_sparse(Q) and Q.shape[-1] > _MOST_DENSE)


def _is_absent(given: Any) -> bool:
    return given is None or getattr(given, "shape", ()) == (0,)


class _Constraints(NamedTuple):
    matrix: Dense | Sparse
    side: Tensor
    is_equality: bool


def _constraints(inputs: Inputs, names: str, given: Any, side: Any, n: int, keeps_sparse: bool) -> list[_Constraints]:
    """Checked, or nothing if there are no rows."""
    name, side_name = names[0], names[1]
    if _is_absent(given):
        if side is not None and not _is_absent(side):
            raise ValueError(f"{side_name} needs {name}, which is empty or None; give both or neither")
        return []
    matrix = _matrix(inputs, name, given, keeps_sparse, 3)
    if matrix.shape[1] != n:
        shape = (*matrix.batch_shape, *matrix.shape)
        raise ValueError(f"{name} must have shape (..., rows, {n}) to match Q, got {shape}")
    if side is None:
        raise ValueError(f"{name} needs {side_name}, got None; give both or neither")
    side = inputs.vector(side_name, side, matrix.shape[0], f"each row of {name}", INF if name == "G" else None)
    return [_Constraints(matrix, side, name == "A")] if matrix.shape[0] else []


def _rows(constraints: list[_Constraints], q: Tensor) -> Dense | Sparse:
    """G over A, in the dtype of q."""
    matrices = [own.matrix._prepared(q) for own in constraints] or [Dense(q.new_zeros(0, q.shape[-1]))]
    if len(matrices) == 1:
        return matrices[0]
    if all([isinstance(matrix, Dense) for matrix in matrices]):
        return Dense(joined([matrix.values for matrix in matrices], 2))
    return stacked([as_sparse(matrix) for matrix in matrices])


def _bounds(constraints: list[_Constraints], q: Tensor, factor_rows: int) -> Function:
    """f, which may end in the squared loss on the rows of F."""
    parts: list[Function] = []
    sizes = [own.matrix.shape[0] for own in constraints]
    for _, side, is_equality in constraints:
        side = as_dtype(side, q.dtype)
        parts.append(Box._of_checked(lower=side if is_equality else -INF, upper=side))
    if factor_rows:
        parts, sizes = [*parts, SquaredL2()], [*sizes, factor_rows]
    return Concat(parts, sizes) if len(parts) > 1 else parts[0] if parts else Box()


class QPLayer(Layer):
    """argmin ½xᵀQx + qᵀx subject to Gx ≤ h and Ax = b.

    `Q` is (..., n, n) and positive semidefinite, `q` is (..., n), `G` and `A` are (..., rows, n), and `h` and `b` are
    (..., rows). Either pair may be None or empty tensors, and `h` may hold +inf.

    With a tolerance, matrices that are sparse or mostly zeros stay sparse, from the input to the gradient. Otherwise
    a definite Q = LLᵀ makes this a projection in the variables Lᵀx; a singular Q = FᵀF adds the rows F. The layer
    looks at Q to choose, except under `torch.compile`, where Q must be definite unless `semidefinite` is set, which
    always takes the second way. The other options are those of `ProjectionLayer`.
    """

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
        start: Solution | None = None,
        generator: torch.Generator | None = None,
    ) -> Solution:
        """x with its certificate; y holds the multipliers of G, then of A. `start` is an earlier result."""
        # Zeros are used only with a tolerance: unrolled steps must not depend on grad mode, nor a schedule's on them.
        uses_zeros = self.tol is not None and self.schedule is None and _is_eager(Q, q)
        inputs = Inputs()
        Q = _matrix(inputs, "Q", Q, uses_zeros, _WORKING_COPIES)
        n = Q.shape[1]
        if Q.shape[0] != n or not n:
            raise ValueError(f"Q must be square and not empty, (..., n, n), got {(*Q.batch_shape, *Q.shape)}")
        q = inputs.vector("q", q, n, "each column of Q")
        constraints = _constraints(inputs, "Gh", G, h, n, uses_zeros) + _constraints(inputs, "Ab", A, b, n, uses_zeros)
        inputs.batch()
        dtype = promoted_dtype([Q.values, q, *[v for own in constraints for v in (own.matrix.values, own.side)]])
        # In float32 the change of variables alone would cost the condition number of Q in accuracy.
        q = as_dtype(q, compute_dtype(dtype) if self.tol is None or q.is_mps else torch.float64)
        given_dtype, rows = Q.values.dtype if Q.values.is_floating_point() else q.dtype, _rows(constraints, q)
        m = rows.shape[0]
        with full_precision(q.device):
            form = diagonal_form(Q, q, rows) if self.tol is not None else None
            is_small = n <= _MOST_UNFACTORED and q.is_cpu and not self.semidefinite
            if form is None and uses_zeros and (is_small or has_zeros_to_use(Q) or has_zeros_to_use(rows)):
                form = direct_form(Q, q, rows, given_dtype)
            form = form or factored_form(Q.values, q, rows.values, given_dtype, self.semidefinite, bool(self.tol))
            f = _bounds(constraints, q, form.rows.shape[0] - m)
            problem, layer = inputs.problem(form.rows, f, form.h), self.unrolled
            is_adaptive = layer is not None and (layer.sampling or layer.schedule._sampling) == "adaptive"
            is_projection = len(constraints) == 2 and isinstance(form.h, UnitQuadratic) and not problem._has_nan
            if layer and is_adaptive and is_projection:
                center = torch.as_tensor(form.h._values(q)[0])  # type: ignore[attr-defined]
                sides = constraints[0].side.to(q), constraints[1].side.to(q)
                inner = project_within_equalities(layer, problem, form.rows.values, center, sides, start, generator)
            else:
                inner = self._run(problem, start, generator)
            if self.tol and form.change is not None and (form.change.requires_grad or not is_readable(Q.values)):
                inner = following(
                    inner,
                    form.change,
                    lambda shift: inputs.problem(form.rows, f, Linear(form.q + shift)),
                    Options(self.tol, "auto", polish=self.polish),
                )
            if layer and m == form.rows.shape[0]:
                self._check_feasible(inner)
            x = inner.x if form.to_x is None else mapped(form.to_x, inner.x)
        y = inner.y if m == form.rows.shape[0] else inner.y[..., :m]
        return Restated(inner, as_dtype(x, dtype), as_dtype(y, dtype))
