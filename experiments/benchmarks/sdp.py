"""Semidefinite programs: layers through cvxpylayers beside diffcp, and SDPLIB beside its published optima.

python -m experiments.benchmarks.sdp [--rows 'max_cut/*'] [--batch 4]
python -m experiments.benchmarks.sdp --data DIR [--rows 'truss*']

The layers run forward and backward on one thread, and diffcp has eps=1e-8. The differences are from diffcp, relative to
its largest entry. DIR/sdplib holds optima.csv and a .dat-s file for each problem.
"""

import argparse
import csv
import functools
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from scipy import sparse
from torch import Tensor

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd.cvxpy import RPDSolver

from . import harness

ACCURACY, SECONDS = 1e-4, 3.0
LAYERS = [f"{name}/{order}" for name in ("nearest_correlation", "max_cut") for order in (30, 50)]
DIFFCP = {"eps": 1e-8, "n_jobs_forward": 1, "n_jobs_backward": 1}


def read_sdpa(path: Path) -> rpd.Problem:
    """min cᵀx with Σ x_k·F_k − F_0 ⪰ 0, from SDPA's sparse format. A block of negative size is diagonal."""
    lines = [re.sub(r"[,(){}]", " ", line).split() for line in path.read_text().splitlines()]
    lines = [line for line in lines if line and line[0][0] not in '*"']
    n, orders = int(lines[0][0]), np.array(lines[2][: int(lines[1][0])], int)
    cost, (*places, values) = np.array(lines[3], float), np.array(lines[4:], float).T
    k, block, i, j = (np.array(v, int) - 1 for v in places)
    i, j, sizes = np.minimum(i, j), np.maximum(i, j), np.where(orders > 0, orders * (orders + 1) // 2, -orders)
    # Blocks of one order are put side by side, to be the groups of one function.
    ranks, starts = np.argsort(orders, kind="stable"), np.zeros_like(sizes)
    starts[ranks] = np.cumsum(sizes[ranks]) - sizes[ranks]
    rows = starts[block] + np.where(orders[block] > 0, i * (2 * orders[block] - i - 1) // 2 + j, i)
    F = sparse.csr_array((values * np.where(i == j, 1, 2**0.5), (rows, k + 1)), shape=(sizes.sum(), n + 1))
    kinds = np.unique(orders).tolist()
    lengths = [int(sizes[orders == order].sum()) for order in kinds]
    shifts = np.split(F[:, [0]].toarray()[:, 0], np.cumsum(lengths)[:-1])
    cones = [
        fn.PSDCone(shift, group_size=order * (order + 1) // 2) if order > 1 else fn.Box(shift)
        for order, shift in zip(kinds, shifts)
    ]
    return rpd.Problem(F[:, 1:], fn.Concat(cones, lengths), fn.Linear(cost))


def layer_model(row: str, batch: int, seed: int = 0) -> tuple[cp.Problem, cp.Parameter, cp.Variable, np.ndarray]:
    """A model on matrices with a unit diagonal, and a batch of values for its parameter."""
    name, order = row.split("/")[0], int(row.split("/")[1])
    X, C = cp.Variable((order, order), symmetric=True), cp.Parameter((order, order))
    values = np.random.default_rng(seed).uniform(-1, 1, (batch, order, order))
    objective = cp.sum_squares(X - C) if name == "nearest_correlation" else cp.sum(cp.multiply(C, X))
    return cp.Problem(cp.Minimize(objective), [X >> 0, cp.diag(X) == 1]), C, X, (values + values.swapaxes(1, 2)) / 2


def step(layer: Any, values: np.ndarray) -> tuple[Tensor, Tensor]:
    """The solution, and the gradient of a loss of it."""
    given = torch.tensor(values, requires_grad=True)
    (found,) = layer(given)
    return found.detach(), torch.autograd.grad((3 * found).sin().sum(), given)[0]


def _layers(patterns: Sequence[str], batch: int, seconds: float) -> None:
    header = ["Layer", "Ours", "diffcp", "diffcp over ours", "Differences: value, gradient"]
    harness.print_table(f"Batch {batch}", header, [])
    for row in harness.matching(LAYERS, patterns):
        problem, parameter, variable, values = layer_model(row, batch)
        ours = CvxpyLayer(problem, [parameter], [variable], solver=RPDSolver())
        theirs = functools.partial(CvxpyLayer(problem, [parameter], [variable]), solver_args=DIFFCP)
        calls = [functools.partial(step, layer, values) for layer in (ours, theirs)]
        differences = [f"{(a - b).abs().max() / b.abs().max():.0e}" for a, b in zip(calls[0](), calls[1]())]
        times = harness.interleaved_seconds(calls, seconds, 3)
        harness.print_row([row, *map(harness.format_seconds, times), times[1] / times[0], ", ".join(differences)])


def _sdplib(folder: Path, patterns: Sequence[str], tol: float) -> None:
    optima, met = dict(list(csv.reader((folder / "optima.csv").read_text().splitlines()))[1:]), 0
    harness.print_table("SDPLIB", ["Problem", "Status", "Epochs", "Time", "Relative error of the objective"], [])
    for name in (names := harness.matching(optima, patterns)):
        problem, optimum = read_sdpa(folder / f"{name}.dat-s"), optima[name]
        with warnings.catch_warnings(action="ignore", category=rpd.AccuracyWarning):
            rpd.solve(problem, max_epochs=10)  # keeps compilation out of the time
            seconds, solution = harness.timed(functools.partial(rpd.solve, problem, tol=tol, max_time=2 * SECONDS))
        if optimum.isalpha():
            is_right, error = solution.status == optimum, "-"
        else:
            off = abs(solution.objective.item() / float(optimum) - 1)
            is_right, error = solution.status == "converged" and off <= ACCURACY, f"{off:.0e}"
        met += is_right and seconds <= SECONDS
        harness.print_row([name, solution.status, f"{solution.epochs:,.0f}", harness.format_seconds(seconds), error])
    print(f"\nRight to {ACCURACY:g} within {SECONDS:g} s: {met} of {len(names)}")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, metavar="DIR", help="run SDPLIB in place of the layers")
    parser.add_argument("--rows", nargs="+", default=["*"], help="shell patterns")
    parser.add_argument("--batch", type=int, default=4)
    parser.add_argument("--tol", type=float, default=1e-5, help="for SDPLIB")
    parser.add_argument("--seconds", type=float, default=1.0, help="for timing one solver on one layer")
    options = parser.parse_args(arguments)
    print(harness.describe_machine(["cvxpylayers", "diffcp"]))
    if options.data is None:
        _layers(options.rows, options.batch, options.seconds)
    else:
        _sdplib(options.data / "sdplib", options.rows, options.tol)


if __name__ == "__main__":
    harness.restart_on_one_thread()
    main()
