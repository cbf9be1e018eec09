"""Generated problems that no default was tuned on. Each family comes as it is, and in badly scaled units."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import sparse

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd.layers import QPLayer

from ..benchmarks import release_rows
from ..benchmarks.application_problems import APPS

Call = Callable[[], rpd.Solution]
MAX_EPOCHS = 5_000


def _units(random: np.random.Generator, size: int, spread: float) -> np.ndarray:
    return 10 ** (spread * random.uniform(-1, 1, size))


def _solve(A: Any, f: fn.Function, h: fn.Function, **options: Any) -> Call:
    return lambda: rpd.solve(rpd.Problem(A, f, h), max_epochs=MAX_EPOCHS, **options)


def _qp(
    random: np.random.Generator, spread: float, Q: Any, q: Any, G: Any, h: Any, A: Any = None, b: Any = None
) -> Call:
    """Through the layer, forward and backward."""
    s, r = _units(random, len(Q), spread), _units(random, len(G), spread)
    given = [Q * s * s[:, None], q * s, r[:, None] * G * s, r * h] + ([] if A is None else [A * s, b])
    tensors, layer = [torch.tensor(np.ascontiguousarray(v)) for v in given], QPLayer(max_epochs=MAX_EPOCHS)

    def call() -> rpd.Solution:
        solution = layer.solution(tensors[0], tensors[1].clone().requires_grad_(), *tensors[2:])
        solution.x.square().sum().backward()
        return solution

    return call


def transport(random: np.random.Generator, spread: float) -> Call:
    k = 25
    A = sparse.vstack(
        [sparse.kron(sparse.eye_array(k), np.ones((1, k))), sparse.kron(np.ones((1, k)), sparse.eye_array(k))]
    )
    r, s = _units(random, 2 * k, spread), _units(random, k * k, spread)
    b = r * np.r_[random.dirichlet(np.ones(k)), random.dirichlet(np.ones(k))]
    A = sparse.csr_array(A * r[:, None] * s)
    return _solve(A, fn.Box(b, b), fn.Linear(s * random.random(k * k)) + fn.Box(0.0), tol=1e-6)


def packing(random: np.random.Generator, spread: float) -> Call:
    A, r, s = (
        sparse.random_array((150, 300), density=0.03, rng=random),
        _units(random, 150, spread),
        _units(random, 300, spread),
    )
    h = fn.Linear(-s * random.random(300)) + fn.Box(0.0, 1 / s)
    return _solve(sparse.csr_array(A * r[:, None] * s), fn.Box(upper=r), h, tol=1e-6)


def inventory(random: np.random.Generator, spread: float) -> Call:
    """Orders and stocks over time, with a smoothing cost on the orders alone."""
    k, eye = 30, np.eye(30)
    change = np.diff(eye, axis=0)
    Q = np.block([[change.T @ change, 0 * eye], [0 * eye, 0 * eye]])
    G, h = np.vstack([np.eye(2 * k), -np.eye(2 * k)]), np.r_[np.full(k, 2.0), np.full(k, 5.0), np.zeros(2 * k)]
    q = np.c_[random.uniform(1, 3, (8, k)), np.full((8, k), 0.2)]
    return _qp(random, spread, Q, q, G, h, np.hstack([eye, np.eye(k, k=-1) - eye]), random.uniform(0.3, 1.8, (8, k)))


def isotonic(random: np.random.Generator, spread: float) -> Call:
    n = 120
    q = -np.linspace(0, 3, n) - random.normal(size=(8, n))
    return _qp(random, spread, np.eye(n), q, -np.diff(np.eye(n), axis=0), np.zeros(n - 1))


def dense_qp(random: np.random.Generator, spread: float) -> Call:
    F, G = random.normal(size=(2, 40, 30))
    return _qp(random, spread, F.T @ F / 40 + 0.01 * np.eye(30), random.normal(size=(16, 30)), G, random.random(40))


def tall_polytope(random: np.random.Generator, spread: float) -> Call:
    G = random.normal(size=(300, 15))
    return _qp(random, spread, np.eye(15), 3 * random.normal(size=(16, 15)), G, 1 + random.random(300))


def _features(random: np.random.Generator, spread: float, m: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Correlated columns and one of ones, and noisy scores."""
    X = random.normal(size=(m, n)) + 0.7 * random.normal(size=(m, 3)) @ random.normal(size=(3, n))
    scores = X @ (random.normal(size=n) * (random.random(n) < 0.3)) / n**0.5 + 0.5 * random.normal(size=m)
    return np.c_[X * _units(random, n, spread), np.ones(m)], scores


def _fit(
    loss: Callable[[np.ndarray], fn.Function], penalty: Callable[[np.ndarray], fn.Function]
) -> Callable[..., Call]:
    def family(random: np.random.Generator, spread: float) -> Call:
        X, scores = _features(random, spread, 3000, 40)
        return _solve(X, loss(scores), penalty(np.r_[np.ones(40), 0.0]))

    return family


def _text(random: np.random.Generator, spread: float, m: int, n: int) -> tuple[Any, np.ndarray]:
    columns = (n ** random.random(30 * m)).astype(int) - 1
    X = sparse.csr_array((np.ones(30 * m), (np.arange(m).repeat(30), columns)), shape=(m, n))
    scores = X @ (random.normal(size=n) * (random.random(n) < 0.2))
    return sparse.csr_array(X * _units(random, n, spread / 4) / 6), scores - np.median(scores) + random.normal(size=m)


def text_svm(random: np.random.Generator, spread: float) -> Call:
    X, scores = _text(random, spread, 3000, 40_000)
    return _solve(X, fn.Hinge(np.sign(scores)), fn.SquaredL2())


def text_logistic_l1(random: np.random.Generator, spread: float) -> Call:
    X, scores = _text(random, spread, 1500, 20_000)
    return _solve(X, fn.Logistic(np.sign(scores)), fn.L1(0.5))


def wide_lasso(random: np.random.Generator, spread: float) -> Call:
    X, scores = _features(random, spread / 2, 100, 800)
    return _solve(X, fn.SquaredL2(center=scores), fn.L1(0.05 * abs(scores @ X).max()))


def nonnegative_least_squares(random: np.random.Generator, spread: float) -> Call:
    X, scores = _features(random, spread, 400, 80)
    return _solve(X, fn.SquaredL2(center=scores), fn.Box(0.0), tol=1e-6)


def group_lasso(random: np.random.Generator, spread: float) -> Call:
    X, scores = _features(random, spread / 2, 500, 59)
    return _solve(X, fn.SquaredL2(center=scores), fn.GroupL2(10.0, group_size=4))


def fused_signal(random: np.random.Generator, spread: float) -> Call:
    signal = random.normal(size=20).repeat(50) * 10**spread + random.normal(size=1000)
    A = sparse.eye_array(999, 1000, k=1, format="csr") - sparse.eye_array(999, 1000, format="csr")
    return _solve(A, fn.L1(3.0), fn.SquaredL2(center=signal), tol=1e-6)


def _conic(cone: Callable[[np.ndarray], fn.Function], inside: list[float]) -> Callable[..., Call]:
    def family(random: np.random.Generator, spread: float) -> Call:
        rows, s = 12 * len(inside), _units(random, 20, spread)
        r = _units(random, 12, spread).repeat(len(inside))
        A = r[:, None] * random.normal(size=(rows, 20)) * (random.random((rows, 20)) < 0.3) * s
        h = fn.Linear(s * random.normal(size=(4, 20))) + fn.Box(-3 / s, 3 / s)
        return _solve(A, cone(-r * np.tile(inside, 12)), h, tol=1e-6, polish=True)

    return family


def separate_parts(random: np.random.Generator, spread: float) -> Call:
    """Linear programs that share no row, with costs and sizes of their own."""
    A = sparse.block_diag([random.normal(size=(6, 12)) for _ in range(8)], format="csr")
    sizes, costs = (_units(random, 8, 1.5 * spread).repeat(12) for _ in range(2))
    b = A @ (sizes * random.random(96))
    return _solve(A, fn.Box(b, b), fn.Linear(costs * random.random(96)) + fn.Box(0.0), tol=1e-6)


def degenerate_program(random: np.random.Generator, spread: float) -> Call:
    """A linear program with entries of many sizes, and more active rows than columns."""
    A = sparse.random_array((240, 160), density=0.025, rng=random, format="csr")
    A.data = random.choice([-1, 1], A.nnz) * _units(random, A.nnz, 1 + spread / 2)
    x, is_active = random.exponential(size=160) * (random.random(160) < 0.6), random.random(240) < 0.6
    cost = (x == 0) * random.random(160) - (is_active * (random.random(240) < 0.5) * random.exponential(size=240)) @ A
    return _solve(A, fn.Box(upper=A @ x + ~is_active * random.random(240)), fn.Linear(cost) + fn.Box(0.0), tol=1e-6)


def small(random: np.random.Generator, spread: float) -> Call:
    """Any loss with any penalty, a few rows and columns, and perhaps no solution."""
    m, n = random.choice([2, 6, 25, 60]), random.choice([2, 8, 30])
    s, r, c = (
        _units(random, n, spread) * 10 ** (spread * random.normal()),
        _units(random, m, spread),
        10 ** (spread * random.normal()),
    )
    A = random.normal(size=(m, n)) * (random.random((m, n)) < random.choice([0.2, 1.0]))
    image, noise = A @ random.normal(size=n), random.choice([0, 1]) * random.normal(size=m)
    losses = [fn.Box(upper=r * (image + noise)), fn.Box(r * image, r * image), fn.L1(c / r, r * (image + noise))]
    losses += [fn.SquaredL2(c / r**2, r * (image + noise)), fn.Huber(r * (image + noise), r, c / r**2)]
    cost = c * s * random.normal(size=n)
    penalties = [fn.SquaredL2(c * s**2), fn.SquaredL2(c * s**2 / 100, 1 / s), fn.L1(c * s), fn.Zero(), fn.Box(0.0)]
    penalties += [fn.Linear(cost) + fn.Box(-2 / s, 2 / s), fn.L1(c * s) + fn.SquaredL2(c * s**2)]
    f, h = losses[random.integers(len(losses))], penalties[random.integers(len(penalties))]
    return _solve(r[:, None] * A * s, f, h, tol=1e-6, polish=random.choice([None, False]))


FAMILIES: dict[str, Callable[..., Call]] = {
    **{f.__name__: f for f in (transport, packing, inventory, isotonic, dense_qp, tall_polytope, text_svm)},
    **{f.__name__: f for f in (text_logistic_l1, wide_lasso, nonnegative_least_squares, group_lasso, fused_signal)},
    **{f.__name__: f for f in (separate_parts, degenerate_program, small)},
    "svm": _fit(lambda scores: fn.Hinge(np.sign(scores)), fn.SquaredL2),
    "logistic": _fit(lambda scores: fn.Logistic(np.sign(scores)), fn.SquaredL2),
    "huber_l1": _fit(lambda scores: fn.Huber(scores, 1.0), lambda weight: fn.L1(10 * weight)),
    "quantile_net": _fit(lambda scores: fn.Pinball(scores, 0.8), lambda weight: fn.L1(weight) + fn.SquaredL2(weight)),
    "second_order": _conic(lambda shift: fn.SecondOrderCone(shift, group_size=4), [2.0, 0.5, -0.5, 0.0]),
    "exponential": _conic(fn.ExponentialCone, [-1.0, 1.0, 2.0]),
    "semidefinite": _conic(lambda shift: fn.PSDCone(shift, group_size=6), [1.0, 0.0, 0.0, 1.0, 0.0, 1.0]),
}


def problems(seeds: int) -> dict[str, Call]:
    return {
        f"{name}{', scaled' * bool(spread)} {seed}": family(np.random.default_rng([seed, 2026]), spread)
        for name, family in FAMILIES.items()
        for spread in (0.0, 2.0)
        for seed in range(seeds * (20 if family is small else 1))
    }


def benchmark_problems(data: Path) -> dict[str, Call]:
    """The benchmarks' fits, linear programs, QPs and applications, each built at its first call."""

    def of_row(build: Callable[[], release_rows.Row]) -> Call:
        build = functools.cache(build)
        return lambda: (build().solution or build().call)()

    def of_application(name: str) -> Call:
        build = functools.cache(APPS[name][0])
        return lambda: QPLayer().solution(*build())

    groups, rows = (
        ("erm/", "unscaled/", "netlib/", "maros/", "implicit/100", "implicit/tall", "implicit/qp"),
        release_rows.rows(data),
    )
    names = [name for name in rows if name.startswith(groups) and name != "netlib/25fv47"]
    return {name: of_row(rows[name]) for name in names} | {name: of_application(name) for name in APPS}
