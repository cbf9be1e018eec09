"""The module that unrolls a fixed number of steps."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any, TypeAlias

import torch
from torch import Tensor

from .._implicit.attach import attach, check_transformable, wants_gradient
from .._kernels import check_backend
from .._problem.callbacks import Callback
from .._problem.devices import lowered_without_waiting
from .._problem.options import Options
from .._problem.packed import pack_problem
from .._problem.problem import Problem, Saddle, check_problem
from .._problem.solution import DEFAULT_TOL, Solution, starting_point, warn_of_nan_items
from .._support.checks import check_choice, check_count
from .._support.modes import eagerly, full_precision, is_untraceable
from .._support.sampling import check_generator, draw_seed
from ..functions._learned_prox import NO_OBJECTIVE
from ..schedules import Blockwise
from ..schedules._base import Schedule, check_schedule
from .factored import FactoredRun
from .run import Reporter, Unrolling

_DEFAULT_EPOCHS = 50
Run: TypeAlias = Unrolling | FactoredRun


class RPDLayer(torch.nn.Module):
    """A fixed number of steps of the randomized primal-dual method, differentiable. Each step draws a block i:

        y_i ← argmin −<A_i x̄, v> + f_i*(v) + τ/2·‖v − y_i‖²
        x⁺  ← argmin h(u) + <u, Aᵀy> + η/2·‖u − x‖²
        x̄, x ← x⁺ + q·(x⁺ − x), x⁺

    Give `epochs` (50 by default; an epoch is as many steps as there are blocks) or `steps`. `schedule` sets τ, η and q.
    `backward` is "unrolled", the exact derivative of the steps taken, or "implicit", that of the solution.
    `sampling` is "shuffle", "uniform" or "adaptive", which spends the same steps mostly on the blocks that still move,
    guards learned steps, and steps total variation in the metric of its grid.
    `metric` is "diagonal", as above, or "factored": one block, with the equalities and the quadratic terms solved
    exactly in each step by a dense factor. That suits a batch that shares its matrices.
    These two and `output` ("last" or "average") default to what the schedule was made for.
    `backend` is "auto", "torch", "numba" or "triton".
    """

    metric: str | None = None  # for layers that were pickled without it

    def __init__(
        self,
        epochs: int | None = None,
        *,
        steps: int | None = None,
        schedule: Schedule | None = None,
        backward: str = "unrolled",
        sampling: str | None = None,
        output: str | None = None,
        backend: str = "auto",
        metric: str | None = None,
    ) -> None:
        super().__init__()
        if epochs is not None and steps is not None:
            raise ValueError(f"give epochs or steps, not both; got epochs={epochs} and steps={steps}")
        self.steps = None if steps is None else check_count("steps", steps)
        self.epochs = check_count("epochs", _DEFAULT_EPOCHS if epochs is None else epochs) if steps is None else None
        self.schedule = Blockwise() if schedule is None else schedule
        check_schedule(self.schedule)
        check_choice("backward", backward, ("unrolled", "implicit"))
        check_choice("sampling", sampling, ("shuffle", "uniform", "adaptive", None))
        check_choice("output", output, ("last", "average", None))
        check_backend(backend)
        self.backward, self.sampling, self.output, self.backend = backward, sampling, output, backend
        check_choice("metric", metric, ("diagonal", "factored", None))
        self.metric = metric
        if schedule is not None and metric not in (None, schedule._metric):
            raise ValueError(
                f"metric is {metric!r}, but the schedule was made for {schedule._metric!r}; leave out one of the two, "
                f"or give Learned(epochs, metric={metric!r})"
            )
        if self._is_factored():
            unsuited = {"sampling": sampling, "output": output == "average", "backend": backend in ("numba", "triton")}
            if given := [name for name, value in unsuited.items() if value]:
                raise ValueError(
                    f'metric="factored" has one block, and gives its last iterate in torch; leave out {given[0]}'
                )

    def forward(
        self,
        problem: Problem,
        *,
        start: Any = None,
        generator: torch.Generator | None = None,
        callback: Callback | None = None,
    ) -> Solution:
        """Run from `start`: a `Solution` (taken as a constant), a pair (x, y) or None.

        Like dropout, the layer draws from torch's generator in training and is deterministic in `eval()`; a given
        `generator` decides in both. `callback` gets a `Progress` each epoch, or each `callback.every` steps.
        """
        if is_untraceable():
            return eagerly(lambda: RPDLayer.forward(self, problem, start=start, generator=generator, callback=callback))
        saddle = self._lowered(problem, generator)
        reporter = None if callback is None else Reporter(callback, saddle)
        run, state = self._begin(saddle, start, generator)
        return self._advance(saddle, run, state, run.total, reporter)[1]

    def iterate(
        self,
        problem: Problem,
        *,
        start: Any = None,
        generator: torch.Generator | None = None,
        callback: Callback | None = None,
    ) -> Iterator[Solution]:
        """The run of `forward`, as a differentiable `Solution` after each epoch and at the end, for losses on the way.

        The steps are taken as the results are asked for, and the last one equals that of `forward`.
        """
        saddle = self._lowered(problem, generator)
        reporter = None if callback is None else Reporter(callback, saddle)
        run, first = self._begin(saddle, start, generator)

        def solutions(state: Any) -> Iterator[Solution]:
            for stop in [*range(run.blocks, run.total, run.blocks), run.total]:
                state, solution = self._advance(saddle, run, state, stop, reporter)
                yield solution

        return solutions(first)

    def _lowered(self, problem: Problem, generator: torch.Generator | None) -> Saddle:
        check_problem(problem)
        check_generator(generator)
        saddle = lowered_without_waiting(problem, bool(list(self.parameters())))
        if saddle.prototype.is_cpu:
            warn_of_nan_items(saddle, stacklevel=4)
        if self.backward == "implicit":
            check_transformable(saddle, 'backward="implicit"')
        return saddle

    def _grad_mode(self) -> contextlib.AbstractContextManager[Any]:
        # A graph that sets the mode it is already in cannot be loaded again after torch.export.
        return contextlib.nullcontext() if self.backward == "unrolled" else torch.no_grad()

    def _begin(self, saddle: Saddle, start: Any, generator: torch.Generator | None) -> tuple[Run, Any]:
        with full_precision(saddle.device), self._grad_mode():
            if self.schedule._observer is not None:
                self.schedule._observer(saddle)
            length = self.steps or self.epochs or 0
            run = (
                FactoredRun(self.schedule, saddle, length)
                if self._is_factored()
                else self._unrolling(saddle, generator)
            )
            state: Any = run.start(*starting_point(saddle, start))
            if isinstance(run, Unrolling):
                if run.learned is not None and self.backward == "implicit":
                    raise ValueError(NO_OBJECTIVE)
                run.require_memory_for_gradient(state, itertools.chain(self.parameters(), self.buffers()))
            else:
                run.check_equalities()
        return run, state

    def _advance(
        self, saddle: Saddle, run: Run, state: Any, stop: int, reporter: Reporter | None
    ) -> tuple[Any, Solution]:
        with full_precision(saddle.device):
            with self._grad_mode():
                state = run.advance(state, stop, reporter)
                x, y = run.output(state)
            x, y = x.contiguous(), y.contiguous()
            if self.backward == "implicit" and wants_gradient(saddle, packed := pack_problem(saddle)):
                reached = x.to(saddle.prototype), y.to(saddle.prototype)
                x, y = attach(saddle, packed, reached, Options(DEFAULT_TOL, self.backend))
        solution = Solution(saddle, x, y, stop / run.blocks)
        return state, run.judged(solution) if isinstance(run, Unrolling) else solution

    def _is_factored(self) -> bool:
        return (self.metric or self.schedule._metric) == "factored"

    def _unrolling(self, saddle: Saddle, generator: torch.Generator | None) -> Unrolling:
        schedule = self.schedule
        total = self.steps or (self.epochs or 0) * saddle.blocks.number
        return Unrolling(
            schedule._plan(saddle, total),
            total,
            draw_seed(generator, self.training),
            self.sampling or schedule._sampling,
            (self.output or schedule._output) == "average",
            self.backend,
        )

    def extra_repr(self) -> str:
        length = f"epochs={self.epochs}" if self.steps is None else f"steps={self.steps}"
        metric = "" if self.metric is None else f", metric={self.metric!r}"
        return f"{length}, backward={self.backward!r}, backend={self.backend!r}{metric}"


def run_of(
    schedule: Schedule, saddle: Saddle, epochs: int, seed: Tensor, backend: str, sampling: str | None = None
) -> Run:
    """So many epochs, with the metric and the output that the schedule was made for, and by default its sampling."""
    if schedule._observer is not None:
        schedule._observer(saddle)
    if schedule._metric == "factored":
        return FactoredRun(schedule, saddle, epochs)
    total, averaged = epochs * saddle.blocks.number, schedule._output == "average"
    return Unrolling(schedule._plan(saddle, total), total, seed, sampling or schedule._sampling, averaged, backend)
