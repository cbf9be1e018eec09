"""The sparse factors of `ldl.py` for a batch on one pattern, in one call from Python."""

import numpy as np

from ..._native import threads
from ..._native.annotations import Integers, Table
from ..._native.memory import aligned
from ..._native.routines import entry_point
from .analysis import Analysis, Structure
from .host_matrix import HostMatrix
from .ldl import factor_system, solve_system
from .storage import NO_MATRIX, Matrix, of_item


@entry_point
def _factor_each(
    structure: Structure,
    A: Matrix,
    A_offsets: Integers,
    Q: Matrix,
    Q_offsets: Integers,
    diagonals: Table,
    factors: Table,
    work: Table,
    start: int,
    stop: int,
) -> None:
    for b in range(start, stop):
        factor_system(structure, of_item(A, A_offsets, b), of_item(Q, Q_offsets, b), diagonals[b], factors[b], work[b])


@entry_point
def _solve_each(structure: Structure, factors: Table, vectors: Table, work: Table, start: int, stop: int) -> None:
    for b in range(start, stop):
        solve_system(structure, factors[b], vectors[b], work[b])


class FactorBatch:
    """Of [[Q, Aᵀ], [A, 0]] plus a signed diagonal. Item b has its own A, and the matrix `Q_owners[b]` of Q."""

    def __init__(self, analysis: Analysis, Q: HostMatrix | None, Q_owners: np.ndarray) -> None:
        self.analysis, self.Q, self.count = analysis, Q, len(Q_owners)
        self.Q_offsets = Q_owners if Q is None else Q.offsets(Q_owners)
        self.factors = aligned(self.count, analysis.size)
        self.work = np.empty((self.count, analysis.structure.pivots.shape[1] - 1))

    def factorise(self, A: HostMatrix, diagonals: np.ndarray) -> None:
        """Over the earlier factors."""
        matrices = A.record, A.offsets(np.arange(self.count)), self.Q.record if self.Q else NO_MATRIX, self.Q_offsets
        arguments = self.analysis.structure, *matrices, diagonals, self.factors, self.work
        threads.spread(_factor_each, arguments, self.count, self.count * self.analysis.factor_cost)

    def solve(self, vectors: np.ndarray) -> None:
        """(items, n + m), in place."""
        arguments = self.analysis.structure, self.factors, vectors, self.work
        threads.spread(_solve_each, arguments, self.count, self.count * self.analysis.solve_cost)
