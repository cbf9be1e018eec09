"""Adaptive draws: a run is cut into stages, and in each an item sweeps over the blocks that still move.

With k blocks in a sweep, η and q are k/p times the plan's: a sweep is an epoch of the plan on those k blocks alone.
Every choice ends in whole numbers or flags, so the result is piecewise smooth, and autograd's derivative is exact.
Nothing here takes a product with A or reads a value from the device.
"""

import torch
from torch import Tensor

from .._formulas.draws import LENGTH
from .._kernels.masked import block_of_rows
from .._kernels.stepper import Stepper
from .._kernels.sweeps import blocks_drawn
from .._support.sampling import draw_order
from .._support.state import State
from .._support.tensors import count_items, divide, is_readable, upload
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
        self.guard: Guard | None = None
        # Each row's last <A_j, x̄> in this stage, NaN if it has not been visited.
        self.seen: Tensor | None = None

    def _stage_end(self, begin: int) -> int:
        length = max(begin // self.blocks // self.plan.renewals, 1) * self.blocks
        return min(begin + length, begin - begin % self.chunk + self.chunk, self.total)

    def count_stages(self) -> int:
        """Those that are not cut by the chunks."""
        count = begin = 0
        while begin < min(self.total, self.plan.renewals * self.chunk):
            count, begin = count + 1, self._stage_end(begin)
        return count

    def begin_stage(self, state: State, weight: Tensor | None) -> State:
        """Choose the working sets. `weight` is the sum of the averaging weights so far."""
        self.begin, self.end = self.end, self._stage_end(self.end)
        epoch, safe_steps = self.begin // self.blocks, self.plan.safe_steps
        if not epoch:
            self.previous = state
            self.factor = self.tau = torch.ones_like(state.x[..., :1].detach())
            self.guard = None if safe_steps is None else Guard(self.plan, safe_steps, state)
            self._set_up(state.y.detach())
        # Momentum can carry y out of its domain, and only a whole sweep is sure to bring it back.
        elif (momentum := self.plan.momentum(epoch)) is not None and self.end - self.begin >= self.blocks:
            momentum = momentum if self.guard is None else momentum * ~self.guard.has_fallen
            state, self.previous = _extrapolated(state, self.previous, momentum, weight), state
        rule, p = self.plan.draw_rule(epoch), self.blocks
        self.origin, self.seen = state.detached(), None
        with torch.no_grad():
            never = state.x.new_zeros(1, dtype=torch.bool)
            went_back, has_fallen = (
                (never, never) if self.guard is None else (self.guard.went_back, self.guard.has_fallen)
            )
            takes_all = went_back if epoch and p > 1 else None
            rank = draw_order(self.seed, epoch, p, p, "shuffle")
            self.sets = self._sets(rule, takes_all, has_fallen | rule.reshuffled, rank)
        return state

    @property
    def share(self) -> Tensor:
        """k/p, (..., 1)."""
        return self.sets[..., LENGTH, None] / self.blocks

    def steps(self, first: int, order: Tensor, state: State) -> Tensor:
        """The plan's table for sweeps of each item's length."""
        table = self.plan.steps(first, blocks_drawn(self.sets, order) if self.plan.reads_order else order, state)
        table = table if self.guard is None else self.guard.steps(table)
        share, self.tau = self.share, table[..., -1, :1].detach() / self.factor
        return table * torch.stack([1 / self.factor, share * self.factor, share], -1)

    def record(self, images: Tensor) -> None:
        self.seen = images if self.seen is None else torch.where(images.isnan(), self.seen, images)

    def end_stage(self, state: State) -> State:
        # The guard's measure needs an image of every row.
        guard = self.guard if self.end >= self.blocks else None
        if self.end == self.total and guard is None:
            return state
        assert self.seen is not None
        estimate = self.plan.estimated_balance if self.end >= _SETTLING_EPOCHS * self.blocks else None
        ways = self._take_note(state.detached(), self.seen, estimate is not None)
        if estimate is not None:
            self._rebalance(estimate.detach(), *ways)
        return state if guard is None else self._checked(guard, state)

    def detach(self) -> None:
        """Let no gradient pass to the stages so far."""
        self.previous = self.previous.detached()
        if self.guard is not None:
            self.guard.best, self.guard.undone = self.guard.best.detached(), self.guard.undone.detach()

    def _rebalance(self, estimate: Tensor, x_way: Tensor, y_way: Tensor, x_size: Tensor) -> None:
        """Move `factor`·`estimate` one level towards ‖Δy‖/‖Δx‖ of this stage, with y weighted by the row steps."""
        ratio = y_way.sqrt() / (x_way * estimate * self.factor)
        is_resolved = x_way > 100 * torch.finfo(self.plan.saddle.dtype).eps * x_size
        change = (ratio > _LEVEL).to(ratio.dtype) - ((ratio < 1 / _LEVEL) & (y_way > 0)).to(ratio.dtype)
        self.factor = (self.factor * _LEVEL ** (change * is_resolved)).clamp(_LEAST_FACTOR, _MOST_FACTOR)

    def _sweep_length(self, moving: Tensor, rule: DrawRule) -> Tensor:
        return (moving + (moving * rule.floor).long() + 1).clamp(max=self.blocks)

    # The rest passes over the rows. `CompiledDraws` has it from the CPU kernels.

    def _set_up(self, y: Tensor) -> None:
        # Of each row: <A_j, x̄> at its last visit, and how far x has travelled since. Of each block: the stages since.
        self.images, self.travel = torch.zeros_like(y), torch.zeros_like(y)
        self.age = y.new_zeros(*y.shape[:-1], self.blocks, dtype=torch.int64)
        self.owners = block_of_rows(self.plan.saddle.blocks, y.device)

    def _take_note(self, state: State, seen: Tensor, wants_ways: bool) -> tuple[Tensor, ...]:
        """Of the stage that ends. Returns what `_rebalance` needs of it, if wanted."""
        h, move, is_missing = self.plan.saddle.h, state.x - self.origin.x, seen.isnan()
        step = move.norm(dim=-1, keepdim=True)
        self.images = torch.where(is_missing, self.images, seen)
        self.travel = torch.where(is_missing, self.travel, 0.0) + step
        self.age = (self.age + 1) * self._any_row(is_missing)
        if not wants_ways:
            return ()
        y_way = (self.plan.row_steps.detach() * (state.y - self.origin.y).square()).sum(-1, keepdim=True)
        x_way = h.norm(move) if isinstance(h, InGridMetric) else step
        return x_way, y_way, self.origin.x.norm(dim=-1, keepdim=True)

    def _checked(self, guard: Guard, state: State) -> State:
        return guard.checked(state, self.images)

    def _any_row(self, flags: Tensor) -> Tensor:
        """(..., m) → (..., p)."""
        if self.plan.saddle.blocks.runs == ((1, self.blocks),):
            return flags
        return torch.zeros_like(self.age).index_add(-1, self.owners, flags.long()) > 0

    def _is_moving(self, rule: DrawRule) -> Tensor:
        """Whether a dual step would change a block, for images off by what x's travel does in a random direction."""
        (x, _, _, y, _, _), row_steps, J = self.origin, self.plan.row_steps.detach(), self.plan.saddle.J
        tau, error = self.tau * row_steps, self.travel * (rule.margin * (row_steps / x.shape[-1]).sqrt())
        # Once x has converged its gradient may not have, so free rows must still be told from pinned ones.
        error = error + torch.finfo(y.dtype).eps ** 0.5 * (self.images.abs() + tau * y.abs())
        above, below = (J.step(y, gradient, tau) for gradient in (error - self.images, -error - self.images))
        response = divide(tau * ((above - y).abs() + (below - y).abs()), error).clamp(max=2)
        return self._any_row(response > _RESTING * response.mean(-1, keepdim=True))

    def _sets(self, rule: DrawRule, takes_all: Tensor | None, reshuffled: Tensor, rank: Tensor) -> Tensor:
        """As `_kernels/sweeps.py` reads them. The resting blocks take turns, those that have waited longest first.

        All blocks count as moving for the items in `takes_all` (..., 1), or for every item if it is None.
        """
        p, epoch, device = self.blocks, self.begin // self.blocks, reshuffled.device
        is_moving = self.age >= 0 if takes_all is None else self._is_moving(rule) | takes_all
        moving = is_moving.sum(-1, keepdim=True)
        rank = torch.where(reshuffled, upload(rank, device), torch.arange(p, device=device))
        members = torch.where(is_moving, rank, rank + (epoch + 1 - self.age) * p).argsort(-1)
        sets = members, moving, self._sweep_length(moving, rule), reshuffled.long().expand_as(moving)
        return torch.cat(sets, -1).to(self.origin.x.dtype)


class CompiledDraws(AdaptiveDraws):
    """The same draws, for steps that the CPU kernels take."""

    def __init__(self, plan: Plan, seed: Tensor, total: int, chunk: int, stepper: Stepper) -> None:
        from .._kernels.stages import CompiledStages  # the kernels are imported on first use

        super().__init__(plan, seed, total, chunk)
        self.kernel = CompiledStages(stepper, plan.row_steps)

    def _set_up(self, y: Tensor) -> None:
        pass

    def _take_note(self, state: State, seen: Tensor, wants_ways: bool) -> tuple[Tensor, ...]:
        safe_tau = None if self.guard is None else self.guard.safe_steps[..., 0]
        *ways, self.residual = self.kernel.end(self.origin, state, seen, safe_tau)
        return tuple(ways)

    def _checked(self, guard: Guard, state: State) -> State:
        return guard.judged(state, self.residual, is_on_host=True)

    def _sets(self, rule: DrawRule, takes_all: Tensor | None, reshuffled: Tensor, rank: Tensor) -> Tensor:
        y, lengths = self.origin.y, self._sweep_length(torch.arange(self.blocks + 1, device="cpu"), rule)
        takes_all = y.new_ones(1) if takes_all is None else takes_all
        levels = float(rule.margin), _RESTING, torch.finfo(y.dtype).eps ** 0.5
        return self.kernel.sets(y, self.tau, takes_all, reshuffled, rank, lengths, *levels)


def adaptive_draws(plan: Plan, seed: Tensor, total: int, chunk: int, stepper: Stepper) -> AdaptiveDraws:
    saddle = plan.saddle
    has_rows = all([size > 0 for size, _ in saddle.blocks.runs])
    if stepper.backend == "numba" and is_readable(saddle.prototype) and count_items(saddle.batch) and has_rows:
        return CompiledDraws(plan, seed, total, chunk, stepper)
    return AdaptiveDraws(plan, seed, total, chunk)


def _extrapolated(state: State, previous: State, momentum: Tensor, weight: Tensor | None) -> State:
    """z = Aᵀy is linear in y, so it needs no product."""
    x, x_bar, z, y = (v + momentum * (v - before) for v, before in zip(state[:4], previous[:4]))
    if weight is None:
        return State(x, x_bar, z, y, state.x_lag, state.y_lag)
    weight = weight.to(x.dtype)
    return State(x, x_bar, z, y, state.x_lag + weight * (x - state.x), state.y_lag + weight * (y - state.y))
