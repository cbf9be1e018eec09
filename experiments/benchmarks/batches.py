"""QPLayer on batches that share their matrices, forward and backward, beside a few lines of torch that are not exact.

python -m experiments.benchmarks.batches [--rows 'polytope*'] [--routes]

The baseline unrolls 30 Douglas-Rachford steps under autograd. "Trained" changes G before each call, so that nothing can
be kept, and takes its gradient too. With --routes, the matrix products and the kernels are also timed, each forced.
"""

import argparse
import contextlib
import functools
import itertools
from collections.abc import Callable
from unittest import mock

import torch
from torch import Tensor

from torch_rpd._solver import method
from torch_rpd.layers import QPLayer

from . import harness
from .application_problems import APPS, QP, shared_polytope
from .harness import format_seconds

_CALLS = itertools.count(1)


def _repeated(generate: Callable[..., QP], copies: int) -> QP:
    """Some generators are slow, and equal items are no easier."""
    qp = generate(batch=128)
    return qp._replace(**{k: v.repeat(copies, 1) for k in "qhb" if (v := getattr(qp, k)) is not None and v.dim() > 1})


ROWS: dict[str, Callable[[], QP]] = {
    "polytope 100 x 1024": shared_polytope,
    "polytope 1000 x 128": functools.partial(shared_polytope, 1000, 128),
    "polytope 300 x 256": functools.partial(shared_polytope, 300, 256),
    "polytope 20 x 4096": functools.partial(shared_polytope, 20, 4096),
    "polytope 100 x 32": functools.partial(shared_polytope, 100, 32),
    "dense Q 100 x 1024": functools.partial(shared_polytope, is_general=True),
    **{
        f"{name} x 1024": functools.partial(_repeated, APPS[name][0], 8)
        for name in ("sudoku_true", "sudoku_learning", "mpc_sparse", "shortest_path", "battery")
    },
}


def unrolled(qp: QP, steps: int = 30) -> Tensor:
    """In variables that whiten Q and meet the equalities, the QP is a projection of 0 on rows of length 1."""
    whitener = torch.linalg.inv(torch.linalg.cholesky(qp.Q))
    G, A, center = qp.G @ whitener.T, qp.A @ whitener.T, -qp.q @ whitener.T  # type: ignore[operator]
    across, along = torch.linalg.qr(A.T, mode="complete").Q.tensor_split([len(A)], 1)
    nearest = torch.linalg.solve(A @ across, torch.atleast_2d(qp.b).T).T @ across.T + center @ along @ along.T
    lengths = (rows := G @ along).norm(dim=1)
    rows, bounds = rows / lengths[:, None], (qp.h - nearest @ G.T) / lengths
    fit = torch.linalg.solve(torch.eye(rows.shape[1], dtype=rows.dtype) + rows.T @ rows, rows.T)
    projector, s = rows @ fit, torch.zeros_like(bounds)
    for _ in range(steps):
        z = s.minimum(bounds)
        s = s + 1.7 * ((2 * z - s) @ projector - z)
    return (nearest + (2 * s.minimum(bounds) - s) @ fit.T @ along.T) @ whitener


def _training_step(
    solve: Callable[[QP], Tensor], qp: QP, is_trained: bool, route: int | None = None
) -> Callable[[], Tensor]:
    def step() -> Tensor:
        leaves = {"q": qp.q.detach().requires_grad_()}
        if is_trained:
            leaves["G"] = (qp.G * (1 + next(_CALLS) * 2**-30)).requires_grad_()
        forced = mock.patch.object(method, "_product_costs", lambda *_: route)
        with contextlib.nullcontext() if route is None else forced:
            x = solve(qp._replace(**leaves))
        torch.autograd.grad(x, list(leaves.values()), qp.q)
        return x.detach()

    return step


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", nargs="+", default=["*"], metavar="PATTERN", help=", ".join(ROWS))
    parser.add_argument("--routes", action="store_true")
    parser.add_argument("--budget", type=float, default=0.6, help="seconds of repeated calls for each time")
    options, layer = parser.parse_args(arguments), QPLayer()
    print(harness.describe_machine())
    header = ["Variables x batch", "G", "QPLayer", "Baseline", "Gain", "Baseline's error", "Peak memory"]
    harness.print_table("Forward and backward, float64", header + ["Products", "Kernels"] * options.routes, [])
    for name in harness.matching(ROWS, options.rows):
        qp = ROWS[name]()
        for is_trained in (False, True)[: 1 + (name.split()[0] not in APPS)]:
            ours = functools.partial(_training_step, lambda qp: layer(*qp), qp, is_trained)
            calls = [ours(), _training_step(unrolled, qp, is_trained), *[ours(8), ours(0)] * options.routes]
            peak, (x, rough, *_) = harness.peak_extra_bytes(calls[0]), [call() for call in calls]
            error = ((rough - x).norm(dim=1) / x.norm(dim=1)).max()
            times = harness.interleaved_seconds(calls, options.budget, 3)
            cells = [*map(format_seconds, times[:2]), f"{times[1] / times[0]:.2f}x", f"{error:.0e}"]
            cells += [harness.format_bytes(peak), *map(format_seconds, times[2:])]
            harness.print_row([name, "trained" if is_trained else "fixed", *cells])


if __name__ == "__main__":
    main()
