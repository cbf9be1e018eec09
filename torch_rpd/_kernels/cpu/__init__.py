"""The CPU back end: fused, vectorised kernels, threaded over the batch."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._support import threads
from ...functions._terms.packed import Piece
from ..program import Layout, Program
from .batch import advance_items, reverse_items
from .lanes import padded_zeros
from .pieces import BUFFER_ROWS, as_records
from .primal import FAMILY_SLOTS, ITERATE_SLOTS, WORK_SLOTS


def as_array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))


def as_pattern(indptr: Tensor | None, indices: Tensor | None) -> tuple[np.ndarray, np.ndarray] | None:
    if indptr is None or indices is None:
        return None
    return as_array(indptr).view(np.uint64), as_array(indices).view(np.uint32)


def _pieces(pieces: tuple[Piece, ...]) -> np.ndarray | None:
    return None if all(piece.is_family() for piece in pieces) else as_records(pieces)


class _Call:
    """A program and its layout as the kernels take them."""

    def __init__(self, program: Program, layout: Layout) -> None:
        values, h, J, row_steps, steps, lags = map(as_array, program[:-1])
        pattern = as_pattern(layout.indptr, layout.indices)
        h_pieces, J_pieces = _pieces(layout.h_pieces), _pieces(layout.J_pieces)
        h, J = (
            table if pieces is None else table.astype(np.float64) for table, pieces in ((h, h_pieces), (J, J_pieces))
        )
        self.batch = (values if pattern is None else values[None], h, J, row_steps, steps)
        is_quadratic = h_pieces is None and all(piece.is_quadratic for piece in layout.h_pieces)
        self.order, self.width = as_array(layout.order), layout.split(program.state)[0].shape[1]
        first = int(self.order[0]) if layout.is_adaptive else 0
        counts = layout.steps_per_row, layout.offset, layout.every
        self.draws = layout.blocks.edges(), *counts, is_quadratic, layout.is_adaptive, first, self.width
        self.problem = (self.batch, pattern, h_pieces, J_pieces, lags[0] if lags.size else None)
        self.layout, self.has_pieces = layout, h_pieces is not None or J_pieces is not None
        step_work = h.shape[2] + values[0].size / layout.blocks.number if len(values) else 0
        self.ranges = threads.split(len(program.state), len(program.state) * len(layout.order) * (step_work + 50))

    def arguments(self, taped: bool) -> tuple:
        """For one thread."""
        order = np.empty_like(self.order) if self.layout.is_adaptive else self.order
        return *self.problem, (order, *self.draws), self._memory(taped)

    def _memory(self, taped: bool) -> tuple:
        m, n, dtype = self.batch[2].shape[2], self.batch[1].shape[2], self.batch[4].dtype
        taped_steps = self.layout.every if taped else 0
        return (
            padded_zeros(WORK_SLOTS, n, dtype=dtype),
            np.zeros((5, m), dtype),
            padded_zeros(taped_steps + 1, ITERATE_SLOTS, n, dtype=dtype),
            np.empty((max(taped_steps, 1) * max(size for size, _ in self.layout.blocks.runs), 2), dtype),
            np.zeros((BUFFER_ROWS, max(m, n) * self.has_pieces)),
            padded_zeros(FAMILY_SLOTS, n, dtype=dtype),
        )


def advance(program: Program, layout: Layout) -> tuple[Tensor, Tensor]:
    call, states = _Call(program, layout), program.state.numpy(force=True).copy()
    checkpoints = np.empty((len(states), layout.checkpoints(), states.shape[1]), states.dtype)
    checkpoints[..., call.width :] = states[:, None, call.width :]
    threads.run(lambda *bounds: advance_items(*call.arguments(False), states, checkpoints, *bounds), call.ranges)
    return torch.from_numpy(states), torch.from_numpy(checkpoints)


def reverse(
    program: Program, layout: Layout, checkpoints: Tensor, state_grad: Tensor, needs: tuple[bool, ...]
) -> list[Tensor | None]:
    call, state_grads, saved = _Call(program, layout), state_grad.numpy(force=True).copy(), as_array(checkpoints)
    shapes = [array.shape if need or index else (1, 0, 0) for index, (array, need) in enumerate(zip(call.batch, needs))]
    totals = [np.zeros(shape, array.dtype) for shape, array in zip(shapes, call.batch)] + [np.zeros(program.lags.shape)]

    def task(start: int, stop: int) -> list[np.ndarray]:
        # What the batch shares, each further thread sums apart.
        own: list[Any] = [np.zeros_like(total) if start and len(total) == 1 else total for total in totals]
        reverse_items(*call.arguments(True), state_grads, saved, tuple(own[:5]), own[5][0], start, stop)
        return own

    for own in threads.run(task, call.ranges):
        for total, part in zip(totals, own):
            if part is not total:
                total += part
    grads = zip([*totals, state_grads], program, needs)
    return [
        torch.from_numpy(grad).to(tensor.dtype).reshape(tensor.shape) if need else None for grad, tensor, need in grads
    ]
