"""Linear regression."""

from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import check_array
from torch import Tensor

from .. import functions as fn
from .._problem.solution import DEFAULT_TOL
from .._support.checks import check_choice, check_positive
from ._base import LinearModel, check_range
from ._samples import as_samples, centre


class RPDRegressor(RegressorMixin, LinearModel):
    """A linear regressor: min mean loss + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)/2·‖w‖²), with a free intercept.

    For the residual r = y − w·x − b, `loss` is "squared", r²/2; "huber", r²/2 up to |r| = `delta` and linear beyond;
    "quantile", max(`quantile`·r, (`quantile` − 1)·r); or "epsilon_insensitive", max(0, |r| − `epsilon`). The mean is
    weighted by `sample_weight`. The other parameters are as in `RPDClassifier`.

    A fit sets `coef_` (features,) and the numbers `intercept_`, `objective_`, its absolute duality gap `gap_`, and the
    epochs `n_iter_`.
    """

    def __init__(
        self,
        loss: str = "squared",
        *,
        alpha: float = 1e-4,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        tol: float = DEFAULT_TOL,
        quantile: float = 0.5,
        delta: float = 1.0,
        epsilon: float = 0.1,
        max_epochs: int | None = None,
        max_time: float | None = None,
        warm_start: bool = False,
        random_state: Any = None,
        device: Any = None,
    ) -> None:
        self.loss, self.quantile, self.delta, self.epsilon = loss, quantile, delta, epsilon
        self.alpha, self.l1_ratio, self.fit_intercept = alpha, l1_ratio, fit_intercept
        self.tol, self.max_epochs, self.max_time = tol, max_epochs, max_time
        self.warm_start, self.random_state, self.device = warm_start, random_state, device

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """X is (samples, features), dense or sparse, and y is (samples,)."""
        check_choice("loss", self.loss, ("squared", "huber", "quantile", "epsilon_insensitive"))
        check_range("quantile", self.quantile, 1)
        check_positive("delta", self.delta)
        check_range("epsilon", self.epsilon)
        X, y, weights = self._checked(X, y, sample_weight)
        y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
        samples = as_samples(X, y, weights, self.fit_intercept)
        targets, weights = samples.targets.copy(), samples.weights / samples.weights.sum()
        offset = float(centre(targets, weights)) if self.fit_intercept else 0.0
        self._fit(samples, self._loss(self._tensor(targets[None], samples), self._tensor(weights, samples)), 1, offset)
        self.coef_, self.intercept_ = self.coef_[0], self.intercept_[0]
        self.objective_, self.gap_ = self.objective_[0], self.gap_[0]
        return self

    def _loss(self, targets: Tensor, weights: Tensor) -> fn.Function:
        if self.loss == "huber":
            return fn.Huber(targets, self.delta, weights)
        if self.loss == "quantile":
            return fn.Pinball(targets, self.quantile, weights)
        if self.loss == "epsilon_insensitive":
            return fn.EpsilonInsensitive(targets, self.epsilon, weights)
        return fn.SquaredL2(weights, targets)

    def predict(self, X: Any) -> np.ndarray:
        return self._scores(X)
