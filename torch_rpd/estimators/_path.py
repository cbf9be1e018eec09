"""The regularisation path."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from .._support.checks import check_choice
from . import _classifier, _regressor
from ._alphas import choose_alphas, fit_each
from ._base import LinearModel, warn_of_failures


@dataclasses.dataclass(frozen=True, eq=False)
class Path:
    """An estimator's fitted attributes, each with a last dimension for the alphas. `classes` is None in a regression.

    It unpacks to `alphas, coefs, gaps`, as the result of scikit-learn's `lasso_path` does.
    """

    alphas: np.ndarray
    coefs: np.ndarray
    intercepts: np.ndarray
    objectives: np.ndarray
    gaps: np.ndarray
    epochs: np.ndarray
    classes: np.ndarray | None

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.alphas, self.coefs, self.gaps))

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index]


def path(
    X: Any,
    y: Any,
    *,
    loss: str = "squared",
    l1_ratio: float = 1.0,
    alphas: Any = 100,
    eps: float = 1e-3,
    fit_intercept: bool = False,
    sample_weight: Any = None,
    progress: bool = False,
    **parameters: Any,
) -> Path:
    """Fit `RPDRegressor` or `RPDClassifier`, whichever has this `loss`, from the largest alpha down with warm starts.

    `alphas` is a list, or a count of values from the least alpha at which w = 0 down to `eps` times that. `parameters`
    go to the estimator, and `progress` shows a bar. The defaults are those of scikit-learn's `lasso_path`.

    The result unpacks to `alphas`, `coefs` (..., features, alphas) and the absolute duality `gaps`. It has these as
    attributes too, and `intercepts`, `objectives`, `epochs` and `classes`.
    """
    check_choice("loss", loss, _regressor.LOSSES + _classifier.LOSSES)
    check_choice("progress", progress, (True, False))
    for name in parameters.keys() & {"alpha", "warm_start"}:
        raise TypeError(f"path takes no {name}: it fits each of `alphas`, and starts warm by itself")
    kind = _regressor.RPDRegressor if loss in _regressor.LOSSES else _classifier.RPDClassifier
    model: LinearModel = kind(loss, l1_ratio=l1_ratio, fit_intercept=fit_intercept, **parameters)
    task = model._task(*model._checked(X, y, sample_weight))
    alphas, attributes, failures = choose_alphas(model, task, alphas, eps), [], []
    with tqdm(total=len(alphas), desc="path", unit=" fits", disable=not progress) as bar:
        for fit in fit_each(model, task, alphas, bar):
            model._store(fit)
            attributes.append((model.coef_, model.intercept_, model.objective_, model.gap_, model.n_iter_))
            failures.append(fit.failure)
    warn_of_failures("path", failures)
    coefs, intercepts, objectives, gaps, epochs = (np.moveaxis(np.array(values), 0, -1) for values in zip(*attributes))
    return Path(alphas, coefs, intercepts, objectives, gaps, epochs, getattr(model, "classes_", None))
