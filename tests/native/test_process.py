"""The package as part of a process: the cache of kernels, threads, the command line and pickles."""

import os
import pickle
import subprocess
import sys

import pytest
import torch
from layer_helpers import normal
from torch.testing import assert_close

from torch_rpd.layers import QPLayer


def python(*arguments, **variables):
    environment = os.environ | variables | {"PYTHONPATH": os.pathsep.join(sys.path)}
    result = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stderr
    return result


LATE_THREAD = """
import threading
import torch
import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd._native import threads

torch.manual_seed(0)
A, b = torch.randn(8, 60, 30, dtype=torch.float64), torch.randn(8, 60, dtype=torch.float64, requires_grad=True)
submit, offers = threads._pool.submit, []
threads._pool.submit = lambda task: offers.append(task) or submit(task)

def results():
    torch.set_num_threads(2)
    problem, found = rpd.Problem(A, fn.SquaredL2(center=b), fn.L1()), []
    for call in (rpd.solve, rpd.RPDLayer(20)):
        offers.clear()
        x = call(problem, generator=torch.Generator().manual_seed(0)).x
        assert offers, "the batch is too small for the pool"
        found += [x, *torch.autograd.grad(x.sum(), b)]
    return found

def late():
    threading.main_thread().join()
    torch.testing.assert_close(results(), expected)
    print("same")

expected = results()
threading.Thread(target=late).start()
"""


def test_a_thread_that_outlives_the_main_thread_can_run_a_large_batch():
    result = python("-c", LATE_THREAD)
    assert result.stdout.split() == ["same"], result.stderr


def test_precompile_explains_itself():
    usage = python("-m", "torch_rpd.precompile", "--help").stdout
    assert "python -m torch_rpd.precompile" in usage and "--solver-only" in usage


@pytest.mark.parametrize("grad", [False, True])
@pytest.mark.parametrize("kind", ["definite", "diagonal", "singular"])
def test_the_solution_of_a_qp_layer_can_be_pickled(kind, grad):
    F, q, G, h = normal((4, 4), (2, 4), (3, 4), (3,))
    Q = {"definite": F.T @ F + torch.eye(4), "diagonal": F[0].exp().diag(), "singular": F[:2].T @ F[:2]}[kind]
    G, h = torch.cat([G, torch.eye(4), -torch.eye(4)]), torch.cat([h.abs(), torch.ones(8)])
    solution = QPLayer().solution(Q, q.requires_grad_(grad), G, h)
    copy = pickle.loads(pickle.dumps(solution))
    for name in ("x", "y", "objective", "gap", "residual", "converged", "epochs"):
        assert_close(getattr(copy, name), getattr(solution, name), rtol=0, atol=0)
    assert copy.status == solution.status == ["converged"] * 2
