"""The unrolled layer: vector lanes, adaptive draws, and a training step through a learned prox.

python -m experiments.benchmarks.unrolled [--rows 'lanes/100x50/*' draws learned_prox] [--batch 1024] [--epochs 20]

lanes: projections on one shared matrix, beside the same call with one item after another, as in earlier releases.
draws: adaptive draws beside shuffled ones, for a matrix of each item's own and for a shared one.
learned_prox: forward and backward through ten deblurring steps, beside the same steps in plain autograd.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd import layers, operators, schedules
from torch_rpd._kernels import cpu

from . import harness

Calls = tuple[Callable[[], Any], Callable[[], Any]]
SHAPES = (30, 10), (100, 50), (200, 100), (400, 200)
STEPS = 10


def _projection(batch: int, matrix: tuple[int, ...], dtype: torch.dtype, backward: bool, **options: Any) -> Callable:
    generator, (m, n) = torch.Generator().manual_seed(0), matrix[-2:]
    c, G, h = (torch.randn(shape, generator=generator, dtype=dtype) for shape in ((batch, n), matrix, (batch, m)))
    inputs, layer = [v.requires_grad_(backward) for v in (c, G, h.abs())], layers.ProjectionLayer(**options).eval()

    def call() -> Any:
        with torch.set_grad_enabled(backward):
            x = layer(*inputs)
        return torch.autograd.grad(x.sum(), inputs) if backward else x

    return call


def lanes(shape: tuple[int, int], dtype: torch.dtype, backward: bool, batch: int, epochs: int) -> Calls:
    call = _projection(batch, shape, dtype, backward, epochs=epochs)

    def one_by_one() -> Any:
        with mock.patch.object(cpu, "_MOST_ROWS", 0):
            return call()

    return call, one_by_one


def draws(is_shared: bool, is_learned: bool, batch: int, epochs: int) -> Calls:
    def call(sampling: str) -> Callable:
        schedule = schedules.Learned(epochs, draws=sampling == "adaptive") if is_learned else None
        matrix = (100, 50) if is_shared else (batch, 100, 50)
        return _projection(batch, matrix, torch.float32, False, epochs=epochs, schedule=schedule, sampling=sampling)

    return call("adaptive"), call("shuffle")


def learned_prox(side: int, width: int, batch: int, epochs: int) -> Calls:
    """Of 4 images, whatever the batch and the epochs."""
    torch.manual_seed(0)
    first, second, last = (nn.Conv2d(*k, 3, padding=1) for k in ((1, width), (width, width), (width, 1)))
    network, shape = nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), last), (1, side, side)
    A, b = operators.Convolution(torch.ones(5, 5) / 25, (side, side), norm=1.0), torch.rand(4, side * side)
    layer, prox = rpd.RPDLayer(STEPS, schedule=schedules.Blockwise(1.0)), fn.LearnedProx(network, shape)

    def ours() -> Tensor:
        return layer(rpd.Problem(A, fn.SquaredL2(center=b), prox), start=(b, None)).x

    def plain() -> Tensor:
        x, x_bar, y = b, b, torch.zeros_like(b)
        for _ in range(STEPS):
            y = (y + A.forward(x_bar) - b) / 2
            x_next = network((x - A.adjoint(y)).view(-1, *shape)).flatten(1)
            x, x_bar = x_next, 2 * x_next - x
        return x

    torch.testing.assert_close(ours(), plain())
    return lambda: ours().square().sum().backward(), lambda: plain().square().sum().backward()


def rows() -> dict[str, Callable[[int, int], Calls]]:
    found: dict[str, Callable[[int, int], Calls]] = {}
    for m, n in SHAPES:
        for dtype, way in [(dtype, way) for dtype in ("float32", "float64") for way in ("forward", "backward")]:
            row = functools.partial(lanes, (m, n), getattr(torch, dtype), way == "backward")
            found[f"lanes/{m}x{n}/{dtype}/{way}"] = row
    for matrix, steps in [(matrix, steps) for matrix in ("own", "shared") for steps in ("default", "learned")]:
        found[f"draws/{matrix}/{steps}"] = functools.partial(draws, matrix == "shared", steps == "learned")
    return found | {
        f"learned_prox/{k}x{k}": functools.partial(learned_prox, k, width) for k, width in ((32, 16), (128, 32))
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", nargs="+", default=["*"])
    parser.add_argument("--batch", type=int, default=1024)
    parser.add_argument("--epochs", type=int, default=20)
    parser.add_argument("--seconds", type=float, default=0.5, help="for each side of a row")
    options, builders = parser.parse_args(), rows()
    header = ["Row", "Ours", "Beside", "Time, ours over beside", "Our memory", "Its memory"]
    harness.print_table(harness.describe_machine(), header, [])
    for name in harness.matching(builders, options.rows):
        calls = builders[name](options.batch, options.epochs)
        for call in calls:
            call()
        memory = [harness.format_bytes(harness.peak_extra_bytes(call)) for call in calls]
        ours, other = harness.interleaved_seconds(calls, options.seconds)
        harness.print_row([name, harness.format_seconds(ours), harness.format_seconds(other), ours / other, *memory])


if __name__ == "__main__":
    main()
