"""The built-in terms on the CPU: a module for each, named by `Term.kernel`, with the four functions below.

Each takes some whole groups of `group` entries. Entry k has its parameters in parameters[:, k], in the order of
`Term.parameters`, and its numbers in buffer[:, k]. A parameter of a whole group is read at the group's first entry.
"""

import functools
import importlib
import inspect
import pkgutil
from typing import TypeAlias

from ..._native.annotations import Slots, Strided
from ..._native.routines import by_cell, routine


class Buffer(Slots):
    # Of `resolve`, and their gradients.
    ARGUMENT: int
    STEP: int
    RESULT: int
    ARGUMENT_GRAD: int
    STEP_GRAD: int
    RESULT_GRAD: int
    # What `resolve` leaves for `reverse` and for its next call, such as a root or eigenvectors. Each term says what.
    SAVED: int
    ALSO_SAVED: int
    GIVEN: int  # the argument of `conjugate`, while RESULT changes
    # Of `Term.step`, and their gradients.
    POINT: int
    GRADIENT: int
    INVERSE_STEP: int
    NEXT: int
    POINT_GRAD: int
    GRADIENT_GRAD: int
    INVERSE_STEP_GRAD: int
    NEXT_GRAD: int


Resolved: TypeAlias = tuple[float, float, float]


def resolve(parameters: Strided, buffer: Strided, group: int, is_warm: bool) -> None:
    """RESULT = `Term.resolve(ARGUMENT, STEP)`.

    If `is_warm`, SAVED and ALSO_SAVED are as the last call for these entries left them, or NaN, and the result may
    have an error of higher order in its distance from the last. A term with a closed form ignores this.
    """


def reverse(parameters: Strided, parameters_grad: Strided, buffer: Strided, group: int) -> None:
    """After `resolve`: from RESULT_GRAD, write ARGUMENT_GRAD and STEP_GRAD, and add to `parameters_grad`."""


def value(parameters: Strided, buffer: Strided, group: int) -> float:
    """`Term.nearest`: move RESULT to the nearest point of dom g, and return g there."""
    raise NotImplementedError


def conjugate(parameters: Strided, buffer: Strided, group: int) -> float:
    """`Term.nearest_dual`: the same for g*."""
    raise NotImplementedError


def resolve_entry(first: float, second: float, r: float, t: float, saved: float, also_saved: float) -> Resolved:
    """Optional, for a term with no groups and two parameters: a warm `resolve` of one entry, without the buffer.

    Returns RESULT, SAVED and ALSO_SAVED. As all of J, the term then takes its steps in half the time.
    """
    raise NotImplementedError


call_resolve, call_reverse, call_value = by_cell(resolve), by_cell(reverse), by_cell(value)
call_resolve_entry = by_cell(resolve_entry)


@functools.cache
def cells_of(kernel: str) -> tuple[int, ...]:
    """Of a term's four functions, and that of its `resolve_entry` or 0."""
    module, cells = importlib.import_module(f".{kernel}", __name__), list[int]()
    for template in (resolve, reverse, value, conjugate, resolve_entry):
        function = getattr(module, template.__name__, None)
        if function is None and template is resolve_entry:
            return (*cells, 0)
        if function is None or list(function.__annotations__.values()) != list(template.__annotations__.values()):
            raise TypeError(f"{module.__name__} must define {template.__name__}{inspect.signature(template)}")
        cells.append(routine(function).cell)
    return tuple(cells)


def declare_all() -> None:
    """For the build. A call imports only the terms that it has."""
    for found in pkgutil.iter_modules(__path__):
        if hasattr(importlib.import_module(f".{found.name}", __name__), "resolve"):
            cells_of(found.name)
