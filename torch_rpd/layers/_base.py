"""What the layers share: the choice between a tolerance and a number of epochs, and the report of failed items."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor

from .._implicit.barrier import check_smoothing
from .._problem.options import Options
from .._problem.problem import Problem
from .._problem.solution import Solution, items_at, take_items
from .._solver.solve import run_solver
from .._support.checks import AccuracyWarning, check_choice, check_count, check_positive, with_device_checks
from .._support.modes import eagerly, full_precision, is_transformed, is_untraceable
from .._support.tensors import Shape, compute_dtype, is_readable, like
from .._unrolled.layer import RPDLayer
from ..functions._base import BuiltIn
from ..functions._terms import Family, Term
from ..schedules._base import Schedule, check_schedule

DEFAULT_TOL = 1e-5
# An earlier result of the layer, or its x and y.
Start: TypeAlias = Solution | tuple[Tensor | None, Tensor | None] | None


class Layer(torch.nn.Module):
    """A layer that states a `Problem` from its arguments. Subclasses define `solution`, and `forward` as its x."""

    _has_constraints = False

    def __init__(
        self,
        *,
        tol: float | None = None,
        epochs: int | None = None,
        max_epochs: int | None = None,
        schedule: Schedule | None = None,
        polish: bool | None = None,
        sampling: str | None = None,
        max_time: float | None = None,
        smoothing: float = 0,
        elastic: float | None = None,
        metric: str | None = None,
    ) -> None:
        super().__init__()
        check_choice("polish", polish, (True, False, None))
        if polish and epochs is not None:
            raise ValueError("polish=True finishes a solve to a tolerance, and epochs unrolls fixed steps; give one")
        self.polish = polish
        if epochs is not None and (tol is not None or max_epochs is not None):
            raise ValueError(
                "give tol (and max_epochs) to solve to a tolerance, or epochs to unroll, not both; "
                f"got tol={tol}, max_epochs={max_epochs} and epochs={epochs}"
            )
        if max_time is not None and epochs is not None:
            raise ValueError("max_time limits a solve to a tolerance, and epochs unrolls fixed steps; give one")
        self.max_time = None if max_time is None else check_positive("max_time", max_time)
        if sampling is not None and epochs is None:
            raise ValueError(f"sampling={sampling!r} sets the draws of unrolled steps; give epochs with it")
        if metric is not None and epochs is None:
            raise ValueError(f"metric={metric!r} sets the metric of unrolled steps; give epochs with it")
        self.smoothing = check_smoothing(smoothing)
        self.elastic = None if elastic is None else check_positive("elastic", elastic)
        if (self.smoothing or self.elastic) and not self._has_constraints:
            raise ValueError(f"smoothing and elastic act on constraints, and {type(self).__name__} has none")
        if self.smoothing and epochs is not None:
            raise ValueError("smoothing changes the implicit gradient, and epochs differentiates the steps; give one")
        if schedule is not None:
            check_schedule(schedule)
        self.tol = check_positive("tol", DEFAULT_TOL if tol is None else tol) if epochs is None else None
        self.max_epochs = None if max_epochs is None else check_count("max_epochs", max_epochs)
        self.schedule = schedule if epochs is None else None
        self.unrolled = (
            None if epochs is None else RPDLayer(epochs, schedule=schedule, sampling=sampling, metric=metric)
        )

    def __init_subclass__(cls) -> None:
        """A solve to a tolerance waits for the device anyway, so it has the values there checked too."""
        super().__init_subclass__()
        if (solution := vars(cls).get("solution")) is None:
            return

        @functools.wraps(solution)
        def checked(self: Layer, *arguments: Any, **named: Any) -> Solution:
            if is_untraceable():
                return eagerly(lambda: checked(self, *arguments, **named))
            if self.tol is None:
                return solution(self, *arguments, **named)
            return with_device_checks(lambda: solution(self, *arguments, **named))

        cls.solution = checked  # type: ignore[attr-defined]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"polish": None, "max_time": None, "smoothing": 0.0, "elastic": None, **state})

    def _is_factored(self) -> bool:
        """Whether its unrolled steps, or those of its schedule before a solve, are in the metric of a factor."""
        if self.unrolled is not None:
            return self.unrolled._is_factored()
        return self.schedule is not None and self.schedule._metric == "factored"

    def _run(self, problem: Problem, start: Start, generator: torch.Generator | None) -> Solution:
        """A pair in `start` is in the variables of `problem`."""
        while isinstance(start, Restated):
            start = start._inner
        if self.tol is not None:
            epochs, seconds = self.max_epochs or math.inf, self.max_time or math.inf
            options = Options(self.tol, "auto", epochs, seconds, polish=self.polish, prefers_polish=True)
            if self.elastic:  # priced equalities are as slow by rows as hard ones, but nothing marks them
                options = options._replace(prefers_factor=True)
            return run_solver(problem, options, start, generator, self.schedule)
        assert self.unrolled is not None
        solution = self.unrolled(problem, start=start, generator=generator)
        if is_readable(solution.x) and not problem._has_nan and not solution.x.detach().sum().isfinite():
            warn_of(~solution.x.isfinite().all(-1), "the steps overflowed", "scale the data or use float64")
        return solution

    def _check_feasible(self, solution: Solution) -> None:
        """After fixed epochs on linear constraints, warn of items whose x is provably far from meeting them.

        Every feasible point lies in the halfspace <Aᵀy, x> ≤ J(y), and y grows without bound if there is none.
        """
        if self.tol is not None or self.elastic or not is_readable(solution.x):
            return
        saddle = solution._saddle
        with torch.no_grad(), full_precision(saddle.device):
            x, y = solution.x.to(saddle.dtype), solution.y.to(saddle.dtype)
            normal = saddle.A.adjoint(y)
            # Each row has an upper bound or is an equality, so J(y) is y times the finite upper bounds.
            parts = saddle.J.parts(y.shape[-1])
            sides = [(like(part.outline().right, y).nan_to_num(posinf=0.0), y[..., i:j]) for part, i, j in parts]
            support = sum([(side * own).sum(-1) for side, own in sides])
            distance = ((normal * x).sum(-1) - support) / normal.norm(dim=-1)
            beyond = distance - x.norm(dim=-1)
            if not (beyond > 0).any():
                return
            warn_of(
                beyond > saddle.cold_start()[0].norm(dim=-1),
                "x is far from meeting the constraints",
                "they are infeasible, or need many more epochs; tol= in place of epochs= tells which",
            )

    def extra_repr(self) -> str:
        shown = {"tol": self.tol, "smoothing": self.smoothing, "elastic": self.elastic}
        return ", ".join([f"{name}={value:g}" for name, value in shown.items() if value])


def warn_of(failed: Tensor, what: str, cure: str) -> None:
    if failed.any():
        where = f" in batch items {failed.nonzero().squeeze(-1).tolist()[:10]}" if failed.dim() else ""
        warnings.warn(f"{what}{where}: {cure}", AccuracyWarning, stacklevel=4)


class Restated(Solution):
    """The solution of a problem that was solved in other variables. Its certificate is that of the inner one."""

    # The `Form.kind` of a QP, which tells whether the inner point can start another form.
    _kind: str | None = None

    def __init__(
        self,
        inner: Solution,
        x: Tensor,
        y: Tensor,
        objective: Callable[[], Tensor] | None = None,
        kind: str | None = None,
    ) -> None:
        self.x, self.y, self._inner, self._objective, self._kind = x, y, inner, objective, kind

    def __getstate__(self) -> dict[str, Any]:
        objective = None if self._objective is None else functools.partial(torch.clone, self.objective.detach())
        return {**vars(self), "_objective": objective}

    def _batch(self) -> Shape:
        return self._inner._batch()

    def __getitem__(self, index: Any) -> Solution:
        batch = self._batch()
        items = items_at(index, batch, self.x.device)
        x, y = take_items(self.x, batch, items), take_items(self.y, batch, items)
        return Restated(self._inner[index], x, y, lambda: take_items(self.objective, batch, items), self._kind)

    @property
    def objective(self) -> Tensor:
        if self._objective is None:
            return self._inner.objective.to(self.x.dtype)
        with torch.set_grad_enabled(self.x.requires_grad or is_transformed()), full_precision(self.x.device):
            return self._objective().to(self.x.dtype)

    @property
    def gap(self) -> Tensor:
        return self._inner.gap.to(self.x.dtype)

    @property
    def residual(self) -> Tensor:
        return self._inner.residual.to(self.x.dtype)

    @property
    def epochs(self) -> Tensor:
        return self._inner.epochs.to(compute_dtype(self.x.dtype))

    @property
    def polished(self) -> Tensor:
        return self._inner.polished

    def _codes(self) -> Tensor:
        return self._inner._codes()


class UnitQuadratic(BuiltIn):
    """g(v) = ½‖v‖² − <center, v>: the steps of `SquaredL2(center=center)`, without its constant in the objective."""

    def __init__(self, center: Tensor) -> None:
        super().__init__()
        self._take("center", center)

    def _lower(self, size: int, prototype: Tensor) -> Term:
        (center,) = self._values(prototype)
        return Family(curvature=1.0, kink=center, offset=-0.5 * center * center)
