"""Passes over one side of a problem, (h, x, −Aᵀy) or (J, y, Ax), whose vectors are rows of a padded array."""

from typing import Any, NamedTuple

from .._formulas.certificate import Sums
from .._formulas.elementwise import INF
from .._formulas.pieces import Param
from .._native.annotations import Slots, Table
from .._native.lanes import Lanes, clip, larger, vectorised, where
from .._native.routines import inlined, routine
from .terms import Buffer
from .terms.pieces import Pieces, evaluate_pieces, step_pieces


class Tape(Slots):
    """An iterate of the primal step."""

    POINT: int
    X_BAR: int
    Z_SEEN: int  # the Aᵀy that produced it


class Slot(Tape):
    """The vectors that every side has."""

    SLOPE: int
    METRIC: int  # an entry's inverse step is this times a balance
    INVERSE_NORM: int  # one over the norm of its row or column of A; for an empty one, minus one over the mean norm
    INSIDE: int  # the result of `conjugate`
    PROX: int
    SPARE: int  # scratch


# A term outside the scalar family is taken this many entries at a time, which keeps its buffer in the nearest cache.
CHUNK = 128
_VALUE, _CONJUGATE, _STEP = range(3)


class Side(NamedTuple):
    """One item's term and vectors. The padding of `slots` is 0, and stays so."""

    size: int
    is_family: bool
    table: Table
    pieces: Pieces
    buffer: Table
    slots: Table


@vectorised()
def assign(slots: Any, target: Any, factor: Any, source: Any) -> None:
    """slots[target] = factor·slots[source]."""
    slots[target] = factor * slots[source]


@vectorised()
def erase(slots: Any, slot: Any) -> None:
    slots[slot] = slots[slot].zero()


@inlined
def chunk_end(side: Side, piece: Any, start: int) -> int:
    end = start + side.buffer.shape[1] // piece.group * piece.group
    return end if end < piece.stop else piece.stop


@routine
def over_chunks(side: Side, task: int, target: int, point: int, slope: int, balance: float) -> float:
    """A pass for a term outside the scalar family."""
    slots, buffer, total = side.slots, side.buffer, 0.0
    for index in range(len(side.pieces)):
        piece, start = side.pieces[index], side.pieces[index].start
        while start < piece.stop:
            stop = chunk_end(side, piece, start)
            for k in range(stop - start):
                buffer[Buffer.POINT, k] = slots[point, start + k]
                buffer[Buffer.GRADIENT, k] = -slots[slope, start + k]
                buffer[Buffer.INVERSE_STEP, k] = balance * slots[Slot.METRIC, start + k]
            if task == _STEP:
                step_pieces(side.pieces, side.table, start, stop, buffer, False)
            else:
                total += evaluate_pieces(side.pieces, side.table, start, stop, buffer, task == _CONJUGATE)
            for k in range(stop - start):
                slots[target, start + k] = buffer[Buffer.NEXT, k]
            start = stop
    return total


def _tilted_value(table: Any, v: Lanes, tilt: Any) -> Lanes:
    away = v - table[Param.KINK]
    slope = where(away < 0, table[Param.LEFT], table[Param.RIGHT])
    return (where(abs(slope) < INF, slope, 0) - tilt + 0.5 * table[Param.CURVATURE] * away) * away + table[Param.OFFSET]


@vectorised(sums=1)
def _family_value(table: Any, slots: Any, target: Any, point: Any) -> Any:
    lower = larger(table[Param.LOWER], where(table[Param.LEFT] <= -INF, table[Param.KINK], -INF))
    upper = -larger(-table[Param.UPPER], where(table[Param.RIGHT] >= INF, -table[Param.KINK], -INF))
    slots[target] = v = clip(slots[point], lower, upper)
    return _tilted_value(table, v, 0)


@vectorised(sums=1)
def _family_conjugate(table: Any, slots: Any, slope: Any) -> Any:
    left, right, curvature, lower, upper = (
        table[slot] for slot in (Param.LEFT, Param.RIGHT, Param.CURVATURE, Param.LOWER, Param.UPPER)
    )
    flat = abs(curvature) <= 0
    inside = clip(slots[slope], where(flat & (lower <= -INF), left, -INF), where(flat & (upper >= INF), right, INF))
    over = inside - clip(inside, left, right)
    best = clip(table[Param.KINK] + where(abs(over) > 0, over / abs(curvature), 0), lower, upper)
    slots[Slot.INSIDE] = inside
    return inside * table[Param.KINK] - _tilted_value(table, best, inside)


@vectorised()
def _family_prox(table: Any, slots: Any, point: Any, slope: Any, balance: Any) -> None:
    t, kink = balance * where(slots[Slot.METRIC] > 0, slots[Slot.METRIC], 1), table[Param.KINK]
    pull = t * (slots[point] - kink) + slots[slope]
    away = (pull - clip(pull, table[Param.LEFT], table[Param.RIGHT])) / (t + table[Param.CURVATURE])
    slots[Slot.PROX] = clip(kink + away, table[Param.LOWER], table[Param.UPPER])


@routine
def value(side: Side, target: int, point: int) -> float:
    """slots[target] = the point of dom g nearest slots[point]. Returns g there."""
    if side.is_family:
        return _family_value(side.size, side.table, side.slots, target, point)
    return over_chunks(side, _VALUE, target, point, point, 1.0)


@routine
def conjugate(side: Side, slope: int) -> float:
    """INSIDE = the point of dom g* nearest slots[slope]. Returns g* there."""
    if side.is_family:
        return _family_conjugate(side.size, side.table, side.slots, slope)
    return over_chunks(side, _CONJUGATE, Slot.INSIDE, slope, slope, 1.0)


@routine
def prox(side: Side, point: int, slope: int, balance: float) -> None:
    """PROX = argmin g(v) − <slots[slope], v> + balance/2·‖v − slots[point]‖² in the metric."""
    if side.is_family:
        _family_prox(side.size, side.table, side.slots, point, slope, balance)
    else:
        over_chunks(side, _STEP, Slot.PROX, point, slope, balance)


@vectorised(sums=4, maxima=2)
def _sums(slots: Any, point: Any, slope: Any) -> tuple:
    v, inside, inverse_norm = slots[point], slots[Slot.INSIDE], slots[Slot.INVERSE_NORM]
    move = inside - slots[slope]
    weighted = where(inverse_norm > 0, v * v / (inverse_norm * inverse_norm), 0)
    totals = abs(v * move) - v * move, abs(v * slots[slope]), v * v, weighted
    return *totals, abs(move * inverse_norm), abs(inside * inverse_norm)


@vectorised()
def _family_snap(table: Any, slots: Any, point: Any, slope: Any, room: Any) -> None:
    """PROX = `Term.snapped`."""
    away, curvature, given = slots[point] - table[Param.KINK], table[Param.CURVATURE], slots[slope]
    own = where(
        away < 0,
        table[Param.LEFT],
        where(away > 0, table[Param.RIGHT], clip(given, table[Param.LEFT], table[Param.RIGHT])),
    )
    miss = abs(curvature * away + own - given)
    is_moved = (
        (abs(miss * slots[Slot.INVERSE_NORM]) <= room) & (miss > 4 * curvature * abs(slots[point])) & (curvature > 0)
    )
    slots[Slot.PROX] = where(is_moved, curvature * away + own, given)


@routine
def sums(side: Side, point: int, slope: int, room: float) -> Sums:
    """`room` is the slope's rounding error for a row or column of norm 1, or 0."""
    near = slope
    if room > 0 and side.is_family:
        _family_snap(side.size, side.table, side.slots, point, slope, room)
        near = Slot.PROX
    return Sums(value(side, Slot.INSIDE, point), conjugate(side, near), *_sums(side.size, side.slots, point, slope))
