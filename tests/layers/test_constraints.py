"""Equalities in a projection, and elastic constraints."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

from torch_rpd import operators
from torch_rpd.layers import ProjectionLayer, QPLayer


def polytope(n=6, m=8, p=2, batch=3):
    generator = torch.Generator().manual_seed(0)
    shapes = (batch, n), (m, n), m, (p, n), (batch, p)
    c, G, h, A, b = (torch.randn(shape, generator=generator, dtype=torch.float64) for shape in shapes)
    return 2 * c, G, h.abs() + 0.2, A, b / 10


def as_kind(matrix, kind):
    if kind == "operator":
        return operators.Custom(lambda x: x @ matrix.T, lambda y: y @ matrix, tuple(matrix.shape))
    return {"dense": matrix, "scipy": scipy.sparse.csr_array(matrix.numpy()), "torch": matrix.to_sparse()}[kind]


@pytest.mark.parametrize("kinds", ["dense dense", "scipy dense", "torch scipy", "operator dense", "dense operator"])
def test_a_projection_with_equalities_is_clarabel_s(kinds):
    c, G, h, A, b = polytope()
    G_given, A_given = map(as_kind, (G, A), kinds.split())
    found, x = ProjectionLayer(tol=1e-9).solution(c, G_given, h, A_given, b), cp.Variable(6)
    constraints = [G.numpy() @ x <= h.numpy(), A.numpy() @ x == b[1].numpy()]
    value = cp.Problem(cp.Minimize(cp.sum_squares(x - c[1].numpy()) / 2), constraints).solve(cp.CLARABEL)
    expected = np.concatenate([x.value, *[own.dual_value for own in constraints], [value]])
    assert_close(torch.cat([found.x[1], found.y[1], found.objective[1:2]]).numpy(), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"epochs": 20}, {"epochs": 20, "sampling": "adaptive"}], ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_it_takes_the_steps_of_the_qp(options, dtype):
    c, *rest = (v.to(dtype) for v in polytope())
    found = ProjectionLayer(**options).eval().solution(c, *rest)
    expected = QPLayer(**options).eval().solution(torch.eye(6, dtype=dtype), -c, *rest)
    assert_close((found.x, found.y, found.epochs), (expected.x, expected.y, expected.epochs))


@pytest.mark.parametrize("elastic", [None, 0.5])
def test_its_gradients_match_finite_differences(elastic):
    def outputs(*inputs):
        solution = ProjectionLayer(elastic=elastic).solution(*inputs)
        return solution.x, solution.y, solution.objective

    assert torch.autograd.gradcheck(outputs, [v.requires_grad_() for v in polytope()], fast_mode=True)


def test_equalities_may_stand_alone_and_must_fit():
    c, G, h, A, b = polytope()
    assert_close(ProjectionLayer()(c, None, None, A, b), c - (c @ A.T - b) @ A.pinverse().T)
    for arguments, message in [((A, None), "A needs b"), ((None, b), "b needs A"), ((A[:, 1:], b), "to match c")]:
        with pytest.raises(ValueError, match=message):
            ProjectionLayer()(c, G, h, *arguments)


@pytest.mark.parametrize(("n", "rank"), [(6, 6), (6, 0), (26, 26), (26, 9)])
def test_an_infeasible_qp_gives_the_solution_and_gradient_of_the_priced_one(n, rank):
    q, G, h, A, b = polytope(n, 4 * n, batch=1)
    q, h, b, price = q[0], h - 2, b[0], 3.0
    M, x = G[:rank].T.cos(), cp.Variable(n)
    violation = cp.sum(cp.pos(G.numpy() @ x - h.numpy())) + cp.norm1(A.numpy() @ x - b.numpy())
    objective = cp.quad_form(x, cp.psd_wrap((M @ M.T).numpy())) / 2 + q.numpy() @ x + price * violation
    value, layer = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL), QPLayer(elastic=price)
    found = layer.solution(M @ M.T, q, G, h, A, b)
    assert found.polished and found.epochs < 2000 and violation.value > 1
    assert float(found.objective) == pytest.approx(value, rel=1e-7)
    assert_close(found.x.numpy(), x.value, rtol=0, atol=1e-4)
    inputs = [v.requires_grad_() for v in (M, q, G, h, A, b)]
    assert torch.autograd.gradcheck(lambda M, *rest: layer(M @ M.T, *rest), inputs, fast_mode=True)


@pytest.mark.parametrize("price", [1e2, 1e6])
def test_a_price_above_the_multipliers_changes_nothing(price):
    c, G, h, A, b = polytope()
    h[0] = torch.inf
    for rest in (), (A, b):
        hard, elastic = (ProjectionLayer(elastic=own).solution(c, G, h, *rest) for own in (None, price))
        assert_close((elastic.x, elastic.y, elastic.objective), (hard.x, hard.y, hard.objective))
        assert elastic.epochs.max() <= 200


@pytest.mark.parametrize("sampling", [None, "adaptive"])
def test_unrolled_steps_reach_the_elastic_solution_without_a_warning(sampling):
    c, G, h, A, b = polytope()
    found = ProjectionLayer(epochs=1000, sampling=sampling, elastic=1.0).eval()(c, G, h - 3, A, b)
    assert_close(found, ProjectionLayer(elastic=1.0)(c, G, h - 3, A, b), rtol=0, atol=1e-3)


def test_a_pickle_keeps_the_options_and_an_old_one_gets_the_defaults():
    layer = pickle.loads(pickle.dumps(QPLayer(smoothing=0.1, elastic=2)))
    assert repr(layer) == "QPLayer(tol=1e-05, smoothing=0.1, elastic=2)"
    del layer.smoothing, layer.elastic
    assert repr(pickle.loads(pickle.dumps(layer))) == "QPLayer(tol=1e-05)"
