"""Unrolled steps on a projection whose equalities have been eliminated."""

import torch
from torch import Tensor

from .._problem.problem import Problem
from .._problem.solution import Solution, starting_point
from .._support.tensors import divide, is_readable
from .._unrolled.layer import RPDLayer
from ..functions import Box
from ..operators._dense import Dense
from ._base import Layer, Restated, Start, UnitQuadratic, warn_of
from ._constraints import Constraints

# Relative to a unit diagonal, this shift of the Gram matrix lets equalities be dependent.
_SHIFT = 1e-12


def run_unrolled(
    layer: Layer, problem: Problem, constraints: list[Constraints], start: Start, generator: torch.Generator | None
) -> Solution:
    """With adaptive draws, a projection on dense inequalities and equalities takes no steps on the latter."""
    unrolled, rows, h = layer.unrolled, problem.A, problem.h
    assert unrolled is not None
    is_adaptive = (unrolled.sampling or unrolled.schedule._sampling) == "adaptive"
    has_both = len(constraints) == 2 and not layer.elastic and not problem._has_nan
    if not (is_adaptive and has_both and isinstance(h, UnitQuadratic) and isinstance(rows, Dense)):
        return layer._run(problem, start, generator)
    center = torch.as_tensor(h._values(rows.values)[0])
    sides = constraints[0].side.to(center), constraints[1].side.to(center)
    return project_within_equalities(unrolled, problem, rows.values, center, sides, start, generator)


def project_within_equalities(
    layer: RPDLayer,
    whole: Problem,
    rows: Tensor,
    center: Tensor,
    sides: tuple[Tensor, Tensor],
    start: Start,
    generator: torch.Generator | None,
) -> Solution:
    """The result of `layer` on min ½‖u − center‖² subject to Gu ≤ h and Au = b, with steps on the rows of G alone.

    `rows` (..., m, n) is G over A, and `sides` is (h, b). With P the projector onto A's null space and c the nearest
    point that meets the equalities, u − c stays in that space, so the constraints are GPu ≤ h − (G − GP)c.
    The result is certified on `whole`, the problem as given. It warns if u misses a row that took no steps.
    """
    dtype, count = rows.dtype, sides[0].shape[-1]
    wide = dtype if rows.is_mps else torch.float64
    h, b, center = (v.to(wide).unsqueeze(-2) for v in (*sides, center))
    G, A = rows.to(wide).split([count, rows.shape[-2] - count], -2)
    scale = divide(1.0, A.detach().norm(dim=-1)).unsqueeze(-2)
    A, b = A * scale.mT, b * scale
    shift = max(_SHIFT, 16 * torch.finfo(wide).eps) * torch.eye(A.shape[-2], dtype=wide, device=A.device)
    L = torch.linalg.cholesky_ex(A @ A.mT + shift).L

    def multipliers(excess: Tensor) -> Tensor:
        """excess·(AAᵀ)⁻¹."""
        half = torch.linalg.solve_triangular(L.mT, excess, upper=True, left=False)
        return torch.linalg.solve_triangular(L, half, upper=False, left=False)

    nearest, inside = center - multipliers(center @ A.mT - b) @ A, G - multipliers(G @ A.mT) @ A
    # The equalities decide such a row. What is left of it is rounding, which would get a huge step.
    is_decided = inside.detach().norm(dim=-1) <= torch.finfo(dtype).eps ** 0.5 * G.detach().norm(dim=-1)
    bounds = torch.where(is_decided, torch.inf, (h - nearest @ (G - inside).mT).squeeze(-2))
    reduced = Problem(
        Dense(torch.where(is_decided.unsqueeze(-1), 0.0, inside).to(dtype)),
        Box(upper=bounds.to(dtype)),
        UnitQuadratic(nearest.squeeze(-2).to(dtype)),
    )
    while isinstance(start, Restated):
        start = start._inner
    saddle = whole._lower()
    x_start, y_start = starting_point(saddle, start)
    pair = None if start is None else (x_start, None if y_start is None else y_start[..., :count])
    inner = layer(reduced, start=pair, generator=generator)
    u, y = inner.x.to(wide).unsqueeze(-2), inner.y.to(wide).unsqueeze(-2)
    u = u - multipliers(u @ A.mT - b) @ A
    y = torch.cat([y, multipliers((center - u - y @ G) @ A.mT) * scale], -1)
    if is_readable(u):
        with torch.no_grad():
            room = torch.finfo(dtype).eps ** 0.5 * (u.norm(dim=-1) + center.norm(dim=-1)).unsqueeze(-1)
            is_missed = is_decided.unsqueeze(-2) & (u @ G.mT - h > room * G.norm(dim=-1).unsqueeze(-2))
            is_missed = is_missed.any(-1) | ((u @ A.mT - b).abs() > room).any(-1)
        cause = "the equalities contradict each other or an inequality, or are nearly dependent"
        warn_of(
            is_missed.squeeze(-1), "x does not meet the constraints", f"{cause}; tol= in place of epochs= tells which"
        )
    return Solution(saddle, u.squeeze(-2), y.squeeze(-2), inner._epochs)
