"""The linear maps T that keep a cone K. Ax − shift ∈ K says the same as T(Ax − shift) ∈ K, with the multiplier T⁻ᵀy.

In such coordinates the prox is still the projection, so T gives a cone a metric that is no multiple of the identity.
A map has room for twice as many numbers as its cone has entries:

    second-order   c·B(w), for the hyperbolic rotation B(w) that takes (1, 0) to w    w, c
    semidefinite   X ↦ RXRᵀ                                                           Rᵀ
    triples        (x, y, z) ↦ (ax + dy, by, cz)                                      a, b, c, d
"""

import math

import numpy as np

from ..._native.annotations import Vector
from ..._native.routines import inlined, routine

NO_CONE, SECOND_ORDER, SEMIDEFINITE, EXPONENTIAL, POWER = range(5)
CONES = {"second_order_cone": SECOND_ORDER, "psd_cone": SEMIDEFINITE, "exponential_cone": EXPONENTIAL}
CONES["power_cone"] = POWER
# One restart may change the weight of a direction by this factor.
MOST_CHANGE = 20.0
# A triple's common weight shrinks all its entries to the level, so its shape must be read from smaller ones.
_SHAPE_LEVEL = 0.01
_ROOT_2 = math.sqrt(2.0)


@inlined
def _order(group: int) -> int:
    return int(math.sqrt(2.0 * group))


@inlined
def _limited(ratio: float) -> float:
    return min(max(ratio, 1 / MOST_CHANGE), MOST_CHANGE) if ratio > 0 else 1.0


@inlined
def _weight(value: float, level: float) -> float:
    """For an eigenvalue of s + y. As for a bound, it is high where y holds the direction and low where s is far off."""
    return _limited((max(-value, 0.0) + level) / (max(value, 0.0) + level))


@routine
def set_identity(kind: int, T: Vector, group: int) -> None:
    for k in range(2 * group):
        T[k] = 0
    if kind == SECOND_ORDER:
        T[0] = T[group] = 1
    elif kind == SEMIDEFINITE:
        for i in range(_order(group)):
            T[i * _order(group) + i] = 1
    else:
        T[0] = T[1] = T[2] = 1


@routine
def _rotate(w: Vector, sign: float, factor: float, v: Vector) -> None:
    """v ← factor·B(w)·v, or with `sign` −1 by its inverse."""
    head, along = v[0], 0.0
    for k in range(1, len(v)):
        along += sign * w[k] * v[k]
    v[0], head = factor * (w[0] * head + along), sign * (head + along / (1 + w[0]))
    for k in range(1, len(v)):
        v[k] = factor * (v[k] + head * w[k])


@inlined
def _add(target: np.ndarray, to: int, factor: float, source: np.ndarray, origin: int, count: int) -> None:
    first, second = np.uint64(to), np.uint64(origin)
    for k in range(np.uint64(count)):
        target[first + k] += factor * source[second + k]


@routine
def _congruence(right: Vector, v: Vector, work: Vector) -> None:
    """V ← rightᵀ·V·right. With U the upper triangle of V and half its diagonal, that is M + Mᵀ for U in place of V."""
    n, k = _order(len(v)), 0
    row, M = work[:n], work[n : n + n * n]
    M[:] = 0.0
    for i in range(n):
        row[:], is_empty = 0.0, True
        for j in range(i, n):
            if v[k] != 0:
                _add(row, 0, v[k] / (2.0 if i == j else _ROOT_2), right, j * n, n)
                is_empty = False
            k += 1
        for j in range(0 if is_empty else n):
            _add(M, j * n, right[i * n + j], row, 0, n)
    k = 0
    for i in range(n):
        for j in range(i, n):
            v[k], k = (M[i * n + j] + M[j * n + i]) * (1.0 if i == j else _ROOT_2), k + 1


@routine
def apply_map(kind: int, T: Vector, v: Vector, is_transposed: bool, work: Vector) -> None:
    """In place. `work` has six times the length of v."""
    if kind == SECOND_ORDER:
        _rotate(T, 1.0, T[len(v)], v)
    elif kind == SEMIDEFINITE:
        n = _order(len(v))
        for i in range(n if is_transposed else 0):
            for j in range(n):
                work[i * n + j] = T[j * n + i]
        _congruence(work if is_transposed else T, v, work[n * n :])
    elif is_transposed:
        v[0], v[1], v[2] = T[0] * v[0], T[1] * v[1] + T[3] * v[0], T[2] * v[2]
    else:
        v[0], v[1], v[2] = T[0] * v[0] + T[3] * v[1], T[1] * v[1], T[2] * v[2]


@routine
def adapt_second_order(T: Vector, s: Vector, y: Vector, level: float, work: Vector) -> None:
    """Each `adapt` takes s ∈ K and y ∈ K°, which are orthogonal, and moves them and T to the next coordinates.

    There, what exceeds `level` in either has shrunk towards it, as under Nesterov and Todd's scaling.
    """
    group, square = len(s), 0.0
    turn, point = work[:group], work[group : 2 * group]
    for k in range(1, group):
        square += (s[k] + y[k]) ** 2
    head, length = s[0] + y[0], math.sqrt(square)
    high, low = _weight((head + length) / _ROOT_2, level), _weight((head - length) / _ROOT_2, level)
    scale, ratio = math.sqrt(math.sqrt(high * low)), math.sqrt(high / low)
    for k in range(group):
        turn[k], point[k] = (ratio - 1 / ratio) / 2 * (s[k] + y[k]) / length if length > 0 else 0.0, T[k]
    # With `turn` for the square of the further rotation, the new B(w)² takes (1, 0) to B(w)·B(turn)·w.
    turn[0], square = (ratio + 1 / ratio) / 2, 0.0
    _rotate(turn, 1.0, 1.0, point)
    _rotate(T, 1.0, 1.0, point)
    _rotate(T, -1.0, 1.0, s)
    _rotate(T, 1.0, 1.0, y)
    for k in range(1, group):
        T[k] = point[k] / math.sqrt(2 * (max(point[0], 1.0) + 1))
        square += T[k] ** 2
    T[0], T[group] = math.sqrt(1 + square), scale * T[group]
    _rotate(T, 1.0, scale, s)
    _rotate(T, -1.0, 1 / scale, y)


@routine
def adapt_semidefinite(T: Vector, s: Vector, y: Vector, level: float, work: Vector) -> None:
    """`work` begins with the eigenvectors of s + y, in rows, and a multiple of its eigenvalues."""
    n, square, unit = _order(len(s)), 0.0, 0.0
    values, row = work[n * n : n * n + n], work[n * n + n :]
    for k in range(len(s)):
        square, s[k], y[k] = square + (s[k] + y[k]) ** 2, 0.0, 0.0
    for i in range(n):
        unit += values[i] ** 2
    for i in range(n):
        value, k = values[i] * math.sqrt(square / unit) if unit > 0 else 0.0, i * (2 * n - i + 1) // 2
        root = math.sqrt(_weight(value, level))
        s[k], y[k], values[i] = max(value, 0.0) * root, min(value, 0.0) / root, math.sqrt(root)
    for i in range(n):
        for j in range(n):
            row[j] = T[i * n + j]
        for k in range(n):
            total = 0.0
            for j in range(n):
                total += row[j] * work[k * n + j]
            T[i * n + k] = values[k] * total


@routine
def adapt_triple(T: Vector, s: Vector, y: Vector, level: float, alpha: float) -> None:
    """The map moves the boundary's rays along it, and takes those of s and y towards the middle one.

    For the exponential cone, whose `alpha` is 0, s ∝ (ρ, 1, e^ρ) and y ∝ (1, 1 − ρ, −e^−ρ), and the middle is ρ = 0.
    For the power cone s₁/s₀ = (y₀/α)/(y₁/(1 − α)), and the middle is where that is 1.
    """
    least = _SHAPE_LEVEL * level
    if alpha == 0:
        ratio = (abs(s[1]) + least) / (abs(s[2]) + least) * (abs(y[2]) + least) / (abs(y[0]) + least)
        c = math.sqrt(_limited(ratio))
        a, b, d = 1.0, 1.0, math.log(c)
    else:
        ratio = (abs(s[1]) + least) / (abs(s[0]) + least) * (abs(y[0]) / alpha + least)
        ratio = math.sqrt(_limited(ratio / (abs(y[1]) / (1 - alpha) + least)))
        a, b, c, d = ratio ** (1 - alpha), ratio**-alpha, 1.0, 0.0
    s[0], s[1], s[2] = a * s[0] + d * s[1], b * s[1], c * s[2]
    y[0], y[1], y[2] = y[0] / a, (y[1] - d * y[0] / a) / b, y[2] / c
    of_s, of_y = math.sqrt(s[0] ** 2 + s[1] ** 2 + s[2] ** 2), math.sqrt(y[0] ** 2 + y[1] ** 2 + y[2] ** 2)
    scale = math.sqrt(_limited((of_y + level) / (of_s + level)))
    T[0], T[1], T[2], T[3] = scale * a * T[0], scale * b * T[1], scale * c * T[2], scale * (a * T[3] + d * T[1])
    for k in range(3):
        s[k], y[k] = s[k] * scale, y[k] / scale
