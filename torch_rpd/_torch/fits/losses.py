"""The smooth losses on one block of rows. Scores u and dual points y are (items·K, rows), and values (items,)."""

import torch
from torch import Tensor

from ..._support.tensors import Shape, Value, is_number, like, widest_dtype
from ...functions._cross_entropy import SoftmaxDual
from ...functions._logistic import LogisticDual
from ...functions._poisson import PoissonDual
from ...functions._terms import Family, Term


def _sum(entries: Tensor) -> Tensor:
    return entries.sum((-2, -1), dtype=widest_dtype(entries))


def _wide(v: Tensor) -> Tensor:
    return v.to(widest_dtype(v))


class Loss:
    """f and its conjugate J. `parameters` are those of J's term, and broadcast against (items, K, rows)."""

    # Whether the curvature changes by a factor e as a score moves by 1.
    is_exponential = True

    def __init__(self, parameters: list[Tensor], columns: int) -> None:
        self.parameters, self.columns = parameters, columns

    def _by_item(self, v: Tensor) -> Tensor:
        return v.unflatten(0, (-1, self.columns))

    def gradient(self, u: Tensor) -> Tensor:
        return self._gradient(self._by_item(u)).flatten(0, 1)

    def value(self, u: Tensor) -> Tensor:
        return _sum(self._value(_wide(self._by_item(u))))

    def conjugate(self, y: Tensor) -> Tensor:
        return _sum(self._conjugate(_wide(self._by_item(y))))

    def floor(self, zeros: Tensor) -> Tensor:
        """The infimum of f, which is −J(0)."""
        return -self.conjugate(zeros)

    def curvature(self, u: Tensor) -> Tensor:
        """What `hessian_times` needs."""
        return self._curvature(self._by_item(u)).expand_as(self._by_item(u))

    def hessian_times(self, curvature: Tensor, v: Tensor) -> Tensor:
        return (curvature * self._by_item(v)).flatten(0, 1)

    def hessian_sum(self, u: Tensor, factors: Tensor) -> Tensor:
        """Of the rows' Hessians, times their `factors` (rows,): (items, K, K)."""
        return (self.curvature(u) @ factors).diag_embed()

    def weights(self, u: Tensor) -> Tensor:
        """For the metric: each row's mean curvature, (rows,)."""
        return self.curvature(u).mean((0, 1))

    def scale(self) -> Tensor:
        """The size of the curvature anywhere, by entry."""
        return self.parameters[1]

    def constant(self) -> Tensor:
        """As `Term.constant_part`."""
        return self.parameters[1]

    def _gradient(self, u: Tensor) -> Tensor:
        raise NotImplementedError

    def _value(self, u: Tensor) -> Tensor:
        raise NotImplementedError

    def _conjugate(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    def _curvature(self, u: Tensor) -> Tensor:
        raise NotImplementedError


class Softmax(Loss):
    """Its parameters are the class indices and the weights, both (items or 1, 1, rows)."""

    def _labels(self, u: Tensor) -> Tensor:
        return self.parameters[0].expand(len(u), 1, u.shape[-1])

    def _gradient(self, u: Tensor) -> Tensor:
        # The true class gets minus the sum of the others, as p − 1 would lose a small loss to rounding.
        y, labels = (u.softmax(1) * self.parameters[1]).scatter_(1, self._labels(u), 0.0), self._labels(u)
        return y.scatter_(1, labels, -y.sum(1, keepdim=True))

    def _value(self, u: Tensor) -> Tensor:
        return -self.parameters[1] * u.log_softmax(1).gather(1, self._labels(u))

    def _conjugate(self, y: Tensor) -> Tensor:
        weight, labels = self.parameters[1], self._labels(y)
        p = (y / weight).scatter_add_(1, labels, y.new_ones(1).expand_as(labels)).clamp_(min=torch.finfo(y.dtype).tiny)
        return weight * p.log().mul_(p).sum(1, keepdim=True)

    def floor(self, zeros: Tensor) -> Tensor:
        return _sum(self._by_item(zeros)[..., :0])

    def _curvature(self, u: Tensor) -> Tensor:
        return u.softmax(1)

    def hessian_times(self, curvature: Tensor, v: Tensor) -> Tensor:
        scaled = curvature * self._by_item(v)
        return scaled.addcmul_(curvature, scaled.sum(1, keepdim=True), value=-1).mul_(self.parameters[1]).flatten(0, 1)

    def hessian_sum(self, u: Tensor, factors: Tensor) -> Tensor:
        p = self.curvature(u)
        others = (p * (self.parameters[1] * factors)) @ p.mT
        others.diagonal(0, -2, -1).zero_()  # p − p² would cancel
        return others.sum(-1).diag_embed() - others

    def weights(self, u: Tensor) -> Tensor:
        p = self.curvature(u)
        return (self.parameters[1] * (p - p.square()).mean(1, keepdim=True)).mean((0, 1))


class Logistic(Loss):
    def _gradient(self, u: Tensor) -> Tensor:
        labels, weight = self.parameters
        return -labels * weight * (-labels * u).sigmoid()

    def _value(self, u: Tensor) -> Tensor:
        labels, weight = self.parameters
        return -weight * torch.nn.functional.logsigmoid(labels * u)

    def _conjugate(self, y: Tensor) -> Tensor:
        labels, weight = self.parameters
        share = (-labels * y / weight).clamp(0.0, 1.0)
        return weight * (share.xlogy(share) + (1 - share).xlogy(1 - share))

    def _curvature(self, u: Tensor) -> Tensor:
        share = (-u.abs()).sigmoid()
        return self.parameters[1] * share * (1 - share)


class Poisson(Loss):
    def _means(self, u: Tensor) -> Tensor:
        """A row without weight may have any score."""
        return torch.where(self.parameters[1] > 0, u, 0.0).exp()

    def _gradient(self, u: Tensor) -> Tensor:
        return self.parameters[1] * (self._means(u) - self.parameters[0])

    def _value(self, u: Tensor) -> Tensor:
        return self.parameters[1] * (self._means(u) - self.parameters[0] * u)

    def _conjugate(self, y: Tensor) -> Tensor:
        counts, weight = self.parameters
        mean = (counts + y / torch.where(weight > 0, weight, 1.0)).clamp(min=0.0)
        return weight * (mean.xlogy(mean) - mean)

    def _curvature(self, u: Tensor) -> Tensor:
        return self.parameters[1] * self._means(u)

    def weights(self, u: Tensor) -> Tensor:
        """Below its count, a mean is on the way to a larger curvature."""
        return self.curvature(u).maximum(self.parameters[0] * self.parameters[1]).mean((0, 1))


class Quadratic(Loss):
    """J is a quadratic on an interval: least squares, Huber's loss or the squared hinge."""

    is_exponential = False

    def _unclipped(self, u: Tensor) -> Tensor:
        _, slope, curvature, _, _, kink, _ = self.parameters
        return torch.addcdiv(kink, u - slope, curvature)

    def _gradient(self, u: Tensor) -> Tensor:
        y, (lower, upper) = self._unclipped(u), self.parameters[3:5]
        return y.clamp(lower.to(y.dtype), upper.to(y.dtype))

    def _value(self, u: Tensor) -> Tensor:
        _, slope, curvature, _, _, kink, offset = self.parameters
        away = self._gradient(u) - kink
        return (u - slope - curvature / 2 * away) * away + (u * kink - offset)

    def _conjugate(self, y: Tensor) -> Tensor:
        _, slope, curvature, _, _, kink, offset = self.parameters
        return (slope + curvature / 2 * (y - kink)) * (y - kink) + offset

    def _curvature(self, u: Tensor) -> Tensor:
        return (self._gradient(u) == self._unclipped(u)) / self.parameters[2]

    def weights(self, u: Tensor) -> Tensor:
        """By the secant from the minimum, since far from a solution Huber's loss has no curvature at all."""
        u = self._by_item(u)
        return ((self._gradient(u) / self._unclipped(u)).nan_to_num(1.0) / self.parameters[2]).mean((0, 1))

    def scale(self) -> Tensor:
        return 1 / self.parameters[2]

    def constant(self) -> Tensor:
        return self.parameters[6].abs()


def kind_of(J: Term, columns: int) -> type[Loss] | None:
    """A `Quadratic` must still be checked by `is_quadratic_loss`."""
    if type(J) is SoftmaxDual:
        # A process with no rows cannot tell the classes from its labels.
        return Softmax if J.group == columns or not like(J.parameters[0], torch.empty(0)).numel() else None
    if type(J) is Family:
        return Quadratic if J.is_smooth() and not is_number(J.curvature, 0.0) else None
    return {LogisticDual: Logistic, PoissonDual: Poisson}.get(type(J))


def is_quadratic_loss(J: Family, prototype: Tensor) -> Tensor:
    """Whether f is smooth and bounded below."""
    curvature, lower, upper = (like(value, prototype) for value in (J.curvature, J.lower, J.upper))
    return (curvature > 0).all() & (lower <= 0).all() & (upper >= 0).all()


def by_rows(value: Value, batch: Shape, columns: int, prototype: Tensor) -> Tensor:
    """What broadcasts against (..., m·K), as a view (items or 1, K or 1, m or 1)."""
    own = torch.atleast_1d(like(value, prototype))
    own, size = own.expand(*batch, -1) if own.numel() > own.shape[-1] else own, own.shape[-1]
    return own.reshape(-1 if size else 1, *((1, 1) if size == 1 else (size // columns, columns))).mT


def losses_on(J: Term, batch: Shape, columns: int, blocks: list[slice], prototype: Tensor) -> list[Loss]:
    kind, values = kind_of(J, columns), [by_rows(value, batch, columns, prototype) for value in J.parameters]
    assert kind is not None
    if kind is Softmax:
        values = [values[0].detach().mT.argmax(-1)[:, None], values[1][:, :1]]
    if kind is Quadratic:
        values[0] = prototype  # the same as the right slope

    def cut(value: Tensor, rows: slice) -> Tensor:
        return value if value.shape[-1] <= 1 else value[..., rows].contiguous()

    return [kind([cut(value, rows) for value in values], columns) for rows in blocks]
