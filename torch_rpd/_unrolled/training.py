"""Training a schedule on a family of problems, without their solutions."""

import itertools
import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._kernels import check_backend
from .._problem.callbacks import as_writer
from .._problem.problem import Problem
from .._support.checks import AccuracyWarning, check_choice, check_count, check_positive
from .._support.modes import full_precision
from .._support.sampling import check_generator, draw_seed
from ..schedules import Learned
from .inputs import as_iterable, checked_batches
from .layer import RPDLayer
from .trainer import Trainer


def _endless(layer: torch.nn.Module, problems: Iterable[Any]) -> Iterator[Any]:
    """Pass after pass. Unlike itertools.cycle it keeps nothing, and lets a DataLoader shuffle anew."""
    while True:
        count = 0
        for batch in checked_batches("problems", layer, problems):
            count += 1
            yield batch
        if not count:
            raise ValueError("problems is empty or ran out; give a list, an endless generator or fewer steps")


def _layer_and_schedule(given: Any, backend: str) -> tuple[torch.nn.Module, Learned]:
    if isinstance(given, Learned):
        return RPDLayer(given.epochs, schedule=given, backend=backend), given
    held = [one for one in given.modules() if isinstance(one, Learned)] if isinstance(given, torch.nn.Module) else []
    if len(held) != 1:
        raise TypeError(
            "schedule must be a torch_rpd.schedules.Learned, or a layer that holds exactly one, such as "
            f"QPLayer(epochs=20, schedule=Learned(20)), got {given!r}"
        )
    return given, held[0]


def _device_of(batch: Any) -> torch.device:
    if isinstance(batch, Problem):
        return batch._model()[0].device
    tensors = [v for v in (batch if isinstance(batch, (tuple, list)) else [batch]) if isinstance(v, Tensor)]
    return tensors[0].device if tensors else torch.device("cpu")


def _write_curves(writer: Any, step: int, trainer: Trainer, batch: Any, errors: list[float]) -> None:
    """Curves along the run have the epoch, or the slot, on their axis, and the training step in their tag.

    Each check also writes them to a run of its own, under tags that all checks share, so that one chart has them all.
    """
    factors = {name: values.tolist() for name, values in trainer.schedule.factors().items()}
    curves = {"log10_error_by_epoch": [error / math.log(10) for error in errors], **factors, **trainer.draws(batch)}
    own = as_writer("tensorboard", Path(writer.get_logdir(), f"step_{step}")) if hasattr(writer, "get_logdir") else None
    for name, values in curves.items():
        for slot, value in enumerate(values, 1):
            writer.add_scalar(f"{name}/step_{step}", value, slot)
            if own is not None:
                own.add_scalar(f"all_checks/{name}", value, slot)
    if own is not None:
        own.close()


def train_schedule(
    schedule: torch.nn.Module,
    problems: Problem | Iterable[Any],
    *,
    steps: int = 500,
    lr: float = 0.1,
    loss: str | Callable[..., Tensor] = "suboptimality",
    clip: float = 1.0,
    truncate: int | None = None,
    validation: Problem | Iterable[Any] | None = None,
    every: int = 50,
    checkpoint: str | os.PathLike[str] | None = None,
    tensorboard: Any = None,
    progress: bool = False,
    generator: torch.Generator | None = None,
    backend: str = "auto",
) -> dict[str, list[float]]:
    """Train `schedule` in place by `steps` steps of Adam, each on the next of `problems`, which are gone over anew.

    `schedule` is a `Learned`, or a layer that holds one. For a ready-made layer, `problems` and `validation` yield
    tuples of its arguments, and the schedule is trained on the very form that the layer solves.

    The loss is the logarithm of a batch's mean of relative gap + residuals after the schedule's epochs. With
    `loss="gap"` they are those of the run's own x and y. With "suboptimality" only x is judged, against the y of a
    five times longer run of `Blockwise()`; with the factored metric, by its relative distance from the x of a five
    times longer run. A callable gets the layer's `Solution`, and the batch too if it needs two arguments, and returns
    a tensor whose mean is minimised.

    The learning rate falls from `lr` to 0 along a cosine, and the gradient's norm is cut to `clip`. With `truncate`, a
    loss is taken each `truncate` epochs and its gradient goes back only that far.

    At the start, each `every` steps and at the end, it takes the loss on `validation`, writes curves to `tensorboard`
    (a folder or a SummaryWriter) and saves to the file `checkpoint`, from which the same call resumes. With
    `validation`, the schedule ends with the parameters that did best on it.

    A schedule with `draws` also has the rule of its draws searched, and is kept ahead of `Blockwise()` on the same
    problems with twice the A, so that it stands a shift of the data.

    Returns the "loss" of each step, NaN for one that was skipped, and the "validation" loss of each check.
    """
    check_backend(backend)
    layer, schedule = _layer_and_schedule(schedule, backend)
    steps, every = check_count("steps", steps), check_count("every", every)
    lr, clip = check_positive("lr", lr), check_positive("clip", clip)
    if not callable(loss):
        check_choice("loss", loss, ("suboptimality", "gap"))
    elif truncate is not None:
        raise ValueError("truncate takes losses on the way, and a callable loss judges only the end; give one")
    check_generator(generator)
    stream = _endless(layer, as_iterable("problems", problems))
    held_out = list(
        checked_batches("validation", layer, as_iterable("validation", validation if validation is not None else []))
    )
    if validation is not None and not held_out:
        raise ValueError("validation is empty; give at least one batch, or None")
    trainer = Trainer(layer, schedule, int(draw_seed(generator, True)), loss, backend)
    length = trainer.epochs if truncate is None else check_count("truncate", truncate)
    if checkpoint is not None and Path(checkpoint).exists():
        trainer.load(Path(checkpoint))
    record, writer = trainer.record, None if tensorboard is None else as_writer("tensorboard", tensorboard)
    done = len(record.loss)

    def check(step: int, batch: Any) -> None:
        errors = trainer.validate(held_out, trainer.epochs if writer is None else 1) if held_out else None
        if writer is not None:
            batch = held_out[0] if held_out else batch
            if errors is not None:
                writer.add_scalar("loss/validation", errors[-1], step)
            if errors is None or callable(loss):
                with torch.no_grad():
                    errors = [error.item() for error in trainer.losses(trainer.task(batch), 0, 1)]
            _write_curves(writer, step, trainer, batch, errors)
        if checkpoint is not None:
            trainer.save(Path(checkpoint))

    bar = tqdm(total=steps, initial=min(done, steps), disable=not progress, desc="training", unit="step")
    try:
        # A resumed run passes over the problems that it has seen, and so equals an uninterrupted one.
        for step, batch in enumerate(itertools.islice(stream, done, steps) if done < steps else [], done):
            with full_precision(_device_of(batch)):
                if not step:
                    trainer.prepare(batch)
                    check(0, batch)
                    trainer.find_level(batch)
                trainer.update(batch, lr * (1 + math.cos(math.pi * step / steps)) / 2, clip, length)
                if writer is not None:
                    writer.add_scalar("loss/training", record.loss[-1], step + 1)
                if (step + 1) % every == 0 or step + 1 == steps:
                    check(step + 1, batch)
            shown = {"loss": record.loss[-1]} if callable(loss) else {"error": math.exp(record.loss[-1])}
            bar.set_postfix({name: f"{value:.1e}" for name, value in shown.items()}, refresh=False)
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
