"""The solver as one opaque operation, for torch.func and torch.compile, which cannot follow its branches."""

from typing import Any

import torch
from torch import Tensor

from .._problem.options import Options
from .._problem.packed import STRUCTURE_SCHEMA, Packed, Structure
from .._problem.solution import Outcome, Verdict
from .._support.batching import loop_over_vmap
from .._support.tensors import Value
from .reports import warn_of_failures
from .routes import solve_lowered


def _solve(
    structure: Structure, options: Options, seed: Tensor, x: Tensor | None, y: Tensor | None, *values: Value
) -> tuple:

    packed = structure.packed(values)
    saddle = packed.saddle()
    with torch.no_grad():
        outcome, settled = solve_lowered(saddle, packed, None if x is None or y is None else (x, y), options, int(seed))
        warn_of_failures(saddle, outcome, options.tol)
    status, epochs, certificate, polished = outcome.verdict
    parts = [*outcome[:2], status, epochs, certificate, status < 0 if polished is None else polished]
    parts += [*settled[:2], settled.verdict.certificate]
    return tuple([part.clone(memory_format=torch.contiguous_format) for part in parts])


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
    schema=f"(Tensor[] values, Tensor seed, Tensor? x, Tensor? y, float[] options, str backend, {STRUCTURE_SCHEMA}) "
    f"-> ({', '.join(['Tensor'] * 9)})",
)
def solve_op(
    values: list[Tensor],
    seed: Tensor,
    x: Tensor | None,
    y: Tensor | None,
    options: list[float],
    backend: str,
    *structure: Any,
) -> tuple:
    return _solve(Structure(*structure), Options.of(options, backend), seed, x, y, *values)


@solve_op.register_fake
def _outcome_shapes(values: list[Tensor], *arguments: Any) -> tuple:
    *batch, m, n = Structure(*arguments[5:]).sizes
    x, y, epochs, certificate = [values[0].new_empty((*batch, *item)) for item in ((n,), (m,), (), (6,))]
    status, polished = [values[0].new_empty(batch, dtype=dtype) for dtype in (torch.int64, torch.bool)]
    return x, y, status, epochs, certificate, polished, *map(torch.empty_like, (x, y, certificate))


def run_as_one_operation(
    packed: Packed, start: tuple[Tensor, Tensor] | None, options: Options, seed: Tensor
) -> tuple[Outcome, Outcome]:
    """The outcome, and the one that `settle` makes of it."""
    constants: list[Any] = [value.detach() if isinstance(value, Tensor) else value for value in packed.values()]
    x, y = (None, None) if start is None else (start[0].detach(), start[1].detach())
    if torch.compiler.is_compiling():
        found = solve_op(constants, seed, x, y, options.as_numbers(), options.backend, *packed.structure())
    else:
        found = _Solve.apply(packed.structure(), options, seed, x, y, *constants)
    x, y, status, epochs, certificate, polished, settled_x, settled_y, settled_certificate = found
    settled = Outcome(settled_x, settled_y, Verdict(status, epochs, settled_certificate))
    return Outcome(x, y, Verdict(status, epochs, certificate, polished)), settled
