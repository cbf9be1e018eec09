"""What a callback is told, and the callback that writes to TensorBoard."""

import dataclasses
import math
import os
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import torch
from torch import Tensor

from .._support.checks import check_count
from .solution import Solution


@dataclasses.dataclass(frozen=True)
class Progress:
    """The state of a run after `step` steps, or `epoch` passes over the rows.

    `solution` is the output that the run would give now. `tau` (..., m) and `eta` (...) are the inverse step sizes of
    the last step, and `balance` (...) is η/p. With adaptive draws, a sweep visits k of the p blocks: `share` (...) is
    then k/p, and `balance` is η/k. Nothing in it carries a gradient.
    """

    step: int
    epoch: float
    solution: Solution
    tau: Tensor
    eta: Tensor
    balance: Tensor
    share: Tensor | None = None


Callback: TypeAlias = Callable[[Progress], Any]


def callback_interval(callback: Any) -> int | None:
    """The steps between calls that the callback asks for by its attribute `every`, if it does."""
    if not callable(callback):
        raise TypeError(f"callback must be callable with one argument, a Progress, got {callback!r}")
    every = getattr(callback, "every", None)
    return None if every is None else check_count("the callback's every", every)


class TensorBoardLogger:
    """A callback that writes the gap, both objectives, the residual and the step sizes, averaged over the batch.

    `log_dir_or_writer` is a folder or a `SummaryWriter`. It logs each `every` steps, or by default each epoch of a
    layer and each check of the solver. Successive runs follow one another on the step axis. `extra` maps further tags
    to functions of the `Progress`. The tags under "by_epoch/" have whole epochs on their axis, so that a layer and the
    solver can be compared. They hold the mean relative gap and error, and the error of the worst item.
    """

    def __init__(
        self,
        log_dir_or_writer: Any,
        every: int | None = None,
        *,
        extra: Mapping[str, Callable[[Progress], Any]] | None = None,
    ) -> None:
        self.every = None if every is None else check_count("every", every)
        self._extra = dict(extra or {})
        self._owns_writer = isinstance(log_dir_or_writer, (str, os.PathLike))
        self._writer = as_writer("log_dir_or_writer", log_dir_or_writer)
        self._origin = self._last_step = self._first_epoch = self._last_epoch = 0

    def __call__(self, progress: Progress) -> None:
        if progress.step <= self._last_step:  # the last run was cut short, or called this through a wrapper
            self._end_run()
        self._last_step = progress.step
        certificate = progress.solution._certificate()
        errors = certificate.error().flatten()
        worst = torch.cat([errors.nan_to_num(math.inf, math.inf), errors.new_zeros(1)]).amax()
        scalars = {
            "rpd/gap": certificate.gap,
            "rpd/relative_gap": certificate.relative_gap,
            "rpd/worst_error": worst,
            "rpd/primal_objective": certificate.objective,
            "rpd/dual_objective": certificate.dual_objective,
            "rpd/residual": certificate.residual(),
            "steps/tau": progress.tau,
            "steps/eta": progress.eta,
            "steps/balance": progress.balance,
            **({} if progress.share is None else {"draws/share": progress.share}),
            **{tag: torch.as_tensor(measure(progress)) for tag, measure in self._extra.items()},
        }
        for tag, value in scalars.items():
            self._writer.add_scalar(tag, value.cpu().double().nanmean().item(), self._origin + progress.step)
        if (epoch := int(progress.epoch)) > self._last_epoch:
            self._last_epoch = epoch
            for tag, value in {"relative_gap": certificate.relative_gap, "error": errors, "worst_error": worst}.items():
                self._writer.add_scalar(
                    f"by_epoch/{tag}", value.cpu().double().nanmean().item(), self._first_epoch + epoch
                )

    def _end_run(self) -> None:
        self._first_epoch, self._last_epoch = self._first_epoch + self._last_epoch, 0
        self._origin, self._last_step = self._origin + self._last_step, 0
        self.flush()

    def flush(self) -> None:
        """Write out what is buffered. A layer and the solver call this at the end of each run."""
        if hasattr(self._writer, "flush"):
            self._writer.flush()

    def close(self) -> None:
        """Flush, and close the writer if this logger opened it."""
        self.flush()
        if self._owns_writer:
            self._writer.close()

    def __enter__(self) -> "TensorBoardLogger":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def as_writer(name: str, given: Any) -> Any:
    if isinstance(given, (str, os.PathLike)):
        from torch.utils.tensorboard import SummaryWriter

        return SummaryWriter(os.fspath(given))
    if not hasattr(given, "add_scalar"):
        raise TypeError(f"{name} must be a folder or a SummaryWriter, got {given!r}")
    return given


def finish(callback: Callback | None) -> None:
    if isinstance(callback, TensorBoardLogger):
        callback._end_run()
