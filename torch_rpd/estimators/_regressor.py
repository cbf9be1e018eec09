"""Linear regression."""

from typing import Any

import numpy as np
import torch
from scipy import special
from sklearn.base import RegressorMixin
from sklearn.utils import Tags, check_array, column_or_1d
from torch import Tensor

from .. import functions as fn
from .._problem.solution import DEFAULT_TOL
from .._support.checks import check_choice, check_positive, require
from .._support.tensors import from_numpy
from ._base import LinearModel
from ._inputs import check_range, on_host
from ._samples import as_samples, centre
from ._task import CERTAIN, Fit, Task, matrix_of, tensor_like

LOSSES = ("squared", "huber", "quantile", "epsilon_insensitive", "poisson")
_BISECTIONS = 50


class RPDRegressor(RegressorMixin, LinearModel):
    """A linear regressor: min mean loss + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)/2·‖w‖²), with a free intercept.

    For the residual r = y − w·x − b, `loss` is "squared", r²/2; "huber", r²/2 up to |r| = `delta` and linear beyond;
    "quantile", max(`quantile`·r, (`quantile` − 1)·r); or "epsilon_insensitive", max(0, |r| − `epsilon`). "poisson" is
    half the deviance, μ − y + y·log(y/μ) for μ = exp(w·x + b). The mean is weighted by `sample_weight`. The other
    parameters are as in `RPDClassifier`.

    A fit sets `coef_` (features,) and the numbers `intercept_`, `objective_`, its absolute duality gap `gap_`, and the
    epochs `n_iter_`. A y of shape (samples, k) with k > 1 is k problems, and all but `n_iter_` get a first dimension k.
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
        positive: bool = False,
    ) -> None:
        self.loss, self.quantile, self.delta, self.epsilon = loss, quantile, delta, epsilon
        self.alpha, self.l1_ratio, self.fit_intercept, self.positive = alpha, l1_ratio, fit_intercept, positive
        self.tol, self.max_epochs, self.max_time = tol, max_epochs, max_time
        self.warm_start, self.random_state, self.device = warm_start, random_state, device

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        # "poisson" takes several targets too, but scikit-learn's check of that tag would give it negative ones.
        tags.target_tags.positive_only = self.loss == "poisson"
        tags.target_tags.multi_output = not tags.target_tags.positive_only
        return tags

    def _check_loss(self) -> None:
        check_choice("loss", self.loss, LOSSES)
        check_range("quantile", self.quantile, 1)
        check_positive("delta", self.delta)
        check_range("epsilon", self.epsilon)

    def _targets(self, y: Any) -> np.ndarray:
        """(samples, targets)."""
        y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
        if self.loss == "poisson":
            require("y", 'at least 0 for loss="poisson"', lambda count: count < 0, from_numpy(y))
        return y.reshape(len(y), -1)

    def _task(self, X: Any, y: np.ndarray, weights: np.ndarray, device: torch.device) -> Task:
        """With an intercept, the targets are moved or scaled so that it starts at the model of their mean."""
        y = column_or_1d(y, warn=True) if y.shape[1:] == (1,) else y
        is_smooth = self.loss in ("squared", "huber", "poisson")
        samples = as_samples(X, self._targets(y), weights, self.fit_intercept, is_smooth or device.type == "cpu")
        targets, weights = samples.targets.copy(), samples.weights / samples.weights.sum()
        offsets, is_solved, scales = np.zeros(targets.shape[1]), np.ones(targets.shape[1], bool), np.ones(1)
        if self.fit_intercept and self.loss == "poisson":
            means = weights @ targets
            is_solved = means > 0
            offsets, scales = np.log(means, where=is_solved, out=offsets - CERTAIN), means[is_solved]
            targets = targets[:, is_solved] / scales
        elif self.fit_intercept:
            offsets = centre(targets, weights)
        samples = samples._replace(targets=targets, weights=weights)
        A = matrix_of(samples, device, is_smooth)
        loss, constants = self._loss(targets, scales[:, None] * weights, A._tensors()[0])
        return Task(samples, A, loss, is_solved, offsets, constants)

    def _loss(self, targets: np.ndarray, weights: np.ndarray, prototype: Tensor) -> tuple[fn.Function, Any]:
        """A batch with an item for each column of `targets`, and the constants that make each item's minimum 0."""
        target, weight = tensor_like(targets.T, prototype), tensor_like(weights, prototype)
        if self.loss == "poisson":
            return fn.Poisson(target, weight), (weights * (special.xlogy(targets, targets) - targets).T).sum(-1)
        if self.loss == "huber":
            return fn.Huber(target, self.delta, weight), 0.0
        if self.loss == "quantile":
            return fn.Pinball(target, self.quantile, weight), 0.0
        if self.loss == "epsilon_insensitive":
            return fn.EpsilonInsensitive(target, self.epsilon, weight), 0.0
        return fn.SquaredL2(weight, target), 0.0

    def _null_slopes(self, task: Task) -> np.ndarray:
        targets, weights = task.samples.targets, task.samples.weights
        if self.loss == "squared":
            return -targets
        if self.loss == "poisson":
            return np.exp(task.offsets[task.is_solved]) * (1 - targets)

        def slopes(intercept: Any) -> np.ndarray:
            excess = intercept - targets
            if self.loss == "huber":
                return excess.clip(-self.delta, self.delta)
            if self.loss == "quantile":
                return (excess > 0) - self.quantile
            return np.sign(excess) * (abs(excess) > self.epsilon)

        if not self.fit_intercept:
            return slopes(0.0)
        # Bisection for the intercept. At a kink, a mix of the slopes on its two sides has the mean 0.
        high = 2 * abs(targets).max(0) + np.finfo(float).tiny
        low = -high
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_high = weights @ slopes(middle) > 0
            low, high = np.where(is_high, low, middle), np.where(is_high, middle, high)
        below, jump = slopes(low), slopes(high) - slopes(low)
        return below - jump * np.divide(weights @ below, weights @ jump, where=weights @ jump > 0, out=0 * low)

    def _for_path(self, task: Task, least_alpha: float) -> Task:
        if self.loss != "squared":
            return task
        from ._gram import on_gram_factor  # it imports numba

        return on_gram_factor(task, least_alpha * self.l1_ratio, least_alpha * (1 - self.l1_ratio), self.tol)

    def _store(self, fit: Fit) -> None:
        super()._store(fit)
        if len(fit.coef) == 1:
            self.coef_, self.intercept_ = fit.coef[0], fit.intercept[0]
            self.objective_, self.gap_ = fit.objective[0], fit.gap[0]

    def predict(self, X: Any) -> np.ndarray:
        """w·x + b, or for "poisson" its exponential: (samples,), or for several targets (samples, targets)."""
        scores = self._scores(X)
        return np.exp(scores) if self.loss == "poisson" else scores

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², whatever the loss."""
        return super().score(X, on_host(y), on_host(sample_weight))
