"""solve on one dense fit, on one thread and on several.

python -m experiments.benchmarks.threads [--threads 2]
"""

import argparse
import functools

import numpy as np
import torch

import torch_rpd as rpd
from torch_rpd import functions as fn

from . import harness
from .harness import format_seconds


def _fit(X: np.ndarray, loss: fn.Function, threads: int) -> rpd.Solution:
    torch.set_num_threads(threads)
    return rpd.solve(rpd.Problem(X, loss, fn.SquaredL2()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    counts, random, rows = (1, parser.parse_args().threads), np.random.default_rng(0), []
    X = random.standard_normal((300_000, 150))
    labels = np.sign(X @ random.standard_normal(150) / 12 + random.standard_normal(len(X)))
    for loss in (fn.Logistic, fn.Hinge):
        calls = [functools.partial(_fit, X, loss(labels), count) for count in counts]
        epochs, times = [int(call().epochs) for call in calls], harness.interleaved_seconds(calls, 1.0, 7)
        cells = [f"{format_seconds(seconds)} ({count})" for seconds, count in zip(times, epochs)]
        rows.append([loss.__name__, *cells, f"{times[0] / times[1]:.2f}x"])
    print(harness.describe_machine())
    harness.print_table("300,000 x 150, with a ridge", ["Loss", "One thread", f"{counts[1]} threads", "Gain"], rows)


if __name__ == "__main__":
    main()
