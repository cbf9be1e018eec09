"""Whole rows of a padded workspace, and products of A with them."""

from typing import Any

import numpy as np

from .compiling import subroutine
from .lanes import PADDING, vectorised
from .rows import Pattern, add_row, row_dot


@vectorised()
def _scale(slots: Any, target: Any, factor: Any, origin: Any, source: Any) -> None:
    slots[target] = factor * origin[source]


@subroutine
def assign(slots: np.ndarray, target: int, factor: float, origin: np.ndarray, source: int) -> None:
    """slots[target] = factor·origin[source]."""
    _scale(slots.shape[1], slots, target, factor, origin, source)


@subroutine
def erase(slots: np.ndarray, slot: int) -> None:
    for c in range(slots.shape[1]):
        slots[slot, c] = 0


@subroutine
def erase_padding(slots: np.ndarray) -> None:
    for slot in range(slots.shape[0]):
        for c in range(max(slots.shape[1] - 2 * PADDING, 0), slots.shape[1]):
            slots[slot, c] = 0


@subroutine
def multiply(
    values: np.ndarray, pattern: Pattern, m: int, rows: np.ndarray, target: int, columns: np.ndarray, source: int
) -> None:
    """rows[target] = A·columns[source]."""
    for j in range(m):
        rows[target, j] = row_dot(values, pattern, np.uint64(j), columns, source)


@subroutine
def subtract_adjoint(
    values: np.ndarray, pattern: Pattern, m: int, columns: np.ndarray, target: int, rows: np.ndarray, source: int
) -> None:
    """columns[target] −= Aᵀ·rows[source]."""
    for j in range(m):
        if rows[source, j] != 0:
            add_row(values, pattern, np.uint64(j), -rows[source, j], columns, target)
