"""Terms made of terms: sums with a quadratic, and terms side by side."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from ..._formulas.elementwise import INF
from ..._formulas.pieces import TILTED
from ..._support.pickles import renamed
from ..._support.tensors import Value, broadcast, is_number, like, shape_of
from .base import Outline, Support, Term, Unwrapped, dual_value_by_prox, narrow_values
from .family import Family, product
from .smooth import Smooth, prox_part


class Tilted(Term):
    """inner(v) + Σ curvature/2·v² + slope·v + offset; the curvature is constant within each group."""

    def __init__(self, inner: Term, curvature: Value, slope: Value, offset: Value = 0.0) -> None:
        self.inner, self.group, self.parameters = inner, inner.group, (curvature, slope, offset)

    def resolve(self, r: Tensor, t: Tensor) -> Tensor:
        curvature, slope, _ = self.parameters
        return self.inner.resolve(r - slope, t + curvature)

    def step(self, v: Tensor, gradient: Tensor, t: Tensor) -> Tensor:
        # Exact for the Euclidean distance, and for any distance if the curvature is 0.
        curvature, slope, _ = self.parameters
        return self.inner.step(v, gradient + slope + curvature * v, t + curvature)

    def _quadratic(self, v: Tensor) -> Tensor:
        curvature, slope, offset = self.parameters
        return ((curvature / 2 * v + slope) * v + offset).sum(-1)

    def value(self, v: Tensor) -> Tensor:
        return self.inner.value(v) + self._quadratic(v)

    def dual_value(self, slope: Tensor) -> Tensor:
        curvature, tilt, _ = self.parameters
        if is_number(curvature, 0.0):
            return self.inner.dual_value(slope - tilt) - self._quadratic(torch.zeros_like(slope))
        return dual_value_by_prox(self, slope, curvature)

    def nearest(self, v: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        curvature, tilt, _ = self.parameters
        v, value = self.inner.nearest(v, slope - tilt - curvature * v)
        return v, value + self._quadratic(v)

    def nearest_dual(self, slope: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        curvature, tilt, offset = self.parameters
        if isinstance(curvature, Tensor) or curvature:
            curvature = like(curvature, slope)
            # Where the curvature is 0, a slight pull towards v finds a nearby slope whose conjugate value is known.
            scale = (slope.detach().abs().amax(-1, True) + 1e-30) / (v.detach().abs().amax(-1, True) + 1e-30)
            pull = torch.where(curvature == 0, scale, 0.0)
            best = self.inner.resolve(slope - tilt + pull * v, curvature + pull)
            slope = slope + pull * (v - best)
            return slope, (slope * best).sum(-1) - self.nearest(best, slope)[1]
        shifted = slope - tilt
        inside, value = self.inner.nearest_dual(shifted, v)
        return slope + (inside - shifted), value - (offset + torch.zeros_like(slope)).sum(-1)

    def domain(self) -> tuple[Value, Value]:
        return self.inner.domain()

    def dual_domain(self) -> tuple[Value, Value]:
        curvature, slope, _ = self.parameters
        lower, upper = self.inner.dual_domain()
        return (lower + slope, upper + slope) if is_number(curvature, 0.0) else (-INF, INF)

    def outline(self) -> Outline:
        curvature, slope, _ = self.parameters
        inner = self.inner.outline()
        tilt = slope + product(curvature, inner.kink)
        return Outline(inner.left + tilt, inner.right + tilt, inner.curvature + curvature, *inner[3:])

    def support(self, direction: Tensor) -> Support:
        return self.inner.support(direction)

    def dual_support(self, direction: Tensor) -> Support:
        curvature, slope, _ = self.parameters
        if not is_number(curvature, 0.0):
            return super().dual_support(direction)
        terms, open_ended = self.inner.dual_support(direction)
        return Support(*torch.broadcast_tensors(terms + slope * (direction - open_ended), open_ended))

    def quadratic_part(self) -> Value:
        return self.inner.quadratic_part() + self.parameters[0]

    def constant_part(self) -> Value:
        return self.inner.constant_part() + Family(offset=self.parameters[2]).constant_part()

    def maximizer(self, slope: Tensor) -> Tensor:
        curvature, slope = like(self.parameters[0], slope), slope - self.parameters[1]
        curved = self.inner.resolve(slope, torch.where(curvature > 0, curvature, 1.0))
        return torch.where(curvature > 0, curved, self.inner.maximizer(slope))

    def subgradient(self, v: Tensor) -> Tensor:
        return self.inner.subgradient(v) + self.parameters[0] * v + self.parameters[1]

    def modulus(self, prototype: Tensor) -> Tensor:
        return self.inner.modulus(prototype) + self.parameters[0]

    def lipschitz(self, prototype: Tensor) -> Tensor:
        return self.inner.lipschitz(prototype) + self.parameters[0]

    def squared_diameter(self, size: int) -> Value:
        return self.inner.squared_diameter(size)

    def unwrapped(self) -> Unwrapped:
        core, wrappers, _ = self.inner.unwrapped()
        # The packed form has room for one tilt.
        return Unwrapped(self) if wrappers & TILTED else Unwrapped(core, wrappers | TILTED, self.parameters)

    def narrow(self, start: int, stop: int) -> Term:
        return Tilted(self.inner.narrow(start, stop), *narrow_values(self.parameters, start, stop))

    def tensors(self) -> list[Tensor]:
        return self.inner.tensors() + super().tensors()


def concatenate(pieces: list[Tensor]) -> Tensor:
    """Join along the last dimension, broadcasting the others."""
    batch: tuple[int, ...] = ()
    for piece in pieces:
        batch = broadcast(batch, piece.shape[:-1]) or ()
    return torch.cat([piece.expand(*batch, piece.shape[-1]) for piece in pieces], -1)


class Stack(Term):
    """Terms on consecutive ranges, none of them a Stack. `prototype` gives the dtype and device."""

    def __init__(self, ranges: list[tuple[Term, int, int]], prototype: Tensor) -> None:
        self.ranges, self.prototype = ranges, prototype

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(renamed(state, model="prototype"))

    @staticmethod
    def joining(terms: list[Term], sizes: list[int], prototype: Tensor) -> Term:
        ranges: list[tuple[Term, int, int]] = []
        offset = 0
        for term, size in zip(terms, sizes):
            if isinstance(term, Smooth):
                term._refuse()
            ranges += [(part, offset + start, offset + stop) for part, start, stop in term.parts(size) if stop > start]
            offset += size
        return Stack(ranges, prototype) if len(ranges) > 1 else ranges[0][0] if ranges else Family()

    def _each(self, method: str, *vectors: Tensor) -> list:
        size = self.ranges[-1][2]
        full = [vector.expand(*vector.shape[:-1], size) for vector in vectors]
        return [getattr(term, method)(*[v[..., start:stop] for v in full]) for term, start, stop in self.ranges]

    def _joined(self, values: Sequence[Value]) -> Tensor:
        """From a value for each range, (..., size)."""
        sizes = [stop - start for _, start, stop in self.ranges]
        return concatenate([like(v, self.prototype).expand(*shape_of(v)[:-1], k) for v, k in zip(values, sizes)])

    def _join_values(self, method: str) -> list[Value]:
        return [self._joined(slot) for slot in zip(*[getattr(term, method)() for term, _, _ in self.ranges])]

    @staticmethod
    def _join_nearest(pairs: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        return concatenate([point for point, _ in pairs]), reduce(torch.add, [value for _, value in pairs])

    def resolve(self, r: Tensor, t: Tensor) -> Tensor:
        return concatenate(self._each("resolve", r, t))

    def step(self, v: Tensor, gradient: Tensor, t: Tensor) -> Tensor:
        return concatenate(self._each("step", v, gradient, t))

    def value(self, v: Tensor) -> Tensor:
        return reduce(torch.add, self._each("value", v))

    def dual_value(self, slope: Tensor) -> Tensor:
        return reduce(torch.add, self._each("dual_value", slope))

    def nearest(self, v: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        return self._join_nearest(self._each("nearest", v, slope))

    def nearest_dual(self, slope: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        return self._join_nearest(self._each("nearest_dual", slope, v))

    def domain(self) -> tuple[Value, Value]:
        lower, upper = self._join_values("domain")
        return lower, upper

    def dual_domain(self) -> tuple[Value, Value]:
        lower, upper = self._join_values("dual_domain")
        return lower, upper

    def outline(self) -> Outline:
        return Outline(*self._join_values("outline"))

    def support(self, direction: Tensor) -> Support:
        return Support(*[concatenate(list(parts)) for parts in zip(*self._each("support", direction))])

    def dual_support(self, direction: Tensor) -> Support:
        return Support(*[concatenate(list(parts)) for parts in zip(*self._each("dual_support", direction))])

    def quadratic_part(self) -> Value:
        return self._joined([term.quadratic_part() for term, _, _ in self.ranges])

    def constant_part(self) -> Value:
        return self._joined([term.constant_part() for term, _, _ in self.ranges])

    def snapped(self, slope: Tensor, v: Tensor, room: Tensor) -> Tensor:
        return concatenate(self._each("snapped", slope, v, room))

    def maximizer(self, slope: Tensor) -> Tensor:
        return concatenate(self._each("maximizer", slope))

    def modulus(self, prototype: Tensor) -> Tensor:
        return self._joined([term.modulus(prototype) for term, _, _ in self.ranges])

    def conjugate(self) -> Term:
        return Stack([(term.conjugate(), start, stop) for term, start, stop in self.ranges], self.prototype)

    def narrow(self, start: int, stop: int) -> Term:
        cuts = [(term, first, max(start, first), min(stop, last)) for term, first, last in self.ranges]
        cuts = [cut for cut in cuts if cut[2] < cut[3]]
        terms = [term.narrow(low - first, high - first) for term, first, low, high in cuts]
        return Stack.joining(terms, [high - low for _, _, low, high in cuts], self.prototype)

    def tensors(self) -> list[Tensor]:
        return [tensor for term, _, _ in self.ranges for tensor in term.tensors()]

    def parts(self, size: int) -> list[tuple[Term, int, int]]:
        return self.ranges


def _can_cut(term: Term, size: int, position: int) -> bool:
    return all(
        (position - start) % part.group == 0 for part, start, stop in term.parts(size) if start < position < stop
    )


def add(first: Term, second: Term) -> Term | None:
    """first + second, or None if the sum has no exact prox."""
    if isinstance(first, Family) and isinstance(second, Family):
        return first.plus(second)
    if smooth := [term for term in (first, second) if isinstance(term, Smooth)]:
        inner = add(prox_part(first), prox_part(second))
        summands = tuple([summand for term in smooth for summand in term.summands])
        return None if inner is None else Smooth(inner, summands, smooth[0].zeros)
    if isinstance(second, Stack) or (isinstance(first, Family) and first.is_quadratic()):
        first, second = second, first
    if isinstance(first, Stack):
        size = first.ranges[-1][2]
        cuts = sorted({start for term in (first, second) for _, start, _ in term.parts(size)} | {size})
        if not all(_can_cut(term, size, cut) for term in (first, second) for cut in cuts):
            return None
        sums = [add(first.narrow(start, stop), second.narrow(start, stop)) for start, stop in zip(cuts, cuts[1:])]
        terms = [term for term in sums if term is not None]
        sizes = [stop - start for start, stop in zip(cuts, cuts[1:])]
        return Stack.joining(terms, sizes, first.prototype) if len(terms) == len(sums) else None
    if not isinstance(second, Family) or not second.is_quadratic():
        return None
    curvature, kink = second.curvature, second.kink
    if all([is_number(value, 0.0) for value in (curvature, second.right, second.offset)]):
        return first
    if first.group > 1 and shape_of(curvature)[-1:] not in ((), (1,)):
        return None
    pull = product(curvature, kink)
    tilt = (curvature, second.right - pull, second.offset + product(pull / 2 - second.right, kink))
    if isinstance(first, Tilted):
        return Tilted(first.inner, *[old + new for old, new in zip(first.parameters, tilt)])
    return Tilted(first, *tilt)
