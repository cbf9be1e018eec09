"""The check that all processes mean the same problem."""

import torch
from torch import Tensor

from .._problem.problem import Saddle
from ..operators._probes import probe
from ._team import Team

# h is compared by its prox at this many pairs of points, of sizes from 10⁻⁶ to 10⁶.
_PROBES = 5


def _fingerprint(saddle: Saddle) -> Tensor:
    """For each probe: h at its prox, a weighted sum of that point, and its size. Shape (probes, 3)."""
    direction, one = probe(saddle.A.shape[1], saddle.prototype), saddle.prototype.new_ones(1)
    rows = []
    for size in torch.logspace(-6, 6, _PROBES).tolist():
        for v in (size * direction, -size * direction):
            point = saddle.h.step(0 * v, -v, one)
            rows.append(torch.stack([saddle.h.nearest(point, v - point)[1], point @ direction, point.abs().sum()]))
    return torch.stack(rows)


def require_agreement(saddle: Saddle, team: Team, **settings: float) -> None:
    """Raise the same ValueError on all processes unless they agree on the columns, the dtype, h and the settings."""
    figures = {"A's number of columns": saddle.A.shape[1], "the dtype's bits": 8 * saddle.prototype.element_size()}
    figures["whether A is on a GPU"] = saddle.device.type == "cuda"
    named = {**figures, **settings}
    for name, values in zip(named, team.gather(*named.values()).T.tolist()):
        for rank, value in enumerate(values):
            if value != values[0]:
                raise ValueError(
                    f"{name} must be the same on all ranks, got {values[0]:.12g} on rank 0 "
                    f"and {value:.12g} on rank {rank}"
                )
    own = _fingerprint(saddle)
    first = team.take(own)
    size = torch.maximum(own.abs(), first.abs())
    size[:, 1] = size[:, 2]  # the weighted sum may cancel
    differs = ((own - first).abs() > torch.finfo(own.dtype).eps ** 0.6 * size).any()
    if ranks := team.gather(bool(differs))[:, 0].nonzero().flatten().tolist():
        raise ValueError(
            f"h must be the same on all ranks, but rank {ranks[0]}'s is not rank 0's; give each the whole h"
        )
