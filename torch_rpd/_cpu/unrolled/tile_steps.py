"""The steps of `steps.py` for a tile: items that share a dense A and the order of its blocks, one in each lane.

One item's step is a chain in which each operation waits for the last, with a sum across lanes and a branch. Here there
is neither, and a step of all the items takes one pass over the columns. h and J are of the scalar family.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from ..._formulas.pieces import Scalar
from ..._native.annotations import Array, Slots
from ..._native.lanes import across_items, body_of, clip, where
from ..._native.routines import inlined
from ..rows import primal
from ..rows.primal import Reverse, Work
from ..sides import Tape
from .steps import Draws, DualTape, RealTables


class Row(Scalar):
    """J's parameters, and what else a row has. The gradients of those up to STEP are in a table of their own."""

    STEP: int
    Y: int
    Y_LAG: int
    Y_GRAD: int
    Y_LAG_GRAD: int


class Step(Slots):
    TAU: int
    ETA: int
    Q: int


class Tile(NamedTuple):
    """One thread's memory. Each table is (slots, columns, items), and `tape` is a stack of them, as in `Scratch`.

    `values_grad` (m, n, items) and `lags_grad` (1, steps, items) are summed over all tiles; the first may be empty.
    """

    work: RealTables
    rows: RealTables
    steps: RealTables
    tape: Annotated[np.ndarray, Array("state", 4)]
    dual_tape: RealTables
    h_grad: RealTables
    rows_grad: RealTables
    steps_grad: RealTables
    values_grad: RealTables
    lags_grad: RealTables


@across_items(sums=1)
def _read(table: Any, slot: Any) -> Any:
    return table[slot]


@across_items()
def _record(dual_tape: Any, y: Any, image: Any) -> None:
    dual_tape[DualTape.Y_BEFORE], dual_tape[DualTape.IMAGE] = y, image


@across_items()
def _add(table: Any, slot: Any, value: Any) -> None:
    table[slot] += value


@across_items(sums=1)
def _dot(table: Any, slot: Any, row: Any) -> Any:
    return row[...] * table[slot]


@across_items()
def _add_row(table: Any, slot: Any, factor: Any, row: Any) -> None:
    table[slot] += factor * row[...]


@across_items()
def _add_to_row(values_grad: Any, j: Any, change: Any, work: Any, image_grad: Any, before: Any) -> None:
    values_grad[j] += change * work[Reverse.Z_GRAD] + image_grad * before[Tape.X_BAR]


def _free_point(rows: Any, y: Any, image: Any, t: Any) -> tuple[Any, Any, Any]:
    """The pull on y, the rate at which y follows it, and how far from the kink it leads before the bounds."""
    pull, inverse = t * y + image - t * rows[Row.KINK], 1 / (t + rows[Row.CURVATURE])
    return pull, inverse, (pull - clip(pull, rows[Row.LEFT], rows[Row.RIGHT])) * inverse


@across_items(sums=2)
def _dual_step(rows: Any, image: Any, tau: Any, lag: Any) -> tuple:
    """Returns y before the step, and its change."""
    y = rows[Row.Y]
    y_next = clip(
        rows[Row.KINK] + _free_point(rows, y, image, tau * rows[Row.STEP])[2], rows[Row.LOWER], rows[Row.UPPER]
    )
    rows[Row.Y] = y_next
    rows[Row.Y_LAG] += lag * (y_next - y)
    return y, y_next - y


@across_items(sums=4)
def _undo_dual_step(rows: Any, rows_grad: Any, y: Any, image: Any, change_grad: Any, tau: Any, lag: Any) -> tuple:
    """Returns y's change, and the gradients of the image, τ and the lag. Ties are broken as in `reverse_family`."""
    t, change = tau * rows[Row.STEP], rows[Row.Y] - y
    change_grad = change_grad + lag * rows[Row.Y_LAG_GRAD]
    grad, (pull, inverse, away) = rows[Row.Y_GRAD] + change_grad, _free_point(rows, y, image, t)
    at_lower, at_upper = rows[Row.KINK] + away <= rows[Row.LOWER], rows[Row.KINK] + away >= rows[Row.UPPER]
    inside, rightward = ~(at_lower | at_upper), pull >= rows[Row.RIGHT]
    moving = inside & ~((rows[Row.LEFT] <= pull) & (pull < rows[Row.RIGHT]))
    image_grad = where(moving, grad * inverse, 0)
    t_grad = -image_grad * change
    rows[Row.Y], rows[Row.Y_GRAD] = y, t * image_grad - change_grad
    rows_grad[Row.LOWER] += where(at_lower, grad, 0)
    rows_grad[Row.UPPER] += where(at_upper & ~at_lower, grad, 0)
    rows_grad[Row.KINK] += where(inside & ~moving, grad, rows[Row.CURVATURE] * image_grad)
    rows_grad[Row.RIGHT] -= where(rightward, image_grad, 0)
    rows_grad[Row.LEFT] -= where(rightward, 0, image_grad)
    rows_grad[Row.CURVATURE] -= image_grad * away
    rows_grad[Row.STEP] += t_grad * tau
    return change, image_grad, t_grad * rows[Row.STEP], rows[Row.Y_LAG_GRAD] * change


# These two also add the block's last row to z before the step, and after it return the next row's image.
@across_items(sums=1)
def _quadratic_step(work: Any, before: Any, after: Any, q: Any, lag: Any, change: Any, row: Any, ahead: Any) -> Any:
    work[Work.Z] += change * row[...]
    body_of(primal.quadratic_step)(work, before, after, q, lag)
    return after[Tape.X_BAR] * ahead[...]


@across_items(sums=1)
def _family_step(work: Any, before: Any, after: Any, q: Any, lag: Any, change: Any, row: Any, ahead: Any) -> Any:
    work[Work.Z] += change * row[...]
    body_of(primal.family_step)(work, before, after, q, lag)
    return after[Tape.X_BAR] * ahead[...]


_set_primal_step = across_items()(body_of(primal.set_primal_step))
_undo_quadratic_step = across_items(sums=3)(body_of(primal.reverse_quadratic_step))
_undo_family_step = across_items(sums=3)(body_of(primal.reverse_family_step))


@inlined
def _change_row(n: int, tile: Tile, row: int, previous: int, is_first: bool) -> None:
    """Go over to this row of the table of steps."""
    is_new = is_first
    for lane in range(0 if is_first else tile.steps.shape[2]):
        is_new |= tile.steps[Step.ETA, row, lane] != tile.steps[Step.ETA, previous, lane]
    if is_new:
        _set_primal_step(0, n, tile.work, _read(row, 1, tile.steps, Step.ETA))


def take_steps(values: np.ndarray, draws: Draws, tile: Tile, first: int, last: int) -> int:
    """Steps first..last, from the iterate tape[0]. Returns the length of the dual tape."""
    work, rows, steps, tape, dual_tape = tile[:5]
    n, stride, has_lags = values.shape[1], int(tape.shape[0] > 1), len(draws.lags) > 0
    row, left, position = (draws.offset + first) // draws.steps_per_row - 1, 0, 0
    image = _dot(0, n, tape[0], Tape.X_BAR, values[draws.edges[draws.order[first]]])
    for s in range(first, last):
        if left == 0:
            row += 1
            left = draws.steps_per_row - (draws.offset + s) % draws.steps_per_row
            _change_row(n, tile, row, row - 1, s == first)
        left -= 1
        tau, q = _read(row, 1, steps, Step.TAU), _read(row, 1, steps, Step.Q)
        before, after = tape[(s - first) * stride], tape[(s - first + 1) * stride]
        block, lag = np.uint64(draws.order[s]), draws.lags[s] if has_lags else steps.dtype.type(0)
        j = draws.edges[block]
        while True:
            y, change = _dual_step(j, 1, rows, image, tau, lag)
            _record(position, 1, dual_tape, y, image)
            position += stride
            if j + 1 == draws.edges[block + np.uint64(1)]:
                break
            _add_row(0, n, work, Work.Z, change, values[j])
            j += 1
            image = _dot(0, n, before, Tape.X_BAR, values[j])
        ahead = values[draws.edges[np.uint64(draws.order[min(s + 1, last - 1)])]]
        if draws.is_quadratic and has_lags:
            image = _quadratic_step(0, n, work, before, after, q, lag, change, values[j], ahead)
        elif draws.is_quadratic:
            image = _quadratic_step(0, n, work, before, after, q, None, change, values[j], ahead)
        elif has_lags:
            image = _family_step(0, n, work, before, after, q, lag, change, values[j], ahead)
        else:
            image = _family_step(0, n, work, before, after, q, None, change, values[j], ahead)
    return position


def undo_steps(values: np.ndarray, draws: Draws, tile: Tile, first: int, last: int, position: int) -> None:
    """The reverse of `take_steps`, which must just have run."""
    work, rows, steps, tape, dual_tape, h_grad, rows_grad, steps_grad, values_grad, lags_grad = tile
    n, has_lags = values.shape[1], len(draws.lags) > 0
    row, left = (draws.offset + last - 1) // draws.steps_per_row + 1, 0
    for s in range(last - 1, first - 1, -1):
        if left == 0:
            row -= 1
            left = (draws.offset + s) % draws.steps_per_row + 1
            _change_row(n, tile, row, row + 1, s == last - 1)
        left -= 1
        tau, q = _read(row, 1, steps, Step.TAU), _read(row, 1, steps, Step.Q)
        before, after = tape[s - first], tape[s - first + 1]
        block, lag = np.uint64(draws.order[s]), draws.lags[s] if has_lags else steps.dtype.type(0)
        if draws.is_quadratic and has_lags:
            eta_grad, q_grad, lag_grad = _undo_quadratic_step(0, n, work, before, after, h_grad, q, lag)
        elif draws.is_quadratic:
            eta_grad, q_grad, lag_grad = _undo_quadratic_step(0, n, work, before, after, h_grad, q, None)
        elif has_lags:
            eta_grad, q_grad, lag_grad = _undo_family_step(0, n, work, before, after, h_grad, q, lag)
        else:
            eta_grad, q_grad, lag_grad = _undo_family_step(0, n, work, before, after, h_grad, q, None)
        _add(row, 1, steps_grad, Step.ETA, eta_grad)
        _add(row, 1, steps_grad, Step.Q, q_grad)
        if has_lags:
            _add(s, 1, lags_grad, 0, lag_grad)
        for j in range(draws.edges[block + np.uint64(1)] - 1, draws.edges[block] - 1, -1):
            position -= 1
            y, image = _read(position, 1, dual_tape, DualTape.Y_BEFORE), _read(position, 1, dual_tape, DualTape.IMAGE)
            change, image_grad, tau_grad, lag_grad = _undo_dual_step(
                j, 1, rows, rows_grad, y, image, _dot(0, n, work, Reverse.Z_GRAD, values[j]), tau, lag
            )
            _add(row, 1, steps_grad, Step.TAU, tau_grad)
            _add_row(0, n, work, Reverse.X_BAR_GRAD, image_grad, values[j])
            if has_lags:
                _add(s, 1, lags_grad, 0, lag_grad)
            if len(values_grad):
                _add_to_row(0, n, values_grad, j, change, work, image_grad, before)
