"""The steps between two checks: Algorithm 1 on the working set, in a fresh order each epoch.

For h = λ/2·‖x‖² + linear, a step is lazy. With V = ∇h*(−z) and x = V + σ·U, the primal step only multiplies σ by
η/(η + λ), and x̄ = V + (1 − λ/w)·σ·U. A step then costs the nonzeros of its row, and at w = λ it does not need U.

For any other h, where a pass over the columns costs more than a row, several blocks are gathered into one. Its dual
step has the metric A_i·M⁻¹·A_iᵀ/w, and is taken by one sweep of coordinate descent: each row sees x̄ moved by
−M⁻¹·Δz/w, for the change Δz of Aᵀy so far. If T threads each sweep a part of it, a part has T times its own metric,
and sees only its own changes. That bounds the block's metric, whatever the rows.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._formulas.pieces import Param, Scalar
from ..._native import team
from ..._native.lanes import vectorised, where
from ..._native.routines import address_of, by_cell, for_each, inlined, prefetch, reader_of, routine
from ..._native.team import Part, scratch_of
from ..._rules.control import Control, Controls
from ..._rules.rounds import is_lazy
from ..._rules.working_set import shuffle
from ..factored.steps import take_steps
from ..linalg.matrix import subtract_adjoint
from ..linalg.rows import add_row, add_row_and_respond, add_row_pair, prefetch_rows, row_dot, row_dot_pair
from ..linalg.storage import STORAGES, Readable, Storage, readable, row_memory, row_of
from ..sides import Side, Slot, erase, prox
from ..state import Epoch, GeneralRows, Solver, SolverState
from ..terms import Buffer, call_resolve_entry
from ..terms.pieces import step_pieces
from .primal import Work, family_step, quadratic_step, set_primal_step

# Memory answers in about the time of this many steps.
_AHEAD = 6
# A matrix of fewer entries stays in cache without help.
_CACHED = 2**15
# Rounding lets the running sum z drift from Aᵀy, and recomputing it this often costs under 1%.
_EPOCHS_BETWEEN_REFRESHES = 128


@vectorised()
def _enter_lazy(work: Any, columns: Any, h: Any, inverse_ridge: Any) -> None:
    work[Epoch.V] = h[Param.KINK] + (columns[Slot.SLOPE] - h[Param.RIGHT]) * inverse_ridge
    work[Epoch.U] = columns[Slot.POINT] - work[Epoch.V]


@vectorised()
def _leave_lazy(work: Any, columns: Any, h: Any, ridge: Any) -> None:
    columns[Slot.SLOPE] = h[Param.RIGHT] + ridge * (work[Epoch.V] - h[Param.KINK])
    columns[Slot.POINT] = work[Epoch.V] + work[Epoch.U]


@vectorised()
def _close_lazy_epoch(work: Any, columns: Any, sigma: Any) -> None:
    work[Epoch.U] *= sigma
    columns[Solver.TOTAL] += work[Epoch.V] + work[Epoch.U]


@vectorised()
def _enter_full(work: Any, columns: Any, h: Any, balance: Any) -> None:
    for slot in range(Scalar.COUNT):
        work[slot] = h[slot]
    work[Work.Z], work[Work.METRIC] = -columns[Slot.SLOPE], columns[Slot.METRIC]
    work[Epoch.RESPONSE] = where(columns[Slot.METRIC] > 0, -1 / (balance * columns[Slot.METRIC]), 0)


@vectorised()
def _leave_full(work: Any, columns: Any) -> None:
    columns[Slot.SLOPE] = -work[Work.Z]


@vectorised()
def _close_epoch(columns: Any) -> None:
    columns[Solver.TOTAL] += columns[Slot.POINT]


@vectorised()
def _extrapolate(columns: Any, q: Any) -> None:
    columns[Slot.POINT], columns[Slot.X_BAR] = (
        columns[Slot.PROX],
        columns[Slot.PROX] + q * (columns[Slot.PROX] - columns[Slot.POINT]),
    )


@inlined
def _rows_of(edges: np.ndarray, block: int) -> tuple[Any, Any]:
    if len(edges):
        return np.uint64(edges[block]), np.uint64(edges[block + np.uint32(1)])
    return np.uint64(block), np.uint64(block) + np.uint64(1)


@inlined
def _step_count(c: Any) -> int:
    return (c.working_set.size + c.round.gathered - 1) // c.round.gathered if c.working_set.size else 1


@routine
def _open_round(item: SolverState, c: Control) -> None:
    """Lay out the working set and the columns as the steps read them."""
    n, J, rows, work, columns = item.x.size, item.y.table, item.y.slots, item.work, item.x.slots
    inverse_balance = c.round.parts / c.balance.value
    for k in range(c.working_set.size):
        low, high = _rows_of(item.edges, item.order[k])
        for j in range(low, high):
            step = rows[Slot.METRIC, j] * inverse_balance
            if len(item.family_rows):
                row, kink = item.family_rows[j], J[Param.KINK, j]
                row.y, row.step, row.lag = rows[Slot.POINT, j] - kink, step, rows[Solver.TOTAL, j]
                row.left = J[Param.LEFT, j]
                row.right = J[Param.RIGHT, j]
                row.inverse = 1 / (step + J[Param.CURVATURE, j])
                row.lower, row.upper = J[Param.LOWER, j] - kink, J[Param.UPPER, j] - kink
            else:
                general = item.general_rows[j]
                general.y, general.step, general.lag = rows[Slot.POINT, j], step, rows[Solver.TOTAL, j]
                if c.work.sweeps == 0:
                    general.first, general.second = J[0, j], J[1, j]
                    general.saved = general.also_saved = np.nan
    if is_lazy(c):
        _enter_lazy(n, work, columns, item.x.table, 1 / c.balance.ridge)
        if c.problem.free >= 0:
            work[Epoch.V, c.problem.free], work[Epoch.U, c.problem.free] = columns[Slot.X_BAR, c.problem.free], 0
    else:
        _enter_full(n, work, columns, item.x.table, c.balance.value)
        set_primal_step(n, work, _step_count(c) * c.balance.value)


@routine
def _close_round(item: SolverState, c: Control) -> None:
    J, rows, columns = item.y.table, item.y.slots, item.x.slots
    for k in range(c.working_set.size):
        low, high = _rows_of(item.edges, item.order[k])
        for j in range(low, high):
            if len(item.family_rows):
                row = item.family_rows[j]
                y = row.y + J[Param.KINK, j]
                if J[Param.KINK, j] != 0:
                    y = J[Param.LOWER, j] if row.y == row.lower else J[Param.UPPER, j] if row.y == row.upper else y
                rows[Slot.POINT, j], rows[Solver.TOTAL, j] = y, row.lag
            else:
                rows[Slot.POINT, j], rows[Solver.TOTAL, j] = item.general_rows[j].y, item.general_rows[j].lag
    if is_lazy(c):
        free = c.problem.free if c.problem.free >= 0 else 0
        x, slope = columns[Slot.POINT, free], columns[Slot.SLOPE, free]
        _leave_lazy(item.x.size, item.work, columns, item.x.table, c.balance.ridge)
        if c.problem.free >= 0:
            columns[Slot.POINT, free] = x
            columns[Slot.SLOPE, free] = slope
            columns[Slot.X_BAR, free] = item.work[Epoch.V, free]
    else:
        _leave_full(item.x.size, item.work, columns)
    if c.work.sweeps // _EPOCHS_BETWEEN_REFRESHES > (c.work.sweeps - c.round.sweeps) // _EPOCHS_BETWEEN_REFRESHES:
        erase(item.x.size, columns, Slot.SLOPE)
        subtract_adjoint(item.A, columns, Slot.SLOPE, rows, Slot.POINT)


@inlined
def _family_step(row: Any, image: float, time: float) -> float:
    """Update y_j, given <A_j, x̄>, and return its change."""
    pull = row.step * row.y + image
    slope = min(max(pull, row.left), row.right)
    after = min(max((pull - slope) * row.inverse, row.lower), row.upper)
    change, row.y = after - row.y, after
    row.lag += time * change
    return change


@inlined
def _entry_step(address: int, row: Any, image: float, time: float) -> float:
    """The same for a term that has `resolve_entry`."""
    pull = row.step * row.y + image
    after, row.saved, row.also_saved = call_resolve_entry(
        address, row.first, row.second, pull, row.step, row.saved, row.also_saved
    )
    change, row.y = after - row.y, after
    row.lag += time * change
    return change


@inlined
def _row_step(item: SolverState, j: Any, low: Any, image: float, time: float) -> float:
    """Either of those, or else the row waits in the buffer for the `general_step` of its block."""
    if len(item.family_rows) > 0:
        return _family_step(item.family_rows[j], image, time)
    if item.resolve_entry:
        return _entry_step(item.resolve_entry, item.general_rows[j], image, time)
    item.y.buffer[Buffer.GRADIENT, j - low] = -image
    return 0.0


@routine
def general_step(y: Side, rows: GeneralRows, low: int, high: int, time: float, is_warm: bool) -> None:
    """Update a block of y, given −A_i·x̄ in the buffer's GRADIENT, and leave its change in NEXT."""
    buffer = y.buffer
    for k in range(high - low):
        row = rows[low + k]
        buffer[Buffer.POINT, k], buffer[Buffer.INVERSE_STEP, k] = row.y, row.step
        buffer[Buffer.SAVED, k], buffer[Buffer.ALSO_SAVED, k] = row.saved, row.also_saved
    step_pieces(y.pieces, y.table, low, high, buffer, is_warm)
    for k in range(high - low):
        row = rows[low + k]
        buffer[Buffer.NEXT, k], row.y = buffer[Buffer.NEXT, k] - row.y, buffer[Buffer.NEXT, k]
        row.lag = row.lag + time * buffer[Buffer.NEXT, k]
        row.saved = buffer[Buffer.SAVED, k]
        row.also_saved = buffer[Buffer.ALSO_SAVED, k]


@inlined
def _look_ahead(A: Readable, item: SolverState, k: int, members: int) -> None:
    if A.values.size > _CACHED and k + 2 * _AHEAD < members and not len(item.edges):
        soon, later = item.order[np.uint64(k + _AHEAD)], item.order[np.uint64(k + 2 * _AHEAD)]
        prefetch_rows(A.values, A.pattern, soon, later)
        if len(item.family_rows):
            prefetch(item.family_rows, later)
        else:
            prefetch(item.general_rows, later)
        if not (len(item.family_rows) or item.resolve_entry):
            prefetch(item.y.table, later)
            prefetch(item.y.table, item.y.table.shape[1] + later)


@for_each(STORAGES.values())
def lazy_epoch(storage: Storage, item: SolverState, c: Control) -> None:
    A = readable(storage, item.A, row_memory())
    work, columns, buffer = item.work, item.x.slots, item.y.buffer
    is_scalar = len(item.family_rows) > 0 or item.resolve_entry != 0
    members = c.working_set.size
    free = c.problem.free
    ridge = c.balance.ridge
    time = c.restart.sweeps
    tick = 1 / _step_count(c)
    pull, inverse_ridge = min(ridge / c.balance.value, 1.0), 1 / ridge
    reach, growth, sigma, inverse_sigma = 1 - pull, 1 + pull * tick, 1.0, 1.0
    # The free coordinate takes ordinary steps, and V holds its x̄. To find its entry in a row without a search, V is
    # set to 0 there before the row is added.
    at, decay = free if free >= 0 else 0, 1 / growth
    x, slope, rate = columns[Slot.POINT, at], columns[Slot.SLOPE, at], 1 / (c.balance.value * columns[Slot.METRIC, at])
    for k in range(members):
        _look_ahead(A, item, k, members)
        (low, high), change = _rows_of(item.edges, item.order[k]), 0.0
        for j in range(low, high):
            if reach == 0:
                image = row_dot(*row_of(A, j), work, Epoch.V)
            else:
                image, lagging = row_dot_pair(*row_of(A, j), work, Epoch.V, Epoch.U)
                image += reach * sigma * lagging
            change = _row_step(item, j, low, image, time)
        if not is_scalar:
            general_step(item.y, item.general_rows, low, high, time, True)
        for j in range(low, high):
            move = inverse_ridge * (change if is_scalar else buffer[Buffer.NEXT, j - low])
            if move != 0:
                if free >= 0:
                    work[Epoch.V, at] = 0
                if reach == 0:
                    add_row(*row_of(A, j), -move, work, Epoch.V)
                else:
                    add_row_pair(*row_of(A, j), work, Epoch.V, -move, Epoch.U, move * inverse_sigma)
                if free >= 0:
                    slope, work[Epoch.U, at] = slope + ridge * work[Epoch.V, at], 0
        if free >= 0:
            x += tick * rate * slope
            work[Epoch.V, at] = x + rate * slope
        sigma, inverse_sigma = sigma * decay, inverse_sigma * growth
    total = columns[Solver.TOTAL, at]
    _close_lazy_epoch(item.x.size, work, columns, sigma if reach != 0 else 0.0)
    if free >= 0:
        columns[Slot.POINT, at], columns[Slot.SLOPE, at], columns[Solver.TOTAL, at] = x, slope, total + x


@inlined
def _sweep(A: Readable, item: SolverState, c: Any, span: tuple, own: tuple) -> None:
    """The dual step on a span of the working set. `own` has a table with the slots of z and the response, and x̄'s."""
    (first, last), (work, z, response, columns, x_bar), buffer, time = span, own, item.y.buffer, c.restart.sweeps
    is_scalar = len(item.family_rows) > 0 or item.resolve_entry != 0
    for k in range(first, last):
        _look_ahead(A, item, k, c.working_set.size)
        (low, high), change = _rows_of(item.edges, item.order[k]), 0.0
        for j in range(low, high):
            image = row_dot(*row_of(A, j), columns, x_bar)
            change = _row_step(item, j, low, image, time)
        if not is_scalar:
            general_step(item.y, item.general_rows, low, high, time, not c.problem.has_fixed_blocks)
        for j in range(low, high):
            change = change if is_scalar else buffer[Buffer.NEXT, j - low]
            if change != 0 and k + 1 < last:
                add_row_and_respond(*row_of(A, j), change, work, z, response, columns, x_bar)
            elif change != 0:
                add_row(*row_of(A, j), change, work, z)


class _Step(NamedTuple):
    """The gathered rows first..last."""

    item: SolverState
    c: Control
    first: int
    last: int


_step_at = reader_of(_Step)


@for_each(STORAGES.values())
def sweep_part(storage: Storage, arguments: int, part: int) -> None:
    item, c, first, last = _step_at(arguments)
    (own,), length = scratch_of(item.A.team, part), last - first
    for k in range(item.x.size):
        own[Part.Z, k], own[Part.RESPONSE, k] = 0, c.round.parts * item.work[Epoch.RESPONSE, k]
        own[Part.X_BAR, k] = item.x.slots[Slot.X_BAR, k]
    A = readable(storage, item.A, row_memory())
    span = first + length * part // c.round.parts, first + length * (part + 1) // c.round.parts
    _sweep(A, item, c, span, (own, Part.Z, Part.RESPONSE, own, Part.X_BAR))


@routine
def share_sweep(item: SolverState, c: Control, first: int, last: int) -> None:
    board = item.A.team
    team.spread(board, item.sweep_part, address_of(_Step(item, c, first, last)), c.round.parts)
    for part in range(c.round.parts):
        (own,) = scratch_of(board, part)
        for k in range(item.x.size):
            item.work[Work.Z, k] += own[Part.Z, k]


@for_each(STORAGES.values())
def full_epoch(storage: Storage, item: SolverState, c: Control) -> None:
    A, work, columns = readable(storage, item.A, row_memory()), item.work, item.x.slots
    n, p, members, gathered, first = item.x.size, _step_count(c), c.working_set.size, c.round.gathered, 0
    for _ in range(p):
        last = first + gathered if first + gathered < members else members
        if c.round.parts > 1:
            share_sweep(item, c, first, last)
        else:
            _sweep(A, item, c, (first, last), (work, Work.Z, Epoch.RESPONSE, columns, Slot.X_BAR))
        first = last
        if c.problem.is_quadratic:
            quadratic_step(n, work, columns, columns, float(p), None)
        elif item.x.is_family:
            family_step(n, work, columns, columns, float(p), None)
        else:
            _leave_full(n, work, columns)
            prox(item.x, Slot.POINT, Slot.SLOPE, p * c.balance.value)
            _extrapolate(n, columns, float(p))
    _close_epoch(n, columns)


_call_epoch = by_cell(full_epoch)


@routine
def advance(item: SolverState, controls: Controls) -> bool:
    c = controls[0]
    if c.round.sweeps == 0:
        return True
    if c.factor.is_used:
        take_steps(item, c)
        return c.round.left == 0
    if c.round.left == c.round.sweeps:
        _open_round(item, c)
    while c.round.left > 0 and c.work.budget > 0:
        shuffle(item.order, c.working_set.size, controls)
        _call_epoch(item.lazy_epoch if is_lazy(c) else item.full_epoch, item, c)
        c.restart.sweeps = c.restart.sweeps + 1
        c.work.sweeps = c.work.sweeps + 1
        c.work.steps = c.work.steps + _step_count(c)
        c.round.left, c.work.budget = c.round.left - 1, c.work.budget - c.round.sweep_cost
    if c.round.left > 0:
        return False
    _close_round(item, c)
    c.work.budget -= 2 * c.problem.entries
    return True
