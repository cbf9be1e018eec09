"""Random problems that are badly scaled, offset, degenerate or in float32: no false claim, and no silent bad gradient.

Each is an easy problem in other units, so that Clarabel can be the judge. Its central differences judge the gradient.
`PYTHONPATH=.:tests/helpers python tests/solver/test_hard_property.py 0 10000` lists the seeds that went wrong.
"""

import collections
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import clarabel
import numpy as np
import pytest
import torch
from references import reference_solution
from scipy import sparse

import torch_rpd as rpd
from tests.solver.test_solve_property import random_loss, random_penalty
from torch_rpd import functions as fn
from torch_rpd.layers import QPLayer

MAX_EPOCHS = 20_000


class Case(NamedTuple):
    """For a step s along some direction of the data: our solution, and Clarabel's x and objective in the easy units."""

    ours: Callable[[torch.Tensor], tuple[rpd.Solution, torch.Tensor, torch.Tensor]]
    theirs: Callable[[float], tuple[np.ndarray, float]]
    dtype: torch.dtype


def powers_of_two(random, count, most):
    """They scale without rounding, so that the problem stays exactly the same in float32."""
    exponents = random.choice([0, most]) * random.uniform(-1, 1) + random.choice([0, 1, most / 2]) * random.uniform(
        -1, 1, count
    )
    return 2.0 ** np.round(np.clip(exponents, -most, most) * np.log2(10))


def rounded(array):
    return np.asarray(array, np.float32).astype(float)


def random_fit(random, dtype, options):
    """A loss and a penalty, with features, rows and the objective scaled by up to 1e±8, and perhaps an offset."""
    m, n = random.choice([3, 7, 20, 45]), random.choice([1, 2, 5, 12])
    A = rounded(random.normal(size=(m, n)) * (random.random((m, n)) < random.choice([0.5, 1.0])) / n**0.5)
    point = random.normal(size=n)
    if random.random() < 0.2:
        A[-1] = A[0]
    (loss, is_scalable), penalty = random_loss(random, A @ point), random_penalty(random, point)
    most = 8 if dtype == torch.float64 else 4
    rows = powers_of_two(random, m, most / 2) if is_scalable else np.ones(m)
    units, factor = powers_of_two(random, n, most), powers_of_two(random, 1, most).item()
    # With an intercept, a feature may have an offset as a timestamp has, which the intercept takes up.
    has_intercept = random.random() < 0.3
    offsets = (np.arange(n) == 0) * random.choice([0, 1e3, 1e6] if dtype == torch.float64 else [0, 16])
    cost, change = random.normal(size=n), random.normal(size=(m, n)) * (A != 0) * (random.random() < 0.5)
    change[-1] = change[0] if (A[-1] == A[0]).all() else change[-1]  # equal rows share their gradient

    def penalised(function):
        return fn.Concat([function, fn.Zero()], [n, 1]) if has_intercept else function

    def ours(s):
        matrix = torch.tensor(A + has_intercept * offsets) + s * torch.tensor(change)
        matrix = matrix / torch.tensor(units)
        matrix = torch.cat([matrix, matrix.new_ones(m, int(has_intercept))], 1) * torch.tensor(rows)[:, None]
        h = penalty(units, factor) + fn.Linear((s * torch.tensor(factor * cost / units)).to(dtype))
        problem = rpd.Problem(matrix.to(dtype), loss(rows, factor), penalised(h))
        solution = rpd.solve(problem, max_epochs=MAX_EPOCHS, **options)
        return solution, solution.x[:n].double() / torch.tensor(units), solution.objective.double() / factor

    def theirs(s):
        matrix = np.column_stack([A + s * change, np.ones((m, int(has_intercept)))])
        h = penalised(penalty(np.ones(n), 1.0) + fn.Linear(s * cost))
        found = reference_solution(rpd.Problem(matrix, loss(np.ones(m), 1.0), h), 1e-11)
        return found.x.numpy()[:n], found.objective

    return Case(ours, theirs, dtype)


def random_qp(random, dtype, options):
    """Q may be singular or a small ridge, and rows redundant or nearly parallel."""
    n, m, k = random.choice([2, 5, 12]), random.choice([2, 6, 20]), random.choice([0, 1, 3])
    M = random.integers(-4, 5, (random.choice([1, n // 2, 2 * n]), n)) / 4
    Q = random.choice([0, 1, 1]) * M.T @ M + random.choice([0, 2.0**-13, 1]) * np.eye(n)
    G, A, point = (np.round(random.normal(size=shape) * 64) / 64 for shape in ((m, n), (min(k, n - 1), n), n))
    G[-1] = G[0] * 2 + random.choice([0, 2.0**-6, 2.0**-10]) * G[-1] if random.random() < 0.5 else G[-1]
    A = np.vstack([A, A.sum(0, keepdims=True)]) if len(A) and random.random() < 0.3 else A
    G = np.vstack([G, np.eye(n), -np.eye(n)])
    slack = np.r_[np.round(random.random(m) * 64) / 64 * (random.random(m) < 0.8), np.full(2 * n, 2.0)]
    q, h, b = rounded(3 * random.normal(size=n)), G @ point + slack, A @ point
    q_change, h_change = random.normal(size=n), random.normal(size=len(h)) * (random.random() < 0.5)
    most = 8 if dtype == torch.float64 else 4
    units, factor = powers_of_two(random, n, most / 2), powers_of_two(random, 1, most).item()
    of_G, of_A = powers_of_two(random, len(G), most / 2), powers_of_two(random, len(A), most / 2)

    def ours(s):
        given = [
            torch.tensor(factor * Q / units / units[:, None]),
            (torch.tensor(q) + s * torch.tensor(q_change)) * torch.tensor(factor / units),
            torch.tensor(of_G[:, None] * G / units),
            (torch.tensor(h) + s * torch.tensor(h_change)) * torch.tensor(of_G),
            torch.tensor(of_A[:, None] * A / units),
            torch.tensor(of_A * b),
        ]
        layer = QPLayer(max_epochs=MAX_EPOCHS, polish=options["polish"])
        solution = layer.solution(*[v.to(dtype) for v in given])
        x = solution.x.double() / torch.tensor(units)
        return solution, x, x @ torch.tensor(Q) @ x / 2 + torch.tensor(q) @ x

    def theirs(s):
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = False, 1e-12, 1e-12, 1e-12
        cones = [clarabel.ZeroConeT(len(A)), clarabel.NonnegativeConeT(len(G))]
        rows, sides = sparse.csc_matrix(np.vstack([A, G])), np.r_[b, h + s * h_change]
        found = clarabel.DefaultSolver(
            sparse.csc_matrix(np.triu(Q)), q + s * q_change, rows, sides, cones, settings
        ).solve()
        if str(found.status) not in ("Solved", "AlmostSolved"):
            raise RuntimeError(f"Clarabel ended with {found.status}")
        return np.array(found.x), found.obj_val

    return Case(ours, theirs, dtype)


def derivative(theirs, x):
    """Of x along the step, if differences to both sides and at two sizes agree on one; else None."""
    try:
        slopes = [(theirs(step)[0] - x) / step for step in (1e-4, -1e-4, 1e-5, -1e-5)]
    except RuntimeError:
        return None
    mean = (slopes[0] + slopes[1]) / 2
    return (
        mean if max([np.linalg.norm(slope - mean) for slope in slopes]) <= 2e-3 * np.linalg.norm(mean) + 1e-4 else None
    )


def check(seed, backend="auto"):
    """Assert that what is claimed is true. Returns what could be judged."""
    random = np.random.default_rng(seed)
    dtype, polish = (torch.float32 if random.random() < 0.3 else torch.float64), (None, None, None, False)[seed % 4]
    case = (random_qp if random.random() < 0.4 else random_fit)(random, dtype, {"polish": polish, "backend": backend})
    s, weights = torch.zeros((), dtype=torch.float64, requires_grad=True), np.random.default_rng(seed).normal(size=12)
    with warnings.catch_warnings(record=True, action="always", category=rpd.AccuracyWarning) as caught:
        solution, x, objective = case.ours(s)
        weights = weights[: len(x)]
        (gradient,) = torch.autograd.grad(x @ torch.tensor(weights), s)
    try:
        best, optimum = case.theirs(0.0)
    except RuntimeError as error:
        assert solution.status != "converged" or "Infeasible" not in str(error), f"called converged, but {error}"
        return "no reference"
    if solution.status != "converged":
        assert solution.status not in ("infeasible", "unbounded"), f"called {solution.status}, but it has a solution"
        return solution.status
    # The residuals may each add the tolerance to the gap.
    allowed = 3e-4 * abs(optimum) + 1e-4
    assert abs(objective.item() - optimum) <= allowed, f"objective {objective.item()}, optimum {optimum}"
    if any([warning.category is rpd.AccuracyWarning for warning in caught]):
        return "gradient warned"
    is_unique = np.linalg.norm(x.detach().numpy() - best) <= (1e-4 if solution.polished else 3e-2) * (
        1 + np.linalg.norm(best)
    )
    slope = derivative(case.theirs, best) if is_unique else None
    if slope is None:
        return "no derivative"
    allowed = (1e-2 * np.linalg.norm(slope) + 1e-3) * np.linalg.norm(weights)
    assert abs(gradient.item() - slope @ weights) <= allowed, f"gradient {gradient.item()}, right {slope @ weights}"
    return "gradient right"


@pytest.mark.parametrize(("backend", "seeds"), [("auto", range(300)), ("torch", range(300, 312))])
def test_no_claim_is_false_and_no_bad_gradient_is_silent(backend, seeds):
    outcomes = collections.Counter(check(seed, backend) for seed in seeds)
    assert outcomes["gradient right"] >= 0.4 * len(seeds) and outcomes["max_epochs"] <= 0.03 * len(seeds)


if __name__ == "__main__":
    tally = collections.defaultdict(list)
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            tally[check(seed, *sys.argv[3:])].append(seed)
        except AssertionError as error:
            tally["WRONG"].append(seed)
            print(f"seed {seed}: {error}", flush=True)
    for outcome, seeds in sorted(tally.items()):
        print(f"{outcome}: {len(seeds)}", "" if outcome.startswith(("no ", "gradient right")) else seeds[:30])
