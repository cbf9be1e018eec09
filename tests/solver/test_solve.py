"""What `solve` returns: accuracy, the certificate, odd shapes, and sparse and memory-mapped data."""

import numpy as np
import pytest
import torch
from layer_helpers import BACKENDS, lasso, normal, projection, seeded
from references import reference_solution
from scipy import optimize, sparse
from solve_helpers import peak_bytes
from torch.testing import assert_close

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd._problem.measure import certify

PENALTIES = {
    "ridge": fn.SquaredL2,
    "l1": fn.L1,
    "elastic net": lambda weight: fn.L1(weight / 2) + fn.SquaredL2(weight / 2),
}


def fitting(loss, penalty, has_intercept, m=40, n=6):
    A, truth, noise = normal((m, n), (n,), (m,))
    target, weight = A @ truth + noise + 1, torch.ones(n, dtype=A.dtype)
    if has_intercept:
        A[:, -1], weight[-1] = 1, 0
    f = {
        "squared": fn.SquaredL2(center=target),
        "hinge": fn.Hinge(target.sign()),
        "logistic": fn.Logistic(target.sign()),
        "pinball": fn.Pinball(target, 0.8),
        "poisson": fn.Poisson(target.abs().round()),
    }[loss]
    return rpd.Problem(A, f, PENALTIES[penalty](weight))


def polytope():
    G, h, c = normal((9, 5), (9,), (5,))
    return projection(G, h.abs(), 3 * c)


def linear_program():
    A, inside, cost = normal((12, 5), (5,), (5,))
    return rpd.Problem(A, fn.Box(upper=A @ inside + 1), fn.Linear(cost) + fn.Box(-5, 5))


PROBLEMS = {
    "lasso": lambda: fitting("squared", "l1", False),
    "l1 svm": lambda: fitting("hinge", "l1", False),
    "svm with intercept": lambda: fitting("hinge", "ridge", True),
    "logistic": lambda: fitting("logistic", "elastic net", True),
    "quantile": lambda: fitting("pinball", "l1", True),
    "poisson": lambda: fitting("poisson", "ridge", False),
    "projection": polytope,
    "linear program": linear_program,
}


def assert_optimal(problem, solution, tol):
    assert solution.status == "converged"
    assert solution.objective.item() == pytest.approx(reference_solution(problem).objective, rel=2 * tol, abs=1e-9)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_kernel_and_torch_reach_the_same_optimum(name):
    problem = PROBLEMS[name]()
    problem = rpd.Problem(problem.A, problem.f, problem.h, blocks=2)
    compiled, stepped = [rpd.solve(problem, tol=1e-6, backend=backend) for backend in ("numba", "torch")]
    for solution in (compiled, stepped):
        assert_optimal(problem, solution, 1e-6)
    assert_close(compiled.x, stepped.x, rtol=0, atol=5e-3)


@pytest.mark.filterwarnings("ignore::torch_rpd.AccuracyWarning")
@pytest.mark.parametrize("max_epochs", [3, 20, None])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_kernels_certificate_is_that_of_the_returned_point(name, max_epochs):
    problem = PROBLEMS[name]()
    solution = rpd.solve(problem, max_epochs=max_epochs)
    expected = certify(problem._lower(), solution.x, solution.y)
    assert_close(solution._certificate()._asdict(), expected._asdict(), rtol=1e-7, atol=1e-10)
    assert solution.converged == (expected.error() <= 1e-4)


@pytest.mark.filterwarnings("ignore::torch_rpd.AccuracyWarning")
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", ["lasso", "l1 svm", "svm with intercept", "quantile"])
def test_the_gap_is_finite_and_never_below_the_suboptimality(name, backend):
    problem = PROBLEMS[name]()
    optimum = reference_solution(problem).objective
    for epochs in (1, 2, 5, 15) + (50, 500) * (backend == "auto"):
        solution = rpd.solve(problem, tol=1e-9, max_epochs=epochs, backend=backend)
        objective = problem.f(problem.A @ solution.x) + problem.h(solution.x)
        assert_close(solution.objective, objective)
        assert objective - optimum - 1e-8 <= solution.gap < torch.inf
        # The dual point is repaired, unless it has come within 1e-9 of feasible by itself.
        assert solution.residual < 1e-13 or (solution.residual <= 1e-9 and solution.gap < 1e-6 * objective)


def test_with_three_rows_converged_always_means_a_small_true_error():
    for seed in range(100):
        G, h, c = normal((3, 2), (3,), (2,), seed=seed)
        problem = projection(G, h.abs(), 3 * c)
        solution, reference = rpd.solve(problem, tol=1e-6, generator=seeded(seed)), reference_solution(problem)
        assert solution.converged and (solution.x - reference.x).norm() <= 2e-3 * (3 * c - reference.x).norm() + 1e-6


@pytest.mark.parametrize("rows", [100, 1_000, 10_000])
def test_quantile_regression_converges_at_any_scale_of_the_targets(rows):
    A, truth, noise = normal((rows, 5), (5,), (rows,))
    A[:, -1] = 1
    target = A @ truth + noise * (1 + A[:, 0].abs())
    dual = optimize.linprog(-target, A_eq=A.T, b_eq=np.zeros(5), bounds=(-0.1, 0.9), method="highs-ipm")
    for scale in (1e-6, 1e-3, 1, 1e3, 1e6):
        solution = rpd.solve(rpd.Problem(A, fn.Pinball(scale * target, 0.9)))
        residuals = target - A @ solution.x / scale
        assert solution.converged
        assert torch.maximum(0.9 * residuals, -0.1 * residuals).sum().item() == pytest.approx(-dual.fun, rel=1e-4)


@pytest.mark.parametrize("backend", BACKENDS)
class TestOddProblems:
    def test_equalities_alone_with_duplicate_and_redundant_rows(self, backend):
        A, point = normal((3, 6), (6,))
        A = torch.cat([A, A[:1], A[1:2] - 2 * A[2:], 0 * A[:1]])
        b = A @ point
        nearest = rpd.solve(rpd.Problem(A, fn.Box(b, b), fn.SquaredL2()), tol=1e-8, backend=backend)
        assert_close(nearest.x, torch.linalg.pinv(A) @ b, rtol=0, atol=1e-6)
        feasible = rpd.solve(rpd.Problem(A, fn.Box(b, b)), tol=1e-8, backend=backend)
        assert_close(A @ feasible.x, b, rtol=0, atol=1e-6)

    @pytest.mark.parametrize("loss", [fn.SquaredL2, fn.L1])
    def test_an_optimum_of_exactly_zero(self, loss, backend):
        A, point = normal((8, 3), (3,))
        assert_close(rpd.solve(rpd.Problem(A, loss(center=A @ point)), backend=backend).x, point, rtol=0, atol=1e-4)

    def test_a_solution_of_exactly_zero(self, backend):
        A, b = normal((8, 3), (8,))
        assert not rpd.solve(lasso(A, b, 1.01 * (b @ A).abs().max()), backend=backend).x.any()

    @pytest.mark.parametrize(
        ("m", "n", "blocks"), [(1, 4, None), (5, 1, None), (1, 1, None), (7, 3, 3), (7, 3, [6, 1])]
    )
    def test_one_row_one_column_and_uneven_blocks(self, m, n, blocks, backend):
        problem = lasso(*normal((m, n), (m,)), 0.05, blocks=blocks)
        assert_optimal(problem, rpd.solve(problem, tol=1e-6, backend=backend), 1e-6)

    def test_no_rows_at_all(self, backend):
        A, center = normal((0, 4), (4,))
        solution = rpd.solve(rpd.Problem(A, fn.Zero(), fn.SquaredL2(center=center) + fn.L1(0.5)), backend=backend)
        assert solution.converged and solution.y.shape == (0,)
        assert_close(solution.x, torch.nn.functional.softshrink(center, 0.5), rtol=0, atol=1e-2)

    def test_a_matrix_of_zeros(self, backend):
        b, center = normal((3,), (4,))
        problem = rpd.Problem(b.new_zeros(3, 4), fn.L1(center=b), fn.SquaredL2(center=center))
        assert_optimal(problem, rpd.solve(problem, backend=backend), 1e-4)

    def test_an_empty_batch(self, backend):
        solution = rpd.solve(lasso(*normal((4, 3), (0, 4))), backend=backend)
        assert (solution.x.shape, solution.gap.shape, solution.status) == ((0, 3), (0,), [])


def test_a_batch_equals_a_loop_over_its_items():
    A, b = normal((2, 1, 9, 4), (3, 9))
    solution = rpd.solve(lasso(A, b))
    for i, j in np.ndindex(2, 3):
        alone = rpd.solve(lasso(A[i, 0], b[j]))
        assert_close((solution.x[i, j], solution.epochs[i, j]), (alone.x, alone.epochs))


def disordered(matrix):
    """CSR with every entry split in two, and the columns of each row falling and then rising."""
    rows = [np.concatenate([np.flatnonzero(row)[::-1], np.flatnonzero(row)]) for row in matrix]
    values = np.concatenate([row[columns] / 2 for row, columns in zip(matrix, rows)])
    return sparse.csr_array((values, np.concatenate(rows), np.cumsum([0, *map(len, rows)])), matrix.shape)


def with_long_indices(matrix):
    matrix = sparse.csr_array(matrix)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


def uncoalesced(matrix):
    entries = disordered(matrix).tocoo()
    return torch.sparse_coo_tensor(np.array(entries.coords), entries.data, matrix.shape, check_invariants=True)


LAYOUTS = {
    "csr": sparse.csr_matrix,
    "csc": sparse.csc_array,
    "coo": sparse.coo_array,
    "int64": with_long_indices,
    "disordered": disordered,
    "torch csr": lambda matrix: torch.from_numpy(matrix).to_sparse_csr(),
    "torch csc": lambda matrix: torch.from_numpy(matrix).to_sparse_csc(),
    "torch coo": uncoalesced,
}


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_sparse_layout_gives_the_dense_result(layout):
    A, b = normal((14, 6), (14,))
    A[A.abs() < 0.6], A[3], A[:, 2] = 0, 0, 0
    expected = rpd.solve(lasso(A, b), tol=1e-12)
    found = rpd.solve(lasso(LAYOUTS[layout](A.numpy()), b), tol=1e-12)
    assert_close((found.x, found.y), (expected.x, expected.y), rtol=0, atol=1e-5)


@pytest.mark.parametrize("column", [-1, 3])
def test_an_index_out_of_range_never_reaches_the_kernel(column):
    A = sparse.csr_array(np.eye(3))
    A.indices[1] = column
    with pytest.raises(ValueError, match=r"A's sparse indices must lie in 0\.\.2"):
        rpd.solve(lasso(A, np.ones(3)))


def wide_svm(m, n, penalty, has_intercept):
    """Ten words a row, a few of them common, as in text."""
    random = np.random.default_rng(0)
    columns = (n ** random.random(10 * m)).astype(int) - 1
    A = sparse.csr_array((random.uniform(0.5, 1.5, 10 * m), (np.repeat(np.arange(m), 10), columns)), (m, n))
    labels, weight = np.sign(A @ random.normal(size=n) + random.normal(1, 1, m)), np.ones(n)
    if has_intercept:
        A, weight = sparse.hstack([A, np.ones((m, 1))], format="csr"), np.append(weight, 0)
    return rpd.Problem(A, fn.Hinge(labels), PENALTIES[penalty](weight))


@pytest.mark.parametrize("has_intercept", [False, True])
@pytest.mark.parametrize("penalty", PENALTIES)
def test_wide_sparse_data_is_solved_and_never_densified(penalty, has_intercept):
    small, large = wide_svm(80, 1_000, penalty, has_intercept), wide_svm(1_000, 50_000, penalty, has_intercept)
    assert_optimal(small, rpd.solve(small, tol=1e-6), 1e-6)
    rpd.solve(large, tol=0.5)  # loading a kernel takes memory too
    solution, peak = peak_bytes(lambda: rpd.solve(large, tol=1e-3))
    assert solution.converged and certify(large._lower(), solution.x, solution.y).error() <= 1e-3
    assert peak < 8 * 1_000 * 50_000 / 10


def test_memory_mapped_data_is_not_copied(tmp_path):
    A, b = normal((4_000, 500), (4_000,))
    np.save(tmp_path / "A.npy", A.numpy())
    mapped, expected = np.load(tmp_path / "A.npy", mmap_mode="r"), rpd.solve(lasso(A, b, 100.0))
    solution, peak = peak_bytes(lambda: rpd.solve(lasso(mapped, b, 100.0)))
    assert peak < mapped.nbytes / 4 and expected.x.any()
    assert_close(solution.x, expected.x)
    assert peak_bytes(lambda: torch.from_numpy(np.array(mapped)).sum())[1] >= mapped.nbytes
    assert peak_bytes(A.clone)[1] >= mapped.nbytes


def test_float32_gives_float32_with_a_true_certificate():
    A, b = [v.float() for v in normal((40, 6), (40,))]
    solution = rpd.solve(lasso(A, b))
    assert {v.dtype for v in (solution.x, solution.y, solution.objective, solution.gap)} == {torch.float32}
    assert_optimal(lasso(A.double(), b.double()), solution, 1e-4)


@pytest.mark.parametrize("layout", [torch.clone, sparse.csr_array], ids=["dense", "sparse"])
@pytest.mark.parametrize("h", [fn.L1(0.5), fn.L1(0.5) + fn.SquaredL2(0.1), fn.Box(0, 0.2) + fn.Linear(0.3)], ids=repr)
def test_wide_least_squares_begins_on_the_dual_and_ends_certified_as_itself(h, layout):
    A, b = normal((12, 40), (12,))
    problem, seen = rpd.Problem(layout(A), fn.SquaredL2(2.0, b), h), []
    solution = rpd.solve(problem, tol=1e-7, callback=seen.append)
    assert solution.converged and torch.equal(solution.x, rpd.solve(problem, tol=1e-7).x)
    assert solution.objective.item() == pytest.approx(reference_solution(problem).objective, rel=2e-7)
    assert all(progress.solution.x.shape == (40,) and progress.tau.shape == (12,) for progress in seen)
    assert seen[0].solution.gap > 100 * solution.gap and seen[-1].epoch <= solution.epochs
    with pytest.warns(rpd.AccuracyWarning, match="max_time"):
        stopped = rpd.solve(problem, tol=1e-7, max_time=1e-9)
    assert stopped.gap.item() == pytest.approx(certify(problem._lower(), stopped.x, stopped.y).gap.item())
