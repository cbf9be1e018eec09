"""A small projection, straight to the solver's and the adjoint's kernels.

The general route takes longer to state such a problem than to solve it. This one gives the same numbers, and hands
over to it whenever anything is out of the ordinary.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._kkt.compiled.gradients import gradients
from .._kkt.implicit import TRUSTED, adjoint_tol
from .._problem.problem import Saddle
from .._solver.compiled.run import CompiledRun
from .._solver.run import Settings
from .._support.blocks import Blocks
from .._support.modes import is_forward_mode
from .._support.tensors import INF, is_readable
from ..functions._terms import Family
from ..functions._terms.packed import KINK, RIGHT
from ..operators._dense import Dense

_MOST_ENTRIES = 2**19
# An item that needs more may be infeasible, which the general route finds out.
_MOST_EPOCHS = 2_000
_PARAMETERS = len(Family().parameters)
# Where c, G and h stand among the values of `taken_apart`.
_PLACES = 1 + KINK, 0, 1 + _PARAMETERS + RIGHT


def _is_plain(c: Any, G: Any, h: Any) -> bool:
    if not all([is_readable(v) and v.layout == torch.strided and v.dtype == c.dtype for v in (c, G, h)]):
        return False
    if c.dtype not in (torch.float32, torch.float64) or not c.dim() or G.dim() < 2 or is_forward_mode():
        return False
    batch, (m, n) = c.shape[:-1], G.shape[-2:]
    fits = c.shape[-1] == n and G.shape[:-2] in ((), batch) and h.shape in ((m,), (*batch, m))
    return (
        fits and 0 < c.numel() * m <= _MOST_ENTRIES and all([np.isfinite(v.numpy(force=True)).all() for v in (c, G, h)])
    )


def _saddle(c: Tensor, G: Tensor, h: Tensor) -> Saddle:
    distance, support = Family(curvature=1.0, kink=c), Family(-INF, h)
    return Saddle(Dense(G), distance, support, Blocks(((1, h.shape[-1]),)), tuple(c.shape[:-1]), c, c.dtype)


class _Projected(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, run: CompiledRun, general: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        ctx.point, ctx.tables, ctx.tol, ctx.general = run.results[:2], run.problems[3:], run.tol, general
        ctx.save_for_backward(*inputs)
        return torch.from_numpy(run.results[0].reshape(inputs[0].shape).copy())

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple:  # type: ignore[override]
        inputs, wanted, is_recorded = ctx.saved_tensors, ctx.needs_input_grad[2:], torch.is_grad_enabled()
        if not is_recorded and is_readable(grad):
            needs, (x, y) = [False] * (1 + 2 * _PARAMETERS), ctx.point
            for place, is_wanted in zip(_PLACES, wanted):
                needs[place] = is_wanted
            given, tol = (x, y, grad.numpy(), np.zeros(y.shape, y.dtype)), adjoint_tol(ctx.tol, torch.float64)
            found, errors = gradients(_saddle(*inputs), needs, given, None, tol, ctx.tables)
            if errors.max() <= TRUSTED:
                return None, None, *[found[place] for place in _PLACES]
        with torch.enable_grad():
            own = [v.view_as(v) for v in inputs]  # one tensor may be given twice
            x = ctx.general(*own)
        grads = iter(torch.autograd.grad(x, [v for v in own if v.requires_grad], grad, create_graph=is_recorded))
        return None, None, *[next(grads) if is_wanted else None for is_wanted in wanted]


def project(c: Any, G: Any, h: Any, tol: float, general: Callable[..., Tensor]) -> Tensor:
    """`general(c, G, h)`."""
    if tol <= TRUSTED and _is_plain(c, G, h):
        run = CompiledRun(_saddle(c, G, h), None, Settings(tol, _MOST_EPOCHS, 0, False))
        if not run.advance() and run.has_converged():
            return _Projected.apply(run, general, c, G, h)
    return general(c, G, h)
