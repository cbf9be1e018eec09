"""What a training loop meets: starts from other problems, optima of 0, infeasible items and tensors that change."""

import itertools
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
from cvxpylayers.torch import CvxpyLayer
from layer_helpers import normal
from scipy import optimize, sparse
from torch.autograd import forward_ad
from torch.testing import assert_close
from versions import needs_recent_torch

import torch_rpd as rpd
from experiments.benchmarks.application_problems import power_grid, shortest_path
from torch_rpd import functions as fn
from torch_rpd import layers
from torch_rpd._cpu.factored.presolve import _row_key
from torch_rpd.cvxpy import RPDSolver, _interface


def tensor(values):
    return torch.tensor(np.array(values, float))


def quietly(call, *arguments, **named):
    with warnings.catch_warnings(action="ignore", category=rpd.AccuracyWarning):
        return call(*arguments, **named)


def solved(problem, parameters, variables, values):
    """By RPDSolver: the variables, the status and the epochs."""
    seen, run = [], _interface.run_solver
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_interface, "run_solver", lambda *a: seen.append(run(*a)) or seen[-1])
        found = CvxpyLayer(problem, parameters, variables, solver=RPDSolver())(*map(tensor, values))
    return found, seen[0].status[0], seen[0].epochs.item()


G, A = tensor([[-1, -2, 2], [-1, -1, 2], [1, 0, 0], [2, -1, -2], [2, -2, -2]]), tensor([[1, 2, -2]] * 2)


def dependent_rows(q, h, **options):
    arguments = tensor(np.eye(3)), tensor(q), G, tensor(h), A, tensor([-1, -1])
    return layers.QPLayer().solution(*arguments, **options)


@pytest.mark.parametrize("earlier", [[1, 2, 0, -5, -6], [0, 2, 0, -5, -6], [1, -20, 0, -5, -60]])
def test_a_start_from_another_or_an_infeasible_problem_leads_to_the_solution(earlier):
    start = quietly(dependent_rows, [1, -4, -2], earlier)
    solution = dependent_rows([3, -4, 1], [1, 2, 0, 1e30, -6], start=start)
    assert_close(solution.x, tensor([-3.4, 1, -0.2]))
    assert solution.epochs <= 100


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("size", [1e3, 1e7, 1e12, 1e20])
def test_multipliers_that_cancel_excuse_nothing(size, backend):
    # The start is the wrong vertex, and its y is right but for the last entry's reduced cost.
    rows, h = tensor([[1, 1], [1, 1]]), fn.Linear(tensor([2, 1])) + fn.Box(0.0)
    start = tensor([1, 0]), tensor([size - 2, -size])
    solution = rpd.solve(rpd.Problem(rows, fn.Box(1.0, 1.0), h), start=start, backend=backend)
    assert_close(solution.x, tensor([0, 1]), atol=1e-3, rtol=0)


def test_a_start_from_slightly_other_costs_takes_about_the_epochs_of_none():
    qp, layer = shortest_path(2, side=30), layers.QPLayer()
    moved = qp._replace(q=qp.q * (1 + 0.03 * normal(qp.q.shape)[0]))
    cold, warm = layer.solution(*moved), layer.solution(*moved, start=layer.solution(*qp))
    assert_close(warm.x, cold.x)
    assert warm.epochs.sum() <= 1.5 * cold.epochs.sum()


def test_the_gradient_of_the_objective_is_that_at_the_optimum_however_coarse_the_result():
    random = np.random.default_rng(0)
    rows, b = tensor(random.normal(size=(600, 60))), tensor(random.normal(size=600)).requires_grad_()
    problem = rpd.Problem(rows, fn.L1(1, b), fn.SquaredL2(0.1))
    solution = rpd.solve(problem)
    assert not solution.polished
    assert_close(torch.autograd.grad(solution.objective, b)[0], -rpd.solve(problem, polish=True).y, atol=1e-6, rtol=0)


def test_an_infeasible_item_gets_no_gradient_through_the_objective():
    c, h = tensor([[3], [3]]).requires_grad_(), tensor([[1, 1], [-1, -1]])
    solution = quietly(layers.ProjectionLayer().solution, c, tensor([[1], [-1]]), h)
    assert_close(torch.autograd.grad(solution.objective.sum(), c)[0], tensor([[2], [0]]))


def ridge(matrix):
    return rpd.Problem(matrix, fn.SquaredL2(center=tensor([1, 2])), fn.SquaredL2(0.1))


@pytest.mark.parametrize(
    ("layout", "change"), [*itertools.product(["coo", "scipy"], ["add", "prune", "move"]), ("csr", "move")]
)
@pytest.mark.filterwarnings("ignore:Sparse CSR", "ignore::scipy.sparse.SparseEfficiencyWarning")
def test_a_problem_follows_a_sparse_pattern_that_changes_in_place(layout, change):
    before = tensor([[1, 0, 0], [0, 0, 1]])
    after = tensor(
        {"add": [[1, 5, 0], [0, 0, 1]], "prune": [[0, 0, 0], [0, 0, 1]], "move": [[0, 2, 0], [0, 0, 1]]}[change]
    )
    convert = {"coo": torch.Tensor.to_sparse, "csr": torch.Tensor.to_sparse_csr, "scipy": sparse.csr_array}[layout]
    problem = ridge(matrix := convert(before))
    rpd.solve(problem)
    if layout == "scipy":
        matrix[0] = after[0].numpy()
        matrix.eliminate_zeros()
    else:
        matrix.copy_(convert(after))
    assert_close(rpd.solve(problem, polish=True).x, rpd.solve(ridge(after), polish=True).x)


def test_forward_mode_keeps_the_tangent_of_a_diagonal_Q():
    with forward_ad.dual_level():
        Q, q = (forward_ad.make_dual(v, torch.ones_like(v)) for v in (tensor(np.eye(3)), tensor([1, 2, 3])))
        x = layers.QPLayer()(Q, q, tensor([[1, 1, 1]]), tensor([5]))
        assert_close(forward_ad.unpack_dual(x).tangent, tensor([5, 5, 5]))


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("polish", [None, False])
def test_a_row_of_zeros_has_its_gradient(backend, polish):
    rows = tensor([[1, 2], [0, 0]]).requires_grad_()
    problem = rpd.Problem(rows, fn.Poisson(tensor([2, 1]), 3), fn.SquaredL2(center=tensor([1, 1])))
    solution = rpd.solve(problem, tol=1e-10, backend=backend, polish=polish)
    assert_close(torch.autograd.grad(solution.y.sum(), rows)[0][1], 3 * solution.x.detach(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("factor", [1e-3, 1e-5, 1e-9])
def test_a_nearly_empty_row_does_not_spoil_the_default_steps(factor):
    rows, b = normal((200, 50), (200,))
    rows[7] *= factor
    problem = rpd.Problem(rows, fn.SquaredL2(center=b), fn.Box(0.0))
    optimum = optimize.nnls(rows.numpy(), b.numpy())[1] ** 2 / 2
    assert rpd.RPDLayer(50).eval()(problem).objective <= 1.001 * optimum
    assert rpd.solve(problem, polish=False).epochs <= 60


def test_a_masked_array_is_refused():
    with pytest.raises(TypeError, match="A has masked entries.*filled"):
        rpd.Problem(np.ma.masked_less(np.eye(2), 0.5), fn.L1())


def test_the_dual_of_a_power_cone_of_many_entries_is_refused():
    w, z, b = cp.Variable(3), cp.Variable(), cp.Parameter(3)
    cone = cp.PowConeND(w, z, np.array([0.2, 0.3, 0.5]))
    model = cp.Problem(cp.Maximize(z), [cone, w <= b])
    with pytest.raises(ValueError, match="PowConeND"):
        CvxpyLayer(model, [b], [cone.dual_variables[0]], solver=RPDSolver())
    assert_close(solved(model, [b], [z], [[2, 2, 2]])[0][0], tensor(2))


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm2, cp.norm1, lambda v: cp.sum(cp.huber(v))])
@pytest.mark.parametrize("norm", [cp.norm_inf, cp.norm1, cp.norm2])
def test_a_point_that_is_already_feasible_comes_back_at_once(norm, loss, scale):
    x, b, point = cp.Variable(3), cp.Parameter(3), scale * np.array([0.1, 0.2, 0.3])
    (found,), status, epochs = solved(cp.Problem(cp.Minimize(loss(x - b)), [norm(x) <= scale]), [b], [x], [point])
    assert status == "converged" and epochs <= 300
    assert_close(found, tensor(point), rtol=1e-7, atol=0)


@pytest.mark.parametrize(("buses", "seed"), [(100, 0), (100, 1), (300, 0), (300, 1)])
def test_an_overloaded_power_grid_is_shown_to_be_infeasible_and_sends_no_gradient(buses, seed):
    qp = power_grid(buses, (1.0, 2.0), seed)
    solution = quietly(layers.QPLayer().solution, *qp._replace(b=qp.b.requires_grad_()))
    assert solution.status == ["converged", "infeasible"] and solution.epochs.max() <= 500
    assert not torch.autograd.grad(solution.x.sum(), qp.b)[0][1].any()


@pytest.mark.parametrize("weight", [0, 1])
def test_a_lyapunov_inequality_of_an_unstable_system_is_infeasible(weight):
    """No matrix has the least violation, and that of a huge one is small beside it."""
    P, system = cp.Variable((2, 2), symmetric=True), cp.Parameter((2, 2))
    model = cp.Problem(cp.Minimize(weight * cp.trace(P)), [P >> np.eye(2), system.T @ P + P @ system << -np.eye(2)])
    with pytest.warns(rpd.AccuracyWarning):
        _, status, epochs = solved(model, [system], [P], [[[0.8, -2.5], [0.41, -1.8]]])
    assert status == "infeasible" and epochs <= 150


def test_an_ill_conditioned_fit_in_a_cone_does_not_stall():
    points, w, data = np.linspace(0, 1, 1200), cp.Variable(10), cp.Parameter(1200)
    rows, values = np.vander(points, 10), np.sin(6 * points) + 0.1 * np.random.default_rng(0).normal(size=1200)
    (found,), status, epochs = solved(cp.Problem(cp.Minimize(cp.norm(rows @ w - data))), [data], [w], [values])
    assert status == "converged" and epochs <= 250
    assert np.sum((rows @ found.numpy() - values) ** 2) == pytest.approx(np.linalg.lstsq(rows, values)[1][0], rel=1e-5)


def test_the_balance_does_not_run_away_while_y_rests():
    h = fn.Differentiable(lambda x: -(x + 0.1).log().sum(-1)) + fn.Box(0.0)
    solution = rpd.solve(rpd.Problem(tensor([[1, 1]]), fn.Box(upper=3.0), h), tol=1e-6, max_epochs=1000)
    assert_close(solution.x, tensor([1.5, 1.5]), atol=1e-3, rtol=0)


@pytest.mark.parametrize("huge", [1e10, 1e20, 1e30])
def test_huge_bounds_cost_no_epochs_and_still_hold(huge):
    def program(cost, far, rows=((1, 2), (3, 1))):
        return rpd.Problem(tensor(rows), fn.Box(-far, tensor([4, 6])), fn.Linear(tensor(cost)) + fn.Box(0.0, far))

    found, expected = (rpd.solve(program([-1, -1], far), tol=1e-7) for far in (huge, np.inf))
    assert found.epochs == expected.epochs and torch.equal(found.x, expected.x)
    assert_close(rpd.solve(program([0, -1], 1e12, [[1, 0], [3, 0]])).x[1], tensor(1e12))


def test_presolve_tells_rows_of_signs_apart():
    signs = np.where(np.arange(256)[:, None] >> np.arange(9) & 1, -1.0, 1.0)
    with np.errstate(over="ignore"):
        keys = [_row_key(row[None], np.arange(9, dtype=np.uint32), 0, 9) for row in (*signs, *(-3 * signs))]
    assert len(set(keys)) == 256 and keys[:256] == keys[256:]


def test_a_layer_has_a_time_limit():
    rows, c = normal((300, 300), (300,))
    with pytest.warns(rpd.AccuracyWarning, match="max_time"):
        solution = layers.ProjectionLayer(max_time=1e-9).solution(c, rows, -c.abs())
    assert solution.status == "max_time"
    with pytest.raises(ValueError, match="max_time"):
        layers.QPLayer(epochs=5, max_time=1.0)


def test_a_compiled_cvxpy_layer_has_a_backward_pass():
    x, b = cp.Variable(3), cp.Parameter(3)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(x - b)), [x >= 0]), [b], [x], solver=RPDSolver())
    point = tensor([1, -2, 3]).requires_grad_()
    torch.compile(lambda v: layer(2 * v)[0].sum(), backend="aot_eager")(point).backward()
    assert_close(point.grad, tensor([2, 0, 2]))


@needs_recent_torch
@pytest.mark.parametrize("kind", ["projection", "qp", "lasso", "svm"])
def test_a_layer_exports_with_a_dynamic_batch(kind):
    rows, c, b = normal((6, 4), (5, 4), (5, 6))
    layer, use = {
        "projection": (layers.ProjectionLayer(), lambda c, b: (c, rows, b.abs())),
        "qp": (layers.QPLayer(), lambda c, b: (rows.T @ rows, c, rows, b.abs())),
        "lasso": (layers.LassoLayer(), lambda c, b: (rows, b, c.abs())),
        "svm": (layers.SVMLayer(), lambda c, b: (rows + c[:, None], b.sign())),
    }[kind]

    class Model(torch.nn.Module):
        def forward(self, c, b):
            return layer(*use(c, b))

    batch = {0: torch.export.Dim("batch", max=1000)}
    program = torch.export.export(Model(), (c[:3], b[:3]), dynamic_shapes=(batch, batch)).module()
    assert_close(program(c, b), Model()(c, b))


@pytest.mark.parametrize("kinds", [("Float64", "Float64"), ("bool", "float64"), ("Int64", "boolean")])
def test_a_data_frame_of_any_numeric_columns_is_a_matrix(kinds):
    frame = pd.DataFrame({"a": [1, 0], "b": [1, 1]}).astype(dict(zip("ab", kinds)))
    assert_close(rpd.solve(ridge(frame)).x, rpd.solve(ridge(tensor([[1, 1], [0, 1]]))).x)
