"""A bound on the error of a fixed budget, from held-out problems."""

import math
import numbers
from typing import Any

import torch
from torch import Tensor

from .._problem.solution import Solution
from .inputs import as_iterable, checked_batches, result_of


def _errors(layer: torch.nn.Module, batch: Any) -> Tensor:
    solution: Any = result_of(layer, batch)
    if not isinstance(solution, Solution):
        raise TypeError(
            f"layer must be an RPDLayer or a ready-made layer, or return a Solution, got {type(layer).__name__}"
        )
    while hasattr(solution, "_inner"):
        solution = solution._inner
    errors = solution._certificate().error().cpu().double().nan_to_num(math.inf, math.inf)
    # The classes of one task are not independent problems.
    return (errors.amax(-1) if getattr(layer, "classes", None) else errors).flatten()


def bounding_rank(count: int, share: float, confidence: float) -> int | None:
    """The least k for which the k-th smallest of `count` draws is above the `share` quantile with this confidence.

    It is above unless k or more draws lie below the quantile, and their number is binomial.
    """
    below = torch.arange(count + 1, dtype=torch.float64, device="cpu")
    log_ways = math.lgamma(count + 1) - (below + 1).lgamma() - (count - below + 1).lgamma()
    chances = (log_ways + below * math.log(share) + (count - below) * math.log1p(-share)).exp()
    rank = int((chances.flip(0).cumsum(0) > 1 - confidence).sum())
    return max(rank, 1) if rank <= count else None


@torch.no_grad()
def error_bound(layer: torch.nn.Module, inputs: Any, *, share: float = 0.99, confidence: float = 0.95) -> float:
    """The certified relative error that at least this `share` of such problems stays under, with this `confidence`.

    `inputs` is finite, and yields `Problem`s for an `RPDLayer`, or tuples of a ready-made layer's arguments. Each batch
    item counts as one problem. They must be independent, drawn as later ones will be, and not those of the training.
    The error is what `tol` bounds: the larger of the relative gap and the residuals. NaN counts as infinite.
    """
    if not isinstance(layer, torch.nn.Module):
        raise TypeError(f"layer must be an RPDLayer or a ready-made layer, got {type(layer).__name__}")
    for name, value in (("share", share), ("confidence", confidence)):
        if not isinstance(value, numbers.Real) or not 0 < value < 1:
            raise ValueError(f"{name} must be a number strictly between 0 and 1, got {value!r}")
    found = [_errors(layer, batch) for batch in checked_batches("inputs", layer, as_iterable("inputs", inputs))]
    count = sum([len(errors) for errors in found])
    if (rank := bounding_rank(count, share, confidence)) is None:
        needed = max(math.ceil(math.log1p(-confidence) / math.log(share)), count + 1)
        raise ValueError(
            f"inputs has {count} problems, but share={share:g} with confidence={confidence:g} needs at least {needed}; "
            "give more, or lower either"
        )
    return torch.cat(found).kthvalue(rank).values.item()
