"""Switch off each heuristic of the CPU solver in turn, and compare with the defaults on one thread.

python -m experiments.ablation [--switches 'restart*'] [--seeds 3] [--data DIR]

The problems are generated, and no constant was tuned on them. With --data it takes the benchmarks' problems instead.
A switch sets some of the package's constants in a new process, which compiles the routines that read them. Ratios are
geometric means over the problems, so above 1 the heuristic pays. Epochs have no noise; times have some per cent.
"""

import argparse
import contextlib
import importlib
import json
import statistics
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from ..benchmarks import harness
from .problems import Call, benchmark_problems, problems
from .switches import SWITCHES

_TURNS, _ENOUGH_SECONDS = 3, 0.05


class Result(NamedTuple):
    seconds: float
    epochs: float
    has_ended: bool  # with a solution, or a proof that there is none


def _calls(options: argparse.Namespace) -> dict[str, Call]:
    return benchmark_problems(options.data) if options.data else problems(options.seeds)


def serve(switch: str, options: argparse.Namespace) -> None:
    """Answer each problem's name by the result of one call."""
    for path, value in SWITCHES.get(switch, {}).items():
        module, _, name = f"torch_rpd.{path}".rpartition(".")
        getattr(importlib.import_module(module), name)  # a switch must not outlive its constant
        setattr(sys.modules[module], name, value)
    calls = _calls(options)
    warnings.simplefilter("ignore")
    for name in sys.stdin:
        seconds, solution = harness.timed(calls[name.strip()])
        has_ended = not any(word in str(solution.status) for word in ("max_epochs", "precision_limit", "failure"))
        print(json.dumps([seconds, solution.epochs.double().mean().item() + 1, has_ended]), flush=True)


@contextlib.contextmanager
def _worker(switch: str, options: argparse.Namespace) -> Iterator[Callable[[str], Result]]:
    chosen = ["--data", str(options.data.resolve())] if options.data else ["--seeds", str(options.seeds)]
    command, pipe = [sys.executable, "-m", __package__, "--serve", switch, *chosen], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, cwd=harness.ROOT) as process:

        def ask(name: str) -> Result:
            print(name, file=process.stdin, flush=True)
            return Result(*json.loads(process.stdout.readline()))

        yield ask


def _compare(name: str, workers: list[Callable[[str], Result]]) -> list[Result]:
    """They take turns, so that a machine whose speed drifts treats them alike. The first turn may compile."""
    turns = [[ask(name) for ask in workers] for _ in range(2)]
    while len(turns) <= _TURNS and turns[-1][0].seconds < _ENOUGH_SECONDS:
        turns.append([ask(name) for ask in workers])
    return [min(own) for own in zip(*turns)]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--switches", nargs="+", default=["*"], metavar="PATTERN", help=", ".join(SWITCHES))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--data", type=Path, metavar="DIR")
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    options = parser.parse_args(arguments)
    if options.serve:
        return serve(options.serve, options)
    print(harness.describe_machine())
    header = "Without, Time, Epochs, Problems whose epochs change, Their time, Worst, Best, More failures".split(", ")  # noqa: SIM905
    harness.print_table("Over the defaults", header, [])
    names = list(_calls(options))
    with _worker("nothing", options) as usual:
        for switch in harness.matching(SWITCHES, options.switches):
            with _worker(switch, options) as switched:
                found = {name: _compare(name, [usual, switched]) for name in names}
            times, epochs = ({name: new[k] / old[k] for name, (old, new) in found.items()} for k in range(2))
            changed = {name: times[name] for name in names if epochs[name] != 1}
            means = [statistics.geometric_mean(ratios.values() or [1]) for ratios in (times, epochs, changed)]
            ends = [f"{times[name]:.2g} ({name})" for name in (max(times, key=times.get), min(times, key=times.get))]
            failures = sum(old.has_ended - new.has_ended for old, new in found.values())
            harness.print_row([switch, *means[:2], len(changed), means[2], *ends, failures])
    return None


if __name__ == "__main__":
    harness.restart_on_one_thread()
    main()
