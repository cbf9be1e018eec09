"""Sparse coding."""

from typing import Any

import torch
from torch import Tensor

from .._problem.solution import Solution
from .._support.tensors import widest_dtype
from ..functions import L1, Box, SquaredL2
from ..operators._dense import Dense
from ._base import Layer, Restated, Start, UnitQuadratic
from ._inputs import Inputs, checked_pair


class LassoLayer(Layer):
    """argmin ½‖Ax − b‖² + Σ weight·|x|.

    `A` is (..., m, n), a sparse matrix or an operator, `b` is (..., m), and `weight` is a number or broadcasts to
    (..., n). The options are those of `ProjectionLayer`.
    """

    def forward(self, A: Any, b: Tensor, weight: Tensor | float) -> Tensor:
        """x, (..., n)."""
        return self.solution(A, b, weight).x

    def solution(
        self,
        A: Any,
        b: Tensor,
        weight: Tensor | float,
        *,
        start: Start = None,
        generator: torch.Generator | None = None,
    ) -> Solution:
        """x with its certificate; y is the residual Ax − b. `start` is an earlier result, or (x, y)."""
        inputs = Inputs(b)
        A = inputs.operator("A", A)
        b = inputs.vector("b", b, A.shape[0], "each row of A")
        weight = inputs.weight(weight, (A.shape[1],), "each column of A")
        if not isinstance(A, Dense) or not A.shape[0]:
            return self._run(inputs.problem(A, SquaredL2(center=b), L1(weight)), start, generator)
        # The dual projects b onto {r: |Aᵀr| ≤ weight}, with x as the multipliers. A step then updates one entry of x,
        # and an entry that stays at 0 costs little.
        if isinstance(start, (tuple, list)):
            x_start, y_start = checked_pair(start, A.shape[1:], A.shape[:1], b.new_empty(0, dtype=widest_dtype(b)))
            start = None if y_start is None else -y_start, x_start
        dual = self._run(
            inputs.problem(Dense(A.values.mT), Box._of_checked(lower=-weight, upper=weight), UnitQuadratic(b)),
            start,
            generator,
        )
        x = dual.y

        def objective() -> Tensor:
            own = x.nan_to_num() if dual._saddle.has_nan else x
            loss = SquaredL2(center=b)(A._prepared(dual._saddle.prototype).forward(own))
            return dual._with_nan(loss + (weight * own.abs()).sum(-1))

        return Restated(dual, x, -dual.x, objective)
