"""Validation of what users pass in. Every error names the argument, what came and what to do."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .tensors import Shape, Value, broadcast, from_numpy, is_readable, to_numpy

_QUICKER_IN_NUMPY = 2**17


class AccuracyWarning(RuntimeWarning):
    """A result, or its gradient, is less accurate than was asked for."""


def as_tensor(name: str, value: Any) -> Tensor:
    """A real, strided tensor; arrays are not copied."""
    if not isinstance(value, Tensor):
        try:
            tensor = from_numpy(np.asarray(value))
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"{name} must be a tensor or a numeric array, got {type(value).__name__} ({error})"
            ) from None
        value = tensor
    if value.is_complex() or value.layout != torch.strided:
        raise TypeError(f"{name} must be real and dense, got {value.dtype} in layout {value.layout}")
    return value


def as_value(name: str, value: Any) -> Value:
    if isinstance(value, (int, float)):
        return float(value)
    return float(value) if isinstance(value, np.number) and np.isrealobj(value) else as_tensor(name, value)


def require(name: str, expected: str, is_wrong: Callable[..., Any], *values: Value) -> None:
    """Raise if `is_wrong(*values)` holds at any entry. Values that cannot be read for free pass unchecked."""
    if torch.compiler.is_compiling() or not all([is_readable(v) for v in values if isinstance(v, Tensor)]):
        return
    arrays = [to_numpy(value) if isinstance(value, Tensor) else value for value in values]
    wrong = is_wrong(*arrays)
    if wrong if isinstance(wrong, bool) else wrong.any():
        index = tuple(int(i) for i in np.argwhere(wrong)[0])
        found = " and ".join(f"{np.broadcast_to(array, np.shape(wrong))[index]:g}" for array in arrays)
        raise ValueError(f"{name} must be {expected}, got {found}" + (f" at index {index}" if index else ""))


def screen(name: str, value: Value, item_dims: int, allowed: float | None = None) -> tuple[Value, Tensor | None]:
    """Check for NaN and infinities other than `allowed`.

    If every batch item has one, raise. If only some do, one bad item must not take the batch down: return the value
    with those entries replaced by 1, and the mask of the items that have one.
    """
    expected = "finite" if allowed is None else f"a number or {allowed}"
    if not isinstance(value, Tensor):
        if not math.isfinite(value) and value != allowed:
            raise ValueError(f"{name} must be {expected}, got {value}")
        return value, None
    if not is_readable(value) or not value.is_floating_point() or _is_surely_finite(value):
        return value, None
    wrong = ~value.isfinite() if allowed is None else ~value.isfinite() & (value != allowed)
    if not wrong.any():
        return value, None
    has_nan = wrong.flatten(-min(item_dims, value.dim())).any(-1) if value.dim() else wrong
    if has_nan.all():
        index = tuple(wrong.nonzero()[0].tolist())
        raise ValueError(
            f"{name} must be {expected}, got {value[index].item()} at index {index}; remove or impute such entries"
        )
    return torch.where(wrong, 1.0, value), has_nan


def _is_surely_finite(value: Tensor) -> bool:
    """A sum takes one pass and no temporary; its overflow only sends the caller to the exact check."""
    if value.numel() <= _QUICKER_IN_NUMPY:
        return bool(np.isfinite(to_numpy(value)).all())
    return math.isfinite(value.detach().sum().item())


def join_batches(shapes: dict[str, Shape]) -> Shape:
    batch: Shape | None = ()
    for shape in shapes.values():
        batch = None if batch is None else broadcast(batch, shape)
    if batch is None:
        listed = ", ".join(f"{name} has {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"batch dimensions do not broadcast: {listed}. Make them equal or 1; a scalar per problem has shape (B, 1)"
        )
    return batch


def check_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


def check_positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value}")
    return float(value)


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
