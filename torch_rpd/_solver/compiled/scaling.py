"""What the solver learns of a problem before the first step: its structure, a metric, and a first balance."""

import math
from typing import Any

import numpy as np

from ..._kernels.cpu.compiling import subroutine
from ..._kernels.cpu.lanes import larger, vectorised, where
from ..._kernels.cpu.rows import Pattern, add_squares, row_length, square_dot
from ..._kernels.cpu.separable import LOGISTIC_MARK
from ..._kernels.cpu.vectors import assign, erase
from ...functions._terms.packed import CURVATURE, FIRST, LEFT, LOWER, RIGHT, SECOND, UPPER
from .geometric import scale_geometrically
from .memory import INVERSE_NORM, METRIC, SCALE, SLOPE, SPARE, TOTAL, Item
from .rules import balance_range

INF = math.inf
# A lazy step allows no column scaling. It is given up if a few columns make the rows this much longer, in squares;
# for a wide sparse matrix, where it saves the most, only at the second figure.
_MOST_SPREAD, _MOST_WIDE_SPREAD = 4.0, 100.0
# A free column's share of the squared length of a row, in lazy steps.
_FREE_SHARE = 0.1
# The estimate of how far y travels takes every row at its worst.
_SHARE = 0.2
_LOWEST, _HIGHEST = balance_range(2.2e-16)
# A vectorised pass over this many columns costs about as much as one sparse entry.
COLUMNS_PER_ENTRY = 4
# Equilibration ends when a pass changes the logarithms of the metric by less than this, as a root mean square.
_SETTLED, _MOST_PASSES = 0.4, 20


@vectorised(lanes=4, sums=5, maxima=3)
def _survey(table: Any) -> tuple:
    """Counts of the entries that are quadratic, curved, entropic, free and hard to repair; then curvatures."""
    left, right, curvature = table[LEFT], table[RIGHT], table[CURVATURE]
    flat, below, above = abs(curvature) <= 0, table[LOWER] <= -INF, table[UPPER] >= INF
    is_quadratic = below & above & (left >= right)
    is_free = is_quadratic & flat & (abs(left) <= 0)
    is_hard = flat & ((below & (left >= 0)) | (above & (right <= 0))) & ~is_free
    counted = (is_quadratic, ~flat, curvature < 0, is_free, is_hard)
    has_edge = flat & ((below & (left > -INF)) | (above & (right < INF)))
    inverse = where(curvature > 0, 1 / curvature, 0)
    return *[where(mask, 1, 0) for mask in counted], curvature, inverse, where(has_edge, 1, 0)


@subroutine
def survey(item: Item, c: Any) -> None:
    m, n, h = item.m, item.n, item.h
    quadratic, curved, _, free, hard, most, inverse_least, has_edge = _survey(n, h)
    _, smooth, entropic, _, _, _, _, is_constraint = _survey(m, item.J)
    c.is_quadratic, c.is_curved = quadratic == n, curved > 0
    c.is_smooth, c.is_entropic = smooth == m, entropic > 0
    c.can_repair = m > 0 and has_edge > 0 and is_constraint == 0 and hard == 0 and free <= 1
    c.free, c.has_constraints = -1, is_constraint > 0
    if free == 1:
        for k in range(n):
            if h[CURVATURE, k] == h[LEFT, k] == h[RIGHT, k] == 0 and h[LOWER, k] == -INF and h[UPPER, k] == INF:
                c.free = k
    is_uniform = curved + (c.free >= 0) == n and most * inverse_least < 1 + 1e-14
    c.ridge = most if c.is_quadratic and is_uniform else 0.0


@subroutine
def _invert_norms(slots: np.ndarray, squares: int, size: int) -> float:
    """Returns the mean norm."""
    total = 0.0
    for k in range(size):
        slots[INVERSE_NORM, k] = math.sqrt(slots[squares, k])
        total += slots[INVERSE_NORM, k]
    _reciprocal(size, slots, INVERSE_NORM, INVERSE_NORM, -size / total if total > 0 else -1.0)
    return total / max(size, 1)


@vectorised(lanes=4)
def _reciprocal(slots: Any, target: Any, source: Any, otherwise: Any) -> None:
    slots[target] = where(slots[source] > 0, 1 / slots[source], otherwise)


@vectorised(lanes=4)
def _fill_zeros(slots: Any, slot: Any, filling: Any) -> None:
    slots[slot] = where(slots[slot] > 0, slots[slot], filling)


@subroutine
def _set_row_metric(item: Item, pattern: Pattern) -> None:
    """d_j = Σ_c A_jc²/M_c. Any step suits an empty row; a typical one keeps the iteration independent of scale."""
    _reciprocal(item.n, item.columns, SPARE, METRIC, 0.0)
    total = 0.0
    for j in range(item.m):
        item.rows[METRIC, j] = square_dot(item.values, pattern, np.uint64(j), item.columns, SPARE)
        total += item.rows[METRIC, j]
    _fill_zeros(item.m, item.rows, METRIC, total / item.m if total > 0 else 1.0)


@vectorised(lanes=4)
def _floor_metric(columns: Any, h: Any, balance: Any) -> None:
    columns[METRIC] = larger(columns[SCALE], h[CURVATURE] / balance)


@subroutine
def set_metric(item: Item, pattern: Pattern, c: Any) -> None:
    """No column's w·M_c is below its curvature: that would shorten the dual steps and gain nothing."""
    _floor_metric(item.n, item.columns, item.h, c.balance)
    _set_row_metric(item, pattern)


@subroutine
def _spread(item: Item, pattern: Pattern, c: Any) -> float:
    """The arithmetic over the geometric mean of the columns' mean square entries. SCALE has the sums, TOTAL counts."""
    squares = logs = count = 0.0
    for k in range(item.n):
        if item.columns[SCALE, k] > 0 and k != c.free:
            entries = item.columns[TOTAL, k]
            squares, count = squares + item.columns[SCALE, k], count + entries
            logs += entries * math.log(item.columns[SCALE, k] / entries)
    return squares / count / math.exp(logs / count) if count > 0 else 1.0


@subroutine
def choose_metric(item: Item, pattern: Pattern, c: Any) -> None:
    """Set the norms and both metrics, and decide between lazy steps, single rows and blocks."""
    m, n, rows, columns = item.m, item.n, item.rows, item.columns
    erase(columns, SCALE)
    for k in range(n):
        columns[TOTAL, k] = m if pattern is None else 0
    total = c.nonzeros = 0.0
    for j in range(m):
        rows[METRIC, j] = add_squares(item.values, pattern, np.uint64(j), 1.0, columns, SCALE)
        total, c.nonzeros = total + rows[METRIC, j], c.nonzeros + row_length(item.values, pattern, np.uint64(j))
    if pattern is not None:
        for k in pattern[1]:
            columns[TOTAL, k] += 1
    c.mean_row_norm, c.squared_norm = _invert_norms(rows, METRIC, m), total
    _invert_norms(columns, SCALE, n)
    block = int(n * m / (COLUMNS_PER_ENTRY * max(c.nonzeros, m, 1)))
    is_wide = block >= 4
    if c.ridge > 0 and _spread(item, pattern, c) > (_MOST_WIDE_SPREAD if is_wide else _MOST_SPREAD):
        c.ridge = 0.0
    c.block = block if is_wide and c.ridge == 0 else 1
    if c.ridge > 0:
        for k in range(n):
            columns[METRIC, k] = 1
        if c.free < 0:
            _fill_zeros(m, rows, METRIC, total / m if total > 0 else 1.0)
            return
        if total > columns[SCALE, c.free] * (1 + 1e-9) > 0:
            columns[METRIC, c.free] = columns[SCALE, c.free] / (_FREE_SHARE * (total - columns[SCALE, c.free]))
        assign(columns, SCALE, 1.0, columns, METRIC)
        _set_row_metric(item, pattern)
        return
    # Dividing by the root of the count of entries keeps a rare column from making its few rows slow.
    for k in range(n):
        columns[SCALE, k] /= math.sqrt(max(columns[TOTAL, k], 1.0))
    for count in range(_MOST_PASSES):
        _fill_zeros(n, columns, SCALE, 1.0)
        assign(columns, METRIC, 1.0, columns, SCALE)
        _set_row_metric(item, pattern)
        # The rows of a loss are on one scale already; constraints need not be.
        if not c.has_constraints or _equilibrate(item, pattern) < _SETTLED:
            break
        if not count:
            scale_geometrically(item, pattern, c.eps)
    assign(columns, SCALE, 1.0, columns, METRIC)


@subroutine
def _equilibrate(item: Item, pattern: Pattern) -> float:
    """A pass of Sinkhorn's iteration on the squared entries, into SCALE. Returns how unevenly it moves the metric."""
    columns = item.columns
    erase(columns, SCALE)
    for j in range(item.m):
        add_squares(item.values, pattern, np.uint64(j), 1 / item.rows[METRIC, j], columns, SCALE)
    logs = squares = count = 0.0
    for k in range(item.n):
        if columns[SCALE, k] > 0:
            change = math.log(columns[SCALE, k] / columns[METRIC, k])
            logs, squares, count = logs + change, squares + change * change, count + 1
    mean = logs / max(count, 1.0)
    assign(columns, SCALE, math.exp(-mean), columns, SCALE)  # else they would drift away from the empty columns
    return math.sqrt(max(squares / max(count, 1.0) - mean * mean, 0.0))


@subroutine
def _finite(value: float) -> float:
    return abs(value) if abs(value) < INF else 0.0


@subroutine
def _smaller(first: float, second: float) -> float:
    """0 stands for unknown."""
    return second if first == 0 or 0 < second < first else first


@subroutine
def first_balance(item: Item, c: Any) -> None:
    """A rough ‖y* − y⁰‖/‖x* − x⁰‖ in the metrics, from the cold start, as in `schedules/_balance.py`."""
    m, n, h, J = item.m, item.n, item.h, item.J
    x_size = y_allowed = y_needed = 0.0
    for j in range(m):
        image, width, metric = item.rows[SLOPE, j], _finite(J[UPPER, j] - J[LOWER, j]) / 2, item.rows[METRIC, j]
        travel = _smaller(_finite(image - J[LEFT, j]), _finite(image - J[RIGHT, j]))
        if J[CURVATURE, j] == LOGISTIC_MARK:
            travel = 2.0
        elif J[CURVATURE, j] < 0:
            travel, width = 1.0, J[SECOND, j] * math.sqrt(J[FIRST, j] + 1)
        elif J[CURVATURE, j] > 0:
            width = _smaller(width, travel / J[CURVATURE, j])
        x_size, y_allowed = x_size + travel * travel / metric, y_allowed + metric * width * width
    least, most = c.ridge, c.ridge
    if c.ridge == 0:
        least, room = INF, 0.0
        for k in range(n):
            scale = item.columns[SCALE, k]
            y_needed += (_finite(h[LEFT, k]) ** 2 + _finite(h[RIGHT, k]) ** 2) / (2 * scale)
            room += scale * _finite(h[UPPER, k] - h[LOWER, k]) ** 2 / 4
            least, most = min(least, h[CURVATURE, k] / scale), most + h[CURVATURE, k] / (scale * n)
        x_size = x_size if x_size > 0 else room
    x_size *= min(1.0, n / max(m, 1))
    y_size = math.sqrt(y_needed) + math.sqrt(max(0.0, 1 - n / max(m, 1)) * y_allowed)
    y_size = _smaller(y_size, math.sqrt(y_allowed)) if y_size + most > 0 else math.sqrt(y_allowed)
    estimate = _SHARE * y_size / math.sqrt(x_size) if x_size > 0 else 0.0
    # A free column has no curvature, so beside one the balance may fall below that of the others.
    least = least if c.free < 0 else 0.0
    c.balance = estimate + least if estimate > 0 else most
    if not 0 < c.balance < INF:
        c.balance = 1.0
    c.least_balance, c.most_balance = max(least, c.balance * _LOWEST), c.balance * _HIGHEST
