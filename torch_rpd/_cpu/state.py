"""What the CPU kernels keep of one problem. It is all float64, whatever the data's type."""

from typing import Annotated, NamedTuple, TypeAlias

import numpy as np

from .._native.annotations import Array, Indices, Integers, Record, Table, Vector
from .._native.routines import reader_of
from .linalg.analysis import Structure
from .linalg.storage import Matrix
from .rows.primal import Work
from .sides import Side, Slot


class Solver(Slot):
    """The solver's further vectors on both sides."""

    CANDIDATE: int  # the second point of a check
    CANDIDATE_SLOPE: int
    ANCHOR: int  # the point at the last restart
    TOTAL: int  # towards the mean: the sum of x over the sweeps, or the lag of y (see `State`)


class Columns(Solver):
    SCALE: int  # the metric before h's curvature is allowed for
    Q_DIAGONAL: int
    WHOLE_SLOPE: int  # a slope less Qx


class Rows(Solver):
    FREE_COLUMN: int  # the column of A for the free coordinate, if there is one
    EARLIER_IMAGE: int  # Ax at the check before


class Epoch(Work):
    RESPONSE: int  # how far x̄ moves for a unit of Aᵀy
    V: int  # the two parts of x in lazy steps
    U: int


class FamilyRow(Record):
    """Steps visit rows in random order, so all that they need of one fills a cache line.

    y and its bounds are distances from the kink, and `inverse` is 1/(step + curvature).
    """

    y: float
    step: float
    lag: float
    left: float
    right: float
    inverse: float
    lower: float
    upper: float


class GeneralRow(Record):
    """The same outside the scalar family, with the two saved rows of `Buffer` and the term's first parameters."""

    y: float
    step: float
    lag: float
    saved: float
    also_saved: float
    first: float
    second: float
    padding: float


FamilyRows: TypeAlias = Annotated[np.ndarray, Array(FamilyRow, 1)]
GeneralRows: TypeAlias = Annotated[np.ndarray, Array(GeneralRow, 1)]


class Factored(NamedTuple):
    """One item's part of a `Reduced`, with its variables `z` as one side, and its factor.

    If the batch shares its matrices, `shared` holds the thread's last first factor, followed by its diagonal.
    With maps, `A` is the item's own, `places` and `cones` are as in `Filled`, and `work` is z's buffer. Without,
    there are no `cones`.
    """

    A: Matrix
    structure: Structure
    kept: Integers
    merged: Integers
    targets: Integers
    ratios: Vector
    is_family: Vector
    z: Side
    factor: Vector
    shared: Vector
    given: Matrix
    places: Indices
    cones: Integers
    maps: Vector
    work: Vector


factored_at = reader_of(Factored)


class SolverState(NamedTuple):
    """One problem and its memory.

    Block i is the rows edges[i]..edges[i + 1], or without edges row i. The first `members` of `order` are the working
    set. Single rows of the scalar family have `family_rows`, and all others `general_rows`. `epoch` is the cell of
    the routine for an epoch, and `resolve_entry` that of J's, or 0. `factored` is the address of a `Factored`. The last
    three hold the best point, rounded to the type of the data.
    """

    A: Matrix
    Q: Matrix
    factored: int
    lazy_epoch: int
    full_epoch: int
    sweep_part: int
    resolve_entry: int
    x: Side
    y: Side
    work: Table
    family_rows: FamilyRows
    general_rows: GeneralRows
    order: Indices
    edges: Indices
    best_x: Vector
    best_y: Vector
    certificate: Vector
