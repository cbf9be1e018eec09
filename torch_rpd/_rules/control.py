"""All that the rules know of one batch item: a record for each rule. Kernels write only the fields that say so.

The problem is min h(x) + max_y <Ax, y> − J(y), with p blocks of rows. A lazy step touches x only on its row.

A sweep is a pass over the working set, and an epoch one over all rows. Costs are counted in visits to an entry of A.
"""

from typing import Annotated, Any, TypeAlias

import numpy as np

from .._formulas.certificate import Constants
from .._native.annotations import Array, Record

# The points that a check measures: the last iterate, and as a second candidate the mean since the last restart, or the
# cold start's x with the last y.
NOTHING, LAST, MEAN, COLD = range(4)


# The certificate's `Constants`, as a record.
Known: Any = type("Known", (Record,), {"__annotations__": Constants.__annotations__})


class Traits(Record):
    """What the set-up has found."""

    entries: float  # that the kernels see of A
    columns: float
    blocks: float
    column_cost: float  # of an update of x, for each column
    launch_cost: float  # the item's share of the torch calls of one step
    iteration_eps: float  # of the dtype of the iterates
    free: int  # the coordinate of x on which h is 0, or −1
    intercepts: int  # the number of such coordinates, if they count as intercepts
    has_fixed_blocks: bool  # every step takes one of the problem's blocks, and updates all of x
    is_family: bool  # J is of the scalar family
    is_quadratic: bool  # h has no kink and no bound
    is_smooth: bool  # f is
    has_smooth_part: bool  # h has a summand that is used by its gradient
    has_width: bool  # some entry of y has a curvature or two bounds, from which its size can be estimated
    may_pin: bool  # an entry of y can rest on a kink or a bound
    can_repair: bool  # y can be shrunk until it is feasible
    is_warm: bool  # the caller gave a start


class Candidate(Record):
    """What the kernels have measured of a point."""

    objective: float
    error: float  # of the certificate with y as it is
    estimate: float  # the error with y repaired, where the gap is small enough to make that worth finding
    x_size: float  # the root mean square
    x_step: float  # the squared lengths of a proximal step in the metrics, at the balance 1
    y_step: float
    x_travel: float  # the squared distances from the last restart in the metrics
    y_travel: float


class Effort(Record):
    """The kernels count it."""

    epochs: float
    sweeps: float  # since the start, or since it went over to factored steps
    steps: float  # updates of x
    spent: float
    budget: float  # what may be spent before returning to Python


class Stopping(Record):
    tol: float
    max_epochs: float
    best_error: float
    best_objective: float
    best_epochs: float
    progress_error: float  # and the epochs, when it last fell by a tenth, over however many checks
    progress_epochs: float
    most_objective: float
    most_x_size: float
    final_error: float  # from the kernels: of the best point as the caller gets it
    met_epochs: float  # after which `tol` was first met
    keeps: int  # the candidate that is the best so far, or NOTHING
    is_ending: bool
    is_stuck: bool
    ends_stalls: bool


class Restart(Record):
    source: int  # the candidate to go on from, or NOTHING
    candidate: int  # the second one of the next check
    sweeps: float  # since the last restart; the kernels count them
    x_step: float  # the squared lengths that the point of the last restart had as a `Candidate`
    y_step: float
    last_step: float  # the length of the step at the last check, in the balanced norm and not squared


class Balance(Record):
    """w, with η = p·w and τ_i = ‖A_i‖²/w."""

    value: float
    first: float
    least: float
    at_progress: float  # its value when the error last fell
    most: float
    ridge: float  # the common curvature of h if the steps are lazy, else 0
    may_floor: bool  # whether the columns' metric may be raised to their curvature over w
    is_floored: bool
    needs_metric: bool  # the kernels must find the metric anew
    level: float  # of factored steps: distances from kinks and boundaries that are shorter in norm say nothing


class WorkingSet(Record):
    margin: float  # a row sits out if it stays pinned when Ax moves √margin times as far as in the last round
    share: float  # from the kernels: of the rows
    size: int  # from the kernels: in blocks


class Round(Record):
    """The sweeps between two checks."""

    sweeps: int
    left: int  # the kernels count them down
    wanted: float  # the sweeps that are expected to reach the goal
    last_estimate: float
    sweep_cost: float
    gathered: int  # blocks between two updates of x, and that number without lazy steps
    gathered_if_full: int
    parts: int  # the threads that share a step in this round, and those that the item has
    most_parts: int


class Factor(Record):
    """Of factored steps."""

    is_used: bool
    is_wanted: bool
    is_made: bool
    cost: float
    solve_cost: float
    due: float  # the work from which to go over to them
    # The same for those with maps of the cones, with how often they have begun, and the epochs when they last did.
    has_cones: bool
    is_mapped: bool
    maps_due: float
    mapped_runs: int
    mapped_epochs: float


class Finish(Record):
    is_required: bool  # even past `tol`
    is_wanted: bool
    is_polished: bool
    cost: float  # of a Newton step
    due: float  # the work before the next attempt
    aim: float  # the error at which to try it
    attempts: int
    most_factorisations: int
    pending: int  # the status if it fails


class Rays(Record):
    """Of the search for a proof that there is no solution."""

    is_wanted: bool
    due: float  # in epochs
    minimised: int  # how often the violation has been


class Control(Record):
    status: int
    slot: int  # where the CPU kernels keep the item's vectors
    random: np.uint64
    known: Known
    problem: Traits
    last: Candidate
    other: Candidate
    work: Effort
    stopping: Stopping
    restart: Restart
    balance: Balance
    working_set: WorkingSet
    round: Round
    factor: Factor
    finish: Finish
    rays: Rays


Controls: TypeAlias = Annotated[np.ndarray, Array(Control, 1)]
