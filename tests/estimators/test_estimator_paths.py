"""Regularisation paths, and the choice of alpha by cross-validation."""

import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from versions import alpha_count

from tests.estimators.test_estimator_models import WEIGHTS, counts, four_classes
from tests.estimators.test_estimators import ROWS, assert_same_model, data
from torch_rpd.estimators import RPDClassifier, RPDClassifierCV, RPDRegressor, RPDRegressorCV, _base, path

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")

LOSSES = dict.fromkeys(["hinge", "squared_hinge", "logistic", "multinomial"], RPDClassifier)
LOSSES |= dict.fromkeys(["squared", "huber", "quantile", "epsilon_insensitive", "poisson"], RPDRegressor)


@pytest.fixture
def shapes(monkeypatch):
    """Of A, in each call of the solver."""
    seen, solver = [], _base.run_solver
    monkeypatch.setattr(_base, "run_solver", lambda p, *a, **k: seen.append(p.A.shape) or solver(p, *a, **k))
    return seen


@pytest.mark.parametrize("layout", [np.asarray, sparse.csc_matrix])
@pytest.mark.parametrize("columns", [5, 100])
@pytest.mark.parametrize("options", [{"l1_ratio": 1}, {"l1_ratio": 0.5}], ids=str)
def test_the_path_is_that_of_scikit_learn(options, columns, layout):
    (X, y), options = data(columns=columns), {"eps": 0.01, **options}
    alphas, coefs, gaps = path(layout(X), y, alphas=12, tol=1e-11, **options)
    expected = linear_model.enet_path(X, y, tol=1e-13, max_iter=10**5, **alpha_count(12), **options)
    assert_allclose(alphas, expected[0])
    assert_allclose(coefs, expected[1], atol=1e-5)
    assert gaps.shape == (12,)


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_path_begins_where_the_coefficients_leave_0_and_holds_the_single_fits(loss, fit_intercept):
    X, y = counts([2]) if loss == "poisson" else four_classes() if LOSSES[loss] is RPDClassifier else data()
    options = {"loss": loss, "l1_ratio": 0.8, "fit_intercept": fit_intercept}
    found = path(X, y, alphas=3, eps=0.1, sample_weight=WEIGHTS, **options)
    assert found.coefs[..., 1].any()
    above, at = (LOSSES[loss](alpha=k * found.alphas[0], tol=1e-9, **options).fit(X, y, WEIGHTS) for k in (1.001, 0.99))
    assert abs(above.coef_).max() < 1e-7
    # Tied samples leave the hinge's slopes open, and then the first alpha is only an upper bound.
    assert abs(at.coef_).max() > 1e-5 or (loss == "hinge" and fit_intercept)
    last = LOSSES[loss](alpha=found.alphas[-1], tol=1e-9, **options).fit(X, y, WEIGHTS)
    assert_allclose(found.objectives[..., -1], last.objective_, rtol=1e-4)
    assert found.coefs.shape == (*last.coef_.shape, 3) and found.intercepts.shape == (*last.intercept_.shape, 3)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_tall_least_squares_reads_its_data_once_for_a_whole_path(layout, shapes):
    X, y = data(rows=2000, columns=8)
    X, y = np.column_stack([X, X[:, 0] + X[:, 3], 0 * y]), np.column_stack([y, y * y])
    weights, options = np.linspace(0, 1, 2000), {"fit_intercept": True, "positive": True}
    found = path(layout(X), y, alphas=20, eps=0.01, sample_weight=weights, **options)
    assert shapes == [(12, 11)] * 4 and found.epochs.sum() <= 400
    for k in (5, 19):
        residuals = y - X @ found.coefs[..., k].T - found.intercepts[:, k]
        objective = weights @ residuals**2 / 2000 + found.alphas[k] * found.coefs[..., k].sum(1)
        exact = RPDRegressor(alpha=found.alphas[k], l1_ratio=1, tol=1e-11, **options).fit(X, y, weights)
        assert_allclose(found.objectives[:, k], objective, rtol=1e-9)
        assert (objective - exact.objective_ <= found.gaps[:, k]).all()


def test_the_gram_matrix_is_not_trusted_where_its_rounding_would_show(shapes):
    X = data(rows=200)[0]
    found = path(X, X @ np.arange(5.0) + 1e-7 * np.sin(np.arange(200)), alphas=[0])
    assert shapes == [X.shape] and found.objectives[0] == pytest.approx(1e-14 / 4, rel=0.1, abs=0)


@pytest.mark.parametrize("weights", [None, np.arange(500) % 5], ids=["all", "some held out"])
def test_a_wide_lasso_path_has_a_budget_of_epochs(weights):
    X, y = sparse.random_array((500, 15_000), density=0.01, format="csr", rng=0), np.sign(np.sin(np.arange(500) + 0.5))
    assert path(X, y, alphas=10, eps=0.01, sample_weight=weights).epochs.sum() <= 150


def test_warm_starts_save_epochs():
    (X, y), options = data(RPDClassifier(), 1000, 60), {"loss": "logistic", "l1_ratio": 1, "fit_intercept": True}
    found = path(X, y, alphas=np.geomspace(2e-3, 1e-3, 30), **options)
    assert found.epochs[10:].mean() < 0.7 * RPDClassifier(alpha=found.alphas[20], **options).fit(X, y).n_iter_


def test_lasso_cv_is_scikit_learns():
    X, y = data(columns=12)
    ours = RPDRegressorCV(l1_ratio=1, tol=1e-10, alphas=15, cv=4).fit(X, y, WEIGHTS)
    theirs = linear_model.LassoCV(tol=1e-12, cv=4, **alpha_count(15)).fit(X, y, WEIGHTS)
    assert_allclose(ours.alphas_, theirs.alphas_)
    assert_allclose(-2 * ours.scores_, theirs.mse_path_, rtol=1e-4)
    assert ours.alpha_ == pytest.approx(theirs.alpha_)
    assert_same_model(ours, theirs, 1e-5)


@pytest.mark.parametrize(
    ("ours", "single", "load", "scoring"),
    [
        (RPDClassifierCV("multinomial"), RPDClassifier("multinomial"), four_classes, "accuracy"),
        (RPDClassifierCV("logistic", scoring="neg_log_loss"), RPDClassifier("logistic"), four_classes, "neg_log_loss"),
        (RPDRegressorCV(scoring="r2", n_jobs=2), RPDRegressor(), lambda: counts([2]), "r2"),
    ],
    ids=["multinomial", "logistic", "targets"],
)
def test_cross_validation_is_a_grid_search(ours, single, load, scoring):
    (X, y), groups, options = load(), np.arange(ROWS) % 7, {"tol": 1e-10}
    X = pandas.DataFrame(X, columns=list("abcde"))
    ours.set_params(alphas=4, eps=0.01, cv=GroupKFold(2), **options).fit(X, y, groups=groups)
    search = GridSearchCV(single.set_params(**options), {"alpha": ours.alphas_}, cv=GroupKFold(2), scoring=scoring)
    assert_allclose(ours.scores_.mean(1), search.fit(X, y, groups=groups).cv_results_["mean_test_score"], atol=1e-4)
    assert ours.alpha_ == search.best_params_["alpha"] and ours.feature_names_in_.tolist() == list("abcde")
    assert_same_model(ours, search.best_estimator_, 1e-5)


@pytest.mark.parametrize("loss", ["squared", "quantile"])
def test_a_ridges_alphas_follow_the_units_of_the_data(loss):
    X, y = data()
    first, scaled = (path(k * X, k * y, loss=loss, l1_ratio=0, alphas=2, eps=0.1, fit_intercept=True) for k in (1, 100))
    assert_allclose(scaled.coefs, first.coefs, atol=0.02)
    assert abs(first.coefs[:, 0]).max() < 0.4 * abs(first.coefs[:, 1]).max()


def test_a_multinomial_path_may_end_without_a_penalty():
    X, y = data()[0], np.arange(ROWS) % 3
    expected = linear_model.LogisticRegression(C=np.inf, fit_intercept=False, tol=1e-10).fit(X, y).coef_
    coef = path(X, y, loss="multinomial", l1_ratio=0, alphas=[1, 0], tol=1e-9).coefs[..., -1]
    assert_allclose(coef - coef.mean(0), expected, atol=1e-4)


def test_a_fold_may_lack_a_class():
    X, y = four_classes()
    model = RPDClassifierCV("multinomial", alphas=[0.1, 1], cv=KFold(4)).fit(X[y.argsort()], np.sort(y))
    assert_array_equal(model.classes_, range(4))
    assert model.alphas_.tolist() == [1, 0.1] and np.isfinite(model.scores_).all()


def test_a_bar_shows_only_on_request(capsys):
    for progress in (False, True):
        path(*data(), alphas=3, progress=progress)
        RPDRegressorCV(alphas=3, cv=2, progress=progress).fit(*data())
        shown = capsys.readouterr().err
        assert ("3/3" in shown and "7/7" in shown) if progress else not shown


def test_fits_that_stop_early_give_one_warning():
    (X, y), options = four_classes(), {"loss": "hinge", "alphas": [1e-3, 1e-4], "max_epochs": 2}
    for call in (lambda: path(X, y, **options), lambda: RPDClassifierCV(cv=2, **options).fit(X, y)):
        with pytest.warns(ConvergenceWarning, match=r"\(max_epochs\): at alpha=.* other fits") as caught:
            call()
        assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alphas": 0}, "alphas must be at least 1"),
        ({"alphas": 0.1}, "alphas must be a count or a non-empty list"),
        ({"alphas": [1, -1]}, "alphas must be finite and at least 0, got -1"),
        ({"eps": 2}, "eps.*must be at most 1"),
        ({"loss": "log"}, "loss must be one of 'squared'"),
        ({"progress": "yes"}, "progress must be one of True, False"),
        ({"alpha": 1}, "alpha"),
    ],
)
def test_a_bad_argument_is_refused_by_name(options, message):
    for call in (lambda: path(*data(), **options), lambda: RPDRegressorCV(**options).fit(*data())):
        with pytest.raises((TypeError, ValueError), match=message):
            call()
