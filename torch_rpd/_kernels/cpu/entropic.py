"""The conjugates of the logistic, Poisson and cross-entropy losses. Each reverse follows its forward."""

import math

import numpy as np

from ...functions._terms.packed import FIRST, SECOND
from .buffer_rows import CORE, CORE_GRAD, PULL, PULL_GRAD, SCALE, SCALE_GRAD, SHARE
from .compiling import subroutine
from .sets import find_threshold

# Halley's method cubes the error, so a move this small is the last that float64 can see.
_LAST_MOVE = 4e-6
_MOST_MOVES = 64
# A weight of 0 times exp(u) must stay 0.
_LARGEST_EXPONENT = 283.0


@subroutine
def _above_root(c: float, goal: float) -> float:
    """A close upper bound on the root of s + c·exp(s) = goal."""
    log_c = math.log(c)
    return math.log(goal + log_c) - log_c if goal + log_c > 1.0 else goal


@subroutine
def solve_exponential(c: float, goal: float) -> float:
    """exp(s) for the s with s + c·exp(s) = goal."""
    if c == 0:
        return math.exp(min(goal, _LARGEST_EXPONENT))
    s, power, move = _above_root(c, goal), 0.0, 0.0
    for _ in range(_MOST_MOVES):
        power = math.exp(s)
        inverse = 1 / (1 + c * power)
        newton = (s + c * power - goal) * inverse
        move = newton / (1 - 0.5 * newton * c * power * inverse)
        if not abs(move) > _LAST_MOVE:
            break
        s -= move
    return power * (1 - move * (1 - 0.5 * move))  # Taylor's formula saves the last exponential


@subroutine
def solve_sigmoid(c: float, goal: float) -> float:
    """sigmoid(s) for the s with s + c·sigmoid(s) = goal."""
    # By symmetry the root can be taken negative, where the equation is convex.
    flip = goal > 0.5 * c
    if flip:
        goal = c - goal
    s = _above_root(0.5 * c, goal) if c > 2.0 else goal
    if s > 0.0:
        s = 0.0
    share = 0.0
    for _ in range(_MOST_MOVES):
        power = math.exp(s)
        share = power / (1 + power)
        slope, bend = share * (1 - share), 0.5 - share
        inverse = 1 / (1 + c * slope)
        newton = (s + c * share - goal) * inverse
        move = newton / (1 - newton * c * slope * bend * inverse)
        if not abs(move) > _LAST_MOVE:
            share -= slope * move * (1 - bend * move)
            break
        s -= move
    return 1 - share if flip else share


@subroutine
def resolve_logistic(table: np.ndarray, j: int, buffer: np.ndarray) -> None:
    label, weight = table[FIRST, j], table[SECOND, j]
    share = solve_sigmoid(buffer[SCALE, j] * weight, -label * buffer[PULL, j])
    buffer[SHARE, j] = share
    buffer[CORE, j] = -label * weight * share


@subroutine
def reverse_logistic(table: np.ndarray, table_grad: np.ndarray, j: int, buffer: np.ndarray) -> None:
    label, weight = table[FIRST, j], table[SECOND, j]
    t, share, grad = buffer[SCALE, j], buffer[SHARE, j], buffer[CORE_GRAD, j]
    slope = share * (1 - share)
    goal_grad = -label * weight * grad * slope / (1 + t * weight * slope)
    buffer[PULL_GRAD, j] = -label * goal_grad
    buffer[SCALE_GRAD, j] = -goal_grad * share * weight
    table_grad[FIRST, j] -= grad * weight * share + goal_grad * buffer[PULL, j]
    table_grad[SECOND, j] -= (grad * label + goal_grad * t) * share


@subroutine
def resolve_poisson(table: np.ndarray, j: int, buffer: np.ndarray) -> None:
    count, weight = table[FIRST, j], table[SECOND, j]
    c = buffer[SCALE, j] * weight
    mean = solve_exponential(c, buffer[PULL, j] + c * count)
    buffer[SHARE, j] = mean
    buffer[CORE, j] = weight * (mean - count)


@subroutine
def reverse_shares(
    table: np.ndarray, table_grad: np.ndarray, start: int, stop: int, normalised: bool, buffer: np.ndarray
) -> None:
    """The reverse of `resolve_softmax` or, on one entry that is not normalised, of `resolve_poisson`."""
    t, weight = buffer[SCALE, start], table[SECOND, start]
    c, mean, mass = t * weight, 0.0, 0.0
    for j in range(start, stop):
        slope = buffer[SHARE, j] / (1 + c * buffer[SHARE, j])
        buffer[PULL_GRAD, j] = slope
        mean += slope * buffer[CORE_GRAD, j]
        mass += slope
    mean = mean / mass if normalised else 0.0
    c_grad = 0.0
    for j in range(start, stop):
        grad, excess = buffer[CORE_GRAD, j], buffer[SHARE, j] - table[FIRST, j]
        goal_grad = weight * buffer[PULL_GRAD, j] * (grad - mean)
        buffer[PULL_GRAD, j] = goal_grad
        buffer[SCALE_GRAD, j] = 0.0
        c_grad -= goal_grad * excess
        table_grad[FIRST, j] += c * goal_grad - weight * grad
        table_grad[SECOND, start] += grad * excess
    buffer[SCALE_GRAD, start] = c_grad * weight
    table_grad[SECOND, start] += c_grad * t


@subroutine
def resolve_softmax(table: np.ndarray, start: int, stop: int, buffer: np.ndarray) -> None:
    """Solve log π + c·π = goal − level for the level at which Σπ = 1. CORE holds the goal meanwhile."""
    weight = table[SECOND, start]
    c = buffer[SCALE, start] * weight
    for j in range(start, stop):
        buffer[CORE, j] = buffer[PULL, j] + c * table[FIRST, j]
    # Σπ is convex and falling in the level. Dropping log π, or raising c·π to c, gives a level below the root.
    level, total = find_threshold(c, start, stop, buffer), 0.0
    for j in range(start, stop):
        total += math.exp(buffer[CORE, j])
    if math.log(total) - c > level:
        level = math.log(total) - c
    for _ in range(_MOST_MOVES):
        total, slope = 0.0, 0.0
        for j in range(start, stop):
            share = solve_exponential(c, buffer[CORE, j] - level)
            buffer[SHARE, j] = share
            total += share
            slope += share / (1 + c * share)
        following = level + (total - 1) / slope
        if not (total - 1 > 1e-15 and following > level):
            break
        level = following
    for j in range(start, stop):
        buffer[CORE, j] = weight * (buffer[SHARE, j] - table[FIRST, j])
