"""What the layer computes: the algorithm itself, its limit, and the gap that measures the distance between the two."""

import pytest
import torch
from function_cases import UserL1
from layer_helpers import BACKENDS, lasso, normal, projection, run
from references import reference_solution
from torch.testing import assert_close

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd import schedules


def with_intercept(A):
    return torch.cat([A, torch.ones_like(A[:, :1])], 1), torch.tensor([1.0] * A.shape[1] + [0.0])


def intercept_problem(A, f, penalty):
    A, penalised = with_intercept(A)
    return rpd.Problem(A, f, penalty(penalised.to(A)))


PROBLEMS = {
    "Lasso": lambda A, b, c: lasso(A, b, 2.0),
    "wide Lasso": lambda A, b, c: lasso(A.T, c, 1.0, blocks=3),
    "SVM": lambda A, b, c: rpd.Problem(A, fn.Hinge(b.sign()), fn.SquaredL2()),
    "L1-SVM": lambda A, b, c: rpd.Problem(A, fn.Hinge(b.sign()), fn.L1()),
    "SVM with intercept": lambda A, b, c: intercept_problem(A, fn.Hinge(b.sign()), fn.SquaredL2),
    "L1-SVM with intercept": lambda A, b, c: intercept_problem(A, fn.Hinge(b.sign()), fn.L1),
    "logistic regression": lambda A, b, c: rpd.Problem(A, fn.Logistic(b.sign()), fn.SquaredL2(0.5)),
    "Huber regression": lambda A, b, c: rpd.Problem(A, fn.Huber(b, 0.5), blocks=7),
    "projection": lambda A, b, c: projection(A, b.abs(), 2 * c),
}
UNUSUAL = {
    "equalities only": lambda A, b, c: rpd.Problem(A[:3], fn.Box(b[:3], b[:3]), fn.SquaredL2(center=c)),
    "duplicate rows": lambda A, b, c: projection(A[:4].repeat(3, 1), b[:4].repeat(3), c),
    "redundant equalities": lambda A, b, c: rpd.Problem(A[:, :2] @ A[:2], fn.Box(*[A[:, 0]] * 2), fn.SquaredL2()),
    "optimum 0": lambda A, b, c: rpd.Problem(A, fn.SquaredL2(center=A @ c)),
    "start is optimal": lambda A, b, c: projection(A, A @ c + 1, c),
    "one row": lambda A, b, c: projection(A[:1], A[:1] @ c - 1, c),
    "one column": lambda A, b, c: lasso(A[:, :1], b),
    "one entry": lambda A, b, c: lasso(A[:1, :1], b[:1], 0.01),
    "uneven blocks": lambda A, b, c: lasso(A, b, blocks=7),
    "no rows": lambda A, b, c: rpd.Problem(A[:0], fn.Box(upper=b[:0]), fn.SquaredL2(center=c) + fn.L1(0.5)),
}


def data(**options):
    return normal((30, 8), (30,), (8,), **options)


@pytest.mark.parametrize("backend", BACKENDS)
def test_steps_are_those_of_algorithm_1(backend):
    A, b = normal((4, 3), (4,))
    seen = []

    def watch(progress):
        seen.append(progress.solution)

    watch.every = 1
    run(lasso(A, b, 0.3), schedule=schedules.Blockwise(2.0), backend=backend, callback=watch)
    x, x_bar, y, eta = A.new_zeros(3), A.new_zeros(3), A.new_zeros(4), 4 * 2.0
    order = []
    for solution in seen:
        i = int((solution.y - y).abs().argmax())
        tau = A[i].square().sum() / 2.0
        y[i] = (tau * y[i] + A[i] @ x_bar - b[i]) / (tau + 1)
        x, previous = torch.nn.functional.softshrink(x - A.T @ y / eta, 0.3 / eta), x
        x_bar = x + 4 * (x - previous)
        assert_close((solution.x, solution.y), (x, y))
        order.append(i)
    assert [sorted(order[first : first + 4]) for first in (0, 4, 8)] == [[0, 1, 2, 3]] * 3
    averaged = run(lasso(A, b, 0.3), schedule=schedules.Blockwise(2.0), backend="torch", output="average")
    assert_close(averaged.x, torch.stack([solution.x for solution in seen]).mean(0))
    assert_close(averaged.y, torch.stack([solution.y for solution in seen]).mean(0))


@pytest.mark.parametrize("sampling", ["shuffle", "uniform"])
@pytest.mark.parametrize("name", [*PROBLEMS, *UNUSUAL])
def test_long_runs_match_clarabel(name, sampling):
    problem = (PROBLEMS | UNUSUAL)[name](*data())
    solution, reference = run(problem, 8000, sampling=sampling), reference_solution(problem)
    assert solution.objective.item() == pytest.approx(reference.objective, rel=1e-7, abs=1e-8)
    assert_close(solution.x, reference.x, rtol=0, atol=1e-5)
    assert solution.converged


@pytest.mark.parametrize("name", UNUSUAL)
def test_unusual_shapes_have_the_same_gradient_on_both_back_ends(name):
    inputs = data(grad=True)
    losses = [run(UNUSUAL[name](*inputs), 1, backend=backend).x.sin().sum() for backend in BACKENDS]
    assert_close(*[torch.autograd.grad(loss, inputs, materialize_grads=True) for loss in losses])


def test_a_users_function_converges_and_is_certified():
    A, b, _ = data()
    solution = run(rpd.Problem(A, fn.SquaredL2(center=b), UserL1(2.0), blocks=2), 200)
    assert_close(solution.x, reference_solution(lasso(A, b, 2.0)).x, rtol=0, atol=1e-5)
    assert solution.converged


@pytest.mark.parametrize("name", [name for name in PROBLEMS if name not in ("Huber regression", "projection")])
def test_the_gap_is_finite_and_never_below_the_suboptimality(name):
    problem = PROBLEMS[name](*data())
    optimum = reference_solution(problem).objective
    for epochs in (1, 2, 4, 10, 30, 100, 300):
        solution = run(problem, epochs)
        suboptimality = problem.h(solution.x) + problem.f(problem.A @ solution.x) - optimum
        assert solution.gap.isfinite() and solution.gap >= suboptimality - 1e-8
    assert solution.gap < 0.02 * optimum


# Each is the same problem for any unit u of x, r of the rows and s of the objective.
SCALED = {
    "Lasso": lambda A, b, c, u, r, s: rpd.Problem(A * r / u, fn.SquaredL2(s / r**2, r * b), fn.L1(s / u)),
    "ridge": lambda A, b, c, u, r, s: rpd.Problem(A * r / u, fn.SquaredL2(s / r**2, r * b), fn.SquaredL2(s / u**2)),
    "Huber": lambda A, b, c, u, r, s: rpd.Problem(A * r / u, fn.Huber(r * b, r, s / r**2)),
    "quantile": lambda A, b, c, u, r, s: rpd.Problem(A * r / u, fn.Pinball(r * b, 0.8, s / r), fn.L1(s / u)),
    "SVM": lambda A, b, c, u, r, s: rpd.Problem(A / u, fn.Hinge(b.sign(), s), fn.SquaredL2(s / u**2)),
    "logistic": lambda A, b, c, u, r, s: rpd.Problem(A / u, fn.Logistic(b.sign(), s), fn.L1(s / u)),
    "LP": lambda A, b, c, u, r, s: rpd.Problem(A * r / u, fn.Box(upper=r * b.abs()), fn.Linear(c * s / u)),
    "projection": lambda A, b, c, u, r, s: rpd.Problem(
        A * r / u, fn.Box(upper=r * b.abs()), fn.SquaredL2(s / u**2, u * c)
    ),
}


@pytest.mark.parametrize("units", [(1e4, 1, 1), (1, 1e-4, 1), (1, 1, 1e5), (1e-3, 1e5, 1e-6)])
@pytest.mark.parametrize("name", SCALED)
def test_rescaling_leaves_the_iterates_unchanged(name, units):
    plain, scaled = (run(SCALED[name](*data(), *given), 5) for given in [(1, 1, 1), units])
    assert_close(scaled.x / units[0], plain.x)
    assert_close(scaled.gap / units[2], plain.gap)
    assert_close(scaled.residual, plain.residual)


def test_rescaling_each_constraint_apart_leaves_the_iterates_unchanged():
    G, h, c = data()
    scale = torch.logspace(-5, 5, 30, dtype=torch.float64)
    assert_close(run(projection(G * scale[:, None], h.abs() * scale, c)).x, run(projection(G, h.abs(), c)).x)


@pytest.mark.parametrize("blocks", [None, 1, [7, 20, 3]])
def test_steps_follow_data_that_is_changed_in_place(blocks):
    A, b, weight = data()
    problem, layer = lasso(A, b, weight.abs_(), blocks=blocks), rpd.RPDLayer(2).eval()
    for factor in (1, 100, 1e-4):
        A[:10] *= factor
        weight *= 3
        seen = []
        solution = layer(problem, callback=seen.append)
        assert torch.equal(solution.x, layer(lasso(A.clone(), b, weight.clone(), blocks=blocks)).x)
        sizes = blocks if isinstance(blocks, list) else 30 if blocks else 1
        parts = A.split(sizes)
        for rows, tau in zip(parts, seen[-1].tau.split(sizes)):
            ratio = seen[-1].eta * tau / (len(parts) * torch.linalg.matrix_norm(rows, 2) ** 2)
            assert (ratio >= 1 - 1e-12).all() and (ratio < 1.01).all()


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_warm_start_on_another_matrix_keeps_that_problems_solution(backend):
    A, b, _ = data()
    reference = reference_solution(lasso(3 * A, b))
    assert_close(run(lasso(3 * A, b), start=reference[:2], backend=backend).x, reference.x)


def test_a_warm_start_from_another_problem_converges_to_the_new_solution():
    A, b, _ = data()
    solution = run(lasso(A.flip(0), b), 500, start=run(lasso(A, b), 50))
    assert_close(solution.x, reference_solution(lasso(A.flip(0), b)).x)


def test_float32_stays_accurate_with_thousands_of_blocks():
    A, noise, truth = normal((5000, 4), (5000,), (4,))
    b = A @ truth + noise
    found = run(rpd.Problem(A.float(), fn.SquaredL2(center=b.float())), 60).x
    assert_close(found, torch.linalg.lstsq(A, b).solution.float())
