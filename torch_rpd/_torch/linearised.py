"""The optimality conditions as a fixed point z = T(z), and linear solves with their Jacobian, in torch.

    T(x, y) = (resolve_h(t·x − ∇s(x) − Aᵀy, t), resolve_J(s·y + Ax, s))

Here ∇s is the gradient of h's smooth summand, if it has one.
The Jacobian S of a `resolve` is symmetric, and autograd supplies its products, so this serves every function.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._formulas.elementwise import INF
from .._formulas.limits import CYCLES, LEAST_TIE_ERROR, MOST_SIGMA, MOST_TIE_ERROR, REFINED, STALE, TIE, TRUSTED
from .._formulas.minres import error_estimate, most_iterations, null_level, rotate
from .._problem.problem import Saddle
from .._support.modes import recording
from .._support.tensors import count_items, divide, like, norm
from ..functions._terms import Term
from ..functions._terms.smooth import Smooth, hessian, prox_part
from ..operators._dense import Dense
from ..operators._sparse import Sparse
from .factors import Factor, Linearised
from .jacobian import Jacobian, resolve


class Point(NamedTuple):
    """Where T is linearised: x and y, their inverse steps, and tiny shifts of the slopes that break ties."""

    x: Tensor
    y: Tensor
    t: Tensor
    s: Tensor
    x_nudge: Tensor
    y_nudge: Tensor


class Factoring:
    """Solves by a factor, which it keeps while that serves."""

    def __init__(self, is_sparse: bool, factor: Factor | None = None) -> None:
        self.is_sparse, self.factor = is_sparse, factor

    def solve(self, saddle: Saddle, at: Point, x_goal: Tensor, y_goal: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        A, (of_h, of_J) = saddle.A, arguments(saddle, at)
        assert isinstance(A, (Dense, Sparse))
        h, J, factor = Jacobian(saddle.h, of_h, at.t), Jacobian(saddle.J, of_J, at.s), self.factor
        system = Linearised.of(A, h, J, at.t, at.s, MOST_SIGMA, 0.0)
        if factor is None or not (system.change_from(factor.at) <= STALE).all():
            factor = self.factor = Factor(system, self.is_sparse, np.ones(count_items(saddle.batch), bool))
        both, errors = factor.refine(system, torch.cat([x_goal, y_goal], -1), REFINED, 0.0, CYCLES)
        return both[..., : A.shape[1]], both[..., A.shape[1] :], errors


def _metric(term: Term, norms: Tensor, size: int) -> Tensor:
    """The squared norms, positive, and constant if the term has groups."""
    squares = norms.square().expand(*norms.shape[:-1], size)
    typical = squares.mean(-1, keepdim=True).nan_to_num()
    typical = torch.where(typical > 0, typical, 1.0)
    if any([part.group > 1 for part, _, _ in term.parts(size)]):
        return typical.expand_as(squares)
    return torch.where(squares > 0, squares, typical)


def fixed_point_steps(saddle: Saddle, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """t and s, in which an error of x weighs as much as the same relative error of y."""
    (m, n), (row_norms, column_norms) = saddle.A.shape, saddle.A._line_norms(saddle.prototype)
    columns, rows = _metric(prox_part(saddle.h), column_norms, n), _metric(saddle.J, row_norms, m)
    columns = columns / columns.mean(-1, keepdim=True)
    outline = saddle.h.outline()
    x_size = (columns * torch.maximum(x.square(), (x - like(outline.kink, x)).square())).sum(-1, keepdim=True)
    ratio = divide((rows * y * y).sum(-1, keepdim=True), x_size).sqrt()
    curvature = (like(outline.curvature, x) + torch.zeros_like(x)).mean(-1, keepdim=True)
    # Where x vanishes the ratio is huge, and beside it the curvature would pass for a null space.
    most = torch.where(curvature > 0, curvature / (30 * null_level(torch.finfo(x.dtype).eps)), INF)
    balance = ratio.clamp(curvature, most)
    balance = torch.where(balance > 0, balance, 1.0).detach()
    columns = columns * balance
    if isinstance(saddle.h, Smooth) and saddle.h.group == 1:
        columns = columns.maximum(saddle.h.diagonal().detach())
    return columns, rows / balance


def arguments(saddle: Saddle, at: Point) -> tuple[Tensor, Tensor]:
    """Those of the two `resolve`s."""
    of_h = at.t * at.x - saddle.A.adjoint(at.y) + at.x_nudge
    return of_h - saddle.h.gradient(at.x) if isinstance(saddle.h, Smooth) else of_h, at.s * at.y + saddle.A.forward(
        at.x
    ) + at.y_nudge


def fixed_point_map(saddle: Saddle, at: Point) -> tuple[Tensor, Tensor]:
    of_h, of_J = arguments(saddle, at)
    return resolve(prox_part(saddle.h), of_h, at.t), resolve(saddle.J, of_J, at.s)


def nudged(saddle: Saddle, at: Point, errors: Tensor) -> Point:
    """So that what lies on a kink stays there: the entry of x is pinned, and that of y is free.

    Where the multipliers are not unique, it then does not matter which of them were found. `errors` (..., 1) are the
    finish's residuals.
    """
    given, steps = arguments(saddle, at), (at.t, at.s)
    squares = [(t * v * v + (r - t * v).square() / t).sum(-1, True) for v, r, t in zip(at[:2], given, steps)]
    level = (
        TIE * errors.clamp(LEAST_TIE_ERROR, MOST_TIE_ERROR) * ((squares[0] + squares[1]) / sum(saddle.A.shape)).sqrt()
    )
    nudges = []
    for term, r, t, sign in zip((saddle.h, saddle.J), given, steps, (-1, 1)):
        if term.is_quadratic():
            nudges.append(torch.zeros_like(r))
            continue
        # Outwards, which a group's kink notices too.
        nudge = level * t.sqrt() * torch.where(r < 0, -1, 1)
        up, down = (sign * Jacobian(term, r + move, t).freedom() for move in (nudge, -nudge))
        nudges.append(torch.where(up >= down, nudge, -nudge))
    return at._replace(x_nudge=nudges[0], y_nudge=nudges[1])


def _jacobian(term: Term, r: Tensor, t: Tensor) -> Callable[[Tensor], Tensor]:
    with recording():
        r = r.detach().requires_grad_()
        point = resolve(term, r, t) + 0 * r

    def product(v: Tensor) -> Tensor:
        with recording():
            return torch.autograd.grad(point, r, v, retain_graph=True)[0]

    return product


def _forward_step(h: Term, at: Point) -> Callable[[Tensor], Tensor]:
    """The derivative of t·x − ∇s(x)."""
    if not isinstance(h, Smooth):
        return lambda u: at.t * u
    product = h.gradient if h.is_quadratic_form else hessian(h.gradient, at.x)
    return lambda u: at.t * u - product(u)


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1, keepdim=True)


def minres(product: Callable[[Tensor], Tensor], goal: Tensor, tol: float) -> tuple[Tensor, Tensor]:
    """The shortest least-squares solution of a batch of symmetric systems, and estimates of its errors."""
    scale = goal.abs().amax(-1, keepdim=True)
    goal = divide(goal, scale)
    length = beta = remaining = norm(goal)[..., None]
    solution = basis = direction = earlier_direction = torch.zeros_like(goal)
    sine = pending = far = size = torch.zeros_like(length)
    rest, cosine, is_running, is_singular = goal, sine - 1, length > 0, length < 0
    least, level = sine + 1, null_level(torch.finfo(goal.dtype).eps)
    for _ in range(most_iterations(goal.shape[-1])):
        if not is_running.any():
            break
        earlier_basis, basis = basis, torch.where(is_running, rest / beta, 0.0)
        rest = product(basis) - beta * earlier_basis
        alpha = _dot(rest, basis)
        rest = rest - alpha * basis
        beta = norm(rest)[..., None]
        diagonal, above, next_far, pending, cosine, sine, response = rotate(alpha, beta, cosine, sine, pending)
        size = torch.maximum(size, torch.maximum(alpha.abs(), beta))
        is_singular = is_singular | (is_running & ~(response > level * size))
        least = torch.where(is_running, least.fmin(response), least)
        is_running = is_running & ~is_singular
        earlier_direction, direction = direction, (basis - above * direction - far * earlier_direction) / diagonal
        solution = torch.where(is_running, solution + cosine * remaining * direction, solution)
        remaining, far = sine * remaining, next_far
        is_running = is_running & (remaining > tol * length)
    residual = goal - product(solution)
    errors = error_estimate(norm(residual), length[..., 0], norm(solution), least[..., 0] + level)
    is_singular = is_singular & (errors[..., None] > TRUSTED)
    null_part = torch.where(is_singular, divide(_dot(residual, solution), _dot(residual, residual)), 0.0)
    return scale * (solution - null_part * residual), torch.where(length[..., 0] == 0, 0.0, errors)


def by_minres(saddle: Saddle, at: Point, x_goal: Tensor, y_goal: Tensor, tol: float) -> tuple[Tensor, ...]:
    """u and v of the system in `factors`, the relative residuals, and a and b with u = S_h·a and v = −S_J·b.

    In a and b, and multiplied by S, the system is symmetric and needs only products with S.
    """
    A, t, s, (of_h, of_J) = saddle.A, at.t, at.s, arguments(saddle, at)
    S_h, S_J = _jacobian(prox_part(saddle.h), of_h, t), _jacobian(saddle.J, of_J, s)
    forward = _forward_step(saddle.h, at)
    scale, sizes = torch.cat([t, s], -1).sqrt(), [at.x.shape[-1], at.y.shape[-1]]

    def product(scaled: Tensor) -> Tensor:
        a, b = (scale * scaled).split(sizes, -1)
        u, v = S_h(a), -S_J(b)
        return scale * torch.cat([S_h(a - forward(u) + A.adjoint(v)), -S_J(b + s * v + A.forward(u))], -1)

    scaled, errors = minres(product, scale * torch.cat([S_h(x_goal), -S_J(y_goal)], -1), tol)
    a, b = (scale * scaled).split(sizes, -1)
    u, v = S_h(a), -S_J(b)
    # Along free directions the unknowns are kept: there the equations hold only if the system has a solution.
    x_rest, y_rest = x_goal + forward(u) - A.adjoint(v) - a, y_goal - s * v - A.forward(u) - b
    return u, v, errors, a + x_rest - t * S_h(x_rest), b + y_rest - s * S_J(y_rest)


def solve_linearised(
    saddle: Saddle, at: Point, goal: tuple[Tensor, Tensor], transposed: bool, tol: float, factoring: Factoring | None
) -> tuple[Tensor, Tensor, Tensor]:
    """(I − ∂T)⁻¹·goal, or with the transpose, and the relative residuals. MINRES takes what the factor leaves."""
    A, t, s, (x_goal, y_goal) = saddle.A, at.t, at.s, goal
    if not transposed:
        x_goal, y_goal = _forward_step(saddle.h, at)(x_goal) - A.adjoint(y_goal), -s * y_goal - A.forward(x_goal)
    if factoring is None:
        u, v, errors, a, b = by_minres(saddle, at, x_goal, y_goal, tol)
    else:
        u, v, errors = factoring.solve(saddle, at, x_goal, y_goal)
        a, b, failed = x_goal + t * u - A.adjoint(v), y_goal - s * v - A.forward(u), ~(errors <= TRUSTED)[..., None]
        if failed.any():
            failed, errors = failed.to(u.device), errors.to(u.device)
            *others, other_errors, other_a, other_b = by_minres(saddle, at, x_goal * failed, y_goal * failed, tol)
            u, v, a, b = (torch.where(failed, *pair) for pair in zip((*others, other_a, other_b), (u, v, a, b)))
            errors = torch.where(failed[..., 0], other_errors, errors)
    return (a, b, errors) if transposed else (goal[0] + u, goal[1] + v, errors)
