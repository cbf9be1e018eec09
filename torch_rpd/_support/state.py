"""The iterates of the algorithm."""

from typing import NamedTuple

import torch
from torch import Tensor


class State(NamedTuple):
    """x, its extrapolation x̄ and z = Aᵀy, each (..., n), and y (..., m).

    With averaging weights γ and their running sum Γ, a lag is Σ Γ_{t−1}·(v^{t+1} − v^t), and the average is
    v − lag/Γ. Unlike a running sum, the lag of y changes only in the block that a step touches. Without averaging the
    lags have length 0.
    """

    x: Tensor
    x_bar: Tensor
    z: Tensor
    y: Tensor
    x_lag: Tensor
    y_lag: Tensor

    def packed(self) -> Tensor:
        return torch.cat(self, -1)

    def detached(self) -> "State":
        return State(*[v.detach() for v in self])

    @staticmethod
    def unpacked(packed: Tensor, m: int, n: int) -> "State":
        averaged = int(packed.shape[-1] > 3 * n + m)
        return State(*packed.split([n, n, n, m, n * averaged, m * averaged], -1))
