"""The work on one line of a grid, along its last axis, in SIMD lanes.

A `function` is that of the scalar family on the line, as the vectors left, right, curvature, lower, upper and kink.
Beyond the line's end they all read as 0, and so add nothing to a sum.
"""

from typing import Any

from ..._native.annotations import Slots
from ..._native.lanes import Lanes, clip, vectorised, where


class Edge(Slots):
    """Rows of 1 and 0 for the points of a line."""

    EXISTS: int
    HAS_NEXT: int
    HAS_PREVIOUS: int


def _prox(v: Lanes, step: Lanes, function: tuple) -> Lanes:
    left, right, curvature, lower, upper, kink = [line[...] for line in function]
    away = v - kink
    return clip(kink + (away - clip(away, step * left, step * right)) / (1 + step * curvature), lower, upper)


def _value(v: Lanes, function: tuple) -> Lanes:
    left, right, curvature, _, _, kink = [line[...] for line in function]
    away = v - kink
    return (where(away < 0, left, right) + 0.5 * curvature * away) * away


def _sums(v: Lanes, slope: Lanes, function: tuple) -> tuple[Lanes, ...]:
    """g(v), g*(slope), |v·slope| and v². The conjugate is finite everywhere."""
    left, right, curvature, lower, upper, kink = [line[...] for line in function]
    excess = slope - clip(slope, left, right)
    best = clip(kink + where(abs(excess) > 0, excess / curvature, 0), lower, upper)
    return _value(v, function), slope * best - _value(best, function), abs(v * slope), v * v


def _difference(edges: Any, row: int, here: Any, ahead: Any) -> Lanes:
    return where(edges[row] > 0, ahead[...] - here[...], 0)


def _divergence(edges: Any, y: tuple) -> Lanes:
    """−Aᵀy, from the lines of y at a point and behind it, for three axes."""
    first, first_behind, second, second_behind, last, last_behind = [line[...] for line in y]
    along = where(edges[Edge.HAS_NEXT] > 0, last, 0) - where(edges[Edge.HAS_PREVIOUS] > 0, last_behind, 0)
    return (first - first_behind) + (second - second_behind) + along


def _by_axis(edges: Any, here: Any, lines: tuple) -> tuple[list[Any], list[Lanes]]:
    """The lines of y and the differences, from pairs of a line of y and the one of x ahead."""
    rows = [Edge.EXISTS] * (len(lines) // 2 - 1) + [Edge.HAS_NEXT]
    return list(lines[::2]), [_difference(edges, row, here, ahead) for row, ahead in zip(rows, lines[1::2])]


@vectorised()
def step_entries(
    edges: Any, row: int, factor: Lanes, steps: Any, here: Any, y: Any, ahead: Any, *function: Any
) -> None:
    step = factor * steps[...]
    y[...] = _prox(y[...] + step * _difference(edges, row, here, ahead), step, function)


@vectorised()
def step_balls(edges: Any, factor: Lanes, steps: Any, radii: Any, here: Any, *lines: Any) -> None:
    (y, differences), step, radius = _by_axis(edges, here, lines), factor * steps[...], radii[...]
    moved = [own[...] + step * difference for own, difference in zip(y, differences)]
    length = sum([v * v for v in moved[1:]], moved[0] * moved[0]).sqrt()
    shrink = where(length > radius, radius / length, 1)
    for own, v in zip(y, moved):
        own[...] = shrink * v


@vectorised()
def step_points(edges: Any, factor: Lanes, momentum: Lanes, steps: Any, x: Any, x_bar: Any, *lines: Any) -> None:
    """`lines` are those of `_divergence`, and then the function."""
    old, step = x[...], factor * steps[...]
    x[...] = new = _prox(old + step * _divergence(edges, lines[:6]), step, lines[6:])
    x_bar[...] = new + momentum * (new - old)


@vectorised(sums=4)
def sum_entries(edges: Any, row: int, here: Any, y: Any, ahead: Any, *function: Any) -> tuple[Lanes, ...]:
    return _sums(y[...], _difference(edges, row, here, ahead), function)


@vectorised(sums=4)
def sum_balls(edges: Any, radii: Any, here: Any, *lines: Any) -> tuple[Lanes, ...]:
    y, differences = _by_axis(edges, here, lines)
    zero = radii[...].zero()
    length = sum([v * v for v in differences], zero).sqrt()
    coupling = sum([abs(own[...] * v) for own, v in zip(y, differences)], zero)
    return zero, radii[...] * length, coupling, sum([own[...] * own[...] for own in y], zero)


@vectorised(sums=4)
def sum_points(edges: Any, x: Any, *lines: Any) -> tuple[Lanes, ...]:
    return _sums(x[...], _divergence(edges, lines[:6]), lines[6:])
