"""Certificates for the torch back end. The device takes the sums, and the host their few hundred scalar operations."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._formulas.certificate import Certificate, Constants, Sums, certificate, needs_noise, repair_level
from .._problem.measure import Certifier, Point
from .._support.tensors import download

_SUMS = len(Sums._fields)


class Judged(NamedTuple):
    """On the host: the certificates with y as it is and repaired, the size of x, and the numbers that came along."""

    plain: Certificate
    repaired: Certificate
    x_size: Tensor
    others: Sequence[Tensor]


class Judge:
    """`eps` is that of the point as the caller gets it."""

    def __init__(self, certifier: Certifier, eps: float, can_repair: bool) -> None:
        self.certifier, self.eps, self.can_repair = certifier, eps, can_repair
        self.constants: tuple[Any, Any] | None = None  # on the device, and on the host

    def __call__(self, at: Point, highest: Tensor | None, others: Sequence[Tensor] = ()) -> Judged:
        """It waits for the device once, and again for an objective near its floor, judging by the `highest` so far."""
        certifier, kept = self.certifier, self.constants if self.certifier.is_built_in else None
        known = kept[0] if kept else certifier._constants(at, self.eps)
        sums = certifier._sums(at, known)
        repair = certifier._repaired(at) if self.can_repair else None
        parts = [*others, *sums[0], *sums[1]]
        if repair is not None:
            parts += [number for side in certifier._sums(repair[0], known) for number in side] + [repair[1]]
        numbers = iter(download([*parts, *([] if kept else known)]))
        others = [next(numbers) for _ in others]
        sides: list[Any] = [Sums(*[next(numbers) for _ in range(_SUMS)]) for _ in range(2 if repair is None else 4)]
        x, y, *dual = sides
        is_repairable = repair and next(numbers)
        constants: Any = kept[1] if kept else Constants(*numbers)
        self.constants = known, constants

        objective = x.value + y.conjugate
        if highest is not None:  # the start may not have been checked
            highest = highest.maximum(constants.least_objective.nan_to_num(0, 0, 0) + constants.cold_loss)
        is_near = highest is None or certifier.rows.agreed(needs_noise(objective, highest, constants)).any()
        noise = certifier._noise(at, *sums, known).cpu() if is_near else torch.zeros_like(objective)
        plain = repaired = Certificate(*torch.broadcast_tensors(*certificate(x, y, x, y, noise, constants)))
        if dual:
            is_used = is_repairable & (plain.dual_residual > repair_level(self.eps))
            fields = certificate(x, y, dual[0], dual[1], noise, constants)
            repaired = Certificate(*[torch.where(is_used, new, old) for new, old in zip(fields, plain)])
        return Judged(plain, repaired, (x.squares / constants.columns).sqrt(), others)
