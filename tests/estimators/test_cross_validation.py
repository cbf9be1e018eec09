"""Cross-validation finds the alpha in any units, and keeps scikit-learn's contracts."""

import numpy as np
import pytest
import sklearn
from scipy import sparse
from sklearn.datasets import load_iris
from sklearn.metrics import make_scorer, mean_squared_error
from sklearn.model_selection import GroupKFold, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from torch_rpd.estimators import RPDClassifierCV, RPDRegressorCV

any_alpha = pytest.mark.filterwarnings("ignore:the best alpha")


def columns(unit=1.0):
    random = np.random.default_rng(0)
    X = random.normal(size=(300, 3))
    return X * [unit, 1, 1], X @ [0.2, 1, 1] + 0.3 * random.normal(size=300)


@pytest.mark.parametrize("l1_ratio", [0, 1])
@pytest.mark.parametrize(("unit", "form"), [(1e4, np.asarray), (1e7, sparse.csr_array), (1e-4, np.asarray)])
def test_the_grid_serves_columns_of_any_units(unit, form, l1_ratio):
    X, y = columns(unit)
    assert RPDRegressorCV(l1_ratio=l1_ratio).fit(form(X), y).score(X, y) > 0.95


def test_a_classifier_finds_the_small_columns():
    X, y = columns(1e5)
    assert RPDClassifierCV("logistic").fit(X, y > 0).score(X, y > 0) > 0.9


def test_a_best_alpha_at_an_end_of_the_grid_warns():
    X, y = columns(1e4)
    with pytest.warns(UserWarning, match="end of the grid.*smaller"):
        RPDRegressorCV(alphas=[1e8, 1e5, 1e2]).fit(X, y)
    with pytest.warns(UserWarning, match="end of the grid.*smaller"):
        RPDRegressorCV(eps=0.5).fit(*columns())
    with pytest.warns(UserWarning, match="end of the grid.*larger"):
        RPDRegressorCV(alphas=[1e-2, 1e-3]).fit(columns()[0], np.random.default_rng(5).normal(size=300))


@any_alpha
@pytest.mark.filterwarnings("ignore:The least populated class")
def test_a_fold_may_lack_a_class():
    X, y = (v[:103] for v in load_iris(return_X_y=True))
    model = RPDClassifierCV("multinomial", alphas=3, scoring="neg_log_loss").fit(X, y)
    assert np.isfinite(model.scores_).all()


@any_alpha
def test_folds_may_be_a_generator():
    X, y = columns()
    first, second = (RPDRegressorCV(alphas=3, cv=cv).fit(X, y) for cv in (KFold(3).split(X), 3))
    assert np.array_equal(first.scores_, second.scores_)


@any_alpha
def test_a_scorer_gets_the_weights_that_it_takes_or_requests():
    (X, y), weights = columns(), np.arange(300.0) + 1

    def scores(scoring, **params):
        return RPDRegressorCV(alphas=3, scoring=scoring).fit(X, y, weights, **params).scores_

    with pytest.warns(UserWarning, match="takes no sample_weight"):
        plain = scores(lambda model, X, y: -mean_squared_error(y, model.predict(X)))
    with sklearn.config_context(enable_metadata_routing=True):
        scorer = make_scorer(mean_squared_error, greater_is_better=False)
        assert not np.allclose(scores(scorer), plain)
        assert np.allclose(scores(scorer.set_score_request(sample_weight=False)), plain)
        assert np.allclose(scores(scorer.set_score_request(sample_weight="test"), test=np.ones(300)), plain)
    with pytest.raises(TypeError, match="neither cv nor scoring"):
        scores(None, test=weights)


@any_alpha
def test_groups_pass_a_pipeline():
    (X, y), groups = columns(), np.arange(300) % 7
    search = RPDRegressorCV(alphas=3, cv=GroupKFold(3))
    expected = search.fit(StandardScaler().fit_transform(X), y, groups=groups).scores_
    with sklearn.config_context(enable_metadata_routing=True):
        assert np.allclose(make_pipeline(StandardScaler(), search).fit(X, y, groups=groups)[-1].scores_, expected)
