"""The method across processes: Algorithm 1, with a block made of one chunk from each process.

Each of the P rounds of an epoch takes a chunk, and then

    y_k ← about argmin −<A_k x̄, v> + J_k(v) + K/(2w)·‖A_kᵀ(v − y_k)‖²_(M⁻¹)      on each process k, by `Shard.sweep`
    z   ← z + Σ_k A_kᵀ(change of y_k)                                            the one all-reduce
    x⁺  ← argmin h(u) + <u, z> + P·w/2·‖u − x‖²_M
    x̄, x ← x⁺ + P·(x⁺ − x), x⁺

With P = 1 and exact dual steps this is consensus ADMM.
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._problem.problem import Saddle
from .._support.tensors import like
from ._shard import Shard
from ._team import Team

# A restart is due when the movement has shrunk by the first factor, or the last was the second share of the run ago.
_ENOUGH_PROGRESS, _LONGEST_SHARE = 0.2, 0.36
# The balance may change by this factor at one restart, and by the second in all.
_MOST_CHANGE, _MOST_DRIFT = 10.0, 1e8
_EPOCHS_BETWEEN_REFRESHES = 50


class Point(NamedTuple):
    """x (n,), this process's y (m,), and z = Aᵀy over all processes."""

    x: Tensor
    y: Tensor
    z: Tensor


class Movement(NamedTuple):
    """‖Δx‖² under M, and ‖Δy‖² under the row steps."""

    primal: float
    dual: float

    def length(self, balance: float) -> float:
        return math.sqrt(balance * self.primal + self.dual / balance)


class Iteration:
    """`saddle` has the joined operator. `candidate` is the last point or the mean, whichever has less `movement`."""

    def __init__(self, saddle: Saddle, shard: Shard, team: Team, x: Tensor, y: Tensor, balance: float) -> None:
        self.saddle, self.shard, self.team = saddle, shard, team
        x, y = [v.to(shard.wide) for v in saddle.into_domains(x, y)]
        self.point = self.candidate = Point(x, y, saddle.A.adjoint(y))
        self.x_bar, self.epochs, self.order = x, 0, np.random.default_rng(0)
        curvature = like(saddle.h.outline().curvature, x) / shard.metric
        self.least_balance = max(float(curvature.min()), shard.first_balance / _MOST_DRIFT)
        self.movement = self.at_restart = Movement(0.0, 0.0)
        self._restart(balance)

    def _restart(self, balance: float) -> None:
        (self.balance,) = self.team.lead(max(min(balance, self.shard.first_balance * _MOST_DRIFT), self.least_balance))
        self.shard.set_balance(self.balance)
        if self.candidate is not self.point:
            self.point, self.x_bar = self.candidate, self.candidate.x
        self.anchor = self.mean = self.point
        self.since_restart, self.at_restart = 0, self.movement

    def _take_rounds(self) -> None:
        (x, y, z), rounds = self.point, len(self.shard.chunks)
        y, proximity = y.clone(), rounds * self.balance * self.shard.metric
        for index in self.order.permutation(rounds):
            z = z + self.team.add(self.shard.sweep(index, self.x_bar, y))
            x, before = self.saddle.h.step(x, z, proximity), x
            self.x_bar = x + rounds * (x - before)
        self.epochs, self.since_restart = self.epochs + 1, self.since_restart + 1
        self.point = Point(x, y, z if self.epochs % _EPOCHS_BETWEEN_REFRESHES else self.saddle.A.adjoint(y))

    def _movements(self, *origins: Point) -> list[Movement]:
        """From each origin to the current point."""
        x, y, _ = self.point
        primal = [float(self.shard.metric @ (x - origin.x).square()) for origin in origins]
        dual = [float(self.shard.row_steps @ (y - origin.y).square()) for origin in origins]
        table = self.team.gather(*primal, *dual).unflatten(1, (2, -1)).tolist()
        return [Movement(table[0][0][k], math.fsum([rank[1][k] for rank in table])) for k in range(len(origins))]

    def take_epoch(self) -> None:
        """The movement of an epoch stands in for the KKT error, as it needs no pass over A."""
        before = self.point
        self._take_rounds()
        count, w = self.since_restart, self.balance
        self.mean = Point(*[mean.lerp(last, 1 / count) for mean, last in zip(self.mean, self.point)])
        last, travel = self._movements(before, self.anchor)
        # Were an epoch an affine map, it would move the mean by the mean of the movements.
        of_mean = Movement(travel.primal / count**2, travel.dual / count**2)
        prefers_mean = count > 1 and of_mean.length(w) < last.length(w)
        self.candidate, self.movement = (self.mean, of_mean) if prefers_mean else (self.point, last)
        has_progressed = self.movement.length(w) <= _ENOUGH_PROGRESS * self.at_restart.length(w)
        if has_progressed or count >= _LONGEST_SHARE * self.epochs:
            has_moved = 0 < travel.primal < math.inf and 0 < travel.dual < math.inf
            change = math.sqrt(math.sqrt(travel.dual / travel.primal) / w) if has_moved else 1.0
            self._restart(w * min(max(change, 1 / _MOST_CHANGE), _MOST_CHANGE))
