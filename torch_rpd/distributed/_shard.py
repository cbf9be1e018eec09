"""One process's rows, cut into the chunks that it works through between two exchanges."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._formulas.blocks import Blocks
from .._problem.packed import pack_problem
from .._problem.problem import Saddle
from .._torch.slabs import rows_of
from ..functions._terms import Family
from ..operators import Operator
from ..operators._dense import Dense
from ..operators._sparse import Sparse
from ._team import Team

# More rounds an epoch save epochs, but each must bring enough work to hide an exchange: this many entries of A, and
# this many for each number sent. A row costs as much as some entries.
_LEAST_WORK, _LEAST_WORK_ON_GPU, _WORK_PER_NUMBER, _ROW_WORK = 2**20, 2**28, 256, 50
# Beyond this, the exchanges grow much faster than the epochs fall.
_MOST_ROUNDS = 16


class Chunk(NamedTuple):
    """Some whole blocks, their rows, and these as a problem unless there are none."""

    blocks: range
    rows: slice
    saddle: Saddle | None


def _rounds_per_epoch(saddle: Saddle, team: Team) -> int:
    m, n = saddle.A.shape
    can_cut = pack_problem(saddle._replace(h=Family())) is not None
    work = saddle.A._tensors()[0].numel() + _ROW_WORK * m if can_cut else 0
    least = max(_LEAST_WORK if saddle.prototype.is_cpu else _LEAST_WORK_ON_GPU, _WORK_PER_NUMBER * n)
    affordable, is_whole = team.gather(min(work // least, saddle.blocks.number), m and not can_cut).amax(0).tolist()
    return 1 if is_whole else int(min(max(affordable, 1), _MOST_ROUNDS))


def cut_into_chunks(saddle: Saddle, team: Team) -> list[Chunk]:
    """One for each round of an epoch."""
    m, blocks, count = saddle.A.shape[0], saddle.blocks, _rounds_per_epoch(saddle, team)
    if count == 1 or not m:
        return [Chunk(range(blocks.number), slice(0, m), saddle if m else None)] * count
    edges, ends, chunks = blocks.edges(), np.cumsum([number for _, number in blocks.runs]), []
    for index in range(count):
        first, last = index * blocks.number // count, (index + 1) * blocks.number // count
        start, stop = int(edges[first]), int(edges[last])
        runs = [
            (size, int(min(end, last) - max(end - number, first))) for (size, number), end in zip(blocks.runs, ends)
        ]
        own = Blocks(tuple([run for run in runs if run[1] > 0]))
        assert isinstance(saddle.A, (Dense, Sparse))
        A, J = rows_of(saddle.A, slice(start, stop)), saddle.J.narrow(start, stop)
        part = saddle._replace(A=A, J=J, blocks=own) if stop > start else None
        chunks.append(Chunk(range(first, last), slice(start, stop), part))
    return chunks


class JoinedRows(Operator):
    """This process's rows of Ax, and Aᵀy of all processes."""

    def __init__(self, A: Operator, line_norms: tuple[Tensor, Tensor], team: Team) -> None:
        self.A, self.shape, self.line_norms, self.team = A, A.shape, line_norms, team

    def _product(self, v: Tensor, transposed: bool) -> Tensor:
        if not self.shape[0] or (v.is_cpu and not v.any()):
            return v.new_zeros(self.shape[transposed])
        return self.A.adjoint(v) if transposed else self.A.forward(v)

    def forward(self, x: Tensor) -> Tensor:
        return self._product(x, False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.team.add(self._product(y, True))

    def _line_norms(self, prototype: Tensor) -> tuple[Tensor, Tensor]:
        return self.line_norms
