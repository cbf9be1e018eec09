"""Unrolled steps on a projection whose equalities have been eliminated."""

import pytest
import torch
from layer_helpers import normal, outcome, run

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd.layers._equalities import project_within_equalities


def data():
    """The equalities are nearly parallel, the last is repeated, and the first decides the last inequality."""
    c, G, h, A = normal((2, 12), (8, 12), (2, 9), (5, 12))
    A = (A + 5 * A[0])[[0, 1, 2, 3, 4, 4]]
    return c, torch.cat([G, A[:1]]), h.abs(), A, torch.zeros(6).double()


def whole(c, G, h, A, b):
    f = fn.Concat([fn.Box(upper=h), fn.Box(b, b)], [len(G), len(A)]) if len(G) else fn.Box(b, b)
    return rpd.Problem(torch.cat([G, A]), f, fn.SquaredL2(center=c))


def eliminated(c, G, h, A, b, epochs=60, start=None):
    layer = rpd.RPDLayer(epochs, sampling="adaptive").eval()
    return project_within_equalities(layer, whole(c, G, h, A, b), torch.cat([G, A]), c, (h, b), start, None)


def test_it_converges_in_epochs_that_steps_on_the_equalities_do_not():
    c, *others = data()
    problem = whole(c.requires_grad_(), *others)
    found, exact = eliminated(c, *others), rpd.solve(problem, tol=1e-10)
    assert found.converged.all() and not run(problem, 60).converged.any()
    gradients = [torch.autograd.grad(solution.x.sin().sum(), c) for solution in (found, exact)]
    torch.testing.assert_close((found.x, gradients[0]), (exact.x, gradients[1]), atol=1e-6, rtol=0)
    torch.testing.assert_close(eliminated(c, *others, 1, found).x, exact.x, atol=1e-6, rtol=0)


def test_gradcheck():
    c, G, h, A, b = data()
    inputs = [v.clone().requires_grad_() for v in (c, G[:8], h[:, :8], A[:5], b[:5])]
    assert torch.autograd.gradcheck(lambda *inputs: eliminated(*inputs, 3).x, inputs, fast_mode=True)


def test_equalities_alone_are_exact_at_once():
    c, G, h, A, b = data()
    inputs = c.requires_grad_(), G[:0], h[:, :0], A[:5], b[:5] + 1
    torch.testing.assert_close(outcome(eliminated(*inputs, 1), [c]), outcome(rpd.solve(whole(*inputs), tol=1e-10), [c]))


@pytest.mark.parametrize("row", [0, 5])
def test_a_contradiction_is_reported(row):
    c, G, h, A, b = data()
    b[row] = 10
    with pytest.warns(rpd.AccuracyWarning, match="equalities contradict"):
        assert not eliminated(c, G, h, A, b, 3).converged.any()


def test_an_adaptive_qp_layer_eliminates_its_equalities():
    q, *constraints = data()
    (M,) = normal((2, 12, 12), seed=1)
    inputs = M @ M.mT + torch.eye(12), q, *constraints
    layer, exact = rpd.layers.QPLayer(epochs=60, sampling="adaptive").eval(), rpd.layers.QPLayer(tol=1e-10)(*inputs)
    solution = layer.solution(*inputs)
    assert solution.converged.all() and not rpd.layers.QPLayer(epochs=60).eval().solution(*inputs).converged.any()
    torch.testing.assert_close(layer.solution(*inputs, start=solution).x, exact, atol=1e-6, rtol=0)
