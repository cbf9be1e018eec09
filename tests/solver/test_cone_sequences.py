"""Sequences of cone programs at any scale, in tensors that change in place, each started from the last result.

The solution is planted along a path, so its derivative is known exactly. The linear maps that keep a cone move its
points, and also disguise it. The loss goes through x, y or the objective, in either mode of differentiation.
`PYTHONPATH=.:tests/helpers python tests/solver/test_cone_sequences.py 0 10000` lists the seeds that went wrong.
"""

import collections
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag, expm
from torch.autograd import forward_ad

import torch_rpd as rpd
from torch_rpd import functions as fn

TOL = 1e-6


class Cone(NamedTuple):
    """s in the cone and y in its polar are orthogonal. exp(t·generator) keeps the cone, and so does `stretch`'s.

    They hold Ax in so many directions, and with their curvature in the second number.
    """

    function: Callable
    s: np.ndarray
    y: np.ndarray
    generator: np.ndarray
    stretch: np.ndarray
    held: tuple[int, int]


def second_order(random):
    size = random.choice([3, 4, 8])
    unit, generator, stretch = random.normal(size=size - 1), np.zeros((size, size)), np.zeros((size, size))
    generator[0, 1:] = generator[1:, 0] = random.normal(size=size - 1) / size
    stretch[0, 1] = stretch[1, 0] = 1
    unit /= np.linalg.norm(unit)
    return Cone(fn.SecondOrderCone, np.r_[1, unit], np.r_[-1, unit], generator, stretch, (1, size - 1))


def semidefinite(random):
    order = random.choice([2, 3, 5])
    rank, (i, j) = random.integers(1, order), np.triu_indices(order)
    basis = np.zeros((len(i), order, order))
    basis[range(len(i)), i, j] = basis[range(len(i)), j, i] = np.where(i == j, 1, 0.5**0.5)
    V, values = np.linalg.qr(random.normal(size=(order, order)))[0], random.uniform(0.5, 2, order)
    s, y = (
        np.tensordot(basis, V * values * side @ V.T) for side in (np.arange(order) >= rank, np.arange(order) < rank)
    )
    generators = random.normal(size=(order, order)) / order, np.diag(np.linspace(-0.5, 0.5, order))
    generator, stretch = (2 * np.einsum("aij,ik,bkj->ab", basis, B, basis) for B in generators)
    held = rank * (rank + 1) // 2, len(i) - (order - rank) * (order - rank + 1) // 2
    return Cone(fn.PSDCone, s, -y, generator, stretch, held)


def exponential(random):
    generator = np.array([[0.0, 1, 0], [0, 0, 0], [0, 0, 1]])
    return Cone(fn.ExponentialCone, np.array([0.0, 1, 1]), np.array([1.0, 1, -1]), generator, generator, (1, 2))


def power(random):
    alpha = random.uniform(0.2, 0.8)
    generator, y = np.diag([1 - alpha, -alpha, 0]), np.array([-alpha, alpha - 1, 1])
    return Cone(lambda shift: fn.PowerCone(alpha, shift), np.ones(3), y, generator, generator, (1, 2))


def bound(random):
    return Cone(fn.Box, np.zeros(1), -np.ones(1), np.ones((1, 1)), np.ones((1, 1)), (1, 1))


def equality(random):
    return bound(random)._replace(function=lambda shift: fn.Box(shift, shift))


class Step(NamedTuple):
    outcome: str
    epochs: float


def differentiated(problem, changes, start, loss, is_forward, **options):
    """The solution, and the loss's derivative where the problem's tensors change at these rates."""
    if not is_forward:
        solution = rpd.solve(problem(*[v.requires_grad_() for v, _ in changes]), start=start, **options)
        grads = torch.autograd.grad(loss(solution), [v for v, _ in changes], materialize_grads=True)
        return solution, sum([(grad @ rate).item() for grad, (_, rate) in zip(grads, changes)])
    with forward_ad.dual_level():
        solution = rpd.solve(
            problem(*[forward_ad.make_dual(v.detach(), rate) for v, rate in changes]), start=start, **options
        )
        return solution, float(forward_ad.unpack_dual(loss(solution)).tangent or 0)


def sequence(seed):
    """Asserts that what is claimed is true."""
    random = np.random.default_rng([seed, 11])
    kinds = [second_order, semidefinite, exponential, power, bound, equality]
    cones = [kinds[k](random) for k in [random.integers(4), *random.integers(6, size=random.choice([0, 1, 4]))]]
    sizes, (least, most), ridge = [len(c.s) for c in cones], np.sum([c.held for c in cones], 0), random.choice([0, 1.0])
    m, n = sum(sizes), random.integers(least, most + 1)
    A, shift, cost, start = *[torch.zeros(shape, dtype=torch.float64) for shape in ((m, n), m, n)], None

    def problem(shift, cost):
        f = fn.Concat([cone.function(own) for cone, own in zip(cones, shift.split(sizes))], sizes)
        return rpd.Problem(A, f, fn.SquaredL2(ridge) + fn.Linear(cost) if ridge else fn.Linear(cost))

    for kind in random.choice(["plain", "scaled", "scaled", "scaled", "infeasible"], 3):
        decades = 3 * np.log(10) * (kind == "scaled")
        stretches = [random.uniform(-1, 1) * c.stretch + random.uniform(-1, 1) * np.eye(len(c.s)) for c in cones]
        T = block_diag(*[expm(decades * own) for own in stretches])
        s, y = (np.concatenate([random.uniform(0.5, 2) * getattr(c, name) for c in cones]) for name in "sy")
        rows, (x, x_rate) = random.normal(size=(m, n)), random.normal(size=(2, n))
        rows -= np.outer(y, y @ rows) / (y @ y) * (kind == "infeasible")
        generator, growth = block_diag(*[random.normal() * c.generator for c in cones]), random.normal()
        s_rate, y_rate = generator @ s, growth * y - generator.T @ y
        c, c_rate = -ridge * x - y @ rows, -ridge * x_rate - y_rate @ rows
        with torch.no_grad():
            A.copy_(torch.tensor(T @ rows)), cost.copy_(torch.tensor(c))
            shift.copy_(torch.tensor(T @ (rows @ x - s - y * (kind == "infeasible"))))
        changes = (shift, torch.tensor(T @ (rows @ x_rate - s_rate))), (cost, torch.tensor(c_rate))
        of_x, of_y = random.normal(size=n), random.normal(size=m)
        loss, right, size = [
            (lambda v, w=of_x: v.x @ torch.tensor(w), of_x @ x_rate, np.linalg.norm(of_x) * np.linalg.norm(x_rate)),
            (lambda v, w=T @ of_y: v.y @ torch.tensor(w), of_y @ y_rate, np.linalg.norm(of_y) * np.linalg.norm(y_rate)),
            (lambda v: v.objective, c_rate @ x + (c + ridge * x) @ x_rate, abs(c_rate) @ abs(x) + abs(c) @ abs(x_rate)),
        ][random.integers(3)]
        with warnings.catch_warnings(record=True, action="always", category=rpd.AccuracyWarning) as caught:
            polish, is_forward = random.choice([None, True]), random.random() < 0.05
            start, slope = differentiated(
                problem, changes, start, loss, is_forward, tol=TOL, polish=polish, max_epochs=20_000
            )
        is_warned = any([warning.category is rpd.AccuracyWarning for warning in caught])
        if kind == "infeasible":
            assert start.status != "converged" and is_warned, "an infeasible problem has passed"
            assert start.status != "infeasible" or slope == 0, "an infeasible problem has a gradient"
        elif start.status == "converged":
            off = abs(start.objective.item() - (ridge * x / 2 + c) @ x)
            assert off <= 100 * TOL * (1 + abs(c) @ abs(x)), "the objective is off"
            assert is_warned or abs(slope - right) <= 1e-2 * size, "the gradient is off"
        else:
            assert start.status not in ("infeasible", "unbounded"), f"called {start.status}, but it has a solution"
        is_right = start.status == "infeasible" or (start.status == "converged" and not is_warned)
        yield Step("right" if is_right else f"{kind}: {start.status}, warned", start.epochs.item())
        start = start.x.detach(), start.y.detach()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_no_claim_is_false_and_no_scale_stalls():
    steps = [step for seed in (*range(20), 1123, 1457, 1656) for step in sequence(seed)]
    assert sum(step.outcome == "right" for step in steps) >= 0.9 * len(steps)
    assert np.quantile([step.epochs for step in steps], 0.8) <= 400


@pytest.mark.parametrize("seed", [500484, 500697, 500891])
def test_a_stretched_cone_does_not_pass_far_from_its_solution(seed):
    assert all(step.outcome == "right" for step in sequence(seed))


if __name__ == "__main__":
    tally, epochs = collections.defaultdict(list), []
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            for step in sequence(seed):
                epochs.append(step.epochs), tally[step.outcome].append(seed)
        except AssertionError as error:
            tally[f"WRONG, {error}"].append(seed)
    for outcome, seeds in sorted(tally.items()):
        print(f"{outcome}: {len(seeds)}", seeds[:20] * (outcome != "right"))
    print("Epochs: median, 90%, 99% and most", np.quantile(epochs, [0.5, 0.9, 0.99, 1]).round())
