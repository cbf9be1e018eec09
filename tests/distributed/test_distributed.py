"""torch_rpd.distributed, and the layer under DistributedDataParallel. Most tests run their ranks as threads."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import types
from datetime import timedelta
from pathlib import Path

import distributed_worker
import pytest
import torch
from distributed_helpers import data, half, logistic, on_ranks
from fit_helpers import one_hot
from references import reference_solution
from scipy import sparse

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd._formulas.certificate import Certificate
from torch_rpd._problem.measure import certify
from torch_rpd._torch import metric, metric_steps
from torch_rpd.distributed import _checkpoint, _rounds, _shard, _team, solve

TESTS = Path(__file__).parents[1]
A, TARGETS, LABELS = data()
PENALISED = torch.tensor([1.0] * 7 + [0.0], dtype=torch.float64)
SCALES = torch.logspace(-3, 3, 8, dtype=torch.float64)
UNEVEN = [slice(0, 1), slice(1, 1), slice(1, 170), slice(170, 240)]


class AbsoluteError(fn.Function):
    separable = True

    def __init__(self, target):
        self.target = target

    def value(self, v):
        return (v - self.target).abs().sum(-1)

    def prox(self, v, step):
        return v - (v - self.target).clamp(-step, step)


class Matrix(rpd.operators.Operator):
    def __init__(self, values):
        self.values, self.shape = values, tuple(values.shape)

    def forward(self, x):
        return x @ self.values.T

    def adjoint(self, y):
        return y @ self.values


CASES = {
    "svm": lambda r: rpd.Problem(A[r], fn.Hinge(LABELS[r]), fn.SquaredL2()),
    "logistic, l1 and intercept": lambda r: rpd.Problem(A[r], fn.Logistic(LABELS[r]), fn.L1(3 * PENALISED)),
    "lasso, badly scaled": lambda r: rpd.Problem(A[r] * SCALES, fn.SquaredL2(center=TARGETS[r]), fn.L1(9 * SCALES)),
    "huber, sparse": lambda r: rpd.Problem(
        sparse.csr_array(A[r].relu()),
        fn.Huber(TARGETS[r], 1.0),
        fn.SquaredL2(PENALISED),
        blocks=min(len(A[r]), 5) or None,
    ),
    "constraints": lambda r: rpd.Problem(A[r], fn.Box(upper=TARGETS[r].abs() + 1), fn.SquaredL2(center=2.0)),
}


def spread(build, shards, in_memory=True, **options):
    solutions = on_ranks(len(shards), lambda rank, group: solve(build(shards[rank]), group=group, **options), in_memory)
    for solution in solutions:
        if isinstance(solution, Exception):
            raise solution
    return solutions


def assert_certified_as_one_problem(solutions, whole):
    first = solutions[0]
    for solution in solutions:
        assert torch.equal(solution.x, first.x) and solution.status == first.status
        assert torch.equal(torch.stack(solution._certificate()), torch.stack(first._certificate()))
    joined = certify(whole._lower(), first.x, torch.cat([solution.y for solution in solutions]))
    for name, own, expected in zip(Certificate._fields, first._certificate(), joined):
        size = abs(float(joined.objective)) if name == "gap" else 1.0
        assert float(own) == pytest.approx(float(expected), rel=1e-9, abs=1e-11 * size), name


@pytest.mark.parametrize("name", CASES)
def test_uneven_and_empty_shards_reach_the_optimum_with_the_certificate_of_the_whole(name):
    whole, solutions = CASES[name](slice(None)), spread(CASES[name], UNEVEN, name != "huber, sparse", tol=1e-5)
    assert solutions[0].converged and [len(solution.y) for solution in solutions] == [1, 0, 169, 70]
    assert float(solutions[0].objective) == pytest.approx(reference_solution(whole).objective, rel=2e-5)
    assert_certified_as_one_problem(solutions, whole)


@pytest.mark.filterwarnings("ignore::torch_rpd.AccuracyWarning")
@pytest.mark.parametrize("name", CASES)
def test_the_certificate_is_that_of_the_whole_far_from_the_optimum_too(name):
    solutions = spread(CASES[name], UNEVEN, max_epochs=2)
    assert solutions[0].status == "max_epochs" and solutions[0].epochs == 2
    assert_certified_as_one_problem(solutions, CASES[name](slice(None)))


@pytest.mark.parametrize("name", ["lasso, badly scaled", "huber, sparse"])
def test_a_large_shard_is_cut_into_several_rounds_an_epoch(name, monkeypatch):
    for constant, value in {"_LEAST_WORK": 2000, "_WORK_PER_NUMBER": 1}.items():
        monkeypatch.setattr(_shard, constant, value)
    monkeypatch.setattr(metric_steps, "_FEWEST_ROWS", 1000)
    monkeypatch.setattr(_rounds, "_MANY_BLOCKS", 20)
    whole, solutions = CASES[name](slice(None)), spread(CASES[name], [slice(0, 2), slice(2, 240)], tol=1e-6)
    assert solutions[0].rounds >= 5 * solutions[0].epochs
    assert float(solutions[0].objective) == pytest.approx(reference_solution(whole).objective, rel=2e-6)
    assert_certified_as_one_problem(solutions, whole)


@pytest.mark.parametrize("most_order", [4096, 8], ids=["exact", "sketched"])
def test_four_processes_need_no_more_epochs_than_one(most_order, monkeypatch):
    monkeypatch.setattr(metric, "_MOST_ORDER", most_order)
    X, labels = one_hot(1200)

    def fit(*shards):
        return spread(lambda r: rpd.Problem(X[r], fn.Hinge(labels[r]), fn.SquaredL2()), shards)[0]

    one, four = fit(slice(None)), fit(slice(0, 30), slice(30, 600), slice(600, 700), slice(700, None))
    assert four.converged and four.epochs <= one.epochs + 6 and one.epochs <= 100
    assert float(four.objective) == pytest.approx(float(one.objective), rel=1e-4)


def test_sweeps_that_are_slow_on_a_large_fit_give_way_to_the_metric(monkeypatch):
    monkeypatch.setattr(_rounds, "_TRIVIAL_GRAM", 0)
    X, labels = one_hot(1200)

    def build(rows):
        return rpd.Problem(X[rows], fn.Hinge(labels[rows]), fn.L1())

    solutions = spread(build, [slice(0, 500), slice(500, None)], max_epochs=120)
    assert float(solutions[0].objective) == pytest.approx(reference_solution(build(slice(None))).objective, rel=1e-4)
    assert_certified_as_one_problem(solutions, build(slice(None)))


def gpu_group(kinds, seconds=600):
    """What `Team` reads of a group whose CUDA tensors go to NCCL."""
    nccl = types.SimpleNamespace(
        name=lambda: "nccl", options=types.SimpleNamespace(_timeout=timedelta(seconds=seconds))
    )
    methods = {"rank": lambda: 1, "size": lambda: 2, "name": nccl.name, "allreduce": None}
    return types.SimpleNamespace(**methods, _device_types=[*map(torch.device, kinds)], _get_backend=lambda _: nccl)


def test_each_tensor_is_summed_on_a_device_that_the_group_and_the_process_have(monkeypatch):
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setenv("LOCAL_RANK", "1")
    cpu, own = torch.device("cpu"), torch.device("cuda", 3)
    mixed, only_nccl, failed = (_team.Team(gpu_group(kinds), 1) for kinds in (["cpu", "cuda"], ["cuda"], ["cuda"]))
    for team in (mixed, only_nccl):
        team.work_on(own)
    assert [mixed._carrier(cpu), mixed._carrier(own), only_nccl._carrier(cpu)] == [cpu, own, own]
    assert failed._carrier(cpu) == torch.device("cuda", 1)


def test_a_wait_for_nccl_does_not_sleep_at_first_and_ends_before_its_watchdog(monkeypatch):
    clock, sleeps, gpu = iter(range(10**6)), [], torch.device("cuda", 0)
    monkeypatch.setattr(_team, "time", types.SimpleNamespace(monotonic=lambda: next(clock) / 1000, sleep=sleeps.append))
    team = _team.Team(gpu_group(["cuda"], seconds=2), timeout=600)
    team._wait(types.SimpleNamespace(is_completed=lambda: len(sleeps) == 5, wait=lambda: None), gpu)
    assert sleeps == [0] * 5
    with pytest.raises(RuntimeError, match="timed out"):
        team._wait(types.SimpleNamespace(is_completed=lambda: False), gpu)
    assert 1000 < next(clock) < 2000


def test_the_traffic_of_an_epoch_does_not_grow_with_the_rows():
    def traffic(m):
        A, _, labels = data(m)
        shards = [slice(0, m // 2), slice(m // 2, m)]
        solution = spread(lambda r: rpd.Problem(A[r], fn.Logistic(labels[r]), fn.SquaredL2()), shards)[0]
        return solution.bytes_reduced / float(solution.epochs)

    assert 8 * 8 < traffic(20_000) < 2 * traffic(200)


@pytest.mark.parametrize(
    "build",
    [
        lambda r: rpd.Problem(A[r], AbsoluteError(TARGETS[r]), fn.SquaredL2(30.0), blocks=2),
        lambda r: rpd.Problem(Matrix(A[r]), fn.SquaredL2(center=TARGETS[r]), fn.SquaredL2()),
        lambda r: rpd.Problem(A[r] * SCALES**0.1, fn.SquaredL2(center=TARGETS[r]), fn.Ball(1.0)),
    ],
    ids=["own function", "own operator", "coupled h"],
)
def test_any_function_and_operator_give_the_objective_of_solve(build):
    solution = spread(build, [half(0), half(1)])[0]
    assert float(solution.objective) == pytest.approx(float(rpd.solve(build(slice(None))).objective), rel=2e-4)


def test_one_process_needs_no_group_and_keeps_the_dtype_and_the_device(device):
    values, targets = A.float().to(device).requires_grad_(), TARGETS.float().to(device)
    solution = solve(rpd.Problem(values, fn.SquaredL2(center=targets), fn.SquaredL2(), blocks=4), backend="torch")
    exact = torch.linalg.solve(A.T @ A + torch.eye(8), A.T @ TARGETS)
    assert solution.x.dtype == torch.float32 and solution.x.device.type == device.type
    assert torch.allclose(solution.x.cpu().double(), exact, atol=1e-2) and solution.bytes_reduced == 0
    assert not solution.x.requires_grad


def test_a_problem_without_any_rows_gives_the_minimum_of_h():
    solutions = spread(CASES["constraints"], [slice(0, 0)] * 2)
    assert solutions[0].converged and torch.allclose(solutions[1].x, torch.full_like(SCALES, 2.0))


def test_a_start_is_used_and_left_unchanged():
    solution = solve(logistic())
    x, y = solution.x.clone(), solution.y.clone()
    assert solve(logistic(), start=solution).epochs == 0
    assert solve(logistic(), start=solution, tol=1e-8).epochs < solve(logistic(), tol=1e-8).epochs
    assert torch.equal(solution.x, x) and torch.equal(solution.y, y)


@pytest.mark.parametrize(
    ("options", "status"),
    [({"max_epochs": 1}, "max_epochs"), ({"max_time": 1e-9}, "max_time")],
)
def test_an_unfinished_solve_says_so(options, status):
    with pytest.warns(rpd.AccuracyWarning, match=status):
        assert solve(logistic(), **options).status == status


def test_a_tolerance_below_rounding_ends_at_the_precision_limit():
    rows, targets = A[:30].float(), TARGETS[:30].float()
    problem = rpd.Problem(rows, fn.Box(targets - 9, targets + 9), fn.SquaredL2(center=9.0), blocks=2)
    with pytest.warns(rpd.AccuracyWarning, match="precision_limit"):
        solve(problem, tol=1e-15, backend="torch")


@pytest.mark.filterwarnings("ignore::torch_rpd.AccuracyWarning")
def test_one_ranks_clock_stops_all():
    limits = [None, 1e-9]
    solutions = on_ranks(2, lambda rank, group: solve(logistic(half(rank)), group=group, max_time=limits[rank]))
    assert [solution.status for solution in solutions] == ["max_time"] * 2


def fail(_):
    raise KeyError("in the callback")


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"problem": lambda: rpd.Problem(A * torch.nan, fn.Zero())}, ValueError, "A must be finite"),
        ({"problem": A}, TypeError, "problem must be"),
        ({"problem": rpd.Problem(A[None], fn.Zero())}, ValueError, "single one"),
        ({"problem": rpd.Problem(A[:, :3], fn.Zero())}, ValueError, "columns must be the same .* 8 on rank 0 and 3"),
        ({"problem": rpd.Problem(A.float(), fn.Zero())}, ValueError, "dtype"),
        ({"problem": rpd.Problem(A, fn.Hinge(LABELS), fn.SquaredL2(1.001))}, ValueError, "h must be the same"),
        ({"tol": -1}, ValueError, "tol must be positive"),
        ({"tol": 1e-3}, ValueError, "tol must be the same"),
        ({"timeout": "long"}, TypeError, "timeout must be a number"),
        ({"start": (torch.zeros(3), None)}, ValueError, "start's x"),
        ({"checkpoint": __file__}, OSError, "exists"),
        ({"callback": fail}, (KeyError, RuntimeError), "in the callback"),
    ],
)
def test_an_error_on_one_rank_reaches_all_and_leaves_the_group_usable(options, kind, message):
    def task(rank, group):
        with pytest.raises(kind, match=message):
            solve(**{"problem": logistic(half(rank)), "group": group, "timeout": 100, **(options if rank == 1 else {})})
        return solve(logistic(half(rank)), group=group, tol=0.5).status

    assert on_ranks(2, task) == ["converged"] * 2


def test_a_silent_peer_gives_an_error_within_the_timeout():
    has_given_up = threading.Event()

    def task(rank, group):
        if rank == 1:
            return has_given_up.wait(100)
        began = time.monotonic()
        with pytest.raises(ConnectionError, match="timeout=0.3"):
            solve(logistic(half(rank)), group=group, timeout=0.3)
        has_given_up.set()
        return time.monotonic() - began < 20

    assert on_ranks(2, task) == [True, True]


def resume(folder, shards=None, **options):
    return spread(logistic, shards or (half(0), half(1)), checkpoint=folder, **options)


def test_the_stored_checkpoint_of_format_1_resumes(tmp_path):
    """It was saved by two ranks after 30 epochs at tol=1e-12."""
    shutil.copytree(TESTS / "fixtures/distributed_format_1", tmp_path / "saved")
    stored = torch.load(tmp_path / "saved/rank-1.pt", weights_only=True)
    assert set(stored) == {"format", "x", "y", "balance", "epochs", "rounds"} and stored["format"] == 1
    solution = resume(tmp_path / "saved", tol=1e-3)[1]
    assert solution.epochs == stored["epochs"] == 30 and torch.equal(solution.x, stored["x"])
    assert torch.equal(solution.y, stored["y"])


def test_a_job_resumes_with_a_lost_file_or_other_shards(tmp_path):
    first = resume(tmp_path)[0]
    (tmp_path / "rank-0.pt").unlink()
    second, third = resume(tmp_path)[0], resume(tmp_path, UNEVEN)[0]
    assert first.epochs < second.epochs < third.epochs
    assert [float(solution.objective) for solution in (second, third)] == pytest.approx(
        [float(first.objective)] * 2, rel=1e-4
    )


def test_a_failed_write_leaves_the_old_checkpoint(tmp_path, monkeypatch):
    first = solve(logistic(), checkpoint=tmp_path)

    def save_half(_, file):
        file.write(b"half")
        raise OSError("the disk is full")

    monkeypatch.setattr(torch, "save", save_half)
    with pytest.raises(OSError, match="full"):
        solve(logistic(), checkpoint=tmp_path, tol=1e-8)
    assert torch.equal(_checkpoint.read(tmp_path / "rank-0.pt", 8).x, first.x)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 2}, "upgrade"),
        ({"y": None}, "not a checkpoint"),
        ({"x": torch.zeros(3)}, "3 columns"),
        ({"x": torch.full((8,), torch.nan)}, "NaN"),
        (None, "cannot be read"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_refused(change, message, tmp_path):
    stored = TESTS / "fixtures/distributed_format_1/rank-0.pt"
    if change is None:
        (tmp_path / "rank-0.pt").write_bytes(stored.read_bytes()[:500])
    else:
        torch.save(torch.load(stored, weights_only=True) | change, tmp_path / "rank-0.pt")
    with pytest.raises(ValueError, match=message):
        solve(logistic(), checkpoint=tmp_path)


def launch(folder, stage):
    """The exit codes of two real processes."""
    loopback = "lo" if sys.platform == "linux" else "lo0"
    environment = os.environ | {"GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1", "PYTHONPATH": str(TESTS.parent)}
    commands = [[sys.executable, distributed_worker.__file__, folder, str(rank), stage] for rank in range(2)]
    processes = [subprocess.Popen(command, env=environment) for command in commands]
    try:
        return [process.wait(400) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.fixture(scope="module")
def crashed(tmp_path_factory):
    """The folder of a job that trained a layer, and then lost rank 1 to SIGKILL in the middle of a solve."""
    folder = tmp_path_factory.mktemp("job")
    assert launch(folder, "crash") == [0, -signal.SIGKILL]
    return folder


def test_two_process_ddp_gradients_equal_one_processs(crashed):
    with torch.random.fork_rng(devices=[]):
        expected = distributed_worker.training_gradients(lambda model: model, slice(None))
    assert all(gradient.any() for gradient in expected)
    torch.testing.assert_close(torch.load(crashed / "crash-0.pt")["gradients"], expected, rtol=1e-9, atol=1e-12)


def test_a_killed_job_gives_an_error_and_its_restart_ends_at_the_same_optimum(crashed):
    assert "lost a peer" in torch.load(crashed / "crash-0.pt")["error"]
    saved = _checkpoint.read(crashed / "saved/rank-1.pt", 8).epochs
    assert saved >= 7 and launch(crashed, "restart") == [0, 0]
    first, second = (torch.load(crashed / f"restart-{rank}.pt") for rank in range(2))
    unbroken = spread(logistic, [half(0), half(1)], tol=distributed_worker.TOL)[0]
    assert first["status"] == "converged" and torch.equal(first["x"], second["x"])
    assert torch.allclose(first["x"], unbroken.x, atol=1e-4)
    assert torch.allclose(first["x"], reference_solution(logistic()).x, atol=1e-4)
    assert first["epochs"] > saved


@pytest.mark.filterwarnings("ignore::torch_rpd.AccuracyWarning")
@pytest.mark.parametrize(("upper", "status"), [(0.9, "infeasible"), (1.1, "unbounded")])
def test_a_direction_of_descent_is_unbounded_only_if_the_shards_have_a_common_point(upper, status):
    rows, c = torch.tensor([[0.0, 1, 1], [-1, 1, 0]]).double(), torch.tensor([-1000.0, 0, 0]).double()

    def task(rank, group):
        f = fn.Box(upper=torch.tensor([upper, 0])) if rank else fn.Box(1.0)
        return rpd.distributed.solve(rpd.Problem(rows[: 1 + rank], f, fn.Linear(c)), group=group).status

    assert on_ranks(2, task, in_memory=True) == [status, status]
