"""The metric M of the columns. Column c has the inverse step η·M_c, so A is neither rescaled nor copied.

Arrays have shape (items or 1, size), and no item's result depends on the others.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._problem.measure import Lines
from .._problem.problem import Saddle
from .._support.tensors import to_numpy
from ..functions._terms import Term
from ..operators._dense import Dense
from ..operators._sparse import Sparse
from .products import Products, on_host

# A matrix is even if a pass changes the logarithms of its metric by less than this, as a root mean square.
_SETTLED = 0.4
# The logarithms themselves must have a smaller standard deviation than this.
_EVEN = 1.0
# The same for the end of the geometric scaling, whose passes change little long before it is done.
_GEOMETRICALLY_SETTLED, _MOST_GEOMETRIC_PASSES = 0.005, 100


def filled(squares: np.ndarray, rows: Lines | None = None) -> np.ndarray:
    """Zeros replaced by the mean. Any step suits an empty line; a typical one keeps the run independent of scale."""
    if rows is None and squares.all():
        return squares
    rows = rows or Lines()
    mean = rows.totals(squares.sum(-1, keepdims=True))[0] / max(rows.count(squares.shape[-1]), 1)
    return np.where(squares > 0, squares, np.where(mean > 0, mean, 1.0))


def constant_in_groups(numbers: np.ndarray, term: Term) -> np.ndarray:
    """Each group's numbers replaced by their mean, in place. The lines of a group have one step, and so one scale."""
    for part, start, stop in term.parts(numbers.shape[-1]):
        if part.group > 1:
            groups = numbers[:, start:stop].reshape(len(numbers), -1, part.group)
            numbers[:, start:stop] = groups.mean(-1).repeat(part.group, -1)
    return numbers


def spread(squares: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The arithmetic over the geometric mean of the columns' mean square entries, weighted by counts: (items,)."""
    counts = counts * (squares > 0)
    total, logs = counts.sum(-1), np.log(squares / counts, where=counts > 0, out=np.zeros(counts.shape))
    return squares.sum(-1) / total / np.exp(np.vecdot(counts, logs) / total)


def by_norms(squares: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Dividing by the root of the count of entries keeps a rare column from making its few rows slow."""
    return np.where(squares > 0, squares / np.sqrt(np.maximum(counts, 1.0)), 1.0)


def _equilibrated(products: Products, J: Term, metric: np.ndarray, rows: Lines) -> tuple[np.ndarray, np.ndarray]:
    """A pass of Sinkhorn's iteration on the squared entries, and whether it moved the metric unevenly: (items, 1)."""
    row_squares = constant_in_groups(products.squares_by_row(1 / metric), J)
    (squares,) = rows.totals(products.squares_by_column(1 / filled(row_squares, rows)))
    is_occupied = squares > 0
    change = np.log(squares / metric, where=is_occupied, out=np.zeros(squares.shape))
    count = np.maximum(is_occupied.sum(-1, keepdims=True), 1)
    mean = change.sum(-1, keepdims=True) / count
    variance = np.vecdot(change, change)[:, None] / count - mean * mean
    # Without its mean taken out, the metric would drift away from that of the empty columns.
    return np.where(is_occupied, squares * np.exp(-mean), 1.0), variance >= _SETTLED**2


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _significant_entries(saddle: Saddle, row_norms: np.ndarray) -> tuple[Callable, Callable, np.ndarray, np.ndarray]:
    """The two products with the pattern of A, and the sums of log A_jc² by row and by column.

    An entry that is only the rounding error of a zero is left out: it would pull its lines far off.
    """
    A, level = saddle.A, 64 * np.finfo(np.float64 if saddle.dtype.itemsize == 8 else np.float32).eps
    assert isinstance(A, (Dense, Sparse))
    if isinstance(A, Dense):
        sizes = np.abs(on_host(A.values, saddle.batch, 2))
        pattern = (sizes > level * row_norms[..., None]).astype(np.float64)
        logs = 2 * np.log(sizes, where=pattern > 0, out=np.zeros(sizes.shape))
        return partial(_times, pattern), partial(_times, pattern.mT), logs.sum(-1), logs.sum(-2)
    from scipy.sparse import csr_array

    # A batch of matrices is one block-diagonal matrix.
    (m, n), sizes = A.shape, np.abs(on_host(A.values, saddle.batch))
    count, indptr, offsets = len(sizes), to_numpy(A.indptr), np.arange(len(sizes))[:, None]
    is_kept = (sizes > level * np.repeat(row_norms, np.diff(indptr), -1)).ravel()
    logs = 2 * np.log(sizes.ravel(), where=is_kept, out=np.zeros(is_kept.shape))
    places = (to_numpy(A.indices) + n * offsets).ravel(), np.append(indptr[:-1] + indptr[-1] * offsets, sizes.size)
    matrix = csr_array((logs, *places), shape=(count * m, count * n))
    by_row, by_column = (matrix @ np.ones(count * n)).reshape(count, m), (np.ones(count * m) @ matrix).reshape(count, n)
    matrix.data = is_kept.astype(np.float64)

    def product(by: Any, v: np.ndarray) -> np.ndarray:
        if count == 1:
            return (by @ v.T).T
        return (by @ np.broadcast_to(v, (count, v.shape[-1])).ravel()).reshape(count, -1)

    return partial(product, matrix), partial(product, matrix.T), by_row, by_column


def geometric(saddle: Saddle, row_norms: np.ndarray, metric: np.ndarray, rows: Lines) -> np.ndarray:
    """Curtis and Reid's scaling: exp(u) for the r and u that minimise Σ (log A_jc² − r_j − u_c)² over the nonzeros.

    It undoes any scaling of the rows and columns in few passes, where equilibrating their norms can take thousands.
    These are conjugate gradients on u from log `metric`, with r eliminated.
    """
    by_single_row, by_column, row_logs, column_logs = _significant_entries(saddle, row_norms)

    def by_row(u: np.ndarray) -> np.ndarray:
        return constant_in_groups(by_single_row(u), saddle.J)

    row_logs, row_counts = constant_in_groups(row_logs, saddle.J), by_row(np.ones((1, metric.shape[-1])))
    row_counts = np.where(row_counts > 0, row_counts, 1.0)
    counts, goal = rows.totals(by_column(np.ones(row_counts.shape)), column_logs - by_column(row_logs / row_counts))

    def product(u: np.ndarray) -> np.ndarray:
        return counts * u - rows.totals(by_column(by_row(u) / row_counts))[0]

    u, inverse_counts = np.log(metric), 1 / np.maximum(counts, 1.0)
    residual = goal - product(u)
    direction = change = residual * inverse_counts
    size, is_running = np.vecdot(residual, change)[:, None], True
    for _ in range(_MOST_GEOMETRIC_PASSES):
        is_running = is_running & (np.vecdot(change, change)[:, None] > _GEOMETRICALLY_SETTLED**2 * u.shape[-1])
        if not np.any(is_running):
            break
        image = product(direction)
        step = np.where(is_running, size / np.vecdot(direction, image)[:, None], 0.0)
        u, residual = u + step * direction, residual - step * image
        change = residual * inverse_counts
        size, earlier = np.vecdot(residual, change)[:, None], size
        direction = change + np.where(is_running, size / earlier, 0.0) * direction
    return np.exp(u)


def for_constraints(
    saddle: Saddle, products: Products, row_norms: np.ndarray, metric: np.ndarray, rows: Lines
) -> np.ndarray:
    """The rows of a loss are on one scale already; those of constraints need not be.

    Only one pass of Sinkhorn's iteration follows the geometric scaling. On most linear programs that iteration has no
    limit: it drives the scales apart by a factor at each pass, until some columns no longer move.
    """
    # A column that a row bounds is at rest in that iteration whatever its scale, so the scales themselves count too.
    is_uneven = _equilibrated(products, saddle.J, metric, rows)[1] | (np.log(metric).std(-1, keepdims=True) > _EVEN)
    if not is_uneven.any():
        return metric
    metric = np.where(is_uneven, geometric(saddle, row_norms, metric, rows), metric)
    following, has_moved = _equilibrated(products, saddle.J, metric, rows)
    return np.where(is_uneven & has_moved, following, metric)
