"""The sparse factor of `ldl.py` for callers in Python."""

import numpy as np

from ..._native.annotations import Vector
from ..._native.memory import aligned
from ..._native.routines import entry_point
from .analysis import Analysis, Structure
from .host_matrix import HostMatrix
from .ldl import factor_system, least_pivot, solve_system
from .storage import NO_MATRIX, Matrix


@entry_point
def _factor(structure: Structure, A: Matrix, Q: Matrix, diagonal: Vector, factor: Vector, work: Vector) -> float:
    factor_system(structure, A, Q, diagonal, factor, work)
    return least_pivot(structure, factor)


@entry_point
def _solve(structure: Structure, factor: Vector, vector: Vector, work: Vector) -> None:
    solve_system(structure, factor, vector, work)


class SparseFactor:
    """Of [[Q, Aᵀ], [A, 0]] plus a signed `diagonal`. A pivot has its entry's sign, and at least its size."""

    def __init__(self, analysis: Analysis, A: HostMatrix, Q: HostMatrix | None, diagonal: np.ndarray) -> None:
        self.structure, self.factor, self.work = analysis.structure, aligned(analysis.size), np.empty(len(diagonal))
        self.least_pivot = _factor(
            self.structure, A.record, Q.record if Q else NO_MATRIX, diagonal, self.factor, self.work
        )

    def solve(self, vector: np.ndarray) -> None:
        """In place."""
        _solve(self.structure, self.factor, vector, self.work)
