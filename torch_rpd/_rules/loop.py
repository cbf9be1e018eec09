"""The solver's one loop. Kernels compute and the rules decide; they speak through the items' controls."""

from typing import Any, Protocol

import numpy as np

from .._formulas.status import RUNNING
from .._native.routines import entry_point
from .balance import rebalance
from .control import Controls
from .factor import ask_for_factor
from .finish import goal_of_steps, pause_for_finish, review_finish
from .rays import ask_for_search
from .restart import choose_candidate, choose_restart, drop_needless_candidate
from .rounds import count_round, extrapolate, plan_round
from .stopping import choose_best, propose_end, status_at_end
from .working_set import choose_margin


class Kernels(Protocol):
    """The iterates of a batch. Each of these passes over the items whose controls say that they are finished."""

    def advance(self, controls: np.ndarray) -> bool:
        """Take the sweeps that are `left` on the working set. Returns False if the `budget` ran out first."""

    def measure(self, controls: np.ndarray) -> None:
        """Fill `last`, and for the second `candidate`, `other`."""

    def keep(self, controls: np.ndarray) -> None:
        """Store the point that `keeps` names. If the item `is_ending`, certify what is stored and set `final_error`."""

    def restart(self, controls: np.ndarray) -> None:
        """Go on from the restart's `source`, if it names a point. Then choose the working set with its `margin`."""


@entry_point
def judge(controls: Controls) -> None:
    """After a check: which point is the best so far, and whether the run may end."""
    for c in controls:
        if c.status == RUNNING:
            count_round(c)
            drop_needless_candidate(c)
            choose_best(c)
            review_finish(c)
            propose_end(c)


@entry_point
def decide(controls: Controls) -> None:
    """After the best point of an ending item has been certified: its status; for the others, how to go on."""
    for c in controls:
        if c.status != RUNNING:
            continue
        if c.stopping.is_ending:
            c.status = status_at_end(c)
        pause_for_finish(c)
        if c.status == RUNNING:
            choose_restart(c)
            rebalance(c)
            choose_margin(c, extrapolate(c, goal_of_steps(c)))
            ask_for_factor(c)
            ask_for_search(c)
            choose_candidate(c)


@entry_point
def plan(controls: Controls) -> None:
    for c in controls:
        if c.status == RUNNING:
            plan_round(c)


def take_round(kernels: Any, state: Any, controls: np.ndarray) -> None:
    """Some sweeps, and a check of all rows. The first round has no sweeps, and checks the start.

    `kernels` has the functions of `Kernels`, for this `state`. The CPU compiles this, for one item at a time.
    """
    if kernels.advance(state, controls):
        kernels.measure(state, controls)
        judge(controls)
        kernels.keep(state, controls)
        decide(controls)
        kernels.restart(state, controls)
        plan(controls)
