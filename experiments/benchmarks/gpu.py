"""For someone with a GPU: the device tests, and the layer and ERM benchmarks, as Markdown to paste in a report.

python -m experiments.benchmarks.gpu [--device cuda] [--data DIR] [--quick] > report.md

Each part runs in a process of its own, so that one that fails leaves the others. Progress goes to stderr.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import torch

from .harness import describe_machine, note, print_table

ROOT = Path(__file__).parents[2]
TESTS = ("kernels/test_devices.py", "solver/test_solve_metric.py", "kernels/test_triton.py")
# The end of a failure's output has its cause.
_SHOWN_LINES = 30


def _run(*arguments: str) -> subprocess.CompletedProcess[str]:
    note(" ".join(arguments))
    return subprocess.run([sys.executable, "-m", *arguments], cwd=ROOT, capture_output=True, text=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", type=torch.device, default="cuda")
    parser.add_argument("--data", type=Path, metavar="DIR", help="without it, the fits are on generated data")
    parser.add_argument("--quick", action="store_true", help="tiny sizes and few tests, to check that everything runs")
    options = parser.parse_args()
    if options.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("torch finds no CUDA device; install a CUDA build of torch, or give --device cpu")
    print(describe_machine(("triton",), options.device), flush=True)

    chosen = ["-k", "each_device"] if options.quick else []
    files = TESTS[:2] if options.quick else TESTS
    runs = {name: _run("pytest", "-q", "-p", "no:cacheprovider", f"tests/{name}", *chosen) for name in files}
    results = [[name, (run.stdout.strip().splitlines() or ["did not run"])[-1]] for name, run in runs.items()]
    print_table("Tests", ["File", "Result"], results)

    common = ["--device", str(options.device), *["--quick"] * options.quick]
    benchmarks = {
        "layer": ["--tables", "speed", *(["--rows", "100", "--peers"] if options.quick else ["agreement"])],
        "erm_blocks": ["--data", str(options.data.resolve())] if options.data else [],
    }
    for name, own in benchmarks.items():
        runs[name] = _run(f"experiments.benchmarks.{name}", *common, *own)
        print(runs[name].stdout.partition("\n")[2], flush=True)  # its first line describes the machine again
    failed = {name: run for name, run in runs.items() if run.returncode}
    for name, run in failed.items():
        print(f"\n{name} failed:\n```", *(run.stdout + run.stderr).splitlines()[-_SHOWN_LINES:], "```", sep="\n")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
