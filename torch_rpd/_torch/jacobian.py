"""A proximal step and its Jacobian S, in torch. Autograd supplies S, so this serves every function.

S is symmetric and has a block for each group. In the blocks' eigenvectors it is diagonal: each direction is pinned,
where S = 0, or has a curvature, where S = 1/(inverse step + curvature).
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._formulas.limits import FLAT
from .._support.accelerators import symmetric_eigen
from .._support.modes import recording
from .._support.tensors import Value, largest, to_numpy
from ..functions._terms import Term


def resolve(term: Term, r: Tensor, t: Tensor) -> Tensor:
    """`Term.resolve`. A quadratic's is not taken from its center, which is far away in an LP with a small ridge."""
    if term.is_quadratic():
        outline = term.outline()
        return (r - outline.right + outline.curvature * outline.kink) / (t + outline.curvature)
    return term.resolve(r, t) if r.shape[-1] else r


class _Groups(NamedTuple):
    """Entries start..stop have these blocks of t·S, with their eigenvectors in columns: (..., groups, size, size)."""

    start: int
    stop: int
    blocks: Tensor
    vectors: Tensor


class Jacobian:
    """Of `term.resolve(r, t)`, which is `point`. `is_free`, `curvature` and `share`, which is t·S, go by direction."""

    def __init__(self, term: Term, r: Tensor, t: Tensor) -> None:
        size, self.r, self.t, self.groups = r.shape[-1], r, t, list[_Groups]()
        parts = term.parts(size) if size else []
        found = [self._of_part(part, r[..., start:stop], t[..., start:stop], start) for part, start, stop in parts]
        self.point, self.share = (
            found[0] if len(found) == 1 else [torch.cat(v, -1) for v in zip((r[..., :0],) * 2, *found)]
        )
        self.is_free = self.share > FLAT

    def _of_part(self, part: Term, r: Tensor, t: Tensor, start: int) -> tuple[Tensor, Tensor]:
        size, group = r.shape[-1], part.group
        if part.is_quadratic():
            return resolve(part, r, t).detach(), (t / (t + part.outline().curvature)).detach().expand_as(r)
        with recording():
            copies = r.detach().expand(group, *r.shape).requires_grad_()
            point = resolve(part, copies, t)
            # Copy k moves entry k of each group.
            seeds = t.detach()
            if group > 1:
                units = torch.eye(group, dtype=r.dtype, device=r.device).repeat(1, size // group)
                seeds = seeds * units.reshape(group, *[1] * (r.dim() - 1), -1)
            if not point.requires_grad:
                point = point + 0 * copies
            (columns,) = torch.autograd.grad(point, copies, seeds.expand_as(point), materialize_grads=True)
        share = columns.nan_to_num(0.0, 0.0, 0.0).movedim(0, -1)
        if group > 1:
            blocks = share.unflatten(-2, (-1, group))
            share, vectors = symmetric_eigen((blocks + blocks.mT) / 2)
            self.groups.append(_Groups(start, start + size, blocks, vectors))
        return point[0].detach(), share.flatten(-2)

    @property
    def subgradient(self) -> Tensor:
        return self.r - self.t * self.point

    @property
    def curvature(self) -> Tensor:
        return torch.where(self.is_free & (self.share < 1 - FLAT), self.t * (self.share.reciprocal() - 1), 0.0)

    def rotated_rows(self, matrix: Tensor, back: bool = False) -> Tensor:
        """Vᵀ·matrix, into the eigenvectors V, or `back` from them: (..., size, columns)."""
        if self.groups:
            matrix = matrix.expand(*self.share.shape, matrix.shape[-1]).clone()
        for start, stop, _, vectors in self.groups:
            own = matrix[..., start:stop, :].unflatten(-2, vectors.shape[-3:-1])
            matrix[..., start:stop, :] = ((vectors if back else vectors.mT) @ own).flatten(-3, -2)
        return matrix

    def rotated(self, v: Tensor, back: bool = False) -> Tensor:
        return self.rotated_rows(v.unsqueeze(-1), back).squeeze(-1) if self.groups else v

    def sparse_vectors(self, item: int, scale: np.ndarray) -> Any:
        """V·diag(scale) of one item of the flattened batch, for SciPy."""
        from scipy import sparse

        blocks, done = [], 0
        for start, stop, _, vectors in self.groups:
            own = to_numpy(vectors).reshape(-1, *vectors.shape[-3:])[item]
            blocks += [
                sparse.eye_array(start - done),
                sparse.bsr_array((own, np.arange(len(own)), np.arange(len(own) + 1))),
            ]
            done = stop
        diagonal = sparse.diags_array(scale)
        return (
            sparse.block_diag([*blocks, sparse.eye_array(len(scale) - done)], "csr") @ diagonal if blocks else diagonal
        )

    def turn_from(self, other: "Jacobian") -> Value:
        """The largest change of an entry in the groups' blocks, (...)."""
        if not self.groups:
            return 0.0
        changes = [(own.blocks - old.blocks).flatten(-3) for own, old in zip(self.groups, other.groups)]
        return largest(torch.cat(changes, -1))

    def freedom(self) -> Tensor:
        """The number of free directions in each entry's group."""
        counts = self.is_free.to(self.share.dtype)
        for start, stop, blocks, _ in self.groups:
            own = counts[..., start:stop].unflatten(-1, blocks.shape[-3:-1])
            counts[..., start:stop] = own.sum(-1, keepdim=True).expand_as(own).flatten(-2)
        return counts
