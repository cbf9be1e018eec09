"""`Learned(draws=True)`: its gradient, its guard, its training and its stored format."""

import itertools

import pytest
import torch
from layer_helpers import BACKENDS, normal, projection, seeded
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_rpd as rpd
from tests.schedules.test_learned import EVERYTHING, FIXTURES, lasso, randomized, run
from torch_rpd import functions as fn
from torch_rpd import operators
from torch_rpd.schedules import Blockwise, Learned, broken_conditions


def halfspaces(seed=0, items=8, blocks=None):
    G, h, c = normal((items, 40, 20), (items, 40), (items, 20), seed=seed)
    return projection(G, 2 * h.abs(), 2 * c, blocks=blocks)


def train(schedule, problems, **options):
    return rpd.train_schedule(schedule, problems, generator=seeded(), **options)


@pytest.mark.parametrize("backend", BACKENDS)
def test_gradcheck_of_every_parameter(backend):
    schedule = randomized(Learned(4, **EVERYTHING | {"blocks": 20}, draws=True), 0.2)
    layer, problem = rpd.RPDLayer(4, schedule=schedule, backend=backend).eval(), halfspaces(items=2, blocks=20)
    names, values = zip(*layer.named_parameters())

    def x(*values):
        return torch.func.functional_call(layer, dict(zip(names, values)), problem).x

    assert all(grad.any() for grad in torch.autograd.grad(x(*values).square().sum(), values))
    assert torch.autograd.gradcheck(x, values, fast_mode=True)


def test_only_the_item_that_diverges_falls_back_to_safe_steps():
    """A slack of 0.4 diverges where the block's norm is attained at the solution, and helps where it is not."""
    A, b = torch.tensor([[1.0, 0.0], [0.0, 0.3]]).double(), torch.tensor([[1.0, 1.0], [0.0, 1.0]]).double()
    problem, found = rpd.Problem(A, fn.SquaredL2(center=b), fn.L1(0.01), blocks=1), []
    for draws in (False, True):
        schedule = Learned(100, safe=False, draws=draws)
        schedule.log_slack.data.fill_(-10.0)
        found.append(run(schedule, problem))
    assert found[0].x[0].norm() > 1e6 and found[1].gap[0] < 2 * run(Blockwise(), problem, 90).gap[0] + 1e-12
    torch.testing.assert_close(found[1].x[1], found[0].x[1])


@pytest.mark.parametrize("size", [1.0, 10.0, torch.nan])
def test_no_parameters_make_a_run_blow_up(size):
    problem, schedule = lasso(blocks=12), randomized(Learned(12, **EVERYTHING | {"blocks": 12}, draws=True), size)
    at_zero = problem.f(torch.zeros(12).double())
    assert (run(schedule, problem).objective < 3 * at_zero).all()


def test_training_gains_far_more_than_without_draws_and_moves_the_rule():
    schedule, unseen = Learned(10, draws=True), halfspaces(1000, 32)
    before = run(schedule, unseen).gap.mean()
    train(schedule, map(halfspaces, itertools.count()), steps=32, loss="gap")
    assert schedule.draw_rule.all() and schedule.momentum.any()
    assert run(schedule, unseen).gap.mean() < min(before / 2, run(Blockwise(), unseen, 10).gap.mean() / 10)


def test_a_resumed_and_truncated_training_on_an_operator_ends_as_an_uninterrupted_one(tmp_path):
    A, b = normal((6, 4), (2, 6))
    operator = operators.Custom(lambda x: x @ A.T, lambda y: y @ A, (6, 4))
    problem, whole, resumed = (
        rpd.Problem(operator, fn.L1(center=b), fn.SquaredL2()),
        *[Learned(3, draws=True) for _ in "ab"],
    )
    options = {"steps": 4, "every": 2, "truncate": 2, "loss": "gap"}
    train(whole, problem, **options)
    with pytest.raises(ValueError, match="ran out"):
        train(resumed, iter([problem] * 2), checkpoint=tmp_path / "saved.pt", **options)
    train(resumed := Learned(3, draws=True), problem, checkpoint=tmp_path / "saved.pt", **options)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict())


def test_tensorboard_gets_the_shares_and_the_rule(tmp_path):
    schedule, problem = Learned(6, draws=True), halfspaces()
    train(schedule, problem, steps=1, tensorboard=tmp_path / "training")
    with rpd.TensorBoardLogger(tmp_path / "run") as logger:
        rpd.RPDLayer(6, schedule=schedule).eval()(problem, callback=logger)

    def logged(folder, tag):
        return [event.value for event in EventAccumulator(str(tmp_path / folder)).Reload().Scalars(tag)]

    shares = logged("training", "share/step_1")
    assert shares == pytest.approx(logged("run", "draws/share")) and shares[0] == 1 and shares[-1] < 0.6
    assert logged("training", "fallen_back/step_1") == [0] * 6
    assert logged("training", "momentum/step_1") == pytest.approx(schedule.factors()["momentum"].tolist())


def test_a_starting_point_trains_through_start():
    G, h, c = normal((40, 20), 40, 20)
    problem, y = projection(G, h.abs(), 2 * c), torch.zeros(40, dtype=torch.float64, requires_grad=True)
    layer, optimizer, gaps = rpd.RPDLayer(2, schedule=Learned(2, draws=True)).eval(), torch.optim.Adam([y], 0.03), []
    for _ in range(30):
        optimizer.zero_grad()
        gaps.append((layer(problem, start=(2 * c - y @ G, y)).x - rpd.solve(problem).x).norm())
        gaps[-1].backward()
        optimizer.step()
    assert gaps[-1] < gaps[0] / 3


def test_broken_conditions_knows_the_block_norm_condition():
    schedule = Learned(3, safe=False, extrapolation=True, draws=True)
    assert broken_conditions(schedule, lasso(), 12, theorem="block norm") == {}
    schedule.log_slack.data[1], schedule.log_extrapolation.data[2], schedule.momentum.data[1] = -0.1, 0.1, 0.1
    found = broken_conditions(schedule, lasso(), 12, theorem="block norm")
    assert found == {"block norm": 5, "extrapolation": 9, "momentum": 5}


def test_solve_certifies_after_a_schedule_with_draws():
    assert rpd.solve(halfspaces(), schedule=randomized(Learned(5, draws=True), 3.0)).converged.all()


def stored_case():
    A = torch.arange(1.0, 121, dtype=torch.float64).square().sin().view(24, 5)
    return Learned(6, safe=False, per_epoch=2, averaging=True, draws=True), projection(A, 0.5, 4 * A[:3])


def test_a_schedule_stored_in_format_2_still_takes_the_same_steps():
    """The fixture holds a state_dict and the x that it gave when it was written. Never write it again."""
    stored, (schedule, problem) = torch.load(FIXTURES / "learned_format_2.pt", weights_only=True), stored_case()
    schedule.load_state_dict(stored["state_dict"])
    torch.testing.assert_close(run(schedule, problem).x, stored["x"])


@pytest.mark.parametrize("draws", [False, True])
def test_loading_with_the_other_draws_names_the_right_one(draws):
    with pytest.raises(ValueError, match=f"pass draws={draws}"):
        Learned(4, draws=not draws).load_state_dict(Learned(4, draws=draws).state_dict())
