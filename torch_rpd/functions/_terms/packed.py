"""The packed form of a built-in term: a few integers, and the values of its slots. Kernels see nothing else of it."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._formulas.pieces import INNER_DUAL, OUTER_DUAL, TILTED, Param, Piece
from ..._support.tensors import Shape, Value, like, shape_of
from .base import KINDS, Dual, Term
from .combined import Stack, Tilted, concatenate
from .family import Family


def _term_of(piece: Piece, slots: Sequence[Value]) -> Term:
    term = KINDS[piece.kind].of(piece.group, slots[: piece.parameters])
    if piece.is_quadratic:
        slope = slots[Param.RIGHT]
        term = Family(slope, slope, slots[Param.CURVATURE], kink=slots[Param.KINK], offset=slots[Param.OFFSET])
    if piece.wrappers & INNER_DUAL:
        term = Dual(term)
    if piece.wrappers & TILTED:
        term = Tilted(term, *slots[Param.TILT_CURVATURE :])
    return Dual(term) if piece.wrappers & OUTER_DUAL else term


class PackedTerm(NamedTuple):
    """`values` has SLOTS numbers or tensors for one piece after another. Each broadcasts against its piece."""

    pieces: tuple[Piece, ...]
    values: Sequence[Value]

    @staticmethod
    def of_table(pieces: tuple[Piece, ...], table: Tensor) -> "PackedTerm":
        return PackedTerm(pieces, [v for piece in pieces for v in table[..., piece.start : piece.stop].unbind(-2)])

    def by_piece(self) -> list[tuple[Piece, Sequence[Value]]]:
        return [(piece, self.values[k * Param.COUNT : (k + 1) * Param.COUNT]) for k, piece in enumerate(self.pieces)]

    def is_family(self) -> bool:
        return all([piece.is_family() for piece in self.pieces])

    def term(self, prototype: Tensor) -> Term:
        terms = [_term_of(piece, slots) for piece, slots in self.by_piece()]
        if len(terms) == 1:
            return terms[0]
        return Stack.joining(terms, [piece.stop - piece.start for piece in self.pieces], prototype)

    def table(self, prototype: Tensor) -> Tensor:
        """(..., SLOTS, size) in the dtype and on the device of `prototype`, by differentiable operations."""
        blocks = []
        for piece, values in self.by_piece():
            shape: Shape = (piece.stop - piece.start,)
            slots = [like(v, prototype).to(prototype.dtype).expand(shape_of(v)[:-1] + shape) for v in values]
            blocks.append(torch.stack(torch.broadcast_tensors(*slots), -2))
        return blocks[0] if len(blocks) == 1 else concatenate(blocks)


def can_pack(term: Term, size: int) -> bool:
    return type(term) is Family or all([bool(part.unwrapped().core.kernel) for part, _, _ in term.parts(size)])


def pack(term: Term, size: int) -> PackedTerm | None:
    """None if some part of the term has no kernel."""
    if type(term) is Family:  # as below, but most terms are one, and tiny problems feel the difference
        piece = Piece(0, size, term.kind, 1, 0, Param.TILT_CURVATURE, int(term.is_quadratic()))
        return PackedTerm((piece,), [*term.parameters, 0.0, 0.0, 0.0])
    pieces, values = [], []
    for part, start, stop in term.parts(size):
        core, wrappers, tilt = part.unwrapped()
        if not core.kernel:
            return None
        count = len(core.parameters)
        pieces.append(Piece(start, stop, core.kind, core.group, wrappers, count, int(core.is_quadratic())))
        values += [*core.parameters, *[0.0] * (Param.TILT_CURVATURE - count), *tilt]
    return PackedTerm(tuple(pieces), values)


def as_integers(pieces: tuple[Piece, ...]) -> list[int]:
    """For a custom op, which takes no records."""
    return [number for piece in pieces for number in piece]


def as_pieces(integers: Sequence[int]) -> tuple[Piece, ...]:
    width = len(Piece._fields)
    return tuple([Piece(*integers[k : k + width]) for k in range(0, len(integers), width)])
