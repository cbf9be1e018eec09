"""Single rules, as Python functions on one item's record."""

import math

import numpy as np
import pytest

from torch_rpd._rules.balance import begin_balance, rebalance
from torch_rpd._rules.control import LAST, MEAN, NOTHING, Control
from torch_rpd._rules.restart import choose_restart


@pytest.fixture
def c():
    """After 100 sweeps at the balance 1. The last restart was 10 sweeps ago, with a step of length 1."""
    c = np.zeros(1, Control.dtype).view(np.recarray)[0]
    begin_balance(c.balance, 1.0, 0.0, 1.0)
    c.work.sweeps, c.restart.sweeps, c.restart.x_step, c.restart.last_step = 100, 10, 1, math.inf
    return c


@pytest.mark.parametrize(
    ("step", "last_step", "sweeps", "source"),
    [(0.1, 1, 10, LAST), (0.5, 0.6, 10, NOTHING), (0.5, 0.4, 10, LAST), (0.9, 0.4, 10, NOTHING), (0.9, 1, 40, LAST)],
)
def test_a_restart_follows_enough_progress_or_stalled_progress_or_a_long_wait(c, step, last_step, sweeps, source):
    c.last.x_step, c.restart.last_step, c.restart.sweeps = step**2, last_step, sweeps
    choose_restart(c)
    assert c.restart.source == source and c.restart.sweeps == (sweeps if source == NOTHING else 0)


@pytest.mark.parametrize(("of_mean", "source"), [(0.001, MEAN), (0.02, LAST)])
def test_a_restart_is_from_the_point_with_the_shorter_step(c, of_mean, source):
    c.restart.candidate, c.last.x_step, c.other.x_step = MEAN, 0.01, of_mean
    choose_restart(c)
    assert c.restart.source == source and c.restart.x_step == min(of_mean, 0.01)


@pytest.mark.parametrize(("ratio", "balance"), [(4, 2), (0.25, 0.5), (1e6, 10)])
def test_the_balance_moves_halfway_to_the_ratio_of_the_travels_within_a_limit(c, ratio, balance):
    c.restart.source, c.last.x_travel, c.last.y_travel = LAST, 1, ratio**2
    rebalance(c)
    assert c.balance.value == pytest.approx(balance)
