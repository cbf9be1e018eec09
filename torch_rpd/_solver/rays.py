"""Proofs that a problem has no solution. Its iterates then run off along a direction that separates two domains."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._problem.problem import Saddle
from .._support.tensors import INF, divide, largest, like, norm
from ..functions._terms import BallSet, SimplexSet, Term, Tilted

# A ray counts if it rules out every point up to this many times the size of the problem's own numbers.
_REACH = 1e6


def _support(term: Term, direction: Tensor, of_conjugate: bool = False) -> tuple[Tensor, Tensor]:
    """The terms of sup <direction, v> over the domain, and the part of the direction along which that is infinite."""
    finite, open_ended = [], []
    for part, start, stop in term.parts(direction.shape[-1]):
        d = direction[..., start:stop]
        lower, upper = (like(bound, d) for bound in (part.dual_domain() if of_conjugate else part.domain()))
        core = part.conjugate() if of_conjugate else part
        core = core.inner if isinstance(core, Tilted) else core
        edge = torch.where(d > 0, upper, lower)
        is_open = edge.abs() == INF
        terms = d * torch.where(is_open, 0.0, edge)
        if isinstance(core, (BallSet, SimplexSet)):
            terms = core.nearest_dual(d, d)[1].unsqueeze(-1).expand_as(terms) / max(stop - start, 1)
        finite.append(terms)
        open_ended.append(torch.where(is_open, d, 0.0))
    return torch.cat(finite, -1), torch.cat(open_ended, -1)


def _separates(
    own: Term, other: Term, ray: Tensor, image_of: Callable[[Tensor], Tensor], norms: Tensor, point: Tensor
) -> Tensor:
    """Whether sup <ray, u> + sup <image_of(ray), v> < 0, over u in dom `own`* and v in dom `other`.

    `norms` are those of the lines of A that belong to v, and `point` is the current v.
    """
    ray, eps = ray - _support(own, ray, True)[1], torch.finfo(ray.dtype).eps
    first, (second, open_ended) = _support(own, ray, True)[0], _support(other, image_of(ray))
    value, magnitude = first.sum(-1) + second.sum(-1), first.abs().sum(-1) + second.abs().sum(-1)
    leak = norm(divide(open_ended, norms))
    size = torch.maximum(norm(norms * point), divide(magnitude, norm(ray)))
    return (-value > 64 * eps * magnitude) & (-value > min(_REACH, eps**-0.5) * leak * size)


class RayWatch:
    """Looks at the movement of the iterates since the start, and since it last looked."""

    def __init__(self, saddle: Saddle) -> None:
        self.saddle, self.norms = saddle, saddle.A._line_norms(saddle.prototype)
        self.origin = self.earlier = saddle.cold_start()

    def __call__(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The masks of the items shown to be infeasible, and to be unbounded."""
        (A, h, J), prototype = self.saddle[:3], self.saddle.prototype
        infeasible = unbounded = torch.zeros(self.saddle.batch, dtype=torch.bool, device=prototype.device)
        for x_before, y_before in (self.origin, self.earlier):
            x_ray, y_ray = (divide(ray, largest(ray)[..., None]).to(prototype) for ray in (x - x_before, y - y_before))
            infeasible = infeasible | _separates(J, h, y_ray, lambda r: -A.adjoint(r), self.norms[1], x)
            unbounded = unbounded | _separates(h, J, x_ray, A.forward, self.norms[0], y)
        self.earlier = x, y
        return infeasible, unbounded & ~infeasible
