"""A built-in term as a list of integers and a list of values, which is what autograd functions and custom ops take."""

from collections.abc import Iterator

from torch import Tensor

from ..._support.tensors import Value
from .base import Dual, GroupTerm, Term
from .combined import Stack, Tilted
from .entropic import LogisticDual, PoissonDual, SoftmaxDual
from .family import Family
from .sets import BallSet, SimplexSet

_CLASSES: list[type[Term]] = [Stack, Dual, Tilted, Family, LogisticDual, PoissonDual, SoftmaxDual, SimplexSet, BallSet]


def flatten_term(term: Term, codes: list[int], values: list[Value]) -> None:
    """Append the term to the two lists."""
    codes.append([index for index, cls in enumerate(_CLASSES) if type(term) is cls][0])
    if isinstance(term, Stack):
        codes.append(len(term.ranges))
        for part, _, stop in term.ranges:
            codes.append(stop)
            flatten_term(part, codes, values)
        return
    codes += [term.group, len(term.parameters)]
    values += term.parameters
    if isinstance(term, (Dual, Tilted)):
        flatten_term(term.inner, codes, values)


def unflatten_term(codes: Iterator[int], values: Iterator[Value], prototype: Tensor) -> Term:
    cls = _CLASSES[next(codes)]
    if cls is Stack:
        ranges: list[tuple[Term, int, int]] = []
        for _ in range(next(codes)):
            stop = next(codes)
            ranges.append((unflatten_term(codes, values, prototype), ranges[-1][2] if ranges else 0, stop))
        return Stack(ranges, prototype)
    group = next(codes)
    arguments: list = [next(values) for _ in range(next(codes))]
    if cls is Dual or cls is Tilted:
        arguments.insert(0, unflatten_term(codes, values, prototype))
    return cls(group, *arguments) if issubclass(cls, GroupTerm) else cls(*arguments)
