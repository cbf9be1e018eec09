"""When to go over to factored steps, and from those to ones with maps of the cones."""

from .._formulas.elementwise import INF
from .._formulas.status import RUNNING
from .._native.routines import entry_point, inlined
from .balance import begin_balance
from .control import NOTHING, Control, Controls
from .finish import FIRST_FACTORED_AIM
from .rays import FIRST_FACTORED_SEARCH
from .rounds import plan_round
from .stopping import has_overflowed

# Most cone programs of a common scale are finished within so many factored steps.
_PLAIN_SWEEPS = 60.0
# After maps that got nowhere, plain steps go on until the work has grown by this factor.
_PLAIN_GROWTH = 3.0
# Maps that have gone astray are dropped, once the error has not fallen in so many epochs and as many as it took.
# If they have brought it below the second number, it is once it has not in so many rounds.
_ASTRAY_EPOCHS, _NEAR, _ASTRAY_ROUNDS = 300.0, 1e-3, 6.0


@inlined
def has_come_closer(c: Control) -> bool:
    """Whether to begin again at the best point, and not at 0. With an error of about 1 it may have run off."""
    return c.stopping.best_error < 0.9


@inlined
def _go_over(c: Control) -> None:
    c.factor.is_used, c.factor.is_made = True, False
    c.balance.may_floor, c.balance.ridge, c.working_set.share = False, 0.0, 1.0
    c.restart.sweeps, c.restart.last_step, c.work.sweeps = 0.0, INF, 1.0


@inlined
def _begin_maps(c: Control) -> None:
    _go_over(c)
    c.factor.is_mapped, c.factor.mapped_epochs, c.balance.value = True, c.work.epochs, c.balance.first
    c.restart.candidate, c.factor.mapped_runs = NOTHING, c.factor.mapped_runs + 1


@inlined
def _is_astray(c: Control) -> bool:
    """While the maps are still finding the solution's scale, the error does not show their progress."""
    is_near = c.stopping.best_error < _NEAR and c.stopping.best_epochs > c.factor.mapped_epochs
    since = max(c.stopping.best_epochs, c.factor.mapped_epochs)
    patience = _ASTRAY_ROUNDS * c.factor.mapped_runs * c.round.sweeps if is_near else since + _ASTRAY_EPOCHS
    return c.work.epochs > since + patience or has_overflowed(c)


@inlined
def ask_for_factor(c: Control) -> None:
    """Like renting before buying: the steps have cost what factored ones would, and promise to cost as much again."""
    own, rent = c.factor, min(c.work.spent, c.round.wanted * c.round.sweep_cost)
    if not own.is_used:
        own.is_wanted = rent >= own.due and c.round.sweeps > 0
    elif not own.is_mapped:
        own.is_wanted = own.has_cones and rent >= own.maps_due and c.work.sweeps >= _PLAIN_SWEEPS
    elif _is_astray(c):
        _begin_maps(c)
        if not has_come_closer(c):  # there may be no solution, and some rays show only in plain steps
            own.is_mapped, own.maps_due = False, _PLAIN_GROWTH * c.work.spent


@entry_point
def answer_factor(controls: Controls, cost: float) -> None:
    """For the items that asked. They go over if they have spent the `cost` of a usual run with factored steps."""
    for c in controls:
        if c.factor.is_wanted and c.status == RUNNING:
            c.factor.is_wanted, c.factor.due = False, cost
            if c.work.spent >= cost:
                _go_over(c)
                plan_round(c)


@entry_point
def go_over_to_maps(controls: Controls, cost: float, factor_cost: float, solve_cost: float) -> None:
    """Likewise for the items that take factored steps already."""
    for c in controls:
        if c.factor.is_wanted and c.factor.is_used and c.status == RUNNING:
            c.factor.is_wanted, c.factor.maps_due = False, cost
            if c.work.spent >= cost:
                c.factor.cost, c.factor.solve_cost = factor_cost, solve_cost
                _begin_maps(c)
                plan_round(c)


@inlined
def begin_factored_steps(c: Control, balance: float, x_step: float, y_step: float) -> None:
    """With the steps of a `Candidate` at their first point."""
    c.balance.first = balance if c.work.sweeps == 0 else c.balance.first
    begin_balance(c.balance, balance, 1e-20 * balance, c.balance.first)
    c.balance.most = 1e20 * balance if c.factor.is_mapped else c.balance.most  # the maps undo most of its changes
    c.rays.due = c.work.epochs + FIRST_FACTORED_SEARCH if c.rays.due < INF else INF
    c.restart.x_step, c.restart.y_step = x_step, y_step
    c.finish.aim = c.finish.aim if c.finish.attempts else FIRST_FACTORED_AIM


@inlined
def count_factor(c: Control) -> None:
    """Also one that another item has left, so that no item's steps depend on the others."""
    c.work.spent, c.factor.is_made = c.work.spent + c.factor.cost, True
