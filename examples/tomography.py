"""CT or PET with total variation, in subsets of the views, with default and with learned steps.

python examples/tomography.py [--quick] [--kind ct|pet] [--picture FILE] [--tensorboard FOLDER]

The projector runs in SciPy, outside autograd, as most projectors do. A schedule of five epochs is trained on phantoms
and tested on others. The baseline is the stochastic primal-dual hybrid gradient method (SPDHG) of Chambolle, Ehrhardt,
Richtárik and Schönlieb, with its steps and its sampling tuned on the test phantoms themselves.
"""

import argparse
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import pad

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd import operators, schedules

EPOCHS, WEIGHTS, BACKGROUND = 5, {"ct": 4.0, "pet": 2.0}, 1.0


def view(side: int, angle: float) -> scipy.sparse.csr_array:
    """A parallel beam, in which each pixel is shared between its two nearest rays."""
    rays, (v, u) = int(np.ceil(side * 2**0.5)) + 2, np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
    place = u * np.cos(angle) + v * np.sin(angle) + (rays - 1) / 2
    ray, share = place.astype(int), (place % 1).astype(np.float32)
    entries = np.r_[1 - share, share], (np.r_[ray, ray + 1], np.tile(np.arange(side**2), 2))
    return scipy.sparse.csr_array(entries, shape=(rays, side**2))


def projector(R: scipy.sparse.csr_array) -> operators.Operator:
    """Each product is the other's derivative, so neither needs autograd."""

    def product(matrix: scipy.sparse.csr_array, v: Tensor) -> Tensor:
        return torch.from_numpy((matrix @ v.numpy().T).T)

    transpose = R.T.tocsr()
    return operators.Custom(lambda x: product(R, x), lambda y: product(transpose, y), R.shape)


def phantoms(side: int, count: int, generator: torch.Generator) -> Tensor:
    """A body with twelve ellipses in it: (count, side²), in [0, 1]."""
    points = torch.cartesian_prod(*[torch.linspace(-1, 1, side)] * 2)
    center, axes, (angle, level) = torch.rand(3, 2, count, 12, 1, generator=generator)
    u, v = points.T[:, None, None] - (center - 0.5)
    cos, sin, (a, b) = (torch.pi * angle).cos(), (torch.pi * angle).sin(), 0.04 + 0.31 * axes
    inside = ((u * cos + v * sin) / a) ** 2 + ((v * cos - u * sin) / b) ** 2 < 1
    body = (points**2 / torch.tensor([0.8, 0.7])).sum(-1) < 1
    return (0.3 * body + ((0.6 * level - 0.2) * inside).sum(1)).clamp(0, 1)


class Scanner:
    """Subset k has the views k, k + subsets, and so on."""

    def __init__(self, kind: str, side: int, views: int, subsets: int) -> None:
        angles, self.kind, self.side = np.arange(views) * np.pi / views, kind, side
        matrices = [scipy.sparse.vstack([view(side, a) for a in angles[k::subsets]]).tocsr() for k in range(subsets)]
        self.projectors = [projector(R) for R in matrices]
        self.A = operators.Stack([*self.projectors, operators.FiniteDifferences((side, side))])
        self.norm = 1.05 * float(scipy.sparse.linalg.svds(matrices[0], 1, return_singular_vectors=False)[0])

    def measure(self, images: Tensor, generator: torch.Generator) -> Tensor:
        clean = torch.cat([R.forward(images) for R in self.projectors], -1)
        if self.kind == "pet":
            return torch.poisson(clean + BACKGROUND, generator)
        return clean + 0.5 * torch.randn(clean.shape, generator=generator)

    def problem(self, data: Tensor) -> rpd.Problem:
        loss = fn.KullbackLeibler(data, BACKGROUND) if self.kind == "pet" else fn.SquaredL2(center=data)
        f = fn.Concat([loss, fn.GroupL2(WEIGHTS[self.kind], group_size=2)], [data.shape[-1], 2 * self.side**2])
        return rpd.Problem(self.A, f, fn.Box(lower=0), blocks="parts")

    def objective(self, data: Tensor, x: Tensor) -> Tensor:
        return self.problem(data).f(self.A.forward(x))

    def spdhg(self, data: Tensor, ratio: float, draws: int) -> Iterator[Tensor]:
        """x after each epoch. The differences are drawn `draws` times as often as a subset; `ratio` is of the steps."""
        count, parts = len(self.projectors), data.chunk(len(self.projectors), -1)
        p, generator = count + draws, torch.Generator().manual_seed(0)
        x = z = ahead = data.new_zeros(*data.shape[:-1], self.side**2)
        y = [*map(torch.zeros_like, parts), data.new_zeros(2, *data.shape[:-1], self.side, self.side)]
        while True:
            for i in torch.randperm(p, generator=generator).clamp(max=count).tolist():
                x = (x - ahead / (p * ratio)).relu()
                if i == count:
                    image = x.unflatten(-1, (self.side, self.side))
                    new = torch.stack([pad(image.diff(dim=-2), (0, 0, 0, 1)), pad(image.diff(dim=-1), (0, 1))])
                    new = y[i] + ratio * draws / 8 * new
                    new = new / ((new[0] ** 2 + new[1] ** 2).sqrt() / WEIGHTS[self.kind]).clamp(min=1)
                    down, right = new - y[i]
                    down, right = pad(down[..., :-1, :], (0, 0, 1, 1)), pad(right[..., :-1], (1, 1))
                    change = -(down.diff(dim=-2) + right.diff(dim=-1)).flatten(-2)
                else:
                    step, image = ratio / self.norm**2, self.projectors[i].forward(x)
                    if self.kind == "pet":
                        new = y[i] + step * (image + BACKGROUND)
                        new = (1 + new - ((new - 1) ** 2 + 4 * step * parts[i]).sqrt()) / 2
                    else:
                        new = (y[i] + step * (image - parts[i])) / (1 + step)
                    change = self.projectors[i].adjoint(new - y[i])
                y[i], z = new, z + change
                ahead = z + p / (draws if i == count else 1) * change
            yield x

    def tunings(self) -> list[tuple[float, int]]:
        """The differences are drawn as one subset is, or for half of the steps."""
        ratios = [self.side * 3.0**k / (3 if self.kind == "pet" else 1) for k in (-1, 0, 1, 2)]
        return list(itertools.product(ratios, (1, len(self.projectors))))


def learn_steps(scanner: Scanner, epochs: int, steps: int, generator: torch.Generator) -> schedules.Learned:
    """On the objective itself, which needs no reference solution."""
    schedule = schedules.Learned(epochs, safe=False, per_epoch=3, extrapolation=True)
    problems = (scanner.problem(scanner.measure(phantoms(scanner.side, 1, generator), generator)) for _ in range(steps))
    rpd.train_schedule(
        schedule, problems, steps=steps, loss=lambda solution: solution.objective.log(), generator=generator
    )
    return schedule


def draw(panels: dict[str, Tensor], errors: dict[str, list[float]], side: int, path: Path) -> None:
    figure = Figure(figsize=(2.2 * len(panels) + 3.6, 2.6), layout="constrained")
    *frames, curves = figure.subplots(1, len(panels) + 1, width_ratios=[1] * len(panels) + [1.4])
    for axes, (title, image) in zip(frames, panels.items()):
        axes.imshow(image.view(side, side), cmap="gray", vmin=0, vmax=float(panels["phantom"].max()))
        axes.set_title(title, fontsize=9)
        axes.set_axis_off()
    for name, own in errors.items():
        curves.semilogy(range(1, len(own) + 1), own, label=name)
    curves.set(xlabel="epochs", ylabel="relative suboptimality")
    curves.legend(fontsize=8)
    figure.savefig(path, dpi=90)


def main(quick: bool = False, kind: str = "ct", picture: Path | None = None, tensorboard: Path | None = None) -> None:
    scanner = Scanner(kind, 24, 18, 6) if quick else Scanner(kind, 64, 60, 20)
    generator, longest = torch.Generator().manual_seed(0), 3 * EPOCHS
    images = phantoms(scanner.side, 2, generator)
    data = scanner.measure(images, generator)
    problem = scanner.problem(data)
    exact = rpd.solve(problem, tol=1e-3)
    print(f"solve: {exact.epochs.max():.0f} epochs to a certificate of 1e-3")

    def error(x: Tensor) -> float:
        return float((scanner.objective(data, x) / exact.objective - 1).mean())

    tuned = (list(itertools.islice(scanner.spdhg(data, *tuning), longest)) for tuning in scanner.tunings())
    runs = {"SPDHG, tuned": min(tuned, key=lambda run: error(run[EPOCHS - 1]) * error(run[-1]))}
    learned = rpd.RPDLayer(EPOCHS, schedule=learn_steps(scanner, EPOCHS, 12 if quick else 40, generator))
    with torch.no_grad():
        for name, layer in {"default steps": rpd.RPDLayer(longest), "learned steps": learned}.items():
            runs[name] = [solution.x for solution in layer.eval().iterate(problem)]
    errors = {name: [error(x) for x in run] for name, run in runs.items()}
    print(f"Relative suboptimality after {EPOCHS} and {longest} epochs")
    for name, own in errors.items():
        print(f"{name:<16}", *[f"{value:.1e}" for value in own[EPOCHS - 1 :: longest - EPOCHS]])
    if picture:
        panels = {f"{name}, {EPOCHS} epochs": run[EPOCHS - 1][0] for name, run in runs.items()}
        draw({"phantom": images[0], **panels, "solution": exact.x[0]}, errors, scanner.side, picture)
    if tensorboard:
        from torch.utils.tensorboard import SummaryWriter

        for name, run in runs.items():
            with SummaryWriter(tensorboard / name) as writer:
                for epoch, (x, value) in enumerate(zip(run, errors[name]), 1):
                    writer.add_scalar("suboptimality", value, epoch)
                    writer.add_images("x", x.view(-1, 1, scanner.side, scanner.side).clamp(0, 1), epoch)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
    parser.add_argument("--kind", choices=WEIGHTS, default="ct")
    parser.add_argument("--picture", type=Path, metavar="FILE", help="save the results side by side")
    parser.add_argument("--tensorboard", type=Path, metavar="FOLDER", help="log each epoch's images and error")
    main(**vars(parser.parse_args()))
