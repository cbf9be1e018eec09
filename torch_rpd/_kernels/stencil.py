"""A problem on a grid's differences in the memory of the CPU's stencil kernels, and unrolled steps by them."""

import numpy as np
import torch
from torch import Tensor

from .._cpu.stencil import sweeps
from .._cpu.stencil.lines import Edge
from .._cpu.stencil.sweeps import DEPTH, Factor, Grid, Side, State, Total
from .._native import threads
from .._native.memory import PADDING, padded_zeros
from .._problem.problem import Saddle
from .._support import state as unrolled
from .._support.tensors import (
    Shape,
    Value,
    as_batch,
    by_item,
    count_items,
    is_number,
    is_readable,
    to_float64,
    to_numpy,
)
from ..functions._ball import BallSet
from ..functions._terms import Family
from ..functions._terms.packed import can_pack
from ..operators import FiniteDifferences, Operator, Stack
from ..operators._derivative import are_constant
from ..operators._grids import DifferenceMatrix
from .plain import Steps

# The multiplications that a step is worth, for each row.
_ROW_WORK = 4
# Laying a grid out costs about as much as a few steps by other means, and a hundred calls.
_FEWEST_STEPS, FEWEST_POINTS = 8, 2**10


def _size_of(A: Operator) -> Shape:
    # A user's subclass may have other products.
    return A._size if type(A) is FiniteDifferences or isinstance(A, DifferenceMatrix) else ()


def as_numbers(value: Value) -> np.ndarray:
    return np.atleast_1d(to_numpy(value) if isinstance(value, Tensor) else value)


def has_stencils(saddle: Saddle) -> bool:
    """A is a grid's differences, h is of the scalar family, and so is J, or it is a ball around 0 for each point."""
    size, h, J = _size_of(saddle.A), saddle.h, saddle.J
    if not size or type(h) is not Family or not is_readable(saddle.prototype) or not count_items(saddle.batch):
        return False
    return type(J) is Family or (type(J) is BallSet and J.group in (1, len(size)) and is_number(J.parameters[1], 0.0))


class HostGrid:
    """`x` has x and x̄ as the two axes of a `Field`, and `y` is a `Field`. Both are views of the state."""

    def __init__(self, saddle: Saddle) -> None:
        self.saddle, self.size, (h, J), count = saddle, _size_of(saddle.A), saddle[1:3], count_items(saddle.batch)
        n, axes, width, group = saddle.A.shape[1], len(self.size), self.size[-1], J.group
        if isinstance(J, BallSet):
            radius = J.parameters[0]
            radius = radius[..., ::group] if isinstance(radius, Tensor) and radius.dim() else radius
            J = Family(lower=-radius if group == 1 else 0.0, upper=radius)
        sides = [
            Side._make([self.field(value, entries) for value in (*term.parameters[:6], 0.0)])
            for term, entries in ((h, 1), (J, axes // group))
        ]
        edges = padded_zeros(Edge.COUNT, width, dtype=np.float64)
        edges[Edge.EXISTS, :width] = edges[Edge.HAS_NEXT, : width - 1] = edges[Edge.HAS_PREVIOUS, 1:width] = 1
        state, slabs = (
            padded_zeros(count, State.Y + axes, n + 2 * PADDING, dtype=np.float64),
            self.size[0] if axes > 1 else 1,
        )
        self.grid = Grid(state, sides[0], sides[1], group > 1, axes, slabs, n // width // slabs, edges, np.zeros(width))
        points = state[..., PADDING : PADDING + n].reshape(count, State.Y + axes, -1, width)
        self.x, self.y = points[:, : State.Y], points[:, State.Y :]

    def field(self, value: Value, axes: int) -> np.ndarray:
        """A `Field`, from a value with `axes` entries for each point."""
        value, width = value if isinstance(value, Tensor) else to_float64(value, self.saddle.dtype), self.size[-1]
        array = by_item(value, self.saddle.batch) if isinstance(value, Tensor) else np.full((1, 1), value)
        if array.shape[1] == 1:
            return np.repeat(array[:, None, None].astype(np.float64), width, -1)
        return np.ascontiguousarray(np.moveaxis(array.reshape(len(array), -1, width, axes), -1, 1), np.float64)

    def vector(self, field: np.ndarray) -> Tensor:
        """The reverse, in the problem's dtype."""
        axes = field.shape[1]
        vector = torch.empty(len(field), *field.shape[2:], axes, dtype=self.saddle.dtype, device="cpu")
        with np.errstate(over="ignore"):
            for axis in range(axes):
                vector.numpy()[..., axis] = field[:, axis]
        return vector.reshape(*self.saddle.batch, -1)

    def set_steps(self, tau: np.ndarray, sigma: np.ndarray) -> None:
        """`Field`s with one axis."""
        self.grid = self.grid._replace(h=self.grid.h._replace(steps=tau), J=self.grid.J._replace(steps=sigma))

    def _bands(self, count: int) -> int:
        """For each of so many items, so that all threads have work."""
        wanted = len(threads.split(self.grid.slabs, _ROW_WORK * DEPTH * self.saddle.A.shape[0]))
        return 1 if count >= wanted else max(min(wanted, self.grid.slabs // (2 * DEPTH + 1)), 1)

    def advance(self, steps: sweeps.Steps) -> None:
        count, bands = int(steps.counts.max()), self._bands(len(steps.items))
        stretch, parts = DEPTH if bands > 1 else count, len(steps.items) * bands
        work = _ROW_WORK * stretch * len(steps.items) * self.saddle.A.shape[0]
        for first in range(0, count, stretch):
            arguments = self.grid, steps, bands, first, first + stretch
            threads.spread(sweeps.advance, (*arguments, False), parts, work, per_thread=4)
            if bands > 1:
                threads.spread(sweeps.advance, (*arguments, True), parts, work * bands * DEPTH / self.grid.slabs)

    def totals(self, items: np.ndarray, x: np.ndarray | None) -> np.ndarray:
        """(items, 2·Total.COUNT), without the offsets. `x` stands in for their row X of the state."""
        bands, work = self._bands(len(items)), _ROW_WORK * len(items) * self.saddle.A.shape[0]
        totals = np.zeros((len(items) * bands, 2 * Total.COUNT))
        arguments = self.grid, self.grid.state if x is None else x, items, bands, totals
        threads.spread(sweeps.measure, arguments, len(totals), work)
        return totals.reshape(len(items), bands, -1).sum(1)


def _grid_part(saddle: Saddle) -> Saddle:
    """The problem with only the last part of a stack, if that is a grid's differences and J splits there."""
    A, (m, _) = saddle.A, saddle.A.shape
    if not isinstance(A, Stack) or len(A._parts) < 2 or not _size_of(A._parts[-1]) or not can_pack(saddle.J, m):
        return saddle
    first, (term, start, _) = m - A._parts[-1].shape[0], saddle.J.parts(m)[-1]
    is_split = start <= first and not (first - start) % term.group
    return saddle._replace(A=A._parts[-1], J=saddle.J.narrow(first, m)) if is_split else saddle


def _step_with_other_rows(host: HostGrid, saddle: Saddle, y: Tensor, row_steps: Tensor, run: sweeps.Steps) -> Tensor:
    """y of the stack's other parts after the steps. Those rows step in torch, and their Aᵀy tilts h."""
    assert isinstance(saddle.A, Stack)
    *parts, _ = saddle.A._parts
    A, J, h = Stack(parts) if len(parts) > 1 else parts[0], saddle.J.narrow(0, y.shape[-1]), host.grid.h
    slopes = [h.left] if np.array_equal(h.left, h.right) else [h.left, h.right]
    tilted = [np.empty(host.x[:, :1].shape) for _ in slopes]
    host.grid = host.grid._replace(h=h._replace(left=tilted[0], right=tilted[-1]))
    one = run._replace(counts=np.ones_like(run.counts))
    for factors in np.moveaxis(run.factors, 1, 0):
        tau = as_batch(1 / factors[:, Factor.DUAL, None], saddle.batch, y)
        y = J.step(y, -A.forward(host.vector(host.x[:, 1:])), tau * row_steps)
        pull = to_numpy(A.adjoint(y)).reshape(tilted[0].shape)
        for slope, own in zip(slopes, tilted):
            np.add(slope, pull, out=own)
        host.advance(one._replace(factors=np.ascontiguousarray(factors[:, None])))
    return y


def advance(saddle: Saddle, state: unrolled.State, steps: Steps) -> unrolled.State | None:
    """As `plain.iterate` on one block; None if stencils cannot take these steps, or autograd has to follow them."""
    if not is_readable(saddle.prototype) or saddle.blocks.number > 1 or saddle.A.shape[1] <= FEWEST_POINTS:
        return None
    grid, count, items = _grid_part(saddle), steps.order.shape[0], count_items(saddle.batch)
    if not has_stencils(grid) or count < _FEWEST_STEPS or state.x_lag.shape[-1] or steps.sets is not None:
        return None
    if steps.metric is not None or not are_constant(*saddle.tensors(), *state, steps.row_steps, steps.table):
        return None
    first = saddle.A.shape[0] - grid.A.shape[0]
    row_steps = by_item(steps.row_steps[..., first:], saddle.batch)
    if (row_steps != row_steps[:, :1]).any():
        return None
    host, rows = HostGrid(grid), (steps.offset + np.arange(count)) // steps.steps_per_row
    host.set_steps(host.field(1.0, 1), host.field(1 / steps.row_steps[..., -1:].double(), 1))
    factors = by_item(steps.table[..., rows, :].flatten(-2).double(), saddle.batch).reshape(-1, count, 3).copy()
    factors[..., : Factor.MOMENTUM] = 1 / factors[..., : Factor.MOMENTUM]
    host.x[:, :1], host.x[:, 1:] = host.field(state.x, 1), host.field(state.x_bar, 1)
    host.y[...] = host.field(state.y[..., first:], host.grid.axes)
    run = sweeps.Steps(np.arange(items), np.full(items, count), factors)
    if first:
        others = _step_with_other_rows(host, saddle, state.y[..., :first], steps.row_steps[..., :first], run)
        y = torch.cat([others, host.vector(host.y)], -1)
    else:
        host.advance(run)
        y = host.vector(host.y)
    return state._replace(x=host.vector(host.x[:, :1]), x_bar=host.vector(host.x[:, 1:]), z=saddle.A.adjoint(y), y=y)
