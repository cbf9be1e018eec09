"""What factored steps iterate on: the problem without the rows that only bound a column or another row.

A constraint with one nonzero bounds its column, and one that is a multiple of an earlier constraint bounds that row.
Only the steps see this form. Checks, the finish and gradients take the problem as it was given.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._formulas.pieces import Param, Piece
from ..._native.annotations import Indices, Integers, Pointers, Table, Tables, Vector
from ..._native.routines import entry_point, inlined
from ..._rules.rounds import STEP_COST
from ..linalg.analysis import ANALYSIS_COST, NO_STRUCTURE, SPARSE_COST, Analysis, Structure, analyse
from ..linalg.host_matrix import HostMatrix
from ..linalg.rows import own
from ..linalg.storage import NO_MATRIX, Matrix
from ..newton.patterns import group_sizes, pattern_in_bases
from ..plan import Arrays, HostProblem, Plan, PlanKey
from ..terms.pieces import NO_PIECES, Pieces, as_records
from .cone_maps import CONES, NO_CONE

# Costs are in entries of A. A factor is taken from the start if it costs no more than this and so many epochs by rows.
_TRIVIAL_COST, _CHEAP_EPOCHS = 1e6, 100.0
# A Q is factored if that takes up to some ten seconds, and the factors of the batch have at most so many entries.
MOST_FACTOR_COST, _MOST_ENTRIES = 3e10, 2**28
# A factor holds each entry of A several times, so a larger matrix does without unless it comes with a Q.
_MOST_FACTORED = 2**22
# The rest of a factored step, for each variable; and the factorisations and steps of a usual run.
_VARIABLE_COST, _USUAL_FACTORS, _USUAL_STEPS = 15.0, 5.0, 150.0
# With maps: the factorisations and steps of a usual run.
_MAPPED_FACTORS, _MAPPED_STEPS = 8.0, 80.0
# An eigendecomposition of order n, for each n³.
_EIGEN_COST = 5.0
_ROUNDING = 4 * math.ulp(1.0)
_KEPT = -1


class Reduced(NamedTuple):
    """The variables z are x and then Ax on the rows `kept`, which form `A`.

    Row merged[e] is ratios[b, e] times variable targets[e], where a column counts as a row of the identity.
    `is_family` is 1 for a variable in the scalar family, and unless all are, there are `pieces`.
    """

    A: Matrix
    offsets: Integers
    structure: Structure
    kept: Integers
    merged: Integers
    targets: Integers
    ratios: Table
    is_family: Vector
    pieces: Pieces


_NONE = np.zeros(0, np.int64)
NOT_REDUCED = Reduced(
    NO_MATRIX, np.zeros(1, np.int64), NO_STRUCTURE, _NONE, _NONE, _NONE, np.zeros((1, 0)), np.zeros(0), NO_PIECES
)


class Filled(NamedTuple):
    """The reduced A under any maps of the cones, whose rows then share their columns. Each item has its own values.

    `places` says where each value of the reduced A goes, and `cones` has the kind of each piece.
    """

    A: Matrix
    structure: Structure
    places: Indices
    cones: Integers


NOT_FILLED = Filled(NO_MATRIX, NO_STRUCTURE, np.zeros(0, np.uint32), _NONE)


@inlined
def _is_constraint(tables: np.ndarray, j: int) -> bool:
    """In each item, J is the support function of an interval."""
    for b in range(len(tables)):
        if tables[b, Param.CURVATURE, j] != 0 or tables[b, Param.KINK, j] != 0:
            return False
        if tables[b, Param.LOWER, j] > -math.inf or tables[b, Param.UPPER, j] < math.inf:
            return False
    return True


@inlined
def _is_multiple(values: np.ndarray, indices: np.ndarray, first: int, second: int, length: int) -> bool:
    for k in range(length):
        if indices[first + k] != indices[second + k]:
            return False
        for b in range(len(values)):
            one, other = values[b, first + k] * values[b, second], values[b, second + k] * values[b, first]
            if not abs(one - other) <= _ROUNDING * abs(one):
                return False
    return True


@inlined
def _row_key(values: np.ndarray, indices: np.ndarray, first: int, length: int) -> np.uint64:
    """A hash that multiples of a row share. It is coarse, so that rounding seldom parts two rows."""
    key = np.uint64(0)
    for k in range(first, first + length):
        ratio = values[0, k] / values[0, first]
        level = 2 * np.int64(min(abs(ratio), 1e9) * 1000.123) + (ratio < 0)
        key = (key + np.uint64(indices[k]) + np.uint64(level << 20)) * np.uint64(6364136223846793005)
        key ^= key >> np.uint64(29)
    return key


@entry_point
def _find_targets(
    values: Table,
    indptr: Pointers,
    indices: Indices,
    tables: Tables,
    is_family: Vector,
    seen: Integers,
    targets: Integers,
) -> None:
    """For each row, the variable that it bounds. `seen` is a hash table of rows, of more than m entries."""
    seen[:] = -1
    n = len(is_family) - len(targets)
    for j in range(len(targets)):
        first, length = np.int64(indptr[j]), np.int64(indptr[j + 1] - indptr[j])
        targets[j], can_merge = _KEPT, length > 0 and is_family[n + j] > 0 and _is_constraint(tables, j)
        for b in range(len(values) if can_merge else 0):
            can_merge = can_merge and values[b, first] != 0
        if can_merge and length == 1 and is_family[indices[first]] > 0:
            targets[j] = indices[first]
        elif can_merge:
            place = np.int64((_row_key(values, indices, first, length) >> np.uint64(24)) % np.uint64(len(seen)))
            while seen[place] >= 0 and targets[j] == _KEPT:
                other = np.int64(indptr[seen[place]])
                is_as_long = np.int64(indptr[seen[place] + 1]) - other == length
                if is_as_long and _is_multiple(values, indices, first, other, length):
                    targets[j] = n + seen[place]
                place = (place + 1) % len(seen)
            if targets[j] == _KEPT:
                seen[place] = j


@inlined
def merged_bounds(table: np.ndarray, j: int, ratio: float) -> tuple[float, float]:
    """What row j asks of the variable that it is `ratio` times."""
    left, right = table[Param.LEFT, j] / ratio, table[Param.RIGHT, j] / ratio
    return (left, right) if ratio > 0 else (right, left)


@entry_point
def _find_ratios(
    problem: Arrays, values: Table, indptr: Pointers, owners: Integers, targets: Integers, ratios: Table, work: Table
) -> None:
    """By owner and row. Rows whose bounds would cross in some item stay: unmerged, their multipliers show that."""
    n, count = problem.h.size, max(len(owners), len(problem.h.tables), len(problem.J.tables))
    lower, upper, is_crossed = work[0], work[1], work[2]
    for b in range(count):
        h, J = problem.h.tables[own(problem.h.tables, b)], problem.J.tables[own(problem.J.tables, b)]
        row, own_ratios = values[owners[own(owners, b)]], ratios[own(ratios, b)]
        for j in range(len(targets)):
            k = targets[j]
            if k != _KEPT:
                own_ratios[j] = row[indptr[j]] / (1.0 if k < n else row[indptr[k - n]])
                lower[k] = h[Param.LOWER, k] if k < n else J[Param.LEFT, k - n]
                upper[k] = h[Param.UPPER, k] if k < n else J[Param.RIGHT, k - n]
        for j in range(len(targets)):
            k = targets[j]
            if k != _KEPT:
                low, high = merged_bounds(J, j, own_ratios[j])
                lower[k], upper[k] = max(lower[k], low), min(upper[k], high)
                is_crossed[k] += lower[k] - upper[k] > _ROUNDING * abs(upper[k])
    for j in range(len(targets)):
        targets[j] = _KEPT if targets[j] == _KEPT or is_crossed[targets[j]] else targets[j]


def _joined_pieces(h: tuple[Piece, ...], J: tuple[Piece, ...], kept: np.ndarray) -> tuple[Piece, ...]:
    places = h[-1].stop + np.searchsorted(kept, [(piece.start, piece.stop) for piece in J])
    return h + tuple(
        [p._replace(start=start, stop=stop) for p, (start, stop) in zip(J, places.tolist()) if stop > start]
    )


def eigen_cost(piece: Piece) -> float:
    """Of a projection on its semidefinite cones."""
    return _EIGEN_COST * 2 * (piece.stop - piece.start) * (2 * piece.group) ** 0.5 * (piece.kernel == "psd_cone")


class _Layout:
    """What follows from the pattern and the rows that merge. `targets` has one for each row, in the given numbering."""

    def __init__(self, plan: Plan, given: HostMatrix, is_family: np.ndarray, targets: np.ndarray) -> None:
        assert given.pattern is not None
        (m, n), starts, self.is_family = given.record[:2], given.pattern[0].view(np.int64), is_family
        self.merged = np.flatnonzero(targets != _KEPT)
        is_kept, lengths = np.ones(n + m, bool), np.diff(starts)
        is_kept[n + self.merged] = False
        self.kept, self.entries = np.flatnonzero(is_kept[n:]), np.flatnonzero(is_kept[n:].repeat(lengths))
        self.pattern = np.append(0, np.cumsum(lengths[self.kept])).view(np.uint64), given.pattern[1][self.entries]
        self.targets = np.cumsum(is_kept)[targets[self.merged]] - 1
        self.kinds = is_family[is_kept]
        pieces = () if is_family.all() else _joined_pieces(plan.key.h_pieces, plan.key.J_pieces, self.kept)
        self.pieces = as_records(pieces, True) if pieces else NO_PIECES
        kinds = [NO_CONE if p.start < n or p.wrappers else CONES.get(p.kernel, NO_CONE) for p in pieces]
        self.cones = np.array(kinds, np.int64)
        self.row_groups = tuple(
            [(p.stop - p.start, p.group if k else 1) for p, k in zip(pieces, kinds) if p.start >= n]
        )
        self.eigen_cost = sum([eigen_cost(p) for p in pieces])
        self.nbytes = 32 * len(self.entries) + 48 * (m + n)


class _Kinds:
    """1 for each column and then each row whose term is of the scalar family."""

    def __init__(self, key: PlanKey) -> None:
        pieces = key.h_pieces + key.J_pieces
        self.is_family = np.repeat([float(p.is_family()) for p in pieces], [p.stop - p.start for p in pieces])
        self.nbytes = self.is_family.nbytes


class Presolve:
    """The reduced form and the analysis of its factor, made only when they are asked for."""

    def __init__(self, host: HostProblem) -> None:
        self.host, self.reduced = host, NOT_REDUCED
        self.matrix: HostMatrix | None = None
        self.analysis: Analysis | None = None
        self._filled: tuple[HostMatrix, np.ndarray] | None = None

    def _reduce(self) -> HostMatrix:
        host, plan, given = self.host, self.host.plan, self.host.matrix.without_zeros()
        assert given.pattern is not None
        (m, n), values = given.record[:2], given.values[:, 0].astype(np.float64, copy=False)
        is_family, targets = plan.part("kinds", None, lambda: _Kinds(plan.key)).is_family, np.empty(m, np.int64)
        _find_targets(values, *given.pattern, host.arrays.J.tables, is_family, np.empty(2 * m + 1, np.int64), targets)
        ratios = np.empty((len(plan.owners), m))
        _find_ratios(host.arrays, values, given.pattern[0], plan.owners, targets, ratios, np.zeros((3, n + m)))
        self.layout = own = plan.part(
            "layout", (given.pattern_key, targets.tobytes()), lambda: _Layout(plan, given, is_family, targets)
        )
        matrix = HostMatrix(given.values.take(own.entries, -1), own.pattern, len(own.kept), n)
        rest = own.kept, own.merged, own.targets, ratios.take(own.merged, -1), own.kinds, own.pieces
        self.reduced = Reduced(matrix.record, matrix.offsets(plan.owners), NO_STRUCTURE, *rest)
        return matrix

    def analyse(self, most_cost: float) -> bool:
        """Whether a factorisation costs no more."""
        if self.analysis is None:
            self.matrix = self.matrix or self._reduce()
            found = analyse(self.matrix, self.host.quadratic, most_cost / SPARSE_COST)
            if found is None or found.size * self.host.count > _MOST_ENTRIES:
                return False
            self.analysis, self.reduced = found, Reduced(*self.reduced[:2], found.structure, *self.reduced[3:])
        return SPARSE_COST * self.analysis.factor_cost <= most_cost

    def costs(self) -> tuple[float, float]:
        """Of a factorisation, and of a step."""
        assert self.analysis is not None
        return self._costs_of(self.analysis)

    def _costs_of(self, analysis: Analysis) -> tuple[float, float]:
        size = len(self.reduced.is_family) + 5 * np.count_nonzero(self.reduced.is_family == 0)
        step = SPARSE_COST * analysis.solve_cost + _VARIABLE_COST * size + self.layout.eigen_cost
        return SPARSE_COST * analysis.factor_cost, step

    def has_cones(self) -> bool:
        """Whether some can have maps."""
        return bool(self.layout.cones.any())

    def mapped_costs(self, spent: float) -> tuple[tuple[float, float, float], tuple[Filled, int] | None]:
        """Of a usual run with maps, of its factorisations and of its steps; and its form, with the length of a factor.

        If the first is far above `spent`, there is only a lower bound.
        """
        assert self.matrix is not None
        n, groups = self.matrix.record.n, self.layout.row_groups
        if self._filled is None:
            heights, (rows, columns) = group_sizes(groups), self.matrix.coordinates()
            blocks = np.unique(np.arange(len(heights)).repeat(heights)[rows] * n + columns) // n
            widths = np.bincount(blocks, minlength=len(heights)).astype(float)
            least = _MAPPED_FACTORS * (heights * widths) @ np.minimum(heights, widths) / 4
            least = least if heights @ widths <= _MOST_FACTORED else math.inf
            pattern = pattern_in_bases(self.matrix, groups, ((n, 1),)) if least <= spent else None
            if pattern is None:
                return (max(least, 2 * spent), 0.0, 0.0), None
            self._filled = pattern.matrix(), pattern.places
        matrix, places = self._filled
        found = analyse(matrix, self.host.quadratic, spent / SPARSE_COST)
        if found is None or (found.size + matrix.record.entries) * self.host.count > _MOST_ENTRIES:
            return (_MAPPED_FACTORS * spent, 0.0, 0.0), None
        factor, step = self._costs_of(found)
        factor += _VARIABLE_COST * matrix.record.entries
        filled = Filled(matrix.record, found.structure, places, self.layout.cones)
        return (_MAPPED_FACTORS * factor + _MAPPED_STEPS * step, factor, step), (filled, found.size)

    def least_cost(self) -> float:
        """Of the analysis, or infinity if there is to be none."""
        m, n, entries = self.host.arrays.A[:3]
        return _TRIVIAL_COST + ANALYSIS_COST * (entries + m + n) if entries <= _MOST_FACTORED else math.inf

    def usual_cost(self, spent: float) -> float:
        """Of a run with factored steps, or a lower bound if that is far above `spent`."""
        if not self.analyse(spent):
            return _USUAL_FACTORS * spent
        factor, step = self.costs()
        return _USUAL_FACTORS * factor + _USUAL_STEPS * step

    def is_cheap(self) -> bool:
        m, n, entries = self.host.arrays.A[:3]
        is_large_and_dense = self.host.matrix.pattern is None and entries * min(m, n) > 100 * _TRIVIAL_COST
        most_cost = _TRIVIAL_COST + _CHEAP_EPOCHS * (2 * entries + STEP_COST * (m + n))
        return entries <= _MOST_FACTORED and not is_large_and_dense and self.analyse(most_cost)
