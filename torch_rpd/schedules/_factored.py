"""The parameters of steps in the metric of a factor."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

RELAXATION = 1.6
# What a stored parameter means. A change to these needs a new format of `Learned`.
# A step's penalty stays within e^±4 of the level, so that its system is well conditioned in float32.
_MOST_LOG_PENALTY, _MOST_LEVEL = 4.0, 25.0
# Up to 2, a step without momentum is nonexpansive.
_MOST_SAFE_RELAXATION, _MOST_RELAXATION = 2.0, 4.0
# Adam moves all parameters at one rate. A row's own see less of the data, and would follow its noise.
_ROW_RATE, _START_RATE = 0.5, 0.1


class StepTable(NamedTuple):
    """The penalty ρ, the relaxation α and the momentum β of each step: (steps,). The last entry serves later steps."""

    penalty: Tensor
    relaxation: Tensor
    momentum: Tensor


class RowTable(NamedTuple):
    """The logarithm of each row's factor on the penalty, and the start's slope and offset: (rows or 1,)."""

    log_weight: Tensor
    slope: Tensor
    offset: Tensor


def default_table(prototype: Tensor) -> StepTable:
    return StepTable(*[prototype.new_full((1,), value) for value in (1.0, RELAXATION, 0.0)])


def _bounded(raw: Tensor, bound: float) -> Tensor:
    """Equal to `raw` to first order at 0, and between ±bound."""
    return bound * (raw.nan_to_num() / bound).tanh()


class FactoredSteps(torch.nn.Module):
    """With all parameters 0, these are the default steps. `rows` (rows, 3) exists once training has seen a problem."""

    def __init__(self, steps: int, safe: bool) -> None:
        super().__init__()
        self.safe = safe
        # The level and the trend of log ρ move all steps at once, which one parameter for each does only slowly.
        self.level, self.trend, self.slope = (torch.nn.Parameter(torch.zeros(1)) for _ in range(3))
        self.log_penalty, self.relaxation, self.momentum = (torch.nn.Parameter(torch.zeros(steps)) for _ in range(3))
        self.rows: torch.nn.Parameter | None
        self.register_parameter("rows", None)

    def resize(self, rows: int | None) -> None:
        """Have parameters for so many rows. New ones are 0."""
        if rows != (None if self.rows is None else len(self.rows)):
            self.rows = torch.nn.Parameter(self.level.new_zeros(rows, 3), self.level.requires_grad) if rows else None

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        if prefix + "level" in state_dict:
            self.resize(len(state_dict[prefix + "rows"]) if prefix + "rows" in state_dict else None)
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def step_table(self, prototype: Tensor) -> StepTable:
        raw = [v.to(prototype) for v in (self.trend, self.log_penalty, self.relaxation, self.momentum)]
        elapsed = torch.linspace(-2, 2, len(raw[1]), dtype=prototype.dtype, device=prototype.device)
        log_penalty = _bounded(raw[1] + raw[0] * elapsed, _MOST_LOG_PENALTY)
        most = _MOST_SAFE_RELAXATION if self.safe else _MOST_RELAXATION
        relaxation = most / (1 + (most / RELAXATION - 1) * (-_bounded(raw[2], _MOST_LEVEL)).exp())
        trained = log_penalty.exp(), relaxation, _bounded(raw[3] / 2, 1.0)
        later = default_table(prototype)._replace(penalty=log_penalty.mean(0, True).exp())
        return StepTable(*[torch.cat(pair) for pair in zip(trained, later)])

    def row_table(self, rows: int, prototype: Tensor) -> RowTable:
        """A problem with another number of rows than in training takes only what all rows share."""
        level, slope = _bounded(self.level.to(prototype), _MOST_LEVEL), _bounded(self.slope.to(prototype), _MOST_LEVEL)
        if self.rows is None or len(self.rows) != rows:
            return RowTable(level, slope, torch.zeros_like(slope))
        weight, own_slope, offset = self.rows.to(prototype).unbind(-1)
        own_slope, offset = (_bounded(_START_RATE * v, _MOST_LEVEL) for v in (own_slope, offset))
        return RowTable(level + _bounded(_ROW_RATE * weight, 2 * _MOST_LOG_PENALTY), slope + own_slope, offset)

    def factors(self) -> dict[str, Tensor]:
        table = {name: values[:-1] for name, values in self.step_table(self.level)._asdict().items()}
        level = _bounded(self.level, _MOST_LEVEL)
        table["penalty"] = table["penalty"] * level.exp()
        if self.rows is None:
            return table
        rows = self.row_table(len(self.rows), self.level)
        return table | {"row_weight": (rows.log_weight - level).exp()}
