"""What `torch_rpd.gaps` exports."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._problem.point import as_point, reported
from .._problem.problem import Problem, Saddle, check_problem
from .._problem.solution import Solution, starting_point, warn_of_nan_items
from .._support.modes import full_precision
from .._support.sampling import check_generator
from .._support.tensors import largest, norm
from .._unrolled.layer import RPDLayer
from ..functions._terms import Term
from ..schedules import Unbounded


class PerturbedGap(NamedTuple):
    """`gap` (...) = max over z of Q₀(ẑ, z) + <v, ẑ − z>, for `v` = (v_x (..., n), v_y (..., m)) of length `norm`."""

    gap: Tensor
    v: tuple[Tensor, Tensor]
    norm: Tensor


def _lowered(problem: Problem) -> Saddle:
    check_problem(problem)
    return problem._lower()


def _value(term: Term, v: Tensor) -> Tensor:
    """g(v), forgiving the rounding by which a long average leaves the domain."""
    inside, value = term.nearest(v, torch.zeros_like(v))
    is_close = largest(v - inside) <= torch.finfo(v.dtype).eps ** 0.5 * largest(inside)
    return torch.where(is_close, value, term.value(v))


def _own_values(saddle: Saddle, x: Tensor, y: Tensor) -> Tensor:
    return _value(saddle.h, x) + _value(saddle.J, y)


def q0(problem: Problem, point: Any, other: Any) -> Tensor:
    """Q₀(ẑ, z) = L(x̂, y) − L(x, ŷ) for ẑ = `point` and z = `other`, shape (...). The schedules bound its mean."""
    saddle = _lowered(problem)
    (x_hat, y_hat), (x, y) = as_point("point", point, saddle), as_point("other", other, saddle)
    with full_precision(x.device):
        coupling = (saddle.A.forward(x_hat) * y).sum(-1) - (saddle.A.forward(x) * y_hat).sum(-1)
        return reported(_own_values(saddle, x_hat, y_hat) - _own_values(saddle, x, y) + coupling, saddle)


def g0(problem: Problem, point: Any) -> Tensor:
    """g₀(ẑ) = max over z of Q₀(ẑ, z), shape (...). On unbounded domains it may be infinite: see `perturbed`."""
    saddle = _lowered(problem)
    x, y = as_point("point", point, saddle)
    with full_precision(x.device):
        best = saddle.J.dual_value(saddle.A.forward(x)) + saddle.h.dual_value(-saddle.A.adjoint(y))
        return reported(_own_values(saddle, x, y) + best, saddle)


def perturbed(problem: Problem, point: Any, v: Any = None) -> PerturbedGap:
    """The gap of ẑ = `point` for the problem perturbed by v. ẑ is a saddle point if both the gap and v are 0.

    The pair `v`, by default 0, is first moved to the nearest vector for which the maximum is finite, and the result
    holds that vector. So where g₀ is finite, the default gives g₀.
    """
    saddle = _lowered(problem)
    x, y = as_point("point", point, saddle)
    v_x, v_y = (0.0, 0.0) if v is None else as_point("v", v, saddle)
    with full_precision(x.device):
        gap, moved = _own_values(saddle, x, y), []
        for term, own, slope, shift in (
            (saddle.h, x, -saddle.A.adjoint(y), v_x),
            (saddle.J, y, saddle.A.forward(x), v_y),
        ):
            inside, best = term.nearest_dual(slope - shift, own)
            moved.append(shift + ((slope - shift) - inside))
            gap = gap + best + (moved[-1] * own).sum(-1)
    length = norm(torch.stack(torch.broadcast_tensors(norm(moved[0]), norm(moved[1])), -1))
    vector = moved[0].to(saddle.result_dtype), moved[1].to(saddle.result_dtype)
    return PerturbedGap(reported(gap, saddle), vector, reported(length, saddle))


def run_with_perturbation(
    layer: RPDLayer, problem: Problem, *, start: Any = None, generator: torch.Generator | None = None
) -> tuple[Solution, tuple[Tensor, Tensor]]:
    """What `layer`, whose schedule is `Unbounded`, returns for these arguments, and the paper's v for that run:

    v = (γη·(x^N − x¹), A(x^N − x^{N−1}) + τ·(y^N − y¹))/Σγ, with the γ, η and τ of the last step.
    """
    if not isinstance(layer, RPDLayer) or not isinstance(layer.schedule, Unbounded):
        raise TypeError(f"layer must be an RPDLayer(schedule=Unbounded()), the run that defines v, got {layer!r}")
    check_generator(generator)
    saddle = _lowered(problem)
    warn_of_nan_items(saddle)
    with full_precision(saddle.device):
        run = layer._unrolling(saddle, generator)
        plan = layer.schedule._plan(saddle, run.total)
        first = run.start(*starting_point(saddle, start))
        previous = run.advance(first, run.total - 1) if run.total > 1 else first
        last = run.advance(previous, run.total)
        v_x = plan.eta / plan.p * (last.x - first.x) / plan.total_weight()
        v_y = (saddle.A.forward(last.x - previous.x) + plan.tau * (last.y - first.y)) / plan.total_weight()
    return Solution(saddle, *run.output(last), run.total / run.blocks), (
        v_x.to(saddle.result_dtype),
        v_y.to(saddle.result_dtype),
    )
