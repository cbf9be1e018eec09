"""The eigenvectors of a small symmetric matrix: Householder's reflections, and then the implicit QL method.

A column that is already reduced is passed over. So a multiple of the identity plus a low rank, as the Jacobian of a
ball or a second-order cone is, costs only a few passes over the matrix.
"""

import math
from typing import Any

from ..._native.annotations import Slots, Table
from ..._native.lanes import vectorised
from ..._native.memory import padded_length
from ..._native.routines import inlined, routine
from ..sides import erase


class Eigen(Slots):
    VALUES: int
    BESIDE: int  # the entries beside the diagonal
    NORMAL: int  # of a reflection, with its products with the matrix and with the eigenvectors
    IMAGE: int
    MIXED: int
    FIRST_ROW: int  # of the matrix, which those of the eigenvectors follow


_EPS, _MOST_SWEEPS = math.ulp(1.0), 60


def table_shape(order: int) -> tuple[int, int]:
    return Eigen.FIRST_ROW + 2 * order, padded_length(order)


@vectorised(lanes=4)
def _gather(table: Any, row: Any, vector: Any, factor: Any) -> None:
    table[Eigen.IMAGE] += factor * table[row]
    table[Eigen.MIXED] += factor * table[vector]


@vectorised(lanes=4)
def _update(table: Any, row: Any, vector: Any, normal: Any, image: Any) -> None:
    table[row] -= normal * table[Eigen.IMAGE] + image * table[Eigen.NORMAL]
    table[vector] -= normal * table[Eigen.MIXED]


@vectorised(lanes=4)
def _turn(table: Any, first: Any, second: Any, cosine: Any, sine: Any) -> None:
    one, other = table[first], table[second]
    table[first], table[second] = cosine * one - sine * other, sine * one + cosine * other


@inlined
def _reflect(table: Any, order: int, k: int, tail: float) -> None:
    """So that row k ends beside the diagonal. `tail` is the squared norm of what lies further out."""
    head = table[Eigen.FIRST_ROW + k, k + 1]
    table[Eigen.BESIDE, k] = length = -math.copysign(math.sqrt(head * head + tail), head)
    factor, overlap = 1 / (length * (length - head)), 0.0
    for row in (Eigen.NORMAL, Eigen.IMAGE, Eigen.MIXED):
        erase(order, table, row)
    for i in range(k + 1, order):
        table[Eigen.NORMAL, i] = table[Eigen.FIRST_ROW + k, i] if i > k + 1 else head - length
        _gather(order, table, Eigen.FIRST_ROW + i, Eigen.FIRST_ROW + order + i, factor * table[Eigen.NORMAL, i])
    for i in range(k + 1, order):
        overlap += table[Eigen.IMAGE, i] * table[Eigen.NORMAL, i]
    for i in range(k + 1, order):
        table[Eigen.IMAGE, i] -= 0.5 * factor * overlap * table[Eigen.NORMAL, i]
    for i in range(k + 1, order):
        _update(
            order,
            table,
            Eigen.FIRST_ROW + i,
            Eigen.FIRST_ROW + order + i,
            table[Eigen.NORMAL, i],
            table[Eigen.IMAGE, i],
        )


@inlined
def _sweep(table: Any, order: int, first: int, last: int) -> None:
    """Over this unreduced part of the tridiagonal matrix, with Wilkinson's shift."""
    values, beside = table[Eigen.VALUES], table[Eigen.BESIDE]
    gap = (values[first + 1] - values[first]) / (2 * beside[first])
    pending = values[last] - values[first] + beside[first] / (gap + math.copysign(math.sqrt(gap * gap + 1), gap))
    sine, cosine, moved = 1.0, 1.0, 0.0
    for i in range(last - 1, first - 1, -1):
        bulge, kept = sine * beside[i], cosine * beside[i]
        beside[i + 1] = length = math.sqrt(bulge * bulge + pending * pending)
        if length == 0:
            values[i + 1], beside[last] = values[i + 1] - moved, 0.0
            return
        sine, cosine, below = bulge / length, pending / length, values[i + 1] - moved
        mixed = (values[i] - below) * sine + 2 * cosine * kept
        moved, pending = sine * mixed, cosine * mixed - kept
        values[i + 1] = below + moved
        _turn(order, table, Eigen.FIRST_ROW + order + i, Eigen.FIRST_ROW + order + i + 1, cosine, sine)
    values[first], beside[first], beside[last] = values[first] - moved, pending, 0.0


@routine
def diagonalise(table: Table, order: int) -> None:
    """Fill VALUES, and a row for each eigenvector. The matrix is overwritten, and must be 0 in its padding."""
    largest = 0.0
    for i in range(order):
        erase(order, table, Eigen.FIRST_ROW + order + i)
        table[Eigen.FIRST_ROW + order + i, i], largest = 1, max(largest, abs(table[Eigen.FIRST_ROW + i, i]))
    noise = 2 * _EPS * largest + 1e-100
    for k in range(order):
        tail = 0.0
        for i in range(k + 2, order):
            tail += table[Eigen.FIRST_ROW + k, i] ** 2
        table[Eigen.VALUES, k] = table[Eigen.FIRST_ROW + k, k]
        table[Eigen.BESIDE, k] = table[Eigen.FIRST_ROW + k, k + 1] if k + 1 < order else 0.0
        if tail > (order - k) * noise * noise:
            _reflect(table, order, k, tail)
    for first in range(order):
        for _ in range(_MOST_SWEEPS):
            last = first
            while last + 1 < order and abs(table[Eigen.BESIDE, last]) > noise:
                last += 1
            if last == first:
                break
            _sweep(table, order, first, last)
