"""One process's rows, cut into the chunks that it works through between two exchanges."""

import math

import numpy as np
import torch
from torch import Tensor

from .. import _kernels
from .._kernels.plain import Steps
from .._problem.problem import Saddle
from .._support.blocks import Blocks
from .._support.state import State
from .._unrolled.stepper import Stepper
from ..functions._terms import Family, Term
from ..operators import Operator
from ..operators._dense import Dense
from ..operators._sparse import Sparse
from ..schedules._balance import default_balance
from ..schedules._blockwise import ConstantPlan, block_steps
from ._team import Team

# More rounds an epoch save epochs, but each must bring enough work to hide an exchange: this many entries of A, and
# this many for each number sent. A row costs as much as some entries.
_LEAST_WORK, _LEAST_WORK_ON_GPU, _WORK_PER_NUMBER, _ROW_WORK = 2**20, 2**28, 256, 50
_MOST_ROUNDS = 64
# A metric costs a pass over A, so it waits until the columns' squared norms differ by this factor.
_WORTH_SCALING = 2.0
# Among many blocks, neighbours are visited together. A jump to another row stalls on memory for longer than a step.
_NEIGHBOURS, _MANY_BLOCKS = 16, 1024


def _rows_of(A: Operator, start: int, stop: int) -> Operator:
    """A view of a matrix's rows."""
    if isinstance(A, Dense):
        return Dense(A.values[start:stop])
    assert isinstance(A, Sparse)
    first, last = int(A.indptr[start]), int(A.indptr[stop])
    return Sparse(A.values[first:last], A.indptr[start : stop + 1] - first, A.indices[first:last], A.shape[1])


def _chunks(saddle: Saddle, count: int) -> list[tuple[slice, Saddle | None]]:
    """`count` ranges of whole blocks, each as a problem, or None if it has no rows."""
    m, blocks = saddle.A.shape[0], saddle.blocks
    if count == 1 or not m:
        return [(slice(0, m), saddle if m else None)] * count
    edges, ends = blocks.edges(), np.cumsum([number for _, number in blocks.runs])
    chunks: list[tuple[slice, Saddle | None]] = []
    for index in range(count):
        first, last = index * blocks.number // count, (index + 1) * blocks.number // count
        start, stop = int(edges[first]), int(edges[last])
        runs = [
            (size, int(min(end, last) - max(end - number, first))) for (size, number), end in zip(blocks.runs, ends)
        ]
        own = Blocks(tuple([run for run in runs if run[1] > 0]))
        A, J = _rows_of(saddle.A, start, stop), saddle.J.narrow(start, stop)
        chunks.append((slice(start, stop), saddle._replace(A=A, J=J, blocks=own) if stop > start else None))
    return chunks


def _rounds_per_epoch(saddle: Saddle, team: Team) -> int:
    m, n = saddle.A.shape
    can_cut = _kernels.is_tabular(saddle._replace(h=Family()))
    work = saddle.A._tensors()[0].numel() + _ROW_WORK * m if can_cut else 0
    least = max(_LEAST_WORK if saddle.prototype.is_cpu else _LEAST_WORK_ON_GPU, _WORK_PER_NUMBER * n)
    affordable, is_whole = team.gather(min(work // least, saddle.blocks.number), m and not can_cut).amax(0).tolist()
    return 1 if is_whole else int(min(max(affordable, 1), _MOST_ROUNDS))


def _squared_line_norms(A: Operator, prototype: Tensor) -> tuple[Tensor, Tensor]:
    if isinstance(A, Dense):
        squares = A.values.square()  # torch's norm over the first dimension is several times slower
        return squares.sum(1), squares.sum(0)
    rows, columns = A._line_norms(prototype)
    return rows.square().expand(A.shape[0]), columns.square().expand(A.shape[1])


def _column_counts(A: Operator, prototype: Tensor) -> Tensor:
    if isinstance(A, Sparse):
        return torch.bincount(A.indices, minlength=A.shape[1]).to(prototype)
    return prototype.new_full((A.shape[1],), A.shape[0])


def _metric(squares: Tensor, counts: Tensor, h: Term) -> Tensor | None:
    """M (n,), with geometric mean 1 and constant within each group of h, or None where 1 will do.

    It is halfway between a column's sum of squares and their mean: by the sum, a rare column would shorten the steps
    of its rows too much.
    """
    squares = squares / counts.clamp(min=1).sqrt()
    if not (squares > 0).any():
        return None
    logs = torch.where(squares > 0, squares.log() - squares[squares > 0].log().mean(), 0.0)
    groups = [logs[start:stop].unflatten(0, (-1, part.group)) for part, start, stop in h.parts(len(logs))]
    logs = torch.cat([group.amax(1, keepdim=True).expand_as(group).flatten() for group in groups])
    return (logs - logs.mean()).exp() if logs.max() - logs.min() > math.log(_WORTH_SCALING) else None


def _scaled(chunk: Saddle, metric: Tensor | None) -> Saddle:
    """With A·M^(−1/2), a copy that only serves to find the steps."""
    if metric is None:
        return chunk
    A, scale = chunk.A, metric.rsqrt().to(chunk.prototype)
    if isinstance(A, Sparse):
        return chunk._replace(A=A.with_values(A.values * scale[A.indices]))
    assert isinstance(A, Dense)
    return chunk._replace(A=Dense(A.values * scale))


class Shard:
    """`metric` M (n,) weighs the columns, and `row_steps` d (m,) are the blocks' squared norms under M⁻¹.

    Both have the dtype of `wide`, in which the iterates are kept. `line_norms` are those of all processes' columns.
    """

    def __init__(self, saddle: Saddle, team: Team, backend: str) -> None:
        (m, n), prototype = saddle.A.shape, saddle.prototype
        self.wide = prototype if prototype.device.type == "mps" else prototype.double()
        self.backend, self.random = backend, np.random.default_rng(team.rank)
        self.chunks = _chunks(saddle, _rounds_per_epoch(saddle, team))
        filled = [(rows, chunk) for rows, chunk in self.chunks if chunk is not None]

        row_squares, column_squares = prototype.new_zeros(m), self.wide.new_zeros(n)
        for rows, chunk in filled:
            row_squares[rows], squares = _squared_line_norms(chunk.A, prototype)
            column_squares += squares
        column_squares, entries = team.add(torch.stack([column_squares, _column_counts(saddle.A, self.wide)]))
        self.line_norms = row_squares.sqrt(), column_squares.sqrt().to(prototype)
        counts = team.gather(m, m > 0, m > 0 and not _kernels.is_matrix(saddle.A)).sum(0).tolist()
        self.all_rows, self.sharers, operators = map(int, counts)
        metric = None if operators else _metric(column_squares, entries, saddle.h)
        self.metric = self.wide.new_ones(n) if metric is None else metric

        self.row_steps, guess = self.wide.new_zeros(m), 0.0
        for rows, chunk in filled:
            chunk = _scaled(chunk, metric)
            self.row_steps[rows] = steps = block_steps(chunk)
            # The balance of a tall problem grows as the root of its rows.
            guess = guess or float(default_balance(chunk, steps)) * math.sqrt(self.all_rows / len(steps))
        mean_log = float(team.gather(m * math.log(guess) if 0 < guess < math.inf else 0.0).sum()) / max(
            self.all_rows, 1
        )
        self.first_balance = math.exp(mean_log)

    def set_balance(self, balance: float) -> None:
        """Each of the K processes with rows gets 1/K of the penalty, which makes their moves safe to add up."""
        share = balance / max(self.sharers, 1)
        self.penalty = share * self.metric
        # With η = q = 0 a step minimises over x exactly. The kernels' padding needs η > 0, so it is only negligible.
        self.table = self.wide.new_tensor([[1 / share, 1e-12 * float(self.penalty.min()), 0.0]])
        h = Family(curvature=self.penalty)
        self.steppers = [chunk and Stepper(chunk._replace(h=h), self.backend) for _, chunk in self.chunks]

    def _order(self, blocks: int) -> Tensor:
        together = _NEIGHBOURS if blocks >= _MANY_BLOCKS else 1
        order = (self.random.permutation(-(-blocks // together))[:, None] * together + np.arange(together)).ravel()
        return torch.from_numpy(order[order < blocks].astype(np.int32))

    def sweep(self, index: int, x_bar: Tensor, y: Tensor) -> Tensor:
        """Update a chunk's part of y in place, and return the change of Aᵀy.

        It is an epoch of RPD on min f(Ax) − <Aᵀy, x> + ½‖x − x̄‖² under the penalty.
        """
        stepper, rows = self.steppers[index], self.chunks[index][0]
        if stepper is None:
            return torch.zeros_like(x_bar)
        x, pull, table, row_steps, own = (
            v.to(stepper.prototype) for v in (x_bar, -self.penalty * x_bar, self.table, self.row_steps[rows], y[rows])
        )
        steps = Steps(self._order(stepper.saddle.blocks.number), row_steps, table, ConstantPlan.steps_per_row, 0, x[:0])
        after = stepper.advance(State(x, x, pull, own, x[:0], x[:0]), steps)
        y[rows] = after.y
        return (after.z - pull).to(self.wide)


class JoinedRows(Operator):
    """This process's rows of Ax, and Aᵀy of all processes. It remembers the last products, which `certify` repeats."""

    def __init__(self, A: Operator, shard: Shard, team: Team) -> None:
        self.A, self.shape, self.line_norms, self.team = A, A.shape, shard.line_norms, team
        self.known: dict[bool, tuple[Tensor, Tensor]] = {}

    def _product(self, v: Tensor, transposed: bool) -> Tensor:
        if not self.shape[0] or not v.any():
            return v.new_zeros(self.shape[transposed])
        known = self.known.get(transposed)
        if known is None or known[0].dtype != v.dtype or not torch.equal(known[0], v):
            known = self.known[transposed] = v.clone(), self.A.adjoint(v) if transposed else self.A.forward(v)
        return known[1]

    def forward(self, x: Tensor) -> Tensor:
        return self._product(x, False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.team.add(self._product(y, True))

    def _line_norms(self, prototype: Tensor) -> tuple[Tensor, Tensor]:
        return self.line_norms
