"""A run of a fixed number of steps in the metric of a factor, with one block. In the terms of `factor.py`:

    r = z − y/ρ,    u = argmin ½uᵀ(I − S)u + <slope, u> + ρ/2·‖Cu − r‖²_W,    e ← Cu − z + β·e
    s = z + y/ρ + α·e,    z ← the prox of g/ρ at s,    y ← ρ·(s − z)

The rows' multipliers are Wy, and z is Gx less GA⁺b. A solution is a fixed point for any ρ, α and β.
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._formulas.elementwise import INF
from .._problem.callbacks import Progress, callback_interval, finish
from .._problem.problem import Saddle
from .._problem.solution import Solution
from .._support.checks import AccuracyWarning
from .._support.memory import may_not_fit, require_memory
from .._support.modes import full_precision, is_forward_mode, is_transformed
from .._support.tensors import Value, count_items, divide, is_number, is_readable, like, norm
from .._torch.factored import split_of, step, times
from ..functions._learned_prox import learned_terms
from ..functions._terms import Family, Term
from ..functions._terms.combined import concatenate
from ..functions._terms.smooth import QuadraticForm, Smooth
from ..operators import Operator
from ..operators._dense import Dense
from ..operators._sparse import Sparse
from ..schedules._base import Schedule
from ..schedules._factored import RELAXATION, default_table
from .factor import factor_of
from .losses import side_by_side, without_losses
from .run import Reporter

# The guard looks after so many steps. Trained steps raise the squared residual on purpose, but by less than this
# factor; and growth counts from no lower than this share of the first, below which it may be rounding.
_GUARD_INTERVAL, _MOST_GROWTH, _SETTLED = 8, 100.0, 1e-7
# A longer run keeps only some of its iterates for the gradient, and takes the steps between them again.
_MOST_RECORDED = 48
# A bound beyond this stands for none, and says nothing of the problem's scale.
_HUGE = 1e9
# Finding the factor holds about this many matrices of the size of A over Q.
_WORKING_COPIES = 8


class Iterate(NamedTuple):
    """s, z and e are (..., m), and u is (..., k). `penalty` is the ρ for which y = ρ·(s − z)."""

    s: Tensor
    z: Tensor
    e: Tensor
    u: Tensor
    penalty: Tensor


class Watch(NamedTuple):
    """The guard's memory: the last iterate that it passed, and by item (..., 1) the least and the first residual."""

    passed: Iterate
    least: Tensor
    first: Tensor
    has_fallen: Tensor | None


class FactoredState(NamedTuple):
    at: Iterate
    watch: Watch | None = None

    def detached(self) -> "FactoredState":
        def cut(at: Iterate) -> Iterate:
            return Iterate(*[v.detach() for v in at])

        return FactoredState(cut(self.at), self.watch and self.watch._replace(passed=cut(self.watch.passed)))


def _dense(A: Operator, prototype: Tensor) -> Tensor:
    if isinstance(A, (Dense, Sparse)):
        return A.to_dense().to(prototype.dtype)
    n, eye = A.shape[1], torch.eye(A.shape[1], dtype=prototype.dtype, device=prototype.device)
    return A.forward(eye.reshape(n, *[1] * len(A.batch_shape), n)).movedim(0, -1)


def _written_out(saddle: Saddle) -> tuple[Saddle, Tensor]:
    """With one dense matrix for the quadratic forms of h; and A as a dense matrix."""
    (m, n), h, prototype = saddle.A.shape, saddle.h, saddle.prototype
    if may_not_fit(numbers := _WORKING_COPIES * count_items(saddle.A.batch_shape) * (m + n) * n):
        what = f'the dense factor of metric="factored" for {m:,} rows and {n:,} columns'
        require_memory(what, 8 * numbers, prototype.device, "leave metric out")
    if learned_terms(h, n):
        raise ValueError('LearnedProx takes the place of a step on x, which metric="factored" has not; leave it out')
    if isinstance(h, Smooth):
        forms = [_dense(summand.Q, prototype) for summand in h.summands if isinstance(summand, QuadraticForm)]
        if len(forms) < len(h.summands):
            raise ValueError('metric="factored" needs a prox or a matrix, and Differentiable has neither; leave it out')
        h = Smooth(h.inner, (QuadraticForm(Dense(sum(forms[1:], forms[0]))),), h.zeros)
    return saddle._replace(h=h), _dense(saddle.A, prototype)


def _prox(term: Term, shift: Tensor | None, weights: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    """(s, ρ) ↦ argmin term(z + shift) + ρ/2·Σ weights·(z − s)². Bounds and kinks take only a few passes."""

    def moved(value: Value) -> Tensor:
        return like(value, weights) if shift is None else value - shift

    if isinstance(term, Family) and is_number(term.curvature, 0.0):
        if is_number(term.left, 0.0) and is_number(term.right, 0.0):
            lower = None if is_number(term.lower, -INF) else moved(term.lower)
            upper = None if is_number(term.upper, INF) else moved(term.upper)
            return lambda s, _: _clamped(s, lower, upper)
        if term.is_unbounded():
            kink, left, right = moved(term.kink), like(term.left, weights), like(term.right, weights)

            def shrunk(s: Tensor, penalty: Tensor) -> Tensor:
                t = penalty * weights
                pull = (s - kink) * t
                return torch.addcdiv(kink, pull - _clamped(pull, left, right), t)

            return shrunk

    def general(s: Tensor, penalty: Tensor) -> Tensor:
        t = penalty * weights
        return term.resolve(t * s, t) if shift is None else term.resolve(t * (s + shift), t) - shift

    return general


def _clamped(v: Tensor, lower: Tensor | None, upper: Tensor | None) -> Tensor:
    # One clamp with both would give no gradient to bounds that are equal.
    v = v if lower is None else v.clamp(min=lower)
    return v if upper is None else v.clamp(max=upper)


class FactoredRun:
    """`total` steps of `schedule`. It is used as `Unrolling` is, and each step is an epoch."""

    blocks, adaptive = 1, None

    def __init__(self, schedule: Schedule, saddle: Saddle, total: int) -> None:
        self.saddle, self.total, self.taken, prototype = saddle, total, 0, saddle.prototype
        rest, self.losses = without_losses(*_written_out(saddle))
        split = split_of(rest)
        if self.losses is not None:
            split = split._replace(q=split.q + times(self.losses.slope, self.losses.F))
        learned, count = schedule._factored_steps(), sum([stop - start for start, stop in split.matrices.rows])
        parts = split.J.parts(count) if count else []
        self.split, self.terms = split, [(part.conjugate(), stop - start) for part, start, stop in parts]
        table = default_table(prototype) if learned is None else learned.step_table(prototype)
        self.table = list(zip(*[column.unbind() for column in table]))
        self.by_row = None if learned is None else learned.row_table(count, prototype)
        log_weights = prototype.new_zeros(1) if self.by_row is None else self.by_row.log_weight
        self.factor = factor = factor_of(split.matrices, self.losses, split.J, log_weights, schedule)

        self.origin, self.shift, slope = None, None, split.q
        if split.b.shape[-1]:
            self.origin, self.shift = times(split.b, factor.inverse.mT), times(split.b, factor.G_inverse.mT)
            slope = slope + times(split.b, factor.Q_inverse.mT)
        self.descent, self.weights = -times(slope, factor.basis), factor.weights
        if count and (not is_readable(factor.is_linear) or factor.is_linear.any()):
            scale = torch.where(factor.is_linear, self._scale() * log_weights.mean().exp(), 1.0)
            self.descent, self.weights = self.descent / scale, self.weights * scale
        self.sizes = [size for _, size in self.terms]
        shifts = [None] * len(self.sizes) if self.shift is None else self._parts(self.shift)
        self.proxes = [
            _prox(term, shift, weights)
            for (term, _), shift, weights in zip(self.terms, shifts, self._parts(self.weights))
        ]

    def _parts(self, v: Tensor) -> list[Tensor]:
        return list(v.split(self.sizes, -1)) if len(self.sizes) > 1 else [v]

    def _scale(self) -> Tensor:
        """The size of the slopes over that of the bounds and kinks: (..., 1).

        Without a quadratic, nothing in the matrices sets the penalty, but each item can have its own at no cost.
        """
        outlines, root = [(term.outline(), size) for term, size in self.terms], self.factor.weights.sqrt()

        def size_of(name: str, shift: Tensor | None, weights: Tensor) -> Tensor:
            v = side_by_side([(getattr(outline, name), size) for outline, size in outlines], root)
            return norm(torch.where(v.abs() < _HUGE, v if shift is None else v - shift, 0.0) * weights)

        primal = sum([size_of(name, self.shift, root) for name in ("lower", "upper", "kink")], root.new_zeros(()))
        dual = norm(self.descent) + size_of("left", None, 1 / root) + size_of("right", None, 1 / root)
        return torch.where(dual > 0, divide(dual, primal, 1.0), 1.0).unsqueeze(-1)

    def check_equalities(self) -> None:
        """Warn of those that x misses."""
        if is_readable(self.origin) and not self.factor.is_independent:
            b, origin = self.split.b.detach(), self.origin.detach()
            A = self.split.matrices.E().detach()
            room = max(1e-8, 32 * torch.finfo(b.dtype).eps) * (
                b.abs() + origin.norm(dim=-1, keepdim=True) * A.norm(dim=-1)
            )
            if (missed := ((times(origin, A.mT) - b).abs() > room).any(-1)).any():
                where = f" in batch items {missed.nonzero().squeeze(-1).tolist()[:10]}" if missed.dim() else ""
                cause = "they contradict each other, or are nearly dependent; a solve to a tolerance tells which"
                warnings.warn(f"x does not meet the equalities{where}: {cause}", AccuracyWarning, stacklevel=2)

    def _prox(self, s: Tensor, penalty: Tensor) -> Tensor:
        parts = [prox(part, penalty) for prox, part in zip(self.proxes, self._parts(s))]
        return parts[0] if len(parts) == 1 else concatenate(parts) if parts else s

    def start(self, x: Tensor | None, y: Tensor | None) -> FactoredState:
        factor, penalty, batch = self.factor, self.table[0][0], self.saddle.batch
        zeros = factor.weights.new_zeros(factor.weights.shape[-1])
        s = self._prox(zeros, penalty) if x is None else times(x, self.split.matrices.C().mT)
        s = s if x is None or self.shift is None else s - self.shift
        if y is not None:
            s = s + self._multipliers(x, y) / (penalty * self.weights)
        elif x is None and self.by_row is not None and len(zeros):
            # The learned start: a part of the way that a step would go, and an offset in units of its length.
            way = times(times(s, factor.weighted_rows) + self.descent, factor.rows) - s
            root = factor.weights.sqrt()
            length = norm(way * root).unsqueeze(-1) / len(zeros) ** 0.5
            s = torch.addcmul(s, way, self.by_row.slope).addcmul(length, self.by_row.offset / root)
        s = s.expand(*batch, len(zeros))
        return FactoredState(Iterate(s, self._prox(s, penalty), zeros, self.descent, penalty))

    def _multipliers(self, x: Tensor | None, y: Tensor) -> Tensor:
        """Those of G's rows. For its rows of the identity, they follow from the optimality of x."""
        matrices, y = self.split.matrices, y if self.losses is None else self.losses.others(y)
        m, rows = y.shape[-1], matrices.rows
        if rows and rows[-1][1] > m:
            x = self.saddle.cold_start()[0] if x is None else x
            y = concatenate([y, -self.split.q - times(y, matrices.A) - times(x, self.factor.Q)])
        return concatenate([y[..., :0], *[y[..., start:stop] for start, stop in rows]])

    def output(self, state: FactoredState) -> tuple[Tensor, Tensor]:
        """x and y. Entries of x that have a prox come from it, unless that would break an equality."""
        at, factor, split = state.at, self.factor, self.split
        x, y = times(at.u, factor.basis.mT), (at.s - at.z) * (at.penalty * self.weights)
        of_equalities, m, rows = y[..., :0], split.matrices.A.shape[-2], split.matrices.rows
        if self.origin is not None:
            x = x + self.origin
            of_equalities = -times(x, factor.Q_inverse) - times(y, factor.G_inverse) - times(split.q, factor.inverse)
        elif rows and rows[-1][1] > m:
            for (start, stop), z in zip(rows, at.z.split([stop - start for start, stop in rows], -1)):
                x = x if start < m else concatenate([x[..., : start - m], z, x[..., stop - m :]])
        y = split.matrices.in_order(y, of_equalities)
        return x, y if self.losses is None else self.losses.merged(self.losses.multipliers(x), y)

    def advance(self, state: FactoredState, stop: int, reporter: Reporter | None = None) -> FactoredState:
        """Go on from `state` until `stop` steps have been taken in all."""
        is_plain = not (torch.compiler.is_compiling() or is_transformed() or is_forward_mode())
        is_long = (
            is_plain and torch.is_grad_enabled() and stop - self.taken > _MOST_RECORDED and self._has_gradient(state)
        )
        length = math.isqrt(2 * self.total) if is_long else stop
        while self.taken < stop:
            first, last = self.taken, min(self.taken + length, stop)
            if reporter is not None:
                self._report(state, first, last, reporter)
            state = self._recomputed(state, first, last) if is_long else self._steps(state, first, last)
            self.taken = last
        return state

    def _has_gradient(self, state: FactoredState) -> bool:
        return any([v.requires_grad for v in (*state.at, *self.table[0], self.factor.gram, *self.saddle.tensors())])

    def _recomputed(self, state: FactoredState, first: int, last: int) -> FactoredState:
        from torch.utils.checkpoint import checkpoint

        def steps(*_: Tensor) -> FactoredState:
            with full_precision(self.saddle.device):
                return self._steps(state, first, last)

        # As arguments, these make backward raise an error if they have been changed in place.
        held = [v for v in self.split.J.tensors() if not v.is_inference()]
        return checkpoint(steps, *held, use_reentrant=False, preserve_rng_state=False)

    def _steps(self, state: FactoredState, first: int, last: int) -> FactoredState:
        at, watch = state
        for index in range(first, last):
            penalty, relaxation, momentum = self.table[min(index, len(self.table) - 1)]
            if index == first or index < len(self.table):
                solve = self.factor.solver(penalty)
            if watch is not None and watch.has_fallen is not None:
                relaxation = torch.where(watch.has_fallen, RELAXATION, relaxation)
                momentum = torch.where(watch.has_fallen, 0.0, momentum)
            at = self._step(at, solve, penalty, relaxation, momentum)
            if self.by_row is not None and (index % _GUARD_INTERVAL == 0 or index + 1 == self.total):
                at, watch = self._guarded(at, watch)
        return FactoredState(at, watch)

    def _step(
        self, at: Iterate, solve: Callable[[Tensor], Tensor], penalty: Tensor, relaxation: Tensor, momentum: Tensor
    ) -> Iterate:
        rows, u = self.factor.rows, at.u

        def change(r: Tensor) -> Tensor:
            nonlocal u
            u = solve(torch.addcmul(self.descent, times(r, self.factor.weighted_rows), penalty))
            e = torch.addcmul(at.z, at.e, momentum, value=-1)
            is_one_product = e.dim() == rows.dim() == 2 and not is_transformed()
            return e.addmm_(u, rows, beta=-1) if is_one_product else times(u, rows) - e

        s, e = step(at.s, at.z, at.penalty / penalty, relaxation, change)
        return Iterate(s, self._prox(s, penalty), e, u, penalty)

    def _guarded(self, at: Iterate, watch: Watch | None) -> tuple[Iterate, Watch]:
        """An item whose residual has grown returns to the last check, and goes on with the default α and β."""
        residual = at.penalty.detach() * times(at.e.detach().square(), self.factor.weights.detach().unsqueeze(-1))
        if watch is None:
            return at, Watch(at, residual, residual, None)
        old, has_fallen = watch.passed, watch.has_fallen
        goes_back = ~(residual <= _MOST_GROWTH * watch.least.maximum(_SETTLED * watch.first))
        goes_back = goes_back if has_fallen is None else goes_back & ~has_fallen
        if not is_readable(goes_back) or goes_back.any():
            back = torch.lerp(old.z, old.s, old.penalty / at.penalty), old.z, old.e, old.u
            s, z, e, u = [torch.where(goes_back, before, now) for before, now in zip(back, at)]
            at, has_fallen = (
                Iterate(s, z, e, u, at.penalty),
                goes_back if has_fallen is None else goes_back | has_fallen,
            )
        return at, Watch(at, watch.least.fmin(residual), watch.first, has_fallen)

    @torch.no_grad()
    def _report(self, state: FactoredState, first: int, last: int, reporter: Reporter) -> None:
        """It takes the steps a second time, so that the callback cannot change a result."""
        every = callback_interval(reporter.callback) or 1
        for taken in range(first + 1, last + 1):
            state = self._steps(state, taken - 1, taken)
            if taken % every == 0 or taken == self.total:
                penalty = state.at.penalty
                tau = self.split.matrices.in_order(1 / (penalty * self.weights), torch.zeros_like(self.split.b))
                tau = tau if self.losses is None else self.losses.merged(torch.zeros_like(self.losses.curvature), tau)
                solution = Solution(self.saddle, *self.output(state), taken)
                reporter.callback(Progress(taken, taken, solution, tau, penalty, penalty))
        if last == self.total:
            finish(reporter.callback)
