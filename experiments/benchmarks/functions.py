"""What a general function or operator costs, beside a scalar function or a matrix on the same or a similar problem.

python -m experiments.benchmarks.functions [--rows 'lasso*' simplex]

Generated data in float64, and `solve` with its default settings. A time includes building the Problem. The gradient
goes to the targets, or to the samples' weights.
"""

import argparse
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd import operators

from . import harness
from .harness import format_seconds


class Case(NamedTuple):
    """`problem(leaf)` states the problem, and the gradient goes to `leaf`."""

    problem: Callable[[Tensor], rpd.Problem]
    leaf: Tensor

    def forward(self) -> rpd.Solution:
        return rpd.solve(self.problem(self.leaf))

    def forward_and_backward(self) -> rpd.Solution:
        leaf = self.leaf.detach().requires_grad_()
        solution = rpd.solve(self.problem(leaf))
        torch.autograd.grad(solution.x, leaf, torch.arange(solution.x.shape[-1], dtype=leaf.dtype).cos())
        return solution


def _normal(*shape: int, seed: int = 0) -> Tensor:
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


def _regression(m: int, n: int) -> tuple[Tensor, Tensor]:
    """Columns of about unit length. The first 20 coefficients are not 0."""
    A = _normal(m, n) / m**0.5
    return A, A[:, :20] @ _normal(20, seed=1) + 0.5 * _normal(m, seed=2) / m**0.5


def lasso(m: int, n: int, group_size: int | None = None) -> Case:
    A, b = _regression(m, n)
    weight = 0.05 * (b @ A).abs().max().item() * (group_size or 1) ** 0.5
    h = fn.GroupL2(weight, group_size=group_size) if group_size else fn.L1(weight)
    return Case(lambda b: rpd.Problem(A, fn.SquaredL2(center=b), h), b)


def least_squares(h: fn.Function) -> Case:
    A, b = _regression(2000, 200)
    return Case(lambda b: rpd.Problem(A, fn.SquaredL2(center=b), h), b)


def projection(f: Callable[[Tensor], fn.Function]) -> Case:
    """The shortest x with Ax near b."""
    A = _normal(400, 800) / 800**0.5
    return Case(lambda b: rpd.Problem(A, f(b), fn.SquaredL2()), _normal(400, seed=1))


def logistic(is_tilted: bool) -> Case:
    X = _normal(5000, 50) / 50**0.5
    labels, slope = (X @ _normal(50, seed=1) + 0.5 * _normal(5000, seed=2)).sign(), 1e-3 * _normal(5000, seed=3)

    def problem(weight: Tensor) -> rpd.Problem:
        loss = fn.Logistic(labels, weight)
        return rpd.Problem(X, loss + fn.Linear(slope) if is_tilted else loss, fn.SquaredL2())

    return Case(problem, torch.ones_like(labels))


def multinomial(is_joint: bool, samples: int = 2000, width: int = 100, classes: int = 5) -> Case:
    """On the matrix X ⊗ I, by cross-entropy or as one logistic loss for each class against the rest."""
    X = _normal(samples, width) * (_normal(samples, width, seed=1) > 1.28) / 10**0.5
    labels = (X @ _normal(width, classes, seed=2) + 0.5 * _normal(samples, classes, seed=3)).argmax(1)
    A = sparse.kron(sparse.csr_array(X.numpy()), sparse.eye_array(classes), format="csr")
    signs = 2 * torch.nn.functional.one_hot(labels, classes).flatten() - 1

    def problem(weight: Tensor) -> rpd.Problem:
        loss = fn.CrossEntropy(labels, weight) if is_joint else fn.Logistic(signs, weight.repeat_interleave(classes))
        return rpd.Problem(A, loss, fn.SquaredL2())

    return Case(problem, torch.ones(samples, dtype=torch.float64))


def _image(side: int) -> Tensor:
    """Flat patches of 8 × 8."""
    return _normal(side // 8, side // 8).kron(torch.ones(8, 8)).flatten() / 4


def _as_matrix(A: operators.Operator) -> sparse.csr_array:
    return sparse.csr_array(A.forward(torch.eye(A.shape[1], dtype=torch.float64)).T.numpy())


def total_variation(is_matrix: bool, side: int = 48) -> Case:
    D = operators.FiniteDifferences((side, side))
    A, noisy = _as_matrix(D) if is_matrix else D, _image(side) + 0.1 * _normal(side**2, seed=1)
    return Case(lambda noisy: rpd.Problem(A, fn.L1(0.1), fn.SquaredL2(center=noisy)), noisy)


def deconvolution(is_matrix: bool, side: int = 24) -> Case:
    """Least squares through a 3 × 3 blur, with total variation."""
    window, points = torch.tensor([1.0, 4.0, 1.0], dtype=torch.float64) / 6, side**2
    blur = operators.Convolution(window.outer(window), (side, side))
    stack = operators.Stack([blur, operators.FiniteDifferences((side, side))])
    A, blurred = _as_matrix(stack) if is_matrix else stack, blur.forward(_image(side)) + 0.05 * _normal(points, seed=1)
    return Case(
        lambda b: rpd.Problem(A, fn.Concat([fn.SquaredL2(center=b), fn.L1(0.02)], [points, 2 * points])), blurred
    )


# In each group, the others are compared with the first. Groups of one entry state the very same problem.
GROUPS: dict[str, dict[str, Callable[[], Case]]] = {
    **{
        f"lasso_{shape}": {
            name: functools.partial(lasso, *sizes, group_size)
            for name, group_size in (("L1", None), ("GroupL2_1", 1), ("GroupL2_5", 5))
        }
        for shape, sizes in (("tall", (2000, 200)), ("wide", (200, 2000)))
    },
    "set_as_h": {
        "Box": lambda: least_squares(fn.Box(-0.5, 0.5)),
        "Ball_1": lambda: least_squares(fn.Ball(0.5, group_size=1)),
        "Ball": lambda: least_squares(fn.Ball(2.0)),
    },
    "set_as_f": {
        "Box": lambda: projection(lambda b: fn.Box(b - 0.3, b + 0.3)),
        "Ball_1": lambda: projection(lambda b: fn.Ball(0.3, b, group_size=1)),
        "Ball": lambda: projection(lambda b: fn.Ball(0.3 * len(b) ** 0.5, b)),
    },
    "logistic": {"Logistic": lambda: logistic(False), "Logistic+Linear": lambda: logistic(True)},
    "simplex": {"Box": lambda: least_squares(fn.Box(lower=0.0)), "Simplex": lambda: least_squares(fn.Simplex(5.0))},
    "multinomial": {"Logistic": lambda: multinomial(False), "CrossEntropy": lambda: multinomial(True)},
    "tv": {"matrix": lambda: total_variation(True), "FiniteDifferences": lambda: total_variation(False)},
    "deconvolution": {"matrix": lambda: deconvolution(True), "Stack": lambda: deconvolution(False)},
}


def _report(group: str, budget: float) -> None:
    cases = {name: make() for name, make in GROUPS[group].items()}
    solutions, columns = [case.forward_and_backward() for case in cases.values()], []
    for method in (Case.forward, Case.forward_and_backward):
        times = harness.interleaved_seconds([functools.partial(method, case) for case in cases.values()], budget, 3)
        columns += [map(format_seconds, times), [f"{seconds / times[0]:.3g}x" for seconds in times]]
    for name, solution, *cells in zip(cases, solutions, *columns):
        figures = f"{solution.objective.item():.6g}", solution.status, f"{solution.epochs.item():,.0f}"
        harness.print_row([group, name, *figures, *cells])


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", nargs="+", default=["*"], metavar="PATTERN", help=", ".join(GROUPS))
    parser.add_argument("--budget", type=float, default=0.3, help="seconds of repeated calls for each time")
    options = parser.parse_args(arguments)
    groups = harness.matching(GROUPS, options.rows)
    print(harness.describe_machine())
    header = ["Problem", "Stated with", "Objective", "Status", "Epochs", "Forward", "Ratio", "With backward", "Ratio"]
    harness.print_table("Times, and their ratio to the first of each problem", header, [])
    for group in groups:
        _report(group, options.budget)


if __name__ == "__main__":
    main()
