"""The ready-made layers beside other differentiable solvers, forward and backward, at equal accuracy.

python -m experiments.benchmarks.layer [--rows 50 100] [--peers moreau] [--tables speed] [--quick] > report.md

Accurate means: every sample's result, and the median sample's gradient, within 1e-3 (relative) of exact. Each contender
runs in its fastest accurate setting. Peers that are not installed are left out. Progress goes to stderr.
"""

import argparse
import functools
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

import torch_rpd as rpd
from torch_rpd import functions as fn

from . import harness
from .harness import format_bytes, format_seconds, note, print_table
from .layer_peers import OURS, PEERS, moreau_solver, plain_projection
from .layer_search import (
    Outcome,
    Reference,
    fastest,
    forward_and_backward,
    incoming_gradient,
    relative_errors,
    timed_in_turns,
)
from .layer_workloads import ROWS, Function, Workload, quadratic, seeded, workload


def _cell(outcome: Outcome | None) -> str:
    if outcome is None:
        return "failed"
    time = format_seconds(outcome.seconds)
    return time if outcome.is_accurate else f"({time}, error {outcome.errors.worst:.0e})"


def _speedup(outcomes: dict[str, Outcome | None], mode: str) -> str:
    ours, peers = outcomes[mode], [outcome for name, outcome in outcomes.items() if outcome and name in PEERS]
    if not peers or not ours or not ours.is_accurate:
        return "-"
    accurate = [peer for peer in peers if peer.is_accurate]
    ratio = min(peer.seconds for peer in accurate or peers) / ours.seconds
    return f"{ratio:.3g}x" + ("" if accurate else " (no peer is accurate)")


def speed(options: argparse.Namespace) -> None:
    contenders = {name: PEERS[name] for name in options.peers} | {name: OURS[name] for name in options.modes}
    rows, details = [], []
    for row in options.rows:
        work = workload(row, options.quick)
        note(work.title)
        reference, outcomes = Reference(work), {}
        skipped = dict.fromkeys(work.too_large, "too large")
        skipped |= dict.fromkeys(() if options.slow else work.slow, "needs --slow")
        for name in [name for name in contenders if name not in skipped]:
            note(f"  {name}")
            ladders = contenders[name](work, options.device)
            outcome = outcomes[name] = fastest(ladders, reference, options.device, options.budget, options.limit)
            if outcome:
                errors = ["-" if error is None else f"{error:.0e}" for error in outcome.errors]
                details.append([work.title, name, outcome.setting, *errors])
        outcomes = timed_in_turns(outcomes, 3 * options.budget)
        times = [skipped.get(name) or _cell(outcomes[name]) for name in contenders]
        rows.append([work.title, *times, *[_speedup(outcomes, mode) for mode in options.modes]])
    header = ["Workload", *contenders, *[f"{mode} against the fastest peer" for mode in options.modes]]
    print_table("Forward and backward (in brackets: the nearest miss of the accuracy)", header, rows)
    header = ["Workload", "Contender", "Setting", "Worst result", "Median gradient", "Shared gradient"]
    print_table("Settings and relative errors", header, details)


def agreement(options: argparse.Namespace) -> None:
    work = seeded(quadratic, *((4, 8, 8, 2) if options.quick else (32, 30, 30, 5)))
    reference = Reference(work)

    def run(function: Function, device: torch.device | str) -> list[Tensor]:
        inputs = [v.to(device, torch.float64) for v in work.inputs]
        return forward_and_backward(function, inputs, reference.incoming.to(device))

    others = {"exact KKT": [reference.result, *reference.gradients]}
    if "moreau" in options.peers:
        form = work.forms[""]
        solver = moreau_solver("active_set", torch.device("cpu"), form(*work.inputs), 1e-9)
        others["moreau"] = run(lambda *inputs: solver(form(*inputs)), "cpu")
    ours = run(work.ours(tol=1e-10), options.device)
    rows = [
        [name, *[f"{relative_errors([a], [b]).max():.0e}" for a, b in zip(ours, theirs)]]
        for name, theirs in others.items()
    ]
    title = f"QPLayer(tol=1e-10): the worst sample's relative difference ({work.title}, with equalities)"
    print_table(title, ["From", "x", *[f"gradient of {name}" for name in "QqGhAb"]], rows)


def _warm_step(function: Function, work: Workload, device: torch.device) -> Callable[[], object]:
    """Forward and backward of a projection, after one call on a single sample."""
    inputs = [v.to(device) for v in work.inputs]
    incoming = incoming_gradient(inputs[0])
    forward_and_backward(function, [v[:1] for v in inputs], incoming[:1])
    return lambda: forward_and_backward(function, inputs, incoming)


def loop(options: argparse.Namespace) -> None:
    work, epochs = workload("100", options.quick), 20
    functions = functools.partial(plain_projection, epochs=epochs), work.ours(epochs=epochs)
    steps = [_warm_step(function, work, options.device) for function in functions]
    plain, ours = harness.interleaved_seconds(steps, 3 * options.budget)
    sizes = [format_bytes(harness.peak_extra_bytes(step, options.device)) for step in steps]
    rows = [["Time", format_seconds(plain), format_seconds(ours)], ["Peak extra memory", *sizes]]
    print_table(f"{epochs} epochs, unrolled ({work.title})", ["", "Plain torch loop", "ProjectionLayer"], rows)


def memory(options: argparse.Namespace) -> None:
    work, counts = workload("100", options.quick), (50, 1000)

    def peak(mode: str, epochs: int) -> str:
        layer = rpd.RPDLayer(epochs, sampling=mode) if mode == "adaptive" else rpd.RPDLayer(epochs, backward=mode)

        def project(c: Tensor, G: Tensor, h: Tensor) -> Tensor:
            return layer(rpd.Problem(G, fn.Box(upper=h), fn.SquaredL2(center=c))).x

        with warnings.catch_warnings(action="ignore", category=rpd.AccuracyWarning):
            return format_bytes(harness.peak_extra_bytes(_warm_step(project, work, options.device), options.device))

    size = format_bytes(sum(v.nbytes for v in work.inputs))
    print_table(
        f"Peak extra memory, gradients included ({work.title}; the inputs take {size})",
        ["Backward", *[f"{epochs:,} epochs" for epochs in counts]],
        [[mode, *[peak(mode, epochs) for epochs in counts]] for mode in options.modes],
    )


TABLES = {table.__name__: table for table in (speed, agreement, loop, memory)}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, choices in (("rows", ROWS), ("peers", PEERS), ("modes", OURS), ("tables", TABLES)):
        parser.add_argument(f"--{name}", nargs="*", choices=list(choices), default=list(choices), help="default: all")
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that everything runs")
    parser.add_argument("--slow", action="store_true", help="also run the peers that take minutes on a row")
    parser.add_argument("--budget", type=float, default=0.4, help="seconds of repeated calls for each time")
    parser.add_argument("--limit", type=float, default=8.0, help="seconds after which no tighter setting is tried")
    options = parser.parse_args(arguments)
    print(harness.describe_machine(options.peers, options.device))
    options.peers = [name for name in options.peers if harness.version(name)]
    for name in options.tables:
        TABLES[name](options)


if __name__ == "__main__":
    main()
