"""The gradient through a large fit, which takes the place of `settle` and `attach`."""

import torch
from torch import Tensor

from .._implicit.fits import attach_to_fit
from .._problem.options import Options
from .._problem.packed import Packed
from .._problem.problem import Saddle
from .._problem.solution import Outcome
from .stages import run_to_end

# Newton steps find an active set only from nearby. So with kinks in h, the run goes on to this tolerance, or so many
# eps, within so many epochs and this multiple of those that `tol` took.
_TIGHTER_TOL, _LEAST_EPS, _MORE_EPOCHS, _EPOCHS_GROWTH = 1e-7, 100, 100, 3


def with_fit_gradient(
    saddle: Saddle, packed: Packed | None, outcome: Outcome, options: Options, seed: int
) -> tuple[Tensor, Tensor]:
    """The outcome's x and y, with the derivatives of the solution."""
    near, tol = outcome.x, max(_TIGHTER_TOL, _LEAST_EPS * torch.finfo(saddle.dtype).eps)
    if not (saddle.h.is_quadratic() or outcome.is_exact) and tol < options.tol and not outcome.verdict.status.any():
        epochs = min(_MORE_EPOCHS + _EPOCHS_GROWTH * float(outcome.verdict.epochs.max()), options.max_epochs)
        further = options._replace(tol=tol, max_epochs=epochs, polish=False, is_warm=True, is_hint=False)
        with torch.no_grad():
            near = run_to_end(saddle, packed, (outcome.x, outcome.y), further, seed).x
    return attach_to_fit(saddle, outcome.x, outcome.y, near, options)
