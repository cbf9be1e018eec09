"""The exact derivative of the steps taken, replayed from checkpoints."""

from typing import Any

import torch
from torch import Tensor

from .. import _kernels
from .._formulas.blocks import Blocks
from .._support.batching import loop_over_vmap
from .._support.internals import is_legacy_batched
from .._support.modes import is_forward_mode, is_transformed
from ..functions._terms.packed import as_integers, as_pieces
from . import plain
from .program import Layout, Program

_COUNT = len(Program._fields)


def _encoded(layout: Layout) -> list[list[int]]:
    """The layout's integers as lists, which a custom op can take."""
    runs = [n for run in layout.blocks.runs for n in run]
    counts = [layout.steps_per_row, layout.offset, layout.every, int(layout.is_adaptive)]
    return [runs, as_integers(layout.h_pieces), as_integers(layout.J_pieces), counts]


def _decoded(order: Tensor, indptr: Tensor | None, indices: Tensor | None, *lists: list[int]) -> Layout:
    runs, h, J, (steps_per_row, offset, every, is_adaptive) = lists
    blocks = Blocks(tuple(zip(runs[::2], runs[1::2])))
    return Layout(
        order, indptr, indices, blocks, as_pieces(h), as_pieces(J), steps_per_row, offset, every, bool(is_adaptive)
    )


class _Advance(torch.autograd.Function):
    """Arguments: the back end's name, the layout, and the tensors of a program."""

    @staticmethod
    def forward(backend: str, layout: Layout, *program: Tensor) -> tuple[Tensor, Tensor]:
        return _kernels.load(backend).advance(Program(*program), layout)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
        ctx.backend, ctx.layout = inputs[:2]
        ctx.save_for_backward(output[1], *inputs[2:])
        ctx.mark_non_differentiable(output[1])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, state_grad: Tensor | None, _: None) -> tuple:  # type: ignore[override]
        if state_grad is None:
            return (None,) * (2 + _COUNT)
        needs = ctx.needs_input_grad[2:]
        # is_grads_batched wraps the gradient in a tensor that only torch's own operations can read.
        backend = "torch" if is_legacy_batched(state_grad) else ctx.backend
        return None, None, *_Reverse.apply(backend, ctx.layout, needs, state_grad, *ctx.saved_tensors)

    @staticmethod
    def vmap(info: Any, in_dims: tuple, *arguments: Any) -> tuple:
        return loop_over_vmap(_Advance.apply, info.batch_size, in_dims, arguments)


class _Reverse(torch.autograd.Function):
    """The gradients of `_Advance`. Their own derivative comes from the torch back end, which keeps every step."""

    @staticmethod
    def forward(
        backend: str, layout: Layout, needs: tuple[bool, ...], state_grad: Tensor, checkpoints: Tensor, *program: Tensor
    ) -> tuple:
        return tuple(_kernels.load(backend).reverse(Program(*program), layout, checkpoints, state_grad, needs))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
        ctx.layout, ctx.needs = inputs[1:3]
        ctx.save_for_backward(inputs[3], *inputs[5:])

    @staticmethod
    def backward(ctx: Any, *outer_grads: Tensor | None) -> tuple:
        def end_state(*program: Tensor) -> Tensor:
            return plain.run(Program(*program), ctx.layout, range(ctx.layout.order.shape[0]))

        def gradients(state_grad: Tensor, *program: Tensor) -> list[Tensor]:
            grads = torch.func.vjp(end_state, *program)[1](state_grad)
            return [grad for grad, need in zip(grads, ctx.needs) if need]

        wanted = [grad for grad, need in zip(outer_grads, ctx.needs) if need]
        of_state_grad, *of_program = torch.func.vjp(gradients, *ctx.saved_tensors)[1](wanted)
        return None, None, None, of_state_grad, None, *of_program

    @staticmethod
    def vmap(info: Any, in_dims: tuple, *arguments: Any) -> tuple:
        return loop_over_vmap(_Reverse.apply, info.batch_size, in_dims, arguments)


# Under torch.compile the same two operations are custom ops. Eager code avoids those: the first call of one imports
# the compiler, which takes seconds.
_LAYOUT = "Tensor order, Tensor? indptr, Tensor? indices, int[] runs, int[] h_pieces, int[] J_pieces, int[] counts"


@torch.library.custom_op(
    "torch_rpd::advance", mutates_args=(), schema=f"(Tensor[] program, str backend, {_LAYOUT}) -> (Tensor, Tensor)"
)
def advance_op(program: list[Tensor], backend: str, *layout: Any) -> tuple[Tensor, Tensor]:
    return _kernels.load(backend).advance(Program(*program), _decoded(*layout))


@advance_op.register_fake
def _advance_shapes(program: list[Tensor], backend: str, *layout: Any) -> tuple[Tensor, Tensor]:
    state = program[-1]
    return state.new_empty(state.shape), state.new_empty(
        state.shape[0], _decoded(*layout).checkpoints(), state.shape[1]
    )


@torch.library.custom_op(
    "torch_rpd::reverse",
    mutates_args=(),
    schema=f"(Tensor[] program, Tensor checkpoints, Tensor grad, bool[] needs, str backend, {_LAYOUT}) -> Tensor[]",
)
def reverse_op(
    program: list[Tensor], checkpoints: Tensor, state_grad: Tensor, needs: list[bool], backend: str, *layout: Any
) -> list[Tensor]:
    grads = _kernels.load(backend).reverse(Program(*program), _decoded(*layout), checkpoints, state_grad, tuple(needs))
    return [grad.contiguous() for grad in grads if grad is not None]


@reverse_op.register_fake
def _reverse_shapes(program: list[Tensor], checkpoints: Tensor, state_grad: Tensor, needs: list[bool], *_: Any) -> list:
    return [tensor.new_empty(tensor.shape) for tensor, need in zip(program, needs) if need]


def _save_for_reverse(ctx: Any, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
    ctx.needs, ctx.rest = [tensor.requires_grad for tensor in inputs[0]], inputs[1:]
    ctx.save_for_backward(output[1], *inputs[0])
    ctx.mark_non_differentiable(output[1])


def _call_reverse(ctx: Any, state_grad: Tensor, _: Tensor) -> tuple:
    checkpoints, *program = ctx.saved_tensors
    found = iter(reverse_op(program, checkpoints, state_grad, ctx.needs, *ctx.rest))
    return [next(found) if need else None for need in ctx.needs], *[None] * len(ctx.rest)


advance_op.register_autograd(_call_reverse, setup_context=_save_for_reverse)


def advance(backend: str, program: Program, layout: Layout) -> Tensor:
    """The packed state after the steps, differentiable with respect to every tensor of the program."""
    if torch.compiler.is_compiling():
        return advance_op(list(program), backend, *layout[:3], *_encoded(layout))[0]
    if is_forward_mode():
        return plain.run(program, layout, range(layout.order.shape[0]))
    if not layout.every and not is_transformed():
        return _kernels.load(backend).advance(program, layout)[0]
    return _Advance.apply(backend, layout, *program)[0]
