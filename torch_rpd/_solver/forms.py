"""The form in which a problem is iterated on: centered, without empty columns, or at first as its dual."""

import numpy as np
import torch
from torch import Tensor

from .._cpu.linalg.host_matrix import transposed_pattern, without_empty_columns
from .._formulas.status import RUNNING, Status
from .._problem.measure import certify
from .._problem.options import Options
from .._problem.packed import Packed, pack_with_quadratic
from .._problem.problem import Saddle
from .._problem.solution import Outcome
from .._support.tensors import Start, Value, as_array, is_number, to_numpy
from ..functions._terms import Family
from ..operators._dense import Dense
from ..operators._sparse import Sparse
from .centering import centering_of
from .method import begin_run
from .run import StepSizes

# With more entries to a column than this, few are empty, and passes over the columns are cheap beside an epoch.
_FEW_ENTRIES = 4
# Fewer columns cost less than looking for the empty ones.
_FEWEST_COLUMNS = 1000
# The transpose is a copy, so a larger matrix does without.
_MOST_DENSE_ENTRIES, _MOST_NONZEROS = 2**20, 2**23
# The dual's certificate is not the problem's own; this margin mostly makes up for that.
_TIGHTER = 0.1
# On the dual a group of h is a block, and with fewer blocks than this its steps are short.
_FEWEST_GROUPS = 8
# Occupied columns for each row. On text and on Gaussian data the dual was slower at 1.6, and quicker at 9 and 15.
_LEAST_WIDTH = 4


def _packed(saddle: Saddle) -> Packed:
    packed = pack_with_quadratic(saddle)
    assert packed is not None
    return packed


def _has_empty_columns(saddle: Saddle) -> bool:
    """A very wide sparse matrix, such as one of hashed features, with an h that leaves x at 0 on them."""
    A, h, n = saddle.A, saddle.h, saddle.A.shape[1]
    if not isinstance(A, Sparse) or A.batch_shape or n < _FEWEST_COLUMNS or not 0 < len(A.values) < _FEW_ENTRIES * n:
        return False
    if not isinstance(h, Family) or not (is_number(h.kink, 0.0) and is_number(h.offset, 0.0) and h.is_unbounded()):
        return False
    return _holds(h.left <= 0) and _holds(h.right >= 0)


def _holds(condition: Tensor | bool) -> bool:
    return condition if isinstance(condition, bool) else bool(to_numpy(condition).all())


def _narrowed(saddle: Saddle) -> tuple[Saddle, Tensor]:
    """Without the empty columns, and the numbers of the others."""
    A, n = saddle.A, saddle.A.shape[1]
    assert isinstance(A, Sparse)
    columns, indices = without_empty_columns(as_array(A.indices).view(np.uint32), n)
    kept = torch.from_numpy(columns)

    def narrowed(value: Value) -> Value:
        return value[..., kept] if isinstance(value, Tensor) and value.shape[-1:] == (n,) else value

    A = Sparse(A.values, A.indptr, torch.from_numpy(indices.view(np.int32)), len(kept))
    return saddle._replace(A=A, h=saddle.h.rebuilt(tuple(map(narrowed, saddle.h.parameters)))), kept


def suits_the_dual(saddle: Saddle, packed: Packed) -> bool:
    """A wide fit with a kinked or bounded h, such as a Lasso.

    In its dual, min_y J(y) + h*(−Aᵀy), the rows are the columns of A. So the blocks are those of x, and the working set
    leaves out the entries that stay 0. For least squares the steps are lazy. With another loss each one takes a prox of
    all m entries of J, which pays only if there are several times as many columns.
    """
    A, (m, n), (h, J) = packed.A, saddle.A.shape, saddle[1:3]
    if not 0 < m < n or A is not saddle.A or packed.Q is not None or (isinstance(A, Sparse) and A.batch_shape):
        return False
    if A.values.numel() > (_MOST_NONZEROS if isinstance(A, Sparse) else _MOST_DENSE_ENTRIES):
        return False
    if h.is_quadratic() or any([piece.group > max(n // _FEWEST_GROUPS, 1) for piece in packed.h.pieces]):
        return False
    if J.is_quadratic():
        return _holds(J.quadratic_part() > 0)
    if n < max(_LEAST_WIDTH * m, _FEWEST_COLUMNS):
        return False
    # Factored steps serve constraints better, and without kinks no entry stays 0.
    is_loss = not any([torch.as_tensor(bound).isfinite().any() for bound in J.dual_domain()])
    is_sparsifying = bool(torch.as_tensor(h.outline().left < h.outline().right).any())
    return is_loss and is_sparsifying


def _dual_of(saddle: Saddle) -> Saddle:
    A = saddle.A
    if not isinstance(A, Sparse):
        return saddle._replace(A=Dense(-A._tensors()[0].mT), h=saddle.J, J=saddle.h)
    pattern = as_array(A.indptr).view(np.uint64), as_array(A.indices).view(np.uint32)
    indptr, indices, places = transposed_pattern(*pattern, A.shape[1])
    values = to_numpy(A.values).take(places)
    parts = map(torch.from_numpy, (np.negative(values, out=values), indptr.view(np.int64), indices.view(np.int32)))
    return saddle._replace(A=Sparse(*parts, A.shape[0]), h=saddle.J, J=saddle.h)  # type: ignore[call-arg, arg-type]


class FormedRun:
    """A `Run` on another form of the problem, with results for the problem as it was given."""

    def __init__(self, saddle: Saddle, packed: Packed | None, start: Start, options: Options, seed: int) -> None:
        """`packed` is given for the CPU kernels."""
        self.centering = centering_of(saddle)
        if self.centering is not None:
            saddle, start = self.centering.saddle, start and (self.centering.moved(start[0], 1), start[1])
            packed = packed and _packed(saddle)
        self.given, self.saddle, self.options, self.seed, self.is_on_dual = saddle, saddle, options, seed, False
        self.kept: Tensor | None = None
        if packed is None:
            self.run = begin_run(saddle, None, start, options, seed)
            return
        if not options.has_fixed_blocks and _has_empty_columns(saddle):
            self.saddle, self.kept = _narrowed(saddle)
            packed, start = _packed(self.saddle), start and (start[0][..., self.kept], start[1])
        # A start goes to the finish first, if that is wanted.
        is_for_finish = start is not None and (options.prefers_polish or options.polish or options.wants_gradient)
        may_turn = options.max_epochs >= 10 and not (options.has_fixed_blocks or is_for_finish)
        self.packed, self.is_on_dual = packed, may_turn and suits_the_dual(self.saddle, packed)
        if self.is_on_dual:
            dual, tol, epochs = _dual_of(self.saddle), _TIGHTER * options.tol, options.max_epochs // 2
            options = options._replace(tol=tol, max_epochs=epochs, polish=False, is_warm=False, is_hint=False)
            self.run = begin_run(dual, _packed(dual), start and (start[1], start[0]), options, seed, is_dual=True)
        else:
            self._begin(start)

    def _begin(self, start: Start) -> None:
        self.run, self.is_on_dual = begin_run(self.saddle, self.packed, start, self.options, self.seed), False
        if self.kept is not None:
            self.run.controls["known"]["columns"] = self.given.A.shape[1]

    def _leave_dual(self) -> None:
        """The problem itself takes over, usually just to certify the point."""
        self.options = self.options._replace(is_hint=False)
        earlier, (y, x, *_) = self.run.controls.copy(), self.run.outcome()
        self._begin((x.nan_to_num(0, 0, 0), y.nan_to_num(0, 0, 0)))
        for name in ("epochs", "steps", "spent"):
            self.run.controls["work"][name] = earlier["work"][name]
        self.run.controls["stopping"]["best_epochs"] = earlier["work"]["epochs"]

    def advance(self, is_watched: bool) -> bool:
        if self.is_on_dual and not self.run.advance(is_watched):
            self._leave_dual()
        return self.is_on_dual or self.run.advance(is_watched)

    def stop(self, status: Status, items: np.ndarray | bool = True) -> None:
        """End those of these items that are unfinished."""
        if self.is_on_dual:
            self._leave_dual()
            self.run.advance(True)
        self.run.stop(items & self.run.is_running(), status)

    def outcome(self) -> Outcome:
        outcome = self._centered_outcome()
        if self.centering is None:
            return outcome
        return outcome._replace(x=self.centering.moved(outcome.x, -1), conditions=None)

    def _centered_outcome(self) -> Outcome:
        outcome = self.run.outcome()
        x, y = (outcome.y, outcome.x) if self.is_on_dual else outcome[:2]
        if self.kept is not None:
            x = x.new_zeros(*x.shape[:-1], self.given.A.shape[1]).index_copy_(-1, self.kept, x)
        if not self.is_on_dual:
            return outcome if self.kept is None else outcome._replace(x=x, conditions=None)
        status = torch.full_like(outcome.verdict.status, RUNNING)
        certificate = torch.stack(certify(self.given, x, y), -1)
        return Outcome(x, y, outcome.verdict._replace(status=status, certificate=certificate))

    def most_epochs(self) -> float:
        return self.run.most_epochs()

    def step_sizes(self) -> StepSizes:
        steps, tau, eta, balance = sizes = self.run.step_sizes()
        if not self.is_on_dual:
            return sizes
        return StepSizes(steps, eta[..., None].expand(*eta.shape, self.saddle.A.shape[0]), tau.mean(-1), 1 / balance)
