"""A primal-dual pair at which something is measured, and the measure as the user gets it."""

from typing import Any

import torch
from torch import Tensor

from .._support.checks import as_tensor, join_batches
from .callbacks import Progress
from .problem import Saddle
from .solution import Solution


def as_point(name: str, given: Any, saddle: Saddle) -> tuple[Tensor, Tensor]:
    """x (..., n) and y (..., m) of a Solution, a Progress or a pair, broadcast against the problem's batch."""
    if isinstance(given, Progress):
        given = given.solution
    if isinstance(given, Solution):
        given = given.x, given.y
    if not isinstance(given, (tuple, list)) or len(given) != 2:
        raise TypeError(f"{name} must be a Solution, a Progress or a pair (x, y), got {type(given).__name__}")
    m, n = saddle.A.shape
    x, y = as_tensor(f"{name}'s x", given[0]), as_tensor(f"{name}'s y", given[1])
    if x.shape[-1:] != (n,) or y.shape[-1:] != (m,):
        raise ValueError(
            f"{name} must have shapes (..., {n}) and (..., {m}), as A has {n} columns and {m} rows, "
            f"got {tuple(x.shape)} and {tuple(y.shape)}"
        )
    batch = join_batches({"problem": saddle.batch, f"{name}'s x": x.shape[:-1], f"{name}'s y": y.shape[:-1]})
    return x.to(saddle.prototype).expand(*batch, n), y.to(saddle.prototype).expand(*batch, m)


def reported(value: Tensor, saddle: Saddle) -> Tensor:
    """A value per item (...), in the problem's dtype, and NaN for the items whose data is."""
    has_nan = saddle.nan_items()
    return (value if has_nan is None else torch.where(has_nan, torch.nan, value)).to(saddle.result_dtype)
