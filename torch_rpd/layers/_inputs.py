"""The arguments of one call of a layer, checked under the names that its caller knows."""

from typing import Any

import torch
from torch import Tensor

from .._problem.problem import NanItems, Problem
from .._support.checks import as_tensor, as_value, join_batches, require, screen
from .._support.tensors import Shape, Value, upload
from ..functions import Function
from ..operators import Operator
from ..operators._convert import as_operator
from ..operators._sparse import Sparse


def is_sparse(given: Any) -> bool:
    return given.layout != torch.strided if isinstance(given, Tensor) else hasattr(given, "toarray")


class Inputs:
    """Collects each argument's batch shape, and the batch items in which it holds NaN.

    If `leading` is a tensor on an accelerator, arguments from NumPy and SciPy are copied there.
    """

    def __init__(self, leading: Any = None) -> None:
        self._leading = leading if isinstance(leading, Tensor) and not leading.is_cpu else None
        self._batches: dict[str, Shape] = {}
        self._has_nan: NanItems = ()

    def operator(self, name: str, given: Any) -> Operator:
        """Anything that `Problem` takes as A."""
        is_moved = self._leading is not None and not isinstance(given, (Tensor, Operator))
        operator, has_nan = as_operator(name, self.tensor(name, given) if is_moved and not is_sparse(given) else given)
        if is_moved and isinstance(operator, Sparse):
            values = self.tensor(name, operator.values.numpy())
            operator = Sparse(values, operator.indptr, upload(operator.indices, values.device), operator.shape[1])
        self._batches[name] = operator.batch_shape
        self._has_nan += () if has_nan is None else ((name, has_nan),)
        return operator

    def tensor(self, name: str, given: Any) -> Tensor:
        tensor = as_tensor(name, given)
        if self._leading is None or tensor is given:
            return tensor
        return upload(tensor.float() if self._leading.is_mps else tensor, self._leading.device)

    def screened(self, name: str, tensor: Tensor, item_dims: int, allowed: float | None = None) -> Tensor:
        clean, has_nan = screen(name, tensor, item_dims, allowed)
        assert isinstance(clean, Tensor)
        self._batches[name] = tuple(tensor.shape)[:-item_dims]
        self._has_nan += () if has_nan is None else ((name, has_nan),)
        return clean

    def vector(self, name: str, given: Any, size: int, each: str, allowed: float | None = None) -> Tensor:
        """(..., size), finite but for `allowed`."""
        vector = as_tensor(name, given) if self._leading is None else self.tensor(name, given)
        if not (shape := vector.shape) or shape[-1] != size:
            raise ValueError(f"{name} must have shape (..., {size}), one entry for {each}, got {tuple(shape)}")
        return self.screened(name, vector, 1, allowed)

    def weight(self, given: Any, item: Shape, each: str) -> Value:
        """Nonnegative: a number, or a tensor that broadcasts to (..., *item)."""
        weight = as_value("weight", given)
        if isinstance(weight, Tensor):
            if any([found != 1 and found != size for found, size in zip(weight.shape[::-1], item[::-1])]):
                raise ValueError(
                    f"weight must be a number or broadcast to (..., {', '.join(map(str, item))}), one entry for "
                    f"{each}, got shape {tuple(weight.shape)}; one per batch item has shape (B{', 1' * len(item)})"
                )
            weight = self.screened("weight", weight, len(item))
        else:
            screen("weight", weight, 0)
        require("weight", "nonnegative", lambda w: w < 0, weight)
        return weight

    def batch(self) -> Shape:
        """That of all the arguments, if they broadcast."""
        return join_batches(self._batches)

    def problem(self, A: Operator, f: Function, h: Function, classes: int | None = None) -> Problem:
        """The problem, with its items that hold NaN. `classes` is the size of one more batch dimension."""
        if classes is None:
            return Problem._of_checked(A, f, h, self.batch(), self._has_nan)
        has_nan = tuple([(name, mask.unsqueeze(-1)) for name, mask in self._has_nan])
        return Problem._of_checked(A, f, h, (*self.batch(), classes), has_nan)


def checked_pair(start: Any, x_shape: Shape, y_shape: Shape, prototype: Tensor) -> tuple[Tensor | None, Tensor | None]:
    """`start=(x, y)` in the dtype and on the device of `prototype`, for a layer that must restate it.

    The shapes are those of one item.
    """
    if len(start) != 2:
        raise TypeError(f"start must be a Solution or a pair (x, y), in which either may be None, got {start!r}")
    found: list[Tensor | None] = []
    for name, given, shape in (("start's x", start[0], x_shape), ("start's y", start[1], y_shape)):
        v = None if given is None else as_tensor(name, given)
        if v is not None and v.shape[-len(shape) :] != shape:
            raise ValueError(f"{name} must have shape (..., {', '.join(map(str, shape))}), got {tuple(v.shape)}")
        found.append(None if v is None else v.to(prototype))
    return found[0], found[1]


def promoted_dtype(tensors: list[Tensor]) -> torch.dtype:
    dtype = tensors[0].dtype
    for tensor in tensors[1:]:
        dtype = dtype if tensor.dtype == dtype else torch.promote_types(dtype, tensor.dtype)
    return dtype if dtype.is_floating_point else torch.get_default_dtype()
