"""`Quadratic` and `Differentiable`: terms of h that are used by their gradient."""

import pickle

import numpy as np
import pytest
import torch
from layer_helpers import normal, seeded
from scipy import optimize, sparse
from solve_helpers import peak_bytes
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd import layers, operators
from torch_rpd._problem.measure import certify

EXACT = {"rtol": 1e-7, "atol": 1e-8}


def no_rows(n):
    return torch.zeros(0, n, dtype=torch.float64)


def least_squares(seed=0, rank=9):
    """min ½‖Fx − b‖² + 0.3‖x‖₁ subject to Gx ≤ 1, and its solution with F as rows."""
    F, b, G = normal((rank, 6), (3, rank), (4, 6), seed=seed)
    f = fn.Concat([fn.SquaredL2(center=b), fn.Box(upper=1)], [rank, 4])
    return F, b, G, rpd.solve(rpd.Problem(torch.cat([F, G]), f, fn.L1(0.3)), tol=1e-9, polish=True)


FORMS = {
    "dense": lambda F, b: fn.Quadratic(F.T @ F, -b @ F),
    "unsymmetric": lambda F, b: fn.Quadratic(2 * (F.T @ F).triu(1) + (F.T @ F).diag().diag(), -b @ F),
    "array": lambda F, b: fn.Quadratic((F.T @ F).numpy(), -b @ F),
    "scipy": lambda F, b: fn.Quadratic(sparse.csr_array(2 * np.tril(F.T @ F, -1) + np.diag((F * F).sum(0))), -b @ F),
    "torch_sparse": lambda F, b: fn.Quadratic((F.T @ F).to_sparse(), -b @ F),
    "operator": lambda F, b: fn.Quadratic(operators.Custom(*[lambda x: x @ F.T @ F] * 2, (6, 6)), -b @ F),
    "two": lambda F, b: fn.Quadratic(F[:2].T @ F[:2]) + fn.Quadratic(F[2:].T @ F[2:], -b @ F),
    "function": lambda F, b: fn.Differentiable(lambda x: (x @ F.T - b).square().sum(-1) / 2),
    "function_with_bound": lambda F, b: fn.Differentiable(
        lambda x: (x @ F.T - b).square().sum(-1) / 2, torch.linalg.matrix_norm(F, 2).item() ** 2
    ),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("rank", [9, 3])
def test_each_form_gives_the_solution_and_the_gradient_of_the_problem_with_rows(form, rank):
    F, b, G, _ = least_squares(rank=rank)
    b.requires_grad_()
    f = fn.Concat([fn.SquaredL2(center=b), fn.Box(upper=1)], [rank, 4])
    exact = rpd.solve(rpd.Problem(torch.cat([F, G]), f, fn.L1(0.3)), tol=1e-9, polish=True)
    found = rpd.solve(rpd.Problem(G, fn.Box(upper=1), FORMS[form](F, b) + fn.L1(0.3)), tol=1e-10)
    assert found.converged.all()
    assert_close(found.x, exact.x, rtol=1e-6, atol=1e-6)
    assert_close(*[torch.autograd.grad(s.x.sin().sum(), b)[0] for s in (found, exact)], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("tol", [1e-2, 1e-5])
def test_the_gap_bounds_the_suboptimality_and_is_that_of_the_torch_certificate(backend, tol):
    F, b, _, _ = least_squares()
    problem = rpd.Problem(no_rows(6), fn.Zero(), fn.Quadratic(F.T @ F, -b @ F) + fn.Box(-0.2, 0.2))
    found = rpd.solve(problem, tol=tol, polish=False, backend=backend)
    x = torch.tensor(np.array([optimize.lsq_linear(F, row.numpy(), (-0.2, 0.2), "bvls").x for row in b]))
    assert (found.objective - problem.h(x) <= found.gap + 1e-14).all() and (
        found.gap <= tol * found.objective.abs()
    ).all()
    assert_close(certify(problem._lower(), found.x, found.y).gap, found.gap, rtol=1e-5, atol=1e-13)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_implicit_derivatives_match_finite_differences_to_second_order(is_sparse):
    M, q, A = normal((4, 4), (2, 4), (1, 4), grad=True)

    def solution(M, q, A):
        Q = M @ M.T + 0.1 * (M - M.T)
        h = fn.Quadratic(Q.to_sparse() if is_sparse else Q, q) + fn.Box(-0.3, 1)
        found = rpd.solve(rpd.Problem(A, fn.Box(0.1, 0.1), h), tol=1e-11)
        return found.x, found.y, found.objective

    assert gradcheck(solution, (M, q, A))
    assert is_sparse or gradgradcheck(solution, (M, q, A), fast_mode=True)


def test_torch_func_differentiates_a_quadratic():
    M, q = normal((4, 4), 4)
    Q = M @ M.T + torch.eye(4)
    jacobian = torch.func.jacrev(lambda q: rpd.solve(rpd.Problem(no_rows(4), fn.Zero(), fn.Quadratic(Q, q))).x)(q)
    assert_close(jacobian, -Q.inverse(), **EXACT)


@pytest.mark.parametrize("form", ["dense", "torch_sparse", "function", "function_with_bound"])
def test_the_unrolled_layer_converges_and_has_the_gradient_of_its_steps(form):
    F, b, G, exact = least_squares()

    def steps(F, b, epochs=4):
        h = FORMS[form](F.detach() if form == "function_with_bound" else F, b) + fn.L1(0.3)
        return rpd.RPDLayer(epochs)(rpd.Problem(G, fn.Box(upper=1), h, blocks=2), generator=seeded()).x

    assert_close(steps(F, b, 400), exact.x, rtol=1e-3, atol=1e-3)
    assert gradcheck(steps, (F.requires_grad_(form != "function_with_bound"), b.requires_grad_()), fast_mode=True)


def test_a_function_whose_curvature_grows_far_from_the_start_needs_no_lipschitz_constant():
    target = torch.tensor([5.0, 20.0, 50.0], dtype=torch.float64, requires_grad=True)
    found = rpd.solve(
        rpd.Problem(no_rows(3), fn.Zero(), fn.Differentiable(lambda x: (x.exp() - target * x).sum(-1))), tol=1e-9
    )
    assert_close(found.x, target.log(), rtol=1e-3, atol=1e-3)
    assert_close(torch.autograd.grad(found.x.sum(), target)[0], 1 / target, rtol=1e-3, atol=0)


def test_a_function_may_be_undefined_outside_the_domain_of_its_summand():
    weights = torch.tensor([1.0, 2.0, 5.0], dtype=torch.float64)
    h = fn.Differentiable(lambda x: -(weights * x.log()).sum(-1)) + fn.Box(lower=0.05)
    found = rpd.solve(rpd.Problem(torch.ones(1, 3, dtype=torch.float64), fn.Box(1, 1), h), tol=1e-7)
    assert_close(found.x, weights / 8, rtol=1e-4, atol=1e-4)


GROUPED = {
    "simplex": fn.Simplex(),
    "ball": fn.Ball(0.3),
    "groups": fn.GroupL2(0.8, group_size=2),
    "mixed": fn.Concat([fn.L1(0.1), fn.Simplex(), fn.Ball(0.2)], [1, 3, 2]),
}


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("form", ["dense", "function_with_bound"])
@pytest.mark.parametrize("name", GROUPED)
def test_a_smooth_term_beside_groups_with_columns_of_unequal_norms(name, form, backend):
    F, b, A, c = normal((9, 6), (9,), (8, 6), (8,), seed=1)
    A, c = A * torch.linspace(0.4, 2, 6), c.requires_grad_()
    as_rows = rpd.Problem(torch.cat([F, A]), fn.SquaredL2(center=torch.cat([b, c])), GROUPED[name])
    problem = rpd.Problem(A, fn.SquaredL2(center=c), FORMS[form](F, b) + GROUPED[name])
    exact, found = rpd.solve(as_rows, polish=True), rpd.solve(problem, tol=1e-9, max_epochs=2000, backend=backend)
    assert found.converged.all()
    assert_close(found.x, exact.x, rtol=0, atol=1e-4)
    gradients = [torch.autograd.grad(solution.x.square().sum() + solution.x[1], c) for solution in (found, exact)]
    assert_close(*gradients, rtol=0, atol=1e-4)


def test_a_quadratic_beside_groups_and_in_float32():
    F, b, _, _ = least_squares()
    exact = rpd.solve(rpd.Problem(F, fn.SquaredL2(center=b), fn.Simplex()), polish=True)
    found = rpd.solve(
        rpd.Problem(no_rows(6).float(), fn.Zero(), FORMS["dense"](F.float(), b.float()) + fn.Simplex()), tol=1e-6
    )
    assert found.x.dtype == torch.float32
    assert_close(found.x.double(), exact.x, rtol=0, atol=1e-4)


def test_a_quadratic_whose_optimum_is_0_converges():
    D = torch.eye(8, dtype=torch.float64).diff(dim=0)
    for backend in ("auto", "torch"):
        problem = rpd.Problem(torch.ones(1, 8, dtype=torch.float64), fn.Box(1, 1), fn.Quadratic(D.T @ D))
        assert_close(rpd.solve(problem, backend=backend).x, torch.full((8,), 1 / 8, dtype=torch.float64))


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_only_a_flat_direction_is_reported_as_unbounded(backend):
    Q, q = (
        torch.tensor([[1.0, -1], [-1, 1]], dtype=torch.float64),
        torch.tensor([[-1.0, 0], [1, 0]], dtype=torch.float64),
    )
    with pytest.warns(rpd.AccuracyWarning, match="unbounded"):
        found = rpd.solve(rpd.Problem(no_rows(2), fn.Zero(), fn.Quadratic(Q, q) + fn.Box(lower=0)), backend=backend)
    assert found.status == ["unbounded", "converged"]


@pytest.mark.parametrize("convert", [torch.clone, torch.Tensor.to_sparse])
def test_a_matrix_may_be_indefinite_by_rounding_and_no_more(convert):
    (M, q), bounds = normal((5, 5), 5), (torch.eye(10, 5) - torch.eye(10, 5).roll(5, 0), torch.ones(10))
    V = torch.linalg.qr(M).Q
    flat, rounded, indefinite = [
        convert(V * torch.tensor([1, 0.5, 0.3, 0.1, last]).double() @ V.T) for last in (0, -1e-6, -1e-3)
    ]
    for solution in (
        lambda Q: rpd.solve(rpd.Problem(no_rows(5), fn.Zero(), fn.Quadratic(Q, q) + fn.Box(-1, 1))).x,
        lambda Q: layers.QPLayer()(Q, q, *bounds),
    ):
        assert_close(solution(rounded), solution(flat), rtol=0, atol=1e-4)
        with pytest.raises(ValueError, match="Q must be positive semidefinite"):
            solution(indefinite)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("must be square", lambda: fn.Quadratic(torch.ones(2, 3))),
        ("must be .3, 3.", lambda: rpd.Problem(torch.ones(2, 3), fn.Zero(), fn.Quadratic(torch.eye(2)))),
        ("only as h", lambda: rpd.solve(rpd.Problem(torch.eye(2), fn.Quadratic(torch.eye(2))))),
        ("only as h", lambda: fn.Quadratic(torch.eye(2)).prox(torch.ones(2), 1.0)),
        ("only as h", lambda: fn.Concat([fn.Quadratic(torch.eye(2)), fn.L1()])(torch.ones(3))),
        ("semidefinite", lambda: fn.Quadratic(operators.Custom(torch.neg, torch.neg, (3, 3)))(torch.ones(3))),
        ("last dimension alone", lambda: rpd.Problem(torch.eye(2), fn.Zero(), fn.Differentiable(torch.sum))),
        ("nonnegative", lambda: fn.Differentiable(torch.sum, -1)),
    ],
)
def test_bad_input_names_its_cure(message, call):
    with pytest.raises(ValueError, match=message):
        call()


def test_an_item_with_nan_in_its_matrix_leaves_the_others_alone():
    Q = torch.eye(2, dtype=torch.float64).repeat(2, 1, 1)
    Q[0, 0, 1] = torch.nan
    with pytest.warns(rpd.AccuracyWarning):
        found = rpd.solve(rpd.Problem(no_rows(2), fn.Zero(), fn.Quadratic(Q, 1)))
    assert found.x[0].isnan().all() and found.x[1].tolist() == pytest.approx([-1, -1])


def test_a_problem_with_a_sparse_quadratic_can_be_pickled():
    F, b, G, exact = least_squares()
    problem = pickle.loads(pickle.dumps(rpd.Problem(G, fn.Box(upper=1), FORMS["scipy"](F, b) + fn.L1(0.3))))
    assert_close(pickle.loads(pickle.dumps(rpd.solve(problem))).x, exact.x, **EXACT)


def test_a_sparse_matrix_stays_sparse_from_the_input_to_the_gradient():
    n = 20_000
    Q = sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocoo()
    values, (q,) = torch.tensor(Q.data, requires_grad=True), normal(n, grad=True)

    def run():
        matrix = torch.sparse_coo_tensor(np.array(Q.coords), values, Q.shape, check_invariants=True)
        found = layers.QPLayer().solution(matrix, q, -sparse.eye_array(n), torch.zeros(n))
        return found, *torch.autograd.grad(found.x.sum(), (values, q))

    run()
    (found, Q_grad, q_grad), peak = peak_bytes(run)
    x, u = found.x.detach().numpy(), np.zeros(n)
    is_free = x > 1e-12
    u[is_free] = sparse.linalg.spsolve(Q.tocsr()[is_free][:, is_free], np.ones(is_free.sum()))
    assert found.polished and found.epochs < 100 and peak < 4000 * n
    assert abs(np.minimum(x, Q @ x + q.detach().numpy())).max() < 1e-10
    np.testing.assert_allclose(q_grad, -u, atol=1e-9)
    np.testing.assert_allclose(Q_grad, -(u[Q.row] * x[Q.col] + u[Q.col] * x[Q.row]) / 2, atol=1e-8)
