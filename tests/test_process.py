"""The package as part of a process: the cache of kernels, threads, the command line and pickles."""

import errno
import os
import pickle
import subprocess
import sys

import pytest
import torch
from layer_helpers import normal
from numba.core.caching import IndexDataCacheFile
from torch.testing import assert_close

from torch_rpd._solver import rules
from torch_rpd._solver.cpu import items
from torch_rpd.layers import QPLayer


def python(*arguments, **variables):
    environment = os.environ | variables | {"PYTHONPATH": os.pathsep.join(sys.path)}
    result = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stderr
    return result


def test_a_layer_works_when_the_disk_is_too_full_to_save_a_kernel(monkeypatch, tmp_path):
    refused = []

    def refuse(*_):
        refused.append(True)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    Q, (q, G, h) = torch.eye(4, dtype=torch.float64), normal((4,), (3, 4), (3,))
    expected = QPLayer()(Q, q, G, h)
    # One small kernel is forgotten, so the layer must compile it again, with an empty cache.
    monkeypatch.setattr(rules.plan, "_variants", {})
    items.load_routines.cache_clear()
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", refuse)
    assert_close(QPLayer()(Q, q, G, h), expected, rtol=0, atol=0)
    assert refused


TWO_KERNELS = """
import logging, sys
from torch_rpd._kernels.cpu.compiling import kernel

logging.basicConfig(stream=sys.stdout, format="%(name)s %(levelname)s %(message)s")
logging.getLogger("torch_rpd").setLevel(logging.DEBUG)

@kernel
def double(v):
    return 2 * v

@kernel
def triple(v):
    return 3 * v

assert double(21) == triple(14)
"""


def test_compiling_is_announced_once_and_a_cached_run_is_silent(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(TWO_KERNELS)
    first, second = (python(script, NUMBA_CACHE_DIR=str(tmp_path / "cache")).stdout.splitlines() for _ in range(2))
    assert len(first) == 1
    assert first[0].startswith("torch_rpd WARNING") and "torch_rpd.precompile" in first[0]
    assert second == []


LATE_THREAD = """
import threading
import torch
import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd._support import threads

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
