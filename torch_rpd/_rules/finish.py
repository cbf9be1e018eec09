"""When to try the Newton finish, how much it may cost, and what follows an attempt. `newton.py` steers the attempt."""

from .._formulas.elementwise import INF
from .._formulas.status import CONVERGED, NUMERICAL_FAILURE, PRECISION_LIMIT, RUNNING
from .._native.routines import entry_point, inlined
from .control import Control, Controls
from .stopping import best_estimate

# From these errors it mostly takes a few factorisations. A Newton step costs only a few factored steps.
FIRST_AIM, FIRST_FACTORED_AIM = 1e-3, 2e-2
# Unless it is required, it may cost this much, a fraction of a millisecond, and this share of the epochs. It takes
# about three Newton steps.
TRIVIAL_COST, _SHARE, _USUAL_STEPS = 1e6, 0.15, 3.0
# In torch, as much is allowed as for this many steps, which is a few checks.
_TRIVIAL_STEPS = 100.0
# Once factored steps have cost as many Newton steps as it takes from afar, it is tried whatever the error.
_FAR_STEPS = 12.0
# Far from the aim, an attempt comes each time that the work has grown by this factor, after so many epochs.
_STALLED_GROWTH, _STALLED_EPOCHS = 2.0, 300.0
# It is given up after so many attempts, or once the epochs since `tol` was met exceed this factor and this number.
_MOST_ATTEMPTS, _MOST_GROWTH, _MORE_EPOCHS = 6, 10.0, 1000.0
# It weighs x against y by the sizes that they start with. From a larger error, it is taken twice.
FAR_OFF = 0.03
# Factorisations for one attempt: from the start, at least, and at most. In between, the epochs' cost decides.
_FROM_A_START, _FEWEST, _MOST = 3, 5, 200
# After a failure, the error must fall by this factor. The epochs must also cost as much again, and as much as it did.
_CLOSER = 30.0
# No more epochs can make it easier than it is from this error.
_AS_GOOD_AS_EXACT = 1e-10


@inlined
def review_finish(c: Control) -> None:
    own = c.finish
    if own.attempts >= _MOST_ATTEMPTS or c.work.epochs > _MOST_GROWTH * c.stopping.met_epochs + _MORE_EPOCHS:
        own.is_required = False
    if own.is_required and c.factor.is_made and not own.attempts and c.work.spent >= _FAR_STEPS * own.cost:
        own.aim = INF


@inlined
def goal_of_steps(c: Control) -> float:
    """The error at which the steps are next to end or pause."""
    own = c.finish
    return c.stopping.tol if not own.is_required else own.aim if best_estimate(c) > own.aim else _AS_GOOD_AS_EXACT


@inlined
def _is_due(c: Control) -> bool:
    own, spent, estimate = c.finish, c.work.spent, best_estimate(c)
    if c.status != RUNNING:
        return c.status == CONVERGED or (c.status != NUMERICAL_FAILURE and c.stopping.best_error <= own.aim)
    if c.round.sweeps == 0:
        return c.problem.is_warm or estimate <= own.aim
    is_close = estimate <= own.aim and (spent >= own.due or estimate <= _AS_GOOD_AS_EXACT)
    return is_close or (spent >= _STALLED_GROWTH * max(own.due, own.cost / 2) and c.work.epochs >= _STALLED_EPOCHS)


@inlined
def pause_for_finish(c: Control) -> None:
    own, allowed = c.finish, TRIVIAL_COST + _TRIVIAL_STEPS * c.problem.launch_cost + _SHARE * c.work.spent
    if (own.is_required or _USUAL_STEPS * own.cost <= allowed) and _is_due(c):
        own.is_wanted, own.pending, c.status = True, c.status, RUNNING


@entry_point
def plan_finish(controls: Controls) -> None:
    """For the items that wait for it: how many factorisations it may take."""
    for c in controls:
        own = c.finish
        affordable = int(min(max((TRIVIAL_COST + c.work.spent) / own.cost, _FEWEST), _MOST))
        own.most_factorisations = _FROM_A_START if c.work.sweeps == 0 else affordable


@entry_point
def close_finish(controls: Controls) -> None:
    """After an attempt, and its point's certificate: the status, or when to try again."""
    for c in controls:
        own = c.finish
        if c.status != RUNNING or not own.is_wanted:
            continue
        own.is_wanted, c.status = False, own.pending
        if own.is_polished:
            c.status = CONVERGED if c.stopping.final_error <= c.stopping.tol else PRECISION_LIMIT
        elif c.work.sweeps > 0:
            own.aim, own.attempts = min(own.aim, c.stopping.best_error) / _CLOSER, own.attempts + 1
            own.due = c.work.spent + max(c.work.spent, own.most_factorisations * own.cost)
