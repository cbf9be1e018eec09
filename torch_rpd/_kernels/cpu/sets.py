"""Simplices and balls on one group, the entries start..stop. Each reverse follows its forward on the same buffer."""

import math

import numpy as np
import torch

from ...functions._terms.packed import FIRST, SECOND
from ...functions._terms.sets import smallest_share
from .buffer_rows import CORE, CORE_GRAD, POINT, POINT_GRAD, PULL, PULL_GRAD, SCALE, SCALE_GRAD, SHARE
from .compiling import subroutine

_SMALLEST_SHARE = smallest_share(torch.float64)


@subroutine
def find_threshold(total: float, start: int, stop: int, buffer: np.ndarray) -> float:
    """Shift CORE so that its largest entry is 0, and return the τ with Σ max(CORE − τ, 0) = total.

    Michelot's method: Newton's from below, which ends once the support stops shrinking and needs no sorting.
    """
    top = -math.inf
    for j in range(start, stop):
        if buffer[CORE, j] > top:
            top = buffer[CORE, j]
    for j in range(start, stop):
        buffer[CORE, j] -= top
    threshold, previous = -total, math.inf
    while True:
        mass, count = 0.0, 0.0
        for j in range(start, stop):
            if not buffer[CORE, j] <= threshold:  # a NaN spreads to its group
                mass += buffer[CORE, j]
                count += 1.0
        if not 0.0 < count < previous:
            return threshold
        threshold, previous = (mass - total) / count, count


@subroutine
def _divide_pull(start: int, stop: int, buffer: np.ndarray) -> None:
    """CORE = PULL / SCALE, the point that a set projects."""
    for j in range(start, stop):
        buffer[CORE, j] = buffer[PULL, j] / buffer[SCALE, j]


@subroutine
def _reverse_divide_pull(start: int, stop: int, buffer: np.ndarray) -> None:
    """On entry PULL_GRAD holds the gradient of the quotient."""
    for j in range(start, stop):
        grad = buffer[PULL_GRAD, j] / buffer[SCALE, j]
        buffer[PULL_GRAD, j] = grad
        buffer[SCALE_GRAD, j] = -grad * buffer[PULL, j] / buffer[SCALE, j]


@subroutine
def resolve_simplex(table: np.ndarray, start: int, stop: int, buffer: np.ndarray) -> None:
    _divide_pull(start, stop, buffer)
    threshold = find_threshold(table[FIRST, start], start, stop, buffer)
    for j in range(start, stop):
        excess = buffer[CORE, j] - threshold
        buffer[CORE, j] = 0.0 if excess <= 0.0 else excess


@subroutine
def reverse_simplex(table_grad: np.ndarray, start: int, stop: int, buffer: np.ndarray) -> None:
    mass, count = 0.0, 0.0
    for j in range(start, stop):
        if buffer[CORE, j] > 0.0:
            mass += buffer[CORE_GRAD, j]
            count += 1.0
    mean = mass / count if count > 0.0 else 0.0
    table_grad[FIRST, start] += mean
    for j in range(start, stop):
        buffer[PULL_GRAD, j] = buffer[CORE_GRAD, j] - mean if buffer[CORE, j] > 0.0 else 0.0
    _reverse_divide_pull(start, stop, buffer)


@subroutine
def step_entropy(table: np.ndarray, start: int, stop: int, buffer: np.ndarray) -> None:
    """CORE = total·softmax(log POINT − POINT + PULL / SCALE): the Euclidean step's move, made in the logarithm."""
    top, mass = -math.inf, 0.0
    for j in range(start, stop):
        v = buffer[POINT, j]
        logit = math.log(_SMALLEST_SHARE if v < _SMALLEST_SHARE else v) + (buffer[PULL, j] / buffer[SCALE, j] - v)
        buffer[SHARE, j] = logit
        if logit > top:
            top = logit
    for j in range(start, stop):
        buffer[SHARE, j] = math.exp(buffer[SHARE, j] - top)
        mass += buffer[SHARE, j]
    for j in range(start, stop):
        buffer[SHARE, j] /= mass
        buffer[CORE, j] = table[FIRST, start] * buffer[SHARE, j]


@subroutine
def reverse_entropy(table_grad: np.ndarray, start: int, stop: int, buffer: np.ndarray) -> None:
    """Also writes to POINT_GRAD what reaches POINT other than through PULL."""
    mean = 0.0
    for j in range(start, stop):
        mean += buffer[SHARE, j] * buffer[CORE_GRAD, j]
    table_grad[FIRST, start] += mean
    for j in range(start, stop):
        v, grad = buffer[POINT, j], buffer[CORE, j] * (buffer[CORE_GRAD, j] - mean)
        buffer[PULL_GRAD, j] = grad
        buffer[POINT_GRAD, j] = (0.0 if v < _SMALLEST_SHARE else grad / v) - grad
    _reverse_divide_pull(start, stop, buffer)


@subroutine
def _measure_from_center(table: np.ndarray, start: int, stop: int, buffer: np.ndarray) -> float:
    """SHARE = PULL / SCALE − center; returns its length."""
    square = 0.0
    for j in range(start, stop):
        away = buffer[PULL, j] / buffer[SCALE, j] - table[SECOND, j]
        buffer[SHARE, j] = away
        square += away * away
    return math.sqrt(square)


@subroutine
def resolve_ball(table: np.ndarray, start: int, stop: int, buffer: np.ndarray) -> None:
    radius, length = table[FIRST, start], _measure_from_center(table, start, stop, buffer)
    shrink = radius / length if length > radius else 1.0
    for j in range(start, stop):
        buffer[CORE, j] = table[SECOND, j] + shrink * buffer[SHARE, j]


@subroutine
def reverse_ball(table: np.ndarray, table_grad: np.ndarray, start: int, stop: int, buffer: np.ndarray) -> None:
    radius, length = table[FIRST, start], _measure_from_center(table, start, stop, buffer)
    shrink, radial = 1.0, 0.0
    if length >= radius:
        inverse = 1 / length if length > 0.0 else 0.0
        for j in range(start, stop):
            radial += buffer[CORE_GRAD, j] * buffer[SHARE, j] * inverse
        table_grad[FIRST, start] += radial
        shrink, radial = radius * inverse, radial * inverse
    for j in range(start, stop):
        grad = shrink * (buffer[CORE_GRAD, j] - radial * buffer[SHARE, j])
        buffer[PULL_GRAD, j] = grad
        table_grad[SECOND, j] += buffer[CORE_GRAD, j] - grad
    _reverse_divide_pull(start, stop, buffer)
