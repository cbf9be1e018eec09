"""Gradients through operators whose products autograd cannot follow."""

import pytest
import scipy.sparse
import torch

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd.operators import Custom, FiniteDifferences, Stack

from .test_operators import matrix_of, randn, wrapped

M, LAYER = randn(5, 4), rpd.RPDLayer(6).eval()


def in_numpy(matrix, back=None, **options):
    forward, adjoint = matrix.numpy().T, (matrix if back is None else back).numpy()
    products = [lambda v, own=own: torch.from_numpy(v.numpy() @ own) for own in (forward, adjoint)]
    return Custom(*products, tuple(matrix.shape), **options)


def detached(matrix):
    return Custom(lambda x: x.detach() @ matrix.T, lambda y: y.detach() @ matrix, tuple(matrix.shape))


def solution(A, b, run=LAYER):
    return run(rpd.Problem(A, fn.SquaredL2(center=b), fn.L1(0.1) + fn.SquaredL2(0.1))).x


@pytest.mark.parametrize("build", [in_numpy, detached, lambda M: 2 * in_numpy(M) @ FiniteDifferences(4)])
def test_the_adjoint_is_the_derivative(build):
    b = randn(2, 5, seed=1).requires_grad_()
    assert torch.autograd.gradcheck(lambda b: solution(build(M), b), b, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(lambda b: solution(build(M), b) ** 2, b, fast_mode=True)


def test_a_product_that_is_only_partly_traced_gets_the_whole_gradient():
    def build(own):
        return Custom(lambda x: x @ own.T + x.detach() @ M.T, lambda y: y @ own + y.detach() @ M, (5, 4), norm=9)

    inputs = randn(5, 4, seed=2).requires_grad_(), randn(5, seed=1).requires_grad_()
    assert torch.autograd.gradcheck(lambda own, b: solution(build(own), b), inputs, fast_mode=True)


def test_torch_func_differentiates_detached_products():
    b = randn(5, seed=1)
    found, expected = (torch.func.grad(lambda b, A=A: solution(A, b).sum())(b) for A in (detached(M), wrapped(M)))
    torch.testing.assert_close(found, expected)


def test_the_implicit_gradient_passes_through_numpy():
    b, c = randn(5, seed=1).requires_grad_(), randn(5, seed=2).exp().requires_grad_()
    found, expected = (
        torch.autograd.grad(solution(A, b, lambda problem: rpd.solve(problem, tol=1e-10)).sum(), (b, c))
        for A in (c * in_numpy(M), c[:, None] * M)
    )
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=1e-5)


def test_a_gradient_that_would_be_lost_is_refused():
    scale, inner = randn(4).requires_grad_(), detached(M)
    A = Custom(lambda x: inner.forward(scale * x), lambda y: scale * inner.adjoint(y), (5, 4))
    with pytest.raises(ValueError, match="compose them"):
        solution(A, randn(5))


def test_no_graph_of_a_constant_operator_is_recorded():
    def product(v):
        assert not v.requires_grad
        return 2 * v

    b = randn(4).requires_grad_()
    solution(Stack([Custom(product, product, (4, 4))]), b).sum().backward()
    assert b.grad.abs().sum() > 0


def test_an_approximate_adjoint_needs_check_false():
    back, b = M + 0.01 * randn(5, 4, seed=3), randn(5, seed=1).requires_grad_()
    with pytest.raises(ValueError, match="check=False"):
        solution(in_numpy(M, back), b)
    found, exact = (solution(A, b) for A in (in_numpy(M, back, check=False), in_numpy(M)))
    torch.testing.assert_close(*[(x, torch.autograd.grad(x.sum(), b)) for x in (found, exact)], atol=0.03, rtol=0)
    traced = Custom(lambda x: x @ M.T, lambda y: y @ back, (5, 4), check=False)
    assert torch.autograd.gradcheck(lambda b: solution(traced, b), b, fast_mode=True)


def test_a_norm_is_estimated_again_only_when_the_operator_has_changed():
    own, b, calls = randn(60, 50), randn(60), []
    A = Custom(lambda x: calls.append(1) or x @ own.T, lambda y: y @ own, (60, 50))
    first = solution(A, b)
    calls.clear()
    assert torch.equal(solution(A, b), first) and len(calls) <= LAYER.epochs + 2
    own.mul_(10)
    assert torch.equal(solution(A, b), solution(wrapped(own), b))


def test_a_large_sparse_part_is_differentiated_by_its_transpose():
    matrix, b = randn(70, 70), randn(140, seed=1).requires_grad_()
    A = Stack([scipy.sparse.csr_array(matrix.numpy()), FiniteDifferences(70)])
    assert torch.autograd.gradcheck(
        lambda b: solution(A, b), b, fast_mode=True, check_forward_ad=True, check_batched_grad=True
    )


@pytest.mark.parametrize("size", [(7,), (4, 5), (2, 1, 3)], ids=str)
def test_long_differences_and_their_derivatives_are_those_of_short_ones(size):
    A = FiniteDifferences(size)
    matrix, x = matrix_of(A), randn(1000, A.shape[1]).requires_grad_()
    found, expected = A.adjoint(A.forward(x) ** 2), (x @ matrix.T) ** 2 @ matrix
    torch.testing.assert_close(*[(v, torch.autograd.grad(v.sin().sum(), x)) for v in (found, expected)])


def test_a_tensor_of_the_adjoint_alone_gets_its_gradient():
    scale, n = torch.tensor(0.9).requires_grad_(), 40 * 40
    A = Stack([Custom(lambda x: x, lambda y: scale * y, (n, n), check=False), FiniteDifferences((40, 40))])
    f = fn.Concat([fn.SquaredL2(center=randn(n)), fn.L1(0.1)], [n, 2 * n])
    assert torch.autograd.grad(rpd.RPDLayer(10)(rpd.Problem(A, f)).x.square().sum(), scale)[0] != 0
