"""Validation of what users pass in. Every error names the argument, what came and what to do."""

import math
import numbers
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._cpu.finite import is_finite
from .internals import count_dispatch_modes
from .tensors import EPS, Shape, Value, broadcast, from_numpy, is_on_device, is_readable, to_numpy

Result = TypeVar("Result")


class AccuracyWarning(RuntimeWarning):
    """A result, or its gradient, is less accurate than was asked for."""


def as_tensor(name: str, value: Any) -> Tensor:
    """A real, strided tensor; arrays are not copied."""
    if not isinstance(value, Tensor):
        if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
            raise TypeError(f"{name} has masked entries; remove them, or give them a value with .filled()")
        try:
            array = np.asarray(value)
            if array.dtype == object and hasattr(value, "to_numpy"):  # a DataFrame of nullable or of mixed columns
                array = value.to_numpy(np.float64, na_value=np.nan)
            tensor = from_numpy(array)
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


class _DeviceChecks(threading.local):
    """While `doubts` is a list, a check of a device's values only adds a flag to it. If `is_reading`, it reads them."""

    doubts: list[Tensor] | None = None
    is_reading = False


class _Doubted(Exception):
    """Some flag is set, so the checks must be made one by one."""


_device_checks = _DeviceChecks()


def is_checking_devices() -> bool:
    return _device_checks.is_reading or _device_checks.doubts is not None


def can_check(value: Any) -> bool:
    """Whether a tensor's entries are free to read, or the caller is willing to wait for them."""
    return is_readable(value) or (is_on_device(value) and is_checking_devices())


def confirm_checks() -> None:
    """Inside `with_device_checks`, wait once for all the checks so far. Later ones each wait by themselves."""
    doubts, _device_checks.doubts, _device_checks.is_reading = _device_checks.doubts, None, True
    if doubts and torch.stack([doubt.to(doubts[0].device) for doubt in doubts]).any():
        raise _Doubted


def with_device_checks(call: Callable[[], Result]) -> Result:
    """Call with `require` and `screen` applied to accelerators too, and again if `confirm_checks` finds a fault."""
    if torch.compiler.is_compiling() or is_checking_devices():
        return call()
    try:
        _device_checks.doubts = []
        try:
            try:
                return call()
            except (ValueError, RuntimeError):
                confirm_checks()  # a bad value may be the cause
                raise
        except _Doubted:
            pass
        return call()
    finally:
        _device_checks.doubts, _device_checks.is_reading = None, False


def require(name: str, expected: str, is_wrong: Callable[..., Any], *values: Value) -> None:
    """Raise if `is_wrong(*values)` holds at any entry. Values that fail `can_check` pass unchecked."""
    tensors = [value for value in values if isinstance(value, Tensor)]
    if torch.compiler.is_compiling() or not all([can_check(tensor) for tensor in tensors]):
        return
    if tensors and _device_checks.doubts is not None and not any([tensor.is_cpu for tensor in tensors]):
        _device_checks.doubts.append(is_wrong(*values).any())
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
    if is_readable(value) and _is_surely_finite(value):
        return value, None
    expected = "finite" if allowed is None else f"a number or {allowed}"
    if not isinstance(value, Tensor):
        if not math.isfinite(value) and value != allowed:
            raise ValueError(f"{name} must be {expected}, got {value}")
        return value, None
    if not can_check(value) or not value.is_floating_point():
        return value, None
    if not value.is_cpu and _device_checks.doubts is not None:
        if value.numel():
            # The extremes show any NaN or infinity, in one pass with no temporary.
            ends = torch.stack(value.detach().aminmax())
            _device_checks.doubts.append(
                (~ends.isfinite() if allowed is None else (ends != ends) | (ends == -allowed)).any()
            )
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
    if value.dtype in EPS and value.is_contiguous() and not count_dispatch_modes() and (start := value.data_ptr()):
        return is_finite(start, value.numel(), value.itemsize)
    # A sum takes one pass and no temporary; its overflow only sends the caller to the exact check.
    return not value.is_floating_point() or math.isfinite(value.detach().sum().item())


def join_batches(shapes: dict[str, Shape]) -> Shape:
    batch: Shape | None = ()
    for shape in shapes.values():
        if shape and batch is not None:
            batch = broadcast(batch, shape) if batch and batch != shape else shape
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
    if type(value) is not float and (isinstance(value, bool) or not isinstance(value, numbers.Real)):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value}")
    return float(value)


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
