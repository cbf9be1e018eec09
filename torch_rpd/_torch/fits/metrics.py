"""The x-step, W⁺ = argmin h(V) + <V, z> + scale/2·‖V − W‖²_G, where G is a weighted Gram matrix or its diagonal."""

import numpy as np
import torch
from torch import Tensor

from ..._problem.measure import Reductions
from ..._problem.problem import Saddle
from ..._support.tensors import count_items, download, like, widest_dtype
from ...functions._terms import Family
from .blocks import Blocks

# The ridge is in the factor, and a step that is scaled by less than this would overshoot in its directions.
_LEAST_RATIO = 0.6


class Penalty:
    """h on W (n, C). `ridge` (n, 1) is the curvature that all columns have; if `is_ridge`, h is no more than that."""

    def __init__(self, saddle: Saddle, features: int, is_softmax: bool) -> None:
        self.is_softmax = is_softmax
        self.term, self.features, self.items, self.prototype = (
            saddle.h,
            features,
            count_items(saddle.batch),
            saddle.prototype,
        )
        self.columns = saddle.A.shape[1] // features
        h, curvature = saddle.h, self.laid_out(saddle.h.quadratic_part())
        self.ridge, self.slope = curvature.amin(1, keepdim=True), None
        self.kink = self.laid_out(h.outline().kink)
        lower, upper = (self.laid_out(bound) for bound in h.dual_domain())
        self.is_free = ((lower == 0) & (upper == 0)).all(1)
        self.is_ridge = isinstance(h, Family) and h.is_quadratic() and bool((curvature == self.ridge).all())
        if self.is_ridge and isinstance(h, Family):
            slope = self.laid_out(h.right) - curvature * self.laid_out(h.kink)
            self.slope = slope if slope.any() else None

    def laid_out(self, value: Tensor | float) -> Tensor:
        """One item's parameter as (n, C), or (n, 1) if it is the same in all entries."""
        value = like(value, self.prototype).detach().reshape(-1)
        if len(value) == 1:
            return value.expand(self.features, 1)
        return value.reshape(self.features, -1).repeat(1, self.items)

    def flat(self, W: Tensor) -> Tensor:
        """(n, C) or (n, 1) → (items, n·K), as h takes it."""
        W = W.expand(-1, self.items * self.columns)
        return W.unflatten(1, (self.items, -1)).transpose(0, 1).flatten(1)

    def matrix(self, x: Tensor) -> Tensor:
        """The reverse of `flat`."""
        x = x.reshape(-1, self.features, self.columns).expand(self.items, -1, -1)
        return x.transpose(0, 1).flatten(1)

    def resolve(self, r: Tensor, t: Tensor) -> Tensor:
        return self.matrix(self.term.resolve(self.flat(r), self.flat(t)))

    def over_classes(self, W: Tensor) -> Tensor:
        """Each item's mean over its columns, on those columns."""
        means = W.unflatten(1, (self.items, -1)).mean(2)
        return means if self.items == 1 else means.repeat_interleave(self.columns, 1)

    def centred(self, W: Tensor) -> Tensor:
        """The part that the loss sees. A softmax ignores what all classes have in common."""
        return W - self.over_classes(W) if self.is_softmax else W

    def common_move(self, W: Tensor, slope: Tensor, most: Tensor) -> Tensor:
        """Along the direction that a softmax ignores, by reweighted least squares on h.

        `slope` is a gradient of h, smoothed to a curvature of at most `most`.
        """
        weights = (slope / (W - self.kink)).abs_().nan_to_num_(0.0).minimum(most)
        return (self.over_classes(slope) / -self.over_classes(weights)).nan_to_num_(0.0, 0.0, 0.0)

    def gradient(self, W: Tensor, z: Tensor) -> Tensor:
        """Of <W, z> and the ridge."""
        gradient = torch.addcmul(z, self.ridge, W)
        return gradient if self.slope is None else gradient.add_(self.slope)


def dot(first: Tensor, second: Tensor) -> Tensor:
    return first.flatten() @ second.flatten()


def _positive(diagonal: Tensor, ridge: Tensor) -> Tensor:
    """A feature with neither data nor a ridge may have any metric."""
    return torch.where(diagonal + ridge > 0, diagonal, 1.0)


class DiagonalMetric:
    """For data too wide for a Gram matrix. `scale` is a tensor (), so that a step does not wait for the device."""

    def __init__(self, blocks: Blocks, penalty: Penalty, team: Reductions) -> None:
        self.blocks, self.penalty, self.team = blocks, penalty, team

    def renew(self, weights: list[Tensor], samples: float) -> None:
        self.diagonal = _positive(self.team.totals(self.blocks.diagonal(weights))[0], self.penalty.ridge)

    def factor(self, scale: float) -> None:
        """There is nothing to factor."""

    def least_scale(self) -> float:
        return 0.0

    def begin(self, W: Tensor, z: Tensor) -> None:
        """A step has no state."""

    def look(self, change: Tensor, W: Tensor, z: Tensor, scale: Tensor) -> Tensor:
        """The squared norm of this change of z in the inverse of the metric and the ridge. `move` must follow."""
        return dot(change, change / torch.addcmul(self.penalty.ridge, scale, self.diagonal))

    def move(self, W: Tensor, z: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """W⁺ − W, and its squared norm in G."""
        if self.penalty.is_ridge:
            move = self.penalty.gradient(W, z).div_(torch.addcmul(self.penalty.ridge, scale, self.diagonal).neg_())
        else:
            metric = scale * self.diagonal
            metric = torch.where(metric > 0, metric, self.penalty.ridge)
            move = self.penalty.resolve(metric * W - z, metric) - W
        return move, self.squared_norm(move)

    def settled(self, W: Tensor) -> Tensor:
        """W has taken the move, or a part of it. It may move on where the loss does not see it."""
        return W

    def point(self, W: Tensor) -> Tensor:
        """The primal point to show."""
        return W

    def squared_norm(self, move: Tensor) -> Tensor:
        return dot(move, self.diagonal * move)

    def inverse(self, v: Tensor, scale: float) -> Tensor:
        return v / (self.penalty.ridge + scale * self.diagonal)


class GramMetric:
    """One factor of a·G + ridge + D serves all columns, and between two factorings it is scaled as a whole.

    What h has beside the ridge has no prox in this metric. So each step takes one step of ADMM on it, with the
    diagonal penalty D, a copy V of W, and its multiplier v.
    """

    def __init__(self, blocks: Blocks, penalty: Penalty, team: Reductions, random: np.random.Generator) -> None:
        self.blocks, self.penalty, self.team, self.random = blocks, penalty, team, random

    def renew(self, weights: list[Tensor], samples: float) -> None:
        """From about so many rows, drawn by weight times leverage. Rows of rare features are thus all taken."""
        own, leverages = (
            v.numpy().astype(float) for v in download([torch.cat(weights), torch.cat(self.blocks.leverages)])
        )
        chances = own * leverages
        if samples >= self.team.count(len(own)):
            chances = np.ones(len(own))
        else:
            for _ in range(3):  # what the certain rows cannot use goes to the others
                chances = np.minimum(chances * samples / max(self.team.totals(chances.sum())[0], 1e-300), 1.0)
        is_drawn = np.diff(np.floor(np.cumsum(chances) + self.random.random()), prepend=0) > 0
        found = self.blocks.gram(np.divide(own, chances, where=is_drawn, out=np.zeros(len(own))), self.penalty.ridge)
        self.gram = self.team.totals(found)[0]

    def factor(self, scale: float) -> None:
        ridge, dtype = self.penalty.ridge, self.gram.dtype
        matrix = self.gram.to(widest_dtype(self.gram)) * scale
        diagonal = matrix.diagonal()
        # The Gram matrix has rounding errors, and may be singular.
        floor = 4 * len(matrix) ** 0.5 * torch.finfo(dtype).eps
        diagonal.copy_(_positive(diagonal, ridge[:, 0]) * (1 + floor) + ridge[:, 0])
        self.L = self.plain_L = torch.linalg.cholesky_ex(matrix).L.to(dtype)
        self.split = torch.zeros_like(ridge)
        if not self.penalty.is_ridge:
            # The pivots and the diagonal stand in for the two ends of the spectrum.
            split = self.L.diagonal() * diagonal.sqrt() * torch.where(self.penalty.is_free, floor, 1.0)
            diagonal += split
            self.L, self.split = torch.linalg.cholesky_ex(matrix).L.to(dtype), split.to(dtype)[:, None]
        self.factored, self.added = scale, ridge + self.split

    def least_scale(self) -> float:
        return _LEAST_RATIO * self.factored

    def begin(self, W: Tensor, z: Tensor) -> None:
        # v is a subgradient near −z, so that a solution is a fixed point.
        self.v, self.penalty_now = -self.penalty.gradient(W, z), self.split
        self.settled(W)

    def look(self, change: Tensor, W: Tensor, z: Tensor, scale: Tensor) -> Tensor:
        gradient = self.penalty.gradient(W, z)
        if not self.penalty.is_ridge:
            self.penalty_now = self.split * (scale / self.factored)
            gradient = self.penalty.centred(gradient.add_(self.v).addcmul_(self.penalty_now, W - self.V))
        # D must not count here: the steps of h need all of it.
        seen = torch.linalg.solve_triangular(self.plain_L, change, upper=False)
        self.half = torch.linalg.solve_triangular(self.L, gradient, upper=False)
        return seen.square().sum() * (self.factored / scale)

    def move(self, W: Tensor, z: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        half = self.half * (-self.factored / scale)
        move = torch.linalg.solve_triangular(self.L.mT, half, upper=True)
        return move, (half.square().sum() - (self.added * move.square()).sum()) / self.factored

    def settled(self, W: Tensor) -> Tensor:
        penalty, D = self.penalty, self.penalty_now
        if penalty.is_ridge:
            return W
        pull = torch.addcmul(penalty.centred(self.v), D, W)
        # The ridge is in the factor, so it comes off the prox's curvature.
        self.V = penalty.resolve(pull, D - penalty.ridge)
        self.v = torch.addcmul(pull, D, self.V, value=-1)
        if not penalty.is_softmax:
            return W
        return W + penalty.common_move(pull / D, penalty.gradient(self.V, self.v), D + penalty.ridge)

    def point(self, W: Tensor) -> Tensor:
        return W if self.penalty.is_ridge else torch.where(self.penalty.is_free[:, None], W, self.V)

    def squared_norm(self, move: Tensor) -> Tensor:
        return dot(move, self.gram @ move)
