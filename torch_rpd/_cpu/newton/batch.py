"""The finish and the adjoint for a batch on the CPU: each thread takes some items, one after another."""

import functools
import threading
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._formulas.limits import MOST_KEPT_BYTES
from ..._formulas.pieces import Param
from ..._native import threads
from ..._native.annotations import Indices, Integers, Slots, Table, Tables, Vector
from ..._native.memory import PADDING, aligned, aligned_together, padded_length
from ..._native.routines import address_of, entry_point, inlined, routine
from ..._problem.host import Arrays, HostProblem
from ..._rules import newton
from ..._rules.newton import POLISHED, WORKING, Attempt, Attempts, begin_item, take_step
from ..._support.tensors import to_numpy
from ...functions._terms.packed import PackedTerm
from ..linalg import cholesky
from ..linalg.analysis import NO_STRUCTURE, Analysis, Structure
from ..linalg.rows import own
from ..linalg.storage import of_item
from ..sides import Side, Slot, erase
from ..terms import Buffer
from ..terms.pieces import NO_PIECES, Pieces, as_records
from . import finish, passes, refinement
from .finish import NewtonState, adjoint_by_factor
from .groups import NO_BASES, Bases, new_bases
from .linearise import Newton, respond, set_slopes, set_steps
from .minres import Minres, adjoint_by_minres
from .patterns import Pattern, has_groups, patterns_of

# Only to decide whether a batch is worth several threads.
_TYPICAL_PASSES = 30
_FINISH, _BY_FACTOR, _BY_MINRES = range(3)


class Kept(Slots):
    """What an item keeps of each side between calls."""

    POINT: int
    METRIC: int
    WEIGHT: int


class Adjoint(NamedTuple):
    """Of one side. `vectors` (items, size) comes with the gradient of the point, and leaves with the adjoint.

    `wanted` lists slots of the term's table, whose gradients go to `grads` (items, wanted, size).
    """

    vectors: Table
    wanted: Integers
    grads: Tables


class _SideMemory(NamedTuple):
    """`kept` is (items, 3, size). The last three are one thread's."""

    kept: Tables
    adjoint: Adjoint
    pieces: Pieces
    slots: Table
    table_grad: Table
    buffer: Table


class Memory(NamedTuple):
    """For one thread: the addresses of `passes`, its own arrays, and a factor for each item or one for itself."""

    x: _SideMemory
    y: _SideMemory
    attempts: Attempts
    products: int
    squares: int
    gram: int
    structure: Structure
    order: Indices
    slots: Table
    factors: Tables
    keeps_factors: bool
    bases: Bases = NO_BASES


@routine
def _pass_on(side: Side, memory: _SideMemory, b: int, sign: float) -> None:
    """To the parameters. GRAD + sign·PROX is the gradient of an entry's position, and sign·ADJOINT of its slope."""
    slots, (vectors, wanted, grads) = side.slots, memory.adjoint
    for k in range(side.size):
        vectors[b, k], rate = slots[Newton.ADJOINT, k], sign * slots[Newton.ADJOINT, k]
        rest = (
            rate * slots[Newton.CURVATURE, k]
            if slots[Newton.CURVATURE, k] >= 0
            else slots[Newton.GRAD, k] + sign * slots[Slot.PROX, k]
        )
        slots[Slot.PROX, k] = rate * slots[Slot.METRIC, k] + rest
    for place in range(len(wanted)):
        erase(side.size, memory.table_grad, wanted[place])
    if len(wanted):
        respond(side, memory.table_grad, Slot.SPARE, Slot.PROX)
    for place in range(len(wanted)):
        for k in range(side.size):
            grads[b, place, k] = memory.table_grad[wanted[place], k]


@routine
def _finish(item: NewtonState, attempts: Attempts) -> None:
    while attempts[0].status == WORKING:
        take_step(finish.KERNELS, item, attempts)


@routine
def _run_item(problem: Arrays, memory: Memory, task: int, tol: float, b: int) -> float:
    """Returns the adjoint's residual. By the factor, one above `tol` leaves no result."""
    (m, n), (x, y, attempts), error = problem.A[:2], memory[:3], 0.0
    c, A, Q = attempts[b], of_item(problem.A, problem.addresses, b), of_item(problem.Q, problem.Q_addresses, b)
    for k in range(Q.m):
        x.slots[Newton.Q_DIAGONAL, k] = problem.Q_diagonals[own(problem.Q_diagonals, b), k]
    h = Side(n, problem.h.is_family, problem.h.tables[own(problem.h.tables, b)], x.pieces, x.buffer, x.slots)
    J = Side(m, problem.J.is_family, problem.J.tables[own(problem.J.tables, b)], y.pieces, y.buffer, y.slots)
    factor, bases = memory.factors[b if memory.keeps_factors else 0], address_of(memory.bases)
    passes = memory.products, memory.gram, bases if memory.bases.lines.shape[1] else 0
    item = NewtonState(
        A, Q, memory.structure, *passes, h, J, x.table_grad, y.table_grad, memory.order, memory.slots, factor
    )
    for slots, kept, given in ((x.slots, x.kept, x.adjoint.vectors), (y.slots, y.kept, y.adjoint.vectors)):
        for k in range(kept.shape[2]):
            slots[Slot.POINT, k] = slots[Newton.CENTER, k] = slots[Newton.BEST, k] = kept[b, Kept.POINT, k]
            slots[Slot.METRIC, k], slots[Newton.WEIGHT, k] = kept[b, Kept.METRIC, k], kept[b, Kept.WEIGHT, k]
            slots[Newton.GRAD, k] = given[b, k] if task != _FINISH else 0.0
    if task != _BY_FACTOR:
        set_steps(A, h, J)
    if task == _FINISH:
        _finish(item, attempts[b : b + 1])
    else:
        set_slopes(A, Q, x.slots, y.slots, Slot.SLOPE, Slot.POINT)
        error = adjoint_by_factor(item, c) if task == _BY_FACTOR else adjoint_by_minres(item, memory.squares, tol)
    if task == _BY_MINRES or (task == _BY_FACTOR and error <= tol):
        set_slopes(A, Q, x.slots, y.slots, Slot.PROX, Newton.ADJOINT)
        _pass_on(h, x, b, 1.0)
        _pass_on(J, y, b, -1.0)
    c.has_factor &= memory.keeps_factors
    for slots, kept in ((x.slots, x.kept), (y.slots, y.kept)):
        for k in range(kept.shape[2] if task != _BY_MINRES and c.status == POLISHED else 0):
            kept[b, Kept.POINT, k], kept[b, Kept.METRIC, k] = slots[Newton.BEST, k], slots[Slot.METRIC, k]
            kept[b, Kept.WEIGHT, k] = slots[Newton.WEIGHT, k]
    return error


@entry_point
def _run_items(problem: Arrays, memory: Memory, task: int, tol: float, errors: Vector, start: int, stop: int) -> None:
    """An item is passed over unless its error comes as infinity."""
    for b in range(start, stop):
        if errors[b] == np.inf:
            errors[b] = _run_item(problem, memory, task, tol, b)


@inlined
def point_of(memory: Memory, b: int) -> tuple[np.ndarray, np.ndarray]:
    return memory.x.kept[b, Kept.POINT], memory.y.kept[b, Kept.POINT]


@routine
def finish_item(problem: Arrays, memory: Memory, b: int, start: tuple[Vector, Vector], most: int, eps: float) -> bool:
    """`HostConditions.finish` for one item, from inside the solver's kernel."""
    x, y = point_of(memory, b)
    for kept, given in ((x, start[0]), (y, start[1])):
        for k in range(len(given)):
            kept[k] = given[k]
    begin_item(memory.attempts[b], most, eps)
    _run_item(problem, memory, _FINISH, 0.0, b)
    return memory.attempts[b].status == POLISHED


def _euclidean_pieces(term: PackedTerm) -> np.ndarray:
    if term.is_family():
        return NO_PIECES
    return as_records(term.pieces, True)


_EMPTY, _NO_TABLES = np.zeros((0, 0)), np.zeros((0, 0, 0))
_NO_ADJOINT = Adjoint(_EMPTY, np.zeros(0, np.int64), _NO_TABLES)
_NO_SIDE = _SideMemory(_NO_TABLES, _NO_ADJOINT, NO_PIECES, _EMPTY, _EMPTY, _EMPTY)
NO_MEMORY = Memory(
    _NO_SIDE,
    _NO_SIDE,
    np.zeros(0, Attempt.dtype),
    0,
    0,
    0,
    NO_STRUCTURE,
    np.zeros(0, np.uint32),
    _EMPTY,
    _NO_TABLES,
    False,
)


class HostConditions:
    """The optimality conditions of a packed problem, at a point for each item, with the factors that are kept.

    With an `analysis` they are sparse.
    """

    def __init__(self, problem: HostProblem, keeps_factors: bool, analysis: Analysis | None = None) -> None:
        (m, n), count = problem.packed.A.shape, problem.count
        self.problem, self.arrays, self.attempts = problem, problem.arrays, np.zeros(count, Attempt.dtype)
        self.pieces = _euclidean_pieces(problem.packed.h), _euclidean_pieces(problem.packed.J)
        self.kept, self.structure = (np.zeros((count, 3, n)), np.zeros((count, 3, m))), NO_STRUCTURE
        self.factor_shape = cholesky.table_shape(min(m, n))
        if analysis is not None:
            self.structure, self.factor_shape = analysis.structure, (1, analysis.size)
        # A factor with groups is of no use without their bases, and backward needs those at the solution itself.
        keeps_factors = keeps_factors and not has_groups(problem)
        keeps_factors = keeps_factors and 8 * count * self.factor_shape[0] * self.factor_shape[1] <= MOST_KEPT_BYTES
        self.factors = aligned(count, *self.factor_shape) if keeps_factors else None
        # Two threads may run backward through one graph.
        self.lock = threading.Lock()

    @functools.cached_property
    def _patterns(self) -> list[Pattern] | None:
        return patterns_of(self.problem) if has_groups(self.problem) else None

    def memory(self, task: int = _FINISH, adjoints: tuple[Adjoint, Adjoint] = (_NO_ADJOINT, _NO_ADJOINT)) -> Memory:
        """For one thread."""
        arrays, storage, is_factored = self.arrays, self.problem.matrix.storage, task != _BY_MINRES
        bases = NO_BASES
        if is_factored and self._patterns is not None:
            bases, storage = new_bases(self.problem, self._patterns)
        (m, n), squares = arrays.A[:2], 0 if is_factored else passes.squares[storage].cell
        gram = passes.gram[storage].cell if is_factored and self.structure is NO_STRUCTURE else 0
        shapes = [(refinement.SLOTS if is_factored else Minres.COUNT, padded_length(n + m + 2 * PADDING))]
        for term in (arrays.h, arrays.J):
            length = padded_length(term.size)
            shapes += [(Newton.COUNT, length), (Param.COUNT, length), (Buffer.COUNT, 0 if term.is_family else length)]
        slots, *own = aligned_together(*shapes, allocate=np.zeros)
        x = _SideMemory(self.kept[0], adjoints[0], self.pieces[0], *own[:3])
        y = _SideMemory(self.kept[1], adjoints[1], self.pieces[1], *own[3:])
        factors = aligned(1, *(self.factor_shape if is_factored else (0, 0))) if self.factors is None else self.factors
        addresses, order = (passes.products[storage].cell, squares, gram), np.empty(m, np.uint32)
        keeps_factors = self.factors is not None
        return Memory(x, y, self.attempts, *addresses, self.structure, order, slots, factors, keeps_factors, bases)

    def _run(self, task: int, items: np.ndarray, adjoints: tuple[Adjoint, Adjoint], tol: float) -> np.ndarray:
        arrays, (m, n), errors = self.arrays, self.arrays.A[:2], np.where(items, np.inf, 0.0)

        def run_range(start: int, stop: int) -> None:
            _run_items(arrays, self.memory(task, adjoints), task, tol, errors, start, stop)

        work = int(np.count_nonzero(items)) * _TYPICAL_PASSES * (arrays.A.entries + arrays.Q.entries + 30 * (m + n))
        with self.lock:
            threads.run(run_range, threads.split(len(items), work, 3))
        return errors

    def place(self, items: np.ndarray, x: Tensor, y: Tensor) -> None:
        """Put the items of this mask (items,) at x and y."""
        for kept, v in zip(self.kept, (x, y)):
            np.copyto(kept[:, Kept.POINT], to_numpy(v).reshape(len(kept), kept.shape[2]), where=items[:, None])

    def arrays_of_point(self) -> list[np.ndarray]:
        return [kept[:, Kept.POINT] for kept in self.kept]

    def point(self) -> tuple[Tensor, Tensor]:
        x, y = [torch.from_numpy(v.reshape(*self.problem.packed.batch, v.shape[1])) for v in self.arrays_of_point()]
        return x, y

    def finish(self, items: np.ndarray, x: Tensor, y: Tensor, most_factorisations: Any) -> np.ndarray:
        """Try the items of this mask, from x and y. Returns the mask of those whose `point` is now exact."""
        self.place(items, x, y)
        newton.begin(self.attempts, items, most_factorisations, float(np.finfo(self.problem.matrix.values.dtype).eps))
        self._run(_FINISH, items, (_NO_ADJOINT, _NO_ADJOINT), 0.0)
        return items & (self.attempts["status"] == POLISHED)

    def adjoint(self, usable: np.ndarray, adjoints: tuple[Adjoint, Adjoint], tol: float, trusted: float) -> np.ndarray:
        """The relative residuals: by the factor where that reaches `trusted`, else by MINRES to `tol`."""
        is_factored, errors = usable & (self.attempts["status"] == POLISHED), np.zeros(len(usable))
        if is_factored.any():
            errors = self._run(_BY_FACTOR, is_factored, adjoints, trusted)
        rest = usable & ~(is_factored & (errors <= trusted))
        if rest.any():
            errors = np.where(rest, self._run(_BY_MINRES, rest, adjoints, tol), errors)
        return errors
