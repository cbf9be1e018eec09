"""The rows on which f is a quadratic. A factor takes them into the objective's matrix, so that they need no steps."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._problem.problem import Saddle
from .._support.tensors import Value, is_number, like, shape_of
from .._torch.factored import times
from ..functions._terms import Family, Stack
from ..functions._terms.combined import concatenate
from ..operators._dense import Dense
from ..operators._stack import joined


def side_by_side(values: list[tuple[Value, int]], prototype: Tensor) -> Tensor:
    """From values that each broadcast to so many entries: (..., all of them)."""
    parts = [like(value, prototype).expand(*shape_of(value)[:-1], size) for value, size in values]
    return parts[0] if len(parts) == 1 else concatenate(parts) if parts else prototype


class Losses(NamedTuple):
    """Σ curvature/2·v² + slope·v, for v = Fx. `ranges` has the size of each range of f, and whether it is a loss."""

    F: Tensor
    curvature: Tensor
    slope: Tensor
    ranges: list[tuple[int, bool]]

    def others(self, y: Tensor) -> Tensor:
        """The entries of y (..., m) that belong to the other rows."""
        parts = zip(y.split([size for size, _ in self.ranges], -1), self.ranges)
        return torch.cat([y[..., :0], *[part for part, (_, is_loss) in parts if not is_loss]], -1)

    def merged(self, own: Tensor, others: Tensor) -> Tensor:
        parts, taken = [], [0, 0]
        for size, is_loss in self.ranges:
            parts.append((own if is_loss else others)[..., taken[is_loss] : taken[is_loss] + size])
            taken[is_loss] += size
        return concatenate(parts)

    def multipliers(self, x: Tensor) -> Tensor:
        return torch.addcmul(self.slope, self.curvature, times(x, self.F.mT))


def without_losses(saddle: Saddle, A: Tensor) -> tuple[Saddle, Losses | None]:
    """The problem on the other rows of the dense A, and the losses if there are any."""
    rows: tuple[list[Tensor], list[Tensor]] = [A[..., :0, :]], []
    terms, curvatures, slopes, ranges = [], [], [], []
    for part, start, stop in saddle.J.parts(A.shape[-2]) if A.shape[-2] else []:
        f, size = part.conjugate(), stop - start
        if is_loss := isinstance(f, Family) and f.is_quadratic() and not is_number(f.curvature, 0.0):
            assert isinstance(f, Family)
            curvatures.append((f.curvature, size))
            slopes.append((f.right - f.curvature * f.kink, size))
        else:
            terms.append(part)
        ranges.append((size, is_loss))
        rows[is_loss].append(A[..., start:stop, :])
    if not slopes:
        return saddle._replace(A=Dense(A)), None
    J = Stack.joining(terms, [size for size, is_loss in ranges if not is_loss], saddle.prototype)
    values = [side_by_side(own, saddle.prototype) for own in (curvatures, slopes)]
    return saddle._replace(A=Dense(joined(rows[0], 2)), J=J), Losses(joined(rows[1], 2), values[0], values[1], ranges)
