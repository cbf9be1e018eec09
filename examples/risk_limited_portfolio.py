"""Learn to predict returns by the profit of the portfolios that the predictions lead to.

python examples/risk_limited_portfolio.py [--quick]

A CVXPY model picks the long-only portfolio with the best predicted return under a limit on its risk, which is a
second-order cone. A linear predictor is trained through it on simulated markets. The baseline is the same predictor
fitted by least squares. The returns are not linear in the features, so the best fit is not the best guide.
"""

import argparse

import cvxpy as cp
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from torch_rpd.cvxpy import RPDSolver

ASSETS, FEATURES, DAYS, BATCH = 12, 4, 512, 32


def portfolio_layer(root: Tensor, limit: float) -> CvxpyLayer:
    """The risk of the weights w is ‖root·w‖, their standard deviation. A small ridge keeps them smooth in the input."""
    w, predicted = cp.Variable(ASSETS), cp.Parameter(ASSETS)
    constraints = [cp.sum(w) == 1, w >= 0, cp.norm2(root.numpy() @ w) <= limit]
    problem = cp.Problem(cp.Maximize(predicted @ w - 0.1 * cp.sum_squares(w)), constraints)
    return CvxpyLayer(problem, [predicted], [w], solver=RPDSolver())


def market(root: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Features, expected returns and returns, in percent, for the training days and as many test days."""
    features, loadings = torch.randn(2, DAYS, FEATURES).double(), torch.randn(FEATURES, ASSETS).double() / 2
    signal = features @ loadings
    # Half of the assets follow the signal, and the others respond only to its extremes.
    expected = torch.where(torch.arange(ASSETS) % 2 == 0, signal.tanh(), signal**3 / 2 - 0.5)
    return features, expected, expected + torch.randn_like(expected) @ root


def main(quick: bool = False) -> dict[str, float]:
    torch.manual_seed(0)
    root = (torch.eye(ASSETS) + 0.1 * torch.randn(ASSETS, ASSETS)).double()
    limit = 1.6 * root.mean(1).norm().item()
    layer, (features, expected, returns) = portfolio_layer(root, limit), market(root)
    inputs = torch.nn.functional.pad(features, (0, 1), value=1.0)
    fitted = torch.linalg.lstsq(inputs[0], returns[0]).solution
    learned = fitted.clone().requires_grad_()
    optimizer = torch.optim.Adam([learned], lr=0.02)
    for _ in range(30 if quick else 300):
        days = torch.randint(DAYS, (BATCH,))
        (weights,) = layer(inputs[0, days] @ learned)
        optimizer.zero_grad()
        (-(weights * returns[0, days]).sum(-1).mean()).backward()
        optimizer.step()
    predictions = {
        "least squares": inputs[1] @ fitted,
        "end to end": inputs[1] @ learned.detach(),
        "true expectations": expected[1],
    }
    portfolios = {name: layer(predicted)[0] for name, predicted in predictions.items()}
    results = {name: (weights * expected[1]).sum(-1).mean().item() for name, weights in portfolios.items()}
    print("Expected return on the test days", *[f"{name:<20}{value:.3f}" for name, value in results.items()], sep="\n")
    print(f"Largest risk over its limit: {(portfolios['end to end'] @ root.T).norm(dim=-1).max() / limit:.6f}")
    return results


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
    main(**vars(parser.parse_args()))
