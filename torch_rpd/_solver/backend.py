"""What a run asks of the code that takes its rounds."""

from typing import Protocol

import numpy as np
from torch import Tensor


class Backend(Protocol):
    """What runs the loop, and shows its state as tensors with the batch's shape."""

    findings: int  # of `classify`

    def take_rounds(self, controls: np.ndarray, is_watched: bool) -> bool:
        """For a fraction of a second, or if `is_watched` one round. An item that wants a search or the finish pauses.

        Returns True if it knows that all have converged.
        """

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
