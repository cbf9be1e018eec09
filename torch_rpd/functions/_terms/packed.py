"""The packed form of a built-in term: a few integers, and the values of its slots. Kernels see nothing else of it."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.tensors import Shape, Value, like, shape_of
from .base import INNER_DUAL, KINDS, OUTER_DUAL, TILTED, Dual, Term
from .combined import Stack, Tilted, concatenate
from .family import Family

# The slots. A term's own parameters come first, in their order, and these are the names of the scalar family's.
LEFT, RIGHT, CURVATURE, LOWER, UPPER, KINK, OFFSET, TILT_CURVATURE, TILT_SLOPE, TILT_OFFSET = range(10)
SLOTS = 10


class Piece(NamedTuple):
    """Entries start..stop have the term KINDS[kind], with `parameters` of them, inside `wrappers`."""

    start: int
    stop: int
    kind: int
    group: int = 1
    wrappers: int = 0
    parameters: int = OFFSET + 1
    is_quadratic: int = 0

    @property
    def kernel(self) -> str:
        return KINDS[self.kind].kernel

    def is_family(self) -> bool:
        return self.kind == Family.kind and not self.wrappers

    def term(self, slots: Sequence[Value]) -> Term:
        term = KINDS[self.kind].of(self.group, slots[: self.parameters])
        if self.is_quadratic:
            term = Family(slots[RIGHT], slots[RIGHT], slots[CURVATURE], kink=slots[KINK], offset=slots[OFFSET])
        if self.wrappers & INNER_DUAL:
            term = Dual(term)
        if self.wrappers & TILTED:
            term = Tilted(term, *slots[TILT_CURVATURE:])
        return Dual(term) if self.wrappers & OUTER_DUAL else term


class PackedTerm(NamedTuple):
    """`values` has SLOTS numbers or tensors for one piece after another. Each broadcasts against its piece."""

    pieces: tuple[Piece, ...]
    values: Sequence[Value]

    @staticmethod
    def of_table(pieces: tuple[Piece, ...], table: Tensor) -> "PackedTerm":
        return PackedTerm(pieces, [v for piece in pieces for v in table[..., piece.start : piece.stop].unbind(-2)])

    def by_piece(self) -> list[tuple[Piece, Sequence[Value]]]:
        return [(piece, self.values[k * SLOTS : (k + 1) * SLOTS]) for k, piece in enumerate(self.pieces)]

    def is_family(self) -> bool:
        return all([piece.is_family() for piece in self.pieces])

    def term(self, prototype: Tensor) -> Term:
        terms = [piece.term(slots) for piece, slots in self.by_piece()]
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


def pack(term: Term, size: int) -> PackedTerm | None:
    """None if some part of the term has no kernel."""
    pieces, values = [], []
    for part, start, stop in term.parts(size):
        core, wrappers, tilt = part.unwrapped()
        if not core.kernel:
            return None
        count = len(core.parameters)
        pieces.append(Piece(start, stop, core.kind, core.group, wrappers, count, int(core.is_quadratic())))
        values += [*core.parameters, *[0.0] * (TILT_CURVATURE - count), *tilt]
    return PackedTerm(tuple(pieces), values)


def as_integers(pieces: tuple[Piece, ...]) -> list[int]:
    """For a custom op, which takes no records."""
    return [number for piece in pieces for number in piece]


def as_pieces(integers: Sequence[int]) -> tuple[Piece, ...]:
    width = len(Piece._fields)
    return tuple([Piece(*integers[k : k + width]) for k in range(0, len(integers), width)])
