"""The linearised conditions in the eigenvectors of each group's Jacobian.

There each direction is pinned or has a curvature, as an entry outside a group has. So with A and Q in those bases,
the factors and the refinement need not know of groups.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from ..._formulas.limits import FLAT, MOST_TURN
from ..._native.annotations import Array, Indices, Pointers, Slots, Table, Vector
from ..._native.lanes import vectorised
from ..._native.memory import aligned
from ..._native.routines import inlined, reader_of, routine
from ..linalg import eigen
from ..linalg.eigen import Eigen, diagonalise
from ..linalg.host_matrix import HostMatrix
from ..linalg.matrix import scatter
from ..linalg.storage import NO_MATRIX, Matrix
from ..plan import HostProblem
from ..sides import Side, assign, erase
from ..terms import Buffer
from ..terms.pieces import reverse_pieces
from .linearise import GROUPED, PINNED, Newton, curvature_of
from .patterns import Pattern, group_sizes, groups_of


class Group(Slots):
    """For each column and then each row: the size of its group, and where that group's block begins."""

    SIZE: int
    START: int


class Block(Slots):
    JACOBIAN: int  # inverse step·S
    VECTORS: int  # its eigenvectors, in columns


# An eigenvalue may move by this share of its distance from 0 and 1 before the eigenvectors are found anew.
_MOST_DRIFT = 1e-2


class Rotated(NamedTuple):
    """A matrix in the groups' bases, with the fields of its `Pattern`."""

    matrix: Matrix
    values: Vector
    indptr: Pointers
    indices: Indices
    places: Indices


class Bases(NamedTuple):
    """One thread's. `layout` has the columns and then the rows. A block's rows are padded to whole vectors."""

    A: Rotated
    Q: Rotated
    layout: Annotated[np.ndarray, Array(np.int64, 2)]
    blocks: Table
    work: Table


_ABSENT = Rotated(NO_MATRIX, np.zeros(0), np.zeros(1, np.uint64), np.zeros(0, np.uint32), np.zeros(0, np.uint32))
NO_BASES = Bases(_ABSENT, _ABSENT, np.zeros((2, 0), np.int64), np.zeros((2, 0)), np.zeros((0, 0)))
bases_at = reader_of(Bases)


def new_bases(host: HostProblem, patterns: list[Pattern]) -> tuple[Bases, list[HostMatrix]]:
    """With the rotated matrices."""
    matrices = [p.matrix() for p in patterns]
    sizes = group_sizes(groups_of(host.plan.key.h_pieces) + groups_of(host.plan.key.J_pieces))
    A, Q, *_ = *[Rotated(M.record, M.values.reshape(-1), *p[1:]) for M, p in zip(matrices, patterns)], _ABSENT
    areas = np.where(sizes > 1, sizes * (sizes + -sizes % 4), 0)
    layout, work = np.stack([sizes, np.cumsum(areas) - areas]).repeat(sizes, 1), eigen.table_shape(int(sizes.max()))
    return Bases(A, Q, layout, np.zeros((2, areas.sum())), aligned(*work)), matrices


@inlined
def _width(group: int) -> int:
    return (group + 3) & ~3


@routine
def _find_jacobians(side: Side, table_grad: Table, bases: int, first: int, index: int) -> None:
    """Each pass gives one row of every block of this piece. `first` is the side's first variable."""
    layout, blocks, buffer, piece = bases_at(bases).layout, bases_at(bases).blocks, side.buffer, side.pieces[index]
    for i in range(piece.group):
        for k in range(piece.start, piece.stop):
            buffer[Buffer.NEXT_GRAD, k] = 0
        for k in range(piece.start + i, piece.stop, piece.group):
            buffer[Buffer.NEXT_GRAD, k] = buffer[Buffer.INVERSE_STEP, k]
        reverse_pieces(side.pieces[index : index + 1], side.table, table_grad, 0, side.size, buffer)
        for start in range(piece.start, piece.stop, piece.group):
            row = layout[Group.START, first + start] + i * _width(piece.group)
            for j in range(piece.group):
                entry = -buffer[Buffer.GRADIENT_GRAD, start + j]
                blocks[Block.JACOBIAN, row + j] = entry if abs(entry) < math.inf else 0.0


@inlined
def _has_turned(slots: np.ndarray, start: int, stop: int) -> bool:
    room, turn = MOST_TURN, 0.0
    for k in range(start, stop):
        share = slots[Newton.EIGENVALUE, k]
        turn = max(turn, abs(slots[Newton.RESPONSE, k] - slots[Newton.LAST_RESPONSE, k]))
        if FLAT < share < 1 - FLAT:
            room = min(room, _MOST_DRIFT * min(share, 1 - share))
    return not turn <= room


@routine
def _diagonalise_block(blocks: Table, block: int, work: Table, shares: Vector) -> None:
    group, width, jacobian = len(shares), _width(len(shares)), blocks[Block.JACOBIAN]
    for i in range(group):
        erase(group, work, Eigen.FIRST_ROW + i)
        for j in range(group):
            work[Eigen.FIRST_ROW + i, j] = 0.5 * (jacobian[block + i * width + j] + jacobian[block + j * width + i])
    diagonalise(work, group)
    for i in range(group):
        shares[i] = work[Eigen.VALUES, i]
        for j in range(group):
            blocks[Block.VECTORS, block + i * width + j] = work[Eigen.FIRST_ROW + group + j, i]


@routine
def find_bases(side: Side, table_grad: Table, bases: int, first: int) -> None:
    """After `linearise`."""
    own, slots = bases_at(bases), side.slots
    for index in range(len(side.pieces)):
        piece = side.pieces[index]
        if piece.group > 1:
            _find_jacobians(side, table_grad, bases, first, index)
            for start in range(piece.start, piece.stop, piece.group):
                shares = slots[Newton.EIGENVALUE][start : start + piece.group]
                _diagonalise_block(own.blocks, own.layout[Group.START, first + start], own.work, shares)
    assign(side.size, slots, Newton.LAST_RESPONSE, 1.0, Newton.RESPONSE)


@routine
def curve_groups(side: Side) -> bool:
    """After `linearise`: the CURVATURE of each direction of the last bases. Returns whether those still serve."""
    slots, serves = side.slots, True
    for piece in side.pieces:
        for start in range(piece.start, piece.stop if piece.group > 1 else 0, piece.group):
            serves = serves and not _has_turned(slots, start, start + piece.group)
            for k in range(start, start + piece.group):
                curvature = curvature_of(slots[Newton.EIGENVALUE, k], side.buffer[Buffer.INVERSE_STEP, k])
                slots[Newton.CURVATURE, k] = curvature if slots[Newton.EIGENVALUE, k] > FLAT else PINNED
    return serves


@routine
def mark_groups(side: Side) -> None:
    """Back from the directions' curvatures to the mark of the entries."""
    for piece in side.pieces:
        for k in range(piece.start, piece.stop if piece.group > 1 else 0):
            side.slots[Newton.CURVATURE, k] = GROUPED


@vectorised(lanes=4)
def _add(work: Any, factor: Any, row: Any) -> None:
    work[Eigen.VALUES] += factor * row[...]


@vectorised(lanes=4, sums=1)
def _dot(work: Any, row: Any) -> Any:
    return work[Eigen.VALUES] * row[...]


@inlined
def _rotate(own: Any, k: int, vector: np.ndarray, start: int, stride: int) -> None:
    """The numbers from `start` on, `stride` apart, into the basis of this variable's group."""
    group, block, vectors = own.layout[Group.SIZE, k], own.layout[Group.START, k], own.blocks[Block.VECTORS]
    erase(group, own.work, Eigen.VALUES)
    for i in range(group):
        entry = vector[np.uint64(start + i * stride)]
        if entry != 0:
            _add(group, own.work, entry, vectors[block + i * _width(group) :])
    for i in range(group):
        vector[np.uint64(start + i * stride)] = own.work[Eigen.VALUES, i]


@inlined
def _rotate_back(own: Any, k: int, vector: np.ndarray, start: int) -> None:
    group, block, vectors = own.layout[Group.SIZE, k], own.layout[Group.START, k], own.blocks[Block.VECTORS]
    erase(group, own.work, Eigen.VALUES)
    for i in range(group):
        own.work[Eigen.VALUES, i] = vector[start + i]
    for i in range(group):
        vector[start + i] = _dot(group, own.work, vectors[block + i * _width(group) :])


@routine
def rotate_slot(side: Side, bases: int, first: int, slot: int, is_back: bool) -> None:
    """Into the groups' bases, or back from them."""
    own = bases_at(bases)
    for piece in side.pieces:
        for start in range(piece.start, piece.stop if piece.group > 1 else 0, piece.group):
            if is_back:
                _rotate_back(own, first + start, side.slots[slot], start)
            else:
                _rotate(own, first + start, side.slots[slot], start, 1)


@routine
def _rotate_matrix(given: Matrix, rotated: Rotated, bases: int, first: int, has_column_groups: bool) -> None:
    own, values, j = bases_at(bases), rotated.values, 0
    for k in range(len(values)):
        values[k] = 0
    scatter(given, rotated.places, values)
    while j < given.m:
        start = np.int64(rotated.indptr[j])
        stop = np.int64(rotated.indptr[j + 1])
        group = own.layout[Group.SIZE, first + j]
        for place in range(start, stop if group > 1 else 0):
            _rotate(own, first + j, values, place, stop - start)
        j += group
    place = 0
    while has_column_groups and place < len(values):
        column = np.int64(rotated.indices[place]) if len(rotated.indices) else place % given.n
        if own.layout[Group.SIZE, column] > 1:
            _rotate(own, column, values, place, 1)
        place += own.layout[Group.SIZE, column]


@routine
def rotate_matrices(A: Matrix, Q: Matrix, bases: int, has_column_groups: bool) -> None:
    _rotate_matrix(A, bases_at(bases).A, bases, A.n, has_column_groups)
    if Q.m:
        _rotate_matrix(Q, bases_at(bases).Q, bases, 0, has_column_groups)
