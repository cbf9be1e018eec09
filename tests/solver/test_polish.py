"""The Newton finish: what it promises, and what it may cost."""

import numpy as np
import pytest
import torch
from function_cases import CASES, SIZE
from torch.testing import assert_close

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd._cpu.newton import batch
from torch_rpd._cpu.plan import forget_plans
from torch_rpd._torch import factors
from torch_rpd.layers import LassoLayer, ProjectionLayer, QPLayer, SVMLayer, TVLayer

on_each_backend = pytest.mark.parametrize("backend", ["auto", "torch"])


def normal(*shapes, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return [torch.randn(shape, dtype=torch.float64, generator=generator) for shape in shapes]


def projection(G, c):
    return rpd.Problem(G, fn.Box(upper=1.0), fn.SquaredL2(center=c))


@on_each_backend
@pytest.mark.parametrize("role", ["f", "h"])
@pytest.mark.parametrize("name", [name for name in CASES if "user" not in name])
def test_every_built_in_function_is_finished_to_its_own_prox(name, role, backend):
    """With an orthogonal A the solution is one prox."""
    (matrix, c), function = normal((SIZE, SIZE), (2, SIZE)), CASES[name].make(**CASES[name].arguments)
    A, c = torch.linalg.qr(matrix).Q, c.requires_grad_()
    distance = fn.SquaredL2(center=c)
    problem = rpd.Problem(A, function, distance) if role == "f" else rpd.Problem(A, distance, function)
    expected = function.prox(c @ A.T, 1.0) @ A if role == "f" else function.prox(c @ A, 1.0)
    solution = rpd.solve(problem, tol=1e-2, polish=True, backend=backend)
    assert solution.polished.all() and solution.converged.all()
    assert_close(solution.x, expected, rtol=0, atol=1e-11)
    gradients = [torch.autograd.grad((x.sin() + 0 * c).sum(), c)[0] for x in (solution.x, expected)]
    assert_close(*gradients, rtol=0, atol=1e-8)


def test_the_ready_made_layers_finish_unless_told_not_to():
    G, c, image = normal((12, 8), (3, 8), (3, 6, 6))
    calls = {
        ProjectionLayer: (c, G, G.new_ones(12)),
        QPLayer: (G.T @ G, c, G, G.new_ones(12)),
        LassoLayer: (G.T, c, 0.3),
        SVMLayer: (G, G[:, 0].sign()),
        TVLayer: (image, 0.3),
    }
    for layer, arguments in calls.items():
        assert layer().solution(*arguments).polished.all()
        assert not layer(polish=False).solution(*arguments).polished.any()
        assert not layer(epochs=3).solution(*arguments).polished.any()


def test_a_bad_choice_is_refused_by_name():
    with pytest.raises(ValueError, match="polish must be one of"):
        rpd.solve(projection(*normal((3, 2), (2,))), polish="yes")
    with pytest.raises(ValueError, match="polish=True.*epochs"):
        ProjectionLayer(epochs=5, polish=True)


@on_each_backend
def test_a_warm_start_whose_active_set_holds_needs_no_epochs(backend):
    G, c, change = normal((30, 20), (4, 20), (4, 20))
    first = rpd.solve(projection(G, c), polish=True, backend=backend)
    warm, cold = (
        rpd.solve(projection(G, c + 1e-3 * change), start=s, polish=True, backend=backend) for s in (first, None)
    )
    assert warm.polished.all() and not warm.epochs.any()
    assert_close(warm.x, cold.x, rtol=0, atol=1e-12)


def test_a_large_fit_is_not_finished_unless_asked():
    A, w, noise = normal((5000, 200), (200,), (5000,))
    problem = rpd.Problem(A, fn.Logistic((A @ w + 9 * noise).sign()), fn.SquaredL2())
    default, plain, asked = (rpd.solve(problem, polish=polish) for polish in (None, False, True))
    assert not default.polished and default.epochs == plain.epochs and torch.equal(default.x, plain.x)
    assert asked.polished and asked.gap <= 1e-12 * asked.objective


@pytest.mark.parametrize("is_kept", [True, False])
def test_backward_factors_again_only_past_the_bound_on_memory(is_kept, monkeypatch):
    made = []
    forget_plans()
    original = batch.HostConditions.__init__
    monkeypatch.setattr(batch.HostConditions, "__init__", lambda self, *a: made.append(self) or original(self, *a))
    if not is_kept:
        monkeypatch.setattr(batch, "MOST_KEPT_BYTES", 1000)
    G, c = normal((40, 40), (16, 40))
    solution = ProjectionLayer().solution(c.requires_grad_(), G, G.new_ones(40))
    ((conditions,), forward) = made, made[0].own.attempts["factorisations"].copy()
    assert forward.mean() <= 3 and (conditions.own.factors is not None) == is_kept
    solution.x.sum().backward()
    assert ((conditions.own.attempts["factorisations"] - forward) == (not is_kept)).all()
    for found, y in zip(c.grad, solution.y):
        assert_close(found, 1 - G[y > 0].pinverse() @ G[y > 0].sum(1), rtol=0, atol=1e-10)


def test_backward_in_torch_reuses_the_factor(monkeypatch):
    G, c = normal((40, 40), (4, 40))
    solution = rpd.solve(projection(G, c.requires_grad_()), polish=True, backend="torch")
    monkeypatch.setattr(factors, "_dense_solver", None)
    solution.x.sum().backward()
    assert c.grad.isfinite().all()


def test_a_long_chain_is_finished_by_a_sparse_factor(monkeypatch):
    monkeypatch.setattr(factors, "_dense_solver", None)
    (signal,) = normal((2, 5000))
    solution = TVLayer(dims=1).solution(signal.requires_grad_(), 0.5)
    assert solution.polished.all()
    (weights,) = normal((2, 5000), seed=1)
    (solution.x * weights).sum().backward()
    for x, given, found in zip(solution.x.detach().numpy(), weights.numpy(), signal.grad.numpy()):
        runs = np.cumsum(np.r_[0, abs(np.diff(x)) > 1e-10])
        np.testing.assert_allclose(found, (np.bincount(runs, given) / np.bincount(runs))[runs], atol=1e-9)
