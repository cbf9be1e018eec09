"""The finish and the adjoint for a batch on the CPU: each thread takes some items, one after another."""

import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._formulas.limits import MOST_KEPT_BYTES, TRUSTED
from ..._formulas.pieces import Param
from ..._native import threads
from ..._native.annotations import Indices, Integers, Slots, Table, Tables, Vector
from ..._native.memory import PADDING, aligned, aligned_together, padded_length
from ..._native.routines import address_of, entry_point, inlined, routine
from ..._rules import newton
from ..._rules.newton import POLISHED, WORKING, Attempt, Attempts, begin_item, take_step
from ..._rules.rounds import STEP_COST
from ..factored.cone_maps import CONES
from ..factored.presolve import eigen_cost
from ..linalg import cholesky
from ..linalg.analysis import NO_STRUCTURE, SPARSE_COST, Analysis, Structure, analyse
from ..linalg.host_matrix import HostMatrix
from ..linalg.rows import own
from ..linalg.storage import of_item
from ..plan import Arrays, HostProblem
from ..sides import Side, Slot, erase
from ..terms import Buffer
from ..terms.pieces import NO_PIECES, Pieces, as_records
from . import finish, passes, refinement
from .adjoint import adjoint_by_factor
from .groups import NO_BASES, Bases, new_bases
from .linearise import Newton, respond, set_slopes, set_steps
from .minres import Minres, adjoint_by_minres
from .patterns import patterns_of
from .state import NewtonState

# Only to decide whether a batch is worth several threads.
_TYPICAL_PASSES = 30
# An iterative step takes about so many products. It needs a well-conditioned problem, so it is not worth a try where
# no group has the second number of entries.
_USUAL_PRODUCTS, _LARGE_GROUP = 30.0, 150
_FINISH, _BY_FACTOR, _BY_MINRES = range(3)


class Kept(Slots):
    """What an item keeps of each side between calls."""

    POINT: int
    METRIC: int
    WEIGHT: int


class Adjoint(NamedTuple):
    """Of one side. `vectors` (items, size) comes with the gradient of the point, and leaves with the adjoint.

    `wanted` lists rows of the term's table, whose gradients go to `grads` (wanted, items, size).
    """

    vectors: Table
    wanted: Integers
    grads: Tables


class _SideMemory(NamedTuple):
    """`kept` is (items, 3, size). The last three are one thread's."""

    kept: Tables
    pieces: Pieces
    slots: Table
    table_grad: Table
    buffer: Table


class FinishMemory(NamedTuple):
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
    is_iterative: bool = False


@routine
def _pass_on(side: Side, memory: _SideMemory, adjoint: Adjoint, b: int, sign: float) -> None:
    """To the parameters. GRAD + sign·PROX is the gradient of an entry's position, and sign·ADJOINT of its slope."""
    slots, (vectors, wanted, grads) = side.slots, adjoint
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
            grads[place, b, k] = memory.table_grad[wanted[place], k]


@routine
def _finish(item: NewtonState, attempts: Attempts) -> None:
    while attempts[0].status == WORKING:
        take_step(finish.KERNELS, item, attempts)


@routine
def _run_item(
    problem: Arrays, memory: FinishMemory, adjoints: tuple[Adjoint, Adjoint], task: int, tol: float, b: int
) -> float:
    """Returns the adjoint's residual. By the factor, one above `tol` leaves no result."""
    (m, n), (x, y, attempts), error = problem.A[:2], memory[:3], 0.0
    c, A, Q = attempts[b], of_item(problem.A, problem.offsets, b), of_item(problem.Q, problem.Q_offsets, b)
    for k in range(Q.m):
        x.slots[Newton.Q_DIAGONAL, k] = problem.Q_diagonals[own(problem.Q_diagonals, b), k]
    h = Side(n, problem.h.is_family, problem.h.tables[own(problem.h.tables, b)], x.pieces, x.buffer, x.slots)
    J = Side(m, problem.J.is_family, problem.J.tables[own(problem.J.tables, b)], y.pieces, y.buffer, y.slots)
    factor, bases = memory.factors[b if memory.keeps_factors else 0], address_of(memory.bases)
    passes = memory.products, memory.gram, bases if memory.bases.layout.shape[1] else 0, memory.is_iterative
    item = NewtonState(
        A, Q, memory.structure, *passes, h, J, x.table_grad, y.table_grad, memory.order, memory.slots, factor
    )
    for slots, kept, given in ((x.slots, x.kept, adjoints[0].vectors), (y.slots, y.kept, adjoints[1].vectors)):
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
        _pass_on(h, x, adjoints[0], b, 1.0)
        _pass_on(J, y, adjoints[1], b, -1.0)
    c.has_factor &= memory.keeps_factors
    for slots, kept in ((x.slots, x.kept), (y.slots, y.kept)):
        for k in range(kept.shape[2] if task != _BY_MINRES and c.status == POLISHED else 0):
            kept[b, Kept.POINT, k], kept[b, Kept.METRIC, k] = slots[Newton.BEST, k], slots[Slot.METRIC, k]
            kept[b, Kept.WEIGHT, k] = slots[Newton.WEIGHT, k]
    return error


@entry_point
def _run_items(
    problem: Arrays,
    memory: FinishMemory,
    adjoints: tuple[Adjoint, Adjoint],
    task: int,
    tol: float,
    errors: Vector,
    start: int,
    stop: int,
) -> int:
    """On the items whose error is not 0, and by the factor only on polished ones. Returns how many stay above `tol`."""
    left = 0
    for b in range(start, stop):
        if errors[b] != 0 and (task != _BY_FACTOR or memory.attempts[b].status == POLISHED):
            errors[b] = _run_item(problem, memory, adjoints, task, tol, b)
        left += not errors[b] <= tol
    return left


@inlined
def point_of(memory: FinishMemory, b: int) -> tuple[np.ndarray, np.ndarray]:
    return memory.x.kept[b, Kept.POINT], memory.y.kept[b, Kept.POINT]


@routine
def finish_item(
    problem: Arrays, memory: FinishMemory, b: int, start: tuple[Vector, Vector], most: int, eps: float
) -> bool:
    """`HostConditions.finish` for one item, from inside the solver's kernel."""
    x, y = point_of(memory, b)
    for kept, given in ((x, start[0]), (y, start[1])):
        for k in range(len(given)):
            kept[k] = given[k]
    begin_item(memory.attempts[b], most, eps)
    unused = Adjoint(memory.slots, memory.bases.layout[0], memory.factors)
    _run_item(problem, memory, (unused, unused), _FINISH, 0.0, b)
    return memory.attempts[b].status == POLISHED


_EMPTY, _NO_TABLES = np.zeros((0, 0)), np.zeros((0, 0, 0))
_NO_ADJOINT = Adjoint(_EMPTY, np.zeros(0, np.int64), _NO_TABLES)
_NO_SIDE = _SideMemory(_NO_TABLES, NO_PIECES, _EMPTY, _EMPTY, _EMPTY)
NO_MEMORY = FinishMemory(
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


class _FinishPart:
    """What a plan keeps for the finish: each item's point and perhaps its factor, and the memory of idle threads."""

    def __init__(
        self, problem: HostProblem, keeps_factors: bool, analysis: Analysis | None, is_iterative: bool
    ) -> None:
        (m, n), count, key = problem.arrays.A[:2], problem.count, problem.plan.key
        terms = zip((key.h_pieces, key.J_pieces), problem.plan.terms)
        self.pieces = [NO_PIECES if term.is_family else as_records(pieces, True) for pieces, term in terms]
        self.kept = [np.zeros((count, Kept.COUNT, size)) for size in (n, m)]
        self.attempts = np.zeros(count, Attempt.dtype)
        self.structure = NO_STRUCTURE if analysis is None else analysis.structure
        self.factor_shape = cholesky.table_shape(min(m, n)) if analysis is None else (1, analysis.size)
        # A factor with groups is of no use without their bases, and backward needs those at the solution itself.
        keeps_factors = (
            keeps_factors and not problem.plan.groups and 8 * count * math.prod(self.factor_shape) <= MOST_KEPT_BYTES
        )
        self.factors = aligned(count, *self.factor_shape) if keeps_factors else None
        self.patterns = patterns_of(problem) if problem.plan.groups and not is_iterative else None
        self.is_iterative = is_iterative
        self.idle: tuple[list, list] = [], []  # for MINRES, and for the factor
        self.nbytes = sum([array.nbytes for array in (*self.kept, self.attempts, self.factors) if array is not None])
        self.attempt_bytes, self.everything = self.attempts.view(np.uint8), np.ones(count, bool)

    def new_memory(self, problem: HostProblem, is_factored: bool) -> tuple[FinishMemory, np.ndarray, Any]:
        """For one thread; with the part that must start at 0, and what its records point into."""
        (m, n), storage, bases, matrices = problem.arrays.A[:2], problem.matrix.storage, NO_BASES, list[HostMatrix]()
        if is_factored and self.patterns is not None:
            bases, matrices = new_bases(problem, self.patterns)
            storage = matrices[0].storage
        shapes = [(refinement.SLOTS if is_factored else Minres.COUNT, padded_length(n + m + 2 * PADDING))]
        for term in problem.plan.terms:
            length = padded_length(term.size)
            shapes += [(Newton.COUNT, length), (Param.COUNT, length), (Buffer.COUNT, 0 if term.is_family else length)]
        slots, *own, whole = aligned_together(*shapes, allocate=np.zeros)
        x, y = _SideMemory(self.kept[0], self.pieces[0], *own[:3]), _SideMemory(self.kept[1], self.pieces[1], *own[3:])
        factors = aligned(1, *(self.factor_shape if is_factored else (0, 0))) if self.factors is None else self.factors
        self.nbytes += whole.nbytes + factors.nbytes * (self.factors is None) + bases.blocks.nbytes
        self.nbytes += sum([matrix.values.nbytes for matrix in matrices])
        cells = [own[storage].cell for own in (passes.products, passes.squares, passes.gram)]
        order = np.empty(m, np.uint32)
        memory = FinishMemory(
            x,
            y,
            self.attempts,
            cells[0],
            cells[1],
            cells[2],
            self.structure,
            order,
            slots,
            factors,
            self.factors is not None,
            bases,
            self.is_iterative,
        )
        return memory, whole, matrices


def plan_splitting(problem: HostProblem) -> tuple[float, Analysis] | None:
    """If some group is so large that its basis alone would cost more: the cost of an iterative step, and its factor."""
    plan, (m, n) = problem.plan, problem.arrays.A[:2]
    if max(plan.groups)[0] < _LARGE_GROUP:
        return None
    of_bases = sum([size * group**2 for group, size in plan.groups])
    found = analyse(problem.matrix, problem.quadratic, of_bases / 10)
    if found is None:
        return None
    eigen = sum([eigen_cost(piece) for piece in plan.key.h_pieces + plan.key.J_pieces])
    cost = _USUAL_PRODUCTS * (SPARSE_COST * found.solve_cost + STEP_COST * (m + n) + eigen / 4) + eigen
    return (cost, found) if cost < of_bases else None


class HostConditions:
    """The optimality conditions of a problem, at a point for each item, with the factors that are kept.

    With an `analysis` they are sparse, and if it `is_iterative` they leave the groups out. Masks are (items,), and
    points (items, size).
    """

    def __init__(
        self, problem: HostProblem, keeps_factors: bool, analysis: Analysis | None = None, is_iterative: bool = False
    ) -> None:
        patterns = problem.plan.groups and (
            problem.matrix.pattern_key,
            problem.quadratic and problem.quadratic.pattern_key,
        )
        self.problem, variant = problem, (keeps_factors, id(analysis and analysis.structure), patterns, is_iterative)
        self.own = problem.plan.part(
            "finish", variant, lambda: _FinishPart(problem, keeps_factors, analysis, is_iterative)
        )
        self.own.attempt_bytes.fill(0)
        # Two threads may run backward through one graph.
        self.lock = threading.Lock()

    def with_memory(self, call: Callable[[FinishMemory], int], is_factored: bool = True) -> int:
        """The call, with memory that this thread has to itself."""
        idle = self.own.idle[is_factored]
        try:
            found = idle.pop()
            found[1].fill(0)  # an item that overflowed has left NaN in the padding
        except IndexError:
            found = self.own.new_memory(self.problem, is_factored)
        result = call(found[0])
        idle.append(found)
        return result

    def _run(self, task: int, errors: np.ndarray, adjoints: tuple[Adjoint, Adjoint], tol: float) -> int:
        arrays, A = self.problem.arrays, self.problem.arrays.A

        def run_range(start: int, stop: int) -> int:
            return self.with_memory(
                lambda own: _run_items(arrays, own, adjoints, task, tol, errors, start, stop), task != _BY_MINRES
            )

        work = len(errors) * _TYPICAL_PASSES * (A.entries + arrays.Q.entries + STEP_COST * (A.m + A.n))
        with self.lock:
            return sum(threads.spread(run_range, (), len(errors), work, 3))

    def place(self, items: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
        """Put the items of this mask at x and y."""
        for kept, v in zip(self.own.kept, (x, y)):
            np.copyto(kept[:, Kept.POINT], v, where=items[:, None])

    def point(self) -> tuple[np.ndarray, np.ndarray]:
        """x and y in float64, in the plan's memory."""
        return self.own.kept[0][:, Kept.POINT], self.own.kept[1][:, Kept.POINT]

    def finish(self, items: np.ndarray, x: np.ndarray, y: np.ndarray, most_factorisations: Any) -> np.ndarray:
        """Try the items of this mask, from x and y. Returns the mask of those whose `point` is now exact."""
        self.place(items, x, y)
        newton.begin(
            self.own.attempts, items, most_factorisations, float(np.finfo(self.problem.matrix.values.dtype).eps)
        )
        self._run(_FINISH, items.astype(float), (_NO_ADJOINT, _NO_ADJOINT), 0.0)
        return items & (self.own.attempts["status"] == POLISHED)

    def adjoint(
        self, usable: np.ndarray | None, adjoints: tuple[Adjoint, Adjoint], tol: float, has_factor: bool = True
    ) -> np.ndarray | None:
        """By the factor where that is trusted, else by MINRES to `tol`. Returns the residuals, or None if all are."""
        errors = (self.own.everything if usable is None else usable).astype(float)
        if has_factor and not self._run(_BY_FACTOR, errors, adjoints, TRUSTED):
            return None
        errors[errors <= TRUSTED] = 0
        is_unfinished, key = (errors != 0) & (self.own.attempts["status"] != POLISHED), self.problem.plan.key
        self._run(_BY_MINRES, errors, adjoints, tol)
        # Where a cone's entries differ widely, a point can meet any tolerance far off. Only the finish shows that.
        if has_factor and any([piece.kernel in CONES for piece in key.h_pieces + key.J_pieces]):
            errors[is_unfinished] = 1
        return errors
