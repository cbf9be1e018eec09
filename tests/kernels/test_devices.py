"""Off the CPU, a layer's forward and backward use one device and never wait for it. Meta tensors stand in for a GPU."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import torch
from layer_helpers import lasso, normal, outcome, run, seeded
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from versions import HAS_RECENT_TRITON, needs_recent_torch

import torch_rpd as rpd
from torch_rpd import _kernels, layers, operators, schedules
from torch_rpd import functions as fn
from torch_rpd._formulas.blocks import Blocks
from torch_rpd.operators._convert import as_operator
from torch_rpd.operators._sparse import Sparse

aten = torch.ops.aten


class OneDevice(TorchDispatchMode):
    """Meta tensors already refuse to be read. This also refuses what CUDA would refuse, or wait for, and they allow."""

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        options = options or {}
        tensors = [leaf for leaf in tree_leaves((arguments, options)) if isinstance(leaf, torch.Tensor)]
        on_host = [tensor for tensor in tensors if tensor.is_cpu and tensor.dim()]
        assert not (on_host and any(tensor.is_meta for tensor in tensors)), f"{operation} mixes devices"
        if operation is aten._to_copy.default and tensors[0].is_cpu and options.get("device") == torch.device("meta"):
            assert options.get("non_blocking"), "a blocking copy to the device waits for it"
        assert operation is not aten._linalg_check_errors.default, "checking a factorisation waits for it"
        return operation(*arguments, **options)


def blank(*shape):
    return torch.empty(shape, device="meta", requires_grad=True)


def blank_sparse(m, n, row_length=2):
    indices = torch.empty(m * row_length, dtype=torch.int32, device="meta")
    return Sparse(blank(m * row_length), torch.arange(m + 1) * row_length, indices, n)


def assert_stays_on_the_device(forward):
    with OneDevice():
        x = forward()
        x.sum().backward()
    assert x.is_meta


@pytest.mark.parametrize(
    "mistake", [lambda v: v.sum().item(), lambda v: v[torch.tensor([0])], lambda v: v + torch.ones(2).to(v.device)]
)
def test_the_watch_notices_reads_mixed_devices_and_blocking_copies(mistake):
    with pytest.raises((AssertionError, RuntimeError)), OneDevice():
        mistake(blank(2))


FUNCTIONS = {
    "lasso": lambda: (fn.SquaredL2(center=blank(3, 4)), fn.L1(blank(3, 1))),
    "svm": lambda: (fn.Hinge(blank(4), blank(4)), fn.SquaredL2(0.1)),
    "logistic": lambda: (fn.Logistic(blank(4)), fn.L1(0.1) + fn.SquaredL2(blank(2))),
    "rows": lambda: (fn.Concat([fn.Box(upper=blank(2)), fn.Huber(blank(2), 1.0)]), fn.Linear(blank(2)) + fn.Box(0, 1)),
    "groups": lambda: (fn.GroupL2(blank(2), group_size=2), fn.Simplex()),
    "host scalars": lambda: (fn.Pinball(blank(4), torch.tensor(0.3)), fn.Ball(torch.tensor(2.0))),
    "host arrays": lambda: (fn.SquaredHinge(np.ones(4)), fn.L1([1.0, 2.0])),
}


@pytest.mark.parametrize("case", FUNCTIONS)
def test_functions_stay_on_the_device(case):
    assert_stays_on_the_device(lambda: run(rpd.Problem(blank(4, 2), *FUNCTIONS[case](), blocks=1), 1).x)


MATRICES = {
    "batch": lambda: (blank(2, 5, 3), 2),
    "sparse": lambda: (blank_sparse(6, 4), 2),
    "large sparse": lambda: (blank_sparse(2000, 2000), 2),
    "very wide sparse": lambda: (blank_sparse(6, 10**6), 2),
    "stack": lambda: (operators.Stack([blank(2, 4), operators.FiniteDifferences(4)]), None),
}


@pytest.mark.parametrize(
    ("case", "backend"), [*[(case, "torch") for case in MATRICES], ("sparse", "triton"), ("large sparse", "triton")]
)
def test_matrices_stay_on_the_device(case, backend, monkeypatch):
    if backend == "triton" and not HAS_RECENT_TRITON:
        pytest.skip("it needs a recent Triton")
    if backend == "triton":
        pytest.importorskip("triton")
        monkeypatch.setattr(_kernels, "choose", lambda *_: backend)
        monkeypatch.setattr("torch_rpd._kernels.cuda.runs.launch", lambda *_, **__: None)
    A, blocks = MATRICES[case]()
    assert_stays_on_the_device(lambda: run(lasso(A, blank(A.shape[-2]), blocks=blocks), 1).x)


SCHEDULES = {
    "given balance": lambda: schedules.Blockwise(torch.nn.Parameter(torch.ones(()))),
    "bounded": schedules.Bounded,
    "unbounded": schedules.Unbounded,
    "smooth": schedules.Smooth,
    "learned": lambda: schedules.Learned(1),
}


@pytest.mark.parametrize("case", SCHEDULES)
def test_schedules_stay_on_the_device(case):
    layer = rpd.RPDLayer(1, schedule=SCHEDULES[case]()).to("meta")
    problem = rpd.Problem(blank(4, 2), fn.Huber(blank(4), 1.0), fn.Box(-1, 1), blocks=2)
    assert_stays_on_the_device(lambda: layer(problem, start=(blank(2), blank(4)), generator=seeded()).x)


READY = {
    "projection": lambda: layers.ProjectionLayer(epochs=1)(blank(2, 3), blank(2, 3), blank(2)),
    "lasso": lambda: layers.LassoLayer(epochs=1)(blank(2, 3), blank(2), 0.1),
    "svm": lambda: layers.SVMLayer(epochs=1)(blank(2, 3), blank(2), 0.1),
    "tv": lambda: layers.TVLayer(epochs=1)(blank(3, 3), 0.1),
}


@pytest.mark.parametrize("case", READY)
def test_ready_made_layers_stay_on_the_device(case):
    assert_stays_on_the_device(READY[case])


@pytest.mark.parametrize(("n", "count"), [(30, 4), (40_000, 4), (40_000, 30)], ids=["exact", "by pairs", "sorted"])
def test_block_norms_found_without_reading_bound_each_block(n, count):
    matrix = scipy.sparse.random_array((60, 30), density=0.3, format="csr", rng=0)
    dense, blocks = torch.from_numpy(matrix.toarray()), Blocks(((60 // count, count),))
    matrix.resize(60, n)
    norms = as_operator("A", matrix)[0]._block_norms_unread(blocks)
    scaled = torch.linalg.matrix_norm((dense / norms.sqrt()[:, None]).unflatten(0, (count, -1)), 2)
    assert scaled.min() > 0.8 and scaled.max() <= 1 + 1e-12


def test_each_device_agrees_with_the_torch_back_end_on_the_cpu(device):
    on_host, there = (normal((2, 20, 7), 20, device=place, grad=True) for place in ("cpu", device))
    expected = outcome(run(lasso(*on_host, blocks=4), backend="torch"), on_host)
    torch.testing.assert_close(outcome(run(lasso(*there, blocks=4)), there), expected, check_device=False)


@needs_recent_torch
def test_the_cases_on_the_stand_in_device():
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider"]
    command += [str(path) for path in sorted(Path(__file__).parents[1].rglob("*device*_cases.py"))]
    command.append("tests/unrolled/factored_device_cases.py")
    result = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_layer_call_on_cuda_never_synchronises_after_the_first():
    inputs = normal((2, 20, 7), 20, device="cuda", grad=True)
    first = outcome(run(lasso(*inputs)), inputs)
    torch.cuda.set_sync_debug_mode("error")
    try:
        second = outcome(run(lasso(*inputs)), inputs)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    torch.testing.assert_close(second, first)
