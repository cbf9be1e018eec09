"""CVXPY models through cvxpylayers, forward and backward: RPDSolver beside the default (diffcp) and Moreau.

python -m experiments.benchmarks.cvxpy_layers [--rows 'soft*'] [--size 20] [--batch 32] [--peers diffcp moreau]

One thread, float64, and each solver's default settings. The errors are the worst of the first items, against Clarabel
and its finite differences along a random direction. A peer's row counts as right if its value is within 1e-3.
"""

import argparse
import functools
import statistics
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_rpd.cvxpy import RPDSolver

from . import harness
from .cvxpy_models import MODELS, Model

ROWS = [
    *["linear_program", "lasso", "quadratic_program", "control", "risk_limited_portfolio", "square_root_lasso"],
    *["softmax", "logistic_regression", "cobb_douglas", "nearest_correlation", "all_cones", "power_control"],
]
# Without it diffcp would solve a batch on all cores.
PEERS = {"diffcp": (None, {"n_jobs_forward": 1, "n_jobs_backward": 1}), "moreau": ("MOREAU", {})}
CHECKED_ITEMS, RIGHT = 4, 1e-3


class Reference(NamedTuple):
    """The outputs (items, size), and their derivative along `direction`, which has a change for each parameter."""

    outputs: np.ndarray
    direction: list[np.ndarray]
    derivative: np.ndarray


class Errors(NamedTuple):
    """Both are relative to the larger of 1 and the reference."""

    value: float
    gradient: float


def reference(model: Model, values: Sequence[np.ndarray], items: int, difference: float = 1e-4) -> Reference:
    """On cones Clarabel's x is off by up to 1e-7, and the derivative by that over `difference`."""
    batch = max(len(value) for value, p in zip(values, model.problem.parameters()) if value.ndim > p.ndim)
    direction = [value * change for value, change in zip(values, model.noise(np.random.default_rng(1), batch))]

    def solved(step: float) -> np.ndarray:
        moved = [np.asarray(value + step * change) for value, change in zip(values, direction)]
        return np.stack([model.reference(moved, item) for item in range(min(items, batch))])

    return Reference(solved(0.0), direction, (solved(difference) - solved(-difference)) / (2 * difference))


def _outputs(layer: Any, inputs: Sequence[Tensor]) -> Tensor:
    return torch.cat([output.reshape(len(output), -1) for output in layer(*inputs)], -1)


def errors(values: Sequence[np.ndarray], exact: Reference, layer: Any) -> Errors:
    inputs = [torch.tensor(value, requires_grad=True) for value in values]
    found, gradient_errors = _outputs(layer, inputs), []
    for item, derivative in enumerate(exact.derivative):
        weights = np.random.default_rng(item).normal(size=len(derivative)) / np.sqrt(len(derivative))
        grads = torch.autograd.grad(found[item] @ torch.tensor(weights), inputs, retain_graph=True)
        slope = sum((grad.numpy() * change).sum() for grad, change in zip(grads, exact.direction))
        gradient_errors.append(abs(slope - weights @ derivative) / max(1.0, np.abs(derivative).max()))
    error = np.abs(found.detach().numpy()[: len(exact.outputs)] - exact.outputs).max()
    return Errors(error / max(1.0, np.abs(exact.outputs).max()), np.max(gradient_errors))


def _step(layer: Any, values: Sequence[np.ndarray]) -> None:
    _outputs(layer, [torch.tensor(value, requires_grad=True) for value in values]).sin().sum().backward()


def _measure(model: Model, values: list[np.ndarray], peers: list[str], seconds: float) -> dict[str, tuple]:
    """The time and the errors of each solver that takes the model."""
    exact, layers = reference(model, values, CHECKED_ITEMS), {"ours": model.layer(RPDSolver())}
    found = {"ours": errors(values, exact, layers["ours"])}
    with warnings.catch_warnings(action="ignore"):
        for name in peers:
            try:
                layer = functools.partial(model.layer(PEERS[name][0]), solver_args=PEERS[name][1])
                found[name], layers[name] = errors(values, exact, layer), layer
            except Exception as error:  # each peer has its own kinds
                harness.note(f"{name} failed: {error!r}")
        calls = [functools.partial(_step, layer, values) for layer in layers.values()]
        return {name: (time, found[name]) for name, time in zip(layers, harness.interleaved_seconds(calls, seconds, 3))}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", nargs="+", default=ROWS, help="shell patterns; '*' gives all models")
    parser.add_argument("--size", type=int, default=20, help="about the number of variables")
    parser.add_argument("--batch", type=int, default=32)
    parser.add_argument("--peers", nargs="*", default=list(PEERS), choices=list(PEERS))
    parser.add_argument("--seconds", type=float, default=1.0, help="for timing one solver on one row")
    options = parser.parse_args(arguments)
    names, ratios = ["ours", *options.peers], {name: list[float]() for name in options.peers}
    print(harness.describe_machine(["cvxpy", "cvxpylayers", *options.peers]))
    header = ["Model", *[cell for name in names for cell in (name, "errors: value, gradient")]]
    harness.print_table(f"Size {options.size}, batch {options.batch}", header, [])
    for row in harness.matching(MODELS, options.rows):
        rng = np.random.default_rng(0)
        model, cells = MODELS[row](options.size, rng), [row]
        results = _measure(model, model.draw(rng, options.batch), options.peers, options.seconds)
        for name in names:
            if name not in results:
                cells += ["failed", ""]
                continue
            time, found = results[name]
            cells += [harness.format_seconds(time), f"{found.value:.0e}, {found.gradient:.0e}"]
            if name == "diffcp" or (name == "moreau" and found.value <= RIGHT):
                ratios[name].append(time / results["ours"][0])
        harness.print_row(cells)
    for name, own in ratios.items():
        if own:
            mean = statistics.geometric_mean(own)
            print(f"\n{name} over ours, on {len(own)} rows: geometric mean {mean:.3g}, least {min(own):.3g}")


if __name__ == "__main__":
    harness.restart_on_one_thread()
    main()
