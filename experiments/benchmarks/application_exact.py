"""Exact solutions and gradients of QPs whose Q is definite where Ax = b, computed without torch_rpd.

Clarabel suggests the active rows, the KKT system on them gives x, and feasibility and the multipliers' signs prove it.
The active rows may be dependent. Then:

- x has a derivative with respect to q and Q exactly if some multiplier is positive on every active inequality;
- it has one with respect to a row or its right-hand side if also that row takes part in no dependence. Otherwise
  moving it one way frees other rows than moving it the other way, or leaves no feasible point.
"""

import hashlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import torch
from scipy import sparse
from torch import Tensor

from .application_problems import QP

# All three are relative: for the KKT conditions, for a singular value, and for the distance to a kink.
_KKT_TOLERANCE, _RANK_TOLERANCE, _LEAST_MARGIN = 1e-12, 1e-10, 1e-9
_AMPLE_MARGIN = 1e-3
DIMS = {"Q": 2, "q": 1, "G": 2, "h": 1, "A": 2, "b": 1}


class Item:
    """One QP, with the rows C = (A; G) and their right-hand side d scaled so that each row has unit length."""

    def __init__(
        self, Q: np.ndarray, q: np.ndarray, G: np.ndarray, h: np.ndarray, A: np.ndarray, b: np.ndarray
    ) -> None:
        rows = np.vstack([A, G])
        self.Q, self.q, self.equalities, self.lengths = (Q + Q.T) / 2, q, len(b), np.linalg.norm(rows, axis=1)
        self.C, self.d = rows / self.lengths[:, None], np.concatenate([b, h]) / self.lengths
        self.is_equality = np.arange(len(rows)) < len(b)

    def slack(self, x: np.ndarray) -> np.ndarray:
        return (self.d - self.C @ x) / (np.abs(x).max() or 1.0)

    def force(self, x: np.ndarray) -> float:
        """The size of the terms that the multipliers balance."""
        return max(np.abs(self.q).max(), np.abs(self.Q @ x).max()) or 1.0


class Face:
    """The KKT system with the rows `active` held as equalities, by the null-space method."""

    def __init__(self, item: Item, active: np.ndarray) -> None:
        self.item, self.active, self.rows = item, active, item.C[active]
        U, values, Vt = scipy.linalg.svd(self.rows, lapack_driver="gesvd")
        rank = np.count_nonzero(values > _RANK_TOLERANCE)
        self.inverse = Vt[:rank].T / values[:rank] @ U[:, :rank].T
        self.free, self.dependences = Vt[rank:].T, U[:, rank:]
        self.factor = scipy.linalg.cho_factor(self.free.T @ item.Q @ self.free)

    def solve(self, force: np.ndarray, side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x and the shortest y with Qx + rowsᵀy = force and rows·x = side, refined twice."""
        Q, x, y = self.item.Q, np.zeros_like(force), np.zeros_like(side)
        for _ in range(3):
            x = x + self.inverse @ (side - self.rows @ x)
            x = x + self.free @ scipy.linalg.cho_solve(self.factor, self.free.T @ (force - Q @ x - y @ self.rows))
            y = y + (force - Q @ x - y @ self.rows) @ self.inverse
        return x, y

    def multipliers(self, x: np.ndarray) -> np.ndarray:
        return -(self.item.Q @ x + self.item.q) @ self.inverse

    def margin(self, x: np.ndarray) -> float:
        """The least multiplier of an inequality, relative, for the multipliers that make it largest."""
        y = self.multipliers(x)[self.item.equalities :] / self.item.force(x)
        moves = self.dependences[self.item.equalities :]
        if moves.size and y.min() < _AMPLE_MARGIN:
            y = y + moves @ _raising(y, moves)
        return y.min(initial=np.inf)


def _raising(y: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The w that makes the least entry of y + moves·w largest, up to `_AMPLE_MARGIN`."""
    count, tight = moves.shape[1], {f"{side}_feasibility_tolerance": 1e-10 for side in ("primal", "dual")}
    costs, bounds = -np.eye(count + 1)[-1], [(None, None)] * count + [(None, _AMPLE_MARGIN)]
    # The simplex method now and then breaks down on these dense, degenerate rows.
    for method in ("highs-ds", "highs-ipm"):
        rows = np.c_[-moves, np.ones(len(y))]
        best = scipy.optimize.linprog(costs, rows, y, bounds=bounds, method=method, options=tight)
        if best.success:
            return best.x[:-1]
    raise RuntimeError(f"the reference found no multipliers: {best.message}")


def _clarabel_rows(item: Item) -> np.ndarray:
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_rel, settings.tol_gap_abs, settings.tol_feas = False, 1e-12, 1e-14, 1e-12
    cones = [clarabel.ZeroConeT(item.equalities), clarabel.NonnegativeConeT(len(item.d) - item.equalities)]
    Q, C = sparse.csc_array(np.triu(item.Q)), sparse.csc_array(item.C)
    found = clarabel.DefaultSolver(Q, item.q, C, item.d, cones, settings).solve()
    x = np.array(found.x)
    return item.is_equality | (np.array(found.z) / item.force(x) > item.slack(x))


def _active_set_rows(item: Item) -> np.ndarray:
    """By Lawson and Hanson's active-set method, on the least-distance problem that is left where Ax = b."""
    face, rows = Face(item, item.is_equality), ~item.is_equality
    x, _ = face.solve(-item.q, item.d[item.is_equality])
    whitened = scipy.linalg.solve_triangular(face.factor[0], (item.C[rows] @ face.free).T, trans="T")
    slack = (item.d - item.C @ x)[rows]
    columns = -np.vstack([whitened / np.abs(whitened).max(), slack / np.abs(slack).max()])
    weights, _ = scipy.optimize.nnls(columns, np.eye(len(columns))[-1], maxiter=50 * len(slack))
    return np.concatenate([item.is_equality[: item.equalities], weights > 0])


def solve(item: Item) -> tuple[np.ndarray, Face, float]:
    """x, the face of all the rows that it lies on, and that face's margin."""
    for suggest in (_clarabel_rows, _active_set_rows):
        face = Face(item, suggest(item))
        x, _ = face.solve(-item.q, item.d[face.active])
        slack = item.slack(x)
        if slack.min() < -_KKT_TOLERANCE or slack[face.active].max(initial=0) > _KKT_TOLERANCE:
            continue
        active = slack <= _KKT_TOLERANCE
        face = face if (active == face.active).all() else Face(item, active)
        if (margin := face.margin(x)) >= -_KKT_TOLERANCE:
            return x, face, margin
    raise RuntimeError("the reference does not meet the KKT conditions")


def differentiate(item: Item, incoming: np.ndarray, rounding: float) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """x, and the gradients of <incoming, x>. NaN marks one that does not exist, or has a kink within `rounding`."""
    x, face, margin = solve(item)
    near = max(rounding, _LEAST_MARGIN)
    active = item.slack(x) <= near
    if (active != face.active).any():
        face = Face(item, active)
        margin = face.margin(x)
    u, adjoint = face.solve(incoming, np.zeros(active.sum()))
    u = u if margin > near else np.full_like(u, np.nan)
    is_unique = (np.linalg.norm(face.dependences, axis=1) < 1e-8) & (margin > near)
    y, sides = np.zeros((2, len(active)))
    y[active], sides[active] = face.multipliers(x), np.where(is_unique, adjoint, np.nan)
    y, sides = y / item.lengths, sides / item.lengths
    rows, k = -np.outer(y, u) - np.outer(sides, x), item.equalities
    Q = -(np.outer(u, x) + np.outer(x, u)) / 2
    return x, {"Q": Q, "q": -u, "G": rows[k:], "h": sides[k:], "A": rows[:k], "b": sides[:k]}


def items(qp: QP) -> list[Item]:
    batch, n = qp.q.shape
    full = qp if qp.A is not None else qp._replace(A=torch.empty(0, n), b=torch.empty(0))
    arrays = [v.double().expand(batch, *v.shape[-dims:]).numpy() for v, dims in zip(full, DIMS.values())]
    return [Item(*own) for own in zip(*arrays)]


class Reference(NamedTuple):
    """x, and the gradients of <incoming, x> by the input's name, with NaN in the items that have none.

    The gradient of an input that the batch shares is a sum, so `incoming` is 0 in the items that would spoil it.
    """

    x: Tensor
    incoming: Tensor
    gradients: dict[str, Tensor]


def reference(qp: QP, names: str) -> Reference:
    """For the data as it is, in its dtype, and the inputs `names`."""
    # In float32, so that both dtypes hold it exactly.
    incoming = torch.from_numpy(np.random.default_rng(1).standard_normal(qp.q.shape, np.float32)).double()
    points, found = [], []
    for item, own in zip(items(qp), incoming.numpy()):
        x, gradients = differentiate(item, own, torch.finfo(qp.q.dtype).eps)
        points.append(x)
        found.append([gradients[name] for name in names])
    stacked = {name: torch.from_numpy(np.stack(parts)) for name, parts in zip(names, zip(*found))}
    shared = [name for name in names if getattr(qp, name).dim() == DIMS[name]]
    kept = torch.ones(len(incoming), dtype=torch.bool)
    for name in shared:
        kept &= stacked[name].isfinite().flatten(1).all(1)
    for name, gradient in stacked.items():
        gradient[~kept] = torch.nan
        stacked[name] = gradient[kept].sum(0) if name in shared else gradient
    return Reference(torch.from_numpy(np.stack(points)), incoming * kept.unsqueeze(-1), stacked)


def cached_reference(qp: QP, names: str, folder: Path | None) -> Reference:
    """The file is named after the data, so that a changed generator never meets an old reference."""
    if folder is None:
        return reference(qp, names)
    content = b"".join(v.numpy().tobytes() for v in qp if v is not None) + names.encode()
    path = folder / f"{hashlib.sha256(content).hexdigest()[:16]}.pt"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        torch.save(tuple(reference(qp, names)), path.with_suffix(".partial"))
        path.with_suffix(".partial").replace(path)
    return Reference(*torch.load(path))
