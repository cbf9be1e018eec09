"""`RPDSolver(smoothing=)`, against finite differences of a barrier problem that plain Newton steps solve."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from cvxpylayers.torch import CvxpyLayer
from torch.testing import assert_close

from torch_rpd._implicit import barrier_factors
from torch_rpd.cvxpy import RPDSolver

N, MU = 5, 0.05


def model(ridge, **settings):
    x, c, B, radius = cp.Variable(N), cp.Parameter(N), cp.Parameter((3, N)), cp.Parameter(1)
    cones = [cp.SOC(radius[0] + x[0] / 2, B @ x), cp.SOC(cp.Constant(1.5), x)]
    objective = c @ x + ridge * cp.sum_squares(x) / 2 if ridge else c @ x
    problem = cp.Problem(cp.Minimize(objective), [*cones, x >= -0.6, cp.sum(x) == 0])
    return CvxpyLayer(problem, [c, B, radius], [x], solver=RPDSolver(**settings))


def barrier_solution(ridge, c, B, radius):
    x, Z = np.zeros(N), np.linalg.svd(np.ones((1, N)))[2][1:].T
    cones = [(np.vstack([np.eye(1, N) / 2, B]), radius[0]), (np.eye(N + 1, N, -1), 1.5)]
    for _ in range(1000):
        slope, hessian = c + ridge * x - MU / (x + 0.6), np.diag(ridge + MU / (x + 0.6) ** 2)
        for rows, apex in cones:
            s, J = rows @ x + apex * np.eye(len(rows))[0], np.diag([1.0] + [-1.0] * (len(rows) - 1))
            w = rows.T @ J @ s / (s @ J @ s)
            slope, hessian = slope - MU * w, hessian + MU * (2 * np.outer(w, w) - rows.T @ J @ rows / (s @ J @ s))
        step = Z @ np.linalg.solve(Z.T @ hessian @ Z, Z.T @ slope)
        x = x - step / (1 + (decrement := np.sqrt(2 * abs(slope @ step) / MU)))
        if decrement < 1e-7:
            return x
    raise AssertionError("the reference did not converge")


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("ridge", [0.0, 0.5])
def test_cones_and_bounds_get_the_barrier_s_gradient(ridge, is_sparse, monkeypatch):
    monkeypatch.setattr(barrier_factors, "_CALL_COST", np.inf if is_sparse else -np.inf)
    random = np.random.default_rng(0)
    data = [random.normal(size=(2, N)), random.normal(size=(2, 3, N)), np.array([[0.5], [1.0]])]
    inputs, weights = [torch.tensor(v, requires_grad=True) for v in data], random.normal(size=(2, N))
    (x,) = model(ridge, smoothing=MU)(*inputs)
    assert_close(x, model(ridge)(*inputs)[0])
    for k, grad in enumerate(torch.autograd.grad(x, inputs, torch.tensor(weights))):
        direction = random.normal(size=data[k].shape[1:])
        own = [v[1] for v in data]
        ends = [barrier_solution(ridge, *own[:k], own[k] + step * direction, *own[k + 1 :]) for step in (1e-6, -1e-6)]
        assert (grad[1].numpy() * direction).sum() == pytest.approx(weights[1] @ (ends[0] - ends[1]) / 2e-6, rel=1e-5)


def test_other_cones_and_a_negative_smoothing_are_refused():
    x, c = cp.Variable(2), cp.Parameter(2)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(c @ x - cp.sum(cp.entr(x)))), [c], [x], solver=RPDSolver())
    with pytest.raises(ValueError, match="has exponential cones"):
        layer(torch.ones(2), solver_args={"smoothing": 0.1})
    with pytest.raises(ValueError, match="smoothing must be nonnegative"):
        RPDSolver(smoothing=-0.1)


def test_a_layer_works_on_the_host_under_another_default_device():
    x, c = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 - c @ x), [x >= 0])
    given = torch.tensor([1.0, -1.0], requires_grad=True)
    with torch.device("meta"):
        (found,) = CvxpyLayer(problem, [c], [x], solver=RPDSolver())(given)
        found.sum().backward()
    assert_close((found, given.grad), (given.relu(), given.relu()))
