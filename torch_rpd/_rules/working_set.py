"""Which blocks sit a round out, and the order of the others."""

from typing import Any

import numpy as np

from .._formulas.elementwise import INF
from .._native.annotations import Indices
from .._native.routines import entry_point, inlined
from .control import Control, Controls

# The squared ratio of the next movement of Ax to the last that the working set allows for.
_MARGIN = 0.5
# A prox by Moreau's identity leaves a pinned entry in place only to this many times eps.
UNMOVED = 8.0


def squared_allowance(move: Any, metric: Any, typical: Any, margin: Any) -> Any:
    """How far an entry of Ax may go in the next round, given its last `move` and the mean of move²/metric.

    A block sits the round out if its part of y would stay in place with Ax that far to either side.
    """
    return margin * (typical * metric + move * move)


@inlined
def choose_margin(c: Control, progress: float) -> None:
    """`progress` is the ratio of this check's error to the last one's."""
    c.working_set.margin = _MARGIN * min(1.0, progress) if c.round.sweeps > 0 and c.problem.may_pin else INF


@entry_point
def shuffle(order: Indices, count: int, controls: Controls) -> None:
    """Permute the first `count` entries, by Knuth's linear congruential generator on the first item's state."""
    random = controls[0].random
    for last in range(count - 1, 0, -1):
        random = random * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        first, second = np.uint64(last), ((random >> np.uint64(32)) * np.uint64(last + 1)) >> np.uint64(32)
        order[first], order[second] = order[second], order[first]
    controls[0].random = random
