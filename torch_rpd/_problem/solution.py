"""What a layer or the solver returns, and where they start."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._formulas.certificate import Certificate
from .._formulas.status import Status
from .._support.checks import AccuracyWarning, as_tensor, screen
from .._support.internals import has_active_transforms, version_of
from .._support.modes import full_precision, is_forward_mode, is_transformed
from .._support.tensors import PLAIN_TYPES, Shape, as_dtype, broadcast, count_items, to_numpy
from .measure import certify, primal_objective
from .problem import Saddle

DEFAULT_TOL = 1e-4


class Verdict(NamedTuple):
    """What the solver knows of its result: a `Status` and the epochs (...), and the certificate's fields (..., 6).

    `polished` (...) is None if no item is.
    """

    status: Tensor
    epochs: Tensor
    certificate: Tensor
    polished: Tensor | None = None

    def has_solution(self) -> Tensor:
        """As far as is known. The other items get no gradient."""
        return (self.status < Status.INFEASIBLE.value) | (self.status > Status.NUMERICAL_FAILURE.value)


class Outcome(NamedTuple):
    """The solver's best point so far, as backward receives it.

    `is_exact` says that all items are polished, and the finish's `conditions` are then at their points.
    """

    x: Tensor
    y: Tensor
    verdict: Verdict
    has_converged: bool = False
    conditions: Any = None
    is_exact: bool = False


def _versions(tensors: list[Tensor]) -> list[int]:
    if torch.compiler.is_compiling() or has_active_transforms():
        return []
    return [version_of(v) for v in tensors if type(v) in PLAIN_TYPES and v.is_cpu and not v.is_inference()]


class Solution:
    """The primal point `x` (..., n), the dual point `y` (..., m), and how good they are, per batch item.

    All but x and y is computed when it is first read. `solution[index]` has the items that `index` picks from the batch
    dimensions, as it would from a tensor.
    """

    # The point at which the gradients are taken, if that is more accurate than x and y.
    _exact: tuple[Tensor, Tensor] | None = None

    def __init__(
        self,
        saddle: Saddle,
        x: Tensor,
        y: Tensor,
        epochs: float = 0,
        verdict: Verdict | None = None,
        exact: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        self._exact = exact
        if (has_nan := saddle.nan_items()) is not None:
            x, y = torch.where(has_nan.unsqueeze(-1), torch.nan, x), torch.where(has_nan.unsqueeze(-1), torch.nan, y)
        self.x, self.y = as_dtype(x, saddle.result_dtype), as_dtype(y, saddle.result_dtype)
        self._saddle, self._epochs, self._verdict = saddle, epochs, verdict
        self._known: Certificate | None = None
        self._differentiable = torch.is_grad_enabled()
        self._versions = _versions(saddle.tensors())

    def _point(self) -> tuple[Tensor, Tensor]:
        if not torch.compiler.is_compiling() and self._versions not in ([], _versions(self._saddle.tensors())):
            message = "the problem's tensors have changed since this solution was computed; read it before they do"
            warnings.warn(message, AccuracyWarning, stacklevel=4)
        dtype = self._saddle.dtype
        return self.x.to(dtype), self.y.to(dtype)

    def _without_nan(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """An item that holds NaN is 0 here, or it would reach the gradients of the tensors that the batch shares."""
        if (has_nan := self._saddle.nan_items()) is None:
            return x, y
        return x.masked_fill(has_nan.unsqueeze(-1), 0.0), y.masked_fill(has_nan.unsqueeze(-1), 0.0)

    def _with_nan(self, figure: Tensor) -> Tensor:
        has_nan = self._saddle.nan_items()
        return figure if has_nan is None else torch.where(has_nan, torch.nan, figure)

    def __getstate__(self) -> dict[str, Any]:
        # Copied tensors count their versions afresh, so only whether they had changed can carry over.
        has_changed = self._versions not in ([], _versions(self._saddle.tensors()))
        return {**vars(self), "_versions": [-1] if has_changed else []}

    def _batch(self) -> Shape:
        return tuple(self.x.shape[:-1])

    def __getitem__(self, index: Any) -> "Solution":
        return _Items(self, items_at(index, self._batch(), self.x.device))

    def _certificate(self) -> Certificate:
        if self._known is None and self._verdict is not None:
            self._known = Certificate(*self._verdict.certificate.unbind(-1))
        if self._known is None:
            with torch.set_grad_enabled(self._differentiable), full_precision(self.x.device):
                found = certify(self._saddle, *self._without_nan(*self._point()))
                self._known = Certificate(*[self._with_nan(v) for v in found])
        return self._known

    def _is_attached(self) -> bool:
        """Whether the solver's own figures, which are constants, would lose a gradient."""
        return self._verdict is not None and (self.x.requires_grad or is_forward_mode() or is_transformed())

    @property
    def objective(self) -> Tensor:
        """h(x) + f(Ax), differentiable. If Ax is outside dom f, it is moved inside, and `residual` says how far."""
        if not self._is_attached():
            return self._certificate().objective.to(self.x.dtype)
        with torch.enable_grad(), full_precision(self.x.device):
            assert self._verdict is not None
            value = slope = primal_objective(self._saddle, *self._without_nan(*self._point()))
            # At a coarse point, rows on a kink would lend the gradient the slope of whichever side they fell on.
            if self._exact is not None:
                slope = primal_objective(self._saddle, *self._exact)
            change = torch.where(self._verdict.has_solution() & slope.isfinite(), slope - slope.detach(), 0.0)
            return self._with_nan(value.detach() + change).to(self.x.dtype)

    @property
    def gap(self) -> Tensor:
        """The absolute duality gap. Where `residual` is 0, it is never below the suboptimality of x."""
        return self._certificate().gap.to(self.x.dtype)

    @property
    def residual(self) -> Tensor:
        """The larger of the relative primal and dual infeasibilities."""
        return self._certificate().residual().to(self.x.dtype)

    def _codes(self) -> Tensor:
        if self._verdict is not None:
            return self._verdict.status
        error = self._certificate().error()
        unfinished = torch.where(error.isnan(), Status.NUMERICAL_FAILURE.value, Status.MAX_EPOCHS.value)
        return torch.where(error <= DEFAULT_TOL, Status.CONVERGED.value, unfinished)

    @property
    def converged(self) -> Tensor:
        """Whether the relative gap and residuals are at most `tol`, which for an `RPDLayer` is 1e-4."""
        return self._codes() == Status.CONVERGED.value

    @property
    def polished(self) -> Tensor:
        """Whether the Newton finish succeeded, so that x and y are exact to rounding."""
        if self._verdict is not None and self._verdict.polished is not None:
            return self._verdict.polished
        return torch.zeros(self._saddle.batch, dtype=torch.bool, device=self.x.device)

    @property
    def status(self) -> Any:
        """A string, or for a batch nested lists of them.

        One of "converged", "max_epochs", "max_time", "infeasible", "unbounded", "numerical_failure" and
        "precision_limit".
        """
        return np.array([status.name.lower() for status in Status])[to_numpy(self._codes())].tolist()

    @property
    def epochs(self) -> Tensor:
        """The work done, in passes over the rows."""
        if self._verdict is not None:
            return self._verdict.epochs
        return torch.full(self._saddle.batch, self._epochs, dtype=self._saddle.dtype, device=self.x.device)

    def __repr__(self) -> str:
        return f"Solution(x={tuple(self.x.shape)}, y={tuple(self.y.shape)}, dtype={self.x.dtype})"


def items_at(index: Any, batch: Shape, device: torch.device) -> Tensor:
    """The places in the flattened batch that `index` picks."""
    if not batch:
        raise TypeError("this Solution is of a single problem, so it has no items to index; use its x and y")
    return torch.arange(count_items(batch), device=device).reshape(batch)[index]


def take_items(v: Tensor, batch: Shape, items: Tensor) -> Tensor:
    """(*batch, ...) → (*items.shape, ...)."""
    return v.flatten(0, len(batch) - 1)[items.reshape(-1)].reshape(items.shape + v.shape[len(batch) :])


def _of_items(name: str) -> Any:
    return property(lambda self: self._taken(getattr(self._whole, name)))


class _Items(Solution):
    """Some items of a batch, whose figures are read from the whole."""

    objective, gap, residual = _of_items("objective"), _of_items("gap"), _of_items("residual")
    epochs, polished = _of_items("epochs"), _of_items("polished")

    def __init__(self, whole: Solution, items: Tensor) -> None:
        self._whole, self._items = whole, items
        self.x, self.y = self._taken(whole.x), self._taken(whole.y)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    def _taken(self, v: Tensor) -> Tensor:
        return take_items(v, self._whole._batch(), self._items)

    def _codes(self) -> Tensor:
        return self._taken(self._whole._codes())


def starting_point(saddle: Saddle, start: Any) -> tuple[Tensor | None, Tensor | None]:
    """The checked x and y of `start`, each None if not given.

    A Solution is a constant, so that a warm start does not chain one training step's graph to the next.
    """
    if start is None:
        return None, None
    if isinstance(start, Solution):
        # An item that failed last time starts afresh.
        start = tuple([v.detach().nan_to_num(0.0, 0.0, 0.0) for v in (start.x, start.y)])
    if not isinstance(start, (tuple, list)) or len(start) != 2:
        raise TypeError(f"start must be a Solution or a pair (x, y), in which either may be None, got {start!r}")
    m, n = saddle.A.shape
    return _checked_start("start's x", start[0], n, saddle), _checked_start("start's y", start[1], m, saddle)


def _checked_start(name: str, given: Any, size: int, saddle: Saddle) -> Tensor | None:
    if given is None:
        return None
    v, shape = as_tensor(name, given), (*saddle.batch, size)
    if not v.dim() or v.shape[-1] != size or broadcast(v.shape, shape) != shape:
        raise ValueError(f"{name} must have shape {shape} or broadcast to it, got {tuple(v.shape)}")
    screen(name, v, v.dim())
    return v.to(saddle.device, saddle.dtype)


def warn_of_nan_items(saddle: Saddle, stacklevel: int = 3) -> None:
    for name, mask in saddle.has_nan:
        items = mask.expand(saddle.batch).nonzero().squeeze(-1).tolist()
        message = (
            f"{name} has NaN or infinity in batch items {items[:10]}; their results are NaN. Remove or impute them"
        )
        warnings.warn(message, AccuracyWarning, stacklevel=stacklevel)
