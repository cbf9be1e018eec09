"""A run of a fixed number of steps under a plan."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from .._formulas.draws import LENGTH
from .._kernels.plain import Steps
from .._kernels.stepper import Stepper, checkpoint_interval
from .._problem.callbacks import Callback, Progress, callback_interval, finish
from .._problem.problem import Saddle
from .._problem.solution import Solution
from .._support.memory import ALWAYS_FITS, require_memory
from .._support.modes import plain_tensors
from .._support.sampling import draw_order
from .._support.state import State
from .._support.tensors import count_items
from ..schedules._base import Plan
from .adaptive import adaptive_draws
from .metric import in_grid_metric
from .networks import LearnedSteps

# The order is drawn in chunks of whole epochs and about this many steps, so that memory stays flat in a long run.
_CHUNK = 2**15
# The bytes of autograd's nodes, without their tensors, for a step through a user's code.
_GRAPH_OF_A_STEP = 20_000


def _output(state: State, total_weight: Tensor | None) -> tuple[Tensor, Tensor]:
    if total_weight is None:
        # The parts of a state are views of one tensor, which autograd would not let a caller change in place.
        x, y = (v.clone(memory_format=torch.contiguous_format) for v in (state.x, state.y))
        return x, y
    total_weight = total_weight.to(state.x.dtype)
    return state.x - state.x_lag / total_weight, state.y - state.y_lag / total_weight


def _cuts(first: int, stop: int, interval: int | None) -> Iterator[tuple[int, int]]:
    """first..stop, cut at the multiples of `interval`."""
    while first < stop:
        last = min(first - first % interval + interval, stop) if interval else stop
        yield first, last
        first = last


class Unrolling:
    """`total` steps of `plan`, with blocks drawn from `seed`. `advance` may be called for one stretch after another."""

    def __init__(self, plan: Plan, total: int, seed: Tensor, sampling: str, averaged: bool, backend: str) -> None:
        # The metric has no compiled kernel.
        if sampling == "adaptive" and plan.allows_metric and backend in ("auto", "torch"):
            plan.saddle = in_grid_metric(plan.saddle)
        self.plan, self.total, self.seed, self.sampling, self.averaged = plan, total, seed, sampling, averaged
        self.stepper, self.blocks = Stepper(plan.saddle, backend), plan.saddle.blocks.number
        self.chunk = max(1, _CHUNK // self.blocks) * self.blocks
        self.taken = 0
        self.weight: Tensor | None = None
        self.adaptive = adaptive_draws(plan, seed, total, self.chunk, self.stepper) if sampling == "adaptive" else None
        self.learned = None if self.stepper.tables else LearnedSteps.of(plan.saddle, total, sampling)

    def start(self, x: Tensor | None, y: Tensor | None) -> State:
        return self.stepper.state_at(*self.plan.start(x, y), self.averaged)

    def output(self, state: State) -> tuple[Tensor, Tensor]:
        """The last or the averaged x and y after the steps taken so far."""
        return _output(state, self.weight)

    def judged(self, solution: Solution) -> Solution:
        """The output as a `Solution`, with the fixed-point residual if the problem has no objective."""
        return solution if self.learned is None else self.learned.judged(solution)

    def advance(self, state: State, stop: int, reporter: "Reporter | None" = None) -> State:
        """Go on from `state` until `stop` steps have been taken in all."""
        every = checkpoint_interval(stop - self.taken)
        while self.taken < stop:
            begin, adaptive = self.taken, self.adaptive
            if adaptive is None:
                skipped, end = begin % self.chunk, min(begin - begin % self.chunk + self.chunk, stop)
                order = draw_order(self.seed, begin // self.chunk, self.blocks, skipped + end - begin, self.sampling)
            else:
                state = adaptive.begin_stage(state, self.weight) if begin == adaptive.end else state
                skipped, end = begin - adaptive.begin, min(adaptive.end, stop)
                with plain_tensors():
                    order = torch.arange(skipped + end - begin, dtype=torch.int32, device="cpu")
            if begin and not begin % self.chunk:
                state = self.stepper.refreshed(state)
            for first, last in _cuts(begin, end, self.plan.span):
                is_whole = last - first == order.shape[0]
                part = order if is_whole else _sliced(order, skipped + first - begin, last - first)
                state = self._take(state, first, part, every, reporter)
            if adaptive is not None and end == adaptive.end:
                state = adaptive.end_stage(state)
            self.taken = end
        return state

    def _take(self, state: State, first: int, order: Tensor, every: int, reporter: "Reporter | None") -> State:
        plan, adaptive, weights = self.plan, self.adaptive, self._running_weights(first, order.shape[0])
        table = plan.steps(first, order, state) if adaptive is None else adaptive.steps(first, order, state)
        lags = weights[:-1] if self.averaged else self.stepper.prototype
        sets = None if adaptive is None else adaptive.sets
        steps = Steps(order, plan.row_steps, table, plan.steps_per_row, first % plan.steps_per_row, lags, sets=sets)
        self.weight = weights[-1] if self.averaged else None
        if self.learned is not None:
            # A network may draw numbers and update its state, so a callback sees the steps themselves.
            for epoch in _cuts(first, first + order.shape[0], self.blocks):
                for begin, end in _cuts(*epoch, None if reporter is None else reporter.every):
                    part = _part(steps, begin - first, end - first)
                    state = self.learned.advance(self.stepper, state, part, begin)
                    if reporter is not None:
                        reporter.report(self, state, part, end, weights[end - first] if self.averaged else None)
            return state
        if reporter is not None:
            reporter.replay(self, state, steps, first, weights)
        state, images = self.stepper.advance_with_images(state, steps, every)
        if adaptive is not None:
            adaptive.record(images)
        return state

    def _running_weights(self, first: int, count: int) -> Tensor:
        """Γ before each of these steps and after the last: (count + 1,). Empty without averaging."""
        if not self.averaged:
            return self.stepper.prototype
        sums = torch.nn.functional.pad(self.plan.weights(first, count).cumsum(0), (1, 0))
        return sums if self.weight is None else sums + self.weight

    def require_memory_for_gradient(self, state: State, parameters: Iterable[Tensor] = ()) -> None:
        """Refuse a run whose gradient cannot fit. `parameters` are the tensors that the plan was made from."""
        if not torch.is_grad_enabled() or torch.compiler.is_compiling():
            return
        size = self._bytes_for_gradient(state)
        if size >= ALWAYS_FITS and (any(v.requires_grad for v in parameters) or self.stepper.is_recorded(state)):
            require_memory(
                f"the block order and checkpoints for the gradient of {self.total:,} steps",
                size,
                state.x.device,
                'use fewer epochs, a smaller batch, backward="implicit" or torch.no_grad()',
            )

    def _bytes_for_gradient(self, state: State) -> int:
        item = sum([part.shape[-1] for part in state]) * state.x.element_size()
        items, stretch = count_items(self.plan.saddle.batch), min(self.chunk, self.plan.span or self.chunk)
        every = checkpoint_interval(self.total) if self.learned is None else 1
        checkpoints = self.total // every + 3 * (self.total // stretch)
        if self.adaptive is not None:
            item += (self.blocks + state.y.shape[-1]) * state.x.element_size()
            checkpoints += 3 * self.adaptive.count_stages()
        # The CPU kernels replay one item at a time.
        tape = min(every, stretch) * 3 * state.x.shape[-1] * state.x.element_size()
        tape *= 1 if self.stepper.backend == "numba" else items
        per_step = 4 + 12 * self.averaged + (0 if self.stepper.tables else _GRAPH_OF_A_STEP)
        return per_step * self.total + checkpoints * item * items + tape


def _sliced(order: Tensor, start: int, count: int) -> Tensor:
    with plain_tensors():
        return order[start : start + count]


def _part(steps: Steps, begin: int, end: int) -> Steps:
    low, high = (steps.offset + begin) // steps.steps_per_row, (steps.offset + end - 1) // steps.steps_per_row
    return steps._replace(
        order=_sliced(steps.order, begin, end - begin),
        table=steps.table[..., low : high + 1, :],
        offset=(steps.offset + begin) % steps.steps_per_row,
        lags=steps.lags[begin:end],
    )


class Reporter:
    """Calls a callback. It takes each stretch of steps a second time, in pieces, so that it cannot change a result."""

    def __init__(self, callback: Callback, saddle: Saddle) -> None:
        self.callback, self.saddle = callback, saddle
        self.every = callback_interval(callback) or saddle.blocks.number

    @torch.no_grad()
    def replay(self, run: Unrolling, state: State, steps: Steps, origin: int, weights: Tensor) -> None:
        for first, last in _cuts(origin, origin + steps.order.shape[0], self.every):
            part = _part(steps, first - origin, last - origin)
            state = run.stepper.advance(state, part)
            self.report(run, state, part, last, weights[last - origin] if run.averaged else None)

    @torch.no_grad()
    def report(self, run: Unrolling, state: State, steps: Steps, taken: int, weight: Tensor | None) -> None:
        """If a report is due after `steps`, which led to `state`."""
        if taken % self.every == 0 or taken == run.total:
            epoch, p = taken / run.blocks, run.blocks
            solution = run.judged(Solution(self.saddle, *_output(state, weight), epoch))
            tau, eta = steps.table[..., -1, :1] * steps.row_steps, steps.table[..., -1, 1].detach()
            length = None if steps.sets is None else steps.sets[..., LENGTH]
            balance, share = (eta / p, None) if length is None else (eta / length, length / p)
            self.callback(Progress(taken, epoch, solution, tau, eta, balance, share))
        if taken == run.total:
            finish(self.callback)
