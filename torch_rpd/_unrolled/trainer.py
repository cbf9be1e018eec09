"""The loss of a schedule on a batch, and the steps that lower it."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._problem.measure import certify
from .._problem.problem import Saddle
from .._problem.solution import warn_of_nan_items
from .._support.tensors import divide, norm
from ..schedules import Blockwise, Learned
from ..schedules._base import Schedule
from .factored import FactoredRun
from .inputs import problem_of, result_of
from .layer import RPDLayer, Run, run_of
from .scaled import scaled

_CHECKPOINT_VERSION = 1
_LOOKAHEAD = 5
_BLOWN_UP = 0.9
# The search for the draws' rule: how far it looks to each side, and its longest step in units of the learning rate.
_PROBE, _SEARCH_RATE = 0.7, 3.0
# Past this norm the steps magnify any change, and the gradient is noise. Training then heads back towards 0, the start.
_CHAOTIC = 50.0
# On problems with this multiple of A, a schedule with draws is trained to stay this far below Blockwise's loss.
_HARDER, _LEAD = 2.0, math.log(2.0)
# With draws, the error after the first third of the epochs is trained on too, with up to this weight.
_EARLY_PART, _EARLY_WEIGHT = 3, 3.0
# The default penalty of factored steps comes from the matrices alone, and is far too small for a problem that is nearly
# linear. So training starts from the best of these logarithms of a factor on it.
_LEVELS = (-4.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0, 4.0, 6.0, 8.0, 10.0, 12.0, 15.0, 19.0, 25.0)
_NO_GRADIENT = (
    'loss has no gradient for the schedule; compute it from the result of a layer with epochs=, and backward="unrolled"'
)


def _log_error(saddle: Saddle, x: Tensor, y: Tensor, is_y_judged: bool) -> Tensor:
    """log of the batch's mean of relative gap + residuals. Below the floor there is only rounding left to train on."""
    certificate, has_nan = certify(saddle, x.to(saddle.dtype), y.to(saddle.dtype)), saddle.nan_items()
    gap, relative = certificate.gap, certificate.relative_gap
    # A run that blew up has a relative gap of about 1 and flat. The slope of log(gap) still leads back.
    error = torch.where(relative > _BLOWN_UP, relative.detach() * divide(gap, gap.detach()), relative)
    error = error + certificate.primal_residual
    error = error + certificate.dual_residual if is_y_judged else error
    error = error if has_nan is None else error[~has_nan]
    return (error.mean() + 16 * torch.finfo(error.dtype).eps).log()


def _log_distance(saddle: Saddle, x: Tensor, later: Tensor) -> Tensor:
    """log of the batch's mean of ‖x − later‖/‖later‖. An item near 0 is measured beside the others."""
    has_nan = saddle.nan_items()
    x, later = (x, later) if has_nan is None else (x[~has_nan], later[~has_nan])
    sizes = norm(later)
    return (divide(norm(x - later), sizes + 0.1 * sizes.mean()).mean() + 16 * torch.finfo(x.dtype).eps).log()


def _cut_from_graph(run: Run, state: Any) -> Any:
    state = state.detached()
    if isinstance(run, FactoredRun):
        return state
    if run.adaptive is not None:
        run.adaptive.detach()
    if run.weight is None:
        return state
    # A lag is the sum of the weights times a distance; the distance is what becomes a constant.
    rescale = (run.weight / run.weight.detach()).to(state.x.dtype)
    return state._replace(x_lag=state.x_lag * rescale, y_lag=state.y_lag * rescale)


def _takes_the_batch(loss: Callable[..., Tensor]) -> bool:
    try:
        inspect.signature(loss.forward if isinstance(loss, torch.nn.Module) else loss).bind(None)
    except TypeError:
        return True
    except ValueError:  # a builtin that has no signature
        pass
    return False


def _copied(schedule: Learned) -> dict[str, Tensor]:
    return {name: value.clone() for name, value in schedule.state_dict().items()}


@dataclasses.dataclass
class _Record:
    """What a checkpoint holds beside the schedule and the optimizer. `best` is the state_dict that validated best."""

    seed: int
    best: dict[str, Tensor]
    loss: list[float] = dataclasses.field(default_factory=list)
    validation: list[float] = dataclasses.field(default_factory=list)


class _Task(NamedTuple):
    """A batch, its problem, and the point of a longer run that x is judged against, if any."""

    batch: Any
    saddle: Saddle
    later: tuple[Tensor, Tensor] | None


class Trainer:
    """`layer` holds `schedule`, and is an `RPDLayer` if the batches are problems. Call `prepare` first."""

    def __init__(
        self, layer: torch.nn.Module, schedule: Learned, seed: int, loss: str | Callable[..., Tensor], backend: str
    ) -> None:
        self.layer, self.schedule, self.loss, self.backend = layer, schedule, loss, backend
        if not any([parameter.requires_grad for parameter in schedule.parameters()]):
            raise ValueError("schedule has no parameter that requires grad; call schedule.requires_grad_()")
        self.epochs, self.sampling = schedule.epochs, schedule._sampling
        for module in layer.modules():
            if isinstance(module, RPDLayer) and module.schedule is schedule:
                self.epochs, self.sampling = module.epochs or self.epochs, module.sampling or self.sampling
                self.backend = module.backend if backend == "auto" else backend
        self.record = _Record(seed, _copied(schedule))

    def _make_optimizer(self) -> None:
        self.parameters = [parameter for parameter in self.schedule.parameters() if parameter.requires_grad]
        self.optimizer = torch.optim.Adam(self.parameters)

    @torch.no_grad()
    def prepare(self, batch: Any) -> None:
        """Give a factored schedule that has not been trained its parameters for each row."""
        steps = self.schedule._factored_steps()
        self.is_new = steps is not None and not any([parameter.any() for parameter in steps.parameters()])
        if steps is not None and steps.rows is None:
            run = FactoredRun(self.schedule, problem_of(self.layer, self.schedule, batch), 1)
            steps.resize(sum(run.sizes))
            self.record.best = _copied(self.schedule)
        self._make_optimizer()

    @torch.no_grad()
    def find_level(self, batch: Any) -> None:
        steps = self.schedule._factored_steps()
        if steps is None or not self.is_new or not steps.level.requires_grad:
            return
        saddle = problem_of(self.layer, self.schedule, batch)

        def run_at(level: float) -> tuple[Tensor, Tensor, float]:
            """x at the horizon, and the x and the error of a longer run."""
            steps.level.fill_(level)
            run = FactoredRun(self.schedule, saddle, _LOOKAHEAD * self.epochs)
            state = run.advance(run.start(None, None), self.epochs)
            later = run.output(run.advance(state, run.total))
            return run.output(state)[0], later[0], _log_error(saddle, *later, True).nan_to_num(math.inf).item()

        # Far from the solution, a certificate says little of the distance to it. So it only picks the point to aim at.
        runs = {level: run_at(level) for level in sorted(_LEVELS, key=abs)}
        best = min(runs.values(), key=lambda run: run[2])[1]
        distances = {level: _log_distance(saddle, run[0], best).nan_to_num(math.inf) for level, run in runs.items()}
        steps.level.fill_(min(distances, key=lambda level: distances[level].item()))

    def _run(self, schedule: Schedule, saddle: Saddle, epochs: int, seed: int, sampling: str | None) -> Run:
        return run_of(schedule, saddle, epochs, torch.tensor(seed, device="cpu"), self.backend, sampling)

    @torch.no_grad()
    def task(self, batch: Any, saddle: Saddle | None = None) -> _Task:
        """The longer run gives a better point than the schedule's own, and one that has no gradient."""
        saddle = problem_of(self.layer, self.schedule, batch) if saddle is None else saddle
        warn_of_nan_items(saddle)
        if self.loss != "suboptimality":
            return _Task(batch, saddle, None)
        is_factored = self.schedule._metric == "factored"
        run: Any = self._run(
            self.schedule if is_factored else Blockwise(), saddle, _LOOKAHEAD * self.epochs, 0, self.sampling
        )
        return _Task(batch, saddle, run.output(run.advance(run.start(None, None), run.total)))

    def judged(self, task: _Task, seed: int, length: int) -> Iterator[Tensor]:
        """As `losses`, or the caller's own loss at the end."""
        if not callable(self.loss):
            yield from self.losses(task, seed, length)
            return
        result = result_of(self.layer, task.batch, torch.Generator().manual_seed(seed))
        loss = self.loss(result, task.batch) if _takes_the_batch(self.loss) else self.loss(result)
        if not isinstance(loss, Tensor):
            raise TypeError(f"loss must return a tensor, got {type(loss).__name__}")
        if torch.is_grad_enabled() and not loss.requires_grad:
            raise ValueError(_NO_GRADIENT)
        yield loss.mean()

    def losses(self, task: _Task, seed: int, length: int, other: Schedule | None = None) -> Iterator[Tensor]:
        """The loss after each `length` epochs and at the horizon. No gradient passes from one stretch to the next."""
        (_, saddle, later), epochs = task, self.epochs
        run: Any = self._run(other or self.schedule, saddle, epochs, seed, None if other else self.sampling)
        state, early = run.start(None, None), None

        def log_error(state: Any) -> Tensor:
            x, y = run.output(state)
            if later is not None and isinstance(run, FactoredRun):
                return _log_distance(saddle, x, later[0])
            return _log_error(saddle, x, y if later is None else later[1], later is None)

        if run.adaptive is not None and torch.is_grad_enabled() and length >= epochs >= _EARLY_PART:
            state = run.advance(state, epochs // _EARLY_PART * run.blocks)
            early = log_error(state)
        for stop in [*range(length, epochs, length), epochs]:
            state = run.advance(state, stop * run.blocks)
            loss = log_error(state)
            if run.adaptive is not None and early is not None:
                # With the draws as constants, the gradient cannot see that early progress lets blocks rest sooner.
                # This slope stands in for that, as far as blocks do rest.
                loss = loss + _EARLY_WEIGHT * (1 - run.adaptive.share.mean()) * (early - early.detach())
            if run.adaptive is not None and run.adaptive.guard is not None:
                # The loss cannot see the steps that the guard undid. This adds no value, only a slope away from them.
                undone = run.adaptive.guard.undone.nanmean()
                loss = loss + (undone - undone.detach())
            yield loss
            state = _cut_from_graph(run, state)

    def update(self, batch: Any, lr: float, clip: float, length: int) -> None:
        """One step of Adam on the sum of the stretches' losses, unless its gradient is not finite."""
        self.optimizer.zero_grad()
        task, seed = self.task(batch), self.record.seed + len(self.record.loss)
        with torch.enable_grad():
            for loss in self.judged(task, seed, length):
                # The stretches share the plan's graph; and the problem's own tensors must get no gradient.
                loss.backward(inputs=self.parameters, retain_graph=True)
            if self.schedule.draw_rule is not None and len(self.record.loss) % 4 == 1 and not callable(self.loss):
                self.resist_shift(task.saddle, seed)
        if all([parameter.grad is None for parameter in self.parameters]):
            raise ValueError(_NO_GRADIENT)
        self.record.loss.append(loss.item())
        size = torch.nn.utils.clip_grad_norm_(self.parameters, clip)
        if self.schedule.draw_rule is not None and size > _CHAOTIC and size.isfinite():
            for parameter in self.parameters:
                parameter.grad = None if parameter is self.schedule.weight_growth else parameter.detach().clone()
            torch.nn.utils.clip_grad_norm_(self.parameters, clip)
        if size.isfinite():
            self.optimizer.param_groups[0]["lr"] = lr
            self.optimizer.step()
        else:
            self.record.loss[-1] = math.nan
        self.optimizer.zero_grad()
        if self.schedule.draw_rule is not None and len(self.record.loss) % 2:
            self.search(self.schedule.draw_rule, len(self.record.loss) // 2, task, seed, lr)

    def resist_shift(self, saddle: Saddle, seed: int) -> None:
        """Add the gradient of the loss on a harder batch, unless the schedule is well ahead of `Blockwise()` there.

        A larger A means a weaker regulariser or tighter constraints, and so more free coordinates at the solution.
        """
        task = self.task(None, saddle._replace(A=scaled(saddle.A, _HARDER)))
        with torch.no_grad():
            (default,) = self.losses(task, seed, self.epochs, Blockwise())
        (loss,) = self.losses(task, seed, self.epochs)
        if loss > default - _LEAD:
            loss.backward(inputs=self.parameters)

    @torch.no_grad()
    def search(self, rule: Tensor, turn: int, task: _Task, seed: int, lr: float) -> None:
        """Move one number of the draws' rule, which has no gradient, by a central difference under the same seed."""
        index, losses = turn % len(rule), list[Tensor]()
        value = rule[index].clone()
        for change in (-_PROBE, _PROBE):
            rule[index] = value + change
            losses += self.judged(task, seed, self.epochs)
        rule[index] = value + _SEARCH_RATE * lr * (losses[0] - losses[1]).nan_to_num().clamp(-1, 1).to(value)

    @torch.no_grad()
    def validate(self, batches: list[Any], length: int) -> list[float]:
        """The mean loss after each `length` epochs, always with the same orders of the blocks."""
        runs = [self.judged(self.task(batch), seed, length) for seed, batch in enumerate(batches)]
        curve = torch.stack([torch.stack(list(run)).cpu() for run in runs]).mean(0).nan_to_num(math.inf).tolist()
        if curve[-1] < min(self.record.validation, default=math.inf):
            self.record.best = _copied(self.schedule)
        self.record.validation.append(curve[-1])
        return curve

    @torch.no_grad()
    def draws(self, batch: Any) -> dict[str, list[float]]:
        """By epoch, as means over the batch: the share of the blocks in a sweep, and of the items on safe steps."""
        run: Any = self._run(self.schedule, problem_of(self.layer, self.schedule, batch), self.epochs, 0, self.sampling)
        if run.adaptive is None:
            return {}
        state, shares, fallen = run.start(None, None), [], []
        for stop in range(run.blocks, run.total + 1, run.blocks):
            state = run.advance(state, stop)
            shares.append(run.adaptive.share.mean().item())
            fallen.append(run.adaptive.guard.has_fallen.float().mean().item())
        return {"share": shares, "fallen_back": fallen}

    def save(self, path: Path) -> None:
        """By way of a second file, so that an interruption leaves the last checkpoint whole."""
        stored = {"schedule": self.schedule.state_dict(), "optimizer": self.optimizer.state_dict()}
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(path.name + ".partial")
        torch.save({"version": _CHECKPOINT_VERSION, "record": vars(self.record), **stored}, partial)
        partial.replace(path)

    def load(self, path: Path) -> None:
        stored = torch.load(path, map_location="cpu", weights_only=True)
        if not isinstance(stored, dict) or stored.get("version") != _CHECKPOINT_VERSION or "record" not in stored:
            raise ValueError(f"checkpoint {path} was not written by this version of train_schedule; give another path")
        self.schedule.load_state_dict(stored["schedule"])
        self._make_optimizer()
        self.optimizer.load_state_dict(stored["optimizer"])
        self.record = _Record(**stored["record"])
