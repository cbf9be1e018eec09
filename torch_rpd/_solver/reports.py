"""What the solver tells its caller: warnings, callbacks and the progress bar."""

import warnings
from typing import TYPE_CHECKING

import torch

from .._formulas.certificate import Certificate
from .._formulas.status import RUNNING, Status
from .._problem.callbacks import Callback, Progress, callback_interval, finish
from .._problem.problem import Saddle
from .._problem.solution import Outcome, Solution
from .._support.checks import AccuracyWarning

if TYPE_CHECKING:
    from .forms import FormedRun

_BEST = "The result is the best point so far, with relative error {error:.1e} for tol={tol:g}."
_MESSAGES = {
    Status.MAX_EPOCHS: "solve reached max_epochs, or stopped making progress{where}. "
    + _BEST
    + " Raise max_epochs or tol, go on with "
    "start=solution, or centre and scale the data",
    Status.MAX_TIME: "solve reached max_time{where}. " + _BEST + " Raise max_time or tol, or go on with start=solution",
    Status.INFEASIBLE: "the problem is infeasible{where}: no x up to a million times the size of its numbers (3,000 in "
    "float32) meets all constraints, and the x returned does not. "
    "Check the bounds, or replace a constraint by a penalty",
    Status.UNBOUNDED: "the problem is unbounded{where}: the objective falls without limit, and the x returned is no "
    "solution. Add bounds or regularisation",
    Status.NUMERICAL_FAILURE: "solve met NaN or overflow{where}. " + _BEST + " Scale the data, use float64, and check "
    "any function or operator of your own",
    Status.PRECISION_LIMIT: "tol={tol:g} is out of reach in {dtype}{where}. " + _BEST + " Raise tol{wider}",
}


def errors_of(outcome: Outcome) -> torch.Tensor:
    return Certificate(*outcome.verdict.certificate.unbind(-1)).error()


def warn_of_failures(saddle: Saddle, outcome: Outcome, tol: float) -> None:
    if outcome.has_converged or not outcome.verdict.status.any():
        return
    has_nan, dtype = saddle.nan_items(), saddle.dtype
    for status, message in _MESSAGES.items():
        failed = outcome.verdict.status == status.value
        failed = failed if has_nan is None else failed & ~has_nan  # those have had their warning
        if failed.any():
            where = f" in batch items {failed.nonzero().squeeze(-1).tolist()[:10]}" if failed.dim() else ""
            error, wider = errors_of(outcome)[failed].max().item(), "" if dtype == torch.float64 else ", or use float64"
            text = message.format(where=where, error=error, tol=tol, dtype=dtype, wider=wider)
            warnings.warn(text, AccuracyWarning, stacklevel=4)


class Watcher:
    """Passes the solver's checks on to a callback and a progress bar. It counts on from `steps` and `epochs`."""

    def __init__(self, saddle: Saddle, callback: Callback | None, progress: bool, tol: float) -> None:
        self.saddle, self.callback, self.tol = saddle, callback, tol
        self.every = 1 if callback is None else callback_interval(callback) or 1
        self.steps = self.epochs = self.reported = 0
        self.bar = None
        if progress:
            from tqdm.auto import tqdm

            self.bar = tqdm(desc="solve", unit=" epochs")

    def __call__(self, run: "FormedRun", has_ended: bool) -> None:
        steps, tau, eta, balance = run.step_sizes()
        is_due = steps >= self.reported + self.every or (has_ended and steps > self.reported)
        if not (is_due and self.callback is not None) and self.bar is None:
            return
        outcome, epochs = run.outcome(), self.epochs + run.most_epochs()
        if self.bar is not None and outcome.verdict.status.numel():
            self.bar.set_postfix_str(f"error {errors_of(outcome).max():.1e}, tol {self.tol:g}", refresh=False)
            self.bar.update(int(epochs) - self.bar.n)
        if is_due and self.callback is not None:
            status = torch.where(outcome.verdict.status == RUNNING, Status.MAX_EPOCHS.value, outcome.verdict.status)
            verdict = outcome.verdict._replace(status=status, epochs=outcome.verdict.epochs + self.epochs)
            solution = Solution(self.saddle, outcome.x, outcome.y, verdict=verdict)
            self.reported = steps
            self.callback(Progress(self.steps + steps, epochs, solution, tau, eta, balance))

    def close(self) -> None:
        finish(self.callback)
        if self.bar is not None:
            self.bar.close()
