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

from ..._kernels.cpu import primal, team
from ..._kernels.cpu.compiling import (
    TypeArgument,
    address_of,
    by_address,
    inlined,
    optional_routine,
    reader_of,
    routine,
)
from ..._kernels.cpu.lanes import prefetch, vectorised, where
from ..._kernels.cpu.matrix import row_of, scratch_of, stored_pattern, subtract_adjoint, unpack
from ..._kernels.cpu.pieces import GRADIENT, INVERSE_STEP, NEXT, step_pieces
from ..._kernels.cpu.primal import FAMILY_SLOTS, X_BAR, Z, family_step, quadratic_step, set_primal_step
from ..._kernels.cpu.rows import (
    Pattern,
    add_row,
    add_row_and_respond,
    add_row_pair,
    prefetch_rows,
    row_dot,
    row_dot_pair,
)
from ..._kernels.cpu.sides import METRIC, POINT, PROX, SLOPE, Side, erase, prox
from ..._kernels.cpu.terms import LOGIT, SHARE, call_resolve_entry
from ..._kernels.cpu.terms import POINT as BUFFER_POINT
from ...functions._terms.packed import CURVATURE, KINK, LEFT, LOWER, RIGHT, UPPER
from ..control import Control, Controls
from ..rules import is_lazy, shuffle
from .factored import take_steps
from .memory import RESPONSE, TOTAL, GeneralRows, Item

V, U = range(2)
# Memory answers in about the time of this many steps.
_AHEAD = 6
# A matrix of fewer entries stays in cache without help.
_CACHED = 2**15
# Rounding lets the running sum z drift from Aᵀy, and recomputing it this often costs under 1%.
_EPOCHS_BETWEEN_REFRESHES = 128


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


@vectorised()
def _enter_full(work: Any, columns: Any, h: Any, balance: Any) -> None:
    for slot in range(FAMILY_SLOTS):
        work[slot] = h[slot]
    work[Z], work[primal.METRIC] = -columns[SLOPE], columns[METRIC]
    work[RESPONSE] = where(columns[METRIC] > 0, -1 / (balance * columns[METRIC]), 0)


@vectorised(lanes=4)
def _leave_full(work: Any, columns: Any) -> None:
    columns[SLOPE] = -work[Z]


@vectorised(lanes=4)
def _close_epoch(columns: Any) -> None:
    columns[TOTAL] += columns[POINT]


@vectorised(lanes=4)
def _extrapolate(columns: Any, q: Any) -> None:
    columns[POINT], columns[X_BAR] = columns[PROX], columns[PROX] + q * (columns[PROX] - columns[POINT])


@inlined
def _rows_of(edges: np.ndarray, block: int) -> tuple[Any, Any]:
    if len(edges):
        return np.uint64(edges[block]), np.uint64(edges[block + np.uint32(1)])
    return np.uint64(block), np.uint64(block) + np.uint64(1)


@inlined
def _step_count(c: Any) -> int:
    return (c.members + c.gathered - 1) // c.gathered if c.members else 1


@routine
def _open_round(item: Item, c: Control) -> None:
    """Lay out the working set and the columns as the steps read them."""
    n, J, rows, work, columns = item.x.size, item.y.table, item.y.slots, item.work, item.x.slots
    inverse_balance = c.parts / c.balance
    for k in range(c.members):
        low, high = _rows_of(item.edges, item.order[k])
        for j in range(low, high):
            step = rows[METRIC, j] * inverse_balance
            if len(item.family_rows):
                row, kink = item.family_rows[j], J[KINK, j]
                row.y, row.step, row.lag = rows[POINT, j] - kink, step, rows[TOTAL, j]
                row.left, row.right, row.inverse = J[LEFT, j], J[RIGHT, j], 1 / (step + J[CURVATURE, j])
                row.lower, row.upper = J[LOWER, j] - kink, J[UPPER, j] - kink
            else:
                general = item.general_rows[j]
                general.y, general.step, general.lag = rows[POINT, j], step, rows[TOTAL, j]
                if c.in_all == 0:
                    general.first, general.second = J[0, j], J[1, j]
                    general.share = general.logit = np.nan
    if is_lazy(c):
        _enter_lazy(n, work, columns, item.x.table, 1 / c.ridge)
        if c.free >= 0:
            work[V, c.free], work[U, c.free] = columns[X_BAR, c.free], 0
    else:
        _enter_full(n, work, columns, item.x.table, c.balance)
        set_primal_step(n, work, _step_count(c) * c.balance)


@routine
def _close_round(item: Item, c: Control) -> None:
    J, rows, columns = item.y.table, item.y.slots, item.x.slots
    for k in range(c.members):
        low, high = _rows_of(item.edges, item.order[k])
        for j in range(low, high):
            if len(item.family_rows):
                row = item.family_rows[j]
                y = row.y + J[KINK, j]
                if J[KINK, j] != 0:
                    y = J[LOWER, j] if row.y == row.lower else J[UPPER, j] if row.y == row.upper else y
                rows[POINT, j], rows[TOTAL, j] = y, row.lag
            else:
                rows[POINT, j], rows[TOTAL, j] = item.general_rows[j].y, item.general_rows[j].lag
    if is_lazy(c):
        free = c.free if c.free >= 0 else 0
        x, slope = columns[POINT, free], columns[SLOPE, free]
        _leave_lazy(item.x.size, item.work, columns, item.x.table, c.ridge)
        if c.free >= 0:
            columns[POINT, free], columns[SLOPE, free], columns[X_BAR, free] = x, slope, item.work[V, free]
    else:
        _leave_full(item.x.size, item.work, columns)
    if c.in_all // _EPOCHS_BETWEEN_REFRESHES > (c.in_all - c.round_epochs) // _EPOCHS_BETWEEN_REFRESHES:
        erase(item.x.size, columns, SLOPE)
        subtract_adjoint(item.A, columns, SLOPE, rows, POINT)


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
    after, row.share, row.logit = call_resolve_entry(
        address, row.first, row.second, pull, row.step, row.share, row.logit
    )
    change, row.y = after - row.y, after
    row.lag += time * change
    return change


@optional_routine
def general_step(y: Side, rows: GeneralRows, low: int, high: int, time: float, is_warm: bool) -> None:
    """Update a block of y, given −A_i·x̄ in the buffer's GRADIENT, and leave its change in NEXT."""
    buffer = y.buffer
    for k in range(high - low):
        row = rows[low + k]
        buffer[BUFFER_POINT, k], buffer[INVERSE_STEP, k] = row.y, row.step
        buffer[SHARE, k], buffer[LOGIT, k] = row.share, row.logit
    step_pieces(y.pieces, y.table, low, high, buffer, is_warm)
    for k in range(high - low):
        row = rows[low + k]
        buffer[NEXT, k], row.y = buffer[NEXT, k] - row.y, buffer[NEXT, k]
        row.lag, row.share, row.logit = row.lag + time * buffer[NEXT, k], buffer[SHARE, k], buffer[LOGIT, k]


@inlined
def _look_ahead(values: np.ndarray, pattern: Pattern, item: Item, k: int, members: int) -> None:
    if values.size > _CACHED and k + 2 * _AHEAD < members and not len(item.edges):
        soon, later = item.order[np.uint64(k + _AHEAD)], item.order[np.uint64(k + 2 * _AHEAD)]
        prefetch_rows(values, stored_pattern(pattern), soon, later)
        if len(item.family_rows):
            prefetch(item.family_rows, later)
        else:
            prefetch(item.general_rows, later)
        if not (len(item.family_rows) or item.resolve_entry):
            prefetch(item.y.table, later)
            prefetch(item.y.table, item.y.table.shape[1] + later)


@optional_routine
def lazy_epoch(dtype: TypeArgument, index: TypeArgument, item: Item, c: Control) -> None:
    values, pattern = unpack(dtype, index, item.A)
    work, columns, buffer, is_family = item.work, item.x.slots, item.y.buffer, len(item.family_rows) > 0
    is_scalar = is_family or item.resolve_entry != 0
    members, free, ridge, time, tick = c.members, c.free, c.ridge, c.since_restart, 1 / _step_count(c)
    pull, inverse_ridge = min(ridge / c.balance, 1.0), 1 / ridge
    reach, growth, sigma, inverse_sigma = 1 - pull, 1 + pull * tick, 1.0, 1.0
    # The free coordinate takes ordinary steps, and V holds its x̄. To find its entry in a row without a search, V is
    # set to 0 there before the row is added.
    at, decay = free if free >= 0 else 0, 1 / growth
    x, slope, rate = columns[POINT, at], columns[SLOPE, at], 1 / (c.balance * columns[METRIC, at])
    for k in range(members):
        _look_ahead(values, pattern, item, k, members)
        (low, high), change = _rows_of(item.edges, item.order[k]), 0.0
        for j in range(low, high):
            if reach == 0:
                image = row_dot(*row_of(values, pattern, j), work, V)
            else:
                image, lagging = row_dot_pair(*row_of(values, pattern, j), work, V, U)
                image += reach * sigma * lagging
            if is_family:
                change = _family_step(item.family_rows[j], image, time)
            elif item.resolve_entry:
                change = _entry_step(item.resolve_entry, item.general_rows[j], image, time)
            else:
                buffer[GRADIENT, j - low] = -image
        if not is_scalar:
            general_step(item.y, item.general_rows, low, high, time, True)
        for j in range(low, high):
            move = inverse_ridge * (change if is_scalar else buffer[NEXT, j - low])
            if move != 0:
                if free >= 0:
                    work[V, at] = 0
                if reach == 0:
                    add_row(*row_of(values, pattern, j), -move, work, V)
                else:
                    add_row_pair(*row_of(values, pattern, j), work, V, -move, U, move * inverse_sigma)
                if free >= 0:
                    slope, work[U, at] = slope + ridge * work[V, at], 0
        if free >= 0:
            x += tick * rate * slope
            work[V, at] = x + rate * slope
        sigma, inverse_sigma = sigma * decay, inverse_sigma * growth
    total = columns[TOTAL, at]
    _close_lazy_epoch(item.x.size, work, columns, sigma if reach != 0 else 0.0)
    if free >= 0:
        columns[POINT, at], columns[SLOPE, at], columns[TOTAL, at] = x, slope, total + x


@inlined
def _sweep(values: np.ndarray, pattern: Pattern, item: Item, c: Any, span: tuple, own: tuple) -> None:
    """The dual step on a span of the working set. `own` has a table with the slots of z and the response, and x̄'s."""
    (first, last), (work, z, response, columns, x_bar), buffer, time = span, own, item.y.buffer, c.since_restart
    is_family = len(item.family_rows) > 0
    is_scalar = is_family or item.resolve_entry != 0
    for k in range(first, last):
        _look_ahead(values, pattern, item, k, c.members)
        (low, high), change = _rows_of(item.edges, item.order[k]), 0.0
        for j in range(low, high):
            image = row_dot(*row_of(values, pattern, j), columns, x_bar)
            if is_family:
                change = _family_step(item.family_rows[j], image, time)
            elif item.resolve_entry:
                change = _entry_step(item.resolve_entry, item.general_rows[j], image, time)
            else:
                buffer[GRADIENT, j - low] = -image
        if not is_scalar:
            general_step(item.y, item.general_rows, low, high, time, not c.has_fixed_blocks)
        for j in range(low, high):
            change = change if is_scalar else buffer[NEXT, j - low]
            if change != 0 and k + 1 < last:
                add_row_and_respond(*row_of(values, pattern, j), change, work, z, response, columns, x_bar)
            elif change != 0:
                add_row(*row_of(values, pattern, j), change, work, z)


class _Step(NamedTuple):
    """The gathered rows first..last."""

    item: Item
    c: Control
    first: int
    last: int


_step_at = reader_of(_Step)
_OWN_Z, _OWN_RESPONSE, _OWN_X_BAR = range(team.SCRATCH_SLOTS)


@optional_routine
def sweep_part(dtype: TypeArgument, index: TypeArgument, arguments: int, part: int) -> None:
    item, c, first, last = _step_at(arguments)
    (own,), length = scratch_of(item.A.team, part), last - first
    for k in range(item.x.size):
        own[_OWN_Z, k], own[_OWN_RESPONSE, k] = 0, c.parts * item.work[RESPONSE, k]
        own[_OWN_X_BAR, k] = item.x.slots[X_BAR, k]
    values, pattern = unpack(dtype, index, item.A)
    span = first + length * part // c.parts, first + length * (part + 1) // c.parts
    _sweep(values, pattern, item, c, span, (own, _OWN_Z, _OWN_RESPONSE, own, _OWN_X_BAR))


@optional_routine
def share_sweep(item: Item, c: Control, first: int, last: int) -> None:
    board = item.A.team
    team.spread(board, team.read(board, team.SWEEP_TASK), address_of(_Step(item, c, first, last)), c.parts)
    for part in range(c.parts):
        (own,) = scratch_of(board, part)
        for k in range(item.x.size):
            item.work[Z, k] += own[_OWN_Z, k]


@optional_routine
def full_epoch(dtype: TypeArgument, index: TypeArgument, item: Item, c: Control) -> None:
    (values, pattern), work, columns = unpack(dtype, index, item.A), item.work, item.x.slots
    n, p, members, gathered, first = item.x.size, _step_count(c), c.members, c.gathered, 0
    for _ in range(p):
        last = first + gathered if first + gathered < members else members
        if c.parts > 1:
            share_sweep(item, c, first, last)
        else:
            _sweep(values, pattern, item, c, (first, last), (work, Z, RESPONSE, columns, X_BAR))
        first = last
        if c.is_quadratic:
            quadratic_step(n, work, columns, columns, float(p), None)
        elif item.x.is_family:
            family_step(n, work, columns, columns, float(p), None)
        else:
            _leave_full(n, work, columns)
            prox(item.x, POINT, SLOPE, p * c.balance)
            _extrapolate(n, columns, float(p))
    _close_epoch(n, columns)


_call_epoch = by_address(full_epoch)


@routine
def advance(item: Item, controls: Controls) -> bool:
    c = controls[0]
    if c.round_epochs == 0:
        return True
    if c.is_factored:
        take_steps(item, c)
        return c.epochs_left == 0
    if c.epochs_left == c.round_epochs:
        _open_round(item, c)
    while c.epochs_left > 0 and c.budget > 0:
        shuffle(item.order, c.members, controls)
        _call_epoch(item.epoch, None, None, item, c)
        c.since_restart, c.in_all, c.steps = c.since_restart + 1, c.in_all + 1, c.steps + _step_count(c)
        c.epochs_left, c.budget = c.epochs_left - 1, c.budget - c.epoch_cost
    if c.epochs_left > 0:
        return False
    _close_round(item, c)
    c.budget -= 2 * c.entries
    return True
