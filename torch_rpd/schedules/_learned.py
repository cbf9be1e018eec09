"""Steps that are trained."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._problem.problem import Saddle
from .._support.checks import check_choice, check_count
from .._support.state import State
from .._support.tensors import widest_dtype
from ._balance import default_balance
from ._base import DrawRule, Plan, Schedule
from ._blockwise import block_steps, step_table
from ._factored import FactoredSteps
from ._network import Features, StepNetwork

# What a stored parameter means. Any change to the four bounds below, to the features, or to the rule of the draws needs
# a new version. Format 2 adds `draws`, and 3 the factored metric. A schedule is written in the first format that has
# its options, so that earlier releases read it.
FORMAT_VERSION = 3
# With a lower slack or a wider extrapolation the iteration blows up during training.
_LEAST_LOG_SLACK = math.log(0.4)
_MOST_LOG_EXTRAPOLATION = math.log(2.0)
# These two only keep steps and weights finite and positive in float32.
_MOST_LOG_FACTOR = 12.0
_LEAST_LOG_WEIGHT = -40.0


def _tamed(raw: Tensor) -> Tensor:
    return torch.where(raw.isnan(), 0.0, raw).clamp(-_MOST_LOG_FACTOR, _MOST_LOG_FACTOR)


def _saturated(raw: Tensor, bound: float) -> Tensor:
    """Equal to `raw` to first order at 0, and between −|bound| and |bound|."""
    return bound * (raw / bound).tanh()


def _slack(raw: Tensor, safe: bool) -> Tensor:
    # Training starts on the edge of the safe range. A clamp would stop the gradient for good; a mirror does not.
    raw = _tamed(raw)
    return torch.where(raw >= 0, raw, -raw if safe else _saturated(raw, _LEAST_LOG_SLACK)).exp()


class _LearnedPlan(Plan):
    """Step t lies in slot ⌊t·per_epoch/p⌋. One more slot, after the trained ones, serves all later steps."""

    allows_metric = True

    def __init__(self, saddle: Saddle, schedule: "Learned") -> None:
        super().__init__(saddle, block_steps(saddle))
        self.schedule, self.blocks = schedule, saddle.blocks.number
        self.balance = default_balance(saddle, self.row_steps)
        self.raw = schedule._raw_table().to(saddle.prototype)
        is_aligned = self.blocks % schedule.per_epoch == 0 and schedule.block_factors is None
        self.steps_per_row = self.blocks // schedule.per_epoch if is_aligned else 1
        self.features: Callable[[State, float], Tensor] | None = None
        if schedule.network is not None:
            self.span, self.features = self.blocks, Features(saddle, self.row_steps, self.balance)
        self.reads_order, self.renewals = schedule.block_factors is not None, 16
        self.safe_steps = step_table(self.balance, self.blocks)

    def draw_rule(self, epoch: int) -> DrawRule:
        if self.schedule.draw_rule is None or epoch >= self.schedule.epochs:
            return DrawRule()
        return _draw_rule(self.schedule.draw_rule.to(self.raw), epoch / self.schedule.epochs)

    def momentum(self, epoch: int) -> Tensor | None:
        if self.schedule.momentum is None or epoch >= self.schedule.epochs:
            return None
        return _tamed(self.raw[epoch * self.schedule.per_epoch, 4]).tanh()

    def _slots(self, first: int, count: int, steps_per_row: int) -> Tensor:
        starts = steps_per_row * torch.arange(
            first // steps_per_row, (first + count - 1) // steps_per_row + 1, device=self.raw.device
        )
        return (starts * self.schedule.per_epoch // self.blocks).clamp(max=self.raw.shape[0])

    def steps(self, first: int, order: Tensor, state: State) -> Tensor:
        schedule, slots = self.schedule, self._slots(first, order.shape[-1], self.steps_per_row)
        trained = slots.clamp(max=self.raw.shape[0] - 1)
        raw, horizon = self.raw[trained, :3], schedule.epochs * self.blocks
        if schedule.block_factors is not None:
            factors = schedule.block_factors.to(raw)[order.to(raw.device, non_blocking=True).long()]
            raw = raw + pad(factors, (0, 1))
        if schedule.network is not None and self.features is not None and first < horizon:
            raw = raw + schedule.network(self.features(state, first / horizon)).unsqueeze(-2)
        later = pad(_tamed(self.raw[:, :1]).mean(0), (0, 2))
        log_balance, log_slack, log_extrapolation = torch.where((slots > trained)[:, None], later, raw).unbind(-1)
        table = step_table(self.balance * _tamed(log_balance).exp(), self.blocks)
        slack = _slack(log_slack, schedule.safe)
        reach = _saturated(_tamed(log_extrapolation), _MOST_LOG_EXTRAPOLATION).exp()
        # Extrapolating further magnifies a dual step, and with many blocks that diverges unless the step shrinks.
        slack = slack if schedule.momentum is None else slack * reach.clamp(min=1)
        return table * torch.stack([slack, torch.ones_like(slack), reach], -1)

    def weights(self, first: int, count: int) -> Tensor:
        if self.schedule.weight_growth is None:
            return super().weights(first, count)
        return _weights(self.raw[:, 3].to(widest_dtype(self.raw)))[
            self._slots(first, count, 1).clamp(max=self.raw.shape[0] - 1)
        ]


def _draw_rule(raw: Tensor, elapsed: Tensor | float) -> DrawRule:
    """After the share `elapsed` of the horizon. `raw` holds log factors on the default rule, and a sign."""
    cyclic, floor, first_margin, last_margin = _tamed(raw).unbind()
    margin = first_margin + elapsed * (last_margin - first_margin)
    return DrawRule(DrawRule().margin * margin.exp(), DrawRule().floor * floor.clamp(min=-3).exp(), cyclic <= 0)


def _weights(growth: Tensor) -> Tensor:
    logs = _tamed(growth).cumsum(0)
    return (logs - logs.amax()).clamp(min=_LEAST_LOG_WEIGHT).exp()


class Learned(Schedule):
    """Trainable steps for a run of `epochs` epochs; untrained, they are those of `Blockwise()`.

        η = p·w,   τ_i = s·‖A_i‖²/w,   q = e·p,   w = b·(the default balance of the problem)

    The factors b, s and e have no unit, so they carry over to other sizes and scales. With `safe`, s ≥ 1 and e = 1,
    and so η·τ_i ≥ p·‖A_i‖² whatever the parameters hold. Without it, s ≥ 0.4. After `epochs` the steps are constant,
    with s = e = 1 and the geometric mean of the trained b.

    `per_epoch`: how many sets of factors an epoch has; p gives one for each step.
    `blocks`: the number of blocks of every problem, to train a further b and s for each block.
    `extrapolation`: train e as well, between 1/2 and 2. It needs `safe=False`.
    `averaging`: return a weighted average of the iterates and train the weights, which start equal, or with `draws`
    grow by a factor 2.7 an epoch.
    `conditioned`: let a small network correct the factors each epoch, from the problem and the progress so far.
    `draws`: make the schedule for `sampling="adaptive"`, and train a momentum between epochs. `train_schedule` then
    also searches for the rule of the draws, and trains for problems that are somewhat harder than those it sees.
    An item whose residual grows falls back to the steps of `Blockwise()`; `safe` alone does not cover the momentum.

    `metric="factored"` trains the steps of `RPDLayer(metric="factored")` instead: a penalty, a relaxation and a
    momentum for each, and the start. `train_schedule` adds a weight for each row. With `safe`, the relaxation stays
    below 2. An item whose residual grows falls back to the default relaxation and no momentum.
    """

    def __init__(
        self,
        epochs: int,
        *,
        safe: bool = True,
        per_epoch: int = 1,
        blocks: int | None = None,
        extrapolation: bool = False,
        averaging: bool = False,
        conditioned: bool = False,
        draws: bool = False,
        metric: str = "diagonal",
    ) -> None:
        super().__init__()
        self.epochs, self.per_epoch = check_count("epochs", epochs), check_count("per_epoch", per_epoch)
        self.blocks = None if blocks is None else check_count("blocks", blocks)
        flags = {"safe": safe, "extrapolation": extrapolation, "averaging": averaging, "conditioned": conditioned}
        for name, flag in {**flags, "draws": draws}.items():
            check_choice(name, flag, (True, False))
        check_choice("metric", metric, ("diagonal", "factored"))
        if metric == "factored":
            others = {**flags, "safe": False, "draws": draws, "blocks": blocks, "per_epoch": per_epoch > 1}
            if given := [name for name, value in others.items() if value]:
                raise ValueError(
                    f'{given[0]} is an option of steps on blocks of rows; leave out it or metric="factored"'
                )
            self.safe, self._metric, self.factored = bool(safe), metric, FactoredSteps(self.epochs, bool(safe))
            self.register_buffer("draw_rule", None)
            return
        if safe and extrapolation:
            raise ValueError("extrapolation=True leaves the step condition, which needs q = p; pass safe=False with it")
        self.safe, self._output = bool(safe), "average" if averaging else "last"
        slots = self.epochs * self.per_epoch
        self.log_balance, self.log_slack = _zeros(slots), _zeros(slots)
        self.log_extrapolation = _zeros(slots) if extrapolation else None
        # With draws, weights are by whole epochs and start at the end. Otherwise training tends to settle on steps that
        # oscillate, and leaves the rest to the average.
        growth = torch.nn.Parameter(torch.ones(self.epochs)) if draws else _zeros(slots)
        self.weight_growth = growth if averaging else None
        self.block_factors = None if self.blocks is None else _zeros(self.blocks, 2)
        self.network = StepNetwork(3 if extrapolation else 2) if conditioned else None
        self._sampling = "adaptive" if draws else "shuffle"
        self.momentum: torch.nn.Parameter | None = _zeros(self.epochs) if draws else None
        # The steps depend on these numbers only through whole ones, so they have no gradient.
        self.draw_rule: Tensor | None
        self.register_buffer("draw_rule", torch.zeros(4) if draws else None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "draw_rule" not in self._buffers:
            self.momentum = None
            self.register_buffer("draw_rule", None)

    def _horizon(self) -> int:
        return self.epochs

    def _factored_steps(self) -> FactoredSteps | None:
        return self.factored if self._metric == "factored" else None

    def _plan(self, saddle: Saddle, steps: int) -> Plan:
        if self.blocks not in (None, saddle.blocks.number):
            raise ValueError(
                f"this schedule has factors for {self.blocks} blocks, but the problem has {saddle.blocks.number}; "
                f"pass blocks={self.blocks} to Problem, or leave blocks out of Learned"
            )
        return _LearnedPlan(saddle, self)

    def _raw_table(self) -> Tensor:
        """(slots, 5). As one tensor, each parameter is in every graph, which DistributedDataParallel insists on."""
        growth: Tensor | None = self.weight_growth
        momentum = None
        if self.momentum is not None:
            momentum = self.momentum.unsqueeze(-1).expand(-1, self.per_epoch).flatten()
            growth = None if growth is None else pad(growth.unsqueeze(-1), (0, self.per_epoch - 1)).flatten()
        columns = self.log_balance, self.log_slack, self.log_extrapolation, growth, momentum
        return torch.stack([torch.zeros_like(self.log_balance) if v is None else v for v in columns], -1)

    def factors(self) -> dict[str, Tensor]:
        """ "balance" b, "slack" s, "extrapolation" e and the averaging "weight", each (epochs·per_epoch,).

        What `blocks` and `conditioned` add to them is left out. With `draws` there are also the "momentum" and the
        draws' "margin", "floor" and "reshuffled". With the factored metric there are instead the "penalty", the
        "relaxation" and the "momentum" of each step, and once trained the "row_weight" of each row that takes steps.
        """
        if self._metric == "factored":
            return self.factored.factors()
        log_balance, log_slack, log_extrapolation, growth, momentum = self._raw_table().unbind(-1)
        factors = {
            "balance": _tamed(log_balance).exp(),
            "slack": _slack(log_slack, self.safe),
            "extrapolation": _saturated(_tamed(log_extrapolation), _MOST_LOG_EXTRAPOLATION).exp(),
            "weight": _weights(growth),
        }
        if self.draw_rule is None:
            return factors
        epochs = torch.arange(len(growth), device=growth.device) // self.per_epoch
        rule = _draw_rule(self.draw_rule, epochs / self.epochs)._asdict()
        return (
            factors | {"momentum": _tamed(momentum).tanh()} | {k: v + torch.zeros_like(growth) for k, v in rule.items()}
        )

    def _settings(self) -> dict[str, int]:
        return {
            "epochs": self.epochs,
            "safe": self.safe,
            "per_epoch": self.per_epoch,
            "draws": self.draw_rule is not None,
        }

    def get_extra_state(self) -> Tensor:
        """The format version and the settings that give the parameters their meaning, as a tensor like the rest."""
        *settings, draws = self._settings().values()
        version = 3 if self._metric == "factored" else 2 if draws else 1
        return torch.tensor([version, *settings, draws] if version > 1 else [1, *settings], device="cpu")

    def set_extra_state(self, state: Any) -> None:
        version, *stored = [int(value) for value in state.tolist()]
        if version == 1:
            stored.append(False)
        if not 1 <= version <= FORMAT_VERSION or len(stored) != len(self._settings()):
            raise ValueError(
                f"the schedule was stored in format {version} with {len(state) - 1} settings, which this torch_rpd "
                "cannot read; upgrade torch_rpd"
            )
        if (metric := "factored" if version == 3 else "diagonal") != self._metric:
            raise ValueError(f'the schedule was stored with another metric than this one has; pass metric="{metric}"')
        for (name, own), value in zip(self._settings().items(), stored):
            if value != own:
                wanted = f"{name}={type(own)(value)}"
                raise ValueError(f"the schedule was stored with {wanted}, but this one has {own}; pass {wanted}")

    def extra_repr(self) -> str:
        if self._metric == "factored":
            return f"epochs={self.epochs}, safe={self.safe}, metric='factored'"
        settings = self._settings()
        options = {
            "draws": settings.pop("draws"),
            "blocks": self.blocks,
            "extrapolation": self.log_extrapolation is not None,
            "averaging": self.weight_growth is not None,
        }
        shown = {**settings, **{name: value for name, value in options.items() if value}}
        return ", ".join([f"{name}={value}" for name, value in shown.items()])


def _zeros(*shape: int) -> torch.nn.Parameter:
    return torch.nn.Parameter(torch.zeros(shape))
