"""Random functions, shapes and scales: what `solve` claims, Clarabel confirms.

`PYTHONPATH=.:tests/helpers python tests/solver/test_solve_property.py 0 2000` lists the seeds that went wrong.
"""

import collections
import sys
import warnings
from typing import NamedTuple

import numpy as np
import pytest
import torch
from references import reference_solution
from scipy import sparse

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd._problem.measure import certify

TOL = 1e-5
pytestmark = pytest.mark.filterwarnings("ignore::torch_rpd.AccuracyWarning")


def bounds(random, inside):
    """Equalities, half-lines and intervals about a point."""
    below, above = random.choice([0.0, 0.3, 1.0, np.inf], (2, len(inside)), p=[0.25, 0.2, 0.2, 0.35])
    return inside - below, inside + above


def random_loss(random, image):
    """A function of the rows, built for units (r, c): its value at r·v is c times that of the plain one at v."""
    size = len(image)
    target, weight = image + random.normal(size=size), random.uniform(0.2, 2, size) * (random.random(size) > 0.1)
    labels, (lower, upper), level = np.where(target > 0, 1.0, -1.0), bounds(random, image), random.uniform(0.05, 0.95)
    counts = random.poisson(2.0, size) + 1.0
    scalable = [
        lambda r, c: fn.SquaredL2(c * weight / r**2, r * target),
        lambda r, c: fn.L1(c * weight / r, r * target),
        lambda r, c: fn.Huber(r * target, r * level, c * weight / r**2),
        lambda r, c: fn.Pinball(r * target, level, c * weight / r),
        lambda r, c: fn.EpsilonInsensitive(r * target, r * level, c * weight / r),
        lambda r, c: fn.Box(r * lower, r * upper),
        lambda r, c: fn.Box(upper=r * (image + level)),
    ]
    fixed = [
        lambda r, c: fn.Hinge(labels, c * weight),
        lambda r, c: fn.SquaredHinge(labels, c * weight),
        lambda r, c: fn.Logistic(labels, c * (weight + 0.1)),
        lambda r, c: fn.Poisson(counts, c * (weight + 0.1)),
    ]
    choice = random.integers(len(scalable) + len(fixed))
    return (scalable + fixed)[choice], choice < len(scalable)


def random_penalty(random, point):
    """A function of x, built for units (s, c) as the losses are."""
    weight = np.full(len(point), 10 ** random.uniform(-2, 0.5))
    weight[-1] *= random.random() < 0.6  # a free intercept
    cost, (lower, upper) = random.normal(size=len(point)), bounds(random, point)
    penalties = [
        lambda s, c: fn.SquaredL2(c * weight / s**2),
        lambda s, c: fn.SquaredL2(c * weight / s**2, s * cost),
        lambda s, c: fn.L1(c * weight / s),
        lambda s, c: fn.L1(c * weight / s) + fn.SquaredL2(c * weight / s**2),
        lambda s, c: fn.L1(c * weight / s) + fn.Box(s * lower, s * upper),
        lambda s, c: fn.Linear(c * cost / s) + fn.Box(s * lower, s * upper),
        lambda s, c: fn.Linear(c * cost / s) + fn.Box(s * (point - 1), s * (point + 2)),
        lambda s, c: fn.Zero(),
    ]
    return penalties[random.integers(len(penalties))]


class Case(NamedTuple):
    """`problem` is `plain` with x times `units` and the objective times `factor`, so Clarabel can have the easy one."""

    problem: rpd.Problem
    plain: rpd.Problem
    units: np.ndarray
    factor: float


def random_case(seed):
    random = np.random.default_rng(seed)
    m, n = random.choice([1, 2, 3, 7, 20, 45]), random.choice([1, 2, 5, 12, 30])
    A = random.normal(size=(m, n)) * (random.random((m, n)) < random.choice([0.15, 0.5, 1.0])) / n**0.5
    point = random.normal(size=n)
    if random.random() < 0.2:
        A[-1] = A[0]
    image = A @ point
    if random.random() < 0.15:
        image += random.normal(size=m)  # constraints may now contradict each other
    sizes = [m] if m == 1 or random.random() < 0.5 else [m // 2, m - m // 2]
    losses, scalable = zip(*[random_loss(random, part) for part in np.split(image, np.cumsum(sizes)[:-1])])
    penalty = random_penalty(random, point)

    def scales(count):
        return 10 ** (random.choice([0, 3]) * random.uniform(-1, 1) + random.choice([0, 1, 3]) * random.random(count))

    rows, units, factor = np.where(np.repeat(scalable, sizes), scales(m), 1.0), scales(n), scales(1).item()
    layout = sparse.csr_array if random.random() < 0.4 else np.asarray

    def build(r, s, c):
        parts = [loss(part, c) for loss, part in zip(losses, np.split(r, np.cumsum(sizes)[:-1]))]
        return rpd.Problem(layout(r[:, None] * A / s), fn.Concat(parts, sizes), penalty(s, c))

    return Case(build(rows, units, factor), build(np.ones(m), np.ones(n), 1.0), units, factor)


def check(seed, backend="auto", max_epochs=20_000):
    """Assert that the solver's claim is true. Returns its status and Clarabel's."""
    case = random_case(seed)
    solution = rpd.solve(case.problem, tol=TOL, max_epochs=max_epochs, backend=backend)
    status = solution.status
    try:
        reference, truth = reference_solution(case.plain), "converged"
    except RuntimeError as error:
        truth = "infeasible" if "PrimalInf" in str(error) else "unbounded" if "DualInf" in str(error) else "unknown"
    if status not in ("converged", "infeasible", "unbounded") or truth == "unknown":
        return status, truth
    if status != "converged":
        # A problem can be both infeasible and without a dual point.
        assert truth != "converged", f"called {status}, but it has a solution"
        return status, truth
    assert truth == "converged", f"called converged, but it is {truth}"
    # The residuals may each add `TOL` to the gap. An optimum of 0 is met to Clarabel's accuracy.
    allowed = 3 * TOL * abs(reference.objective) + 1e-7
    objective = solution.objective.item() / case.factor
    assert abs(objective - reference.objective) <= allowed, f"objective {objective}, optimum {reference.objective}"
    x = solution.x / torch.from_numpy(case.units)
    in_plain_units = certify(case.plain._lower(), x, reference.y)
    assert abs(in_plain_units.objective - reference.objective) <= allowed, "the objective is not that of x"
    return status, truth


def test_the_compiled_solver_claims_nothing_that_clarabel_denies():
    outcomes = collections.Counter(check(seed) for seed in range(200))
    solvable = sum(count for (_, truth), count in outcomes.items() if truth == "converged")
    assert outcomes["converged", "converged"] >= 0.95 * solvable > 150


def test_the_solver_in_torch_converges_and_claims_nothing_that_clarabel_denies():
    outcomes = collections.Counter(check(seed, "torch", 2000) for seed in range(200, 230))
    solvable = sum(count for (_, truth), count in outcomes.items() if truth == "converged")
    assert outcomes["converged", "converged"] >= solvable - 1 >= 25


if __name__ == "__main__":
    warnings.simplefilter("ignore", rpd.AccuracyWarning)
    tally = collections.defaultdict(list)
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            tally[check(seed)].append(seed)
        except AssertionError as error:
            tally["WRONG", ""].append(seed)
            print(f"seed {seed}: {error}")
    for (status, truth), seeds in sorted(tally.items()):
        print(f"solve: {status}, Clarabel: {truth}: {len(seeds)}", "" if status == truth else seeds[:40])
