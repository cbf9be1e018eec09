"""Plans: the memory and the choices that follow from a problem's structure, kept from one call to the next.

A plan serves one call, and its backward pass, at a time. It then goes back to a store of bounded size. That takes no
lock, since each operation on a deque is atomic, so threads, finalisers and forks cannot block each other.
"""

import collections
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._formulas.pieces import Param, Piece
from .._native.annotations import Integers, Table, Tables
from .._native.memory import padded_length
from .linalg.host_matrix import HostMatrix
from .linalg.storage import NO_MATRIX, Matrix, Storage
from .terms.pieces import NO_PIECES, Pieces, as_records

Built = TypeVar("Built")

# The plans that are kept, by the most bytes that each may have.
_STORES: dict[int, collections.deque["Plan"]] = {
    2**20: collections.deque(maxlen=64),
    2**26: collections.deque(maxlen=2),
}


class TermArrays(NamedTuple):
    """`tables` is (items or 1, Param.COUNT, padded size). A term of the scalar family needs no `pieces`."""

    size: int
    is_family: bool
    tables: Tables
    pieces: Pieces


class Arrays(NamedTuple):
    """A problem as the kernels read it. Without a Q, that matrix has no rows.

    The offsets, and `Q_diagonals`, have an entry for each item, or one if the batch shares the matrix.
    """

    A: Matrix
    offsets: Integers
    Q: Matrix
    Q_offsets: Integers
    Q_diagonals: Table
    h: TermArrays
    J: TermArrays


class TermTables:
    """Param.COUNT rows for the entries of these `spans`, and for each item of `batch`."""

    def __init__(self, spans: Sequence[Sequence[int]], batch: tuple[int, ...]) -> None:
        shaped = np.zeros((*batch, Param.COUNT, padded_length(spans[-1][1])))
        self.tables = shaped.reshape(math.prod(batch), *shaped.shape[-2:])
        self._views = [shaped[..., slot, span[0] : span[1]] for span in spans for slot in range(Param.COUNT)]
        self._numbers: list[float | None] = [0.0] * len(self._views)

    def fill(self, values: Sequence[float | np.ndarray], rounded: Callable[[float], Any] = float) -> None:
        """From a value for each span and row. A number that is already there is not written again."""
        numbers = self._numbers
        for k, value in enumerate(values):
            if value is numbers[k]:
                continue
            if type(value) is np.ndarray:
                self._views[k][...], numbers[k] = value, None
            elif value != numbers[k]:
                self._views[k][...], numbers[k] = rounded(value), value  # type: ignore[arg-type, assignment]


class PlanKey(NamedTuple):
    """All that a plan depends on. A batch shape is () for what the items share, and None for a Q that is absent."""

    batch: tuple[int, ...]
    storage: Storage
    entries: int
    A_batch: tuple[int, ...]
    Q_batch: tuple[int, ...] | None
    Q_entries: int
    h_pieces: tuple[Piece, ...]
    h_batch: tuple[int, ...]
    J_pieces: tuple[Piece, ...]
    J_batch: tuple[int, ...]


def owners_of(own: tuple[int, ...], batch: tuple[int, ...]) -> np.ndarray:
    """The matrix of each item, or of all."""
    owners = np.arange(math.prod(own))
    return np.broadcast_to(owners.reshape(own), batch).flatten() if len(owners) > 1 and own != batch else owners


def _term_arrays(pieces: tuple[Piece, ...], tables: TermTables) -> TermArrays:
    is_family = all([piece.is_family() for piece in pieces])
    return TermArrays(pieces[-1].stop, is_family, tables.tables, NO_PIECES if is_family else as_records(pieces))


class Plan:
    """The solver and the finish add their own `parts`, each with its `nbytes`."""

    def __init__(self, key: PlanKey) -> None:
        self.key, self.hash, self.count = key, hash(key), math.prod(key.batch)
        self.owners = owners_of(key.A_batch, key.batch)
        self.Q_owners = owners_of(key.Q_batch or (), key.batch)
        size = np.dtype(key.storage.dtype).itemsize
        self.offsets, self.Q_offsets = self.owners * key.entries * size, self.Q_owners * key.Q_entries * size
        self.h, self.J = TermTables(key.h_pieces, key.h_batch), TermTables(key.J_pieces, key.J_batch)
        self.terms = _term_arrays(key.h_pieces, self.h), _term_arrays(key.J_pieces, self.J)
        self.groups = [(p.group, p.stop - p.start) for p in key.h_pieces + key.J_pieces if p.group > 1]
        self.parts: dict[str, tuple[Any, Any]] = {}

    def part(self, name: str, variant: Any, build: Callable[[], Built]) -> Built:
        """The one of this name that was built last, unless that was for another `variant`."""
        found = self.parts.get(name)
        if found is None or found[0] != variant:
            found = self.parts[name] = variant, build()
        return found[1]

    def store(self) -> collections.deque["Plan"] | None:
        """The one that it fits."""
        size = self.h.tables.nbytes + self.J.tables.nbytes
        for _, part in self.parts.values():
            size += part.nbytes
        for most, store in _STORES.items():
            if size <= most:
                return store
        return None


def _take_plan(key: PlanKey) -> Plan:
    wanted = hash(key)
    for store in _STORES.values():
        for plan in tuple(store):
            if plan.hash == wanted and plan.key == key:
                try:
                    store.remove(plan)
                except ValueError:  # another thread was quicker
                    continue
                return plan
    return Plan(key)


def forget_plans() -> None:
    for store in _STORES.values():
        store.clear()


_NO_DIAGONALS = np.zeros((1, 0))


class HostProblem:
    """One call's values, in a plan that is its own for as long as it lives. Whoever reads the plan must hold it."""

    plan: Plan

    def __init__(
        self,
        key: PlanKey,
        A: HostMatrix,
        Q: HostMatrix | None,
        Q_diagonals: np.ndarray | None,
        h: Sequence,
        J: Sequence,
    ) -> None:
        """Numbers among the values of h and J are first rounded as the matrix is."""
        self.plan = plan = _take_plan(key)
        plan.h.fill(h, key.storage.dtype)
        plan.J.fill(J, key.storage.dtype)
        self.matrix, self.quadratic, self.count, self.batch = A, Q, plan.count, key.batch
        diagonals = _NO_DIAGONALS if Q_diagonals is None else np.maximum(Q_diagonals[plan.Q_owners], 0, dtype=float)
        self.arrays = Arrays(
            A.record, plan.offsets, Q.record if Q else NO_MATRIX, plan.Q_offsets, diagonals, *plan.terms
        )

    def __del__(self) -> None:
        if hasattr(self, "plan") and (store := self.plan.store()) is not None:
            store.appendleft(self.plan)
