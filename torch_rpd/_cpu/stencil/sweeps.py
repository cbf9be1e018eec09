"""Steps and sums over a grid, in place. A slab is all points with the same first index; a sequence is one slab.

    y ← prox of J at y + a·σ·Ax̄,    x⁺ ← prox of h at x − b·τ·Aᵀy,    x̄ ← x⁺ + q·(x⁺ − x)

σ and τ are given for each point, and the factors a, b and q for each step.

A slab's step needs only its neighbours' last one. So one pass takes several steps, each a slab behind the one before,
and the grid goes through the cache once for all of them. Threads each take a band of slabs, which loses one at either
end with each step, and then the seams between the bands. The result does not depend on the bands.
"""

from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np

from ..._native.annotations import Array, Integers, Slots, Table, Tables, Vector
from ..._native.memory import PADDING
from ..._native.routines import entry_point, inlined
from .lines import Edge, step_balls, step_entries, step_points, sum_balls, sum_entries, sum_points

# The steps of one pass.
DEPTH = 8

# (items, axes, lines, points of a line), where each of the first three is 1 if the values are the same along it.
Field: TypeAlias = Annotated[np.ndarray, Array(np.float64, 4)]


class Side(NamedTuple):
    """h or J in the scalar family, with τ or σ. For balls only `upper`, their radius, counts."""

    left: Field
    right: Field
    curvature: Field
    lower: Field
    upper: Field
    kink: Field
    steps: Field


class State(Slots):
    """Each row has PADDING numbers before the points and some after them. y has a row for each axis."""

    X: int
    X_BAR: int
    Y: int


class Total(Slots):
    """Of h's side, and then the same of J's."""

    VALUE: int
    CONJUGATE: int
    COUPLING: int
    SQUARES: int


class Factor(Slots):
    DUAL: int
    PRIMAL: int
    MOMENTUM: int


class Steps(NamedTuple):
    """Item items[k] takes counts[k] steps with factors[k], (steps, Factor.COUNT), unless all have the same."""

    items: Integers
    counts: Integers
    factors: Tables


class Grid(NamedTuple):
    state: Tables
    h: Side
    J: Side
    has_balls: bool
    axes: int
    slabs: int
    lines: int  # in a slab
    edges: Table
    zeros: Vector  # a line


# A kernel may return a view only inside a tuple. So these give tuples of lines, which add up to a loop's arguments.


@inlined
def _line(field: Any, item: int, axis: int, line: int) -> tuple:
    return (field[min(item, field.shape[0] - 1), min(axis, field.shape[1] - 1), min(line, field.shape[2] - 1)],)


@inlined
def _function(side: Side, b: int, axis: int, line: int) -> tuple:
    lines = _line(side.left, b, axis, line) + _line(side.right, b, axis, line) + _line(side.curvature, b, axis, line)
    return lines + _line(side.lower, b, axis, line) + _line(side.upper, b, axis, line) + _line(side.kink, b, axis, line)


@inlined
def _points(grid: Grid, row: Any, line: int, shift: int) -> tuple:
    start = PADDING + line * len(grid.zeros) + shift
    return (row[start : start + len(grid.zeros)],)


@inlined
def _neighbours(grid: Grid, slab: int, index: int, axis: int) -> tuple[int, int]:
    """How many lines away they lie along an axis that is not the last, ahead and behind; 0 at an edge."""
    if axis == 0:
        return grid.lines * (slab + 1 < grid.slabs), grid.lines * (slab > 0)
    return 1 * (index + 1 < grid.lines), 1 * (index > 0)


@inlined
def _pair(grid: Grid, b: int, x: Any, slab: int, index: int, axis: int) -> tuple:
    """The line of y for an axis, and the line of x ahead along it."""
    line, is_last = slab * grid.lines + index, axis == grid.axes - 1
    ahead = line if is_last else line + _neighbours(grid, slab, index, axis)[0]
    return _points(grid, grid.state[b, State.Y + axis], line, 0) + _points(grid, x, ahead, 1 * is_last)


@inlined
def _flow(grid: Grid, b: int, slab: int, index: int, axis: int) -> tuple:
    """The lines of y that leave these points along an axis that is not the last, and that arrive at them."""
    if axis >= grid.axes - 1:
        return grid.zeros, grid.zeros
    y, line, none = grid.state[b, State.Y + axis], slab * grid.lines + index, (grid.zeros,)
    ahead, behind = _neighbours(grid, slab, index, axis)
    return (_points(grid, y, line, 0) if ahead else none) + (_points(grid, y, line - behind, 0) if behind else none)


@inlined
def _flows(grid: Grid, b: int, slab: int, index: int) -> tuple:
    y, line = grid.state[b, State.Y + grid.axes - 1], slab * grid.lines + index
    along = _points(grid, y, line, 0) + _points(grid, y, line, -1)
    return _flow(grid, b, slab, index, 0) + _flow(grid, b, slab, index, 1) + along


@inlined
def _step_y(grid: Grid, b: int, slab: int, factor: float) -> None:
    x_bar, n = grid.state[b, State.X_BAR], len(grid.zeros)
    for index in range(grid.lines):
        line = slab * grid.lines + index
        (steps,), (here,) = _line(grid.J.steps, b, 0, line), _points(grid, x_bar, line, 0)
        if not grid.has_balls:
            for axis in range(grid.axes):
                row = Edge.HAS_NEXT if axis == grid.axes - 1 else Edge.EXISTS
                lines = _pair(grid, b, x_bar, slab, index, axis) + _function(grid.J, b, axis, line)
                step_entries(n, grid.edges, row, factor, steps, here, *lines)
            continue
        two = _pair(grid, b, x_bar, slab, index, 0) + _pair(grid, b, x_bar, slab, index, 1)
        (radii,) = _line(grid.J.upper, b, 0, line)
        if grid.axes == 2:
            step_balls(n, grid.edges, factor, steps, radii, here, *two)
        else:
            step_balls(n, grid.edges, factor, steps, radii, here, *(two + _pair(grid, b, x_bar, slab, index, 2)))


@inlined
def _step_x(grid: Grid, b: int, slab: int, factor: float, momentum: float) -> None:
    x, x_bar = grid.state[b, State.X], grid.state[b, State.X_BAR]
    for index in range(grid.lines):
        line = slab * grid.lines + index
        own = _line(grid.h.steps, b, 0, line) + _points(grid, x, line, 0) + _points(grid, x_bar, line, 0)
        lines = own + _flows(grid, b, slab, index) + _function(grid.h, b, 0, line)
        step_points(len(grid.zeros), grid.edges, factor, momentum, *lines)


@inlined
def _take_pass(grid: Grid, b: int, factors: Any, top: int, bottom: int) -> None:
    """Up to DEPTH steps on the band of slabs top..bottom, or if they are equal on that seam."""
    count, is_seam = len(factors), top == bottom
    for front in range(max(top - DEPTH, 0), bottom + 2 * DEPTH):
        for step in range(count):
            slab = front - step
            if is_seam:
                moves_y, moves_x = top - 1 - step <= slab < top + step, top - 1 - step <= slab <= top + step
            else:
                is_above = slab < (bottom if bottom == grid.slabs else bottom - 1 - step)
                moves_y = is_above and slab >= (top + step if top else 0)
                moves_x = is_above and slab >= (top + step + 1 if top else 0)
            if moves_y:
                _step_y(grid, b, slab, factors[step, Factor.DUAL])
            if moves_x:
                _step_x(grid, b, slab, factors[step, Factor.PRIMAL], factors[step, Factor.MOMENTUM])


@entry_point
def advance(grid: Grid, run: Steps, bands: int, first: int, last: int, on_seams: bool, start: int, stop: int) -> None:
    """Steps first..last, for the parts start..stop: each band of each item, or the seam above it.

    Several bands take one pass at a time, and each has more than 2·DEPTH slabs.
    """
    for part in range(start, stop):
        k, band = part // bands, part % bands
        top, bottom = grid.slabs * band // bands, grid.slabs * (band + 1) // bands
        factors, end = run.factors[min(k, len(run.factors) - 1)], min(last, run.counts[k])
        for step in range(first, end if band or not on_seams else 0, DEPTH):
            _take_pass(grid, run.items[k], factors[step : min(step + DEPTH, end)], top, top if on_seams else bottom)


@inlined
def _add(totals: Any, first: int, sums: tuple) -> None:
    for k in range(Total.COUNT):
        totals[first + k] += sums[k]


@inlined
def _sum_line(grid: Grid, b: int, x: Any, slab: int, index: int, totals: Any) -> None:
    line, n = slab * grid.lines + index, len(grid.zeros)
    (here,), (radii,) = _points(grid, x, line, 0), _line(grid.J.upper, b, 0, line)
    _add(totals, 0, sum_points(n, grid.edges, here, *(_flows(grid, b, slab, index) + _function(grid.h, b, 0, line))))
    if not grid.has_balls:
        for axis in range(grid.axes):
            row = Edge.HAS_NEXT if axis == grid.axes - 1 else Edge.EXISTS
            lines = _pair(grid, b, x, slab, index, axis) + _function(grid.J, b, axis, line)
            _add(totals, Total.COUNT, sum_entries(n, grid.edges, row, here, *lines))
        return
    two = _pair(grid, b, x, slab, index, 0) + _pair(grid, b, x, slab, index, 1)
    if grid.axes == 2:
        _add(totals, Total.COUNT, sum_balls(n, grid.edges, radii, here, *two))
    else:
        _add(totals, Total.COUNT, sum_balls(n, grid.edges, radii, here, *(two + _pair(grid, b, x, slab, index, 2))))


@entry_point
def measure(grid: Grid, x: Tables, items: Integers, bands: int, totals: Table, start: int, stop: int) -> None:
    """Add each part's `Total`s to its row. x is the state, or has only a row X for each of the `items`."""
    for part in range(start, stop):
        b, band = items[part // bands], part % bands
        own = x[b if x.shape[1] > 1 else part // bands, State.X]
        for slab in range(grid.slabs * band // bands, grid.slabs * (band + 1) // bands):
            for index in range(grid.lines):
                _sum_line(grid, b, own, slab, index, totals[part])
