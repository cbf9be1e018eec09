"""The built-in terms on the CPU: a module for each, named by `Term.kernel`, with the four functions below.

Each takes some whole groups of `group` entries. Entry k has its parameters in parameters[:, k], in the order of
`Term.parameters`, and its numbers in buffer[:, k]. A parameter of a whole group is read at the group's first entry.
"""

import functools
import importlib
import inspect
from typing import Any, TypeAlias

from ..compiling import Routine, Strided, by_address

# Rows of the buffer. `resolve` may leave in SHARE what `reverse` needs. POINT is where a step begins.
ARGUMENT, STEP, RESULT, ARGUMENT_GRAD, STEP_GRAD, RESULT_GRAD, SHARE, LOGIT, POINT, POINT_GRAD = range(10)
ROWS = 10
Resolved: TypeAlias = tuple[float, float, float]


def resolve(parameters: Strided, buffer: Strided, group: int, is_warm: bool) -> None:
    """RESULT = `Term.resolve(ARGUMENT, STEP)`.

    If `is_warm`, SHARE and LOGIT are as the last call for these entries left them, or NaN, and the result may have an
    error of higher order in its distance from the last. A term with a closed form ignores this.
    """


def reverse(parameters: Strided, parameters_grad: Strided, buffer: Strided, group: int) -> None:
    """After `resolve`: from RESULT_GRAD, write ARGUMENT_GRAD and STEP_GRAD, and add to `parameters_grad`."""


def value(parameters: Strided, buffer: Strided, group: int) -> float:
    """`Term.nearest`: move RESULT to the nearest point of dom g, and return g there."""
    raise NotImplementedError


def conjugate(parameters: Strided, buffer: Strided, group: int) -> float:
    """`Term.nearest_dual`: the same for g*."""
    raise NotImplementedError


def resolve_entry(first: float, second: float, r: float, t: float, share: float, logit: float) -> Resolved:
    """Optional, for a term with no groups and two parameters: a warm `resolve` of one entry, without the buffer.

    Returns RESULT, SHARE and LOGIT. As all of J, the term then takes its steps in half the time.
    """
    raise NotImplementedError


# Machine code lives only as long as its routine.
_COMPILED: list[Routine] = []
call_resolve_entry = by_address(resolve_entry)
_FUNCTIONS = resolve, reverse, value, conjugate
call_resolve, call_reverse, call_value = by_address(resolve), by_address(reverse), by_address(value)


@functools.cache
def _address(kernel: str, template: Any) -> int:
    module = importlib.import_module(f".{kernel}", __name__)
    function = getattr(module, template.__name__, None)
    if function is None and template is resolve_entry:
        return 0
    if function is None or list(function.__annotations__.values()) != list(template.__annotations__.values()):
        raise TypeError(f"{module.__name__} must define {template.__name__}{inspect.signature(template)}")
    _COMPILED.append(Routine(function))
    return _COMPILED[-1].load()


def addresses(kernel: str) -> tuple[int, ...]:
    """Of the four functions of a term, compiled."""
    return tuple([_address(kernel, template) for template in _FUNCTIONS])


def entry_address(kernel: str) -> int:
    """Of its `resolve_entry`, or 0."""
    return _address(kernel, resolve_entry)
