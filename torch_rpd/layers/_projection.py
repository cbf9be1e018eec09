"""Projection onto a polyhedron."""

from typing import Any

import torch
from torch import Tensor

from .._formulas.elementwise import INF
from .._implicit.barrier import smoothed
from .._problem.solution import Solution
from .._support.checks import as_tensor
from .._support.modes import full_precision
from .._support.tensors import as_dtype, compute_dtype
from ..functions import Box, SquaredL2
from ..operators._dense import Dense
from ..operators._sparse import Sparse
from ._base import Layer, Restated, Start, UnitQuadratic
from ._constraints import Violation, checked_constraints, is_absent, row_function, stacked_rows
from ._equalities import run_unrolled
from ._inputs import Inputs, promoted_dtype
from ._qp_forms import DiagonalQuadratic


class ProjectionLayer(Layer):
    """argmin ½‖x − c‖² subject to Gx ≤ h and Ax = b.

    `c` is (..., n), `h` is (..., m) and may hold +inf, and `G` is (..., m, n), a sparse matrix or an operator.
    `A` and `b` are likewise, and optional; with them, `G` and `h` may be None.
    With `tol` (the default) it solves to that tolerance, within `max_epochs` and `max_time`, and differentiates
    implicitly; with `epochs` it takes that many and differentiates the steps.
    `schedule` is as for `solve` or `RPDLayer`. `sampling` is as for `RPDLayer`, and needs `epochs`;
    "adaptive" gains most where few constraints are active.
    `metric` is likewise; "factored" is for a batch that shares G and A.
    `polish` is `solve`'s Newton finish, which None takes here unless the problem is very large.
    With `smoothing` μ > 0, x stays exact, and has the gradient of the problem with −μ·log(slack) for each inequality.
    With `elastic` ρ > 0, each constraint becomes the price ρ times its violation, so that no item is infeasible.
    """

    _has_constraints = True

    def forward(self, c: Tensor, G: Any, h: Any, A: Any = None, b: Any = None) -> Tensor:
        """x, (..., n)."""
        return self.solution(c, G, h, A, b).x

    def solution(
        self,
        c: Tensor,
        G: Any,
        h: Any,
        A: Any = None,
        b: Any = None,
        *,
        start: Start = None,
        generator: torch.Generator | None = None,
    ) -> Solution:
        """x with its certificate; y holds the multipliers of G, then of A. `start` is an earlier result, or (x, y)."""
        inputs = Inputs(c)
        if A is not None or b is not None:
            return self._with_equalities(inputs, c, G, h, A, b, start, generator)
        G = inputs.operator("G", G)
        c = inputs.vector("c", c, G.shape[1], "each column of G")
        h = inputs.vector("h", h, G.shape[0], "each row of G", INF)
        f = (
            Box._of_checked(lower=-INF, upper=h)
            if self.elastic is None
            else Violation._of_checked(lower=-INF, upper=h, price=self.elastic)
        )
        problem = inputs.problem(G, f, SquaredL2._of_checked(weight=1.0, center=c))
        solution = self._run(problem, start, generator)
        self._check_feasible(solution)
        return Restated(solution, *smoothed(problem, solution, self.smoothing)) if self.smoothing else solution

    def _with_equalities(
        self, inputs: Inputs, c: Any, G: Any, h: Any, A: Any, b: Any, start: Start, generator: torch.Generator | None
    ) -> Solution:
        """By the problem that `QPLayer` states for Q = I."""
        G = None if is_absent(G) else inputs.operator("G", G)
        A = None if is_absent(A) else inputs.operator("A", A)
        c = as_tensor("c", c)
        n = c.shape[-1] if c.dim() else 1
        c = inputs.vector("c", c, n, "each variable")
        constraints = checked_constraints(inputs, "Gh", G, h, n, "c") + checked_constraints(inputs, "Ab", A, b, n, "c")
        inputs.batch()
        dtype = promoted_dtype([c, *[v for own in constraints for v in (*own.matrix._tensors(), own.side)]])
        # An operator's own tensors fix the dtype of its products.
        is_widened = self.tol and not c.is_mps and all([isinstance(own.matrix, (Dense, Sparse)) for own in constraints])
        c = as_dtype(c, torch.float64 if is_widened else compute_dtype(dtype))
        distance = DiagonalQuadratic._of_checked(diagonal=1.0, q=-c) if self.tol else UnitQuadratic(c)
        problem = inputs.problem(stacked_rows(constraints, c), row_function(constraints, c, self.elastic), distance)
        with full_precision(c.device):
            if self.tol:
                inner = self._run(problem, start, generator)
            else:
                self._check_feasible(inner := run_unrolled(self, problem, constraints, start, generator))
        x, y = smoothed(problem, inner, self.smoothing) if self.smoothing else (inner.x, inner.y)

        def objective() -> Tensor:
            constant = c.square().sum(-1) / 2
            if inner._verdict is not None:
                constant = torch.where(inner._verdict.has_solution(), constant, constant.detach())
            return inner.objective + constant

        return Restated(inner, as_dtype(x, dtype), as_dtype(y, dtype), objective)
