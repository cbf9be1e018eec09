"""Every decision of the Newton finish, on a record of numbers for each item. docs/method.md has the method.

It alternates between two kinds of step, which share one factor. Plain semismooth Newton steps on the optimality
conditions are exact once the active set is right, but may cycle. Proximal multiplier steps always make progress: with a
center (x₀, y₀, z₀) and inverse steps t and s, they minimise over x, by Newton's method with a line search,

    ρ/2·‖x − x₀‖²_t + (h's Moreau envelope at x + z₀/(σt), of step 1/(σt)) + max_y <Ax, y> − J(y) − ‖y − y₀‖²_s/(2σ).
"""

from typing import Annotated, Any, Protocol, TypeAlias

import numpy as np

from .._formulas.elementwise import INF
from .._formulas.limits import MOST_SIGMA, STALE
from .._native.annotations import Array, Record, Vector
from .._native.routines import entry_point, inlined

IDLE, WORKING, POLISHED = range(3)
# A plain step; a step towards the proximal minimum; moving the center there; going back to the center.
NOTHING, PLAIN, DESCEND, RECENTER, RETURN = range(5)

# A larger σ needs fewer centers, but more factorisations for each.
_FIRST_SIGMA, _SIGMA_GROWTH = 1e3, 10.0
# Relative residuals: one that no step can lower, and one that counts as exact once steps have stopped lowering it.
_ROUNDING, _EXACT = 1e-14, 1e-12
# Plain steps that need not lower the residual: from the start, and from a later center.
_FIRST_PLAIN_STEPS, _LATER_PLAIN_STEPS = 3, 1
# The tolerance of an iterative solve, at most.
_LOOSEST = 0.01
# A line search ends at this share of the first slope, or after so many trials.
_LEVEL, _MOST_TRIALS = 0.01, 40


class Attempt(Record):
    status: int
    action: int
    steps: int
    plain_steps: int  # that need not lower the residual
    factorisations: int
    most_factorisations: int
    products: int  # from the kernels: with the groups' Jacobians, in iterative solves
    sigma: float
    data_eps: float  # of the problem's dtype
    # From the kernels: the residual's norm, the point's, and how far the factor's weights have moved.
    error: float
    size: float
    change: float
    least_size: float
    best_error: float
    last_error: float
    center_error: float
    is_plain: bool
    has_factor: bool
    needs_factor: bool
    keeps: bool
    recenters: bool
    # Of the line search, with the slope and the curvature of ½xᵀQx along the line.
    is_searching: bool
    trials: int
    step: float
    first_slope: float
    slope: float
    low: float
    high: float
    high_slope: float
    smooth_slope: float
    smooth_curvature: float


Attempts: TypeAlias = Annotated[np.ndarray, Array(Attempt, 1)]


class Kernels(Protocol):
    """Each of these passes over the items that are not WORKING."""

    def linearise(self, attempts: np.ndarray) -> None:
        """Take proximal steps from the point, with their derivatives. Fill `error`, `size` and `change`."""

    def act(self, attempts: np.ndarray) -> None:
        """Store the steps' result if it `keeps` or `recenters`, factor if need be, and carry out the `action`.

        DESCEND only finds the direction, and its `first_slope`.
        """

    def try_step(self, attempts: np.ndarray) -> None:
        """If the item `is_searching`, go `step` along the direction, and fill `slope`."""


def take_step(kernels: Any, state: Any, attempts: np.ndarray) -> None:
    """`kernels` has the functions of `Kernels`, for this `state`. The CPU compiles this, for one item at a time."""
    kernels.linearise(state, attempts)
    choose(attempts)
    kernels.act(state, attempts)
    while search(attempts):
        kernels.try_step(state, attempts)


@inlined
def begin_item(c: Attempt, most_factorisations: int, data_eps: float) -> None:
    c.status, c.action, c.is_plain, c.has_factor = WORKING, NOTHING, True, False
    c.sigma, c.data_eps = MOST_SIGMA, data_eps
    c.best_error, c.last_error, c.center_error, c.plain_steps = INF, INF, 0.0, _FIRST_PLAIN_STEPS
    c.steps, c.factorisations, c.most_factorisations, c.is_searching = 0, 0, most_factorisations, False


@entry_point
def _begin(attempts: Attempts, most_factorisations: Vector, data_eps: float) -> None:
    for b in range(len(attempts)):
        if most_factorisations[b] > 0:
            begin_item(attempts[b], int(most_factorisations[b]), data_eps)


def begin(attempts: np.ndarray, items: np.ndarray, most_factorisations: Any, data_eps: float) -> None:
    """Start afresh on the items of this mask."""
    _begin(attempts, np.where(items, most_factorisations, 0.0), data_eps)


@inlined
def _after_plain_step(c: Attempt, error: float) -> int:
    c.keeps, c.recenters = error < c.best_error, c.steps == 0 or error < 0.1 * c.best_error
    c.best_error = error if c.keeps else c.best_error
    is_converging, c.last_error = error < 0.3 * c.last_error, error
    if error <= _ROUNDING or (c.best_error <= _EXACT and not is_converging):
        c.status = POLISHED
        return NOTHING
    if error < INF and (is_converging or c.plain_steps > 0):
        c.plain_steps -= 1
        return PLAIN
    if c.center_error == 0:
        c.sigma = _FIRST_SIGMA
    elif c.sigma < MOST_SIGMA:
        c.sigma *= _SIGMA_GROWTH
    elif c.best_error > 0.5 * c.center_error:
        # Rounding the data can make dependent rows contradict each other, by about that much.
        c.status = POLISHED if c.best_error <= c.data_eps else IDLE
    c.center_error, c.is_plain = c.best_error, False
    return RETURN


@entry_point
def choose(attempts: Attempts) -> None:
    for b in range(len(attempts)):
        c = attempts[b]
        c.keeps = c.recenters = c.needs_factor = False
        if c.status != WORKING:
            c.action = NOTHING
            continue
        if c.steps == 0:
            c.least_size = 1e-3 * c.size  # a solution at 0 has no size of its own
        size, is_stale = c.size if c.size > c.least_size else c.least_size, not (c.has_factor and c.change <= STALE)
        error = c.error / size if c.error != 0 else 0.0
        if c.is_plain:
            c.action = _after_plain_step(c, error)
        elif error <= _ROUNDING * c.sigma or (c.action == DESCEND and c.step == 1 and not is_stale):
            c.action, c.recenters, c.is_plain = RECENTER, True, True
            c.last_error, c.plain_steps = INF, _LATER_PLAIN_STEPS
        else:
            c.action = DESCEND
        c.needs_factor, c.steps = is_stale and (c.action == PLAIN or c.action == DESCEND), c.steps + 1
        is_spent = c.factorisations + c.needs_factor > c.most_factorisations or c.steps > 4 * c.most_factorisations + 30
        if c.status == WORKING and (is_spent or not c.best_error < INF or not (c.is_plain or error < INF)):
            c.status = POLISHED if c.best_error <= _EXACT else IDLE
        if c.status != WORKING:
            c.action, c.needs_factor = NOTHING, False
        c.factorisations, c.has_factor = c.factorisations + c.needs_factor, c.has_factor or c.needs_factor
        c.is_searching, c.trials = c.action == DESCEND, 0


@inlined
def plan_iterative_step(c: Attempt) -> float:
    """After `choose`, where the solves are iterative and so the steps only plain. Returns the next one's tolerance."""
    if c.status == WORKING and (c.action != PLAIN or c.best_error <= _EXACT):
        c.status, c.action, c.is_searching = POLISHED if c.best_error <= _EXACT else IDLE, NOTHING, False
    # The step leaves about the square of the error in any case.
    return min(max(c.last_error, 0.1 * _EXACT / c.last_error), _LOOSEST)


@entry_point
def search(attempts: Attempts) -> bool:
    """The next trial for the root of a rising slope. Returns whether any item has one to make."""
    goes_on = False
    for b in range(len(attempts)):
        c = attempts[b]
        if not c.is_searching:
            continue
        level, step = -_LEVEL * c.first_slope, c.step
        if c.trials == 0:
            step, c.low, c.high = 1.0, 0.0, INF
        elif abs(c.slope) <= level or (c.trials == 1 and c.slope < 0) or c.trials >= _MOST_TRIALS or not level > 0:
            c.is_searching = False
        elif c.slope < 0:
            c.low, step = step, 0.5 * (step + c.high)
        else:
            # Past its last kink the slope is linear, so a secant from above often lands on the root.
            guess = step - c.slope * (c.high - step) / (c.high_slope - c.slope)
            c.high, c.high_slope = step, c.slope
            step = guess if c.low < guess < step else 0.5 * (c.low + step) if c.low > 0 else 0.25 * step
        c.step, c.trials, goes_on = step, c.trials + 1, goes_on or c.is_searching
    return goes_on
