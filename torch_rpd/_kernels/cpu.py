"""The CPU back end: fused, vectorised kernels, threaded over the batch."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._cpu.rows.primal import Reverse
from .._cpu.sides import Tape
from .._cpu.terms import Buffer
from .._cpu.terms.pieces import NO_PIECES, as_records
from .._cpu.unrolled.batch import PRECISIONS, advance_items, reverse_items
from .._cpu.unrolled.steps import Draws, Duals, DualTape, Inputs, Scratch
from .._formulas.pieces import Piece, Scalar
from .._native import threads
from .._native.memory import padded_zeros
from .._support.tensors import as_array, as_pattern
from .program import Layout, Program


def _pieces(pieces: tuple[Piece, ...]) -> np.ndarray:
    return NO_PIECES if all(piece.is_family() for piece in pieces) else as_records(pieces)


class _Call:
    """A program and its layout as the kernels take them."""

    def __init__(self, program: Program, layout: Layout) -> None:
        values, h, J, row_steps, steps, lags = map(as_array, program[:-1])
        pattern = as_pattern(layout.indptr, layout.indices)
        pieces = (_pieces(layout.h_pieces), _pieces(layout.J_pieces))
        wide = [table.astype(np.float64) if len(own) else np.zeros((1, 0, 0)) for table, own in zip((h, J), pieces)]
        self.inputs = Inputs(values if pattern is None else values[None], h, J, wide[0], wide[1], row_steps, steps)
        self.precision = PRECISIONS[values.dtype.type, steps.dtype.type, pattern is not None]
        order = as_array(layout.order)
        self.draws = Draws(
            order,
            layout.blocks.edges(),
            *(pattern or (np.zeros(0, np.uint64), np.zeros(0, np.uint32))),
            *pieces,
            lags[0],
            layout.steps_per_row,
            layout.offset,
            layout.every,
            is_quadratic=not len(pieces[0]) and all(piece.is_quadratic for piece in layout.h_pieces),
            is_adaptive=layout.is_adaptive,
            first=int(order[0]) if layout.is_adaptive else 0,
            width=layout.split(program.state)[0].shape[1],
        )
        self.layout, step_work = layout, h.shape[2] + values[0].size / layout.blocks.number if len(values) else 0
        self.ranges = threads.split(len(program.state), len(program.state) * len(layout.order) * (step_work + 50))

    def arguments(self, taped: bool) -> tuple[Inputs, Draws, Scratch]:
        """For one thread."""
        m, n, dtype, draws = self.inputs.J.shape[2], self.inputs.h.shape[2], self.precision.state, self.draws
        taped_steps = self.layout.every if taped else 0
        scratch = Scratch(
            padded_zeros(Reverse.COUNT, n, dtype=dtype),
            np.zeros((Duals.COUNT, m), dtype),
            padded_zeros(taped_steps + 1, Tape.COUNT, n, dtype=dtype),
            np.empty((max(taped_steps, 1) * max(size for size, _ in self.layout.blocks.runs), DualTape.COUNT), dtype),
            np.zeros((Buffer.COUNT, max(m, n) if len(draws.h_pieces) or len(draws.J_pieces) else 0)),
            padded_zeros(Scalar.COUNT, n, dtype=dtype),
        )
        return self.inputs, draws._replace(order=np.empty_like(draws.order)) if draws.is_adaptive else draws, scratch


def advance(program: Program, layout: Layout) -> tuple[Tensor, Tensor]:
    call, states = _Call(program, layout), program.state.numpy(force=True).copy()
    checkpoints = np.empty((len(states), layout.checkpoints(), states.shape[1]), states.dtype)
    checkpoints[..., call.draws.width :] = states[:, None, call.draws.width :]
    kernel = advance_items[call.precision]
    threads.run(lambda *bounds: kernel(*call.arguments(False), states, checkpoints, *bounds), call.ranges)
    return torch.from_numpy(states), torch.from_numpy(checkpoints)


def reverse(
    program: Program, layout: Layout, checkpoints: Tensor, state_grad: Tensor, needs: tuple[bool, ...]
) -> list[Tensor | None]:
    call, state_grads, saved = _Call(program, layout), state_grad.numpy(force=True).copy(), as_array(checkpoints)
    inputs = call.inputs if needs[0] else call.inputs._replace(values=call.inputs.values[:1, :0, :0])
    totals = [np.zeros(array.shape, array.dtype) for array in inputs] + [np.zeros(program.lags.shape)]

    def task(start: int, stop: int) -> list[np.ndarray]:
        # What the batch shares, each further thread sums apart.
        own: list[Any] = [np.zeros_like(total) if start and len(total) == 1 else total for total in totals]
        reverse_items[call.precision](
            *call.arguments(True), state_grads, saved, tuple(own[:-1]), own[-1][0], start, stop
        )
        return own

    for own in threads.run(task, call.ranges):
        for total, part in zip(totals, own):
            if part is not total:
                total += part
    values, h, J, wide_h, wide_J, *others = totals
    tables = wide_h if wide_h.size else h, wide_J if wide_J.size else J
    grads = zip([values, *tables, *others, state_grads], program, needs)
    return [
        torch.from_numpy(grad).to(tensor.dtype).reshape(tensor.shape) if need else None for grad, tensor, need in grads
    ]
