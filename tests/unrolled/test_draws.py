"""Adaptive draws: the order, the back ends, the gradient, and what they gain at equal steps."""

import pytest
import scipy.sparse
import torch
from function_cases import UserL1
from layer_helpers import BACKENDS, lasso, normal, outcome, projection, run, score
from references import reference_solution
from versions import needs_recent_torch

import torch_rpd as rpd
from tests.kernels.test_devices import assert_stays_on_the_device, blank
from tests.unrolled.test_layer_memory import bytes_saved_for_backward
from torch_rpd import functions as fn
from torch_rpd import layers, operators, schedules
from torch_rpd._kernels.sweeps import blocks_drawn


def adaptive(problem, epochs=4, **options):
    return run(problem, epochs, sampling="adaptive", **options)


def polyhedron(items=3, m=14, n=4, grad=False):
    G, h, c = normal((items, m, n), (items, m), (items, n))
    return [v.requires_grad_(grad) for v in (G, h.abs(), 3 * c)]


@pytest.mark.parametrize("reshuffled", [0, 1])
@pytest.mark.parametrize("moving, length", [(0, 1), (4, 6), (9, 10), (12, 12)])
def test_a_sweep_visits_each_moving_block_once_and_the_others_in_turn(moving, length, reshuffled):
    members = torch.arange(12).flip(0)
    sets = torch.cat([members, torch.tensor([moving, length, reshuffled])])
    sweeps = blocks_drawn(sets, torch.arange(24 * length)).view(24, length)
    counts = torch.nn.functional.one_hot(sweeps, 12).sum(1)[:, members]
    assert counts.max() == 1 and counts[:, :moving].all()
    assert (counts.sum(0)[moving:] == 24 * (length - moving) // max(12 - moving, 1)).all()


PROBLEMS = {
    "projection": projection,
    "uneven blocks": lambda G, h, c: projection(G, h, c, blocks=[1, 3, 1, 2, 1, 1, 2, 3]),
    "shared sparse": lambda G, h, c: projection(scipy.sparse.csr_array(G[0].detach().relu().numpy()), h, c),
    "pinball and l1": lambda G, h, c: rpd.Problem(G, fn.Pinball(h, 0.3), fn.L1(0.5) + fn.Linear(c / 9)),
    "groups and a ball": lambda G, h, c: rpd.Problem(G, fn.GroupL2(h[:, :7], group_size=2), fn.Ball(1.0, c)),
}


@pytest.mark.parametrize("case", PROBLEMS)
def test_numba_takes_the_steps_of_torch(case):
    inputs, output = polyhedron(grad=True), "average" if case == "projection" else "last"
    found = [adaptive(PROBLEMS[case](*inputs), 10, backend=backend, output=output) for backend in BACKENDS]
    torch.testing.assert_close(*[outcome(solution, inputs) for solution in found])


def test_a_users_function_takes_the_steps_of_the_built_in_one():
    G, h, c = inputs = polyhedron(grad=True)
    problems = [rpd.Problem(G, fn.Box(upper=h - 1), g, blocks=14) for g in (fn.L1(0.1), UserL1(0.1))]
    found = [adaptive(problem, schedule=schedules.Blockwise(1.0)) for problem in problems]
    torch.testing.assert_close(*[outcome(solution, inputs) for solution in found])


def test_the_steps_are_as_many_and_meet_the_condition_of_their_sweep():
    (G, h, c), seen = polyhedron(), []

    def record(progress):
        seen.append(progress)

    record.every = 1
    solution = adaptive(projection(G, h, c), 10, callback=record)
    assert torch.equal(solution.x, adaptive(projection(G, h, c), 10).x) and len(seen) == 140
    torch.testing.assert_close(seen[-1].solution.x, solution.x)
    for before, after in zip(seen, seen[1:]):
        assert (before.solution.y != after.solution.y).sum(-1).max() <= 1
        torch.testing.assert_close(after.eta[:, None] * after.tau, 14 * after.share[:, None] * G.square().sum(-1))
    assert (seen[0].share == 1).all() and seen[-1].share.max() < 0.6


def test_items_draw_apart():
    inputs = polyhedron()
    torch.testing.assert_close(adaptive(projection(*inputs)).x[1], adaptive(projection(*[v[1] for v in inputs])).x)


def test_gradcheck():
    inputs = polyhedron(2, 8, 3, grad=True)
    assert torch.autograd.gradcheck(lambda *inputs: adaptive(projection(*inputs), 6).x, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda *inputs: adaptive(projection(*inputs), 2).x, inputs, fast_mode=True)


@pytest.mark.parametrize("transform", ["vmap", pytest.param("compile", marks=needs_recent_torch)])
def test_transforms_give_the_eager_gradient(transform):
    inputs, layer = polyhedron(grad=True), rpd.RPDLayer(2, sampling="adaptive").eval()

    def loss(*inputs):
        return score(layer(projection(*inputs)))

    if transform == "vmap":
        found = torch.func.vmap(torch.func.grad(loss, (0, 1, 2)))(*inputs)
    else:
        found = torch.autograd.grad(torch.compile(loss, fullgraph=True, backend="eager")(*inputs), inputs)
    torch.testing.assert_close(found, torch.autograd.grad(loss(*inputs), inputs))


def test_a_long_run_has_the_solutions_gradient():
    inputs = polyhedron(grad=True)
    exact = rpd.solve(projection(*inputs), tol=1e-10)
    torch.testing.assert_close(outcome(adaptive(projection(*inputs), 400), inputs), outcome(exact, inputs))


def test_memory_grows_no_faster_than_the_root_of_the_steps():
    problem = projection(*polyhedron(8, 40, 20, grad=True))
    short, long = (bytes_saved_for_backward(problem, epochs=count, sampling="adaptive") for count in (50, 800))
    assert long < 4 * short


@pytest.mark.parametrize("draws", [False, True])
def test_nothing_is_read_from_the_device(draws):
    schedule = schedules.Learned(4, draws=True, blocks=2, averaging=True) if draws else None
    layer = rpd.RPDLayer(5, schedule=schedule, sampling="adaptive").to("meta")
    assert_stays_on_the_device(lambda: layer(projection(blank(3, 4, 2), blank(4), blank(2), blocks=2)).x)


HARD = {
    "linear program": lambda A, b, c: rpd.Problem(A, fn.Box(upper=b.abs()), fn.Linear(c) + fn.Box(-1, 1)),
    "least deviations": lambda A, b, c: rpd.Problem(A, fn.L1(center=b)),
    "sparse svm": lambda A, b, c: rpd.Problem(A, fn.Hinge(b.sign()), fn.L1(0.5)),
    "lasso": lambda A, b, c: lasso(A, b, blocks=3),
}


@pytest.mark.parametrize("case", HARD)
def test_it_converges_without_strong_convexity(case):
    for seed in range(4):
        problem = HARD[case](*normal((30, 8), 30, 8, seed=seed))
        solution = adaptive(problem, 3000)
        assert solution.residual < 1e-5
        assert solution.objective.item() == pytest.approx(reference_solution(problem).objective, rel=1e-5)


def test_a_tall_projection_needs_under_half_the_epochs():
    G, h, c = polyhedron(16, 100, 50)
    inputs, exact = (c, G, h), layers.ProjectionLayer(tol=1e-10)(c, G, h)
    found = [layers.ProjectionLayer(epochs=30, sampling="adaptive"), layers.ProjectionLayer(epochs=60)]
    ours, shuffled = ((layer.eval()(*inputs) - exact).norm() for layer in found)
    assert ours < shuffled


def test_problems_with_no_rows_no_items_or_an_operator_run():
    G, h, c = polyhedron()
    torch.testing.assert_close(adaptive(projection(G[:, :0], h[:, :0], c)).x, c)
    assert adaptive(projection(G[:0], h[:0], c[:0])).x.shape == (0, 4)
    problem = rpd.Problem(operators.FiniteDifferences(4), fn.L1(0.3), fn.SquaredL2(center=c))
    assert adaptive(problem, 200).converged.all()


def test_sampling_needs_epochs_in_a_ready_made_layer():
    with pytest.raises(ValueError, match="give epochs"):
        layers.SVMLayer(sampling="adaptive")
