"""The length of a round, its threads, and its cost."""

import math

from .._formulas.elementwise import INF
from .._native.routines import inlined
from .control import Control
from .stopping import best_estimate

# These are measured: the overhead of a step, and of a check for each row and column.
STEP_COST, _CHECK_COST = 30.0, 8.0
# The entries that a thread sweeps in a step, at least and for each column; and the number of such steps in an epoch.
_PART_COST, _PART_COLUMNS, _FEWEST_SHARED_STEPS, _MOST_SHARED_STEPS = 1e4, 10.0, 32, 256
# In torch a check takes as many operations as this many steps.
_CHECK_STEPS = 15.0
# Longer rounds would delay restarts. With fixed blocks a check is hundreds of torch operations, so they may be longer.
_MOST_SWEEPS, _MOST_FIXED_SWEEPS = 64.0, 200.0
# Where the cost of a check is not counted, a round has this many. A check costs about four factored steps.
_USUAL_SWEEPS = 8.0
# With maps each round changes the metric. That is safer after longer ones, so they grow, also with each new run.
_MAPPED_SWEEPS, _MAPPED_GROWTH = 10.0, 40.0
# With fixed blocks a round reads about this many entries at most, and a block counts as the second number of them.
# That keeps `max_time` and the callback within a second or so.
_MOST_FIXED_COST, _BLOCK_COST = 2e8, 1e5


@inlined
def is_lazy(c: Control) -> bool:
    return c.balance.ridge > 0 and c.round.parts == 1


@inlined
def count_round(c: Control) -> None:
    own, launch = c.round, c.problem.launch_cost
    if own.sweeps > 0:
        c.work.epochs += max(1.0, own.sweeps * c.working_set.share)
        sweeps = own.sweeps * (own.sweep_cost + c.working_set.size * launch)
        c.work.spent += sweeps + 2 * c.problem.entries + _CHECK_STEPS * launch


@inlined
def extrapolate(c: Control, goal: float) -> float:
    """Set the sweeps that would reach this error. Returns the ratio of this check's error to the last one's."""
    own, estimate = c.round, best_estimate(c)
    progress, own.last_estimate, own.wanted = estimate / own.last_estimate, estimate, INF
    if 0 < progress < 1:
        own.wanted = 1.2 * own.sweeps * math.log(goal / estimate) / math.log(progress) + 1
    return progress


@inlined
def _share_steps(c: Control) -> None:
    own, size = c.round, c.working_set.size
    own.parts, own.gathered = 1, 1 if c.balance.ridge > 0 else own.gathered_if_full
    if own.most_parts > 1:
        # Threads share gathered rows. Each must have enough of them to pay for the wait and for its copy of x.
        least = (
            int((_PART_COST + _PART_COLUMNS * c.problem.columns) * own.most_parts * c.known.rows / c.problem.entries)
            + 1
        )
        if size >= _FEWEST_SHARED_STEPS * least:
            own.parts, own.gathered = own.most_parts, max(max(least, size // _MOST_SHARED_STEPS), own.gathered_if_full)


@inlined
def plan_round(c: Control) -> None:
    """After the working set has been chosen."""
    own, problem, done, share = c.round, c.problem, c.work.sweeps, c.working_set.share
    m, n, slowness = c.known.rows, problem.columns, 1.0 if problem.is_family else 3.0
    _share_steps(c)
    primal_steps = 1.0 if is_lazy(c) else 1 + c.working_set.size / own.gathered
    own.sweep_cost = share * (2 * problem.entries + STEP_COST * slowness * m) + STEP_COST
    own.sweep_cost += primal_steps * n * problem.column_cost
    if c.factor.is_used:
        own.sweep_cost = c.factor.solve_cost
        sweeps = min(max(_USUAL_SWEEPS, done / 8), _MOST_SWEEPS, max(own.wanted, 3.0))
        if c.factor.is_mapped:
            sweeps = min(_MAPPED_SWEEPS * c.factor.mapped_runs + done / _MAPPED_GROWTH, _MOST_SWEEPS)
    elif problem.has_fixed_blocks:
        # Nothing here depends on the item's progress, so a batch can move in step.
        affordable = _MOST_FIXED_COST / (problem.entries + _BLOCK_COST * problem.blocks)
        sweeps = min(min(max(_USUAL_SWEEPS, done / 8), affordable), _MOST_FIXED_SWEEPS)
    else:
        # Enough to pay for the check that follows, or as many as are expected to reach the tolerance.
        paying = (problem.entries + _CHECK_COST * (m + n) * (2 * slowness - 1) + 500) / own.sweep_cost
        sweeps = min(min(max(6 * paying, done / 8), max(own.wanted, paying)), _MOST_SWEEPS)
    sweeps = max(min(sweeps, (5 if c.factor.is_used else 2) + 2 * done), 2.0)
    own.sweeps = own.left = int(min(sweeps, (c.stopping.max_epochs - c.work.epochs) / max(share, 1e-9)))
