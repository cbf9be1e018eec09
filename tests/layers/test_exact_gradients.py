"""Gradients of an exact layer where an item fails, and its Jacobians."""

import pytest
import torch
from torch.autograd.functional import jacobian
from torch.testing import assert_close

from torch_rpd import AccuracyWarning
from torch_rpd.layers import ProjectionLayer, QPLayer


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
