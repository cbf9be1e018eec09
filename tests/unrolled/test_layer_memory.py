"""How much memory the layer keeps, and what it refuses."""

import gc
import re

import pytest
import torch
from function_cases import UserL1
from layer_helpers import BACKENDS, lasso, normal, run

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd import schedules
from torch_rpd._support import memory
from torch_rpd._unrolled import run as unrolling


def bytes_saved_for_backward(problem, **options):
    storages = {}

    def pack(tensor):
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
        run(problem, **options)
    return sum(storage.nbytes() for storage in storages.values())


def live_tensor_bytes():
    gc.collect()
    tensors = [v for v in gc.get_objects() if type(v) is torch.Tensor and v.layout == torch.strided and v.is_cpu]
    return sum(tensor.nbytes for tensor in tensors)


@pytest.mark.parametrize("backend", BACKENDS)
def test_checkpoints_grow_as_the_square_root_of_the_steps(backend):
    problem = lasso(*normal((4, 100), (8, 4), grad=True))
    short, middle, long = (bytes_saved_for_backward(problem, epochs=count, backend=backend) for count in (25, 100, 400))
    assert (long - middle) / (middle - short) == pytest.approx(2, rel=0.2)


def test_checkpoints_of_a_users_function_grow_as_the_square_root_too():
    A, b = normal((4, 100), (8, 4), grad=True)
    problem = rpd.Problem(A, fn.SquaredL2(center=b), UserL1(0.1))
    kept = [(run(problem, epochs), live_tensor_bytes())[1] for epochs in (10, 40, 160)]
    assert (kept[2] - kept[1]) / (kept[1] - kept[0]) == pytest.approx(2, rel=0.3)


def test_memory_is_flat_in_the_epochs_without_a_gradient(monkeypatch):
    monkeypatch.setattr(unrolling, "_CHUNK", 100)
    held = []

    def watch(progress):
        held.append(live_tensor_bytes())
        if len(held) == 3:
            raise StopIteration

    watch.every = 1000
    with torch.no_grad(), pytest.raises(StopIteration):
        run(lasso(*normal((4, 3), (4,), grad=True)), 10**17, callback=watch)
    assert held[1] == held[2]


def test_memory_is_flat_over_warm_started_logged_training_steps(tmp_path):
    A, b = normal((4, 3), (2, 4), grad=True)
    layer, solution, held = rpd.RPDLayer(1, schedule=schedules.Learned(1)), None, []
    optimizer = torch.optim.Adam([A, *layer.parameters()], 1e-3)
    with rpd.TensorBoardLogger(tmp_path) as logger:
        for step in range(1, 201):
            solution = layer(lasso(A, b), start=solution, callback=logger)
            optimizer.zero_grad()
            solution.x.square().sum().backward()
            optimizer.step()
            held += [live_tensor_bytes()] if step % 100 == 0 else []
    assert held[0] == held[1]


def hidden_weight():
    (weight,) = normal((3,), grad=True)

    class Hiding(UserL1):
        def prox(self, v, step):
            return UserL1(weight.abs()).prox(v, step)

    return Hiding(1.0)


A, B = normal((4, 3), (4,))
NEEDING_A_GRADIENT = {
    "A": lambda: (lasso(A.clone().requires_grad_(), B), {}),
    "start": lambda: (lasso(A, B), {"start": (None, B.clone().requires_grad_())}),
    "learned steps": lambda: (lasso(A, B), {"schedule": schedules.Learned(3)}),
    "balance": lambda: (lasso(A, B), {"schedule": schedules.Blockwise(torch.ones((), requires_grad=True) * 2)}),
    "hidden in h": lambda: (rpd.Problem(A, fn.L1(), hidden_weight()), {}),
    "hidden in f": lambda: (rpd.Problem(A, fn.Concat([fn.L1(), hidden_weight()], [1, 3])), {}),
}


@pytest.mark.parametrize("name", NEEDING_A_GRADIENT)
def test_a_gradient_that_cannot_fit_is_refused_at_once_with_the_estimate(name):
    problem, options = NEEDING_A_GRADIENT[name]()
    with pytest.raises(MemoryError, match=r"of 4,000,000,000,000,000 steps would take about [\d,.]+ GB.*fewer epochs"):
        run(problem, 10**15, callback=lambda _: pytest.fail("a step was taken"), **options)


def test_the_estimate_is_close_to_what_is_kept(monkeypatch):
    problem = lasso(*normal((4, 100), (8, 4), grad=True))
    kept = bytes_saved_for_backward(problem, epochs=2500)
    asked = []
    monkeypatch.setattr(unrolling, "ALWAYS_FITS", 0)
    monkeypatch.setattr(unrolling, "require_memory", lambda what, size, *_: asked.append(size))
    run(problem, 2500)
    assert kept < asked[0] < 1.5 * kept


def test_checkpoints_of_a_large_batch_are_refused_though_the_order_would_fit(monkeypatch):
    monkeypatch.setattr(memory, "_capacity", lambda device: 1e9)
    with pytest.raises(MemoryError, match="but cpu has 1.0 GB") as refusal:
        run(lasso(*normal((4, 100), (1000, 4), grad=True)), 10**6)
    assert float(re.findall(r"about ([\d.]+) GB", str(refusal.value))[0]) > 3


def test_a_batch_that_broadcasts_beyond_memory_is_refused():
    column, row = torch.ones(1, 1, 1).expand(10**7, 1, 1), torch.ones(1, 1).expand(10**7, 1)
    with pytest.raises(MemoryError, match=r"iterates of this problem would take about [\d,.]+ GB"):
        lasso(A, column, row)
