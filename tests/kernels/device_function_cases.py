"""Cones and quadratics on the stand-in device. `test_devices.py` runs them in a process of their own."""

from unittest import mock

import pytest
import torch
from standin_device import StandIn
from torch.testing import assert_close

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd._support import accelerators

CONES = [fn.SecondOrderCone(group_size=3), fn.ExponentialCone(), fn.PowerCone(0.3), fn.PSDCone(group_size=6)]
POINTS = torch.randn(5, 4, 12, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("cone", CONES, ids=repr)
def test_a_cone_needs_nothing_that_mps_lacks(cone):
    with StandIn(has_float64=False) as device:
        found = cone.prox(device.put(POINTS), 1.0).cpu()
    assert_close(found, cone.prox(POINTS, 1.0))


@pytest.mark.parametrize("cone", CONES[1:3], ids=repr)
def test_a_root_takes_few_moves_where_a_wait_is_allowed(cone):
    with StandIn() as device:
        expected, operations = cone.prox(device.put(POINTS), 1.0), device.operations
        assert device.syncs == 0
        device.reset()
        with accelerators.allowing_waits():
            found = cone.prox(device.put(POINTS), 1.0)
        assert device.operations < operations / 5 and device.syncs <= 2
        assert torch.equal(found, expected)


def test_many_matrices_are_decomposed_in_slices():
    with StandIn() as device, mock.patch.object(accelerators, "_MOST_MATRICES", 16):
        found = CONES[3].prox(device.put(POINTS), 1.0)
        assert device.syncs == 3
        assert_close(found.cpu(), CONES[3].prox(POINTS, 1.0))


def test_an_unrolled_quadratic_does_not_wait_and_takes_the_hosts_steps():
    def run(A, Q):
        return rpd.RPDLayer(3).eval()(rpd.Problem(A, fn.L1(center=1), fn.Quadratic(Q), blocks=1)).x

    A, Q = POINTS[0], POINTS[1].T @ POINTS[1]
    with StandIn() as device:
        found = run(device.put(A), device.put(Q))
        assert device.syncs == 0
        assert_close(found.cpu(), run(A, Q))


def test_an_indefinite_quadratic_is_refused_without_float64():
    with StandIn(has_float64=False) as device, pytest.raises(ValueError, match="semidefinite"):
        rpd.solve(rpd.Problem(device.put(POINTS[0]), fn.L1(), fn.Quadratic(device.put(-torch.eye(12)))))
