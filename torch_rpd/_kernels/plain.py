"""The algorithm in plain torch: it runs on any device, and is the oracle for the other back ends."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from .._formulas.blocks import Blocks
from .._support.modes import full_precision, plain_tensors, recording
from .._support.state import State
from ..functions._terms import Term
from ..functions._terms.packed import PackedTerm
from ..operators import Operator
from ..operators._dense import Dense
from ..operators._sparse import Sparse
from ..operators._stack import repeats_of
from . import masked
from .program import Layout, Program


class Steps(NamedTuple):
    """Step s updates block order[s], with the lag lags[s] and (τ, η, q) in row (offset + s) // steps_per_row."""

    order: Tensor
    row_steps: Tensor
    table: Tensor
    steps_per_row: int
    offset: int
    lags: Tensor
    metric: Tensor | None = None  # (..., n), a factor on η for each column
    sets: Tensor | None = None  # (..., p + 3) for adaptive draws: see `sweeps.py`


def iterate(A: Operator, h: Term, J: Term, blocks: Blocks, steps: Steps, state: State, span: range) -> State:
    """Take the steps numbered `span` of Dang and Lan's Algorithm 1; with a Bregman `Term.step`, of Algorithm 2."""
    edges, products = blocks.edges().tolist(), A._split(blocks)
    with plain_tensors():
        order = steps.order[span.start : span.stop].tolist()

    @functools.cache
    def block(i: int) -> tuple:
        return *products(i), J.narrow(edges[i], edges[i + 1]), steps.row_steps[..., edges[i] : edges[i + 1]]

    @functools.lru_cache(maxsize=1)
    def row(index: int) -> tuple[Tensor, ...]:
        return steps.table[..., index, :].split(1, -1)

    x, x_bar, z, _, x_lag, _ = state
    averaged = bool(x_lag.shape[-1])
    y = list(state.y.split(blocks.sizes(), -1))
    y_lag = list(state.y_lag.split(blocks.sizes(), -1)) if averaged else [state.y_lag]
    repeats = repeats_of(blocks) if any([not size for size, _ in blocks.runs]) else None
    for s, drawn in zip(span, order):
        i, draws = repeats[drawn] if repeats else (drawn, 1)
        forward, adjoint, J_i, row_steps = block(i)
        tau, eta, q = row((steps.offset + s) // steps.steps_per_row)
        # A block that is drawn k times an epoch has k times the probability, so q and τ are a kth of the others'.
        ahead, tau = (x_bar, tau) if draws == 1 else (torch.lerp(x, x_bar, 1 / draws), tau / draws)
        y_next = J_i.step(y[i], -forward(ahead), tau * row_steps) if y[i].shape[-1] else y[i]
        y_change, y[i] = y_next - y[i], y_next
        z = z + adjoint(y_change)
        x_next = h.step(x, z, eta if steps.metric is None else eta * steps.metric)
        x_change, x = x_next - x, x_next
        x_bar = x + q * x_change
        if averaged:
            x_lag, y_lag[i] = x_lag + steps.lags[s] * x_change, y_lag[i] + steps.lags[s] * y_change
    return State(x, x_bar, z, torch.cat(y, -1), x_lag, torch.cat(y_lag, -1))


def run(program: Program, layout: Layout, span: range) -> Tensor:
    """The packed state after the steps `span` from `program.state`, by differentiable operations."""
    m, n = program.J.shape[-1], program.h.shape[-1]
    matrix = program.matrix.to(program.state.dtype).squeeze(0)
    A = (
        Dense(matrix)
        if layout.indptr is None or layout.indices is None
        else Sparse(matrix, layout.indptr, layout.indices, n)
    )
    h, J = (
        PackedTerm.of_table(pieces, table).term(table)
        for pieces, table in ((layout.h_pieces, program.h), (layout.J_pieces, program.J))
    )
    steps = Steps(
        layout.order,
        program.row_steps,
        program.steps,
        layout.steps_per_row,
        layout.offset,
        program.lags[0],
        layout.metric,
    )
    with full_precision(matrix.device):
        if not layout.is_adaptive:
            return iterate(A, h, J, layout.blocks, steps, State.unpacked(program.state, m, n), span).packed()
        state, sets, earlier = layout.split(program.state)
        steps = steps._replace(sets=sets.detach())
        end, images = masked.iterate(A, h, J, layout.blocks, steps, State.unpacked(state, m, n), span)
    return torch.cat([*end, sets, torch.where(images.isnan(), earlier, images)], -1)


def segments(count: int, every: int) -> list[range]:
    return [range(first, min(first + every, count)) for first in range(0, count, every)]


def advance(program: Program, layout: Layout) -> tuple[Tensor, Tensor]:
    state, count = program.state, layout.order.shape[0]
    program = program._replace(matrix=program.matrix.to(state.dtype))
    checkpoints = state.new_empty(state.shape[0], layout.checkpoints(), state.shape[1])
    with torch.no_grad():
        for index, span in enumerate(segments(count, layout.every or count)):
            if layout.every:
                checkpoints[:, index] = state
            state = run(program._replace(state=state), layout, span)
    return state, checkpoints


def pull_back(output: Tensor, inputs: list[Tensor], incoming: Tensor) -> tuple[Tensor, ...]:
    """torch.autograd.grad(output, inputs, incoming), which would import SymPy just to compare two shapes."""
    output.register_hook(lambda _: incoming)
    return torch.autograd.grad(output.sum(), inputs, allow_unused=True)


def reverse(
    program: Program, layout: Layout, checkpoints: Tensor, state_grad: Tensor, needs: tuple[bool, ...]
) -> list[Tensor | None]:
    """Replay each stretch between checkpoints under autograd, last first."""
    with recording():
        leaves = [
            tensor.detach().to(state_grad.dtype).requires_grad_(need) for tensor, need in zip(program[:-1], needs)
        ]
        wanted = [leaf for leaf in leaves if leaf.requires_grad]
        totals = [torch.zeros_like(leaf, memory_format=torch.contiguous_format) for leaf in wanted]
        for index, span in reversed(list(enumerate(segments(layout.order.shape[0], layout.every)))):
            start = checkpoints[:, index].detach().requires_grad_()
            end = run(Program._make([*leaves, start]), layout, span)
            state_grad, *grads = pull_back(end, [start, *wanted], state_grad)
            totals = [total if grad is None else total + grad for total, grad in zip(totals, grads)]
    found = iter([*totals, state_grad])
    return [next(found).to(tensor.dtype) if need else None for tensor, need in zip(program, needs)]
