"""A vmap rule for operations that cannot see batched tensors."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def loop_over_vmap(apply: Callable[..., tuple], size: int, in_dims: tuple, arguments: tuple) -> tuple[tuple, tuple]:
    """The outputs and their vmapped dimensions, from one call for each index."""

    def at(index: int) -> list[Any]:
        return [
            argument.select(dim, index) if isinstance(argument, Tensor) and dim is not None else argument
            for argument, dim in zip(arguments, in_dims)
        ]

    results = zip(*[apply(*at(index)) for index in range(size)])
    outputs = tuple(None if parts[0] is None else torch.stack(parts) for parts in results)
    return outputs, tuple(None if output is None else 0 for output in outputs)
