"""The random order of the blocks. It is drawn on the host, from one seed, so that it is the same for every back end."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .modes import plain_tensors


def check_generator(generator: Any) -> None:
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(
            f"generator must be a torch.Generator, such as torch.Generator().manual_seed(0), got {generator!r}"
        )


def draw_seed(generator: torch.Generator | None, is_random: bool) -> Tensor:
    """A scalar on the CPU: from `generator` if given, else from torch's own if `is_random`, else a constant."""
    with plain_tensors():
        return _seed(generator, is_random)


def _seed(generator: torch.Generator | None, is_random: bool) -> Tensor:
    if generator is None:
        return torch.randint(2**62, (), device="cpu") if is_random else torch.zeros((), dtype=torch.int64, device="cpu")
    if generator.device.type != "cuda":
        return torch.randint(2**62, (), generator=generator, device=generator.device).cpu()
    # A CUDA generator's seed and offset live on the host; drawing a number from it would wait for the device.
    offset = generator.get_offset()
    generator.set_offset(offset + 4)
    return torch.tensor(hash((generator.initial_seed(), offset)) % 2**62, device="cpu")


def _order(seed: Tensor, stream: int, blocks: int, count: int, shuffled: bool) -> Tensor:
    random = np.random.default_rng([int(seed), stream])
    if not shuffled:
        return torch.from_numpy(random.integers(blocks, size=count, dtype=np.int32))
    epochs = np.tile(np.arange(blocks, dtype=np.int32), (-(-count // blocks), 1))
    return torch.from_numpy(random.permuted(epochs, axis=1, out=epochs).reshape(-1)[:count])


_order_op = torch.library.custom_op("torch_rpd::order", _order, mutates_args=())


@_order_op.register_fake
def _order_shape(seed: Tensor, stream: int, blocks: int, count: int, shuffled: bool) -> Tensor:
    return seed.new_empty(count, dtype=torch.int32)


def draw_order(seed: Tensor, stream: int, blocks: int, count: int, sampling: str) -> Tensor:
    """`count` block numbers (int32, on the CPU). For one seed and stream, a shorter draw begins a longer one."""
    if torch.compiler.is_compiling():
        return _order_op(seed, stream, blocks, count, sampling == "shuffle")
    with plain_tensors():
        return _order(seed, stream, blocks, count, sampling == "shuffle")
