"""Curtis and Reid's scaling: exp(u) for the r and u that minimise Σ (log A_jc² − r_j − u_c)² over the nonzeros.

It undoes any scaling of the rows and columns in few passes, where equilibrating their norms can take thousands.
"""

import math
from typing import Any

import numpy as np

from .._formulas.elementwise import INF
from .._native.annotations import Table, Vector
from .._native.routines import by_cell, for_each, inlined, routine
from .._rules.survey import Outlines, Scaling, Survey, join
from .linalg.matrix import add_adjoint_squares, multiply_squares
from .linalg.storage import STORED, Matrix, Storage, stored
from .sides import erase

# The passes change little long before they are done, so they go on until that is this small, as a root mean square.
_SETTLED, _MOST_PASSES = 0.005, 100
# Sinkhorn's pass gains only if the scaled columns' squared norms still differ by more than this factor.
_MOST_SPREAD = 1e3
_LOGS, _BY_ROW, _BY_COLUMN = range(3)


@inlined
def _span(values: Any, pattern: Any, j: Any) -> tuple:
    if pattern is None:
        return np.uint64(0), np.uint64(values.shape[1])
    return pattern[0][j], pattern[0][j + np.uint64(1)]


@inlined
def _entry(values: Any, pattern: Any, j: Any, k: Any) -> tuple:
    """Its column and its square."""
    if pattern is None:
        return k, np.float64(values[j, k]) ** 2
    return np.uint64(pattern[1][k]), np.float64(values[0, k]) ** 2


@for_each(STORED)
def over_pattern(storage: Storage, A: Matrix, task: int, rows: Table, columns: Table, slot: int) -> None:
    """The rows' SPARE = the pattern times columns[slot]; or the reverse product, added to that; or for _LOGS, both
    sides' sums of log A_jc² there, and their COUNTS.

    An entry that is only the rounding error of a zero is left out: it would pull its row and its column far off.
    """
    values, pattern = stored(storage, A)
    for j in range(np.uint64(A.m)):
        level, total, count = (64 * np.float64(np.finfo(storage.dtype).eps)) ** 2 * rows[Scaling.SQUARES, j], 0.0, 0
        first, last = _span(values, pattern, j)
        for k in range(first, last):
            column, square = _entry(values, pattern, j, k)
            if not square > level:
                continue
            if task == _BY_ROW:
                total += columns[slot, column]
            elif task == _BY_COLUMN:
                columns[slot, column] += rows[Scaling.SPARE, j]
            else:
                total, count = total + math.log(square), count + 1
                columns[slot, column] += math.log(square)
                columns[Scaling.COUNTS, column] += 1
        if task != _BY_COLUMN:
            rows[Scaling.SPARE, j] = total
        if task == _LOGS:
            rows[Scaling.COUNTS, j] = count


_call_pass = by_cell(over_pattern)


@routine
def equalise_groups(term: Outlines, vector: Vector) -> None:
    """Each group's numbers become their mean. Its entries have one step, and so one scale."""
    for piece in range(len(term.groups)):
        first, last, group = term.groups[piece, 0], term.groups[piece, 1], term.groups[piece, 2]
        for start in range(first, last if group > 1 else first, group):
            mean = 0.0
            for k in range(start, start + group):
                mean += vector[k] / group
            for k in range(start, start + group):
                vector[k] = mean


@routine
def _subtract_row_means(survey: Survey, A: Matrix, cell: int, rows: Table, columns: Table, target: int) -> None:
    """columns[target] loses, for each entry, its row's SPARE over its COUNTS; and is then joined."""
    equalise_groups(survey.J, rows[Scaling.SPARE])
    for j in range(A.m):
        rows[Scaling.SPARE, j] /= -rows[Scaling.COUNTS, j] if rows[Scaling.COUNTS, j] > 0 else -1.0
    _call_pass(cell, A, _BY_COLUMN, rows, columns, target)
    join(survey, columns[target], A.n)


@routine
def _multiply(survey: Survey, A: Matrix, cell: int, rows: Table, columns: Table, source: int) -> None:
    """IMAGE = the matrix of the normal equations in u, with r eliminated, times columns[source]."""
    erase(A.n, columns, Scaling.IMAGE)
    _call_pass(cell, A, _BY_ROW, rows, columns, source)
    _subtract_row_means(survey, A, cell, rows, columns, Scaling.IMAGE)
    for k in range(A.n):
        columns[Scaling.IMAGE, k] += columns[Scaling.COUNTS, k] * columns[source, k]


@routine
def _equilibrate(survey: Survey, A: Matrix, rows: Table, columns: Table) -> None:
    """One pass of Sinkhorn's iteration, since logarithms give a column's tiny entries the weight of its large ones.

    On most linear programs more passes would drive the scales apart without limit.
    """
    metric = columns[Scaling.METRIC]
    equalise_groups(survey.h, metric)
    erase(columns.shape[1], columns, Scaling.SPARE)
    erase(columns.shape[1], columns, Scaling.IMAGE)
    for k in range(A.n):
        columns[Scaling.SPARE, k] = 1 / metric[k]
    multiply_squares(A, rows, Scaling.SPARE, columns, Scaling.SPARE)
    equalise_groups(survey.J, rows[Scaling.SPARE])
    for j in range(A.m):
        rows[Scaling.SPARE, j] = 1 / rows[Scaling.SPARE, j] if rows[Scaling.SPARE, j] > 0 else 0.0
    add_adjoint_squares(A, columns, Scaling.IMAGE, rows, Scaling.SPARE, Scaling.IMAGE)
    join(survey, columns[Scaling.IMAGE], A.n)
    least, most = INF, 0.0
    for k in range(A.n):
        if columns[Scaling.IMAGE, k] > 0:
            least = min(least, columns[Scaling.IMAGE, k] / metric[k])
            most = max(most, columns[Scaling.IMAGE, k] / metric[k])
    for k in range(A.n if most > _MOST_SPREAD * least else 0):
        metric[k] = columns[Scaling.IMAGE, k] if 0 < columns[Scaling.IMAGE, k] < INF else metric[k]


@routine
def scale_geometrically(survey: Survey, A: Matrix, cell: int, rows: Table, columns: Table) -> None:
    """By conjugate gradients on u, from the logarithm of the columns' METRIC. `cell` is that of `over_pattern`."""
    u, residual, direction = columns[Scaling.METRIC], columns[Scaling.RESIDUAL], columns[Scaling.DIRECTION]
    image, counts, n = columns[Scaling.IMAGE], columns[Scaling.COUNTS], A.n
    for k in range(n):
        u[k], residual[k], direction[k], counts[k] = math.log(u[k]), 0.0, 0.0, 0.0
    _call_pass(cell, A, _LOGS, rows, columns, Scaling.RESIDUAL)
    equalise_groups(survey.J, rows[Scaling.COUNTS])
    join(survey, counts, n)
    _subtract_row_means(survey, A, cell, rows, columns, Scaling.RESIDUAL)
    _multiply(survey, A, cell, rows, columns, Scaling.METRIC)
    step, size = 1.0, INF
    for _ in range(_MOST_PASSES):
        earlier, size, change, curvature = size, 0.0, 0.0, 0.0
        for k in range(n):
            residual[k] -= step * image[k]
            size += residual[k] ** 2 / max(counts[k], 1.0)
            change += (residual[k] / max(counts[k], 1.0)) ** 2
        if not change > _SETTLED**2 * n:
            break
        for k in range(n):
            direction[k] = residual[k] / max(counts[k], 1.0) + size / earlier * direction[k]
        _multiply(survey, A, cell, rows, columns, Scaling.DIRECTION)
        for k in range(n):
            curvature += direction[k] * image[k]
        step = size / curvature
        for k in range(n):
            u[k] += step * direction[k]
    for k in range(n):
        u[k] = math.exp(u[k])
    _equilibrate(survey, A, rows, columns)
