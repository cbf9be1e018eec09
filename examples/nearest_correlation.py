"""Repair estimated correlations that are not positive semidefinite, and see how the repair depends on them.

python examples/nearest_correlation.py [--quick]

With values missing, each correlation is estimated from other samples, and together they are no correlation matrix.
The nearest one is found twice: from a CVXPY model, and from a `Problem` with `PSDCone`. Both are differentiable.
"""

import argparse

import cvxpy as cp
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd.cvxpy import RPDSolver

SAMPLES, MISSING = 40, 0.5


def estimates(batch: int, n: int) -> tuple[Tensor, Tensor]:
    """The true correlations (n, n), and their estimates (batch, n, n) from the pairs that were observed."""
    loadings = torch.nn.functional.normalize(torch.randn(n, 3, dtype=torch.float64), dim=-1)
    is_seen = (torch.rand(batch, SAMPLES, n) > MISSING).double()
    data = is_seen * (torch.randn(batch, SAMPLES, 3, dtype=torch.float64) @ loadings.T)
    squares = data.square().mT @ is_seen
    return loadings @ loadings.T, data.mT @ data / (squares * squares.mT).sqrt().clamp(min=1e-12)


def by_cvxpy(estimate: Tensor) -> Tensor:
    n = estimate.shape[-1]
    X, C = cp.Variable((n, n), symmetric=True), cp.Parameter((n, n))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [X >> 0, cp.diag(X) == 1])
    return CvxpyLayer(problem, [C], [X], solver=RPDSolver())(estimate)[0]


def by_problem(estimate: Tensor) -> Tensor:
    """x is the upper triangle, with √2 off the diagonal so that its norm is the matrix's. A picks the diagonal."""
    i, j = torch.triu_indices(*estimate.shape[-2:])
    scale = (2 - (i == j).double()).sqrt()
    distance = fn.SquaredL2(center=scale * (estimate + estimate.mT)[..., i, j] / 2)
    problem = rpd.Problem(torch.eye(len(i)).double()[i == j], fn.Box(1, 1), fn.PSDCone() + distance)
    matrix = torch.zeros_like(estimate)
    matrix[..., i, j] = matrix[..., j, i] = rpd.solve(problem, polish=True).x / scale
    return matrix


def main(quick: bool = False) -> None:
    torch.manual_seed(0)
    truth, estimate = estimates(*(4, 6) if quick else (32, 12))
    matrices = {
        "estimate": estimate.requires_grad_(),
        "by CVXPY": by_cvxpy(estimate),
        "by Problem": by_problem(estimate),
    }
    print(f"{'':<12}{'least eigenvalue':>18}{'distance from the truth':>26}")
    for name, matrix in matrices.items():
        least, distance = torch.linalg.eigvalsh(matrix).min(), (matrix - truth).norm(dim=(-2, -1)).mean()
        print(f"{name:<12}{least:>18.1e}{distance:>26.3f}")
    first, second = (torch.autograd.grad(X[:, 0, 1].sum(), estimate)[0] for X in list(matrices.values())[1:])
    print(f"A repaired correlation follows its own estimate at the rate {(first + first.mT)[:, 0, 1].mean():.2f}")
    print(f"The two gradients differ by {(first - second).abs().max():.1e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
    main(**vars(parser.parse_args()))
