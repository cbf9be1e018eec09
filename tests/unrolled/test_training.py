import functools
import itertools
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_rpd as rpd
from experiments.learned_steps import methods
from experiments.learned_steps.__main__ import main
from experiments.learned_steps.families import MAIN_FAMILIES
from experiments.learned_steps.reference import Reference
from torch_rpd import functions as fn
from torch_rpd.schedules import Blockwise, Learned

DICTIONARY = torch.randn(20, 40, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) / 20**0.5


def lasso(seed, A=DICTIONARY, items=8):
    signals = torch.randn(items, 20, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    return rpd.Problem(A, fn.SquaredL2(center=signals), fn.L1(0.4), blocks=4)


def stream():
    return map(lasso, itertools.count(1))


def train(schedule, problems, **options):
    return rpd.train_schedule(schedule, problems, generator=torch.Generator().manual_seed(0), **options)


@functools.cache
def unseen():
    problem = lasso(1000, items=32)
    return problem, rpd.solve(problem, tol=1e-9).objective


def unseen_suboptimality(schedule):
    problem, optimum = unseen()
    return (rpd.RPDLayer(10, schedule=schedule).eval()(problem).objective - optimum).mean().item()


def flat(schedule):
    return torch.nn.utils.parameters_to_vector(schedule.parameters())


@pytest.mark.parametrize("safe, gain", [(True, 1.5), (False, 5)])
def test_training_beats_every_constant_balance_on_unseen_problems(safe, gain):
    schedule = Learned(10, safe=safe)
    train(schedule, stream(), steps=60)
    best_constant = min(unseen_suboptimality(Blockwise(2 ** (power / 2))) for power in range(-5, 3))
    assert unseen_suboptimality(schedule) < best_constant / gain


def test_a_plain_adam_loop_trains_a_schedule():
    torch.manual_seed(0)
    layer = rpd.RPDLayer(10, schedule=Learned(10, safe=False))
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.05)
    for problem in itertools.islice(stream(), 40):
        optimizer.zero_grad()
        layer(problem).objective.mean().backward()
        optimizer.step()
    assert unseen_suboptimality(layer.schedule) < unseen_suboptimality(Blockwise()) / 3


@pytest.mark.parametrize(
    "settings, options",
    [({}, {"loss": "gap"}), ({}, {"truncate": 4}), ({"conditioned": True}, {}), ({"safe": False}, {"truncate": 3})],
)
def test_each_way_to_train_lowers_the_validation_loss(settings, options):
    torch.manual_seed(0)
    history = train(Learned(8, **settings), stream(), steps=15, validation=lasso(0), **options)
    assert len(history["loss"]) == 15 and history["validation"][1] < history["validation"][0] - 0.1


def test_the_gap_loss_is_the_logarithm_of_the_mean_relative_gap():
    problem = rpd.Problem(DICTIONARY, lasso(0).f, fn.SquaredL2(), blocks=1)
    solution, history = rpd.RPDLayer(4)(problem), train(Learned(4), problem, steps=1, loss="gap")
    assert history["loss"] == pytest.approx([(solution.gap / solution.objective).mean().log().item()])


def test_truncation_leaves_the_forward_run_as_it_is():
    losses = [train(Learned(7, averaging=True), lasso(1), steps=1, truncate=length)["loss"] for length in (None, 3)]
    assert losses[0] == pytest.approx(losses[1])


def test_validation_keeps_the_best_parameters_when_training_goes_wrong():
    schedule = Learned(8, safe=False)
    history = train(schedule, stream(), steps=4, lr=30.0, every=2, validation=[lasso(0), lasso(100)])
    assert history["validation"][0] < min(history["validation"][1:]) and not flat(schedule).any()


def test_an_interrupted_run_resumes_to_the_same_result(tmp_path):
    def interrupted():
        yield from itertools.islice(stream(), 5)
        raise KeyboardInterrupt

    options = {"steps": 7, "every": 2, "validation": lasso(0)}
    whole, resumed, path = Learned(5), Learned(5), tmp_path / "new" / "run.pt"
    expected = train(whole, stream(), **options)
    with pytest.raises(KeyboardInterrupt):
        train(Learned(5), interrupted(), checkpoint=path, **options)
    assert len(torch.load(path, weights_only=True)["record"]["loss"]) == 4
    assert rpd.train_schedule(resumed, stream(), checkpoint=path, **options) == expected
    assert torch.equal(flat(resumed), flat(whole))


def test_another_file_is_not_taken_for_a_checkpoint_or_overwritten(tmp_path):
    torch.save({"mine": 1}, tmp_path / "model.pt")
    with pytest.raises(ValueError, match="give another path"):
        train(Learned(2), stream(), checkpoint=tmp_path / "model.pt")
    assert torch.load(tmp_path / "model.pt") == {"mine": 1}


@pytest.mark.parametrize("validation", [None, lasso(0)])
def test_tensorboard_gets_the_loss_the_error_by_epoch_and_the_schedule(tmp_path, capsys, validation):
    schedule = Learned(5)
    history = train(schedule, stream(), steps=3, validation=validation, tensorboard=tmp_path, progress=True)
    events = EventAccumulator(str(tmp_path)).Reload()
    logged = {tag: [event.value for event in events.Scalars(tag)] for tag in events.Tags()["scalars"]}
    assert logged["loss/training"] == pytest.approx(history["loss"])
    assert logged.get("loss/validation", []) == pytest.approx(history["validation"])
    assert logged["balance/step_3"] == pytest.approx(schedule.factors()["balance"].tolist())
    errors = logged["log10_error_by_epoch/step_0"]
    assert len(errors) == 5 and errors[-1] < errors[0]
    before, after = (EventAccumulator(str(tmp_path / f"step_{step}")).Reload() for step in (0, 3))
    assert [event.value for event in after.Scalars("all_checks/balance")] == logged["balance/step_3"]
    assert [event.value for event in before.Scalars("all_checks/log10_error_by_epoch")] == errors
    assert "3/3" in capsys.readouterr().err


def test_the_problems_tensors_get_no_gradient_and_grad_mode_does_not_matter():
    A, schedule = DICTIONARY.clone().requires_grad_(), Learned(3)
    with torch.no_grad():
        train(schedule, [lasso(1, A)], steps=2)
    assert A.grad is None and flat(schedule).any()


def test_steps_whose_gradient_is_not_finite_are_skipped_with_a_warning():
    schedule = Learned(3)
    schedule.log_balance.register_hook(lambda grad: grad * math.inf)
    with pytest.warns(rpd.AccuracyWarning, match="2 of 2 training steps were skipped"):
        history = train(schedule, stream(), steps=2)
    assert all(map(math.isnan, history["loss"])) and not flat(schedule).any()


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"schedule": Blockwise()}, TypeError, "schedule must be"),
        ({"schedule": Learned(2).requires_grad_(False)}, ValueError, "requires_grad_"),
        ({"problems": 3}, TypeError, "problems must be"),
        ({"problems": [DICTIONARY]}, TypeError, "problems must yield"),
        ({"problems": []}, ValueError, "problems is empty"),
        ({"validation": []}, ValueError, "validation is empty"),
        ({"loss": "kkt"}, ValueError, "loss"),
        ({"lr": 0}, ValueError, "lr"),
        ({"truncate": 0}, ValueError, "truncate"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        rpd.train_schedule(**{"schedule": Learned(2), "problems": lasso(1)} | options)


@pytest.mark.parametrize("name", MAIN_FAMILIES)
def test_the_experiment_measures_the_problem_that_it_trains_on(name):
    reference = Reference(MAIN_FAMILIES[name](np.random.default_rng(0), 2, "unseen"))
    assert reference.suboptimality(rpd.solve(reference.batch.problem(), tol=1e-9).x).max() < 1e-6
    assert 0 < methods.fista(reference, 300) < methods.fista(reference, 10) / 10


def test_quick_experiment_writes_its_tables_and_plot(tmp_path):
    main(["--quick", "--families", "lasso", "--output", str(tmp_path)])
    rows = (tmp_path / "suboptimality.md").read_text().splitlines()[2:]
    errors = [float(cell.split()[0]) for row in rows for cell in row.split("|")[3:-1]]
    assert len(rows) == 1 and all(0 < error < math.inf for error in errors)
    assert {"learned_gap.png", "mixed.md", "seeds.md"} <= {path.name for path in tmp_path.iterdir()}


def test_a_checkpoint_stored_in_format_1_resumes(tmp_path):
    """It was saved after 4 steps on this problem."""
    path = shutil.copy(Path(__file__).parents[1] / "fixtures/training_format_1.pt", tmp_path / "saved.pt")
    stored, schedule = torch.load(path, weights_only=True), Learned(3)
    problem = rpd.Problem(torch.arange(12.0).view(3, 4).sin(), fn.SquaredL2(center=1.0), fn.L1(0.1))
    assert rpd.train_schedule(schedule, problem, steps=4, checkpoint=path)["loss"] == stored["record"]["loss"]
    assert torch.equal(schedule.log_balance, stored["schedule"]["log_balance"]) and schedule.log_balance.any()
    losses = rpd.train_schedule(schedule, problem, steps=6, checkpoint=path)["loss"]
    assert len(losses) == 6 and losses[:4] == stored["record"]["loss"]
