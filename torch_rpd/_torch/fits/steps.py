"""Algorithm 2 with the loss's own conjugate as the distance of y, which for a softmax is the entropy.

The dual step then has no equation to solve. On a random block i of p, with a weighted Gram matrix G of X,

    u_i ← (τ·u_i + X_i·W̄)/(1 + τ),   y_i ← ∇f_i(u_i),   z ← z + X_iᵀ(change of y_i)
    W⁺  ← argmin h(V) + <V, z> + c/(2τ)·‖V − W‖²_G,   W̄ ← W⁺ + p·(W⁺ − W)

The theory needs p·‖Δz‖² ≤ τ·<Δy, Δu> in the inverse of the x-step's metric. Each step measures both sides, and sets c
by them before W moves. τ balances the distances that W and y travel in an epoch.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._problem.measure import Reductions
from ..._problem.problem import Saddle
from ..._support.tensors import count_items, download
from .blocks import Blocks, Data, coprime
from .losses import Softmax, losses_on
from .metrics import DiagonalMetric, GramMetric, Penalty, dot

# The share of the theory's limit that a step may use. c may rise by the second factor in a step, and fall by the third
# in an epoch.
_SAFETY, _MOST_RISE, _MOST_FALL = 0.7, 100.0, 0.75
# The scores may move this far in an epoch, in the root mean square. Beyond, an exponential's curvature says nothing.
_TRUST = 2.0
# Of the way there, in logarithms, it goes this share in τ epochs. Following the iterates' swings would amplify them.
_PACE = 0.5
# τ starts at the first, stays between the next two, and aims at the last times the ratio of the travels.
_FIRST_TAU, _LEAST_TAU, _MOST_TAU, _BALANCE = 2.0, 1.5, 300.0, 1.5
# Every row keeps this share of the mean curvature, as its score may come back to where there is some.
_FLOOR = 0.05
# A row with this many times the mean leverage has directions to itself, in which its block's step counts p-fold. It
# gets more weight, or it would shorten the steps in all directions.
_OUTLIER = 4
# A Gram matrix is drawn from this many rows for each feature, or from as many as this share of the work so far buys.
ROWS_A_FEATURE, _GRAM_SHARE = 16, 0.15
# A product with few columns is bound by reading X, and takes as long as one with this many.
_LEAST_COLUMNS = 12
# A sparse entry costs as much as this many dense ones.
_SPARSE_COST = 8
# A Gram matrix may have this order, and its factor may cost this many epochs.
_MOST_ORDER, _MOST_FACTOR_EPOCHS = 8192, 10
# A step should have this many multiplications, on a CPU and elsewhere, to pay for its torch calls.
_STEP_WORK, _DEVICE_STEP_WORK = 2**23, 2**30
_FEWEST_BLOCKS, _MOST_BLOCKS = 8, 64
# The numbers of X that a block may have, if they must be fetched from the host.
_BUFFER = 2**25


class Plan(NamedTuple):
    """`epoch_work` counts the multiplications of one of an epoch's two products, as if it were dense."""

    blocks: int
    has_gram: bool
    epoch_work: float


def _product_work(m: int, n: int, entries: float, columns: int) -> float:
    return min(entries * max(columns, 3) * _SPARSE_COST, m * n * max(columns, _LEAST_COLUMNS))


def suits_a_gram_matrix(m: int, n: int, entries: float, columns: int) -> bool:
    """Whether its factor, and an epoch's solves with that, are affordable beside the products with X."""
    work = _product_work(m, n, entries, columns)
    return (
        n <= _MOST_ORDER and n**3 / 6 <= _MOST_FACTOR_EPOCHS * work and n * n * max(columns, _LEAST_COLUMNS) <= 4 * work
    )


def epoch_cost(m: int, n: int, entries: float, columns: int) -> float:
    """With a Gram matrix: the multiplications of one product with X, and the epoch's share of solves and renewals."""
    solves = 1.5 * _FEWEST_BLOCKS * max(columns, _LEAST_COLUMNS)
    return _product_work(m, n, entries, columns) + n * n * (solves + min(m, ROWS_A_FEATURE * n) / 64)


def plan_of(data: Data, saddle: Saddle, team: Reductions) -> Plan:
    (m, n), columns = (team.count(data.X.shape[0]), data.features), data.columns * count_items(saddle.batch)
    entries, is_streamed = team.totals(data.X.values.numel(), data.X.values.device != saddle.device)
    work, has_gram = _product_work(m, n, entries, columns), suits_a_gram_matrix(m, n, entries, columns)
    by_x_step = work / (4 * n * n * max(columns, _LEAST_COLUMNS)) if has_gram else entries / (4 * n)
    by_calls = work / (_STEP_WORK if saddle.prototype.is_cpu else _DEVICE_STEP_WORK)
    count = int(min(max(min(by_x_step, by_calls), _FEWEST_BLOCKS), _MOST_BLOCKS))
    if is_streamed:
        count = max(count, math.ceil(entries / _BUFFER))
    return Plan(coprime(min(count, m), data.columns), has_gram, work)


class FitSteps:
    """`u` and `y` have a tensor for each block. `scale` is c/τ."""

    def __init__(self, data: Data, saddle: Saddle, seed: int, team: Reductions) -> None:
        self.plan = plan = plan_of(data, saddle, team)
        self.team, self.random, self.items = team, np.random.default_rng(seed), count_items(saddle.batch)
        self.blocks = Blocks(data, plan.blocks, saddle.prototype)
        self.blocks.measure(team, plan.has_gram)
        self.losses = losses_on(saddle.J, saddle.batch, data.columns, self.blocks.rows, saddle.prototype)
        self.penalty, self.samples = (
            Penalty(saddle, data.features, isinstance(self.losses[0], Softmax)),
            team.count(data.X.shape[0]),
        )
        own = self.blocks, self.penalty, team
        self.metric = GramMetric(*own, self.random) if plan.has_gram else DiagonalMetric(*own)
        zeros = (saddle.prototype.new_zeros(self.items * data.columns, len(own)) for own in self.blocks.row_squares)
        self.floors, self.epochs = [loss.floor(y) for loss, y in zip(self.losses, zeros)], 0

    def begin(self, W: Tensor, is_zero: bool) -> None:
        """With y = ∇f(XW)."""
        self.W = self.ahead = W
        sizes = enumerate(map(len, self.blocks.row_squares))
        self.u = [W.new_zeros(W.shape[1], size) if is_zero else self.blocks[k].forward(W) for k, size in sizes]
        self.y = [loss.gradient(u) for loss, u in zip(self.losses, self.u)]
        self.tau, self.renewed, self.factored = _FIRST_TAU, -1, 0
        self.refresh()
        # The norm of a random block's Gram matrix, beside its share of the whole.
        spread = min((1 + math.sqrt(len(W) * self.plan.blocks / self.samples)) ** 2, self.plan.blocks)
        self.scale = spread * (2 if isinstance(self.losses[0], Softmax) else 1) / self.tau

    def refresh(self) -> None:
        """z anew, as the running sum keeps the rounding errors of the first, long steps."""
        z = torch.zeros_like(self.W)
        for index, y in enumerate(self.y):
            z += self.blocks[index].adjoint(y)
        self.z = self.team.totals(z)[0]

    def weights(self) -> list[Tensor]:
        """Of the rows in the metric. It sets their `total`."""
        found = [loss.weights(u) for loss, u in zip(self.losses, self.u)]
        sizes = [loss.scale().mean((0, 1)).expand_as(own) for loss, own in zip(self.losses, found)]
        total, size = self.team.totals(torch.cat(found).sum(), torch.cat(sizes).sum())
        share = _FLOOR * (total / size).clamp(min=torch.finfo(total.dtype).eps)
        self.total = total + share * size
        found = [torch.addcmul(own, share, size) for own, size in zip(found, sizes)]
        for own, leverage in zip(found, self.blocks.leverages):
            excess = ((leverage - _OUTLIER * len(self.W)) / self.samples).clamp(0.0, 1.0)
            own.addcmul_(own, excess, value=2 * self.plan.blocks)
        return found

    def _prepare(self, epochs_left: float) -> None:
        """The metric is renewed at growing intervals, unless the end is near, and factored if its scale changes."""
        metric, n, work = self.metric, len(self.W), self.plan.epoch_work
        samples = max(ROWS_A_FEATURE * n, 2 * _GRAM_SHARE * self.epochs * work / n**2)
        factor_epochs = n**3 / (6 * work) * self.plan.has_gram
        cost = factor_epochs + (min(samples, self.samples) * n * n / (2 * work) if self.plan.has_gram else 2)
        is_first = self.renewed < 0
        is_renewed = is_first or self.epochs - self.renewed >= max(self.renewed, min(2 * cost, 3 + self.renewed), 2)
        is_renewed &= is_first or epochs_left > 1 + 2 * cost
        if is_renewed:
            metric.renew(self.weights(), samples)
            self.renewed = self.epochs
        is_stale = not is_renewed and not 1.05 * metric.least_scale() < self.scale < 3 * metric.least_scale()
        is_stale |= not self.penalty.is_ridge and self.epochs - self.factored >= 2  # for ADMM's penalty
        if is_renewed or not self.plan.has_gram or (is_stale and self.epochs - self.factored >= 4 * factor_epochs):
            metric.factor(self.scale)
            self.factored = self.epochs
        if is_first:
            metric.begin(self.W, self.z)

    def take_epoch(self, epochs_left: float) -> np.ndarray:
        """Returns for each item a guess at its relative gap. It waits for the device once, and for a new metric."""
        self._prepare(epochs_left)
        metric, p, tau, W, z = self.metric, self.plan.blocks, self.tau, self.W, self.z
        least, before, travels = metric.least_scale(), W, W.new_zeros(self.items)
        scale, reach = W.new_full((), max(self.scale, least)), self.total * (W.shape[1] * (_TRUST / p) ** 2)
        for index in self.random.permutation(p):
            block, loss, u = self.blocks[index], self.losses[index], self.u[index]
            pull = block.forward(self.ahead).sub_(u)
            y = loss.gradient(u.add_(pull, alpha=1 / (1 + tau)))
            fall, self.y[index] = self.y[index].sub_(y), y
            travel = torch.linalg.vecdot(loss._by_item(fall).flatten(1), loss._by_item(pull).flatten(1)) / -(1 + tau)
            z_fall, travel = self.team.totals(block.adjoint(fall), travel)
            z -= z_fall
            travels += travel
            # Rounding can leave a travel of 0 or less, which says nothing.
            ratio = (metric.look(z_fall, W, z, scale) * (p / (tau * _SAFETY)) / travel.sum().clamp(min=0)).nan_to_num(
                1.0, 1.0
            )
            scale = (scale * ratio.clamp(_MOST_FALL, _MOST_RISE).maximum(ratio.clamp(_MOST_FALL, 1) ** (1 / p))).clamp(
                min=least
            )
            move, length = metric.move(W, z, scale)
            share = (reach / length.maximum(reach)).sqrt() if loss.is_exponential else torch.ones_like(length)
            W = W.addcmul(move, share, value=-1)
            self.ahead = W.addcmul(move, share, value=-p)
            metric.moved(W)
        self.W, self.epochs = W, self.epochs + 1
        return self._review(W - before, travels, scale, loss.value(u) - self.floors[index])

    def _review(self, move: Tensor, travels: Tensor, scale: Tensor, of_block: Tensor) -> np.ndarray:
        penalty, p, W, tau = self.penalty, self.plan.blocks, self.W, self.tau

        def by_item(entries: Tensor) -> Tensor:
            return entries.sum(0).view(self.items, -1).sum(1)

        # y lags behind XW by 1 + τ of its steps. Of h's part of the gap, only a ridge's is cheap to find.
        gaps = travels.abs() * (0.15 * (1 + tau) ** 2)
        if penalty.is_ridge:
            gaps += by_item((penalty.gradient(W, self.z).square_() / penalty.ridge).nan_to_num_(0.0, 0.0)) / 2
        sizes = p * self.team.totals(of_block)[0].abs().to(W.dtype) + by_item(W.square() * penalty.ridge) / 2
        y_travel = travels.sum().abs() + dot(move, penalty.ridge * move)
        numbers = torch.cat(
            [torch.stack([scale, self.metric.squared_norm(penalty.centred(move)) / y_travel]), gaps / sizes]
        )
        found = self.team.agreed(download([numbers])[0].double().numpy())
        c, wanted = found[0] * tau, _BALANCE * math.sqrt(max(found[0] * tau * found[1] / p, 0.0))
        if math.isfinite(wanted):
            self.tau = min(max(tau * (wanted / tau) ** min(_PACE / tau, 0.5), _LEAST_TAU), _MOST_TAU)
        self.scale = float(c / self.tau)
        return found[2:]
