"""Suboptimality, against optima from Clarabel."""

import clarabel
import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .families import Batch


def _solve(diagonal: np.ndarray, linear: np.ndarray, rows: list[list], bounds: list, equal: int = 0) -> tuple:
    """Both solutions of min ½vᵀ·diag·v + <linear, v>, with rows·v = bounds in the first `equal`, else ≤."""
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    matrix = sp.csc_matrix(sp.block_array(rows))
    cones = [clarabel.ZeroConeT(equal), clarabel.NonnegativeConeT(matrix.shape[0] - equal)]
    quadratic = sp.csc_matrix(sp.diags_array(diagonal))
    result = clarabel.DefaultSolver(quadratic, linear, matrix, np.concatenate(bounds), cones, settings).solve()
    if "Solved" not in str(result.status):
        raise RuntimeError(f"Clarabel ended with {result.status}")
    return np.array(result.x), np.array(result.z)


def _solve_item(batch: Batch, index: int) -> tuple[np.ndarray, float]:
    """x*, and the norm of the constraints' multipliers."""
    A = batch.A if sp.issparse(batch.A) else sp.csr_array((batch.A[index] if batch.A.ndim == 3 else batch.A).numpy())
    (m, n), target, center = A.shape, batch.target[index].numpy(), batch.center[index].numpy()
    eye, zero, one = sp.eye_array(m), np.zeros(m), np.ones(m)
    if batch.kind == "lasso":  # the dual, a projection: its multipliers are the two signs of x
        _, dual = _solve(one, -target, [[A.T], [-A.T]], [np.full(2 * n, batch.weight)])
        return dual[:n] - dual[n:], 0.0
    if batch.kind == "projection":
        x, dual = _solve(np.ones(n), -center, [[A]], [target])
        return x, float(np.linalg.norm(dual))
    if batch.kind == "svm":
        rows = [[-sp.diags_array(target) @ A, -eye], [None, -eye]]
        return _solve(np.r_[np.full(n, batch.weight), zero], np.r_[np.zeros(n), one], rows, [-one, zero])[0][:n], 0.0
    rows = [[A, -eye], [-A, -eye]]
    return _solve(np.r_[np.ones(n), zero], np.r_[-center, batch.weight * one], rows, [target, -target])[0][:n], 0.0


def product(batch: Batch, v: Tensor, transposed: bool = False) -> Tensor:
    """Av or Aᵀv for each item."""
    if isinstance(batch.A, Tensor):
        return (v.unsqueeze(-2) @ (batch.A if transposed else batch.A.mT)).squeeze(-2)
    flat = v.flatten(0, -2).numpy() @ (batch.A if transposed else batch.A.T)
    return torch.from_numpy(flat).unflatten(0, v.shape[:-1])


class Reference:
    """A batch with its optima. Constraints count by the exact penalty 2‖y*‖·‖violation‖, so no point beats x*."""

    def __init__(self, batch: Batch) -> None:
        solutions, multipliers = zip(*[_solve_item(batch, index) for index in range(len(batch.target))])
        self.batch, self.penalty = batch, 2 * torch.tensor(multipliers, dtype=torch.float64)
        self.optimum = self._objective(torch.from_numpy(np.stack(solutions)))

    def _objective(self, x: Tensor) -> Tensor:
        kind, _, target, center, weight, *_ = self.batch
        image, distance = product(self.batch, x), (x - center).square().sum(-1) / 2
        if kind == "lasso":
            return (image - target).square().sum(-1) / 2 + weight * x.abs().sum(-1)
        if kind == "projection":
            return distance + self.penalty * (image - target).relu().norm(dim=-1)
        if kind == "svm":
            return (1 - target * image).relu().sum(-1) + weight * distance
        return distance + weight * (image - target).abs().sum(-1)

    def suboptimality(self, x: Tensor) -> Tensor:
        """Relative, shape (B,)."""
        return (self._objective(x.detach()) - self.optimum).abs() / self.optimum
