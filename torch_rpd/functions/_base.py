"""The base class of all functions, and sums."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._formulas.elementwise import INF
from .._support.checks import as_tensor, as_value, join_batches, require, screen
from .._support.tensors import Shape, Value, broadcast, compute_dtype, is_on_device, like, shape_of, upload
from ._terms import Family, Term, UserTerm, add
from ._terms.smooth import prox_part


class Argument(NamedTuple):
    """A checked argument of a built-in function."""

    name: str
    value: Value
    sets_dtype: bool  # arrays, lists and labels follow the tensors instead
    has_nan: Tensor | None  # the batch items that held NaN
    is_finite: bool = False  # known to allow no infinity


class Function:
    """A closed convex function of the last dimension of a tensor.

    To write your own, subclass this and define `value` and `prox` with torch operations. Set `separable = True` if
    it is a sum over single entries; otherwise, as f, it forms one block.
    """

    separable: bool = False

    def value(self, v: Tensor) -> Tensor:
        """g(v): (..., size) → (...), infinite outside the domain."""
        raise NotImplementedError(f"{type(self).__name__} must define value(v)")

    def prox(self, v: Tensor, step: Any) -> Tensor:
        """argmin g(u) + ‖u − v‖²/(2·step): (..., size) → (..., size). `step` > 0 broadcasts against v."""
        raise NotImplementedError(f"{type(self).__name__} must define prox(v, step)")

    def __call__(self, v: Tensor) -> Tensor:
        return self.value(v)

    def __add__(self, other: Function) -> Function:
        return Sum(self, other) if isinstance(other, Function) else NotImplemented

    def _arguments(self) -> list[Argument]:
        return []

    def _calls_user(self) -> bool:
        """Whether lowering calls code whose dtype and device only the whole problem shows."""
        return False

    def _size(self) -> int | None:
        """The number of entries, if the arguments fix it."""
        return None

    def _batch(self, size: int, prototype: Tensor) -> Shape:
        """The batch shape, after checking that the function fits `size` entries."""
        for method in ("value", "prox"):
            if getattr(type(self), method) is getattr(Function, method):
                raise TypeError(f"{type(self).__name__} lacks {method}(); a Function needs value(v) and prox(v, step)")
        return tuple(self.value(prototype.new_zeros(size)).shape)

    def _lower(self, size: int, prototype: Tensor) -> Term:
        """The function on `size` entries, in the dtype and on the device of `prototype`."""
        return UserTerm(self, size)


class BuiltIn(Function):
    """A function that is defined by its lowered form."""

    separable = True
    # The constructor's arguments if some are on an accelerator, so that a solver can have their values checked.
    _call: tuple[tuple, dict] | None = None

    def __init_subclass__(cls) -> None:
        if (construct := vars(cls).get("__init__")) is None:
            return

        @functools.wraps(construct)
        def noting(self: BuiltIn, *arguments: Any, **named: Any) -> None:
            construct(self, *arguments, **named)
            if any([is_on_device(value) for value in (*arguments, *named.values())]):
                self._call = arguments, named

        cls.__init__ = noting  # type: ignore[method-assign]

    def __init__(self) -> None:
        self._given: list[Argument] = []

    @classmethod
    def _of_checked(cls, **values: Value) -> Self:
        """From all the arguments, in order, if the caller has checked them and the constructor does no more."""
        function = cls.__new__(cls)
        function._given = [Argument(name, value, True, None) for name, value in values.items()]
        return function

    def _take(self, name: str, given: Any, *, allowed: float | None = None, sets_dtype: bool = True) -> Value:
        """Check and keep an argument. Tensors are kept by reference, so that a trained parameter stays current."""
        name = f"{type(self).__name__}'s {name}"
        value = as_value(name, given)
        clean, has_nan = screen(name, value, 1, allowed)
        self._given.append(Argument(name, clean, sets_dtype and isinstance(given, Tensor), has_nan, allowed is None))
        return value

    def _take_nonnegative(self, name: str, given: Any) -> None:
        require(f"{type(self).__name__}'s {name}", "nonnegative", lambda v: v < 0, self._take(name, given))

    def _values(self, prototype: Tensor) -> list[Value]:
        return [_moved(a.value, prototype) if isinstance(a.value, Tensor) else a.value for a in self._given]

    def _arguments(self) -> list[Argument]:
        return self._given

    def _size(self) -> int | None:
        sizes = [size for argument in self._given for size in shape_of(argument.value)[-1:] if size != 1]
        return sizes[0] if sizes else None

    def _lengths(self, size: int) -> list[int]:
        """The last dimension that each argument must have, unless it is 1."""
        return [size] * len(self._given)

    def _batch(self, size: int, prototype: Tensor) -> Shape:
        shapes = {}
        for argument, length in zip(self._given, self._lengths(size)):
            shape = shape_of(argument.value)
            if shape and shape[-1] != length and shape[-1] != 1:
                raise ValueError(
                    f"{argument.name} has shape {shape}, but its last dimension must be {length} or 1 "
                    "(a scalar per problem in a batch has shape (B, 1))"
                )
            shapes[argument.name] = shape[:-1]
        return join_batches(shapes)

    def _prepare(self, v: Any) -> tuple[Term, Tensor, torch.dtype]:
        v = as_tensor("v", v)
        if not v.dim():
            raise ValueError("v must have at least one dimension, got a scalar; use v.reshape(1)")
        dtype = result_dtype(v, self._arguments())
        v = v.to(compute_dtype(dtype))
        batch = join_batches({"v": tuple(v.shape[:-1]), type(self).__name__: self._batch(v.shape[-1], v)})
        v = v.expand(*batch, v.shape[-1])
        for argument in self._arguments():
            if argument.has_nan is not None:
                v = torch.where(argument.has_nan.unsqueeze(-1), torch.nan, v)
        return self._lower(v.shape[-1], v), v, dtype

    def value(self, v: Tensor) -> Tensor:
        term, v, dtype = self._prepare(v)
        return term.value(v).to(dtype)

    def prox(self, v: Tensor, step: Any) -> Tensor:
        term, v, dtype = self._prepare(v)
        step = as_value("step", step)
        _check_step(step, term, v)
        t = 1 / like(step, v).to(v.device, v.dtype)
        return term.resolve(t * v, t).to(dtype)

    def __repr__(self) -> str:
        shown = [f"{a.name.split()[-1]}={shape_of(a.value) or a.value}" for a in self._given]
        return f"{type(self).__name__}({', '.join(shown)})"


def _moved(value: Tensor, prototype: Tensor) -> Tensor:
    value = value if value.dtype == prototype.dtype else value.to(prototype.dtype)
    return value if value.device == prototype.device else upload(value, prototype.device)


def _check_step(step: Value, term: Term, v: Tensor) -> None:
    shape, size = shape_of(step), v.shape[-1]
    if broadcast(shape, v.shape) is None or shape[-1:] not in ((), (1,), (size,)):
        raise ValueError(
            f"step has shape {shape}, which does not broadcast against v's {tuple(v.shape)} "
            "(a scalar per problem in a batch has shape (B, 1))"
        )
    require("step", "positive and finite", lambda s: (s <= 0) | (s == INF) | (s != s), step)
    if isinstance(step, Tensor) and shape[-1:] == (size,):
        for part, start, stop in term.parts(size):
            groups = step[..., start:stop].unflatten(-1, (-1, part.group))
            require("step", "the same within each group", lambda a, b: a != b, groups, groups[..., :1])


def result_dtype(leading: Tensor, arguments: list[Argument]) -> torch.dtype:
    """The promotion of the floating tensors, as in torch; failing those, of the arrays; else the default."""
    floating = [a for a in arguments if isinstance(a.value, Tensor) and a.value.is_floating_point()]
    deciding = [a for a in floating if a.sets_dtype and shape_of(a.value)]
    dtype = leading.dtype
    for argument in deciding if deciding or leading.is_floating_point() else floating:
        assert isinstance(argument.value, Tensor)
        dtype = torch.promote_types(dtype, argument.value.dtype)
    return dtype if dtype.is_floating_point else torch.get_default_dtype()


def check_function(name: str, function: Any) -> None:
    if not isinstance(function, Function):
        raise TypeError(
            f"{name} must be an instance of torch_rpd.functions.Function, such as L1(), got {function!r}; "
            "for your own, subclass it with value(v) and prox(v, step)"
        )


class Composite(BuiltIn):
    """A function made of others, which by default all act on the same entries."""

    def __init__(self, functions: list[Function]) -> None:
        super().__init__()
        self._functions = functions
        self.separable = all(function.separable for function in functions)

    def _arguments(self) -> list[Argument]:
        return [argument for function in self._functions for argument in function._arguments()]

    def _size(self) -> int | None:
        sizes = [size for size in [function._size() for function in self._functions] if size is not None]
        return sizes[0] if sizes else None

    def _calls_user(self) -> bool:
        return any([function._calls_user() for function in self._functions])

    def _sizes(self, size: int) -> list[int]:
        return [size] * len(self._functions)

    def _batch(self, size: int, prototype: Tensor) -> Shape:
        parts = enumerate(zip(self._functions, self._sizes(size)))
        return join_batches({f"part {i} ({type(g).__name__})": g._batch(length, prototype) for i, (g, length) in parts})

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self._functions))})"


class Sum(Composite):
    """first + second, where the prox stays exact."""

    def __init__(self, first: Function, second: Function) -> None:
        super().__init__([first, second])
        # Refuse a bad sum where it is written; if its size is still open, the Problem does.
        size = self._size()
        if not torch.compiler.is_compiling() and (size is not None or self.separable) and not self._calls_user():
            tensors = [a.value for a in self._arguments() if isinstance(a.value, Tensor)]
            # In the arguments' own dtype nothing is copied, so a kink that both share is recognised.
            dtype = result_dtype(torch.empty(0, dtype=torch.int64), self._arguments())
            prototype = torch.empty(0, dtype=compute_dtype(dtype), device=tensors[0].device if tensors else None)
            if size is not None and first._arguments() and second._arguments():
                self._batch(size, prototype)
            with torch.no_grad():
                self._lower(1 if size is None else size, prototype)

    def _lower(self, size: int, prototype: Tensor) -> Term:
        first, second = self._functions
        term = add(first._lower(size, prototype), second._lower(size, prototype))
        if term is None:
            raise ValueError(
                f"{first!r} + {second!r} has no exact prox. Keep one of them as h, and for the other add rows: "
                "stack an identity matrix under A and join the functions with Concat"
            )
        for part, _, _ in prox_part(term).parts(size):
            if isinstance(part, Family):
                require("the bounds of a sum", "in order (lower ≤ upper)", lambda a, b: a > b, *part.domain())
        return term
