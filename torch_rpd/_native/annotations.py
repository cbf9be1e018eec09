"""The types of a kernel's arguments, and the names of a table's rows."""

import dataclasses
from typing import Annotated, Any, ClassVar, NamedTuple, TypeAlias, get_args, get_origin

import numpy as np


class Array(NamedTuple):
    """`dtype` is a NumPy type, a `Record`, or the name of the field of a `Variant` that gives one."""

    dtype: Any
    ndim: int
    is_contiguous: bool = True


Vector: TypeAlias = Annotated[np.ndarray, Array(np.float64, 1)]
Table: TypeAlias = Annotated[np.ndarray, Array(np.float64, 2)]
Tables: TypeAlias = Annotated[np.ndarray, Array(np.float64, 3)]
Strided: TypeAlias = Annotated[np.ndarray, Array(np.float64, 2, False)]
Integers: TypeAlias = Annotated[np.ndarray, Array(np.int64, 1)]
Indices: TypeAlias = Annotated[np.ndarray, Array(np.uint32, 1)]
Pointers: TypeAlias = Annotated[np.ndarray, Array(np.uint64, 1)]


class Record:
    """Its annotations become the NumPy `dtype`. Kernels read and write the fields in place, as attributes."""

    dtype: ClassVar[np.dtype]

    def __init_subclass__(cls) -> None:
        cls.dtype = np.dtype(list(cls.__annotations__.items()), align=True)


class Slots:
    """Its annotations name the rows of a table, in order, after those of its base. `COUNT` is their number."""

    COUNT: ClassVar[int] = 0

    def __init_subclass__(cls) -> None:
        for name in cls.__annotations__:
            if hasattr(cls, name):
                raise TypeError(f"{cls.__name__}.{name} is already a row of its base; give it another name")
            setattr(cls, name, cls.COUNT)
            cls.COUNT += 1


@dataclasses.dataclass(frozen=True, eq=False)
class Variant:
    """Types and functions for which a routine is compiled anew. It gets them as its first argument."""

    name: str


class Fields(NamedTuple):
    """The type of a tuple, which is a named one if it has a `record`."""

    record: Any
    parts: tuple


def type_of(annotation: Any, variant: Variant | None = None) -> Any:
    """One of int, float, bool and None, or an `Array` with a NumPy dtype, the dtype of a `Record`, or `Fields`."""
    if get_origin(annotation) is Annotated:
        dtype, *rest = get_args(annotation)[1]
        return Array(np.dtype(getattr(variant, dtype) if isinstance(dtype, str) else dtype), *rest)
    if get_origin(annotation) is tuple:
        return Fields(None, tuple([type_of(part, variant) for part in get_args(annotation)]))
    if hasattr(annotation, "_fields"):
        return Fields(annotation, tuple([type_of(part, variant) for part in annotation.__annotations__.values()]))
    if annotation in (int, float, bool, None):
        return annotation
    if isinstance(annotation, type) and issubclass(annotation, Record):
        return annotation.dtype
    raise TypeError(f"a routine cannot take {annotation!r}; use a number, a tuple, a Record or an annotated array")
