"""The layers on the stand-in device. `test_constraints.py` runs these in a process of their own."""

import numpy as np
import pytest
import scipy.sparse
import torch
from standin_device import StandIn
from torch.testing import assert_close

from torch_rpd import AccuracyWarning
from torch_rpd.layers import ProjectionLayer, QPLayer

RANDOM = np.random.default_rng(0)
Q, G, A = np.eye(6) + 0.1, RANDOM.normal(size=(8, 6)), RANDOM.normal(size=(2, 6))
C, H, B = torch.tensor(RANDOM.normal(size=(3, 6))), torch.ones(8).double(), torch.zeros(2).double()
CALLS = {
    "qp": lambda kind, c, h, b, **options: QPLayer(**options).eval()(kind(Q), c, kind(G), h, kind(A), b),
    "projection": lambda kind, c, h, b, **options: ProjectionLayer(**options).eval()(c, kind(G), h),
    "equalities": lambda kind, c, h, b, **options: ProjectionLayer(**options).eval()(c, kind(G), h, kind(A), b),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (scipy.sparse.csr_array, {"smoothing": 0.1}),
        (np.asarray, {"elastic": 1.0}),
        (scipy.sparse.coo_array, {"epochs": 2}),
    ],
)
def test_arrays_follow_the_vectors_onto_the_device(call, kind, options):
    with StandIn() as device:
        x = call(kind, c := device.put(C, grad=True), device.put(H), device.put(B), **options)
        (found,) = torch.autograd.grad(x, c, device.put(C))
    if "epochs" in options:  # a device takes other blocks
        assert x.host.isfinite().all() and found.host.any()
    else:
        expected = call(kind, c := C.clone().requires_grad_(), H, B, **options)
        assert_close((x.host, found.host), (expected, *torch.autograd.grad(expected, c, C)), rtol=1e-5, atol=1e-5)


def test_an_item_with_nan_leaves_the_gradient_of_a_shared_q_to_the_others():
    q, matrix = C.index_fill(0, torch.tensor(0), torch.nan), torch.tensor(Q, requires_grad=True)
    with StandIn() as device, pytest.warns(AccuracyWarning, match="NaN"):
        x = QPLayer()(own := device.put(matrix.detach(), grad=True), device.put(q), G, device.put(H))
        (found,) = torch.autograd.grad(x[1:].sum(), own)
    assert_close(found.host, *torch.autograd.grad(QPLayer()(matrix, C[1:], G, H).sum(), matrix))
