"""Denoising, deblurring and tomography, beside the few lines of torch that a user would write instead.

python -m experiments.benchmarks.images [ROW ...] [--small] [--budget SECONDS]

Both sides reach the same error: a relative gap for "denoise", and a relative suboptimality for the others. The peer has
its best step ratio of a grid, and takes as many epochs as it needs. Tuning and training are not timed.
"""

import argparse
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import torch
from skimage import color, data, util
from torch import Tensor
from torch.nn.functional import interpolate, pad

import torch_rpd as rpd
from examples.tomography import EPOCHS, Scanner, learn_steps, phantoms
from torch_rpd import functions as fn
from torch_rpd.layers import TVLayer
from torch_rpd.operators import Convolution, FiniteDifferences, Stack

from . import harness


class Race(NamedTuple):
    """Each side's call, and the epochs that it takes."""

    ours: Callable[[], Any]
    peer: Callable[[], Any]
    our_epochs: int
    peer_epochs: int | None


def photograph(name: str, side: int) -> Tensor:
    image = getattr(data, name)()
    grey = torch.tensor(color.rgb2gray(image) if image.ndim == 3 else util.img_as_float(image)).float()
    return interpolate(grey[None, None], (side, side), mode="bilinear", antialias=True)[0, 0]


def noisy(image: Tensor, level: float) -> Tensor:
    return image + level * torch.randn(image.shape, generator=torch.Generator().manual_seed(0))


def differences(x: Tensor) -> Tensor:
    return torch.stack([pad(x.diff(dim=0), (0, 0, 0, 1)), pad(x.diff(dim=1), (0, 1))])


def divergence(y: Tensor) -> Tensor:
    return pad(y[0, :-1], (0, 0, 1, 1)).diff(dim=0) + pad(y[1, :, :-1], (1, 1)).diff(dim=1)


def lengths(y: Tensor) -> Tensor:
    return (y[0] ** 2 + y[1] ** 2).sqrt()


def denoising_steps(image: Tensor, weight: float, tau: float, is_accelerated: bool) -> Iterator[tuple[Tensor, Tensor]]:
    """x and −Aᵀy after each step of PDHG."""
    x, ahead, y = image, image, image.new_zeros(2, *image.shape)
    while True:
        y = y + differences(ahead) / (8 * tau)
        y = y / (lengths(y) / weight).clamp(min=1)
        slope, theta = divergence(y), (1 + tau) ** -0.5 if is_accelerated else 1.0
        new = (x + tau * (image + slope)) / (1 + tau)
        x, ahead, tau = new, new + theta * (new - x), tau * theta
        yield x, slope


def rof(image: Tensor, weight: float, x: Tensor) -> float:
    return float((x - image).square().sum() / 2 + weight * lengths(differences(x)).sum())


def denoise(name: str, weight: float, side: int, small: bool) -> Race:
    image, layer = noisy(photograph(name, side // 8 if small else side), 0.1), TVLayer(isotropic=True, tol=1e-3)

    def peer() -> int:
        checked = itertools.islice(denoising_steps(image, weight, 1.0, True), 9, None, 10)
        duals = ((x, float(-(slope * (image + slope / 2)).sum())) for x, slope in checked)
        return 10 * next(k for k, (x, dual) in enumerate(duals, 1) if dual > (1 - 1e-3) * rof(image, weight, x))

    return Race(lambda: layer(image, weight), peer, int(layer.solution(image, weight).epochs), peer())


def epochs_to(goal: float, objectives: Iterable[float], most: int) -> int | None:
    return next((k for k, value in enumerate(itertools.islice(objectives, most), 1) if value <= goal), None)


def tuned_race(ours: Callable[[], Tensor], epochs: int, runs: list, objective: Callable, costs: Any = None) -> Race:
    """`runs` make iterators of x, whose epochs have these relative `costs`."""
    goal, best = objective(ours()), (20.0 * epochs * max(costs or [1]), None, runs[0])
    for run, cost in zip(runs, costs or itertools.repeat(1)):
        if (needed := epochs_to(goal, map(objective, run()), int(best[0] / cost))) is not None:
            best = needed * cost, needed, run
    return Race(ours, lambda: next(itertools.islice(best[2](), (best[1] or 20 * epochs) - 1, None)), epochs, best[1])


def unrolled_denoise(small: bool) -> Race:
    image, layer = noisy(photograph("camera", 64 if small else 512), 0.1), TVLayer(isotropic=True, epochs=100).eval()
    runs = [lambda tau=tau: (x for x, _ in denoising_steps(image, 0.1, tau, False)) for tau in (0.03, 0.01, 0.1, 0.3)]
    return tuned_race(lambda: layer(image, 0.1), 100, runs, functools.partial(rof, image, 0.1))


def unrolled_deblur(small: bool) -> Race:
    side, weight, taps = 64 if small else 512, 0.005, (-torch.arange(-7, 8).square() / 8).softmax(0)
    kernel, n = taps.outer(taps), side * side
    spectrum = torch.fft.rfft2(pad(kernel, (0, side - 15, 0, side - 15)).roll((-7, -7), (0, 1))).real

    def blur(x: Tensor) -> Tensor:
        return torch.fft.irfft2(spectrum * torch.fft.rfft2(x))

    image = noisy(blur(photograph("camera", side)), 0.02)

    def steps(tau: float) -> Iterator[Tensor]:
        x, ahead, u, y = *torch.zeros(3, side, side), torch.zeros(2, side, side)
        while True:
            u = (u + (blur(ahead) - image) / (2 * tau)) / (1 + 1 / (2 * tau))
            y = y + differences(ahead) / (16 * tau)
            y = y / (lengths(y) / weight).clamp(min=1)
            new = x - tau * (blur(u) - divergence(y))
            x, ahead = new, 2 * new - x
            yield x

    def ours() -> Tensor:
        A = Stack([Convolution(kernel, (side, side), padding="circular"), FiniteDifferences((side, side))])
        f = fn.Concat([fn.SquaredL2(center=image.flatten()), fn.GroupL2(weight, group_size=2)], [n, 2 * n])
        return rpd.RPDLayer(100).eval()(rpd.Problem(A, f)).x.view(side, side)

    def objective(x: Tensor) -> float:
        return float((blur(x) - image).square().sum() / 2 + weight * lengths(differences(x)).sum())

    return tuned_race(ours, 100, [functools.partial(steps, tau) for tau in (3.0, 1.0, 10.0)], objective)


def tomography(kind: str, is_learned: bool, small: bool) -> Race:
    scanner = Scanner(kind, 16, 12, 4) if small else Scanner(kind, 128, 120, 20)
    generator, epochs = torch.Generator().manual_seed(0), EPOCHS if is_learned else 20
    measured = scanner.measure(phantoms(scanner.side, 1, generator), generator)[0]
    with torch.enable_grad():
        schedule = learn_steps(scanner, epochs, 2 if small else 40, generator) if is_learned else None
    layer, tunings = rpd.RPDLayer(epochs, schedule=schedule).eval(), scanner.tunings()
    runs = [functools.partial(scanner.spdhg, measured, *tuning) for tuning in reversed(tunings)]
    costs = [1 + draws / len(scanner.projectors) / 2 for _, draws in reversed(tunings)]

    def objective(x: Tensor) -> float:
        return float(scanner.objective(measured, x))

    return tuned_race(lambda: layer(scanner.problem(measured)).x, epochs, runs, objective, costs)


ROWS: dict[str, Callable[[bool], Race]] = {
    "denoise/camera": functools.partial(denoise, "camera", 0.1, 512),
    "denoise/astronaut": functools.partial(denoise, "astronaut", 0.1, 512),
    "denoise/heavy": functools.partial(denoise, "coffee", 0.5, 512),
    "denoise/2048": functools.partial(denoise, "camera", 0.1, 2048),
    "unrolled/denoise": unrolled_denoise,
    "unrolled/deblur": unrolled_deblur,
    **{f"{kind}/default": functools.partial(tomography, kind, False) for kind in ("ct", "pet")},
    **{f"{kind}/learned": functools.partial(tomography, kind, True) for kind in ("ct", "pet")},
}


@torch.no_grad()
def main(rows: list[str], small: bool, budget: float) -> None:
    print(harness.describe_machine())
    harness.print_table("Images", ["row", "epochs", "peer's", "time", "peer's", "speed-up", "extra memory"], [])
    for name in harness.matching(ROWS, rows or ["*"]):
        race = ROWS[name](small)
        ours, peer = harness.interleaved_seconds(race[:2], budget, rounds=1 if small else 3)
        times, memory = map(harness.format_seconds, (ours, peer)), harness.peak_extra_bytes(race.ours)
        epochs = race.our_epochs, race.peer_epochs or "not reached"
        harness.print_row([name, *epochs, *times, f"{peer / ours:.2f}x", harness.format_bytes(memory)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="*", help=f"patterns or groups of {', '.join(ROWS)}")
    parser.add_argument("--small", action="store_true", help="tiny images, to try the script")
    parser.add_argument("--budget", type=float, default=1.0, help="seconds of timing for each side")
    main(**vars(parser.parse_args()))
