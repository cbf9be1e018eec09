"""solve on the linear programs of Netlib, beside their published optima.

python -m experiments.benchmarks.netlib --data DIR

DIR/netlib holds optima.csv and an .mps file for each problem. The exit status is 1 if an objective is off by more than
1e-4 (relative), or if a status is not the published one.
"""

import argparse
import functools
import sys
import warnings
from pathlib import Path

import torch_rpd as rpd
from torch_rpd._cpu.linalg import analysis

from .datasets import linear_program, published_optima
from .harness import describe_machine, format_seconds, note, print_table, timed

ACCURACY = 1e-4


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, metavar="DIR")
    parser.add_argument("--names", nargs="+", help="default: all")
    parser.add_argument("--tol", type=float, default=1e-6)
    options = parser.parse_args()
    folder, rows, missed = options.data / "netlib", [], []
    optima = published_optima(folder)
    warnings.simplefilter("ignore", rpd.AccuracyWarning)
    for name in options.names or optima:
        note(name)
        (problem, constant), optimum = linear_program(folder / f"{name}.mps"), optima[name]
        rpd.solve(problem, max_epochs=100)  # keeps compilation out of the time
        analysis.forget()
        seconds, solution = timed(functools.partial(rpd.solve, problem, tol=options.tol))
        if optimum is None:
            is_right, figures = solution.status == "infeasible", ["infeasible", "-"]
        else:
            error = abs((solution.objective.item() + constant) / optimum - 1)
            is_right, figures = solution.status == "converged" and error <= ACCURACY, [f"{optimum:.7g}", f"{error:.0e}"]
        missed += [] if is_right else [name]
        work = f"{solution.epochs.item():,.0f}", format_seconds(seconds)
        rows.append([name, *problem.A.shape, *figures, solution.status, *work])
    print(describe_machine())
    header = ["Problem", "Rows", "Columns", "Optimum", "Error", "Status", "Epochs", "Time"]
    print_table(f"solve(tol={options.tol:g})", header, rows)
    if missed:
        sys.exit(f"not solved: {', '.join(missed)}")


if __name__ == "__main__":
    main()
