"""Cones. The order of a group's entries is that of CVXPY and SCS."""

import math
from typing import Any

import torch
from torch import Tensor

from .._formulas import cone_equations as equations
from .._formulas.cone_equations import ZERO_EIGENVALUE
from .._support.accelerators import symmetric_eigen
from .._support.checks import require
from .._support.modes import is_forward_mode, is_transformed
from .._support.tensors import Value, divide, like, norm, shape_of
from ._groups import Grouped, per_entry
from ._terms import Dual, Term
from ._terms.cone import Polar, by_region, find_root


def _all_entries(shift: Value, size: int, prototype: Tensor) -> Tensor:
    return like(shift, prototype).expand(*shape_of(shift)[:-1], size)


class Cone(Grouped):
    """The only argument is `shift`, with a value for each entry."""

    _polar: type[Polar]

    def __init__(self, shift: Any, group_size: int | None) -> None:
        super().__init__(group_size)
        self._take("shift", shift)

    def _size(self) -> int | None:
        shape = shape_of(self._given[0].value)
        return shape[-1] if shape[-1:] not in ((), (1,)) else None

    def _lengths(self, size: int) -> list[int]:
        self._group(size)
        return [size]

    def _lower(self, size: int, prototype: Tensor) -> Term:
        return Dual(self._polar(self._group(size), _all_entries(self._values(prototype)[0], size, prototype)))


class SecondOrderPolar(Polar):
    """Parameters: (shift,)."""

    kernel = "second_order_cone"

    def signs(self) -> tuple[list[int], list[int]]:
        rest = [0] * (self.group - 1)
        return [1, *rest], [-1, *rest]

    def decompose(self, v: Tensor) -> tuple[Tensor, Tensor]:
        t, u = v[..., :1], v[..., 1:]
        length = norm(u).unsqueeze(-1)
        unit, a, b = divide(u, length), (length + t) / 2, (length - t) / 2
        p, d = torch.cat([a, a * unit], -1), torch.cat([-b, b * unit], -1)
        return by_region(v, b[..., 0] < 0, a[..., 0] <= 0, p, d)


class ExponentialPolar(Polar):
    """Parameters: (shift,)."""

    kernel = "exponential_cone"

    def signs(self) -> tuple[list[int], list[int]]:
        return [0, 1, 1], [1, 0, -1]

    def decompose(self, v: Tensor) -> tuple[Tensor, Tensor]:
        fixed, eps = v.detach(), torch.finfo(v.dtype).eps
        x, y, z = fixed.unbind(-1)
        is_inside, is_polar, is_flat = equations.exponential_regions(x, y, z)
        low, high = equations.exponential_bracket(x, y, eps)
        is_known = is_inside | is_polar | is_flat
        rho = find_root(lambda rho: equations.exponential_equation(rho, x, y, z, eps), 0 * x, low, high, is_known)
        rho = torch.where(is_known, 0.0, rho)
        e, n, a, b, _ = equations.exponential_frame(rho, x, y, z, eps)
        p, d = a.unsqueeze(-1) * torch.stack(e, -1), b.unsqueeze(-1) * torch.stack(n, -1)
        if _is_differentiated(v):
            # Through ρ, autograd would lose the derivative where ρ is large. So the change, which is 0, is multiplied
            # by the Jacobian halfway along it. That makes two orders of derivatives exact.
            change = v - fixed
            x, y, z = (fixed + change / 2).unbind(-1)
            value, slope, _ = equations.exponential_equation(rho, x, y, z, eps)
            rho = rho - (value - value.detach()) / slope.detach()
            e, n, _, _, across = equations.exponential_frame(rho, x, y, z, eps)
            e, n, across = torch.stack(e, -1), torch.stack(n, -1), across.unsqueeze(-1)
            along_ray, along_normal = (unit * (unit * change).sum(-1, keepdim=True) for unit in (e, n))
            rest = change - along_ray - along_normal
            p, d = p + along_ray + across * rest, d + along_normal + (1 - across) * rest
        on_face = torch.where(torch.stack([x < 0, torch.zeros_like(is_flat), z > 0], -1), v, 0.0)
        p, d = torch.where(is_flat.unsqueeze(-1), on_face, p), torch.where(is_flat.unsqueeze(-1), v - on_face, d)
        return by_region(v, is_inside, is_polar, p, d)


class PowerPolar(Polar):
    """Parameters: (shift, alpha)."""

    kernel = "power_cone"

    def signs(self) -> tuple[list[int], list[int]]:
        return [1, 1, 0], [-1, -1, 0]

    def decompose(self, v: Tensor) -> tuple[Tensor, Tensor]:
        (x, y, z), eps = v.unbind(-1), torch.finfo(v.dtype).eps
        least = equations.negligible(eps)
        # With a height of exactly 0 the equation has no root.
        height = torch.where(z < 0, -z, z) + (least - z.detach().abs()).relu()
        alpha = self.per_group(self.parameters[1], self._shift())[..., 0]
        given = x, y, height, alpha
        fixed = x.detach(), y.detach(), height.detach(), alpha.detach()
        is_inside, is_polar, guess = equations.power_regions(*fixed, least)
        low = torch.full_like(is_inside, math.log(least), dtype=v.dtype)
        s = find_root(lambda s: equations.power_equation(s, *fixed, eps), guess, low, -low, is_inside | is_polar)
        # Each of these moves is 0, and makes one more order of derivatives exact.
        for _ in range(2 if _is_differentiated(*given) else 0):
            value, slope, _ = equations.power_equation(s, *given, eps)
            s = s - (value - value.detach()) / slope.detach()
        px, py, a, qx, qy, b = equations.power_parts(s, *given)
        p, d = [px, py, torch.where(z < 0, -a, a)], [-qx, -qy, torch.where(z < 0, -b, b)]
        return by_region(v, is_inside, is_polar, torch.stack(p, -1), torch.stack(d, -1))


def _order(entries: int) -> int:
    """Of the largest matrix whose triangle has at most so many entries."""
    return int((math.sqrt(8 * entries + 1) - 1) / 2)


class PSDPolar(Polar):
    """Parameters: (shift,)."""

    kernel = "psd_cone"

    def signs(self) -> tuple[list[int], list[int]]:
        n = _order(self.group)
        diagonal = [int(i == j) for i in range(n) for j in range(i, n)]
        return diagonal, [-sign for sign in diagonal]

    def decompose(self, v: Tensor) -> tuple[Tensor, Tensor]:
        n = _order(self.group)
        (i, j), k = torch.triu_indices(n, n, device=v.device), torch.arange(n, device=v.device)
        first, last = torch.minimum(k[:, None], k), torch.maximum(k[:, None], k)
        weights = (2 - (i == j).to(v.dtype)).sqrt()
        matrix = (v / weights)[..., first * (2 * n - first - 1) // 2 + last]
        values, vectors = symmetric_eigen(matrix.detach())
        is_positive = values > ZERO_EIGENVALUE * torch.finfo(v.dtype).eps * values.abs().amax(-1, keepdim=True)
        values = torch.where(is_positive, values, values.clamp(max=0.0))
        rotated, is_same = values.diag_embed(), is_positive.unsqueeze(-1) == is_positive.unsqueeze(-2)
        if _is_differentiated(v):
            # The derivative of `eigh` is infinite at repeated eigenvalues, but only the split by sign matters. Each of
            # these rotations is the identity, and separates the two invariant subspaces to one more order.
            rotated = rotated + vectors.mT @ (matrix - matrix.detach()) @ vectors
            gaps = torch.where(is_same, math.inf, values.unsqueeze(-2) - values.unsqueeze(-1))
            for _ in range(2):
                turn = rotated / gaps
                rotation = torch.eye(n, dtype=v.dtype, device=v.device) + turn + turn @ turn / 2
                rotated, vectors = rotation.mT @ rotated @ rotation, vectors @ rotation
        p, d = (
            (vectors @ torch.where(is_same & side.unsqueeze(-1), rotated, 0.0) @ vectors.mT)[..., i, j] * weights
            for side in (is_positive, ~is_positive)
        )
        return by_region(v, is_positive.all(-1), ~is_positive.any(-1), p, d)


def _is_differentiated(*tensors: Tensor) -> bool:
    return is_transformed() or is_forward_mode() or any([tensor.requires_grad for tensor in tensors])


class SecondOrderCone(Cone):
    """g(v) = 0 if each group (t, u) of `group_size` entries (default: all) of v − shift has ‖u‖₂ ≤ t, else infinity."""

    _polar = SecondOrderPolar

    def __init__(self, shift: Any = 0, *, group_size: int | None = None) -> None:
        super().__init__(shift, group_size)


class ExponentialCone(Cone):
    """g(v) = 0 if each triple (x, y, z) of v − shift has y·exp(x/y) ≤ z and y > 0, or is a limit of such; else ∞."""

    _polar = ExponentialPolar

    def __init__(self, shift: Any = 0) -> None:
        super().__init__(shift, 3)

    def _group(self, size: int) -> int:
        return _triples(self, size)


class PowerCone(Grouped):
    """g(v) = 0 if each triple (x, y, z) of v − shift has x, y ≥ 0 and x^alpha·y^(1 − alpha) ≥ |z|, else infinity.

    `alpha` is between 0 and 1, and has one value for each triple or one for all.
    """

    def __init__(self, alpha: Any, shift: Any = 0) -> None:
        super().__init__(3)
        alpha = self._take("alpha", alpha)
        require("PowerCone's alpha", "strictly between 0 and 1", lambda a: (a <= 0) | (a >= 1), alpha)
        self._take("shift", shift)

    def _group(self, size: int) -> int:
        return _triples(self, size)

    def _lower(self, size: int, prototype: Tensor) -> Term:
        group, (alpha, shift) = self._group(size), self._values(prototype)
        return Dual(PowerPolar(group, _all_entries(shift, size, prototype), per_entry(alpha, group)))


def _triples(cone: Grouped, size: int) -> int:
    if size % 3:
        raise ValueError(
            f"{type(cone).__name__} acts on triples (x, y, z), one after another, but got {size} entries; "
            "join it to other functions with Concat"
        )
    return 3


class PSDCone(Cone):
    """g(v) = 0 if each group of v − shift is a positive semidefinite matrix, else infinity.

    A matrix of order n is a group of `group_size` = n(n + 1)/2 entries (default: all): its upper triangle row by row,
    as `torch.triu_indices` lists it, with the entries off the diagonal multiplied by √2.
    """

    _polar = PSDPolar

    def __init__(self, shift: Any = 0, *, group_size: int | None = None) -> None:
        super().__init__(shift, group_size)

    def _group(self, size: int) -> int:
        group = self._group_size or max(size, 1)
        if _order(group) * (_order(group) + 1) != 2 * group:
            raise ValueError(
                f"PSDCone's group_size must be n(n + 1)/2 for a matrix of order n, got {group}; pass the upper "
                "triangle row by row, with the entries off the diagonal multiplied by √2"
            )
        return super()._group(size)
