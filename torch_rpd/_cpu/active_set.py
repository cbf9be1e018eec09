"""Goldfarb and Idnani's dual active set method, for small problems min ½xᵀPx + qᵀx subject to lower ≤ Ax ≤ upper.

With P = LLᵀ and w = Lᵀx it is a projection. The active rows of A·L⁻ᵀ are kept as Rᵀ·U, with orthonormal rows in U. Each
iteration adds the most violated row, and drops those whose multipliers reach 0 on the way. An item with a singular P,
dependent or tied rows, or no solution is only marked as not exact, and left to the general method.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from .._formulas.certificate import Certificate, exact_fields
from .._formulas.elementwise import INF
from .._formulas.limits import EXACT
from .._native.annotations import Array, Integers, Slots, Table, Tables, Vector
from .._native.routines import array_at, entry_point, inlined, routine

# A smaller share of a pivot or of a row, in squares, is left by dependence. The share of a violation that is a tie.
_DEPENDENT, _TIE = 1e-10, 1e-10
_RELATIVE_GAP = Certificate._fields.index("relative_gap")


class Column(Slots):
    """h is Σ CURVATURE/2·e² + SLOPE·e + OFFSET, with e = x − CENTER."""

    CURVATURE: int
    SLOPE: int
    CENTER: int
    OFFSET: int


class Row(Slots):
    LOWER: int
    UPPER: int


class SmallProblems(NamedTuple):
    """`A` and `Q` have a matrix for each item or one for all; without a Q, none. The tables are each item's."""

    A: Tables
    Q: Tables
    columns: Tables
    rows: Tables


class Work(Slots):
    POINT: int  # w
    IMAGE: int  # Ax
    NORMS: int  # of the rows of A·L⁻ᵀ
    MULTIPLIERS: int  # of the active rows, in their order
    PARTS: int  # of a vector along the rows of U
    REST: int  # what those leave of it
    GOAL: int  # for each active row


class Scratch(NamedTuple):
    """One thread's. `normals` is A·L⁻ᵀ, (m, n); L, U and R are (n + 1, n + 1); and `active` lists the active rows."""

    vectors: Table
    normals: Table
    L: Table
    U: Table
    R: Table
    active: Integers


def scratch_size(m: int, n: int) -> int:
    return Work.COUNT * (m + n + 1) + m * n + (3 * n + 4) * (n + 1)


@inlined
def _scratch(memory: Vector, m: int, n: int) -> Scratch:
    start, square = memory.ctypes.data, 8 * (n + 1) * (n + 1)
    normals = start + 8 * Work.COUNT * (m + n + 1)
    L = normals + 8 * m * n
    return Scratch(
        array_at(np.float64, start, (Work.COUNT, m + n + 1)),
        array_at(np.float64, normals, (m, n)),
        array_at(np.float64, L, (n + 1, n + 1)),
        array_at(np.float64, L + square, (n + 1, n + 1)),
        array_at(np.float64, L + 2 * square, (n + 1, n + 1)),
        array_at(np.int64, L + 3 * square, (n + 1,)),
    )


class Results(NamedTuple):
    """For each item. They come as zeros, and x and y stay so unless the item is exact."""

    x: Table
    y: Table
    certificates: Table
    epochs: Vector
    is_exact: Annotated[np.ndarray, Array(np.bool_, 1)]


@inlined
def _dot(first: Vector, second: Vector, n: int) -> float:
    total = 0.0
    for i in range(np.uint64(n)):
        total += first[i] * second[i]
    return total


@inlined
def _add(target: Vector, factor: float, source: Vector, n: int) -> None:
    for i in range(np.uint64(n)):
        target[i] += factor * source[i]


@inlined
def _forward(L: Table, v: Vector, n: int, is_full: bool) -> None:
    """v ← L⁻¹v. L's diagonal is stored as its reciprocal."""
    for i in range(n):
        v[i] = (v[i] - _dot(L[i], v, i * is_full)) * L[i, i]


@inlined
def _backward(L: Table, v: Vector, n: int, is_full: bool) -> None:
    for i in range(n - 1, -1, -1):
        v[i] *= L[i, i]
        _add(v, -v[i], L[i], i * is_full)


@routine
def _whiten(problems: SmallProblems, own: Scratch, b: int) -> bool:
    """Find L and the normals. False unless P is safely definite."""
    A, L, is_full = problems.A[b % len(problems.A)], own.L, len(problems.Q) > 0
    m, n = A.shape
    for i in range(n):
        diagonal = problems.columns[b, Column.CURVATURE, i]
        if is_full:
            line = problems.Q[b % len(problems.Q), i]
            for j in range(i):
                L[i, j] = line[j]
            _forward(L, L[i], i, True)
            diagonal += line[i]
        pivot = diagonal - _dot(L[i], L[i], i * is_full)
        if not pivot > _DEPENDENT * diagonal:
            return False
        L[i, i] = 1 / math.sqrt(pivot)
    for j in range(m):
        normal = own.normals[j]
        for i in range(np.uint64(n)):
            normal[i] = A[j, i]
        _forward(L, normal, n, is_full)
        own.vectors[Work.NORMS, j] = math.sqrt(_dot(normal, normal, n))
    return True


@routine
def _decompose(own: Scratch, v: Vector, count: int) -> float:
    """v as PARTS along the first `count` rows of U, and the REST, whose squared length is returned."""
    parts, rest, n = own.vectors[Work.PARTS], own.vectors[Work.REST], own.normals.shape[1]
    for i in range(np.uint64(n)):
        rest[i] = v[i]
    for k in range(count):
        parts[k] = _dot(own.U[k], rest, n)
        _add(rest, -parts[k], own.U[k], n)
    return _dot(rest, rest, n)


@routine
def _append(own: Scratch, row: int, count: int) -> bool:
    """Make this row active after `count` others. False if it depends on them."""
    square = _decompose(own, own.normals[row], count)
    if not square > _DEPENDENT * own.vectors[Work.NORMS, row] ** 2:
        return False
    for k in range(count):
        own.R[count, k] = own.vectors[Work.PARTS, k]
    own.active[count], own.R[count, count] = row, 1 / math.sqrt(square)
    for i in range(np.uint64(own.normals.shape[1])):
        own.U[count, i] = own.vectors[Work.REST, i] * own.R[count, count]
    return True


@routine
def _enforce(own: Scratch, bounds: Table, row: int, violation: float, count: int) -> int:
    """Move w until this row meets its bound. Returns the new number of active rows, or −1."""
    (w, y), parts = (own.vectors[Work.POINT], own.vectors[Work.MULTIPLIERS]), own.vectors[Work.PARTS]
    n, multiplier = own.normals.shape[1], 0.0
    while True:
        square, sign = _decompose(own, own.normals[row], count), math.copysign(1.0, violation)
        _backward(own.R, parts, count, True)
        step, blocking = abs(violation) / square if square > _DEPENDENT * own.vectors[Work.NORMS, row] ** 2 else INF, -1
        for k in range(count):
            is_equality = bounds[Row.LOWER, own.active[k]] == bounds[Row.UPPER, own.active[k]]
            if not is_equality and sign * parts[k] * y[k] > 0 and y[k] / (sign * parts[k]) < step:
                step, blocking = y[k] / (sign * parts[k]), k
        if not step < INF:
            return -1
        _add(w, -sign * step, own.vectors[Work.REST], n)
        _add(y, -sign * step, parts, count)
        multiplier, violation = multiplier + sign * step, violation - sign * step * square
        if blocking < 0:
            y[count] = multiplier
            return count + 1 if _append(own, row, count) else -1
        count -= 1
        for k in range(blocking, count):
            y[k] = y[k + 1]
            if not _append(own, own.active[k + 1], k):
                return -1


@routine
def _solve(own: Scratch, r: Vector, count: int, is_full: bool) -> None:
    """P·u + Aᵀv = r and Au = GOAL on the active rows. u takes the place of r, and v that of GOAL."""
    n, goal, parts = own.normals.shape[1], own.vectors[Work.GOAL], own.vectors[Work.PARTS]
    _forward(own.L, r, n, is_full)
    _forward(own.R, goal, count, True)
    _decompose(own, r, count)
    for i in range(n):
        r[i] = own.vectors[Work.REST, i]
    for k in range(count):
        _add(r, goal[k], own.U[k], n)
        goal[k] = parts[k] - goal[k]
    _backward(own.R, goal, count, True)
    _backward(own.L, r, n, is_full)


@routine
def _gradient(problems: SmallProblems, b: int, x: Vector, found: Vector) -> float:
    """That of the objective, whose value is returned."""
    table, total = problems.columns[b], 0.0
    for i in range(len(x)):
        away = x[i] - table[Column.CENTER, i]
        bend = table[Column.CURVATURE, i] * away
        of_Q = _dot(problems.Q[b % len(problems.Q), i], x, len(x)) if len(problems.Q) else 0.0
        found[i] = table[Column.SLOPE, i] + bend + of_Q
        total += (table[Column.SLOPE, i] + bend / 2) * away + table[Column.OFFSET, i] + of_Q * x[i] / 2
    return total


@routine
def _search(own: Scratch, bounds: Table, epochs: Vector) -> int:
    """From the unconstrained minimum in POINT. Returns the number of active rows, or −1; and counts the passes."""
    (m, n), w, norms, count = own.normals.shape, own.vectors[Work.POINT], own.vectors[Work.NORMS], 0
    for j in range(m):
        if bounds[Row.LOWER, j] == bounds[Row.UPPER, j] and count >= 0:
            count = _enforce(own, bounds, j, _dot(own.normals[j], w, n) - bounds[Row.UPPER, j], count)
    while count >= 0 and epochs[0] < 4 * (m + n):
        epochs[0], worst, most, violation = epochs[0] + 1, -1, _TIE / 10 * math.sqrt(_dot(w, w, n)), 0.0
        for j in range(m):
            image = _dot(own.normals[j], w, n)
            excess = image - min(max(image, bounds[Row.LOWER, j]), bounds[Row.UPPER, j])
            if abs(excess) > most * norms[j]:
                worst, most, violation = j, abs(excess) / norms[j], excess
        if worst < 0:
            return count
        count = _enforce(own, bounds, worst, violation, count)
    return -1


@routine
def _residuals(problems: SmallProblems, own: Scratch, b: int, x: Vector, y: Vector, count: int) -> float:
    """−Px − q − Aᵀy in POINT, and each active row's bound less Ax in GOAL. Returns the objective."""
    A, bounds, r, n = problems.A[b % len(problems.A)], problems.rows[b], own.vectors[Work.POINT], len(x)
    objective = _gradient(problems, b, x, r)
    for k in range(count):
        j = own.active[k]
        _add(r, y[j], A[j], n)
        own.vectors[Work.GOAL, k] = bounds[Row.UPPER if y[j] > 0 else Row.LOWER, j] - _dot(A[j], x, n)
    for i in range(n):
        r[i] = -r[i]
    return objective


@routine
def _certify(problems: SmallProblems, own: Scratch, b: int, x: Vector, y: Vector, count: int, fields: Vector) -> bool:
    """Sizes are those of w. False if an inactive row is violated or tied, or an active one has no multiplier."""
    A, bounds, r, norms = (
        problems.A[b % len(problems.A)],
        problems.rows[b],
        own.vectors[Work.POINT],
        own.vectors[Work.NORMS],
    )
    (m, n), objective = A.shape, _residuals(problems, own, b, x, y, count)
    x_gap, y_gap, primal, force, x_size = _dot(x, r, n), 0.0, 0.0, 0.0, 0.0
    for k in range(count):
        j, miss = own.active[k], own.vectors[Work.GOAL, k]
        y_gap, primal, force = y_gap + y[j] * miss, max(primal, abs(miss) / norms[j]), max(force, abs(y[j]) * norms[j])
    for i in range(n):
        x_size = max(x_size, abs(x[i]) / own.L[i, i])
    _forward(own.L, r, n, len(problems.Q) > 0)
    found = exact_fields(
        objective, abs(x_gap) + abs(y_gap), primal, math.sqrt(_dot(r, r, n)), x_size, x_size + force, force
    )
    fields[0], fields[1], fields[2], fields[3], fields[4], fields[5] = found
    is_clear = True
    for j in range(m):
        image, room = _dot(A[j], x, n), _TIE * norms[j] * (x_size + force / 1000)
        if y[j] == 0:
            is_clear &= bounds[Row.LOWER, j] + room < image < bounds[Row.UPPER, j] - room
    return is_clear


@entry_point
def solve_small(
    problems: SmallProblems, memory: Vector, results: Results, tol: float, eps: float, start: int, stop: int
) -> int:
    """Returns how many items are not exact. `eps` is that of the caller's dtype."""
    (x, y, fields, epochs, is_exact), failed = results, 0
    own = _scratch(memory, y.shape[1], x.shape[1])
    w, is_full, n = own.vectors[Work.POINT], len(problems.Q) > 0, x.shape[1]
    for b in range(start, stop):
        count = -1
        if _whiten(problems, own, b):
            _residuals(problems, own, b, x[b], y[b], 0)
            _forward(own.L, w, n, is_full)
            count = _search(own, problems.rows[b], epochs[b : b + 1])
        if count >= 0:
            _backward(own.L, w, n, is_full)
            _add(x[b], 1.0, w, n)
            for k in range(count):
                y[b, own.active[k]] = own.vectors[Work.MULTIPLIERS, k]
            # One step of refinement, since w may be a small difference of large terms.
            _residuals(problems, own, b, x[b], y[b], count)
            _solve(own, w, count, is_full)
            _add(x[b], 1.0, w, n)
            for k in range(count):
                y[b, own.active[k]] += own.vectors[Work.GOAL, k]
        is_exact[b] = count >= 0 and _certify(problems, own, b, x[b], y[b], count, fields[b])
        for k in range(_RELATIVE_GAP, fields.shape[1]):
            is_exact[b] &= fields[b, k] <= (tol if k == _RELATIVE_GAP else min(tol, EXACT)) and eps / 4 <= tol
            fields[b, k] = max(fields[b, k], eps / 4)
        if not is_exact[b]:
            failed += 1
            for i in range(n):
                x[b, i] = 0
            for j in range(y.shape[1]):
                y[b, j] = 0
    return failed


@entry_point
def adjoint_small(
    problems: SmallProblems,
    memory: Vector,
    x: Table,
    y: Table,
    u: Table,
    v: Table,
    A_grad: Tables,
    start: int,
    stop: int,
) -> int:
    """u and v come as the gradients of x and y. If `A_grad` has a matrix for each item, it gets −y·uᵀ − v·xᵀ.

    Returns how many items have failed, and have NaN in u.
    """
    m, n, is_full, failed = y.shape[1], x.shape[1], len(problems.Q) > 0, 0
    own = _scratch(memory, m, n)
    for b in range(start, stop):
        count, is_sound = 0, _whiten(problems, own, b)
        for j in range(m):
            if y[b, j] != 0 and is_sound:
                is_sound, own.vectors[Work.GOAL, count], count = _append(own, j, count), v[b, j], count + 1
            v[b, j] = 0
        if not is_sound:
            u[b, 0], failed = math.nan, failed + 1
            continue
        _solve(own, u[b], count, is_full)
        for k in range(count):
            j = own.active[k]
            v[b, j] = own.vectors[Work.GOAL, k]
            for i in range(np.uint64(n if len(A_grad) else 0)):
                A_grad[b, j, i] = -y[b, j] * u[b, i] - v[b, j] * x[b, i]
    return failed
