"""A point from which a gradient can be trusted. `tol` bounds the objective, and leaves the active set open."""

import time

import torch
from torch import Tensor

from .._formulas.limits import TRUSTED
from .._formulas.status import Status
from .._implicit.probe import probe_adjoint
from .._problem.options import Options
from .._problem.packed import Packed
from .._problem.problem import Saddle
from .._problem.solution import Outcome
from .reports import errors_of
from .stages import run_to_end

# A run goes on to these tolerances, each within so many epochs and this multiple of those that `tol` took.
_TIGHTER_TOLS, _MORE_EPOCHS, _EPOCHS_GROWTH = (1e-7, 1e-9, 1e-11, 1e-13), 1000, 20
# An adjoint that changes by less than this between two of them has settled. The first alone does not show that.
_SETTLED = 3e-3
_RELATIVE_GAP = 3


def _is_solved(outcome: Outcome) -> Tensor:
    status = outcome.verdict.status
    return (status == Status.CONVERGED.value) | (status == Status.PRECISION_LIMIT.value)


def _is_inexact(outcome: Outcome, items: Tensor) -> Tensor:
    return items if outcome.verdict.polished is None else items & ~outcome.verdict.polished


def settle(
    saddle: Saddle, packed: Packed | None, outcome: Outcome, options: Options, seed: int, began: float
) -> Outcome:
    """The finish's point, if that may be taken. Else the run is tightened until the adjoint of a probe stops changing.

    The last change takes the place of the relative gap, so that backward warns of it. `max_time` counts from `began`.
    """
    if not options.wants_gradient or outcome.is_exact or not (items := _is_solved(outcome)).any():
        return outcome
    epochs = min(_MORE_EPOCHS + _EPOCHS_GROWTH * float(outcome.verdict.epochs[items].max()), options.max_epochs)

    def go_on(last: Outcome, tol: float, prefers_polish: bool) -> Outcome:
        further = options._replace(
            tol=tol, prefers_polish=prefers_polish, is_warm=True, is_hint=False, max_epochs=epochs
        )
        further = further._replace(max_time=options.max_time - (time.monotonic() - began))
        start = last.x.nan_to_num(0, 0, 0), last.y.nan_to_num(0, 0, 0)
        return run_to_end(saddle, packed, start, further, seed, items=items)

    has_tried = options.prefers_polish or options.polish is not None
    settled = outcome if has_tried else go_on(outcome, options.tol, True)
    if _is_inexact(settled, items).any():
        earlier = probe_adjoint(saddle, packed, settled, options, _is_inexact(settled, items))
        least = torch.finfo(saddle.dtype).eps / 100
        for tol in [tol for tol in _TIGHTER_TOLS if least < tol < options.tol / 10] or [options.tol / 10]:
            settled = go_on(settled, tol, False)
            is_open = _is_inexact(settled, items)
            if not is_open.any():
                break
            later, is_cut = probe_adjoint(saddle, packed, settled, options, is_open), ~_is_solved(settled)
            # Two adjoints also agree if the run got nowhere. The error of x goes as the root of the gap.
            doubts = later.distance_from(earlier).maximum(is_cut * 10 * errors_of(settled).sqrt()).nan_to_num(1.0)
            gaps, earlier = settled.verdict.certificate[..., _RELATIVE_GAP], later
            gaps.copy_(gaps.maximum(is_open * doubts * (TRUSTED / _SETTLED)))
            if not (is_open & ~is_cut & ((doubts > _SETTLED) | (tol == _TIGHTER_TOLS[0]))).any():
                break
    new, old = (settled.x, settled.y, settled.verdict.certificate), (outcome.x, outcome.y, outcome.verdict.certificate)
    x, y, certificate = (torch.where(items[..., None], *pair) for pair in zip(new, old))
    return settled._replace(x=x, y=y, verdict=outcome.verdict._replace(certificate=certificate))
