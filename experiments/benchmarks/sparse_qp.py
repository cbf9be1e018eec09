"""QPLayer on an obstacle problem, forward and backward, beside Clarabel's forward pass.

python -m experiments.benchmarks.sparse_qp [--sides 79 250]

min ½xᵀQx + qᵀx subject to x ≥ 0, where Q is the Laplacian of a square grid plus `ridge`·I and q is normal. Gradients
go to q and to the entries of Q. "First call" includes ordering the factor, which later calls on the same pattern reuse.
"""

import argparse
import functools

import numpy as np
import torch
from scipy import sparse

from torch_rpd._cpu.linalg import analysis
from torch_rpd.layers import QPLayer

from . import harness
from .harness import format_bytes, format_seconds, timed
from .maros import by_clarabel


def _step(Q: sparse.coo_array, q: np.ndarray) -> torch.Tensor:
    values, linear = (torch.tensor(v, requires_grad=True) for v in (Q.data, q))
    matrix = torch.sparse_coo_tensor(np.array(Q.coords), values, Q.shape, check_invariants=False)
    x = QPLayer()(matrix, linear, -sparse.eye_array(len(q)), torch.zeros(len(q)))
    x.square().sum().backward()
    return x.detach()


def _row(side: int, ridge: float) -> list[str]:
    line, n = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side)), side * side
    Q, q = (sparse.kronsum(line, line) + ridge * sparse.eye_array(n)).tocoo(), np.random.default_rng(0).normal(size=n)
    step = functools.partial(_step, Q, q)
    analysis.forget()
    (first, _), (later, x) = timed(step), timed(step)
    analysis.forget()
    peak, rows = harness.peak_extra_bytes(step), (-sparse.eye_array(n), np.zeros(n), sparse.csr_array((0, n)), q[:0])
    peer, other = timed(functools.partial(by_clarabel, Q, q, *rows))
    residuals = [f"{abs(np.minimum(v, Q @ v + q)).max():.0e}" for v in (x.numpy(), other)]
    return [f"{n:,}", f"{ridge:g}", *map(format_seconds, (first, later, peer)), *residuals, format_bytes(peak)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sides", nargs="+", type=int, default=[79, 250])
    parser.add_argument("--ridges", nargs="+", type=float, default=[1.0, 0.01])
    options = parser.parse_args()
    _row(30, 1.0)  # keeps compilation out of the time
    print(harness.describe_machine(["clarabel"]))
    header = ["Variables", "Ridge", "First call", "Later", "Clarabel", "KKT residual", "Clarabel's", "Peak memory"]
    harness.print_table("Obstacle problem", header, [_row(s, r) for r in options.ridges for s in options.sides])


if __name__ == "__main__":
    main()
