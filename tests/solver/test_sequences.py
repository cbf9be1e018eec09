"""Sequences of QPs, as in training: each starts from the last result, whatever that was, and Clarabel judges it.

`PYTHONPATH=.:tests/helpers python tests/solver/test_sequences.py 0 10000` lists the seeds that went wrong.
"""

import collections
import sys
import time
import warnings
from typing import NamedTuple

import clarabel
import numpy as np
import pytest
import torch
from scipy import sparse

import torch_rpd as rpd
from torch_rpd.layers import QPLayer

KINDS = ("plain", "zero optimum", "infeasible", "rescaled", "huge bounds", "nearby", "nearby")


class Step(NamedTuple):
    outcome: str
    epochs: float
    cold_epochs: float
    seconds: float
    their_seconds: float


def reference(Q, q, G, h, A, b):
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = False, 1e-11, 1e-11, 1e-11
    cones = [clarabel.ZeroConeT(len(A)), clarabel.NonnegativeConeT(len(G))]
    matrices = sparse.csc_matrix(np.triu(Q)), sparse.csc_matrix(np.vstack([A, G]))
    return clarabel.DefaultSolver(matrices[0], q, matrices[1], np.r_[b, h], cones, settings).solve()


def draw_sides(random, kind, Q, G, A):
    """q, h and b around a point. The last rows of G are a box, and the one before is minus the sum of the first two."""
    n, point = len(Q), random.normal(size=len(Q)) * (kind != "zero optimum")
    slack = np.r_[random.random(len(G) - 2 * n) * (random.random(len(G) - 2 * n) < 0.8), np.full(2 * n, 3.0)]
    if kind == "infeasible":
        slack[-2 * n - 1] = -slack[:2].sum() - 10 ** random.uniform(-2, 1)
    if kind == "huge bounds":
        slack[random.integers(len(G) - 2 * n)] = random.choice([1e20, 1e30])
    return 3 * random.normal(size=n) * (kind != "zero optimum"), G @ point + slack, A @ point


def sequence(seed):
    """Asserts that what is claimed is true."""
    random = np.random.default_rng([seed, 7])
    n, m, k = random.choice([2, 3, 8, 30]), random.choice([2, 6, 20]), random.choice([0, 1, 3])
    M, G, A = (random.normal(size=(rows, n)) for rows in (random.choice([1, n]), m, min(k, n - 1)))
    Q = random.choice([0, 1]) * M.T @ M + random.choice([0, 1e-2, 1]) * np.eye(n)
    G, A = np.vstack([G, -G[:2].sum(0), np.eye(n), -np.eye(n)]), np.vstack([A, A[: random.integers(2)]])
    layer, start, kind = QPLayer(), None, "plain"
    q, h, b = draw_sides(random, kind, Q, G, A)
    for chosen in random.choice(KINDS, 4):
        if chosen == "nearby":
            q = q * (1 + 10 ** random.uniform(-4, -0.5) * random.normal(size=n))
        else:
            kind, (q, h, b) = chosen, draw_sides(random, chosen, Q, G, A)
        unit, factor = 10 ** random.uniform(-4, 4, 2) if kind == "rescaled" else (1.0, 1.0)
        given = [torch.tensor(v) for v in (factor * Q / unit**2, factor * q / unit, G, unit * h, A, unit * b)]
        with warnings.catch_warnings(record=True, action="always", category=rpd.AccuracyWarning) as caught:
            cold, began = layer.solution(*given), time.perf_counter()
            start = layer.solution(given[0], given[1].requires_grad_(), *given[2:], start=start)
            seconds, (slope,) = time.perf_counter() - began, torch.autograd.grad(start.objective, given[1])
        theirs, x = reference(Q, q, G, np.minimum(h, 1e4), A, b), start.x.detach().numpy() / unit
        if kind == "infeasible":
            assert start.status != "converged" and caught, "an infeasible problem has passed"
            assert start.status != "infeasible" or not slope.any(), "an infeasible problem has a gradient"
        elif start.status == "converged":
            objective = x @ Q @ x / 2 + q @ x
            assert max((G @ x - h).max(), abs(A @ x - b).max(initial=0)) <= 1e-4 * (1 + abs(x).max()), "x is infeasible"
            assert objective <= theirs.obj_val + 1e-4 * (1 + abs(theirs.obj_val)), f"{objective} for {theirs.obj_val}"
            # The optimum's gradient with respect to q is x.
            assert caught or np.linalg.norm(slope.numpy() / unit - x) <= 1e-2 * np.linalg.norm(x) + 1e-6, "bad gradient"
        else:
            assert start.status not in ("infeasible", "unbounded"), f"called {start.status}, but it has a solution"
        is_right = start.status == ("infeasible" if kind == "infeasible" else "converged")
        outcome = "right" if is_right else f"{kind}: {start.status}"
        yield Step(outcome, start.epochs.item(), cold.epochs.item(), seconds, theirs.solve_time)


@pytest.mark.parametrize("first", [0, 50])
def test_no_claim_is_false_and_a_start_costs_little(first):
    steps = [step for seed in range(first, first + 50) for step in sequence(seed)]
    assert [step.outcome for step in steps] == ["right"] * len(steps)
    assert sum(step.epochs for step in steps) <= 1.5 * sum(step.cold_epochs for step in steps)
    assert max(step.epochs for step in steps) <= 1000


if __name__ == "__main__":
    tally, steps = collections.defaultdict(list), []
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            for step in sequence(seed):
                steps.append(step), tally[step.outcome].append(seed)
        except AssertionError as error:
            tally[f"WRONG, {error}"].append(seed)
    for outcome, seeds in sorted(tally.items()):
        print(f"{outcome}: {len(seeds)}", seeds[:20] * (outcome != "right"))
    slowest = sorted(steps, key=lambda step: step.seconds)[-len(steps) // 100 :]
    print("Epochs over a cold solve's:", sum(step.epochs for step in steps) / sum(step.cold_epochs for step in steps))
    for name in Step._fields[1:]:
        values = [getattr(step, name) for step in slowest]
        print(f"The slowest 1%, {name}: median {np.median(values):.3g}, most {max(values):.3g}")
