"""Linear classification."""

from typing import Any

import numpy as np
import torch
from scipy import special
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets

from .. import functions as fn
from .._problem.solution import DEFAULT_TOL
from .._support.checks import check_choice
from .._support.memory import require_memory
from .._support.tensors import from_numpy
from ._base import LinearModel
from ._inputs import on_host
from ._logits import for_the_kernels, written_out
from ._samples import as_samples
from ._task import CERTAIN, Task, matrix_of, tensor_like

_BINARY_LOSSES = {
    "hinge": fn.Hinge,
    "squared_hinge": fn.SquaredHinge,
    "logistic": fn.Logistic,
    "multinomial": fn.Logistic,
}
LOSSES = tuple(_BINARY_LOSSES)
# A fit holds about so many arrays of samples × classes.
_ARRAYS = 6


def _has_probabilities(classifier: "RPDClassifier") -> bool:
    if classifier.loss not in ("logistic", "multinomial"):
        raise AttributeError(f'probabilities need loss="logistic" or "multinomial", got {classifier.loss!r}')
    return True


class RPDClassifier(ClassifierMixin, LinearModel):
    """A linear classifier: min mean loss + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)/2·‖w‖²), with a free intercept.

    For the margin t = ±(w·x + b), `loss` is "hinge", max(0, 1 − t); "squared_hinge", its square; or "logistic",
    log(1 + exp(−t)). These fit more than two classes one against the rest. "multinomial" fits them together, by the
    cross-entropy of softmax(Wx + b), and for two classes is "logistic". The mean is weighted by `sample_weight` times
    `class_weight`, a dict or "balanced". `positive` adds the constraint w ≥ 0. `tol` bounds the relative duality gap;
    it, `max_epochs` and `max_time` go to `solve`. `warm_start` begins at the last fit, `random_state` seeds the order
    of the rows, and `device` is where `fit` runs: by default, where X is.

    With k = 1 for two classes, else their number, a fit sets `classes_`, `coef_` (k, features), `intercept_` (k,),
    `objective_` (k,), its absolute duality gap `gap_` (k,), and the epochs `n_iter_`. "multinomial" has one objective.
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
        positive: bool = False,
    ) -> None:
        self.loss, self.class_weight = loss, class_weight
        self.alpha, self.l1_ratio, self.fit_intercept, self.positive = alpha, l1_ratio, fit_intercept, positive
        self.tol, self.max_epochs, self.max_time = tol, max_epochs, max_time
        self.warm_start, self.random_state, self.device = warm_start, random_state, device

    def _check_loss(self) -> None:
        check_choice("loss", self.loss, LOSSES)

    def _task(self, X: Any, y: np.ndarray, weights: np.ndarray, device: torch.device) -> Task:
        """It sets `classes_`, in which a class without weight stays."""
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        is_softmax = self.loss == "multinomial" and len(classes) > 2
        if len(classes) > 2:
            size, cure = _ARRAYS * X.dtype.itemsize * len(y) * len(classes), "fit fewer samples or classes"
            require_memory(f"a fit of {len(y):,} samples and {len(classes):,} classes", size, device, cure)
        small, is_smooth = None, self.loss != "hinge"
        if is_softmax and device.type == "cpu" and not isinstance(X, torch.Tensor):
            small = for_the_kernels(X, weights, len(classes))
        may_lack = small is None and (is_smooth or device.type == "cpu")
        samples = as_samples(X if small is None else small, codes, weights, self.fit_intercept, may_lack)
        totals = np.bincount(samples.targets, samples.weights, len(classes))
        factors = self._class_factors(classes, totals)
        wanted, is_present = np.flatnonzero(factors), factors * totals > 0
        if len(wanted) < 2 or not is_present.any():
            kept = classes[wanted if is_present.any() else is_present]
            raise ValueError(f"y must have at least 2 classes of positive weight, got {len(kept)} class: {kept}")
        positives, weights = np.arange(len(classes) == 2, len(classes)), samples.weights * factors[samples.targets]
        # Where all labels are alike, the intercept alone drives the loss to 0, and there is nothing to solve.
        is_solved = (is_present[positives] & (is_present.sum() > 1)) | (not self.fit_intercept)
        offsets = ~is_solved * np.where(is_present[positives], CERTAIN, -CERTAIN)
        is_member = samples.targets[:, None] == positives[is_solved]
        samples, self.classes_ = samples._replace(targets=is_member, weights=weights / weights.sum()), classes
        if is_softmax and is_solved.any():
            count = is_member.shape[1]
            A = written_out(samples.A, count) if small is not None else matrix_of(samples, device, True, count)
        else:
            A = matrix_of(samples, device, is_smooth)
        if not is_solved.any():
            return Task(samples, A, fn.Zero(), is_solved, offsets)
        weight = tensor_like(samples.weights, A._tensors()[0])
        if is_softmax:
            loss = fn.CrossEntropy(from_numpy(is_member.argmax(1)).to(device), weight)
            return Task(samples, A, loss, is_solved, offsets, is_joint=True)
        labels = tensor_like(np.where(is_member.T, 1.0, -1.0), weight)
        return Task(samples, A, _BINARY_LOSSES[self.loss](labels, weight), is_solved, offsets)

    def _null_slopes(self, task: Task) -> np.ndarray:
        is_member = task.samples.targets
        share = (
            task.samples.weights @ is_member if self.fit_intercept else 1 / (is_member.shape[1] if task.is_joint else 2)
        )
        # Under the hinge the smaller class has the slopes ±1, and the larger one balances it evenly.
        factor = {"hinge": 1 / np.maximum(share, 1 - share), "squared_hinge": 4}.get(self.loss, 1)
        return factor * (share - is_member)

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

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy."""
        return super().score(X, on_host(y), on_host(sample_weight))

    @available_if(_has_probabilities)
    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`, finite also where that rounds to 0."""
        scores = self.decision_function(X)
        if scores.ndim == 2 and self.loss == "multinomial":
            return special.log_softmax(scores, axis=1)
        scores = np.column_stack([-scores, scores]) if scores.ndim == 1 else scores
        return special.log_softmax(special.log_expit(scores), axis=1)

    @available_if(_has_probabilities)
    def predict_proba(self, X: Any) -> np.ndarray:
        """(samples, classes): the softmax, or for "logistic" the probabilities against the rest, over their sum."""
        return np.exp(self.predict_log_proba(X))
