"""The work between two stages of adaptive draws, one item after another. `_unrolled/adaptive.py` has the formulas."""

from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np

from ..._formulas.draws import LENGTH, MOVING, RESHUFFLED
from ..._formulas.pieces import Scalar
from ..._native.annotations import Array, Integers, Slots, Table, Tables
from ..._native.lanes import clip, vectorised, where
from ..._native.routines import for_each, inlined
from ..linalg.rows import own
from ..terms import Buffer
from ..terms.pieces import Pieces, step_pieces
from .batch import UNIFORM, Precision
from .steps import RealTable, RealTables

Counts: TypeAlias = Annotated[np.ndarray, Array(np.int64, 2)]


class Measure(Slots):
    """The columns of `Ending.measures`: ‖Δx‖, Σ row_steps·Δy², ‖x‖ at the stage's beginning, and the guard's."""

    X_WAY: int
    Y_WAY: int
    X_SIZE: int
    RESIDUAL: int


class Line(Slots):
    """The rows of `Memory.lines`, which is padded."""

    GRADIENT: int
    INVERSE_STEP: int
    MOVE: int
    ERROR: int
    RESPONSE: int


class Term(NamedTuple):
    """As in `Inputs` and `Draws`."""

    table: RealTables
    wide: Tables
    pieces: Pieces


class History(NamedTuple):
    """The problem, and what `AdaptiveDraws` knows of its rows and blocks. A leading 1 in place of B means shared."""

    h: Term
    J: Term
    row_steps: RealTable
    edges: Integers
    images: RealTable
    travel: RealTable
    age: Counts


class Ending(NamedTuple):
    """The stage went from `x_before` and `y_before` to x, z and y. `seen` has its images, NaN for a row not visited.

    `safe_tau` (B, 1) is the guard's, or empty.
    """

    x_before: RealTable
    y_before: RealTable
    x: RealTable
    z: RealTable
    y: RealTable
    seen: RealTable
    safe_tau: RealTable
    measures: RealTable


class Beginning(NamedTuple):
    """Each (B, 1): τ, whether all blocks count as moving, and whether sweeps are `reshuffled`.

    `shuffled` has the blocks in the order that they then take, and lengths[a] is k for a moving blocks. An image's
    error is `margin` times the usual one plus `rounding` times its size; a row rests below `resting` times the mean.
    """

    y: RealTable
    tau: RealTable
    takes_all: RealTable
    reshuffled: RealTable
    shuffled: Integers
    lengths: Integers
    margin: float
    resting: float
    rounding: float
    sets: RealTable


class Memory(NamedTuple):
    """One thread's. `keys` has an entry for each block, and `places` two more than the greatest age."""

    lines: RealTable
    buffer: Table
    keys: Integers
    places: Integers


@vectorised()
def _family_move(lines: Any, v: Any, left: Any, right: Any, curvature: Any, lower: Any, upper: Any, kink: Any) -> None:
    t = lines[Line.INVERSE_STEP]
    pull = t * v[...] - lines[Line.GRADIENT] - t * kink[...]
    away = (pull - clip(pull, left[...], right[...])) / (t + curvature[...])
    lines[Line.MOVE] = where(t > 0, clip(kink[...] + away, lower[...], upper[...]) - v[...], 0)


def _step(g: Term, b: int, v: np.ndarray, memory: Memory) -> None:
    """MOVE = `Term.step(v, GRADIENT, INVERSE_STEP)` − v, and 0 in the padding."""
    lines, buffer, table = memory.lines, memory.buffer, g.table[own(g.table, b)]
    if not len(g.pieces):
        left, right, curvature = table[Scalar.LEFT], table[Scalar.RIGHT], table[Scalar.CURVATURE]
        lower, upper, kink = table[Scalar.LOWER], table[Scalar.UPPER], table[Scalar.KINK]
        _family_move(len(v), lines, v, left, right, curvature, lower, upper, kink)
        return
    for k in range(len(v)):
        buffer[Buffer.POINT, k], buffer[Buffer.GRADIENT, k] = v[k], lines[Line.GRADIENT, k]
        buffer[Buffer.INVERSE_STEP, k] = lines[Line.INVERSE_STEP, k]
    step_pieces(g.pieces, g.wide[own(g.wide, b)], 0, len(v), buffer, False)
    for k in range(lines.shape[1]):
        lines[Line.MOVE, k] = buffer[Buffer.NEXT, k] - v[k] if k < len(v) else 0


@vectorised(sums=2)
def _note_columns(lines: Any, x: Any, before: Any) -> tuple:
    move = x[...] - before[...]
    return move * move, before[...] * before[...]


@vectorised(sums=1)
def _note_rows(lines: Any, y: Any, before: Any, row_steps: Any, seen: Any, images: Any, travel: Any, way: Any) -> Any:
    image, move = seen[...], y[...] - before[...]
    is_visited = image <= image
    images[...], travel[...] = where(is_visited, image, images[...]), where(is_visited, 0, travel[...]) + way
    return row_steps[...] * move * move


@vectorised()
def _pose_primal(lines: Any, z: Any, tau: Any) -> None:
    lines[Line.GRADIENT], lines[Line.INVERSE_STEP] = z[...], 1 / tau


@vectorised()
def _pose_dual(lines: Any, images: Any, row_steps: Any, tau: Any) -> None:
    lines[Line.GRADIENT], lines[Line.INVERSE_STEP] = -images[...], tau * row_steps[...]


@vectorised(sums=1)
def _squared_move(lines: Any) -> Any:
    return lines[Line.INVERSE_STEP] * lines[Line.MOVE] * lines[Line.MOVE]


@inlined
def _end(history: History, stage: Ending, memory: Memory, b: int) -> None:
    row_steps, lines, age = history.row_steps[own(history.row_steps, b)], memory.lines, history.age[b]
    x, y, seen, images, measures = stage.x[b], stage.y[b], stage.seen[b], history.images[b], stage.measures[b]
    x_way, x_size = _note_columns(len(x), lines, x, stage.x_before[b])
    x_way = np.sqrt(x_way)
    y_way = _note_rows(len(y), lines, y, stage.y_before[b], row_steps, seen, images, history.travel[b], x_way)
    measures[Measure.X_WAY], measures[Measure.Y_WAY], measures[Measure.X_SIZE] = x_way, y_way, np.sqrt(x_size)
    for i in range(len(age)):
        # A block's rows are visited together.
        image = seen[i] if len(age) == len(y) else seen[np.uint64(history.edges[i])]
        age[i] = (age[i] + 1) * (image != image)
    if len(stage.safe_tau):
        tau = stage.safe_tau[own(stage.safe_tau, b), 0]
        _pose_primal(len(x), lines, stage.z[b], tau)
        _step(history.h, b, x, memory)
        measures[Measure.RESIDUAL] = _squared_move(len(x), lines)
        _pose_dual(len(y), lines, images, row_steps, tau)
        _step(history.J, b, y, memory)
        measures[Measure.RESIDUAL] += _squared_move(len(y), lines)


@vectorised()
def _raise_images(lines: Any, y: Any, travel: Any, row_steps: Any, margin: Any, rounding: Any, n: Any) -> None:
    gradient = lines[Line.GRADIENT]
    error = travel[...] * (margin * (row_steps[...] / n).sqrt())
    error = error + rounding * (abs(gradient) + lines[Line.INVERSE_STEP] * abs(y[...]))
    lines[Line.ERROR], lines[Line.GRADIENT] = error, gradient - error


@vectorised()
def _lower_images(lines: Any, images: Any) -> None:
    lines[Line.RESPONSE], lines[Line.GRADIENT] = abs(lines[Line.MOVE]), lines[Line.ERROR] - images[...]


@vectorised(sums=1)
def _sum_responses(lines: Any) -> Any:
    error = lines[Line.ERROR]
    response = lines[Line.INVERSE_STEP] * (lines[Line.RESPONSE] + abs(lines[Line.MOVE])) / error
    lines[Line.RESPONSE] = response = where(error <= 0, 0, where(response > 2, 2, response))
    return response


@inlined
def _respond(history: History, stage: Beginning, memory: Memory, b: int) -> float:
    """Fill RESPONSE, and return its mean."""
    row_steps, images, y = history.row_steps[own(history.row_steps, b)], history.images[b], stage.y[b]
    lines, m, n = memory.lines, len(y), float(history.h.table.shape[2])
    _pose_dual(m, lines, images, row_steps, stage.tau[own(stage.tau, b), 0])
    _raise_images(m, lines, y, history.travel[b], row_steps, stage.margin, stage.rounding, n)
    _step(history.J, b, y, memory)
    _lower_images(m, lines, images)
    _step(history.J, b, y, memory)
    return _sum_responses(m, lines) / m


@inlined
def _begin(history: History, stage: Beginning, memory: Memory, b: int) -> None:
    """Sort the blocks by counting: the moving ones have the key 0, and the others a lower one the older they are."""
    (lines, _, keys, places), edges, age, sets = memory, history.edges, history.age[b], stage.sets[b]
    places[:] = 0
    if stage.takes_all[own(stage.takes_all, b), 0]:
        keys[:] = 0
    else:
        least = lines.dtype.type(stage.resting * _respond(history, stage, memory, b))
        if len(keys) == stage.y.shape[1]:
            for i in range(len(keys)):
                keys[i] = (len(places) - 1 - age[i]) * (not lines[Line.RESPONSE, i] > least)
        else:
            for i in range(len(keys)):
                is_moving = False
                for j in range(edges[i], edges[i + 1]):
                    is_moving |= lines[Line.RESPONSE, j] > least
                keys[i] = (len(places) - 1 - age[i]) * (not is_moving)
    for key in keys:
        places[np.uint64(key)] += 1
    moving, place, reshuffled = places[0], 0, stage.reshuffled[own(stage.reshuffled, b), 0]
    for key in range(len(places)):
        places[key], place = place, place + places[key]
    for rank in range(len(keys)):
        block = stage.shuffled[rank] if reshuffled else rank
        index = np.uint64(keys[np.uint64(block)])
        sets[np.uint64(places[index])] = block
        places[index] += 1
    sets[MOVING], sets[LENGTH], sets[RESHUFFLED] = moving, stage.lengths[moving], reshuffled


@for_each(UNIFORM.values(), is_entry_point=True)
def change_stage(
    precision: Precision, history: History, ending: Ending, beginning: Beginning, memory: Memory, start: int, stop: int
) -> None:
    """End a stage, or begin one; the other's record has no items."""
    for b in range(start, stop):
        if len(ending.measures):
            _end(history, ending, memory, b)
        else:
            _begin(history, beginning, memory, b)
