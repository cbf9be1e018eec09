"""A plan is reused from call to call, and no result may show it."""

import cProfile
import multiprocessing
import pstats
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from layer_helpers import normal
from scipy import sparse
from torch.testing import assert_close

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd import layers
from torch_rpd._cpu import plan
from torch_rpd._cpu.linalg.analysis import forget
from torch_rpd.estimators import RPDClassifier

# Some of these problems have no unique solution.
pytestmark = pytest.mark.filterwarnings("ignore::torch_rpd.AccuracyWarning")
LOSSES = [
    lambda b: fn.Box(upper=b.abs()),
    lambda b: fn.Box(b / 9, b / 9),
    lambda b: fn.L1(center=b),
    lambda b: fn.Huber(b, 0.3),
    lambda b: fn.Logistic(b.detach().sign(), b.abs()),
    lambda b: fn.SecondOrderCone(b / 9 - torch.tensor([3.0, 0, 0, 3, 0, 0]), group_size=3),
]
PENALTIES = [
    lambda c: fn.SquaredL2(center=c),
    lambda c: fn.L1(0.3) + fn.SquaredL2(c.abs() + 0.1),
    lambda c: fn.Ball(1, c / 9),
]


def start(seed):
    """A solution of one of many problems of a few structures, and the inputs of its backward pass."""
    random = np.random.default_rng(seed)
    batch = (2,) * random.integers(2)
    A, b, c = (torch.from_numpy(random.normal(size=shape)) for shape in ((6, 8), (*batch, 6), (8,)))
    mask = torch.from_numpy(random.permuted(np.tile(np.arange(8) < 4, (6, 1)), axis=1))
    inputs = [v.requires_grad_() for v in (A, b, c)]
    f, h = LOSSES[random.integers(len(LOSSES))](b), PENALTIES[random.integers(len(PENALTIES))](c)
    problem = rpd.Problem((A * mask).to_sparse() if random.integers(2) else A, f, h)
    return rpd.solve(problem, tol=1e-7, polish=[True, None][random.integers(2)]), inputs


def complete(solution, inputs):
    return solution.x, solution.y, solution.epochs, *torch.autograd.grad(solution.x.sin().sum(), inputs)


def result(seed):
    return complete(*start(seed))


@pytest.fixture(scope="module")
def fresh():
    return [forget() or result(seed) for seed in range(120)]


def test_results_do_not_depend_on_earlier_calls(fresh):
    assert_close([result(seed) for seed in range(120)], fresh, rtol=0, atol=0)


def test_each_pending_backward_pass_owns_its_memory(fresh):
    pending = [start(seed) for seed in range(120)]
    assert_close([complete(*own) for own in pending], fresh, rtol=0, atol=0)


def test_threads_do_not_share_a_plan(fresh):
    with ThreadPoolExecutor(4) as pool:
        assert_close(list(pool.map(result, list(range(120)) * 2)), fresh * 2, rtol=0, atol=0)


def forward_only(seed):
    return start(seed)[0].x.tolist()


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_child_of_a_busy_process_can_solve(fresh):
    with ThreadPoolExecutor(2) as threads:
        busy = threads.map(forward_only, range(120))
        # As in a DataLoader: torch's own threads do not survive a fork.
        with multiprocessing.get_context("fork").Pool(2, torch.set_num_threads, (1,)) as pool:
            found = pool.map_async(forward_only, range(30)).get(60)
    assert found == list(busy)[:30] == [own[0].tolist() for own in fresh[:30]]


def test_a_failed_call_leaves_nothing_to_the_next():
    G, c, h = normal((5, 4), (4,), (5,))
    forget()
    expected = layers.ProjectionLayer()(c, G, h.abs())
    with pytest.warns(rpd.AccuracyWarning):
        layers.ProjectionLayer()(1e200 * c, 1e200 * G, h.abs())
    assert torch.equal(layers.ProjectionLayer()(c, G, h.abs()), expected)


def test_the_store_is_bounded():
    for rows in (*range(1, 100), 20_000, 20_001, 20_002, 400_000):
        rpd.solve(rpd.Problem(torch.ones(rows, 2), fn.SquaredL2(center=1.0), fn.SquaredL2()))
    kept = [[own.key.J_pieces[-1].stop for own in store] for store in plan._STORES.values()]
    assert kept == [list(range(99, 35, -1)), [20_002, 20_001]]


def projection(G, c, h):
    torch.autograd.grad(layers.ProjectionLayer()(c.requires_grad_(), G, h.abs()).sum(), c)


def qp(G, c, h):
    torch.autograd.grad(layers.QPLayer()(G.T @ G, c.requires_grad_(), G[1:], h[1:].abs(), G[:1], 0 * h[:1]).sum(), c)


def fit(G, c, h):
    RPDClassifier(alpha=0.1).fit(sparse.csr_array(G.numpy()), h.numpy() > 0)


@pytest.mark.parametrize(("call", "most_calls"), [(projection, 300), (qp, 500), (fit, 900)])
def test_a_repeated_call_builds_no_plan_and_makes_few_calls(call, most_calls, monkeypatch):
    inputs = normal((12, 5), (5,), (12,))
    call(*inputs)
    monkeypatch.setattr(plan, "Plan", None)
    with cProfile.Profile() as profile:
        call(*inputs)
    assert (
        sum(count for (path, _, _), (count, *_) in pstats.Stats(profile).stats.items() if "torch_rpd" in path)
        <= most_calls
    )
