"""What a caller asks of one solve."""

import math
from typing import NamedTuple

import torch


class Options(NamedTuple):
    """`keeps_blocks` makes the CPU kernels take the problem's blocks, as the other back ends always do."""

    tol: float
    backend: str
    max_epochs: float = math.inf
    max_time: float = math.inf
    keeps_blocks: bool = False

    def runs_on_cpu(self, device: torch.device) -> bool:
        """Whether the CPU kernels take the problem, given that it can be packed."""
        return self.backend in ("auto", "numba") and device.type == "cpu"

    def as_numbers(self) -> list[float]:
        """All but the back end, for a custom op. 0 stands for infinity, which torch.compile cannot write out."""
        numbers = self.tol, self.max_epochs, self.max_time, self.keeps_blocks
        return [0.0 if number == math.inf else float(number) for number in numbers]

    @staticmethod
    def of(numbers: list[float], backend: str) -> "Options":
        tol, max_epochs, max_time, keeps_blocks = numbers
        return Options(tol, backend, max_epochs or math.inf, max_time or math.inf, bool(keeps_blocks))


class Settings(NamedTuple):
    """Those of one run. With `has_fixed_blocks`, every step takes one of the problem's blocks and updates all of x."""

    tol: float
    max_epochs: float
    seed: int
    has_fixed_blocks: bool
