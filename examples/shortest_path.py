"""Learn to predict the costs of roads by the routes that the predictions lead to.

python examples/shortest_path.py [--quick]

This is Elmachtoub and Grigas's task: a route crosses a 5 × 5 grid, and each road's cost is a noisy polynomial of five
features. A linear predictor is fitted to the costs by least squares, which is the two-stage baseline, or trained
through a smoothed shortest path. The regret is the extra cost of the chosen route, as a share of the best route's.
"""

import argparse

import torch
from torch import Tensor

from torch_rpd.layers import QPLayer

SIDE, FEATURES, DAYS, BATCH = 5, 5, 1000, 64


def incidence() -> Tensor:
    """(nodes, roads), for roads that lead right or down."""
    nodes = torch.eye(SIDE * SIDE).double().reshape(SIDE, SIDE, -1)
    return torch.cat([(nodes[:, :-1] - nodes[:, 1:]).flatten(0, 1), (nodes[:-1] - nodes[1:]).flatten(0, 1)]).T


def route(costs: Tensor, smoothing: float) -> Tensor:
    """A unit of flow from corner to corner. Without smoothing it takes one route, and has the gradient 0."""
    A, supply = incidence(), torch.zeros(SIDE * SIDE).double()
    identity, supply[0], supply[-1] = torch.eye(A.shape[1]).double(), 1, -1
    return QPLayer()(smoothing * identity, costs, -identity, torch.zeros(A.shape[1]).double(), A, supply)


def regret(predicted: Tensor, costs: Tensor) -> float:
    chosen, best = ((route(guide, 0.0) * costs).sum() for guide in (predicted.detach(), costs))
    return (chosen / best - 1).item()


def compare(degree: int, steps: int) -> tuple[float, float]:
    """The regrets of the two predictors on new days."""
    features, roads = torch.randn(2, DAYS, FEATURES).double(), incidence().shape[1]
    signal = features @ torch.randint(2, (FEATURES, roads)).double() / FEATURES**0.5
    costs = ((signal + 3) ** degree + 1) / 3.5**degree * (0.5 + torch.rand_like(signal))
    inputs = torch.nn.functional.pad(features, (0, 1), value=1.0)
    fitted = torch.linalg.lstsq(inputs[0], costs[0]).solution
    learned = fitted.clone().requires_grad_()
    optimizer = torch.optim.Adam([learned], lr=0.02)
    for _ in range(steps):
        days = torch.randint(DAYS, (BATCH,))
        optimizer.zero_grad()
        (route(inputs[0, days] @ learned, 0.5) * costs[0, days]).sum(-1).mean().backward()
        optimizer.step()
    return regret(inputs[1] @ fitted, costs[1]), regret(inputs[1] @ learned, costs[1])


def main(quick: bool = False) -> None:
    torch.manual_seed(0)
    for degree in (6,) if quick else (1, 2, 4, 6):
        two_stage, end_to_end = compare(degree, 100 if quick else 500)
        print(f"Regret at degree {degree}: two-stage {two_stage:.1%}, end to end {end_to_end:.1%}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
    main(**vars(parser.parse_args()))
