"""Callbacks, and what reaches TensorBoard."""

import pytest
import torch
from function_cases import UserL1
from layer_helpers import BACKENDS, lasso, normal, outcome, run
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close
from torch.utils.tensorboard import SummaryWriter

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd import schedules
from torch_rpd._unrolled import run as unrolling


def logged(folder):
    """{tag: {step: value}}, as TensorBoard reads it."""
    events = EventAccumulator(str(folder)).Reload()
    return {tag: {event.step: event.value for event in events.Scalars(tag)} for tag in events.Tags()["scalars"]}


@pytest.mark.parametrize("every", [None, 1, 3])
@pytest.mark.parametrize(
    ("backend", "output", "penalty"), [("auto", "last", fn.L1), ("torch", "average", fn.L1), ("auto", "last", UserL1)]
)
def test_logging_changes_no_result_gradient_or_random_state(backend, output, penalty, every, device, tmp_path):
    inputs = A, b = normal((4, 3), (2, 4), device=device, grad=True)
    layer = rpd.RPDLayer(steps=7, schedule=schedules.Learned(2), backend=backend, output=output).to(device)

    def result(callback):
        torch.manual_seed(0)
        solution = layer(rpd.Problem(A, fn.SquaredL2(center=b), penalty(0.1)), callback=callback)
        return *outcome(solution, [*inputs, *layer.parameters()]), torch.rand(1)

    with rpd.TensorBoardLogger(tmp_path, every) as logger:
        assert_close(result(logger), result(None), rtol=0, atol=0)


@pytest.mark.parametrize(("backend", "output"), [*[(backend, "last") for backend in BACKENDS], ("torch", "average")])
def test_a_callback_sees_what_a_shorter_run_would_return(backend, output, monkeypatch):
    monkeypatch.setattr(unrolling, "_CHUNK", 8)
    problem, seen = lasso(*normal((4, 3), (2, 4), grad=True)), []
    schedule = schedules.Learned(5)
    torch.nn.init.normal_(schedule.log_balance, generator=torch.Generator().manual_seed(0))
    options = {"backend": backend, "output": output, "schedule": schedule}
    run(problem, None, steps=18, callback=seen.append, **options)
    assert [(progress.step, progress.epoch) for progress in seen] == [(4, 1), (8, 2), (12, 3), (16, 4), (18, 4.5)]
    for progress in seen:
        assert_close(progress.solution.x, run(problem, None, steps=progress.step, **options).x)
        assert not any(v.requires_grad for v in (progress.solution.gap, progress.tau, progress.eta, progress.balance))


def test_the_log_holds_the_mean_of_each_figure_at_each_step(tmp_path):
    A, b = normal((4, 3), (2, 4))
    logger = rpd.TensorBoardLogger(tmp_path, every=1, extra={"size": lambda progress: progress.solution.x.norm(dim=-1)})
    solution = run(lasso(A, b), 2, schedule=schedules.Blockwise(0.5), callback=logger)
    log = logged(tmp_path)
    logger.close()
    errors = torch.maximum(relative_gap := solution._certificate().relative_gap, solution.residual)
    by_epoch = {tag: log.pop(f"by_epoch/{tag}") for tag in ("relative_gap", "error", "worst_error")}
    assert all(list(values) == [1, 2] for values in by_epoch.values())
    assert by_epoch["error"][2] == pytest.approx(errors.mean().item())
    expected = {
        "rpd/relative_gap": relative_gap,
        "rpd/worst_error": errors.max(),
        "rpd/gap": solution.gap,
        "rpd/primal_objective": solution.objective,
        "rpd/dual_objective": solution.objective - solution.gap,
        "rpd/residual": solution.residual,
        "steps/tau": A.square().sum(1) / 0.5,
        "steps/eta": torch.tensor(4 * 0.5),
        "steps/balance": torch.tensor(0.5),
        "size": solution.x.norm(dim=-1),
    }
    assert {tag: list(values) for tag, values in log.items()} == dict.fromkeys(expected, list(range(1, 9)))
    assert {tag: log[tag][8] for tag in log} == pytest.approx({tag: v.mean().item() for tag, v in expected.items()})


def test_runs_follow_one_another_on_a_given_writer(tmp_path):
    problem = lasso(*normal((4, 3), (4,)))
    with SummaryWriter(tmp_path) as writer:
        logger = rpd.TensorBoardLogger(writer, every=5)
        for steps in (3, 7, 7):
            run(problem, None, steps=steps, callback=logger)
    assert list(logged(tmp_path)["rpd/gap"]) == [3, 8, 10, 15, 17]


def test_a_layer_and_the_solver_share_the_axis_of_epochs(tmp_path):
    problem = lasso(*normal((40, 30), (40,)))
    with rpd.TensorBoardLogger(tmp_path) as logger:
        run(problem, 3, callback=logger)
        solution = rpd.solve(problem, callback=logger)
    epochs = list(logged(tmp_path)["by_epoch/error"])
    assert epochs[:3] == [1, 2, 3] and epochs[-1] == 3 + int(solution.epochs)


def test_bad_arguments_are_refused_by_name(tmp_path):
    with pytest.raises(TypeError, match="log_dir_or_writer must be a folder or a SummaryWriter"):
        rpd.TensorBoardLogger(None)
    with pytest.raises(ValueError, match="every must be at least 1"):
        rpd.TensorBoardLogger(tmp_path, every=0)
