"""The optimality conditions as a fixed point z = T(z), and linear solves with their Jacobian, in torch.

    T(x, y) = (resolve_h(t·x − Aᵀy, t), resolve_J(s·y + Ax, s))

The Jacobian S of a `resolve` is symmetric, and autograd supplies its products, so this serves every function.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._problem.problem import Saddle
from .._support.modes import recording
from .._support.tensors import INF, divide, like, norm
from ..functions._terms import Term
from .rotation import most_iterations, null_level, rotate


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
    columns, rows = _metric(saddle.h, column_norms, n), _metric(saddle.J, row_norms, m)
    columns = columns / columns.mean(-1, keepdim=True)
    outline = saddle.h.outline()
    x_size = (columns * torch.maximum(x.square(), (x - like(outline.kink, x)).square())).sum(-1, keepdim=True)
    ratio = divide((rows * y * y).sum(-1, keepdim=True), x_size).sqrt()
    curvature = (like(outline.curvature, x) + torch.zeros_like(x)).mean(-1, keepdim=True)
    # Where x vanishes the ratio is huge, and beside it the curvature would pass for a null space.
    most = torch.where(curvature > 0, curvature / (30 * null_level(torch.finfo(x.dtype).eps)), INF)
    balance = ratio.clamp(curvature, most)
    balance = torch.where(balance > 0, balance, 1.0).detach()
    return columns * balance, rows / balance


def _resolve(term: Term, r: Tensor, t: Tensor) -> Tensor:
    return term.resolve(r, t) if r.shape[-1] else r


def fixed_point_map(saddle: Saddle, x: Tensor, y: Tensor, t: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
    return _resolve(saddle.h, t * x - saddle.A.adjoint(y), t), _resolve(saddle.J, s * y + saddle.A.forward(x), s)


def _jacobian(term: Term, r: Tensor, t: Tensor) -> Callable[[Tensor], Tensor]:
    with recording():
        r = r.detach().requires_grad_()
        point = _resolve(term, r, t) + 0 * r

    def product(v: Tensor) -> Tensor:
        with recording():
            return torch.autograd.grad(point, r, v, retain_graph=True)[0]

    return product


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1, keepdim=True)


def minres(product: Callable[[Tensor], Tensor], goal: Tensor, tol: float) -> tuple[Tensor, Tensor]:
    """The shortest least-squares solution of a batch of symmetric systems, and the relative residuals."""
    scale = goal.abs().amax(-1, keepdim=True)
    goal = divide(goal, scale)
    length = beta = remaining = norm(goal)[..., None]
    solution = basis = direction = earlier_direction = torch.zeros_like(goal)
    sine = pending = far = size = torch.zeros_like(length)
    rest, cosine, is_running, is_singular = goal, sine - 1, length > 0, length < 0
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
        is_singular = is_singular | (is_running & ~(response > null_level(torch.finfo(goal.dtype).eps) * size))
        is_running = is_running & ~is_singular
        earlier_direction, direction = direction, (basis - above * direction - far * earlier_direction) / diagonal
        solution = torch.where(is_running, solution + cosine * remaining * direction, solution)
        remaining, far = sine * remaining, next_far
        is_running = is_running & (remaining > tol * length)
    residual = goal - product(solution)
    null_part = torch.where(is_singular, divide(_dot(residual, solution), _dot(residual, residual)), 0.0)
    return scale * (solution - null_part * residual), divide(norm(residual), length[..., 0])


def solve_linearised(
    saddle: Saddle, point: tuple[Tensor, ...], goal: tuple[Tensor, Tensor], transposed: bool, tol: float
) -> tuple[Tensor, Tensor, Tensor]:
    """(I − ∂T)⁻¹·goal, or with the transpose, and the relative residuals. `point` is (x, y, t, s).

    Multiplied by S, either system is symmetric, with the unknowns u = S_h·a and v = −S_J·b.
    """
    A, (x, y, t, s), (x_goal, y_goal) = saddle.A, point, goal
    S_h, S_J = _jacobian(saddle.h, t * x - A.adjoint(y), t), _jacobian(saddle.J, s * y + A.forward(x), s)
    if not transposed:
        x_goal, y_goal = t * x_goal - A.adjoint(y_goal), -s * y_goal - A.forward(x_goal)
    scale, sizes = torch.cat([t, s], -1).sqrt(), [x.shape[-1], y.shape[-1]]

    def product(scaled: Tensor) -> Tensor:
        a, b = (scale * scaled).split(sizes, -1)
        u, v = S_h(a), -S_J(b)
        return scale * torch.cat([S_h(a - t * u + A.adjoint(v)), -S_J(b + s * v + A.forward(u))], -1)

    scaled, error = minres(product, scale * torch.cat([S_h(x_goal), -S_J(y_goal)], -1), tol)
    a, b = (scale * scaled).split(sizes, -1)
    u, v = S_h(a), -S_J(b)
    if not transposed:
        return goal[0] + u, goal[1] + v, error
    # Along free directions the unknowns are kept: there the equations hold only if the system has a solution.
    x_rest, y_rest = x_goal + t * u - A.adjoint(v) - a, y_goal - s * v - A.forward(u) - b
    return a + x_rest - t * S_h(x_rest), b + y_rest - s * S_J(y_rest), error
