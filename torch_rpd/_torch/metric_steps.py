"""Algorithm 2 with all rows in one block, and the Gram matrix as the metric of the x-step.

h moves into rows of the identity, whose dual variable is v. With weights W for the rows and D for the columns, and
M ⪰ AᵀWA + D, a step at the balance w is

    x⁺ = x − M⁻¹(Aᵀy + v)/w,   x̄ = 2x⁺ − x,   y⁺ = prox of wW·J at y + wW·Ax̄,   v⁺ = prox of wD·h* at v + wD·x̄,

over-relaxed. With an exact M that is ADMM. At each check the weights move towards the curvatures of f and h.
Each is thus the balance of its own row or column, and takes the place of restarts and of changes to w.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._formulas.blocks import Blocks
from .._formulas.elementwise import INF
from .._formulas.status import RUNNING
from .._problem.measure import AT_HAND, Point, Reductions
from .._problem.packed import pack_problem
from .._problem.problem import Saddle
from .._problem.setup import Setup
from .._rules.survey import Scaling
from .._support.tensors import Value, as_batch, count_items, download, upload
from ..functions._terms import Term
from ..functions._terms.packed import pack
from ..operators._dense import Dense
from ..operators._sparse import Sparse
from .block_steps import LAUNCH_COST
from .factored import by_group
from .iteration import Iterate, per_item, pinned_rows
from .jacobian import resolve
from .metric import Metrics, has_metric
from .slabs import Matrix, count_entries, gathered

# Fewer rows make small blocks, which need no metric. So does a batch of matrices with fewer entries than the second.
_FEWEST_ROWS, _FEWEST_BATCHED_ENTRIES = 128, 2**16
_RELAXATION = 1.6
# An entry's curvature is taken over this many times the typical movement of the last round.
_WINDOW = 2.0
# A weight changes by this factor at most. After so many changes that falls towards 1, fast enough for it to settle.
_MOST_CHANGE, _FREE_CHANGES = 10.0, 40
# A smaller share of a movement counts as none.
_TINY = 1e-6
# Along a null space of A only D holds x back. So a column's weight is not lowered below this share of |v/x|, nor in a
# wide matrix below the second share of its first value.
_LEAST_SECANT, _LEAST_IF_WIDE = 0.02, 1e-3
# The working set is a copy of its rows, so it is used only from this share down.
_MOST_SHARE = 1 / 3
# The rows outside it count this much of their weight. All of it would slow x in the directions that they leave free.
_OUTSIDE_SHARE = 0.1


def suits_a_metric(saddle: Saddle, backend: str, rows: Reductions) -> bool:
    """Whether the problem is a fit with large blocks, and a metric for it is affordable. Triton's kernels have none."""
    A, (m, n), items = saddle.A, saddle.A.shape, count_items(saddle.batch)
    entries = count_entries(A) if isinstance(A, (Dense, Sparse)) else 0
    obstacles, entries = rows.totals(pack_problem(saddle) is None or backend == "triton", entries)
    if obstacles or rows.count(m) < _FEWEST_ROWS or (items > 1 and entries < _FEWEST_BATCHED_ENTRIES):
        return False
    if not has_metric(rows.count(m), n, entries, items, rows is not AT_HAND, A._tensors()[0].is_cpu):
        return False
    # Constraints stay with the block steps, whose balance and mean show that a problem is infeasible.
    bounds = download([torch.as_tensor(bound).isfinite().any() for bound in saddle.J.dual_domain()])
    return not rows.totals(bool(m and any(bounds)))[0]


class _WorkingSet(NamedTuple):
    """`rows` is None if it has them all. `outside` stands in for the others' part of the Gram matrix, as a diagonal."""

    A: Matrix
    J: Term
    rows: Tensor | None = None
    outside: Value = 0.0

    def part_of(self, v: Tensor) -> Tensor:
        return v if self.rows is None else v.index_select(-1, self.rows)


def _odds(term: Term, r: Tensor, t: Tensor, typical: Tensor, moves: tuple[Tensor, Tensor]) -> Tensor:
    """t over the term's curvature, by a secant of its prox around r: near 0 where pinned, huge where flat.

    A group can be pinned in one direction and flat in another. It goes by the squared `moves` of its point and its
    slope in the last round, in the norms of t and 1/t.
    """
    reach = typical * t.sqrt() + torch.finfo(r.dtype).eps ** 0.75 * r.abs()
    share = (t * (resolve(term, r + reach, t) - resolve(term, r - reach, t)) / (2 * reach)).nan_to_num(0.5)
    odds = share.clamp(min=_TINY) / (1 - share).clamp(min=_TINY)
    for part, start, stop in term.parts(r.shape[-1]):
        if part.group > 1:
            point, slope = (by_group(part, v[..., start:stop]) + _TINY * typical.square() for v in moves)
            odds[..., start:stop] = (point / slope).sqrt().nan_to_num(1.0)
    return odds


def _restricted(J: Term, rows: np.ndarray, index: Tensor, m: int, prototype: Tensor) -> Term:
    """A built-in term on some whole groups of its entries."""
    packed = pack(J, m)
    assert packed is not None
    pieces, values = [], list[Tensor | float]()
    for piece, slots in packed.by_piece():
        first, last = np.searchsorted(rows, [piece.start, piece.stop]).tolist()
        if last > first:
            own = index[first:last] - piece.start
            pieces.append(piece._replace(start=first, stop=last))
            values += [v[..., own] if isinstance(v, Tensor) and v.shape[-1:] not in ((), (1,)) else v for v in slots]
    return packed._replace(pieces=tuple(pieces), values=values).term(prototype)


class MetricSteps:
    """An `Iteration` on `A`, which has this process's rows. `wide` is the problem in the dtype of the iterates.

    `W` and `D` include the balance.
    """

    least_epochs = 6

    def __init__(self, A: Matrix, wide: Saddle, setup: Setup, blocks: Blocks, start: Point, rows: Reductions) -> None:
        self.A, self.wide, self.rows, self.edges = A, wide, rows, blocks.edges()
        self.metrics, controls = Metrics(A, wide.batch, rows), setup.controls
        m, n = max(rows.count(A.shape[0]), 1), A.shape[1]
        # The balance is that for the diagonal metric of `prepare`, so M begins with the same trace in its units.
        squares = setup.of_columns(Scaling.INVERSE_NORM) ** -2.0
        trace = (squares / setup.of_columns(Scaling.METRIC)).sum(-1, keepdims=True)
        unit = controls["balance"]["value"][:, None] * n / trace
        self.column_shares = as_batch(squares / trace, wide.batch, start.x)
        W, D, self.norms = (
            as_batch(v, wide.batch, start.x)
            for v in (unit, unit * squares * min(n / m, 1.0), setup.of_rows(Scaling.METRIC))
        )
        self.W, self.D, self.changes = W + torch.zeros_like(start.y), by_group(wide.h, D), 0
        most = self.metrics.range
        self.limits = (W / most, W * most), (self.D * max(1 / most, _LEAST_IF_WIDE * (m < n)), self.D * most)
        # v is a subgradient of h near −Aᵀy, so that a solution is a fixed point.
        pull = self.D * start.x + start.slope
        self.x, self.y, self.v = start.x, start.y, pull - self.D * wide.h.resolve(pull, self.D)
        self.checked, self.checked_v, self.has_moved = start, self.v, False
        self.anchor, self.working = (start.x, start.y), _WorkingSet(A, wide.J)
        controls["problem"]["iteration_eps"], controls["problem"]["launch_cost"] = (
            torch.finfo(start.x.dtype).eps,
            LAUNCH_COST / len(controls),
        )
        controls["problem"]["is_smooth"] = True  # so that no mean is measured

    def advance(self, controls: np.ndarray, epochs: int) -> None:
        (A, J, index, outside), x, v, z = self.working, self.x, self.v, -self.checked.slope
        y, W, image = map(self.working.part_of, (self.y, self.W, self.checked.image))
        (inverse, D), s = self.metrics.inverse(A, W, self.D, outside), 1 / W
        # Products are taken of changes, whose rounding errors shrink with them.
        for left in reversed(range(epochs)):
            x_fall = inverse(z + v)
            image_fall, pull = A.forward(x_fall), torch.addcmul(v, D, x.sub(x_fall, alpha=2))
            y_next = resolve(J, torch.addcmul(image.sub(image_fall, alpha=2), s, y), s)
            v_next = torch.addcmul(pull, D, self.wide.h.resolve(pull, D), value=-1)
            if left:
                z = z.add(self.rows.totals(A.adjoint(y_next - y))[0], alpha=_RELAXATION)
                x, image = x.sub(x_fall, alpha=_RELAXATION), image.sub(image_fall, alpha=_RELAXATION)
                y, v = y.lerp(y_next, _RELAXATION), v.lerp(v_next, _RELAXATION)
        # The last step is not relaxed, which leaves y and v in their domains.
        self.x, self.v, self.has_moved = x - x_fall, v_next, True
        self.y = y_next if index is None else self.y.index_copy(-1, index, y_next)
        controls["work"]["steps"] += epochs * (controls["status"] == RUNNING)

    def _needs_prox(self) -> bool:
        """Whether x takes a proximal step before it is shown, into the domain of h and onto its kinks."""
        return self.has_moved and not self.wide.h.is_quadratic()

    def last(self) -> Iterate:
        x = self.wide.h.resolve(self.D * self.x + self.v, self.D) if self._needs_prox() else self.x
        return Iterate(x, self.y, self.checked.slope)

    def mean(self, controls: np.ndarray) -> Iterate:
        return self.last()

    def lengths(self, controls: np.ndarray, point: Iterate, at: Point) -> Sequence[Tensor]:
        """The steps are those of the whole round. With no travel, the rules leave the balance as it is."""
        x_step = (self.D * (at.x - self.checked.x).square()).sum(-1)
        (y_step,) = self.rows.totals(((at.y - self.checked.y).square() / self.W).sum(-1))
        return x_step, y_step, *[torch.zeros_like(x_step)] * 2

    def _reweigh(self, at: Point) -> None:
        """Halfway, in logarithms, to each entry's curvature over the typical movement of the last round."""
        W, D, before, self.changes = self.W, self.D, self.checked, self.changes + 1
        row_moves = (at.y - before.y).square() / W, W * (at.image - before.image).square()
        column_moves = D * (at.x - before.x).square(), (self.v - self.checked_v).square() / D
        of_rows, of_columns = self.rows.totals(torch.add(*row_moves).sum(-1))[0], torch.add(*column_moves).sum(-1)
        count = self.rows.count(W.shape[-1]) + D.shape[-1]
        typical = _WINDOW * ((of_rows + of_columns) / count).sqrt().unsqueeze(-1)
        most = _MOST_CHANGE ** min(1.0, (_FREE_CHANGES / self.changes) ** 2)
        row_change = _odds(self.wide.J, at.y / W + at.image, 1 / W, typical, row_moves).sqrt().clamp(1 / most, most)
        column_change = _odds(self.wide.h, D * at.x + self.v, D, typical, column_moves).rsqrt().clamp(1 / most, most)
        least = by_group(self.wide.h, (_LEAST_SECANT * self.v / at.x).abs().nan_to_num(0.0).minimum(D))
        self.W = (W * row_change).clamp(*self.limits[0])
        self.D = (D * column_change).maximum(least).clamp(*self.limits[1])

    def _choose_working_set(self, controls: np.ndarray, at: Point) -> None:
        m, J = self.A.shape[0], self.wide.J
        self.working, controls["working_set"]["size"], controls["working_set"]["share"] = _WorkingSet(self.A, J), 1, 1.0
        if not (controls["working_set"]["margin"][controls["status"] == RUNNING] < INF).all():
            return
        is_pinned = pinned_rows(controls, J, at, at.image - self.checked.image, 1 / self.W, self.norms, self.rows)
        if len(self.edges) - 1 < m:
            is_pinned = np.repeat(np.logical_and.reduceat(is_pinned, self.edges[:-1]), np.diff(self.edges))
        rows = np.flatnonzero(~is_pinned)
        share = self.rows.totals(len(rows))[0] / controls["known"]["rows"][0]
        if 0 < share <= _MOST_SHARE:
            index, controls["working_set"]["share"] = upload(torch.from_numpy(rows), at.x.device), share
            own = _restricted(J, rows, index, m, self.wide.prototype)
            # Without the others, a direction that the working rows miss would have nothing to hold x back.
            (weight,) = self.rows.totals((self.W * self.norms).index_fill(-1, index, 0.0).sum(-1, keepdim=True))
            self.working = _WorkingSet(
                gathered(self.A, rows, index), own, index, _OUTSIDE_SHARE * weight * self.column_shares
            )

    def restart(self, controls: np.ndarray, source: np.ndarray, point: Iterate, at: Point) -> None:
        self.anchor = at.x, at.y
        if self._needs_prox():
            at = at._replace(x=self.x, image=self.A.forward(self.x))
        if self.has_moved:
            self._reweigh(at)
        self._choose_working_set(controls, at)
        self.x, self.y, self.checked, self.checked_v = at.x, at.y, at, self.v

    def row_metric(self, controls: np.ndarray) -> Tensor:
        return per_item(controls["balance"]["value"], self.wide.batch, self.W) / self.W
