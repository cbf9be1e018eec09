"""What a formula needs to serve both tensors and, compiled, the numbers of one batch item."""

from typing import Any

import torch

from .tensors import root


def where(condition: Any, yes: Any, no: Any) -> Any:
    return torch.where(condition, yes, no)


def square_root(square: Any) -> Any:
    return root(square)


def larger(first: Any, second: Any) -> Any:
    """NaN if the first is."""
    return where(second > first, second, first)


def ratio(numerator: Any, denominator: Any, otherwise: Any) -> Any:
    """`otherwise` where the denominator is 0, with finite gradients."""
    return where(denominator == 0, otherwise, numerator / where(denominator == 0, 1.0, denominator))
