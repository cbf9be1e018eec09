"""The x-step, W⁺ = argmin h(V) + <V, z> + scale/2·‖V − W‖²_G, where G is a weighted Gram matrix or its diagonal."""

import numpy as np
import torch
from torch import Tensor

from ..._formulas.elementwise import INF
from ..._problem.measure import Reductions
from ..._problem.problem import Saddle
from ..._support.tensors import count_items, download, like, widest_dtype
from ...functions._terms import Family
from .blocks import Blocks

# The ridge is in the factor, and a step that is scaled by less than this would overshoot in its directions.
_LEAST_RATIO = 0.6
# ADMM's penalty starts at this share of the metric's diagonal at least, and stays within the second factor of it.
# It aims to change by the third at most, and is not lowered below the last share of |v/V|.
_FIRST_SPLIT, _SPLIT_RANGE, _MOST_CHANGE, _LEAST_SECANT = 0.1, 1e6, 10.0, 0.02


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
        self.kink, self.curvature = self.laid_out(h.outline().kink), curvature
        if is_softmax and isinstance(h, Family):
            kink = torch.where(self.laid_out(h.left) < self.laid_out(h.right), self.kink, torch.nan)
            self.edges = self.laid_out(h.lower), self.laid_out(h.upper), kink
        lower, upper = (self.laid_out(bound) for bound in h.dual_domain())
        self.is_free = ((lower == 0) & (upper == 0)).all(1)
        self.is_ridge = isinstance(h, Family) and h.is_quadratic() and bool((curvature == self.ridge).all())
        if self.is_ridge and isinstance(h, Family):
            slope = self.laid_out(h.right) - curvature * self.laid_out(h.kink)
            self.slope = slope if slope.any() else None

    def laid_out(self, value: Tensor | float) -> Tensor:
        """A parameter of h as (n, C), or (n, 1) if it is the same in all entries."""
        value = like(value, self.prototype).detach()
        if value.numel() == 1:
            return value.reshape(1, 1).expand(self.features, 1)
        return self.matrix(value.expand(*value.shape[:-1], self.features * self.columns))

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

    def _on_columns(self, by_item: Tensor) -> Tensor:
        return by_item if self.items == 1 else by_item.repeat_interleave(self.columns, 1)

    def over_classes(self, W: Tensor) -> Tensor:
        """Each item's mean over its columns, on those columns."""
        return self._on_columns(W.unflatten(1, (self.items, -1)).mean(2))

    def centred(self, W: Tensor) -> Tensor:
        """The part that the loss sees. A softmax ignores what all classes have in common."""
        return W - self.over_classes(W) if self.is_softmax else W

    def common_move(self, V: Tensor, slope: Tensor, D: Tensor) -> Tensor:
        """Along the direction that a softmax ignores, for h smoothed to a curvature of at most D.

        `slope` is its gradient at V. This is a Newton step that ends where a further entry would be pinned.
        """
        fall, h = -self.over_classes(slope), self.term
        if not isinstance(h, Family):
            return fall / D
        sign, (lower, upper, kink) = fall.sign(), self.edges
        to_kink, to_lower, to_upper = (kink - V) * sign, V - lower, upper - V
        is_pinned = (to_kink == 0) | (to_lower == 0) | (to_upper == 0)
        room = torch.where(to_kink > 0, to_kink, INF).minimum(torch.where(sign > 0, to_upper, to_lower))
        room = room.masked_fill_(is_pinned, INF).unflatten(1, (self.items, -1)).amin(2)
        newton = fall.abs() / self.over_classes(torch.where(is_pinned, D, self.curvature))
        length = newton.minimum(self._on_columns(room)).maximum(fall.abs() / D)
        return (sign * length).nan_to_num_(0.0, 0.0, 0.0)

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
        self.total = self.penalty.ridge.add(self.diagonal, alpha=scale)

    def least_scale(self) -> float:
        return 0.0

    def begin(self, W: Tensor, z: Tensor) -> None:
        """A step has no state."""

    def look(self, change: Tensor, W: Tensor, z: Tensor, scale: Tensor) -> Tensor:
        """The squared norm of this change of z in the inverse of the metric and the ridge. `move` must follow."""
        return dot(change, change / self.total)

    def move(self, W: Tensor, z: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """W − W⁺, and its squared norm in G."""
        self.total = torch.addcmul(self.penalty.ridge, scale, self.diagonal)
        if self.penalty.is_ridge:
            move = self.penalty.gradient(W, z).div_(self.total)
        else:
            metric = torch.where(self.diagonal > 0, scale * self.diagonal, self.penalty.ridge)
            move = W - self.penalty.resolve(metric * W - z, metric)
        return move, self.squared_norm(move)

    def moved(self, W: Tensor) -> None:
        """W has taken the move, or a part of it."""

    def point(self, W: Tensor) -> Tensor:
        """The primal point to show."""
        return W

    def squared_norm(self, move: Tensor) -> Tensor:
        return dot(move, self.diagonal * move)


def sampled_gram(
    blocks: Blocks, weights: list[Tensor], samples: float, team: Reductions, random: np.random.Generator
) -> Tensor:
    """Xᵀ·diag(weights)·X from about so many rows, drawn by weight times leverage, so that rare features are in it."""
    own, leverages = (v.numpy().astype(float) for v in download([torch.cat(weights), torch.cat(blocks.leverages)]))
    chances = np.ones(len(own))
    if samples < team.count(len(own)):
        chances = own * leverages
        for _ in range(3):  # what the certain rows cannot use goes to the others
            chances = np.minimum(chances * samples / max(team.totals(chances.sum())[0], 1e-300), 1.0)
    is_drawn = np.diff(np.floor(np.cumsum(chances) + random.random()), prepend=0) > 0
    return team.totals(blocks.gram(np.divide(own, chances, where=is_drawn, out=np.zeros(len(own)))))[0]


def regularised(gram: Tensor, scale: float, ridge: Tensor) -> Tensor:
    """scale·gram + diag(ridge) in the widest dtype, definite despite the rounding errors of a singular Gram matrix."""
    matrix = gram.to(widest_dtype(gram)) * scale
    diagonal = matrix.diagonal()
    diagonal.copy_(_positive(diagonal, ridge) * (1 + 4 * len(gram) ** 0.5 * torch.finfo(gram.dtype).eps) + ridge)
    return matrix


class GramMetric:
    """One factor of a·G + ridge + D serves all columns, and between two factorings it is scaled as a whole.

    What h has beside the ridge has no prox in this metric. So each step takes one step of ADMM on it, with the
    diagonal penalty D, a copy V of W, and its multiplier v.
    """

    def __init__(self, blocks: Blocks, penalty: Penalty, team: Reductions, random: np.random.Generator) -> None:
        self.blocks, self.penalty, self.team, self.random = blocks, penalty, team, random
        self.earlier: tuple[Tensor, Tensor] | None = None  # V and v at the last factoring

    def renew(self, weights: list[Tensor], samples: float) -> None:
        self.gram = sampled_gram(self.blocks, weights, samples, self.team, self.random)

    def factor(self, scale: float) -> None:
        ridge, dtype = self.penalty.ridge, self.gram.dtype
        matrix = regularised(self.gram, scale, ridge[:, 0])
        self.L = self.plain_L = torch.linalg.cholesky_ex(matrix).L.to(dtype)
        self.split = torch.zeros_like(ridge)
        if not self.penalty.is_ridge:
            split = self._penalties(scale, matrix.diagonal())
            matrix.diagonal().add_(split)
            self.L, self.split = torch.linalg.cholesky_ex(matrix).L.to(dtype), split.to(dtype)[:, None]
        self.factored, self.added = scale, ridge + self.split

    def _penalties(self, scale: float, diagonal: Tensor) -> Tensor:
        """D (n,). It moves halfway, in logarithms, to the ratio of how far a feature's v and V have travelled."""
        if self.earlier is None:
            # The pivots and the diagonal stand in for the two ends of the spectrum.
            split = (self.plain_L.diagonal() * diagonal.sqrt()).maximum(_FIRST_SPLIT * diagonal)
        else:
            D = self.penalty_now[:, 0] * (scale / self.scale_now)
            V, v = ((new - old).norm(dim=1) for new, old in zip((self.V, self.v), self.earlier))
            change = (v / (D * V)).nan_to_num(1.0).clamp(1 / _MOST_CHANGE, _MOST_CHANGE).sqrt()
            # Along a null space of X, only D holds W back.
            secant = (_LEAST_SECANT * self.v.norm(dim=1) / self.V.norm(dim=1)).nan_to_num(0.0).minimum(D)
            split = (D * change).maximum(secant).to(diagonal).clamp(diagonal / _SPLIT_RANGE, diagonal * _SPLIT_RANGE)
            self.earlier = self.V, self.v
        return torch.where(self.penalty.is_free, diagonal / _SPLIT_RANGE, split)

    def least_scale(self) -> float:
        return _LEAST_RATIO * self.factored

    def begin(self, W: Tensor, z: Tensor) -> None:
        # v is a subgradient near −z, so that a solution is a fixed point.
        self.v, self.penalty_now = -self.penalty.gradient(W, z), self.split
        self.V, self.common = W, torch.zeros_like(self.split)
        self.moved(W)
        self.earlier = self.V, self.v

    def look(self, change: Tensor, W: Tensor, z: Tensor, scale: Tensor) -> Tensor:
        gradient = self.penalty.gradient(W, z)
        if not self.penalty.is_ridge:
            self.penalty_now, self.scale_now = self.split * (scale / self.factored), scale
            gradient = self.penalty.centred(gradient.add_(self.v).addcmul_(self.penalty_now, W - self.V))
        # D must not count here: the steps of h need all of it.
        seen = torch.linalg.solve_triangular(self.plain_L, change, upper=False)
        self.half = torch.linalg.solve_triangular(self.L, gradient, upper=False)
        return seen.square().sum() * (self.factored / scale)

    def move(self, W: Tensor, z: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        half = self.half * (self.factored / scale)
        move = torch.linalg.solve_triangular(self.L.mT, half, upper=True)
        return move, (half.square().sum() - (self.added * move.square()).sum()) / self.factored

    def moved(self, W: Tensor) -> None:
        penalty, D = self.penalty, self.penalty_now
        if penalty.is_ridge:
            return
        # What a softmax ignores is V's alone, and moves by h alone.
        pull = torch.addcmul(
            self.v, D, penalty.centred(W - self.V).add_(self.V) + self.common if penalty.is_softmax else W
        )
        # The ridge is in the factor, so it comes off the prox's curvature.
        self.V = penalty.resolve(pull, D - penalty.ridge)
        self.v = pull.addcmul_(D, self.V, value=-1)
        if penalty.is_softmax:
            self.common = penalty.common_move(self.V, penalty.gradient(self.V, self.v), D + penalty.ridge)

    def point(self, W: Tensor) -> Tensor:
        return W if self.penalty.is_ridge else torch.where(self.penalty.is_free[:, None], W, self.V)

    def squared_norm(self, move: Tensor) -> Tensor:
        return dot(move, self.gram @ move)
