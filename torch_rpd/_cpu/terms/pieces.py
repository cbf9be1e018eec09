"""The steps and values of any packed term: the wrappers of each piece, around the functions of `terms`.

`table` is (SLOTS, size). The entries start..stop may span pieces but must not cut a group, and entry j has the column
j − start of `buffer`.
"""

import functools
from typing import Annotated, TypeAlias

import numpy as np

from ..._formulas.pieces import INNER_DUAL, OUTER_DUAL, TILTED, Param, Piece
from ..._native.annotations import Array, Record, Table
from ..._native.routines import routine
from . import Buffer, call_resolve, call_reverse, call_value, cells_of


class PieceCode(Record):
    """A `Piece`, with the cells of its term's routines."""

    start: int
    stop: int
    group: int
    wrappers: int
    resolve: int
    reverse: int
    value: int
    conjugate: int


Pieces: TypeAlias = Annotated[np.ndarray, Array(PieceCode, 1)]
NO_PIECES = np.zeros(0, PieceCode.dtype)


@functools.lru_cache(maxsize=256)
def as_records(pieces: tuple[Piece, ...], is_euclidean: bool = False) -> np.ndarray:
    def kernel(piece: Piece) -> str:
        # Moreau's identity holds only for the Euclidean distance.
        is_plain = is_euclidean or piece.wrappers & (INNER_DUAL | OUTER_DUAL)
        return "simplex" if piece.kernel == "entropy_simplex" and is_plain else piece.kernel

    return np.array([(p.start, p.stop, p.group, p.wrappers, *cells_of(kernel(p))[:4]) for p in pieces], PieceCode.dtype)


@routine
def step_pieces(pieces: Pieces, table: Table, start: int, stop: int, buffer: Table, is_warm: bool) -> None:
    """NEXT = `Term.step(POINT, GRADIENT, INVERSE_STEP)`, which must be constant within each group."""
    for index in range(len(pieces)):
        piece = pieces[index]
        first, last, wrappers = max(start, piece.start), min(stop, piece.stop), piece.wrappers
        if first >= last:
            continue
        shift, columns = np.uint64(start), range(np.uint64(first - start), np.uint64(last - start))
        for k in columns:
            t = buffer[Buffer.INVERSE_STEP, k]
            r = t * buffer[Buffer.POINT, k] - buffer[Buffer.GRADIENT, k]
            if wrappers & OUTER_DUAL:
                t = 1 / t
                r *= t
            if wrappers & TILTED:
                r, t = r - table[Param.TILT_SLOPE, k + shift], t + table[Param.TILT_CURVATURE, k + shift]
            if wrappers & INNER_DUAL:
                t = 1 / t
                r *= t
            buffer[Buffer.ARGUMENT, k], buffer[Buffer.STEP, k] = r, t
        call_resolve(piece.resolve, table[:, first:last], buffer[:, first - start : last - start], piece.group, is_warm)
        for k in columns:
            v = buffer[Buffer.RESULT, k]
            if wrappers & INNER_DUAL:
                # Written as the sets round it, so that a group inside its ball comes out exactly 0.
                v = (buffer[Buffer.ARGUMENT, k] / buffer[Buffer.STEP, k] - v) * buffer[Buffer.STEP, k]
            if wrappers & OUTER_DUAL:
                v = buffer[Buffer.POINT, k] - (buffer[Buffer.GRADIENT, k] + v) / buffer[Buffer.INVERSE_STEP, k]
            buffer[Buffer.NEXT, k] = v


@routine
def reverse_pieces(pieces: Pieces, table: Table, table_grad: Table, start: int, stop: int, buffer: Table) -> None:
    """After `step_pieces`: from NEXT_GRAD, write the gradients of its three arguments, and add to `table_grad`."""
    for index in range(len(pieces)):
        piece = pieces[index]
        first, last, wrappers = max(start, piece.start), min(stop, piece.stop), piece.wrappers
        if first >= last:
            continue
        shift, columns = np.uint64(start), range(np.uint64(first - start), np.uint64(last - start))
        for k in columns:
            grad = buffer[Buffer.NEXT_GRAD, k]
            if wrappers & OUTER_DUAL:
                grad /= -buffer[Buffer.INVERSE_STEP, k]
            buffer[Buffer.RESULT_GRAD, k] = -grad * buffer[Buffer.STEP, k] if wrappers & INNER_DUAL else grad
            buffer[Buffer.POINT_GRAD, k] = 0.0
        own = buffer[:, first - start : last - start]
        call_reverse(piece.reverse, table[:, first:last], table_grad[:, first:last], own, piece.group)
        for k in columns:
            t, grad = buffer[Buffer.INVERSE_STEP, k], buffer[Buffer.NEXT_GRAD, k]
            r_grad, t_grad = buffer[Buffer.ARGUMENT_GRAD, k], buffer[Buffer.STEP_GRAD, k]
            if wrappers & INNER_DUAL:
                # The result is ARGUMENT − RESULT·STEP, where ARGUMENT = r/t and STEP = 1/t.
                scale, inner_grad = buffer[Buffer.STEP, k], -grad / t if wrappers & OUTER_DUAL else grad
                r_grad = (r_grad + inner_grad) * scale
                t_grad = (inner_grad * buffer[Buffer.RESULT, k] - t_grad) * scale * scale - r_grad * buffer[
                    Buffer.ARGUMENT, k
                ]
            if wrappers & TILTED:
                table_grad[Param.TILT_SLOPE, k + shift] -= r_grad
                table_grad[Param.TILT_CURVATURE, k + shift] += t_grad
            if wrappers & OUTER_DUAL:
                moved = buffer[Buffer.POINT, k] - buffer[Buffer.GRADIENT, k] / t
                t_grad = -(grad * buffer[Buffer.NEXT, k] + r_grad * moved + t_grad / t) / t
                r_grad = (r_grad + grad) / t
            buffer[Buffer.POINT_GRAD, k] += r_grad * t
            buffer[Buffer.GRADIENT_GRAD, k] = -r_grad
            buffer[Buffer.INVERSE_STEP_GRAD, k] = t_grad + r_grad * buffer[Buffer.POINT, k]


@routine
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
            is_curved, last = is_tilted and is_outer and table[Param.TILT_CURVATURE, first] > 0, end
            if is_tilted and is_outer:
                last = first + piece.group
                while last < end and (table[Param.TILT_CURVATURE, last] > 0) == is_curved:
                    last += piece.group
            parameters, own = table[:, first:last], buffer[:, first - start : last - start]
            for k in range(last - first):
                own[Buffer.RESULT, k] = own[Buffer.POINT, k] - (
                    parameters[Param.TILT_SLOPE, k] if is_tilted and is_outer else 0.0
                )
                if is_curved:
                    t = 1 / parameters[Param.TILT_CURVATURE, k] if is_inner else parameters[Param.TILT_CURVATURE, k]
                    own[Buffer.ARGUMENT, k], own[Buffer.STEP, k] = own[Buffer.RESULT, k] * (t if is_inner else 1.0), t
            if is_curved:
                # The supremum that defines the conjugate is at a prox.
                call_resolve(piece.resolve, parameters, own, piece.group, False)
                for k in range(last - first if is_inner else 0):
                    own[Buffer.RESULT, k] = (
                        own[Buffer.ARGUMENT, k] / own[Buffer.STEP, k] - own[Buffer.RESULT, k]
                    ) * own[Buffer.STEP, k]
            is_conjugate = is_inner != (is_outer and not is_curved)
            inner = call_value(piece.conjugate if is_conjugate else piece.value, parameters, own, piece.group)
            total += -inner if is_curved else inner
            for k in range(last - first):
                v = own[Buffer.RESULT, k]
                if is_tilted:
                    slope, offset = parameters[Param.TILT_SLOPE, k], parameters[Param.TILT_OFFSET, k]
                    quadratic = (0.5 * parameters[Param.TILT_CURVATURE, k] * v + slope) * v + offset
                    if is_curved:
                        total, v = total + own[Buffer.POINT, k] * v - quadratic, own[Buffer.POINT, k]
                    elif is_outer:
                        total, v = total - offset, own[Buffer.POINT, k] + (v - (own[Buffer.POINT, k] - slope))
                    else:
                        total += quadratic
                own[Buffer.NEXT, k] = v
            first = last
    return total
