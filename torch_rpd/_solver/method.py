"""The choice of the method and of where it runs."""

import enum
import functools
import math

from .._cpu.factored.presolve import MOST_FACTOR_COST
from .._formulas.pieces import Param, Piece
from .._problem.host import has_constraints, is_small
from .._problem.options import Options
from .._problem.packed import Packed, pack_problem
from .._problem.problem import Saddle
from .._rules.setup import SLOW_BY_ROWS
from .._support.tensors import Start, count_items, is_number, shape_of
from .._torch.backend import TorchBackend
from .._torch.fits.backend import large_fit
from ..operators._dense import Dense
from ..operators._sparse import Sparse
from .backend import Backend
from .cpu import CpuBackend
from .operator_form import head_start, stencil_run
from .polish import Polisher
from .run import Run

# Measured in microseconds, forward and backward. The kernels take so long for an item, for each row and column of it,
# and for each nonzero of A: by rows, and with a factor.
_ITEM_COST, _LINE_COST, _NONZERO_COSTS = 12.0, 0.15, (0.003, 0.03)
# Matrix products take so long for the torch calls of a round, and for the factor over the cube of the rows and columns.
_CALLS_COST, _FACTOR_COST = 4000.0, 2e-5
# A round takes so long for each row and column of an item, for each entry of the rows without the equalities, and for
# the cube of the active ones, which count as half.
_ROUND_LINE_COST, _ENTRY_COST, _SLICE_COST = 0.1, 0.002, 5e-5
# Up to this (m + n)·n·min(m, n), its work, an active set method takes less time than steps and their finish.
# Over a batch, the second is about what the calls of the matrix products cost.
_MOST_SMALL_WORK, _MOST_SMALL_BATCH = 1e5, 1e7
# The curvature, bounds, kink and offset that make J the conjugate of bounds.
_BOX = 0.0, -math.inf, math.inf, 0.0, 0.0
# Fewer epochs are left to the steps that keep their best point.
_FEWEST_EPOCHS = 100
# The numbers in the dense matrices, over the batch; and their order, at which an eigenbasis takes seconds.
_MOST_NUMBERS, _MOST_ORDER = 2**27, 4096


@functools.lru_cache(maxsize=64)
def _has_small_kinds(of_h: tuple[Piece, ...], of_J: tuple[Piece, ...]) -> bool:
    return all([piece.is_family() for piece in of_h + of_J]) and all([piece.is_quadratic for piece in of_h])


def suits_active_set(packed: Packed, options: Options) -> bool:
    """Whether it is a small dense QP on the CPU, whose exact solution is wanted."""
    A, (m, n), values = packed.A, packed.A.shape, packed.J.values
    if not 0 < (work := (m + n) * n * min(m, n)) <= _MOST_SMALL_WORK or options.backend != "auto":
        return False
    if not (options.polish or (options.prefers_polish and options.polish is None)) or not options.ends_stalls:
        return False
    if type(A) is not Dense or not A.values.is_cpu or type(packed.Q) is Sparse or packed.shift is not None:
        return False
    if 0 in packed.batch or not _has_small_kinds(packed.h.pieces, packed.J.pieces):
        return False
    for first in range(0, len(values), Param.COUNT):
        for value, number in zip(values[first + Param.CURVATURE :], _BOX):
            if type(value) is not float or value != number:
                return False
    if work * math.prod(packed.batch) > _MOST_SMALL_BATCH and fewest_for_products(packed, options):
        return False
    return packed.Q is not None or not is_number(packed.h.values[Param.CURVATURE], 0)


def _product_costs(packed: Packed, count: int) -> int:
    """On the CPU, `fewest_for_products` of matrices that the batch shares."""
    (m, n), values = packed.A.shape, packed.A.values
    equalities = sum([piece.stop - piece.start for piece in packed.J.pieces if piece.is_quadratic])
    rows = m - equalities + sum([piece.stop - piece.start for piece in packed.h.pieces if not piece.is_quadratic])
    free, per_nonzero = max(n - equalities, 1), _NONZERO_COSTS[bool(equalities or packed.Q)]
    a_round = _ROUND_LINE_COST * (m + n) + _ENTRY_COST * rows * free + _SLICE_COST * (rows / 2) ** 3
    # With many more rows than directions, solutions lie near vertices, whose active sets take several rounds.
    saved = _ITEM_COST + _LINE_COST * (m + n) - max(rows / (2 * free), 1.0) * a_round
    once = _CALLS_COST + _FACTOR_COST * (m + n) ** 3
    if count * (saved + per_nonzero * m * n) < once:
        return 0
    saved += per_nonzero * int(values.count_nonzero())
    return math.ceil(_CALLS_COST / saved) + 1 if count * saved >= once else 0


def fewest_for_products(packed: Packed, options: Options) -> int:
    """For how many items, at least, factored steps in torch pay; or 0 if not for this batch.

    They need constraints and dense matrices that fit. On the CPU they must beat the kernels, which takes a batch on
    shared matrices, and the scalar family for the finish. On a device they take what is too large to go to the host.
    """
    is_cpu, count = packed.A.values.is_cpu, count_items(packed.batch)
    has_kernels = is_cpu and options.allows_kernels()
    if count < 1 + has_kernels or options.backend in ("numba", "triton") or options.polish is False:
        return 0
    (m, n), matrices = packed.A.shape, [packed.A] + ([] if packed.Q is None else [packed.Q])
    own = max([count_items(matrix.batch_shape) for matrix in matrices])
    if packed.shift is not None or packed.A.values.is_mps or not m or own * (m + n) ** 2 > _MOST_NUMBERS:
        return 0
    if options.max_epochs < _FEWEST_EPOCHS or options.has_fixed_blocks or max(m, n) > _MOST_ORDER:
        return 0
    fewest = 1
    if has_kernels:
        fewest = 0 if own > 1 else _product_costs(packed, count)
        curvatures = packed.h.values[Param.CURVATURE :: Param.COUNT]
        is_shared = all([count_items(shape_of(v)[:-1]) == 1 for v in curvatures])
        fewest *= is_shared and packed.h.is_family() and packed.J.is_family()
    elif options.backend == "auto":
        fewest = 0 if is_small(packed, counts_zeros=True) else max(count // 8, 1)
    return fewest if fewest and has_constraints(packed) else 0


class Method(enum.Enum):
    ROWS = "RPD on single rows, by the CPU kernels"
    FACTORED = "Douglas-Rachford steps with a sparse factor, by the CPU kernels"
    TORCH = "RPD on the problem's blocks, or steps with a Gram matrix, in torch or Triton"


def choose_method(kernels: CpuBackend | None, may_factor: bool, prefers_factor: bool) -> Method:
    """`kernels` have the problem, if they can take it. Steps by rows may go over to factored ones later."""
    if kernels is None:
        return Method.TORCH
    if kernels.problem.quadratic is not None:
        # A Q that is too costly to factor is used by its gradient.
        return Method.FACTORED if kernels.presolve.analyse(MOST_FACTOR_COST) else Method.TORCH
    is_slow = prefers_factor or kernels.findings & SLOW_BY_ROWS
    return Method.FACTORED if may_factor and is_slow and kernels.presolve.is_cheap() else Method.ROWS


def begin_run(
    saddle: Saddle, packed: Packed | None, start: Start, options: Options, seed: int, is_dual: bool = False
) -> Run:
    """`packed` is given if the CPU kernels can take the problem. A fit's dual begins with steps by rows."""
    if (run := stencil_run(saddle, start, options, seed)) is not None:
        return run
    if (fit := large_fit(saddle, start, options, seed, has_kernels=packed is not None)) is not None:
        return Run(saddle, fit, fit.controls)
    start, options = head_start(saddle, start, options)
    kernels = None if packed is None else CpuBackend(saddle, packed, options, seed)
    may_factor = packed is not None and packed.shift is None and not options.has_fixed_blocks
    method = choose_method(kernels, may_factor and not is_dual, options.prefers_factor)
    backend: Backend
    if kernels is None or method is Method.TORCH:
        in_torch = TorchBackend(saddle, start, options if kernels is None else options._replace(backend="torch"), seed)
        backend, controls, packed = in_torch, in_torch.controls, pack_problem(saddle)
    else:
        kernels.begin(start, method is Method.FACTORED, may_factor)
        backend, controls = kernels, kernels.controls
    run = Run(saddle, backend, controls)
    if packed is not None and packed.shift is None and options.polish is not False:
        run.polisher = Polisher(packed, backend, controls, options, method is Method.FACTORED)
    return run
