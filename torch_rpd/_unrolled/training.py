"""Training a schedule on a family of problems, without their solutions."""

import dataclasses
import itertools
import math
import os
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._kernels import check_backend
from .._problem.callbacks import as_writer
from .._problem.measure import certify
from .._problem.problem import Problem, Saddle
from .._problem.solution import warn_of_nan_items
from .._support.checks import AccuracyWarning, check_choice, check_count, check_positive
from .._support.modes import full_precision
from .._support.sampling import check_generator, draw_seed
from .._support.state import State
from .._support.tensors import divide
from ..schedules import Blockwise, Learned
from ..schedules._base import Schedule
from .run import Unrolling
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


def _unrolling(schedule: Schedule, saddle: Saddle, epochs: int, seed: int, backend: str, sampling: str) -> Unrolling:
    total, averaged = epochs * saddle.blocks.number, schedule._output == "average"
    plan = schedule._plan(saddle, total)
    return Unrolling(plan, total, torch.tensor(seed, device="cpu"), sampling, averaged, backend)


@torch.no_grad()
def _later_dual(saddle: Saddle, schedule: Learned, backend: str) -> Tensor:
    """A better y than the schedule's own, and one that its parameters cannot move."""
    run = _unrolling(Blockwise(), saddle, _LOOKAHEAD * schedule.epochs, 0, backend, schedule._sampling)
    return run.advance(run.start(None, None), run.total).y


def _cut_from_graph(run: Unrolling, state: State) -> State:
    state = state.detached()
    if run.adaptive is not None:
        run.adaptive.detach()
    if run.weight is None:
        return state
    # A lag is the sum of the weights times a distance; the distance is what becomes a constant.
    rescale = (run.weight / run.weight.detach()).to(state.x.dtype)
    return state._replace(x_lag=state.x_lag * rescale, y_lag=state.y_lag * rescale)


def _checked(name: str, problems: Iterable[Any]) -> Iterator[Problem]:
    for problem in problems:
        if not isinstance(problem, Problem):
            raise TypeError(f"{name} must yield torch_rpd.Problem objects, got {type(problem).__name__}")
        yield problem


def _as_iterable(name: str, problems: Any) -> Iterable[Any]:
    if not isinstance(problems, (Problem, Iterable)) and not hasattr(problems, "__getitem__"):
        raise TypeError(f"{name} must be a Problem or an iterable of them, got {type(problems).__name__}")
    return [problems] if isinstance(problems, Problem) else problems


def _endless(problems: Iterable[Any]) -> Iterator[Problem]:
    """Pass after pass. Unlike itertools.cycle it keeps nothing, and lets a DataLoader shuffle anew."""
    while True:
        count = 0
        for problem in _checked("problems", problems):
            count += 1
            yield problem
        if not count:
            raise ValueError("problems is empty or ran out; give a list, an endless generator or fewer steps")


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
    """A batch, and the y that its x is judged against, unless that is the run's own."""

    saddle: Saddle
    later: Tensor | None


class _Trainer:
    def __init__(self, schedule: Learned, lr: float, seed: int, loss: str, backend: str) -> None:
        self.schedule, self.loss, self.backend = schedule, loss, backend
        self.parameters = [parameter for parameter in schedule.parameters() if parameter.requires_grad]
        if not self.parameters:
            raise ValueError("schedule has no parameter that requires grad; call schedule.requires_grad_()")
        self.optimizer = torch.optim.Adam(self.parameters, lr)
        self.record = _Record(seed, _copied(schedule))

    def task(self, saddle: Saddle) -> _Task:
        warn_of_nan_items(saddle)
        return _Task(saddle, None if self.loss == "gap" else _later_dual(saddle, self.schedule, self.backend))

    def losses(self, task: _Task, seed: int, length: int, other: Schedule | None = None) -> Iterator[Tensor]:
        """The loss after each `length` epochs and at the horizon. No gradient passes from one stretch to the next."""
        (saddle, later), epochs, schedule = task, self.schedule.epochs, other or self.schedule
        run = _unrolling(schedule, saddle, epochs, seed, self.backend, schedule._sampling)
        state, early = run.start(None, None), None

        def log_error(state: State) -> Tensor:
            x, y = run.output(state)
            return _log_error(saddle, x, y if later is None else later, later is None)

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

    def update(self, problem: Problem, lr: float, clip: float, length: int) -> None:
        """One step of Adam on the sum of the stretches' losses, unless its gradient is not finite."""
        self.optimizer.zero_grad()
        task, seed = self.task(problem._lower()), self.record.seed + len(self.record.loss)
        with torch.enable_grad():
            for loss in self.losses(task, seed, length):
                # The stretches share the plan's graph; and the problem's own tensors must get no gradient.
                loss.backward(inputs=self.parameters, retain_graph=True)
            if self.schedule.draw_rule is not None and len(self.record.loss) % 4 == 1:
                self.resist_shift(task.saddle, seed)
        self.record.loss.append(loss.item())
        norm = torch.nn.utils.clip_grad_norm_(self.parameters, clip)
        if self.schedule.draw_rule is not None and norm > _CHAOTIC and norm.isfinite():
            for parameter in self.parameters:
                parameter.grad = None if parameter is self.schedule.weight_growth else parameter.detach().clone()
            torch.nn.utils.clip_grad_norm_(self.parameters, clip)
        if norm.isfinite():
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
        task = self.task(saddle._replace(A=scaled(saddle.A, _HARDER)))
        with torch.no_grad():
            (default,) = self.losses(task, seed, self.schedule.epochs, Blockwise())
        (loss,) = self.losses(task, seed, self.schedule.epochs)
        if loss > default - _LEAD:
            loss.backward(inputs=self.parameters)

    @torch.no_grad()
    def search(self, rule: Tensor, turn: int, task: _Task, seed: int, lr: float) -> None:
        """Move one number of the draws' rule, which has no gradient, by a central difference under the same seed."""
        index, losses = turn % len(rule), list[Tensor]()
        value = rule[index].clone()
        for change in (-_PROBE, _PROBE):
            rule[index] = value + change
            losses += self.losses(task, seed, self.schedule.epochs)
        rule[index] = value + _SEARCH_RATE * lr * (losses[0] - losses[1]).nan_to_num().clamp(-1, 1).to(value)

    @torch.no_grad()
    def validate(self, problems: list[Problem], length: int) -> list[float]:
        """The mean loss after each `length` epochs, always with the same orders of the blocks."""
        runs = [self.losses(self.task(problem._lower()), seed, length) for seed, problem in enumerate(problems)]
        curve = torch.stack([torch.stack(list(run)).cpu() for run in runs]).mean(0).nan_to_num(math.inf).tolist()
        if curve[-1] < min(self.record.validation, default=math.inf):
            self.record.best = _copied(self.schedule)
        self.record.validation.append(curve[-1])
        return curve

    @torch.no_grad()
    def draws(self, problem: Problem) -> dict[str, list[float]]:
        """By epoch, as means over the batch: the share of the blocks in a sweep, and of the items on safe steps."""
        run = _unrolling(
            self.schedule, problem._lower(), self.schedule.epochs, 0, self.backend, self.schedule._sampling
        )
        if run.adaptive is None:
            return {}
        state, shares, fallen = run.start(None, None), [], []
        for stop in range(run.blocks, run.total + 1, run.blocks):
            state = run.advance(state, stop)
            assert run.adaptive.guard is not None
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
        self.optimizer.load_state_dict(stored["optimizer"])
        self.record = _Record(**stored["record"])


def _write_curves(writer: Any, step: int, trainer: _Trainer, problem: Problem, errors: list[float]) -> None:
    """Curves along the run have the epoch, or the slot, on their axis, and the training step in their tag."""
    for epoch, log_error in enumerate(errors, 1):
        writer.add_scalar(f"log10_error_by_epoch/step_{step}", log_error / math.log(10), epoch)
    factors = {name: values.tolist() for name, values in trainer.schedule.factors().items()}
    for name, values in (factors | trainer.draws(problem)).items():
        for slot, value in enumerate(values, 1):
            writer.add_scalar(f"{name}/step_{step}", value, slot)


def train_schedule(
    schedule: Learned,
    problems: Problem | Iterable[Problem],
    *,
    steps: int = 500,
    lr: float = 0.1,
    loss: str = "suboptimality",
    clip: float = 1.0,
    truncate: int | None = None,
    validation: Problem | Iterable[Problem] | None = None,
    every: int = 50,
    checkpoint: str | os.PathLike[str] | None = None,
    tensorboard: Any = None,
    progress: bool = False,
    generator: torch.Generator | None = None,
    backend: str = "auto",
) -> dict[str, list[float]]:
    """Train `schedule` in place by `steps` steps of Adam, each on the next of `problems`, which are gone over anew.

    The loss is the logarithm of a batch's mean of relative gap + residuals after the schedule's epochs. With
    `loss="gap"` they are those of the run's own x and y. With "suboptimality" only x is judged, against the y of a
    five times longer run of `Blockwise()`.

    The learning rate falls from `lr` to 0 along a cosine, and the gradient's norm is cut to `clip`. With `truncate`, a
    loss is taken each `truncate` epochs and its gradient goes back only that far.

    At the start, each `every` steps and at the end, it takes the loss on `validation`, writes curves to `tensorboard`
    (a folder or a SummaryWriter) and saves to the file `checkpoint`, from which the same call resumes. With
    `validation`, the schedule ends with the parameters that did best on it.

    A schedule with `draws` also has the rule of its draws searched, and is kept ahead of `Blockwise()` on the same
    problems with twice the A, so that it stands a shift of the data.

    Returns the "loss" of each step, NaN for one that was skipped, and the "validation" loss of each check.
    """
    if not isinstance(schedule, Learned):
        raise TypeError(f"schedule must be a torch_rpd.schedules.Learned, got {schedule!r}")
    steps, every = check_count("steps", steps), check_count("every", every)
    lr, clip = check_positive("lr", lr), check_positive("clip", clip)
    length = schedule.epochs if truncate is None else check_count("truncate", truncate)
    check_choice("loss", loss, ("suboptimality", "gap"))
    check_generator(generator)
    check_backend(backend)
    stream = _endless(_as_iterable("problems", problems))
    held_out = [] if validation is None else list(_checked("validation", _as_iterable("validation", validation)))
    if validation is not None and not held_out:
        raise ValueError("validation is empty; give at least one Problem, or None")
    trainer = _Trainer(schedule, lr, int(draw_seed(generator, True)), loss, backend)
    if checkpoint is not None and Path(checkpoint).exists():
        trainer.load(Path(checkpoint))
    record, writer = trainer.record, None if tensorboard is None else as_writer("tensorboard", tensorboard)
    done = len(record.loss)

    def check(step: int, problem: Problem) -> None:
        errors = trainer.validate(held_out, schedule.epochs if writer is None else 1) if held_out else None
        if writer is not None:
            if errors is None:
                with torch.no_grad():
                    errors = [error.item() for error in trainer.losses(trainer.task(problem._lower()), 0, 1)]
            else:
                writer.add_scalar("loss/validation", errors[-1], step)
            _write_curves(writer, step, trainer, held_out[0] if held_out else problem, errors)
        if checkpoint is not None:
            trainer.save(Path(checkpoint))

    bar = tqdm(total=steps, initial=min(done, steps), disable=not progress, desc="training", unit="step")
    try:
        # A resumed run passes over the problems that it has seen, and so equals an uninterrupted one.
        for step, problem in enumerate(itertools.islice(stream, done, steps) if done < steps else [], done):
            with full_precision(problem._model()[0].device):
                if not step:
                    check(0, problem)
                trainer.update(problem, lr * (1 + math.cos(math.pi * step / steps)) / 2, clip, length)
                if writer is not None:
                    writer.add_scalar("loss/training", record.loss[-1], step + 1)
                if (step + 1) % every == 0 or step + 1 == steps:
                    check(step + 1, problem)
            bar.set_postfix(error=f"{math.exp(record.loss[-1]):.1e}", refresh=False)
            bar.update()
    finally:
        bar.close()
        if writer is not None and writer is not tensorboard:
            writer.close()
    if held_out:
        schedule.load_state_dict(record.best)
    skipped = sum([math.isnan(value) for value in record.loss])
    if skipped > steps / 10:
        message = f"{skipped} of {steps} training steps were skipped for a gradient that was not finite; "
        warnings.warn(message + "lower lr, or use safe=True, truncate or float64", AccuracyWarning, stacklevel=2)
    return {"loss": record.loss, "validation": record.validation}
