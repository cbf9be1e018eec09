"""Checkpointing for a user's code, which may use tensors that only autograd can find."""

import weakref
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from .internals import version_of
from .modes import full_precision
from .tensors import largest

Result = TypeVar("Result")


def _versions(tensors: list[Tensor]) -> list[int]:
    return [version_of(tensor) for tensor in tensors if not tensor.is_inference()]


def _differs(first: Tensor, second: Tensor) -> bool:
    """By more than a device that adds in no fixed order would explain."""
    beyond_rounding = largest(first - second) > torch.finfo(first.dtype).eps ** 0.5 * largest(first)
    return not first.is_meta and bool(beyond_rounding.any())


def _recording_on(tape: list[Tensor], unpack: Callable[[int], Tensor]) -> saved_tensors_hooks:
    def pack(tensor: Tensor) -> int:
        tape.append(tensor.detach())
        return len(tape) - 1

    return saved_tensors_hooks(pack, unpack)


def _released(tape: list[Tensor]) -> int:
    """Empty the tape. Returns the bytes that this frees, which leaves out what is held elsewhere, such as A."""
    storages = {v.untyped_storage() for v in tape if type(v) is Tensor and v.layout == torch.strided}
    sizes = [(weakref.ref(storage), storage.nbytes()) for storage in storages]
    tape.clear()
    storages.clear()
    return sum([size for storage, size in sizes if storage() is None])


def replayed(
    compute: Callable[[], Result],
    again: Callable[[], Result],
    compared: Callable[[Result], list[Tensor]],
    held: list[Tensor],
    cure: str,
) -> tuple[Result, int]:
    """compute(), and the bytes that are saved by not keeping its tensors. Backward calls `again` for them.

    That is an error if the `compared` parts of the result differ, or if a tensor that is known to be `held` has been
    changed. torch.utils.checkpoint would import the compiler, and would not notice a change in any other.
    """
    versions, saved, first, count = _versions(held), dict[int, Tensor](), list[Tensor](), 0

    def unpack(index: int) -> Tensor:
        if not count:
            return first[index]  # the code is taking a gradient of its own
        if index not in saved:
            tape: list[Tensor] = []
            with torch.enable_grad(), full_precision(ends[0].device), _recording_on(tape, tape.__getitem__):
                found = compared(again())
            if versions != _versions(held) or len(tape) != count or any(map(_differs, ends, found)):
                raise RuntimeError(cure)
            saved.update(enumerate(tape))
            tape.clear()
        return saved.pop(index)

    with _recording_on(first, unpack):
        result = compute()
    ends, count = [v.detach() for v in compared(result)], len(first)
    return result, _released(first)
