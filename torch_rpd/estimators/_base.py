"""What the classifier and the regressor share."""

import math
import warnings
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import torch
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from .. import functions as fn
from .._problem.options import checked_options
from .._problem.problem import Problem
from .._problem.solution import Solution
from .._solver.solve import run_solver
from .._support.checks import check_choice
from .._support.modes import full_precision
from .._support.tensors import to_numpy
from ._inputs import check_range, checked_data, checked_device, checked_features, checked_weights
from ._task import Fit, Task, from_coefficients, tensor_like, to_coefficients

_CURES = {
    "max_epochs": "Raise max_epochs, tol or alpha, or scale the features",
    "max_time": "Raise max_time, tol or alpha, or scale the features",
    "precision_limit": "Raise tol, or give X as float64",
}


def warn_of_failures(name: str, failures: Iterable[str]) -> None:
    """One warning, at the line that called the caller."""
    failed = [failure for failure in failures if failure]
    if failed:
        others = f". {len(failed) - 1} other fits did not converge either" if len(failed) > 1 else ""
        warnings.warn(f"{name} did not converge {failed[-1]}{others}", ConvergenceWarning, stacklevel=3)


class LinearModel(BaseEstimator):
    """min mean loss + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)/2·‖w‖²), over w and an unpenalised intercept."""

    loss: str
    alpha: float
    l1_ratio: float
    fit_intercept: bool
    positive: bool
    tol: float
    max_epochs: int | None
    max_time: float | None
    random_state: Any
    device: Any
    coef_: np.ndarray
    intercept_: Any

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"positive": False, **state})

    @property
    def _warm_start(self) -> bool:
        """The cross-validated models have no such parameter."""
        return getattr(self, "warm_start", False)

    def _check_loss(self) -> None:
        raise NotImplementedError

    def _task(self, X: Any, y: np.ndarray, weights: np.ndarray, device: torch.device) -> Task:
        raise NotImplementedError

    def _null_slopes(self, task: Task) -> np.ndarray:
        """Each sample's derivative of the loss where w = 0 and the intercept is optimal: (rows, solved outputs)."""
        raise NotImplementedError

    def _for_path(self, task: Task, least_alpha: float) -> Task:
        """An equivalent task that is cheaper to solve many times."""
        return task

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """X is (samples, features): dense or sparse, an array or a tensor on any device."""
        check_range("alpha", self.alpha)
        task = self._task(*self._checked(X, y, sample_weight))
        (fit,) = self._solve(task, np.array([self.alpha], float), self._start(task))
        self._store(fit)
        warn_of_failures(type(self).__name__, [fit.failure])
        return self

    def _checked(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, np.ndarray, np.ndarray, torch.device]:
        """The arguments of `_task`. All parameters but alpha are checked too."""
        self._check_loss()
        check_range("l1_ratio", self.l1_ratio, 1)
        for name in ("fit_intercept", "warm_start", "positive"):
            check_choice(name, getattr(self, name, False), (True, False))
        device = checked_device(self.device, X)
        X, y = checked_data(self, X, y, device)
        return X, y, checked_weights(sample_weight, X.shape[0]), device

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = checked_features(self, X)
        if isinstance(X, Tensor):
            with full_precision(X.device):
                return to_numpy(X @ tensor_like(self.coef_.T, X)) + self.intercept_
        # An exact fit can leave classes tied, and BLAS would break the tie by where the row stands.
        return (X @ self.coef_.T if sparse.issparse(X) else np.einsum("ij,...j->i...", X, self.coef_)) + self.intercept_

    def _penalty(self, task: Task, alphas: np.ndarray) -> fn.Function:
        """With the batch shape (alphas, 1)."""
        is_feature, columns = np.ones(1, bool), task.samples.columns
        if self.fit_intercept:
            is_feature = (np.arange(columns) < columns - 1).repeat(task.A.shape[1] // columns)
        weights, prototype = alphas[:, None, None] * is_feature, task.prototype
        penalty: fn.Function
        if self.l1_ratio in (0, 1):
            penalty = (fn.L1 if self.l1_ratio else fn.SquaredL2)(tensor_like(weights, prototype))
        else:
            l1, l2 = (tensor_like(share * weights, prototype) for share in (self.l1_ratio, 1 - self.l1_ratio))
            penalty = fn.L1(l1) + fn.SquaredL2(l2)
        if self.positive:
            return penalty + fn.Box(tensor_like(np.where(is_feature, 0, -math.inf), prototype))
        return penalty

    def _generator(self) -> torch.Generator | None:
        if self.random_state is None:
            return None
        return torch.Generator().manual_seed(int(check_random_state(self.random_state).randint(2**31 - 1)))

    def _start(self, task: Task) -> tuple[np.ndarray, np.ndarray | None] | None:
        """The last fit, as far as the shapes still agree."""
        if not (self._warm_start and hasattr(self, "coef_") and task.problems):
            return None
        coef, y = np.atleast_2d(self.coef_), getattr(self, "_dual", None)
        if coef.shape != (len(task.is_solved), len(task.samples.shift)):
            return None
        x = from_coefficients(task, coef, np.atleast_1d(self.intercept_))
        return x, y if y is not None and y.shape == (task.problems, task.A.shape[0]) else None

    def _solve(self, task: Task, alphas: np.ndarray, start: Any) -> list[Fit]:
        """All alphas as one batch."""
        is_solved = np.ones(1, bool) if task.is_joint else task.is_solved
        objectives, gaps = np.zeros((2, len(alphas), len(is_solved)), task.samples.shift.dtype)
        if not task.problems:
            return [Fit(*to_coefficients(task, np.zeros(0)), *figures) for figures in zip(objectives, gaps)]
        problem = Problem(task.A, task.loss, self._penalty(task, alphas))
        options = checked_options(self.tol, self.max_epochs, self.max_time)
        with torch.no_grad():
            solution = run_solver(problem, options, start, self._generator(), warns=False)
        objectives[:, is_solved] = to_numpy(solution.objective) + task.constants
        gaps[:, is_solved] = to_numpy(solution.gap) + task.rounding
        epochs, failures = to_numpy(solution.epochs).max(1), self._failures(solution, alphas)
        return [
            Fit(*to_coefficients(task, x), objectives[k], gaps[k], int(epochs[k]), point, failures[k])
            for k, (x, point) in enumerate(zip(to_numpy(solution.x), zip(solution.x, solution.y)))
        ]

    def _failures(self, solution: Solution, alphas: np.ndarray) -> list[str]:
        has_failed, failures = ~to_numpy(solution.converged), [""] * len(alphas)
        for k in np.flatnonzero(has_failed.any(1)):
            errors = to_numpy(solution._certificate().error()[k].nan_to_num(math.inf))
            worst = np.where(has_failed[k], errors, -1.0).argmax()
            status = solution.status[k][worst]
            failures[k] = (
                f"({status}): at alpha={alphas[k]:.3g} its relative error is {errors[worst]:.1e} for tol={self.tol:g}. "
                + _CURES.get(status, "Scale the features and targets, or raise alpha")
            )
        return failures

    def _store(self, fit: Fit) -> None:
        self.coef_, self.intercept_, self.n_iter_ = fit.coef, fit.intercept, fit.epochs
        self.objective_, self.gap_ = fit.objective, fit.gap
        # It is as long as the data, so a model that will not use it does not carry it.
        self._dual = to_numpy(fit.point[1]) if self._warm_start and fit.point is not None else None
