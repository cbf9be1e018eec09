"""When to search for a proof that there is no solution. The error then stays near 1, and the iterates run off."""

from .._native.routines import inlined
from .control import Control
from .stopping import best_estimate, is_stalled

# Most problems that have a solution find their scale in fewer epochs, so an earlier search would be wasted.
FIRST_SEARCH, FIRST_FACTORED_SEARCH = 100.0, 20.0
# The times that the violation is minimised for an item, if that does not converge.
MOST_MINIMISED = 3
# A search is hundreds of torch operations. It waits until the epochs have cost this much, unless the balance has moved
# by the second factor, as it does when one side runs off.
_SEARCH_COST, _RUNAWAY = 1e8, 1e4


@inlined
def ask_for_search(c: Control) -> None:
    has_run_away = not 1 / _RUNAWAY < c.balance.value / c.balance.first < _RUNAWAY
    is_affordable = has_run_away or c.work.spent > (_SEARCH_COST / 10 if c.factor.is_used else _SEARCH_COST)
    is_suspect = is_stalled(c) and c.last.error > 0.01 and is_affordable
    is_suspect = is_suspect or (c.factor.is_used and has_run_away and best_estimate(c) > c.finish.aim)
    if is_suspect and c.work.epochs >= c.rays.due:
        c.rays.is_wanted, c.rays.due = True, 2 * c.work.epochs
