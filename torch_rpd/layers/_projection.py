"""Projection onto a polyhedron."""

from typing import Any

import torch
from torch import Tensor

from .._formulas.elementwise import INF
from .._problem.solution import Solution
from ..functions import Box, SquaredL2
from ._base import Layer
from ._inputs import Inputs


class ProjectionLayer(Layer):
    """argmin ½‖x − c‖² subject to Gx ≤ h.

    `c` is (..., n), `h` is (..., m) and may hold +inf, and `G` is (..., m, n), a sparse matrix or an operator.
    With `tol` (the default) it solves to that tolerance, within `max_epochs` and `max_time`, and differentiates
    implicitly; with `epochs` it takes that many and differentiates the steps.
    `schedule` is as for `solve` or `RPDLayer`. `sampling` is as for `RPDLayer`, and needs `epochs`;
    "adaptive" gains most where few constraints are active.
    `polish` is `solve`'s Newton finish, which None takes here unless the problem is very large.
    """

    def forward(self, c: Tensor, G: Any, h: Tensor) -> Tensor:
        """x, (..., n)."""
        return self.solution(c, G, h).x

    def solution(
        self, c: Tensor, G: Any, h: Tensor, *, start: Solution | None = None, generator: torch.Generator | None = None
    ) -> Solution:
        """x with its certificate; y holds the multipliers. `start` is an earlier result of this method."""
        inputs = Inputs()
        G = inputs.operator("G", G)
        c = inputs.vector("c", c, G.shape[1], "each column of G")
        h = inputs.vector("h", h, G.shape[0], "each row of G", INF)
        constraints, distance = Box._of_checked(lower=-INF, upper=h), SquaredL2._of_checked(weight=1.0, center=c)
        solution = self._run(inputs.problem(G, constraints, distance), start, generator)
        self._check_feasible(solution)
        return solution
