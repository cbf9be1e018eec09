"""Train a network whose outputs meet hard constraints, without labels.

python examples/hard_constraints.py [--quick]

This is Donti, Rolnick and Kolter's nonconvex family: given b, minimise ½yᵀQy + pᵀsin(y) subject to Ay = b and Gy ≤ h.
A network maps b to y and is trained on the objective itself. It either ends in a projection onto the constraints, or
has their squared violation added to its loss. SciPy's SLSQP solves each test problem by itself.
"""

import argparse
import time
from collections.abc import Callable

import numpy as np
import scipy.optimize
import torch
from torch import Tensor, nn

from torch_rpd.layers import ProjectionLayer

PENALTY, WIDTH = 10.0, 200


class Family:
    """n variables, with n/2 constraints of each kind. h leaves A⁺b feasible for all b in [−1, 1]."""

    def __init__(self, n: int) -> None:
        self.A, self.G = torch.randn(2, n // 2, n).double()
        self.h = (self.G @ self.A.pinverse()).abs().sum(1)
        self.Q, self.p = torch.rand(2, n).double()

    def draw(self, count: int) -> Tensor:
        return 2 * torch.rand(count, len(self.A)).double() - 1

    def objective(self, y: Tensor) -> Tensor:
        return (self.Q * y * y / 2 + self.p * y.sin()).sum(-1)

    def violations(self, y: Tensor, b: Tensor) -> Tensor:
        return torch.cat([(y @ self.G.T - self.h).relu(), (y @ self.A.T - b).abs()], -1)

    def local_optimum(self, b: Tensor) -> Tensor:
        A, G, h, Q, p, side = (v.numpy() for v in (self.A, self.G, self.h, self.Q, self.p, b))
        found = scipy.optimize.minimize(
            lambda y: (Q @ (y * y) / 2 + p @ np.sin(y), Q * y + p * np.cos(y)),
            np.linalg.lstsq(A, side, rcond=None)[0],
            jac=True,
            method="SLSQP",
            constraints=[
                {"type": "eq", "fun": lambda y: A @ y - side, "jac": lambda _: A},
                {"type": "ineq", "fun": lambda y: h - G @ y, "jac": lambda _: -G},
            ],
        )
        return torch.from_numpy(found.x)


def train(family: Family, is_projected: bool, steps: int, batch: int) -> Callable[[Tensor], Tensor]:
    (rows, n), project = family.A.shape, ProjectionLayer()
    network = nn.Sequential(nn.Linear(rows, WIDTH), nn.ReLU(), nn.Linear(WIDTH, n)).double()

    def predict(b: Tensor) -> Tensor:
        return project(network(b), family.G, family.h, family.A, b) if is_projected else network(b)

    optimizer = torch.optim.Adam(network.parameters(), lr=3e-3)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        y = predict(b := family.draw(batch))
        penalty = 0 if is_projected else PENALTY * family.violations(y, b).square().sum(-1)
        optimizer.zero_grad()
        (family.objective(y) + penalty).mean().backward()
        optimizer.step()
        decay.step()
    return predict


def main(quick: bool = False) -> None:
    torch.manual_seed(0)
    n, steps, batch, tests = (20, 100, 32, 10) if quick else (100, 500, 128, 100)
    family = Family(n)
    b = family.draw(tests)

    def report(name: str, solve: Callable[[Tensor], Tensor], training: float) -> None:
        began = time.perf_counter()
        with torch.no_grad():
            y = solve(b)
        each = 1e3 * (time.perf_counter() - began) / tests
        print(
            f"{name + ':':12} objective {family.objective(y).mean():.3f}, "
            f"worst violation {family.violations(y, b).max():.1e}, training {training:.1f} s, {each:.3f} ms a problem",
            flush=True,
        )

    # A step with the penalty costs less, so it gets more of them.
    for name, is_projected, count in ("projection", True, steps), ("penalty", False, 5 * steps):
        began = time.perf_counter()
        predict = train(family, is_projected, count, batch)
        report(name, predict, time.perf_counter() - began)
    report("SLSQP", lambda sides: torch.stack([family.local_optimum(side) for side in sides]), 0.0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
    main(**vars(parser.parse_args()))
