"""Conjugates, and different functions on ranges of entries."""

from collections.abc import Sequence

from torch import Tensor

from .._support.checks import check_count
from ._base import Composite, Function, check_function
from ._terms import Stack, Term


class Conjugate(Composite):
    """g*(v) = sup <v, u> − g(u). `f=Conjugate(J)` states the saddle problem min h(x) + max <Ax, y> − J(y)."""

    def __init__(self, g: Function) -> None:
        check_function("Conjugate's g", g)
        super().__init__([g])

    def _lower(self, size: int, prototype: Tensor) -> Term:
        return self._functions[0]._lower(size, prototype).conjugate()


class Concat(Composite):
    """Σ functions[k](v_k), where v is cut into consecutive ranges v_k of lengths `sizes`.

    A size left as None is read from the function's tensors; one that has none takes the remaining entries.
    """

    def __init__(self, functions: Sequence[Function], sizes: Sequence[int | None] | None = None) -> None:
        if not isinstance(functions, (list, tuple)) or not functions:
            raise TypeError(f"Concat's functions must be a non-empty list, as in Concat([f, g]), got {functions!r}")
        for function in functions:
            check_function("each of Concat's functions", function)
        super().__init__(list(functions))
        if sizes is not None and (not isinstance(sizes, (list, tuple)) or len(sizes) != len(functions)):
            raise ValueError(f"Concat's sizes must list one length for each of {len(functions)} functions, got {sizes}")
        self._known = [
            function._size() if size is None else check_count("each of Concat's sizes", size, least=0)
            for function, size in zip(functions, sizes or [None] * len(functions))
        ]
        if sum(size is None for size in self._known) > 1:
            raise ValueError(f"Concat cannot tell how long its parts are (found {self._known}); give sizes=[...]")
        self.separable = False  # its parts differ, so it cannot be lowered before its size is known

    def _size(self) -> int | None:
        known = [size for size in self._known if size is not None]
        return sum(known) if len(known) == len(self._known) else None

    def _sizes(self, size: int) -> list[int]:
        rest = size - sum(length or 0 for length in self._known)
        if rest < 0 or (rest and self._size() is not None):
            raise ValueError(f"Concat's sizes {self._known} must add up to {size}, the length of its argument")
        return [rest if length is None else length for length in self._known]

    def _lower(self, size: int, prototype: Tensor) -> Term:
        sizes = self._sizes(size)
        return Stack.joining(
            [g._lower(length, prototype) for g, length in zip(self._functions, sizes)], sizes, prototype
        )
