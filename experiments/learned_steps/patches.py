"""Sparse coding of image patches: learned RPD steps beside FISTA, LISTA and ALISTA, at equal products with A.

An epoch, an iteration and a layer each multiply once by a matrix of A's size and once by one of Aᵀ's. Every method is
trained without solutions: the networks on the objective, and the schedules on their duality gap.
"""

import functools
import math
import time
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

import torch_rpd as rpd
from torch_rpd import schedules

from . import methods
from .families import Batch, cut_patches
from .reference import Reference

SIDE, WEIGHT = 8, 0.1
# The networks have more to learn and cheaper steps, so they get more steps, on larger batches.
NETWORK_STEPS, NETWORK_BATCH, RPD_BATCH = 5, 64, 8


@functools.cache
def dictionary() -> Tensor:
    """The overcomplete cosine dictionary, 64 × 256, with atoms of length 1."""
    waves = torch.cos(torch.outer(torch.arange(SIDE), torch.arange(2 * SIDE)).double() * math.pi / (2 * SIDE))
    waves[:, 1:] -= waves[:, 1:].mean(0)
    return torch.nn.functional.normalize(torch.kron(waves, waves), dim=0)


def draw(random: np.random.Generator, size: int, variant: str) -> Batch:
    """Patches with mean 0 and length 1. A little noise keeps a flat one from being 0."""
    pixels = torch.from_numpy(cut_patches(random, size, variant, SIDE) + 1e-3 * random.normal(size=(size, SIDE**2)))
    signals = torch.nn.functional.normalize(pixels - pixels.mean(-1, keepdim=True), dim=-1)
    return Batch("lasso", dictionary(), signals, signals.new_zeros(size, dictionary().shape[1]), WEIGHT, blocks=4)


def dual_form(batch: Batch) -> rpd.Problem:
    """As `LassoLayer` states it: a row for each atom, and the code is y. Adaptive draws then skip unused atoms."""
    return rpd.Problem(dictionary().T, rpd.functions.Box(-WEIGHT, WEIGHT), rpd.functions.SquaredL2(center=batch.target))


class Ista(torch.nn.Module):
    """x ← shrink(x + γ_k·W(b − Ax), θ_k) in layer k, with γ and θ trained.

    LISTA (with tied weights) trains W too, from Aᵀ. ALISTA fixes W to minimise ‖WA‖_F subject to diag(WA) = 1.
    """

    def __init__(self, layers: int, is_analytic: bool) -> None:
        super().__init__()
        A = dictionary()
        W = torch.linalg.pinv(A) if is_analytic else A.T.clone()
        W = W / (W * A.T).sum(-1, keepdim=True)
        self.W = torch.nn.Parameter(W, requires_grad=not is_analytic)
        step = 1 / torch.linalg.matrix_norm(W @ A, 2)
        self.log_step, self.log_threshold = (torch.nn.Parameter(v.log().repeat(layers)) for v in (step, step * WEIGHT))

    def forward(self, batch: Batch) -> Tensor:
        x = batch.center
        for step, threshold in zip(self.log_step.exp(), self.log_threshold.exp()):
            x = x + step * (batch.target - x @ dictionary().T) @ self.W.T
            x = x - x.clamp(-threshold, threshold)
        return x

    def fit(self, steps: int) -> None:
        groups = [{"params": [self.log_step, self.log_threshold], "lr": 0.03}, {"params": [self.W], "lr": 3e-4}]
        optimizer, random = torch.optim.Adam(groups), np.random.default_rng(0)
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        for _ in range(steps):
            batch = draw(random, NETWORK_BATCH, "training")
            x = self(batch)
            objective = (x @ dictionary().T - batch.target).square().sum(-1) / 2 + WEIGHT * x.abs().sum(-1)
            optimizer.zero_grad()
            objective.mean().log().backward()
            torch.nn.utils.clip_grad_norm_(self.parameters(), 1.0)
            optimizer.step()
            decay.step()


def compare(epochs: int, steps: int, size: int) -> list[list[object]]:
    """For each method: its name, parameters, CPU seconds to train, and mean relative suboptimality on two sets."""
    references = [Reference(draw(np.random.default_rng(1), size, variant)) for variant in ("unseen", "shifted")]
    rows: list[list[object]] = [["FISTA", 0, 0, *[f"{methods.fista(one, epochs):.1e}" for one in references]]]

    def add(name: str, model: torch.nn.Module, fit: Callable[[], object], code: Callable[[Batch], Tensor]) -> None:
        began = time.process_time()
        fit()
        seconds = time.process_time() - began
        count = sum(v.numel() for v in [*model.buffers(), *[v for v in model.parameters() if v.requires_grad]])
        errors = [f"{one.suboptimality(code(one.batch)).mean():.1e}" for one in references]
        rows.append([name, count, f"{seconds:.0f}", *errors])

    for name in ("LISTA", "ALISTA"):
        network = Ista(epochs, name == "ALISTA")
        add(name, network, functools.partial(network.fit, NETWORK_STEPS * steps), network)
    for sampling in ("shuffle", "adaptive"):
        layer = rpd.RPDLayer(epochs, sampling=sampling).eval()
        add(f"Blockwise(), {sampling}", layer, lambda: None, functools.partial(_code, layer))
    for draws in (False, True):
        schedule, random = schedules.Learned(epochs, safe=False, draws=draws), np.random.default_rng(0)
        problems = (dual_form(draw(random, RPD_BATCH, "training")) for _ in range(steps))
        seeded = torch.Generator().manual_seed(0)
        fit = functools.partial(rpd.train_schedule, schedule, problems, steps=steps, loss="gap", generator=seeded)
        layer = rpd.RPDLayer(epochs, schedule=schedule).eval()
        add(f"Learned(safe=False, draws={draws})", layer, fit, functools.partial(_code, layer))
    return rows


def _code(layer: rpd.RPDLayer, batch: Batch) -> Tensor:
    return layer(dual_form(batch)).y
