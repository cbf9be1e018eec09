"""What the CPU does at a check: it measures points, keeps the best, restarts, and finds the rows that are pinned."""

import math
from typing import Any

import numpy as np

from .._formulas.certificate import Sums, is_useful_start, smooth_noise, with_smooth_part
from .._formulas.elementwise import INF
from .._formulas.pieces import Param
from .._formulas.status import RUNNING
from .._native.annotations import Vector
from .._native.lanes import larger, vectorised, where
from .._native.routines import inlined, routine
from .._rules.control import LAST, MEAN, NOTHING, Candidate, Control, Controls
from .._rules.stopping import is_acceptable
from .._rules.working_set import UNMOVED, squared_allowance
from .factored.steps import restart_factored, show_points
from .linalg.matrix import multiply, multiply_pair, multiply_squares, subtract_adjoint
from .measure import Fields, both_sums, certify, error_of, repaired
from .sides import Slot, assign, erase, prox, value
from .state import Columns, Rows, Solver, SolverState
from .terms import call_resolve_entry


@vectorised(sums=2)
def _distances(slots: Any, point: Any) -> tuple:
    step, travel = slots[Slot.PROX] - slots[point], slots[point] - slots[Solver.ANCHOR]
    return slots[Slot.METRIC] * step * step, slots[Slot.METRIC] * travel * travel


@routine
def warm_prox(item: SolverState, point: int, slope: int, balance: float, is_first: bool) -> None:
    """`prox` of J, begun at the solutions of the last steps."""
    rows, table = item.y.slots, item.y.table
    for j in range(item.y.size):
        row, t = item.general_rows[j], balance * rows[Slot.METRIC, j]
        pull, share = t * rows[point, j] + rows[slope, j], math.nan if is_first else row.saved
        rows[Slot.PROX, j] = call_resolve_entry(
            item.resolve_entry, table[0, j], table[1, j], pull, t, share, row.also_saved
        )[0]


@vectorised(sums=3, maxima=1)
def _subtract_gradient(columns: Any, point: Any, slope: Any) -> tuple:
    """WHOLE_SLOPE comes as Qx."""
    x, gradient = columns[point], columns[Columns.WHOLE_SLOPE]
    columns[Columns.WHOLE_SLOPE] = columns[slope] - gradient
    diagonal = columns[Columns.Q_DIAGONAL]
    return x * gradient, diagonal * x * x, diagonal, abs(gradient * columns[Slot.INVERSE_NORM])


@routine
def _certify(item: SolverState, c: Control, point: int, slope: int) -> tuple[Sums, Sums, Fields]:
    product = squares = trace = size = 0.0
    if item.Q.m:
        multiply(item.Q, item.x.slots, Columns.WHOLE_SLOPE, item.x.slots, point)
        product, squares, trace, size = _subtract_gradient(item.x.size, item.x.slots, point, slope)
    x, y = both_sums(item.x, item.y, (point, Columns.WHOLE_SLOPE if item.Q.m else slope), (point, slope), c.known)
    x, noise = with_smooth_part(x, product / 2, product, size), smooth_noise(squares, trace, x, c.known)
    return x, y, certify(item.x, item.y, point, slope, x, y, c.stopping.most_objective, c.known, noise)


@routine
def is_start_useful(item: SolverState, c: Control) -> bool:
    """The start is in POINT, and `most_objective` is still the cold one."""
    x, y, fields = _certify(item, c, Slot.POINT, Slot.SLOPE)
    return is_useful_start(error_of(fields), fields[0], c.stopping.most_objective, x, y, c.known)


@routine
def _measure_point(item: SolverState, c: Control, found: Candidate, point: int, slope: int) -> None:
    (x, y, fields), w = _certify(item, c, point, slope), c.balance.value
    found.objective, found.x_size = fields[0], math.sqrt(x.squares / c.known.columns)
    found.error = found.estimate = error_of(fields)
    if c.problem.can_repair and fields[3] <= c.stopping.tol:
        found.estimate = error_of(repaired(item.A, item.x, item.y, point, slope, x, y, fields, c.problem.free, c.known))
    if c.factor.is_made:
        return
    prox(item.x, point, slope, w)
    if item.resolve_entry and not c.problem.has_fixed_blocks:
        warm_prox(item, point, slope, 1 / w, c.work.sweeps == 0)
    else:
        prox(item.y, point, slope, 1 / w)
    x_step, found.x_travel = _distances(item.x.size, item.x.slots, point)
    y_step, found.y_travel = _distances(item.y.size, item.y.slots, point)
    found.x_step, found.y_step = x_step * w * w, y_step / (w * w)


@vectorised()
def _mean_of_rows(rows: Any, inverse_time: Any) -> None:
    rows[Slot.SPARE] = -inverse_time * rows[Solver.TOTAL]
    rows[Solver.CANDIDATE] = rows[Slot.POINT] + rows[Slot.SPARE]


@routine
def measure(item: SolverState, controls: Controls) -> None:
    c, m, n, rows, columns = controls[0], item.y.size, item.x.size, item.y.slots, item.x.slots
    if c.factor.is_made:
        show_points(item, c)
    if c.restart.candidate == NOTHING:
        if c.round.sweeps > 0 and not c.factor.is_made:
            multiply(item.A, rows, Slot.SLOPE, columns, Slot.POINT)
    elif not (c.factor.is_made and c.restart.candidate == MEAN):
        is_mean = c.restart.candidate == MEAN
        assign(n, columns, Solver.CANDIDATE, 1 / c.restart.sweeps if is_mean else 0.0, Solver.TOTAL)
        _mean_of_rows(m, rows, 1 / c.restart.sweeps if is_mean else 0.0)
        value(item.x, Solver.CANDIDATE, Solver.CANDIDATE)
        value(item.y, Solver.CANDIDATE, Solver.CANDIDATE)
        assign(n, columns, Solver.CANDIDATE_SLOPE, 1.0, Slot.SLOPE)
        subtract_adjoint(item.A, columns, Solver.CANDIDATE_SLOPE, rows, Slot.SPARE)
        multiply_pair(item.A, rows, (Slot.SLOPE, Solver.CANDIDATE_SLOPE), columns, (Slot.POINT, Solver.CANDIDATE))
    _measure_point(item, c, c.last, Slot.POINT, Slot.SLOPE)
    if c.restart.candidate != NOTHING and not c.last.estimate <= c.stopping.tol:
        _measure_point(item, c, c.other, Solver.CANDIDATE, Solver.CANDIDATE_SLOPE)


@routine
def load_point(item: SolverState, given: tuple[Vector, Vector], point: int, slope: int, is_single: bool) -> None:
    """x and y, perhaps rounded to float32, moved into the domains, with fresh products."""
    for side, stored in ((item.x, given[0]), (item.y, given[1])):
        for k in range(side.size):
            side.slots[point, k] = np.float32(stored[k]) if is_single else stored[k]
        value(side, point, point)
    multiply(item.A, item.y.slots, slope, item.x.slots, point)
    erase(item.x.size, item.x.slots, slope)
    subtract_adjoint(item.A, item.x.slots, slope, item.y.slots, point)


@routine
def _final_fields(item: SolverState, c: Control, given: tuple[Vector, Vector]) -> Fields:
    """Of the point as the caller will get it."""
    load_point(item, given, Solver.CANDIDATE, Solver.CANDIDATE_SLOPE, c.known.eps > 1e-10)
    x, y, fields = _certify(item, c, Solver.CANDIDATE, Solver.CANDIDATE_SLOPE)
    return (
        repaired(
            item.A, item.x, item.y, Solver.CANDIDATE, Solver.CANDIDATE_SLOPE, x, y, fields, c.problem.free, c.known
        )
        if c.problem.can_repair
        else fields
    )


@inlined
def _store(item: SolverState, x: np.ndarray, y: np.ndarray, is_single: bool) -> None:
    for given, stored in ((x, item.best_x), (y, item.best_y)):
        for k in range(len(stored)):
            stored[k] = np.float32(given[k]) if is_single else given[k]


@inlined
def _store_fields(item: SolverState, c: Any, fields: Fields) -> None:
    for k in range(len(item.certificate)):
        item.certificate[k] = fields[k]
    c.stopping.final_error = error_of(fields)


@routine
def keep(item: SolverState, controls: Controls) -> None:
    c = controls[0]
    if c.stopping.keeps != NOTHING:
        point = Slot.POINT if c.stopping.keeps == LAST else Solver.CANDIDATE
        _store(item, item.x.slots[point], item.y.slots[point], c.known.eps > 1e-10)
    if c.stopping.is_ending:
        _store_fields(item, c, _final_fields(item, c, (item.best_x, item.best_y)))


@routine
def offer(item: SolverState, c: Control, point: tuple[Vector, Vector]) -> bool:
    """`Backend.offer` for one item."""
    fields = _final_fields(item, c, point)
    if not is_acceptable(error_of(fields), c.stopping.tol, c.stopping.best_error, c.known.eps):
        return False
    _store(item, point[0], point[1], c.known.eps > 1e-10)
    _store_fields(item, c, fields)
    return True


@vectorised()
def _floor_metric(columns: Any, h: Any, balance: Any) -> None:
    columns[Slot.METRIC] = metric = larger(columns[Columns.SCALE], h[Param.CURVATURE] / balance)
    columns[Slot.SPARE] = where(metric > 0, 1 / metric, 0)


@vectorised()
def _take_metric(rows: Any) -> None:
    rows[Slot.METRIC] = where(rows[Slot.SPARE] > 0, rows[Slot.SPARE], rows[Slot.METRIC])  # any step suits an empty row


@vectorised(sums=1)
def _movement(rows: Any) -> Any:
    move = rows[Slot.SLOPE] - rows[Rows.EARLIER_IMAGE]
    return where(rows[Slot.METRIC] > 0, move * move / rows[Slot.METRIC], 0)


@vectorised()
def _mark_family(rows: Any, J: Any, typical: Any, margin: Any) -> None:
    """SPARE > 0 where <A_j, x> lies deeper inside ∂J_j(y_j) than it is likely to move."""
    y, kink = rows[Slot.POINT], J[Param.KINK]
    image = rows[Slot.SLOPE] - J[Param.CURVATURE] * (y - kink)
    below = where(y <= J[Param.LOWER], -INF, where(y <= kink, J[Param.LEFT], J[Param.RIGHT]))
    above = where(y >= J[Param.UPPER], INF, where(y >= kink, J[Param.RIGHT], J[Param.LEFT]))
    depth, move = -larger(below - image, image - above), rows[Slot.SLOPE] - rows[Rows.EARLIER_IMAGE]
    rows[Slot.SPARE] = depth * abs(depth) - squared_allowance(move, rows[Slot.METRIC], typical, margin)


@vectorised()
def _pose_trial(rows: Any, typical: Any, margin: Any, sign: Any) -> None:
    reach = squared_allowance(rows[Slot.SLOPE] - rows[Rows.EARLIER_IMAGE], rows[Slot.METRIC], typical, margin).sqrt()
    rows[Solver.CANDIDATE_SLOPE] = rows[Slot.SLOPE] + sign * where(rows[Slot.SLOPE] < 0, -reach, reach)


@vectorised()
def _mark_unmoved(rows: Any, balance: Any, level: Any) -> None:
    rounding = level * (abs(rows[Slot.POINT]) + abs(rows[Solver.CANDIDATE_SLOPE]) * balance / rows[Slot.METRIC])
    rows[Slot.SPARE] = where(abs(rows[Slot.PROX] - rows[Slot.POINT]) <= rounding, rows[Slot.SPARE], 0)


@routine
def _choose_working_set(item: SolverState, c: Control) -> None:
    m, rows, edges = item.y.size, item.y.slots, item.edges
    erase(m, rows, Slot.SPARE)
    if c.working_set.margin < INF:
        typical = _movement(m, rows) / c.known.rows
        if item.y.is_family:
            _mark_family(m, rows, item.y.table, typical, c.working_set.margin)
        else:
            assign(m, rows, Slot.SPARE, 1.0, Slot.METRIC)
            for sign in (1.0, -1.0):
                _pose_trial(m, rows, typical, c.working_set.margin, sign)
                prox(item.y, Slot.POINT, Solver.CANDIDATE_SLOPE, 1 / c.balance.value)
                _mark_unmoved(m, rows, c.balance.value, UNMOVED * c.problem.iteration_eps)
    assign(m, rows, Rows.EARLIER_IMAGE, 1.0, Slot.SLOPE)
    members = taken = 0
    for block in range(len(item.order)):
        low, high, is_pinned = block, block + 1, True
        if len(edges):
            low, high = edges[block], edges[block + 1]
        for j in range(low, high):
            is_pinned &= rows[Slot.SPARE, j] > 0
        item.order[members] = block
        members, taken = members + (not is_pinned), taken + (high - low) * (not is_pinned)
    if m and not members:
        item.order[0], members, taken = 0, 1, edges[1] if len(edges) else 1  # x moves only in a step
    c.working_set.size, c.working_set.share = members, taken / m if m else 1.0


@routine
def restart(item: SolverState, controls: Controls) -> None:
    c = controls[0]
    if c.status != RUNNING:
        return
    if c.restart.source != NOTHING:
        for side in (item.x, item.y):
            if c.restart.source == MEAN:
                assign(side.size, side.slots, Slot.POINT, 1.0, Solver.CANDIDATE)
                assign(side.size, side.slots, Slot.SLOPE, 1.0, Solver.CANDIDATE_SLOPE)
            assign(side.size, side.slots, Solver.ANCHOR, 1.0, Slot.POINT)
            erase(side.size, side.slots, Solver.TOTAL)
        if c.restart.source == MEAN:
            assign(item.x.size, item.x.slots, Slot.X_BAR, 1.0, Slot.POINT)
    if c.factor.is_used:
        c.working_set.size, c.working_set.share = 1, 1.0
        if c.factor.is_made:
            restart_factored(item, c)
        return
    if c.balance.needs_metric:
        _floor_metric(item.x.size, item.x.slots, item.x.table, c.balance.value)
        erase(item.y.size, item.y.slots, Slot.SPARE)
        multiply_squares(item.A, item.y.slots, Slot.SPARE, item.x.slots, Slot.SPARE)
        _take_metric(item.y.size, item.y.slots)
    _choose_working_set(item, c)
