"""Train schedules on families of problems, and write the tables and the plot of docs/learned.md."""

import argparse
import functools
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torch_rpd as rpd
from torch_rpd import schedules

from ..paper.report import Report, panels
from . import methods, patches
from .families import FAMILIES, MAIN_FAMILIES, VARIANTS, training_problems
from .reference import Reference

ALL_OPTIONS = {"safe": False, "per_epoch": 4, "extrapolation": True, "averaging": True}
LEARNED: dict[str, dict[str, Any]] = {
    "safe=False": {"safe": False},
    "draws": {"draws": True},
    "draws, safe=False": {"draws": True, "safe": False},
    "draws, all options": {"draws": True, **ALL_OPTIONS},
}
OTHERS = {
    "Paper": methods.paper,
    "FISTA": methods.fista,
    "solve": methods.adaptive,
    "solve, checks counted": methods.adaptive_with_checks,
    "Adaptive draws": functools.partial(methods.scheduled, schedule=schedules.Blockwise(), sampling="adaptive"),
}
BATCH = 8


class Effort(NamedTuple):
    epochs: int = 15
    steps: int = 300
    steps_per_seed: int = 20
    seeds: int = 10
    test_problems: int = 48
    grid_points: int = 21
    variants: tuple[str, ...] = VARIANTS


QUICK = Effort(epochs=5, steps=4, steps_per_seed=2, seeds=1, test_problems=2, grid_points=3, variants=VARIANTS[:1])


class Study:
    def __init__(self, effort: Effort, names: list[str], labels: list[str], folder: Path) -> None:
        self.learned = {label: LEARNED[label] for label in labels}
        self.effort, self.names, self.report = effort, names, Report(folder, effort.seeds)
        self.main_names = [name for name in names if name in MAIN_FAMILIES]
        self.reference = functools.cache(self._reference)

    def _reference(self, name: str, variant: str) -> Reference:
        return Reference(FAMILIES[name](np.random.default_rng([1, 0]), self.effort.test_problems, variant))

    def score(self, name: str, schedule: torch.nn.Module, variant: str = "unseen") -> float:
        return methods.scheduled(self.reference(name, variant), schedule, self.effort.epochs)

    def train(
        self, names: list[str], steps: int, seed: int = 0, log: str = "", **options: Any
    ) -> tuple[schedules.Learned, float]:
        """The schedule after its last step, and the CPU seconds that it took."""
        torch.manual_seed(seed)
        schedule, began = schedules.Learned(self.effort.epochs, **options), time.process_time()
        problems = training_problems([FAMILIES[name] for name in names], seed, BATCH)
        folder = self.report.folder / "tensorboard" / log if log else None
        rpd.train_schedule(schedule, problems, steps=steps, every=max(steps // 2, 1), tensorboard=folder)
        return schedule, time.process_time() - began

    def comparison(self) -> None:
        """Each family's schedules on unseen, larger and shifted problems."""
        epochs, rows, times, plotted = self.effort.epochs, [], [], {}
        for name in self.names:
            runs = {
                label: self.train([name], self.effort.steps, log=f"{name}/{label}", **options)
                for label, options in self.learned.items()
            }
            learned = {label: schedule for label, (schedule, _) in runs.items()}
            times.append([name, *[f"{seconds:.0f}" for _, seconds in runs.values()]])
            for variant in self.effort.variants:
                reference = self.reference(name, variant)
                constant = methods.best_constant(reference, epochs, self.effort.grid_points)
                shown = {"Blockwise()": schedules.Blockwise(), "best constant": constant, **learned}
                default, best, *errors = [self.score(name, schedule, variant) for schedule in shown.values()]
                others = [method(reference, epochs=epochs) for method in OTHERS.values()]
                cells = [f"{error:.1e}" for error in (*others, default, best)]
                rows.append([name, variant, *cells, *[f"{error:.1e} ({_ratio(best, error)})" for error in errors]])
                print(rows[-1], file=sys.stderr, flush=True)
                if variant == "unseen" and name in MAIN_FAMILIES:
                    plotted[name] = {label: methods.curves(reference, one, epochs) for label, one in shown.items()}
        header = ["Family", "Problems", *OTHERS, "Blockwise()", "Best constant", *self.learned]
        self.report.table("suboptimality", header, rows)
        self.report.table("training_cpu_seconds", ["Family", *self.learned], times)
        if plotted:
            self._plot(plotted)

    def _plot(self, plotted: dict[str, dict[str, Tensor]]) -> None:
        figure, axes = panels(3 * len(plotted), len(plotted))
        for column, (name, curves) in enumerate(plotted.items()):
            for row, measure in enumerate(
                ("relative suboptimality", "relative duality gap", "share of blocks in a sweep")
            ):
                panel = axes[row * len(plotted) + column]
                for label, curve in curves.items():
                    panel.semilogy(
                        range(1, curve.shape[1] + 1), curve[row], "-" if label in LEARNED else "--", label=label
                    )
                panel.set(title=name, xlabel="epoch", ylabel=measure)
                panel.grid(alpha=0.3)
        axes[0].legend()
        figure.savefig(self.report.folder / "learned_gap.png", dpi=70)

    def mixed(self) -> None:
        """One table, and one table with a network, each trained on all families at once."""
        names, steps = self.main_names, 2 * self.effort.steps
        runs = [self.train(names, steps, conditioned=conditioned) for conditioned in (False, True)]
        rows = []
        for name in names:
            default, table, network = [self.score(name, one) for one in (schedules.Blockwise(), runs[0][0], runs[1][0])]
            rows.append([name, f"{default:.1e}", f"{table:.1e}", f"{network:.1e} ({_ratio(table, network)})"])
        rows.append(["CPU seconds to train", "", *[f"{seconds:.0f}" for _, seconds in runs]])
        self.report.table("mixed", ["Family", "Blockwise()", "Table", "Conditioned"], rows)

    def seeds(self) -> None:
        """Short runs, scored on shifted problems. No validation, which would rule out an end worse than the start."""
        rows, variant = [], self.effort.variants[-1]
        for name in self.names:
            before, cells = self.score(name, schedules.Blockwise(), variant), []
            for options in self.learned.values():
                runs = [self.train([name], self.effort.steps_per_seed, seed, **options) for seed in self.report.seeds]
                after = [self.score(name, schedule, variant) for schedule, _ in runs]
                spread = f"{_ratio(before, max(after))} to {_ratio(before, min(after))}"
                cells.append(f"{sum(error < before for error in after)} of {len(after)}, {spread}")
            rows.append([name, *cells])
            print(rows[-1], file=sys.stderr, flush=True)
        self.report.table("seeds", ["Family", *self.learned], rows)

    def patches(self) -> None:
        rows = patches.compare(self.effort.epochs, self.effort.steps, self.effort.test_problems)
        self.report.table("patches", ["Method", "Parameters", "CPU seconds to train", "Unseen", "Shifted"], rows)


def _ratio(first: float, second: float) -> str:
    return f"{first / second:.{0 if first >= 10 * second else 1}f}x"


def main(arguments: list[str] | None = None) -> None:
    parts = ("comparison", "mixed", "seeds", "patches")
    parser = argparse.ArgumentParser(prog="python -m experiments.learned_steps", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that everything runs")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--schedules", nargs="+", choices=LEARNED, default=list(LEARNED))
    parser.add_argument("--output", type=Path, default=Path("runs/learned_steps"))
    options = parser.parse_args(arguments)
    study = Study(QUICK if options.quick else Effort(), options.families, options.schedules, options.output)
    for part in options.only:
        if part != "mixed" or study.main_names:
            getattr(study, part)()


if __name__ == "__main__":
    main()
