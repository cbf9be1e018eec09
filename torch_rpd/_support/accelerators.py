"""What an accelerator does differently: it makes the host wait for a value, and its eigensolver has limits."""

import contextlib
import threading
from collections.abc import Iterator

import torch
from torch import Tensor

from .tensors import count_items, is_on_device

# CUDA's batched solver is reported to fail past about 23,000 matrices.
_MOST_MATRICES = 2**14


class _Waits(threading.local):
    are_allowed = False


_waits = _Waits()


@contextlib.contextmanager
def allowing_waits() -> Iterator[None]:
    """For a caller that waits for the device anyway, as a solve to a tolerance does."""
    before, _waits.are_allowed = _waits.are_allowed, True
    try:
        yield
    finally:
        _waits.are_allowed = before


def may_wait_for(tensor: Tensor) -> bool:
    return is_on_device(tensor) and _waits.are_allowed


def symmetric_eigen(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh` of (..., n, n), for any batch on any device. Apple's MPS has none before torch 2.14."""
    if matrices.is_mps:
        values, vectors = torch.linalg.eigh(matrices.cpu())
        return values.to(matrices.device), vectors.to(matrices.device)
    if matrices.is_cpu or count_items(matrices.shape[:-2]) <= _MOST_MATRICES:
        values, vectors = torch.linalg.eigh(matrices)
        return values, vectors
    parts = zip(*[torch.linalg.eigh(part) for part in matrices.flatten(0, -3).split(_MOST_MATRICES)])
    values, vectors = map(torch.cat, parts)
    return values.reshape(matrices.shape[:-1]), vectors.reshape(matrices.shape)
