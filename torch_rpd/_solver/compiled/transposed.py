"""Wide least squares with a kinked or bounded h, such as a Lasso, begun on its dual: min_y J(y) + h*(−Aᵀy).

There the rows are the columns of A, so the working set leaves out the entries of x that stay 0, and the steps are lazy.
The problem itself takes over where that run ends, usually just to certify the point.
"""

import torch
from torch import Tensor

from ..._problem.certificate import certify
from ..._problem.problem import Saddle
from ...functions._terms import Family
from ...operators import Operator
from ...operators._convert import as_operator
from ...operators._dense import Dense
from ...operators._sparse import Sparse
from ..run import RUNNING, Outcome, Settings
from .occupied import on_occupied_columns, widened
from .run import CompiledRun

# The transpose is a copy, so a larger matrix does without.
_MOST_DENSE_ENTRIES, _MOST_NONZEROS = 2**20, 2**23
# The dual's certificate is not the problem's own; this margin mostly makes up for that.
_TIGHTER = 0.1


def suits_the_dual(saddle: Saddle) -> bool:
    (m, n), (A, h, J) = saddle.A.shape, saddle[:3]
    if not 0 < m < n or A._tensors()[0].numel() > (_MOST_NONZEROS if isinstance(A, Sparse) else _MOST_DENSE_ENTRIES):
        return False
    if not (isinstance(h, Family) and isinstance(J, Family)) or h.is_quadratic() or not J.is_quadratic():
        return False
    return bool(torch.as_tensor(J.curvature > 0).all())


def _negated_transpose(A: Operator) -> Operator:
    if isinstance(A, Sparse):
        return as_operator("A", -A.to_scipy().T.tocsr())[0]
    return Dense(-A._tensors()[0].mT)


class TransposedRun:
    def __init__(self, saddle: Saddle, settings: Settings) -> None:
        self.saddle, self.settings, self.is_on_dual = saddle, settings, True
        narrow, self.kept = on_occupied_columns(saddle)
        dual = saddle._replace(A=_negated_transpose(narrow.A), h=narrow.J, J=narrow.h)
        limits = {"tol": _TIGHTER * settings.tol, "max_epochs": settings.max_epochs // 2}
        self.run = CompiledRun(dual, None, settings._replace(**limits))  # type: ignore[arg-type]

    def _swapped(self, y: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return torch.from_numpy(widened(x.numpy(), self.kept, self.saddle.A.shape[1])), y

    def _leave_dual(self) -> None:
        earlier, (x, y) = self.run, self._swapped(*self.run.outcome()[:2])
        self.run = CompiledRun(self.saddle, (x.nan_to_num(0, 0, 0), y.nan_to_num(0, 0, 0)), self.settings)
        self.run.count_on_from(earlier)
        self.is_on_dual = False

    def advance(self) -> bool:
        if self.is_on_dual and not self.run.advance():
            self._leave_dual()
        return self.is_on_dual or self.run.advance()

    def outcome(self) -> Outcome:
        outcome = self.run.outcome()
        if not self.is_on_dual:
            return outcome
        (x, y), status, epochs = self._swapped(outcome.x, outcome.y), outcome.status, outcome.epochs
        return Outcome(x, y, torch.full_like(status, RUNNING), epochs, torch.stack(certify(self.saddle, x, y), -1))

    def most_epochs(self) -> float:
        return self.run.most_epochs()

    def iterates(self) -> tuple[Tensor, Tensor]:
        return self._swapped(*self.run.iterates()) if self.is_on_dual else self.run.iterates()

    def steps(self) -> tuple[int, Tensor, Tensor, Tensor]:
        steps, tau, eta, balance = self.run.steps()
        if not self.is_on_dual:
            return steps, tau, eta, balance
        return steps, eta[..., None].expand(*eta.shape, self.saddle.A.shape[0]), tau.mean(-1), 1 / balance

    def stop(self, items: Tensor, status: int) -> None:
        if self.is_on_dual and items.any():
            self._leave_dual()
        self.run.stop(items, status)
