"""Algorithm 2, and the functions outside the scalar family, through the layer on both back ends.

Every run on numba is averaged and has both sides outside the family, so that the kernels compile once.
"""

import math

import numpy as np
import pytest
import torch
from function_cases import CASES
from layer_helpers import normal, outcome, run, score, seeded
from paper_helpers import block_order, double
from scipy.optimize import linprog
from torch.testing import assert_close

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd import gaps
from torch_rpd.schedules import Bounded, Distance, Entropy, Smooth, broken_conditions

BACKENDS = ["torch", "numba"]


def entropic(**constants):
    return Bounded(primal_distance=Entropy(), dual_distance=Entropy(), **constants)


def game(A, actions=None, blocks=None):
    return rpd.Problem(A, fn.Conjugate(fn.Simplex(group_size=actions)), fn.Simplex(), blocks=blocks)


@pytest.mark.parametrize("backend", BACKENDS)
def test_entropy_steps_are_multiplicative_weights(backend):
    (A,), p, steps = normal((6, 4)), 2, 15
    found = rpd.RPDLayer(steps=steps, schedule=entropic(norm=3.0), backend=backend).eval()(game(A, 3, p))
    ratio = (math.log(4) / (2 * math.log(3))) ** 0.5
    x = x_bar = A.new_full((4,), 1 / 4)
    y, tau, eta = A.new_full((2, 3), 1 / 3), p**0.5 * 3.0 * ratio, p**1.5 * 3.0 / ratio
    total = 0
    for t, i in enumerate(block_order(p, steps), 1):
        y[i] *= ((A @ x_bar).view(2, 3)[i] / tau).exp()
        y[i] /= y[i].sum()
        weights, previous = x * (-A.T @ y.flatten() / (eta / p if t == steps else eta)).exp(), x
        x = weights / weights.sum()
        x_bar = x + p * (x - previous)
        total = total + torch.cat([x, y.flatten()]) * (p if t == steps else 1)
    assert_close(torch.cat([found.x, found.y]), total / (steps + p - 1))


def test_on_two_simplices_the_norm_is_the_largest_entry():
    (A,) = normal((6, 4))
    bound = A.abs().max() * (2 * math.log(6) * 2 * math.log(4)) ** 0.5 / 50
    for matrix in A, A.to_sparse():
        assert_close(entropic().bound(game(matrix), 50), bound)
    assert broken_conditions(entropic(), game(A, 3), 50, theorem=3) == {}
    assert set(broken_conditions(entropic(norm=0.99 * A.abs().max()), game(A), 50, theorem=3)) == {"3.30", "3.31"}


@pytest.mark.parametrize("schedule", [Bounded(), entropic(), Bounded(dual_distance=Entropy())], ids=str)
@pytest.mark.parametrize("opponents", [1, 3])
def test_the_value_of_a_game_matches_an_lp_solver(schedule, opponents):
    (A,), steps = normal((12, 7)), 200_000
    constraints = np.hstack([A.numpy(), -np.eye(opponents).repeat(12 // opponents, 0)])
    is_value = np.arange(7 + opponents) >= 7
    bounds = [(None if free else 0, None) for free in is_value]
    value = linprog(1.0 * is_value, constraints, np.zeros(12), [1.0 * ~is_value], [1], bounds).fun
    problem = game(A, 12 // opponents, opponents)
    solution = rpd.RPDLayer(steps=steps, schedule=schedule).eval()(problem)
    assert (solution.y @ A).min() - 1e-9 <= value <= solution.objective + 1e-9
    assert float(solution.objective) == pytest.approx(value, abs=1e-3)
    assert gaps.g0(problem, solution) <= schedule.bound(problem, steps)


@pytest.mark.parametrize("side", ["primal_distance", "dual_distance"])
def test_the_bound_holds_for_scaled_tilted_and_partial_simplices(side):
    A, c = normal((4, 6, 6), 4)
    mixed = fn.Concat([fn.Simplex(double(0.2, 5.0), group_size=2) + fn.Linear(c), fn.Ball(2.0)], [4, 2])
    problem, schedule = rpd.Problem(A, fn.Conjugate(mixed), mixed, blocks=1), Bounded(**{side: Entropy()})
    for steps in 1, 30, 3000:
        gap = gaps.g0(problem, run(problem, steps, schedule=schedule))
        assert ((gap >= 0) & (gap <= schedule.bound(problem, steps))).all()


def test_solve_can_begin_with_entropy_steps():
    problem = game(*normal((6, 4)))
    solution = rpd.solve(problem, tol=1e-6, schedule=entropic(), backend="torch", generator=seeded())
    assert solution.converged and gaps.g0(problem, solution) < 1e-5


def test_smooth_takes_the_entropy_on_the_primal_side():
    A, b = normal((6, 4), 6)
    problem = rpd.Problem(A, fn.Logistic(b.sign()), fn.Simplex(), blocks=2)
    schedule = Smooth(primal_distance=Entropy())
    assert 0 <= gaps.g0(problem, run(problem, 1000, schedule=schedule)) <= schedule.bound(problem, 2000) < 1e-3


@pytest.mark.parametrize(("backend", "dtype"), [("torch", torch.float32), *[(b, torch.float64) for b in BACKENDS]])
def test_an_entry_that_has_underflowed_grows_again(backend, dtype):
    c = torch.tensor([0.0, 1e6, 1e6], dtype=dtype, requires_grad=True)
    options = {"schedule": Bounded(primal_distance=Entropy()), "backend": backend}

    def minimise(c, start=None):
        return run(rpd.Problem(c.new_ones(1, 3), fn.GroupL2(), fn.Simplex() + fn.Linear(c)), start=start, **options)

    first = minimise(c)
    assert first.x.tolist() == [1, 0, 0]
    second = minimise(c.flip(0), (first.x, first.y))
    assert second.x.tolist() == pytest.approx([0, 0, 1], abs=1e-15)
    assert torch.autograd.grad(score(second), c)[0].isfinite().all()


def check_both_back_ends(solution, inputs):
    """Equal values and gradients, which agree with finite differences."""
    assert_close(*[outcome(solution(backend, *inputs), inputs) for backend in BACKENDS])
    assert torch.autograd.gradcheck(lambda *inputs: score(solution("numba", *inputs)), inputs, fast_mode=True)


def test_entropy_steps_are_differentiable():
    def solution(backend, A, c, x, total):
        simplices = fn.Simplex(total.exp(), group_size=3) + fn.Linear(c)
        problem = rpd.Problem(A, fn.Conjugate(simplices), fn.Simplex(), blocks=2)
        return run(problem, 5, schedule=entropic(), backend=backend, start=(x.softmax(-1), None))

    check_both_back_ends(solution, normal((2, 6, 4), 6, 4, 2, grad=True))


@pytest.mark.parametrize("role", ["f", "h"])
@pytest.mark.parametrize("name", ["Simplex, groups", "Ball", "GroupL2", "Poisson", "CrossEntropy"])
def test_a_function_outside_the_family_runs_in_the_layer(name, role):
    make, _, arguments = CASES[name]

    def solution(backend, A, c, *values, epochs=4):
        function, quadratic = make(*values), fn.SquaredL2(center=c) + fn.Ball(1e3, group_size=3)
        f, h = (function, quadratic) if role == "f" else (quadratic, function)
        layer = rpd.RPDLayer(epochs, output="average", backend=backend).eval()
        return layer(rpd.Problem(A, f, h, blocks=2))

    (A, c), values = normal((6, 6), 6), list(arguments.values())
    inputs = [v.clone().requires_grad_() for v in (torch.eye(6) + 0.3 * A, 2 * c, *values)]
    check_both_back_ends(solution, inputs)
    # With A = I, either role gives the prox.
    found = solution("numba", torch.eye(6, dtype=c.dtype), 2 * c, *values, epochs=50_000)
    assert_close(found.x, make(*values).prox(2 * c, 1.0), atol=1e-3, rtol=0)


class OwnEntropy(Distance):
    def step(self, v, gradient, t, entries):
        return (v.log() - gradient / t).softmax(-1)


class Weighted(Distance):
    """Σ weight/2·(u − v)² on the box [−1, 1]."""

    def __init__(self, weight):
        super().__init__()
        self.weight = weight

    def step(self, v, gradient, t, entries):
        return (v - gradient / (t * self.weight[entries])).clamp(-1, 1)


def test_a_user_s_entropy_equals_ours():
    (A,) = normal((6, 4), grad=True)
    constants = {"norm": 3.0, "primal_diameter": 1.0, "dual_diameter": 2.0}
    own = Bounded(primal_distance=OwnEntropy(), dual_distance=OwnEntropy(), **constants)
    assert_close(*[outcome(run(game(A, 3, 2), 6, schedule=s), [A]) for s in (own, entropic(**constants))])


def test_a_user_s_distance_gets_its_entries_and_its_gradient():
    A, weight = normal((6, 4), 6, grad=True)

    def solution(A, weight):
        schedule = Bounded(dual_distance=Weighted(1 + weight.exp()), dual_diameter=9.0)
        return run(rpd.Problem(A, fn.L1(), fn.Box(0.1, 1), blocks=3), schedule=schedule)

    assert torch.autograd.gradcheck(lambda *inputs: score(solution(*inputs)), (A, weight), fast_mode=True)
    assert torch.autograd.grad(score(solution(A, weight)), weight)[0].count_nonzero() >= 4


def test_a_distance_that_does_not_fit_is_refused_with_the_cure():
    (A,) = normal((6, 4))
    with pytest.raises(ValueError, match="primal_distance is Entropy.*h=Simplex"):
        run(rpd.Problem(A, fn.Conjugate(fn.Simplex()), fn.Ball()), schedule=entropic())
    with pytest.raises(ValueError, match="give primal_diameter"):
        run(game(A), schedule=Bounded(primal_distance=OwnEntropy()))
    with pytest.raises(ValueError, match="built-in distances"):
        run(game(A), schedule=Bounded(primal_distance=OwnEntropy(), primal_diameter=1), backend="numba")
    with pytest.raises(NotImplementedError, match="must define step"):
        run(game(A), schedule=Bounded(primal_distance=Distance(), primal_diameter=1))
