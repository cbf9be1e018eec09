"""What the cones share. Each is given by Moreau's decomposition v = p + d: p in K, d in its polar K°, and p ⊥ d."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..._formulas.cone_equations import FIRST_MOVES, MOST_MOVES, refine
from ..._formulas.elementwise import INF
from ..._support.accelerators import may_wait_for
from ..._support.tensors import Value, is_readable, largest, like, upload
from .base import GroupTerm, Outline, Support

# A move is about a hundred operations, and most roots take fewer than this.
_MOVES_A_WAIT = 6


class Polar(GroupTerm):
    """g(y) = <shift, y> where each group is in K°: the conjugate of the indicator of shift + K.

    That is the term which a constraint's multipliers step on. The first parameter is `shift`, with all its entries.
    """

    def decompose(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """p and d of v (..., groups, group), which is finite. A group's largest magnitude is in [1, 2) or negligible.

        On the boundary of K or of K°, the derivative is that of the side on which p moves less.
        """
        raise NotImplementedError

    def signs(self) -> tuple[Sequence[int], Sequence[int]]:
        """For K and for K°, the sign that each entry of a group must have, or 0."""
        raise NotImplementedError

    def split(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """p and d of v (..., size)."""
        groups = self.grouped(v, self._shift())
        top = groups.detach().abs().amax(-1, keepdim=True).clamp(min=torch.finfo(v.dtype).tiny)
        # A power of 2, so that dividing by it is exact; NaN unless v is finite. Apple's MPS has no frexp.
        scale = (top.log2() - 0.5).floor().exp2() + (top - top)
        scale = torch.where(top >= 2 * scale, 2 * scale, scale)
        p, d = self.decompose(torch.where(scale > 0, groups / scale, 0.0))
        return (scale * p).flatten(-2), (scale * d).flatten(-2)

    def _shift(self) -> Tensor:
        shift = self.parameters[0]
        assert isinstance(shift, Tensor)
        return shift

    def resolve(self, r: Tensor, t: Tensor) -> Tensor:
        return self.split((r - self._shift()) / t)[1]

    def resolve_dual(self, r: Tensor, t: Tensor) -> Tensor:
        return self._shift() + self.split(r - t * self._shift())[0] / t

    def nearest(self, v: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        v = self.split(v)[1]
        return v, (self._shift() * v).sum(-1)

    def nearest_dual(self, slope: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        inside = slope - self.split(slope - self._shift())[1]
        return inside, inside.new_zeros(inside.shape[:-1])

    def _is_beyond_rounding(self, outside: Tensor, size: Tensor) -> Tensor:
        level = 64 * self.group**0.5 * torch.finfo(size.dtype).eps
        return (largest(self.grouped(outside, size)) > level * largest(self.grouped(size, size))).any(-1)

    def value(self, v: Tensor) -> Tensor:
        p, d = self.split(v)
        return torch.where(self._is_beyond_rounding(p, d), INF, (self._shift() * d).sum(-1))

    def dual_value(self, slope: Tensor) -> Tensor:
        d = self.split(slope - self._shift())[1]
        return torch.where(self._is_beyond_rounding(d, slope.abs() + self._shift().abs()), INF, 0 * d.sum(-1))

    def _box(self, signs: Sequence[int], apex: Value) -> tuple[Value, Value]:
        shift = self._shift()
        sign, apex = (
            upload(torch.tensor(signs, device="cpu"), shift.device).repeat(shift.shape[-1] // self.group),
            like(apex, shift),
        )
        return torch.where(sign > 0, apex, -INF), torch.where(sign < 0, apex, INF)

    def domain(self) -> tuple[Value, Value]:
        return self._box(self.signs()[1], 0.0)

    def dual_domain(self) -> tuple[Value, Value]:
        return self._box(self.signs()[0], self._shift())

    def support(self, direction: Tensor) -> Support:
        d = self.split(direction)[1]
        return Support(torch.zeros_like(d), d)

    def dual_support(self, direction: Tensor) -> Support:
        p, d = self.split(direction)
        return Support(*torch.broadcast_tensors(self._shift() * d, p))

    def outline(self) -> Outline:
        return Outline(self._shift(), INF)  # that of the constraint v ≥ shift

    def maximizer(self, slope: Tensor) -> Tensor:
        d = self.split(slope - self._shift())[1]
        is_outside = self._is_beyond_rounding(d, slope.abs() + self._shift().abs())
        return torch.where(is_outside.unsqueeze(-1), INF, torch.zeros_like(d))

    def subgradient(self, v: Tensor) -> Tensor:
        return torch.where(self.value(v).isinf().unsqueeze(-1), INF, self._shift())


def by_region(v: Tensor, is_inside: Tensor, is_polar: Tensor, p: Tensor, d: Tensor) -> tuple[Tensor, Tensor]:
    """(v, 0) in the cone and (0, v) in its polar; the masks have one entry for each group."""
    is_inside, is_polar = is_inside.unsqueeze(-1), is_polar.unsqueeze(-1)
    return (
        torch.where(is_inside, v, torch.where(is_polar, 0.0, p)),
        torch.where(is_inside, 0.0, torch.where(is_polar, v, d)),
    )


def find_root(equation: Callable[[Tensor], tuple], guess: Tensor, low: Tensor, high: Tensor, is_done: Tensor) -> Tensor:
    """Of a rising function, which gives its value, slope and noise; or the bound that the root lies beyond."""
    at, eps = guess.clamp(low, high), torch.finfo(low.dtype).eps
    last = earlier = torch.full_like(at, FIRST_MOVES)
    may_wait = may_wait_for(is_done)
    for move in range(MOST_MOVES):
        if (is_readable(is_done) or (may_wait and move and not move % _MOVES_A_WAIT)) and is_done.all():
            break
        value, slope, noise = equation(at)
        following, low, high, has_ended = refine(at, low, high, earlier, value, slope, noise, eps)
        earlier, last = last, (following - at).abs()
        at, is_done = torch.where(is_done, at, following), is_done | has_ended
    return at
