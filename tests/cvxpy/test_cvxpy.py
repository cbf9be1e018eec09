"""CVXPY models through cvxpylayers, against Clarabel and its finite differences."""

import copy
import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import torch
from cvxpylayers.torch import CvxpyLayer
from torch.testing import assert_close

from experiments.benchmarks import cvxpy_layers
from experiments.benchmarks.cvxpy_models import MODELS, minimise
from torch_rpd import AccuracyWarning
from torch_rpd.cvxpy import RPDSolver, _interface


def built(name, batch=3, solver=None):
    rng = np.random.default_rng(0)
    model = MODELS[name](5, rng)
    return model, model.layer(solver or RPDSolver()), model.draw(rng, batch)


def leaves(values, dtype=torch.float64):
    return [torch.tensor(value, dtype=dtype, requires_grad=True) for value in values]


def outcome(layer, inputs, **keywords):
    """The first output, and the gradients of a loss on it."""
    x = layer(*inputs, **keywords)[0]
    return x.detach(), *torch.autograd.grad(x.nan_to_num().sin().sum(), inputs)


@pytest.fixture
def solutions(monkeypatch):
    """Those of each call, with its problem."""
    calls, run = [], _interface.run_solver

    def recorded(problem, *arguments, **keywords):
        calls.append((problem, run(problem, *arguments, **keywords)))
        return calls[-1][1]

    monkeypatch.setattr(_interface, "run_solver", recorded)
    return calls


@pytest.mark.parametrize("name", MODELS)
def test_a_model_matches_clarabel_and_its_finite_differences(name):
    model, layer, values = built(name, batch=2, solver=RPDSolver(max_epochs=5000))
    # A long difference may cross a kink, and a short one magnifies Clarabel's own error.
    long, short = (
        cvxpy_layers.errors(values, cvxpy_layers.reference(model, values, 2, h), layer) for h in (3e-3, 1e-4)
    )
    assert long.value < 1e-6 and min(long.gradient, short.gradient) < 3e-5


def parametrised(objective, constraints):
    x, p = cp.Variable(3), cp.Parameter()
    return CvxpyLayer(minimise(objective(x, p), *constraints(x, p)), [p], [x], solver=RPDSolver())


def matrix(x):
    return cp.bmat([[x[0], x[1]], [x[1], x[2]]])


def distance(x, p):
    return cp.sum_squares(x - np.array([1, 2, -1]))


# Each has a solution at p = 1 and at p = 2, and none at p = −1.
WITHOUT_SOLUTION = {
    "infeasible, linear": (lambda x, p: x @ [1, 2, 3], lambda x, p: [x >= 0, cp.sum(x) == p]),
    "infeasible, quadratic": (distance, lambda x, p: [x >= 0, cp.sum(x) <= p]),
    "infeasible, second-order": (distance, lambda x, p: [cp.norm2(x) <= 1, cp.sum(x) >= 2 - p]),
    "infeasible, exponential": (distance, lambda x, p: [cp.sum(cp.exp(x)) <= 2 + p, cp.sum(x) >= -1]),
    "infeasible, power": (distance, lambda x, p: [cp.PowCone3D(*x, 0.3), x[:2] <= 2, x[2] >= 2 - p]),
    "infeasible, semidefinite": (distance, lambda x, p: [matrix(x) >> 0, x[0] + x[2] <= 4, x[1] >= 2 - p]),
    "unbounded, linear": (lambda x, p: p * x[0] + 3 * x[1] + 4 * x[2], lambda x, p: [x >= 0, cp.sum(x) >= 1]),
    "unbounded, quadratic": (lambda x, p: cp.sum_squares(x[1:]) + p * x[0], lambda x, p: [cp.sum(x) >= 1]),
    "unbounded, second-order": (lambda x, p: (p + 1.5) * x[0] + x[1], lambda x, p: [cp.norm2(x[1:] - 1) <= x[0]]),
    "unbounded, exponential": (lambda x, p: cp.sum(cp.exp(x)) - p * cp.sum(x), lambda x, p: []),
    "unbounded, power": (lambda x, p: x[0] + x[1] + (p - 2.5) * x[2], lambda x, p: [cp.PowCone3D(*(x - 1), 0.4)]),
    "unbounded, semidefinite": (lambda x, p: x[0] + x[2] + (2 - p) * x[1], lambda x, p: [matrix(x - 1) >> 0]),
}


@pytest.mark.parametrize("name", WITHOUT_SOLUTION)
def test_an_item_without_a_solution_warns_and_leaves_the_others_alone(name):
    layer, p = parametrised(*WITHOUT_SOLUTION[name]), np.array([1.0, -1.0, 2.0])
    with pytest.warns(AccuracyWarning, match=rf"{name.split(',')[0]} in batch items \[1\]"):
        x, grad = outcome(layer, leaves([p]))
    assert_close((x[::2], grad[::2]), outcome(layer, leaves([p[::2]])), rtol=1e-6, atol=1e-6)
    assert grad[1] == 0


@pytest.mark.parametrize("place", [0, 1])
def test_nan_spoils_one_item_and_no_shared_gradient(place):
    model, layer, values = built("robust_linear_program")
    values[1 - place] = values[1 - place][0]
    others = [value[1:] if k == place else value for k, value in enumerate(values)]
    values[place][0, 0] = np.nan
    with pytest.warns(AccuracyWarning, match=r"NaN or infinity in batch items \[0\]"):
        x, *grads = outcome(layer, leaves(values))
    assert x[0].isnan().all() and not grads[place][0].any()
    grads[place] = grads[place][1:]
    assert_close((x[1:], *grads), outcome(layer, leaves(others)), rtol=1e-6, atol=1e-6)
    values[place][:] = np.nan
    with pytest.raises(ValueError, match="NaN or infinity.*Remove"):
        layer(*leaves(values))


def test_a_parameter_that_is_not_semidefinite_is_refused():
    x, P, weights = cp.Variable(2), cp.Parameter((2, 2), PSD=True), cp.Parameter(2, nonneg=True)
    eye, indefinite = torch.eye(2), torch.tensor([[1, 1.1], [1.1, 1]])
    cases = [(P, indefinite), (P, torch.stack([eye, indefinite])), (weights, torch.tensor([1, -0.1]))]
    for parameter, value in cases:
        objective = cp.quad_form(x, P) if parameter is P else weights @ cp.square(x)
        layer = CvxpyLayer(minimise(objective + x[0], cp.abs(x) <= 1), [parameter], [x], solver=RPDSolver())
        with pytest.raises(ValueError, match="quadratic form must be positive semidefinite"):
            layer(value)


@pytest.mark.parametrize(("name", "most_epochs"), [("logistic_regression", 35), ("log_sum_exp", 120), ("control", 120)])
def test_a_model_is_finished_within_a_budget_of_epochs(name, most_epochs, solutions):
    """The first needs the groups' weights, and the others a finish from afar."""
    rng = np.random.default_rng(0)
    model = MODELS[name](20, rng)
    model.layer(RPDSolver())(*map(torch.tensor, model.draw(rng, 4)))
    assert solutions[0][1].polished.all() and solutions[0][1].epochs.mean() <= most_epochs


def test_an_infinite_bound_is_no_constraint():
    layer = parametrised(distance, lambda x, p: [x <= p])
    x, grad = outcome(layer, leaves([[np.inf, 1.5]]))
    assert_close(x, torch.tensor([[1, 2, -1], [1, 1.5, -1]]).double())
    assert_close(grad, torch.tensor([0, np.cos(1.5)]).double())


def test_items_with_equal_matrices_share_one_and_get_their_own_gradients(solutions):
    model, layer, (A, b) = built("square_root_lasso")
    _, A_grad, _ = outcome(layer, leaves([A[[0, 0, 0]], b]))
    assert solutions[0][0]._operator.batch_shape == ()
    assert_close(A_grad, torch.stack([outcome(layer, leaves([A[0], own]))[1] for own in b]))
    assert_close(A_grad.sum(0), outcome(layer, leaves([A[0], b]))[1])


def test_float32_parameters_give_float32_results():
    _, layer, values = built("risk_limited_portfolio")
    expected = [v.float() for v in outcome(layer, leaves(values))]
    assert_close(outcome(layer, leaves(values, torch.float32)), expected, rtol=1e-4, atol=1e-5)


def test_a_graph_can_be_used_twice_and_none_is_needed():
    _, layer, (c,) = built("softmax")
    c = torch.tensor(c[0])
    jacobian = torch.autograd.functional.jacobian
    assert_close(jacobian(lambda c: layer(c)[0], c), jacobian(lambda c: c.softmax(0), c))
    with torch.inference_mode():
        assert_close(layer(c)[0], c.softmax(0))


def test_a_warm_start_saves_epochs(solutions):
    _, layer, values = built("square_root_lasso", solver=RPDSolver(warm_start=True))
    inputs = [torch.tensor(value) for value in values]
    cold, warm, _ = layer(*inputs), layer(*inputs), layer(*inputs, solver_args={"warm_start": False})
    first, second, third = [solution.epochs.sum() for _, solution in solutions]
    assert second <= first / 4 and third == first
    assert_close(warm, cold)
    assert_close(layer(*[value[:2] for value in inputs])[0], cold[0][:2])


def test_solver_args_reach_the_solver_and_are_checked():
    _, layer, values = built("square_root_lasso")
    with pytest.warns(AccuracyWarning, match="max_epochs"):
        layer(*leaves(values), solver_args={"max_epochs": 1, "polish": False})
    with pytest.raises(ValueError, match=r"solver_args has \['eps'\].*takes only tol"):
        layer(*leaves(values), solver_args={"eps": 1e-8})
    with pytest.raises(ValueError, match="tol must be positive"):
        RPDSolver(tol=0)


def test_one_solver_serves_several_layers_and_their_copies():
    solver = RPDSolver()
    layers = [built(name, solver=solver)[1:] for name in ("softmax", "linear_program")]
    for (layer, values), name in zip(layers, ("softmax", "linear_program")):
        expected = outcome(built(name)[1], leaves(values))
        assert_close(outcome(layer, leaves(values)), expected)
        layer.ctx = copy.deepcopy(layer.ctx)
        assert_close(outcome(layer, leaves(values)), expected)
    assert repr(pickle.loads(pickle.dumps(solver))) == repr(solver)


def test_a_missing_extra_names_the_cure():
    script = "import sys; sys.modules['cvxpylayers'] = None; import torch_rpd; import torch_rpd.cvxpy"
    assert "pip install" in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr


def test_the_benchmark_runs(capsys):
    cvxpy_layers.main(["--rows", "softmax", "--size", "4", "--batch", "2", "--seconds", "0.001", "--peers", "diffcp"])
    assert "| softmax |" in capsys.readouterr().out
