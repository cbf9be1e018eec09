"""The derivative of the solution itself, from the optimality conditions. Its memory does not depend on the steps.

The general rule adds to a solution z two Newton corrections of size 0, z ← z + (I − ∂T)⁻¹·(T(z) − z),
and autograd then finds exact first and second derivatives. A kernel gives the first derivative directly where it can.
"""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._problem.certificate import Certificate
from .._problem.measure import certify
from .._problem.options import Options
from .._problem.packed import STRUCTURE_SCHEMA, Packed, Structure, pack_problem
from .._problem.problem import Saddle
from .._problem.solution import Outcome, Status
from .._support.batching import loop_over_vmap
from .._support.checks import AccuracyWarning
from .._support.modes import full_precision, is_forward_mode, is_transformed, outside_the_graph, recording
from .._support.tensors import Value
from .linearised import fixed_point_map, fixed_point_steps, solve_linearised

if TYPE_CHECKING:
    from .._kernels.cpu.arrays import HostProblem

# Above this relative error, of the solution or of the adjoint, a gradient comes with a warning.
TRUSTED = 1e-3


@dataclasses.dataclass
class _Rule:
    """One call's settings. `source` gives the problem from its values; one with a user's code is kept whole."""

    source: Structure | Saddle
    options: Options
    is_trusted: bool = False  # the solution is known to be accurate
    host: "HostProblem | None" = None
    is_twice_differentiated: bool = False

    def saddle(self, values: Sequence[Value]) -> Saddle:
        return self.source if isinstance(self.source, Saddle) else self.source.packed(values).saddle()


def adjoint_tol(tol: float, dtype: torch.dtype) -> float:
    return max(min(tol, 1e-4), 8 * torch.finfo(dtype).eps)


@dataclasses.dataclass(frozen=True)
class _Role:
    """Which correction a linear solve belongs to. With `is_zero` the result is 0, and only its derivative counts.

    To first order the earlier correction gets just the other's rounding error, so it is skipped, or at least unchecked.
    """

    is_last: bool
    transposed: bool = False
    is_zero: bool = False


def _warn(errors: Tensor, what: str, cure: str) -> None:
    doubtful = ~(errors <= TRUSTED)
    if doubtful.any():
        where = f" in batch items {doubtful.nonzero().squeeze(-1).tolist()[:10]}" if doubtful.dim() else ""
        message = f"the implicit gradient cannot be trusted{where}: {what} {errors[doubtful].max():.1e}. {cure}"
        warnings.warn(message, AccuracyWarning, stacklevel=2)


def _check_forward(saddle: Saddle, x: Tensor, y: Tensor, usable: Tensor, certificate: Tensor | None) -> None:
    if certificate is not None and not (certificate[..., 3:] > TRUSTED).any():
        return
    found = certify(saddle, x, y) if certificate is None else Certificate(*certificate.unbind(-1))
    cure = 'Use a smaller tol or more epochs, or backward="unrolled"'
    _warn(torch.where(usable, found.error(), 0.0), "the solution has a relative error of", cure)


def _check_adjoint(errors: Tensor) -> None:
    cure = "The solution is probably not unique, or the problem is ill-conditioned; add a small SquaredL2 to h"
    _warn(errors, "its linear system has a relative residual of", cure)


def _save(ctx: Any, values: Sequence[Any]) -> None:
    ctx.constants = [None if isinstance(value, Tensor) else value for value in values]
    ctx.save_for_backward(*[value if isinstance(value, Tensor) else None for value in values])


def _saved(ctx: Any) -> list[Any]:
    return [constant if tensor is None else tensor for tensor, constant in zip(ctx.saved_tensors, ctx.constants)]


class _Inverse(torch.autograd.Function):
    """(I − ∂T)⁻¹, or its transpose, as a constant linear map on the first two tensors."""

    @staticmethod
    def forward(rule: _Rule, role: _Role, x_goal: Tensor, y_goal: Tensor, *constants: Any) -> tuple[Tensor, Tensor]:
        if role.is_zero:
            return torch.zeros_like(x_goal), torch.zeros_like(y_goal)
        usable, certificate, x, y, t, s, *values = constants
        with full_precision(x.device):
            saddle, tol = rule.saddle(values), adjoint_tol(rule.options.tol, x.dtype)
            x_part, y_part, errors = solve_linearised(saddle, (x, y, t, s), (x_goal, y_goal), role.transposed, tol)
            if role.is_last:
                _check_forward(saddle, x, y, usable, certificate)
                _check_adjoint(errors)
        return x_part, y_part

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
        ctx.rule, ctx.role = inputs[:2]
        _save(ctx, inputs[4:])
        ctx.save_for_forward(*[value if isinstance(value, Tensor) else None for value in inputs[4:]])

    @staticmethod
    def backward(ctx: Any, x_grad: Tensor, y_grad: Tensor) -> tuple:  # type: ignore[override]
        rule, role, constants = ctx.rule, ctx.role, _saved(ctx)
        rule.is_twice_differentiated |= torch.is_grad_enabled()
        if not role.is_last and not rule.is_twice_differentiated:
            return (None,) * (4 + len(constants))
        grads = _Inverse.apply(rule, _Role(role.is_last, not role.transposed), x_grad, y_grad, *constants)
        return None, None, *grads, *[None] * len(constants)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple:
        ctx.rule.is_twice_differentiated = True
        return _Inverse.apply(ctx.rule, _Role(ctx.role.is_last, ctx.role.transposed), *tangents[2:4], *_saved(ctx))

    @staticmethod
    def vmap(info: Any, in_dims: tuple, *arguments: Any) -> tuple:
        return loop_over_vmap(_Inverse.apply, info.batch_size, in_dims, arguments)


def _corrected(
    rule: _Rule, usable: Tensor | None, certificate: Tensor | None, x: Tensor, y: Tensor, *values: Value
) -> tuple[Tensor, Tensor]:
    """x and y with the derivatives of the solution. An item that is not `usable` gets none; by default all are."""
    usable = x.new_ones(x.shape[:-1], dtype=torch.bool) if usable is None else usable
    saddle, mask = rule.saddle(values), usable.unsqueeze(-1)
    point = [torch.where(mask, v.detach(), 0.0) for v in (x, y)]
    steps = fixed_point_steps(saddle, *point)
    constants = [usable, certificate, *point, *steps, *[v.detach() if isinstance(v, Tensor) else v for v in values]]
    for is_last in (False, True):
        defects = [after - before for after, before in zip(fixed_point_map(saddle, point[0], point[1], *steps), point)]
        changes = _Inverse.apply(rule, _Role(is_last, is_zero=True), *defects, *constants)
        point = [v + change for v, change in zip(point, changes)]
    return torch.where(mask, point[0], x.detach()), torch.where(mask, point[1], y.detach())


def _gradients(
    rule: _Rule, needs: Sequence[bool], grads: Sequence[Tensor], saved: Sequence[Any]
) -> list[Tensor | None]:
    """The gradients of the values, given those of x and y. `saved` holds the arguments of `_corrected`."""
    usable, certificate, x, y, *values = saved
    is_recorded = torch.is_grad_enabled()
    with full_precision(x.device):
        if not is_recorded and not is_transformed() and rule.options.runs_on_cpu(x.device):
            from .._kernels.cpu.arrays import HostProblem  # these import numba
            from .cpu.gradients import gradients

            assert isinstance(rule.source, Structure)
            if not rule.is_trusted:
                _check_forward(rule.saddle(values), x, y, usable, certificate)
            host, tol = (
                rule.host or HostProblem(rule.source.packed(values)),
                adjoint_tol(rule.options.tol, torch.float64),
            )
            found, errors = gradients(host, needs, (x, y), grads, usable, tol)
            if not errors.max() <= TRUSTED:
                _check_adjoint(torch.from_numpy(errors))
            return found
        with recording():
            # A tensor may be in several places, and each must get its own part of the gradient.
            own = [
                (v.view_as(v) if is_recorded else v.detach().requires_grad_()) if need else v
                for v, need in zip(values, needs)
            ]
            point = _corrected(rule, usable, certificate, x, y, *own)
        wanted = [v for v, need in zip(own, needs) if need]
        found = list(torch.autograd.grad(point, wanted, grads, create_graph=is_recorded, materialize_grads=True))
    return [found.pop(0) if need else None for need in needs]


class _Attach(torch.autograd.Function):
    """`_corrected`, with all its work left to the backward pass."""

    @staticmethod
    def forward(ctx: Any, rule: _Rule, *arguments: Any) -> tuple[Tensor, Tensor]:
        ctx.rule = rule
        _save(ctx, arguments)
        return arguments[2].clone(), arguments[3].clone()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple:
        return *[None] * 5, *_gradients(ctx.rule, ctx.needs_input_grad[5:], grads, _saved(ctx))


_REST = f"Tensor usable, Tensor? certificate, Tensor x, Tensor y, float[] options, str backend, {STRUCTURE_SCHEMA}"


@torch.library.custom_op("torch_rpd::attach", mutates_args=(), schema=f"(Tensor[] values, {_REST}) -> (Tensor, Tensor)")
def attach_op(values: list[Tensor], *rest: Any) -> tuple[Tensor, Tensor]:
    return rest[2].clone(), rest[3].clone()


attach_op.register_fake(lambda values, *rest: (torch.empty_like(rest[2]), torch.empty_like(rest[3])))


@torch.library.custom_op(
    "torch_rpd::adjoint",
    mutates_args=(),
    schema=f"(Tensor[] values, Tensor[] grads, bool[] needs, {_REST}) -> Tensor[]",
)
def adjoint_op(values: list[Tensor], grads: list[Tensor], needs: list[bool], *rest: Any) -> list[Tensor]:
    with torch.no_grad():
        found = _gradients(_Rule(Structure(*rest[6:]), Options.of(*rest[4:6])), needs, grads, (*rest[:4], *values))
    return [grad.clone(memory_format=torch.contiguous_format) for grad in found if grad is not None]


@adjoint_op.register_fake
def _adjoint_shapes(values: list[Tensor], grads: list[Tensor], needs: list[bool], *_: Any) -> list[Tensor]:
    return [value.new_empty(value.shape) for value, need in zip(values, needs) if need]


def _save_for_adjoint(ctx: Any, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
    ctx.needs = [value.requires_grad for value in inputs[0]]
    _save(ctx, (*inputs[0], *inputs[1:]))


def _call_adjoint(ctx: Any, *grads: Tensor) -> tuple:
    saved, count = _saved(ctx), len(ctx.needs)
    found = iter(adjoint_op(saved[:count], list(grads), ctx.needs, *saved[count:]))
    return [next(found) if need else None for need in ctx.needs], *[None] * (len(saved) - count)


attach_op.register_autograd(_call_adjoint, setup_context=_save_for_adjoint)


def check_transformable(saddle: Saddle, what: str) -> None:
    if is_transformed() and pack_problem(saddle) is None:
        raise ValueError(
            f"under torch.func, {what} needs a dense or sparse A and built-in functions; "
            'use torch.autograd, or an RPDLayer with backward="unrolled"'
        )


def _is_differentiated(saddle: Saddle, x: Tensor, y: Tensor) -> bool:
    """Only a trial finds the tensors that a user's code hides."""
    one = x.new_ones(1)
    return any([v.requires_grad for v in fixed_point_map(saddle, x, y, one, one)])


def attach(
    saddle: Saddle, packed: Packed | None, outcome: Outcome | tuple[Tensor, Tensor], options: Options
) -> tuple[Tensor, Tensor]:
    """The x and y of the solver's outcome, or a plain pair that solves the problem, with its derivatives."""
    x, y, is_traced = outcome[0], outcome[1], is_transformed() or is_forward_mode()
    verdict, has_converged, host = outcome[2:] if isinstance(outcome, Outcome) else (None, False, None)
    if not (torch.is_grad_enabled() or is_traced) or not x.numel():
        return x, y
    if torch.compiler.is_compiling() and packed is None:
        return outside_the_graph(attach, saddle, packed, outcome, options)
    values: Sequence[Value] = saddle.tensors() if packed is None else packed.values()
    is_wanted = is_traced or any([value.requires_grad for value in values if isinstance(value, Tensor)])
    if not is_wanted and (packed is not None or not _is_differentiated(saddle, x, y)):
        return x, y
    is_trusted = has_converged and options.tol <= TRUSTED
    certificate = None if verdict is None else verdict.certificate
    if is_trusted:
        usable = None
    elif verdict is None:
        usable, has_nan = (x.sum(-1) + y.sum(-1)).isfinite(), saddle.nan_items()
        usable = usable if has_nan is None else usable & ~has_nan
    else:
        usable = (verdict.status < Status.INFEASIBLE.value) | (verdict.status > Status.NUMERICAL_FAILURE.value)
    if packed is None:
        return _corrected(_Rule(saddle, options), usable, certificate, x, y, *values)
    if torch.compiler.is_compiling():
        return attach_op(values, usable, certificate, x, y, options.as_numbers(), options.backend, *packed.structure())
    rule = _Rule(packed.structure(), options, is_trusted, host)
    return (_corrected if is_traced else _Attach.apply)(rule, usable, certificate, x, y, *values)
