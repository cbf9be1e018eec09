"""Linear classification."""

from typing import Any, Self

import numpy as np
from scipy import special
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets

from .. import functions as fn
from .._problem.solution import DEFAULT_TOL
from .._support.checks import check_choice
from ._base import LinearModel
from ._samples import Samples, as_samples

_LOSSES = {"hinge": fn.Hinge, "squared_hinge": fn.SquaredHinge, "logistic": fn.Logistic}
# In place of an infinite intercept: float64 rounds the probability of the other side to 0.
_CERTAIN = 750.0


def _has_probabilities(classifier: "RPDClassifier") -> bool:
    if classifier.loss != "logistic":
        raise AttributeError(f'probabilities need loss="logistic", got {classifier.loss!r}')
    return True


class RPDClassifier(ClassifierMixin, LinearModel):
    """A linear classifier: min mean loss + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)/2·‖w‖²), with a free intercept.

    For the margin t = ±(w·x + b), `loss` is "hinge", max(0, 1 − t); "squared_hinge", its square; or "logistic",
    log(1 + exp(−t)). The mean is weighted by `sample_weight` times `class_weight`, a dict or "balanced". More than two
    classes are fitted one against the rest. `tol` bounds the relative duality gap; it, `max_epochs` and `max_time` go
    to `solve`. `warm_start` begins at the last fit, `random_state` seeds the order of the rows, and `device` is where
    `fit` runs.

    With k = 1 for two classes, else their number, a fit sets `classes_`, `coef_` (k, features), `intercept_` (k,),
    `objective_` (k,), its absolute duality gap `gap_` (k,), and the epochs `n_iter_`.
    """

    def __init__(
        self,
        loss: str = "hinge",
        *,
        alpha: float = 1e-4,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        tol: float = DEFAULT_TOL,
        class_weight: Any = None,
        max_epochs: int | None = None,
        max_time: float | None = None,
        warm_start: bool = False,
        random_state: Any = None,
        device: Any = None,
    ) -> None:
        self.loss, self.class_weight = loss, class_weight
        self.alpha, self.l1_ratio, self.fit_intercept = alpha, l1_ratio, fit_intercept
        self.tol, self.max_epochs, self.max_time = tol, max_epochs, max_time
        self.warm_start, self.random_state, self.device = warm_start, random_state, device

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """X is (samples, features), dense or sparse. A class without weight stays in `classes_`."""
        check_choice("loss", self.loss, tuple(_LOSSES))
        X, y, weights = self._checked(X, y, sample_weight)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        samples = as_samples(X, codes, weights, self.fit_intercept)
        totals = np.bincount(samples.targets, samples.weights, len(classes))
        factors = self._class_factors(classes, totals)
        wanted, is_present = np.flatnonzero(factors), factors * totals > 0
        if len(wanted) < 2 or not is_present.any():
            kept = classes[wanted if is_present.any() else is_present]
            raise ValueError(f"y must have at least 2 classes of positive weight, got {len(kept)} class: {kept}")
        positives, weights = np.arange(len(classes) == 2, len(classes)), samples.weights * factors[samples.targets]
        # Where all labels are alike, the intercept alone drives the loss to 0, and there is nothing to solve.
        is_solved = (is_present[positives] & (is_present.sum() > 1)) | (not self.fit_intercept)
        self.classes_ = classes
        if is_solved.any():
            labels = np.where(samples.targets == positives[is_solved, None], 1.0, -1.0)
            loss = _LOSSES[self.loss](self._tensor(labels, samples), self._tensor(weights / weights.sum(), samples))
            self._fit(samples, loss, len(labels))
        if not is_solved.all():
            self._fill_in(is_solved, np.where(is_present[positives], _CERTAIN, -_CERTAIN), samples)
        return self

    def _fill_in(self, is_solved: np.ndarray, intercepts: np.ndarray, samples: Samples) -> None:
        """Give the fitted attributes a row for each class, also for those that needed no fit."""
        for name in ("coef_", "intercept_", "objective_", "gap_"):
            whole = np.zeros((len(is_solved), *samples.shift.shape * (name == "coef_")), samples.A.dtype)
            whole[is_solved] = getattr(self, name) if is_solved.any() else 0
            setattr(self, name, whole)
        self.intercept_[~is_solved] = intercepts[~is_solved]
        self.n_iter_, self._dual = self.n_iter_ if is_solved.any() else 0, None

    def _class_factors(self, classes: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """Up to a common factor, given each class's total sample weight."""
        if isinstance(self.class_weight, str) and self.class_weight == "balanced":
            return 1 / np.where(totals > 0, totals, 1.0)
        factors = compute_class_weight(self.class_weight, classes=classes, y=classes)
        if not (np.isfinite(factors) & (factors >= 0)).all():
            raise ValueError(f"class_weight's values must be finite and at least 0, got {self.class_weight}")
        return factors

    def decision_function(self, X: Any) -> np.ndarray:
        """w·x + b: (samples, classes), or for two classes (samples,), positive for `classes_[1]`."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]

    @available_if(_has_probabilities)
    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`, finite also where that rounds to 0."""
        scores = self.decision_function(X)
        scores = np.column_stack([-scores, scores]) if scores.ndim == 1 else scores
        return special.log_softmax(special.log_expit(scores), axis=1)

    @available_if(_has_probabilities)
    def predict_proba(self, X: Any) -> np.ndarray:
        """(samples, classes): each class's probability against the rest, divided by the sum of them all."""
        return np.exp(self.predict_log_proba(X))
