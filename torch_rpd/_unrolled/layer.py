"""The module that unrolls a fixed number of steps."""

import itertools
from typing import Any

import torch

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
from ..schedules import Blockwise
from ..schedules._base import Schedule, check_schedule
from .run import Reporter, Unrolling

_DEFAULT_EPOCHS = 50


class RPDLayer(torch.nn.Module):
    """A fixed number of steps of the randomized primal-dual method, differentiable. Each step draws a block i:

        y_i ← argmin −<A_i x̄, v> + f_i*(v) + τ/2·‖v − y_i‖²
        x⁺  ← argmin h(u) + <u, Aᵀy> + η/2·‖u − x‖²
        x̄, x ← x⁺ + q·(x⁺ − x), x⁺

    Give `epochs` (50 by default; an epoch is as many steps as there are blocks) or `steps`. `schedule` sets τ, η and q.
    `backward` is "unrolled", the exact derivative of the steps taken, or "implicit", that of the solution.
    `sampling` is "shuffle", "uniform" or "adaptive", which spends the same steps mostly on the blocks that still move,
    guards learned steps, and steps total variation in the metric of its grid.
    It and `output` ("last" or "average") default to what the schedule was made for.
    `backend` is "auto", "torch", "numba" or "triton".
    """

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
        check_problem(problem)
        check_generator(generator)
        saddle = lowered_without_waiting(problem, bool(list(self.parameters())))
        if saddle.prototype.is_cpu:
            warn_of_nan_items(saddle)
        if self.backward == "implicit":
            check_transformable(saddle, 'backward="implicit"')
        reporter = None if callback is None else Reporter(callback, saddle)
        with full_precision(saddle.device):
            with torch.set_grad_enabled(torch.is_grad_enabled() and self.backward == "unrolled"):
                run = self._unrolling(saddle, generator)
                state = run.start(*starting_point(saddle, start))
                run.require_memory_for_gradient(state, itertools.chain(self.parameters(), self.buffers()))
                x, y = run.output(run.advance(state, run.total, reporter))
            x, y = x.contiguous(), y.contiguous()
            if self.backward == "implicit" and wants_gradient(saddle, packed := pack_problem(saddle)):
                reached = x.to(saddle.prototype), y.to(saddle.prototype)
                x, y = attach(saddle, packed, reached, Options(DEFAULT_TOL, self.backend))
        return Solution(saddle, x, y, run.total / run.blocks)

    def _unrolling(self, saddle: Saddle, generator: torch.Generator | None) -> Unrolling:
        total = self.steps or (self.epochs or 0) * saddle.blocks.number
        return Unrolling(
            self.schedule._plan(saddle, total),
            total,
            draw_seed(generator, self.training),
            self.sampling or self.schedule._sampling,
            (self.output or self.schedule._output) == "average",
            self.backend,
        )

    def extra_repr(self) -> str:
        length = f"epochs={self.epochs}" if self.steps is None else f"steps={self.steps}"
        return f"{length}, backward={self.backward!r}, backend={self.backend!r}"
