"""The solver as one opaque operation, for torch.func and torch.compile, which cannot follow its branches."""

import math
from typing import Any

import torch
from torch import Tensor

from .._kkt.frame import FRAME_SCHEMA, Frame, taken_apart
from .._problem.problem import Saddle
from .._support.batching import loop_over_vmap
from .._support.tensors import Value
from .loop import run_to_end
from .reports import warn_of_failures
from .run import Outcome, Settings


def _solve(frame: Frame, options: tuple, seed: Tensor, x: Tensor | None, y: Tensor | None, *values: Value) -> tuple:
    tol, max_epochs, max_time, backend = options
    saddle, settings = frame.saddle(values), Settings(tol, max_epochs, int(seed), False)
    with torch.no_grad():
        outcome = run_to_end(saddle, None if x is None or y is None else (x, y), settings, backend, max_time)
    warn_of_failures(saddle, outcome, tol)
    return tuple([part.clone(memory_format=torch.contiguous_format) for part in outcome[:5]])


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(*arguments: Any) -> tuple:
        return _solve(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def vmap(info: Any, in_dims: tuple, *arguments: Any) -> tuple:
        return loop_over_vmap(_Solve.apply, info.batch_size, in_dims, arguments)


@torch.library.custom_op(
    "torch_rpd::solve",
    mutates_args=(),
    schema=f"(Tensor[] values, Tensor seed, Tensor? x, Tensor? y, float[] limits, str backend, {FRAME_SCHEMA}) "
    "-> (Tensor, Tensor, Tensor, Tensor, Tensor)",
)
def solve_op(
    values: list[Tensor],
    seed: Tensor,
    x: Tensor | None,
    y: Tensor | None,
    limits: list[float],
    backend: str,
    *frame: Any,
) -> tuple:
    tol, max_epochs, max_time = limits
    return _solve(Frame(*frame), (tol, max_epochs, max_time or math.inf, backend), seed, x, y, *values)


@solve_op.register_fake
def _outcome_shapes(values: list[Tensor], *arguments: Any) -> tuple:
    *batch, m, n = Frame(*arguments[5:]).sizes
    x, y, epochs, certificate = [values[0].new_empty((*batch, *item)) for item in ((n,), (m,), (), (6,))]
    return x, y, values[0].new_empty(batch, dtype=torch.int64), epochs, certificate


def run_sealed(saddle: Saddle, start: tuple[Tensor, Tensor] | None, seed: Tensor, options: tuple) -> Outcome:
    """`options` are tol, max_epochs, max_time and the back end."""
    frame, values = taken_apart(saddle)
    constants: list[Any] = [value.detach() if isinstance(value, Tensor) else value for value in values]
    x, y = (None, None) if start is None else (start[0].detach(), start[1].detach())
    if not torch.compiler.is_compiling():
        return Outcome(*_Solve.apply(frame, options, seed, x, y, *constants))
    tol, max_epochs, max_time, backend = options
    limits = [tol, max_epochs, 0.0 if max_time == math.inf else max_time]
    return Outcome(*solve_op(constants, seed, x, y, limits, backend, *frame))
