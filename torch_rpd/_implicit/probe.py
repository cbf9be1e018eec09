"""The adjoint of a fixed gradient. Where two points give different ones, their active sets or curvatures differ."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._cpu.newton.batch import HostConditions
from .._formulas.limits import MINRES_TOL, TRUSTED, minres_tol
from .._problem.host import host_problem
from .._problem.options import Options
from .._problem.packed import Packed
from .._problem.problem import Saddle
from .._problem.solution import Outcome
from .._support.tensors import as_rows, divide, norm, to_numpy
from .._torch.linearised import Point, by_minres, fixed_point_steps
from ..operators._probes import probe
from .gradients import adjoint_of


class ProbeAdjoint(NamedTuple):
    """u (..., n), which is the derivative of x, and the part of the probe that the free rows bear, Aᵀv."""

    u: Tensor
    borne: Tensor

    def distance_from(self, other: "ProbeAdjoint") -> Tensor:
        """Relative, (...). At a vertex u is 0 but for the solver's error, and the rows bear the whole probe."""
        whole = probe(self.u.shape[-1], self.u)
        of_rows = norm(self.borne - other.borne) / norm(whole)
        is_vertex = (norm(whole - self.borne) <= TRUSTED * norm(whole)) & (of_rows <= TRUSTED)
        of_x = divide(norm(self.u - other.u), torch.maximum(norm(self.u), norm(other.u)))
        return torch.where(is_vertex, of_rows, of_x.maximum(of_rows)).nan_to_num(1.0)


def probe_adjoint(saddle: Saddle, packed: Packed | None, at: Outcome, options: Options, items: Tensor) -> ProbeAdjoint:
    """For the items of this mask; the others get 0."""
    x, y = (torch.where(items[..., None], v, 0.0) for v in at[:2])
    goal = probe(x.shape[-1], x) * items[..., None], torch.zeros_like(y)
    if packed is None or not (x.is_cpu and options.allows_kernels()):
        point = Point(x, y, *fixed_point_steps(saddle, x, y), x * 0, y * 0)
        u, v, *_ = by_minres(saddle, point, *goal, minres_tol(torch.finfo(x.dtype).eps))
    else:
        conditions, mask = HostConditions(host_problem(packed), False), to_numpy(items).reshape(-1)
        u_side, v_side = (adjoint_of(v, np.zeros(0, np.int64), len(mask), v.shape[-1]) for v in goal)
        conditions.place(mask, *as_rows(x, y))
        conditions.adjoint(mask, adjoints := (u_side, v_side), MINRES_TOL, False)
        u, v = (torch.from_numpy(side.vectors).reshape(like.shape).to(like) for side, like in zip(adjoints, goal))
    return ProbeAdjoint(u, saddle.A.adjoint(v))
