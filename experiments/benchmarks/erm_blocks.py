"""Fits on the path that a GPU takes: large blocks in torch, beside the CPU kernels.

python -m experiments.benchmarks.erm_blocks [--data DIR] [--device cuda] [--quick]

Each is solved to tol=1e-4 with no finish and a penalty of weight 1, unless said. Without --data, the data is generated.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torch_rpd as rpd

from .datasets import load
from .erm_tasks import Task
from .harness import describe_machine, format_seconds, note, print_table, timed
from .scale import _on, dense_rows, noisy_labels, sparse_rows

FILES = ("a9a", "mushrooms", "phishing", "spambase", "rcv1_1000")
BLOCKS = 32


def _data(options: argparse.Namespace) -> Iterator[tuple[str, Any, np.ndarray]]:
    if options.data:
        yield from [(name, *load(options.data, name)) for name in FILES]
        return
    random, m = np.random.default_rng(0), 500 if options.quick else 200_000
    dense = dense_rows(m, 20 if options.quick else 200, random)
    # Each column is the sum of those before it, which correlates them strongly.
    for name, X in (("dense", dense.cumsum(1)), ("sparse", sparse_rows(m, 100 if options.quick else 1000, random))):
        yield f"{name} {X.shape[0]:,} x {X.shape[1]:,}", X, noisy_labels(X, random)


def _tasks(options: argparse.Namespace) -> Iterator[Task]:
    for name, X, y in _data(options):
        for loss in ("hinge", "logistic"):
            yield Task(f"{name}, {loss}, ridge", X, y, loss, l2=1.0)
            if (name, loss) == ("a9a", "hinge"):
                yield Task("a9a, hinge, ridge 0.01", X, y, loss, l2=0.01)
            yield Task(f"{name}, {loss}, L1", X, y, loss, l1=1.0)


def _row(task: Task, options: argparse.Namespace) -> list[str]:
    note(task.title)
    on_cpu, seen = task.problem(), list[rpd.Progress]()
    problem = rpd.Problem(_on(options.device, task.X), on_cpu.f, on_cpu.h, blocks=BLOCKS)
    backend = "torch" if options.device.type == "cpu" else "auto"
    rpd.solve(problem, backend=backend, polish=False, callback=seen.append)  # also the warm-up
    seconds, solution = timed(lambda: rpd.solve(problem, backend=backend, polish=False))
    rpd.solve(on_cpu, max_epochs=1)
    cpu_seconds, expected = timed(lambda: rpd.solve(on_cpu, polish=False, max_time=options.limit))
    difference = task.objective(solution.x.cpu().numpy()) / task.objective(expected.x.numpy()) - 1
    counts = [f"{count:,.0f}" for count in (solution.epochs.item(), seen[-1].step, len(seen))]
    kernels = format_seconds(cpu_seconds) + ("" if expected.converged else f" ({expected.status})")
    return [task.title, solution.status, *counts, format_seconds(seconds), kernels, f"{difference:+.0e}"]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, metavar="DIR")
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--quick", action="store_true", help="tiny generated data, to check that everything runs")
    parser.add_argument("--limit", type=float, default=30.0, help="seconds after which the CPU kernels stop")
    options = parser.parse_args(arguments)
    print(describe_machine(device=options.device))
    with warnings.catch_warnings(action="ignore"):  # the table shows what did not converge
        rows = [_row(task, options) for task in _tasks(options)]
    header = ["Problem", "Status", "Epochs", "Steps", "Checks", "Time", "CPU kernels", "Objective over theirs"]
    print_table(f"Fits with large blocks on {options.device}", header, rows)


if __name__ == "__main__":
    main()
