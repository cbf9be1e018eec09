"""Values and gradients of the ready-made layers, against closed forms, Clarabel and the KKT conditions."""

import pytest
import scipy.sparse
import torch
from layer_helpers import normal
from references import reference_solution
from torch.autograd.functional import jacobian

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd.layers import LassoLayer, ProjectionLayer, QPLayer, SVMLayer, TVLayer
from torch_rpd.operators import Convolution, FiniteDifferences

both_modes = pytest.mark.parametrize("mode", [{"tol": 1e-10}, {"epochs": 20_000}], ids=["implicit", "unrolled"])


def close(found, expected, tol=1e-5):
    torch.testing.assert_close(found, expected, rtol=tol, atol=tol)


def identity(n):
    return torch.eye(n, dtype=torch.float64)


def random_qp(rank=6, inequalities=8, equalities=2, seed=0, n=6):
    """A factor of Q, and Q, q, G, h, A, b of a feasible and bounded QP."""
    F, G, A, inside, slack, u, v, w = normal(
        (rank, n), (inequalities, n), (equalities, n), n, inequalities, rank, inequalities, equalities, seed=seed
    )
    q = 3 * u @ F - v.abs() @ G - w @ A
    return F, [F.T @ F, q, G, G @ inside + slack.abs(), A, A @ inside]


def clarabel_qp(F, q, G, h, A, b):
    f = fn.Concat([fn.Box(upper=h), fn.Box(b, b), fn.SquaredL2()], [len(h), len(b), len(F)])
    return reference_solution(rpd.Problem(torch.cat([G, A, F]), f, fn.Linear(q)))


def kkt_point(active, Q, q, G, h, A, b):
    """x as a differentiable function of the data, given the active inequalities."""
    rows = torch.cat([G[active], A])
    top, bottom = torch.cat([(Q + Q.T) / 2, rows.T], 1), torch.nn.functional.pad(rows, (0, len(rows)))
    return torch.linalg.solve(torch.cat([top, bottom]), torch.cat([-q, h[active], b]))[: len(q)]


def gradients(x, inputs):
    return torch.autograd.grad((x * normal(x.shape, seed=9)[0]).sum(), inputs, materialize_grads=True)


@both_modes
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "sizes",
    [(6, 8, 2), (6, 8, 0), (6, 0, 2), (6, 0, 0), (3, 8, 2), (4, 0, 3), (0, 12, 1)],
    ids=["both", "inequalities", "equalities", "unconstrained", "singular", "singular with equalities", "LP"],
)
def test_qp_matches_clarabel_and_the_kkt_derivatives(mode, sizes, seed):
    F, data = random_qp(*sizes, seed=seed)
    exact = clarabel_qp(F, *data[1:])
    solution = QPLayer(**mode).eval().solution(*[v.requires_grad_() for v in data])
    close(solution.x, exact.x)
    close(solution.y, exact.y[: sizes[1] + sizes[2]])
    assert solution.objective.item() == pytest.approx(exact.objective, rel=1e-6)
    assert solution.converged and solution.status == "converged"
    active = exact.y[: sizes[1]] > 1e-6
    for found, expected in zip(gradients(solution.x, data), gradients(kkt_point(active, *data), data)):
        close(found, expected, 1e-4)


@both_modes
@pytest.mark.parametrize("shared", range(6), ids=["Q", "q", "G", "h", "A", "b"])
def test_a_batched_qp_equals_a_loop_and_a_shared_argument_gets_the_sum(mode, shared):
    items = [random_qp(inequalities=3, seed=seed)[1] for seed in range(3)]
    data = [(items[0][k] if k == shared else torch.stack([item[k] for item in items])) for k in range(6)]
    data, layer = [v.requires_grad_() for v in data], QPLayer(**mode).eval()
    x = layer(*data)
    looped = torch.stack([layer(*[v if k == shared else v[i] for k, v in enumerate(data)]) for i in range(3)])
    close(x, looped)
    close(gradients(x, data), gradients(looped, data), 1e-4)


@pytest.mark.parametrize("rank", [6, 3])
def test_second_derivatives_of_a_qp_and_its_objective_match_the_kkt_ones(rank):
    def twice(x, objective):
        first = torch.autograd.grad(x.sin().sum() + objective, data, create_graph=True)
        return first, gradients(torch.cat([v.flatten() for v in first]), data)

    F, data = random_qp(rank)
    active = clarabel_qp(F, *data[1:]).y[:8] > 1e-6
    solution = QPLayer(tol=1e-11).solution(*[v.requires_grad_() for v in data])
    x = kkt_point(active, *data)
    close(twice(solution.x, solution.objective), twice(x, x @ data[0] @ x / 2 + data[1] @ x), 1e-4)


def test_qp_takes_empty_tensors_as_qpth_does():
    _, (Q, q, G, h, A, b) = random_qp()
    empty, layer = torch.Tensor(), QPLayer(tol=1e-10)
    close(layer(Q, q, G, h, empty, empty), layer(Q, q, G, h))
    close(layer(Q, q, empty, empty, A, b), kkt_point([], Q, q, G, h, A, b))
    close(layer(Q, q, None, None), -torch.linalg.solve(Q, q))


def test_qp_reads_the_symmetric_part_of_q():
    _, (Q, *rest) = random_qp()
    close(QPLayer(tol=1e-10)(2 * Q.triu(1) + Q.diag().diag(), *rest), QPLayer(tol=1e-10)(Q, *rest))


@pytest.mark.parametrize("least", [0.0, 0.5])
@pytest.mark.parametrize("convert", [torch.clone, torch.Tensor.to_sparse, scipy.sparse.csr_array])
def test_a_large_diagonal_qp_on_a_box_is_a_clamp(least, convert):
    (q,), diagonal = normal(70), torch.linspace(least, 2, 70, dtype=torch.float64)
    G = torch.cat([identity(70), -identity(70)])
    x = QPLayer(tol=1e-10)(convert(diagonal.diag()), q, convert(G), torch.ones(140))
    close(x, (-q / diagonal).clamp(-1, 1))


def test_a_large_sparse_singular_q_matches_clarabel_and_the_kkt_derivatives():
    F, G = identity(70)[:60].diff(dim=0), torch.cat([identity(70), -identity(70)])
    data = [F.T @ F, *normal(70), G, torch.ones(140).double(), G[:0], F[0, :0]]
    exact, inputs = clarabel_qp(F, *data[1:]), [v.requires_grad_() for v in data[:2]]
    x = QPLayer(tol=1e-10)(*data)
    close(x, exact.x)
    close(gradients(x, inputs), gradients(kkt_point(exact.y[:140] > 1e-6, *data), inputs), 1e-4)
    with pytest.raises(ValueError, match="Q must be positive semidefinite"):
        QPLayer()(data[0] - 1e-3 * identity(70), *data[1:])


@both_modes
def test_the_jacobian_of_projection_onto_a_box(mode):
    c, G = torch.tensor([0.3, -2.0, 1.5, 0.0]).double(), torch.cat([identity(4), -identity(4)])
    h = torch.tensor([1, 1, 1, torch.inf, 1, 1, 1, 1]).double()
    close(ProjectionLayer(**mode)(c, G, h), c.clamp(-1, 1))
    close(jacobian(lambda c: ProjectionLayer(**mode)(c, G, h), c), (c.abs() < 1).double().diag())


@both_modes
def test_the_jacobians_of_projection_onto_a_halfspace(mode):
    c, g = normal(4, (1, 4))
    inputs = c, g, g @ c - 1
    close(
        jacobian(ProjectionLayer(**mode), inputs), jacobian(lambda c, g, h: c - (g @ c - h) @ g / (g * g).sum(), inputs)
    )


@both_modes
def test_the_jacobian_of_projection_onto_a_simplex(mode):
    def sparsemax(c):
        return QPLayer(**mode)(identity(4), -c, -identity(4), torch.zeros(4), torch.ones(1, 4), torch.ones(1))

    c, support = torch.tensor([0.5, -1.0, 0.9, 0.1]).double(), torch.tensor([1.0, 0.0, 1.0, 0.0]).double()
    close(sparsemax(c), (c - 0.2) * support)
    close(jacobian(sparsemax, c), support.diag() - support.outer(support) / 2)


@both_modes
def test_the_jacobians_of_ridge_regression(mode):
    def ridge(X, target, weight):
        return QPLayer(**mode)(X.T @ X + weight * identity(3), -target @ X, None, None)

    inputs = *normal((5, 3), 5), torch.tensor(0.7).double()
    exact = jacobian(lambda X, target, weight: (X.T @ X + weight * identity(3)).inverse() @ X.T @ target, inputs)
    close(jacobian(ridge, inputs), exact)


@both_modes
@pytest.mark.parametrize("shape", [(6, 12), (12, 5)])
@pytest.mark.parametrize("convert", [lambda A: A, torch.Tensor.to_sparse], ids=["dense", "sparse"])
def test_lasso_matches_clarabel_and_the_derivatives_on_its_support(mode, shape, convert):
    inputs = A, b, weight = normal(shape, shape[0], shape[1], grad=True)
    exact = reference_solution(rpd.Problem(A, fn.SquaredL2(center=b), fn.L1(0.5 + weight.abs())))
    solution = LassoLayer(**mode).eval().solution(convert(A), b, 0.5 + weight.abs())
    close((solution.x, solution.y), (exact.x, exact.y))
    assert solution.objective.item() == pytest.approx(exact.objective, rel=1e-6)
    support = exact.x.abs() > 1e-6
    assert torch.equal(solution.x != 0, support)
    atoms, pull = A[:, support], ((0.5 + weight.abs()) * exact.x.sign())[support]
    x = identity(shape[1])[:, support] @ torch.linalg.solve(atoms.T @ atoms, b @ atoms - pull)
    close(gradients(solution.x, inputs), gradients(x, inputs), 1e-4)


def test_lasso_takes_a_convolution():
    (b,), kernel = normal(8), torch.tensor([0.2, 1.0, -0.3]).double().requires_grad_()
    A, layer = Convolution(kernel, 8), LassoLayer(tol=1e-10)
    free, dense = layer(A, b, 0.4), layer(A.forward(identity(8)).T, b, 0.4)
    close((free, gradients(free, kernel)), (dense, gradients(dense, kernel)), 1e-4)


@both_modes
@pytest.mark.parametrize("width", [3, 40])
def test_svm_matches_clarabel_for_each_task_and_class(mode, width):
    features, weight = normal((2, 9, width), (2, 9))
    labels, weight = torch.stack([torch.arange(9) % 3, torch.arange(9) // 3]), 0.1 * weight.abs()
    w = SVMLayer(3, **mode).eval()(features, labels, weight)
    assert w.shape == (2, 3, width)
    for task, k in [(0, 0), (0, 2), (1, 1)]:
        signs = 2 * (labels[task] == k) - 1
        exact = reference_solution(rpd.Problem(features[task], fn.Hinge(signs, weight[task]), fn.SquaredL2())).x
        close(w[task, k], exact)
        close(SVMLayer(**mode).eval()(features[task], signs, weight[task]), exact)


@both_modes
@pytest.mark.parametrize("width", [3, 40])
def test_svm_gradients_match_finite_differences(mode, width):
    def head(features, weight):
        return SVMLayer(3, **mode).eval()(features, torch.arange(6) % 3, 0.1 * weight.abs())

    inputs = normal((6, width), 6, grad=True)
    assert torch.autograd.gradcheck(head, inputs, eps=1e-4, atol=1e-4, fast_mode=True, nondet_tol=1e-6)


@both_modes
@pytest.mark.parametrize("size", [(9,), (4, 5), (1, 4), (2, 2, 3)])
def test_tv_matches_clarabel_with_a_weight_per_point(mode, size):
    signal, weight = normal((2, *size), size)
    points = identity(weight.numel()).reshape(-1, *size)
    axes = range(1, len(size) + 1)
    D = torch.cat([points.diff(dim=k, append=points.narrow(k, -1, 1)).flatten(1).T for k in axes])
    f = fn.L1(0.3 * weight.abs().flatten().repeat(len(size)))
    exact = reference_solution(rpd.Problem(D, f, fn.SquaredL2(center=signal[1].flatten())))
    solution = TVLayer(len(size), **mode).eval().solution(signal, 0.3 * weight.abs())
    close(solution.x[1], exact.x.reshape(size))
    assert solution.objective[1].item() == pytest.approx(exact.objective, rel=1e-6)
    assert solution.y.shape == (2, *size, len(size))


@both_modes
def test_tv_shrinks_a_step_by_its_weight(mode):
    signal, weight = torch.tensor([0.0, 0.0, 3.0, 3.0, 3.0]).double(), torch.full((5,), 0.6).double()
    layer, shift = TVLayer(1, **mode), torch.tensor([1 / 2, 1 / 2, -1 / 3, -1 / 3, -1 / 3]).double()
    close(layer(signal, weight), signal + 0.6 * shift)
    of_signal, of_weight = jacobian(layer, (signal, weight))
    close(of_signal, torch.block_diag(torch.full((2, 2), 1 / 2), torch.full((3, 3), 1 / 3)).double())
    close(of_weight, shift.outer(identity(5)[1]))


@pytest.mark.parametrize("mode", [{"tol": 1e-9}, {"epochs": 2000}], ids=["implicit", "unrolled"])
def test_isotropic_tv_meets_its_optimality_conditions(mode):
    signal, weight = normal((4, 5), (4, 5))
    weight, D = 0.2 * weight.abs(), FiniteDifferences((4, 5))
    solution = TVLayer(isotropic=True, **mode).solution(signal, weight)
    field = D.forward(solution.x.flatten()).reshape(4, 5, 2)
    close(solution.x, signal - D.adjoint(solution.y.flatten()).reshape(4, 5))
    close((solution.y * field).sum(-1), weight * field.norm(dim=-1))
    assert (solution.y.norm(dim=-1) <= weight + 1e-9).all()


def test_tv_takes_a_weight_per_item_or_per_row():
    (signal,), layer = normal((2, 3, 4)), TVLayer(epochs=10).eval()
    for weight in (torch.tensor(0.3), torch.tensor([0.1, 0.4]).reshape(2, 1, 1), torch.tensor([[0.1], [0.2], [0.3]])):
        close(layer(signal, weight.double()), layer(signal, weight.double().expand(2, 3, 4)))


@pytest.mark.parametrize(
    "mode", [{"tol": 1e-9}, {"epochs": 7, "schedule": rpd.schedules.Blockwise(2.0)}], ids=["implicit", "unrolled"]
)
@pytest.mark.parametrize("flaw", ["none", "duplicate", "zero", "centred"])
def test_svm_on_wide_features_equals_the_problem_as_stated(mode, flaw):
    def flawed(features):
        first = {"none": features[:1], "duplicate": features[2:3], "zero": 0 * features[:1]}
        return torch.cat([first.get(flaw, -features[1:].sum(0, keepdim=True)), features[1:]])

    (features,), signs = normal((6, 30), grad=True), torch.tensor([1, -1] * 3)
    problem = rpd.Problem(flawed(features), fn.Hinge(signs, 0.04), fn.SquaredL2())
    stated = rpd.solve(problem, **mode) if "tol" in mode else rpd.RPDLayer(**mode).eval()(problem)
    solution = SVMLayer(**mode).eval().solution(flawed(features), signs, 0.04)
    close((solution.x, solution.objective), (stated.x, stated.objective))
    close(gradients(solution.x, features), gradients(stated.x, features))
