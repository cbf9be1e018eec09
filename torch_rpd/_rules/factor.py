"""When to go over to factored steps."""

from .._formulas.elementwise import INF
from .._formulas.status import RUNNING
from .._native.routines import entry_point, inlined
from .balance import begin_balance
from .control import Control, Controls
from .finish import FIRST_FACTORED_AIM
from .rays import FIRST_FACTORED_SEARCH
from .rounds import plan_round


@inlined
def ask_for_factor(c: Control) -> None:
    """Like renting before buying: the steps have cost what factored ones would, and promise to cost as much again."""
    is_dear = min(c.work.spent, c.round.wanted * c.round.sweep_cost) >= c.factor.due and c.round.sweeps > 0
    c.factor.is_wanted = is_dear and not c.factor.is_used


@entry_point
def answer_factor(controls: Controls, cost: float) -> None:
    """For the items that asked. They go over if they have spent the `cost` of a usual run with factored steps."""
    for c in controls:
        if c.factor.is_wanted and c.status == RUNNING:
            c.factor.is_wanted, c.factor.due = False, cost
            if c.work.spent >= cost:
                c.factor.is_used, c.balance.may_floor, c.balance.ridge, c.working_set.share = True, False, 0.0, 1.0
                c.restart.sweeps, c.restart.last_step, c.work.sweeps = 0.0, INF, 1.0
                plan_round(c)


@inlined
def begin_factored_steps(c: Control, balance: float, x_step: float, y_step: float) -> None:
    """With the steps of a `Candidate` at their first point."""
    c.balance.first = balance if c.work.sweeps == 0 else c.balance.first
    begin_balance(c.balance, balance, 1e-20 * balance, c.balance.first)
    c.rays.due, c.restart.x_step, c.restart.y_step = c.work.epochs + FIRST_FACTORED_SEARCH, x_step, y_step
    c.finish.aim = c.finish.aim if c.finish.attempts else FIRST_FACTORED_AIM


@inlined
def count_factor(c: Control) -> None:
    """Also one that another item has left, so that no item's steps depend on the others."""
    c.work.spent, c.factor.is_made = c.work.spent + c.factor.cost, True
