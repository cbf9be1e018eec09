"""What the first calls cost in a process with an empty cache, and in a later one.

python -m experiments.benchmarks.startup [--trees PATH ...]

A tree is a folder that holds `torch_rpd`: by default this checkout, whose kernels must be compiled, which takes a
minute. For an installed package, give its `site-packages`. Calls that have a gradient include the backward pass.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from . import harness
from .startup_process import STAGES


def _stages(tree: Path, device: str, **variables: str) -> list[str]:
    process = harness.start_in_tree(tree, "startup_process", device, **variables)
    times = [float(seconds) for seconds in process.communicate()[0].split()]
    if process.returncode:
        sys.exit(f"the process for {tree} failed")
    return [harness.format_seconds(seconds) for seconds in (*times, sum(times[2:]))]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--trees", nargs="+", type=harness.checkout, default=[harness.ROOT], metavar="PATH")
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args(arguments)
    print(harness.describe_machine(device=options.device))
    harness.print_table("Start-up", ["Tree", "Process", *STAGES, "All calls"], [])
    for tree in options.trees:
        with tempfile.TemporaryDirectory() as cache:
            for process in ("first", "later"):
                times = _stages(tree, options.device, NUMBA_CACHE_DIR=cache, TRITON_CACHE_DIR=cache)
                harness.print_row([tree.name, process, *times])


if __name__ == "__main__":
    main()
