"""Factored steps whose metric follows the point without limit, with a map for each cone among the rows.

A cone's rows of A, its shift, z and g are then in the map's coordinates. Each restart measures the travel in the last
metric, and multiplies that metric by the weights that it finds. So the steps follow a path like an interior-point
method's, on which a restart gains a steady factor however the cones are scaled.
"""

import math

import numpy as np

from ..._native.routines import array_at, inlined, routine
from ..._rules.control import Control
from ..linalg.matrix import add_adjoint_squares, multiply_squares, scatter
from ..sides import Side, Slot, erase
from ..state import Columns, SolverState, factored_at
from ..terms.cone import SHIFT
from .cone_maps import (
    NO_CONE,
    POWER,
    SECOND_ORDER,
    SEMIDEFINITE,
    adapt_second_order,
    adapt_semidefinite,
    adapt_triple,
    apply_map,
    set_identity,
)
from .slots import Split

# The weights of a free column and of an equality. They should stay below those of all cones.
# But where there are both, the factor must resolve their product.
_FREE_COLUMN, _FREE_ROW, _LEAST_PRODUCT = 1e-11, 1e-4, 1e-13
# Travel below this share of the terms of Ax and Aᵀy is rounding error.
_NOISE = 1e-12
_ALPHA = 1


@routine
def map_back(item: SolverState, slot: int) -> None:
    """From the multipliers of the mapped rows to those of the given ones."""
    own = factored_at(item.factored)
    for index in range(len(own.cones)):
        piece, kind = own.z.pieces[index], own.cones[index]
        for start in range(piece.start, piece.stop if kind != NO_CONE else 0, piece.group):
            v = own.z.slots[slot][start : start + piece.group]
            apply_map(kind, own.maps[2 * start :], v, True, own.work)


@routine
def _map_problem(item: SolverState) -> None:
    """A and the shifts, from the given ones. g comes without the shift, and leaves with it."""
    own, n = factored_at(item.factored), item.x.size
    z, A, work = own.z, own.A, own.work
    values, indptr = array_at(np.float64, A.values, (A.entries,)), array_at(np.int64, A.indptr, (A.m + 1,))
    values[:] = 0.0
    scatter(own.given, own.places, values)
    for index in range(len(own.cones)):
        piece, kind = z.pieces[index], own.cones[index]
        column, rest = work[: piece.group], work[piece.group :]
        for start in range(piece.start, piece.stop if kind != NO_CONE else 0, piece.group):
            T, first, width = own.maps[2 * start :], indptr[start - n], indptr[start - n + 1]
            width -= first
            for place in range(first, first + width):
                for k in range(piece.group):
                    column[k] = values[place + k * width]
                apply_map(kind, T, column, False, rest)
                for k in range(piece.group):
                    values[place + k * width] = column[k]
            for k in range(piece.group):
                column[k] = item.y.table[SHIFT, own.kept[start - n + k]]
            apply_map(kind, T, column, False, rest)
            for k in range(piece.group):
                z.table[SHIFT, start + k] = column[k]
                z.slots[Slot.SLOPE, start + k] += column[k]


@routine
def begin_maps(item: SolverState) -> None:
    own = factored_at(item.factored)
    for index in range(len(own.cones)):
        piece, kind = own.z.pieces[index], own.cones[index]
        for start in range(piece.start, piece.stop if kind != NO_CONE else 0, piece.group):
            set_identity(kind, own.maps[2 * start :], piece.group)
    _map_problem(item)


@inlined
def _is_free(slots: np.ndarray, k: int) -> bool:
    return slots[Split.RELAXATION, k] == 1


@routine
def weigh_free_variables(item: SolverState, balance: float) -> None:
    """A free column gets the scale that the other variables and the curvature give it, and an equality its columns'."""
    own, n = factored_at(item.factored), item.x.size
    slots, size = own.z.slots, own.z.size
    rows = array_at(np.float64, slots[0, n:].ctypes.data, slots.shape)
    for has_equalities in (False, True):
        for k in range(n, size):
            slots[Slot.SPARE, k] = 1 / slots[Split.SCALE, k] if _is_free(slots, k) == has_equalities else 0.0
        erase(n, slots, Split.STEP)
        add_adjoint_squares(own.A, slots, Split.STEP, rows, Slot.SPARE, Slot.SPARE)
        for k in range(n):
            curvature = slots[Split.OWN_CURVATURE, k] + (item.x.slots[Columns.Q_DIAGONAL, k] if item.Q.m else 0.0)
            total = slots[Split.STEP, k] + curvature / balance + (0.0 if _is_free(slots, k) else slots[Split.SCALE, k])
            if _is_free(slots, k) and total > 0 and not (has_equalities and slots[Slot.PROX, k] > 0):
                slots[Split.SCALE, k] = total
            slots[Slot.PROX, k] = 1 / total if total > 0 else 0.0
        if not has_equalities:
            erase(size - n, rows, Split.STEP)
            multiply_squares(own.A, rows, Split.STEP, slots, Slot.PROX)
            for k in range(n, size):
                if _is_free(slots, k) and slots[Split.STEP, k] > 0:
                    slots[Split.SCALE, k] = slots[Split.STEP, k]
    of_columns = _FREE_COLUMN
    for k in range(size - 1, -1, -1):
        if _is_free(slots, k):
            slots[Split.WEIGHT, k] = of_columns if k < n else _FREE_ROW
            of_columns = of_columns if k < n else _LEAST_PRODUCT / _FREE_ROW


@routine
def rounding_of(z: Side, balance: float) -> float:
    """In the units of the travel."""
    slots, total = z.slots, 0.0
    for k in range(z.size):
        scale = slots[Split.SCALE, k] * (balance if slots[Split.SIGN, k] > 0 else 1 / balance)
        total += scale * slots[Slot.POINT, k] ** 2 + slots[Slot.SLOPE, k] ** 2 / scale if scale > 0 else 0.0
    return _NOISE * math.sqrt(total / z.size)


@routine
def adapt_maps(item: SolverState, c: Control, level: float) -> None:
    """At the last point, after the weights have been adapted. They go into the scales, but for the cones'."""
    own = factored_at(item.factored)
    z, slots, work = own.z, own.z.slots, own.work
    for index in range(len(own.cones)):
        piece, kind = z.pieces[index], own.cones[index]
        for k in range(piece.start, piece.stop):
            if not _is_free(slots, k):
                slots[Split.SCALE, k] *= slots[Split.WEIGHT, k] if kind == NO_CONE else 1.0
                slots[Split.WEIGHT, k] = 1
        for start in range(piece.start, piece.stop if kind != NO_CONE else 0, piece.group):
            group, T, metric = piece.group, own.maps[2 * start :], slots[Slot.METRIC, start]
            s, y = slots[Slot.SLOPE][start : start + group], slots[Slot.POINT][start : start + group]
            # The last step projected s + y in these units, and has left its eigenvectors.
            for k in range(group):
                s[k] = (s[k] - z.table[SHIFT, start + k]) / metric
                work[k], work[group + k] = slots[Split.SAVED, start + k], slots[Split.ALSO_SAVED, start + k]
            own_level = level / math.sqrt(metric)
            if kind == SECOND_ORDER:
                adapt_second_order(T, s, y, own_level, work)
            elif kind == SEMIDEFINITE:
                adapt_semidefinite(T, s, y, own_level, work)
            else:
                adapt_triple(T, s, y, own_level, z.table[_ALPHA, start] if kind == POWER else 0.0)
            for k in range(group):
                s[k] *= metric
    _map_problem(item)
    weigh_free_variables(item, c.balance.value)
