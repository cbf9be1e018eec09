"""The smoothed gradient: that of the problem with the barrier −μ·log(slack) in place of each inequality.

The slack of a second-order cone is √(t² − ‖u‖²). The barrier problem is solved where slack times multiplier is μ.
Newton steps lead there from the exact solution, and their last factor gives the derivative. They keep that product
exact, and move the logarithms of the multipliers, as in Permenter's log-domain interior-point method.
"""

import math
import numbers
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._formulas.elementwise import INF
from .._formulas.limits import TRUSTED
from .._formulas.status import Status
from .._problem.problem import Problem, Saddle
from .._problem.solution import Solution
from .._support.checks import AccuracyWarning
from .._support.modes import full_precision, is_forward_mode, is_transformed, outside_the_graph
from .._support.tensors import Value, divide, is_number, largest, like, widest_dtype
from ..functions._cones import SecondOrderPolar
from ..functions._terms import Family
from ..functions._terms.combined import concatenate
from ..functions._terms.smooth import Smooth, prox_part
from ..operators._dense import Dense
from ..operators._sparse import Sparse
from .barrier_cones import Cones
from .barrier_factors import Matrices, factoriser

# After a step of this relative length, the multipliers are exact to about its square.
_LAST_STEP = 1e-3
# A correction of this relative size leaves an error that is smaller by about `_LAST_STEP`.
_REFINED = 1e-5
_MOST_STEPS, _MOST_REFINEMENTS = 40, 12


def check_smoothing(smoothing: Any) -> float:
    if isinstance(smoothing, bool) or not isinstance(smoothing, numbers.Real):
        raise TypeError(f"smoothing must be a number, got {smoothing!r}")
    if not 0 <= float(smoothing) < math.inf:
        raise ValueError(f"smoothing must be nonnegative and finite, got {smoothing}; 0 gives the exact gradient")
    return float(smoothing)


def smoothed(problem: Problem, solution: Solution, mu: float) -> tuple[Tensor, Tensor]:
    """The solution's own x and y, with the derivatives of `barrier_point`."""
    x, y = barrier_point(problem, solution, mu)
    return solution.x.detach() + (x - x.detach()), solution.y.detach() + (y - y.detach())


def barrier_point(problem: Problem, solution: Solution, mu: float) -> tuple[Tensor, Tensor]:
    """The barrier problem's x and y, differentiable. They are the solution's if no gradient is wanted, and in the items
    that have no solution or no barrier point.

    h is quadratic. The rows are one-sided bounds, one run of equalities, either maybe elastic, and second-order cones.
    """
    if torch.compiler.is_compiling():
        return outside_the_graph(barrier_point, problem, solution, mu)
    if is_transformed() or is_forward_mode():
        raise ValueError("smoothing cannot be used under torch.func or in forward mode; use torch.autograd.grad")
    if not solution.x.requires_grad or not solution.y.numel():
        return solution.x, solution.y
    with full_precision(solution.x.device):
        saddle = problem._lower()
        data = _data_of(saddle, solution.x.new_empty(0, dtype=widest_dtype(solution.x)))
        if data.width is None and data.matrices.equalities == slice(0, saddle.A.shape[0]):
            return solution.x, solution.y
        status = solution._codes()
        is_solved = (status < Status.INFEASIBLE.value) | (status > Status.NUMERICAL_FAILURE.value)
        with torch.no_grad():
            newton = _Newton(data, mu, solution.x.to(data.q.dtype), solution.y.to(data.q.dtype), is_solved)
            newton.run()
        x, y = _Derivative.apply(newton, *data.residuals(newton.x, newton.y, newton.is_present))
    x, y = x.to(solution.x.dtype), y.to(solution.y.dtype)
    if newton.is_reached.all():
        return x, y
    _warn(
        is_solved & ~newton.is_reached[..., 0],
        "the barrier problem's solution was not reached",
        "so the gradient there is the exact one. It needs a point that meets all inequalities strictly, and an "
        "objective that grows wherever their slacks do; state a pair of opposite inequalities as an equality",
    )
    return torch.where(newton.is_reached, x, solution.x), torch.where(newton.is_reached, y, solution.y)


def _warn(failed: Tensor, what: str, cure: str) -> None:
    if failed.any():
        where = f" in batch items {failed.nonzero().squeeze(-1).tolist()[:10]}" if failed.dim() else ""
        warnings.warn(f"{what}{where}, {cure}", AccuracyWarning, stacklevel=2)


class _Data(NamedTuple):
    """min ½xᵀHx + qᵀx, where sign·(side − Ax) is in the cones, and so is sign·y − lower.

    `sign` is 0 on hard equalities. On elastic rows, y − lower is also at most `width`.
    """

    matrices: Matrices
    q: Tensor
    side: Tensor
    sign: Tensor
    lower: Tensor
    width: Tensor | None
    cones: Cones

    def hessian(self, x: Tensor) -> Tensor:
        _, Q, curvature, _ = self.matrices
        return curvature * x if Q is None else curvature * x + Q.forward(x)

    def residuals(self, x: Tensor, y: Tensor, is_present: Tensor) -> tuple[Tensor, Tensor]:
        """Of the optimality conditions, without the slacks."""
        A = self.matrices.A
        return self.hessian(x) + self.q + A.adjoint(y), torch.where(is_present, A.forward(x) - self.side, 0.0)


def _data_of(saddle: Saddle, wide: Tensor) -> _Data:
    (m, n), A, h = saddle.A.shape, saddle.A._as_matrix(saddle.prototype), prox_part(saddle.h)
    if not isinstance(A, (Dense, Sparse)):
        units = torch.eye(n, dtype=saddle.dtype, device=saddle.device).reshape(n, *[1] * len(saddle.A.batch_shape), n)
        A = Dense(saddle.A.forward(units).movedim(0, -1))
    assert isinstance(h, Family) and h.is_quadratic()
    Q = saddle.h.matrix() if isinstance(saddle.h, Smooth) else None

    def vector(value: Value, size: int) -> Tensor:
        tensor = like(value, wide).to(wide.dtype)
        return tensor.expand(*tensor.shape[:-1], size)

    columns, sizes, equalities, is_elastic = [], [], slice(0, 0), False
    for part, start, stop in saddle.J.parts(m):
        sizes.append(np.full((stop - start) // part.group, part.group))
        if isinstance(part, SecondOrderPolar):
            own: tuple[Value, ...] = part.parameters[0], -1.0, 0.0, INF
        else:
            assert isinstance(part, Family)
            is_elastic = not is_number(part.upper, INF)
            if is_number(part.left, -INF):
                own = part.right, 1.0, 0.0, part.upper
            elif is_number(part.right, INF):
                own = part.left, -1.0, 0.0, INF
            else:
                own = (part.right, 1.0, part.lower, 2 * part.upper) if is_elastic else (part.right, 0.0, 0.0, INF)
                equalities = slice(start, stop)
        columns.append([vector(value, stop - start) for value in own])
    side, sign, lower, width = (concatenate(list(parts)) for parts in zip(*columns))
    curvature = vector(h.curvature, n)
    matrices = Matrices(A._prepared(wide), Q and Q._prepared(wide), curvature, equalities)
    q, cones = vector(h.right, n) - curvature * vector(h.kink, n), Cones(np.concatenate(sizes), wide)
    return _Data(matrices, q, side, sign, lower, width if is_elastic else None, cones)


def _damped_exp(change: Tensor) -> Tensor:
    """The factor on a multiplier. Beyond ±1 the linearisation has lost its sign, and the factor grows as a root."""
    return change.clamp(-1, 1).exp() * change.abs().clamp(min=1).pow(change.sign() / 2)


class _Newton:
    """The iterate x, y. On the rows that have a barrier, `gap` is sign·y − lower, and `room` is width − gap."""

    def __init__(self, data: _Data, mu: float, x: Tensor, y: Tensor, is_solved: Tensor) -> None:
        A, Q, curvature, equalities = data.matrices
        A, Q = A.with_values(A.values.detach()), Q and Q.with_values(Q.values.detach())
        fixed = Matrices(A, Q, curvature.detach(), equalities)
        self.data = data = data._replace(matrices=fixed, q=data.q.detach(), side=data.side.detach())
        self.mu, self.is_solved = mu, is_solved.unsqueeze(-1)
        self.x, self.y = torch.where(self.is_solved, x, 0.0), torch.where(self.is_solved, y, 0.0)
        self.factorise = factoriser(fixed, data.cones, tuple(x.shape[:-1]))
        norms = data.cones.total(fixed.A.with_values(fixed.A.values.square()).forward(torch.ones_like(x)))
        # A row of zeros that pads a matrix is no constraint, nor is one with an infinite bound.
        is_padding = (norms == 0) & (data.cones.total(data.side.abs()) == 0)
        self.is_present = self.is_solved & data.side.isfinite() & ~is_padding
        self.has_barrier = self.is_present & (data.sign != 0)
        self.is_equality = torch.zeros_like(data.sign, dtype=torch.bool)
        self.is_equality[equalities] = True
        # Dependent equalities that differ by rounding would get huge multipliers.
        self.data = data._replace(side=torch.where(data.sign == 0, fixed.A.forward(self.x), data.side))
        self.norms = torch.where(norms > 0, norms, 1.0)
        self._start()

    def _start(self) -> None:
        """By the barrier's prox at multiplier − step·slack, which keeps the larger of the two if μ is small."""
        data, mu, norms = self.data, self.mu, self.norms
        slack = -data.sign * data.residuals(self.x, self.y, self.has_barrier)[1]
        count = self.has_barrier.sum(-1, keepdim=True).clamp(min=1)
        distance = (slack.abs() / norms.sqrt()).sum(-1, keepdim=True) / count
        force = (self.y.abs() * norms.sqrt() * self.has_barrier).sum(-1, keepdim=True) / count
        curvature = data.matrices.hessian_diagonal().mean(-1, keepdim=True)
        distance = distance.maximum(divide(mu, force + (mu * curvature).sqrt()))
        self.stiffness = curvature.maximum(divide(force + divide(mu, distance), distance, 1.0))
        step = self.stiffness / norms
        roots = 2 * (mu * step).sqrt()

        def prox(v: Tensor) -> Tensor:
            large = (v.abs() + v.hypot(roots)) / 2
            return torch.where(v > 0, large, mu * step / large)

        argument = data.sign * self.y - data.lower - step * slack
        gap = data.cones.apply(prox, argument)
        if data.width is not None:
            self._place(gap.minimum(data.width), prox(data.width - argument).minimum(data.width))
        else:
            self._place(gap, None)

    def _place(self, gap: Tensor, room: Tensor | None) -> None:
        """Move y, and linearise there: the slack `offset` changes by −S⁻¹·E·S⁻¹·dy."""
        data, mu, cones = self.data, self.mu, self.data.cones
        if room is not None and data.width is not None:
            share = data.width / (gap + room)
            gap, room = gap * share, room * share
        self.gap = gap = torch.where(self.has_barrier, gap, 1.0 if cones.are_scalar else cones.head)
        self.room = room
        self.y = torch.where(self.has_barrier, data.sign * gap + data.lower, self.y)
        inverse, E = cones.apply(torch.reciprocal, gap), (~(self.is_equality & self.is_present)).to(gap.dtype)
        self.root = (gap if room is None else gap * room / gap.hypot(room)) / mu**0.5
        if room is not None:
            inverse, E = inverse - room.reciprocal(), torch.where(E > 0, E, self.root**-2)
        S = cones.scaling(self.root)
        self.offset = torch.where(self.has_barrier, mu * data.sign * inverse, 0.0)
        self.S, self.E = S._replace(diagonal=torch.where(self.is_equality, 1.0, S.diagonal) * self.is_present), E

    def run(self) -> None:
        data, cones, exact = self.data, self.data.cones, self.x
        r, s = data.residuals(self.x, self.y, self.is_present)
        inverse_norms = (data.sign == 0) / self.norms.sqrt()
        rounding = 1e3 * torch.finfo(r.dtype).eps / _LAST_STEP * largest(exact)
        for _ in range(_MOST_STEPS):
            self.factored = self.S, self.factorise(self.S, self.E)
            u, v = self.factored[1](-r, self.S(-s - self.offset))
            dy = self.S(v)
            # The relative change of the multipliers, or on elastic rows that of gap/room.
            change = data.sign * v / self.mu**0.5 if self.room is None else dy / self.gap + dy / self.room
            change = torch.where(self.has_barrier, change, 0.0)
            self.x, self.y = self.x + u, self.y + dy
            self._place(cones.scaling(self.gap)(cones.apply(_damped_exp, change)), self.room)
            r, s = data.residuals(self.x, self.y, self.is_present)
            # The factor's shift relaxes the equalities, which the length of a step does not show.
            allowed = _LAST_STEP * largest(self.x - exact) + rounding
            missed = divide(largest(s * inverse_norms), allowed)
            length = largest(change).maximum(missed).unsqueeze(-1)
            if not (self.is_solved & (length > _LAST_STEP)).any():
                break
        is_finite = (self.x.sum(-1, True) + self.y.sum(-1, True)).isfinite()
        self.is_reached = self.is_solved & is_finite & (length <= _LAST_STEP)
        self.x, self.y = torch.where(self.is_reached, self.x, 0.0), torch.where(self.is_reached, self.y, 0.0)

    def solve(self, r: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        """With the Jacobian of the conditions at the last point, by refinement with the factor of the point before."""
        (old, solve), A, cones = self.factored, self.data.matrices.A, self.data.cones
        r, s = torch.where(self.is_reached, r, 0.0), torch.where(self.is_reached & self.is_present, s, 0.0)
        inverse = cones.scaling(cones.apply(torch.reciprocal, self.root))
        u, v, rest = torch.zeros_like(r), torch.zeros_like(s), (r, s)
        forces = torch.zeros_like(r)
        for _ in range(_MOST_REFINEMENTS):
            du, dv = solve(rest[0], old(rest[1]))
            u, v = u + du, v + old(dv)
            forces, earlier = A.adjoint(v), forces
            # Multipliers of dependent equalities are not unique, so only their effect on x is measured.
            error = divide(self._size(du, forces - earlier), self._size(u, forces))
            if not (self.is_reached & (error > _REFINED)).any():
                break
            rest = r - self.data.hessian(u) - forces, s - A.forward(u) + self.has_barrier * inverse(inverse(v))
        cure = "so its gradient cannot be trusted. The solution is probably not unique; add a small ridge, or raise μ"
        _warn((self.is_reached & ~(error <= TRUSTED))[..., 0], "the barrier problem is ill-conditioned", cure)
        return torch.where(self.is_reached, u, 0.0), torch.where(self.is_reached, v, 0.0)

    def _size(self, u: Tensor, forces: Tensor) -> Tensor:
        return (self.stiffness * largest(u).unsqueeze(-1)).maximum(largest(forces).unsqueeze(-1))


class _Derivative(torch.autograd.Function):
    """The barrier point, as a function of the residuals that the data give there."""

    @staticmethod
    def forward(ctx: Any, newton: _Newton, *residuals: Tensor) -> tuple[Tensor, Tensor]:
        ctx.newton, (A, Q, curvature, _) = newton, newton.data.matrices
        ctx.save_for_backward(A.values, (Q or A).values, curvature)
        return newton.x.clone(), newton.y.clone()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple:
        if torch.is_grad_enabled():
            raise RuntimeError("smoothing gives first derivatives only; leave out create_graph=True, or smoothing")
        with full_precision(ctx.saved_tensors[0].device):  # reading them checks that they are unchanged
            return None, *ctx.newton.solve(-grads[0], -grads[1])
