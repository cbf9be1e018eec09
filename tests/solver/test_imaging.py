"""Tomography, deblurring and entropic transport."""

import numpy as np
import pytest
import scipy.sparse
import scipy.special
import torch

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd import schedules
from torch_rpd.operators import Convolution, Custom, FiniteDifferences, Stack

from .test_stencils import picture, randn

SIDE, SUBSETS = 24, 8


def subsets():
    """Of a parallel beam, with each pixel counted for its nearest ray."""
    u, v = (np.ravel(a) for a in np.indices((SIDE, SIDE)) - (SIDE - 1) / 2)
    angles = np.arange(3 * SUBSETS) * np.pi / (3 * SUBSETS)
    rays = [np.rint(u * np.cos(angle) + v * np.sin(angle) + SIDE).astype(int) for angle in angles]
    views = [scipy.sparse.csr_array((np.ones(len(u)), (own, range(len(u)))), (2 * SIDE, len(u))) for own in rays]
    return [scipy.sparse.vstack(views[k::SUBSETS]).tocsr() for k in range(SUBSETS)]


def projector(R):
    products = [lambda v, own=own: torch.from_numpy((own @ v.numpy().T).T).to(v.dtype) for own in (R, R.T)]
    return Custom(*products, R.shape)


def tomography(kind, blocks, wrap=projector, dtype=torch.float32):
    parts, truth = subsets(), picture(SIDE).flatten().double().relu().round(decimals=1)
    clean = torch.from_numpy(scipy.sparse.vstack(parts) @ truth.numpy())
    counts = torch.poisson(clean + 1, torch.Generator().manual_seed(0)).to(dtype)
    noisy = (clean + 0.3 * randn(len(clean))).to(dtype)
    loss = fn.SquaredL2(center=noisy) if kind == "ct" else fn.KullbackLeibler(counts, background=1)
    f = fn.Concat([loss, fn.GroupL2(2.0, group_size=2)], [len(clean), 2 * SIDE**2])
    blocks = [R.shape[0] for R in parts] + [2 * SIDE**2] if blocks == "sizes" else blocks
    return rpd.Problem(Stack([*map(wrap, parts), FiniteDifferences((SIDE, SIDE))]), f, fn.Box(lower=0), blocks=blocks)


@pytest.mark.parametrize("kind", ["ct", "pet"])
def test_subsets_are_found_drawn_and_certified(kind):
    exact = rpd.solve(tomography(kind, "parts", lambda R: R, torch.float64), tol=1e-6).objective
    found = rpd.solve(tomography(kind, None))
    assert found.converged and found.epochs <= 150 and abs(found.objective / exact - 1) < 1e-4
    one, sizes, parts = (
        rpd.RPDLayer(20).eval()(tomography(kind, blocks)).objective / exact - 1 for blocks in (None, "sizes", "parts")
    )
    assert 2 * parts < sizes < one


@pytest.mark.parametrize(
    "layer",
    [
        rpd.RPDLayer(2),
        rpd.RPDLayer(2, sampling="uniform", output="average"),
        rpd.RPDLayer(3, sampling="adaptive"),
        rpd.RPDLayer(2, schedule=schedules.Learned(2)),
    ],
    ids=["shuffled", "averaged", "adaptive", "learned"],
)
def test_the_gradient_passes_through_repeated_draws(layer):
    def solution(b):
        A = Stack([*randn(4, 2, 5), FiniteDifferences(5)])
        f = fn.Concat([fn.SquaredL2(center=b), fn.L1(0.3)], [8, 5])
        return layer.double().eval()(rpd.Problem(A, f, fn.SquaredL2(0.1), blocks="parts")).x

    assert torch.autograd.gradcheck(solution, randn(2, 8).requires_grad_(), fast_mode=True)


def test_the_parts_of_matrices_are_their_blocks():
    A, terms, layer = Stack([randn(2, 3), randn(0, 3), randn(4, 3)]), (fn.L1(center=1), fn.SquaredL2()), rpd.RPDLayer(3)
    assert torch.equal(*[layer.eval()(rpd.Problem(A, *terms, blocks=blocks)).x for blocks in ("parts", [2, 4])])
    with pytest.raises(ValueError, match="needs A to be an operators.Stack"):
        rpd.Problem(randn(2, 3), *terms, blocks="parts")
    with pytest.raises(ValueError, match="rows that f couples"):
        rpd.Problem(A, fn.GroupL2(group_size=3), blocks="parts")
    with pytest.raises(TypeError, match='"parts" or None'):
        rpd.Problem(A, *terms, blocks="subsets")


def test_deblurring_is_solved_without_a_matrix(monkeypatch):
    monkeypatch.delattr(Convolution, "_as_matrix")
    monkeypatch.delattr(FiniteDifferences, "_as_matrix")
    blur, n = Convolution(torch.ones(7, 7) / 49, (48, 48)), 48 * 48
    f = fn.Concat(
        [fn.SquaredL2(center=blur.forward(picture(48).flatten())), fn.GroupL2(0.01, group_size=2)], [n, 2 * n]
    )
    found = rpd.solve(rpd.Problem(Stack([blur, FiniteDifferences((48, 48))]), f), tol=1e-2)
    assert found.converged and found.epochs <= 400


@pytest.mark.parametrize("weight", [1.0, 0.05])
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_entropic_transport_is_sinkhorns(weight, backend):
    cost, rows, columns = randn(6, 5).abs(), randn(6, seed=1).softmax(0), randn(5, seed=2).softmax(0)
    kernel, scaling = (-cost / weight).exp(), torch.ones(5).double()
    for _ in range(3000):
        scaling = columns / (kernel.T @ (rows / (kernel @ scaling)))
    plan = (rows / (kernel @ scaling))[:, None] * kernel * scaling
    sums = torch.cat([torch.eye(6).repeat_interleave(5, 1), torch.eye(5).repeat(1, 6)]).double()
    marginals, h = torch.cat([rows, columns]), fn.NegativeEntropy(weight) + fn.Linear(cost.flatten())
    found = rpd.solve(rpd.Problem(sums, fn.Box(marginals, marginals), h), tol=1e-7, backend=backend)
    assert found.converged and found.epochs <= 600
    torch.testing.assert_close(found.x.reshape(6, 5), plan, atol=1e-5, rtol=0)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_counts_of_zero_and_no_background_give_the_em_solution(backend):
    A, x = randn(30, 4).abs(), torch.ones(4).double()
    counts = torch.poisson(A @ randn(4, seed=1).abs() / 2, torch.Generator().manual_seed(0))
    for _ in range(5000):
        x = x * (A.T @ (counts / (A @ x))) / A.sum(0)
    found = rpd.solve(rpd.Problem(A, fn.KullbackLeibler(counts), fn.Box(lower=0)), tol=1e-8, backend=backend)
    assert found.converged and not counts.all()
    assert found.objective.item() == pytest.approx(scipy.special.kl_div(counts.numpy(), (A @ x).numpy()).sum(), 1e-7)
    assert fn.KullbackLeibler(counts)(torch.zeros(30).double()) == torch.inf
    with pytest.raises(ValueError, match="target must be nonnegative"):
        fn.KullbackLeibler(counts - 1)
