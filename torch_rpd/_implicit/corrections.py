"""The implicit derivative in torch, to second order and under torch.func.

It adds to a solution z two Newton corrections of size 0, z ← z + (I − ∂T)⁻¹·(T(z) − z), and autograd does the rest.
"""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from .._formulas.limits import minres_tol
from .._support.batching import loop_over_vmap
from .._support.modes import full_precision, is_transformed
from .._support.tensors import Value, to_float64, to_numpy
from .._torch.linearised import Factoring, Point, fixed_point_map, fixed_point_steps, nudged, solve_linearised
from .._torch.newton import TensorConditions
from .rule import MOST_FACTORISATIONS, Rule, check_adjoint, check_forward, save_values, saved_values


@dataclasses.dataclass(frozen=True)
class _Role:
    """Which correction a linear solve belongs to. With `is_zero` the result is 0, and only its derivative counts.

    To first order the earlier correction gets just the other's rounding error, so it is skipped, or at least unchecked.
    """

    is_last: bool
    transposed: bool = False
    is_zero: bool = False


class _Inverse(torch.autograd.Function):
    """(I − ∂T)⁻¹, or its transpose, as a constant linear map on the first two tensors."""

    @staticmethod
    def forward(rule: Rule, role: _Role, x_goal: Tensor, y_goal: Tensor, *constants: Any) -> tuple[Tensor, Tensor]:
        if role.is_zero:
            return torch.zeros_like(x_goal), torch.zeros_like(y_goal)
        usable, certificate, at, values = *constants[:2], Point(*constants[2:8]), constants[8:]
        x, y = at[:2]
        with full_precision(x.device):
            saddle, tol = rule.saddle(values), minres_tol(torch.finfo(x.dtype).eps)
            # Under vmap each call has another problem.
            factoring = rule.factoring or (Factoring(rule.choice.is_sparse) if rule.choice else None)
            x_part, y_part, errors = solve_linearised(saddle, at, (x_goal, y_goal), role.transposed, tol, factoring)
            if role.is_last:
                if not rule.is_trusted:
                    check_forward(saddle, x, y, usable, certificate)
                check_adjoint(errors)
        return x_part, y_part

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
        ctx.rule, ctx.role = inputs[:2]
        save_values(ctx, inputs[4:])
        ctx.save_for_forward(*[value if isinstance(value, Tensor) else None for value in inputs[4:]])

    @staticmethod
    def backward(ctx: Any, x_grad: Tensor, y_grad: Tensor) -> tuple:  # type: ignore[override]
        rule, role, constants = ctx.rule, ctx.role, saved_values(ctx)
        rule.is_twice_differentiated |= torch.is_grad_enabled()
        if not role.is_last and not rule.is_twice_differentiated:
            return (None,) * (4 + len(constants))
        grads = _Inverse.apply(rule, _Role(role.is_last, not role.transposed), x_grad, y_grad, *constants)
        return None, None, *grads, *[None] * len(constants)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple:
        ctx.rule.is_twice_differentiated = True
        return _Inverse.apply(
            ctx.rule, _Role(ctx.role.is_last, ctx.role.transposed), *tangents[2:4], *saved_values(ctx)
        )

    @staticmethod
    def vmap(info: Any, in_dims: tuple, *arguments: Any) -> tuple:
        return loop_over_vmap(_Inverse.apply, info.batch_size, in_dims, arguments)


class _Locate(torch.autograd.Function):
    """The `Point` at which to linearise, as a constant. With a factor it is the finish's, where that succeeds."""

    @staticmethod
    def forward(rule: Rule, is_eager: bool, usable: Tensor, x: Tensor, y: Tensor, *values: Value) -> tuple:
        saddle, rule.choice, conditions = rule.saddle(values), rule.choose(values), rule.conditions
        x, y = (torch.where(usable[..., None], v, 0.0) for v in (x, y))
        if rule.choice is None or x.dtype != torch.float64:
            rule.choice = None
            return x, y, *[v.clone() for v in fixed_point_steps(saddle, x, y)], torch.zeros_like(x), torch.zeros_like(y)
        if not isinstance(conditions, TensorConditions):
            start = (
                (x, y)
                if conditions is None
                else [torch.tensor(v).reshape(w.shape) for v, w in zip(conditions.point(), (x, y))]
            )
            conditions = TensorConditions(rule.packed(values), rule.choice.is_sparse)
            conditions.finish(to_numpy(usable).reshape(-1), start[0], start[1], MOST_FACTORISATIONS)
        if is_eager:
            rule.conditions = conditions
            rule.factoring = rule.factoring or Factoring(conditions.is_sparse, conditions.factor)
        at = Point(*conditions.point(), *conditions.steps, torch.zeros_like(x), torch.zeros_like(y))
        return tuple([v.clone() for v in nudged(saddle, at, conditions.errors())])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def vmap(info: Any, in_dims: tuple, *arguments: Any) -> tuple:
        return loop_over_vmap(_Locate.apply, info.batch_size, in_dims, arguments)


def corrected(
    rule: Rule, usable: Tensor | None, certificate: Tensor | None, x: Tensor, y: Tensor, *values: Value
) -> tuple[Tensor, Tensor]:
    """x and y with the derivatives of the solution. An item that is not `usable` gets none; by default all are."""
    usable = x.new_ones(x.shape[:-1], dtype=torch.bool) if usable is None else usable
    given = x.detach(), y.detach()
    # A factor needs float64. A problem that is to have none is not copied.
    if x.dtype != torch.float64 and rule.choose(values, is_rough=True):
        x, y, values = x.double(), y.double(), tuple([to_float64(v, x.dtype) for v in values])
    saddle, fixed = rule.saddle(values), [v.detach() if isinstance(v, Tensor) else v for v in values]
    at = moved = Point(*_Locate.apply(rule, not is_transformed(), usable, x.detach(), y.detach(), *fixed))
    for is_last in (False, True):
        defects = [after - before for after, before in zip(fixed_point_map(saddle, moved), moved)]
        changes = _Inverse.apply(rule, _Role(is_last, is_zero=True), *defects, usable, certificate, *at, *fixed)
        moved = moved._replace(x=moved.x + changes[0], y=moved.y + changes[1])
    x, y = (v + torch.where(usable[..., None], new - old, 0.0).to(v.dtype) for v, new, old in zip(given, moved, at))
    return x, y
