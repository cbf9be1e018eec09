"""The iteration against the formulas of the paper, and the argument for the block-norm condition."""

import itertools

import pytest
import torch
from layer_helpers import BACKENDS, normal, seeded
from paper_helpers import block_order, shrink
from torch.testing import assert_close

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd import gaps, schedules
from torch_rpd._kernels.plain import Steps, iterate
from torch_rpd._support.state import State


@pytest.mark.parametrize("backend", BACKENDS)
def test_one_block_is_chambolle_pock(backend):
    A, b, x, y = normal((7, 5), 7, 5, 7)
    problem = rpd.Problem(A, fn.SquaredL2(center=b), fn.L1(0.3), blocks=1)
    options = {"steps": 25, "schedule": schedules.Unbounded(), "backend": backend}
    last, average = (rpd.RPDLayer(output=output, **options)(problem, start=(x, y)) for output in ("last", None))
    step, x_bar, iterates = 1 / torch.linalg.matrix_norm(A, 2), x, []
    for _ in range(25):
        y = (y + step * (A @ x_bar - b)) / (1 + step)
        x, previous = shrink(x - step * A.T @ y, step * 0.3), x
        x_bar = 2 * x - previous
        iterates.append(torch.cat([x, y]))
    assert_close(torch.cat([last.x, last.y]), iterates[-1])
    assert_close(torch.cat([average.x, average.y]), torch.stack(iterates).mean(0))


def corollary(name, p, steps, norm, ratio, modulus):
    """t ↦ (τ, η, q, γ)."""

    def rule(t):
        last = t == steps
        if name == "Smooth":
            gamma = t + 3 * p if last else (t + 2 * p + 1) / p
            eta = 2 * (3 * p + 1) / (p + 1) * p**2 * norm**2 / (modulus * gamma)
            return modulus * (t + p) / (2 * p), eta, p * (t + 3 * p) / (t + 3 * p + 1), gamma
        tau, eta = (p**0.5 * norm * ratio, p**1.5 * norm / ratio) if name == "Bounded" else (p**1.5 * norm,) * 2
        return (tau, eta / p, p, 1) if last else (tau, eta, p, 1 / p)

    return rule


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("steps", [1, 2, 17])
@pytest.mark.parametrize("name", ["Bounded", "Unbounded", "Smooth"])
def test_a_schedule_takes_the_start_steps_and_average_of_its_corollary(name, steps, backend):
    (A, b), weight, delta = normal((6, 4), 6), 2.0, 0.4
    problem = rpd.Problem(A, fn.Huber(b, delta, weight), fn.Box(0.1, 0.8), blocks=3)
    found = rpd.RPDLayer(steps=steps, schedule=getattr(schedules, name)(), backend=backend).eval()(problem)

    limit = weight * delta
    rule = corollary(name, 3, steps, torch.linalg.matrix_norm(A, 2), 0.7 * 2 / (2 * limit * 6**0.5), 1 / weight)
    x = x_bar = torch.full_like(A[0], 0.1)
    y, total, weights = (weight * (A @ x - b)).clamp(-limit, limit), 0, 0
    for t, i in enumerate(block_order(3, steps), 1):
        (tau, eta, q, gamma), rows = rule(t), slice(2 * i, 2 * i + 2)
        y[rows] = ((tau * y + A @ x_bar - b) / (tau + 1 / weight)).clamp(-limit, limit)[rows]
        x, previous = (x - A.T @ y / eta).clamp(0.1, 0.8), x
        x_bar = x + q * (x - previous)
        total, weights = total + gamma * torch.cat([x, y]), weights + gamma
    assert_close(torch.cat([found.x, found.y]), total / weights)


def take(plan, order, table, state):
    """The state after the blocks `order`, by the code that the layer runs."""
    steps = Steps(torch.tensor(order), plan.row_steps, table, 1, 0, torch.empty(0))
    return iterate(*plan.saddle[:4], steps, state, range(len(order)))


def state_at(problem, x, y):
    return State(x, x, y @ problem.A, y, x[..., :0], y[..., :0])


@pytest.mark.parametrize("name", ["Bounded", "Smooth"])
@pytest.mark.parametrize("prescribed", [True, False])
def test_the_bound_holds_under_exact_expectation_for_every_fixed_z(name, prescribed):
    A, b, x, y, y_start = normal((4, 3), 4, (200, 3), (200, 4), 4)
    problem, schedule = rpd.Problem(A, fn.Huber(b, 1.0), fn.Box(-1, 1), blocks=2), getattr(schedules, name)()
    z, start, steps = ((2 * x).clamp(-1, 1), (2 * y).clamp(-1, 1)), (None, None if prescribed else y_start.sign()), 4
    plan = schedule._plan(problem._lower(), steps)
    first, weights = state_at(problem, *plan.start(*start)), plan.weights(0, steps)
    table = torch.cat([plan.steps(t, torch.zeros(1), first) for t in range(steps)])
    values = []
    for order in itertools.product(range(2), repeat=steps):
        states = [take(plan, order[: t + 1], table, first) for t in range(steps)]
        average = [weights @ torch.stack([getattr(s, side) for s in states]) / weights.sum() for side in "xy"]
        values.append(gaps.q0(problem, average, z))
    mean = torch.stack(values).mean(0)
    assert mean.max() > 0
    assert mean.max() <= schedule.bound(problem, steps, start=start)
    assert (mean <= schedule.bound(problem, steps, at=z, start=start)).all()


def lyapunov(seed, share, resting=0, lipschitz_share=None):
    """V, and V − E[V⁺ + γ·Q₀(z⁺, z*) + γη/2·‖d⁺‖²], at 300 states with η·τ_i = share·p·‖A_i‖².

    The problem is nonsmooth on both sides, and built around its saddle point. With `lipschitz_share`, h has a smooth
    summand, whose steps take that share of its Lipschitz constant. As in a sweep of adaptive draws, p blocks are drawn,
    and `resting` further ones stay at the saddle point.
    """
    p, rows, n = 1 + seed % 4, 1 + seed % 3, 1 + seed % 5
    m = (p + resting) * rows
    A, x_star, y_star, b, balance = normal((m, n), n, m, m, 1, seed=seed)
    A, x_star, y_star = A * b.exp().unsqueeze(-1), shrink(x_star, 0.5), y_star.clamp(-1, 1)
    b = A @ x_star - torch.where(y_star.abs() == 1, y_star, 0.0)
    h = fn.L1(0.1) + fn.Linear(-A.T @ y_star - 0.1 * x_star.sign())
    L = 0.0
    if lipschitz_share is not None:
        (B,) = normal((n, n), seed=seed + 2)
        L = lipschitz_share * 10 * torch.linalg.matrix_norm(B, 2) ** 2
        h = h + fn.Differentiable(lambda x: 10 * ((x - x_star) @ B).cosh().log().sum(-1), L)
    problem = rpd.Problem(A, fn.L1(center=b), h, blocks=p + resting)
    assert gaps.perturbed(problem, (x_star, y_star)).gap.abs() < 1e-12

    plan = schedules.Blockwise(balance.exp())._plan(problem._lower(), 1)
    table = plan.table * torch.tensor([share, p / (p + resting), p / (p + resting)], dtype=torch.float64)
    tau, eta, gamma = table[0, 0] * plan.row_steps, table[0, 1], 1 / p
    assert_close(eta * tau[::rows], share * p * torch.linalg.matrix_norm(A.view(-1, rows, n), 2) ** 2)

    def V(state, previous):
        x, y = state.x - x_star, state.y - y_star
        squares = gamma * (eta + L) * x.square().sum(-1) + (tau * y.square()).sum(-1)
        coupling = ((gamma * state.x - previous) @ A.T * y).sum(-1)
        return squares / 2 + coupling + (1 - gamma) * y @ b + p * (eta + L) / 2 * (state.x - previous).square().sum(-1)

    x, y = normal((300, n), (300, m), seed=seed + 1)
    y[:, p * rows :] = 0
    scale = 10 ** (3 * torch.rand(300, 1, generator=seeded(seed), dtype=torch.float64) - 2)
    before = state_at(problem, x_star + scale * x, (y_star + scale * y).clamp(-1, 1))
    now = take(plan, [0], table, before)
    expected = 0
    for after in [take(plan, [i], table, now) for i in range(p)]:
        gap = gaps.q0(problem, (after.x, after.y), (x_star, y_star))
        expected += (V(after, now.x) + gamma * gap + gamma * eta / 2 * (after.x - now.x).square().sum(-1)) / p
    return V(now, before.x), V(now, before.x) - expected


@pytest.mark.parametrize("resting", [0, 3])
def test_the_block_norm_condition_gives_the_lyapunov_inequality_under_exact_expectation(resting):
    for seed in range(60):
        value, decrease = lyapunov(seed, 1.0, resting)
        assert value.min() >= -1e-12
        assert (decrease >= -1e-12 * (1 + value)).all()


def test_the_inequality_holds_for_a_smooth_term_if_its_lipschitz_constant_is_added_to_eta():
    for seed in range(60):
        value, decrease = lyapunov(seed, share=1.0, lipschitz_share=1.0)
        assert value.min() >= -1e-12
        assert (decrease >= -1e-12 * (1 + value)).all()
    assert any(lyapunov(seed, share=1.0, lipschitz_share=0.3)[1].min() < -1e-3 for seed in range(60))


@pytest.mark.parametrize("resting", [0, 3])
def test_the_lyapunov_inequality_fails_a_little_below_the_condition(resting):
    assert any(lyapunov(seed, 0.9, resting)[1].min() < -1e-3 for seed in range(60))
