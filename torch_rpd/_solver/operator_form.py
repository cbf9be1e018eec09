"""How `solve` takes an operator: by its products, by stencils, or written out as a matrix."""

import math

from .._implicit.attach import wants_gradient
from .._problem.options import Options
from .._problem.packed import with_matrix
from .._problem.problem import Problem, Saddle
from .._support.tensors import Start
from ..operators import FiniteDifferences
from ..operators._dense import Dense
from ..operators._grids import DifferenceMatrix
from ..operators._sparse import Sparse
from .run import Run
from .stencil import StencilBackend, suits_stencils

# Up to so many points the Newton finish costs about what a call does anyway; and up to so many, a layer affords it.
_FEW_POINTS, _FEW_FOR_A_LAYER = 2**8, 2**12
# Stencil steps grow as the cube root of 1/tol, and with the width of a flat region. A factor's cost grows with
# neither, and on a sequence it is that of a few steps.
_COARSE_TOL, _FINE_TOL = 1e-4, 1e-8
# That many stencil steps cost about as much as a factorisation or two.
_HEAD_TOL, _HEAD_EPOCHS = 1e-7, 2000


def _wants_a_factor(saddle: Saddle, options: Options) -> bool:
    """Of a grid that suits stencils. A gradient needs the active set, which only the finish settles."""
    assert isinstance(saddle.A, FiniteDifferences)
    points, is_sequence = saddle.A.shape[1], max(saddle.A._size) == saddle.A.shape[1]
    if options.polish or points <= _FEW_POINTS or options.tol < _FINE_TOL or wants_gradient(saddle, None):
        return True
    is_for_finish = options.prefers_polish and options.polish is None and points <= _FEW_FOR_A_LAYER
    return options.tol < _COARSE_TOL and (is_sequence or is_for_finish)


def operator_form(problem: Problem, saddle: Saddle, options: Options) -> Saddle:
    """The lowered problem, with A and its blocks as the solver is to take them."""
    if isinstance(saddle.A, (Dense, Sparse)):
        return saddle
    if suits_stencils(saddle, options) and not _wants_a_factor(saddle, options):
        return saddle
    return with_matrix(saddle, options)


def stencil_run(saddle: Saddle, start: Start, options: Options) -> Run | None:
    """None unless the problem suits stencils."""
    if not suits_stencils(saddle, options):
        return None
    backend = StencilBackend(saddle, start, options)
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
    own = options._replace(tol=_HEAD_TOL, max_epochs=_HEAD_EPOCHS, ends_stalls=False)
    if (run := stencil_run(saddle._replace(A=A._stencil), None, own)) is None:
        return start, options
    while run.advance(False):
        pass
    x, y = (v.nan_to_num(0, 0, 0) for v in run.backend.stored())
    return (x, y), options._replace(is_warm=True)
