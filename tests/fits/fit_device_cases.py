"""Large fits on the stand-in device. `test_devices.py` runs them in a process of their own."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import sparse
from standin_device import DEVICE, StandIn

import torch_rpd as rpd
from tests.fits.test_products import embeddings
from torch_rpd import functions as fn
from torch_rpd._torch.fits import blocks, steps
from torch_rpd.estimators import RPDClassifier, _samples, _task
from torch_rpd.operators import MatrixProduct


@pytest.mark.parametrize("has_float64", [True, False])
def test_a_probe_and_its_gradient_have_budgets_of_operations_and_waits(has_float64):
    h = fn.SquaredL2(0.1)
    X, labels = (torch.tensor(v) for v in embeddings(2400, 20, 3))

    def fit(put):
        weights = put(torch.ones(len(X))).requires_grad_()
        solution = rpd.solve(rpd.Problem(MatrixProduct(put(X.float()), 3), fn.CrossEntropy(put(labels), weights), h))
        return solution, weights

    expected, weights = fit(lambda v: v)
    (expected_grad,) = torch.autograd.grad(expected.x[:9].square().sum(), weights)
    with StandIn(has_float64) as device:
        found, weights = fit(device.put)
        counts, epochs = (device.operations, device.syncs), float(found.epochs)
        (grad,) = torch.autograd.grad(found.x[:9].square().sum(), weights)
        objective, grad = found.objective.item(), grad.cpu()
    assert counts[0] <= 700 * epochs and counts[1] <= 25 + epochs and epochs <= 15
    assert_allclose(objective, expected.objective.item(), rtol=1e-4)
    assert (grad - expected_grad).norm() <= 0.02 * expected_grad.norm()


@pytest.mark.parametrize(("loss", "is_sparse"), [("multinomial", False), ("logistic", True)])
def test_data_larger_than_the_device_is_fetched_a_block_at_a_time(loss, is_sparse, monkeypatch, tmp_path):
    X, labels = embeddings(2000, 12, 3)
    np.save(tmp_path / "X.npy", X)
    X, sizes = sparse.csr_array(X) if is_sparse else np.load(tmp_path / "X.npy", mmap_mode="r"), []
    expected = RPDClassifier(loss).fit(X, labels).objective_
    monkeypatch.setattr(_task, "_capacity", lambda device: 10_000)
    monkeypatch.setattr(_samples, "_MOST_COPIED", 0)
    monkeypatch.setattr(steps, "_BUFFER", 2400)
    monkeypatch.setattr(blocks, "upload", lambda v, to, send=blocks.upload: sizes.append(v.numel()) or send(v, to))
    with StandIn() as device:
        model = RPDClassifier(loss, device=DEVICE).fit(X, labels)
    assert_allclose(model.objective_, expected, rtol=2e-4)
    assert max(sizes) <= 2400 and X.size * model.n_iter_ <= sum(sizes) <= (1 + is_sparse) * X.size * (model.n_iter_ + 8)
    assert device.syncs <= 30 + model.n_iter_
