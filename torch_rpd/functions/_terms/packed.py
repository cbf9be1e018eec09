"""Built-in terms as one tensor and a few integers: all that a kernel sees of a function."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.tensors import Shape, Value, like, shape_of
from .base import Dual, GroupTerm, Term
from .combined import Stack, Tilted, concatenate
from .entropic import LogisticDual, PoissonDual, SoftmaxDual
from .family import Family
from .sets import BallSet, EntropySimplex, SimplexSet

# Slots of a table. Kinds outside the family keep their one or two parameters in FIRST and SECOND.
LEFT, RIGHT, CURVATURE, LOWER, UPPER, KINK, TILT_CURVATURE, TILT_SLOPE = range(8)
FIRST, SECOND = LEFT, RIGHT
SLOTS = 8

# Kinds. QUADRATIC is the family with no kink and no bounds; its slope is read from RIGHT.
FAMILY, QUADRATIC, LOGISTIC, POISSON, SOFTMAX, SIMPLEX, ENTROPY_SIMPLEX, BALL = range(8)
_KINDS: list[tuple[type[Term], int]] = [
    (Family, 6),
    (Family, 6),
    (LogisticDual, 2),
    (PoissonDual, 2),
    (SoftmaxDual, 2),
    (SimplexSet, 1),
    (EntropySimplex, 1),
    (BallSet, 2),
]

# Wrappers, as bits: a piece is conjugated, then tilted, then conjugated again, each only if its bit is set.
INNER_DUAL, TILTED, OUTER_DUAL = 1, 2, 4


class Piece(NamedTuple):
    """Entries start..stop of a table hold a term of this kind."""

    start: int
    stop: int
    kind: int
    group: int
    wrappers: int

    def is_family(self) -> bool:
        return self.kind in (FAMILY, QUADRATIC) and not self.wrappers


def describe(term: Term, size: int) -> list[tuple[Piece, list[Value]]] | None:
    """Each piece with the values of its slots, or None if some part of the term has no kernel."""
    described = []
    for part, start, stop in term.parts(size):
        wrappers = 0
        tilt: list[Value] = [0.0, 0.0]
        if isinstance(part, Dual) and isinstance(part.inner, Tilted):
            part, wrappers = part.inner, OUTER_DUAL
        if isinstance(part, Tilted):
            part, tilt, wrappers = part.inner, list(part.parameters[:2]), wrappers | TILTED
        if isinstance(part, Dual):
            part, wrappers = part.inner, wrappers | INNER_DUAL
        kinds = [kind for kind, (cls, _) in enumerate(_KINDS) if type(part) is cls]
        if not kinds:
            return None
        kind = QUADRATIC if isinstance(part, Family) and part.is_quadratic() else kinds[0]
        values = list(part.parameters[:6])
        described.append((Piece(start, stop, kind, part.group, wrappers), values + [0.0] * (6 - len(values)) + tilt))
    return described


def has_kernel(term: Term, size: int) -> bool:
    return type(term) is Family or describe(term, size) is not None


def tabulate(described: list[tuple[Piece, list[Value]]], prototype: Tensor) -> Tensor:
    """The table (..., SLOTS, size) in the dtype and on the device of `prototype`, by differentiable operations."""
    blocks = []
    for piece, values in described:
        shape: Shape = (piece.stop - piece.start,)
        slots = [like(value, prototype).to(prototype.dtype).expand(shape_of(value)[:-1] + shape) for value in values]
        blocks.append(torch.stack(torch.broadcast_tensors(*slots), -2))
    return blocks[0] if len(blocks) == 1 else concatenate(blocks)


def untabulate(table: Tensor, pieces: list[Piece]) -> Term:
    """The term that `tabulate` was given, up to a constant."""
    terms = []
    for piece in pieces:
        slots = table[..., piece.start : piece.stop].unbind(-2)
        cls, count = _KINDS[piece.kind]
        term: Term
        if piece.kind == QUADRATIC:
            term = Family(slots[RIGHT], slots[RIGHT], slots[CURVATURE], kink=slots[KINK])
        else:
            term = cls(piece.group, *slots[:count]) if issubclass(cls, GroupTerm) else cls(*slots[:count])
        if piece.wrappers & INNER_DUAL:
            term = Dual(term)
        if piece.wrappers & TILTED:
            term = Tilted(term, slots[TILT_CURVATURE], slots[TILT_SLOPE])
        terms.append(Dual(term) if piece.wrappers & OUTER_DUAL else term)
    return Stack.of(terms, [piece.stop - piece.start for piece in pieces], table)
