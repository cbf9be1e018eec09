"""Gradients of a layer where an item fails, and its Jacobians."""

import pytest
import torch
from torch.autograd.functional import jacobian
from torch.testing import assert_close

from torch_rpd import AccuracyWarning
from torch_rpd.layers import LassoLayer, ProjectionLayer, QPLayer


def test_a_vectorized_jacobian_is_refused_with_ways_that_work():
    def project(c):
        return ProjectionLayer()(c, torch.eye(2).double(), torch.zeros(2).double())

    c, expected = torch.tensor([1.0, -1.0]).double(), torch.tensor([0.0, 1.0]).double().diag()
    with pytest.raises(RuntimeError, match="jacrev"):
        jacobian(project, c, vectorize=True)
    assert_close((jacobian(project, c), torch.func.jacrev(project)(c)), (expected, expected))


@pytest.mark.parametrize("n", [4, 26], ids=["as given", "in other variables"])
def test_an_infeasible_item_adds_nothing_to_the_gradient_of_a_shared_q(n):
    M = torch.randn(2 * n, n, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    Q, G, h = (M.T @ M).requires_grad_(), torch.stack([M[0], -M[0]]), torch.tensor([[1.0, 1.0], [-1.0, -1.0]])
    with pytest.warns(AccuracyWarning, match="infeasible"):
        x = QPLayer()(Q, M[1], G, h)
    assert_close(torch.autograd.grad(x.sum(), Q), torch.autograd.grad(QPLayer()(Q, M[1], G, h[0]).sum(), Q))


@pytest.mark.parametrize(
    ("layer", "count"),
    [(ProjectionLayer(), 400), (ProjectionLayer(epochs=3, metric="factored"), 3), (LassoLayer(), 3)],
    ids=["matrix products", "unrolled", "lasso"],
)
def test_an_item_with_nan_leaves_the_gradient_of_the_other_objectives(layer, count):
    V = torch.randn(24 + count, 30, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    M, c = V[:24].clone().requires_grad_(), V[24:].index_fill(0, torch.tensor(0), torch.nan)

    def objective(c):
        return layer.solution(*((M.T, c, 1.0) if isinstance(layer, LassoLayer) else (c, M, torch.ones(24)))).objective

    with pytest.warns(AccuracyWarning, match="NaN"):
        found = objective(c)
    assert found[0].isnan()
    assert_close(torch.autograd.grad(found[1:].sum(), M), torch.autograd.grad(objective(c[1:]).sum(), M))


def test_an_infeasible_item_s_objective_gives_a_semidefinite_q_no_gradient():
    Q, G = torch.eye(2).double().requires_grad_(), torch.tensor([[1.0, 0.0], [-1.0, 0.0]])
    with pytest.warns(AccuracyWarning, match="infeasible"):
        solution = QPLayer(semidefinite=True).solution(Q, torch.ones(2), G, -torch.ones(2))
    assert not torch.autograd.grad(solution.objective, Q)[0].any()
