"""A falling sequence of alphas: which ones, and a fit for each."""

import numbers
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from .._support.checks import check_count, check_positive, require
from .._support.tensors import from_numpy, to_numpy
from ..operators._dense import Dense
from ..operators._sparse import Sparse
from ._base import LinearModel
from ._inputs import on_host
from ._task import Fit, Task, matrix_of, tensor_like

# Several alphas share a call of the solver, and so its set-up, up to this many entries in an epoch of them all.
_BATCH_ENTRIES = 2**23
# They also share a start, which is of little use to an alpha further away than this.
_MOST_WARM = 5
# A row or a column costs as much as this many entries.
_ROW_COST = 10
# The columns' units are judged on so many rows at most, and those of a rarer column than this are not known.
_UNIT_ROWS, _LEAST_SHARE = 2000, 0.01
# Units within this factor count as alike.
_ALIKE = 10.0
# Scores have levelled off if their last change is below this share of their range.
_LEVEL = 1e-3


def _largest_alpha(model: LinearModel, task: Task) -> float:
    """With an L1 penalty, the least alpha at which w = 0. For a ridge, about the trace of the loss's Hessian."""
    if not task.problems:
        return 0.0
    samples, slopes = task.samples, model._null_slopes(task)
    A, weights = matrix_of(samples, task.prototype.device, True), samples.weights
    if model.l1_ratio > 0:
        descent = -to_numpy(A.adjoint(tensor_like(slopes.T * weights, task.prototype)))[:, : len(samples.shift)]
        return float((descent if model.positive else abs(descent)).max()) / model.l1_ratio
    trace = weights @ to_numpy(A._line_norms(task.prototype)[0]).astype(float) ** 2
    if model.fit_intercept:
        trace -= np.sum(to_numpy(A.adjoint(tensor_like(weights, task.prototype))).astype(float) ** 2)
    size = (weights @ samples.targets**2).sum()
    return float(trace * np.sqrt((weights @ slopes**2).sum() / size)) if size else 0.0


def spread_of_units(X: Any, weights: np.ndarray, is_centred: bool) -> float:
    """By what factor, of at least 1, the entries of the largest column exceed `_ALIKE` times those of the smallest."""
    rows = np.flatnonzero(weights)
    rows = rows[:: -(-len(rows) // _UNIT_ROWS)]
    X, shares = on_host(X[rows]), weights[rows] / weights[rows].sum()
    level, X = 16 * np.finfo(X.dtype).eps, X.astype(float)
    filled, means = shares @ (X != 0), is_centred * (shares @ X)
    if sparse.issparse(X):
        X.data = (X.data - means[X.indices]) ** 2 - means[X.indices] ** 2 * (filled[X.indices] < 1 - 1e-9)
        squares = shares @ X + means**2 * (filled < 1 - 1e-9)
    else:
        squares = shares @ (X - means) ** 2
    is_known = squares > (max(level, 1e-12) * means) ** 2
    units = np.sqrt(squares[is_known] / filled[is_known])
    smallest = units[filled[is_known] >= _LEAST_SHARE].min(initial=np.inf)
    return max(float(units.max(initial=0.0) / (_ALIKE * smallest)), 1.0)


def warn_of_an_end(model: LinearModel, alphas: np.ndarray, scores: np.ndarray, best: int, is_given: bool) -> None:
    """If the best of the mean `scores` may lie beyond the alphas."""
    if len(alphas) < 2:
        return
    spread = np.nanmax(scores) - np.nanmin(scores)
    if best == len(alphas) - 1 and alphas[best] > 0:
        # Where the data needs no penalty, the scores rise for ever, by less and less.
        is_doubtful, cure = is_given or scores[-1] - scores[-2] > _LEVEL * spread, "smaller alphas or a smaller eps"
    else:
        is_open = best == 0 and (is_given or model.l1_ratio == 0)
        is_doubtful, cure = is_open and (scores[0] > scores[1] or (is_given and not spread)), "larger alphas"
    if is_doubtful:
        message = f"the best alpha, {alphas[best]:.3g}, is at the end of the grid, so a better one may lie beyond"
        warnings.warn(f"{message}; give {cure}", UserWarning, stacklevel=3)


def choose_alphas(model: LinearModel, task: Task, alphas: Any, eps: float, spread: float = 1.0) -> np.ndarray:
    """The given ones in falling order, or so many, evenly spaced in the logarithm. `eps` is divided by `spread`."""
    if check_positive("eps", eps) > 1:
        raise ValueError(f"eps, the ratio of the last alpha to the first, must be at most 1, got {eps}")
    if isinstance(alphas, numbers.Integral):
        count, largest, eps = check_count("alphas", alphas), _largest_alpha(model, task), eps / spread
        # Alpha shrinks a ridge by the eigenvalues of XᵀX, which spread as the squares of what a Lasso sees.
        return (largest if largest > 0 else 1.0) * np.geomspace(1, eps if model.l1_ratio > 0 else eps**2, count)
    given = np.asarray(on_host(alphas))
    if given.ndim != 1 or not given.size or given.dtype.kind not in "iuf":
        raise ValueError(f"alphas must be a count or a non-empty list of numbers, got {alphas!r}")
    given = given.astype(float)
    require("alphas", "finite and at least 0", lambda alpha: ~np.isfinite(alpha) | (alpha < 0), from_numpy(given))
    return -np.sort(-given)


def fit_each(model: LinearModel, task: Task, alphas: np.ndarray, bar: Any) -> Iterator[Fit]:
    """Each batch of alphas starts at the last solution of the batch before."""
    task, start = model._for_path(task, alphas[-1]), None
    entries = task.prototype.numel() + _ROW_COST * sum(task.A.shape)
    # A softmax's block norms depend on alpha, so a batch would have little set-up to share.
    # Off the CPU, matrix products serve one alpha at a time.
    is_single = task.is_joint or not (task.prototype.is_cpu or isinstance(task.A, (Dense, Sparse)))
    size = 1 if is_single else min(max(_BATCH_ENTRIES // (entries * max(task.problems, 1)), 1), _MOST_WARM)
    for first in range(0, len(alphas), size):
        fits = model._solve(task, alphas[first : first + size], start)
        if fits[-1].point is not None:
            start = [v.nan_to_num(0.0, 0.0, 0.0) for v in fits[-1].point]
        bar.update(len(fits))
        yield from fits
