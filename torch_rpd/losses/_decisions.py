"""Both losses are a regret <costs, target − oracle(costs)>, at costs that are derived from the predicted ones.

The oracle minimises over a fixed set, so by Danskin's theorem its decision is a constant to the gradient.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._support.checks import as_tensor, check_choice, check_count, check_positive
from .._support.sampling import check_generator
from .._support.tensors import broadcast

Oracle = Callable[[Tensor], Tensor]
_REDUCTIONS = "mean", "sum", "none"


def spo_plus(
    oracle: Oracle, predicted: Tensor, costs: Tensor, *, decisions: Tensor | None = None, reduction: str = "mean"
) -> Tensor:
    """Elmachtoub and Grigas's SPO+: <2ĉ − c, w(c) − w(2ĉ − c)>, a convex upper bound on the regret of w(ĉ).

    `oracle` is w(c) = argmin <c, w> over a bounded set, from (..., n) to (..., n). It is called once, with one more
    leading dimension. `predicted` is ĉ, (..., n), and gets the gradient; `costs` is the true c. `decisions` is w(c),
    if known, and halves the oracle's batch. `reduction` is "mean", "sum" or "none", over the batch.
    """
    predicted = _checked_prediction(oracle, predicted, reduction)
    costs = _checked_target("costs", costs, predicted)
    shifted = 2 * predicted - costs
    if decisions is None:
        chosen, best = _decide(oracle, torch.stack([shifted, costs]))
    else:
        best = _checked_target("decisions", decisions, predicted)
        (chosen,) = _decide(oracle, shifted.unsqueeze(0))
    return _reduced((shifted * (best - chosen)).sum(-1), reduction)


def fenchel_young(
    oracle: Oracle,
    predicted: Tensor,
    decisions: Tensor,
    *,
    sigma: float = 1.0,
    samples: int = 10,
    generator: torch.Generator | None = None,
    reduction: str = "mean",
) -> Tensor:
    """Berthet and others' perturbed Fenchel-Young loss: E<ĉ + σZ, decisions − w(ĉ + σZ)>, for standard normal Z.

    It needs only the right `decisions` (..., n), not their costs, and its gradient is decisions − E w(ĉ + σZ). The mean
    is over `samples` draws, which the oracle gets at once as (samples, ..., n). The rest is as in `spo_plus`.
    """
    predicted = _checked_prediction(oracle, predicted, reduction)
    decisions = _checked_target("decisions", decisions, predicted)
    sigma, shape = check_positive("sigma", sigma), (check_count("samples", samples), *predicted.shape)
    check_generator(generator)
    device = predicted.device if generator is None else generator.device
    noise = torch.randn(shape, generator=generator, dtype=predicted.dtype, device=device)
    perturbed = predicted.add(noise.to(predicted.device), alpha=sigma)
    return _reduced((perturbed * (decisions - _decide(oracle, perturbed))).sum(-1).mean(0), reduction)


def _checked_prediction(oracle: Any, predicted: Any, reduction: str) -> Tensor:
    if not callable(oracle):
        raise TypeError(
            f"oracle must be a function of the costs, as in lambda c: layer(Q, c, G, h), got {type(oracle).__name__}"
        )
    check_choice("reduction", reduction, _REDUCTIONS)
    tensor = as_tensor("predicted", predicted)
    if not tensor.dim() or not tensor.is_floating_point():
        raise ValueError(f"predicted must be floating-point, (..., n), got {tensor.dtype} {tuple(tensor.shape)}")
    return tensor


def _checked_target(name: str, given: Any, predicted: Tensor) -> Tensor:
    """A constant, like `predicted`."""
    target, shape = as_tensor(name, given), tuple(predicted.shape)
    if target.shape[-1:] != shape[-1:] or broadcast(target.shape, shape) != shape:
        raise ValueError(f"{name} must have predicted's shape {shape} or broadcast to it, got {tuple(target.shape)}")
    return target.detach().to(predicted).expand(shape)


@torch.no_grad()
def _decide(oracle: Oracle, costs: Tensor) -> Tensor:
    found = oracle(costs.detach())
    if not isinstance(found, Tensor) or found.shape != costs.shape:
        got = tuple(found.shape) if isinstance(found, Tensor) else type(found).__name__
        raise ValueError(f"oracle must return a decision for each cost vector, shape {tuple(costs.shape)}, got {got}")
    return found.detach().to(costs)


def _reduced(losses: Tensor, reduction: str) -> Tensor:
    return losses if reduction == "none" else losses.mean() if reduction == "mean" else losses.sum()
