"""Problems on which an answer or a gradient can be wrong without showing it, against closed forms."""

import threading
import warnings

import numpy as np
import pytest
import torch
from scipy import optimize, sparse
from sklearn import datasets, ensemble, linear_model
from torch.testing import assert_close

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd.estimators import RPDClassifier, RPDRegressor
from torch_rpd.layers import ProjectionLayer, QPLayer, TVLayer

F32, F64 = torch.float32, torch.float64
pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
on_each_backend = pytest.mark.parametrize("backend", ["auto", "torch"])


def tensor(values, dtype=F64):
    return torch.tensor(values, dtype=dtype)


@pytest.mark.parametrize(("dtype", "scale"), [(np.float32, 1e3), (np.float32, 1e6), (float, 1e6), (float, 1e12)])
def test_large_features_give_the_least_squares_line(dtype, scale):
    model = RPDRegressor().fit((scale * np.arange(5.0)[:, None]).astype(dtype), [0, 2, 1, 4, 3])
    assert [scale * model.coef_[0], model.intercept_, model.objective_] == pytest.approx([0.8, 0.4, 0.36], rel=1e-3)


@pytest.mark.parametrize(
    "loss", ["squared", "huber", "quantile", "epsilon_insensitive", "hinge", "squared_hinge", "logistic"]
)
def test_float32_fits_of_unscaled_data_reach_the_optimum_of_float64(loss):
    X, y = datasets.load_wine(return_X_y=True)
    make, target = (RPDClassifier, y == 1) if "hinge" in loss or loss == "logistic" else (RPDRegressor, y)
    wide, narrow = (make(loss).fit(X.astype(np.float32).astype(dtype), target) for dtype in (float, np.float32))
    assert narrow.objective_ == pytest.approx(wide.objective_, rel=1e-3)
    assert narrow.gap_ <= 1e-4 * narrow.objective_


@on_each_backend
@pytest.mark.parametrize("polish", [None, False])
@pytest.mark.parametrize("scale", [1e-7, 1.0, 1e7, 1e12])
def test_one_column_of_any_size_is_fitted(scale, polish, backend):
    problem = rpd.Problem(scale * tensor([[1], [2]]), fn.SquaredL2(center=tensor([1, 1])), fn.SquaredL2(1e-4))
    solution = rpd.solve(problem, tol=1e-10, max_epochs=2000, polish=polish, backend=backend)
    best = 3 * scale / (5 * scale**2 + 1e-4)
    assert solution.objective.item() == pytest.approx(1 - 1.5 * scale * best, rel=1e-9)
    assert polish is False or solution.x.item() == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("polish", [None, False])
def test_timestamps_beside_an_intercept_give_the_least_squares_line(polish, layout):
    random = np.random.default_rng(0)
    seconds, other, noise = np.round(1e3 * random.normal(size=(3, 300)))
    centered = np.column_stack([seconds, other, np.ones(300), np.full(300, 0.1)])
    targets, A = 2 * seconds - other + noise, centered + [1.7e9, 0, 0, 0]
    best, *_ = np.linalg.lstsq(centered, targets)
    problem = rpd.Problem(layout(A), fn.SquaredL2(center=targets))
    solution = rpd.solve(problem, tol=1e-8, polish=polish)
    np.testing.assert_allclose(A @ solution.x.numpy(), centered @ best, atol=0.01)
    assert solution.epochs < 100 and rpd.solve(problem, start=solution, polish=polish).epochs == 0


@pytest.mark.parametrize("polish", [None, False])
@pytest.mark.parametrize("mean", [1e3, 1e6, 1e8])
def test_the_constant_in_the_poisson_loss_does_not_loosen_the_gap(mean, polish):
    random = np.random.default_rng(0)
    A = np.column_stack([random.normal(size=(200, 3)), np.ones(200)])
    counts = random.poisson(mean * np.exp(A[:, :3] @ [0.1, -0.2, 0.05])).astype(float)
    ridge = np.array([1.0, 1, 1, 0])

    def deviance(x):
        return 2 * (counts * (np.log(counts) - A @ x) - counts + np.exp(A @ x)).sum() + ridge @ x**2

    best = np.linalg.lstsq(A, np.log(counts))[0]
    for _ in range(5):
        rates = np.exp(A @ best)
        best -= np.linalg.solve((A.T * rates) @ A + np.diag(ridge), A.T @ (rates - counts) + ridge * best)
    solution = rpd.solve(rpd.Problem(A, fn.Poisson(counts), fn.SquaredL2(ridge)), polish=polish)
    assert deviance(solution.x.numpy()) == pytest.approx(deviance(best), rel=1e-3)


def plain_gradient(function, v):
    v = v.clone().requires_grad_()
    return torch.autograd.grad(function(v), v)[0]


def recorded_gradient(function, v):
    v = v.clone().requires_grad_()
    return torch.autograd.grad(function(v), v, create_graph=True)[0].detach()


def functional_gradient(function, v):
    return torch.func.grad(function)(v)


by_each_route = pytest.mark.parametrize("gradient", [plain_gradient, recorded_gradient, functional_gradient])


@by_each_route
@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("P", [1.0, 1e5, 1e8, 1e12])
def test_a_vertex_has_the_same_gradient_however_the_objective_is_scaled(P, dtype, gradient):
    Q, G = tensor([1, P], dtype).diag(), tensor([[1, -1], [-1, 0]], dtype)
    found = gradient(lambda h: QPLayer()(Q, Q.new_zeros(2), G, h).sum(), tensor([-2, 1], dtype))
    assert_close(found, tensor([-1, -2], dtype), rtol=1e-5, atol=0)


@by_each_route
@pytest.mark.parametrize("turn", [0.0, 0.7])
@pytest.mark.parametrize("angle", [1e-2, 1e-4, 1e-5])
def test_nearly_dependent_rows_have_their_exact_gradient(angle, turn, gradient):
    G = tensor([[1, -angle], [-1, -angle]]) @ torch.linalg.matrix_exp(tensor([[0, turn], [-turn, 0]]))
    found = gradient(lambda h: ProjectionLayer()(G.new_zeros(2), G, h).sum(), tensor([-1, -1]))
    assert_close(found, G.inverse().sum(0), rtol=1e-6, atol=0)


@by_each_route
def test_dependent_rows_share_their_gradient(gradient):
    G = tensor([[1, 2, 0], [2, 4, 0], [0, 1, 1], [1, 3, 1]])
    found = gradient(lambda c: ProjectionLayer()(c, G, G.new_zeros(4))[0], G.sum(0) + tensor([2, -1, 1]))
    assert_close(found, tensor([2, -1, 1]) / 3, rtol=0, atol=1e-10)


def transport(side, ridge, dtype):
    random = np.random.default_rng(side)
    plan = random.integers(1, 64, (side, side)) / 64
    A = np.vstack([np.kron(np.eye(side), np.ones(side)), np.kron(np.ones(side), np.eye(side))])
    cost, b = tensor(random.random(side**2), dtype), tensor(A @ plan.ravel(), dtype)
    eye = torch.eye(side**2, dtype=dtype)
    vertex = optimize.linprog(cost.double().numpy(), A_eq=A, b_eq=b.double().numpy()).x
    return cost, (ridge * eye, -eye, eye.new_zeros(side**2), tensor(A, dtype), b), tensor(vertex, dtype)


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize(("side", "ridge"), [(3, 1e-4), (3, 1e-8), (12, 1e-6), (8, 1e-8)])
def test_the_vertex_of_an_lp_with_a_small_ridge_does_not_move_with_the_cost(side, ridge, dtype):
    cost, (Q, *constraints), vertex = transport(side, ridge, dtype)
    found = plain_gradient(lambda cost: QPLayer()(Q, cost, *constraints) @ (1 - cost), cost)
    assert_close(found, -vertex, rtol=0, atol=1e-4)


@on_each_backend
@pytest.mark.parametrize("polish", [None, False])
def test_a_loose_tolerance_does_not_reach_the_gradient(polish, backend):
    generator = torch.Generator().manual_seed(0)
    G, c = torch.randn(30, 20, dtype=F64, generator=generator), torch.randn(6, 20, dtype=F64, generator=generator)
    h, c = G.new_ones(30), c.requires_grad_()
    solution = rpd.solve(
        rpd.Problem(G, fn.Box(upper=h), fn.SquaredL2(center=c)), tol=3e-2, polish=polish, backend=backend
    )
    for point, found in zip(c.detach().numpy(), torch.autograd.grad(solution.x.sum(), c)[0]):
        dual = optimize.minimize(
            lambda y, point=point: 0.5 * ((G.numpy().T @ y - point) ** 2).sum() + y.sum(),
            np.zeros(30),
            jac=lambda y, point=point: G.numpy() @ (G.numpy().T @ y - point) + 1,
            bounds=[(0, None)] * 30,
            options={"ftol": 0, "gtol": 1e-10},
        )
        active = G[dual.x > 0]
        assert_close(found, 1 - active.pinverse() @ active.sum(1), rtol=0, atol=1e-3)


def test_a_gradient_that_has_not_settled_warns():
    cost, (_, _, _, A, b), _ = transport(12, 0, F64)
    problem = rpd.Problem(A, fn.Box(b, b), fn.SquaredL2(1e-3) + fn.Linear(cost.requires_grad_()) + fn.Box(0))
    epochs = int(rpd.solve(problem, tol=1e-3, polish=False, backend="torch").epochs)
    solution = rpd.solve(problem, tol=1e-3, polish=False, backend="torch", max_epochs=epochs + 1)
    assert solution.converged
    with pytest.warns(rpd.AccuracyWarning, match="cannot be trusted"):
        solution.x.square().sum().backward()


@on_each_backend
def test_what_lies_on_a_kink_stays_there(backend):
    c, zero = tensor([0, 1, -1]).requires_grad_(), torch.zeros(3, dtype=F64)
    as_rows = rpd.Problem(torch.eye(3, dtype=F64), fn.Box(upper=zero), fn.SquaredL2(center=c))
    as_bounds = rpd.Problem(torch.ones(1, 3, dtype=F64), fn.Box(upper=9), fn.SquaredL2(center=c) + fn.Box(upper=zero))
    for problem in (as_rows, as_bounds):
        assert_close(torch.autograd.grad(rpd.solve(problem, backend=backend).x.sum(), c)[0], tensor([0, 0, 1]))


@pytest.mark.parametrize("seed", [None, 0, 1, 2])
def test_a_singular_q_in_float32_gives_a_solution_of_the_normal_equations(seed):
    M, b = tensor([[1, 1, 1], [6, 7, 8]], F32), tensor([-3, 2], F32)
    if seed is not None:
        generator = torch.Generator().manual_seed(seed)
        M, b = torch.randn(4, 9, generator=generator) * torch.logspace(-2, 2, 9), torch.randn(4, generator=generator)
    x = QPLayer()(M.T @ M, -M.T @ b, None, None)
    assert x.norm() < 1e3
    assert_close(M @ x, b, rtol=0, atol=1e-3)


@pytest.mark.parametrize("y", [[0, 0, 1, 1, 2, 2], [0, 0, 0, 0, 1, 1]])
@pytest.mark.filterwarnings("ignore:.*max_samples")
def test_bagging_works_though_a_sample_lacks_a_class(y):
    X = np.arange(6.0)[:, None]
    bag = ensemble.BaggingClassifier(RPDClassifier("logistic"), 20, random_state=0).fit(X, y)
    assert bag.predict(X).tolist() == y and np.allclose(bag.predict_proba(X).sum(1), 1)


@pytest.mark.parametrize("loss", ["hinge", "logistic"])
def test_a_class_without_weight_is_kept_and_never_predicted(loss):
    X, y = datasets.load_iris(return_X_y=True)
    model, peer = RPDClassifier(loss).fit(X, y, y != 1), linear_model.LogisticRegression().fit(X, y, y != 1)
    assert model.classes_.tolist() == peer.classes_.tolist() and model.coef_.shape == peer.coef_.shape
    assert model.predict(X[y != 1]).tolist() == y[y != 1].tolist() and 1 not in model.predict(X)


def test_fits_on_several_threads_leave_the_warning_filters_alone():
    X, y = datasets.load_diabetes(return_X_y=True)
    X.flags.writeable = False
    seen, done = [], threading.Event()
    RPDRegressor().fit(X, y)
    before = list(warnings.filters)

    def watch():
        while not done.is_set():
            seen.extend(
                [entry for entry in warnings.filters if entry not in before and entry[2] is rpd.AccuracyWarning]
            )

    watcher = threading.Thread(target=watch)
    watcher.start()
    for _ in range(10):
        RPDRegressor().fit(X, y)
    done.set()
    watcher.join()
    assert not seen


def test_isotropic_tv_has_the_gradient_of_finite_differences():
    generator = torch.Generator().manual_seed(0)
    noise, direction, weights = torch.randn(3, 32, 32, dtype=F64, generator=generator)
    image, layer = 0.1 * noise, TVLayer(isotropic=True)
    image[8:24, 8:24] += 1
    assert layer.solution(image, 0.1).polished
    found = plain_gradient(lambda image: (layer(image, 0.1) * weights).sum(), image)
    ahead, behind = ((layer(image + step * direction, 0.1) * weights).sum() for step in (1e-6, -1e-6))
    assert (found * direction).sum().item() == pytest.approx((ahead - behind).item() / 2e-6, rel=1e-4)


@by_each_route
def test_a_large_offset_does_not_turn_a_small_slack_into_a_kink(gradient):
    found = gradient(lambda signal: TVLayer(1)(signal, 0.5)[0], tensor([0, 1.01]) + 1.7e9)
    assert_close(found, tensor([1, 0]))
    G = tensor([[0, 1, 0], [0, 0, 1], [-1, -1, -1]])
    found = gradient(lambda c: ProjectionLayer()(c, G, G.new_zeros(3)).sum(), tensor([1e9, -1e-3, -0.5]))
    assert_close(found, tensor([1, 1, 1]))


@pytest.mark.parametrize("polish", [None, False])
def test_short_columns_excuse_no_violation(polish):
    generator = torch.Generator().manual_seed(0)
    G, c = (
        torch.randn(64, 14, 8, dtype=F64, generator=generator),
        3 * torch.randn(64, 8, dtype=F64, generator=generator),
    )
    units = torch.logspace(-6, 6, 8, dtype=F64)
    solution = rpd.solve(rpd.Problem(G * units, fn.Box(upper=1), fn.SquaredL2(units**2, c / units)), polish=polish)
    assert (G @ (solution.x * units)[..., None]).max() < 1.1


def test_backward_can_be_mapped_over_a_recorded_graph():
    G, c = tensor([[1, 1, 0]]), tensor([2, 1, 5]).requires_grad_()
    x = ProjectionLayer()(c, G, G.new_ones(1))
    found = torch.func.vmap(lambda v: torch.autograd.grad(x, c, v, retain_graph=True)[0])(torch.eye(3, dtype=F64))
    assert_close(found, torch.eye(3) - G.T @ G / 2)


def test_an_empty_batch_has_gradients():
    c, G = torch.zeros(0, 4, requires_grad=True), torch.ones(3, 4, requires_grad=True)
    ProjectionLayer()(c, G, torch.ones(3)).sum().backward()
    assert c.grad.shape == (0, 4) and not G.grad.any()


@on_each_backend
@pytest.mark.parametrize("place", ["h", "f"])
def test_an_objective_that_a_slight_violation_brings_to_its_floor_is_not_certified(place, backend):
    """min x₂ subject to x₁ = 1e5, x₁ + x₂ = 1e5 + 1 and x ≥ 0. With x₂ = 0, the rows are off by 5e-6 of x."""
    A, b, start = tensor([[1, 0], [1, 1], [0, 1]]), tensor([1e5, 1e5 + 1]), (tensor([1e5 + 0.5, 0]), None)
    f = fn.Concat([fn.Box(b, b), fn.L1(float(place == "f"))], [2, 1])
    problem = rpd.Problem(A, f, fn.Linear(tensor([0, place == "h"])) + fn.Box(0.0))
    for given in (None, start):
        solution = rpd.solve(problem, start=given, polish=False, backend=backend)
        assert solution.converged and solution.objective == pytest.approx(1, rel=1e-3)


@on_each_backend
def test_a_problem_of_nothing_but_constraints_needs_only_tol(backend):
    A, x = (torch.from_numpy(np.random.default_rng(0).normal(size=shape)) for shape in ((20, 60), 60))
    problem = rpd.Problem(A, fn.Box(A @ x.abs(), A @ x.abs()), fn.Box(0.0))
    solution = rpd.solve(problem, tol=1e-3, polish=False, backend=backend)
    assert solution.converged and 1e-8 < solution.residual <= 1e-3
