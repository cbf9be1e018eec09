"""The order of the blocks under adaptive draws, in which each item sweeps over a working set of its own.

A row of `sets` (..., p + 3) holds whole numbers: all p blocks with the moving ones first, the count a of those, the
length k of a sweep, and whether sweeps are reshuffled. A sweep visits the a moving blocks and the next k − a others.
The order follows from these numbers, so the backward pass keeps them and not the order.
"""

import torch
from torch import Tensor

from .._formulas.draws import HASH, STRIDES
from .._support.tensors import upload


def blocks_drawn(sets: Tensor, steps: Tensor) -> Tensor:
    """The block of each item at these steps (S,), which are counted from the choice of the sets: int64, (..., S)."""
    sets, steps = sets.long(), upload(steps, sets.device).long()
    members, moving, length, reshuffled = sets.split([sets.shape[-1] - 3, 1, 1, 1], -1)
    sweep, place = steps // length, steps % length
    shift = sweep * HASH // 2**16
    stride = upload(torch.tensor(STRIDES, device="cpu"), sets.device)[shift % len(STRIDES)]
    place = torch.where(reshuffled > 0, (stride * place + shift) % length, place)
    turn = (sweep * (length - moving) + place - moving) % (members.shape[-1] - moving).clamp(min=1)
    return members.gather(-1, torch.where(place < moving, place, moving + turn))
