"""A whole batch by matrix products: rounds of factored steps, each followed by Newton steps on the unfinished items."""

import time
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


def attempt_batch(packed: Packed, start: Start, options: Options, fewest: int) -> Attempt | None:
    """None if the solution cannot be unique. With `fewest` above 1, it leaves the last or hard items to the kernels."""
    began, wide = time.monotonic(), packed.flattened().in_float64()
    saddle, (count,) = wide.saddle(), wide.batch
    split = split_of(saddle, _equalities(saddle))
    if not split.matrices.rows or not (own := factored(split)).is_regular or not own.basis.B.shape[-1]:
        return None
    if own.gram.is_flat and fewest > 1 and saddle.prototype.is_cpu:
        return None  # the kernels' weights for each row serve a linear program better
    origin = times(split.b, own.basis.inverse) if split.matrices.equalities else None
    whole = Conditions(Reduced.of(split, own.basis, origin), own.gram)
    whole = whole._replace(reduced=whole.reduced._replace(g=whole.reduced.g.expand(count, -1)))
    conditions, rough, can_finish = whole, whole.reduced.to(own.rough), type(split.J) is Family
    if not can_finish:
        rough = whole.reduced
    rho = rough.g.new_ones(count, 1)
    s, items, epochs = rough.g.new_zeros(count, own.basis.B.shape[-2]), np.arange(count), np.zeros(count)
    found: Finished | None = None
    penalties = rho.double()
    for steps in (0,) * (start is not None and can_finish) + _ROUNDS:
        steps = int(min(steps, options.max_epochs // 2 - epochs.max()))
        if steps:
            s, rho = _steps(rough, s, rho, steps)
            epochs[items] += steps
        if not can_finish:
            continue
        if steps or start is None or found is not None:
            state = s.double()
        else:
            x, y = (flatten_batch(v, packed.batch, 1).expand(count, -1).double() for v in start)
            state = _state_at(split, own, origin, (x, y))
        last = finish(conditions, state, rho.double(), _NEWTON_STEPS)
        if found is None:
            found, penalties = last, rho.double()
        else:
            index, found.is_exact[items] = upload(torch.from_numpy(items), s.device), last.is_exact
            for all_items, part in zip((*found[:3], penalties), (*last[:3], rho.double())):
                all_items.index_copy_(0, index, part)  # type: ignore[attr-defined]
        (places,) = np.nonzero(~last.is_exact)
        items, index = items[places], upload(torch.from_numpy(places), s.device)
        s, rho, rough = s.index_select(0, index), rho.index_select(0, index), rough.of_items(index)
        has_slowed = fewest > 1 and steps > _ROUNDS[0] and last.is_exact.mean() < _LEAST_SHARE
        if len(items) < fewest or has_slowed or time.monotonic() - began > options.max_time:
            break
        conditions = conditions.of_items(index)
    z = rough.prox(s, rho) if len(items) else s
    if found is None:
        return Attempt(
            *_expanded(saddle, split, own, origin, rough.minimiser(s, z, rho), rho * (s - z), None), epochs, epochs < 0
        )
    if len(items):  # the steps' point is the safer start
        index = upload(torch.from_numpy(items), s.device)
        found.a.index_copy_(0, index, rough.minimiser(s, z, rho).double())
        found.y.index_copy_(0, index, (rho * (s - z)).double())
    is_free = whole.with_ties(found.s, penalties)
    x, y = _expanded(saddle, split, own, origin, found.a, found.y, is_free)
    terms, eps = (prox_part(saddle.h), saddle.J), torch.finfo(packed.A.values.dtype).eps
    certificate, is_exact = verify(split.matrices, terms, (own.column_norms, own.row_norms), x, y, options.tol, eps)
    is_exact = found.is_exact & is_exact.numpy(force=True)
    sliced = (
        Sliced(wide, split.matrices, whole, found.slices, is_free, x, y, is_exact) if options.wants_gradient else None
    )
    return Attempt(x, y, epochs, is_exact, certificate, sliced)
