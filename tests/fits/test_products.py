"""Large fits by matrix products reach independent optima, within budgets of passes over X."""

import collections

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import sparse, special
from sklearn.linear_model import LogisticRegression, Ridge

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd._support import memory
from torch_rpd._torch.fits import backend, blocks
from torch_rpd.estimators import RPDClassifier, RPDRegressor, _logits
from torch_rpd.operators import MatrixProduct

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def embeddings(samples=3000, features=24, classes=8, separation=0.4):
    """Correlated columns with a common offset, sorted by class."""
    random = np.random.default_rng(0)
    labels = np.sort(random.integers(classes, size=samples))
    X = random.normal(size=(samples, features)) + separation * random.normal(size=(classes, features))[labels]
    mixing = np.linalg.qr(random.normal(size=(features, features)))[0] / np.arange(1, features + 1)[:, None]
    return X @ mixing + 0.3 * random.normal(size=features), labels


def objective(model, X, labels, alpha, weights=None):
    logs = special.log_softmax(X @ model.coef_.T.astype(float) + model.intercept_, 1)
    return np.average(-logs[np.arange(len(labels)), labels], weights=weights) + alpha / 2 * (model.coef_**2).sum()


@pytest.fixture
def rows_read(monkeypatch):
    """By the products with X and by the Gram matrices."""
    counts = collections.Counter()

    def count(name, method):
        def counted(block, v):
            counts[name] += block.X.shape[0]
            return method(block, v)

        monkeypatch.setattr(blocks.Block, name, counted)

    for name in ("forward", "adjoint", "gram"):
        count(name, getattr(blocks.Block, name))
    return counts


@pytest.fixture
def any_size(monkeypatch):
    """Small problems take the steps too."""
    monkeypatch.setattr(backend, "_FEWEST_ENTRIES", 0)
    monkeypatch.setattr(_logits, "_MOST_NONZEROS", 0)


@pytest.mark.parametrize(("separation", "alpha", "passes"), [(0.4, 1e-4, 18), (2.0, 1e-6, 60)])
def test_a_probe_has_a_budget_of_passes_and_a_true_gap(separation, alpha, passes, any_size, rows_read):
    X, labels = embeddings(separation=separation)
    weights, X = np.random.default_rng(1).integers(4, size=len(X)), X.astype(np.float32)
    ours = RPDClassifier("multinomial", alpha=alpha).fit(X, labels, weights)
    theirs = LogisticRegression(C=1 / (alpha * weights.sum()), solver="newton-cholesky", tol=1e-12)
    reached, optimum = (
        objective(m, X, labels, alpha, weights) for m in (ours, theirs.fit(X.astype(float), labels, weights))
    )
    assert reached - optimum <= ours.gap_[0] + 1e-6 * optimum <= 1.02e-4 * optimum
    assert 0 < (rows_read["forward"] + rows_read["adjoint"]) / 2 <= passes * len(X)
    assert rows_read["gram"] <= 4 * len(X)


@pytest.mark.parametrize(
    ("options", "layout"),
    [
        ({"l1_ratio": 1}, np.asarray),
        ({"l1_ratio": 0.5}, sparse.csr_array),
        ({"positive": True}, np.asarray),
        ({"fit_intercept": False}, sparse.csr_array),
    ],
)
def test_penalties_reach_the_optimum_of_the_row_kernel(options, layout, monkeypatch):
    X, labels = embeddings(300, 8, 4, 1.0)
    model = RPDClassifier("multinomial", alpha=3e-3, tol=1e-7, max_epochs=300, **options)
    optimum, zeros = model.fit(X, labels).objective_, model.coef_ == 0
    monkeypatch.setattr(_logits, "_MOST_NONZEROS", 0)
    assert_allclose(model.fit(layout(X), labels).objective_, optimum, rtol=2e-7)
    assert model.n_iter_ <= 150 and (model.coef_ == 0).sum() >= 0.7 * zeros.sum()


@pytest.mark.parametrize("h", [fn.SquaredL2(0.1, 1.0), fn.L1(1.0), fn.Zero()], ids=repr)
def test_every_smooth_loss_agrees_with_the_kernels(h, any_size, rows_read):
    X, classes = (torch.tensor(v) for v in embeddings(600, 8, 2))
    labels, target = 2.0 * classes - 1, X[:, 0] + X[:, 1].sin()
    losses = [fn.Logistic(labels), fn.SquaredHinge(labels), fn.SquaredL2(2.0, target), fn.Huber(9 * target, 0.1)]
    for f in [*losses, fn.Poisson(target.exp().round(), classes + 0.0)]:
        problem, before = rpd.Problem(X, f, h), rows_read["forward"]
        found = rpd.solve(problem, backend="torch", tol=1e-6)
        assert_allclose(found.objective, rpd.solve(problem, tol=1e-9).objective, rtol=2e-6)
        assert 0 < rows_read["forward"] - before <= 200 * len(X), f


def test_wide_sparse_data_takes_a_diagonal_metric(any_size, rows_read):
    X = sparse.random_array((1000, 5000), density=0.004, format="csr", rng=0)
    labels = np.sign(X @ np.random.default_rng(0).normal(size=5000) + 1e-9)
    for h in fn.SquaredL2(), fn.L1(0.3):
        problem = rpd.Problem(X, fn.Logistic(labels), h)
        found = rpd.solve(problem, backend="torch")
        assert_allclose(found.objective, rpd.solve(problem, tol=1e-8).objective, rtol=1e-4)
        assert found.epochs <= (15 if isinstance(h, fn.SquaredL2) else 250)
    assert rows_read["forward"] and not rows_read["gram"]


def test_targets_share_the_passes_and_each_has_its_own_certificate(any_size, rows_read):
    X, _ = embeddings(1000)
    random = np.random.default_rng(0)
    Y = (X @ random.normal(size=(24, 6)) + random.normal(size=(1000, 6))) * 10.0 ** np.arange(-3, 3)
    ours, theirs = RPDRegressor(alpha=1e-3, tol=1e-9).fit(X, Y), Ridge(1.0).fit(X, Y)
    assert (abs(ours.coef_ - theirs.coef_).max(1) <= 1e-3 * abs(theirs.coef_).max(1)).all()
    assert (ours.gap_ <= 1e-9 * ours.objective_).all() and 0 < rows_read["forward"] <= 45 * len(X)


def test_large_data_is_not_copied_for_an_intercept_even_with_timestamps(rows_read):
    X, labels = embeddings(45_000, 24, 3)
    expected = RPDClassifier("multinomial").fit(X, labels).objective_
    X = np.column_stack([X[:, 0] + 1e12, X[:, 1:], np.full(len(X), 7.0)])
    assert_allclose(RPDClassifier("multinomial").fit(X, labels).objective_, expected, rtol=2e-4)


def test_an_l1_penalty_on_dependent_columns_has_a_budget_of_epochs(any_size):
    random = np.random.default_rng(0)
    X = np.hstack([np.eye(6)[(6 ** random.random(2000)).astype(int)] for _ in range(5)])
    labels = (X @ random.normal(size=(30, 3)) + random.gumbel(size=(2000, 3))).argmax(1)
    assert RPDClassifier("multinomial", alpha=5e-4, l1_ratio=1).fit(X, labels).n_iter_ <= 100


def test_a_slow_fit_of_a_plain_matrix_is_handed_on(any_size, monkeypatch):
    monkeypatch.setattr(backend, "_PATIENCE", 2)
    X, classes = (torch.tensor(v) for v in embeddings(600, 8, 2))
    problem = rpd.Problem(X, fn.Logistic(2.0 * classes - 1), fn.L1())
    found = rpd.solve(problem, backend="torch", tol=1e-7, callback=lambda progress: None)
    assert_allclose(found.objective, rpd.solve(problem, tol=1e-9).objective, rtol=1e-7)


def test_a_batch_of_penalties_takes_the_steps_together():
    X, labels = (torch.tensor(v) for v in embeddings(1000))
    A, f, ridges = MatrixProduct(X, 8), fn.CrossEntropy(labels), torch.tensor([[0.03], [3.0]])
    found = rpd.solve(rpd.Problem(A, f, fn.SquaredL2(ridges)), max_epochs=60)
    expected = [rpd.solve(rpd.Problem(A, f, fn.SquaredL2(ridge))).objective for ridge in ridges]
    assert_allclose(found.objective, expected, rtol=1e-4)


def test_a_run_can_be_watched_cut_short_and_continued():
    X, labels = (torch.tensor(v) for v in embeddings())
    problem, seen = rpd.Problem(MatrixProduct(X, 8), fn.CrossEntropy(labels), fn.SquaredL2(0.1)), []
    with pytest.warns(rpd.AccuracyWarning, match="max_epochs"):
        short = rpd.solve(problem, max_epochs=4, callback=lambda progress: seen.append(float(progress.solution.gap)))
    whole = rpd.solve(problem, start=short)
    assert len(seen) == 4 and short.objective - whole.objective <= short.gap
    # The general certificate of the returned pair is the same.
    again = rpd.Solution(problem._lower(), whole.x, whole.y)
    assert_allclose([again.objective, again.gap], [whole.objective, whole.gap], rtol=1e-6)
    assert rpd.solve(problem, start=(1e4 * whole.x, None)).epochs <= 2 * rpd.solve(problem).epochs


def test_a_tolerance_beyond_float32_is_reported():
    X, labels = embeddings()
    problem = rpd.Problem(MatrixProduct(X.astype(np.float32), 8), fn.CrossEntropy(labels), fn.SquaredL2(0.1))
    with pytest.warns(rpd.AccuracyWarning, match="out of reach"):
        assert rpd.solve(problem, tol=1e-12).epochs <= 200


def test_a_fit_beyond_memory_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(memory, "_capacity", lambda device: 2**28)
    with pytest.raises(MemoryError, match=r"20,000 samples and 1,000 classes would take about 1.0 GB.*fewer"):
        RPDClassifier("multinomial").fit(np.ones((20_000, 2)), np.arange(20_000) % 1000)
