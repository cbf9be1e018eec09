"""QPLayer on the quadratic programs of Maros and Mészáros, beside their published optima and Clarabel's time.

python -m experiments.benchmarks.maros --data DIR

DIR/maros holds optima.csv and a .mat file for each problem: min ½xᵀPx + qᵀx + r subject to l ≤ Ax ≤ u. The exit status
is 1 if an objective or a constraint is off by more than 1e-4 (relative).
"""

import argparse
import functools
import statistics
import sys
from pathlib import Path
from typing import Any

import clarabel
import numpy as np
import scipy.io
from scipy import sparse

from torch_rpd.layers import QPLayer

from .datasets import published_optima
from .harness import describe_machine, format_seconds, note, print_table, timed

ACCURACY = 1e-4
_INFINITY = 1e19


def read(path: Path) -> tuple[tuple[Any, ...], float]:
    """Q, q, G, h, A and b, and the constant of the objective."""
    stored = scipy.io.loadmat(path)
    Q, rows = (sparse.csr_array(stored[key], dtype=float) for key in "PA")
    q, constant, lower, upper = (stored[key].astype(float).ravel() for key in "qrlu")
    equal = lower == upper
    above, below = ~equal & (upper < _INFINITY), ~equal & (lower > -_INFINITY)
    G, h = sparse.vstack([rows[above], -rows[below]]), np.concatenate([upper[above], -lower[below]])
    return (Q, q, G, h, rows[equal], upper[equal]), constant.item()


def violation(x: np.ndarray, G: Any, h: np.ndarray, A: Any, b: np.ndarray) -> float:
    """The largest violation of a constraint, relative to the largest |Gx| or |Ax|, or to 1."""
    excess, images = np.concatenate([G @ x - h, np.abs(A @ x - b)]), np.concatenate([G @ x, A @ x])
    return float(excess.max(initial=0) / np.abs(images).max(initial=1))


def by_clarabel(Q: Any, q: np.ndarray, G: Any, h: np.ndarray, A: Any, b: np.ndarray) -> np.ndarray:
    """x, at the default accuracy and with the factor that is quickest on one thread."""
    settings, cones = clarabel.DefaultSettings(), [clarabel.ZeroConeT(len(b)), clarabel.NonnegativeConeT(len(h))]
    settings.verbose, settings.max_threads, rows = False, 1, sparse.vstack([A, G]).tocsc()
    settings.direct_solve_method = "qdldl"
    return np.array(clarabel.DefaultSolver(sparse.triu(Q).tocsc(), q, rows, np.r_[b, h], cones, settings).solve().x)


def main() -> None:
    from torch_rpd._cpu.linalg import analysis  # not at the top: release.py reads the files in older checkouts too

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, metavar="DIR")
    parser.add_argument("--names", nargs="+", help="default: all")
    parser.add_argument("--tol", type=float, default=1e-6)
    options = parser.parse_args()
    folder, layer, rows, missed = options.data / "maros", QPLayer(tol=options.tol), [], []
    optima, ratios = published_optima(folder), []
    for name in options.names or optima:
        note(name)
        data, constant = read(folder / f"{name}.mat")
        layer(*data)  # keeps compilation out of the time
        analysis.forget()
        seconds, solution = timed(functools.partial(layer.solution, *data))
        peer = timed(functools.partial(by_clarabel, *data))[0]
        ratios.append(seconds / peer)
        x, optimum = solution.x.numpy(), optima[name]
        objective = x @ (data[0] @ x) / 2 + data[1] @ x + constant
        errors = abs(objective / optimum - 1), violation(x, *data[2:])
        missed += [] if all(error <= ACCURACY for error in errors) else [name]
        sizes = len(x), len(data[3]) + len(data[5])
        figures = [f"{error:.0e}" for error in errors]
        work = f"{solution.epochs.item():,.0f}", format_seconds(seconds), format_seconds(peer)
        rows.append([name, *sizes, f"{optimum:.7g}", *figures, solution.status, *work])
    print(describe_machine())
    header = ["Problem", "Variables", "Rows", "Optimum", "Error", "Violation", "Status", "Epochs", "Time", "Clarabel"]
    print_table(f"QPLayer(tol={options.tol:g})", header, rows)
    print(f"\nGeometric mean of the time over Clarabel's: {statistics.geometric_mean(ratios):.2g}")
    if missed:
        sys.exit(f"not within {ACCURACY:g}: {', '.join(missed)}")


if __name__ == "__main__":
    main()
