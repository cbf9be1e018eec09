"""Adaptive draws: a run is cut into stages, and in each an item sweeps over the blocks that still move.

With k blocks in a sweep, η and q are k/p times the plan's: a sweep is an epoch of the plan on those k blocks alone.
Every choice ends in whole numbers or flags, so the result is piecewise smooth, and autograd's derivative is exact.
Nothing here takes a product with A or reads a value from the device.
"""

import torch
from torch import Tensor

from .._formulas.draws import LENGTH
from .._kernels.masked import block_of_rows
from .._kernels.sweeps import blocks_drawn
from .._support.sampling import draw_order
from .._support.state import State
from .._support.tensors import divide, upload
from ..schedules._base import DrawRule, Plan
from .guard import Guard
from .metric import InGridMetric

# A row rests if it responds less than this share of the mean row. A prox by Moreau's identity never gives exactly 0.
_RESTING = 0.01
# The balance moves in whole levels, so that it is constant under a small change of the data.
_LEVEL, _LEAST_FACTOR, _MOST_FACTOR = 1.6, 1 / 64, 64.0
# The moves of the first epochs say more about the start than about the problem's conditioning.
_SETTLING_EPOCHS = 3


class AdaptiveDraws:
    """The stage under way has the steps begin..end. Stages lengthen, so their number grows as log(steps) at first."""

    def __init__(self, plan: Plan, seed: Tensor, total: int, chunk: int) -> None:
        self.plan, self.seed, self.total, self.chunk = plan, seed, total, chunk
        self.blocks, self.begin, self.end = plan.saddle.blocks.number, 0, 0
        self.owners = block_of_rows(plan.saddle.blocks, plan.saddle.device)
        self.guard: Guard | None = None

    def _stage_end(self, begin: int) -> int:
        length = max(begin // self.blocks // self.plan.renewals, 1) * self.blocks
        return min(begin + length, begin - begin % self.chunk + self.chunk, self.total)

    def count_stages(self) -> int:
        """Those that are not cut by the chunks."""
        count = begin = 0
        while begin < min(self.total, self.plan.renewals * self.chunk):
            count, begin = count + 1, self._stage_end(begin)
        return count

    def _set_up(self, state: State) -> None:
        y, safe_steps = state.y.detach(), self.plan.safe_steps
        # Of each row: <A_j, x̄> at its last visit, and how far x has travelled since. Of each block: the stages since.
        self.images, self.travel = torch.zeros_like(y), torch.zeros_like(y)
        self.age = y.new_zeros(*y.shape[:-1], self.blocks, dtype=torch.int64)
        self.previous, self.factor = state, torch.ones_like(state.x[..., :1].detach())
        self.guard = None if safe_steps is None else Guard(self.plan, safe_steps, state)

    def begin_stage(self, state: State, weight: Tensor | None) -> State:
        """Choose the working sets. `weight` is the sum of the averaging weights so far."""
        self.begin, self.end = self.end, self._stage_end(self.end)
        epoch = self.begin // self.blocks
        if not epoch:
            self._set_up(state)
        # Momentum can carry y out of its domain, and only a whole sweep is sure to bring it back.
        elif (momentum := self.plan.momentum(epoch)) is not None and self.end - self.begin >= self.blocks:
            momentum = momentum if self.guard is None else momentum * ~self.guard.has_fallen
            state, self.previous = _extrapolated(state, self.previous, momentum, weight), state
        rule = self.plan.draw_rule(epoch)
        with torch.no_grad():
            self.origin, self.is_visited = state.detached(), torch.zeros_like(self.images, dtype=torch.bool)
            is_moving = self._is_moving(state, rule) if epoch and self.blocks > 1 else self.age >= 0
            self.sets = self._sets(is_moving, rule, epoch).to(state.x.dtype)
        return state

    @property
    def share(self) -> Tensor:
        """k/p, (..., 1)."""
        return self.sets[..., LENGTH, None] / self.blocks

    def steps(self, first: int, order: Tensor, state: State) -> Tensor:
        """The plan's table for sweeps of each item's length."""
        table = self.plan.steps(first, blocks_drawn(self.sets, order) if self.plan.reads_order else order, state)
        table = table if self.guard is None else self.guard.steps(table)
        share, last = self.share, table[..., -1, :].detach()
        self.tau = last[..., :1] / self.factor * self.plan.row_steps.detach()
        return table * torch.stack([1 / self.factor, share * self.factor, share], -1)

    def record(self, images: Tensor) -> None:
        is_missing = images.isnan()
        self.images, self.is_visited = torch.where(is_missing, self.images, images), self.is_visited | ~is_missing

    def end_stage(self, state: State) -> State:
        if self.end < self.total:
            step = (state.x.detach() - self.origin.x).norm(dim=-1, keepdim=True)
            self.travel = torch.where(self.is_visited, 0.0, self.travel) + step
            self.age = (self.age + 1) * self._any_row(~self.is_visited)
            if self.plan.estimated_balance is not None and self.end >= _SETTLING_EPOCHS * self.blocks:
                self._rebalance(state, self.plan.estimated_balance)
        # The measure needs an image of every row.
        return state if self.guard is None or self.end < self.blocks else self.guard.checked(state, self.images)

    def detach(self) -> None:
        """Let no gradient pass to the stages so far."""
        self.previous = self.previous.detached()
        if self.guard is not None:
            self.guard.best, self.guard.undone = self.guard.best.detached(), self.guard.undone.detach()

    def _rebalance(self, state: State, estimate: Tensor) -> None:
        """Move `factor`·`estimate` one level towards ‖Δy‖/‖Δx‖ of this stage, with y weighted by the row steps."""
        h, move = self.plan.saddle.h, state.x.detach() - self.origin.x
        x_way = h.norm(move) if isinstance(h, InGridMetric) else move.norm(dim=-1, keepdim=True)
        y_way = (self.plan.row_steps.detach() * (state.y.detach() - self.origin.y).square()).sum(-1, keepdim=True)
        ratio = y_way.sqrt() / (x_way * estimate.detach() * self.factor)
        is_resolved = x_way > 100 * torch.finfo(self.plan.saddle.dtype).eps * self.origin.x.norm(dim=-1, keepdim=True)
        change = (ratio > _LEVEL).to(ratio.dtype) - ((ratio < 1 / _LEVEL) & (y_way > 0)).to(ratio.dtype)
        self.factor = (self.factor * _LEVEL ** (change * is_resolved)).clamp(_LEAST_FACTOR, _MOST_FACTOR)

    def _any_row(self, flags: Tensor) -> Tensor:
        """(..., m) → (..., p)."""
        if self.plan.saddle.blocks.runs == ((1, self.blocks),):
            return flags
        return torch.zeros_like(self.age).index_add(-1, self.owners, flags.long()) > 0

    def _is_moving(self, state: State, rule: DrawRule) -> Tensor:
        """Whether a dual step would change a block, for images off by what x's travel does in a random direction."""
        y, tau, J = state.y.detach(), self.tau, self.plan.saddle.J
        if not y.shape[-1]:
            return self.age == 0
        error = self.travel * (rule.margin * (self.plan.row_steps.detach() / state.x.shape[-1]).sqrt())
        # Once x has converged its gradient may not have, so free rows must still be told from pinned ones.
        error = error + torch.finfo(y.dtype).eps ** 0.5 * (self.images.abs() + tau * y.abs())
        above, below = (J.step(y, gradient, tau) for gradient in (error - self.images, -error - self.images))
        response = divide(tau * ((above - y).abs() + (below - y).abs()), error).clamp(max=2)
        is_moving = self._any_row(response > _RESTING * response.mean(-1, keepdim=True))
        return is_moving if self.guard is None else is_moving | self.guard.went_back

    def _sets(self, is_moving: Tensor, rule: DrawRule, epoch: int) -> Tensor:
        """As `_kernels/sweeps.py` reads them. The resting blocks take turns, those that have waited longest first."""
        p, device = self.blocks, is_moving.device
        moving = is_moving.sum(-1, keepdim=True)
        reshuffled = torch.zeros_like(moving, dtype=torch.bool) | rule.reshuffled
        reshuffled = reshuffled if self.guard is None else reshuffled | self.guard.has_fallen
        shuffle = upload(draw_order(self.seed, epoch, p, p, "shuffle"), device)
        rank = torch.where(reshuffled, shuffle, torch.arange(p, device=device))
        members = torch.where(is_moving, rank, rank + (epoch + 1 - self.age) * p).argsort(-1)
        length = (moving + (moving * rule.floor).long() + 1).clamp(max=p)
        return torch.cat([members, moving, length, reshuffled.long()], -1)


def _extrapolated(state: State, previous: State, momentum: Tensor, weight: Tensor | None) -> State:
    """z = Aᵀy is linear in y, so it needs no product."""
    x, x_bar, z, y = (v + momentum * (v - before) for v, before in zip(state[:4], previous[:4]))
    if weight is None:
        return State(x, x_bar, z, y, state.x_lag, state.y_lag)
    weight = weight.to(x.dtype)
    return State(x, x_bar, z, y, state.x_lag + weight * (x - state.x), state.y_lag + weight * (y - state.y))
