"""What the CPU does at a check: it measures points, keeps the best, restarts, and finds the rows that are pinned."""

import math
from typing import Any

import numpy as np

from ..._kernels.cpu.compiling import Vector, inlined, optional_routine, routine, share
from ..._kernels.cpu.lanes import larger, vectorised, where
from ..._kernels.cpu.matrix import multiply, multiply_pair, multiply_squares, subtract_adjoint
from ..._kernels.cpu.measure import Fields, both_sums, certify, error_of, repaired
from ..._kernels.cpu.primal import X_BAR
from ..._kernels.cpu.sides import INVERSE_NORM, METRIC, POINT, PROX, SLOPE, SPARE, assign, erase, prox, value
from ..._kernels.cpu.terms import call_resolve_entry
from ..._problem.certificate import Sums, smooth_noise, with_smooth_part
from ..._problem.solution import RUNNING
from ...functions._terms.packed import CURVATURE, KINK, LEFT, LOWER, RIGHT, UPPER
from ..control import LAST, MEAN, NOTHING, Candidate, Control, Controls
from ..loop import is_acceptable
from ..rules import UNMOVED, squared_allowance
from .factored import restart_lines, show_points
from .memory import ANCHOR, EARLIER_IMAGE, Q_DIAGONAL, RIVAL, RIVAL_SLOPE, SCALE, TOTAL, WHOLE_SLOPE, Item

INF = math.inf
share(is_acceptable)


@vectorised(lanes=4, sums=2)
def _distances(slots: Any, point: Any) -> tuple:
    step, travel = slots[PROX] - slots[point], slots[point] - slots[ANCHOR]
    return slots[METRIC] * step * step, slots[METRIC] * travel * travel


@optional_routine
def warm_prox(item: Item, point: int, slope: int, balance: float, is_first: bool) -> None:
    """`prox` of J, begun at the solutions of the last steps."""
    rows, table = item.y.slots, item.y.table
    for j in range(item.y.size):
        row, t = item.general_rows[j], balance * rows[METRIC, j]
        pull, share = t * rows[point, j] + rows[slope, j], math.nan if is_first else row.share
        rows[PROX, j] = call_resolve_entry(item.resolve_entry, table[0, j], table[1, j], pull, t, share, row.logit)[0]


@vectorised(lanes=4, sums=2, maxima=1)
def _subtract_gradient(columns: Any, point: Any, slope: Any) -> tuple:
    """WHOLE_SLOPE comes as Qx."""
    x, gradient = columns[point], columns[WHOLE_SLOPE]
    columns[WHOLE_SLOPE] = columns[slope] - gradient
    return x * gradient, columns[Q_DIAGONAL] * x * x, abs(gradient * columns[INVERSE_NORM])


@routine
def _certify(item: Item, c: Control, point: int, slope: int) -> tuple[Sums, Sums, Fields]:
    product = squares = size = 0.0
    if item.Q.m:
        multiply(item.Q, item.x.slots, WHOLE_SLOPE, item.x.slots, point)
        product, squares, size = _subtract_gradient(item.x.size, item.x.slots, point, slope)
    x, y = both_sums(item.x, item.y, (point, WHOLE_SLOPE if item.Q.m else slope), (point, slope), c.known)
    x, noise = with_smooth_part(x, product / 2, product, size), smooth_noise(squares, c.known)
    return x, y, certify(item.x, item.y, point, slope, x, y, c.most_objective, c.known, noise)


@routine
def _measure_point(item: Item, c: Control, found: Candidate, point: int, slope: int) -> None:
    (x, y, fields), w = _certify(item, c, point, slope), c.balance
    found.objective, found.x_size = fields[0], math.sqrt(x.squares / c.known.columns)
    found.error = found.estimate = error_of(fields)
    if c.can_repair and fields[3] <= c.tol:
        found.estimate = error_of(repaired(item.A, item.x, item.y, point, slope, x, y, fields, c.free, c.known))
    if c.has_factor:
        return
    prox(item.x, point, slope, w)
    if item.resolve_entry and not c.has_fixed_blocks:
        warm_prox(item, point, slope, 1 / w, c.in_all == 0)
    else:
        prox(item.y, point, slope, 1 / w)
    x_step, found.x_travel = _distances(item.x.size, item.x.slots, point)
    y_step, found.y_travel = _distances(item.y.size, item.y.slots, point)
    found.x_step, found.y_step = x_step * w * w, y_step / (w * w)


@vectorised(lanes=4)
def _mean_of_rows(rows: Any, inverse_time: Any) -> None:
    rows[SPARE] = -inverse_time * rows[TOTAL]
    rows[RIVAL] = rows[POINT] + rows[SPARE]


@routine
def measure(item: Item, controls: Controls) -> None:
    c, m, n, rows, columns = controls[0], item.y.size, item.x.size, item.y.slots, item.x.slots
    if c.has_factor:
        show_points(item, c)
    if c.rival == NOTHING:
        if c.round_epochs > 0 and not c.has_factor:
            multiply(item.A, rows, SLOPE, columns, POINT)
    elif not (c.has_factor and c.rival == MEAN):
        is_mean = c.rival == MEAN
        assign(n, columns, RIVAL, 1 / c.since_restart if is_mean else 0.0, TOTAL)
        _mean_of_rows(m, rows, 1 / c.since_restart if is_mean else 0.0)
        value(item.x, RIVAL, RIVAL)
        value(item.y, RIVAL, RIVAL)
        assign(n, columns, RIVAL_SLOPE, 1.0, SLOPE)
        subtract_adjoint(item.A, columns, RIVAL_SLOPE, rows, SPARE)
        multiply_pair(item.A, rows, (SLOPE, RIVAL_SLOPE), columns, (POINT, RIVAL))
    _measure_point(item, c, c.last, POINT, SLOPE)
    if c.rival != NOTHING and not c.last.estimate <= c.tol:
        _measure_point(item, c, c.other, RIVAL, RIVAL_SLOPE)


@routine
def load_point(item: Item, given: tuple[Vector, Vector], point: int, slope: int, is_single: bool) -> None:
    """x and y, perhaps rounded to float32, moved into the domains, with fresh products."""
    for side, stored in ((item.x, given[0]), (item.y, given[1])):
        for k in range(side.size):
            side.slots[point, k] = np.float32(stored[k]) if is_single else stored[k]
        value(side, point, point)
    multiply(item.A, item.y.slots, slope, item.x.slots, point)
    erase(item.x.size, item.x.slots, slope)
    subtract_adjoint(item.A, item.x.slots, slope, item.y.slots, point)


@routine
def _final_fields(item: Item, c: Control, given: tuple[Vector, Vector]) -> Fields:
    """Of the point as the caller will get it."""
    load_point(item, given, RIVAL, RIVAL_SLOPE, c.known.eps > 1e-10)
    x, y, fields = _certify(item, c, RIVAL, RIVAL_SLOPE)
    return (
        repaired(item.A, item.x, item.y, RIVAL, RIVAL_SLOPE, x, y, fields, c.free, c.known) if c.can_repair else fields
    )


@inlined
def _store(item: Item, x: np.ndarray, y: np.ndarray, is_single: bool) -> None:
    for given, stored in ((x, item.best_x), (y, item.best_y)):
        for k in range(len(stored)):
            stored[k] = np.float32(given[k]) if is_single else given[k]


@inlined
def _store_fields(item: Item, c: Any, fields: Fields) -> None:
    for k in range(len(item.certificate)):
        item.certificate[k] = fields[k]
    c.final_error = error_of(fields)


@routine
def keep(item: Item, controls: Controls) -> None:
    c = controls[0]
    if c.keeps != NOTHING:
        point = POINT if c.keeps == LAST else RIVAL
        _store(item, item.x.slots[point], item.y.slots[point], c.known.eps > 1e-10)
    if c.is_ending:
        _store_fields(item, c, _final_fields(item, c, (item.best_x, item.best_y)))


@routine
def offer(item: Item, c: Control, point: tuple[Vector, Vector]) -> bool:
    """`Backend.offer` for one item."""
    fields = _final_fields(item, c, point)
    if not is_acceptable(error_of(fields), c):
        return False
    _store(item, point[0], point[1], c.known.eps > 1e-10)
    _store_fields(item, c, fields)
    return True


@vectorised(lanes=4)
def _floor_metric(columns: Any, h: Any, balance: Any) -> None:
    columns[METRIC] = metric = larger(columns[SCALE], h[CURVATURE] / balance)
    columns[SPARE] = where(metric > 0, 1 / metric, 0)


@vectorised(lanes=4)
def _take_metric(rows: Any) -> None:
    rows[METRIC] = where(rows[SPARE] > 0, rows[SPARE], rows[METRIC])  # any step suits an empty row


@vectorised(lanes=4, sums=1)
def _movement(rows: Any) -> Any:
    move = rows[SLOPE] - rows[EARLIER_IMAGE]
    return where(rows[METRIC] > 0, move * move / rows[METRIC], 0)


@vectorised(lanes=4)
def _mark_family(rows: Any, J: Any, typical: Any, caution: Any) -> None:
    """SPARE > 0 where <A_j, x> lies deeper inside ∂J_j(y_j) than it is likely to move."""
    y, kink = rows[POINT], J[KINK]
    image = rows[SLOPE] - J[CURVATURE] * (y - kink)
    below = where(y <= J[LOWER], -INF, where(y <= kink, J[LEFT], J[RIGHT]))
    above = where(y >= J[UPPER], INF, where(y >= kink, J[RIGHT], J[LEFT]))
    margin, move = -larger(below - image, image - above), rows[SLOPE] - rows[EARLIER_IMAGE]
    rows[SPARE] = margin * abs(margin) - squared_allowance(move, rows[METRIC], typical, caution)


@vectorised(lanes=4)
def _pose_trial(rows: Any, typical: Any, caution: Any, sign: Any) -> None:
    reach = squared_allowance(rows[SLOPE] - rows[EARLIER_IMAGE], rows[METRIC], typical, caution).sqrt()
    rows[RIVAL_SLOPE] = rows[SLOPE] + sign * where(rows[SLOPE] < 0, -reach, reach)


@vectorised(lanes=4)
def _mark_unmoved(rows: Any, balance: Any, level: Any) -> None:
    rounding = level * (abs(rows[POINT]) + abs(rows[RIVAL_SLOPE]) * balance / rows[METRIC])
    rows[SPARE] = where(abs(rows[PROX] - rows[POINT]) <= rounding, rows[SPARE], 0)


@routine
def _choose_working_set(item: Item, c: Control) -> None:
    m, rows, edges = item.y.size, item.y.slots, item.edges
    erase(m, rows, SPARE)
    if c.caution < INF:
        typical = _movement(m, rows) / c.known.rows
        if item.y.is_family:
            _mark_family(m, rows, item.y.table, typical, c.caution)
        else:
            assign(m, rows, SPARE, 1.0, METRIC)
            for sign in (1.0, -1.0):
                _pose_trial(m, rows, typical, c.caution, sign)
                prox(item.y, POINT, RIVAL_SLOPE, 1 / c.balance)
                _mark_unmoved(m, rows, c.balance, UNMOVED * c.iteration_eps)
    assign(m, rows, EARLIER_IMAGE, 1.0, SLOPE)
    members = taken = 0
    for block in range(len(item.order)):
        low, high, is_pinned = block, block + 1, True
        if len(edges):
            low, high = edges[block], edges[block + 1]
        for j in range(low, high):
            is_pinned &= rows[SPARE, j] > 0
        item.order[members] = block
        members, taken = members + (not is_pinned), taken + (high - low) * (not is_pinned)
    if m and not members:
        item.order[0], members, taken = 0, 1, edges[1] if len(edges) else 1  # x moves only in a step
    c.members, c.share = members, taken / m if m else 1.0


@routine
def restart(item: Item, controls: Controls) -> None:
    c = controls[0]
    if c.status != RUNNING:
        return
    if c.restarts_from != NOTHING:
        for side in (item.x, item.y):
            if c.restarts_from == MEAN:
                assign(side.size, side.slots, POINT, 1.0, RIVAL)
                assign(side.size, side.slots, SLOPE, 1.0, RIVAL_SLOPE)
            assign(side.size, side.slots, ANCHOR, 1.0, POINT)
            erase(side.size, side.slots, TOTAL)
        if c.restarts_from == MEAN:
            assign(item.x.size, item.x.slots, X_BAR, 1.0, POINT)
    if c.is_factored:
        c.members, c.share = 1, 1.0
        if c.has_factor:
            restart_lines(item, c)
        return
    if c.needs_metric:
        _floor_metric(item.x.size, item.x.slots, item.x.table, c.balance)
        erase(item.y.size, item.y.slots, SPARE)
        multiply_squares(item.A, item.y.slots, SPARE, item.x.slots, SPARE)
        _take_metric(item.y.size, item.y.slots)
    _choose_working_set(item, c)
