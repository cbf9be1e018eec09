"""Multinomial and Poisson models, several targets, positive coefficients, and tensors as data."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse
from sklearn import datasets, linear_model, metrics
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import BaggingClassifier, BaggingRegressor
from sklearn.exceptions import DataConversionWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from versions import logistic_penalty

from tests.estimators.test_estimators import ALPHA, ROWS, C, assert_same_model, data
from torch_rpd.estimators import RPDClassifier, RPDClassifierCV, RPDRegressor, RPDRegressorCV, _inputs, _logits

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")

WEIGHTS = np.random.default_rng(1).integers(1, 4, ROWS)


def four_classes():
    X, y = data()
    return X, np.digitize(y + 2 * X[:, 3], np.quantile(y, [0.2, 0.5, 0.9]))


def counts(targets=()):
    X = data()[0]
    random = np.random.default_rng(2)
    return X, random.poisson(np.exp(1 + X @ random.normal(0, 0.3, (5, *targets))))


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("l1_ratio", [0, 0.7])
def test_multinomial_is_scikit_learns_logistic_regression(l1_ratio, fit_intercept, layout):
    (X, y), options = four_classes(), {"l1_ratio": l1_ratio, "fit_intercept": fit_intercept}
    ours = RPDClassifier("multinomial", alpha=ALPHA, tol=1e-13, **options).fit(layout(X), y, WEIGHTS)
    theirs = linear_model.LogisticRegression(C=C * ROWS / WEIGHTS.sum(), tol=1e-11, max_iter=10**5, **options)
    theirs.set_params(
        solver="saga" if l1_ratio else "newton-cg", random_state=0, **logistic_penalty(l1_ratio) if l1_ratio else {}
    )
    theirs.fit(X.repeat(WEIGHTS, 0), y.repeat(WEIGHTS))
    assert_same_model(ours, theirs, 1e-6)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-6)
    penalty = ALPHA * (l1_ratio * abs(theirs.coef_).sum() + (1 - l1_ratio) / 2 * (theirs.coef_**2).sum())
    assert_allclose(ours.objective_, [metrics.log_loss(y, theirs.predict_proba(X), sample_weight=WEIGHTS) + penalty])


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_multinomial_on_data_too_large_to_repeat_for_each_class(layout, monkeypatch):
    (X, y), model = four_classes(), RPDClassifier("multinomial", alpha=ALPHA)
    optimum = clone(model).set_params(tol=1e-11).fit(X, y).objective_
    monkeypatch.setattr(_logits, "_MOST_NONZEROS", 0)
    monkeypatch.delattr(_logits, "_Kronecker")
    assert_allclose(model.fit(layout(X), y).objective_, optimum, rtol=1e-4)
    assert model.n_iter_ <= 100


def test_multinomial_on_digits_has_a_budget_of_epochs():
    X, y = datasets.load_digits(return_X_y=True)
    assert RPDClassifier("multinomial", alpha=1 / len(y)).fit(X / 16, y).n_iter_ <= 80


def test_multinomial_centres_columns_that_are_nearly_full():
    X, y = datasets.make_classification(1000, 10, n_informative=6, n_classes=4, random_state=0)
    X = np.column_stack([X, np.random.default_rng(0).random((1000, 30)) < 0.99])
    assert RPDClassifier("multinomial", alpha=1e-3).fit(X, y).n_iter_ <= 40


def test_a_class_without_weight_has_probability_0_in_a_multinomial_fit():
    (X, y), model = four_classes(), RPDClassifier("multinomial", alpha=ALPHA, tol=1e-11, warm_start=True)
    expected = clone(model).fit(X[y != 1], y[y != 1]).predict_proba(X)
    assert_allclose(model.fit(X, y, y != 1).predict_proba(X), np.insert(expected, 1, 0, 1), atol=1e-7)
    assert_same_model(model.fit(X, y), clone(model).fit(X, y), 1e-5)
    assert model.set_params(tol=1e-9).fit(X, y).n_iter_ == 0
    assert_array_equal(model.fit(X, y, y == 2).predict_proba(X[:1]), [[0, 0, 1, 0]])


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(("fit_intercept", "scale"), [(False, 1), (True, 1), (True, 1e-3), (True, 1e6)])
def test_poisson_is_scikit_learns(fit_intercept, scale, layout):
    (X, y), options = counts(), {"alpha": ALPHA, "fit_intercept": fit_intercept, "tol": 1e-12}
    ours = RPDRegressor("poisson", **options).fit(layout(X), scale * y, WEIGHTS)
    theirs = linear_model.PoissonRegressor(solver="newton-cholesky", **options)
    theirs.set_params(tol=1e-11 * scale).fit(X, scale * y, WEIGHTS)
    assert_same_model(ours, theirs, 1e-6)
    assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-5)
    deviance = metrics.mean_poisson_deviance(scale * y, theirs.predict(X), sample_weight=WEIGHTS)
    assert_allclose(ours.objective_, deviance / 2 + ALPHA / 2 * theirs.coef_ @ theirs.coef_)


def test_poisson_refuses_negative_counts_and_predicts_0_for_zeros():
    X, y = counts([2])
    with pytest.raises(ValueError, match='y must be at least 0 for loss="poisson", got -1'):
        RPDRegressor("poisson").fit(X, -np.ones(ROWS))
    assert not RPDRegressor("poisson").fit(X, 0 * y[:, 0]).predict(X).any()
    assert RPDRegressor("poisson").fit(X, y * [0, 1]).predict(X).any(0).tolist() == [False, True]


@pytest.mark.parametrize("loss", ["squared", "huber", "poisson"])
def test_several_targets_are_so_many_models(loss):
    (X, y), model = counts([3]), RPDRegressor(loss, alpha=ALPHA, l1_ratio=0.5, tol=1e-11, warm_start=True)
    X[1], y[1, :2] = X[0], y[0, :2]  # these two samples differ only in the last target
    singles = [clone(model).fit(X, column, WEIGHTS) for column in y.T]
    model.fit(X, y, WEIGHTS)
    for name in ("coef_", "intercept_", "objective_"):
        assert_allclose(getattr(model, name), [getattr(single, name) for single in singles], atol=1e-5)
    assert model.predict(X).shape == (ROWS, 3) and model.set_params(tol=1e-9).fit(X, y, WEIGHTS).n_iter_ == 0
    with pytest.warns(DataConversionWarning):
        assert model.fit(X, y[:, :1]).predict(X).shape == (ROWS,)


def test_positive_without_a_penalty_is_nonnegative_least_squares_and_leaves_the_intercept_free():
    X, y = data()
    model = RPDRegressor(alpha=0, positive=True, tol=1e-10).fit(X, y - 100)
    assert_allclose(model.coef_, optimize.nnls(X - X.mean(0), y - y.mean())[0], atol=1e-6)
    assert model.coef_.min() == 0 and model.intercept_ < -90


@pytest.mark.parametrize("loss", ["hinge", "multinomial"])
def test_a_classifier_can_be_positive(loss):
    model = RPDClassifier(loss, alpha=ALPHA, positive=True).fit(*four_classes())
    assert model.coef_.min() == 0 < model.coef_.max() and model.intercept_.min() < 0


@pytest.mark.parametrize(
    "model",
    [RPDClassifier("multinomial", alpha=0.01), RPDClassifierCV("multinomial", alphas=[1, 0.01], cv=2)],
    ids=repr,
)
def test_classifiers_work_in_pipelines_searches_bagging_and_calibration(model):
    X, y = datasets.load_wine(return_X_y=True)
    for whole in (
        GridSearchCV(model, {"l1_ratio": [0, 1]}, cv=2, scoring="neg_log_loss", error_score="raise"),
        BaggingClassifier(model, 3, random_state=0),
        CalibratedClassifierCV(model, cv=2),
    ):
        assert metrics.log_loss(y, make_pipeline(StandardScaler(), whole).fit(X, y).predict_proba(X)) < 0.25


@pytest.mark.parametrize(
    "model",
    [RPDRegressor("poisson", alpha=0.01, tol=1e-9), RPDRegressorCV("poisson", alphas=[1e4, 0.01], cv=2, tol=1e-9)],
    ids=repr,
)
def test_regressors_work_in_pipelines_searches_and_bagging(model):
    X, y = counts()
    for wrap in (
        lambda inner: GridSearchCV(inner, {"fit_intercept": [False, True]}, cv=2, scoring="neg_mean_poisson_deviance"),
        lambda inner: BaggingRegressor(inner, 5, random_state=0),
    ):
        inners = model, linear_model.PoissonRegressor(alpha=0.01, tol=1e-7)
        assert_allclose(*[make_pipeline(StandardScaler(), wrap(inner)).fit(X, y).predict(X) for inner in inners], 1e-3)


@pytest.mark.parametrize("form", [torch.Tensor.requires_grad_, torch.Tensor.to_sparse, torch.Tensor.to_sparse_csr])
@pytest.mark.filterwarnings("ignore:Sparse")
def test_tensors_give_the_model_of_arrays(form, device):
    (X, y), model = data(), RPDRegressor(alpha=ALPHA, tol=1e-10)
    tensors = [torch.tensor(part, device=device) for part in (X, y, WEIGHTS)]
    tensors[0], expected = form(tensors[0]), clone(model).fit(X, y, WEIGHTS)
    assert_same_model(model.fit(*tensors), expected, 1e-4)
    assert_allclose(model.score(*tensors), expected.score(X, y, WEIGHTS), rtol=1e-4)


@pytest.fixture
def as_on_a_device(monkeypatch):
    """A CPU tensor stays a tensor, as one on a GPU does."""
    monkeypatch.setattr(_inputs, "_is_host", lambda device: False)


@pytest.mark.parametrize(
    "model",
    [RPDClassifier("multinomial", alpha=ALPHA), RPDRegressorCV(alphas=3, cv=2, l1_ratio=1, fit_intercept=False)],
    ids=repr,
)
def test_data_on_a_device_is_fitted_there_and_not_changed(model, as_on_a_device, device):
    (X, y), weights = four_classes(), WEIGHTS - 1
    tensors, expected = [torch.tensor(part, device=device) for part in (X, y, weights)], clone(model).fit(X, y, weights)
    assert_allclose(model.fit(*tensors).objective_, expected.objective_, rtol=2e-4)
    assert_allclose(model.predict(tensors[0]), model.predict(X))
    assert_array_equal(tensors[0].cpu(), X)


def test_bad_data_on_a_device_is_refused_by_name(as_on_a_device, device):
    X, y = (torch.tensor(part, device=device) for part in data())
    for arguments, message in [
        ((X.log(), y), "X contains NaN or infinity"),
        ((X[0], y), r"X must have shape \(samples, features\).*got \(5,\)"),
        ((X, y[1:]), r"inconsistent numbers of samples: \[60, 59\]"),
        ((X, y.abs() / 0), "y contains infinity"),
        ((X, None), "requires y to be passed"),
    ]:
        with pytest.raises(ValueError, match=message):
            RPDRegressor().fit(*arguments)
    with pytest.raises(ValueError, match="X has 4 features, but RPDRegressor is expecting 5"):
        RPDRegressor().fit(X, y).predict(X[:, 1:])
