"""The steps and values of any packed term: the wrappers of each piece, around the functions of `terms`.

`table` is (SLOTS, size). The entries start..stop may span pieces but must not cut a group, and entry j has the column
j − start of `buffer`.
"""

import functools
from typing import Annotated, TypeAlias

import numba
import numpy as np

from ...functions._simplex import EntropySimplex, SimplexSet
from ...functions._terms.base import INNER_DUAL, OUTER_DUAL, TILTED
from ...functions._terms.packed import TILT_CURVATURE, TILT_OFFSET, TILT_SLOPE, Piece
from .compiling import Table, optional_routine
from .terms import (
    ARGUMENT,
    ARGUMENT_GRAD,
    POINT,
    POINT_GRAD,
    RESULT,
    RESULT_GRAD,
    ROWS,
    STEP,
    STEP_GRAD,
    addresses,
    call_resolve,
    call_reverse,
    call_value,
)

# Further rows of the buffer: with POINT, the arguments and the result of `Term.step`, and their gradients.
GRADIENT, INVERSE_STEP, NEXT, GRADIENT_GRAD, INVERSE_STEP_GRAD, NEXT_GRAD = range(ROWS, ROWS + 6)
BUFFER_ROWS = ROWS + 6

_FIELDS = "start", "stop", "group", "wrappers", "resolve", "reverse", "value", "conjugate"
_PIECE = np.dtype([(name, np.int64) for name in _FIELDS], align=True)
Pieces: TypeAlias = Annotated[np.ndarray, numba.from_dtype(_PIECE)[::1]]
NO_PIECES = np.zeros(0, _PIECE)


@functools.lru_cache(maxsize=256)
def as_records(pieces: tuple[Piece, ...], is_euclidean: bool = False) -> np.ndarray:
    """The pieces with the addresses of their code, which is compiled if need be."""
    for function in (step_pieces, reverse_pieces, evaluate_pieces):
        function.load()

    def kernel(piece: Piece) -> str:
        # Moreau's identity holds only for the Euclidean distance.
        is_plain = is_euclidean or piece.wrappers & (INNER_DUAL | OUTER_DUAL)
        return SimplexSet.kernel if piece.kind == EntropySimplex.kind and is_plain else piece.kernel

    return np.array([(p.start, p.stop, p.group, p.wrappers, *addresses(kernel(p))) for p in pieces], _PIECE)


@optional_routine
def step_pieces(pieces: Pieces, table: Table, start: int, stop: int, buffer: Table, is_warm: bool) -> None:
    """NEXT = `Term.step(POINT, GRADIENT, INVERSE_STEP)`, which must be constant within each group."""
    for index in range(len(pieces)):
        piece = pieces[index]
        first, last, wrappers = max(start, piece.start), min(stop, piece.stop), piece.wrappers
        if first >= last:
            continue
        shift, columns = np.uint64(start), range(np.uint64(first - start), np.uint64(last - start))
        for k in columns:
            t = buffer[INVERSE_STEP, k]
            r = t * buffer[POINT, k] - buffer[GRADIENT, k]
            if wrappers & OUTER_DUAL:
                t = 1 / t
                r *= t
            if wrappers & TILTED:
                r, t = r - table[TILT_SLOPE, k + shift], t + table[TILT_CURVATURE, k + shift]
            if wrappers & INNER_DUAL:
                t = 1 / t
                r *= t
            buffer[ARGUMENT, k], buffer[STEP, k] = r, t
        call_resolve(piece.resolve, table[:, first:last], buffer[:, first - start : last - start], piece.group, is_warm)
        for k in columns:
            v = buffer[RESULT, k]
            if wrappers & INNER_DUAL:
                # Written as the sets round it, so that a group inside its ball comes out exactly 0.
                v = (buffer[ARGUMENT, k] / buffer[STEP, k] - v) * buffer[STEP, k]
            if wrappers & OUTER_DUAL:
                v = buffer[POINT, k] - (buffer[GRADIENT, k] + v) / buffer[INVERSE_STEP, k]
            buffer[NEXT, k] = v


@optional_routine
def reverse_pieces(pieces: Pieces, table: Table, table_grad: Table, start: int, stop: int, buffer: Table) -> None:
    """After `step_pieces`: from NEXT_GRAD, write the gradients of its three arguments, and add to `table_grad`."""
    for index in range(len(pieces)):
        piece = pieces[index]
        first, last, wrappers = max(start, piece.start), min(stop, piece.stop), piece.wrappers
        if first >= last:
            continue
        shift, columns = np.uint64(start), range(np.uint64(first - start), np.uint64(last - start))
        for k in columns:
            grad = buffer[NEXT_GRAD, k]
            if wrappers & OUTER_DUAL:
                grad /= -buffer[INVERSE_STEP, k]
            buffer[RESULT_GRAD, k] = -grad * buffer[STEP, k] if wrappers & INNER_DUAL else grad
            buffer[POINT_GRAD, k] = 0.0
        own = buffer[:, first - start : last - start]
        call_reverse(piece.reverse, table[:, first:last], table_grad[:, first:last], own, piece.group)
        for k in columns:
            t, grad = buffer[INVERSE_STEP, k], buffer[NEXT_GRAD, k]
            r_grad, t_grad = buffer[ARGUMENT_GRAD, k], buffer[STEP_GRAD, k]
            if wrappers & INNER_DUAL:
                # The result is ARGUMENT − RESULT·STEP, where ARGUMENT = r/t and STEP = 1/t.
                scale, inner_grad = buffer[STEP, k], -grad / t if wrappers & OUTER_DUAL else grad
                r_grad = (r_grad + inner_grad) * scale
                t_grad = (inner_grad * buffer[RESULT, k] - t_grad) * scale * scale - r_grad * buffer[ARGUMENT, k]
            if wrappers & TILTED:
                table_grad[TILT_SLOPE, k + shift] -= r_grad
                table_grad[TILT_CURVATURE, k + shift] += t_grad
            if wrappers & OUTER_DUAL:
                moved = buffer[POINT, k] - buffer[GRADIENT, k] / t
                t_grad = -(grad * buffer[NEXT, k] + r_grad * moved + t_grad / t) / t
                r_grad = (r_grad + grad) / t
            buffer[POINT_GRAD, k] += r_grad * t
            buffer[GRADIENT_GRAD, k] = -r_grad
            buffer[INVERSE_STEP_GRAD, k] = t_grad + r_grad * buffer[POINT, k]


@optional_routine
def evaluate_pieces(pieces: Pieces, table: Table, start: int, stop: int, buffer: Table, of_conjugate: bool) -> float:
    """NEXT = the point of dom g nearest POINT, and returns g there; or the same for g*."""
    total = 0.0
    for index in range(len(pieces)):
        piece = pieces[index]
        first, end = max(start, piece.start), min(stop, piece.stop)
        is_tilted, is_outer = piece.wrappers & TILTED != 0, (piece.wrappers & OUTER_DUAL != 0) != of_conjugate
        is_inner = piece.wrappers & INNER_DUAL != 0
        while first < end:
            # The conjugate of a sum with a quadratic has two formulas, so each run of groups with one is taken apart.
            is_curved, last = is_tilted and is_outer and table[TILT_CURVATURE, first] > 0, end
            if is_tilted and is_outer:
                last = first + piece.group
                while last < end and (table[TILT_CURVATURE, last] > 0) == is_curved:
                    last += piece.group
            parameters, own = table[:, first:last], buffer[:, first - start : last - start]
            for k in range(last - first):
                own[RESULT, k] = own[POINT, k] - (parameters[TILT_SLOPE, k] if is_tilted and is_outer else 0.0)
                if is_curved:
                    t = 1 / parameters[TILT_CURVATURE, k] if is_inner else parameters[TILT_CURVATURE, k]
                    own[ARGUMENT, k], own[STEP, k] = own[RESULT, k] * (t if is_inner else 1.0), t
            if is_curved:
                # The supremum that defines the conjugate is at a prox.
                call_resolve(piece.resolve, parameters, own, piece.group, False)
                for k in range(last - first if is_inner else 0):
                    own[RESULT, k] = (own[ARGUMENT, k] / own[STEP, k] - own[RESULT, k]) * own[STEP, k]
            is_conjugate = is_inner != (is_outer and not is_curved)
            inner = call_value(piece.conjugate if is_conjugate else piece.value, parameters, own, piece.group)
            total += -inner if is_curved else inner
            for k in range(last - first):
                v = own[RESULT, k]
                if is_tilted:
                    slope, offset = parameters[TILT_SLOPE, k], parameters[TILT_OFFSET, k]
                    quadratic = (0.5 * parameters[TILT_CURVATURE, k] * v + slope) * v + offset
                    if is_curved:
                        total, v = total + own[POINT, k] * v - quadratic, own[POINT, k]
                    elif is_outer:
                        total, v = total - offset, own[POINT, k] + (v - (own[POINT, k] - slope))
                    else:
                        total += quadratic
                own[NEXT, k] = v
            first = last
    return total
