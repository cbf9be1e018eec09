"""What `smoothing=` and `elastic=` add to a call of QPLayer, forward and backward, on QPs from applications.

python -m experiments.benchmarks.smoothing [--rows 'sudoku*'] [--smoothing 0.01] [--elastic 100] [--budget 0.5]

One thread, in float64. The gradient goes to q.
"""

import argparse
import functools

import torch

from torch_rpd.layers import QPLayer

from . import harness
from .application_problems import APPS, QP


def _call(layer: QPLayer, qp: QP) -> None:
    Q, q, *rest = qp
    x = layer(Q, q := q.detach().requires_grad_(), *rest)
    torch.autograd.grad(x, q, x.detach().sin())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", nargs="+", default=["*"])
    parser.add_argument("--smoothing", type=float, default=0.01)
    parser.add_argument("--elastic", type=float, default=100.0)
    parser.add_argument("--budget", type=float, default=0.5, help="seconds for each cell")
    arguments = parser.parse_args()
    harness.restart_on_one_thread()
    layers = QPLayer(), QPLayer(smoothing=arguments.smoothing), QPLayer(elastic=arguments.elastic)
    harness.print_table(harness.describe_machine(), ["Problem", "Exact", "Smoothed / exact", "Elastic / exact"], [])
    for name in harness.matching(APPS, arguments.rows):
        qp = APPS[name][0]()
        calls = [functools.partial(_call, layer, qp) for layer in layers]
        for call in calls:
            call()
        exact, *others = harness.interleaved_seconds(calls, arguments.budget)
        harness.print_row([name, harness.format_seconds(exact), *[seconds / exact for seconds in others]])


if __name__ == "__main__":
    main()
