"""Deblurring by unrolled primal-dual steps, with a small network as the prox of each.

python examples/learned_deblurring.py [--quick] [--picture FILE] [--log-dir DIR]

The steps know the blur, and the networks learn what photographs look like. They are trained on patches of four
photographs and tested on a fifth. The baselines are the same networks one after another, without the steps, and total
variation (TV) with the weight that suits the test photograph best, after as many epochs and after many more.
The photographs come with scikit-image.
"""

import argparse
import time
from pathlib import Path

import torch
from matplotlib.figure import Figure
from skimage import color, data, util
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd import operators, schedules

NOISE, PATCH, EPOCHS = 0.01, 32, 10


def blur(size: tuple[int, ...]) -> operators.Operator:
    """A camera that moves along a diagonal."""
    return operators.Convolution(torch.eye(7) / 7, size, padding="circular")


def observed(clean: Tensor) -> Tensor:
    """(N, 1, height, width), blurred and noisy."""
    return blur(clean.shape[2:]).forward(clean.flatten(1)).view_as(clean) + NOISE * torch.randn_like(clean)


class Denoiser(nn.Module):
    """It starts as the identity, so the untrained steps solve least squares."""

    def __init__(self, width: int = 12) -> None:
        super().__init__()
        first, second, last = (nn.Conv2d(*k, 3, padding=1) for k in ((1, width), (width, width), (width, 1)))
        self.layers = nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), last)
        for parameter in last.parameters():
            nn.init.zeros_(parameter)

    def forward(self, image: Tensor) -> Tensor:
        return image + self.layers(4 * (image - 0.5)) / 16


class Unrolled(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.networks = nn.ModuleList([Denoiser() for _ in range(EPOCHS)])
        self.layer = rpd.RPDLayer(EPOCHS, schedule=schedules.Blockwise(0.1))

    def forward(self, blurred: Tensor, callback: rpd.TensorBoardLogger | None = None) -> Tensor:
        b, prox = blurred.flatten(1), fn.LearnedProx(self.networks, shape=blurred.shape[1:])
        problem = rpd.Problem(blur(blurred.shape[2:]), fn.SquaredL2(center=b), prox)
        return self.layer(problem, start=(b, None), callback=callback).x.view_as(blurred)


def total_variation(blurred: Tensor, weight: float, epochs: int) -> Tensor:
    b, size = blurred.flatten(1), blurred.shape[2:]
    A = operators.Stack([blur(size), operators.FiniteDifferences(size)])
    problem = rpd.Problem(A, fn.Concat([fn.SquaredL2(center=b), fn.L1(weight)]), blocks="parts")
    return rpd.RPDLayer(epochs, schedule=schedules.Blockwise(0.1)).eval()(problem, start=(b, None)).x.view_as(blurred)


def photograph(name: str) -> Tensor:
    """(1, height, width), grey, in [0, 1]."""
    image = getattr(data, name)()
    return torch.tensor(color.rgb2gray(image) if image.ndim == 3 else util.img_as_float(image)).float()[None]


def draw_patches(photographs: list[Tensor]) -> Tensor:
    patches = []
    for image in photographs:
        top, left = (int(torch.randint(length - PATCH, ())) for length in image.shape[1:])
        patches.append(image[:, top : top + PATCH, left : left + PATCH])
    return torch.stack(patches)


def psnr(image: Tensor, clean: Tensor) -> float:
    return -10 * (image - clean).square().mean().log10().item()


def train(model: nn.Module, steps: int, test: Tensor, folder: Path) -> Tensor:
    """Returns the result for `test`, which is also logged five times on the way."""
    photographs = [photograph(name) for name in ("astronaut", "coffee", "chelsea", "coins")]
    optimizer = torch.optim.Adam(model.parameters(), lr=5e-3)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    with SummaryWriter(str(folder)) as writer:
        for step in range(1, steps + 1):
            clean = draw_patches(photographs)
            loss = nn.functional.mse_loss(model(observed(clean)), clean)
            optimizer.zero_grad()
            loss.log().backward()
            optimizer.step()
            decay.step()
            writer.add_scalar("train/psnr", -10 * loss.log10().item(), step)
            if step % (steps // 5) == 0:
                with torch.no_grad():
                    result = model(test)
                writer.add_image("test/image", result[0].clamp(0, 1), step)
    return result


def draw(panels: dict[str, Tensor], path: Path) -> None:
    figure = Figure(figsize=(2.4 * len(panels), 2.65), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, len(panels)), panels.items()):
        axes.imshow(image[0, 0], cmap="gray", vmin=0, vmax=1)
        axes.set_title(title, fontsize=9)
        axes.set_axis_off()
    figure.savefig(path, dpi=100)


def main(log_dir: Path, quick: bool = False, picture: Path | None = None) -> None:
    torch.manual_seed(0)
    side, steps = (64, 10) if quick else (200, 1500)
    clean = photograph("camera")[None, :, 90 : 90 + side, 150 : 150 + side]
    blurred, unrolled = observed(clean), Unrolled()
    weights = [1e-3] if quick else [2.5e-4, 5e-4, 1e-3, 2e-3, 4e-3]
    results = {"blurred": blurred}
    for epochs in (EPOCHS, 30 if quick else 200):
        candidates = [total_variation(blurred, weight, epochs) for weight in weights]
        results[f"TV, {epochs} epochs"] = max(candidates, key=lambda image: psnr(image, clean))
    results |= {
        "networks alone": train(nn.Sequential(*Unrolled().networks), steps, blurred, log_dir / "networks alone"),
        "learned prox": train(unrolled, steps, blurred, log_dir / "learned prox"),
    }
    with torch.no_grad(), rpd.TensorBoardLogger(log_dir / "learned prox, by epoch") as logger:
        unrolled.eval()(blurred, logger)
    scores = {name: psnr(image, clean) for name, image in results.items()}
    print("PSNR on an unseen photograph", *[f"{name:<18}{value:.2f} dB" for name, value in scores.items()], sep="\n")
    print(f"\nSee the run with: tensorboard --logdir {log_dir}")
    if picture:
        draw({"original": clean} | {f"{name}: {scores[name]:.1f} dB": results[name] for name in results}, picture)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
    parser.add_argument("--picture", type=Path, metavar="FILE", help="save the results side by side")
    parser.add_argument("--log-dir", type=Path, default=Path("runs", "deblurring", time.strftime("%Y%m%d-%H%M%S")))
    main(**vars(parser.parse_args()))
