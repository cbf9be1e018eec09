"""The entry points of `batch.py` for items that share a dense A: they take a range of the batch, a tile at a time."""

from typing import Any

import numpy as np

from ..._formulas.pieces import Scalar
from ..._native.lanes import across_items
from ..._native.routines import for_each, inlined, prefetch
from ..linalg.rows import own
from ..rows.primal import Reverse, Work
from ..sides import Tape
from .batch import UNIFORM, Precision
from .steps import Draws, Inputs, RealTable, RealTables
from .tile_steps import Row, Step, Tile, take_steps, undo_steps

_LOAD, _STORE, _ADD = np.arange(3)
_AHEAD = 128


def _transpose(lanes: np.ndarray, items: np.ndarray, first: int, stop: int, mode: np.integer) -> None:
    """Between `lanes` (size, lanes) and the items first..stop of `items` (B or 1, size).

    Spare lanes repeat the last item, so that they meet no number that it does not. `_ADD` leaves zeros in `lanes`.
    """
    for lane in range(lanes.shape[1] if mode == _LOAD else min(lanes.shape[1], stop - first)):
        item = items[own(items, min(first + lane, stop - 1))]
        for c in range(len(item)):
            # This also keeps LLVM from gathering and scattering, which is slower than single loads and stores.
            prefetch(item, c + _AHEAD)
            if mode == _LOAD:
                lanes[c, lane] = item[c]
            elif mode == _STORE:
                item[c] = lanes[c, lane]
            else:
                item[c] += lanes[c, lane]
    if mode == _ADD:
        _clear(lanes, 0)


@inlined
def _clear(lanes: np.ndarray, first: int) -> None:
    for c in range(lanes.shape[0] if first < lanes.shape[1] else 0):
        for lane in range(first, lanes.shape[1]):
            lanes[c, lane] = 0


def _exchange_inputs(batch: Inputs, tables: tuple, first: int, stop: int, mode: np.integer, with_shared: Any) -> None:
    """Between the batch's inputs, or their gradients, and a tile's tables for the columns, the rows and the steps."""
    columns, rows, steps = tables
    for slot in range(Scalar.COUNT):
        if with_shared or len(batch.h) > 1:
            _transpose(columns[slot], batch.h[:, slot], first, stop, mode)
        if with_shared or len(batch.J) > 1:
            _transpose(rows[slot], batch.J[:, slot], first, stop, mode)
    if with_shared or len(batch.row_steps) > 1:
        _transpose(rows[Row.STEP], batch.row_steps[:, 0:], first, stop, mode)
    for slot in range(Step.COUNT if with_shared or len(batch.steps) > 1 else 0):
        _transpose(steps[slot], batch.steps[:, :, slot], first, stop, mode)


@inlined
def _iterates(tile: Tile) -> tuple:
    """In the order of a `State`."""
    work, rows, iterate = tile.work, tile.rows, tile.tape[0]
    return iterate[Tape.POINT], iterate[Tape.X_BAR], work[Work.Z], rows[Row.Y], work[Reverse.X_LAG], rows[Row.Y_LAG]


@inlined
def _gradients(tile: Tile) -> tuple:
    work, rows = tile.work, tile.rows
    x, x_bar, z = work[Reverse.X_GRAD], work[Reverse.X_BAR_GRAD], work[Reverse.Z_GRAD]
    return x, x_bar, z, rows[Row.Y_GRAD], work[Reverse.X_LAG_GRAD], rows[Row.Y_LAG_GRAD]


def _exchange(parts: tuple, packed: np.ndarray, values: np.ndarray, first: int, stop: int, mode: np.integer) -> None:
    """Between a tile and the packed states, or their gradients."""
    (m, n), start = values.shape, 0
    for k in range(6 if packed.shape[1] > 3 * n + m else 4):
        size = m if k == 3 or k == 5 else n
        _transpose(parts[k], packed[:, start : start + size], first, stop, mode)
        start += size


@for_each(UNIFORM.values(), is_entry_point=True)
def advance_tiles(
    precision: Precision,
    batch: Inputs,
    draws: Draws,
    tile: Tile,
    states: RealTable,
    checkpoints: RealTables,
    start: int,
    stop: int,
) -> None:
    """Advance `states` in place."""
    values, count, parts = batch.values[0], len(draws.order), _iterates(tile)
    every = draws.every if draws.every else count
    for b in range(start, stop, tile.work.shape[2]):
        _exchange_inputs(batch, (tile.work, tile.rows, tile.steps), b, stop, _LOAD, b == start)
        _exchange(parts, states[:, 0:], values, b, stop, _LOAD)
        for first in range(0, count, every):
            if draws.every:
                _exchange(parts, checkpoints[:, first // every], values, b, stop, _STORE)
            take_steps(values, draws, tile, first, min(first + every, count))
        _exchange(parts, states[:, 0:], values, b, stop, _STORE)


@across_items()
def _note_slope(work: Any, h_grad: Any, sign: Any) -> None:
    """A quadratic's slope acts as z does, so its gradient is what the steps add to z's."""
    h_grad[Scalar.RIGHT] += sign * work[Reverse.Z_GRAD]
    h_grad[Scalar.KINK] = -work[Work.CURVATURE] * h_grad[Scalar.RIGHT]


@for_each(UNIFORM.values(), is_entry_point=True)
def reverse_tiles(
    precision: Precision,
    batch: Inputs,
    draws: Draws,
    tile: Tile,
    state_grads: RealTable,
    checkpoints: RealTables,
    batch_grads: Inputs,
    start: int,
    stop: int,
) -> None:
    """Carry `state_grads` back in place, and add to the other gradients."""
    values, count, grads = batch.values[0], len(draws.order), _gradients(tile)
    for b in range(start, stop, tile.work.shape[2]):
        _exchange_inputs(batch, (tile.work, tile.rows, tile.steps), b, stop, _LOAD, b == start)
        _exchange(grads, state_grads[:, 0:], values, b, stop, _LOAD)
        for part in grads:
            _clear(part, stop - b)  # spare lanes must add nothing to what the items share
        if draws.is_quadratic:
            _note_slope(0, values.shape[1], tile.work, tile.h_grad, -1.0)
        for index in range(checkpoints.shape[1] - 1, -1, -1):
            first, last = index * draws.every, min((index + 1) * draws.every, count)
            _exchange(_iterates(tile), checkpoints[:, index], values, b, stop, _LOAD)
            undo_steps(values, draws, tile, first, last, take_steps(values, draws, tile, first, last))
        if draws.is_quadratic:
            _note_slope(0, values.shape[1], tile.work, tile.h_grad, 1.0)
        _exchange_inputs(batch_grads, (tile.h_grad, tile.rows_grad, tile.steps_grad), b, stop, _ADD, np.bool_(True))
        _exchange(grads, state_grads[:, 0:], values, b, stop, _STORE)
