"""The back ends of `solve` follow the same rules, and so make the same decisions."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_rpd as rpd
from torch_rpd import functions as fn

M, N = 24, 8
_random = np.random.default_rng(0)
A, POINT, NOISE = (torch.from_numpy(_random.normal(size=shape)) for shape in ((M, N), N, M))
TARGET = A @ POINT + NOISE
FUNCTIONS = {
    "projection": (fn.Box(upper=NOISE.abs()), fn.SquaredL2(center=3 * POINT)),
    "SVM": (fn.Hinge(TARGET.sign()), fn.SquaredL2()),
    "Lasso": (fn.SquaredL2(center=TARGET), fn.L1(5.0)),
    "LP": (fn.Box(upper=1 + NOISE.abs()), fn.Linear(POINT) + fn.Box(-1, 1)),
    "logistic": (fn.Logistic(TARGET.sign()), fn.SquaredL2(0.1)),
    "group norm as h": (fn.SquaredL2(center=TARGET), fn.GroupL2(10.0, group_size=2)),
    "group norm as f": (fn.GroupL2(0.5, group_size=2), fn.SquaredL2(center=3 * POINT)),
}


def checks(problem, backend):
    """What the callback is told, and the solution."""
    seen, generator = [], torch.Generator().manual_seed(1)
    solution = rpd.solve(problem, tol=1e-6, backend=backend, generator=generator, callback=seen.append, polish=False)
    return seen, solution


@pytest.mark.parametrize("blocks", [4, [2, 10, 4, 8], 12], ids=str)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_numba_and_torch_make_the_same_decisions_on_the_same_blocks(name, blocks):
    problem = rpd.Problem(A, *FUNCTIONS[name], blocks=blocks)
    (seen, solution), (expected, in_torch) = checks(problem, "numba"), checks(problem, "torch")
    assert len(expected) > 2
    assert [(p.epoch, p.step) for p in seen] == [(p.epoch, p.step) for p in expected]
    assert_close([p.balance for p in seen], [p.balance for p in expected], rtol=1e-6, atol=0)
    assert_close([p.solution.x for p in seen], [p.solution.x for p in expected], rtol=0, atol=1e-9)
    assert_close((solution.x, solution.y), (in_torch.x, in_torch.y), rtol=0, atol=1e-9)
    assert solution.status == in_torch.status == "converged"


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize(
    ("status", "h"), [("infeasible", fn.Box(1.0)), ("unbounded", fn.Linear(1.0))], ids=["x >= 1", "min x"]
)
def test_a_tiny_problem_without_a_solution_is_recognised_early(status, h, backend):
    problem = rpd.Problem(torch.ones(1, 1, dtype=torch.float64), fn.Box(upper=0.0), h)
    # An item that runs out of epochs gets a last look, so the limit must be well above the budget.
    with pytest.warns(rpd.AccuracyWarning, match=status):
        solution = rpd.solve(problem, backend=backend, max_epochs=10_000)
    assert solution.status == status
    assert solution.epochs < 2000


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_two_rows_that_contradict_each_other_are_recognised_early(backend):
    f = fn.Box(torch.tensor([-torch.inf, 1.0]), torch.tensor([0.0, torch.inf]))
    with pytest.warns(rpd.AccuracyWarning, match="infeasible"):
        solution = rpd.solve(rpd.Problem(torch.ones(2, 1, dtype=torch.float64), f), backend=backend, max_epochs=10_000)
    assert solution.status == "infeasible"
    assert solution.epochs < 2000


DESCENTS = {
    "linear": lambda c: fn.Linear(c),
    "bounds": lambda c: fn.Linear(c) + fn.Box(0.0),
    "cone": lambda c: fn.Linear(c) + fn.SecondOrderCone(),
    "quadratic": lambda c: fn.Quadratic(torch.diag(torch.tensor([0.0, 1, 1], dtype=c.dtype)), c),
}


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("name", DESCENTS)
def test_a_direction_of_descent_without_a_feasible_point_is_infeasible(name, backend):
    """The objective falls along x₁. The rows ask for 1 ≤ x₂ + x₃ ≤ b and x₂ ≤ x₁."""
    rows, c = torch.tensor([[0.0, -1, -1], [0, 1, 1], [-1, 1, 0]]).double(), torch.tensor([-1000.0, 0, 0]).double()
    sides = torch.tensor([[-1, 0.9, 0], [-1, 1.1, 0]]).double()
    with pytest.warns(rpd.AccuracyWarning):
        solution = rpd.solve(rpd.Problem(rows, fn.Box(upper=sides), DESCENTS[name](c)), backend=backend)
    assert solution.status == ["infeasible", "unbounded"]
