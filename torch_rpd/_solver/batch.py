"""A whole batch by matrix products: rounds of factored steps, each followed by Newton steps on the unfinished items."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._implicit.sliced import Sliced
from .._implicit.small import SmallSolution
from .._problem.options import Options
from .._problem.packed import Packed
from .._problem.problem import Saddle
from .._support.tensors import Start, download, flatten_batch, upload
from .._torch.active_set import Conditions, Finished, finish
from .._torch.exactness import family_parts, pinned, verify
from .._torch.factored import Reduced, Split, equality_multipliers, split_of, times
from .._torch.kept import Factored, factored
from ..functions._terms import Family
from ..functions._terms.smooth import prox_part

_RELAXATION = 1.7
# The steps of each round, in stretches after each of which the penalty changes, by this factor at most.
_ROUNDS, _STRETCH, _MOST_CHANGE = (16, 32, 64, 128, 256), 8, 10.0
_NEWTON_STEPS = 6
# Where the kernels can take over, they do once a later round has finished less than this share of its items.
_LEAST_SHARE = 0.25


class Attempt(NamedTuple):
    """For a flat batch, in float64: each item's point and epochs, and which are exact, with their certificates."""

    x: Tensor
    y: Tensor
    epochs: np.ndarray
    is_exact: np.ndarray
    certificate: Tensor | None = None
    solved: Sliced | SmallSolution | None = None


def _equalities(saddle: Saddle) -> np.ndarray | None:
    """The rows whose two bounds are equal in every item, if only their values can tell."""
    m, masks = saddle.A.shape[0], []
    for part, own in family_parts(saddle.J, m):
        if isinstance(part.left, Tensor) and isinstance(part.right, Tensor) and not part.is_smooth():
            is_equal = torch.atleast_2d(part.left == part.right).all(0)
            masks.append((own, is_equal.expand(own.stop - own.start).float()))
    found = np.zeros(m, bool)
    for (own, _), mask in zip(masks, download([mask for _, mask in masks])):
        found[own] = mask.numpy()
    return found if found.any() else None


def _steps(reduced: Reduced, s: Tensor, rho: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """After each stretch ρ moves halfway, in logarithms, to the ratio of the travels of y and z."""
    stretch, z = max(_STRETCH, steps // 4), reduced.prox(s, rho)
    for _ in range(max(steps // stretch, 1)):
        before, z_before = s, z
        s = reduced.advance(s, rho, _RELAXATION, min(stretch, steps))
        z = reduced.prox(s, rho)
        z_travel = z - z_before
        travels = [torch.linalg.vector_norm(v, dim=-1, keepdim=True) for v in ((s - before).sub_(z_travel), z_travel)]
        change = (travels[0] / travels[1]).nan_to_num(1.0).sqrt().clamp(1 / _MOST_CHANGE, _MOST_CHANGE)
        s, rho = torch.lerp(z, s, 1 / change), rho * change
    return s, rho


def _state_at(split: Split, own: Factored, origin: Tensor | None, start: tuple[Tensor, Tensor]) -> Tensor:
    """At the penalty 1. The multipliers of the identity's rows are what stationarity leaves."""
    (x, y), matrices, scale = start, split.matrices, own.basis.scale
    if matrices.rows[-1][0] >= y.shape[-1]:
        y = torch.cat([y, -(matrices.times_P(x) + split.q + times(y, matrices.A))], -1)
    y = torch.cat([y[:, first:last] for first, last in matrices.rows], -1)
    return times(x if origin is None else x - origin, matrices.C().mT) * scale + y / scale


def _expanded(
    saddle: Saddle, split: Split, own: Factored, origin: Tensor | None, a: Tensor, y: Tensor, is_free: Tensor | None
) -> tuple[Tensor, Tensor]:
    """x and y of the problem itself. With the mask of the free rows, what is pinned lies exactly on its place."""
    matrices = split.matrices
    x, y = times(a, own.basis.V.mT), y * own.basis.scale
    x = x if origin is None else x.add_(origin)
    of_equalities = equality_multipliers(split, own.basis, x, y) if matrices.equalities else y[:, :0]
    y = matrices.in_order(y, of_equalities)
    if is_free is None:
        return x, y
    is_pinned, is_held = matrices.pinned_entries(is_free)
    sides = (prox_part(saddle.h), x, is_held), (saddle.J, y, is_pinned)
    for term, v, mask in sides:
        for part, entries in family_parts(term, v.shape[-1]):
            if (moved := pinned(part, piece := v[:, entries], mask[:, entries])) is not piece:
                v[:, entries] = moved
    return x, y


class _Rounds(NamedTuple):
    """For all items: the reduced point, the penalties and the epochs."""

    finished: Finished
    penalties: Tensor
    epochs: np.ndarray


def _first_state(reduced: Reduced) -> tuple[Tensor, Tensor]:
    """s and ρ."""
    return reduced.g.new_zeros(len(reduced.g), reduced.basis.B.shape[-2]), reduced.g.new_ones(len(reduced.g), 1)


def _point_at(reduced: Reduced, s: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
    """a and y, in float64."""
    z = reduced.prox(s, rho)
    return reduced.minimiser(s, z, rho).double(), (rho * (s - z)).double()


def _take_rounds(
    conditions: Conditions, rough: Reduced, start: Tensor | None, options: Options, fewest: int
) -> _Rounds:
    """The steps are taken on `rough`. A `start` is a state, which is only a guess at the active rows."""
    began, (s, rho), found, penalties = time.monotonic(), _first_state(rough), None, None
    items, epochs = np.arange(len(s)), np.zeros(len(s))
    for planned in _ROUNDS if start is None else (0, *_ROUNDS):
        if steps := int(min(planned, options.max_epochs // 2 - epochs.max())):
            s, rho = _steps(rough, s, rho, steps)
            epochs[items] += steps
        last = finish(conditions, s.double() if planned or start is None else start, rho.double(), _NEWTON_STEPS)
        if found is None or penalties is None:
            found, penalties = last, rho.double()
        else:
            found.is_exact[items] = last.is_exact
            _store(items, (found.a, found.y, found.s, penalties), (last.a, last.y, last.s, rho.double()))
        (places,) = np.nonzero(~last.is_exact)
        items, index = items[places], upload(torch.from_numpy(places), s.device)
        s, rho, rough = s.index_select(0, index), rho.index_select(0, index), rough.of_items(index)
        has_slowed = fewest > 1 and steps > _ROUNDS[0] and last.is_exact.mean() < _LEAST_SHARE
        if len(items) < fewest or has_slowed or time.monotonic() - began > options.max_time:
            break
        conditions = conditions.of_items(index)
    assert found is not None and penalties is not None
    if len(items):  # the steps' point is the safer start
        _store(items, (found.a, found.y), _point_at(rough, s, rho))
    return _Rounds(found, penalties, epochs)


def _store(items: np.ndarray, wholes: Sequence[Tensor], parts: Sequence[Tensor]) -> None:
    index = upload(torch.from_numpy(items), wholes[0].device)
    for whole, part in zip(wholes, parts):
        whole.index_copy_(0, index, part)


def _steps_alone(reduced: Reduced, options: Options) -> tuple[Tensor, Tensor, np.ndarray]:
    """a, y and the epochs. Outside the scalar family the steps only give the general method its start."""
    began, (s, rho), epochs = time.monotonic(), _first_state(reduced), 0
    for steps in _ROUNDS:
        if epochs + steps <= options.max_epochs // 2 and time.monotonic() - began <= options.max_time:
            (s, rho), epochs = _steps(reduced, s, rho, steps), epochs + steps
    return *_point_at(reduced, s, rho), np.full(len(s), float(epochs))


def attempt_batch(packed: Packed, start: Start, options: Options, fewest: int) -> Attempt | None:
    """None if the solution cannot be unique. With `fewest` above 1, it leaves the last or hard items to the kernels."""
    wide = packed.flattened().in_float64()
    saddle, (count,) = wide.saddle(), wide.batch
    split = split_of(saddle, _equalities(saddle))
    if not split.matrices.rows or not (own := factored(split)).is_regular or not own.basis.B.shape[-1]:
        return None
    if own.gram.is_flat and fewest > 1 and saddle.prototype.is_cpu:
        return None  # the kernels' weights for each row serve a linear program better
    origin, state = times(split.b, own.basis.inverse) if split.matrices.equalities else None, None
    reduced = Reduced.of(split, own.basis, origin)
    reduced = reduced._replace(g=reduced.g.expand(count, -1))
    if type(split.J) is not Family:
        a, y, epochs = _steps_alone(reduced, options)
        return Attempt(*_expanded(saddle, split, own, origin, a, y, None), epochs, np.zeros(count, bool))
    if start is not None:
        x, y = (flatten_batch(v, packed.batch, 1).expand(count, -1).double() for v in start)
        state = _state_at(split, own, origin, (x, y))
    conditions = Conditions(reduced, own.gram)
    found, penalties, epochs = _take_rounds(conditions, reduced.to(own.rough), state, options, fewest)
    is_free = conditions.with_ties(found.s, penalties)
    x, y = _expanded(saddle, split, own, origin, found.a, found.y, is_free)
    terms, eps = (prox_part(saddle.h), saddle.J), torch.finfo(packed.A.values.dtype).eps
    certificate, is_verified = verify(split.matrices, terms, (own.column_norms, own.row_norms), x, y, options.tol, eps)
    is_exact = found.is_exact & is_verified.numpy(force=True)
    sliced = Sliced(wide, split.matrices, conditions, found.slices, is_free, x, y, is_exact)
    return Attempt(x, y, epochs, is_exact, certificate, sliced if options.wants_gradient else None)
