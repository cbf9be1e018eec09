"""Learn to predict the costs of roads by the routes that the predictions lead to.

python examples/shortest_path.py [--quick]

This is Elmachtoub and Grigas's task: a route crosses a 5 × 5 grid, and each road's cost is a noisy polynomial of five
features. A linear predictor is fitted to the costs by least squares, which is the two-stage baseline. The route's exact
gradient is 0, so it is then trained on in four other ways: through a route with a ridge, through the smoothed gradient,
and by the SPO+ and Fenchel-Young losses. The regret is the chosen route's extra cost, as a share of the best one's.
"""

import argparse
import time

import torch
from torch import Tensor

from torch_rpd.layers import QPLayer
from torch_rpd.losses import fenchel_young, spo_plus

SIDE, FEATURES, DAYS, BATCH = 5, 5, 1000, 64


def incidence() -> Tensor:
    """(nodes, roads), for roads that lead right or down."""
    nodes = torch.eye(SIDE * SIDE).double().reshape(SIDE, SIDE, -1)
    return torch.cat([(nodes[:, :-1] - nodes[:, 1:]).flatten(0, 1), (nodes[:-1] - nodes[1:]).flatten(0, 1)]).T


A = incidence()
IDENTITY, SUPPLY = torch.eye(A.shape[1]).double(), torch.tensor([1.0] + [0.0] * (len(A) - 2) + [-1.0]).double()


def route(costs: Tensor, ridge: float = 0.0, smoothing: float = 0.0) -> Tensor:
    """A unit of flow from corner to corner, at the least cost."""
    return QPLayer(smoothing=smoothing)(ridge * IDENTITY, costs, -IDENTITY, 0 * IDENTITY[0], A, SUPPLY)


def single_route(costs: Tensor) -> Tensor:
    """Routes that tie would share the flow, so a little noise decides between them."""
    return route(costs + 1e-5 * costs.abs().mean(-1, keepdim=True) * torch.rand_like(costs))


# Each is a function of the predicted costs, the true ones, and the best routes.
LOSSES = {
    "ridge": lambda predicted, costs, _: (route(predicted, ridge=0.5) * costs).sum(-1).mean(),
    "smoothing": lambda predicted, costs, _: (route(predicted, smoothing=0.03) * costs).sum(-1).mean(),
    "SPO+": lambda predicted, costs, best: spo_plus(route, predicted, costs, decisions=best),
    "Fenchel-Young": lambda predicted, _, best: fenchel_young(route, predicted, best, sigma=0.5, samples=2),
}


def compare(degree: int, steps: int) -> None:
    """Print each predictor's regret on new days, and its training time."""
    features, roads = torch.randn(2, DAYS, FEATURES).double(), A.shape[1]
    signal = features @ torch.randint(2, (FEATURES, roads)).double() / FEATURES**0.5
    costs = ((signal + 3) ** degree + 1) / 3.5**degree * (0.5 + torch.rand_like(signal))
    inputs, best = torch.nn.functional.pad(features, (0, 1), value=1.0), single_route(costs)

    def report(name: str, weights: Tensor, began: float) -> None:
        seconds, chosen = time.perf_counter() - began, single_route(inputs[1] @ weights.detach())
        regret = (chosen * costs[1]).sum() / (best[1] * costs[1]).sum() - 1
        print(f"Degree {degree}, {name + ':':15} regret {regret:5.1%} after {seconds:.1f} s", flush=True)

    began = time.perf_counter()
    report("two-stage", fitted := torch.linalg.lstsq(inputs[0], costs[0]).solution, began)
    for name, loss in LOSSES.items():
        learned = fitted.clone().requires_grad_()
        optimizer, began = torch.optim.Adam([learned], lr=0.02), time.perf_counter()
        for days in torch.randint(DAYS, (steps, BATCH)):
            optimizer.zero_grad()
            loss(inputs[0, days] @ learned, costs[0, days], best[0, days]).backward()
            optimizer.step()
        report(name, learned, began)


def main(quick: bool = False) -> None:
    torch.manual_seed(0)
    for degree in (6,) if quick else (1, 2, 4, 6):
        compare(degree, 30 if quick else 300)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
    main(**vars(parser.parse_args()))
