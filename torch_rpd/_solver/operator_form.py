"""How `solve` takes an operator: by its products, by stencils, or written out as a matrix."""

import math

import torch

from .._formulas.blocks import Blocks
from .._implicit.attach import wants_gradient
from .._problem.options import Options
from .._problem.packed import with_matrix
from .._problem.problem import Problem, Saddle, cuts_a_group, part_blocks
from .._support.tensors import Start, is_readable
from .._torch.differences import DifferencesBackend
from ..functions._terms import Term
from ..operators import FiniteDifferences
from ..operators._dense import Dense
from ..operators._grids import DifferenceMatrix
from ..operators._sparse import Sparse
from ..operators._stack import grid_of
from .run import Run
from .stencil import StencilBackend, suits_stencils

# Up to so many points the Newton finish costs about what a call does anyway; and up to so many, a layer affords it.
_FEW_POINTS, _FEW_FOR_A_LAYER = 2**8, 2**12
# Stencil steps grow as the cube root of 1/tol, and with the width of a flat region. A factor's cost grows with
# neither, and on a sequence it is that of a few steps.
_COARSE_TOL, _FINE_TOL = 1e-4, 1e-8
# That many stencil steps cost about as much as a factorisation or two.
_HEAD_TOL, _HEAD_EPOCHS = 1e-7, 2000
# Steps in torch took no more epochs than those on a matrix, which has an entry for each tap of a kernel at each point.
# But their calls cost more than the entries of so few points, and they are slow to reach a finer tolerance than this.
_FEW_FOR_TORCH, _FINE_FOR_TORCH = 2**11, 1e-6
# Two parts, such as a blur and its regulariser, share a step in one block and keep a step size each.
_FEWEST_PARTS = 3


def _wants_a_factor(saddle: Saddle, options: Options) -> bool:
    """Of a grid that suits stencils. A gradient needs the active set, which only the finish settles."""
    assert isinstance(saddle.A, FiniteDifferences)
    points, is_sequence = saddle.A.shape[1], max(saddle.A._size) == saddle.A.shape[1]
    if options.polish or points <= _FEW_POINTS or options.tol < _FINE_TOL or wants_gradient(saddle, None):
        return True
    is_for_finish = options.prefers_polish and options.polish is None and points <= _FEW_FOR_A_LAYER
    return options.tol < _COARSE_TOL and (is_sequence or is_for_finish)


def _has_constraints(J: Term) -> bool:
    """Whether neither bounds nor a curvature hold y back. So the end of a loss's domain does not count."""
    lower, upper, curvature = (torch.as_tensor(v, device="cpu") for v in (*J.domain(), J.outline().curvature))
    return bool(((lower.isinf() | upper.isinf()) & (curvature == 0)).any())


def _wants_a_matrix(saddle: Saddle, options: Options) -> bool:
    """Of any other problem. An image stays matrix-free, but for constraints on Ax, which a factor serves far better."""
    size, (m, n) = grid_of(saddle.A), saddle.A.shape
    if max(size, default=n) == n or n <= _FEW_FOR_TORCH or not is_readable(saddle.prototype):
        return True
    if options.polish or options.backend == "numba" or options.tol < _FINE_FOR_TORCH or wants_gradient(saddle, None):
        return True
    return any([_has_constraints(part) for part, _, _ in saddle.J.parts(m)])


def operator_form(problem: Problem, saddle: Saddle, options: Options) -> Saddle:
    """The lowered problem, with A and its blocks as the solver is to take them."""
    if isinstance(saddle.A, (Dense, Sparse)):
        return saddle
    if suits_stencils(saddle, options) and not _wants_a_factor(saddle, options):
        return saddle
    if _wants_a_matrix(saddle, options) and (written := with_matrix(saddle, options)) is not saddle:
        blocks = Blocks.of([size for size in saddle.blocks.sizes() if size] or [0])  # the kernels draw each one once
        return written._replace(blocks=blocks)
    parts = part_blocks(problem._operator, saddle.h) if problem._blocks is None else None
    if parts is None or parts.number < _FEWEST_PARTS or cuts_a_group(parts, saddle.J, saddle.A.shape[0]):
        return saddle
    return saddle._replace(blocks=parts)


def stencil_run(saddle: Saddle, start: Start, options: Options, seed: int) -> Run | None:
    """None unless A has a grid's differences that are not written out."""
    if not grid_of(saddle.A):
        return None
    backend: StencilBackend | DifferencesBackend
    if suits_stencils(saddle, options):
        backend = StencilBackend(saddle, start, options)
    else:
        backend = DifferencesBackend(saddle, start, options, seed)
    return Run(saddle, backend, backend.controls)


def head_start(saddle: Saddle, start: Start, options: Options) -> tuple[Start, Options]:
    """For a grid that is written out as a matrix: from where stencils lead, the finish has little left to do.

    With a norm for each point it is no closer there than from the factored steps' own iterates, and may give up.
    """
    A = saddle.A
    if not isinstance(A, DifferenceMatrix) or A.shape[1] <= _FEW_POINTS or saddle.J.group > 1 or start is not None:
        return start, options
    if not options.ends_stalls or options.max_time < math.inf:
        return start, options  # a caller's limit is for the whole run
    if not suits_stencils(grid := saddle._replace(A=A._stencil), options):
        return start, options
    backend = StencilBackend(grid, None, options._replace(tol=_HEAD_TOL, max_epochs=_HEAD_EPOCHS, ends_stalls=False))
    run = Run(grid, backend, backend.controls)
    while run.advance(False):
        pass
    x, y = (v.nan_to_num(0, 0, 0) for v in run.backend.stored())
    return (x, y), options._replace(is_warm=True)
