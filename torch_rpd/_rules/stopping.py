"""Which point is the best so far, and when a run ends."""

from typing import Any

import numpy as np

from .._formulas.elementwise import INF
from .._formulas.status import CONVERGED, MAX_EPOCHS, NUMERICAL_FAILURE, PRECISION_LIMIT, RUNNING
from .._native.routines import inlined
from .control import LAST, NOTHING, Candidate, Control

# Unless the caller has set `max_epochs`, a run ends when its error has not fallen by a tenth in so many times the
# epochs that it took to get there, plus so many, at a cost of at least some hundredths of a second.
_STALL_FACTOR, _STALL_EPOCHS, _STALL_COST = 10.0, 5000.0, 1e8


@inlined
def best_estimate(c: Control) -> float:
    """The lower error of the candidates of this check."""
    return c.last.estimate if c.restart.candidate == NOTHING else min(c.last.estimate, c.other.estimate)


@inlined
def is_stalled(c: Control) -> bool:
    return c.work.epochs > 2 * c.stopping.best_epochs + 30


def is_acceptable(errors: Any, tol: Any, best_error: Any, eps: Any) -> Any:
    """A finished point must meet `tol`, or be no worse than the best so far. For arrays, or for one item."""
    return errors <= np.maximum(tol, np.minimum(best_error, np.sqrt(eps)))


@inlined
def _consider(c: Control, point: Candidate, which: int) -> None:
    own = c.stopping
    # Relative errors of about 1 say nothing; between two such points the objective decides.
    # With constraints it cannot, and the later one is taken unless it is plainly worse.
    is_later = point.error <= max(own.best_error, 2.0)
    is_lower = point.error < 1e30 and (is_later if c.known.has_constraints else point.objective < own.best_objective)
    is_better = point.error < min(own.best_error, 0.9) or (own.best_error >= 0.9 and is_lower)
    if is_better or point.estimate <= own.tol or c.round.sweeps == 0:
        if point.error < 0.9 * min(own.best_error, 1.0):
            own.best_epochs = c.work.epochs
        if point.error < 0.9 * own.progress_error:
            own.progress_error, own.progress_epochs = point.error, c.work.epochs
        own.keeps, own.best_error, own.best_objective = which, point.error, point.objective
    own.most_x_size, own.most_objective = max(own.most_x_size, point.x_size), max(own.most_objective, point.objective)


@inlined
def choose_best(c: Control) -> None:
    own = c.stopping
    own.keeps = NOTHING
    _consider(c, c.last, LAST)
    if c.restart.candidate != NOTHING:
        _consider(c, c.other, c.restart.candidate)
    if best_estimate(c) <= own.tol and own.met_epochs == INF:
        own.met_epochs = c.work.epochs


@inlined
def has_overflowed(c: Control) -> bool:
    return not c.last.x_step + c.last.y_step < INF


@inlined
def _is_broken(c: Control) -> bool:
    """Steps with maps begin again from the best point, unless that is where they overflow."""
    return has_overflowed(c) and not (c.factor.is_mapped and c.work.sweeps > c.round.sweeps + 1)


@inlined
def _is_out_of_epochs(c: Control) -> bool:
    has_stalled = (
        c.work.epochs > _STALL_FACTOR * c.stopping.progress_epochs + _STALL_EPOCHS and c.work.spent > _STALL_COST
    )
    return c.work.epochs + 1 > c.stopping.max_epochs or (has_stalled and c.stopping.ends_stalls)


@inlined
def propose_end(c: Control) -> None:
    """An item that `is_ending` has its best point certified."""
    own, estimate, eps = c.stopping, best_estimate(c), c.problem.iteration_eps
    # The error is down to rounding, or is near it and has stopped falling.
    has_levelled = own.best_error <= max(eps**0.6, c.known.eps) and c.work.epochs > 3 * own.best_epochs + 50
    own.is_stuck = own.best_error <= 2 * eps or has_levelled or estimate < c.known.eps / 100
    is_met = estimate <= own.tol and not c.finish.is_required
    own.is_ending = is_met or own.is_stuck or _is_broken(c) or _is_out_of_epochs(c)


@inlined
def status_at_end(c: Control) -> int:
    """RUNNING if the certificate has not borne the estimate out."""
    own = c.stopping
    if own.final_error <= own.tol:
        return CONVERGED
    if _is_broken(c):
        return NUMERICAL_FAILURE
    return PRECISION_LIMIT if own.is_stuck else MAX_EPOCHS if _is_out_of_epochs(c) else RUNNING
