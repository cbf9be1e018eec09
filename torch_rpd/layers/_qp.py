"""Quadratic programs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._kkt.implicit import attach
from .._problem.options import Options
from .._problem.packed import pack_problem
from .._problem.problem import Problem
from .._problem.solution import Outcome, Solution
from .._support.checks import as_tensor
from .._support.memory import require_memory
from .._support.modes import full_precision
from .._support.tensors import INF, compute_dtype, count_items, is_readable
from ..functions import Box, Concat, Function, Linear, SquaredL2
from ..operators import Operator
from ..operators._convert import as_operator
from ..operators._dense import Dense
from ..operators._stack import joined
from ._base import Layer, Restated, UnitQuadratic
from ._factors import constant_factor, definite_factor, mapped, semidefinite_factor, solve_triangular, sparse_factor
from ._inputs import Inputs, promoted_dtype

# Factorising Q and differentiating the factor holds about this many matrices of its size.
_WORKING_COPIES = 8
# Below this many entries, looking for structure in a matrix costs more than it saves.
_SMALL = 2**12
_SPARSE_DENSITY = 0.1


def _matrix(name: str, given: Any, copies: int) -> Tensor:
    """A dense tensor (..., rows, n), if `copies` of it fit in memory."""
    shape = tuple(getattr(given, "shape", ()))
    device = given.device if isinstance(given, Tensor) else torch.device("cpu")
    require_memory(
        f"working with {name} of shape {shape} as a dense matrix",
        copies * count_items(shape) * (given.element_size() if isinstance(given, Tensor) else 8),
        device,
        "use a smaller batch, or state the problem with rpd.Problem on sparse rows: Q = FᵀF is the rows F under "
        "SquaredL2(), and a diagonal Q is h=SquaredL2(diagonal)",
    )
    if isinstance(given, Tensor) and given.layout != torch.strided:
        as_operator(name, given)  # checks the indices
        given = given.to_dense()
    elif hasattr(given, "toarray"):
        as_operator(name, given)
        given = given.toarray()
    matrix = as_tensor(name, given)
    if matrix.dim() < 2:
        raise ValueError(f"{name} must have shape (..., rows, n), got {tuple(matrix.shape)}")
    return matrix


def _is_absent(given: Any) -> bool:
    return given is None or tuple(getattr(given, "shape", ())) == (0,)


def _constraints(inputs: Inputs, names: str, matrix: Any, side: Any, n: int) -> list[Tensor]:
    """The checked matrix and right-hand side, or nothing if there are no rows."""
    name, side_name = names[0], names[1]
    if _is_absent(matrix):
        if not _is_absent(side):
            raise ValueError(f"{side_name} needs {name}, which is empty or None; give both or neither")
        return []
    matrix = _matrix(name, matrix, 3)
    if matrix.shape[-1] != n:
        raise ValueError(f"{name} must have shape (..., rows, {n}) to match Q, got {tuple(matrix.shape)}")
    if side is None:
        raise ValueError(f"{name} needs {side_name}, got None; give both or neither")
    side = inputs.vector(side_name, side, matrix.shape[-2], f"each row of {name}", INF if name == "G" else None)
    return [inputs.screened(name, matrix, 2), side] if matrix.shape[-2] else []


def _is_constant(tensor: Tensor) -> bool:
    """Whether its zeros can be used: it can be read, and no gradient is owed to them."""
    return is_readable(tensor) and not (tensor.requires_grad and torch.is_grad_enabled())


def _is_mostly_zeros(matrix: Tensor) -> bool:
    """Whether it is one large matrix, which can be read, with few nonzeros."""
    if not is_readable(matrix) or matrix.dim() > 2 or matrix.numel() < _SMALL:
        return False
    return bool(matrix.count_nonzero() <= _SPARSE_DENSITY * matrix.numel())


def _as_rows(matrix: Tensor) -> Operator | Tensor:
    if _is_constant(matrix) and _is_mostly_zeros(matrix):
        return matrix.detach().to_sparse()
    return Dense(matrix)


def _rows_and_bounds(
    inequalities: list[Tensor], equalities: list[Tensor], q: Tensor
) -> tuple[Tensor, list[tuple[Function, int]]]:
    """G over A, and the function and length of each."""
    parts: list[tuple[Function, int]] = []
    if inequalities:
        parts.append((Box(upper=inequalities[1]), inequalities[1].shape[-1]))
    if equalities:
        parts.append((Box(equalities[1], equalities[1]), equalities[1].shape[-1]))
    matrices = inequalities[:1] + equalities[:1] or [q.new_zeros(0, q.shape[-1])]
    return matrices[0] if len(matrices) == 1 else joined(matrices, 2), parts


class _Form(NamedTuple):
    """The QP in variables u: the rows on u, which may end in those of F; h(u); and the map from u to x, if any.

    If F is a constant, `change` is Q − FᵀF: a matrix of zeros that carries the gradient of Q; and h is `q`·x.
    """

    rows: Tensor
    h: Function
    to_x: Callable[[Tensor], Tensor] | None = None
    change: Tensor | None = None
    q: Tensor | float = 0.0


def _diagonal_form(Q: Tensor, q: Tensor, rows: Tensor) -> _Form | None:
    """For a constant, diagonal Q, which needs no factorisation and leaves sparse rows sparse."""
    if not _is_constant(Q) or not Q.numel():
        return None
    diagonal = Q.diagonal(0, -2, -1)
    least = diagonal.min().item()
    if least < 0 or Q.count_nonzero() != diagonal.count_nonzero():
        return None
    if least == 0:
        return _Form(rows, SquaredL2(diagonal) + Linear(q))
    scale = diagonal.rsqrt()
    return _Form(rows * scale.unsqueeze(-2), UnitQuadratic(-q * scale), lambda u: u * scale)


def _factored_form(given: Tensor, q: Tensor, rows: Tensor, semidefinite: bool, is_implicit: bool) -> _Form:
    Q, given_dtype = given.to(q.dtype), given.dtype if given.is_floating_point() else q.dtype
    Q = (Q + Q.mT) / 2
    L = None if semidefinite else definite_factor(Q, compute_dtype(given_dtype) if is_implicit else Q.dtype)
    if L is None and not is_implicit:
        return _Form(joined([rows, semidefinite_factor(Q, given_dtype)], 2), Linear(q))
    if L is None:
        F = sparse_factor(Q) if _is_mostly_zeros(Q) else None
        F, q = constant_factor(Q, q, given_dtype) if F is None else (F, q)
        return _Form(joined([rows, F], 2), Linear(q), change=Q - Q.detach(), q=q)
    center = -solve_triangular(q.unsqueeze(-2), L.mT, True).squeeze(-2)
    return _Form(
        solve_triangular(rows, L.mT, True),
        UnitQuadratic(center),
        lambda u: solve_triangular(u.unsqueeze(-2), L, False).squeeze(-2),
    )


def _following(inner: Solution, change: Tensor, shifted: Callable[[Tensor], Problem], options: Options) -> Solution:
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
    return Restated(inner, x, y, lambda: inner.objective + (inner.x.nan_to_num() * shift(x)).sum(-1) / 2)


class QPLayer(Layer):
    """argmin ½xᵀQx + qᵀx subject to Gx ≤ h and Ax = b.

    `Q` is (..., n, n) and positive semidefinite, `q` is (..., n), `G` and `A` are (..., rows, n), and `h` and `b` are
    (..., rows). Either pair may be None or empty tensors, and `h` may hold +inf.

    A definite Q = LLᵀ makes this a projection in the variables Lᵀx; a singular Q = FᵀF adds the rows F. The layer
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
        inputs, Q = Inputs(), _matrix("Q", Q, _WORKING_COPIES)
        n = Q.shape[-1]
        if Q.shape[-2] != n or not n:
            raise ValueError(f"Q must be square and not empty, (..., n, n), got {tuple(Q.shape)}")
        if inputs.screened("Q", Q, 2) is not Q:
            Q = torch.where(Q.isfinite().all((-2, -1), keepdim=True), Q, torch.eye(n, dtype=Q.dtype, device=Q.device))
        q = inputs.vector("q", q, n, "each column of Q")
        inequalities, equalities = _constraints(inputs, "Gh", G, h, n), _constraints(inputs, "Ab", A, b, n)
        inputs.check_batches()
        dtype = promoted_dtype([Q, q, *inequalities, *equalities])
        # In float32 the change of variables alone would cost the condition number of Q in accuracy.
        wide = compute_dtype(dtype) if self.tol is None or Q.is_mps else torch.float64
        rows, parts = _rows_and_bounds([v.to(wide) for v in inequalities], [v.to(wide) for v in equalities], q.to(wide))
        m = rows.shape[-2]
        # The zeros of Q and of the rows are used only with a tolerance: unrolled steps must not depend on grad mode.
        uses_zeros = self.tol is not None
        with full_precision(Q.device):
            form = _diagonal_form(Q.to(wide), q.to(wide), rows) if uses_zeros else None
            form = form or _factored_form(Q, q.to(wide), rows, self.semidefinite, self.tol is not None)
            if form.rows.shape[-2] > m:
                parts.append((SquaredL2(), n))
            f = Concat(*map(list, zip(*parts))) if len(parts) > 1 else parts[0][0] if parts else Box()
            operator = _as_rows(form.rows) if uses_zeros else Dense(form.rows)
            inner = self._run(inputs.problem(operator, f, form.h), start, generator)
            if self.tol and form.change is not None and (form.change.requires_grad or not is_readable(Q)):
                inner = _following(
                    inner,
                    form.change,
                    lambda shift: inputs.problem(operator, f, Linear(form.q + shift)),
                    Options(self.tol, "auto", polish=self.polish),
                )
            if m == form.rows.shape[-2]:
                self._check_feasible(inner)
            x = inner.x if form.to_x is None else mapped(form.to_x, inner.x)
        return Restated(inner, x.to(dtype), (inner.y if m == form.rows.shape[-2] else inner.y[..., :m]).to(dtype))
