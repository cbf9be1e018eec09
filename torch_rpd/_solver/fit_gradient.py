"""The run of a large fit that is to be differentiated. It takes the place of `settle`."""

from typing import Any

import torch

from .._formulas.status import Status
from .._implicit.fits import ACCURACY
from .._problem.options import Options
from .._problem.packed import Packed
from .._problem.problem import Saddle
from .._problem.solution import Outcome
from .._support.tensors import Start
from .reports import errors_of
from .routes import solve_lowered

# The gap that a run aims for is at least this many eps, or with kinks in h the second number.
_LEAST_EPS, _LEAST_EPS_WITH_KINKS = 20, 200
# The epochs for that aim. A run that needs more goes on to `tol` alone.
_MOST_EPOCHS = 300


def solve_fit(
    saddle: Saddle, packed: Packed | None, start: Start, options: Options, *others: Any
) -> tuple[Outcome, Outcome]:
    """`solve_lowered`, to a smaller gap. The error of x goes as its root, and a loss's gradient in x has that error."""
    least = (_LEAST_EPS if saddle.h.is_quadratic() else _LEAST_EPS_WITH_KINKS) * torch.finfo(saddle.dtype).eps
    tighter = options._replace(tol=min(options.tol, max(ACCURACY**2, least)))
    if options.ends_stalls and options.max_time == torch.inf:
        outcome = solve_lowered(saddle, packed, start, tighter._replace(max_epochs=_MOST_EPOCHS), *others)[0]
        if outcome.verdict.status == Status.MAX_EPOCHS.value and errors_of(outcome) > options.tol:
            outcome = solve_lowered(saddle, packed, (outcome.x, outcome.y), options._replace(is_warm=True), *others)[0]
            outcome = outcome._replace(verdict=outcome.verdict._replace(epochs=outcome.verdict.epochs + _MOST_EPOCHS))
    else:
        outcome = solve_lowered(saddle, packed, start, tighter, *others)[0]
    if errors_of(outcome) <= options.tol:
        outcome = outcome._replace(
            verdict=outcome.verdict._replace(status=0 * outcome.verdict.status), has_converged=True
        )
    return outcome, outcome
