"""What a schedule gives to the layer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._problem.problem import Saddle
from .._support.state import State
from .._support.tensors import widest_dtype
from ._factored import FactoredSteps


class DrawRule(NamedTuple):
    """How adaptive draws choose the working set.

    A block counts as moving if its y would change under an error in Ax of `margin` times the usual one. A sweep adds
    `floor` other blocks for each moving one. Sweeps that are not `reshuffled` take the blocks in their given order.
    """

    margin: Tensor | float = 1.0
    floor: Tensor | float = 0.125
    reshuffled: Tensor | bool = True


class Plan:
    """A schedule applied to one problem. τ and η are inverse step sizes.

    Step t, counted from 0, reads (τ, η, q) from row t // `steps_per_row` of a table, and gives row j of A the dual step
    τ·row_steps[j]. `row_steps` has shape (..., m) and is constant within each group of J.
    """

    steps_per_row: int = 1
    # If set, `steps` is asked anew at each multiple of this, so that it can react to the state.
    span: int | None = None
    # The rest serve adaptive draws. `steps` gets each item's blocks only if it reads them.
    reads_order: bool = False
    # After e epochs, the next working set is kept for e // `renewals` epochs, and at least one.
    renewals: int = 2
    # Whether the steps still meet their condition if x is measured in a metric that keeps ‖A‖.
    allows_metric: bool = False
    # The balance (..., 1) that the steps are multiples of, if it is a guess that the iterates may correct.
    estimated_balance: Tensor | None = None
    # The row (..., 1, 3) that an item falls back on, if the plan's own steps may diverge.
    safe_steps: Tensor | None = None

    def __init__(self, saddle: Saddle, row_steps: Tensor) -> None:
        # A plan may put terms with another distance in place of h and J.
        self.saddle, self.row_steps = saddle, row_steps

    def steps(self, first: int, order: Tensor, state: State) -> Tensor:
        """Rows first // steps_per_row .. (first + len(order) − 1) // steps_per_row of the table: (..., rows, 3).

        `order` holds the blocks that these steps will update (int32, on the CPU), and `state` is where they start.
        With adaptive draws and `reads_order`, it is (..., steps) and on the device.
        """
        raise NotImplementedError

    def weights(self, first: int, count: int) -> Tensor:
        """The averaging weights γ of steps first .. first + count − 1: float64, (count,)."""
        return torch.ones(count, dtype=widest_dtype(self.saddle.prototype), device=self.saddle.device)

    def draw_rule(self, epoch: int) -> DrawRule:
        return DrawRule()

    def momentum(self, epoch: int) -> Tensor | None:
        """β, with adaptive draws: this epoch starts from v + β·(v − v_before), for the ends of the last two stages."""
        return None

    def start(self, x: Tensor | None, y: Tensor | None) -> tuple[Tensor, Tensor]:
        """The starting point, given what the caller chose of it."""
        if x is not None and y is not None:
            return x, y
        x_cold, y_cold = self.saddle.cold_start()
        return x_cold if x is None else x, y_cold if y is None else y


class Schedule(torch.nn.Module):
    """A rule for the step sizes. `_sampling`, `_output` and `_metric` are what it was made for."""

    _sampling = "shuffle"
    _output = "last"
    _metric = "diagonal"
    # If set, it gets each problem that the schedule is about to run on. That is how training learns a layer's form.
    _observer: Callable[[Saddle], None] | None = None

    def _factored_steps(self) -> FactoredSteps | None:
        return None

    def _horizon(self) -> int:
        """The epochs for which `solve` follows this schedule, before its own adaptive rule takes over."""
        return 20

    def _plan(self, saddle: Saddle, steps: int) -> Plan:
        """The plan for a run of this many steps."""
        raise NotImplementedError


def check_schedule(schedule: Any) -> None:
    if not isinstance(schedule, Schedule):
        raise TypeError(f"schedule must be an instance from torch_rpd.schedules, such as Blockwise(), got {schedule!r}")
