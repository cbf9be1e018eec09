"""The steps inside a graph are those outside it."""

import torch

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd import operators
from torch_rpd._formulas.blocks import Blocks
from torch_rpd._kernels import masked, stepper


def test_a_part_keeps_its_further_draws(monkeypatch):
    views = torch.randn(6, 3, 9, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    A = operators.Stack([*views, operators.FiniteDifferences((3, 3))])
    problem = rpd.Problem(A, fn.Concat([fn.SquaredL2(center=1.0), fn.L1(0.5)], [18, 18]), blocks="parts")
    assert problem._lower().blocks.number == 9
    expected = rpd.RPDLayer(3).eval()(problem)
    monkeypatch.setattr(stepper, "iterate", lambda *arguments: masked.iterate(*arguments)[0])
    found = rpd.RPDLayer(3).eval()(problem)
    torch.testing.assert_close((found.x, found.y), (expected.x, expected.y))


def test_the_block_norms_of_a_stack_can_be_traced():
    prototype = torch.empty(0)
    A = operators.Stack([torch.ones(2, 4), operators.FiniteDifferences(4)])._prepared(prototype)
    traced = torch.compile(lambda: A._block_norms(Blocks.of([1, 2, 0, 3]), prototype), fullgraph=True, backend="eager")
    torch.testing.assert_close(traced(), torch.tensor([1, 2, 2, 1, 1, 1]) * A._norms_by_row())
