"""Stencil steps, against the sparse matrix of the same differences and the certificate in torch."""

import pytest
import torch

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd._kernels import stencil
from torch_rpd._kernels.plain import Steps, iterate
from torch_rpd._kernels.stepper import Stepper
from torch_rpd._native import threads
from torch_rpd._problem.measure import certify
from torch_rpd._solver import operator_form
from torch_rpd.layers import TVLayer
from torch_rpd.operators import Convolution, FiniteDifferences, Stack
from torch_rpd.schedules._blockwise import block_steps


def randn(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def picture(side, seed=0):
    u, v = torch.meshgrid(*[torch.linspace(-1, 1, side)] * 2, indexing="ij")
    return (0.5 * (u * u + v * v < 0.4) + 0.2 * u + 0.1 * randn(side, side, seed=seed)).float()


@pytest.fixture
def stencils(monkeypatch):
    """However small the grid."""
    monkeypatch.setattr(operator_form, "_wants_a_factor", lambda *_: False)


TERMS = {
    "isotropic": lambda m, n: (fn.GroupL2(0.3, group_size=m // n), fn.SquaredL2(center=randn(2, n))),
    "weights by point": lambda m, n: (
        fn.GroupL2(randn(2, 1, n, seed=1).relu(), group_size=m // n),
        fn.SquaredL2(randn(2, n, seed=2).exp(), randn(n)) + fn.Box(-0.2, 0.5),
    ),
    "anisotropic": lambda m, n: (fn.L1(randn(m).abs(), randn(m, seed=1)), fn.SquaredL2(3, randn(n)) + fn.L1(0.4, 0.1)),
    "Huber": lambda m, n: (fn.Huber(0.0, 0.1, torch.tensor([[1.0], [30.0]])), fn.SquaredL2(center=randn(n))),
    "quadratic": lambda m, n: (fn.SquaredL2(20, randn(m)), fn.SquaredL2() + fn.Linear(randn(n))),
    "insensitive": lambda m, n: (fn.EpsilonInsensitive(randn(m), 0.2), fn.SquaredL2(center=randn(n, seed=1))),
}


@pytest.mark.parametrize("size", [(19,), (5, 11), (9, 1), (1, 8), (3, 4, 5)], ids=str)
@pytest.mark.parametrize("terms", TERMS.values(), ids=TERMS)
def test_the_solution_and_its_certificate_are_those_of_the_matrix(stencils, size, terms):
    A = FiniteDifferences(size)
    f, h = terms(*A.shape)
    problem, matrix = rpd.Problem(A, f, h), A.forward(torch.eye(A.shape[1], dtype=torch.float64)).T
    found, exact = rpd.solve(problem, tol=1e-7), rpd.solve(rpd.Problem(matrix, f, h), tol=1e-9)
    assert found.converged.all() and not found.polished.any()
    torch.testing.assert_close(found.objective, exact.objective, rtol=2e-7, atol=0)
    torch.testing.assert_close(found.x, exact.x, atol=3e-3, rtol=0)
    torch.testing.assert_close(found.gap, certify(problem._lower(), found.x, found.y).gap, atol=1e-11, rtol=1e-4)


@pytest.mark.parametrize("size", [(70, 9), (53, 3, 4)], ids=str)
def test_threads_change_no_bit(monkeypatch, size):
    layer, signal = TVLayer(len(size), isotropic=True, tol=1e-3), randn(*size)
    alone = layer(signal, 1.0)
    monkeypatch.setattr(threads, "limit", lambda: 3)
    monkeypatch.setattr(threads, "_WORTH_A_THREAD", 1)
    assert torch.equal(layer(signal, 1.0), alone)


def test_each_item_gives_what_it_would_alone():
    layer, weights = TVLayer(tol=1e-4), torch.tensor([0.0, 0.05, 2.0])
    together = layer.solution(picture(24), weights[:, None, None])
    assert together.epochs[0] == 0 < together.epochs[1] < together.epochs[2]
    assert torch.equal(together.x, torch.stack([layer(picture(24), weight) for weight in weights]))


@pytest.mark.parametrize(("weight", "tol", "epochs"), [(0.1, 1e-3, 90), (0.1, 1e-5, 400), (2.0, 1e-3, 800)])
def test_a_picture_takes_few_steps_and_no_matrix(monkeypatch, weight, tol, epochs):
    monkeypatch.delattr(FiniteDifferences, "_as_matrix")
    found = TVLayer(isotropic=True, tol=tol).solution(picture(96), weight)
    assert found.converged and found.epochs <= epochs and found.x.dtype == torch.float32


def test_a_good_start_saves_steps_and_a_bad_one_costs_none():
    layer = TVLayer(isotropic=True, tol=1e-4)
    cold = layer.solution(picture(48), 0.2)
    near, far = layer.solution(picture(48), 0.201), layer.solution(100 * picture(48, seed=1), 50.0)
    assert layer.solution(picture(48), 0.2, start=near).epochs <= cold.epochs / 2
    assert layer.solution(picture(48), 0.2, start=far).epochs == cold.epochs


def test_what_is_not_reached_is_reported():
    with pytest.warns(rpd.AccuracyWarning, match="max_epochs"):
        assert TVLayer(tol=1e-4, max_epochs=11).solution(picture(24), 1.0).epochs == 11
    with pytest.warns(rpd.AccuracyWarning, match="out of reach in torch.float32"):
        TVLayer(tol=3e-8, polish=False)(1e4 + picture(24), 0.1)
    pictures = torch.stack([picture(24), torch.full((24, 24), torch.nan)])
    with pytest.warns(rpd.AccuracyWarning, match="NaN"):
        assert TVLayer(tol=1e-3).solution(pictures, 0.1).status == ["converged", "numerical_failure"]


def test_a_callback_sees_the_gap_fall():
    problem = rpd.Problem(FiniteDifferences((24, 24)), fn.L1(0.2), fn.SquaredL2(center=picture(24).flatten()))
    seen = []
    rpd.solve(problem, callback=seen.append)
    assert seen[-1].solution.gap < 1e-2 * seen[0].solution.gap and seen[-1].tau.shape == (2 * 24 * 24,)


@pytest.mark.parametrize("terms", [*TERMS.values(), lambda m, n: (fn.Box(-0.5, 0.5), fn.L1(center=randn(n)))])
@pytest.mark.parametrize("has_blur", [False, True])
def test_unrolled_stencil_steps_are_those_in_torch(terms, has_blur):
    A = FiniteDifferences((35, 30))
    (f, h), (m, n) = terms(*A.shape), A.shape
    if has_blur:
        A, f = (
            Stack([Convolution(randn(3, 3), (35, 30)), A]),
            fn.Concat([fn.KullbackLeibler(randn(n).abs()), f], [n, m]),
        )
    saddle = rpd.Problem(A, f, h)._lower()
    state = Stepper(saddle, "torch").state_at(*saddle.cold_start())
    table = 1.1 ** randn(*saddle.batch, 5, 3)
    steps = Steps(torch.zeros(9, dtype=torch.int32), block_steps(saddle), table, 2, 1, state.x_lag)
    torch.testing.assert_close(stencil.advance(saddle, state, steps), iterate(*saddle[:4], steps, state, range(9)))
    assert stencil.advance(saddle, state, steps._replace(table=table.requires_grad_())) is None


def test_a_layer_takes_the_same_steps_with_and_without_a_gradient():
    layer, signal = TVLayer(isotropic=True, epochs=12), picture(40)
    torch.testing.assert_close(layer(signal, 0.1), layer(signal.clone().requires_grad_(), 0.1))


def test_the_kernels_on_rows_can_still_be_asked_for():
    problem = rpd.Problem(FiniteDifferences((20, 20)), fn.L1(0.1), fn.SquaredL2(center=picture(20).flatten()))
    found, expected = (rpd.solve(problem, backend=name).objective for name in ("numba", "auto"))
    torch.testing.assert_close(found, expected, rtol=2e-4, atol=0)
