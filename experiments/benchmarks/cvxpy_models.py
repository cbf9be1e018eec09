"""CVXPY models with unique solutions, and their references by Clarabel. The tests use them too, at a small size."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.random import Generator


class Model(NamedTuple):
    """A parameter's value is the center of its draws. Those in `shared` have one value for the whole batch."""

    problem: cp.Problem
    outputs: list[cp.Variable]
    shared: Sequence[cp.Parameter] = ()
    gp: bool = False

    def layer(self, solver: Any = None) -> Any:
        from cvxpylayers.torch import CvxpyLayer

        return CvxpyLayer(self.problem, self.problem.parameters(), self.outputs, solver=solver, gp=self.gp)

    def noise(self, rng: Generator, batch: int) -> list[np.ndarray]:
        """For each parameter, a relative change of each entry, at most 1."""
        changes = []
        for p in self.problem.parameters():
            change = rng.uniform(-1, 1, p.shape if any(p is own for own in self.shared) else (batch, *p.shape))
            changes.append((change + change.mT) / 2 if p.ndim == 2 and p.is_symmetric() else change)
        return changes

    def draw(self, rng: Generator, batch: int) -> list[np.ndarray]:
        changes = zip(self.problem.parameters(), self.noise(rng, batch))
        return [np.asarray(p.value * (1 + 0.2 * change)) for p, change in changes]

    def reference(self, values: Sequence[np.ndarray], item: int) -> np.ndarray:
        """All outputs of one item in one vector, by Clarabel at the tightest tolerance that it reaches."""
        parameters = self.problem.parameters()
        centers = [p.value for p in parameters]
        for p, value in zip(parameters, values):
            p.value = value[item] if value.ndim > p.ndim else value
        try:
            for tol in (1e-13, 1e-12, 1e-11, 1e-10, 1e-9):
                if self._is_solved(tol):
                    return np.concatenate([np.ravel(v.value) for v in self.outputs])
            raise RuntimeError(f"Clarabel ended with {self.problem.status}")
        finally:
            for p, center in zip(parameters, centers):
                p.value = center

    def _is_solved(self, tol: float) -> bool:
        options = {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol, "max_step_fraction": 0.7, "max_iter": 500}
        with warnings.catch_warnings(action="ignore"):
            try:
                self.problem.solve(cp.CLARABEL, gp=self.gp, warm_start=False, **options)
            except cp.SolverError:
                return False
        return self.problem.status == cp.OPTIMAL


MODELS: dict[str, Callable[[int, Generator], Model]] = {}


def model(build: Callable[[int, Generator], Model]) -> Callable[[int, Generator], Model]:
    MODELS[build.__name__] = build
    return build


def parameter(value: Any, **attributes: bool) -> cp.Parameter:
    return cp.Parameter(np.shape(value), value=value, **attributes)


def minimise(objective: Any, *constraints: Any) -> cp.Problem:
    return cp.Problem(cp.Minimize(objective), list(constraints))


def symmetric(n: int, rng: Generator) -> np.ndarray:
    matrix = rng.normal(size=(n, n))
    return (matrix + matrix.T) / 2


@model
def linear_program(n: int, rng: Generator) -> Model:
    x, c, h = cp.Variable(n), parameter(rng.normal(size=n)), parameter(rng.uniform(1, 2, 2 * n))
    rows = rng.normal(size=(2 * n, n)) @ x <= h
    return Model(minimise(c @ x, rows, cp.abs(x) <= 2), [x, *rows.dual_variables])


@model
def transport(n: int, rng: Generator) -> Model:
    X, cost, supply = cp.Variable((n, n)), parameter(rng.uniform(1, 3, (n, n))), parameter(rng.uniform(1.3, 2, n))
    return Model(minimise(cp.sum(cp.multiply(cost, X)), X >= 0, X.sum(axis=1) <= supply, X.sum(axis=0) == 1), [X])


@model
def least_deviations(n: int, rng: Generator) -> Model:
    x, A, b = cp.Variable(n), parameter(rng.normal(size=(3 * n, n))), parameter(rng.normal(size=3 * n))
    return Model(minimise(cp.norm1(A @ x - b)), [x])


@model
def chebyshev_fit(n: int, rng: Generator) -> Model:
    x, b = cp.Variable(n), parameter(rng.normal(size=3 * n))
    return Model(minimise(cp.norm_inf(rng.normal(size=(3 * n, n)) @ x - b)), [x])


@model
def nonnegative_least_squares(n: int, rng: Generator) -> Model:
    x, A, b = cp.Variable(n), parameter(rng.normal(size=(2 * n, n))), parameter(rng.normal(size=2 * n))
    return Model(minimise(cp.sum_squares(A @ x - b), x >= 0), [x])


@model
def lasso(n: int, rng: Generator) -> Model:
    x, A, b = cp.Variable(n), parameter(rng.normal(size=(2 * n, n))), parameter(rng.normal(size=2 * n))
    weight = parameter(np.sqrt(n), nonneg=True)
    return Model(minimise(cp.sum_squares(A @ x - b) + weight * cp.norm1(x)), [x], [A, weight])


@model
def sparsemax(n: int, rng: Generator) -> Model:
    x, c = cp.Variable(n), parameter(rng.normal(size=n))
    total = cp.sum(x) == 1
    return Model(minimise(cp.sum_squares(x - c), total, x >= 0, x <= 0.6), [x, *total.dual_variables])


@model
def quadratic_program(n: int, rng: Generator) -> Model:
    x, root, q = cp.Variable(n), parameter(np.eye(n) + rng.normal(size=(n, n)) / n), parameter(3 * rng.normal(size=n))
    G, b = parameter(rng.normal(size=(n, n))), parameter(rng.normal(size=2) / 4)
    rows = G @ x <= 1, rng.normal(size=(2, n)) @ x == b
    duals = [row.dual_variables[0] for row in rows]
    return Model(minimise(cp.sum_squares(root @ x) / 2 + q @ x, *rows), [x, *duals], [root, G])


@model
def quadratic_form(n: int, rng: Generator) -> Model:
    x, P = cp.Variable(n), parameter(3 * np.eye(n) + symmetric(n, rng) / np.sqrt(n), PSD=True)
    return Model(minimise(cp.quad_form(x, P) + parameter(4 * rng.normal(size=n)) @ x, x >= -0.3, cp.sum(x) <= 1), [x])


@model
def unconstrained(n: int, rng: Generator) -> Model:
    x, P = cp.Variable(n), 3 * np.eye(n) + symmetric(n, rng) / np.sqrt(n)
    return Model(minimise(cp.quad_form(x, P) + parameter(rng.normal(size=n)) @ x), [x])


@model
def control(n: int, rng: Generator) -> Model:
    X, U, start = cp.Variable((4, n + 1)), cp.Variable((2, n)), parameter(2 * rng.normal(size=4))
    A, B = np.linalg.qr(rng.normal(size=(4, 4))).Q, rng.normal(size=(4, 2))
    dynamics = X[:, 0] == start, X[:, 1:] == A @ X[:, :-1] + B @ U
    return Model(minimise(cp.sum_squares(X) + cp.sum_squares(U), *dynamics, cp.abs(U) <= 0.5), [U])


@model
def svm(n: int, rng: Generator) -> Model:
    labels = np.resize([1.0, -1.0], 3 * n)
    w, bias, X = cp.Variable(n), cp.Variable(), parameter(rng.normal(size=(3 * n, n)) + 0.3 * labels[:, None])
    return Model(minimise(cp.sum_squares(w) / 2 + cp.sum(cp.pos(1 - cp.multiply(labels, X @ w + bias)))), [w])


@model
def huber_regression(n: int, rng: Generator) -> Model:
    x, b = cp.Variable(n), parameter(2 * rng.normal(size=4 * n))
    return Model(minimise(cp.sum(cp.huber(rng.normal(size=(4 * n, n)) @ x - b))), [x])


@model
def risk_limited_portfolio(n: int, rng: Generator) -> Model:
    w, returns, limit = cp.Variable(n), parameter(rng.uniform(0, 1, n)), parameter(2 / np.sqrt(n))
    risk = cp.norm2((np.eye(n) + rng.normal(size=(n, n)) / np.sqrt(n)) @ w) <= limit
    return Model(minimise(-returns @ w, risk, cp.sum(w) == 1, w >= 0), [w, *risk.dual_variables])


@model
def group_lasso(n: int, rng: Generator) -> Model:
    """Its cones have two sizes, in turns."""
    x, b = cp.Variable(5 * (n // 2)), parameter(rng.normal(size=4 * n))
    groups = [x[k + low : k + high] for k in range(0, x.size, 5) for low, high in ((0, 3), (3, 5))]
    loss = cp.sum_squares(rng.normal(size=(4 * n, x.size)) @ x - b)
    return Model(minimise(loss + 4 * np.sqrt(n) * sum(cp.norm2(group) for group in groups)), [x])


@model
def robust_linear_program(n: int, rng: Generator) -> Model:
    x, c, A = cp.Variable(n), parameter(rng.normal(size=n)), parameter(rng.normal(size=(4, n)))
    rows = [A[i] @ x + cp.norm2(rng.normal(size=(n, n)) @ x) / 2 <= 1 for i in range(4)]
    return Model(minimise(c @ x, *rows, cp.norm2(x) <= 3), [x])


@model
def cone_multipliers(n: int, rng: Generator) -> Model:
    x, c = cp.Variable(n + 3), parameter(np.r_[0.1, rng.normal(size=n - 1), 0.1, 1, -2])
    cones = cp.SOC(x[0], x[1:n]), cp.SOC(x[n], x[n + 1 :])
    return Model(minimise(cp.sum_squares(x - c), *cones), [x, *[cone.dual_variables[1] for cone in cones]])


@model
def geometric_median(n: int, rng: Generator) -> Model:
    x, points = cp.Variable((3, 1)), parameter(rng.normal(size=(3, 2 * n)))
    return Model(minimise(cp.sum(cp.norm(x @ np.ones((1, 2 * n)) - points, 2, axis=0))), [x])


@model
def square_root_lasso(n: int, rng: Generator) -> Model:
    x, A, b = cp.Variable(n), parameter(rng.normal(size=(2 * n, n))), parameter(rng.normal(size=2 * n))
    return Model(minimise(cp.norm2(A @ x - b) + 0.5 * cp.norm1(x)), [x])


@model
def softmax(n: int, rng: Generator) -> Model:
    x, c = cp.Variable(n), parameter(rng.normal(size=n))
    total = cp.sum(x) == 1
    return Model(minimise(-c @ x - cp.sum(cp.entr(x)), total), [x, *total.dual_variables])


@model
def logistic_regression(n: int, rng: Generator) -> Model:
    w, X = cp.Variable(n), parameter(rng.normal(size=(3 * n, n)))
    return Model(minimise(cp.sum(cp.logistic(X @ w)) + cp.sum_squares(w) / 2), [w])


@model
def water_filling(n: int, rng: Generator) -> Model:
    x, noise = cp.Variable(n), parameter(rng.uniform(0.2, 2, n))
    return Model(minimise(-cp.sum(cp.log(noise + x)), x >= 0, cp.sum(x) == n / 4), [x])


@model
def log_sum_exp(n: int, rng: Generator) -> Model:
    x, b = cp.Variable(n), parameter(rng.normal(size=2 * n))
    return Model(minimise(cp.log_sum_exp(rng.normal(size=(2 * n, n)) @ x + b), cp.norm2(x) <= 0.5), [x])


@model
def cobb_douglas(n: int, rng: Generator) -> Model:
    (x, y, z), prices = (cp.Variable(n) for _ in range(3)), parameter(rng.uniform(1, 2, n))
    outputs = cp.PowCone3D(x, y, z, rng.uniform(0.2, 0.8, n))
    return Model(minimise(-cp.sum(z), outputs, y <= 1, prices @ x <= n), [x, z])


@model
def p_norm_fit(n: int, rng: Generator) -> Model:
    x, b = cp.Variable(n), parameter(rng.normal(size=3 * n))
    return Model(minimise(cp.pnorm(rng.normal(size=(3 * n, n)) @ x - b, 2.7, approx=False)), [x])


@model
def nearest_correlation(n: int, rng: Generator) -> Model:
    order = min(n, 10)
    X, C = cp.Variable((order, order), symmetric=True), parameter(symmetric(order, rng) + np.eye(order))
    return Model(minimise(cp.sum_squares(X - C), X >> 0, cp.diag(X) == 1), [X])


@model
def least_eigenvector(n: int, rng: Generator) -> Model:
    order = min(n, 8)
    X, C = cp.Variable((order, order), symmetric=True), parameter(symmetric(order, rng))
    cone = X >> 0
    return Model(minimise(cp.trace(C @ X), cone, cp.trace(X) == 1), [X, *cone.dual_variables])


@model
def nuclear_norm_denoising(n: int, rng: Generator) -> Model:
    X, C = cp.Variable((min(n, 6), 3)), parameter(rng.normal(size=(min(n, 6), 3)))
    return Model(minimise(cp.sum_squares(X - C) + 3 * cp.normNuc(X)), [X])


@model
def precision_matrix(n: int, rng: Generator) -> Model:
    order = min(n, 5)
    X, S = cp.Variable((order, order), symmetric=True), parameter(2 * np.eye(order) + symmetric(order, rng) / 2)
    return Model(minimise(cp.trace(S @ X) - cp.log_det(X) + 0.1 * cp.sum(cp.abs(X))), [X])


@model
def all_cones(n: int, rng: Generator) -> Model:
    x, c = cp.Variable(n + 9), parameter(np.r_[1, 1, 1, 0.3, 0.4, 2, 0.5, 1.5, 0.7, rng.normal(size=n)])
    matrix, power = cp.bmat([[x[6], x[7]], [x[7], x[8]]]), cp.PowCone3D(x[3], x[4], x[5], 0.3)
    cones = power, cp.ExpCone(x[0], x[1], x[2]), matrix >> 0, cp.norm2(x[9:]) <= x[0] + 1, cp.sum(x) == 5, x[9:] >= -0.2
    return Model(minimise(cp.sum_squares(x - c), *cones), [x])


@model
def box_design(n: int, rng: Generator) -> Model:
    sides, wall, floor = cp.Variable(3, pos=True), parameter(100.0, pos=True), parameter(10.0, pos=True)
    h, w, d = sides[0], sides[1], sides[2]
    limits = 2 * (h * w + h * d) <= wall, w * d <= floor, h / w <= 4, w / d <= 2
    return Model(minimise(1 / (h * w * d), *limits), [sides], gp=True)


@model
def power_control(n: int, rng: Generator) -> Model:
    power, noise = cp.Variable(n, pos=True), parameter(rng.uniform(0.5, 1, n), pos=True)
    gains = rng.uniform(0.1, 1, (n, n)) / n
    limits = [noise[i] + gains[i] @ power <= power[i] for i in range(n)]
    return Model(minimise(cp.sum(power), *limits), [power], gp=True)
