"""What the CPU kernels keep of one problem. It is all float64, whatever the data's type."""

from typing import Annotated, NamedTuple, TypeAlias

import numba
import numpy as np

from ..._kernels.cpu.arrays import Integers
from ..._kernels.cpu.compiling import Indices, Table, Vector, reader_of
from ..._kernels.cpu.matrix import Matrix
from ..._kernels.cpu.measure import FREE_COLUMN
from ..._kernels.cpu.primal import OFFSET
from ..._kernels.cpu.sides import Side
from ..._kkt.cpu.analysis import Structure

# Further slots of both sides. The rival of the last point and its slope; the point at the last restart; and towards
# the mean, the sum of x over the epochs, or the lag of y (see `State`).
RIVAL, RIVAL_SLOPE, ANCHOR, TOTAL = range(FREE_COLUMN + 1, FREE_COLUMN + 5)
# Only beside x: the metric before h's curvature is allowed for; Q's diagonal; and a slope less Qx.
SCALE, Q_DIAGONAL, WHOLE_SLOPE = range(TOTAL + 1, TOTAL + 4)
COLUMN_SLOTS = WHOLE_SLOPE + 1
# Only beside y: Ax at the check before.
EARLIER_IMAGE = TOTAL + 1
ROW_SLOTS = EARLIER_IMAGE + 1
# The slots of `work` follow those of the primal step. RESPONSE is how far x̄ moves for a unit of Aᵀy.
RESPONSE = OFFSET + 1
WORK_SLOTS = RESPONSE + 1

# The steps visit rows in random order, so all that they need of a row is gathered in one cache line.
# In the scalar family, y and its bounds are distances from the kink, and `inverse` is 1/(step + curvature).
FAMILY_ROW = np.dtype([(name, float) for name in ("y", "step", "lag", "left", "right", "inverse", "lower", "upper")])
# `share` and `logit` let a prox begin at its last solution. The last two are the term's first parameters.
_GENERAL_FIELDS = ["y", "step", "lag", "share", "logit", "first", "second"]
GENERAL_ROW = np.dtype({"names": _GENERAL_FIELDS, "formats": [float] * len(_GENERAL_FIELDS), "itemsize": 64})
FamilyRows: TypeAlias = Annotated[np.ndarray, numba.from_dtype(FAMILY_ROW)[::1]]
GeneralRows: TypeAlias = Annotated[np.ndarray, numba.from_dtype(GENERAL_ROW)[::1]]


class Factored(NamedTuple):
    """One item's part of a `Reduced`, with its `lines` as one side, and its factor.

    If the batch shares its matrices, `shared` holds the thread's last first factor, followed by its diagonal.
    """

    A: Matrix
    structure: Structure
    kept: Integers
    merged: Integers
    targets: Integers
    ratios: Vector
    is_family: Vector
    lines: Side
    factor: Vector
    shared: Vector


factored_at = reader_of(Factored)


class Item(NamedTuple):
    """One problem and its memory.

    Block i is the rows edges[i]..edges[i + 1], or without edges row i. The first `members` of `order` are the working
    set. Single rows of the scalar family have `family_rows`, and all others `general_rows`. `epoch` is the address of
    the routine for an epoch, and `resolve_entry` that of J's, or 0. `factored` is the address of a `Factored`. The last
    three hold the best point, rounded to the type of the data.
    """

    A: Matrix
    Q: Matrix
    factored: int
    epoch: int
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
