"""The scikit-learn estimators, against scikit-learn's own and against Clarabel."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from references import reference_solution
from scipy import sparse
from sklearn import datasets, linear_model, svm
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from solve_helpers import peak_bytes
from versions import logistic_penalty

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd.estimators import RPDClassifier, RPDClassifierCV, RPDRegressor, RPDRegressorCV, _samples, path
from torch_rpd.estimators._samples import as_samples

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")

ROWS, ALPHA = 60, 0.05
C = 1 / (ALPHA * ROWS)
EVERY_LOSS = [RPDClassifier(loss) for loss in ("hinge", "squared_hinge", "logistic")]
EVERY_LOSS += [RPDRegressor(loss) for loss in ("squared", "huber", "quantile", "epsilon_insensitive")]


def data(estimator=None, rows=ROWS, columns=5):
    """Two full columns off centre, others half empty, and targets that suit the estimator."""
    random = np.random.default_rng(0)
    X = random.normal(1, 1, (rows, columns))
    X[:, 2:] *= random.random((rows, columns - 2)) < 0.5
    y = X @ random.normal(size=columns) + random.normal(3, 1, rows)
    return X, (y > np.quantile(y, 0.6)).astype(int) if isinstance(estimator, RPDClassifier) else y


def tuned(estimator, **parameters):
    return clone(estimator).set_params(**{"alpha": ALPHA, **parameters})


def assert_same_model(found, expected, atol):
    assert_allclose(np.ravel(found.coef_), np.ravel(expected.coef_), rtol=0, atol=atol)
    assert_allclose(np.ravel(found.intercept_), np.ravel(expected.intercept_), rtol=0, atol=atol)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(
    "estimator",
    [
        *[RPDClassifier(loss) for loss in ("hinge", "logistic")],
        RPDClassifier("multinomial", alpha=1e-2),
        *[RPDRegressor(loss) for loss in ("squared", "poisson")],
        RPDClassifierCV("logistic", alphas=2, eps=0.03, cv=2),
        RPDRegressorCV(alphas=3, cv=2, l1_ratio=1),
    ],
    ids=repr,
)
def test_scikit_learns_own_checks_pass(estimator):
    results = check_estimator(estimator)
    assert {result["check_name"] for result in results if result["status"] != "passed"} <= {"check_array_api_input"}


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (RPDClassifier(), svm.SVC(kernel="linear", C=C, tol=1e-9)),
        (RPDClassifier("squared_hinge", fit_intercept=False), svm.LinearSVC(C=C, fit_intercept=False, tol=1e-10)),
        (RPDClassifier("logistic"), linear_model.LogisticRegression(C=C, tol=1e-10)),
        (
            RPDClassifier("logistic", class_weight="balanced", l1_ratio=0.5),
            linear_model.LogisticRegression(
                C=C,
                class_weight="balanced",
                solver="saga",
                tol=1e-9,
                max_iter=10**5,
                random_state=0,
                **logistic_penalty(0.5),
            ),
        ),
        (RPDClassifier("multinomial"), linear_model.LogisticRegression(C=C, tol=1e-10)),
        (RPDRegressor(), linear_model.Ridge(1 / C)),
        (RPDRegressor(positive=True), linear_model.Ridge(1 / C, positive=True, tol=1e-12)),
        (RPDRegressor(l1_ratio=1, positive=True), linear_model.Lasso(ALPHA, positive=True, tol=1e-12)),
        (RPDRegressor(l1_ratio=1), linear_model.Lasso(ALPHA, tol=1e-12)),
        (RPDRegressor(l1_ratio=0.3), linear_model.ElasticNet(ALPHA, l1_ratio=0.3, tol=1e-12)),
        (
            RPDRegressor("quantile", quantile=0.77, l1_ratio=1),
            linear_model.QuantileRegressor(quantile=0.77, alpha=ALPHA),
        ),
        (RPDRegressor("epsilon_insensitive", epsilon=0.3), svm.SVR(kernel="linear", C=C, epsilon=0.3, tol=1e-9)),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_the_model_is_that_of_scikit_learn(ours, theirs, layout):
    X, y = data(ours)
    assert_same_model(tuned(ours, tol=1e-11).fit(layout(X), y), clone(theirs).fit(X, y), 1e-4)


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("l1_ratio", [0, 0.4, 1])
@pytest.mark.parametrize("estimator", EVERY_LOSS, ids=repr)
def test_the_gap_bounds_the_suboptimality_of_the_stated_objective(estimator, l1_ratio, fit_intercept):
    X, y = data(estimator)
    weights = np.random.default_rng(1).uniform(0.1, 3, ROWS)
    model = tuned(estimator, l1_ratio=l1_ratio, fit_intercept=fit_intercept).fit(X, y, weights)
    weights, alphas = weights / weights.sum(), ALPHA * np.array([1.0] * 5 + [0.0])
    loss = {
        "hinge": lambda: fn.Hinge(2 * y - 1, weights),
        "squared_hinge": lambda: fn.SquaredHinge(2 * y - 1, weights),
        "logistic": lambda: fn.Logistic(2 * y - 1, weights),
        "squared": lambda: fn.SquaredL2(weights, y),
        "huber": lambda: fn.Huber(y, 1.0, weights),
        "quantile": lambda: fn.Pinball(y, 0.5, weights),
        "epsilon_insensitive": lambda: fn.EpsilonInsensitive(y, 0.1, weights),
    }[estimator.loss]()
    A = np.column_stack([X, np.full(ROWS, float(fit_intercept))])
    penalty, x = (
        fn.L1(l1_ratio * alphas) + fn.SquaredL2((1 - l1_ratio) * alphas),
        np.append(model.coef_, model.intercept_),
    )
    objective = (loss(torch.from_numpy(A @ x)) + penalty(torch.from_numpy(x))).item()
    assert_allclose(model.objective_, objective, rtol=1e-10)
    assert objective - reference_solution(rpd.Problem(A, loss, penalty)).objective - 1e-8 <= model.gap_
    assert model.gap_ <= 1e-4 * objective


def test_many_classes_are_fitted_one_against_the_rest():
    X, y = datasets.load_iris(return_X_y=True)
    ours = RPDClassifier("logistic", alpha=1 / len(y), tol=1e-12).fit(X, y)
    theirs = OneVsRestClassifier(linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-12)).fit(X, y)
    assert (ours.coef_.shape, ours.intercept_.shape, ours.gap_.shape) == ((3, 4), (3,), (3,))
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-5)
    assert_array_equal(ours.predict(X), theirs.predict(X))
    assert np.isfinite(ours.predict_log_proba(1e6 * X)).all()
    assert not hasattr(RPDClassifier("hinge"), "predict_proba")


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("estimator", EVERY_LOSS, ids=repr)
def test_integer_weights_are_repeated_rows_and_zero_removes_one(estimator, layout):
    X, y = data(estimator)
    counts = np.random.default_rng(1).integers(0, 4, ROWS)
    X[counts == 0] *= 1e9
    rows = np.random.default_rng(2).permutation(np.repeat(np.arange(ROWS), counts))
    assert_same_model(tuned(estimator).fit(layout(X), y, counts), tuned(estimator).fit(layout(X[rows]), y[rows]), 1e-12)


@pytest.mark.parametrize("estimator", [RPDClassifier("logistic"), RPDRegressor()], ids=repr)
def test_weights_are_repeated_rows_also_where_the_data_is_used_in_place(estimator):
    X, y = data(estimator, 2_000, 40)
    counts, estimator = (
        np.random.default_rng(1).integers(0, 3, len(y)),
        tuned(estimator, fit_intercept=False, tol=1e-12),
    )
    assert_same_model(clone(estimator).fit(X, y, counts), estimator.fit(X.repeat(counts, 0), y.repeat(counts)), 1e-5)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_rows_that_differ_only_below_rounding_of_their_sum_are_not_merged(layout):
    X = layout(np.array([[1e30, 1.0], [1e30, 2.0], [1e30, 2.0]]))
    assert len(as_samples(X, np.array([0.0, 0.0, 1.0]), np.ones(3), False).weights) == 3


def test_class_weights_are_sample_weights():
    X, y = datasets.load_iris(return_X_y=True)
    by_class = RPDClassifier("logistic", class_weight={0: 0, 1: 3, 2: 1}, tol=1e-12).fit(X, y)
    by_sample = RPDClassifier("logistic", tol=1e-12).fit(X, y, np.array([0, 3, 1])[y])
    assert by_class.classes_.tolist() == by_sample.classes_.tolist() == [0, 1, 2]
    assert_same_model(by_class, by_sample, 1e-3)


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_the_intercept_is_not_penalised(l1_ratio):
    (X, labels), y, options = data(RPDClassifier()), data()[1], {"alpha": 1e8, "l1_ratio": l1_ratio, "tol": 1e-10}
    odds = labels.mean() / (1 - labels.mean())
    assert_allclose(RPDClassifier("logistic", **options).fit(X, labels).intercept_, np.log(odds), atol=1e-4)
    assert_allclose(RPDRegressor(**options).fit(X, y).intercept_, y.mean(), atol=1e-4)
    quantile = RPDRegressor("quantile", quantile=0.77, **options).fit(X, y).intercept_
    assert_allclose(quantile, np.quantile(y, 0.77, method="inverted_cdf"), atol=1e-4)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_a_far_origin_and_a_constant_column_change_nothing(layout):
    X, y = data()
    far = np.column_stack([X + [1e6, -1e5, 0, 0, 0], np.full(ROWS, 0.1)])
    model = RPDRegressor(alpha=0, tol=1e-10).fit(layout(far), y + 1e7)
    assert_allclose(model.predict(layout(far)) - 1e7, linear_model.LinearRegression().fit(X, y).predict(X), atol=1e-3)
    assert model.coef_[-1] == 0 and model.n_iter_ < 1_000


@pytest.mark.parametrize("names", [(0, 1), (-1, 1), (False, True), ("ham", "spam"), (2.0, 7.0)])
def test_labels_of_any_kind_and_data_frames(names):
    X, y = data(RPDClassifier())
    frame, expected = pandas.DataFrame(X, columns=list("abcde")), tuned(RPDClassifier()).fit(X, y)
    model = tuned(RPDClassifier()).fit(frame, pandas.Series(np.array(names)[y]))
    assert model.classes_.tolist() == list(names) and model.feature_names_in_.tolist() == list("abcde")
    assert model.predict(frame).tolist() == np.array(names)[expected.predict(X)].tolist()


def test_hinge_itself_refuses_labels_0_and_1_and_names_the_cure():
    with pytest.raises(ValueError, match=r"labels must be -1 or \+1.*2 \* labels - 1"):
        fn.Hinge(np.array([0, 1]))


def test_float32_stays_float32():
    X, y = data()
    model = tuned(RPDRegressor()).fit(X.astype(np.float32), y)
    assert model.coef_.dtype == model.predict(X.astype(np.float32)).dtype == np.float32
    assert_allclose(model.objective_, tuned(RPDRegressor()).fit(X, y).objective_, rtol=2e-4)


@pytest.mark.parametrize("estimator", [RPDClassifier("logistic"), RPDRegressor("huber", l1_ratio=1)], ids=repr)
def test_a_warm_start_saves_epochs_and_survives_new_data(estimator):
    X, y = data(estimator)
    warm = pickle.loads(pickle.dumps(tuned(estimator, warm_start=True, tol=1e-9).fit(X, y)))
    assert warm.set_params(tol=1e-8).fit(X, y).n_iter_ == 0
    cold = tuned(estimator, alpha=1.001 * ALPHA, tol=1e-8).fit(X, y)
    assert warm.set_params(alpha=1.001 * ALPHA).fit(X, y).n_iter_ < cold.n_iter_
    for other in ((X[:40], y[:40]), (X[:, :3], y)):
        assert_same_model(warm.fit(*other), clone(cold).fit(*other), 1e-3)


def test_the_random_state_decides_the_order_of_the_rows():
    first, again, other = [tuned(RPDRegressor(), random_state=seed).fit(*data()).coef_ for seed in (1, 1, 2)]
    assert (first == again).all() and (first != other).any()


def test_a_fit_that_stops_early_warns_in_scikit_learns_way():
    with pytest.warns(ConvergenceWarning, match=r"did not converge \(max_epochs\).*Raise max_epochs") as caught:
        model = RPDClassifier(max_epochs=2).fit(*datasets.load_iris(return_X_y=True))
    assert [warning.filename for warning in caught] == [__file__]
    assert model.n_iter_ <= 2 and (model.gap_ > 1e-4 * model.objective_).any()


@pytest.mark.parametrize(
    ("estimator", "load", "least"),
    [(RPDClassifier(), datasets.load_wine, 0.95), (RPDRegressor("huber", delta=50), datasets.load_diabetes, 0.45)],
)
def test_a_grid_search_over_a_pipeline_finds_a_good_alpha(estimator, load, least):
    grid = {f"{type(estimator).__name__.lower()}__alpha": [1e3, 1e-2]}
    search = GridSearchCV(make_pipeline(StandardScaler(), estimator), grid, cv=3, error_score="raise")
    assert search.fit(*load(return_X_y=True)).best_estimator_[-1].alpha == 1e-2 and search.best_score_ > least


@pytest.mark.parametrize("fit_intercept", [False, True])
def test_sparse_data_is_neither_densified_nor_changed(fit_intercept):
    X = sparse.random_array((2_000, 40_000), density=1e-3, format="csr", rng=0)
    y, kept, model = np.arange(2_000) % 2, X.copy(), RPDClassifier(alpha=1e-3, fit_intercept=fit_intercept)
    clone(model).fit(X, y)  # loading a kernel takes memory too
    score, peak = peak_bytes(lambda: model.fit(X, y).score(X, y))
    assert score > 0.95 and peak < 8 * 2_000 * 40_000 / 20 and not (kept != X).nnz


@pytest.mark.parametrize("fit_intercept", [False, True])
def test_memory_mapped_data_is_not_copied(fit_intercept, tmp_path):
    X, y = data(None, 3_000, 600)
    np.save(tmp_path / "X.npy", X)
    model = RPDRegressor(alpha=10, fit_intercept=fit_intercept)
    expected = clone(model).fit(X, y)
    _, peak = peak_bytes(lambda: model.fit(np.load(tmp_path / "X.npy", mmap_mode="r"), y))
    assert peak < 0.25 * X.nbytes
    assert_same_model(model, expected, 1e-12)


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_intercept_on_data_in_place_gives_the_fit_of_a_centred_copy(is_sparse, dtype, monkeypatch):
    random = np.random.default_rng(0)
    X = random.normal(size=(400, 12)) * (random.random((400, 12)) < 0.3)
    X[:, 3], X[:, 4] = 1e4 + random.normal(size=400), 0.1
    y, weights = X[:, :4] @ [1, -2, 0.5, 1] - 1e4 + random.normal(size=400), random.integers(3, size=400)
    X = sparse.csr_array(X.astype(dtype)) if is_sparse else X.astype(dtype)

    def objectives():
        models = RPDRegressor(alpha=0.01, tol=1e-5), RPDClassifier("logistic", alpha=0.01, l1_ratio=1, tol=1e-5)
        found = [model.fit(X, target, weights) for model, target in zip(models, (y, np.digitize(y, [-1, 1])))]
        along = path(X, y, alphas=3, fit_intercept=True, tol=1e-5)
        return np.hstack([*[model.objective_ for model in found], along.objectives.ravel()]), found[0].predict(X)

    copied, predicted = objectives()
    monkeypatch.setattr(_samples, "_MOST_COPIED", 0)
    in_place, other = objectives()
    assert_allclose(in_place, copied, rtol=3e-5)
    assert_allclose(other, predicted, atol=0.05)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (RPDClassifier("log"), "loss must be one of 'hinge', 'squared_hinge', 'logistic', 'multinomial', got 'log'"),
        (RPDClassifier(alpha=-1), "alpha must be finite and at least 0, got -1"),
        (RPDClassifier(alpha="1"), "alpha must be a number, got '1'"),
        (RPDClassifier(l1_ratio=2), "l1_ratio must be between 0 and 1, got 2"),
        (RPDClassifier(class_weight={0: -1}), "class_weight's values must be finite and at least 0"),
        (RPDClassifier(class_weight="even"), "class_weight.*balanced.*even"),
        (RPDClassifier(class_weight={0: 0}), "at least 2 classes of positive weight, got 1"),
        (RPDRegressor("hinge"), "loss must be one of 'squared'"),
        (RPDRegressor(quantile=90), "quantile must be between 0 and 1, got 90"),
        (RPDRegressor(delta=0), "delta must be positive"),
        (RPDRegressor(epsilon=np.nan), "epsilon must be finite and at least 0, got nan"),
        (RPDRegressor(positive="yes"), "positive must be one of True, False"),
        (RPDRegressor(tol=0), "tol must be positive"),
        (RPDRegressor(fit_intercept="no"), "fit_intercept must be one of True, False"),
        (RPDRegressor(device="abacus"), "device must be one that torch can use here, got 'abacus'"),
    ],
)
def test_a_bad_parameter_is_refused_by_name(estimator, message):
    with pytest.raises((TypeError, ValueError), match=message):
        estimator.fit(*data(estimator))


def test_bad_data_is_refused_by_name():
    X, y = data()
    broken, is_row_3 = sparse.csr_array(X), np.arange(ROWS) == 3
    broken.indices[0] = 5
    for arguments, message in [
        ((np.where(is_row_3[:, None], np.nan, X), y), "X contains NaN"),
        ((X, np.where(is_row_3, np.inf, y)), "y contains infinity"),
        ((X, y[1:]), r"inconsistent numbers of samples: \[60, 59\]"),
        ((broken, y), r"X's sparse indices must lie in 0\.\.4"),
        ((X, y, np.ones(3)), r"sample_weight must have shape \(60,\).*got \(3,\)"),
        ((X, y, np.where(is_row_3, -2, 1)), r"sample_weight must be at least 0, got -2 at index \(3,\)"),
        ((X, y, np.where(is_row_3, np.nan, 1)), "sample_weight contains NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            RPDRegressor().fit(*arguments)


def test_a_device_fits_the_same_model(device):
    X, y = data()
    for given in (X, sparse.csr_array(X)):
        model = tuned(RPDRegressor(), device=device, tol=1e-10).fit(given, y)
        assert_same_model(model, linear_model.Ridge(1 / C).fit(X, y), 1e-4)


def test_scikit_learn_is_imported_only_on_demand_and_its_absence_names_the_cure():
    script = """
import sys, torch_rpd as rpd
assert "sklearn" not in sys.modules and not hasattr(rpd, "estimator")
sys.modules["sklearn"] = None
try:
    from torch_rpd import estimators
except ImportError as error:
    print(error)
del sys.modules["sklearn"]
print(rpd.estimators.RPDRegressor())
"""
    result = subprocess.run(
        [sys.executable, "-c", script], cwd=Path(__file__).parents[2], capture_output=True, text=True
    )
    assert 'pip install "scikit-learn' in result.stdout and "RPDRegressor()" in result.stdout, result.stderr
