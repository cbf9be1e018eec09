"""`python -m torch_rpd.precompile` fills the cache of CPU kernels, for an image or a cluster."""

import argparse
import itertools
import logging
import time

import torch

from . import functions
from ._kernels.cpu import terms
from ._problem.problem import Problem
from ._solver.solve import solve
from ._unrolled.layer import RPDLayer
from .functions._terms.base import KINDS

__all__: list[str] = []


def _problems(dtype: torch.dtype, is_sparse: bool) -> list[Problem]:
    """With a lazy step, with a full one, with functions outside the scalar family, and with factored steps."""
    A = torch.eye(2, dtype=dtype).to_sparse() if is_sparse else torch.eye(2, dtype=dtype)
    target = torch.ones(2, dtype=dtype, requires_grad=True)
    losses = functions.SquaredL2(center=target), functions.Logistic(torch.ones(2), target)
    pairs = [(losses[0], functions.L1(0.5)), *itertools.product(losses, (functions.SquaredL2(), functions.Ball()))]
    pairs.append((functions.Box(upper=target), functions.Quadratic(A, -2)))
    return [Problem(A, f, h) for f, h in pairs]


def _main() -> None:
    parser = argparse.ArgumentParser(prog="python -m torch_rpd.precompile", description=__doc__)
    parser.add_argument("--solver-only", action="store_true", help="leave out the unrolled layer, which takes longest")
    is_solver_only, began = parser.parse_args().solver_only, time.monotonic()
    logging.getLogger("torch_rpd").setLevel(logging.ERROR)
    for kind in KINDS:
        terms.addresses(kind.kernel)
        terms.entry_address(kind.kernel)
    for dtype, is_sparse in itertools.product((torch.float32, torch.float64), (False, True)):
        print(f"{dtype}, {'sparse' if is_sparse else 'dense'}", flush=True)
        for problem in _problems(dtype, is_sparse):
            for polish in (True, False):
                solve(problem, polish=polish).x.sum().backward()
            if not is_solver_only:
                RPDLayer(1)(problem).x.sum().backward()
    print(f"The kernels are cached, after {time.monotonic() - began:.0f} s.")


if __name__ == "__main__":
    _main()
