"""Small tensor helpers that every level uses."""

import types
from collections.abc import Sequence
from typing import Any, TypeAlias, TypeGuard

import numpy as np
import torch
from torch import Tensor

from .._formulas.elementwise import INF, square_root
from .internals import FakeTensor, count_dispatch_modes, has_active_transforms

# Python numbers stay numbers as long as they can: what is known without reading a tensor costs no synchronisation.
Value: TypeAlias = Tensor | float
Shape: TypeAlias = tuple[int, ...]
# x and y, if they are given.
Start: TypeAlias = tuple[Tensor, Tensor] | None

PLAIN_TYPES = Tensor, torch.nn.Parameter
EPS = {dtype: torch.finfo(dtype).eps for dtype in (torch.float32, torch.float64)}


def is_number(value: Value, number: float) -> bool:
    """Whether `value` is known to be `number` without reading a tensor."""
    return (type(value) is float or not isinstance(value, Tensor)) and value == number


def is_same(first: Value, second: Value) -> bool:
    """Whether two values are known to be equal without reading a tensor."""
    return first is second if isinstance(first, Tensor) else is_number(second, first)


def is_readable(value: Any) -> TypeGuard[Tensor]:
    """Whether the entries can be looked at for free: not on an accelerator, traced, faked or under torch.func."""
    return (
        not torch.compiler.is_compiling()
        and type(value) in PLAIN_TYPES
        and value.is_cpu
        and not has_active_transforms()
    )


def is_on_device(value: Any) -> TypeGuard[Tensor]:
    """Whether the entries can be looked at, at the price of a wait for an accelerator."""
    return (
        isinstance(value, Tensor)
        and not torch.compiler.is_compiling()
        and value.device.type not in ("cpu", "meta")
        and not has_active_transforms()
        and not isinstance(value, FakeTensor)
    )


def widest_dtype(prototype: Tensor) -> torch.dtype:
    """Apple's MPS has no float64."""
    return torch.float32 if prototype.is_mps else torch.float64


def like(value: Value, prototype: Tensor) -> Tensor:
    """`value` as a tensor; a number takes the dtype and device of `prototype`."""
    return value if isinstance(value, Tensor) else torch.full((), value, dtype=prototype.dtype, device=prototype.device)


def as_dtype(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """`Tensor.to` takes longer to find that there is nothing to do."""
    return tensor if tensor.dtype == dtype else tensor.to(dtype)


def to_float64(value: Value, dtype: torch.dtype) -> Value:
    """A number is first rounded as tensors of `dtype` are. It stays a number, which spares operations later."""
    if isinstance(value, Tensor):
        return value.double()
    if dtype == torch.float64:
        return value
    with np.errstate(over="ignore"):
        return float(np.float32(value))


def shape_of(value: Value) -> Shape:
    return tuple(value.shape) if isinstance(value, Tensor) else ()


def from_numpy(array: np.ndarray) -> Tensor:
    """A tensor on the array's memory where torch can address it, read-only memory included."""
    if not array.dtype.isnative or any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    if array.flags.writeable:
        return torch.from_numpy(array)
    # torch would warn that it could write to the array. This package never does, and filters are not thread-safe.
    interface = {**array.__array_interface__, "data": (array.ctypes.data, False)}
    return torch.from_numpy(np.asarray(types.SimpleNamespace(__array_interface__=interface, owner=array)))


def upload(tensor: Tensor, device: torch.device) -> Tensor:
    """A host tensor on `device`. From pinned memory, the copy does not make the host wait for the device."""
    if device.type == "cuda" and is_readable(tensor) and not count_dispatch_modes():
        tensor = tensor.pin_memory()
    return tensor.to(device, non_blocking=device.type not in ("cpu", "mps"))


def download(values: Sequence[Any]) -> list[Any]:
    """The tensors among `values` on the host, after one wait for the device. Integers must be exact in the floats."""
    away = [value.detach() for value in values if isinstance(value, Tensor) and not value.is_cpu]
    if not away:
        return list(values)
    parts = torch.cat([v.reshape(-1) for v in away]).cpu().split([v.numel() for v in away])
    found = (part.to(v.dtype).reshape(v.shape) for part, v in zip(parts, away))
    return [next(found) if isinstance(value, Tensor) and not value.is_cpu else value for value in values]


def to_numpy(tensor: Tensor) -> np.ndarray:
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)


def broadcast(first: Sequence[int], second: Sequence[int]) -> Shape | None:
    """The broadcast of two shapes, or None. torch.broadcast_shapes would import SymPy, which takes a second."""
    if len(first) < len(second):
        first, second = second, first
    shape = list(first)
    for axis in range(-len(second), 0):
        if shape[axis] == 1:
            shape[axis] = second[axis]
        elif second[axis] != 1 and second[axis] != shape[axis]:
            return None
    return tuple(shape)


def count_items(shape: Sequence[int]) -> int:
    count = 1
    for size in shape:
        count *= size
    return count


def flatten_batch(tensor: Tensor, batch: Shape, item_dims: int) -> Tensor:
    """One leading dimension: of size 1 if the whole batch shares the tensor, else of the batch's size."""
    item = tensor.shape[tensor.dim() - item_dims :]
    if count_items(tensor.shape[: tensor.dim() - item_dims]) == 1:
        return tensor.reshape(1, *item)
    return tensor.expand(*batch, *item).reshape(count_items(batch), *item)


def clip(v: Tensor, lower: Value, upper: Value) -> Tensor:
    """Clamp. A tie counts as pinned and the gradient goes to the bound alone, as in the kernels."""
    below = None if is_number(lower, -INF) else v <= lower
    if not is_number(upper, INF):
        v = torch.where(v >= upper, upper, v)
    return v if below is None else torch.where(below, lower, v)


def divide(numerator: Value, denominator: Tensor, otherwise: Value = 0.0) -> Tensor:
    """numerator / denominator, and `otherwise` where the denominator is 0, with finite gradients."""
    zero = denominator == 0
    return torch.where(zero, otherwise, numerator / torch.where(zero, 1.0, denominator))


def norm(v: Tensor) -> Tensor:
    """The Euclidean norm over the last dimension, twice differentiable without NaN at 0."""
    return square_root((v * v).sum(-1))


def plain_norm(v: Tensor) -> Tensor:
    """`norm` in one operation, where no derivative is taken."""
    return torch.linalg.vector_norm(v, dim=-1)


def largest(v: Tensor) -> Tensor:
    """The largest magnitude over the last dimension; 0 if it is empty."""
    return v.abs().amax(-1) if v.shape[-1] else v.sum(-1)


def nonzero(value: Value) -> Value:
    """`value` with zeros raised to a negligible positive number.

    A weight of 0 makes the conjugate's curvature infinite. The stand-in keeps the arithmetic finite and, unlike a
    mask, leaves the right one-sided derivative with respect to the weight.
    """
    if isinstance(value, Tensor):
        return value + (value == 0).to(value.dtype) * torch.finfo(value.dtype).tiny ** 0.4
    return value or 1e-30


def compute_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.float64 if dtype == torch.float64 else torch.float32


def total(value: Value, size: int) -> Value:
    """The sum over `size` entries of a value that broadcasts against them: (..., 1), or a number."""
    if not isinstance(value, Tensor):
        return value * size if size else 0.0
    return value.expand(*value.shape[:-1], size).sum(-1, keepdim=True)


def as_array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))


def as_pattern(indptr: Tensor | None, indices: Tensor | None) -> tuple[np.ndarray, np.ndarray] | None:
    if indptr is None or indices is None:
        return None
    return as_array(indptr).view(np.uint64), as_array(indices).view(np.uint32)


def as_rows(*vectors: Tensor) -> list[np.ndarray]:
    """Each (..., size) as an array (items, size)."""
    return [to_numpy(v).reshape(count_items(v.shape[:-1]), v.shape[-1]) for v in vectors]


def by_item(vector: Tensor, batch: Shape) -> np.ndarray:
    """(..., size) as (items or 1, size)."""
    array = np.atleast_1d(to_numpy(vector))
    if count_items(array.shape[:-1]) == 1:
        return array.reshape(1, array.shape[-1])
    return np.broadcast_to(array, (*batch, array.shape[-1])).reshape(count_items(batch), array.shape[-1])


def as_batch(array: np.ndarray, batch: Shape, prototype: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """The reverse of `by_item`."""
    shaped = np.ascontiguousarray(array[0] if len(array) == 1 else array.reshape(*batch, array.shape[-1]))
    return upload(torch.from_numpy(shaped).to(dtype or prototype.dtype), prototype.device)


def of_items(value: Any, index: Tensor, item_dims: int) -> Any:
    """Some items of a value with one batch dimension; or the value itself, if they share it."""
    return value.index_select(0, index) if isinstance(value, Tensor) and value.dim() > item_dims else value
