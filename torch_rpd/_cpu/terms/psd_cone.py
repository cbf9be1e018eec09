"""The polar of the semidefinite cone, by LAPACK's eigenvectors.

A group's SAVED and ALSO_SAVED have just room for the n² + n numbers of the eigenvectors and the eigenvalues.
"""

import math

import numpy as np

from ..._formulas.cone_equations import ZERO_EIGENVALUE
from ..._native.annotations import Strided, Vector
from ..._native.routines import array_at, inlined, library_function, routine
from . import Buffer, cone

# The buffer's rows need not be contiguous, and LAPACK wants a workspace too.
_dsyevd, _allocate, _free = map(library_function, ("lapack.dsyevd", "PyMem_RawMalloc", "PyMem_RawFree"))
_ROOT_2 = math.sqrt(2.0)
_WITH_VECTORS, _LOWER = ord("V"), ord("L")


@inlined
def _order(group: int) -> int:
    return int((math.sqrt(8.0 * group + 1) - 1) / 2)


@inlined
def _workspace(count: int) -> int:
    address = _allocate(8 * count)
    if address == 0:
        raise MemoryError("no memory for the eigenvectors of a PSDCone")
    return address


def _unpack(matrix: np.ndarray, n: int, buffer: np.ndarray, row: int, k: int) -> None:
    for i in range(n):
        for j in range(i, n):
            matrix[i * n + j] = matrix[j * n + i] = buffer[row, k] if i == j else buffer[row, k] / _ROOT_2
            k += 1


def _pack(matrix: np.ndarray, n: int, factor: float, buffer: np.ndarray, row: int, k: int) -> None:
    """Add `factor` times the symmetric part."""
    for i in range(n):
        for j in range(i, n):
            buffer[row, k] += factor * ((matrix[i * n + j] + matrix[j * n + i]) * (0.5 if i == j else 0.5 * _ROOT_2))
            k += 1


@routine
def _multiply(target: Vector, left: Vector, strides: tuple[int, int], right: Vector, inner: int, n: int) -> None:
    """target = left·right, in rows of length n. The left one has `inner` columns, and these `strides`."""
    width, step = np.uint64(n), strides[1]
    for i in range(len(target) // n):
        row, first = target[i * n :], i * strides[0]
        row[:n] = 0.0
        for j in range(0, inner - 3, 4):
            a, b, c, d = left[first], left[first + step], left[first + 2 * step], left[first + 3 * step]
            p, q, r, s = right[j * n :], right[(j + 1) * n :], right[(j + 2) * n :], right[(j + 3) * n :]
            for k in range(width):
                row[k] += (a * p[k] + b * q[k]) + (c * r[k] + d * s[k])
            first += 4 * step
        for j in range(inner & ~3, inner):
            a, p, first = left[first], right[j * n :], first + step
            for k in range(width):
                row[k] += a * p[k]


def _diagonalise(eigen: np.ndarray, n: int, work: np.ndarray, integers: np.ndarray) -> bool:
    """The matrix that begins `eigen` becomes its eigenvectors, in rows, and the rising eigenvalues follow them."""
    integers[0], integers[1], integers[2] = n, len(work), len(integers) - 5
    letters = integers[4:5].view(np.uint8)
    letters[0], letters[1] = _WITH_VECTORS, _LOWER
    job, triangle = letters.ctypes.data, letters[1:].ctypes.data
    order, info = integers.ctypes.data, integers[3:].ctypes.data
    floats, counts = (work.ctypes.data, integers[1:].ctypes.data), (integers[5:].ctypes.data, integers[2:].ctypes.data)
    _dsyevd(job, triangle, order, eigen.ctypes.data, order, eigen[n * n :].ctypes.data, *(floats + counts + (info,)))
    return integers[3] == 0


@inlined
def _smaller_side(values: np.ndarray) -> tuple[int, int]:
    """The range of the positive eigenvalues or of the others, whichever are fewer."""
    n, count = len(values), 0
    while count < n and values[count] <= 0:
        count += 1
    return (0, count) if 2 * count <= n else (count, n)


def _project(buffer: np.ndarray, group: int) -> None:
    n = _order(group)
    counts, floats = 5 * n + 8, 2 * n * n + 6 * n + 1  # LAPACK's workspaces, and five integers for its arguments
    memory = _workspace(counts + 2 * group + floats)
    numbers = array_at(np.float64, memory, (counts + 2 * group + floats,))
    integers, eigen, work = numbers[:counts].view(np.int32), numbers[counts:-floats], numbers[-floats:]
    values = eigen[n * n :]
    for start in range(0, buffer.shape[1], group):
        scale = cone.normalise(buffer, start, start + group)
        _unpack(eigen, n, buffer, Buffer.SAVED, start)
        scale = scale if _diagonalise(eigen, n, work, integers) else math.nan
        level = ZERO_EIGENVALUE * cone.EPS * max(-values[0], values[n - 1])
        for i in range(n):
            values[i] = values[i] if values[i] > level else min(values[i], 0.0)
        first, last = _smaller_side(values)
        scaled = work[n * n :]
        for k in range(first, last):
            for i in range(n):
                scaled[(k - first) * n + i] = values[k] * eigen[k * n + i]
        _multiply(work[: n * n], eigen[first * n :], (1, n), scaled, last - first, n)
        # The negative part, or the matrix less its positive part.
        cone.multiply(buffer, Buffer.RESULT, scale * (first > 0), Buffer.SAVED, start, start + group)
        _pack(work, n, -scale if first > 0 else scale, buffer, Buffer.RESULT, start)
        for k in range(group):
            buffer[Buffer.SAVED, start + k], buffer[Buffer.ALSO_SAVED, start + k] = eigen[k], eigen[group + k]
    _free(memory)


def resolve(parameters: Strided, buffer: Strided, group: int, is_warm: bool) -> None:
    cone.begin_resolve(parameters, buffer)
    _project(buffer, group)


def value(parameters: Strided, buffer: Strided, group: int) -> float:
    _project(buffer, group)
    return cone.end_value(parameters, buffer)


def conjugate(parameters: Strided, buffer: Strided, group: int) -> float:
    cone.begin_conjugate(parameters, buffer)
    _project(buffer, group)
    return cone.end_conjugate(buffer)


def reverse(parameters: Strided, parameters_grad: Strided, buffer: Strided, group: int) -> None:
    """The part on one side has the derivative V·(Γ ∘ VᵀGV)·Vᵀ: Γ is 1 within it, and λ/(λ − μ) across to a μ."""
    n = _order(group)
    memory = _workspace(2 * group + 3 * n * n)
    numbers = array_at(np.float64, memory, (2 * group + 3 * n * n,))
    eigen, values, rest = numbers[: 2 * group], numbers[n * n : 2 * group], numbers[2 * group :]
    total, image, mixed = rest[: n * n], rest[n * n : 2 * n * n], rest[2 * n * n :]
    for start in range(0, buffer.shape[1], group):
        for k in range(group):
            eigen[k], eigen[group + k] = buffer[Buffer.SAVED, start + k], buffer[Buffer.ALSO_SAVED, start + k]
        _unpack(total, n, buffer, Buffer.RESULT_GRAD, start)
        first, last = _smaller_side(values)
        side, length = eigen[first * n :], (last - first) * n
        _multiply(image[:length], side, (n, 1), total, n, n)
        for i in range(n):
            for j in range(n):
                total[i * n + j] = eigen[j * n + i]
        _multiply(mixed[:length], image, (n, 1), total, n, n)
        for k in range(first, last):
            # An entry across also stands for its mirror image.
            for j in range(0 if first else last, first if first else n):
                mixed[(k - first) * n + j] *= 2 * values[k] / (values[k] - values[j])
        _multiply(image[:length], mixed, (n, 1), eigen, n, n)
        _multiply(total, side, (1, n), image, last - first, n)
        cone.multiply(buffer, Buffer.ARGUMENT_GRAD, 1.0 * (first > 0), Buffer.RESULT_GRAD, start, start + group)
        _pack(total, n, -1.0 if first > 0 else 1.0, buffer, Buffer.ARGUMENT_GRAD, start)
    _free(memory)
    cone.end_reverse(parameters, parameters_grad, buffer)
