"""Seeded QPs that people put inside networks: min ½xᵀQx + qᵀx subject to Gx ≤ h and Ax = b.

Each generator returns float64 tensors (Q, q, G, h, A, b): unbatched where the batch shares them, None where absent.
`APPS` maps a name to its generator, which takes `seed=`, and to the matrices that the application trains through.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

# The matrices of the dynamics, and the first states.
Plant = tuple[np.ndarray, np.ndarray, np.ndarray]


class QP(NamedTuple):
    Q: Tensor
    q: Tensor
    G: Tensor
    h: Tensor
    A: Tensor | None = None
    b: Tensor | None = None


def _qp(*arrays: np.ndarray) -> QP:
    return QP(*[torch.tensor(np.ascontiguousarray(a), dtype=torch.float64) for a in arrays])


def _box(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    eye = np.eye(len(lower))
    return np.vstack([eye, -eye]), np.concatenate([upper, -np.asarray(lower)])


def _sudoku_boards() -> np.ndarray:
    boards, board = [], np.zeros((4, 4), int)

    def fill(cell: int) -> None:
        if cell == 16:
            boards.append(board.ravel() - 1)
            return
        r, c = divmod(cell, 4)
        seen = {*board[r], *board[:, c], *board[r & 2 : (r & 2) + 2, c & 2 : (c & 2) + 2].ravel()}
        for digit in sorted({1, 2, 3, 4} - seen):
            board[r, c] = digit
            fill(cell + 1)
        board[r, c] = 0

    fill(0)
    return np.array(boards)


def sudoku(batch: int = 64, seed: int = 0, rules: str = "true") -> QP:
    """OptNet's 4×4 sudoku. `rules`: the 40 "true" ones, or "random", as at the start of training."""
    rng, boards = np.random.default_rng(seed), _sudoku_boards()
    q = np.zeros((batch, 16, 4))
    for item in q:
        board, given = boards[rng.integers(len(boards))], np.ones(16, bool)
        for cell in rng.permutation(16):  # remove clues while the solution stays unique
            given[cell] = False
            given[cell] = (boards[:, given] == board[given]).all(1).sum() > 1
        item[given, board[given]] = -1
    if rules == "random":
        A = rng.random((40, 64))
        b = A @ np.full(64, 0.25)
    else:
        index = np.arange(64).reshape(4, 4, 4)
        squares = index.reshape(2, 2, 2, 2, 4).transpose(0, 2, 4, 1, 3)
        A = np.zeros((0, 64))
        views = index, index.transpose(0, 2, 1), index.transpose(1, 2, 0), squares
        for group in np.vstack([v.reshape(16, 4) for v in views]):
            more = np.vstack([A, np.eye(64)[group].sum(0)])
            A = more if np.linalg.matrix_rank(more) == len(more) else A
        b = np.ones(len(A))
    return _qp(0.1 * np.eye(64), q.reshape(batch, 64), -np.eye(64), np.zeros(64), A, b)


def _masses(batch: int, seed: int) -> Plant:
    """Three masses on springs, sampled at 0.5 s (after Wang and Boyd): dynamics, and the first states."""
    continuous = np.zeros((9, 9))
    continuous[:3, 3:6] = continuous[3:6, 6:] = np.eye(3)
    continuous[3:6, :3] = -2 * np.eye(3) + np.eye(3, k=1) + np.eye(3, k=-1)
    step = scipy.linalg.expm(0.5 * continuous)
    return step[:6, :6], step[:6, 6:], np.random.default_rng(seed).uniform(-1.5, 1.5, (batch, 6))


def _point_mass(batch: int, seed: int) -> Plant:
    """A double integrator in 3-D, sampled at 0.1 s."""
    F, B = np.kron([[1, 0.1], [0, 1]], np.eye(3)), np.kron([[0.005], [0.1]], np.eye(3))
    return F, B, np.random.default_rng(seed).uniform(-1, 1, (batch, 6)) * np.repeat([2, 1], 3)


def mpc_sparse(batch: int = 32, seed: int = 0, horizon: int = 20, plant: Callable[[int, int], Plant] = _masses) -> QP:
    """x = (states, inputs); cost |state|² + 0.1|input|², |state| ≤ 4, |input| ≤ 0.5."""
    F, B, first = plant(batch, seed)
    states, inputs = 6 * horizon, 3 * horizon
    A = np.hstack([np.eye(states) - np.kron(np.eye(horizon, k=-1), F), -np.kron(np.eye(horizon), B)])
    b = np.hstack([first @ F.T, np.zeros((batch, states - 6))])
    limit = np.repeat([4.0, 0.5], [states, inputs])
    return _qp(
        np.diag(np.repeat([2.0, 0.2], [states, inputs])), np.zeros((batch, len(limit))), *_box(-limit, limit), A, b
    )


def barrier(batch: int = 1024, seed: int = 0) -> QP:
    """A safety filter: the velocity in 3-D nearest to the wanted one, with 4 spherical obstacles and |u| ≤ 1."""
    rng = np.random.default_rng(seed)
    direction = rng.normal(size=(batch, 4, 3))
    direction /= np.linalg.norm(direction, axis=-1, keepdims=True)
    radius = rng.uniform(0.3, 1, (batch, 4))
    distance = radius + rng.exponential(0.4, (batch, 4))
    G, h = _box(-np.ones(3), np.ones(3))
    G = np.concatenate([2 * distance[..., None] * direction, np.broadcast_to(G, (batch, 6, 3))], 1)
    h = np.hstack([distance**2 - radius**2, np.broadcast_to(h, (batch, 6))])
    return _qp(np.eye(3), -rng.normal(size=(batch, 3)), G, h)


def markowitz(batch: int = 64, seed: int = 0, assets: int = 100, aversion: float = 10.0) -> QP:
    """Long-only and fully invested; five factors, daily returns, and a covariance for each item."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(assets, 5)) * [0.3, 1, 1, 1, 1] + [1, 0, 0, 0, 0]
    loadings = (loadings + 0.1 * rng.normal(size=(batch, assets, 5))) * [0.01, 0.004, 0.004, 0.003, 0.003]
    covariance = loadings @ loadings.transpose(0, 2, 1) + np.diag(rng.uniform(0.008, 0.025, assets) ** 2)
    returns = rng.normal(4e-4, 5e-4, (batch, assets))
    return _qp(aversion * covariance, -returns, -np.eye(assets), np.zeros(assets), np.ones((1, assets)), np.ones(1))


def shortest_path(batch: int = 32, seed: int = 0, side: int = 12, smoothing: float = 0.1) -> QP:
    """A unit flow from corner to corner, on edges that go right or down. The sink's redundant row is left out."""
    node = np.arange(side * side).reshape(side, side)
    tails, heads = np.r_[node[:, :-1].ravel(), node[:-1].ravel()], np.r_[node[:, 1:].ravel(), node[1:].ravel()]
    n, nodes = len(tails), np.eye(side * side)
    costs = np.random.default_rng(seed).uniform(0.1, 1.1, (batch, n))
    return _qp(
        smoothing * np.eye(n), costs, -np.eye(n), np.zeros(n), (nodes[tails] - nodes[heads]).T[:-1], nodes[0, :-1]
    )


def svm_dual(batch: int = 8, seed: int = 0, ways: int = 5, shots: int = 5, width: int = 1600, C: float = 0.1) -> QP:
    """MetaOptNet's Crammer–Singer head, on features that come out of a ReLU."""
    rng, labels = np.random.default_rng(seed), np.repeat(np.arange(ways), shots)
    features = 0.5 * rng.normal(size=(batch, ways, width))[:, labels] + rng.normal(size=(batch, len(labels), width))
    features = 0.3 * np.maximum(features, 0)
    hot = np.eye(ways)[labels].ravel()
    Q = np.array([np.kron(f @ f.T, np.eye(ways)) for f in features]) + np.eye(len(hot))
    A = np.kron(np.eye(len(labels)), np.ones((1, ways)))
    return _qp(Q, -np.tile(hot, (batch, 1)), np.eye(len(hot)), C * hot, A, np.zeros(len(labels)))


def battery(batch: int = 64, seed: int = 0, hours: int = 24) -> QP:
    """Donti, Amos and Kolter's arbitrage: x = (charge, discharge, state), with prices in $/MWh."""
    rng, hour = np.random.default_rng(seed), np.arange(hours)
    day = (
        0.25 * np.exp(-((hour - 8) ** 2) / 8)
        + 0.5 * np.exp(-((hour - 18) ** 2) / 10)
        - 0.3 * np.exp(-((hour - 3) ** 2) / 8)
    )
    price = 30 * np.exp(day + 0.2 * rng.normal(size=(batch, 1)) + 0.1 * rng.normal(size=(batch, hours)))
    earlier = np.eye(hours, k=-1)
    A = np.hstack([-0.9 * earlier, earlier, np.eye(hours) - earlier])
    q = np.hstack([price, -price, np.full((batch, hours), -0.1)])
    limits = _box(np.zeros(3 * hours), np.repeat([0.5, 0.2, 1.0], hours))
    return _qp(np.diag(np.repeat([0.1, 0.1, 0.2], hours)), q, *limits, A, 0.5 * np.eye(hours)[0])


def power_flow(batch: int = 32, seed: int = 0, buses: int = 57) -> QP:
    """DC optimal power flow in MW, radians and $/h. x = (outputs, angles)."""
    rng, units = np.random.default_rng(seed), buses // 5
    place = rng.random((buses, 2))
    far = np.linalg.norm(place[:, None] - place, axis=-1)
    lines = {(int(far[i, :i].argmin()), i) for i in range(1, buses)}
    lines = np.array(sorted(lines | {tuple(sorted((i, int(j)))) for i in range(buses) for j in far[i].argsort()[1:3]}))
    incidence = np.eye(buses)[lines[:, 0]] - np.eye(buses)[lines[:, 1]]
    flow = (100 / rng.uniform(0.02, 0.3, (len(lines), 1)) * incidence)[:, 1:]  # bus 0 is the reference
    sites = np.eye(buses)[:, rng.choice(buses, units, replace=False)]
    load = rng.uniform(5, 45, buses) * rng.uniform(0.8, 1.2, (batch, 1)) * rng.uniform(0.9, 1.1, (batch, buses))
    capacity = rng.uniform(1, 4, units)
    capacity *= 1.7 * 25 * buses / capacity.sum()
    ptdf = np.hstack([np.zeros((len(lines), 1)), flow @ np.linalg.inv((incidence.T @ flow)[1:])])
    shared = load.sum(1, keepdims=True) * capacity / capacity.sum()  # a dispatch that the ratings admit
    rating = np.maximum(1.2 * np.abs((shared @ sites.T - load) @ ptdf.T).max(0), 40)
    curvature = 2 * rng.uniform(0.01, 0.1, units)
    cost = rng.uniform(15, 45, units) * rng.uniform(0.95, 1.05, (batch, units))
    G, h = _box(np.zeros(units), capacity)
    Q, q = np.diag(np.r_[curvature, np.zeros(buses - 1)]), np.hstack([cost, np.zeros((batch, buses - 1))])
    G = scipy.linalg.block_diag(G, np.vstack([flow, -flow]))
    return _qp(Q, q, G, np.r_[h, rating, rating], np.hstack([sites, -incidence.T @ flow]), load)


APPS: dict[str, tuple[Callable[..., QP], str]] = {
    "sudoku_true": (sudoku, ""),
    "sudoku_learning": (partial(sudoku, rules="random"), "A"),
    "mpc_sparse": (mpc_sparse, ""),
    "barrier_1024": (barrier, "G"),
    "barrier_1": (lambda seed=0: barrier(1, seed + 3), "G"),
    "markowitz": (markowitz, "Q"),
    "shortest_path": (shortest_path, ""),
    "svm_dual": (svm_dual, "Q"),
    "battery": (battery, ""),
    "opf_angles": (power_flow, ""),
    # Harder settings of the same.
    "shortest_path_0.01": (partial(shortest_path, smoothing=0.01), ""),
    "mpc_sparse_50": (partial(mpc_sparse, horizon=50, plant=_point_mass), ""),
}


def power_grid(buses: int = 100, loads: tuple[float, ...] = (1.0,), seed: int = 0) -> QP:
    """DC power flow in outputs and angles, with an item for each multiple of the load. None above 1.6 is feasible."""
    rng, units, half = np.random.default_rng(seed), buses // 5, buses // 2
    tails = np.r_[1:buses, rng.integers(0, half, half)]
    heads = np.r_[[rng.integers(max(0, bus - 5), bus) for bus in range(1, buses)], rng.integers(half, buses, half)]
    incidence = np.eye(buses)[tails] - np.eye(buses)[heads]
    flow = (10 ** rng.uniform(0.5, 3, (len(tails), 1)) * incidence)[:, 1:]
    sites, load = np.eye(buses)[:, rng.choice(buses, units, replace=False)], rng.uniform(0.1, 1, buses)
    capacity, no_angles = np.full(units, 1.6 * load.sum() / units), np.zeros(buses - 1)
    rating = 0.5 + 1.3 * abs(flow @ np.linalg.solve((incidence.T @ flow)[1:], (sites @ capacity / 1.6 - load)[1:]))
    outputs, limits = _box(np.zeros(units), capacity)
    G = np.block(
        [[outputs, np.zeros((2 * units, buses - 1))], [np.zeros((2 * len(flow), units)), np.vstack([flow, -flow])]]
    )
    q, Q = np.r_[rng.uniform(1000, 4000, units), no_angles], np.diag(np.r_[rng.uniform(0, 200, units), no_angles])
    return _qp(Q, q, G, np.r_[limits, rating, rating], np.hstack([sites, -incidence.T @ flow]), np.outer(loads, load))


def shared_polytope(n: int = 100, batch: int = 1024, seed: int = 0, is_general: bool = False) -> QP:
    """A projection on n/2 dense inequalities and n/2 equalities, after Donti, Rolnick and Kolter; or with a dense Q."""
    rng = np.random.default_rng(seed)
    A, G = rng.normal(size=(2, n // 2, n))
    q, b = -3 * rng.normal(size=(batch, n)), rng.uniform(-1, 1, (batch, n // 2))
    root = rng.normal(size=(n, n))
    Q = root @ root.T / n + 0.1 * np.eye(n) if is_general else np.eye(n)
    return _qp(Q, q, G, np.abs(G @ np.linalg.pinv(A)).sum(1), A, b)
