"""The compiled finish and its adjoint on terms with groups."""

import numpy as np
import pytest
import torch
from scipy import sparse
from torch.autograd import gradcheck
from torch.testing import assert_close

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd._cpu.linalg import eigen
from torch_rpd._cpu.linalg.eigen import Eigen, diagonalise
from torch_rpd._cpu.newton import batch
from torch_rpd._native.annotations import Table
from torch_rpd._native.routines import entry_point
from torch_rpd._torch import newton as tensors


def _diagonalise(table: Table, order: int) -> None:
    diagonalise(table, order)


_diagonalise = entry_point(_diagonalise)


@pytest.mark.parametrize("order", [1, 2, 3, 7, 40])
@pytest.mark.parametrize("spectrum", ["distinct", "projector", "low rank", "zero", "graded"])
def test_the_eigenvectors_are_orthogonal_and_give_the_matrix_back(order, spectrum):
    random, k = np.random.default_rng(order), np.arange(order)
    values = {"distinct": random.random(order), "projector": k % 2, "low rank": np.where(k < 2, k, 0.3)}
    values = (values | {"zero": 0 * k, "graded": 0.1**k})[spectrum]
    basis, table = np.linalg.qr(random.normal(size=(order, order))).Q, np.zeros(eigen.table_shape(order))
    table[Eigen.FIRST_ROW :][:order, :order] = matrix = basis * values @ basis.T
    _diagonalise(table, order)
    found, vectors = table[Eigen.VALUES, :order], table[Eigen.FIRST_ROW + order :, :order]
    np.testing.assert_allclose(np.sort(found), np.sort(values), atol=2e-14)
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(order), atol=2e-14)
    np.testing.assert_allclose(vectors.T * found @ vectors, matrix, atol=2e-14)


@pytest.fixture
def by_compiled_factor(monkeypatch):
    """Neither the finish in torch nor MINRES may run."""

    def refuse(*_):
        raise AssertionError("the compiled factor did not serve")

    monkeypatch.setattr(tensors, "TensorConditions", refuse)
    monkeypatch.setattr(batch.adjoint_by_minres, "load", refuse)


def normal(seed, *shape):
    return torch.tensor(np.random.default_rng(seed).normal(size=shape))


PENALTIES = {
    "group lasso": lambda: fn.GroupL2(1.5, group_size=3),
    "balls": lambda: fn.Ball(0.3, group_size=4),
    "simplices": lambda: fn.Simplex(group_size=4),
    "semidefinite": lambda: fn.PSDCone(group_size=6),
}


@pytest.mark.parametrize("has_quadratic", [False, True])
@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("name", PENALTIES)
def test_groups_on_both_sides_have_an_exact_solution_and_gradient(name, is_sparse, has_quadratic, by_compiled_factor):
    A, F = normal(0, 30, 12) * (normal(1, 30, 12) > 0.3), normal(2, 12, 12) * (normal(3, 12, 12) > 1)
    A = sparse.csr_array(A.numpy()) if is_sparse else A
    labels, apex = torch.arange(4) % 3, torch.tensor([-6.0, 0, 0] * 2).double()

    def solved(b, q, **options):
        parts = [fn.SquaredL2(center=b), fn.CrossEntropy(labels), fn.SecondOrderCone(apex, group_size=3)]
        h = PENALTIES[name]() + (fn.Quadratic(F @ F.T, q) if has_quadratic else fn.Linear(q))
        return rpd.solve(rpd.Problem(A, fn.Concat(parts, [12, 12, 6]), h), **options)

    inputs = (3 * normal(4, 2, 12)).requires_grad_(), normal(5, 12).requires_grad_()
    with torch.no_grad():
        found = solved(*inputs, tol=1e-3, polish=True)
        assert found.polished.all()
        assert_close(found.x, solved(*inputs, tol=1e-13, polish=False).x, rtol=0, atol=1e-6)
    assert gradcheck(lambda *v: solved(*v, polish=True).x, inputs, atol=1e-7, rtol=1e-5, fast_mode=True)


def test_a_group_whose_multiplier_is_on_its_boundary_stays_at_its_kink(by_compiled_factor):
    """Both copies of ‖x‖ hold x at 0, however they share the load. The start puts one at its limit."""
    center = torch.tensor([0.9, 1.2], dtype=torch.float64, requires_grad=True)
    problem = rpd.Problem(
        torch.eye(2).double().repeat(2, 1), fn.GroupL2(1.0, group_size=2), fn.SquaredL2(center=center)
    )
    start = torch.zeros(2).double(), torch.tensor([0.6, 0.8, 0.3, 0.4], dtype=torch.float64)
    x = rpd.solve(problem, start=start, polish=True).x
    assert_close(torch.autograd.grad(x[0], center)[0], torch.zeros(2).double())
