"""A layer with the batches of its inputs, as training and `error_bound` take them."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch

from .._problem.problem import Problem, Saddle
from ..schedules._base import Schedule
from .layer import RPDLayer


def as_iterable(name: str, given: Any) -> Iterable[Any]:
    """One `Problem`, or one tuple of arguments, stands for a list of it."""
    if isinstance(given, Problem) or (isinstance(given, tuple) and given and hasattr(given[0], "shape")):
        return [given]
    if not isinstance(given, Iterable) and not hasattr(given, "__getitem__"):
        raise TypeError(
            f"{name} must be a Problem or an iterable of them, or for a ready-made layer of tuples of its arguments, "
            f"got {type(given).__name__}"
        )
    return given


def checked_batches(name: str, layer: torch.nn.Module, batches: Iterable[Any]) -> Iterator[Any]:
    is_general, is_ready_made = isinstance(layer, RPDLayer), hasattr(layer, "solution")
    for batch in batches:
        if is_general and not isinstance(batch, Problem):
            raise TypeError(
                f"{name} must yield torch_rpd.Problem objects, got {type(batch).__name__}; for the arguments of a "
                "ready-made layer, pass that layer first"
            )
        if is_ready_made and not isinstance(batch, (tuple, list)):
            raise TypeError(
                f"{name} must yield tuples of {type(layer).__name__}'s arguments, got {type(batch).__name__}"
            )
        yield batch


def result_of(layer: Any, batch: Any, generator: torch.Generator | None = None) -> Any:
    """The `Solution` of one of this package's layers, or whatever another module returns."""
    if isinstance(layer, RPDLayer):
        return layer(batch, generator=generator)
    if hasattr(layer, "solution"):
        return layer.solution(*batch) if generator is None else layer.solution(*batch, generator=generator)
    return layer(*batch) if isinstance(batch, (tuple, list)) else layer(batch)


class _Stated(Exception):
    """It ends a layer's call, once that has stated its problem."""


def problem_of(layer: torch.nn.Module, schedule: Schedule, batch: Any) -> Saddle:
    """The form in which the layer hands this batch to its schedule. It takes no steps."""
    if isinstance(layer, RPDLayer):
        return batch._lower()

    def stop(saddle: Saddle) -> None:
        raise _Stated(saddle)

    schedule._observer = stop
    try:
        with torch.no_grad():
            result_of(layer, batch)
    except _Stated as stated:
        return stated.args[0]
    finally:
        del schedule._observer
    raise ValueError(f"{type(layer).__name__} holds a Learned but did not run it; pass the layer that does")
