"""A tabular problem taken apart, so that autograd, torch.func and torch.compile see every tensor of it."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._problem.problem import Saddle
from .._support.blocks import Blocks
from .._support.tensors import Value, like
from ..functions._terms.flat import flatten_term, unflatten_term
from ..operators._dense import Dense
from ..operators._sparse import Sparse

FRAME_SCHEMA = "int[] codes, int[] sizes, int[] runs, Tensor? indptr, Tensor? indices"


class Frame(NamedTuple):
    """All but the values: the codes of h and J, (*batch, m, n), the runs of blocks, and a sparse A's pattern."""

    codes: list[int]
    sizes: list[int]
    runs: list[int]
    indptr: Tensor | None
    indices: Tensor | None

    def saddle(self, values: Sequence[Value]) -> Saddle:
        matrix = values[0]
        assert isinstance(matrix, Tensor)
        prototype = torch.empty(0, dtype=matrix.dtype, device=matrix.device)
        is_dense = self.indptr is None or self.indices is None
        A = Dense(matrix) if is_dense else Sparse(matrix, self.indptr, self.indices, self.sizes[-1])  # type: ignore[arg-type]
        codes, rest = iter(self.codes), iter(values[1:])
        h, J = unflatten_term(codes, rest, prototype), unflatten_term(codes, rest, prototype)
        blocks = Blocks(tuple(zip(self.runs[::2], self.runs[1::2])))
        return Saddle(A, h, J, blocks, tuple(self.sizes[:-2]), prototype, prototype.dtype)


def taken_apart(saddle: Saddle) -> tuple[Frame, list[Value]]:
    """The frame, and the values: A's first, then the parameters of h and of J. A custom op needs them as tensors."""
    A = saddle.A
    codes: list[int] = []
    values: list[Value] = [A._tensors()[0]]
    flatten_term(saddle.h, codes, values)
    flatten_term(saddle.J, codes, values)
    if torch.compiler.is_compiling():
        values = [like(value, saddle.prototype) for value in values]
    pattern = (A.indptr, A.indices) if isinstance(A, Sparse) else (None, None)
    runs = [number for run in saddle.blocks.runs for number in run]
    return Frame(codes, [*saddle.batch, *A.shape], runs, *pattern), values
