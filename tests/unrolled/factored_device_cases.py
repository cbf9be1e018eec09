"""Factored steps on the stand-in device. `tests/kernels/test_devices.py` runs these in a process of their own."""

import pytest
import torch
from standin_device import StandIn
from torch.testing import assert_close

from torch_rpd import layers
from torch_rpd.schedules import Learned

from .test_factored import qp


@pytest.mark.parametrize(("has_float64", "steps"), [(True, 10), (False, 10), (True, 50)])
def test_forward_and_backward_never_wait_and_agree_with_the_cpu(has_float64, steps):
    inputs, layer = [v.float().requires_grad_() for v in qp()], layers.QPLayer(epochs=steps, metric="factored")
    expected = layer(*inputs)
    with StandIn(has_float64) as device:
        there = [device.put(v, grad=True) for v in inputs]
        x = layer(*there)
        assert device.operations <= 400 + 12 * steps
        found = torch.autograd.grad(x.square().sum(), there)
        assert device.syncs == 0
    gradients = torch.autograd.grad(expected.square().sum(), inputs)
    assert_close([v.host for v in (x, *found)], [expected, *gradients], rtol=1e-2, atol=1e-2)


def test_learned_steps_and_their_guard_never_wait():
    layer = layers.QPLayer(epochs=10, schedule=Learned(10, metric="factored"))
    with StandIn() as device:
        parameters = {name: device.put(v, grad=True) for name, v in layer.named_parameters()}
        x = torch.func.functional_call(layer, parameters, tuple([device.put(v) for v in qp()]))
        torch.autograd.grad(x.sum(), list(parameters.values()))
        assert device.syncs == 0
