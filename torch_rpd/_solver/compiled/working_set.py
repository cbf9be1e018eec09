"""Which rows take part in the next round, and for how many epochs."""

import math
from typing import Any

from ..._kernels.cpu.compiling import subroutine
from ..._kernels.cpu.lanes import larger, vectorised, where
from ..._kernels.cpu.rows import Pattern
from ...functions._terms.packed import CURVATURE, KINK, LEFT, LOWER, RIGHT, UPPER
from .memory import EARLIER_IMAGE, METRIC, POINT, SLOPE, SPARE, Item
from .scaling import COLUMNS_PER_ENTRY

INF = math.inf
# Costs are counted in entries of A. A step has this overhead, and a check this much for each row and column.
_STEP_COST, _CHECK_COST = 30, 8
_FEWEST_EPOCHS, _MOST_EPOCHS = 2, 64


@vectorised(lanes=4, sums=1)
def _movement(rows: Any) -> Any:
    move = rows[SLOPE] - rows[EARLIER_IMAGE]
    return where(rows[METRIC] > 0, move * move / rows[METRIC], 0)


@vectorised(lanes=4)
def _mark_pinned(rows: Any, J: Any, typical: Any, caution: Any) -> None:
    """SPARE > 0 where <A_j, x> lies deeper inside ∂J_j(y_j) than it is likely to move."""
    y, kink = rows[POINT], J[KINK]
    image = rows[SLOPE] - J[CURVATURE] * (y - kink)
    below = where(y <= J[LOWER], -INF, where(y <= kink, J[LEFT], J[RIGHT]))
    above = where(y >= J[UPPER], INF, where(y >= kink, J[RIGHT], J[LEFT]))
    margin, move = -larger(below - image, image - above), rows[SLOPE] - rows[EARLIER_IMAGE]
    depth = margin * abs(margin) - caution * (typical * rows[METRIC] + move * move)
    rows[SPARE], rows[EARLIER_IMAGE] = where(J[CURVATURE] >= 0, depth, 0), rows[SLOPE]


@subroutine
def choose_rows(item: Item, c: Any, caution: float) -> None:
    """`caution` is the squared ratio of the coming movement of Ax to the last; infinity keeps every row."""
    m, rows, members = item.m, item.rows, 0
    _mark_pinned(m, rows, item.J, _movement(m, rows) / max(m, 1), caution)
    for j in range(m):
        item.order[members] = j
        members += not rows[SPARE, j] > 0
    if m and not members:
        item.order[0], members = 0, 1  # x moves only in a step
    c.members = members


@subroutine
def check_cost(item: Item, c: Any) -> float:
    return c.nonzeros + _CHECK_COST * (item.m + item.n) * (1 + 4 * c.is_entropic) + 500


@subroutine
def plan_round(item: Item, pattern: Pattern, c: Any, wanted: float) -> None:
    """Enough epochs to pay for the check that follows, or the `wanted` that are expected to reach the tolerance."""
    share = c.members / max(item.m, 1)
    primal_steps = 1 if c.ridge > 0 else 1 + c.members / c.block
    c.epoch_cost = 2 * share * c.nonzeros + _STEP_COST * c.members * (1 + 2 * c.is_entropic) + _STEP_COST
    c.epoch_cost += primal_steps * item.n * 2 / COLUMNS_PER_ENTRY
    paying = check_cost(item, c) / c.epoch_cost
    epochs = min(max(6 * paying, c.in_all / 8), max(wanted, paying), 2 + 2 * c.in_all, _MOST_EPOCHS)
    c.epochs_left = int(min(max(epochs, _FEWEST_EPOCHS), (c.max_epochs - c.epochs) / max(share, 1e-9)))
    c.round_epochs = c.epochs_left
