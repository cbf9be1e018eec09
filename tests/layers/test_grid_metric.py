"""Total variation stepped in the metric of its grid."""

import math

import pytest
import torch
from layer_helpers import normal, run, seeded

import torch_rpd as rpd
from tests.kernels.test_devices import assert_stays_on_the_device, blank
from torch_rpd import functions as fn
from torch_rpd import layers, operators, schedules


def denoising(size, h, **options):
    return rpd.Problem(operators.FiniteDifferences(size), fn.L1(0.3), h, **options)


@pytest.mark.parametrize("size", [(7,), (4, 5), (1, 4), (2, 3, 4)])
def test_the_steps_are_those_written_out_with_the_laplacian(size):
    n, balance, curvature = math.prod(size), 3.0, torch.tensor([[0.5], [2.0]]).double()
    c, slope = normal((2, n), n)
    A = operators.FiniteDifferences(size).forward(torch.eye(n).double()).T
    values, vectors = torch.linalg.eigh(A.T @ A)
    M = vectors * values.clamp(min=values[1]) / values[-1] @ vectors.T
    inverse = torch.linalg.inv(curvature[..., None] * torch.eye(n) + balance * M)
    x, x_bar, y = c, c, torch.zeros(2, len(A)).double()
    for _ in range(5):
        y = (y + balance / values[-1] * x_bar @ A.T).clamp(-0.3, 0.3)
        change = -(inverse @ (curvature * (x - c) + slope + y @ A)[..., None])[..., 0]
        x, x_bar = x + change, x + 2 * change
    problem = denoising(size, fn.SquaredL2(curvature, c) + fn.Linear(slope))
    found = run(problem, 5, start=(c, None), sampling="adaptive", schedule=schedules.Blockwise(balance))
    torch.testing.assert_close((found.x, found.y), (x, y))


@pytest.mark.parametrize("dims, isotropic", [(1, False), (2, False), (2, True)])
def test_the_layer_is_closer_after_half_the_epochs(dims, isotropic):
    (noise,) = normal((24, 24))
    image = (torch.arange(24) > 9) * (torch.arange(24) > 14)[:, None] + 0.1 * noise
    exact = layers.TVLayer(dims, isotropic=isotropic, tol=1e-8)(image, 0.3)
    found = [
        layers.TVLayer(dims, isotropic=isotropic, epochs=n, sampling=s) for n, s in ((150, "adaptive"), (300, None))
    ]
    ours, plain = ((layer(image.float(), 0.3) - exact).norm() for layer in found)
    assert ours < plain


@pytest.mark.parametrize("case", ["curvature by entry", "bounds", "blocks"])
def test_other_problems_on_a_grid_still_converge(case):
    (c,) = normal(12)
    h = fn.SquaredL2(1 + c.square() if case == "curvature by entry" else 1.0, c)
    problem = denoising((3, 4), h + fn.Box(0, 1) if case == "bounds" else h, blocks=2 if case == "blocks" else None)
    assert run(problem, 300, sampling="adaptive").converged


def test_gradcheck_vmap_and_an_empty_batch():
    image, weight = normal((2, 3, 4), (3, 4))
    layer = layers.TVLayer(epochs=6, schedule=schedules.Learned(6, draws=True))
    inputs = image.requires_grad_(), (weight.abs() / 3).requires_grad_()
    assert torch.autograd.gradcheck(layer, inputs, fast_mode=True)
    torch.testing.assert_close(torch.func.vmap(layer.eval(), (0, None))(*inputs), layer(*inputs))
    assert layer(image[:0], 0.1).shape == (0, 3, 4)


def test_nothing_is_read_from_the_device():
    assert_stays_on_the_device(lambda: layers.TVLayer(epochs=5, sampling="adaptive")(blank(2, 3, 4), 0.1))


def test_a_schedule_trains_in_the_metric_and_solve_takes_it():
    (c,) = normal((4, 64))
    problem, schedule = denoising((8, 8), fn.SquaredL2(center=0.3 * c)), schedules.Learned(6, draws=True)
    losses = rpd.train_schedule(schedule, problem, steps=8, generator=seeded())["loss"]
    assert losses[-1] < losses[0] - math.log(2)
    for backend in ("auto", "numba"):
        assert rpd.solve(problem, schedule=schedule, backend=backend).converged.all()
