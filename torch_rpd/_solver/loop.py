"""The solver's one loop. Kernels compute and `rules` decide; they speak through the items' controls."""

from typing import Any, Protocol

import numpy as np
from torch import Tensor

from .rules import decide, judge, plan


class Kernels(Protocol):
    """The iterates of a batch. Each of these passes over the items whose controls say that they are finished."""

    def advance(self, controls: np.ndarray) -> bool:
        """Take `epochs_left` epochs on the working set. Returns False if the `budget` ran out first."""

    def measure(self, controls: np.ndarray) -> None:
        """Fill `last`, and for the `rival`, `other`."""

    def keep(self, controls: np.ndarray) -> None:
        """Store the point that `keeps` names. If the item `is_ending`, certify what is stored and set `final_error`."""

    def restart(self, controls: np.ndarray) -> None:
        """Go on from `restarts_from`, if it names a point. Then choose the working set with `caution`."""


def take_round(kernels: Any, controls: np.ndarray) -> None:
    """Some epochs, and a check of all rows. The first round has no epochs, and checks the start.

    `kernels` are `Kernels`. The CPU compiles this function, and runs it on one item after another.
    """
    if kernels.advance(controls):
        kernels.measure(controls)
        judge(controls)
        kernels.keep(controls)
        decide(controls)
        kernels.restart(controls)
        plan(controls)


def is_acceptable(errors: Any, controls: Any) -> Any:
    """A finished point must meet `tol`, or be no worse than the best so far. For arrays, or for one item."""
    return errors <= np.maximum(controls["tol"], np.minimum(controls["best_error"], np.sqrt(controls["known"]["eps"])))


class Backend(Protocol):
    """What runs the loop, and shows its state as tensors with the batch's shape."""

    def take_rounds(self, controls: np.ndarray, is_watched: bool) -> None:
        """For a fraction of a second, or if `is_watched` one round. An item that wants a look or the finish pauses."""

    def best(self, controls: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        """The best x and y so far, and the fields of their certificate (..., 6)."""

    def stored(self) -> tuple[Tensor, Tensor]:
        """The same x and y, to be read at once."""

    def offer(self, controls: np.ndarray, items: np.ndarray, x: Tensor, y: Tensor) -> np.ndarray:
        """Certify x and y for the items of this mask, and store those that `is_acceptable`. Returns their mask."""

    def anchors(self, controls: np.ndarray) -> tuple[Tensor, Tensor]:
        """x and y at the last restart. They are arbitrary for an item that has converged."""

    def row_metric(self, controls: np.ndarray) -> Tensor:
        """τ times the balance, (..., m)."""
