"""The Triton back end for "auto": kernels run only once they have matched the torch back end on their device."""

import functools
import warnings
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from .._formulas.blocks import Blocks
from .._formulas.pieces import Param, Piece
from .._support.internals import is_fake
from .._support.modes import plain_tensors
from ..functions._logistic import LogisticDual
from ..functions._terms import Family
from . import load
from .program import Backend, Layout, Program

if TYPE_CHECKING:
    from .cuda.tiling import Tiling

_ITEMS = 2
# A block is drawn twice in a row, where a missing barrier would show.
_ORDER = (1, 0, 0, 1)
# Rounding can carry an entry across a kink, and so change its gradient. With few kinks that stays unlikely.
_MOST_KINKS = 48


def _table(random: np.random.Generator, size: int) -> np.ndarray:
    table = np.zeros((_ITEMS, Param.COUNT, size))
    slope, curvature, kink = random.uniform(-1, 1, (3, _ITEMS, size))
    kinked = np.arange(size) % -(-size // _MOST_KINKS) == 0
    gap, reach = 0.3 * kinked, np.where(kinked, 0.5, np.inf)
    table[:, :6] = np.stack([slope - gap, slope + gap, curvature**2, kink - reach, kink + reach, kink], 1)
    return table


def trial(
    tiling: "Tiling", dtype: torch.dtype, matrix_dtype: torch.dtype, device: torch.device
) -> tuple[Program, Layout]:
    """A small program with every feature, whose blocks span several tiles and end inside one."""
    from .cuda.tiling import SPARSE, WIDE

    random, blocks = np.random.default_rng(0), Blocks.of([2 * tiling.rows + 1, tiling.rows + 1])
    m = 3 * tiling.rows + 2
    n = 2 * tiling.columns + 3 if tiling.form in (WIDE, SPARSE) else tiling.columns - 3
    matrix, indptr, indices = random.normal(size=(_ITEMS, m, n)) / np.sqrt(m + n), None, None
    if tiling.form == SPARSE:
        kept = random.random((m, n)) < np.linspace(0, 1, m)[:, None]
        matrix, indptr = matrix[:1, kept], torch.from_numpy(np.pad(kept.sum(1).cumsum(), (1, 0)))
        indices = torch.from_numpy(kept.nonzero()[1].astype(np.int32)).to(device)
    J, cut = _table(random, m), m // 2 if tiling.logistic else m
    J[:, 0, cut:], J[:, 1, cut:] = random.choice([-1, 1], m - cut), random.uniform(0.5, 2, m - cut)
    J_pieces = (Piece(0, cut, Family.kind), Piece(cut, m, LogisticDual.kind, parameters=2))[: 1 + tiling.logistic]
    row_steps, steps, lags = (random.uniform(1, 2, shape) for shape in ((1, m), (_ITEMS, 3, 3), (1, len(_ORDER))))
    arrays = _table(random, n), J, row_steps, steps, lags, random.uniform(-1, 1, (_ITEMS, 4 * n + 2 * m))
    program = Program(
        torch.from_numpy(matrix).to(device, matrix_dtype), *[torch.from_numpy(a).to(device, dtype) for a in arrays]
    )
    order = torch.from_numpy(np.array(_ORDER, np.int32))
    return program, Layout(order, indptr, indices, blocks, (Piece(0, n, Family.kind),), J_pieces, 2, 1, 3)


def _with_own_draws(program: Program, layout: Layout) -> tuple[Program, Layout]:
    """The trial with adaptive draws, which differ between the items."""
    state, order = program.state, torch.arange(len(_ORDER), dtype=torch.int32, device="cpu")
    sets = torch.tensor([[1, 0, 2, 2, 1], [0, 1, 0, 1, 0]], device="cpu").to(state)
    state = torch.cat([state, sets, torch.zeros_like(program.J[:, 0])], 1)
    return program._replace(state=state), layout._replace(order=order, is_adaptive=True)


def _outcome(backend: Backend, program: Program, layout: Layout, differentiated: bool, *plan: tuple) -> dict:
    state, checkpoints = backend.advance(program, layout, *plan)
    found = {"the state": state, "the checkpoints": layout.split(checkpoints)[0]}
    if differentiated:
        grads = backend.reverse(program, layout, checkpoints, program.state.flip(1), (True,) * len(program), *plan)
        for name, grad in zip(Program._fields, grads):
            assert grad is not None
            if name in ("h", "J"):
                # Where the two slopes are equal, rounding decides which of them gets the gradient.
                grad = torch.cat([grad[:, :2].sum(1, keepdim=True), grad[:, 2:]], 1)
            found[f"the gradient of {name}"] = layout.split(grad)[0] if name == "state" else grad
    return {name: tensor.cpu().double() for name, tensor in found.items()}


def find_fault(
    tiling: "Tiling",
    dtype: torch.dtype,
    matrix_dtype: torch.dtype,
    device: torch.device,
    differentiated: bool,
    is_adaptive: bool = False,
) -> str | None:
    """How the kernels of this tiling differ from the torch back end, which runs on the CPU, or None if they agree."""
    from .cuda.tiling import Plan

    plan = Plan(tiling, 2 * _ITEMS)  # two programs share a block of three tiles
    trials = [trial(tiling, dtype, matrix_dtype, place) for place in (device, torch.device("cpu"))]
    on_device, on_cpu = [_with_own_draws(*one) for one in trials] if is_adaptive else trials
    found = _outcome(load("triton"), *on_device, differentiated, plan)
    expected = _outcome(load("torch"), *on_cpu, differentiated)
    for name in expected:
        error = float((found[name] - expected[name]).abs().max() / expected[name].abs().max())
        if not error <= torch.finfo(matrix_dtype if name.endswith("matrix") else dtype).eps ** 0.6:
            return f"differ from the torch back end in {name} by {error:.1e}, relative"
    return None


def _warn(device: torch.device, fault: str) -> None:
    warnings.warn(
        f"on {device}, the Triton kernels {fault}. The slower torch back end runs in their place; "
        'choose it with backend="torch" to skip this check',
        RuntimeWarning,
        stacklevel=2,
    )


@functools.cache
def _is_importable(device: torch.device) -> bool:
    try:
        load("triton")
    except Exception as error:  # a broken installation fails in many ways
        _warn(device, f"cannot be imported ({error!r})")
        return False
    return True


@functools.cache
def _is_sound(
    tiling: "Tiling",
    dtype: torch.dtype,
    matrix_dtype: torch.dtype,
    device: torch.device,
    differentiated: bool,
    is_adaptive: bool,
) -> bool:
    try:
        with plain_tensors(), torch.inference_mode(False):
            fault = find_fault(tiling, dtype, matrix_dtype, device, differentiated, is_adaptive)
    except torch.OutOfMemoryError:
        raise  # this says nothing about the kernels, so it must not be remembered
    except Exception as error:  # the compiler and the driver have many kinds of errors
        fault = f"do not run ({error!r})"
    if fault:
        _warn(device, fault)
    return not fault


def _backend(program: Program, layout: Layout) -> Backend:
    """Both back ends keep the same checkpoints, so either can reverse the other's run."""
    state = program.state
    if not is_fake(state) and _is_importable(state.device):
        from .cuda.tiling import choose_plan, has_kernels

        plan, dtypes = choose_plan(program, layout), (state.dtype, program.matrix.dtype)
        if has_kernels(layout, plan) and _is_sound(
            plan.tiling, *dtypes, state.device, layout.every > 0, layout.is_adaptive
        ):
            return load("triton")
    return load("torch")


def advance(program: Program, layout: Layout) -> tuple[Tensor, Tensor]:
    return _backend(program, layout).advance(program, layout)


def reverse(
    program: Program, layout: Layout, checkpoints: Tensor, state_grad: Tensor, needs: tuple[bool, ...]
) -> list[Tensor | None]:
    return _backend(program, layout).reverse(program, layout, checkpoints, state_grad, needs)
