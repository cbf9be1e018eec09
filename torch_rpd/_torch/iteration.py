"""What the torch back end asks of a way to take steps. An item's numbers have shape (..., 1)."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .._formulas.status import RUNNING
from .._problem.measure import Point, Reductions
from .._rules.working_set import UNMOVED, squared_allowance
from .._support.tensors import Shape, as_batch, to_numpy
from ..functions._terms import Term


class Iterate(NamedTuple):
    """x and y, with a guess at −Aᵀy."""

    x: Tensor
    y: Tensor
    slope: Tensor


class Iteration(Protocol):
    """`anchor` is x and y at the last restart. A round has `least_epochs` at least, to pay for its check."""

    anchor: tuple[Tensor, Tensor]
    least_epochs: int

    def advance(self, controls: np.ndarray, epochs: int) -> None:
        """Take the epochs on the working set, and count the `steps`."""

    def last(self) -> Iterate: ...

    def mean(self, controls: np.ndarray) -> Iterate:
        """Since the last restart."""

    def lengths(self, controls: np.ndarray, point: Iterate, at: Point) -> Sequence[Tensor]:
        """The steps and travels of a `Candidate.dtype`, each (...). `at` is the point as it was measured."""

    def restart(self, controls: np.ndarray, source: np.ndarray, point: Iterate, at: Point) -> None:
        """Each item has the point that its `source` names, or else the last. Choose the working set too."""

    def row_metric(self, controls: np.ndarray) -> Tensor:
        """τ times the balance, (..., m)."""


def per_item(numbers: np.ndarray, batch: Shape, like: Tensor) -> Tensor:
    return as_batch(numbers[:, None].astype(np.float64), batch, like)


def chosen(mask: np.ndarray, batch: Shape, new: Sequence[Tensor], old: Sequence[Tensor]) -> list[Tensor]:
    """`new` for the items of the mask, and `old` for the others."""
    if mask.all() or not mask.any():
        return list(new if mask.any() else old)
    where = as_batch(mask[:, None], batch, new[0], torch.bool)
    return [torch.where(where, a, b) for a, b in zip(new, old)]


def pinned_rows(
    controls: np.ndarray, J: Term, at: Point, move: Tensor, t: Tensor, norms: Tensor, rows: Reductions
) -> np.ndarray:
    """The mask (m,) of the rows that would stay in place in every unfinished item, though Ax moved again by `move`.

    `t` are the inverse steps, and `norms` the squared norms of the rows.
    """
    y, image, batch = at.y, at.image, tuple(at.y.shape[:-1])
    typical = rows.totals((move * move / norms).sum(-1))[0].unsqueeze(-1) / controls["known"]["rows"][0]
    if not y.shape[-1]:
        return np.zeros(0, bool)
    reach = squared_allowance(move, norms, typical, per_item(controls["working_set"]["margin"], batch, y)).sqrt()
    level = UNMOVED * controls["problem"]["iteration_eps"][0]
    stays = [(J.step(y, -u, t) - y).abs() <= level * (y.abs() + u.abs() / t) for u in (image + reach, image - reach)]
    return to_numpy(stays[0] & stays[1]).reshape(len(controls), -1)[controls["status"] == RUNNING].all(0)
