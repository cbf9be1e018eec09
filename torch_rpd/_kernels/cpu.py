"""The CPU back end: fused, vectorised kernels, threaded over the batch."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._cpu.rows.primal import Reverse
from .._cpu.sides import Tape
from .._cpu.terms import Buffer
from .._cpu.terms.pieces import NO_PIECES, as_records
from .._cpu.unrolled.batch import PRECISIONS, UNIFORM, advance_items, reverse_items
from .._cpu.unrolled.steps import Draws, Duals, DualTape, Inputs, Scratch
from .._cpu.unrolled.tile_steps import Row, Step, Tile
from .._cpu.unrolled.tiles import advance_tiles, reverse_tiles
from .._formulas.pieces import Piece, Scalar
from .._native import threads
from .._native.memory import aligned, padded_zeros
from .._support.tensors import as_array, as_pattern
from .program import Layout, Program

# The bytes of a cache line, which a tile's items fill.
_LINE = 64
# A step of a tile reads 6 to 11 lines for each column, and 9 for its row. These bounds keep the first within 150 kB and
# the second near 1 MB, a core's L2 cache. One item alone fills its vectors well from such a row length on.
_MOST_ROW_BYTES, _MOST_ROWS = 800, 2048


def as_term(table: Tensor, pieces: tuple[Piece, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The table; and outside the scalar family, the table in float64 and the pieces."""
    array = as_array(table)
    if all(piece.is_family() for piece in pieces):
        return array, np.zeros((1, 0, 0)), NO_PIECES
    return array, array.astype(np.float64, copy=False), as_records(pieces)


class _Call:
    """A program and its layout as the kernels take them."""

    def __init__(self, program: Program, layout: Layout) -> None:
        values, row_steps, steps, lags = map(as_array, (program.matrix, program.row_steps, program.steps, program.lags))
        pattern = as_pattern(layout.indptr, layout.indices)
        h, wide_h, h_pieces = as_term(program.h, layout.h_pieces)
        J, wide_J, J_pieces = as_term(program.J, layout.J_pieces)
        self.inputs = Inputs(values if pattern is None else values[None], h, J, wide_h, wide_J, row_steps, steps)
        self.precision = PRECISIONS[values.dtype.type, steps.dtype.type, pattern is not None]
        order = as_array(layout.order)
        self.draws = Draws(
            order,
            layout.blocks.edges(),
            *(pattern or (np.zeros(0, np.uint64), np.zeros(0, np.uint32))),
            h_pieces,
            J_pieces,
            lags[0],
            layout.steps_per_row,
            layout.offset,
            layout.every,
            is_quadratic=not len(h_pieces) and all(piece.is_quadratic for piece in layout.h_pieces),
            is_adaptive=layout.is_adaptive,
            first=int(order[0]) if layout.is_adaptive else 0,
            width=layout.split(program.state)[0].shape[1],
        )
        self.layout, self.shape, items = layout, (J.shape[2], h.shape[2]), len(program.state)
        self.step_work = h.shape[2] + values[0].size / layout.blocks.number if len(values) else 0
        self.ranges = threads.split(items, items * len(layout.order) * (self.step_work + 50))

    def arguments(self, taped: bool) -> tuple[Inputs, Draws, Scratch]:
        """For one thread."""
        (m, n), dtype, draws = self.shape, self.precision.state, self.draws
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

    def advance(self, states: np.ndarray, checkpoints: np.ndarray, start: int, stop: int) -> None:
        advance_items[self.precision](*self.arguments(False), states, checkpoints, start, stop)

    def reverse(self, state_grads: np.ndarray, saved: np.ndarray, grads: list[Any], start: int, stop: int) -> None:
        """`grads` are those of the inputs, and that of the lags."""
        arguments = *self.arguments(True), state_grads, saved, tuple(grads[:-1]), grads[-1][0]
        reverse_items[self.precision](*arguments, start, stop)

    def suits_tiles(self, items: int) -> bool:
        """Whether the items take the same blocks of the same matrix, fill a tile, and keep it in the cache."""
        draws, (m, n), size = self.draws, self.shape, self.inputs.steps.itemsize
        if items < _LINE // size or len(self.inputs.values) > 1:
            return False
        if draws.is_adaptive or len(draws.h_pieces) or len(draws.J_pieces) or not np.diff(draws.edges).all():
            return False
        # With single rows a step passes over all columns anyway, so the zeros of a sparse matrix cost little.
        is_dense_enough = self.layout.indptr is None or self.layout.blocks.number == m
        return is_dense_enough and m <= _MOST_ROWS and n * size <= _MOST_ROW_BYTES


class _TiledCall:
    """The same call, with the items of a tile as vector lanes."""

    def __init__(self, call: _Call, items: int) -> None:
        self.inputs, self.draws, self.layout, self.shape = call.inputs, call.draws, call.layout, call.shape
        values, dtype = call.inputs.values, call.precision.state
        self.precision, self.lanes, self.entries = (
            UNIFORM[call.inputs.steps.dtype.type],
            _LINE // call.inputs.steps.itemsize,
            None,
        )
        if call.layout.indptr is not None:
            rows = np.repeat(np.arange(self.shape[0]), np.diff(as_array(call.layout.indptr)))
            self.entries, values = (rows, call.draws.indices), np.zeros((1, *self.shape), dtype)
            np.add.at(values[0], self.entries, call.inputs.values[0, 0])
        self.dense = call.inputs._replace(values=values.astype(dtype, copy=False))
        tiles = -(-items // self.lanes)
        ranges = threads.split(tiles, items * len(call.draws.order) * call.step_work)
        self.ranges = [(start * self.lanes, min(stop * self.lanes, items)) for start, stop in ranges]

    def _tile(self, taped: bool, wants_values: bool) -> Tile:
        (m, n), steps, count = self.shape, self.inputs.steps.shape[1], self.layout.every * taped
        shapes = [
            *[(Reverse.COUNT, n), (Row.COUNT, m), (Step.COUNT, steps), (count + 1, Tape.COUNT, n)],
            (DualTape.COUNT, count * max(size for size, _ in self.layout.blocks.runs)),
            *[(Scalar.COUNT * taped, n), ((Row.STEP + 1) * taped, m), (Step.COUNT * taped, steps)],
            *[(m * wants_values, n), (int(taped), len(self.draws.lags))],
        ]
        # An odd number of columns keeps a table's rows out of each other's cache sets.
        options: dict[str, Any] = {"dtype": self.precision.state, "allocate": np.zeros}
        return Tile(*[aligned(*shape[:-1], shape[-1] | 1, self.lanes, **options) for shape in shapes])

    def advance(self, states: np.ndarray, checkpoints: np.ndarray, start: int, stop: int) -> None:
        tile = self._tile(False, False)
        advance_tiles[self.precision](self.dense, self.draws, tile, states, checkpoints, start, stop)

    def reverse(self, state_grads: np.ndarray, saved: np.ndarray, grads: list[Any], start: int, stop: int) -> None:
        tile, others = self._tile(True, grads[0].size > 0), (self.dense.values, *grads[1:-1])
        reverse_tiles[self.precision](self.dense, self.draws, tile, state_grads, saved, others, start, stop)
        grads[-1] += tile.lags_grad[:, : len(self.draws.lags)].sum(-1)
        if grads[0].size:
            values_grad = np.einsum("jcl->jc", tile.values_grad[:, : self.shape[1]])
            grads[0] += values_grad if self.entries is None else values_grad[self.entries]


def _call(program: Program, layout: Layout) -> _Call | _TiledCall:
    call, items = _Call(program, layout), len(program.state)
    return _TiledCall(call, items) if call.suits_tiles(items) else call


def advance(program: Program, layout: Layout) -> tuple[Tensor, Tensor]:
    call, states = _call(program, layout), program.state.numpy(force=True).copy()
    checkpoints = np.empty((len(states), layout.checkpoints(), states.shape[1]), states.dtype)
    checkpoints[..., call.draws.width :] = states[:, None, call.draws.width :]
    threads.run(lambda start, stop: call.advance(states, checkpoints, start, stop), call.ranges)
    return torch.from_numpy(states), torch.from_numpy(checkpoints)


def reverse(
    program: Program, layout: Layout, checkpoints: Tensor, state_grad: Tensor, needs: tuple[bool, ...]
) -> list[Tensor | None]:
    call, state_grads, saved = _call(program, layout), state_grad.numpy(force=True).copy(), as_array(checkpoints)
    inputs = call.inputs if needs[0] else call.inputs._replace(values=call.inputs.values[:1, :0, :0])
    totals = [np.zeros(array.shape, array.dtype) for array in inputs] + [np.zeros(program.lags.shape)]

    def task(start: int, stop: int) -> list[np.ndarray]:
        # What the batch shares, each further thread sums apart.
        own: list[Any] = [np.zeros_like(total) if start and len(total) == 1 else total for total in totals]
        call.reverse(state_grads, saved, own, start, stop)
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
