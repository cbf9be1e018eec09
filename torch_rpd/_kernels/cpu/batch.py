"""The entry points of the unrolled kernels: each takes a range of the batch, one problem after another."""

from typing import Any

import numpy as np

from ...functions._terms.packed import CURVATURE, KINK, RIGHT
from .compiling import inlined, kernel, subroutine
from .primal import FAMILY_SLOTS, X_BAR, X_BAR_GRAD, X_GRAD, X_LAG, X_LAG_GRAD, Z_GRAD, X, Z
from .rows import Pattern, own
from .steps import LAST_IMAGE, Y_GRAD, Y_LAG, Y_LAG_GRAD, Draws, Item, Scratch, Y, take_steps, undo_steps
from .sweeps import fill_order


@inlined
def _item(batch: tuple, b: int) -> Item:
    values, h, J, row_steps, steps = batch
    return Item(values[own(values, b)], h[own(h, b)], J[own(J, b)], row_steps[own(row_steps, b)], steps[own(steps, b)])


@subroutine
def _exchange(packed: np.ndarray, m: int, n: int, scratch: Scratch, gradient: bool, store: bool) -> None:
    """Copy a packed state, or its gradient, into the scratch memory, or with `store` out of it."""
    work, duals, iterate = scratch.work, scratch.duals, scratch.tape[0]
    if gradient:
        parts = work[X_GRAD], work[X_BAR_GRAD], work[Z_GRAD], duals[Y_GRAD], work[X_LAG_GRAD], duals[Y_LAG_GRAD]
    else:
        parts = iterate[X], iterate[X_BAR], work[Z], duals[Y], work[X_LAG], duals[Y_LAG]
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
    for slot in range(FAMILY_SLOTS):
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


@kernel
def advance_items(
    batch: tuple,
    pattern: Pattern,
    h_pieces: Any,
    J_pieces: Any,
    lags: Any,
    draws: tuple,
    memory: tuple,
    states: np.ndarray,
    checkpoints: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Advance `states` in place."""
    plan, scratch = Draws(*draws), Scratch(*memory)
    m, n, count = batch[2].shape[2], batch[1].shape[2], len(plan.order)
    every = plan.every if plan.every else count
    for b in range(start, stop):
        item = _item(batch, b)
        _begin(scratch, item.h)
        _exchange(states[b, : plan.width], m, n, scratch, np.bool_(False), np.bool_(False))
        images = states[b, states.shape[1] - m * plan.is_adaptive :]
        if plan.is_adaptive:
            fill_order(plan.order, states[b, plan.width : states.shape[1] - m], plan.first)
        for j in range(len(images)):
            scratch.duals[LAST_IMAGE, j] = images[j]
        for first in range(0, count, every):
            if plan.every:
                _exchange(checkpoints[b, first // every, : plan.width], m, n, scratch, np.bool_(False), np.bool_(True))
            take_steps(item, pattern, h_pieces, J_pieces, lags, plan, scratch, first, min(first + every, count))
        for j in range(len(images)):
            images[j] = scratch.duals[LAST_IMAGE, j]
        _exchange(states[b, : plan.width], m, n, scratch, np.bool_(False), np.bool_(True))


@kernel
def reverse_items(
    batch: tuple,
    pattern: Pattern,
    h_pieces: Any,
    J_pieces: Any,
    lags: Any,
    draws: tuple,
    memory: tuple,
    state_grads: np.ndarray,
    checkpoints: np.ndarray,
    batch_grads: tuple,
    lags_grad: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Carry `state_grads` back in place, and add to the other gradients."""
    plan, scratch = Draws(*draws), Scratch(*memory)
    m, n, count = batch[2].shape[2], batch[1].shape[2], len(plan.order)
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
            position = take_steps(item, pattern, h_pieces, J_pieces, lags, plan, scratch, first, last)
            undo_steps(item, pattern, h_pieces, J_pieces, lags, plan, scratch, first, last, position, grads, lags_grad)
        for c in range(n):
            if plan.is_quadratic:
                h_grad[RIGHT, c] = scratch.work[Z_GRAD, c] - state_grads[b, 2 * n + c]
                h_grad[KINK, c] = -item.h[CURVATURE, c] * h_grad[RIGHT, c]
            for slot in range(FAMILY_SLOTS):
                grads.h[slot, c] += h_grad[slot, c]
        _exchange(state_grads[b, : plan.width], m, n, scratch, np.bool_(True), np.bool_(True))
