"""Tests on the stand-in device. `test_devices.py` runs them in a process of their own."""

import types
from unittest import mock

import numpy as np
import pytest
import torch
from standin_device import StandIn
from torch.testing import assert_close

import torch_rpd as rpd
from experiments.benchmarks.application_problems import APPS
from experiments.benchmarks.cvxpy_models import MODELS
from torch_rpd import functions as fn
from torch_rpd import layers, schedules
from torch_rpd._problem import host
from torch_rpd._problem.packed import Packed
from torch_rpd._torch.slabs import column_gram, gathered, row_gram
from torch_rpd.cvxpy import RPDSolver
from torch_rpd.operators._convert import as_operator
from torch_rpd.operators._sparse import Sparse


def normal(*shapes, dtype=torch.float32):
    generator = torch.Generator().manual_seed(0)
    return [torch.randn(shape, generator=generator, dtype=dtype) for shape in shapes]


def gradients(x, inputs, incoming):
    return torch.autograd.grad((x * incoming).sum(), inputs)


def test_the_stand_in_counts_and_refuses_what_a_gpu_would():
    with StandIn() as device:
        v = device.put(torch.ones(3))
        assert (v + 1).view(1, 3).sum().item() == 6 and (device.operations, device.syncs) == (2, 1)
        with pytest.raises(RuntimeError, match="mixes devices"):
            v + torch.ones(3)
    with StandIn(has_float64=False) as device, pytest.raises(TypeError, match="float64"):
        device.put(torch.ones(3)).double()


@pytest.fixture
def kept_on_device(monkeypatch):
    """Every problem counts as too large for the host."""
    monkeypatch.setattr(host, "_SMALL", 0)


def through(layer, inputs, trained, incoming, put=lambda v, grad=False: v.clone().requires_grad_(grad)):
    leaves = [None if v is None else put(v, grad=k in trained) for k, v in enumerate(inputs)]
    x = layer(*leaves)
    return [x, *torch.autograd.grad(x, [leaves[k] for k in trained], put(incoming))]


def assert_within_budget(layer, inputs, trained, shape):
    (incoming,) = normal(shape, dtype=inputs[0].dtype)
    with StandIn() as device:
        found = through(layer, inputs, trained, incoming, device.put)
    assert device.operations <= 3000 and device.syncs <= 20
    assert_close([v.host for v in found], through(layer, inputs, trained, incoming), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", APPS)
def test_applications_keep_to_their_budget_of_operations_and_waits(name):
    generate, matrices = APPS[name]
    qp = generate()
    assert_within_budget(layers.QPLayer(), qp, [qp._fields.index(own) for own in "q" + matrices], qp.q.shape)


@pytest.mark.parametrize(
    "name", ["quadratic_program", "lasso", "risk_limited_portfolio", "softmax", "nearest_correlation"]
)
def test_cvxpy_models_keep_to_their_budget_of_operations_and_waits(name):
    model = MODELS[name](6, rng := np.random.default_rng(0))
    layer, values = model.layer(RPDSolver()), [torch.tensor(v) for v in model.draw(rng, 8)]
    assert_within_budget(lambda *v: layer(*v)[0], values, range(len(values)), layer(*values)[0].shape)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("own", [(), (16,)], ids=["shared", "a matrix each"])
def test_a_large_batch_stays_on_the_device_within_the_budget(own, dtype, kept_on_device):
    c, G, h = normal((16, 30), (*own, 30, 30), (16, 30), dtype=dtype)
    with mock.patch.object(Packed, "on_host", side_effect=AssertionError):
        assert_within_budget(layers.ProjectionLayer(), (2 * c, G / 5, h.abs()), range(3), c.shape)


def test_an_infeasible_item_of_a_large_batch_goes_to_the_host_alone(kept_on_device):
    c, G, h, incoming = normal((16, 6), (3, 6), (16, 6), (16, 6), dtype=torch.float64)
    inputs = c, torch.cat([G, -G]), h.abs().index_fill(0, torch.tensor(5), -1)
    with pytest.warns(rpd.AccuracyWarning, match=r"infeasible in batch items \[5\]"):
        with StandIn() as device:
            x, *found = through(layers.ProjectionLayer(), inputs, range(3), incoming, device.put)
        expected, *grads = through(layers.ProjectionLayer(), inputs, range(3), incoming)
    assert device.operations <= 3000
    assert_close([x.host[6:], *[v.host for v in found]], [expected[6:], *grads])


def test_second_derivatives_pass_through_the_host():
    def second(put):
        c, G, h = [put(v).requires_grad_() for v in normal((2, 4), (3, 4), 3, dtype=torch.float64)]
        (first,) = torch.autograd.grad(layers.ProjectionLayer()(c, G, h).square().sum(), c, create_graph=True)
        return torch.autograd.grad(first.square().sum(), G)[0]

    with StandIn() as device:
        found = second(device.put)
    assert_close(found.host, second(torch.clone))


def on(device, matrix):
    A = as_operator("A", matrix)[0]
    return Sparse(device.put(A.values), A.indptr, device.put(A.indices), A.shape[1])


@pytest.mark.parametrize("shape", [(600, 20), (130, 400)], ids=str)
def test_a_sparse_fit_keeps_to_its_budget_of_operations_and_waits(shape, kept_on_device):
    values, w = normal(shape, shape[1], dtype=torch.float64)
    X = (values > 1).double()
    labels = (X @ w + values[:, 0]).sign()
    with StandIn() as device:
        problem = rpd.Problem(on(device, X.to_sparse()), fn.Hinge(device.put(labels)), fn.SquaredL2())
        solution = rpd.solve(problem, polish=False)
        assert device.operations <= 8000 and device.syncs <= 30
        assert solution.converged
    expected = rpd.solve(rpd.Problem(X, fn.Hinge(labels), fn.SquaredL2()), tol=1e-8).objective
    assert float(solution.objective.host) == pytest.approx(float(expected), rel=1e-4)


def test_sparse_gram_matrices_and_gathered_rows_are_those_of_the_dense_matrix():
    values, by_row, by_column = normal((30, 12), 30, 12, dtype=torch.float64)
    X, rows = values.relu(), np.array([0, 7, 8, 29])
    with StandIn() as device:
        A = on(device, X.to_sparse())
        found = [column_gram(A, device.put(by_row.abs())), row_gram(A, device.put(by_column.abs()))]
        found.append(gathered(A, rows, device.put(torch.from_numpy(rows))).to_dense())
        assert device.syncs == 0
    assert_close([v.host for v in found], [X.T * by_row.abs() @ X, X * by_column.abs() @ X.T, X[rows]])


A, TARGET = normal((6, 3), 6)
SIGNS, NAN = TARGET.sign(), torch.where(torch.arange(6) == 2, torch.nan, TARGET)
BAD_INPUT = {
    "0/1 labels": lambda put: rpd.solve(rpd.Problem(put(A), fn.Hinge(put(SIGNS.relu())), fn.SquaredL2())),
    "negative weight": lambda put: rpd.solve(
        rpd.Problem(put(A), fn.Zero(), fn.L1(put(-torch.ones(3))) + fn.SquaredL2())
    ),
    "class 5 of 3": lambda put: rpd.solve(rpd.Problem(put(A), fn.CrossEntropy(put(torch.tensor([0, 5]))))),
    "bounds": lambda put: rpd.solve(rpd.Problem(put(A), fn.Box(put(TARGET), put(-TARGET)))),
    "bounds of a sum": lambda put: rpd.solve(rpd.Problem(put(A), fn.Box(put(TARGET)) + fn.Box(upper=put(-TARGET)))),
    "infinite bound": lambda put: rpd.solve(rpd.Problem(put(A), fn.Box(upper=put(-TARGET.abs() / 0)))),
    "NaN in A": lambda put: rpd.solve(rpd.Problem(put(A * NAN[:, None]), fn.Zero())),
    "NaN in a part": lambda put: rpd.solve(rpd.Problem(put(A), fn.Concat([fn.Huber(put(NAN), 1.0)]))),
    "NaN in the start": lambda put: rpd.solve(rpd.Problem(put(A), fn.Zero()), start=(put(NAN[:3]), None)),
    "distributed": lambda put: rpd.distributed.solve(rpd.Problem(put(A), fn.Logistic(put(SIGNS.relu())))),
    "Lasso layer": lambda put: layers.LassoLayer()(put(A), put(TARGET), put(torch.tensor([-1.0]))),
    "SVM layer": lambda put: layers.SVMLayer(classes=3)(put(A), put(torch.arange(6)), 1.0),
    "projection layer": lambda put: layers.ProjectionLayer()(put(A[0]), put(A), put(NAN)),
    "QP layer": lambda put: layers.QPLayer()(*map(put, (torch.eye(6) * NAN, TARGET, A.T, A[0]))),
}


@pytest.mark.parametrize("case", BAD_INPUT)
def test_bad_input_gets_the_same_error_as_on_the_cpu(case):
    with pytest.raises(ValueError) as expected:
        BAD_INPUT[case](lambda v: v)
    with StandIn() as device, pytest.raises(ValueError) as found:
        BAD_INPUT[case](device.put)
    assert str(found.value) == str(expected.value)


def lasso(A, b):
    return rpd.Problem(A, fn.SquaredL2(center=b), fn.L1(0.1), blocks=2)


ROUTES = {
    "solve": lambda A, b: rpd.solve(lasso(A, b)).x,
    "layer to a tolerance": lambda A, b: layers.LassoLayer()(A, b, 0.1),
    "unrolled": lambda A, b: rpd.RPDLayer(5).eval()(lasso(A, b)).x,
    "unrolled layer": lambda A, b: layers.LassoLayer(epochs=5).eval()(A, b, 0.1),
}


@pytest.mark.filterwarnings("ignore::torch_rpd.AccuracyWarning")
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("route", ROUTES)
def test_a_nan_item_adds_nothing_to_the_gradient_of_a_shared_matrix(route, bad):
    (b,) = normal((3, 6))
    b[1, 2] = bad
    with StandIn() as device:
        shared = device.put(A, grad=True)
        x = ROUTES[route](shared, device.put(b))
        (found,) = torch.autograd.grad(x[::2].sum(), shared)
        assert device.syncs == 0 or "unrolled" not in route
        others = ROUTES[route](shared, device.put(b[::2]))
        (expected,) = torch.autograd.grad(others.sum(), shared)
    assert x.host[1].isnan().all()
    assert_close((x.host[::2], found.host), (others.host, expected.host), rtol=1e-4, atol=1e-4)


def test_tf32_does_not_reach_the_solver_and_is_set_again_afterwards(kept_on_device):
    c, G, h = normal((8, 30), (30, 30), (8, 30))

    def epochs():
        with StandIn() as device:
            solution = layers.ProjectionLayer().solution(*map(device.put, (c, G, h.abs())))
            return solution.epochs.host, solution.x.host

    expected = epochs()
    torch.set_float32_matmul_precision("high")
    try:
        assert_close(epochs(), expected, rtol=0, atol=0)
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


WITHOUT_FLOAT64 = {
    "average": lambda: {"output": "average"},
    "bounded": lambda: {"schedule": schedules.Bounded()},
    "unbounded": lambda: {"schedule": schedules.Unbounded()},
    "smooth": lambda: {"schedule": schedules.Smooth()},
}


@pytest.mark.parametrize("case", WITHOUT_FLOAT64)
def test_averages_schedules_and_logging_need_no_float64(case):
    def run(put):
        logged = []
        logger = rpd.TensorBoardLogger(
            types.SimpleNamespace(add_scalar=lambda *a: logged.append(a), flush=lambda: None)
        )
        problem = rpd.Problem(put(A), fn.Huber(put(TARGET), 1.0), fn.Box(-1, 1), blocks=2)
        return rpd.RPDLayer(3, **WITHOUT_FLOAT64[case]()).eval()(problem, callback=logger).x, len(logged)

    with StandIn(has_float64=False) as device:
        x, count = run(device.put)
    assert count and x.dtype == torch.float32
    assert_close((x.host, count), run(lambda v: v))


@pytest.mark.parametrize("rows", [20, 200], ids=["block steps", "with a metric"])
@pytest.mark.parametrize("small", [0, host._SMALL], ids=["on the device", "on the host"])
def test_solve_needs_no_float64(rows, small, monkeypatch):
    monkeypatch.setattr(host, "_SMALL", small)
    X, b = normal((rows, 5), rows)
    with StandIn(has_float64=False) as device:
        solution = rpd.solve(lasso(device.put(X), device.put(b)))
        assert solution.converged
    assert float(solution.objective.host) == pytest.approx(float(rpd.solve(lasso(X, b)).objective), rel=1e-4)
