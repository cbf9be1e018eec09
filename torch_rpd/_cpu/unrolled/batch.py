"""The entry points of the unrolled kernels: each takes a range of the batch, one problem after another."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._formulas.pieces import Param, Scalar
from ..._native.annotations import Variant, Vector
from ..._native.routines import for_each, inlined
from ..linalg.rows import own
from ..rows.primal import Reverse, Work
from ..sides import Tape
from .draws import fill_order
from .steps import Draws, Duals, Inputs, RealTable, RealTables, Scratch, is_general, take_steps, undo_steps


@inlined
def _no_pattern(draws: Draws) -> None:
    return None


@inlined
def _pattern(draws: Draws) -> tuple:
    return draws.indptr, draws.indices


@dataclasses.dataclass(frozen=True, eq=False)
class Precision(Variant):
    matrix: type
    state: type
    pattern: Callable[..., Any]


# By the dtypes of the matrix and of the state, and whether the matrix is sparse.
PRECISIONS = {
    (matrix, state, is_sparse): Precision(
        f"{matrix.__name__}_{state.__name__}" + "_sparse" * is_sparse,
        matrix,
        state,
        _pattern if is_sparse else _no_pattern,
    )
    for matrix, state in ((np.float32, np.float32), (np.float32, np.float64), (np.float64, np.float64))
    for is_sparse in (False, True)
}
# By the dtype of the state, for kernels that take no matrix of another.
UNIFORM = {dtype: PRECISIONS[dtype, dtype, False] for dtype in (np.float32, np.float64)}


@inlined
def _item(batch: Inputs, b: int) -> Inputs:
    values, h, J, wide_h, wide_J, row_steps, steps = batch
    tables = h[own(h, b)], J[own(J, b)], wide_h[own(wide_h, b)], wide_J[own(wide_J, b)]
    return Inputs(values[own(values, b)], *tables, row_steps[own(row_steps, b)], steps[own(steps, b)])


def _exchange(packed: np.ndarray, m: int, n: int, scratch: Scratch, gradient: np.bool_, store: np.bool_) -> None:
    """Copy a packed state, or its gradient, into the scratch memory, or with `store` out of it."""
    work, duals, iterate = scratch.work, scratch.duals, scratch.tape[0]
    if gradient:
        parts = (
            work[Reverse.X_GRAD],
            work[Reverse.X_BAR_GRAD],
            work[Reverse.Z_GRAD],
            duals[Duals.Y_GRAD],
            work[Reverse.X_LAG_GRAD],
            duals[Duals.Y_LAG_GRAD],
        )
    else:
        parts = (
            iterate[Tape.POINT],
            iterate[Tape.X_BAR],
            work[Work.Z],
            duals[Duals.Y],
            work[Reverse.X_LAG],
            duals[Duals.Y_LAG],
        )
    start = 0
    for k in range(6 if len(packed) > 3 * n + m else 4):
        size = m if k == 3 or k == 5 else n
        source, target = packed[start : start + size], parts[k][:size]
        if store:
            source, target = target, source
        for c in range(size):
            target[c] = source[c]
        start += size


@inlined
def load_family(work: np.ndarray, h: np.ndarray) -> None:
    for slot in range(Scalar.COUNT):
        for c in range(h.shape[1]):
            work[slot, c] = h[slot, c]


@inlined
def clear(array: np.ndarray) -> None:
    for slot in range(array.shape[0]):
        for c in range(array.shape[1]):
            array[slot, c] = 0


@inlined
def _begin(scratch: Scratch, h: np.ndarray) -> None:
    # An item that overflowed leaves NaN in the padding, which must not reach the next one.
    clear(scratch.work)
    clear(scratch.tape[0])
    load_family(scratch.work, h)


@for_each(PRECISIONS.values(), is_entry_point=True)
def advance_items(
    precision: Precision,
    batch: Inputs,
    plan: Draws,
    scratch: Scratch,
    states: RealTable,
    checkpoints: RealTables,
    start: int,
    stop: int,
) -> None:
    """Advance `states` in place."""
    m, n, count, pattern = batch.J.shape[2], batch.h.shape[2], len(plan.order), precision.pattern(plan)
    every = plan.every if plan.every else count
    for b in range(start, stop):
        item = _item(batch, b)
        _begin(scratch, item.h)
        _exchange(states[b, : plan.width], m, n, scratch, np.bool_(False), np.bool_(False))
        images = states[b, states.shape[1] - m * plan.is_adaptive :]
        if plan.is_adaptive:
            fill_order(plan.order, states[b, plan.width : states.shape[1] - m], plan.first)
        for j in range(len(images)):
            scratch.duals[Duals.LAST_IMAGE, j] = images[j]
        for first in range(0, count, every):
            if plan.every:
                _exchange(checkpoints[b, first // every, : plan.width], m, n, scratch, np.bool_(False), np.bool_(True))
            if is_general(plan):
                take_steps(item, pattern, plan, scratch, first, min(first + every, count), np.bool_(True))
            else:
                take_steps(item, pattern, plan, scratch, first, min(first + every, count), None)
        for j in range(len(images)):
            images[j] = scratch.duals[Duals.LAST_IMAGE, j]
        _exchange(states[b, : plan.width], m, n, scratch, np.bool_(False), np.bool_(True))


@for_each(PRECISIONS.values(), is_entry_point=True)
def reverse_items(
    precision: Precision,
    batch: Inputs,
    plan: Draws,
    scratch: Scratch,
    state_grads: RealTable,
    checkpoints: RealTables,
    batch_grads: Inputs,
    lags_grad: Vector,
    start: int,
    stop: int,
) -> None:
    """Carry `state_grads` back in place, and add to the other gradients."""
    m, n, count, pattern = batch.J.shape[2], batch.h.shape[2], len(plan.order), precision.pattern(plan)
    for b in range(start, stop):
        item, grads, h_grad = _item(batch, b), _item(batch_grads, b), scratch.h_grad
        _begin(scratch, item.h)
        clear(h_grad)
        if plan.is_adaptive:
            fill_order(plan.order, checkpoints[b, 0, plan.width : checkpoints.shape[2] - m], plan.first)
        _exchange(state_grads[b, : plan.width], m, n, scratch, np.bool_(True), np.bool_(False))
        for index in range(checkpoints.shape[1] - 1, -1, -1):
            first, last = index * plan.every, min((index + 1) * plan.every, count)
            _exchange(checkpoints[b, index, : plan.width], m, n, scratch, np.bool_(False), np.bool_(False))
            if is_general(plan):
                position = take_steps(item, pattern, plan, scratch, first, last, np.bool_(True))
                undo_steps(item, pattern, plan, scratch, first, last, position, grads, lags_grad, np.bool_(True))
            else:
                position = take_steps(item, pattern, plan, scratch, first, last, None)
                undo_steps(item, pattern, plan, scratch, first, last, position, grads, lags_grad, None)
        for c in range(n):
            if plan.is_quadratic:
                h_grad[Param.RIGHT, c] = scratch.work[Reverse.Z_GRAD, c] - state_grads[b, 2 * n + c]
                h_grad[Param.KINK, c] = -item.h[Param.CURVATURE, c] * h_grad[Param.RIGHT, c]
            for slot in range(Scalar.COUNT):
                grads.h[slot, c] += h_grad[slot, c]
        _exchange(state_grads[b, : plan.width], m, n, scratch, np.bool_(True), np.bool_(True))
