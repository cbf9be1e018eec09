"""Which factor the finish takes, and what it costs. The unit is the solver's: a visit to one entry of A."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._problem.packed import Packed
from .._support.tensors import count_items
from ..operators._sparse import Sparse

if TYPE_CHECKING:
    from .._cpu.linalg.analysis import Analysis
    from .._cpu.newton.batch import HostConditions
    from .._problem.host import HostProblem
    from .._torch.newton import TensorConditions

# These are measured on a CPU: multiplications in one unit, for our own dense factor, for LAPACK's and for SuperLU's;
# the work of SciPy for each row and column; and that of the few hundred torch operations in one step of a batch.
_OWN_SPEED, _LAPACK_SPEED, _SUPERLU_SPEED, _SPARSE_LINE_COST, _TORCH_COST = 3.0, 15.0, 10.0, 3e3, 1e7
# The numbers that the dense factors may hold at a time, with their copies of A.
_MOST_NUMBERS = 2**28
# Where a gradient or a layer asks for the finish, a step may cost a tenth of a second, or this many passes over A.
_MOST_COST, _MOST_PASSES = 3e8, 1e3
# Where the factor is sparse, the problem is large and the epochs are slow too.
_MOST_SPARSE_COST = 3e9
# Beside its products, each entry of a sparse Gram matrix and of its factor costs a short loop. That only
# decides between it and a sparse factor: counted in the cost, it would put the finish off and save no time.
_GRAM_ENTRY_COST = 20.0
# A sparse multiplication in units, the solves that go with a factorisation, and the analysis for each entry and line.
SPARSE_COST, _SOLVES, ANALYSIS_COST = 2.0, 3.0, 300.0
# The compiled work on each entry of a group, apart from what grows with its size.
_GROUP_LINE_COST = 200.0


class Choice(NamedTuple):
    """`cost` is that of one Newton step on one item, or infinite if no factor fits."""

    cost: float = math.inf
    is_compiled: bool = False
    is_sparse: bool = False
    analysis: "Analysis | None" = None

    def is_affordable(self, packed: Packed, is_demanded: bool | None) -> bool:
        passes = _MOST_PASSES * packed.A.values.numel() / max(count_items(packed.A.batch_shape), 1)
        return (
            self.cost < math.inf
            if is_demanded
            else self.cost <= max(_MOST_SPARSE_COST if self.is_sparse else _MOST_COST, passes)
        )

    def conditions(
        self, packed: Packed, host: "HostProblem | None", keeps_factors: bool
    ) -> "HostConditions | TensorConditions":
        if not self.is_compiled:
            from .._torch.newton import TensorConditions

            return TensorConditions(packed, self.is_sparse)
        from .._cpu.newton.batch import HostConditions
        from .._problem.host import HostProblem

        return HostConditions(host or HostProblem(packed), keeps_factors, self.analysis)


def _envelope_work(A: Sparse) -> float:
    """A bound on the multiplications of a sparse factor: those within the envelope of Cuthill and McKee's order."""
    from scipy import sparse
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    matrix = A.to_scipy()
    graph = sparse.block_array([[None, matrix.T], [matrix, None]], format="csr")
    # A few full lines would widen every row of the envelope, and come last in any good order.
    is_kept = np.diff(graph.indptr) <= 10 * math.sqrt(graph.shape[0])
    graph = graph[is_kept][:, is_kept]
    places = np.argsort(reverse_cuthill_mckee(graph, True)) if is_kept.any() else np.zeros(0, int)
    first = places.copy()
    np.minimum.at(first, np.repeat(np.arange(len(places)), np.diff(graph.indptr)), places[graph.indices])
    widths = (places - first + np.count_nonzero(~is_kept)).astype(float)
    return float(widths @ widths) + np.count_nonzero(~is_kept) ** 3 / 3


def _compiled_choice(host: "HostProblem", is_rough: bool, groups: list[tuple[int, int]]) -> Choice:
    """`groups` has the size of a piece's groups, with its length."""
    from .._cpu.linalg.analysis import analyse
    from .._cpu.newton.patterns import patterns_of

    A, Q, of_groups = host.matrix, host.quadratic, 0.0
    if groups:
        largest = max([group for group, _ in groups])
        of_groups = sum([size * (_GROUP_LINE_COST + group * (30 + group)) for group, size in groups])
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
    rival = dense.cost + (_GRAM_ENTRY_COST * order * order / 2 if is_sparse else 0)
    least = passes + SPARSE_COST * (1 + _SOLVES) * (2 * entries + 10 * (m + n))
    if groups and is_rough:
        # Only the patterns say whether the groups fit, and a rough choice is made again if it is sparse.
        return Choice(min(dense.cost, least) if is_sparse or Q else dense.cost, True, True)
    if rival <= least or not (is_sparse or Q):
        return dense
    if is_rough:
        return Choice(least + ANALYSIS_COST * (entries + m + n) / max(host.count, 1), True, True)
    found = analyse(A, Q, min(rival, 10 * _MOST_SPARSE_COST) / SPARSE_COST)
    if found is None or found.size > _MOST_NUMBERS:
        return dense
    sparse = Choice(passes + SPARSE_COST * (found.factor_cost + _SOLVES * found.solve_cost), True, True, found)
    return sparse if sparse.cost < rival else dense


def choose_factor(
    packed: Packed, runs_on_cpu: bool, is_rough: bool = False, host: "HostProblem | None" = None
) -> Choice:
    """The cheapest. If `is_rough`, the cost of a sparse factor is a lower bound that needs no pass over A."""
    A, (m, n), count = packed.A, packed.A.shape, max(count_items(packed.batch), 1)
    if A.values.is_mps:
        return Choice()
    order, entries = min(m, n), len(A.indices) if isinstance(A, Sparse) else m * n
    groups = [(piece.group, piece.stop - piece.start) for piece in packed.h.pieces + packed.J.pieces if piece.group > 1]
    common = _TORCH_COST / count + sum([size * (3e3 + 10 * group * group) for group, size in groups])
    choices = [Choice()]
    if runs_on_cpu:
        from .._problem.host import HostProblem

        choices = [_compiled_choice(host or HostProblem(packed), is_rough, groups)]
    if packed.Q is not None or count * sum([4 * group * size for group, size in groups]) > _MOST_NUMBERS:
        return choices[0]
    if count * (3 * m * n + 2 * order * order) < _MOST_NUMBERS:
        choices.append(Choice(common + (order * m * n + order**3 / 3) / _LAPACK_SPEED + 30 * m * n))
    least = common + _SPARSE_LINE_COST * (m + n) + 100 * entries + _TORCH_COST / 2
    is_for_scipy = isinstance(A, Sparse) and A.values.is_cpu and not A.batch_shape and not choices[0].is_compiled
    if isinstance(A, Sparse) and is_for_scipy and least < min([choice.cost for choice in choices]):
        fill = 0.0 if is_rough else _envelope_work(A) / _SUPERLU_SPEED
        # The factors of the whole batch are held together, and work grows at least as the power 1.5 of their size.
        if count * (fill ** (2 / 3) + 10 * entries) < _MOST_NUMBERS:
            choices.append(Choice(least + fill, is_sparse=True))
    return min(choices, key=lambda choice: choice.cost)
