"""What the first calls cost in a process that must compile its kernels, and in a later one that finds them on disk.

python -m experiments.benchmarks.startup [--release PATH] [--modes implicit] [--warm]

One process runs ProjectionLayer forward and backward in float32, then in float64, and then fits a sparse SVM: by
`solve`, or in the unrolled mode by `RPDLayer`. Compiling takes minutes.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from . import harness

MODES = ("implicit", "unrolled")


def _stages(tree: Path, mode: str, device: str, **variables: str) -> list[str]:
    process = harness.start_in_tree(tree, "startup_process", mode, device, **variables)
    times = [float(seconds) for seconds in process.communicate()[0].split()]
    if process.returncode:
        sys.exit(f"the process for {tree} failed")
    return [harness.format_seconds(seconds) for seconds in (*times, sum(times[2:]))]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--release", type=harness.checkout, metavar="PATH", help="another checkout, to measure too")
    parser.add_argument("--modes", nargs="+", choices=MODES, default=MODES, help="default: both")
    parser.add_argument("--warm", action="store_true", help="only one process, with the usual cache")
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args(arguments)
    trees = {"this tree": harness.ROOT} | ({"release": options.release} if options.release else {})
    print(harness.describe_machine(device=options.device))
    stages = ["import torch", "import torch_rpd", "First call, float32", "Then float64", "Then a sparse fit"]
    harness.print_table("Start-up", ["Backward", "Tree", "Process", *stages, "The three calls"], [])
    for mode in options.modes:
        for name, tree in trees.items():
            with tempfile.TemporaryDirectory() as cache:
                empty = {"NUMBA_CACHE_DIR": cache, "TRITON_CACHE_DIR": cache}
                processes = {"usual cache": {}} if options.warm else {"first ever": empty, "later": empty}
                for process, variables in processes.items():
                    harness.print_row([mode, name, process, *_stages(tree, mode, options.device, **variables)])


if __name__ == "__main__":
    main()
