"""Loops over the columns, written for one vector of lanes and emitted as explicit SIMD code.

A step touches a few dozen to a few hundred numbers. At that size the set-up and the scalar remainder of a loop that
LLVM vectorises by itself cost more than the loop.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

from .routines import Primitive

# A vector of numbers or of truth values, with arithmetic, comparisons, `sqrt` and `zero`.
Lanes: TypeAlias = Any


def where(condition: Lanes, yes: Any, no: Any) -> Lanes:
    return condition.select(yes, no)


def larger(first: Lanes, second: Lanes) -> Lanes:
    return where(second > first, second, first)


def clip(v: Lanes, lower: Lanes, upper: Lanes) -> Lanes:
    return larger(where(upper < v, upper, v), lower)


def vectorised(lanes: int | None = None, sums: int = 0, maxima: int = 0) -> Callable[[Callable], Any]:
    """Turn `body(*arguments)` into `loop(n, *arguments)`, which kernels can call.

    The body runs at compile time. It sees a number as `Lanes`, row k of a padded table as `table[k]`, a plain vector as
    `vector[...]`, and None as None, and computes in the dtype of the first table.
    It returns `sums` + `maxima` values, and the loop returns their sums and their
    maxima (at least 0) over the n columns. The padding takes part, so it must stay 0 in whatever is summed.
    By default the lanes fill a cache line.
    """
    return lambda body: Primitive("vector_loop", body, lanes, sums, maxima)


def across_items(sums: int = 0) -> Callable[[Callable], Any]:
    """Turn `body(*arguments)` into `loop(first, count, *arguments)` over columns, with a batch item in each lane.

    A table is (slots, columns, items), with as many items as fill a cache line. The body sees the current column of its
    row k as `table[k]`, and that of a plain vector, which the items share, as `vector[...]`. The loop returns each
    item's sums over the columns, which a kernel can only pass to other such loops.
    """
    return lambda body: Primitive("item_loop", body, sums)


def body_of(loop: Primitive) -> Callable:
    """For use in the body of another loop."""
    return loop.details[0]
