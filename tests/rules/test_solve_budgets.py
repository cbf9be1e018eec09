"""How much work `solve` needs, in counts. A budget is about 1.5 times the need, and is missed without its feature."""

import contextlib
import functools

import numpy as np
import pytest
import torch
from function_cases import CASES, SIZE
from scipy import sparse
from torch.testing import assert_close

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd import operators
from torch_rpd._implicit import corrections
from torch_rpd._native.team import Board
from torch_rpd._solver import method
from torch_rpd._torch import linearised


def solve(problem, tol=1e-6, max_epochs=20_000, **options):
    """Every solve of this file."""
    solution = rpd.solve(problem, tol=tol, max_epochs=max_epochs, polish=False, **options)
    assert solution.status == "converged"
    return solution


def epochs(problem, **options):
    return solve(problem, **options).epochs.item()


def normal(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng([seed, *shape]).normal(size=shape))


def samples(m, n):
    """Features, and labels that a plane nearly separates."""
    A = normal(m, n) / n**0.5
    return A, (A @ normal(n) + 0.1 * normal(m)).sign()


def linear_program(m, n, decades=0):
    """Banded inequalities that have a solution, and the rows and columns rescaled by up to 10^±decades."""
    random = np.random.default_rng(0)
    A = random.normal(size=(m, n)) * (abs(np.arange(m)[:, None] * n // m - np.arange(n)) <= 2)
    x, is_active = random.random(n) * (random.random(n) < 0.5), random.random(m) < 0.5
    upper, cost = A @ x + random.random(m) * ~is_active, random.random(n) * (x == 0) - random.random(m) * is_active @ A
    rows, columns = (10 ** random.uniform(-decades, decades, size) for size in (m, n))
    A = sparse.csr_array(rows[:, None] * A * columns)
    return rpd.Problem(A, fn.Box(upper=rows * upper), fn.Linear(columns * cost) + fn.Box(0))


def hashed_svm(m, n, per_row):
    random = np.random.default_rng(0)
    entries = random.normal(size=m * per_row), random.integers(n, size=m * per_row), per_row * np.arange(m + 1)
    A = sparse.csr_array(entries, shape=(m, n))
    A.sum_duplicates()
    return rpd.Problem(A, fn.Hinge(random.choice([-1.0, 1.0], m)), fn.SquaredL2())


def wide_lasso():
    A = normal(50, 1000)
    b = A[:, :5] @ normal(5) + 0.1 * normal(50)
    return rpd.Problem(A, fn.SquaredL2(center=b), fn.L1(0.05 * (b @ A).abs().max()))


@pytest.fixture
def kernels(monkeypatch):
    """The back end and the controls of each run on the CPU kernels."""
    seen, original = [], method.CpuBackend

    def recorded(*arguments):
        seen.append((backend := original(*arguments), backend.controls))
        return seen[-1][0]

    monkeypatch.setattr(method, "CpuBackend", recorded)
    return seen


@pytest.fixture
def compiled_only(monkeypatch):
    """Gives a context in which it is an error to iterate or to solve the adjoint system in torch."""

    def refuse(*_):
        raise AssertionError("this fell back to torch")

    @contextlib.contextmanager
    def context():
        with monkeypatch.context() as patch:
            patch.setattr(method, "TorchBackend", refuse)
            for module in (linearised, corrections):
                patch.setattr(module, "solve_linearised", refuse)
            yield

    return context


def test_rows_far_from_the_margin_sit_out():
    A, labels = samples(2000, 20)
    assert epochs(rpd.Problem(A, fn.Hinge(labels), fn.SquaredL2(0.1))) <= 17


def test_an_lp_in_wild_units_is_scaled_back():
    assert epochs(linear_program(60, 40, decades=3)) <= 72


def test_restarts_from_the_mean_speed_up_an_lp():
    assert epochs(linear_program(60, 40)) <= 56


def test_the_balance_adapts_in_a_median_regression():
    assert epochs(rpd.Problem(normal(100, 10), fn.L1(center=normal(100)), fn.L1(0.1))) <= 44


def test_a_wide_lasso_starts_on_its_dual():
    assert epochs(wide_lasso()) <= 12


def test_the_kernels_never_see_empty_columns(kernels):
    assert solve(hashed_svm(300, 200_000, per_row=10)).x.shape == (200_000,)
    assert max(controls["problem"]["columns"].item() for _, controls in kernels) <= 300 * 10


def test_the_steps_of_a_sparse_svm_do_not_sweep_over_x(kernels):
    taken = epochs(hashed_svm(1000, 2000, per_row=20))
    ((_, controls),) = kernels
    # A full step passes over all of x. Lazy ones touch their row's entries, and x is rebuilt at most once an epoch.
    assert controls["balance"]["ridge"] > 0 and taken <= 70


def grouped_penalty(h):
    return rpd.Problem(normal(60, 20), fn.SquaredL2(center=normal(60)), h)


def grouped_loss(f):
    return rpd.Problem(normal(60, 20), f, fn.SquaredL2(center=3 * normal(20)))


def logistic_regression(*added):
    A, labels = samples(200, 20)
    return rpd.Problem(A, sum(added, fn.Logistic(labels)), fn.SquaredL2(0.1))


TWINS = {
    "GroupL2 as h": lambda: map(grouped_penalty, (fn.GroupL2(5.0, group_size=1), fn.L1(5.0))),
    "GroupL2 as f": lambda: map(grouped_loss, (fn.GroupL2(0.3, group_size=1), fn.L1(0.3))),
    "Ball as h": lambda: map(grouped_penalty, (fn.Ball(0.1, group_size=1), fn.Box(-0.1, 0.1))),
    "Ball as f": lambda: map(grouped_loss, (fn.Ball(4.0, group_size=1), fn.Box(-4.0, 4.0))),
    "Logistic + Linear": lambda: (logistic_regression(fn.Linear(1e-3 * normal(200))), logistic_regression()),
}


@pytest.mark.parametrize("name", TWINS)
def test_a_general_function_takes_about_the_epochs_of_its_plain_twin(name, compiled_only):
    with compiled_only():
        general, plain = map(epochs, TWINS[name]())
    assert general <= 1.75 * plain


def assert_compiled_both_ways(build, inputs, compiled_only):
    """Forward and backward stay on the CPU kernels, and give the solution and gradients of the torch back end."""
    inputs = [v.clone().requires_grad_() for v in inputs]

    def result(**options):
        solution = solve(build(*inputs), 1e-12, **options)
        loss = solution.x @ normal(len(solution.x), seed=1) + solution.y @ normal(len(solution.y), seed=2)
        return solution.x, solution.y, *torch.autograd.grad(loss, inputs, materialize_grads=True)

    with compiled_only():
        compiled = result()
    # From the solution, torch has only to certify it and to differentiate.
    assert_close(compiled, result(backend="torch", start=[v.detach() for v in compiled[:2]]), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("role", ["f", "h"])
@pytest.mark.parametrize("name", [name for name in CASES if not name.startswith("user")])
def test_every_built_in_function_is_compiled_and_has_the_gradient_of_torch(name, role, compiled_only):
    case = CASES[name]

    # A is invertible and the other function is strongly convex and smooth, so x and y are unique.
    def build(A, center, *arguments):
        pair = case.make(**dict(zip(case.arguments, arguments))), fn.SquaredL2(center=center)
        return rpd.Problem(A, *(pair if role == "f" else pair[::-1]))

    inputs = torch.eye(SIZE) + 0.2 * normal(SIZE, SIZE), 2 * normal(SIZE), *case.arguments.values()
    assert_compiled_both_ways(build, inputs, compiled_only)


OPERATORS = {
    "FiniteDifferences, 1-D": (lambda: operators.FiniteDifferences(12), []),
    "FiniteDifferences, 2-D": (lambda: operators.FiniteDifferences((3, 4)), []),
    "FiniteDifferences, 3-D": (lambda: operators.FiniteDifferences((2, 3, 2)), []),
    "Convolution": (functools.partial(operators.Convolution, size=12), [normal(3)]),
    "Convolution, circular": (
        functools.partial(operators.Convolution, size=(3, 4), padding="circular"),
        [normal(3, 3)],
    ),
    "Convolution, channels": (functools.partial(operators.Convolution, size=6), [normal(3, 2, 3)]),
    "Stack of matrices": (lambda *parts: operators.Stack(parts), [normal(4, 12), normal(5, 12)]),
    "Stack of all kinds": (
        lambda A, kernel: operators.Stack([A, operators.FiniteDifferences(12), operators.Convolution(kernel, 12)]),
        [normal(4, 12), normal(3)],
    ),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_every_built_in_operator_is_compiled_and_has_the_gradient_of_torch(name, compiled_only):
    make, arguments = OPERATORS[name]

    def build(center, *arguments):
        return rpd.Problem(make(*arguments), fn.Huber(0.0, 0.5), fn.SquaredL2(center=center))

    assert_compiled_both_ways(build, [2 * normal(12), *arguments], compiled_only)


@pytest.mark.parametrize(("loss", "budget"), [(fn.Hinge, 120), (fn.Logistic, 20)])
def test_a_wide_l1_fit_takes_its_columns_as_blocks(loss, budget):
    random = np.random.default_rng(0)
    X = np.c_[random.normal(size=(100, 2000)), np.ones(100)]
    labels = np.sign(X[:, :5].sum(1) + random.normal(size=100))
    problem = rpd.Problem(X, loss(labels), fn.L1(np.r_[np.full(2000, 5.0), 0]))
    found = rpd.solve(problem, polish=False)
    assert found.epochs <= budget and (found.x != 0).sum() <= 110
    assert rpd.solve(problem, start=found, polish=False).epochs <= found.epochs / 2


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize(("loss", "h"), [(fn.Logistic, fn.SquaredL2()), (fn.Hinge, fn.L1(10.0))])
def test_threads_share_one_fit_reproducibly_and_in_about_as_many_epochs(is_sparse, loss, h, kernels):
    random = np.random.default_rng(0)
    X = random.normal(size=(40_000, 90))
    problem = rpd.Problem(
        sparse.csr_array(X) if is_sparse else X, loss(np.sign(X[:, 0] + random.normal(size=len(X)))), h
    )
    found, before = [], torch.get_num_threads()
    try:
        for count in (1, 3, 3):
            torch.set_num_threads(count)
            found.append(rpd.solve(problem))
    finally:
        torch.set_num_threads(before)
    alone, shared, again = found
    assert torch.equal(shared.x, again.x) and shared.epochs <= 2 * alone.epochs
    assert abs(shared.objective - alone.objective) <= max(shared.gap, alone.gap)
    assert kernels[-1][0].team.board[Board.DONE] > 100
