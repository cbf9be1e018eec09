"""Newton's system of a large fit, (XᵀSX + curvature of h)·d = r on the free entries of W, by conjugate gradients.

S is the Hessian of the loss, and h is of the scalar family. The preconditioner is the metric of the steps.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..._problem.measure import AT_HAND
from ..._problem.problem import Saddle
from ..._support.tensors import download
from ...functions._terms import Family
from ...operators._dense import Dense
from ...operators._sparse import Sparse
from ..slabs import Matrix
from .blocks import Blocks, Data
from .losses import Softmax, losses_on
from .metrics import Penalty, dot, regularised, sampled_gram
from .steps import ROWS_A_FEATURE, plan_of, suits_a_gram_matrix

_MOST_NEWTON_STEPS, _MOST_ITERATIONS = 8, 1000
# A Newton step is solved to this share of what would just reach the goal, and at least to the second share.
_AIM, _LOOSEST = 0.3, 0.1
# The preconditioner keeps this share of its mean weight on every row.
_FLOOR = 0.01


def _some_columns(X: Matrix, is_kept: Tensor) -> Matrix:
    if isinstance(X, Dense):
        return Dense(X.values[:, is_kept])
    stays = is_kept[X.indices]
    ends = torch.nn.functional.pad(stays.cumsum(0), (1, 0)).cpu()
    numbers = (is_kept.cumsum(0) - 1).to(X.indices.dtype)
    return Sparse(X.values[stays], ends[X.indptr], numbers[X.indices[stays]], int(is_kept.sum()))


class FitNewton:
    """Of one item with no `shift`. After `refine`, W is the solution, z is Xᵀy, and `is_free` marks its entries."""

    def __init__(self, data: Data, saddle: Saddle, x: Tensor) -> None:
        assert isinstance(saddle.h, Family)
        self.data, self.h = data, saddle.h
        # Blocks keep the temporaries small, but those of a sparse X would be a copy.
        count = plan_of(data, saddle, AT_HAND).blocks if isinstance(data.X, Dense) else 1
        self.blocks = Blocks(data, count, saddle.prototype)
        self.losses = losses_on(saddle.J, saddle.batch, data.columns, self.blocks.rows, saddle.prototype)
        self.penalty = penalty = Penalty(saddle, data.features, isinstance(self.losses[0], Softmax))
        self.left, self.right, self.curvature, self.lower, self.upper = map(penalty.laid_out, self.h.parameters[:5])
        self.is_free: Tensor | None = None
        self.inverse_steps = torch.ones_like(penalty.ridge)
        self._move_to(penalty.matrix(x).contiguous())
        if not self.h.is_quadratic():
            diagonal = self.blocks.diagonal(self._weights())
            self.inverse_steps = torch.where(diagonal > 0, diagonal, 1.0)

    def _move_to(self, W: Tensor) -> None:
        self.W, self.z, self.u, self.hessians = W, torch.zeros_like(W), list[Tensor](), list[Tensor]()
        self.size = dot(W, self.curvature * W)  # of W, squared, in the norm of the system
        for index, loss in enumerate(self.losses):
            self.u.append(u := self.blocks[index].forward(W))
            self.hessians.append(loss.curvature(u))
            self.z += self.blocks[index].adjoint(loss.gradient(u))
            self.size += dot(u, loss.hessian_times(self.hessians[-1], u))

    def _weights(self) -> list[Tensor]:
        pairs = zip(self.losses, self.u)
        found = [loss.weights(u) if isinstance(loss, Softmax) else loss.curvature(u).mean((0, 1)) for loss, u in pairs]
        floor = _FLOOR * torch.cat(found).mean()
        return [own + floor for own in found]

    def _restrict(self, is_free: Tensor) -> None:
        """The system reads only the features that have a free entry."""
        self.is_free, is_kept, X = is_free, is_free.any(1), self.data.X
        self.features = None if is_kept.all() else is_kept.nonzero()[:, 0]
        self.kept, self.mask = self.blocks, None if self.h.is_quadratic() else self._part(is_free)
        if not is_kept.any():
            return
        if self.features is not None:
            X = _some_columns(X, is_kept)
            self.kept = Blocks(self.data._replace(X=X), self.blocks.count, self.W)
        self.own_curvature = self._part(self.curvature)
        self.ridge, self.L = self.own_curvature.mean(1, keepdim=True), None
        self.is_whole = self._part(is_free).all(1, keepdim=True)
        if suits_a_gram_matrix(*X.shape, X.values.numel(), self.data.columns):
            self.kept.measure(AT_HAND, True)
            gram = sampled_gram(
                self.kept, self._weights(), 2 * ROWS_A_FEATURE * X.shape[1], AT_HAND, np.random.default_rng(0)
            )
            self.L = torch.linalg.cholesky_ex(regularised(gram, 1.0, self.ridge[:, 0])).L.to(gram.dtype)
        else:
            self.scales = self.kept.diagonal(self._weights()).add_(self.ridge).reciprocal_().nan_to_num_(1.0, 1.0)

    def _part(self, v: Tensor) -> Tensor:
        return v if self.features is None else v.index_select(0, self.features)

    def _masked(self, v: Tensor) -> Tensor:
        return v if self.mask is None else v.mul_(self.mask)

    def _common(self, v: Tensor) -> Tensor:
        """The part that a softmax ignores, and in which only h has a curvature."""
        return v.mean(1, keepdim=True) * self.is_whole

    def _precondition(self, r: Tensor) -> Tensor:
        common = self._common(r) if self.penalty.is_softmax else None
        r = r if common is None else r - common
        if self.L is None:
            v = r * self.scales
        else:
            v = torch.linalg.solve_triangular(self.L, r, upper=False)
            v = torch.linalg.solve_triangular(self.L.mT, v, upper=True).contiguous()
        if common is not None:
            # Where h has none either, the solution is taken to have a mean of 0.
            v += (common / self.ridge).nan_to_num_(0.0, 0.0, 0.0) - self._common(v)
        return self._masked(v)

    def loss_times(self, v: Tensor, blocks: Blocks) -> Tensor:
        """XᵀSX·v."""
        parts = zip(self.losses, self.hessians, map(blocks.__getitem__, range(blocks.count)))
        products = (block.adjoint(loss.hessian_times(hessian, block.forward(v))) for loss, hessian, block in parts)
        return sum(products, next(products))

    def pulled_back(self, y: Tensor) -> Tensor:
        """XᵀS·y, for y (m·K,)."""
        rows, total = y.reshape(-1, self.data.columns).mT, torch.zeros_like(self.W)
        for index, (loss, hessian) in enumerate(zip(self.losses, self.hessians)):
            total += self.blocks[index].adjoint(loss.hessian_times(hessian, rows[:, self.blocks.rows[index]]))
        return total

    def solve(self, goal: Tensor, tol: float, least: float = 0.0) -> tuple[Tensor, float, float]:
        """d, and the squared norms of the first and the last residual in the preconditioner.

        It stops at `tol` times the first norm or at `least`, whichever is larger.
        """
        if self.features is not None and not len(self.features):
            return torch.zeros_like(goal), 0.0, 0.0
        r = self._masked(self._part(goal).clone())
        d, direction = torch.zeros_like(r), self._precondition(r)
        first = size = float(dot(r, direction))
        enough = max(tol * tol * first, min(_AIM**2 * least, _LOOSEST**2 * first))
        for _ in range(_MOST_ITERATIONS * (first > least)):
            image = self._masked(self.loss_times(direction, self.kept).addcmul_(self.own_curvature, direction))
            if not (curvature := float(dot(direction, image))) > 0:
                break
            d.add_(direction, alpha=size / curvature)
            v = self._precondition(r.sub_(image, alpha=size / curvature))
            size, before = float(dot(r, v)), size
            if not size > enough:
                break
            direction = v.add_(direction, alpha=size / before)
        return d if self.features is None else torch.zeros_like(goal).index_copy_(0, self.features, d), first, abs(size)

    def _settle_active_set(self) -> Tensor:
        """Pin the entries that a proximal step pins. Returns the slope of h's kinked part on the others."""
        if self.h.is_quadratic():
            if self.is_free is None:
                self._restrict(torch.ones_like(self.penalty.ridge, dtype=torch.bool))
            return self.right
        V, kink = self.penalty.resolve(self.inverse_steps * self.W - self.z, self.inverse_steps), self.penalty.kink
        is_free = ((kink != V) | (self.left == self.right)) & (self.lower < V) & (self.upper > V)
        if ((V != self.W) & ~is_free).any():
            self._move_to(torch.where(is_free, self.W, V))
        if self.is_free is None or (is_free != self.is_free).any():
            self._restrict(is_free)
        return torch.where(is_free, torch.where(kink > V, self.left, self.right), 0.0)

    def refine(self, tol: float) -> float:
        """Newton steps until W has a relative error of `tol`. Returns the estimate of that error."""
        best = math.inf, self.W
        for steps_left in reversed(range(_MOST_NEWTON_STEPS)):
            gradient = self._settle_active_set() + torch.addcmul(self.z, self.curvature, self.W - self.penalty.kink)
            size = max(float(download([self.size])[0]), torch.finfo(self.W.dtype).tiny)
            d, first, _ = self.solve(gradient, 1e-3 if steps_left else 1.0, tol * tol * size)
            error = math.sqrt(abs(first) / size)
            best = (error, self.W) if error < best[0] else best
            if not (steps_left and tol < error < math.inf):
                break
            self._move_to(self.W - d)
        if best[1] is not self.W:
            self._move_to(best[1])
            self._settle_active_set()
        return best[0]
