"""Factored steps, default and learned, beside the exact QPLayer: error against time, forward, at batch 1,024.

python -m experiments.benchmarks.learned_clock [--rows sudoku_true ...] [--release CHECKOUT] [--plot FILE] [--seeds 10]

Schedules train on other items than those that are timed, without solutions. The error is the mean of ‖x − x*‖/‖x*‖.
With --seeds it times nothing, and scores that many short trainings on shifted problems instead.
"""

import argparse
import functools
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd.layers import QPLayer
from torch_rpd.schedules import Learned

from . import harness
from .application_problems import APPS, QP
from .harness import format_seconds

FAMILIES = ("sudoku_true", "mpc_sparse", "opf_angles", "battery", "shortest_path", "sudoku_learning")
ROWS = (*FAMILIES, "logistic")
GOAL = 1e-3


class Point(NamedTuple):
    steps: int
    seconds: float
    error: float


def _changed(qp: QP, change: Callable[[Tensor], Tensor]) -> QP:
    """With a change to the vectors that differ by item."""
    return qp._replace(**{k: change(v) for k in "qhb" if (v := getattr(qp, k)).dim() > 1})


def _error(x: Tensor, exact: Tensor) -> float:
    return ((x - exact).norm(dim=-1) / exact.norm(dim=-1)).mean().item()


class Family:
    def __init__(self, name: str, options: argparse.Namespace) -> None:
        self.name, self.options, size = name, options, options.batch
        whole = QP(*[v.to(getattr(torch, options.dtype)) for v in APPS[name][0](2 * size)])
        self.training, self.test = _changed(whole, lambda v: v[size:]), _changed(whole, lambda v: v[:size])

    def trained(self, steps: int, seed: int = 0) -> QPLayer:
        generator = torch.Generator().manual_seed(seed)
        layer = QPLayer(epochs=steps, schedule=Learned(steps, metric="factored"))
        draws = iter(lambda: torch.randint(self.options.batch, (64,), generator=generator).tolist(), None)
        batches = (_changed(self.training, lambda v, items=items: v[items]) for items in draws)  # type: ignore[misc]
        rpd.train_schedule(layer, batches, steps=self.options.training_steps, generator=generator)
        return layer.requires_grad_(False)

    def timed(self) -> dict[str, list[Point]]:
        """By method. The exact layer with a schedule takes the one that is nearest to 16 steps."""
        budgets, exact = self.options.steps, QPLayer(tol=1e-9)(*[v.double() for v in self.test])
        learned = {steps: self.trained(steps) for steps in budgets}
        middle = min(budgets, key=lambda steps: abs(steps - 16))
        groups: dict[str, dict[int, QPLayer]] = {
            "learned steps": learned,
            "default steps": {k: QPLayer(epochs=k, metric="factored") for k in (*budgets, 3 * max(budgets))},
            "exact layer": {0: QPLayer()},
            "exact, with the schedule": {middle: QPLayer(schedule=learned[middle].unrolled.schedule)},  # type: ignore[union-attr]
        }
        calls = [functools.partial(layer, *self.test) for group in groups.values() for layer in group.values()]
        errors = [_error(call(), exact) for call in calls]
        found = zip(harness.interleaved_seconds(calls, self.options.budget, 3), errors)
        return {label: [Point(steps, *next(found)) for steps in group] for label, group in groups.items()}

    def seconds_in(self, tree: Path) -> float:
        """Of the exact layer of another checkout."""
        with tempfile.TemporaryDirectory() as folder:
            torch.save(list(self.test), path := Path(folder, "qp.pt"))
            return float(harness.start_in_tree(tree, "learned_clock", "--time", str(path)).communicate()[0])

    def shifted(self) -> list[str]:
        """Items lie half as far again from the mean. Those that this makes infeasible are left out."""
        qp, steps = _changed(self.test, lambda v: 1.5 * v - 0.5 * v.mean(0)), self.options.steps[0]
        exact = QPLayer(tol=1e-9).solution(*[v.double() for v in qp])
        qp, x = _changed(qp, lambda v: v[exact.converged]), exact.x[exact.converged]
        before = _error(QPLayer(epochs=steps, metric="factored")(*qp), x)
        after = [_error(self.trained(steps, seed)(*qp), x) for seed in range(self.options.seeds)]
        ahead = f"{sum([error < before for error in after])} of {len(after)}"
        return [self.name, f"{before:.1e}", f"{min(after):.1e} to {max(after):.1e}", ahead]


def _row(name: str, points: dict[str, list[Point]], release: float | None) -> list[Any]:
    """For the fewest learned steps that reach the goal, or else the most."""
    learned, (exact,), (led,) = points["learned steps"], points["exact layer"], points["exact, with the schedule"]
    best = next((point for point in learned if point.error <= GOAL), learned[-1])
    default = next(point for point in points["default steps"] if point.steps == best.steps)
    cells = [name, best.steps, f"{default.error:.1e}", f"{best.error:.1e}", format_seconds(best.seconds)]
    for seconds in (exact.seconds, release):
        cells.append("" if seconds is None else f"{format_seconds(seconds)} ({seconds / best.seconds:.1f}x)")
    return [*cells, f"{led.seconds / exact.seconds:.2f}"]


def _plot(results: dict[str, dict[str, list[Point]]], path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    figure = Figure(figsize=(3.3 * len(results), 3.3), layout="constrained")
    panels = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    for panel, (name, points) in zip(panels, results.items()):
        for label, style in (("default steps", "s--"), ("learned steps", "o-")):
            panel.loglog(*zip(*[(1e3 * point.seconds, point.error) for point in points[label]]), style, label=label)
            for point in points[label]:
                place = 1e3 * point.seconds, point.error
                panel.annotate(str(point.steps), place, (4, 4), textcoords="offset points", fontsize=8)
        panel.axvline(1e3 * points["exact layer"][0].seconds, color="black", label="exact layer")
        panel.set(title=name, xlabel="milliseconds for the batch")
        panel.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        panel.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("mean relative error of x")
    panels[-1].legend(loc="lower left")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)


def _logistic(seed: int, batch: int = 8, shift: float = 1.0) -> rpd.Problem:
    """The mean logistic loss of 300 samples in 50 dimensions, after Park, Ranjan and Stellato, in one block."""
    rng = np.random.default_rng(seed)
    X = shift * rng.normal(size=(batch, 300, 50))
    X[..., -1] = 1
    weights = rng.uniform(-3, 3, (batch, 50, 1)) * (rng.random((batch, 50, 1)) < 0.3)
    labels = np.sign((X @ weights)[..., 0] + 6 * shift * rng.normal(size=(batch, 300)))
    return rpd.Problem(torch.from_numpy(X), fn.Logistic(torch.from_numpy(labels), 1 / 300), blocks=1)


def logistic(training_steps: int) -> list[str]:
    layer, generator = rpd.RPDLayer(15, schedule=Learned(15, safe=False)).eval(), torch.Generator().manual_seed(0)
    rpd.train_schedule(layer, map(_logistic, range(1, 2**30)), steps=training_steps, generator=generator)
    tests = [_logistic(0, 64, shift) for shift in (1.0, 1.25)]
    return [f"{(layer(test).objective - rpd.solve(test, tol=1e-9).objective).mean():.1e}" for test in tests]


@torch.no_grad()
def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", nargs="+", default=[*FAMILIES[:4], "logistic"], help=", ".join(ROWS))
    parser.add_argument("--steps", nargs="+", type=int, default=[10, 16, 20], help="the budgets to train")
    parser.add_argument("--training-steps", type=int, default=200)
    parser.add_argument("--batch", type=int, default=1024)
    parser.add_argument("--dtype", choices=("float32", "float64"), default="float32", help="of every layer's inputs")
    parser.add_argument("--budget", type=float, default=0.3, help="seconds of repeated calls for each time")
    parser.add_argument("--release", type=harness.checkout, help="a checkout whose exact layer is timed too")
    parser.add_argument("--plot", type=Path, default=Path("runs/learned_clock.png"))
    parser.add_argument("--seeds", type=int, default=0)
    parser.add_argument("--time", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args(arguments)
    if options.time:
        call = functools.partial(QPLayer(), *torch.load(options.time, weights_only=True))
        call()
        return print(harness.median_seconds(call, 1.0))
    names = harness.matching(ROWS, options.rows)
    families = (Family(name, options) for name in names if name in FAMILIES)
    if options.seeds:
        warnings.simplefilter("ignore", rpd.AccuracyWarning)  # of the infeasible items
        harness.print_table("Shifted problems", ["Family", "Default", "Learned", "Ahead"], [])
        for family in families:
            harness.print_row(family.shifted())
        return None
    print(harness.describe_machine())
    header = ["Family", "Steps", "Default error", "Learned error", "Learned", "Exact layer", "Other checkout's"]
    title = f"Forward, batch {options.batch:,}, {options.dtype}"
    harness.print_table(title, [*header, "Time of the exact layer with the schedule, over without"], [])
    results = {}
    for family in families:
        results[family.name] = family.timed()
        harness.print_row(
            _row(family.name, results[family.name], options.release and family.seconds_in(options.release))
        )
    if results:
        _plot(results, options.plot)
    if "logistic" in names:
        title = "Logistic regression: mean suboptimality after 15 passes"
        harness.print_table(title, ["Usual", "Shifted"], [logistic(options.training_steps)])
    return None


if __name__ == "__main__":
    if "--time" not in sys.argv:
        harness.restart_on_one_thread()
    main()
