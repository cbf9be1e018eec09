"""The mean relative suboptimality that each way of choosing steps reaches in a given number of epochs."""

import warnings

import scipy.sparse
import torch
from torch import Tensor

import torch_rpd as rpd
from torch_rpd import schedules

from .families import Batch
from .reference import Reference, product

ORDERS = 4


def _generators() -> list[torch.Generator]:
    return [torch.Generator().manual_seed(seed) for seed in range(ORDERS)]


@torch.no_grad()
def scheduled(reference: Reference, schedule: torch.nn.Module, epochs: int, sampling: str | None = None) -> float:
    layer, problem = rpd.RPDLayer(epochs, schedule=schedule, sampling=sampling), reference.batch.problem()
    points = [layer(problem, generator=generator).x for generator in _generators()]
    return reference.suboptimality(torch.stack(points)).mean().item()


@torch.no_grad()
def curves(reference: Reference, schedule: torch.nn.Module, epochs: int) -> Tensor:
    """The relative suboptimality, the relative duality gap and the share of blocks in a sweep: (3, epochs)."""
    layer, seen = rpd.RPDLayer(epochs, schedule=schedule), list[rpd.Progress]()
    for generator in _generators():
        layer(reference.batch.problem(), generator=generator, callback=seen.append)
    errors = [reference.suboptimality(progress.solution.x).mean() for progress in seen]
    gaps = [(progress.solution.gap / reference.optimum).mean() for progress in seen]
    shares = [1.0 if progress.share is None else progress.share.mean() for progress in seen]
    return torch.tensor([errors, gaps, shares]).unflatten(1, (ORDERS, epochs)).mean(1)


def paper(reference: Reference, epochs: int) -> float:
    """The better of the paper's schedules that apply."""
    smooth = [schedules.Smooth()] if reference.batch.kind == "lasso" else []
    return min(scheduled(reference, schedule, epochs) for schedule in [schedules.Unbounded(), *smooth])


def best_constant(reference: Reference, epochs: int, grid_points: int) -> schedules.Learned:
    """The best multiple of the default balance. It is chosen on the very problems it is scored on, which favours it."""
    grid = [schedules.Learned(epochs) for _ in range(grid_points)]
    for schedule, log_factor in zip(grid, torch.linspace(-2.5, 2.5, grid_points)):
        torch.nn.init.constant_(schedule.log_balance, log_factor)
    return min(grid, key=lambda schedule: scheduled(reference, schedule, epochs))


def adaptive(reference: Reference, epochs: int) -> float:
    """`solve`, stopped early."""
    problem = reference.batch.problem()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rpd.AccuracyWarning)
        points = [
            rpd.solve(problem, tol=1e-12, max_epochs=epochs, generator=generator, polish=False).x
            for generator in _generators()
        ]
    return reference.suboptimality(torch.stack(points)).mean().item()


def adaptive_with_checks(reference: Reference, epochs: int) -> float:
    """`solve` at equal products. It does not count its checks, each of which is at least a product with all of A."""
    for budget in range(epochs, 0, -1):
        checks = list[rpd.Progress]()
        with warnings.catch_warnings(action="ignore", category=rpd.AccuracyWarning):
            options = {"generator": _generators()[0], "polish": False, "callback": checks.append}
            rpd.solve(reference.batch.problem(), tol=1e-12, max_epochs=budget, **options)  # type: ignore[arg-type]
        if budget + len(checks) / 2 <= epochs:
            break
    return adaptive(reference, budget)


def _gradient_step(batch: Batch, v: Tensor, step: Tensor) -> Tensor:
    """A proximal gradient step: on x for the Lasso, and on y for the others, whose duals are smooth."""
    if batch.kind == "lasso":
        v = v - step * product(batch, product(batch, v) - batch.target, transposed=True)
        return v.sign() * (v.abs() - step * batch.weight).relu()
    v = v + step * (product(batch, _primal_point(batch, v)) - batch.target)
    if batch.kind == "svm":
        return batch.target * (batch.target * v).clamp(-1, 0)
    return v.relu() if batch.kind == "projection" else v.clamp(-batch.weight, batch.weight)


def _curvature(batch: Batch) -> float:
    return batch.weight if batch.kind == "svm" else 1.0


def _primal_point(batch: Batch, v: Tensor) -> Tensor:
    return v if batch.kind == "lasso" else batch.center - product(batch, v, transposed=True) / _curvature(batch)


def fista(reference: Reference, epochs: int) -> float:
    """An iteration is one product with A and one with Aᵀ, as an epoch is."""
    batch = reference.batch
    dense = torch.from_numpy(batch.A.toarray()) if scipy.sparse.issparse(batch.A) else batch.A
    step = _curvature(batch) / torch.linalg.matrix_norm(dense, 2).square().unsqueeze(-1)
    v = ahead = torch.zeros_like(batch.center if batch.kind == "lasso" else batch.target)
    t = 1.0
    for _ in range(epochs):
        v, previous = _gradient_step(batch, ahead, step), v
        t, t_previous = (1 + (1 + 4 * t * t) ** 0.5) / 2, t
        ahead = v + (t_previous - 1) / t * (v - previous)
    return reference.suboptimality(_primal_point(batch, v)).mean().item()
