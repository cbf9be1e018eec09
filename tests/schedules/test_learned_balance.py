"""The default balance, which stored schedules are multiples of."""

import pytest
import torch

import torch_rpd as rpd
from experiments.benchmarks.balance import error_by_factor
from torch_rpd import functions as fn
from torch_rpd.schedules._balance import default_balance
from torch_rpd.schedules._blockwise import block_steps

# Each states one problem with x in units of `u` and the objective in units of `k`, given A/u.
KINDS = {
    "lasso": lambda b, u, k: (fn.SquaredL2(k, b), fn.L1(0.3 * k / u)),
    "ridge": lambda b, u, k: (fn.SquaredL2(k, b), fn.SquaredL2(0.3 * k / u**2)),
    "svm": lambda b, u, k: (fn.Hinge(b.detach().sign(), k), fn.SquaredL2(0.3 * k / u**2)),
    "logistic": lambda b, u, k: (fn.Logistic(b.detach().sign(), k), fn.L1(0.3 * k / u)),
    "huber": lambda b, u, k: (fn.Huber(b, 0.3, k), None),
    "quantile": lambda b, u, k: (fn.Pinball(b, 0.8, k), fn.L1(0.3 * k / u)),
    "projection": lambda b, u, k: (fn.Box(upper=b.abs()), fn.SquaredL2(k / u**2, u)),
    "lp": lambda b, u, k: (fn.Box(upper=b.abs()), fn.Linear(k / u) + fn.Box(-u, u)),
}


def data(m=12, n=5):
    grid = torch.arange(1.0, m * (n + 1) + 1, dtype=torch.float64).square().sin().reshape(m, n + 1)
    return grid[:, 1:].clone(), grid[:, 0].clone()


def balance(A, f, h, blocks=None):
    saddle = rpd.Problem(A, f, h, blocks=blocks)._lower()
    return default_balance(saddle, block_steps(saddle))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(12, 5), (5, 12)])
def test_balance_follows_the_units_of_x_and_of_the_objective(kind, shape):
    A, b = data(*shape)
    scaled = balance(A / 1e3, *KINDS[kind](b, 1e3, 1e-4))
    torch.testing.assert_close(scaled, balance(A, *KINDS[kind](b, 1.0, 1.0)) * 1e-4 / 1e3**2, rtol=1e-10, atol=0)


@pytest.mark.parametrize("kind", KINDS)
def test_balance_is_differentiable(kind):
    inputs = [v.requires_grad_() for v in (*data(6, 3), torch.tensor(2.0, dtype=torch.float64))]
    assert torch.autograd.gradcheck(lambda A, b, k: balance(A, *KINDS[kind](b, 1.0, k)), inputs, fast_mode=True)


@pytest.mark.parametrize("kind", KINDS)
def test_a_weight_gives_one_balance_as_a_number_and_as_a_tensor(kind):
    A, b = data()
    weights = torch.tensor([[2.0], [0.5]], dtype=torch.float64)
    one_by_one = torch.stack([balance(A, *KINDS[kind](b, 1.0, k)) for k in (2.0, 0.5)])
    torch.testing.assert_close(balance(A, *KINDS[kind](b, 1.0, weights)), one_by_one)


@pytest.mark.parametrize("kind", ["lasso", "ridge", "huber", "quantile", "projection", "lp"])
@pytest.mark.parametrize("A_scale, b_scale, weight", [(0, 1, 1.0), (1, 0, 1.0), (1, 1, 0.0)])
def test_degenerate_data_gives_a_positive_balance_and_finite_gradients(kind, A_scale, b_scale, weight):
    A, b = data()
    inputs = [v.requires_grad_() for v in (A * A_scale, b * b_scale, torch.tensor(weight, dtype=torch.float64))]
    w = balance(inputs[0], *KINDS[kind](inputs[1], 1.0, inputs[2]))
    assert 0 < w < torch.inf
    assert all(grad.isfinite().all() for grad in torch.autograd.grad(w, inputs, materialize_grads=True))


def test_default_is_about_the_best_for_a_polytope_projection():
    torch.manual_seed(0)
    G, bounds, point = torch.randn(16, 50, 50).double() / 50**0.5, torch.rand(16, 50), 2 * torch.randn(16, 50)
    error = error_by_factor(rpd.Problem(G, fn.Box(upper=bounds), fn.SquaredL2(center=point)), 20)
    assert error(1) < min(error(factor) for factor in (0.25, 0.6, 1.7, 4))


FROZEN = {
    "lasso": [2.0075, 5.50228, 1.19884],
    "ridge": [2.3075, 4.94364, 0.456135],
    "svm": [0.580985, 1.10601, 0.431469],
    "logistic": [0.140493, 0.403007, 0.220778],
    "huber": [1.62234, 4.53629, 2.46912],
    "quantile": [1.60883, 4.48695, 1.18474],
    "projection": [1.92952, 1.92952, 1.3873],
    "lp": [2.41048, 3.87832, 3.5907],
}


@pytest.mark.parametrize("kind", KINDS)
def test_balance_is_the_one_that_format_1_was_trained_against(kind):
    """A failure means that every stored schedule has changed its steps."""
    (tall, b), (wide, c) = data(12, 5), data(5, 12)
    cases = [(tall, b, None), (tall, b, 2), (wide, c, None)]
    found = [balance(A, *KINDS[kind](target, 1.0, 1.0), blocks).item() for A, target, blocks in cases]
    assert found == pytest.approx(FROZEN[kind], rel=1e-5)
