"""The derivative of the solution itself, from the optimality conditions. Its memory does not depend on the steps.

The CPU kernels give the first derivative where they can, and `corrections` all else.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._cpu.newton.batch import HostConditions
from .._problem.host import belongs_on_host, host_problem
from .._problem.options import Options
from .._problem.packed import STRUCTURE_SCHEMA, Packed, Structure, pack_with_quadratic
from .._problem.problem import Saddle
from .._problem.solution import Outcome
from .._support.accelerators import allowing_waits
from .._support.internals import has_active_transforms, is_legacy_batched, plain_apply
from .._support.modes import full_precision, is_forward_mode, is_transformed, outside_the_graph, recording
from .._support.tensors import as_rows, to_numpy, upload
from .._torch.linearised import Point, fixed_point_map
from ..functions._terms.packed import can_pack
from .corrections import corrected
from .gradients import gradients
from .rule import MOST_FACTORISATIONS, Rule, check_adjoint, check_forward, save_values, saved_values
from .sliced import Sliced
from .small import SmallSolution


def _compiled_gradients(
    rule: Rule, needs: tuple[bool, ...], grads: Sequence[Tensor | None], saved: Sequence[Any]
) -> list[Tensor | None] | None:
    """None if the factor is to be torch's."""
    (usable, certificate, x, y, *values), conditions, packed, has_factor = saved, rule.conditions, rule.source, True
    assert isinstance(packed, Packed)
    items = None if usable is None else to_numpy(usable).reshape(-1)
    if not isinstance(conditions, HostConditions):
        host = host_problem(rule.packed(values))
        choice = rule.choose(values, host)
        if choice is not None and not choice.is_compiled:
            return None
        has_factor, mask = choice is not None, np.ones(host.count, bool) if items is None else items
        conditions, point = HostConditions(host, has_factor, choice and choice.analysis), as_rows(x, y)
        if has_factor:
            conditions.finish(mask, point[0], point[1], MOST_FACTORISATIONS)
        else:
            conditions.place(mask, *point)
    if not rule.is_trusted:
        with full_precision(x.device):
            check_forward(rule.saddle(values), x, y, usable, certificate)
    found, errors = gradients(conditions, packed, needs, grads, items, has_factor)
    if errors is not None:
        check_adjoint(torch.from_numpy(errors.reshape(packed.batch)))
    return found


def _batch_gradients(
    rule: Rule, needs: tuple[bool, ...], grads: Sequence[Tensor | None], saved: Sequence[Any]
) -> list[Tensor | None]:
    """From what solved the batch, and for the items that it does not cover by the general route."""
    usable, x = saved[0], saved[2]
    assert rule.solved is not None and isinstance(rule.source, Packed)
    found, is_covered = rule.solved.gradients(rule.source, needs, grads)
    if 0 not in is_covered.tobytes():
        return found
    rest = upload(torch.from_numpy(~is_covered), x.device).reshape(x.shape[:-1])
    rest = rest if usable is None else rest & usable
    if not rest.any():
        return found
    others = _gradients(dataclasses.replace(rule, solved=None), needs, grads, (rest, *saved[1:]))
    return [own if other is None else other if own is None else own + other for own, other in zip(found, others)]


def _host_gradients(
    rule: Rule, needs: tuple[bool, ...], grads: Sequence[Tensor | None], saved: Sequence[Any]
) -> list[Tensor | None]:
    packed, others = rule.packed(saved[4:]).on_host(*saved[:4], *grads)
    found = _gradients(dataclasses.replace(rule, source=packed), needs, others[4:], (*others[:4], *packed.values()))
    return [grad if grad is None else upload(grad, saved[2].device) for grad in found]


def _transformed_gradients(
    rule: Rule, needs: Sequence[bool], grads: Sequence[Tensor], saved: Sequence[Any]
) -> list[Tensor | None]:
    usable, certificate, x, y, *values = saved

    def point(*wanted: Tensor) -> tuple[Tensor, Tensor]:
        rest = iter(wanted)
        return corrected(
            rule, usable, certificate, x, y, *[next(rest) if need else v for v, need in zip(values, needs)]
        )

    found = iter(torch.func.vjp(point, *[v for v, need in zip(values, needs) if need])[1](tuple(grads)))
    return [next(found) if need else None for need in needs]


def _gradients(
    rule: Rule, needs: tuple[bool, ...], given: Sequence[Tensor | None], saved: Sequence[Any]
) -> list[Tensor | None]:
    """The gradients of the values, given those of x and y. `saved` holds the arguments of `corrected`."""
    usable, certificate, x, y, *values = saved
    is_recorded = torch.is_grad_enabled()
    if not is_recorded and not has_active_transforms():
        if rule.solved is not None and rule.solved.is_on(x):
            return _batch_gradients(rule, needs, given, saved)
        if not x.is_cpu and belongs_on_host(rule.packed(values), rule.options):
            return _host_gradients(rule, needs, given, saved)
        is_for_kernels = x.is_cpu and rule.options.allows_kernels()
        if is_for_kernels and (compiled := _compiled_gradients(rule, needs, given, saved)) is not None:
            return compiled
    with full_precision(x.device), allowing_waits():
        grads = [torch.zeros_like(v) if grad is None else grad for grad, v in zip(given, (x, y))]
        if is_transformed():  # as when torch.func.vmap maps autograd.grad over a graph that was recorded outside it
            return _transformed_gradients(rule, needs, grads, saved)
        with recording():
            # A tensor may be in several places, and each must get its own part of the gradient.
            own = [
                (v.view_as(v) if is_recorded else v.detach().requires_grad_()) if need else v
                for v, need in zip(values, needs)
            ]
            point = corrected(rule, usable, certificate, x, y, *own)
        wanted = [v for v, need in zip(own, needs) if need]
        found = list(torch.autograd.grad(point, wanted, grads, create_graph=is_recorded, materialize_grads=True))
    return [found.pop(0) if need else None for need in needs]


class _Attach(torch.autograd.Function):
    """`corrected`, with all its work left to the backward pass.

    `arguments` are those of `corrected`. Autograd takes time for each input, so it sees only the values at `places`.
    """

    @staticmethod
    def forward(ctx: Any, call: tuple[Rule, list[Any], list[int]], *tensors: Tensor) -> tuple[Tensor, Tensor]:
        ctx.call, arguments = call, call[1]
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        return arguments[2].clone(), arguments[3].clone()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple:
        if any([grad is not None and is_legacy_batched(grad) for grad in grads]):
            raise RuntimeError(
                "an implicit gradient cannot take is_grads_batched=True, which jacobian(vectorize=True) uses; "
                "leave that out, or use torch.func.jacrev"
            )
        rule, arguments, places = ctx.call
        saved, needs = arguments.copy(), [False] * (len(arguments) - 4)
        for k, tensor, need in zip(places, ctx.saved_tensors, ctx.needs_input_grad[1:]):
            saved[4 + k], needs[k] = tensor, need
        found = _gradients(rule, tuple(needs), grads, saved)
        return None, *[found[k] for k in places]


_apply_attach = plain_apply(_Attach)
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
        found = _gradients(
            Rule(Structure(*rest[6:]).packed(values), Options.of(*rest[4:6])), tuple(needs), grads, (*rest[:4], *values)
        )
    return [grad.clone(memory_format=torch.contiguous_format) for grad in found if grad is not None]


@adjoint_op.register_fake
def _adjoint_shapes(values: list[Tensor], grads: list[Tensor], needs: list[bool], *_: Any) -> list[Tensor]:
    return [value.new_empty(value.shape) for value, need in zip(values, needs) if need]


def _save_for_adjoint(ctx: Any, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
    ctx.needs = [value.requires_grad for value in inputs[0]]
    save_values(ctx, (*inputs[0], *inputs[1:]))


def _call_adjoint(ctx: Any, *grads: Tensor) -> tuple:
    saved, count = saved_values(ctx), len(ctx.needs)
    found = iter(adjoint_op(saved[:count], list(grads), ctx.needs, *saved[count:]))
    return [next(found) if need else None for need in ctx.needs], *[None] * (len(saved) - count)


attach_op.register_autograd(_call_adjoint, setup_context=_save_for_adjoint)


def check_transformable(saddle: Saddle, what: str) -> None:
    if is_transformed() and pack_with_quadratic(saddle) is None:
        raise ValueError(
            f"under torch.func, {what} needs a dense or sparse A and built-in functions; "
            'use torch.autograd, or an RPDLayer with backward="unrolled"'
        )


def wants_gradient(saddle: Saddle, packed: Packed | None) -> bool:
    if is_transformed() or is_forward_mode():
        return True
    if not torch.is_grad_enabled():
        return False
    tensors = saddle.tensors()
    is_built_in = packed is not None or (
        can_pack(saddle.h, saddle.A.shape[1]) and can_pack(saddle.J, saddle.A.shape[0])
    )
    if not is_built_in and not any([tensor.requires_grad for tensor in tensors]):
        # Only a trial finds the tensors that a user's function hides. An operator has its witness.
        one = saddle.prototype.new_ones(1)
        tensors = list(fixed_point_map(saddle, Point(*saddle.cold_start(), one, one, one, one)))
    return any([tensor.requires_grad for tensor in tensors])


def attach(
    saddle: Saddle,
    packed: Packed | None,
    solved: Outcome | tuple[Tensor, Tensor],
    options: Options,
) -> tuple[Tensor, Tensor]:
    """The x and y of the solver's outcome, or of a plain pair that solves the problem, with its derivatives."""
    is_compiling = torch.compiler.is_compiling()
    if is_compiling and packed is None:
        return outside_the_graph(attach, saddle, packed, solved, options)
    x, y, outcome = solved[0], solved[1], solved if isinstance(solved, Outcome) else None
    if not x.numel():
        nothing = sum([tensor.flatten()[:0].sum() for tensor in saddle.tensors()])  # it keeps them in the graph
        return x + nothing, y + nothing
    rule, certificate = Rule(saddle if packed is None else packed, options), None
    if outcome is None:
        usable, has_nan = (x.sum(-1) + y.sum(-1)).isfinite(), saddle.nan_items()
        usable = usable if has_nan is None else usable & ~has_nan
    else:
        certificate, rule.is_trusted = outcome.verdict.certificate, outcome.is_exact
        rule.conditions, usable = outcome.conditions if outcome.is_exact else None, None
        if isinstance(outcome.conditions, (Sliced, SmallSolution)):
            rule.conditions, rule.solved = None, outcome.conditions
        if not outcome.is_exact:
            usable = outcome.verdict.has_solution()
    if packed is None:
        return corrected(rule, usable, certificate, x, y, *saddle.tensors())
    if is_compiling:
        numbers = options.as_numbers()
        return attach_op(packed.values(), usable, certificate, x, y, numbers, options.backend, *packed.structure())
    values = packed.values()
    if has_active_transforms() or is_forward_mode():
        return corrected(rule, usable, certificate, x, y, *values)
    places = [k for k, value in enumerate(values) if type(value) is not float and isinstance(value, Tensor)]
    return _apply_attach((rule, [usable, certificate, x, y, *values], places), *[values[k] for k in places])
