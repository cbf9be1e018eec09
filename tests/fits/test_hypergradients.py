"""The gradient through a large fit is that of the exact solver, for about the passes of another fit."""

import pytest
import torch
from torch.testing import assert_close

import torch_rpd as rpd
from tests.fits.test_products import embeddings, rows_read  # noqa: F401
from torch_rpd import functions as fn
from torch_rpd._implicit import fits
from torch_rpd.operators import MatrixProduct

PENALTIES = {
    "ridge": lambda w, c: fn.SquaredL2(w, c),
    "lasso": lambda w, c: fn.L1(3 * w, c),
    "box": lambda w, c: fn.SquaredL2(w) + fn.Box(c, c + 0.5),
}


@pytest.fixture
def any_size(monkeypatch):
    monkeypatch.setattr(fits, "_FEWEST_ENTRIES", 0)
    monkeypatch.setattr(fits, "_LEAST_ORDER", 0)
    monkeypatch.setattr(MatrixProduct, "_as_matrix", lambda *_: None)


def gradients(problem_of, inputs, **options):
    inputs = [v.clone().requires_grad_() for v in inputs]
    solution = rpd.solve(problem_of(*inputs), max_epochs=500, **options)
    loss = (solution.x * torch.arange(solution.x.shape[-1]).cos()).sum() + solution.y[::7].sum()
    return torch.autograd.grad(loss, inputs)


def assert_agree(found, expected, tol):
    for ours, theirs in zip(found, expected):
        assert_close(ours.double(), theirs, rtol=0, atol=tol * float(theirs.abs().max()))


@pytest.mark.parametrize(
    ("loss", "penalty"), [("logistic", "lasso"), ("huber", "box"), ("softmax", "ridge"), ("softmax", "box")]
)
def test_every_input_gets_the_exact_gradient(loss, penalty, any_size):
    torch.manual_seed(0)
    K = 3 if loss == "softmax" else 1
    X, labels = (torch.tensor(v) for v in embeddings(200, 6, max(K, 2), 1.0))

    def problem_of(X, weights, w, c, is_exact=False):
        A = X if K == 1 else torch.kron(X, torch.eye(K)) if is_exact else MatrixProduct(X, K)
        f = {"logistic": fn.Logistic, "huber": lambda t, w: fn.Huber(t, 0.8, w), "softmax": fn.CrossEntropy}[loss]
        return rpd.Problem(A, f(labels if K > 1 else 2.0 * labels - 1, weights), PENALTIES[penalty](w, c))

    inputs = X, torch.rand(200).double() + 0.1, torch.rand(6 * K).double() + 0.1, 0.1 * torch.randn(6 * K).double()
    expected = gradients(lambda *own: problem_of(*own, True), inputs, polish=True)
    assert_agree(gradients(problem_of, inputs), expected, 2e-3)
    assert_agree(gradients(problem_of, inputs, tol=1e-9), expected, 1e-6)


def test_a_sparse_fit_agrees_and_has_second_derivatives(any_size):
    torch.manual_seed(0)
    X, labels = (torch.randn(100, 400) * (torch.rand(100, 400) < 0.02)).double(), torch.randn(100).sign()
    found = []
    for polish in (None, True):
        weights = torch.ones(100, dtype=torch.float64, requires_grad=True)
        x = rpd.solve(
            rpd.Problem(X.to_sparse(), fn.Logistic(labels, weights), fn.L1(0.2) + fn.SquaredL2()), polish=polish
        ).x
        (plain,) = torch.autograd.grad(x.sum(), weights, retain_graph=True)
        (first,) = torch.autograd.grad(x.sum(), weights, create_graph=True)
        found.append([plain, first.detach(), *torch.autograd.grad(first.square().sum(), weights)])
    assert_agree(*found, 1e-3)


def test_a_probe_with_an_intercept_has_a_budget_of_passes(rows_read):  # noqa: F811
    X, labels = (torch.tensor(v) for v in embeddings())
    X, ridge = torch.nn.functional.pad(X, (0, 1), value=1), (torch.arange(25 * 8) < 24 * 8) * 0.3

    def held_out_loss(weights, **options):
        A = MatrixProduct(X.to(weights.dtype), 8)
        W = rpd.solve(rpd.Problem(A, fn.CrossEntropy(labels, weights), fn.SquaredL2(ridge)), **options).x.view(25, 8)
        return torch.nn.functional.cross_entropy(X[::5].to(W) @ W, labels[::5].roll(100))

    weights = torch.ones(len(X), requires_grad=True)
    loss, forward = held_out_loss(weights), rows_read["forward"]
    loss.backward()
    assert rows_read["forward"] - forward <= 3 * forward
    direction = weights.grad.double().sign()
    ends = [held_out_loss(1 + step * direction, tol=1e-13) for step in (1e-3, -1e-3)]
    assert_close(weights.grad.double() @ direction, (ends[0] - ends[1]) / 2e-3, rtol=5e-3, atol=0)
