"""The CUDA back end, for an h of the scalar family and a J of that family or logistic.

`advance` and `reverse` choose a plan for the device, unless they are given one. Adaptive draws need the resident
kernels, and run in torch on a problem that is too wide for them.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._formulas.pieces import Param
from ...operators._sparse import Sparse
from .. import plain
from ..plain import segments
from ..program import Layout, Program
from .runs import Run
from .tiling import RESIDENT, Plan, choose_plan, has_kernels, largest_block

# The tapes span as many checkpoints as fit in this, so that a small run is reversed in two launches.
_TAPE_BYTES = 2**26
# Each problem sums the gradient of a shared matrix apart, so the batch is reversed in waves of this size.
_WAVE_BYTES = 2**28


def _written_out(program: Program, layout: Layout, plan: Plan) -> tuple[Program, Layout, Tensor | None]:
    """A sparse program as a dense one if it is to be resident, and then the places of its values."""
    if plan.tiling.form != RESIDENT or layout.indptr is None or layout.indices is None:
        return program, layout, None
    m, n, values = program.J.shape[-1], program.h.shape[-1], program.matrix[0]
    places = Sparse(values, layout.indptr, layout.indices, n).rows() * n + layout.indices
    matrix = values.new_zeros(m * n).index_copy_(0, places, values).view(1, m, n)
    return program._replace(matrix=matrix), layout._replace(indptr=None, indices=None), places


@torch.no_grad()
def advance(program: Program, layout: Layout, plan: Plan | None = None) -> tuple[Tensor, Tensor]:
    state, count = program.state, len(layout.order)
    checkpoints = state.new_empty(len(state), layout.checkpoints(), state.shape[1])
    if not len(state) or not count:
        return state.clone(), checkpoints
    plan = plan or choose_plan(program, layout)
    if not has_kernels(layout, plan):
        return plain.advance(program, layout)
    if layout.is_adaptive:
        width = layout.split(state)[0].shape[1]
        checkpoints[..., width:] = state[:, None, width:]
    run = Run(*_written_out(program, layout, plan)[:2], plan)
    run.advance(range(count), checkpoints, layout.every)
    return run.state, checkpoints


@torch.no_grad()
def reverse(
    program: Program,
    layout: Layout,
    checkpoints: Tensor,
    state_grad: Tensor,
    needs: tuple[bool, ...],
    plan: Plan | None = None,
) -> list[Tensor | None]:
    items = len(state_grad)
    if not items:
        return [tensor.new_zeros(tensor.shape) if need else None for tensor, need in zip(program, needs)]
    plan = plan or choose_plan(program, layout)
    if not has_kernels(layout, plan):
        return plain.reverse(program, layout, checkpoints, state_grad, needs)
    program, layout, places = _written_out(program, layout, plan)
    copied = program.matrix.numel() * state_grad.element_size() * (needs[0] and len(program.matrix) == 1)
    totals: list[Tensor | None] = [None] * len(program)
    for wave in segments(items, max(_WAVE_BYTES // copied, 1) if copied else items):
        part = slice(wave.start, wave.stop)
        own = Program(*[tensor if len(tensor) == 1 else tensor[part] for tensor in program])
        grads = _reverse_wave(own, layout, plan, checkpoints[part], state_grad[part], needs)
        totals = [
            _joined(total, grad, tensor, wave) if need else None
            for total, grad, tensor, need in zip(totals, grads, program, needs)
        ]
    if places is not None and totals[0] is not None:
        totals[0] = totals[0].flatten(1).index_select(1, places)
    return [None if total is None else total.to(tensor.dtype) for total, tensor in zip(totals, program)]


def _joined(total: Tensor | None, grad: Tensor, tensor: Tensor, wave: range) -> Tensor:
    """The gradient of `tensor` so far, with that of each problem of one more wave."""
    grad = grad.reshape(len(wave), *tensor.shape[1:])
    if len(grad) == len(tensor) and total is None:
        return grad
    if len(tensor) == 1:
        return grad.sum(0, keepdim=True) if total is None else total.add_(grad.sum(0))
    total = grad.new_empty(tensor.shape) if total is None else total
    total[wave.start : wave.stop] = grad
    return total


def _reverse_wave(
    program: Program,
    layout: Layout,
    plan: Plan,
    checkpoints: Tensor,
    state_grad: Tensor,
    needs: tuple[bool, ...],
) -> list[Tensor]:
    """Each problem's gradients. Every stretch is replayed from its checkpoint onto the tapes, and then undone."""
    items, count = len(state_grad), len(layout.order)
    step_bytes = items * (3 * program.h.shape[-1] + 2 * largest_block(layout)) * state_grad.element_size()
    taped = min(layout.every * max(_TAPE_BYTES // (step_bytes * layout.every), 1), count)
    run = Run(program, layout, plan, taped)
    grads = run.new_grads(state_grad, needs[0], needs[2])
    steps, lags = (state_grad.new_zeros(items, *tensor.shape[1:]) for tensor in (program.steps, program.lags))
    for span in reversed(segments(count, taped)):
        run.state.copy_(checkpoints[:, span.start // layout.every])
        run.advance(span)
        scalars = run.reverse(span, grads)
        _add_by_rows(steps, scalars[..., :3], layout.offset + span.start, layout.steps_per_row)
        if lags.shape[1]:
            lags[:, span.start : span.stop] = scalars[..., 3]
    h, J = (pad(table, (0, 0, 0, Param.COUNT - 6)) for table in (grads.h, grads.J))
    return [grads.matrix, h, J, grads.row_steps, steps, lags, grads.state]


def _add_by_rows(total: Tensor, by_step: Tensor, first: int, steps_per_row: int) -> None:
    """Add step k to row (first + k) // steps_per_row. Unlike `index_add` on CUDA, this always rounds alike."""
    row, head = first // steps_per_row, steps_per_row - first % steps_per_row
    total[:, row] += by_step[:, : min(head, by_step.shape[1])].sum(1)
    if (rest := by_step.shape[1] - head) > 0:
        size = min(steps_per_row, rest)
        sums = pad(by_step[:, head:], (0, 0, 0, -rest % size)).unflatten(1, (-1, size)).sum(2)
        total[:, row + 1 : row + 1 + sums.shape[1]] += sums
