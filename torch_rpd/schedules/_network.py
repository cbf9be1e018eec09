"""The network of a conditioned schedule, and the features that it reads."""

import math

import torch
from torch import Tensor

from .._problem.problem import Saddle
from .._support.state import State
from .._support.tensors import divide, like

_FEATURES = 11
_HIDDEN = 16
# Below this a squared ratio counts as 0: it is rounding error in float32.
_FLOOR = 1e-10


def _log_ratio(first: Tensor, second: Tensor) -> Tensor:
    """log(first/second) for two sizes ≥ 0, scaled to about −3..3 and smoothly cut off there; 0 if both are 0."""
    share = divide(first, first + second, 0.5)
    rest = divide(second, first + second, 0.5)
    return ((share + _FLOOR).log() - (rest + _FLOOR).log()) / 8


class Features:
    """Numbers that describe a problem and a state of it, and stay the same when x, A or the objective is rescaled.

    Lengths are squared and measured in the steps of `Blockwise()`: w·‖x‖² and Σ ‖A_i‖²/w·‖y_i‖².
    """

    def __init__(self, saddle: Saddle, row_steps: Tensor, balance: Tensor) -> None:
        self.saddle, self.eta, self.tau = saddle, balance, row_steps / balance
        self.origin = saddle.cold_start()
        (m, n), prototype = saddle.A.shape, saddle.prototype
        h_modulus = (like(saddle.h.outline().curvature, prototype) + prototype.new_zeros(n)).mean(-1)
        J_modulus = like(saddle.J.outline().curvature, prototype) + prototype.new_zeros(m)
        self.fixed = [
            h_modulus / (h_modulus + balance.squeeze(-1)) * 4,
            (J_modulus / (J_modulus + self.tau)).sum(-1) / max(m, 1) * 4,
            like(math.log(max(m, 1) / n) / 2, prototype),
            like(math.log(max(m, 1) / saddle.blocks.number) / 4, prototype),
        ]

    def _lengths(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return (self.eta * x * x).sum(-1), (self.tau * y * y).sum(-1)

    def __call__(self, state: State, elapsed: float) -> Tensor:
        """(..., features), after the share `elapsed` of the horizon. It costs one product with A."""
        (A, h, J), prototype = self.saddle[:3], self.saddle.prototype
        x, z, y = (v.to(prototype.dtype) for v in (state.x, state.z, state.y))
        x_way, y_way = self._lengths(x - self.origin[0], y - self.origin[1])
        # The length of one more step measures how far each side is from optimal.
        y_next = J.step(y, -A.forward(x), self.tau) if y.shape[-1] else y
        x_left, y_left = self._lengths(h.step(x, z, self.eta) - x, y_next - y)
        moving = [
            _log_ratio(x_way, y_way) * 4,
            _log_ratio(x_left, y_left) * 2,
            _log_ratio(x_left + y_left, x_way + y_way),
        ]
        clock = [
            like(v, prototype)
            for v in (2 * elapsed - 1, math.cos(2 * math.pi * elapsed), float(elapsed == 0), elapsed**8)
        ]
        return torch.stack(torch.broadcast_tensors(*self.fixed, *moving, *clock), -1)


class StepNetwork(torch.nn.Module):
    """Features (..., features) → corrections (..., 3) to the logarithms of b, s and e; only `outputs` are not 0."""

    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.hidden = torch.nn.Parameter(torch.randn(_FEATURES, _HIDDEN) / math.sqrt(_FEATURES))
        self.bias = torch.nn.Parameter(torch.zeros(_HIDDEN))
        self.output = torch.nn.Parameter(torch.zeros(_HIDDEN, outputs))

    def forward(self, features: Tensor) -> Tensor:
        # The division lets one learning rate serve both the network and the table that it corrects.
        hidden = (features @ self.hidden.to(features) + self.bias.to(features)).tanh()
        corrections = hidden @ self.output.to(features) / (_HIDDEN / 2)
        return torch.nn.functional.pad(corrections, (0, 3 - self.output.shape[1]))
