"""Independent solutions of min h(x) + f(Ax), by Clarabel. Only the functions' arguments are read from the package."""

from typing import NamedTuple

import clarabel
import numpy as np
import torch
from scipy import sparse


class Reference(NamedTuple):
    """The primal point (n,) and the dual point (m,) in float64, and the optimal value."""

    x: torch.Tensor
    y: torch.Tensor
    objective: float


class _Model:
    """A conic program. An expression is a pair ({variable: coefficient}, constant)."""

    def __init__(self):
        self.cost, self.curvature, self.constant = [], [], 0.0
        self.zero, self.nonnegative, self.exponential = [], [], []

    def variable(self, cost=0.0, curvature=0.0):
        self.cost.append(cost)
        self.curvature.append(curvature)
        return len(self.cost) - 1

    def maximum(self, v, lines, cost=0.0, curvature=0.0):
        """Pay cost·t + curvature/2·t² for t = max(slope·v + offset) over the lines."""
        t = self.variable(cost, curvature)
        self.nonnegative += [({t: 1, v: -slope}, -offset) for slope, offset in lines]

    def above_exp(self, t, exponent):
        self.exponential += [exponent, ({}, 1), ({t: 1}, 0)]

    def add(self, function, variables):
        kind = type(function).__name__
        if kind in ("Sum", "Concat"):
            start = 0
            for part, size in zip(function._functions, function._sizes(len(variables))):
                self.add(part, variables[start : start + size])
                start += size * (kind == "Concat")
            return
        columns = [np.broadcast_to(_array(argument.value), len(variables)) for argument in function._arguments()]
        for entry in zip(variables, *columns):
            getattr(self, kind)(*entry)

    def Zero(self, v):
        pass

    def Linear(self, v, c):
        self.cost[v] += c

    def SquaredL2(self, v, weight, center):
        self.curvature[v] += weight
        self.cost[v] -= weight * center
        self.constant += weight / 2 * center**2

    def L1(self, v, weight, center):
        self.maximum(v, [(1, -center), (-1, center)], weight)

    def Box(self, v, lower, upper):
        if lower == upper:
            self.zero.append(({v: 1}, -lower))
        else:
            self.nonnegative += [
                ({v: sign}, -sign * end) for sign, end in ((1, lower), (-1, upper)) if np.isfinite(end)
            ]

    def Hinge(self, v, label, weight):
        self.maximum(v, [(0, 0), (-label, 1)], weight)

    def SquaredHinge(self, v, label, weight):
        self.maximum(v, [(0, 0), (-label, 1)], curvature=2 * weight)

    def Pinball(self, v, target, quantile, weight):
        self.maximum(v, [(-slope, slope * target) for slope in (quantile, quantile - 1)], weight)

    def EpsilonInsensitive(self, v, target, epsilon, weight):
        self.maximum(v, [(0, 0), (1, -target - epsilon), (-1, target - epsilon)], weight)

    def Huber(self, v, target, delta, weight):
        near, far = self.variable(curvature=weight), self.variable()
        self.zero.append(({v: 1, near: -1, far: -1}, -target))
        self.L1(far, weight * delta, 0.0)

    def Logistic(self, v, label, weight):
        """t ≥ log(1 + exp(−label·v)) means exp(−t) + exp(−label·v − t) ≤ 1."""
        t, first, second = self.variable(weight), self.variable(), self.variable()
        self.above_exp(first, ({t: -1}, 0))
        self.above_exp(second, ({t: -1, v: -label}, 0))
        self.nonnegative.append(({first: -1, second: -1}, 1))

    def Poisson(self, v, target, weight):
        self.cost[v] -= weight * target
        self.above_exp(self.variable(weight), ({v: 1}, 0))

    def solve(self, tol):
        rows = self.zero + self.nonnegative + self.exponential
        matrix = sparse.dok_array((len(rows), len(self.cost)))
        for index, (coefficients, _) in enumerate(rows):
            for variable, coefficient in coefficients.items():
                matrix[index, variable] = -coefficient
        cones = [clarabel.ZeroConeT(len(self.zero)), clarabel.NonnegativeConeT(len(self.nonnegative))]
        cones += [clarabel.ExponentialConeT()] * (len(self.exponential) // 3)
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
        curvature = sparse.csc_matrix(sparse.diags(np.array(self.curvature, float)))
        constants = np.array([constant for _, constant in rows], float)
        cost = np.array(self.cost, float)
        return clarabel.DefaultSolver(curvature, cost, sparse.csc_matrix(matrix), constants, cones, settings).solve()


def _array(value):
    if isinstance(value, torch.Tensor):
        return value.detach().cpu().to_dense().double().numpy()
    return value.toarray() if sparse.issparse(value) else np.asarray(value, float)


def reference_solution(problem, tol=1e-10):
    """Solve one small, unbatched `Problem` of separable built-in functions, their sums and `Concat`."""
    A, model = _array(problem.A), _Model()
    m, n = A.shape
    x, image = [model.variable() for _ in range(n)], [model.variable() for _ in range(m)]
    model.zero += [({u: 1, **{j: -row[j] for j in np.flatnonzero(row)}}, 0) for u, row in zip(image, A)]
    model.add(problem.h, x)
    model.add(problem.f, image)
    result = model.solve(tol)
    if str(result.status) not in ("Solved", "AlmostSolved"):
        raise RuntimeError(f"Clarabel ended with {result.status}")
    points = [torch.tensor(values, dtype=torch.float64) for values in (result.x[:n], result.z[:m])]
    return Reference(*points, result.obj_val + model.constant)
