"""Large fits beside scikit-learn, torch.optim.LBFGS, and LIBLINEAR with conjugate gradients.

python -m experiments.benchmarks.large_fits [ROW ...] [--scale 0.1]

Ours has its default settings. A peer gets its loosest setting that comes within 1e-4 of the optimum,
or for a hypergradient within 1e-3 of the exact one. The optimum is ours at tol=2e-6.
"""

import argparse
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse, special
from scipy.sparse.linalg import LinearOperator, cg
from sklearn.linear_model import LogisticRegression

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd.estimators import RPDClassifier

from . import harness


class Contest(NamedTuple):
    """Each call returns a result and its passes over X. `error` is relative, and `settings` get tighter."""

    ours: Callable[[], tuple[Any, float]]
    peer_name: str
    peer: Callable[[Any], tuple[Any, float]]
    settings: Sequence[Any]
    error: Callable[[Any], float]
    goal: float
    data_bytes: int


def embeddings(samples: int, features: int, classes: int, separation: float = 0.16) -> tuple[np.ndarray, np.ndarray]:
    """Unit rows in float32, like a frozen network's: class means, a common offset, and a spectrum that falls as 1/k."""
    random = np.random.default_rng(0)
    labels = random.integers(classes, size=samples)
    X = random.standard_normal((samples, features), dtype=np.float32)
    X += separation * random.standard_normal((classes, features), dtype=np.float32)[labels]
    rotation = np.linalg.qr(random.normal(size=(features, features)))[0]
    X = X @ (rotation / np.sqrt(np.arange(1, features + 1))[:, None]).astype(np.float32)
    X += (0.1 * random.normal(size=features)).astype(np.float32)
    return X / np.linalg.norm(X, axis=1, keepdims=True), labels


def text(samples: int, features: int = 10**6, words: int = 60) -> tuple[Any, np.ndarray]:
    """Words by Zipf's law, with tf-idf weights and unit rows, and labels ±1."""
    random = np.random.default_rng(0)
    columns = (features ** random.random(samples * words)).astype(np.int32) - 1
    starts = words * np.arange(samples + 1, dtype=np.int32)
    X = sparse.csr_array((np.ones(len(columns)), columns, starts), shape=(samples, features))
    X.sum_duplicates()
    X.data *= np.log(samples / np.bincount(X.indices)[X.indices])
    X.data /= np.sqrt((X * X).sum(1)).repeat(np.diff(X.indptr))
    scores = X @ (random.normal(size=(features, 1)) * (random.random((features, 1)) < 0.2))[:, 0]
    scores += 0.3 * scores.std() * random.normal(size=samples)
    return X, np.where(scores > np.median(scores), 1.0, -1.0)


def probe(samples: int, features: int, classes: int, separation: float = 0.16, ridge: float = 0.1) -> Contest:
    X, labels = embeddings(samples, features, classes, separation)

    def objective(model: Any) -> float:
        logs = special.log_softmax((X @ model.coef_.T + model.intercept_).astype(float), 1)
        return ridge / 2 * (model.coef_.astype(float) ** 2).sum() - logs[np.arange(samples), labels].sum()

    def fit(model: Any) -> tuple[Any, float]:
        return model.fit(X, labels), np.max(model.n_iter_)

    def ours(tol: float = 1e-4) -> tuple[Any, float]:
        return fit(RPDClassifier("multinomial", alpha=ridge / samples, tol=tol))

    def lbfgs(tol: float) -> tuple[Any, float]:
        return fit(LogisticRegression(C=1 / ridge, tol=tol, max_iter=5000))

    optimum, tols = objective(ours(2e-6)[0]), [1e-4, 5e-5, 2e-5, 1e-5, 5e-6, 2e-6, 1e-6, 1e-7]
    return Contest(ours, "lbfgs", lbfgs, tols, lambda model: objective(model) / optimum - 1, 1e-4, X.nbytes)


def in_torch(X: Any, labels: np.ndarray, ridge: float) -> Contest:
    """Σ logistic + ridge/2·‖w‖² in float32. L-BFGS gets its gradient by hand, with the same products as ours."""
    X, labels = X.astype(np.float32, copy=False), labels.astype(np.float32)
    A, signs = X if sparse.issparse(X) else torch.from_numpy(X), torch.from_numpy(labels)

    def times(matrix: Any, v: torch.Tensor) -> torch.Tensor:
        return torch.from_numpy(matrix @ v.numpy()) if sparse.issparse(matrix) else matrix @ v

    def objective(w: torch.Tensor) -> float:
        loss = torch.nn.functional.softplus(-signs * times(A, w)).double().sum()
        return float(loss + ridge / 2 * w.double().square().sum())

    def ours(tol: float = 1e-4) -> tuple[Any, float]:
        solution = rpd.solve(rpd.Problem(A, fn.Logistic(signs), fn.SquaredL2(ridge)), backend="torch", tol=tol)
        return solution.x, float(solution.epochs)

    def lbfgs(iterations: int) -> tuple[Any, float]:
        w, passes = torch.zeros(X.shape[1]), []
        options = {"history_size": 10, "tolerance_grad": 0, "tolerance_change": 0, "line_search_fn": "strong_wolfe"}

        def closure() -> torch.Tensor:
            margins = -signs * times(A, w)
            w.grad = times(A.T, -signs * margins.sigmoid()) + ridge * w
            passes.append(1)
            return torch.nn.functional.softplus(margins).sum() + ridge / 2 * (w @ w)

        torch.optim.LBFGS([w], max_iter=iterations, max_eval=10**4, **options).step(closure)  # type: ignore[arg-type]
        return w, len(passes)

    optimum, counts = objective(ours(2e-6)[0]), sorted({round(4 * 1.2**k) for k in range(28)})
    size = X.data.nbytes + X.indices.nbytes if sparse.issparse(X) else X.nbytes
    return Contest(ours, "torch.optim.LBFGS", lbfgs, counts, lambda w: objective(w) / optimum - 1, 1e-4, size)


def dense_in_torch(samples: int) -> Contest:
    X, classes = embeddings(samples, 512, 2)
    return in_torch(X, 2 * classes - 1, 0.1)


def hypergradient(samples: int) -> Contest:
    """Of the loss on a fifth as many held-out rows, in the sample weights of Σ logistic + ½‖w‖²."""
    whole, signs = text(samples + samples // 5)
    X, labels, held_out, held_labels = whole[:samples], signs[:samples], whole[samples:], signs[samples:]

    def slope(w: np.ndarray) -> np.ndarray:
        return held_out.T @ (-held_labels * special.expit(-held_labels * (held_out @ w)))

    def ours() -> tuple[Any, float]:
        weights = torch.ones(samples, dtype=torch.float64, requires_grad=True)
        solution = rpd.solve(rpd.Problem(X, fn.Logistic(labels, weights), fn.SquaredL2()))
        solution.x.backward(torch.from_numpy(slope(solution.x.detach().numpy())))
        return np.asarray(weights.grad), float(solution.epochs)

    def liblinear(tol: float) -> tuple[Any, float]:
        model = LogisticRegression(solver="liblinear", dual=True, fit_intercept=False, tol=100 * tol, max_iter=1000)
        w = model.fit(X, labels).coef_[0]
        shares = special.expit(-labels * (X @ w))
        hessian = LinearOperator((len(w),) * 2, lambda v: X.T @ (shares * (1 - shares) * (X @ v)) + v, dtype=float)
        return labels * shares * (X @ cg(hessian, slope(w), rtol=tol)[0]), np.max(model.n_iter_)

    exact = liblinear(1e-10)[0]

    def error(found: np.ndarray) -> float:
        return float(np.linalg.norm(found - exact) / np.linalg.norm(exact))

    size, tols = X.data.nbytes + X.indices.nbytes, [1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6]
    return Contest(ours, "LIBLINEAR and CG", liblinear, tols, error, 1e-3, size)


# The rows of X, and the contest for so many.
ROWS: dict[str, tuple[int, Callable[[int], Contest]]] = {
    "probe/256x50": (20_000, lambda m: probe(m, 256, 50)),
    "probe/separable": (20_000, lambda m: probe(m, 256, 50, 0.3, 0.01)),
    "probe/512x100": (50_000, lambda m: probe(m, 512, 100)),
    "torch/dense": (50_000, dense_in_torch),
    "torch/text": (100_000, lambda m: in_torch(*text(m, 10 * m), 1.0)),
    "hypergradient/text": (50_000, hypergradient),
}


def measured(contest: Contest, budget: float) -> list[Any]:
    result, epochs = contest.ours()
    for setting in contest.settings:
        seconds, (theirs, passes) = harness.timed(peer := functools.partial(contest.peer, setting))
        if contest.error(theirs) <= contest.goal:
            break
    own = harness.median_seconds(contest.ours, budget)
    seconds = min(seconds, harness.median_seconds(peer, budget)) if seconds < budget else seconds
    memory = 1 + harness.peak_extra_bytes(contest.ours) / contest.data_bytes
    return [
        *[harness.format_seconds(own), f"{epochs:.0f}", f"{contest.error(result):.0e}", f"{memory:.1f}x"],
        *[contest.peer_name, harness.format_seconds(seconds), f"{passes:.0f}", f"{contest.error(theirs):.0e}"],
        f"{seconds / own:.2g}x",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="*", default=["*"], help=f"patterns or groups, of {', '.join(ROWS)}")
    parser.add_argument("--scale", type=float, default=1.0, help="the factor on the samples")
    parser.add_argument("--budget", type=float, default=2.0, help="the seconds in which a call is repeated")
    options = parser.parse_args()
    harness.restart_on_one_thread()
    warnings.simplefilter("ignore")
    print(harness.describe_machine(["scikit-learn"]))
    header = [
        "Row",
        "Samples",
        "Ours",
        "Epochs",
        "Error",
        "Memory over X's",
        "Peer",
        "Time",
        "Iterations",
        "Error",
        "Speed",
    ]
    harness.print_table("Large fits", header, [])
    for name in harness.matching(ROWS, options.rows):
        samples = int(options.scale * ROWS[name][0])
        harness.print_row([name, f"{samples:,}", *measured(ROWS[name][1](samples), options.budget)])


if __name__ == "__main__":
    main()
