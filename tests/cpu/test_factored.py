"""Factored steps, their presolve and their sparse factor."""

import numpy as np
import pytest
import torch
from layer_helpers import normal
from scipy import optimize, sparse
from torch.autograd import gradcheck
from torch.testing import assert_close

import torch_rpd as rpd
from experiments.benchmarks.application_problems import APPS
from torch_rpd import functions as fn
from torch_rpd import layers
from torch_rpd._cpu.factored.presolve import Presolve
from torch_rpd._cpu.linalg.analysis import analyse
from torch_rpd._cpu.linalg.host_matrix import HostMatrix
from torch_rpd._cpu.linalg.sparse_factor import SparseFactor
from torch_rpd._problem.host import host_problem
from torch_rpd._problem.packed import pack_problem
from torch_rpd.operators._convert import as_operator
from torch_rpd.operators._sparse import Sparse


def on_host(matrix):
    return HostMatrix.of_scipy(sparse.csr_array(matrix))


@pytest.mark.parametrize("seed", range(12))
def test_the_sparse_factor_solves_its_system_without_the_nodes_that_drop_out(seed):
    random = np.random.default_rng(seed)
    m, n, density = random.integers(1, 70), random.integers(1, 70), [0.03, 0.1, 1.0][seed % 3]
    A, F = (sparse.random_array((k, n), density=density, rng=random).toarray() for k in (m, 5))
    diagonal, goal = np.repeat([1.0, -1.0], [n, m]) * random.uniform(0.1, 2, n + m), random.normal(size=n + m)
    kept, whole = random.random(n + m) < 0.8, np.block([[F.T @ F, A.T], [A, np.zeros((m, m))]]) + np.diag(diagonal)
    matrices = on_host(A), on_host(F.T @ F)
    found, diagonal = goal.copy(), np.where(kept, diagonal, diagonal * np.inf)
    SparseFactor(analyse(*matrices, np.inf), *matrices, diagonal).solve(found)
    np.testing.assert_allclose(found[kept], np.linalg.solve(whole[kept][:, kept], goal[kept]), atol=1e-10)
    assert not found[~kept].any()


def test_the_order_keeps_the_factor_of_a_grid_near_linear_in_size():
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(100, 100))
    # The natural order has 100 entries for each node.
    assert analyse(on_host((0, 100**2)), on_host(sparse.kronsum(line, line)), np.inf).size < 30 * 100**2


def test_bounds_and_opposed_rows_are_merged_but_a_loss_is_not():
    A = torch.tensor(
        [[0, 2.0, 0], [1, 2, 3], [-0.1, -0.2, -0.3], [1, 2, 4], [0, -1, 0], [1, 0, 0]], dtype=torch.float64
    )
    problem = rpd.Problem(A, fn.Concat([fn.Box(upper=1), fn.L1()], [5, 1]), fn.SquaredL2())
    presolve = Presolve(host_problem(pack_problem(problem._lower())))
    assert presolve.is_cheap()
    assert presolve.reduced.kept.tolist() == [1, 3, 5] and presolve.reduced.targets.tolist() == [1, 3, 1]
    assert presolve.reduced.ratios[0] == pytest.approx([2, -0.1, -1])


def linear_program(seed, m=40, n=90):
    """Sparse and degenerate, with equalities, bounds as rows, repeated and opposed rows; and HiGHS's optimum."""
    random = np.random.default_rng(seed)
    A = sparse.random_array((m, n), density=0.06, rng=random, data_sampler=random.standard_normal).tocsr()
    x, eye = np.maximum(random.normal(size=n), 0), sparse.eye_array(n)
    A = sparse.vstack([A, 3 * A[:5], -A[20:], 0.5 * eye, -eye]).tocsr()
    upper = A @ x + random.random(A.shape[0]) * (random.random(A.shape[0]) < 0.7)
    is_equality, cost = np.isin(np.arange(A.shape[0]), [*range(20), *range(m, m + 5)]), random.normal(size=n)
    lower, upper = np.where(is_equality, A @ x, -np.inf), np.where(is_equality, A @ x, upper)
    optimum = optimize.milp(cost, constraints=(A, lower, upper), bounds=(-np.inf, np.inf)).fun
    return A, lower, upper, cost, optimum


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("spread", [0, 3])
def test_linear_programs_take_hundreds_of_epochs_however_they_are_scaled(seed, spread):
    A, lower, upper, cost, optimum = linear_program(seed)
    rows, columns = (10 ** np.random.default_rng(size).uniform(-spread, spread, size) for size in A.shape)
    A = sparse.diags_array(rows) @ A @ sparse.diags_array(columns)
    problem = rpd.Problem(A, fn.Box(lower * rows, upper * rows), fn.Linear(cost * columns))
    found = rpd.solve(problem, tol=1e-7, polish=False, max_epochs=1000)
    assert found.objective.item() == pytest.approx(optimum, rel=1e-5)
    # The multipliers and the certificate are those of the rows as they were given.
    assert abs((A.T @ found.y.numpy()) / columns + cost).max() < 1e-5 and found.y[lower == -np.inf].min() >= 0
    assert rpd.RPDLayer(steps=1)(problem, start=found).objective.item() == pytest.approx(optimum, rel=1e-4)


def test_scaling_stays_bounded_on_a_matrix_that_has_no_equilibration():
    """Many columns share one row, and a chain of rows has a column each."""
    chain = sparse.eye_array(30) - sparse.eye_array(30, k=1)
    A = sparse.block_array([[np.ones((1, 200)), sparse.eye_array(1, 30) * -1], [None, chain]]).tocsr()
    b, cost = np.r_[0, np.ones(30)], np.r_[np.linspace(1, 2, 200), np.zeros(30)]
    found = rpd.solve(rpd.Problem(A, fn.Box(b, b), fn.Linear(cost) + fn.Box(lower=0)), tol=1e-6, max_epochs=500)
    assert found.objective.item() == pytest.approx(30)


@pytest.mark.parametrize(
    ("name", "budget"),
    [("sudoku_learning", 40), ("mpc_sparse", 50), ("shortest_path_0.01", 80), ("battery", 150), ("opf_angles", 90)],
)
def test_applications_with_equalities_take_tens_of_epochs(name, budget):
    found = layers.QPLayer().solution(*APPS[name][0](batch=8, seed=7))
    assert found.polished.all() and found.epochs.mean() <= budget


def test_an_item_has_the_same_result_alone_and_in_a_batch_that_shares_its_first_factor():
    Q, q, *rest = APPS["battery"][0](batch=6)
    layer = layers.QPLayer(polish=False)
    assert torch.equal(layer(Q, q, *rest)[4], layer(Q, q[4], *rest))


def test_gradients_reach_merged_rows_and_their_zeros():
    eye, (row, A, q, M) = torch.eye(12, dtype=torch.float64), normal((1, 12), (2, 12), (2, 12), (12, 12))
    G = torch.cat([eye, -2 * eye, 3 * eye, row, -row, eye[:6]])
    h = torch.linspace(0.2, 0.5, len(G), dtype=torch.float64)
    inputs = [v.requires_grad_() for v in (M @ M.T / 12 + eye, q, G, h, A, torch.zeros(2, dtype=torch.float64))]

    def solution(*inputs):
        found = layers.QPLayer().solution(*inputs)
        return found.x, found.y

    assert gradcheck(solution, inputs, fast_mode=True)
    assert torch.autograd.grad(solution(*inputs)[0].square().sum(), G)[0][G == 0].abs().max() > 1e-3


def test_a_batch_of_sparse_matrices_gives_what_each_gives_alone():
    A, lower, upper, cost, _ = linear_program(0)
    pattern, scales = as_operator("A", A)[0], torch.tensor([[1.0], [2.0], [0.5]], dtype=torch.float64)
    values = (scales * pattern.values).requires_grad_()
    for h in (fn.Linear(cost), fn.SquaredL2(center=cost)):
        batch, *alone = [
            rpd.solve(rpd.Problem(Sparse(v, pattern.indptr, pattern.indices, 90), fn.Box(lower, upper), h), polish=True)
            for v in (values, *values)
        ]
        assert_close(batch.objective, torch.stack([found.objective for found in alone]))
    assert_close(
        *[torch.autograd.grad(x.square().sum(), values)[0] for x in (batch.x, torch.stack([s.x for s in alone]))]
    )


def test_redundant_equalities_work_and_inconsistent_ones_are_infeasible_at_once():
    A, q = normal((10, 60), 60)
    A = torch.cat([A, A[:3].sum(0, True), A[:1]])
    b = (A @ q.cos()).repeat(3, 1)
    b[1, -2], b[2, -1] = b[1, -2] + 1, b[2, -1] + 1
    with pytest.warns(rpd.AccuracyWarning, match="infeasible"):
        found = layers.QPLayer().solution(torch.eye(60), q, None, None, A, b)
    assert found.status == ["converged", "infeasible", "infeasible"] and found.epochs.max() <= 50
    assert_close(found.x[0], -q + torch.linalg.pinv(A) @ (b[0] + A @ q))


def test_bounds_that_cross_in_one_item_make_only_that_item_infeasible():
    G, h = torch.cat([torch.eye(30), -torch.eye(30)]), torch.ones(2, 60)
    h[1, 3] = -2
    with pytest.warns(rpd.AccuracyWarning, match="infeasible"):
        found = layers.QPLayer().solution(torch.zeros(30, 30), torch.ones(30), G, h)
    assert found.status == ["converged", "infeasible"] and found.x[0].tolist() == pytest.approx([-1] * 30)


def test_slow_steps_by_rows_give_way_to_factored_ones():
    """By rows, the projection of a falling signal onto rising ones takes about n² epochs."""
    n = 1000
    c = np.random.default_rng(0).normal(size=n) * 0.1 - np.linspace(0, 1, n)
    differences = sparse.eye_array(n - 1, n) - sparse.eye_array(n - 1, n, k=1)
    found = rpd.solve(rpd.Problem(differences, fn.Box(upper=0), fn.SquaredL2(center=c)), tol=1e-7, polish=False)
    assert found.epochs < 500
    np.testing.assert_allclose(found.x, optimize.isotonic_regression(c).x, atol=1e-4)
