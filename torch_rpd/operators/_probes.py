"""What can be learnt of a linear map from its products alone."""

import functools
import math
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from .._support.internals import count_dispatch_modes
from .._support.tensors import divide, is_readable

Product: TypeAlias = Callable[[Tensor], Tensor]

# Lanczos runs until it falls short of ‖A‖² by more than _SHORTFALL with a probability below _RISK.
_SHORTFALL, _RISK = 0.1, 1e-9
_GRID_POINTS_PER_OCTAVE = 16
_SQUARINGS = 20
_LONGEST_KEPT = 2**20
_PRIME = 2**31 - 1


def probe(size: int, prototype: Tensor, stream: int = 0) -> Tensor:
    """A fixed vector that passes for Gaussian. It uses no generator, so it can be traced and vmapped."""
    if size <= _LONGEST_KEPT and is_readable(prototype) and not count_dispatch_modes():
        return _kept_probe(size, prototype.dtype, stream).clone()
    return _new_probe(size, prototype, stream)


@functools.lru_cache(maxsize=8)
def _kept_probe(size: int, dtype: torch.dtype, stream: int) -> Tensor:
    """Each part of a stack asks for it on each call, and its divisions cost more than a sparse product."""
    return _new_probe(size, torch.empty(0, dtype=dtype, device="cpu"), stream)


def _new_probe(size: int, prototype: Tensor, stream: int) -> Tensor:
    state = torch.arange(size, device=prototype.device) + (1 + stream) * 1_234_567
    for _ in range(4):
        state = (state * state + 987_654_321) % _PRIME
    return torch.erfinv(((state % 2**22).to(prototype.dtype) + 0.5) / 2**21 - 1)


def _normalised(v: Tensor) -> tuple[Tensor, Tensor]:
    length = torch.linalg.vector_norm(v, dim=-1, keepdim=True)
    return divide(v, length), length


def _squared_spectral_norm(matrix: Tensor) -> Tensor:
    """Off the CPU by repeated squaring, to float32's precision: a singular value would make the host wait."""
    if matrix.is_cpu:
        return torch.linalg.matrix_norm(matrix, 2).square()
    scale = matrix.abs().amax((-2, -1), keepdim=True)
    matrix = divide(matrix, scale)
    gram = power = matrix.mT @ matrix
    for _ in range(_SQUARINGS):
        power = power / torch.linalg.matrix_norm(power, keepdim=True).clamp(min=1e-30)
        power = power @ power
    return (scale * scale * gram * power).sum((-2, -1))  # the last power has the trace 1


@torch.no_grad()
def estimate_squared_norm(forward: Product, adjoint: Product, columns: int, prototype: Tensor) -> Tensor:
    """An upper bound on ‖A‖², shape (...), by Golub-Kahan bidiagonalisation from a pseudo-random start.

    The number of steps is from Kuczyński and Woźniakowski's bound for Lanczos' method, which holds for any spectrum.
    The result is rounded up to a geometric grid. It is then locally constant in A, so leaving it out of the graph
    keeps an unrolled gradient exact.
    """
    steps = math.ceil((math.log(1.648 * math.sqrt(columns) / _RISK) / math.sqrt(_SHORTFALL) + 1) / 2)
    v, beta = _normalised(probe(columns, prototype))[0], prototype.new_zeros(1)
    u, diagonal, above = beta, [], []
    for _ in range(min(steps, columns + 1)):
        u, alpha = _normalised(forward(v) - beta * u)
        v, beta = _normalised(adjoint(u) - alpha * v)
        diagonal.append(alpha)
        above.append(beta)
    bidiagonal = torch.cat(diagonal, -1).diag_embed() + torch.cat(above, -1)[..., :-1].diag_embed(1)
    bound = _squared_spectral_norm(bidiagonal.nan_to_num(0.0, 0.0, 0.0)) / (1 - _SHORTFALL)
    return torch.exp2((bound.log2() * _GRID_POINTS_PER_OCTAVE).ceil() / _GRID_POINTS_PER_OCTAVE)


def checked_product(name: str, product: Product, v: Tensor, size: int) -> Tensor:
    result = product(v)
    if isinstance(result, Tensor) and result.is_complex():
        raise TypeError(f"{name} must be real, got {result.dtype}; return the pairs of torch.view_as_real, flattened")
    found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
    if not isinstance(result, Tensor) or found != (*v.shape[:-1], size):
        raise ValueError(
            f"{name} must map shape {tuple(v.shape)} to {(*v.shape[:-1], size)}, got {found}; it acts on the last "
            "dimension and keeps the others, and an operator with a batch of its own sets batch_shape"
        )
    return result


@torch.no_grad()
def adjoint_mismatch(
    name: str, forward: Product, adjoint: Product, shape: tuple[int, ...], prototype: Tensor
) -> Tensor:
    """The relative difference of <Ax, y> and <x, Aᵀy>, per batch item. `shape` is (..., m, n)."""
    *batch, m, n = shape
    x = probe(n, prototype).repeat(*batch, 1)
    image = checked_product(f"{name}'s forward", forward, x, m)
    # With a part along Ax, the products do not cancel and a wrong factor shows in full, however long the vectors are.
    y = _normalised(image)[0] + _normalised(probe(m, prototype, 1))[0]
    back = checked_product(f"{name}'s adjoint", adjoint, y, n)
    left, right = image * y, x * back
    return divide((left.sum(-1) - right.sum(-1)).abs(), left.abs().sum(-1) + right.abs().sum(-1))
