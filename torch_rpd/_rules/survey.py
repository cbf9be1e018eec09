"""What the set-up reads of a problem, for every back end: its terms' outlines, and its rows' and columns' sizes."""

from typing import Annotated, NamedTuple

import numpy as np

from .._formulas.elementwise import INF
from .._formulas.pieces import Scalar
from .._native.annotations import Array, Slots, Table, Tables, Vector
from .._native.routines import by_cell, inlined


class Rough(Scalar):
    """A term's `Outline`, its `constant_part`, the box around its conjugate's domain, and its `quadratic_part`.

    In the scalar family the term's own table serves, and the last three follow from it. A piece of the family in
    another term marks that by a QUADRATIC of NaN.
    """

    CONSTANT: int
    DUAL_LOWER: int
    DUAL_UPPER: int
    QUADRATIC: int


class Scaling(Slots):
    """By row or by column. Column c has the inverse step η·METRIC[c], so A is neither rescaled nor copied."""

    SQUARES: int  # the squared norms
    METRIC: int
    INVERSE_NORM: int  # as in `Slot`
    COUNTS: int  # of entries
    SPARE: int
    IMAGE: int  # of a product
    RESIDUAL: int  # these two are of the geometric scaling's conjugate gradients
    DIRECTION: int


class Outlines(NamedTuple):
    """`tables` is (items or 1, Rough.COUNT, padded size). A row of `groups` has a piece's start, stop and group."""

    size: int
    is_family: bool
    is_built_in: bool
    tables: Tables
    groups: Annotated[np.ndarray, Array(np.int64, 2)]


class Survey(NamedTuple):
    """`columns` and `rows` have a table of `Scaling` for each item. If the batch shares its scaling, one is used.

    With several processes, J and `rows` are this one's, and `join` is the cell of a function of (address, count) that
    adds those numbers up over all. Otherwise it is 0.
    """

    h: Outlines
    J: Outlines
    columns: Tables
    rows: Tables
    totals: Vector
    join: int
    all_rows: int


class Request(NamedTuple):
    """The caller's settings, and the sizes that the outlines do not show: this process's, and those of all."""

    tol: float
    max_epochs: float
    seed: int
    eps: float
    has_fixed_blocks: bool
    is_warm: bool
    has_Q: bool
    entries: float
    all_entries: float
    blocks: int
    all_blocks: int
    ends_stalls: bool = False


def _join(address: int, count: int) -> None:
    """What `Survey.join` does."""


_call_join = by_cell(_join)


@inlined
def join(survey: Survey, numbers: Vector, count: int) -> None:
    if survey.join:
        _call_join(survey.join, numbers.ctypes.data, count)


@inlined
def joined(survey: Survey, first: float, second: float) -> tuple[float, float]:
    if not survey.join:
        return first, second
    survey.totals[0], survey.totals[1] = first, second
    join(survey, survey.totals, 2)
    return survey.totals[0], survey.totals[1]


@inlined
def table_of(term: Outlines, b: int) -> tuple[Table]:
    return (term.tables[b if len(term.tables) > 1 else 0],)


@inlined
def dual_shape(term: Outlines, table: Table, k: int) -> tuple[float, float, float]:
    """DUAL_LOWER, DUAL_UPPER and QUADRATIC."""
    if not term.is_family and table[Rough.QUADRATIC, k] == table[Rough.QUADRATIC, k]:
        return table[Rough.DUAL_LOWER, k], table[Rough.DUAL_UPPER, k], table[Rough.QUADRATIC, k]
    curvature = table[Rough.CURVATURE, k]
    lower = table[Rough.LEFT, k] if curvature == 0 and table[Rough.LOWER, k] == -INF else -INF
    return lower, table[Rough.RIGHT, k] if curvature == 0 and table[Rough.UPPER, k] == INF else INF, curvature


@inlined
def is_free(term: Outlines, table: Table, k: int) -> bool:
    """Whether the term is 0 on this coordinate."""
    lower, upper, _ = dual_shape(term, table, k)
    return lower == 0 and upper == 0
