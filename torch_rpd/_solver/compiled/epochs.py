"""The steps between two checks: Algorithm 1 on the working set, in a fresh order each epoch.

For h = λ/2·‖x‖² + linear, a step is lazy. With V = ∇h*(−z) and x = V + σ·U, the primal step only multiplies σ by
η/(η + λ), and x̄ = V + (1 − λ/w)·σ·U. A step then costs the nonzeros of its row, and at w = λ it does not need U.
"""

import math
from typing import Any

import numpy as np

from ..._kernels.cpu.batch import load_family
from ..._kernels.cpu.compiling import inlined, subroutine
from ..._kernels.cpu.entropic import solve_exponential, solve_sigmoid
from ..._kernels.cpu.lanes import prefetch, vectorised
from ..._kernels.cpu.primal import METRIC as WORK_METRIC
from ..._kernels.cpu.primal import Z, family_step, quadratic_step, set_primal_step
from ..._kernels.cpu.rows import Pattern, add_row, add_row_pair, prefetch_rows, row_dot, row_dot_pair
from ..._kernels.cpu.separable import LOGISTIC_MARK
from ..._kernels.cpu.vectors import assign, erase
from ...functions._terms.packed import CURVATURE, KINK, LEFT, LOWER, RIGHT, UPPER
from .memory import EXTRAPOLATED, METRIC, POINT, RECORD_LENGTH, SLOPE, SPARE, TOTAL, Item

# A row's record fills one cache line. It holds y and its bounds as distances from the kink. An entropic row keeps
# its mark in INVERSE, and a logistic one the logit of its share in BELOW.
AWAY, STEP, LEFT_SLOPE, RIGHT_SLOPE, INVERSE, BELOW, ABOVE, LAG = range(RECORD_LENGTH)
V, U = np.arange(2)
_AHEAD = 6
# A matrix of fewer entries stays in cache without help.
_CACHED = 2**15


@subroutine
def _set_block_steps(item: Item, pattern: Pattern, c: Any) -> None:
    """Gershgorin's bound for each block of the working set: τ_j·w = Σ_c |A_jc|·Σ_k |A_kc|/M_c."""
    if pattern is not None:
        (indptr, indices), values, columns = pattern, item.values[0], item.columns
        for first in range(0, c.members, c.block):
            block = item.order[first : min(first + c.block, c.members)]
            erase(columns, SPARE)
            for j in block:
                for k in range(indptr[j], indptr[j + 1]):
                    columns[SPARE, indices[k]] += abs(values[k]) / columns[METRIC, indices[k]]
            for j in block:
                total = 0.0
                for k in range(indptr[j], indptr[j + 1]):
                    total += abs(values[k]) * columns[SPARE, indices[k]]
                item.records[j, STEP] = max(total, item.rows[METRIC, j]) / c.balance


@vectorised(lanes=4)
def _enter_lazy(work: Any, columns: Any, h: Any, inverse_ridge: Any) -> None:
    work[V] = h[KINK] + (columns[SLOPE] - h[RIGHT]) * inverse_ridge
    work[U] = columns[POINT] - work[V]


@vectorised(lanes=4)
def _leave_lazy(work: Any, columns: Any, h: Any, ridge: Any) -> None:
    columns[SLOPE] = h[RIGHT] + ridge * (work[V] - h[KINK])
    columns[POINT] = work[V] + work[U]


@vectorised(lanes=4)
def _close_lazy_epoch(work: Any, columns: Any, sigma: Any) -> None:
    work[U] *= sigma
    columns[TOTAL] += work[V] + work[U]


@vectorised(lanes=4)
def _close_epoch(columns: Any) -> None:
    columns[TOTAL] += columns[POINT]


@subroutine
def open_round(item: Item, pattern: Pattern, c: Any) -> None:
    """Lay out the working set and the columns as the steps read them."""
    n, J, rows, work, columns = item.n, item.J, item.rows, item.work, item.columns
    if c.block > 1:
        _shuffle(item.order, c.members, 1, c)  # neighbouring rows tend to be alike, which makes for poor blocks
        _set_block_steps(item, pattern, c)
    inverse_balance = 1 / c.balance
    for j in item.order[: c.members]:
        record, kink = item.records[j], J[KINK, j]
        if c.block == 1:
            record[STEP] = rows[METRIC, j] * inverse_balance
        record[AWAY], record[LAG] = rows[POINT, j] - kink, rows[TOTAL, j]
        record[LEFT_SLOPE], record[RIGHT_SLOPE] = J[LEFT, j], J[RIGHT, j]
        record[BELOW], record[ABOVE] = J[LOWER, j] - kink, J[UPPER, j] - kink
        record[INVERSE] = 1 / (record[STEP] + J[CURVATURE, j]) if J[CURVATURE, j] >= 0 else J[CURVATURE, j]
        if J[CURVATURE, j] == LOGISTIC_MARK:
            share = -J[LEFT, j] * rows[POINT, j] / J[RIGHT, j]
            record[BELOW] = math.log(share / (1 - share))
    if c.ridge > 0:
        _enter_lazy(n, work, columns, item.h, 1 / c.ridge)
        if c.free >= 0:
            work[V, c.free], work[U, c.free] = columns[EXTRAPOLATED, c.free], 0
    else:
        load_family(work, item.h)
        assign(work, np.int64(Z), -1.0, columns, SLOPE)
        assign(work, np.int64(WORK_METRIC), 1.0, columns, METRIC)
        set_primal_step(n, work, _block_count(c) * c.balance)


@subroutine
def close_round(item: Item, c: Any) -> None:
    J, rows, columns = item.J, item.rows, item.columns
    for j in item.order[: c.members]:
        record = item.records[j]
        y = record[AWAY] + J[KINK, j]
        if J[KINK, j] != 0:
            y = J[LOWER, j] if record[AWAY] == record[BELOW] else J[UPPER, j] if record[AWAY] == record[ABOVE] else y
        rows[POINT, j], rows[TOTAL, j] = y, record[LAG]
    if c.ridge > 0:
        free = max(c.free, 0)
        x, slope = columns[POINT, free], columns[SLOPE, free]
        _leave_lazy(item.n, item.work, columns, item.h, c.ridge)
        if c.free >= 0:
            columns[POINT, free], columns[SLOPE, free], columns[EXTRAPOLATED, free] = x, slope, item.work[V, free]
    else:
        assign(columns, SLOPE, -1.0, item.work, np.int64(Z))


@inlined
def _block_count(c: Any) -> int:
    return max(1, -(-c.members // c.block))


@subroutine
def _shuffle(order: np.ndarray, count: int, block: int, c: Any) -> None:
    """Permute the whole blocks among the first `count` entries."""
    random = c.random
    for last in range(count // block - 1, 0, -1):
        random = random * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        other = ((random >> np.uint64(32)) * np.uint64(last + 1)) >> np.uint64(32)
        first, second = np.uint64(last * block), other * np.uint64(block)
        if block == 1:
            order[first], order[second] = order[second], order[first]
            continue
        for k in range(np.uint64(block)):
            order[first + k], order[second + k] = order[second + k], order[first + k]
    c.random = random


@subroutine
def _entropic_step(record: np.ndarray, image: float) -> float:
    first, weight, y = record[LEFT_SLOPE], record[RIGHT_SLOPE], record[AWAY]
    c, pull = record[STEP] * weight, record[STEP] * y + image
    if record[INVERSE] != LOGISTIC_MARK:
        return weight * (solve_exponential(c, pull + c * first) - first)
    # One step of Halley's method from the old logit leaves an error of the cube of the move.
    share = -first * y / weight
    bend, residual = c * share * (1 - share), record[BELOW] + first * image
    move = residual * (1 + bend) / ((1 + bend) ** 2 - residual * bend * (0.5 - share))
    if abs(move) < 0.5 and abs(residual) < 1 + bend:
        record[BELOW] -= move
        return -first * weight / (1 + math.exp(-record[BELOW]))
    share = solve_sigmoid(c, -first * pull)
    record[BELOW] = -first * pull - c * share
    return -first * weight * share


@inlined
def _dual_step(record: np.ndarray, image: float, time: float) -> float:
    """Update y_j, given <A_j, x̄>, and return its change."""
    before = record[AWAY]
    if record[INVERSE] < 0:
        after = _entropic_step(record, image)
    else:
        pull = record[STEP] * before + image
        slope = min(max(pull, record[LEFT_SLOPE]), record[RIGHT_SLOPE])
        after = min(max((pull - slope) * record[INVERSE], record[BELOW]), record[ABOVE])
    record[AWAY] = after
    record[LAG] += time * (after - before)
    return after - before


@inlined
def _look_ahead(values: np.ndarray, pattern: Pattern, records: np.ndarray, order: np.ndarray, k: int) -> None:
    if values.size > _CACHED and k + 2 * _AHEAD < len(order):
        soon, later = order[np.uint64(k + _AHEAD)], order[np.uint64(k + 2 * _AHEAD)]
        prefetch_rows(values, pattern, soon, later)
        prefetch(records, later * RECORD_LENGTH)


@subroutine
def _lazy_epoch(item: Item, pattern: Pattern, c: Any) -> None:
    values, work, records, order, columns = item.values, item.work, item.records, item.order[: c.members], item.columns
    p, free, inverse_ridge = max(c.members, 1), c.free, 1 / c.ridge
    pull = min(c.ridge / c.balance, 1.0)
    reach, decay, sigma = 1 - pull, 1 / (1 + pull / p), 1.0
    time, tick, growth, inverse_sigma = c.since_restart, 1 / p, 1 / decay, 1.0
    # The free coordinate takes ordinary steps. Its place in V holds its x̄, and lends itself to catch its part of a row.
    at = max(free, 0)
    x, slope, rate = columns[POINT, at], columns[SLOPE, at], 1 / (c.balance * columns[METRIC, at])
    for k in range(len(order)):
        _look_ahead(values, pattern, records, order, k)
        j = order[k]
        if reach == 0:
            image = row_dot(values, pattern, j, work, V)
        else:
            image, lagging = row_dot_pair(values, pattern, j, work, V, U)
            image += reach * sigma * lagging
        change = _dual_step(records[j], image, time)
        if change != 0:
            if free >= 0:
                work[V, at] = 0
            if reach == 0:
                add_row(values, pattern, j, -change * inverse_ridge, work, V)
            else:
                change *= inverse_ridge
                add_row_pair(values, pattern, j, work, V, -change, U, change * inverse_sigma)
            if free >= 0:
                slope, work[U, at] = slope + c.ridge * work[V, at], 0
        if free >= 0:
            x += tick * rate * slope
            work[V, at] = x + rate * slope
        time, sigma, inverse_sigma = time + tick, sigma * decay, inverse_sigma * growth
    total = columns[TOTAL, at]
    _close_lazy_epoch(item.n, work, columns, sigma if reach != 0 else 0.0)
    if free >= 0:
        columns[POINT, at], columns[SLOPE, at], columns[TOTAL, at] = x, slope, total + x


@subroutine
def _full_epoch(item: Item, pattern: Pattern, c: Any) -> None:
    values, work, records, order, columns = item.values, item.work, item.records, item.order[: c.members], item.columns
    n, p, block, is_quadratic = item.n, _block_count(c), c.block, c.is_quadratic
    time, tick = c.since_restart, 1 / p
    for first in range(0, p * block, block):
        for k in range(first, min(first + block, len(order))):
            _look_ahead(values, pattern, records, order, k)
            j = order[k]
            change = _dual_step(records[j], row_dot(values, pattern, j, columns, EXTRAPOLATED), time)
            if change != 0:
                add_row(values, pattern, j, change, work, Z)
        if is_quadratic:
            quadratic_step(n, work, columns, columns, float(p), None)
        else:
            family_step(n, work, columns, columns, float(p), None)
        time += tick
    _close_epoch(n, columns)


@subroutine
def take_epoch(item: Item, pattern: Pattern, c: Any) -> None:
    _shuffle(item.order, c.members, c.block, c)
    if c.ridge > 0:
        _lazy_epoch(item, pattern, c)
    else:
        _full_epoch(item, pattern, c)
    c.since_restart += 1
    c.in_all += 1
    c.steps += _block_count(c)
