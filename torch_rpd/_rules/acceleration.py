"""The balance and the rounds of accelerated steps, in a metric in which h is 1-strongly convex.

With the balance η, the dual step is η, the primal one 1/η, and the momentum η/η⁺: Chambolle and Pock's Algorithm 2.
"""

import numpy as np

from .._native.routines import inlined
from .control import Control

# The balance may grow by up to 1 with each step. On photographs with weights from 0.1 to 1, the gap fell fastest for
# 0.25 to 0.5, and for 1 it took up to four times the steps.
FIRST_BALANCE, _GROWTH = 2.0, 0.3
# The gap then falls about as this power of the steps.
ORDER = 3.0
# A check costs about one step. A round visits this many rows at most, so that `max_time` is kept.
_FEWEST_STEPS, _MOST_STEPS, _MOST_ROWS = 8, 128, 4e8


def balances(own: np.ndarray, steps: int) -> np.ndarray:
    """(items, steps + 1), from their `Balance`. If J is strongly convex too, the rate is linear from `most` on."""
    return np.minimum(own["value"][:, None] + _GROWTH * np.arange(steps + 1), own["most"][:, None])


@inlined
def count_steps(c: Control) -> None:
    steps, work = c.round.sweeps, c.work
    c.balance.value = min(c.balance.value + _GROWTH * steps, c.balance.most)
    work.epochs, work.steps, work.spent = work.epochs + steps, work.steps + steps, work.spent + steps * c.known.rows


@inlined
def plan_steps(c: Control) -> None:
    """Most of the steps that are expected to reach `tol`, and no more than have been taken."""
    done = c.work.epochs
    wanted = done * ((c.last.error / c.stopping.tol) ** (1 / (ORDER + 1)) - 1)
    steps = max(min(max(wanted, done / 16), done, _MOST_STEPS, _MOST_ROWS / c.known.rows), _FEWEST_STEPS)
    c.round.sweeps = int(min(steps, c.stopping.max_epochs - done))
