"""Small seeded problems for the tests of `RPDLayer`."""

import torch

import torch_rpd as rpd
from torch_rpd import functions as fn

BACKENDS = ["torch", "auto"]


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def normal(*shapes, seed=0, device="cpu", grad=False):
    """A float64 tensor of each shape."""
    generator = seeded(seed)
    tensors = [torch.randn(shape, generator=generator, dtype=torch.float64) for shape in shapes]
    return [tensor.to(device).requires_grad_(grad) for tensor in tensors]


def lasso(A, b, weight=0.3, **options):
    return rpd.Problem(A, fn.SquaredL2(center=b), fn.L1(weight), **options)


def projection(G, h, c, **options):
    return rpd.Problem(G, fn.Box(upper=h), fn.SquaredL2(center=c), **options)


def run(problem, epochs=3, *, start=None, callback=None, **options):
    """The layer's solution on a fixed block order."""
    return rpd.RPDLayer(epochs, **options).eval()(problem, start=start, callback=callback)


def score(solution):
    """A number that depends on every entry of x and y, each in its own way."""
    point = torch.cat([solution.x, solution.y], -1)
    return (point * torch.arange(1, point.shape[-1] + 1, device=point.device).cos()).sin().sum()


def outcome(solution, inputs):
    """x, y and the gradients of the score."""
    return solution.x, solution.y, *torch.autograd.grad(score(solution), inputs, materialize_grads=True)
