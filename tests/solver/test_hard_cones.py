"""Cones whose entries differ widely, large ones, and what the certificate and the gradient must not overlook."""

import time
import types

import cvxpy as cp
import numpy as np
import pytest
import torch
from cvxpylayers.torch import CvxpyLayer
from torch.testing import assert_close

import torch_rpd as rpd
from experiments.benchmarks import sdp
from tests.solver.test_training_loops import solved, tensor
from torch_rpd import functions as fn
from torch_rpd._problem.measure import certify
from torch_rpd._solver import forms, polish, stages
from torch_rpd.cvxpy import RPDSolver
from torch_rpd.layers import QPLayer

RANDOM = np.random.default_rng(0)
SAMPLES, COUNTS = RANDOM.normal(size=(5, 20)), RANDOM.uniform(0.5, 2, 10)


def square(u, c):
    t = cp.Variable()
    return cp.sum(cp.multiply(c, u)) + t, [cp.sum_squares(u) <= t]


def precision(X, S):
    return cp.trace(S @ X) - cp.log_det(X), [X == X.T]


# The model of a variable and a parameter, the parameter's value, and the solution as a function of it.
MODELS = {
    "square": (square, [1000.0], lambda c: -c / 2),
    "exp": (lambda u, c: (cp.sum(cp.exp(u)) - c @ u, []), [1e6], torch.log),
    "counts": (lambda u, c: (cp.sum(u) - c @ cp.log(u), []), 1e5 * COUNTS, lambda c: c),
    "reciprocal": (lambda u, c: (cp.sum(cp.inv_pos(u)) + c @ u, []), 1e-5 * COUNTS, torch.rsqrt),
    "log_det": (precision, 1e-6 * np.cov(SAMPLES), lambda S: torch.linalg.inv((S + S.T) / 2)),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_cone_at_any_scale_has_its_solution_and_gradient_in_few_epochs(name):
    build, value, exact = MODELS[name]
    u, c = cp.Variable(np.shape(value)), cp.Parameter(np.shape(value), nonneg=name == "counts")
    objective, constraints = build(u, c)
    model, given = cp.Problem(cp.Minimize(objective), constraints), tensor(value).requires_grad_()
    _, status, epochs = solved(model, [c], [u], [value])
    assert status == "converged" and epochs <= 1000
    (found,), right = CvxpyLayer(model, [c], [u], solver=RPDSolver())(given), exact(given)
    for ours, theirs in (found, right), [torch.autograd.grad(v.sum(), given)[0] for v in (found, right)]:
        assert (ours - theirs).abs().max() <= 1e-4 * theirs.abs().max()


def test_each_item_of_a_batch_gets_maps_of_its_own():
    """min cu + t with u² ≤ t, which is ‖(1 − t, 2u)‖ ≤ 1 + t."""
    A, slopes = tensor([[0, 1], [0, -1], [2, 0]]), tensor([1, -3e3, 1e3, 0.5])
    h = fn.Linear(torch.stack([slopes, torch.ones_like(slopes)], -1))
    solution = rpd.solve(rpd.Problem(A, fn.SecondOrderCone(tensor([-1, -1, 0])), h), tol=1e-8, polish=False)
    assert_close(solution.x[:, 0], -slopes / 2, rtol=1e-4, atol=0)
    assert solution.epochs.max() <= 400


@pytest.mark.parametrize(("name", "epochs", "products"), [("nearest_correlation", 20, 80), ("max_cut", 100, 600)])
def test_a_large_semidefinite_layer_is_exact_after_few_products(name, epochs, products, monkeypatch):
    made, original = [], polish.HostConditions
    monkeypatch.setattr(polish, "HostConditions", lambda *given: made.append(original(*given)) or made[-1])
    model, parameter, variable, values = sdp.layer_model(f"{name}/20", 1)
    layer = CvxpyLayer(model, [parameter], [variable], solver=RPDSolver())
    found, grad = sdp.step(layer, values)
    assert made[0].own.is_iterative and 0 < made[0].own.attempts["products"].item() <= products
    assert solved(model, [parameter], [variable], values[:1])[2] <= epochs
    parameter.value = values[0]
    model.solve(cp.CLARABEL)
    assert_close(found[0], tensor(variable.value), rtol=0, atol=1e-3)
    change = sdp.layer_model(f"{name}/20", 1, seed=1)[3]
    up, down = ((3 * layer(tensor(values + step * change))[0]).sin().sum() for step in (1e-5, -1e-5))
    assert_close((grad * tensor(change)).sum(), (up - down) / 2e-5, rtol=1e-4, atol=0)


def test_the_reader_of_sdpa_files(tmp_path):
    """min x + y with [[x, 1], [1, y]] ⪰ 0 and x ≥ 2."""
    lines = (
        '"a comment',
        "2",
        "2",
        "(2, -1)",
        "{1.0, 1.0}",
        "0 1 1 2 -1",
        "0 2 1 1 2",
        "1 1 1 1 1",
        "1 2 1 1 1",
        "2 1 2 2 1",
    )
    (path := tmp_path / "small.dat-s").write_text("\n".join(lines))
    assert_close(rpd.solve(sdp.read_sdpa(path), polish=True).x, tensor([2, 0.5]))


def test_an_x_that_has_run_off_excuses_no_violation_where_there_is_no_objective():
    problem = rpd.Problem(tensor([[1, -1], [-1, 1]]), fn.Box(lower=1.0))
    assert certify(problem._lower(), tensor([1e12, 1e12]), tensor([0, 0])).error() > 1e-2
    with pytest.warns(rpd.AccuracyWarning):
        assert rpd.solve(problem, start=(tensor([1e12, 1e12]), None)).status == "infeasible"


def test_a_kink_that_x_can_leave_at_no_cost_does_not_hold_it():
    """With one class, any intercept below −1 is as good, so the loss has no part in the weights."""
    A, pull = tensor([[0.5, 0, 1], [-0.1, 0.6, 1], [0, 0, 1]]), tensor([0, 0]).requires_grad_()
    h = fn.Concat([fn.SquaredL2(2.0) + fn.Linear(pull), fn.Zero()], [2, 1])
    start = tensor([0, 0, -1]), tensor([0, 0, 0])
    solution = rpd.solve(rpd.Problem(A, fn.SquaredHinge(-torch.ones(3).double()), h), start=start, polish=True)
    assert solution.x[2] == -1
    assert_close(torch.autograd.grad(solution.x[:2] @ tensor([1, 3]), pull)[0], tensor([-0.5, -1.5]))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_objective_has_its_derivative_in_forward_mode_and_through_vmap():
    def distance(c):
        return rpd.solve(rpd.Problem(tensor(np.eye(2)), fn.Box(upper=0.0), fn.SquaredL2(center=c))).objective

    c, forward_ad = tensor([1, -2]), torch.autograd.forward_ad
    with forward_ad.dual_level():
        assert_close(forward_ad.unpack_dual(distance(forward_ad.make_dual(c, 3 * c))).tangent, tensor(3))
    assert_close(torch.func.grad(lambda c: torch.func.vmap(distance)(c).sum())(c[None]), tensor([[1, 0]]))


def test_a_set_up_that_uses_all_the_time_is_followed_by_no_factor(monkeypatch):
    runs, clock, original = [], types.SimpleNamespace(monotonic=time.monotonic), forms.begin_run

    def slowly(*arguments, **named):
        clock.monotonic = lambda: time.monotonic() + 100
        return runs.append(original(*arguments, **named)) or runs[-1]

    monkeypatch.setattr(stages, "time", clock)
    monkeypatch.setattr("torch_rpd._solver.method._MOST_SMALL_WORK", 0)
    monkeypatch.setattr(forms, "begin_run", slowly)
    with pytest.warns(rpd.AccuracyWarning, match="max_time"):
        solution = QPLayer(max_time=50).solution(*map(tensor, (np.cov(SAMPLES), COUNTS[:5], SAMPLES.T, np.ones(20))))
    assert solution.status == "max_time" and solution.epochs == 0 and not runs[0].controls["factor"]["is_made"]
