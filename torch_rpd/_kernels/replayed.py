"""Checkpointing for steps through a user's code, which may use tensors that only autograd can find."""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from .._support.internals import version_of
from .._support.modes import full_precision
from .._support.state import State
from .._support.tensors import largest


def _versions(tensors: list[Tensor]) -> list[int]:
    return [version_of(tensor) for tensor in tensors if not tensor.is_inference()]


def _differs(first: Tensor, second: Tensor) -> bool:
    """By more than a device that adds in no fixed order would explain."""
    beyond_rounding = largest(first - second) > torch.finfo(first.dtype).eps ** 0.5 * largest(first)
    return not first.is_meta and bool(beyond_rounding.any())


def replayed(take_steps: Callable[[State], State], start: State, held: list[Tensor]) -> State:
    """take_steps(start). Autograd keeps the graph but none of its tensors: the backward pass takes the steps again.

    `held` are the tensors that the steps are known to read. torch.utils.checkpoint would import the compiler, and
    would not notice a change in any other.
    """
    watched, indices = [*start, *held], itertools.count()
    versions = _versions(watched)
    saved: dict[int, Tensor] = {}

    def unpack(index: int) -> Tensor:
        if index not in saved:
            tensors: list[Tensor] = []
            hooks: Any = saved_tensors_hooks(lambda tensor: tensors.append(tensor.detach()), lambda tensor: tensor)
            with torch.enable_grad(), full_precision(start.x.device), hooks:
                again = take_steps(start)
            if versions != _versions(watched) or len(tensors) != count or _differs(x, again.x) or _differs(y, again.y):
                raise RuntimeError(
                    "a tensor of the problem or of the start has been modified by an inplace operation, or replaced, "
                    "between forward and backward. Call backward first, or make a new function or operator for each "
                    "call; their methods must not be random"
                )
            saved.update(enumerate(tensors))
        return saved.pop(index)

    with saved_tensors_hooks(lambda _: next(indices), unpack):
        end = take_steps(start)
    x, y, count = end.x.detach(), end.y.detach(), next(indices)
    return end
