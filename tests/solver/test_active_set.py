"""Small QPs by the active set kernel, against the general method and finite differences."""

from unittest import mock

import pytest
import torch
from torch.testing import assert_close

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd import layers
from torch_rpd._solver import method, routes

from .test_batches import ITEMS, N, curved_rows, general, normal, solved, two_batch_dimensions, two_sided


def own_matrices(G, A, c, h, x0, M):
    roots, zeros = M + 0.3 * x0[:, None], 0 * h[:, :3]
    f = fn.Concat([fn.Box(-h.abs(), 0.5), fn.Box(zeros, zeros)], [len(G), len(A)])
    return rpd.Problem(torch.cat([G, A]) + 0.3 * c[:, None], f, fn.Quadratic(roots @ roots.mT + torch.eye(N), 5 * c))


def partly_shared(G, A, c, h, x0, M):
    rows = G + 0.3 * c[:3, None, None]
    return rpd.Problem(rows, fn.Box(upper=h[:4].abs()), fn.SquaredL2(x0[:3, None, :1].abs() + 0.1, center=3 * c[:4]))


def without_the_kernel():
    return mock.patch.object(method, "_MOST_SMALL_WORK", 0)


def general_runs():
    return mock.patch.object(routes, "run_to_end", wraps=routes.run_to_end)


@pytest.mark.parametrize("uses_y", [False, True], ids=["x", "x and y"])
@pytest.mark.parametrize("build", [general, two_sided, two_batch_dimensions, own_matrices, partly_shared, curved_rows])
def test_it_gives_the_solution_and_the_gradients_of_the_general_method(build, uses_y):
    with general_runs() as runs:
        found, grads = solved(build, 0, uses_y)
    with without_the_kernel():
        expected, expected_grads = solved(build, 0, uses_y)
    assert runs.call_count == (build is curved_rows) and found.polished.all() and found.converged.all()
    assert_close(
        (found.x, found.y, found.objective), (expected.x, expected.y, expected.objective), rtol=1e-9, atol=1e-9
    )
    assert_close(grads, expected_grads, rtol=1e-7, atol=1e-7)


def test_gradients_match_differences_to_second_order():
    c, G, h = [v.requires_grad_() for v in normal(1, (2, 3), (2, 5, 3), 5)]
    for check in torch.autograd.gradcheck, torch.autograd.gradgradcheck:
        assert check(lambda c, G, h: layers.ProjectionLayer()(3 * c, G, h.abs()), (c, G, h))


def test_tied_dependent_and_infeasible_items_are_left_to_the_general_method():
    G = torch.tensor([[1.0, 0.0], [0.0, 1.0], [1.0, 0.0], [-1.0, 0.0]], dtype=torch.float64)
    c = torch.tensor([[3.0, 0.0], [3.0, 1.0], [3.0, 0.0], [3.0, 0.0]], dtype=torch.float64)
    h = torch.tensor(
        [[1.0, 1, 2, 0], [1, 1, 2, 0], [1, 1, 1, 0], [1, 1, 2, -5]], dtype=torch.float64, requires_grad=True
    )
    with general_runs() as runs, pytest.warns(rpd.AccuracyWarning, match=r"infeasible in batch items \[3\]"):
        x = layers.ProjectionLayer()(c, G, h)
    assert runs.call_args_list[0].args[0].batch == (3,)
    expected = torch.tensor([[1.0, 0, 0, 0], [1, 1, 0, 0], [0.5, 0, 0.5, 0], [0, 0, 0, 0]], dtype=torch.float64)
    assert_close(torch.autograd.grad(x.sum(), h)[0], expected)


def test_a_result_that_is_changed_in_place_leaves_the_gradient_alone():
    c, G, h = normal(2, (ITEMS, N), (6, N), 6)
    solution = layers.ProjectionLayer().solution(c, G.requires_grad_(), h.abs())
    (expected,) = torch.autograd.grad(solution.x.sum(), G, retain_graph=True)
    solution.y.detach().zero_(), solution.polished.zero_()
    assert_close(torch.autograd.grad(solution.x.add_(1).sum(), G)[0], expected)


def test_a_tiny_ridge_costs_no_digits_and_few_passes():
    q, G = normal(3, (ITEMS, 4), (20, 4))
    arguments = 1e-5 * torch.eye(4, dtype=torch.float64), q, G, torch.ones(20, dtype=torch.float64)
    with general_runs() as runs:
        found = layers.QPLayer().solution(*arguments)
    assert not runs.call_count and found.epochs.max() <= 20 and (found.x @ G.mT).max() <= 1 + 1e-14
    with without_the_kernel():
        assert_close(found.x, layers.QPLayer()(*arguments), rtol=1e-10, atol=1e-10)
