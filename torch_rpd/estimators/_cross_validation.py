"""Estimators that choose alpha by cross-validation."""

import copy
import numbers
from typing import Any, Self

import numpy as np
import torch
from joblib import Parallel, delayed
from sklearn.base import clone, is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils import _safe_indexing
from torch import Tensor
from tqdm.auto import tqdm

from .._problem.solution import DEFAULT_TOL
from .._support.checks import check_choice
from .._support.tensors import from_numpy
from ._alphas import choose_alphas, fit_each, spread_of_units, warn_of_an_end
from ._base import LinearModel, warn_of_failures
from ._classifier import RPDClassifier
from ._inputs import on_host
from ._regressor import RPDRegressor
from ._scoring import requests_of, routed, scorer_arguments, with_labels
from ._task import tensor_like


def _of_rows(value: Any, rows: np.ndarray, count: int) -> Any:
    """Metadata with an entry for each of `count` samples is cut to these rows."""
    return _safe_indexing(value, rows) if np.shape(value)[:1] == (count,) else value


class _CrossValidated(LinearModel):
    alphas: Any
    eps: float
    cv: Any
    scoring: Any
    n_jobs: int | None
    progress: bool

    def _default_score(self, X: Any, y: np.ndarray, sample_weight: np.ndarray | None = None) -> float:
        raise NotImplementedError

    def _requested(self) -> set[str]:
        """The metadata that the splitter and the scorer ask for, where routing is enabled."""
        names = [*requests_of(self.cv, "split").values(), *requests_of(self.scoring, "score").values()]
        return {name for name in names if name is not None}

    def get_metadata_routing(self) -> Any:
        """`fit` also requests what `cv` and `scoring` do. `sample_weight` needs its own request."""
        routing = super().get_metadata_routing()
        for name in self._requested() - {"sample_weight"}:
            if routing.fit.requests.get(name) is None:
                routing.fit.add_request(param=name, alias=True)
        return routing

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, **params: Any) -> Self:
        """Score a path on each fold, and fit all data at the best alpha.

        `groups` goes to the splitter. With metadata routing, `params` go to the splitter or scorer that requests them.
        """
        check_choice("progress", self.progress, (True, False))
        if not (self.scoring is None or isinstance(self.scoring, str) or callable(self.scoring)):
            raise TypeError(f"scoring must be None, the name of one score or a callable, got {self.scoring!r}")
        for name in params.keys() - self._requested():
            raise TypeError(f"fit got {name}, which neither cv nor scoring requests by metadata routing")
        scorer = type(self)._default_score if self.scoring is None else check_scoring(self, self.scoring)
        X, y, weights, device = self._checked(X, y, sample_weight)
        task, is_given = self._task(X, y, weights, device), not isinstance(self.alphas, numbers.Integral)
        spread = 1.0 if is_given else spread_of_units(X, weights, self.fit_intercept)
        alphas = choose_alphas(self, task, self.alphas, self.eps, spread)
        given = {"sample_weight": None if sample_weight is None else weights, "groups": groups, **params}
        given = {name: on_host(value) for name, value in given.items()}
        folds, arguments = self._folds(X, y, weights, given), scorer_arguments(scorer, given)
        scorer, template = with_labels(scorer, getattr(self, "classes_", None)), copy.copy(self)
        template.cv = template.scoring = None  # a generator of folds cannot be cloned
        failures: list[str] = []

        def score_fold(train: np.ndarray, test: np.ndarray) -> list[float]:
            # Weights of 0 hold samples out, and keep every class in every fold.
            model, scores = clone(template), []
            own = model._task(X, y, weights * np.bincount(train, minlength=len(y)), device)
            test = test if "sample_weight" in arguments else test[weights[test] > 0]
            X_test = X[from_numpy(test).to(device) if isinstance(X, Tensor) else test]
            held_out = {name: _of_rows(value, test, len(y)) for name, value in arguments.items()}
            for fit in fit_each(model, own, alphas, bar):
                model._store(fit)
                scores.append(scorer(model, X_test, y[test], **held_out))
                failures.append(fit.failure)
            return scores

        total = len(folds) * len(alphas) + 1
        with tqdm(total=total, desc=type(self).__name__, unit=" fits", disable=not self.progress) as bar:
            run = Parallel(self.n_jobs, require="sharedmem")  # the kernels release the GIL
            scores = np.array(run(delayed(score_fold)(*fold) for fold in folds), float).T
            if np.isnan(scores.mean(1)).all():
                raise ValueError("scoring gave NaN on some fold for every alpha; use other folds or another score")
            best = np.nanargmax(scores.mean(1))
            (fit,) = self._solve(task, alphas[best : best + 1], None)
            bar.update()
        self.alpha_, self.alphas_, self.scores_ = float(alphas[best]), alphas, scores
        self._store(fit)
        warn_of_failures(type(self).__name__, [*failures, fit.failure])
        if not any(failures):
            warn_of_an_end(self, alphas, scores.mean(1), int(best), is_given)
        return self

    def _folds(self, X: Any, y: np.ndarray, weights: np.ndarray, given: dict) -> list[tuple[np.ndarray, np.ndarray]]:
        """Row numbers. A fold with no weight on one of its sides says nothing, and is left out."""
        rows, splitter = np.arange(len(y)), check_cv(self.cv, y, classifier=is_classifier(self))
        arguments = routed({"groups": "groups", **requests_of(splitter, "split")}, given)
        splits = splitter.split(
            rows[:, None] if isinstance(X, Tensor) else X, y, arguments.pop("groups", None), **arguments
        )
        folds = [(rows[train], rows[test]) for train, test in splits if weights[train].any() and weights[test].any()]
        if not folds:
            raise ValueError("cv must give a fold with samples of positive weight both to train and to test on")
        return folds


class RPDClassifierCV(_CrossValidated, RPDClassifier):
    """`RPDClassifier` at the alpha with the best mean score over the folds of `cv`; of equally good ones, the largest.

    `alphas` and `eps` are as in `path`, but the grid reaches further down if the columns differ in their units. A best
    alpha at its end gives a warning. `cv` and `scoring` are as in scikit-learn, by default five stratified folds and
    the accuracy. `n_jobs` threads share the folds, and `progress` shows a bar.

    A fit also sets `alpha_`, the falling `alphas_`, and `scores_` (alphas, folds).
    """

    def __init__(
        self,
        loss: str = "hinge",
        *,
        alphas: Any = 20,
        eps: float = 1e-3,
        cv: Any = None,
        scoring: Any = None,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        positive: bool = False,
        tol: float = DEFAULT_TOL,
        class_weight: Any = None,
        max_epochs: int | None = None,
        max_time: float | None = None,
        random_state: Any = None,
        device: Any = None,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> None:
        self.loss, self.class_weight = loss, class_weight
        self.alphas, self.eps, self.cv, self.scoring = alphas, eps, cv, scoring
        self.l1_ratio, self.fit_intercept, self.positive = l1_ratio, fit_intercept, positive
        self.tol, self.max_epochs, self.max_time = tol, max_epochs, max_time
        self.random_state, self.device, self.n_jobs, self.progress = random_state, device, n_jobs, progress

    def _default_score(self, X: Any, y: np.ndarray, sample_weight: np.ndarray | None = None) -> float:
        return self.score(X, y, sample_weight)


class RPDRegressorCV(_CrossValidated, RPDRegressor):
    """`RPDRegressor` with alpha chosen as in `RPDClassifierCV`. Several targets share one alpha.

    The default score is minus the mean of `loss` on the held-out samples.
    """

    def __init__(
        self,
        loss: str = "squared",
        *,
        alphas: Any = 20,
        eps: float = 1e-3,
        cv: Any = None,
        scoring: Any = None,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        positive: bool = False,
        tol: float = DEFAULT_TOL,
        quantile: float = 0.5,
        delta: float = 1.0,
        epsilon: float = 0.1,
        max_epochs: int | None = None,
        max_time: float | None = None,
        random_state: Any = None,
        device: Any = None,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> None:
        self.loss, self.quantile, self.delta, self.epsilon = loss, quantile, delta, epsilon
        self.alphas, self.eps, self.cv, self.scoring = alphas, eps, cv, scoring
        self.l1_ratio, self.fit_intercept, self.positive = l1_ratio, fit_intercept, positive
        self.tol, self.max_epochs, self.max_time = tol, max_epochs, max_time
        self.random_state, self.device, self.n_jobs, self.progress = random_state, device, n_jobs, progress

    def _default_score(self, X: Any, y: np.ndarray, sample_weight: np.ndarray | None = None) -> float:
        weights, prototype = np.ones(len(y)) if sample_weight is None else sample_weight, torch.empty(0).double()
        loss, constants = self._loss(self._targets(y), weights / weights.sum(), prototype)
        values = loss(tensor_like(self._scores(X).reshape(len(y), -1).T, prototype))
        return -float(np.mean(values.numpy() + constants))
