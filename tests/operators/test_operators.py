"""Matrix-free operators, against the matrices that they stand for."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.nn import functional

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd._formulas.blocks import Blocks
from torch_rpd.operators import Convolution, Custom, FiniteDifferences, Fourier, MatrixProduct, Operator, Stack

MODEL = torch.empty(0, dtype=torch.float64)


def randn(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def matrix_of(A):
    identity = torch.eye(A.shape[1], dtype=torch.float64)
    return torch.stack([A.forward(column) for column in identity], -1)


class ScaledSums(Operator):
    def __init__(self, scale):
        self.scale, self.shape, self.batch_shape = scale, (scale.shape[-1],) * 2, tuple(scale.shape[:-1])

    def forward(self, x):
        return self.scale * x.cumsum(-1)

    def adjoint(self, y):
        return (self.scale * y).flip(-1).cumsum(-1).flip(-1)


def wrapped(M, **options):
    return Custom(lambda x: x @ M.T, lambda y: y @ M, tuple(M.shape), **options)


OPERATORS = {
    "differences 1-D": FiniteDifferences(7),
    "differences 2-D": FiniteDifferences((4, 5)),
    "differences 3-D": FiniteDifferences((2, 1, 3)),
    "convolution 1-D": Convolution(randn(3), 40),
    "convolution, even window": Convolution(randn(2, 4), (5, 6)),
    "convolution, window past the grid": Convolution(randn(7), 3),
    "convolution, circular": Convolution(randn(3, 1, 3, 2), (4, 15), padding="circular"),
    "convolution, channels": Convolution(randn(3, 2, 2), 20),
    "convolution 3-D": Convolution(randn(2, 2, 1, 2, 3), (2, 3, 3)),
    "matrix product": MatrixProduct(randn(6, 4), 3),
    "matrix product, batched": MatrixProduct(randn(2, 5, 2), 2),
    "matrix product, sparse": MatrixProduct(scipy.sparse.csr_array(randn(6, 4).relu().numpy()), 2),
    "convolution by transforms": Convolution(randn(6, 5), (4, 7)),
    "convolution for each item": Convolution(randn(2, 2, 3, 2), 5, padding="circular"),
    "Fourier": Fourier((2, 3), randn(2, 1, 3)),
    "composition": FiniteDifferences(4) @ wrapped(randn(4, 6)) @ randn(2, 6, 5),
    "multiple": -2.5 * Stack([FiniteDifferences(4), randn(2, 4)]),
    "weighted rows": randn(2, 5).sigmoid() * FiniteDifferences(5),
    "subclass": ScaledSums(randn(9)),
    "batched subclass": ScaledSums(randn(2, 9)),
    "callables": wrapped(randn(4, 6)),
    "mixed stack": Stack([FiniteDifferences(6), 100 * randn(2, 3, 6), scipy.sparse.eye(6), wrapped(randn(1, 6))]),
    "dense stack": Stack([randn(2, 3, 6), randn(2, 6).numpy()]),
    "sparse stack": Stack([scipy.sparse.eye(6), randn(3, 6).relu().to_sparse()]),
}
each_operator = pytest.mark.parametrize("A", OPERATORS.values(), ids=OPERATORS)


@each_operator
def test_the_adjoint_is_the_transpose(A):
    y = randn(3, *A.batch_shape, A.shape[0])
    torch.testing.assert_close(A.adjoint(y), (y.unsqueeze(-2) @ matrix_of(A)).squeeze(-2))
    A.check_adjoint(torch.float64)


@each_operator
@pytest.mark.parametrize("count", [1, 3])
def test_the_steps_of_every_block_are_safe(A, count):
    blocks = Blocks(((1, A.shape[0]),)).merged(count)
    scaled = matrix_of(A) / A._prepared(MODEL)._block_norms(blocks, MODEL).clamp(min=1e-300).sqrt().unsqueeze(-1)
    for block in scaled.split(blocks.sizes(), -2):
        assert (torch.linalg.matrix_norm(block, 2) <= 1 + 1e-12).all()


@each_operator
@pytest.mark.parametrize("blocks", [None, 2])
def test_ridge_regression_matches_its_closed_form(A, blocks):
    M, b = matrix_of(A), randn(A.shape[0], seed=1)
    weight = torch.linalg.matrix_norm(M, 2).max().item() ** 2
    problem = rpd.Problem(A, fn.SquaredL2(center=b), fn.SquaredL2(weight), blocks=blocks)
    exact = torch.linalg.solve(M.mT @ M + weight * torch.eye(A.shape[1], dtype=M.dtype), M.mT @ b)
    solution = rpd.RPDLayer(60, backend="torch").eval()(problem)
    assert (solution.x - exact).norm() < 1e-4 * exact.norm()
    assert solution.converged.all()


def test_differences_are_laid_out_by_point_then_axis():
    image = randn(4, 5)
    fields = FiniteDifferences((4, 5)).forward(image.flatten()).reshape(4, 5, 2)
    torch.testing.assert_close(fields[..., 0], image.diff(dim=0, append=image[-1:]))
    torch.testing.assert_close(fields[..., 1], image.diff(dim=1, append=image[:, -1:]))


@pytest.mark.parametrize("padding", ["zeros", "circular"])
@pytest.mark.filterwarnings("ignore:Using padding='same'")
def test_convolution_agrees_with_torch(padding):
    module = torch.nn.Conv2d(2, 3, (3, 4), padding="same", padding_mode=padding, bias=False).double()
    images = randn(2, 2, 5, 6)
    A = Convolution(module.weight, (5, 6), padding=padding)
    torch.testing.assert_close(A.forward(images.flatten(1)), module(images).flatten(1))


@pytest.mark.parametrize("seed", range(5))
def test_the_bound_of_a_convolution_is_tight(seed):
    A = Convolution(randn(2, 2, 4, seed=seed), 100)
    assert 1 <= A._squared_norm(MODEL) / torch.linalg.matrix_norm(matrix_of(A), 2) ** 2 < 1.06


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_an_estimated_norm_is_safe_and_tight_on_hard_spectra(dtype, scale):
    hidden_peak = torch.linspace(0, 0.9, 5000).index_fill(0, torch.tensor(1234), 1.0)
    for gains in (hidden_peak, torch.ones(50), torch.linspace(0, 1, 5000), torch.eye(30)[7], torch.ones(1)):
        d = scale * gains.to(dtype)
        A = Custom(d.mul, d.mul, (len(d), len(d)))
        assert 1 <= A._squared_norm(d) / scale**2 < 1.17


def test_a_given_norm_sets_the_steps():
    M, b = randn(4, 6), randn(4, seed=1)
    seen = []
    layer = rpd.RPDLayer(1, schedule=rpd.schedules.Blockwise(1.0))
    for A in (wrapped(M, norm=10), Convolution(randn(3), 4, norm=torch.tensor(10.0))):
        layer(rpd.Problem(A, fn.L1(center=b), fn.SquaredL2()), callback=lambda progress: seen.append(progress.tau))
    torch.testing.assert_close(torch.stack(seen), torch.full((2, 4), 100.0).double())


BUILDERS = {
    "kernel": (randn(2, 1, 2, 2), lambda k: Convolution(k, (2, 3))),
    "kernel with tied peaks": (torch.tensor([[1.0, -1.0], [0.0, 0.0]]).double(), lambda k: Convolution(k, (2, 3))),
    "channels": (randn(2, 2, 2), lambda k: Convolution(k, 3, padding="circular")),
    "subclass": (randn(6), ScaledSums),
    "large kernel": (randn(6, 5), lambda k: Convolution(k, (3, 4))),
    "kernel for each item": (randn(2, 3), lambda k: Convolution(k, 4)),
    "mask": ((randn(2, 3) > 0).double(), lambda mask: Fourier((2, 3), mask)),
    "factor": (randn(), lambda c: c * FiniteDifferences(4)),
    "composition": (randn(4, 3), lambda M: Fourier(2) @ M),
    "closure": (torch.eye(3).double(), wrapped),
    "stack": (randn(2, 4), lambda M: Stack([M, FiniteDifferences(4)])),
}


@pytest.mark.parametrize(("tensor", "build"), BUILDERS.values(), ids=BUILDERS)
def test_the_unrolled_gradient_reaches_an_operators_tensors(tensor, build):
    def solution(tensor):
        A = build(tensor)
        problem = rpd.Problem(A, fn.L1(0.3), fn.SquaredL2(center=randn(A.shape[1], seed=2)))
        return rpd.RPDLayer(4).eval()(problem).x

    assert torch.autograd.gradcheck(solution, tensor.clone().requires_grad_(), fast_mode=True)


def test_a_zero_kernel_has_a_finite_gradient():
    kernel = torch.zeros(2, 2, 3, dtype=torch.float64, requires_grad=True)
    x = rpd.RPDLayer(3)(rpd.Problem(Convolution(kernel, 4), fn.L1(), fn.SquaredL2(center=randn(8)))).x
    torch.testing.assert_close(x, randn(8))
    assert torch.autograd.grad(x.sum(), kernel)[0].isfinite().all()


def test_a_problem_follows_a_kernel_as_it_is_trained():
    kernel, layer = randn(3), rpd.RPDLayer(5).eval()
    functions = fn.L1(0.1), fn.SquaredL2(center=randn(8))
    problem = rpd.Problem(Convolution(kernel, 8), *functions)
    layer(problem)
    kernel.mul_(10)
    torch.testing.assert_close(layer(problem).x, layer(rpd.Problem(Convolution(10 * randn(3), 8), *functions)).x)


def test_an_operator_can_be_a_module():
    class Dictionary(torch.nn.Module, Operator):
        shape = (3, 4)

        def __init__(self):
            super().__init__()
            self.atoms = torch.nn.Parameter(randn(3, 4))

        def forward(self, x):
            return functional.linear(x, self.atoms)

        def adjoint(self, y):
            return y @ self.atoms

    A = Dictionary()
    x = rpd.RPDLayer(20)(rpd.Problem(A, fn.SquaredL2(center=1), fn.L1(0.1))).x
    x.sum().backward()
    assert x.dtype == torch.float64 and A.atoms.grad.abs().sum() > 0


def test_operators_survive_pickle_and_deepcopy():
    A = Stack([FiniteDifferences(5), Convolution(randn(3), 5), np.eye(5)])
    for twin in (copy.deepcopy(A), pickle.loads(pickle.dumps(A))):
        torch.testing.assert_close(matrix_of(twin), matrix_of(A))


def test_a_layer_on_an_operator_works_under_vmap():
    def solution(scale):
        return rpd.RPDLayer(3).eval()(rpd.Problem(ScaledSums(scale), fn.L1(), fn.SquaredL2(center=2))).x

    scales = randn(2, 4, seed=3)
    torch.testing.assert_close(torch.func.vmap(solution)(scales), solution(scales))


def run(A):
    return rpd.RPDLayer(1)(rpd.Problem(A, fn.L1(), fn.SquaredL2()))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run(Custom(lambda x: x.cumsum(-1), lambda y: y.cumsum(-1), (5, 5))), "not the transpose"),
        (lambda: Custom(lambda x: x, lambda y: 1.01 * y, (10**5, 10**5)).check_adjoint(), "not the transpose"),
        (lambda: run(Custom(lambda x: x + 1, lambda y: y, (5, 5))), "no constant term"),
        (lambda: run(Custom(lambda x: x[..., 1:], lambda y: y, (5, 5))), r"forward must map shape \(5,\) to \(5,\)"),
        (lambda: run(ScaledSums(torch.full((3,), torch.nan))), "must be finite"),
        (lambda: run(Custom(lambda x: 3 * x, lambda y: 3 * y, (5, 5), norm=2)), "norm must be at least .* got 2 and 3"),
        (lambda: wrapped(randn(2, 2), norm=-1), "norm must be positive"),
        (lambda: Custom(abs, None, (2, 2)), "adjoint must be a function"),
        (lambda: Custom(abs, abs, 2), "shape must be a pair"),
        (lambda: FiniteDifferences((3, 0)), "size must be at least 1"),
        (lambda: Convolution(randn(3), (4, 4)), r"window of 2 dimensions .* got \(3,\)"),
        (lambda: Convolution(randn(5), 4, padding="circular"), "must fit"),
        (lambda: Convolution(randn(3), 4, padding="same"), "padding must be one of"),
        (lambda: Convolution(torch.tensor([1, torch.inf]), 4), "kernel must be finite"),
        (lambda: Stack([randn(2, 3), randn(2, 4)]), "equally many columns"),
        (lambda: Stack([randn(2, 2, 3), randn(3, 2, 3)]), "do not broadcast"),
        (lambda: Fourier(3).forward(randn(6).cfloat()), "view_as_real"),
        (lambda: Fourier((3, 4), randn(3, 4, 2)), "mask must broadcast"),
        (lambda: Fourier(3, randn(3).cfloat()), "mask must be real"),
        (lambda: run(Custom(torch.fft.fft, torch.fft.ifft, (4, 4))), "view_as_real"),
        (lambda: Fourier(3) @ Fourier(2), "as many columns"),
        (lambda: Fourier(3) @ randn(6), r"call A.forward\(x\)"),
        (lambda: Fourier(3) * Fourier(3), "write A @ B"),
        (lambda: randn(4) * Fourier(3), "broadcast against the 6 entries"),
        (lambda: Stack([]), "non-empty list"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize("layout", [torch.clone, torch.Tensor.to_sparse], ids=["dense", "sparse"])
def test_a_matrix_product_is_the_kronecker_product_with_its_gradient(layout):
    X, b = randn(6, 3).requires_grad_(), randn(12, seed=1)
    kronecker = torch.kron(X, torch.eye(2, dtype=X.dtype))
    torch.testing.assert_close(matrix_of(MatrixProduct(layout(X), 2)), kronecker)
    torch.testing.assert_close(MatrixProduct(layout(X), 2)._prepared(MODEL)._as_matrix(MODEL).to_dense(), kronecker)
    found = []
    for A in (MatrixProduct(layout(X), 2), kronecker):
        x = rpd.solve(rpd.Problem(A, fn.SquaredL2(center=b), fn.SquaredL2()), tol=1e-10).x
        found.append(torch.autograd.grad(x.square().sum(), X)[0])
    torch.testing.assert_close(*found, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("padding", ["zeros", "circular"])
@pytest.mark.parametrize("shape", [(3, 1, 1, 2, 3), (3, 2, 3, 11, 12)])
@pytest.mark.filterwarnings("ignore:Using padding='same'")
def test_convolution_by_transforms_agrees_with_torch_for_each_item(padding, shape):
    kernels, images = randn(*shape), randn(3, shape[2], 13, 14, seed=1)
    found = Convolution(kernels, (13, 14), padding=padding).forward(images.flatten(1))
    for kernel, image, own in zip(kernels, images, found):
        module = torch.nn.Conv2d(shape[2], shape[1], shape[3:], padding="same", padding_mode=padding, bias=False)
        module.weight.data = kernel
        torch.testing.assert_close(own, module(image).flatten())
        torch.testing.assert_close(own, Convolution(kernel, (13, 14), padding=padding).forward(image.flatten()))


def test_fourier_is_the_masked_unitary_transform_on_pairs():
    pairs, mask = randn(2, 3, 4, 2), randn(3, 4) > 0
    expected = mask.numpy() * np.fft.fft2(torch.view_as_complex(pairs).numpy(), norm="ortho")
    found = Fourier((3, 4), mask).forward(pairs.flatten(1))
    torch.testing.assert_close(found, torch.view_as_real(torch.from_numpy(expected)).flatten(1))


@pytest.mark.parametrize("kind", [torch.clone, torch.Tensor.numpy, lambda M: scipy.sparse.csr_array(M.numpy())])
def test_a_matrix_composes_from_either_side(kind):
    D, M = FiniteDifferences(4), randn(4, 4)
    torch.testing.assert_close(matrix_of(kind(M) @ D), M @ matrix_of(D))
    torch.testing.assert_close(matrix_of(np.float32(2) * D @ kind(M)), 2 * matrix_of(D) @ M)


def test_a_scalar_factor_decides_no_dtype():
    A = Stack([torch.tensor(2.0).double() * FiniteDifferences(3)])
    assert rpd.solve(rpd.Problem(A, fn.L1(), fn.SquaredL2(center=torch.arange(3.0)))).x.dtype == torch.float32
