"""Smoothed gradients, against finite differences of a barrier problem that plain Newton steps solve in NumPy."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch
from torch.testing import assert_close

import torch_rpd as rpd
from torch_rpd import operators
from torch_rpd._implicit import barrier, barrier_factors
from torch_rpd.layers import LassoLayer, ProjectionLayer, QPLayer


def barrier_solution(Q, q, G, h, A, b, mu, inside):
    """By damped steps in the null space of A, from near a strictly feasible point."""
    x, Z = inside + np.linalg.pinv(A) @ (b - A @ inside), scipy.linalg.null_space(A) if len(A) else np.eye(len(q))
    Q = (Q + Q.T) / 2
    for _ in range(2000):
        slack = h - G @ x
        slope, hessian = Z.T @ (Q @ x + q + G.T @ (mu / slack)), Z.T @ (Q + mu * (G.T / slack**2) @ G) @ Z
        step = np.linalg.solve(hessian, slope)
        decrement = np.sqrt(abs(slope @ step) / mu)
        x = x - Z @ step / (1 + decrement)
        if decrement < 1e-9:
            return x
    raise AssertionError("the reference did not converge")


def elastic_solution(Q, q, G, h, A, b, mu, price):
    """With a variable for each violation: Gx − t ≤ h and Ax − u + v = b, where t, u, v ≥ 0."""
    (m, n), p = G.shape, len(A)
    k = m + 2 * p
    rows = np.block([[G, -np.eye(m, k)], [np.zeros((k, n)), -np.eye(k)]])
    equalities = np.hstack([A, np.zeros((p, m)), -np.eye(p), np.eye(p)])
    lifted = scipy.linalg.block_diag(Q, np.zeros((k, k))), np.r_[q, np.full(k, price)], rows, np.r_[h, np.zeros(k)]
    return barrier_solution(*lifted, equalities, b, mu, np.r_[np.zeros(n), np.full(k, 5.0)])[:n]


def program(n, m, p, rank, seed=0):
    """0 is strictly feasible."""
    random = np.random.default_rng(seed)
    M, q, G, A = (random.normal(size=shape) for shape in ((n, rank), n, (m, n), (p, n)))
    return [M @ M.T / n, 3 * q, G, random.uniform(0.2, 1, m), A, np.zeros(p)]


def check_directional_derivatives(layer, data, reference, directions):
    inputs = [torch.tensor(v, requires_grad=True) for v in data]
    x = layer(*inputs)
    weights = np.random.default_rng(1).normal(size=x.shape)
    found = torch.autograd.grad(x, inputs, torch.tensor(weights), materialize_grads=True)
    for k, direction in enumerate(directions):
        ends = [reference(*data[:k], data[k] + step * direction, *data[k + 1 :]) for step in (1e-6, -1e-6)]
        expected = weights @ (ends[0] - ends[1]) / 2e-6
        assert (found[k].detach().numpy() * direction).sum() == pytest.approx(expected, rel=1e-5, abs=1e-7), k
    return x


def random_directions(data):
    return [np.random.default_rng(2).normal(size=v.shape) for v in data]


SHAPES = {
    "few rows": (8, 5, 2, 8),
    "tall": (4, 30, 1, 4),
    "no equalities": (6, 8, 0, 6),
    "linear": (5, 30, 2, 0),
    "factored": (26, 20, 3, 26),
    "singular": (26, 70, 3, 10),
}


@pytest.fixture(params=[np.inf, -np.inf], ids=["sparse factor", "dense factor"])
def each_factor(request, monkeypatch):
    monkeypatch.setattr(barrier_factors, "_CALL_COST", request.param)


@pytest.mark.usefixtures("each_factor")
@pytest.mark.parametrize("mu", [0.01, 1.0])
@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_x_is_exact_and_the_gradients_are_the_barrier_problem_s(shape, mu):
    data = program(*shape)

    def reference(*data):
        return barrier_solution(*data, mu, np.zeros(shape[0]))

    x = check_directional_derivatives(QPLayer(smoothing=mu), data, reference, random_directions(data))
    assert_close(x, QPLayer()(*map(torch.tensor, data)), rtol=0, atol=1e-10)


@pytest.mark.usefixtures("each_factor")
@pytest.mark.parametrize("shape", [SHAPES["few rows"], SHAPES["tall"]], ids=str)
def test_elastic_constraints_are_smoothed_at_both_ends(shape):
    data = program(*shape)
    data[3] -= 1
    layer = QPLayer(smoothing=0.1, elastic=0.8)
    check_directional_derivatives(layer, data, lambda *v: elastic_solution(*v, 0.1, 0.8), random_directions(data))


def flows(side):
    """A degenerate linear program, with one dependent equality."""
    nodes = np.eye(side * side).reshape(side, side, -1)
    A = np.vstack([v.reshape(-1, side * side) for v in (nodes[:, :-1] - nodes[:, 1:], nodes[:-1] - nodes[1:])]).T
    n = A.shape[1]
    costs = np.random.default_rng(0).uniform(1, 2, (3, n))
    return [torch.tensor(v) for v in (np.zeros((n, n)), costs, -np.eye(n), np.zeros(n), A, nodes[0, 0] - nodes[-1, -1])]


@pytest.fixture
def factorisations(monkeypatch):
    """The name of the method, for each one."""
    found, choose = [], barrier.factoriser

    def counting(*arguments):
        factorise = choose(*arguments)
        return lambda *scaling: found.append(factorise.__qualname__.split(".")[0]) or factorise(*scaling)

    monkeypatch.setattr(barrier, "factoriser", counting)
    return found


def gradients(layer, *inputs, wanted=(1,)):
    inputs = [v.clone().requires_grad_() if k in wanted else v for k, v in enumerate(inputs)]
    x = layer(*inputs)
    weights = torch.arange(x.shape[-1]).sin().to(x).expand_as(x)
    return torch.autograd.grad(x, [inputs[k] for k in wanted], weights)


@pytest.mark.parametrize("elastic", [None, 20.0])
@pytest.mark.parametrize("ridge", [0.0, 0.1])
def test_sparse_factors_agree_with_dense_ones_in_few_steps(ridge, elastic, factorisations, monkeypatch):
    Q, *rest = flows(8)
    Q, layer = (
        Q + ridge * (2 * torch.eye(len(Q)) + torch.eye(len(Q)).roll(1, 0)),
        QPLayer(smoothing=0.05, elastic=elastic),
    )
    found = gradients(layer, Q, *rest, wanted=(0, 1, 2, 3))
    assert set(factorisations) == {"_sparse"} and len(factorisations) <= 8 and found[1].abs().max() > 0.1
    monkeypatch.setattr(barrier_factors, "_CALL_COST", -np.inf)
    assert_close(found, gradients(layer, Q, *rest, wanted=(0, 1, 2, 3)), rtol=1e-6, atol=1e-7)
    assert factorisations[-1] != "_sparse"


@pytest.mark.parametrize(("mu", "budget"), [(1e-12, 2), (1e-3, 4), (0.1, 4)])
def test_a_projection_keeps_to_its_budget_of_factorisations(mu, budget, factorisations):
    _, _, G, h, _, _ = map(torch.tensor, program(40, 40, 0, 0))
    c = torch.tensor(np.random.default_rng(1).normal(size=(16, 40)))
    found = gradients(ProjectionLayer(smoothing=mu), c, G, h, wanted=(0, 1, 2))
    assert set(factorisations) == {"_by_rows"} and len(factorisations) <= budget
    if mu < 1e-6:
        assert_close(found, gradients(ProjectionLayer(), c, G, h, wanted=(0, 1, 2)), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("has_equalities", [False, True])
@pytest.mark.parametrize("kind", ["dense", "float32", "sparse", "operator"])
def test_projections_are_smoothed_as_their_qp_is(kind, has_equalities):
    _, c, G, h, A, b = map(torch.tensor, program(6, 9, 2, 0))
    c, rest = torch.stack([c, -c, c / 2, c / 9]).reshape(2, 2, 6), (A, b) if has_equalities else ()
    (expected,) = gradients(QPLayer(smoothing=0.1), torch.eye(6).double(), -c, G, h, *rest)
    custom = operators.Custom(lambda x: x @ G.T, lambda y: y @ G, (9, 6))
    given = {"dense": G, "float32": G, "sparse": scipy.sparse.csr_array(G.numpy()), "operator": custom}[kind]
    inputs = [v.float() if kind == "float32" else v for v in (c, given, h, *rest)]
    (found,) = gradients(ProjectionLayer(smoothing=0.1), *inputs, wanted=(0,))
    assert_close(found.double(), -expected, rtol=1e-4, atol=1e-5)


@pytest.mark.usefixtures("each_factor")
def test_infinite_bounds_and_rows_of_zeros_are_no_constraints():
    _, c, G, h, _, _ = map(torch.tensor, program(6, 9, 0, 0))
    padded = torch.cat([G, G[:1], 0 * G[:1]]), torch.cat([h, torch.tensor([torch.inf, 0])])
    for layer in ProjectionLayer(smoothing=0.1), ProjectionLayer(smoothing=0.1, elastic=1.0):
        found, expected = (gradients(layer, c, *rows, wanted=(0, 1, 2)) for rows in (padded, (G, h)))
        assert_close([found[0], found[1][:9], found[2][:9]], list(expected))
        assert not found[1][9:].any() and not found[2][9:].any()


@pytest.mark.usefixtures("each_factor")
def test_items_without_a_barrier_point_warn_and_leave_the_others_alone():
    G, c = torch.tensor([[1.0, 0], [-1, 0], [0, 1]]).double(), torch.tensor([[2.0, 0.5]]).double().repeat(4, 1)
    # Roomy, without an interior, infeasible, and NaN.
    h = torch.tensor([[1.0, 1, 1], [1, -1, 1], [1, -2, 1], [torch.nan, 1, 1]]).double()
    layer = ProjectionLayer(smoothing=0.1)
    with pytest.warns(rpd.AccuracyWarning) as caught:
        c_grad, G_grad = gradients(layer, c, G, h, wanted=(0, 1))
    assert any("not reached in batch items [1]" in str(w.message) for w in caught)
    alone, exact = (
        gradients(layer, c[0], G, h[0], wanted=(0, 1)),
        gradients(ProjectionLayer(), c[1], G, h[1], wanted=(0, 1)),
    )
    assert_close([c_grad[0], c_grad[1], G_grad], [alone[0], exact[0], alone[1] + exact[1]])
    assert not c_grad[2:].any()


def test_equalities_that_a_factor_leaves_unmet_give_a_warning(monkeypatch):
    monkeypatch.setattr(barrier_factors, "_DUAL_SHIFT", 1e3)
    with pytest.warns(rpd.AccuracyWarning, match="not reached"):
        gradients(QPLayer(smoothing=1.0), *map(torch.tensor, program(6, 8, 3, 6)))


def test_the_multipliers_are_smoothed_and_the_objective_is_not():
    c, mu = torch.tensor([0.5], dtype=torch.float64, requires_grad=True), 0.1
    solution = ProjectionLayer(smoothing=mu).solution(c, torch.ones(1, 1).double(), torch.zeros(1).double())
    # y·(y − c) = μ
    slope = (1 + 0.5 / (0.25 + 4 * mu) ** 0.5) / 2
    found = [torch.autograd.grad(v.sum(), c, retain_graph=True)[0] for v in (solution.y, solution.objective)]
    assert [float(v) for v in found] == pytest.approx([slope, 0.5])


def test_what_smoothing_cannot_do_is_an_error():
    _, c, G, h, _, _ = map(torch.tensor, program(3, 4, 0, 0))
    layer = ProjectionLayer(smoothing=0.1)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(layer(c.requires_grad_(), G, h).sum(), c, create_graph=True)
    x = layer(c, G, h)
    G.mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        x.sum().backward()
    with pytest.raises(ValueError, match=r"torch\.func"):
        torch.func.jacrev(lambda c: layer(c, G, h))(c)
    for build, message in [
        (lambda: QPLayer(smoothing=-1), "smoothing must be nonnegative"),
        (lambda: QPLayer(smoothing=float("nan")), "smoothing must be nonnegative"),
        (lambda: QPLayer(elastic=-1), "elastic must be positive"),
        (lambda: ProjectionLayer(elastic=0), "elastic must be positive"),
        (lambda: ProjectionLayer(smoothing=0.1, epochs=5), "give one"),
        (lambda: LassoLayer(elastic=1), "LassoLayer has none"),
    ]:
        with pytest.raises(ValueError, match=message):
            build()
