"""The gradients of a packed problem's values, from those of its solution.

With the adjoint (u, v), ∂L/∂A = −y·uᵀ − v·xᵀ, and the functions' parameters get theirs from one reversed proximal step.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._kernels.cpu.arrays import Arrays, HostProblem, Integers, Tables
from ..._kernels.cpu.compiling import Indices, Table, Vector, entry_point, routine
from ..._kernels.cpu.lanes import PADDING, aligned_together, padded_length
from ..._kernels.cpu.matrix import multiply, subtract_adjoint, with_values
from ..._kernels.cpu.pieces import BUFFER_ROWS, as_records
from ..._kernels.cpu.rows import own
from ..._kernels.cpu.sides import METRIC, POINT, PROX, SPARE, Side, assign, erase
from ..._problem.packed import Packed
from ..._support import threads
from ..._support.tensors import count_items, to_numpy
from ...functions._terms.packed import SLOTS
from ...operators._sparse import Sparse
from . import linearise, minres
from .linearise import ADJOINT, CURVATURE, GRAD, PINNED, classify, respond, set_steps
from .minres import System
from .minres import minres as solve_by_minres

# Only to decide whether a batch is worth several threads.
_TYPICAL_PASSES = 20
# For a smaller product, calling torch takes longer than NumPy's arithmetic.
_QUICKER_IN_NUMPY = 2**15


class _SideData(NamedTuple):
    """`vectors` (items, 2, size) comes with the point and its gradient, and leaves with the point and the adjoint.

    `wanted` lists slots of the table, whose gradients go to `grads` (items, wanted, size). The rest is one thread's.
    """

    vectors: Tables
    wanted: Integers
    grads: Tables
    slots: Table
    table_grad: Table
    buffer: Table


@routine
def _pass_on(side: Side, data: _SideData, b: int, sign: float) -> None:
    """To the parameters. PROX has the gradient of each entry's position, and sign·ADJOINT is that of its slope."""
    slots = side.slots
    for k in range(side.size):
        data.vectors[b, 1, k], rate = slots[ADJOINT, k], sign * slots[ADJOINT, k]
        rest = rate * slots[CURVATURE, k] if slots[CURVATURE, k] >= 0 else slots[PROX, k]
        slots[PROX, k] = rate * slots[METRIC, k] + rest
    for slot in data.wanted:
        erase(side.size, data.table_grad, slot)
    if len(data.wanted):
        respond(side, data.table_grad, SPARE, PROX)
    for place in range(len(data.wanted)):
        for k in range(side.size):
            data.grads[b, place, k] = data.table_grad[data.wanted[place], k]


@entry_point
def _differentiate_items(
    problem: Arrays,
    x: _SideData,
    y: _SideData,
    passes: int,
    scratch: tuple[Table, Indices],
    tol: float,
    errors: Vector,
    start: int,
    stop: int,
) -> None:
    """An item is passed over unless its error comes as 0."""
    (slots, order), m, n = scratch, problem.J.size, problem.h.size
    for b in range(start, stop):
        if errors[b] != 0:
            continue
        A = with_values(problem.A, problem.addresses[b if len(problem.addresses) > 1 else 0])
        h_table, J_table = problem.h.tables[own(problem.h.tables, b)], problem.J.tables[own(problem.J.tables, b)]
        h = Side(n, problem.h.is_family, h_table, problem.h.pieces, x.buffer, x.slots)
        J = Side(m, problem.J.is_family, J_table, problem.J.pieces, y.buffer, y.slots)
        for side, data in ((h, x), (J, y)):
            for k in range(side.size):
                side.slots[POINT, k], side.slots[GRAD, k] = data.vectors[b, 0, k], data.vectors[b, 1, k]
        set_steps(A, h, J)
        classify(h, x.table_grad)
        classify(J, y.table_grad)
        count = 0
        for j in range(m):
            order[count] = j
            count += J.slots[CURVATURE, j] != PINNED
        errors[b] = solve_by_minres(System(A, passes, h, J, x.table_grad, y.table_grad, order[:count], slots), tol)
        assign(n, h.slots, PROX, 1.0, GRAD)
        subtract_adjoint(A, h.slots, PROX, J.slots, ADJOINT)
        multiply(A, J.slots, PROX, h.slots, ADJOINT)
        for j in range(m):
            J.slots[PROX, j] = J.slots[GRAD, j] - J.slots[PROX, j]
        _pass_on(h, x, b, 1.0)
        _pass_on(J, y, b, -1.0)


def _matrix_gradient(packed: Packed, left: np.ndarray, right: np.ndarray) -> Tensor:
    """Σ leftᵀ·right over the items that share a matrix: (items, 2, m) and (items, 2, n)."""
    A, (m, n) = packed.A, packed.A.shape
    if isinstance(A, Sparse):
        pairs = zip(torch.from_numpy(left).flatten(0, 1), torch.from_numpy(right).flatten(0, 1))
        return sum((a[A.rows()] * b[A.indices] for a, b in pairs), torch.zeros_like(A.values))
    leading, rank = (A.batch_shape, 2 * len(left)) if count_items(A.batch_shape) == 1 else (packed.batch, 2)
    left, right = left.reshape(*leading, rank, m).swapaxes(-1, -2), right.reshape(*leading, rank, n)
    if left.size * n <= _QUICKER_IN_NUMPY:
        return _summed(torch.from_numpy(left @ right), (*A.batch_shape, m, n))
    return _summed(torch.from_numpy(left) @ torch.from_numpy(right), (*A.batch_shape, m, n))


def _summed(grad: Tensor, shape: Sequence[int]) -> Tensor:
    return grad if grad.shape == shape else grad.sum_to_size(shape)


def _with_euclidean_steps(problem: HostProblem) -> Arrays:
    arrays, packed = problem.arrays, problem.packed
    if arrays.h.is_family and arrays.J.is_family:
        return arrays
    for function in (linearise.respond_in_pieces, linearise.classify_pieces, minres.apply_groups):
        function.load()
    h, J = [
        term if term.is_family else term._replace(pieces=as_records(given.pieces, True))
        for term, given in ((arrays.h, packed.h), (arrays.J, packed.J))
    ]
    return arrays._replace(h=h, J=J)


def gradients(
    problem: HostProblem,
    needs: Sequence[bool],
    point: Sequence[Tensor],
    grads: Sequence[Tensor],
    usable: Tensor | None,
    tol: float,
) -> tuple[list[Tensor | None], np.ndarray]:
    """The gradients of `Packed.values`, and the adjoint's residuals. Items that are not `usable` add nothing."""
    packed, count, dtype, arrays = (
        problem.packed,
        problem.count,
        problem.matrix.values.dtype,
        _with_euclidean_steps(problem),
    )
    (m, n), cut, errors = packed.A.shape, 1 + len(packed.h.values), np.zeros(count)
    sides = []
    for v, grad, own_needs in zip(point, grads, (needs[1:cut], needs[cut:])):
        vectors, wanted = (
            np.empty((count, 2, v.shape[-1])),
            sorted({k % SLOTS for k, need in enumerate(own_needs) if need}),
        )
        vectors[:, 0], vectors[:, 1] = [to_numpy(part).reshape(count, v.shape[-1]) for part in (v, grad)]
        if usable is not None:
            skipped = ~to_numpy(usable).reshape(count)
            vectors[skipped], errors[skipped] = 0, -1
        sides.append((vectors, np.array(wanted, np.int64), np.zeros((count, len(wanted), v.shape[-1]))))
    passes = minres.over_free_rows.load(*problem.matrix.types)

    def task(start: int, stop: int) -> None:
        shapes = [(minres.SLOTS, padded_length(n + m + PADDING))]
        for term in (arrays.h, arrays.J):
            length = padded_length(term.size)
            shapes += [(linearise.SLOTS, length), (SLOTS, length), (BUFFER_ROWS, 0 if term.is_family else length)]
        slots, *memory = aligned_together(*shapes, allocate=np.zeros)
        x, y = _SideData(*sides[0], *memory[:3]), _SideData(*sides[1], *memory[3:])
        _differentiate_items(arrays, x, y, passes, (slots, np.empty(m, np.uint32)), tol, errors, start, stop)

    threads.run(task, threads.split(count, count * _TYPICAL_PASSES * (arrays.A.entries + 30 * (m + n)), 3))
    found: list[Tensor | None] = [None]
    if needs[0]:
        found[0] = _matrix_gradient(packed, np.negative(sides[1][0], dtype=dtype), sides[0][0][:, ::-1].astype(dtype))
    for term, (_, slots, table) in zip((packed.h, packed.J), sides):
        for piece, values in term.by_piece():
            for slot, value in enumerate(values):
                if needs[len(found)] and isinstance(value, Tensor):
                    part = table[:, slots.tolist().index(slot), piece.start : piece.stop].astype(dtype)
                    found.append(_summed(torch.from_numpy(part.reshape(*packed.batch, part.shape[-1])), value.shape))
                else:
                    found.append(None)
    return found, errors.reshape(packed.batch)
