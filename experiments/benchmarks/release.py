"""This tree beside another checkout, in one run: a process for each takes turns on every row.

python -m experiments.benchmarks.release --release PATH [--data DIR] [--rows implicit 'unscaled/a9a/*'] [--list]

The groups are implicit, unrolled, functions, functions_backward and scale, and with --data also erm, unscaled, netlib
and maros. Settings are the defaults, but for 50 unrolled epochs, and tol=1e-6 on netlib and maros. Accuracy is not
compared. The slowest rows run only if --rows matches them. The exit status is 1 if a row fails or is behind.
"""

import argparse
import contextlib
import fnmatch
import json
import statistics
import sys
from pathlib import Path
from typing import Any

from . import harness
from .harness import format_seconds
from .release_rows import rows

BEHIND = 1.15
SLOW = ("scale/*", "*/tv256/*", "netlib/25fv47")
_TURNS = 5


class RowError(Exception):
    pass


class Worker:
    def __init__(self, tree: Path, data: Path | None) -> None:
        self.tree = tree
        self.process = harness.start_in_tree(tree, "release_rows", *([str(data)] if data else []))

    def reply(self) -> Any:
        line = self.process.stdout.readline()
        if not line:
            sys.exit(f"the process for {self.tree} ended")
        return json.loads(line)

    def ask(self, request: str | float) -> Any:
        print(json.dumps(request), file=self.process.stdin, flush=True)
        if isinstance(reply := self.reply(), dict):
            raise RowError(f"in {self.tree}: {reply['error']}")
        return reply

    def close(self) -> None:
        self.process.kill()
        self.process.wait()


def _times(workers: list[Worker], budget: float) -> list[float]:
    """A row that looks behind gets more turns, since noise is the likelier cause."""
    times: dict[Worker, list[float]] = {worker: [] for worker in workers}
    for turn in range(1, 6 * _TURNS + 1):
        for worker in workers if turn % 2 else workers[::-1]:
            times[worker].append(worker.ask(budget / _TURNS))
        ours, theirs = map(statistics.median, times.values())
        if ours <= BEHIND * theirs and (turn >= _TURNS or turn * theirs > budget):
            break
        if turn >= 3 and turn * ours > 20 * budget:
            break
    return [ours, theirs]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--release", type=harness.checkout, required=True, metavar="PATH")
    parser.add_argument("--data", type=Path, metavar="DIR")
    parser.add_argument("--rows", nargs="+", metavar="PATTERN", help="groups, or shell patterns of group/row")
    parser.add_argument("--list", action="store_true", help="only print the names of the rows")
    parser.add_argument("--budget", type=float, default=0.15, help="seconds of repeated calls for each time")
    options = parser.parse_args(arguments)
    names = harness.matching(rows(options.data), options.rows or ["*"])
    if not options.rows:
        names = [name for name in names if not any(fnmatch.fnmatch(name, pattern) for pattern in SLOW)]
    if options.list:
        print(*names, sep="\n")
        return
    print(harness.describe_machine())
    ratios, failed = {}, []
    with contextlib.ExitStack() as stack:
        trees = harness.ROOT, options.release
        workers = [stack.enter_context(contextlib.closing(Worker(tree, options.data))) for tree in trees]
        for worker in workers:
            if not worker.tree.samefile(found := worker.reply()):
                sys.exit(f"the process for {worker.tree} imported torch_rpd from {found}")
        header = ["Row", "This tree", "Epochs", "Release", "Epochs", "Over the release", ""]
        harness.print_table(f"{harness.ROOT} beside {options.release}", header, [])
        for name in names:
            try:
                epochs = [worker.ask(name) for worker in workers]
                ours, theirs = _times(workers, options.budget)
            except RowError as error:
                failed.append(name)
                harness.print_row([name, *[""] * 5, f"FAILED {error}"])
                continue
            ratio = ratios[name] = ours / theirs
            cells = format_seconds(ours), epochs[0], format_seconds(theirs), epochs[1], f"{ratio:.2f}x"
            harness.print_row([name, *cells, "BEHIND" if ratio > BEHIND else ""])
    groups: dict[str, list[float]] = {}
    for name, ratio in ratios.items():
        groups.setdefault(name.partition("/")[0], []).append(ratio)
    means = [[name, f"{statistics.geometric_mean(own):.2f}x", f"{max(own):.2f}x"] for name, own in groups.items()]
    harness.print_table("Time over the release's", ["Group", "Geometric mean", "Worst"], means)
    if lost := failed + [name for name, ratio in ratios.items() if ratio > BEHIND]:
        sys.exit(f"failed, or more than {BEHIND - 1:.0%} behind: {', '.join(lost)}")


if __name__ == "__main__":
    main()
