"""The gradients of a batch that was finished from slices of a Gram matrix.

The adjoint (u, v) solves the finish's system. As in `gradients.py`, ∂L/∂A = −y·uᵀ − v·xᵀ and ∂L/∂Q = −u·xᵀ, which for a
shared matrix are products over the batch.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._formulas.pieces import Param
from .._problem.packed import Packed
from .._support.modes import full_precision
from .._support.tensors import Shape, download, like, plain_norm, upload
from .._torch.active_set import Conditions
from .._torch.exactness import family_parts, nearest_place
from .._torch.factored import Matrices, times
from .._torch.slices import Slices
from ..functions._terms import Family
from ..functions._terms.smooth import prox_part
from ..operators._dense import Dense
from ..operators._sparse import Sparse

# An adjoint with a larger relative residual is left to the general route, which warns if it fails too.
_SOLVED = 1e-9


class Sliced(NamedTuple):
    """A flat batch in float64, at its solution. `slices` are for an earlier mask, which is `is_free` in most items."""

    packed: Packed
    matrices: Matrices
    conditions: Conditions
    slices: Slices
    is_free: Tensor
    x: Tensor
    y: Tensor
    is_exact: np.ndarray

    def is_on(self, tensor: Tensor) -> bool:
        return self.x.device == tensor.device

    def gradients(
        self, packed: Packed, needs: Sequence[bool], grads: Sequence[Tensor | None]
    ) -> tuple[list[Tensor | None], np.ndarray]:
        """Those of `Packed.values`, and the mask of the items that they cover."""
        with full_precision(self.x.device):
            return _gradients(self, packed, needs, grads)


def _reduced_adjoint(own: Sliced, r: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    zeros, is_free = torch.zeros_like(own.is_free, dtype=r.dtype), own.is_free
    a, v = own.conditions.solved(own.slices, r, t, zeros)
    (orders,) = download([(is_free.sum(-1) + 1).mul_((is_free != own.slices.mask).any(-1)).to(r.dtype)])
    if len(items := np.flatnonzero(orders.numpy() * own.is_exact)):
        index = upload(torch.from_numpy(items), r.device)
        conditions, (r, t, is_free) = (
            own.conditions.of_items(index),
            (w.index_select(0, index) for w in (r, t, is_free)),
        )
        slices = conditions.slices(is_free, int(orders[items].max()) - 1)
        for whole, part in zip((a, v), conditions.solved(slices, r, t, zeros[: len(items)])):
            whole.index_copy_(0, index, part)
    return a, v


def _adjoint(own: Sliced, x_grad: Tensor, y_grad: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """u, v and the items' relative residuals."""
    matrices, basis = own.matrices, own.conditions.reduced.basis
    origin, goal, missed = None, x_grad, x_grad.new_zeros(1)
    t = missed.expand(own.is_free.shape)
    if y_grad is not None:
        padded = torch.nn.functional.pad(y_grad, (0, x_grad.shape[-1]))
        t, of_equalities = (
            torch.cat([padded[:, start:stop] for start, stop in ranges or [(0, 0)]], -1) for ranges in matrices[3:]
        )
        origin = times(of_equalities, basis.inverse)
        goal, t = goal - matrices.times_P(origin), (t - times(origin, matrices.C().mT)) * basis.scale
        missed = plain_norm(times(origin, matrices.E().mT) - of_equalities) / plain_norm(y_grad).clamp(min=1e-300)
    r = times(goal, basis.V)
    a, v = _reduced_adjoint(own, r, t)
    first, second = own.conditions.residuals(r, t, a, v)
    size = plain_norm(r) if y_grad is None else plain_norm(r) + plain_norm(t)
    errors = (plain_norm(first) + plain_norm(second.mul_(own.is_free))) / size.clamp(min=1e-300) + missed
    u, v = times(a, basis.V.mT), v.mul_(basis.scale)
    u, of_equalities = u if origin is None else u.add_(origin), v[:, :0]
    if matrices.equalities:
        of_equalities = times(x_grad - matrices.times_P(u) - times(v, matrices.C()), basis.inverse.mT)
    return u, matrices.in_order(v, of_equalities), errors


def _of_family(
    part: Family, slot: int, point: Tensor, slope: Tensor, own: Tensor, rest: Tensor, is_pinned: Tensor
) -> Tensor:
    """The gradient of one parameter, by entry. `own` is a free entry's for its slope, and `rest` a pinned one's."""
    if slot in (Param.LEFT, Param.RIGHT) and part.is_smooth():
        return own if slot == Param.RIGHT else torch.zeros_like(own)
    if slot in (Param.LEFT, Param.RIGHT):
        away, left, right = point - part.kink, like(part.left, own), like(part.right, own)
        # On a tie the entry is at its kink, and its slope tells the side.
        is_left = torch.where(left == right, away < 0, slope - part.curvature * away < (left + right) / 2)
        return own * (is_left if slot == Param.LEFT else ~is_left)
    if slot == Param.CURVATURE:
        return own * (point - part.kink)
    found = -own * part.curvature if slot == Param.KINK else torch.zeros_like(own)
    if slot == Param.OFFSET or part.is_quadratic():
        return found
    return torch.where(is_pinned & (nearest_place(part, point)[1] == slot), rest, found)


def _of_matrix(matrix: Dense | Sparse, batch: Shape, left: Sequence[Tensor], right: Sequence[Tensor]) -> Tensor:
    """−Σ left·rightᵀ on its stored entries, and over the items that share them."""
    first, second = torch.stack(list(left), 1), torch.stack(list(right), 1)
    if all([size == 1 for size in matrix.batch_shape]):
        found = first.flatten(0, 1).mT @ second.flatten(0, 1)
    else:
        found = (first.mT @ second).unflatten(0, batch)
    found = found if isinstance(matrix, Dense) else found[..., matrix.rows(), matrix.indices]
    return found.neg_()


def _gradients(
    own: Sliced, packed: Packed, needs: Sequence[bool], grads: Sequence[Tensor | None]
) -> tuple[list[Tensor | None], np.ndarray]:
    x_grad, y_grad = (None if g is None else g.reshape(-1, g.shape[-1]).double() for g in grads)
    x_grad = torch.zeros_like(own.x) if x_grad is None else x_grad
    (u, v, errors), (x, y), (A, Q) = _adjoint(own, x_grad, y_grad), (own.x, own.y), own.matrices[:2]
    is_covered = own.is_exact & (errors.numpy(force=True) <= _SOLVED)
    if not is_covered.all():
        mask = upload(torch.from_numpy(is_covered[:, None]), x.device)
        x, y, u, v, x_grad = (torch.where(mask, w, 0.0) for w in (x, y, u, v, x_grad))
        y_grad = None if y_grad is None else torch.where(mask, y_grad, 0.0)
    values, found = packed.values(), dict[int, Tensor]()
    if needs[0]:
        found[0] = _of_matrix(packed.A, packed.batch, (y, v), (u, x))
    if packed.Q is not None and needs[-1]:
        found[len(needs) - 1] = _of_matrix(packed.Q, packed.batch, (u,), (x,))
    saddle, first = own.packed.saddle(), 1
    for is_h, term, point in ((True, prox_part(saddle.h), x), (False, saddle.J, y)):
        for part, entries in family_parts(term, point.shape[-1]):
            wanted, first = [k for k in range(first, first + Param.COUNT) if needs[k]], first + Param.COUNT
            if not wanted:
                continue
            of_slope = -u if is_h else v
            slope, rest, is_pinned = point, point, point
            if not part.is_quadratic():
                is_pinned = own.matrices.pinned_entries(own.is_free)[is_h]
                if is_h:
                    slope, rest = -times(y, A), x_grad - times(v, A)
                    slope, rest = (slope, rest) if Q is None else (slope - times(x, Q), rest - times(u, Q))
                else:
                    slope, rest = times(x, A.mT), -times(u, A.mT) if y_grad is None else y_grad - times(u, A.mT)
            vectors = [w[:, entries] for w in (point, slope, of_slope, rest, is_pinned)]
            for k in wanted:
                found[k] = _of_family(part, (k - 1) % Param.COUNT, *vectors).unflatten(0, packed.batch or (1,))
    return [_shaped(found[k], values[k]) if k in found else None for k in range(len(needs))], is_covered


def _shaped(grad: Tensor, value: Tensor | float) -> Tensor:
    assert isinstance(value, Tensor)
    grad = grad.reshape(value.shape) if grad.numel() == value.numel() else grad.sum_to_size(value.shape)
    return grad.to(value.dtype)
