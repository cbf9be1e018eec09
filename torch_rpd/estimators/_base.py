"""What the classifier and the regressor share."""

import math
import numbers
import warnings
from typing import Any

import numpy as np
import torch
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from .. import functions as fn
from .._problem.problem import Problem
from .._problem.solution import Solution
from .._solver.solve import run_solver
from .._support.checks import check_choice, require
from .._support.tensors import from_numpy, to_numpy
from ..operators._convert import as_operator
from ..operators._sparse import Sparse
from ._samples import Samples

_FORMATS: dict[str, Any] = {"accept_sparse": ("csr", "csc", "coo"), "dtype": (np.float64, np.float32)}
_CURES = {
    "max_epochs": "Raise max_epochs, tol or alpha, or scale the features",
    "max_time": "Raise max_time, tol or alpha, or scale the features",
    "precision_limit": "Raise tol, or give X as float64",
}


def check_range(name: str, value: Any, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not (0 <= float(value) <= most and math.isfinite(value)):
        expected = "finite and at least 0" if most == math.inf else f"between 0 and {most:g}"
        raise ValueError(f"{name} must be {expected}, got {value}")


def _checked_weights(sample_weight: Any, count: int) -> np.ndarray:
    if sample_weight is None or isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(count, 1.0 if sample_weight is None else sample_weight)
    weights = check_array(sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (count,):
        raise ValueError(f"sample_weight must have shape {(count,)}, an entry for each row of X, got {weights.shape}")
    require("sample_weight", "at least 0", lambda weight: weight < 0, from_numpy(weights))
    if not weights.any():
        raise ValueError("sample_weight must have a positive entry, got all zero weights")
    return weights


class LinearModel(BaseEstimator):
    """min mean loss + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)/2·‖w‖²), over w and an unpenalised intercept."""

    alpha: float
    l1_ratio: float
    fit_intercept: bool
    tol: float
    max_epochs: int | None
    max_time: float | None
    warm_start: bool
    random_state: Any
    device: Any
    coef_: np.ndarray
    intercept_: Any

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _checked(self, X: Any, y: Any, sample_weight: Any, **options: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        """The shared parameters are checked, and a sparse X becomes CSR with sorted indices."""
        check_range("alpha", self.alpha)
        check_range("l1_ratio", self.l1_ratio, 1)
        check_choice("fit_intercept", self.fit_intercept, (True, False))
        check_choice("warm_start", self.warm_start, (True, False))
        X, y = validate_data(self, X, y, **_FORMATS, **options)
        if sparse.issparse(X):
            operator, _ = as_operator("X", X)
            assert isinstance(operator, Sparse)
            X = operator.to_scipy()
        return X, y, _checked_weights(sample_weight, X.shape[0])

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, **_FORMATS)
        # An exact fit can leave classes tied, and BLAS would break the tie by where the row stands.
        return (X @ self.coef_.T if sparse.issparse(X) else np.einsum("ij,...j->i...", X, self.coef_)) + self.intercept_

    def _device(self) -> torch.device:
        try:
            return torch.empty(0, device="cpu" if self.device is None else self.device).device
        except (AssertionError, RuntimeError, TypeError) as error:
            raise ValueError(f"device must be one that torch can use here, got {self.device!r} ({error})") from None

    def _tensor(self, values: np.ndarray, samples: Samples) -> Tensor:
        """In the dtype of the data, since a wider one would have the solver copy it."""
        return from_numpy(values.astype(samples.A.dtype, copy=False)).to(self._device())

    def _matrix(self, samples: Samples) -> Any:
        A, device = samples.A, self._device()
        if not sparse.issparse(A):
            return self._tensor(A, samples)
        if device.type == "cpu":
            return A
        indptr, indices, values = (from_numpy(part).to(device) for part in (A.indptr, A.indices, A.data))
        return torch.sparse_csr_tensor(indptr, indices, values, size=A.shape, check_invariants=False)

    def _penalty(self, samples: Samples) -> fn.Function:
        alphas = np.full(samples.A.shape[1], float(self.alpha))
        alphas[len(samples.shift) :] = 0
        l1 = fn.L1(self._tensor(self.l1_ratio * alphas, samples))
        l2 = fn.SquaredL2(self._tensor((1 - self.l1_ratio) * alphas, samples))
        return l2 if self.l1_ratio == 0 else l1 if self.l1_ratio == 1 else l1 + l2

    def _generator(self) -> torch.Generator | None:
        if self.random_state is None:
            return None
        return torch.Generator().manual_seed(int(check_random_state(self.random_state).randint(2**31 - 1)))

    def _start(self, samples: Samples, count: int, offset: float) -> tuple[np.ndarray, np.ndarray | None] | None:
        """The last fit in this one's centred coordinates, as far as the shapes still agree."""
        if not (self.warm_start and hasattr(self, "coef_")):
            return None
        x, y = np.atleast_2d(self.coef_), getattr(self, "_dual", None)
        if x.shape != (count, len(samples.shift)):
            return None
        if self.fit_intercept:
            x = np.column_stack([x, self.intercept_ + x @ samples.shift - offset])
        return x, y if y is not None and y.shape == (count, samples.A.shape[0]) else None

    def _fit(self, samples: Samples, loss: fn.Function, count: int, offset: float = 0.0) -> None:
        """Solve `count` problems, the batch of `loss`, whose targets were lowered by `offset`.

        The fitted attributes get a leading dimension of that size.
        """
        problem = Problem(self._matrix(samples), loss, self._penalty(samples))
        limits, start = (self.tol, self.max_epochs, self.max_time), self._start(samples, count, offset)
        solution = run_solver(problem, *limits, None, start, self._generator(), warns=False)
        x = to_numpy(solution.x)
        self.coef_, self.intercept_ = x[:, : len(samples.shift)].copy(), np.zeros(count, x.dtype)
        if self.fit_intercept:
            self.intercept_[:] = x[:, -1].astype(float) - self.coef_.astype(float) @ samples.shift + offset
        self.objective_, self.gap_ = to_numpy(solution.objective), to_numpy(solution.gap)
        self.n_iter_ = int(solution.epochs.max())
        # It is as long as the data, so a model that will not use it does not carry it.
        self._dual = to_numpy(solution.y) if self.warm_start else None
        self._warn_of_failure(solution)

    def _warn_of_failure(self, solution: Solution) -> None:
        errors = solution._certificate().error().nan_to_num(math.inf)
        if solution.converged.all():
            return
        worst = int(torch.where(solution.converged, -1.0, errors).argmax())
        status = solution.status[worst]
        message = (
            f"{type(self).__name__} did not converge ({status}): its relative error is {errors[worst]:.1e} for "
            f"tol={self.tol:g}. {_CURES.get(status, 'Scale the features and targets, or raise alpha')}"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
