"""How a run of `solve` starts, is watched and ends."""

import re
import signal
import threading
import time

import pytest
import torch
from layer_helpers import BACKENDS, lasso, normal, projection, seeded
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd import schedules
from torch_rpd._problem.measure import certify

on_each_backend = pytest.mark.parametrize("backend", BACKENDS)


def easy(shift=0.0):
    A, b, change = normal((12, 8), (12,), (12,))
    return lasso(A, b + shift * change, blocks=3)


def endless():
    """Least absolute deviations with a condition number of 1e8, which no scaling mends."""
    left, right, b = normal((400, 200), (200, 200), (400,))
    return rpd.Problem(left * torch.logspace(0, -8, 200, dtype=b.dtype) @ right, fn.L1(center=b))


@on_each_backend
def test_out_of_epochs_gives_the_best_point_and_can_go_on(backend):
    with pytest.warns(rpd.AccuracyWarning, match=r"max_epochs.*best point.*tol=1e-09.*start=solution") as caught:
        solution = rpd.solve(easy(), tol=1e-9, max_epochs=10, backend=backend)
    assert [warning.filename for warning in caught] == [__file__]
    assert solution.status == "max_epochs" and not solution.converged and 0 < solution.epochs <= 10
    assert solution.objective < easy().f(torch.zeros_like(solution.y))
    assert rpd.solve(easy(), tol=1e-9, start=solution, backend=backend).converged


@on_each_backend
def test_out_of_time_ends_promptly_with_a_true_certificate(backend):
    problem = endless()
    rpd.solve(easy(), backend=backend)  # compiles
    began = time.process_time()
    with pytest.warns(rpd.AccuracyWarning, match="max_time.*best point"):
        solution = rpd.solve(problem, tol=1e-10, max_time=0.1, backend=backend)
    assert time.process_time() - began < 1.1 and solution.status == "max_time"
    assert_close(solution.gap, certify(problem._lower(), solution.x, solution.y).gap)


@on_each_backend
def test_a_tolerance_beyond_float32_ends_promptly_and_says_so(backend):
    problem = lasso(*[v.float() for v in normal((12, 8), (12,))], blocks=3)
    with pytest.warns(rpd.AccuracyWarning, match="tol=1e-12 is out of reach in torch.float32.*use float64"):
        solution = rpd.solve(problem, tol=1e-12, backend=backend)
    assert solution.status == "precision_limit" and solution.epochs < 2_000
    assert solution.gap < 1e-5 * solution.objective


def test_a_tolerance_beyond_float64_says_so():
    with pytest.warns(rpd.AccuracyWarning, match=r"out of reach in torch.float64.*Raise tol$"):
        solution = rpd.solve(lasso(*normal((20, 60, 30), (60,))), tol=1e-30)
    # Rounding may also close the gap entirely.
    assert set(solution.status) <= {"precision_limit", "converged"} and solution.epochs.max() < 5_000


def with_one_bad_item(kind):
    """Problems min <c, x> + curvature/2·‖x‖² subject to Gx ≤ h, and their tensors. Item 1 is the bad one."""
    G, h, c = normal((3, 4, 3), (3, 4), (3, 3))
    h, curvature = h.abs(), torch.ones(3, 1, dtype=G.dtype)
    if kind == "infeasible":
        G[1, 1], h[1, :2] = -G[1, 0], -1
    elif kind == "unbounded":
        G[1, :, 0], c[1, 0], curvature[1] = -G[1, :, 0].abs(), -1, 0
    else:
        G[1, 2, 1] = torch.nan
    return G, h, c, curvature


@on_each_backend
@pytest.mark.parametrize(
    ("status", "message"),
    [
        ("infeasible", r"infeasible in batch items \[1\].*Check the bounds"),
        ("unbounded", r"unbounded in batch items \[1\].*Add bounds"),
        ("numerical_failure", r"A has NaN or infinity in batch items \[1\]"),
    ],
)
def test_one_bad_item_is_flagged_and_the_others_keep_values_and_gradients(status, message, backend):
    def outcome(tensors, good):
        G, h, c, curvature = inputs = [v.clone().requires_grad_() for v in tensors]
        problem = rpd.Problem(G, fn.Box(upper=h), fn.Linear(c) + fn.SquaredL2(curvature))
        solution = rpd.solve(problem, tol=1e-9, max_epochs=3_000, backend=backend)
        gradients = torch.autograd.grad(solution.x[good].sin().sum(), inputs)
        return solution, [v[good] for v in (solution.x, solution.objective, *gradients)]

    tensors = with_one_bad_item(status)
    with pytest.warns(rpd.AccuracyWarning) as caught:
        solution, found = outcome(tensors, [0, 2])
    assert re.search(message, str(caught[0].message))
    assert solution.status == ["converged", status, "converged"] and solution.converged.tolist() == [True, False, True]
    assert_close(found, outcome([v[[0, 2]] for v in tensors], [0, 1])[1], rtol=0, atol=1e-6)


@on_each_backend
def test_overflow_is_a_numerical_failure(backend):
    A, b = normal((5, 3), (5,))
    with pytest.warns(rpd.AccuracyWarning, match="NaN or overflow.*Scale the data"):
        solution = rpd.solve(lasso(A, 1e200 * b), backend=backend)
    assert solution.status == "numerical_failure"


@on_each_backend
def test_a_feasible_set_far_away_is_not_called_infeasible(backend):
    G = torch.tensor([[1.0, -1e-2], [-1.0, -1e-2]], dtype=torch.float64)
    solution = rpd.solve(projection(G, -G.new_ones(2), G.new_zeros(2)), tol=1e-6, backend=backend)
    assert_close(solution.x, G.new_tensor([0.0, 100.0]), rtol=0, atol=1e-2)


@on_each_backend
def test_a_warm_start_saves_epochs(backend):
    first = rpd.solve(easy(), tol=1e-8, backend=backend)
    again = rpd.solve(easy(), tol=1e-7, start=first, backend=backend)
    assert again.epochs == 0
    assert_close((again.x, again.y), (first.x, first.y))
    cold, warm = [rpd.solve(easy(1e-4), tol=1e-6, start=start, backend=backend) for start in (None, first)]
    assert warm.epochs < cold.epochs
    assert_close(warm.objective, cold.objective, rtol=2e-6, atol=0)


@on_each_backend
def test_any_start_leads_to_the_solution_and_is_not_changed(backend):
    x, y = normal((8,), (12,), seed=1)
    x, y, expected = 100 * x, 100 * y, rpd.solve(easy(), tol=1e-10)
    kept = x.clone(), y.clone()
    of_another_matrix = rpd.solve(lasso(*normal((12, 8), (12,), seed=2)))
    for start in ((x, y), (x, None), (None, y), of_another_matrix):
        assert_close(rpd.solve(easy(), tol=1e-8, start=start, backend=backend).x, expected.x, rtol=0, atol=1e-3)
    assert_close((x, y), kept, rtol=0, atol=0)


@pytest.mark.parametrize("balance", [1.0, 1e-9])
def test_a_schedule_good_or_bad_only_takes_the_first_epochs(balance):
    schedule = schedules.Learned(5)
    torch.nn.init.constant_(schedule.log_balance, torch.tensor(balance).log().item())
    solution = rpd.solve(easy(), tol=1e-8, schedule=schedule)
    assert solution.epochs > 5
    assert_close(solution.objective, rpd.solve(easy(), tol=1e-8).objective, rtol=2e-8, atol=0)


@on_each_backend
def test_only_a_generator_makes_runs_differ(backend):
    state = torch.get_rng_state()
    generators = None, None, seeded(1), seeded(1), seeded(2)
    plain, plain_again, one, one_again, two = [rpd.solve(easy(), generator=g, backend=backend).x for g in generators]
    assert plain.equal(plain_again) and one.equal(one_again) and not one.equal(two)
    assert torch.get_rng_state().equal(state)


@on_each_backend
def test_a_callback_sees_each_check_and_changes_nothing(backend):
    A, b = normal((12, 8), (2, 12))
    problem, seen = lasso(A, b, blocks=3), []
    solution = rpd.solve(problem, tol=1e-8, callback=seen.append, backend=backend)
    assert_close(solution.x, rpd.solve(problem, tol=1e-8, backend=backend).x, rtol=0, atol=0)
    steps = [progress.step for progress in seen]
    assert len(steps) > 2 and steps == sorted(set(steps))
    for progress in seen:
        point = progress.solution
        assert_close(point.gap, certify(problem._lower(), point.x, point.y).gap)
        assert (progress.tau.shape, progress.eta.shape, progress.balance.shape) == ((2, 12), (2,), (2,))
    assert not seen[0].solution.converged.any() and seen[-1].solution.converged.all()
    assert_close(seen[-1].solution.x, solution.x)


@on_each_backend
def test_an_error_in_a_callback_reaches_the_caller(backend):
    def fail(progress):
        raise LookupError("enough")

    with pytest.raises(LookupError, match="enough"):
        rpd.solve(easy(), callback=fail, backend=backend)
    assert torch.is_grad_enabled()


@on_each_backend
def test_tensorboard_gets_the_gap_of_successive_runs(backend, tmp_path):
    with rpd.TensorBoardLogger(tmp_path) as logger:
        solutions = [rpd.solve(easy(), tol=tol, callback=logger, backend=backend) for tol in (1e-3, 1e-8)]
        events = EventAccumulator(str(tmp_path)).Reload().Scalars("rpd/gap")
    steps, gaps = [event.step for event in events], [event.value for event in events]
    assert len(steps) > 4 and steps == sorted(set(steps))
    assert gaps[-1] == pytest.approx(solutions[1].gap.item()) and pytest.approx(solutions[0].gap.item()) in gaps


@on_each_backend
def test_the_progress_bar_shows_the_epochs_and_the_error(backend, capsys):
    rpd.solve(easy(), backend=backend)
    assert capsys.readouterr() == ("", "")
    solution = rpd.solve(easy(), progress=True, backend=backend)
    last = capsys.readouterr().err.split("\r")[-1]
    assert f"solve: {int(solution.epochs)} epochs" in last
    assert f"error {solution._certificate().error():.1e}, tol 0.0001" in last


@on_each_backend
def test_ctrl_c_stops_a_long_solve_within_a_second(backend):
    problem, expected, sent = endless(), rpd.solve(easy(), backend=backend), []

    def interrupt():
        # Processor time, which a busy machine does not stretch.
        sent.append(time.process_time())
        signal.raise_signal(signal.SIGINT)

    # A shell starts its background jobs with SIGINT ignored.
    handler, timer = signal.signal(signal.SIGINT, signal.default_int_handler), threading.Timer(0.3, interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            rpd.solve(problem, tol=1e-10, max_epochs=10**9, max_time=30, backend=backend)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, handler)
    assert time.process_time() - sent[0] < 1
    assert torch.is_grad_enabled() and rpd.solve(easy(), backend=backend).x.equal(expected.x)


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("tol", 0, ValueError),
        ("tol", "1e-4", TypeError),
        ("max_epochs", 0, ValueError),
        ("max_epochs", 1e3, TypeError),
        ("max_time", -1, ValueError),
        ("schedule", "learned", TypeError),
        ("start", torch.zeros(8), TypeError),
        ("start", (torch.zeros(7), None), ValueError),
        ("start", (torch.full((8,), torch.nan), None), ValueError),
        ("generator", 0, TypeError),
        ("callback", "print", TypeError),
        ("progress", "yes", ValueError),
        ("backend", "cuda", ValueError),
    ],
)
def test_a_bad_argument_is_refused_by_name(name, value, error):
    with pytest.raises(error, match=name):
        rpd.solve(easy(), **{name: value})
