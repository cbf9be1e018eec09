"""The factor L·D·Lᵀ of [[Q + diagonal, Aᵀ], [A, −diagonal]], column by column.

The matrix is quasi-definite, so any order of elimination serves, and each pivot has the sign of its diagonal entry and
at least its size. A line whose diagonal entry is infinite drops out, and costs almost nothing.
"""

import math

import numpy as np

from ..._kernels.cpu.compiling import Vector, inlined, optional_routine
from ..._kernels.cpu.matrix import Matrix, array_at, scatter
from ..limits import LEAST_PIVOT
from .analysis import COLUMN, COLUMN_START, LINE, PLACE, ROW, ROW_START, Structure
from .cholesky import FIRST_ROW, LEAST, SIGN, VECTOR, factorise, substitute

_ONE = np.uint64(1)


@inlined
def _parts(structure: Structure, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows, width, count = structure.table_rows, structure.table_columns, structure.entries.shape[1]
    start = factor.ctypes.data
    table, values = array_at(start, (rows, width)), array_at(start + np.uint64(8 * rows * width), (count,))
    return table, values, array_at(start + np.uint64(8 * (rows * width + count)), (structure.lines.shape[1],))


@optional_routine
def factor_system(structure: Structure, A: Matrix, Q: Matrix, diagonal: Vector, factor: Vector, work: Vector) -> None:
    """`diagonal` is signed, by line. Q has no rows if it is absent."""
    lines, entries, sparse, size = structure.lines, structure.entries, structure.sparse_lines, A.m + A.n
    table, values, inverses = _parts(structure, factor)
    for k in range(len(factor)):
        factor[k] = 0
    for k in range(size):
        work[k] = 0
    scatter(A, structure.places[: A.entries], factor)
    if Q.m:
        scatter(Q, structure.places[A.entries :], factor)
    for j in range(np.uint64(size)):
        own, first, last = diagonal[lines[LINE, j]], lines[COLUMN_START, j], lines[COLUMN_START, j + _ONE]
        pivot = own + inverses[j]
        largest = abs(pivot)
        for entry in range(lines[ROW_START, j], lines[ROW_START, j + _ONE] if largest < math.inf else np.uint32(0)):
            k, place = np.uint64(entries[COLUMN, entry]), np.uint64(entries[PLACE, entry])
            # Until all are done, a column holds its entries of L·D.
            multiple = values[place] * inverses[k]
            if multiple != 0:
                pivot, largest = pivot - multiple * values[place], largest + abs(multiple * values[place])
                for below in range(place + _ONE, np.uint64(lines[COLUMN_START, k + _ONE])):
                    work[entries[ROW, below]] -= multiple * values[below]
        sign, least = math.copysign(1.0, own), abs(own) if abs(own) > LEAST_PIVOT * largest else LEAST_PIVOT * largest
        if j < sparse:
            inverses[j] = 1 / pivot if sign * pivot > least else sign / least
            for place in range(first, last):
                row = entries[ROW, place]
                values[place], work[row] = values[place] + work[row], 0
        else:
            k = np.uint64(j - np.uint64(sparse))
            table[FIRST_ROW + np.int64(k), k], table[SIGN, k], table[LEAST, k] = pivot, sign, least
            for i in range(np.int64(j) + 1, size if lines[ROW_START, j] < lines[ROW_START, j + _ONE] else 0):
                table[FIRST_ROW + i - sparse, k], work[i] = table[FIRST_ROW + i - sparse, k] + work[i], 0
    for j in range(np.uint64(sparse)):
        for place in range(lines[COLUMN_START, j], lines[COLUMN_START, j + _ONE]):
            values[place] *= inverses[j]
    factorise(table, size - sparse)


@optional_routine
def solve_system(structure: Structure, factor: Vector, vector: Vector, work: Vector) -> None:
    """In place, by line. The factor's table is used as scratch, so one thread must own it."""
    lines, entries, sparse, size = (
        structure.lines,
        structure.entries,
        structure.sparse_lines,
        structure.lines.shape[1] - 1,
    )
    table, values, inverses = _parts(structure, factor)
    for j in range(size):
        work[j] = vector[lines[LINE, j]]
    for j in range(np.uint64(sparse)):
        own = work[j]
        for place in range(lines[COLUMN_START, j], lines[COLUMN_START, j + _ONE]):
            work[entries[ROW, place]] -= values[place] * own
    if sparse < size:
        for k in range(size - sparse):
            table[VECTOR, k] = work[np.uint64(sparse + k)]
        substitute(table, size - sparse)
        for k in range(size - sparse):
            work[np.uint64(sparse + k)] = vector[lines[LINE, np.uint64(sparse + k)]] = table[VECTOR, k]
    for back in range(sparse):
        j = np.uint64(sparse - 1 - back)
        own = work[j] * inverses[j]
        for place in range(lines[COLUMN_START, j], lines[COLUMN_START, j + _ONE]):
            own -= values[place] * work[entries[ROW, place]]
        work[j] = vector[lines[LINE, j]] = own
