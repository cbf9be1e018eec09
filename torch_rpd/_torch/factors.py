"""The linearised conditions in torch: a·u + Aᵀv = r and A·u − b·v = s over the free directions, with curvatures a, b.

The factor is that of a regularised system, with D for a and 1/W for b. For B = √W·A/√D that is [[I, Bᵀ], [B, −I]].
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._cpu.linalg.analysis import analyse
from .._cpu.linalg.host_matrix import HostMatrix
from .._cpu.linalg.sparse_factor import SparseFactor
from .._formulas.limits import DIRECTIONS, LEAST_PIVOT, MOST_TURN, NULL, RHO, STALE
from .._support.tensors import divide, download, largest, to_numpy
from ..operators._dense import Dense
from ..operators._sparse import Sparse
from .jacobian import Jacobian

# Each direction of refinement gains about as many digits as the regularisation is small.
_USUAL_DIRECTIONS = 2
Solver = Callable[[Tensor], Tensor]


class Linearised(NamedTuple):
    """The Jacobians, the inverse steps that measure errors, and √(1/D) followed by √W, by direction."""

    A: Dense | Sparse
    h: Jacobian
    J: Jacobian
    steps: Tensor
    weights: Tensor

    @staticmethod
    def of(
        A: Dense | Sparse, h: Jacobian, J: Jacobian, t: Tensor, s: Tensor, sigma: Any, envelope: Any
    ) -> "Linearised":
        """With `envelope` 1, h's curvature is that of its Moreau envelope."""
        own = torch.where(h.is_free, h.curvature / (1 + envelope * h.curvature / (sigma * t)), sigma * t)
        weights = torch.cat([1 / (RHO * t + own), J.is_free / (J.curvature + s / sigma)], -1).sqrt()
        return Linearised(A, h, J, torch.cat([t, s], -1), weights)

    def change_from(self, other: "Linearised") -> Tensor:
        """To compare with STALE, (...)."""
        moved = largest(divide(4 * (self.weights - other.weights), self.weights + other.weights))
        return moved + STALE / MOST_TURN * (self.h.turn_from(other.h) + self.J.turn_from(other.J))

    def rotated(self, both: Tensor, back: bool = False) -> Tensor:
        if not (self.h.groups or self.J.groups):
            return both
        u, v = both.split(self.A.shape[::-1], -1)
        return torch.cat([self.h.rotated(u, back), self.J.rotated(v, back)], -1)


def _dense_solver(at: Linearised) -> Solver:
    """By Cholesky's method on the smaller side."""
    (m, n), values = at.A.shape, at.A.to_dense()
    B = at.J.rotated_rows(at.h.rotated_rows(values.mT).mT) * at.weights[..., n:, None] * at.weights[..., None, :n]
    gram = (B @ B.mT if m <= n else B.mT @ B).nan_to_num(0.0, 0.0, 0.0)
    diagonal = gram.diagonal(0, -2, -1)
    diagonal += 1 + min(m, n) * LEAST_PIVOT * diagonal
    L = torch.linalg.cholesky_ex(gram).L

    def inverse(v: Tensor) -> Tensor:
        # On a GPU, cholesky_solve waits for a status.
        return torch.linalg.solve_triangular(L.mT, torch.linalg.solve_triangular(L, v, upper=False), upper=True)

    def solve(goal: Tensor) -> Tensor:
        r, s = goal.unsqueeze(-1).split([n, m], -2)
        if m <= n:
            v = inverse(B @ r - s)
            return torch.cat([r - B.mT @ v, v], -2).squeeze(-1)
        u = inverse(r + B.mT @ s)
        return torch.cat([u, B @ u - s], -2).squeeze(-1)

    return solve


def _sparse_solver(at: Linearised, items: np.ndarray, factors: list[Any]) -> Solver:
    """Only `items` get new `factors`."""
    assert isinstance(at.A, Sparse)
    (m, n), matrix, weights = at.A.shape, at.A.to_scipy(), to_numpy(at.weights).reshape(len(items), -1)
    for item in np.flatnonzero(items).tolist():
        own = np.nan_to_num(weights[item], posinf=0.0)
        B = (at.J.sparse_vectors(item, own[n:]).T @ matrix @ at.h.sparse_vectors(item, own[:n])).tocsr()
        B.eliminate_zeros()
        analysis = analyse(on_host := HostMatrix.of_scipy(B), None, math.inf)
        factors[item] = analysis and SparseFactor(analysis, on_host, None, np.repeat([1.0, -1.0], [n, m]))

    def solve(goal: Tensor) -> Tensor:
        found = to_numpy(goal).reshape(len(items), -1).copy()
        for row, factor in zip(found, factors):
            if factor is not None and row.any():
                factor.solve(row)
        return torch.from_numpy(found).reshape(goal.shape)

    return solve


class Factor:
    """Of the regularised system `at`. Sparse factors are made only for `items`; the others' are `earlier`'s."""

    def __init__(self, at: Linearised, is_sparse: bool, items: np.ndarray, earlier: "Factor | None" = None) -> None:
        self.at = at
        self.parts: list[Any] = [None] * len(items) if earlier is None else earlier.parts
        self.solver = _sparse_solver(at, items, self.parts) if is_sparse else _dense_solver(at)

    def solve(self, goal: Tensor) -> Tensor:
        """(u, v) from (r, s), side by side in the last dimension."""
        return self.at.rotated(self.at.weights * self.solver(self.at.weights * self.at.rotated(goal)), True)

    def refine(self, at: Linearised, goal: Tensor, share: float, floor: Any, cycles: int) -> tuple[Tensor, Tensor]:
        """The solution of the system `at` itself, and on the host its relative residual.

        `_cpu/newton/refinement.py` has the method.
        """
        n, is_free = at.A.shape[1], torch.cat([at.h.is_free, at.J.is_free], -1)
        diagonal = torch.cat([at.h.curvature, -at.J.curvature], -1)
        roots = (at.steps + diagonal.abs()).sqrt()
        scale, inverse_scale = is_free / roots, is_free * roots

        def image(scaled: Tensor) -> Tensor:
            own = scale * scaled
            both = at.rotated(own, True)
            products = torch.cat([at.A.adjoint(both[..., n:]), at.A.forward(both[..., :n])], -1)
            return scale * torch.addcmul(at.rotated(products), diagonal, own)

        def dot(first: Tensor, second: Tensor) -> Tensor:
            return (first * second).sum(-1, keepdim=True)

        goal = residual = scale * at.rotated(goal)
        solution, square = torch.zeros_like(goal), dot(goal, goal)
        first, enough = square, share * share * square + floor * floor
        is_wanted = square > enough
        # On an accelerator, the directions that a fresh factor usually needs are taken without asking. A gradient then
        # checks the true residual at once, in a short cycle of its own.
        unasked = 0 if goal.is_cpu else _USUAL_DIRECTIONS + (cycles > 1)
        for most in [unasked] * bool(unasked and cycles > 1) + [DIRECTIONS] * cycles:
            before, is_running, directions = square, is_wanted, list[tuple[Tensor, Tensor]]()
            while len(directions) < most:
                if len(directions) >= unasked:
                    goes_on, *found = download([is_running, square, first])
                    if not goes_on.any():
                        break
                posed = at.rotated(torch.where(is_running, residual * inverse_scale, 0.0), True)
                new = at.rotated(self.solve(posed)) * inverse_scale
                new_image = image(new)
                for old, old_image in directions:
                    overlap = dot(new_image, old_image)
                    new = new.addcmul(overlap, old, value=-1)
                    new_image = new_image.addcmul(overlap, old_image, value=-1)
                length = torch.linalg.vector_norm(new_image, dim=-1, keepdim=True)
                is_running = is_running & (length > NULL * torch.linalg.vector_norm(new, dim=-1, keepdim=True))
                new, new_image = (torch.where(is_running, v / length, 0.0) for v in (new, new_image))
                directions.append((new, new_image))
                step = dot(residual, new_image)
                solution, residual = solution.addcmul(step, new), residual.addcmul(step, new_image, value=-1)
                square = dot(residual, residual)
                is_running = is_running & (square > enough)
            if cycles == 1:
                break
            residual, unasked = goal - image(solution), 0
            square = dot(residual, residual)
            is_wanted = is_wanted & (square > 1e4 * enough)
            is_wanted = is_wanted & (square < 0.25 * before) if most == DIRECTIONS else is_wanted
            goes_on, *found = download([is_wanted, square, first])
            if not goes_on.any():
                break
        return at.rotated(scale * solution, True), divide(*found).sqrt().squeeze(-1)
