"""Batches by matrix products, against the kernels that take each item alone, and against Clarabel."""

import contextlib
import warnings
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd import layers
from torch_rpd._solver import method, routes
from torch_rpd._torch import kept, slices

ITEMS, N = 12, 8


def normal(seed, *shapes):
    generator = torch.Generator().manual_seed(seed)
    return [torch.randn(shape, generator=generator, dtype=torch.float64) for shape in shapes]


@contextlib.contextmanager
def route(by_products):
    """Yields the attempts that were made by matrix products."""
    attempts, attempt = [], routes.attempt_batch

    def recorded(*arguments):
        attempts.append(attempt(*arguments))
        return attempts[-1]

    costs = mock.patch.multiple(method, _product_costs=lambda *_: int(by_products), _MOST_SMALL_WORK=0)
    with costs, mock.patch.object(routes, "attempt_batch", recorded):
        yield attempts


def general(G, A, c, h, x0, M):
    b = x0 @ A.mT
    f = fn.Concat([fn.Box(upper=x0 @ G.mT + h.abs()), fn.Box(b, b)], [len(G), len(A)])
    return rpd.Problem(torch.cat([G, A]), f, fn.Quadratic(M @ M.mT + 0.1 * torch.eye(N), 3 * c))


def two_sided(G, A, c, h, x0, M):
    """With equalities that only their values show."""
    room = h.abs() * (torch.arange(len(G)) > 1)
    return rpd.Problem(G, fn.Box(x0 @ G.mT - room, x0 @ G.mT + room), fn.SquaredL2(M[0].abs() + 0.2, center=3 * c))


def bounded(G, A, c, h, x0, M):
    own = fn.SquaredL2(center=3 * c) + fn.Box(-x0.abs() - 0.1, M[0].abs())
    return rpd.Problem(G, fn.Box(upper=h.abs()), own)


def kinked(G, A, c, h, x0, M):
    f = fn.Concat([fn.Box(upper=h.abs()), fn.L1(M[1, :3].abs(), center=x0[:, :3])], [len(G), len(A)])
    return rpd.Problem(torch.cat([G, A]), f, fn.SquaredL2(center=3 * c) + fn.L1(M[0].abs()))


def curved_rows(G, A, c, h, x0, M):
    f = fn.Concat([fn.Box(lower=-h.abs()), fn.SquaredL2(M[1, :3].abs() + 0.5, center=x0[:, :3])], [len(G), len(A)])
    return rpd.Problem(torch.cat([G, A]), f, fn.SquaredL2(center=3 * c))


def singular(G, A, c, h, x0, M):
    own = fn.Quadratic(M[:, :3] @ M[:, :3].mT, c) + fn.Box(-1.0, 1.0)
    return rpd.Problem(G, fn.Box(upper=h.abs() + 0.1), own)


def linear(G, A, c, h, x0, M):
    return rpd.Problem(G, fn.Box(upper=h.abs() + 0.1), fn.Linear(c) + fn.Box(-1.0, 1.0))


def sparse(G, A, c, h, x0, M):
    return rpd.Problem((G * (G.detach() > -0.3)).to_sparse(), fn.Box(upper=h.abs()), fn.SquaredL2(center=3 * c))


def two_batch_dimensions(G, A, c, h, x0, M):
    return rpd.Problem(G[None], fn.Box(upper=h[:3, None].abs()), fn.SquaredL2(center=3 * c[:4]))


PROBLEMS = general, two_sided, bounded, kinked, curved_rows, singular, linear, sparse, two_batch_dimensions


def solved(build, seed, uses_y=True, **options):
    inputs = normal(seed, (6, N), (3, N), (ITEMS, N), (ITEMS, 6), (ITEMS, N), (N, N))
    inputs = [v.requires_grad_() for v in inputs]
    solution = rpd.solve(build(*inputs), polish=True, **options)
    of_x, of_y = normal(seed + 1, solution.x.shape, solution.y.shape)
    loss = (solution.x * of_x).sum() + ((solution.y * of_y).sum() if uses_y else 0)
    return solution, torch.autograd.grad(loss, inputs, materialize_grads=True)


@pytest.mark.parametrize("uses_y", [False, True], ids=["x", "x and y"])
@pytest.mark.parametrize("build", PROBLEMS)
def test_products_give_the_solution_and_the_gradients_of_the_kernels(build, uses_y):
    with route(True) as attempts:
        found, grads = solved(build, 0, uses_y)
    with route(False):
        expected, expected_grads = solved(build, 0, uses_y)
    assert attempts[0].is_exact.mean() > 0.8 and found.polished.all() and found.converged.all()
    assert_close(
        (found.x, found.y, found.objective), (expected.x, expected.y, expected.objective), rtol=1e-9, atol=1e-9
    )
    assert_close(grads, expected_grads, rtol=1e-7, atol=1e-7)
    assert found.gap.max() < 1e-9 and found.residual.max() < 1e-11
    with torch.no_grad(), route(True):
        assert_close(
            rpd.solve(build(*normal(0, (6, N), (3, N), (ITEMS, N), (ITEMS, 6), (ITEMS, N), (N, N)))).objective,
            expected.objective,
        )


def test_bounds_and_zeros_of_h_hold_exactly():
    with route(True):
        x = solved(kinked, 3)[0].x
    assert 0 < (x == 0).sum() == (x.abs() < 1e-9).sum()


def polytope(items=ITEMS, n=N, seed=0):
    G, A, c, x0, h = normal(seed, (n // 2, n), (n // 2, n), (items, n), (items, n), (items, n // 2))
    return torch.eye(n, dtype=torch.float64), -3 * c, G, x0 @ G.mT + h.abs(), A, x0 @ A.mT


def test_a_layer_agrees_with_clarabel():
    Q, q, G, h, A, b = polytope()
    with route(True) as attempts:
        found = layers.QPLayer()(Q, q, G, h, A, b)
    x = cp.Variable(q.shape)
    constraints = [x @ G.mT.numpy() <= h.numpy(), x @ A.mT.numpy() == b.numpy()]
    cp.Problem(cp.Minimize(cp.sum_squares(x + q.numpy())), constraints).solve(cp.CLARABEL)
    assert attempts[0].is_exact.all()
    np.testing.assert_allclose(found, x.value, atol=1e-5)


def test_dependent_rows_share_their_gradient_and_a_tie_counts_as_active():
    c = torch.tensor([[2.0, 1.0, 5.0], [3.0, 1.0, 4.0]], dtype=torch.float64, requires_grad=True)
    G, A = torch.eye(3, dtype=torch.float64)[[0, 0, 1]], torch.eye(3, dtype=torch.float64)[[2, 2]]
    h, b = (torch.ones(size, dtype=torch.float64, requires_grad=True) for size in (3, 2))
    with route(True) as attempts:
        x = layers.QPLayer()(torch.eye(3), -c, G, h, A, b)
    assert attempts[0].is_exact.all()
    expected = torch.zeros(2, 3), torch.tensor([1.0, 1.0, 2.0]), torch.ones(2)
    assert_close(torch.autograd.grad(x.sum(), (c, h, b)), expected, check_dtype=False, rtol=0, atol=1e-6)


def test_points_that_are_already_feasible_are_exact():
    c, G = normal(0, (ITEMS, N), (6, N))
    with route(True) as attempts:
        solution = layers.ProjectionLayer().solution(c, G, c @ G.mT + 1)
    assert attempts[0].is_exact.all() and solution.converged.all()
    assert_close(solution.x, c, rtol=0, atol=1e-14)


def test_infeasible_and_nan_items_are_named_and_leave_the_others_alone():
    c, G, h = normal(0, (ITEMS, N), (3, N), (ITEMS, 6))
    G, h = torch.cat([G, -G]).requires_grad_(), h.abs()
    h[4], c[7, 0] = -1.0, torch.nan
    others = [k for k in range(ITEMS) if k not in (4, 7)]
    with route(True) as attempts, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = layers.ProjectionLayer().solution(c, G, h)
        (found,) = torch.autograd.grad(solution.x.nan_to_num().sum(), G)
    assert np.flatnonzero(attempts[0].is_exact).tolist() == others
    assert (solution.status[4], solution.status[7]) == ("infeasible", "numerical_failure")
    assert sorted("[4]" in str(w.message) and "infeasible" in str(w.message) for w in caught) == [False, True]
    with route(False):
        x = layers.ProjectionLayer()(c[others], G, h[others])
    assert_close((solution.x[others], found), (x, *torch.autograd.grad(x.sum(), G)))


def test_items_that_the_products_leave_get_their_solution_and_gradient_from_the_kernels():
    with route(True) as attempts, mock.patch.multiple("torch_rpd._solver.batch", _ROUNDS=(1,), _NEWTON_STEPS=1):
        found, grads = solved(general, 0)
    with route(False):
        expected, expected_grads = solved(general, 0)
    assert 0 < attempts[0].is_exact.sum() < ITEMS and found.polished.all()
    assert_close((found.x, *grads), (expected.x, *expected_grads), rtol=1e-7, atol=1e-7)


def test_a_solution_that_is_not_unique_gets_its_warning():
    q = torch.tensor([[1.0, 0.0]] * 3, dtype=torch.float64, requires_grad=True)
    with route(True), pytest.warns(rpd.AccuracyWarning, match="not unique"):
        rpd.solve(rpd.Problem(torch.eye(2, dtype=torch.float64), fn.Box(-1, 1), fn.Linear(q))).x.sum().backward()


def test_a_shared_factor_is_kept_until_its_matrix_changes_in_place():
    Q, q, G, h, A, b = polytope(seed=5)
    with route(True), mock.patch.object(kept, "basis_of", wraps=kept.basis_of) as factorings:
        for shift in (0, 1):
            layers.QPLayer()(Q, q + shift, G, h, A, b)
        assert factorings.call_count == 1
        G.data[0, 0] += 0.01
        found = layers.QPLayer()(Q, q, G, h, A, b)
        assert factorings.call_count == 2
    with route(False):
        assert_close(found, layers.QPLayer()(Q, q, G, h, A, b))


def test_a_large_batch_takes_the_products_by_itself_and_keeps_to_its_budget():
    factored, make = [], slices.Slices.__init__

    def counted(self, gram, shift, mask, order):
        factored.append(len(mask))
        make(self, gram, shift, mask, order)

    Q, q, *others = polytope(256, 60)
    with mock.patch.object(slices.Slices, "__init__", counted):
        solution = layers.QPLayer().solution(Q, q.requires_grad_(), *others)
        solution.x.sum().backward()
    assert solution.polished.all() and solution.epochs.mean() <= 20 and 256 <= sum(factored) <= 2 * 256


@pytest.mark.parametrize("is_garbage", [False, True])
def test_a_start_is_only_a_hint(is_garbage):
    problem = bounded(*normal(0, (6, N), (3, N), (ITEMS, N), (ITEMS, 6), (ITEMS, N), (N, N)))
    with route(True):
        cold = rpd.solve(problem)
        warm = rpd.solve(problem, start=(1e12 * cold.x + 1, 1e12 * cold.y + 1e9) if is_garbage else cold)
    assert warm.polished.all() and (is_garbage or not warm.epochs.any())
    assert_close(warm.x, cold.x)


def test_factors_that_are_too_large_to_keep_are_made_again():
    with route(True):
        expected = solved(general, 0)[1]
        with mock.patch.object(slices, "MOST_KEPT_BYTES", 20_000):
            assert_close(solved(general, 0)[1], expected)


def test_float32_second_derivatives_and_compiled_calls():
    Q, q, G, h, A, b = polytope(3, 4)
    with route(True):
        x = layers.QPLayer()(*[v.float() for v in (Q, q, G, h, A, b)])
        assert_close(x, layers.QPLayer()(Q, q, G, h, A, b).float(), rtol=1e-4, atol=1e-4)
        assert torch.autograd.gradgradcheck(
            lambda G: layers.QPLayer()(Q, q, G, h, A, b), G.requires_grad_(), fast_mode=True
        )


def test_items_with_their_own_matrices_take_batched_factors_in_torch():
    def build(G, A, c, h, x0, M):
        rows = torch.cat([G, A]) + 0.3 * c[:, None]
        f = fn.Concat([fn.Box(upper=h.abs()), fn.Box(0.0, 0.0)], [len(G), len(A)])
        return rpd.Problem(rows, f, fn.SquaredL2(x0.abs() + 0.1, center=3 * c))

    with route(False) as attempts:
        found, grads = solved(build, 0, backend="torch")
        expected, expected_grads = solved(build, 0)
    assert len(attempts) == 1 and attempts[0].is_exact.all()
    assert_close((found.x, *grads), (expected.x, *expected_grads), rtol=1e-7, atol=1e-7)


def test_factored_steps_bring_cones_within_reach_of_the_finish_in_torch():
    G, A, c, x0 = normal(0, (6, N), (3, N), (ITEMS, N), (ITEMS, N))
    b = x0 @ A.mT
    f = fn.Concat([fn.SecondOrderCone(3), fn.Box(b, b)], [6, 3])
    problem = rpd.Problem(torch.cat([G, A]) * torch.logspace(-1, 1, N), f, fn.SquaredL2(center=c))
    with route(False) as attempts:
        found, expected = rpd.solve(problem, backend="torch", polish=True), rpd.solve(problem, polish=True)
    assert found.polished.all() and (found.epochs == attempts[0].epochs.max()).all()
    assert_close(found.x, expected.x)
