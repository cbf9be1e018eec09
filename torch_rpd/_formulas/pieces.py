"""A built-in term as kernels see it: a few pieces, and a table with each entry's parameters."""

from typing import NamedTuple

from .._native.annotations import Slots

# Wrappers, as bits: a term is conjugated, then tilted, then conjugated again, each only if its bit is set.
INNER_DUAL, TILTED, OUTER_DUAL = 1, 2, 4
# The `Term.kernel` of each kind of term, in the order of their definition.
KERNELS: list[str] = []


class Scalar(Slots):
    """The shape of a function of the scalar family."""

    LEFT: int
    RIGHT: int
    CURVATURE: int
    LOWER: int
    UPPER: int
    KINK: int


class Param(Scalar):
    """Rows of a term's table. Outside the scalar family, a term's own parameters take the place of the first seven."""

    OFFSET: int
    TILT_CURVATURE: int
    TILT_SLOPE: int
    TILT_OFFSET: int


class Piece(NamedTuple):
    """Entries start..stop have the term of KERNELS[kind], with `parameters` of them, inside `wrappers`."""

    start: int
    stop: int
    kind: int
    group: int = 1
    wrappers: int = 0
    parameters: int = Param.OFFSET + 1
    is_quadratic: int = 0

    @property
    def kernel(self) -> str:
        return KERNELS[self.kind]

    def is_family(self) -> bool:
        return KERNELS[self.kind] == "family" and not self.wrappers
