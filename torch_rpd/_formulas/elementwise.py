"""What a formula needs to serve both tensors and, compiled, the numbers of one batch item."""

import math
from typing import Any

import numpy as np

from .._native.routines import compiled_as, inlined

INF = math.inf


@inlined
def _either(condition: Any, yes: Any, no: Any) -> Any:
    return yes if condition else no


@compiled_as(_either)
def where(condition: Any, yes: Any, no: Any) -> Any:
    import torch  # not at the top, since the build has none

    return torch.where(condition, yes, no)


@compiled_as(np.sqrt)
def square_root(square: Any) -> Any:
    """With the gradient 0 at 0."""
    zero = square == 0
    return where(zero, 0.0, where(zero, 1.0, square).sqrt())


@compiled_as(math.exp)
def exp(v: Any) -> Any:
    return v.exp()


@compiled_as(math.log)
def log(v: Any) -> Any:
    return v.log()


def larger(first: Any, second: Any) -> Any:
    """NaN if the first is."""
    return where(second > first, second, first)


def ratio(numerator: Any, denominator: Any, otherwise: Any) -> Any:
    """`otherwise` where the denominator is 0, with finite gradients."""
    return where(denominator == 0, otherwise, numerator / where(denominator == 0, 1.0, denominator))
