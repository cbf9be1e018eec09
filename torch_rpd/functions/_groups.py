"""The arguments of functions that couple consecutive groups of entries."""

from torch import Tensor

from .._support.checks import check_count
from .._support.tensors import Value, shape_of
from ._base import BuiltIn


def per_entry(value: Value, group: int) -> Value:
    """(..., groups) → (..., groups·group)."""
    is_vector = shape_of(value)[-1:] not in ((), (1,))
    return value.repeat_interleave(group, -1) if isinstance(value, Tensor) and is_vector else value


class Grouped(BuiltIn):
    """The first argument has one value per group, any other one per entry."""

    separable = False

    def __init__(self, group_size: int | None) -> None:
        super().__init__()
        self._group_size = None if group_size is None else check_count("group_size", group_size)

    def _group(self, size: int) -> int:
        group = self._group_size or max(size, 1)
        if size % group:
            raise ValueError(
                f"{type(self).__name__}'s group_size {group} must divide the {size} entries; "
                "join groups of different sizes with Concat"
            )
        return group

    def _size(self) -> int | None:
        factors = [self._group_size] + [1] * len(self._given)
        for argument, factor in zip(self._given, factors):
            if factor and shape_of(argument.value)[-1:] not in ((), (1,)):
                return shape_of(argument.value)[-1] * factor
        return None

    def _lengths(self, size: int) -> list[int]:
        return [size // self._group(size)] + [size] * (len(self._given) - 1)
