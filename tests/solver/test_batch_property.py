"""Random batches by each route: scales, singular Q, ties and dependent rows.

PYTHONPATH=.:tests/helpers python tests/solver/test_batch_property.py FIRST LAST
"""

import sys
import warnings
from unittest import mock

import numpy as np
import pytest
import torch

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd._solver import method

ITEMS, ROUTES = 6, ("products", "active set")


def random_batch(seed):
    """Its inputs, and the function that states it. Moving them keeps dependent rows consistent."""
    rng = np.random.default_rng(seed)
    n, k = rng.integers(2, 14), rng.integers(1, 20)
    e, draw = rng.integers(0, n) * rng.integers(2), lambda *shape: rng.normal(size=shape)
    spread = rng.choice([0, 1, 3])
    rows, columns = 10 ** rng.uniform(-spread, spread, k + e), 10 ** rng.uniform(-spread, spread, n)
    A = draw(k + e, n) * (rng.random((k + e, n)) < rng.choice([0.4, 1]))
    slack = np.abs(draw(ITEMS, k)) * (rng.random((ITEMS, k)) < rng.choice([0.7, 1]))
    if rng.random() < 0.3:
        A[k // 2], slack[:, k // 2] = 2 * A[0], 2 * slack[:, 0]
    if rng.random() < 0.3 and e:
        A[-1] = -A[k]
    root = draw(n, rng.choice([n, 2 * n, n // 2, 0]))
    Q = np.diag(rng.uniform(0.1, 2, n)) if rng.random() < 0.4 else root @ root.T
    cost, size, is_boxed = (
        10 ** rng.uniform(-4, 4),
        10 ** rng.uniform(-4, 4),
        np.linalg.matrix_rank(Q) < n or rng.random() < 0.3,
    )
    given = A * rows[:, None] * columns, cost * Q * columns[:, None] * columns, size * slack * rows[:k], size / columns
    A, Q, slack, unit = map(torch.tensor, given)
    pull = 10 ** rng.uniform(-1, 2) * cost * size * torch.tensor(columns)

    def state(q, x0):
        image = (x0 * unit) @ A.T
        f = fn.Box(upper=image[:, :k] + slack)
        if e:
            b = image[:, k:]
            f = fn.Concat([f, fn.Box(b, b)], [int(k), int(e)])
        h = fn.Quadratic(Q, pull * q)
        return rpd.Problem(A, f, h + fn.Box((x0 - 2) * unit, (x0 + 2) * unit) if is_boxed else h), unit

    return [torch.tensor(draw(ITEMS, n), requires_grad=True) for _ in range(2)], state


def by_route(seed, route):
    inputs, state = random_batch(seed)
    costs = mock.patch.multiple(
        method, _product_costs=lambda *_: int(route == "products"), _MOST_SMALL_WORK=1e5 * (route == "active set")
    )
    with costs, warnings.catch_warnings(record=True, action="always") as caught:
        problem, unit = state(*inputs)
        solution = rpd.solve(problem, polish=True)
        x = solution.x / unit
        grads = torch.autograd.grad((x * torch.linspace(1, 2, x.shape[-1])).sum(), inputs)
    return x.detach(), grads[1], solution, bool(caught)


def faults(seed, route):
    (x, grad, found, has_warned), (expected_x, expected_grad, expected, was_warned) = (
        by_route(seed, k) for k in (route, "steps")
    )
    if has_warned or was_warned or not expected.polished.all():
        return ["warns alone"] * (has_warned and not was_warned)
    differences = {
        "x": ((x - expected_x).norm(dim=1) / (1 + expected_x.norm(dim=1))).max() > 1e-7,
        "gradient": ((grad - expected_grad).norm(dim=1) / (1 + expected_grad.norm(dim=1))).max() > 1e-4,
        "objective": not torch.allclose(found.objective, expected.objective, rtol=1e-6, atol=0),
        "not polished": not found.polished.all(),
    }
    return [name for name, differs in differences.items() if differs]


@pytest.mark.parametrize("seed", range(25))
@pytest.mark.parametrize("route", ROUTES)
def test_the_routes_agree(seed, route):
    assert faults(seed, route) == []


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        for route in ROUTES:
            if found := faults(seed, route):
                print(seed, route, found, flush=True)
