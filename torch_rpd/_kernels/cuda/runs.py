"""The host's side: buffers and launches. Nothing here reads a value from the device or waits for it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ..._support.tensors import upload
from ..program import Layout, Program
from ..sweeps import blocks_drawn
from . import resident, streamed
from .memory import Buffers, Grads, Sizes
from .tiling import FUSED, RESIDENT, SPARSE, WIDE, Plan, largest_block

# Atomic adds to one address queue up, so programs spread over copies of a short sum.
_MOST_COPIES, _MOST_COPIED_ENTRIES = 32, 2**18

_device_indptrs = WeakIdKeyDictionary()


def launch(kernel: Any, programs: int, buffers: Buffers, *arguments: Any, warps: int = 4) -> None:
    # The interpreter computes with NumPy, which would warn of the NaN in lanes that a `where` drops.
    with torch.cuda.device_of(buffers.state), np.errstate(all="ignore"):
        # Without fused multiply-adds, the reverse recomputes a step with the same rounding, and so the same ties.
        kernel[(programs,)](buffers, *arguments, num_warps=warps, num_stages=1, enable_fp_fusion=False)


def _integers(numbers: Sequence[int] | np.ndarray, device: torch.device) -> Tensor:
    return upload(torch.from_numpy(np.ascontiguousarray(numbers, np.int64)), device)


def _device_indptr(indptr: Tensor, device: torch.device) -> Tensor:
    """Eight bytes a row are too many to send with every call. A copy is ready only for the stream that made it."""
    if device.type != "cuda":
        return upload(indptr.contiguous(), device)
    copies, stream = _device_indptrs.setdefault(indptr, {}), torch.cuda.current_stream(device)
    if stream not in copies:
        copies[stream] = upload(indptr.contiguous(), device)
    return copies[stream]


def _own_draws(layout: Layout, sets: Tensor, rows: np.ndarray) -> Tensor:
    """`Buffers.draws` for adaptive draws, worked out on the device."""
    blocks, edges = blocks_drawn(sets, layout.order), _integers(layout.blocks.edges(), sets.device)
    return torch.stack([edges[blocks], edges[blocks + 1], _integers(rows, sets.device).expand_as(blocks)], -1)


class Run:
    """The steps of a program, on a copy of its state. Its tapes hold `taped` steps."""

    def __init__(self, program: Program, layout: Layout, plan: Plan, taped: int = 0) -> None:
        tiling = plan.tiling
        self.tiling, self.taped, self.items = tiling, taped, len(program.state)
        m, self.n, block = program.J.shape[-1], program.h.shape[-1], largest_block(layout)
        self.parts = min(-(-max(block, 1) // tiling.rows), -(-plan.programs // self.items))
        self.column_parts = -(-self.n // tiling.column_tile()[1])
        self.copies = min(self.parts, _MOST_COPIES, max(_MOST_COPIED_ENTRIES // self.n, 1))
        sums = {RESIDENT: 0, FUSED: self.parts * self.n, WIDE: block, SPARSE: self.copies * self.n}[tiling.form]

        edges, order = layout.blocks.edges(), layout.order.numpy()
        rows = np.arange(layout.offset, layout.offset + len(order)) // layout.steps_per_row
        packed, sets, _ = layout.split(program.state)
        unused = packed.new_empty(0, dtype=torch.int64)
        if layout.is_adaptive:
            draws = _own_draws(layout, sets, rows)
        else:
            self.draws = np.stack([edges[order], edges[order + 1], rows], -1)
            draws = _integers(self.draws, packed.device) if tiling.form == RESIDENT else unused

        self.state = program.state.clone(memory_format=torch.contiguous_format)
        device, new = self.state.device, self.state.new_empty
        inputs = [tensor.contiguous() for tensor in program[:-1]]
        inputs.append(self.state.new_ones(1, self.n) if layout.metric is None else layout.metric.contiguous())
        strides = [tensor[0].numel() * (len(tensor) > 1) for tensor in (*inputs[:5], inputs[-1])]
        is_logistic = new(m * tiling.logistic, dtype=torch.int8)
        for piece in layout.J_pieces if tiling.logistic else ():
            is_logistic[piece.start : piece.stop].fill_(piece.kernel == "logistic")
        strides.append(3 * len(order) * layout.is_adaptive)
        flags = int(packed.shape[1] > 3 * self.n + m), int(layout.is_adaptive)
        sizes = Sizes._make([m, self.n, block, self.state.shape[1], taped, sums, *strides, *flags])
        tensors = [
            _integers(sizes, device),
            draws,
            unused if layout.indptr is None else _device_indptr(layout.indptr, device),
            unused if layout.indices is None else layout.indices.contiguous(),
            is_logistic,
            *inputs,
            self.state,
            new(self.items, taped, 3, self.n),
            new(self.items, taped, 2, block),
            new(self.items, sums),
        ]
        self.buffers = Buffers._make(tensors)

    def new_grads(self, state_grad: Tensor, wants_matrix: bool, wants_J: bool) -> Grads:
        m, zeros = self.buffers.J.shape[-1], self.state.new_zeros
        matrix, J = zeros(self.items, self.buffers.matrix[0].numel() * wants_matrix), zeros(self.items, 6, m * wants_J)
        programs = 1 if self.tiling.form == RESIDENT else max(self.parts, self.column_parts)
        return Grads(
            _integers([matrix[0].numel(), J[0].numel(), programs], self.state.device),
            matrix,
            zeros(self.items, 6, self.n),
            J,
            zeros(self.items, m),
            zeros(self.items, self.taped, programs, 5),
            state_grad.clone(memory_format=torch.contiguous_format),
        )

    def advance(self, span: range, checkpoints: Tensor | None = None, every: int = 0) -> None:
        """Take these steps. With `every`, they begin at 0 and fill the checkpoints."""
        form, *tile, warps, logistic = self.tiling
        if form == RESIDENT:
            target = self.state.new_empty(0, 0) if checkpoints is None else checkpoints
            bounds = span.start, span.stop, every or len(span), target.shape[1]
            launch(resident.advance_resident, self.items, self.buffers, target, *bounds, *tile, logistic, warps=warps)
            return
        for s in span:
            if checkpoints is not None and every and s % every == 0:
                checkpoints[:, s // every] = self.state
            step, sums = self._pass_rows(streamed.advance_rows, s, span.start)
            self._pass_columns(streamed.advance_columns, (), *step, *sums, form, *self.tiling.column_tile())

    def reverse(self, span: range, grads: Grads) -> Tensor:
        """Undo the steps on the tapes. Returns the gradients of each one's τ, η, q and lag: (B, steps, 4)."""
        form, *tile, warps, logistic = self.tiling
        grads.scalars.zero_()
        if form == RESIDENT:
            bounds = span.start, span.stop
            launch(resident.reverse_resident, self.items, self.buffers, grads, *bounds, *tile, logistic, warps=warps)
        else:
            column_tile = self.tiling.column_tile()
            for s in reversed(span):
                self._pass_columns(streamed.reverse_columns, (grads,), *self._step(s, span.start), column_tile[1])
                _, sums = self._pass_rows(streamed.reverse_rows, s, span.start, grads)
                self._pass_columns(streamed.collect_columns, (grads.state,), *sums, form, *column_tile)
        scalars = grads.scalars[:, : len(span)].sum(2)
        scalars[..., 3] += scalars[..., 4]
        return scalars[..., :4]

    def _step(self, s: int, first: int) -> tuple[int, int, int]:
        return s, int(self.draws[s, 2]), s - first

    def _pass_rows(self, kernel: Any, s: int, first: int, *grads: Grads) -> tuple[tuple, tuple]:
        """Returns the numbers of the step, and the block's first row with the count of sums that the pass leaves."""
        form, rows, columns, warps, logistic = self.tiling
        (low, high, _), step = self.draws[s].tolist(), self._step(s, first)
        parts = min(self.parts, max(-(-(high - low) // rows), 1))
        if form == SPARSE:
            self.buffers.sums.zero_()
        arguments = *grads, parts, *step, low, high, self.copies, form, rows, columns, logistic
        launch(kernel, self.items * parts, self.buffers, *arguments, warps=warps)
        return step, (low, {FUSED: parts, WIDE: high - low, SPARSE: self.copies}[form])

    def _pass_columns(self, kernel: Any, targets: tuple, *arguments: int) -> None:
        launch(kernel, self.items * self.column_parts, self.buffers, *targets, self.column_parts, *arguments)
