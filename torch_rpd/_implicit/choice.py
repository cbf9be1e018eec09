"""Which factor the finish takes, and what it costs. The unit is the solver's: a visit to one entry of A."""

import math
from typing import NamedTuple

from .._cpu.linalg.analysis import ANALYSIS_COST, SPARSE_COST, Analysis, analyse
from .._cpu.newton.patterns import patterns_of
from .._cpu.plan import HostProblem
from .._problem.host import host_matrix
from .._problem.packed import Packed
from .._support.tensors import count_items
from ..operators._sparse import Sparse

# These are measured on a CPU: multiplications in one unit, for our own dense factor and for LAPACK's; the work of SciPy
# for each row and column; and that of the few hundred torch operations in one step of a batch.
_OWN_SPEED, _LAPACK_SPEED, _SCIPY_COST, _TORCH_COST = 3.0, 15.0, 3e3, 1e7
# The numbers that the dense factors may hold at a time, with their copies of A.
_MOST_NUMBERS = 2**28
# Where a gradient or a layer asks for the finish, a step may cost a tenth of a second, or this many passes over A.
_MOST_COST, _MOST_PASSES = 3e8, 1e3
# Where the factor is sparse, the problem is large and the epochs are slow too.
_MOST_SPARSE_COST = 3e9
# Beside its products, each entry of a sparse Gram matrix and of its factor costs a short loop. That only
# decides between it and a sparse factor: counted in the cost, it would put the finish off and save no time.
_GRAM_ENTRY_COST = 20.0
# The solves that go with a factorisation.
_SOLVES = 3.0
# The compiled work on each entry of a group, apart from what grows with its size.
_GROUP_COST = 200.0


class Choice(NamedTuple):
    """`cost` is that of one Newton step on one item, or infinite if no factor fits."""

    cost: float = math.inf
    is_compiled: bool = False
    is_sparse: bool = False
    analysis: Analysis | None = None

    @property
    def nbytes(self) -> int:
        return 0 if self.analysis is None else 16 * self.analysis.size

    def is_affordable(self, packed: Packed, is_demanded: bool | None) -> bool:
        if is_demanded or self.cost <= (_MOST_SPARSE_COST if self.is_sparse else _MOST_COST):
            return self.cost < math.inf
        return self.cost <= _MOST_PASSES * packed.A.values.numel() / max(count_items(packed.A.batch_shape), 1)


def _compiled_choice(host: HostProblem, is_rough: bool) -> Choice:
    groups = host.plan.groups
    A, Q, of_groups = host.matrix, host.quadratic, 0.0
    if groups:
        largest = max([group for group, _ in groups])
        of_groups = sum([size * (_GROUP_COST + group * (30 + group)) for group, size in groups])
        of_groups += largest * A.record.entries / _OWN_SPEED
        if sum([4 * group * size for group, size in groups]) > _MOST_NUMBERS / 4:
            return Choice()
    if groups and not is_rough:
        if (patterns := patterns_of(host)) is None:
            return Choice()
        A, Q = patterns[0].matrix(), Q and patterns[1].matrix()
    (m, n, entries), is_sparse, dense = A.record[:3], A.pattern is not None, Choice()
    order, passes = min(m, n), 10 * (entries + (Q.record.entries if Q else 0)) + 100 * (m + n) + of_groups
    if Q is None and order * order < _MOST_NUMBERS / 4:
        products = order * (3 * entries if is_sparse else entries / 2) / 4 + order**3 / 15
        dense = Choice(products / _OWN_SPEED + passes, is_compiled=True)
    to_beat = dense.cost + (_GRAM_ENTRY_COST * order * order / 2 if is_sparse else 0)
    least = passes + SPARSE_COST * (1 + _SOLVES) * (2 * entries + 10 * (m + n))
    if groups and is_rough:
        # Only the patterns say whether the groups fit, and a rough choice is made again if it is sparse.
        return Choice(min(dense.cost, least) if is_sparse or Q else dense.cost, True, True)
    if to_beat <= least or not (is_sparse or Q):
        return dense
    if is_rough:
        return Choice(least + ANALYSIS_COST * (entries + m + n) / max(host.count, 1), True, True)
    found = analyse(A, Q, min(to_beat, 10 * _MOST_SPARSE_COST) / SPARSE_COST)
    if found is None or found.size > _MOST_NUMBERS:
        return dense
    sparse = Choice(passes + SPARSE_COST * (found.factor_cost + _SOLVES * found.solve_cost), True, True, found)
    return sparse if sparse.cost < to_beat else dense


def choose_factor(packed: Packed, host: HostProblem | None, is_rough: bool = False) -> Choice:
    """The cheapest, and with `host` also of the compiled ones. If `is_rough`, a sparse one costs at least that much."""
    A, (m, n), count, best = packed.A, packed.A.shape, max(math.prod(packed.batch), 1), Choice()
    if host is not None and host.matrix.pattern is None and (host.quadratic or host.matrix).pattern is None:
        best = host.plan.part("choice", is_rough, lambda: _compiled_choice(host, is_rough))
    elif host is not None:
        best = _compiled_choice(host, is_rough)
    if best.cost <= _TORCH_COST / count or packed.Q is not None or A.values.is_mps:
        return best
    order, entries = min(m, n), len(A.indices) if isinstance(A, Sparse) else m * n
    groups = [(piece.group, piece.stop - piece.start) for piece in packed.h.pieces + packed.J.pieces if piece.group > 1]
    common, choices = _TORCH_COST / count + sum([size * (3e3 + 10 * group * group) for group, size in groups]), [best]
    if count * sum([4 * group * size for group, size in groups]) > _MOST_NUMBERS:
        return best
    if count * (3 * m * n + 2 * order * order) < _MOST_NUMBERS:
        choices.append(Choice(common + (order * m * n + order**3 / 3) / _LAPACK_SPEED + 30 * m * n))
    # Torch's steps can take the sparse factor too, of a matrix that SciPy has turned into the groups' bases.
    least = common + _SCIPY_COST * (m + n) + 100 * entries + _TORCH_COST / 2
    is_sparse = isinstance(A, Sparse) and A.values.is_cpu and not A.batch_shape
    if is_sparse and host is None and least < min([choice.cost for choice in choices]):
        found = None if is_rough else analyse(host_matrix(A), None, 10 * _MOST_SPARSE_COST / SPARSE_COST)
        # The factors of the whole batch are held together.
        if is_rough or (found is not None and count * found.size < _MOST_NUMBERS):
            choices.append(Choice(least + (SPARSE_COST * found.factor_cost if found else 0.0), is_sparse=True))
    return min(choices, key=lambda choice: choice.cost)
