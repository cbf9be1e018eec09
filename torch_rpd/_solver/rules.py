"""Every decision of the iteration: when to stop and restart, the balance, the working set, the length of a round.

Each rule reads and writes the controls of the unfinished items, and never a vector. So the same compiled code serves
the CPU kernels, torch and Triton on any device, and several processes.
"""

import math
from typing import Any

import numpy as np

from .._kernels.cpu.compiling import Indices, entry_point, inlined
from .._problem.solution import RUNNING, Status
from .control import COLD, LAST, MEAN, NOTHING, Controls

INF = math.inf
CONVERGED, MAX_EPOCHS = Status.CONVERGED.value, Status.MAX_EPOCHS.value
NUMERICAL_FAILURE, PRECISION_LIMIT = Status.NUMERICAL_FAILURE.value, Status.PRECISION_LIMIT.value

# cuPDLP's thresholds for a restart: enough progress, some progress that has stopped, and the share of the whole run.
_ENOUGH, _SOME, _LONGEST = 0.2, 0.8, 0.36
# Factored steps gain more from a restart, since it adapts their metric.
_LONGEST_FACTORED = 0.2
# One restart's estimate of the balance is noisy, so it may change by this factor at most.
_MOST_CHANGE = 10.0
# Lazy steps cost less at the balance λ, which outweighs an acceleration by less than this factor.
_LEAST_ACCELERATION = 1.3
# They keep x as a sum of two terms that are larger than it by the ratio of η to λ, and lose as many digits.
_MOST_LAZY_RATIO = 1e12
# The squared ratio of the next movement of Ax to the last that the working set allows for, and that in a stall.
_CAUTION, _CAUTION_IN_A_STALL = 0.5, 50.0
# Costs are counted in entries of A. These are measured: the overhead of a step, and of a check for each row and column.
_STEP_COST, _CHECK_COST = 30.0, 8.0
# The entries that a thread sweeps in a step, at least and for each column; and the number of such steps in an epoch.
_PART_COST, _PART_COLUMNS, _FEWEST_SHARED_STEPS, _MOST_SHARED_STEPS = 1e4, 10.0, 32, 256
# In torch a check takes as many operations as this many steps.
_CHECK_STEPS = 15.0
# Longer rounds would delay restarts. With fixed blocks a check is hundreds of torch operations, so they may be longer.
_MOST_EPOCHS, _USUAL_FIXED_EPOCHS, _MOST_FIXED_EPOCHS = 64.0, 8.0, 200.0
# A check costs about four factored steps.
_FACTORED_EPOCHS = 8.0
# Before so many factored steps, the mean is too seldom the better point to be worth its check.
_EARLY_EPOCHS = 40.0
# With fixed blocks a round reads about this many entries at most, and a block counts as the second number of them.
# That keeps `max_time` and the callback within a second or so.
_MOST_FIXED_COST, _BLOCK_COST = 2e8, 1e5
# An x this far below the largest so far may be tending to 0, where no relative residual can certify it.
_VANISHING = 1e-6
# A look for a ray is hundreds of torch operations. It waits until the epochs have cost this much, unless the balance
# has moved by the second factor, as it does when one side runs off.
_LOOK_COST, _RUNAWAY = 1e8, 1e4
# Unless the caller insists, the finish may cost this much, a fraction of a millisecond, and this share of the epochs.
# It takes about three Newton steps.
TRIVIAL_COST, _FINISH_SHARE, _USUAL_STEPS = 1e6, 0.15, 3.0
# In torch, as much is allowed as for this many steps, which is a few checks.
_TRIVIAL_STEPS = 100.0
# Before the first attempt the epochs must have cost this share of a Newton step, as they spare some of those.
_FIRST_SHARE = 0.5
# Far from the aim, an attempt comes each time that the work has grown by this factor, after so many epochs.
_STALLED_GROWTH, _STALLED_EPOCHS = 2.0, 300.0
# Insisting ends after so many attempts, or once the epochs since `tol` was met exceed this factor and this number.
_MOST_ATTEMPTS, _INSISTING_GROWTH, _INSISTING_EPOCHS = 6, 10.0, 1000.0
# The finish weighs x against y by the sizes that they start with. From a larger error, it is taken twice.
FAR_OFF = 0.03
# Factorisations for one attempt: from the start, at least, and at most. In between, the epochs' cost decides.
_FROM_A_START, _FEWEST, _MOST = 3, 5, 200
# The last of several attempts may take this many times more.
_LAST = 4
# After a failure, the error must fall by this factor. The epochs must also cost as much again, and as much as it did.
_CLOSER = 30.0
# No more epochs can make the finish easier than it is from this error.
_AS_GOOD_AS_EXACT = 1e-10
# A prox by Moreau's identity leaves a pinned entry in place only to this many times eps.
UNMOVED = 8.0


def squared_allowance(move: Any, metric: Any, typical: Any, caution: Any) -> Any:
    """How far an entry of Ax may go in the next round, given its last `move` and the mean of move²/metric.

    A block sits the round out if its part of y would stay in place with Ax that far to either side.
    """
    return caution * (typical * metric + move * move)


@inlined
def is_lazy(c: Any) -> bool:
    return c.ridge > 0 and c.parts == 1


@entry_point
def shuffle(order: Indices, count: int, controls: Controls) -> None:
    """Permute the first `count` entries, by Knuth's linear congruential generator on the first item's state."""
    random = controls[0].random
    for last in range(count - 1, 0, -1):
        random = random * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        first, second = np.uint64(last), ((random >> np.uint64(32)) * np.uint64(last + 1)) >> np.uint64(32)
        order[first], order[second] = order[second], order[first]
    controls[0].random = random


@entry_point
def judge(controls: Controls) -> None:
    """After a check: which point is the best so far, and whether the run may end."""
    for b in range(len(controls)):
        c = controls[b]
        if c.status != RUNNING:
            continue
        if c.round_epochs > 0:
            c.epochs += max(1.0, c.round_epochs * c.share)
            c.spent += (
                c.round_epochs * (c.epoch_cost + c.members * c.launch_cost)
                + 2 * c.entries
                + _CHECK_STEPS * c.launch_cost
            )
        c.keeps = NOTHING
        if c.last.estimate <= c.tol:
            c.rival = NOTHING
        for point, which in ((c.last, LAST), (c.other, c.rival)):
            if which == NOTHING:
                continue
            # Relative errors of about 1 say nothing; between two such points the objective decides.
            is_lower = point.error < 1e30 and (point.objective < c.best_objective or c.known.has_constraints)
            is_better = point.error < min(c.best_error, 0.9) or (c.best_error >= 0.9 and is_lower)
            if is_better or point.estimate <= c.tol or c.round_epochs == 0:
                if point.error < 0.9 * min(c.best_error, 1.0):
                    c.best_epochs = c.epochs
                c.keeps, c.best_error, c.best_objective = which, point.error, point.objective
            c.most_x_size, c.most_objective = max(c.most_x_size, point.x_size), max(c.most_objective, point.objective)
        # The error is down to rounding, or is near it and has stopped falling.
        estimate, eps = _estimate(c), c.iteration_eps
        has_levelled = c.best_error <= max(eps**0.6, c.known.eps) and c.epochs > 3 * c.best_epochs + 50
        c.is_stuck = c.best_error <= 2 * eps or has_levelled or estimate < c.known.eps / 100
        is_broken = not c.last.x_step + c.last.y_step < INF
        if estimate <= c.tol and c.met_epochs == INF:
            c.met_epochs = c.epochs
        if c.attempts >= _MOST_ATTEMPTS or c.epochs > _INSISTING_GROWTH * c.met_epochs + _INSISTING_EPOCHS:
            c.insists = False
        c.is_ending = (estimate <= c.tol and not c.insists) or c.is_stuck or is_broken or c.epochs + 1 > c.max_epochs


@inlined
def _estimate(c: Any) -> float:
    return c.last.estimate if c.rival == NOTHING else min(c.last.estimate, c.other.estimate)


@inlined
def _step_length(x_step: float, y_step: float, balance: float) -> float:
    """Of one simultaneous proximal step. It stands in for the KKT error."""
    return math.sqrt(balance * y_step + x_step / balance)


@inlined
def _is_time_to_finish(c: Any, has_ended: bool) -> bool:
    if not (
        c.insists
        or _USUAL_STEPS * c.finish_cost <= TRIVIAL_COST + _TRIVIAL_STEPS * c.launch_cost + _FINISH_SHARE * c.spent
    ):
        return False
    estimate = _estimate(c)
    if has_ended:
        return c.status == CONVERGED or (c.status != NUMERICAL_FAILURE and c.best_error <= c.aim)
    if c.round_epochs == 0:
        return c.is_warm or estimate <= c.aim
    due = c.next_finish if c.attempts else _FIRST_SHARE * c.finish_cost
    is_close = estimate <= c.aim and (c.spent >= due or estimate <= _AS_GOOD_AS_EXACT)
    return is_close or (c.spent >= _STALLED_GROWTH * due and c.epochs >= _STALLED_EPOCHS)


@inlined
def _rebalance(c: Any, point: Any) -> None:
    # Halfway to ‖Δy‖/‖Δx‖. It is NaN if neither has moved.
    change = math.sqrt(math.sqrt(point.y_travel / point.x_travel) / c.balance)
    if change == change:
        low, high = min(c.balance_limit, 1 / _MOST_CHANGE), max(c.balance_limit, _MOST_CHANGE)
        c.balance *= min(max(change, low), high)
        # A factored run is too short to make up for a bad first balance tenfold at a time.
        if c.is_factored:
            c.balance_limit = high * _MOST_CHANGE if change > high else low / _MOST_CHANGE if change < low else 1.0
    c.balance = min(max(c.balance, c.least_balance), c.most_balance)
    if c.balance < _LEAST_ACCELERATION * c.ridge and c.free < 0:
        c.balance = c.ridge
    if 0 < _MOST_LAZY_RATIO * c.ridge < c.balance * c.blocks:
        c.ridge, c.gathered = 0.0, c.gathered_if_full
    # No column's w·M should be below its curvature: that would shorten the dual steps and gain nothing.
    was_floored, c.is_floored = c.is_floored, c.may_floor and not c.balance >= c.ridge > 0
    c.needs_metric = was_floored or c.is_floored or c.is_factored


@entry_point
def decide(controls: Controls) -> None:
    """After the best point of an ending item has been certified: its status; for the others, how to go on."""
    for b in range(len(controls)):
        c = controls[b]
        if c.status != RUNNING:
            continue
        if c.is_ending:
            if c.final_error <= c.tol:
                c.status = CONVERGED
            elif not c.last.x_step + c.last.y_step < INF:
                c.status = NUMERICAL_FAILURE
            elif c.is_stuck or c.epochs + 1 > c.max_epochs:
                c.status = PRECISION_LIMIT if c.is_stuck else MAX_EPOCHS
        if _is_time_to_finish(c, c.status != RUNNING):
            c.wants_finish, c.pending, c.status = True, c.status, RUNNING
        if c.status != RUNNING:
            continue

        point, which, step = c.last, LAST, _step_length(c.last.x_step, c.last.y_step, c.balance)
        if c.rival == MEAN and not c.is_ending:
            of_mean = _step_length(c.other.x_step, c.other.y_step, c.balance)
            # At its ceiling the balance suggests an infeasible problem, and the mean shows the ray best.
            if of_mean < step or c.balance >= c.most_balance:
                point, which, step = c.other, MEAN, of_mean
        before = _step_length(c.x_step_at_restart, c.y_step_at_restart, c.balance)
        is_due = step <= _ENOUGH * before or c.last_step < step <= _SOME * before
        c.restarts_from, c.last_step, c.needs_metric = NOTHING, step, False
        if is_due or c.since_restart >= (_LONGEST_FACTORED if c.is_factored else _LONGEST) * c.in_all:
            c.restarts_from, c.since_restart, c.last_step = which, 0.0, INF
            c.x_step_at_restart, c.y_step_at_restart = point.x_step, point.y_step
            if not c.is_factored or (c.has_factor and c.spent >= c.factor_due):
                _rebalance(c, point)

        estimate = _estimate(c)
        progress, is_stalled = estimate / c.last_estimate, c.epochs > 2 * c.best_epochs + 30
        c.last_estimate, c.wanted_epochs = estimate, INF
        if 0 < progress < 1:
            goal = c.tol if not c.insists else c.aim if estimate > c.aim else _AS_GOOD_AS_EXACT
            c.wanted_epochs = 1.2 * c.round_epochs * math.log(goal / estimate) / math.log(progress) + 1
        # Like renting before buying: the steps have cost what factored ones would, and promise to cost as much again.
        is_dear = min(c.spent, c.wanted_epochs * c.epoch_cost) >= c.factor_due and c.round_epochs > 0
        c.wants_factor = is_dear and not c.is_factored
        c.caution = _CAUTION_IN_A_STALL if is_stalled else _CAUTION * min(1.0, progress)
        if c.round_epochs == 0 or not c.may_pin:
            c.caution = INF
        # Without a solution the error stays near 1, while the iterates run along a ray. The caller looks for it.
        has_run_away = not 1 / _RUNAWAY < c.balance / c.first_balance < _RUNAWAY
        is_affordable = has_run_away or c.in_all * c.epoch_cost > _LOOK_COST
        is_suspect = (is_stalled and c.last.error > 0.01 and is_affordable) or (
            c.is_factored and has_run_away and estimate > c.aim
        )
        if is_suspect and c.epochs >= c.next_look:
            c.wants_look, c.next_look = True, 2 * c.epochs
        # Where either side is strongly convex enough to damp the iteration, the last point is the better one.
        is_damped = c.is_smooth or (c.balance == c.ridge and c.free < 0) or (c.is_factored and c.in_all < _EARLY_EPOCHS)
        is_vanishing = c.known.x_cold == 0 and c.last.x_size < _VANISHING * c.most_x_size
        c.rival = COLD if is_vanishing and c.rival != COLD else NOTHING if is_damped else MEAN


@entry_point
def plan(controls: Controls) -> None:
    """After the working set has been chosen: the epochs until the next check."""
    for b in range(len(controls)):
        c = controls[b]
        if c.status != RUNNING:
            continue
        m, n, slowness = c.known.rows, c.columns, 1.0 if c.is_family else 3.0
        if c.most_parts > 1:
            # Threads share gathered rows. Each must have enough of them to pay for the wait and for its copy of x.
            least = int((_PART_COST + _PART_COLUMNS * n) * c.most_parts * m / c.entries) + 1
            c.parts = c.most_parts if c.members >= _FEWEST_SHARED_STEPS * least else 1
            shared = max(max(least, c.members // _MOST_SHARED_STEPS), c.gathered_if_full)
            c.gathered = shared if c.parts > 1 else 1 if c.ridge > 0 else c.gathered_if_full
        primal_steps = 1.0 if is_lazy(c) else 1 + c.members / c.gathered
        c.epoch_cost = c.share * (2 * c.entries + _STEP_COST * slowness * m) + _STEP_COST
        c.epoch_cost += primal_steps * n * c.column_cost
        if c.is_factored:
            c.epoch_cost = c.solve_cost
            epochs = min(max(_FACTORED_EPOCHS, c.in_all / 8), _MOST_EPOCHS, max(c.wanted_epochs, 3.0))
        elif c.has_fixed_blocks:
            # Nothing here depends on the item's progress, so a batch can move in step.
            affordable = _MOST_FIXED_COST / (c.entries + _BLOCK_COST * c.blocks)
            epochs = min(min(max(_USUAL_FIXED_EPOCHS, c.in_all / 8), affordable), _MOST_FIXED_EPOCHS)
        else:
            # Enough to pay for the check that follows, or as many as are expected to reach the tolerance.
            paying = (c.entries + _CHECK_COST * (m + n) * (2 * slowness - 1) + 500) / c.epoch_cost
            epochs = min(min(max(6 * paying, c.in_all / 8), max(c.wanted_epochs, paying)), _MOST_EPOCHS)
        epochs = max(min(epochs, (5 if c.is_factored else 2) + 2 * c.in_all), 2.0)
        c.round_epochs = c.epochs_left = int(min(epochs, (c.max_epochs - c.epochs) / max(c.share, 1e-9)))


@entry_point
def plan_finish(controls: Controls) -> None:
    """For the items that wait for it: how many factorisations it may take."""
    for b in range(len(controls)):
        c = controls[b]
        affordable = int(min(max((TRIVIAL_COST + c.spent) / c.finish_cost, _FEWEST), _MOST))
        # The last attempt has no later one to leave the work to.
        is_last = c.pending != RUNNING and c.attempts > 0
        c.most_factorisations = _FROM_A_START if c.in_all == 0 else _LAST * affordable if is_last else affordable


@entry_point
def close_finish(controls: Controls) -> None:
    """After an attempt, and its point's certificate: the status, or when to try again."""
    for b in range(len(controls)):
        c = controls[b]
        if c.status != RUNNING or not c.wants_finish:
            continue
        c.wants_finish, c.status = False, c.pending
        if c.is_polished:
            c.status = CONVERGED if c.final_error <= c.tol else PRECISION_LIMIT
        elif c.in_all > 0:
            c.aim, c.attempts = min(c.aim, c.best_error) / _CLOSER, c.attempts + 1
            c.next_finish = c.spent + max(c.spent, c.most_factorisations * c.finish_cost)
