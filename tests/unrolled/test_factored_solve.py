"""`solve` with a factored schedule."""

import pytest
import torch
from torch.testing import assert_close

import torch_rpd as rpd
from torch_rpd import layers
from torch_rpd.schedules import Learned

from .test_factored import PROBLEMS, perturbed, qp


@pytest.mark.parametrize("items", [3, 400])
def test_the_schedules_point_goes_straight_to_the_finish(items):
    inputs, layer = qp((items,), 20, 20, 5), layers.QPLayer(schedule=Learned(30, metric="factored"))
    solution = layer.solution(*inputs)
    assert solution.polished.all() and (solution.epochs == 30).float().mean() > 0.95
    assert_close(solution.x, layers.QPLayer()(*inputs))


@pytest.mark.parametrize("case", ["qp", "linear", "lasso", "groups", "operator"])
def test_the_result_is_certified_whatever_the_parameters(case):
    problem = PROBLEMS[case]()
    solution = rpd.solve(problem, schedule=perturbed(10, std=100.0, safe=False), tol=1e-8)
    assert solution.converged.all() and solution.x.dtype == torch.float64
    assert_close(solution.x, rpd.solve(problem, tol=1e-8).x, rtol=0, atol=1e-4)


def test_a_layer_with_a_tolerance_trains_its_schedule():
    layer = layers.QPLayer(schedule=Learned(4, metric="factored"))
    rpd.train_schedule(layer, qp(), steps=2)
    assert layer.schedule.factored.rows.any()
