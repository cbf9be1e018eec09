"""Every public function with its arguments and its formula, written without the package."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import inf
from torch.nn.functional import cross_entropy, huber_loss, softplus

from torch_rpd import functions as fn

SIZE = 6
SIGNS = torch.tensor([1, -1, -1, 1, 1, -1])
CLASSES = torch.tensor([2, 0])


def vector(*entries):
    return torch.tensor(entries, dtype=torch.float64)


WEIGHT = vector(0.7, 1.3, 0.4, 2.1, 0.9, 1.6)
CENTER = vector(0.3, -0.8, 1.1, -0.2, 0.6, -1.4)
LOWER = vector(-0.9, -inf, 0.1, -1.2, -inf, -0.3)
UPPER = vector(0.4, 0.8, inf, -0.5, inf, 1.5)
PAIR, ONE = vector(0.8, 1.9), vector(1.2)


class Case(NamedTuple):
    """`make(**arguments)` is the function and `formula(v, **arguments)` its terms, to be summed. `w` may be 0."""

    make: Callable
    formula: Callable
    arguments: dict


def case(make, formula, **arguments):
    return Case(make, formula, arguments)


class UserL1(fn.Function):
    separable = True

    def __init__(self, weight):
        self.weight = weight

    def value(self, v):
        return (self.weight * v.abs()).sum(-1)

    def prox(self, v, step):
        return v.sign() * (v.abs() - step * self.weight).relu()


class UserSquaredSum(fn.Function):
    """weight/2·(‖v‖² + (Σv)²), which couples all entries."""

    def __init__(self, weight):
        self.weight = weight

    def value(self, v):
        return (self.weight / 2 * (v**2 + v * v.sum(-1, True))).sum(-1)

    def prox(self, v, step):
        c = step * self.weight
        return (v - c * v.sum(-1, True) / (1 + c + c * v.shape[-1])) / (1 + c)


def indicator(violation):
    return torch.where(violation > 1e-12, inf, torch.zeros_like(violation))


def triples(v):
    return v.unflatten(-1, (-1, 3))


def box(v, lower, upper):
    return indicator(torch.maximum(lower - v, v - upper))


def simplex(groups, total):
    return indicator(torch.maximum(-groups.amin(-1), (groups.sum(-1) - total).abs()))


def second_order_cone(v, c):
    groups = triples(v - c)
    return indicator(groups[..., 1:].norm(dim=-1) - groups[..., 0])


def up_to_rounding(v, c):
    """The entries of the triples, and a slack for each. Near a face, these cones' formulas magnify rounding."""
    groups = triples(v - c)
    return *groups.unbind(-1), 2e-15 * (1 + groups.norm(dim=-1))


def exponential_cone(v, c):
    x, y, z, slack = up_to_rounding(v, c)
    y, z = y + slack, z + slack
    return indicator(torch.where((y > 0) & (z > 0), x - y * (z / y).log(), 1.0))


def power_cone(v, alpha, c):
    x, y, z, slack = up_to_rounding(v, c)
    return indicator((z.abs() - (x + slack) ** alpha * (y + slack) ** (1 - alpha)).nan_to_num(1.0))


def psd_cone(v, c):
    matrix = (v - c)[..., [0, 1, 2, 1, 3, 4, 2, 4, 5]].unflatten(-1, (3, 3)) / (2 - torch.eye(3).double()).sqrt()
    return indicator(-torch.linalg.eigvalsh(matrix)[..., :1])


def logistic(v, w):
    return w * softplus(-SIGNS * v, threshold=50)


def softmax_loss(v, w):
    return w * cross_entropy(triples(v).mT, CLASSES.expand(len(v), 2), reduction="none")


def huber(v, c, delta, w):
    return w * delta**2 * huber_loss((v - c) / delta, torch.zeros_like(v), reduction="none")


def kullback_leibler(v, b, c, w):
    return torch.where(v + c < 0, inf, w * (v + c - b + torch.xlogy(b, b / (v + c))))


def together(*terms):
    return sum(term.sum(-1, True) for term in terms)


CASES = {
    "Zero": case(fn.Zero, torch.zeros_like),
    "Linear": case(fn.Linear, lambda v, c: c * v, c=CENTER),
    "SquaredL2": case(lambda w, c: fn.SquaredL2(w, c), lambda v, w, c: w / 2 * (v - c) ** 2, w=WEIGHT, c=CENTER),
    "L1": case(lambda w, c: fn.L1(w, c), lambda v, w, c: w * (v - c).abs(), w=WEIGHT, c=CENTER),
    "Box": case(fn.Box, box, lower=LOWER, upper=UPPER),
    "Box, one side": case(lambda c: fn.Box(upper=c), lambda v, c: indicator(v - c), c=CENTER),
    "Box, equality": case(lambda c: fn.Box(c, c), lambda v, c: box(v, c, c), c=CENTER),
    "Hinge": case(lambda w: fn.Hinge(SIGNS, w), lambda v, w: w * (1 - SIGNS * v).relu(), w=WEIGHT),
    "SquaredHinge": case(lambda w: fn.SquaredHinge(SIGNS, w), lambda v, w: w * (1 - SIGNS * v).relu() ** 2, w=WEIGHT),
    "Logistic": case(lambda w: fn.Logistic(SIGNS, w), logistic, w=WEIGHT),
    "Huber": case(lambda c, delta, w: fn.Huber(c, delta, w), huber, c=CENTER, delta=WEIGHT.flip(0), w=WEIGHT),
    "Pinball": case(
        lambda c, q, w: fn.Pinball(c, q, w),
        lambda v, c, q, w: w * torch.maximum(q * (c - v), (q - 1) * (c - v)),
        c=CENTER,
        q=WEIGHT.flip(0) / 3,
        w=WEIGHT,
    ),
    "EpsilonInsensitive": case(
        lambda c, e, w: fn.EpsilonInsensitive(c, e, w),
        lambda v, c, e, w: w * ((v - c).abs() - e).relu(),
        c=CENTER,
        e=WEIGHT.flip(0) / 2,
        w=WEIGHT,
    ),
    "Poisson": case(lambda b, w: fn.Poisson(b, w), lambda v, b, w: w * (v.exp() - b * v), b=WEIGHT.flip(0), w=WEIGHT),
    "KullbackLeibler": case(
        lambda b, c, w: fn.KullbackLeibler(b, c, w), kullback_leibler, b=WEIGHT.flip(0), c=CENTER.abs(), w=WEIGHT
    ),
    "NegativeEntropy": case(
        lambda w: fn.NegativeEntropy(w), lambda v, w: torch.where(v < 0, inf, w * torch.xlogy(v, v)), w=WEIGHT
    ),
    "CrossEntropy": case(lambda w: fn.CrossEntropy(CLASSES, w), softmax_loss, w=PAIR),
    "Simplex": case(fn.Simplex, lambda v, total: simplex(v[:, None], total), total=ONE),
    "Simplex, groups": case(lambda s: fn.Simplex(s, group_size=3), lambda v, s: simplex(triples(v), s), s=PAIR),
    "Ball": case(
        lambda w, c: fn.Ball(w, c, group_size=3),
        lambda v, w, c: indicator(triples(v - c).norm(dim=-1) - w),
        w=PAIR,
        c=CENTER,
    ),
    "GroupL2": case(lambda w: fn.GroupL2(w, group_size=3), lambda v, w: w * triples(v).norm(dim=-1), w=PAIR),
    "SecondOrderCone": case(lambda c: fn.SecondOrderCone(c, group_size=3), second_order_cone, c=CENTER),
    "ExponentialCone": case(lambda c: fn.ExponentialCone(c), exponential_cone, c=CENTER),
    "PowerCone": case(lambda alpha, c: fn.PowerCone(alpha, c), power_cone, alpha=PAIR / 3, c=CENTER),
    "PSDCone": case(lambda c: fn.PSDCone(c), psd_cone, c=CENTER),
    "elastic net": case(
        lambda w, c, k: fn.SquaredL2(w, c) + fn.L1(w, k),
        lambda v, w, c, k: w / 2 * (v - c) ** 2 + w * (v - k).abs(),
        w=WEIGHT,
        c=CENTER,
        k=CENTER.flip(0),
    ),
    "L1 + Linear + Box": case(
        lambda w, c, lower, upper: fn.L1(w) + fn.Linear(c) + fn.Box(lower, upper),
        lambda v, w, c, lower, upper: w * v.abs() + c * v + box(v, lower, upper),
        w=WEIGHT,
        c=CENTER,
        lower=LOWER,
        upper=UPPER,
    ),
    "Box + SquaredL2 + Box": case(
        lambda w, c, lower: fn.Box(lower) + fn.SquaredL2(w, c) + fn.Box(-1, 1),
        lambda v, w, c, lower: w / 2 * (v - c) ** 2 + box(v, lower.clamp(min=-1), 1),
        w=WEIGHT,
        c=CENTER,
        lower=LOWER,
    ),
    "Logistic + SquaredL2": case(
        lambda w, c: fn.Logistic(SIGNS) + fn.SquaredL2(w, c),
        lambda v, w, c: logistic(v, 1) + w / 2 * (v - c) ** 2,
        w=WEIGHT,
        c=CENTER,
    ),
    "Linear + Simplex": case(
        lambda c: fn.Linear(c) + fn.Simplex(), lambda v, c: together(c * v, simplex(v[:, None], 1)), c=CENTER
    ),
    "GroupL2 + SquaredL2 + Linear": case(
        lambda w, c: fn.GroupL2(0.9, group_size=3) + fn.SquaredL2(w, 0.5) + fn.Linear(c),
        lambda v, w, c: together(0.9 * triples(v).norm(dim=-1), w / 2 * (v - 0.5) ** 2 + c * v),
        w=ONE,
        c=CENTER,
    ),
    "Conjugate of L1": case(
        lambda w, c: fn.Conjugate(fn.L1(w, c)), lambda v, w, c: c * v + box(v, -w, w), w=WEIGHT, c=CENTER
    ),
    "Conjugate of Simplex": case(lambda s: fn.Conjugate(fn.Simplex(s)), lambda v, s: s * v.amax(-1, True), s=ONE),
    "Conjugate of a sum": case(
        lambda s: fn.Conjugate(fn.GroupL2(s) + fn.SquaredL2(2)),
        lambda v, s: (v.norm(dim=-1, keepdim=True) - s).relu() ** 2 / 4,
        s=ONE,
    ),
    "Concat": case(
        lambda w, s: fn.Concat([fn.L1(w), fn.Simplex(s), fn.Zero(), fn.Box(0)], [None, None, 0, 1]),
        lambda v, w, s: together(w * v[:, :2].abs(), simplex(v[:, None, 2:5], s), indicator(-v[:, 5:])),
        w=PAIR,
        s=ONE,
    ),
    "Concat + Concat": case(
        lambda w, c: fn.Concat([fn.GroupL2(w), fn.L1()], [3, 3]) + fn.Concat([fn.Linear(c), fn.SquaredL2(w)], [4, 2]),
        lambda v, w, c: together(
            w * v[:, :3].norm(dim=-1, keepdim=True), v[:, 3:].abs(), c * v[:, :4], w / 2 * v[:, 4:] ** 2
        ),
        w=ONE,
        c=CENTER[:4],
    ),
    "user": case(lambda w: UserL1(w), lambda v, w: w * v.abs(), w=WEIGHT),
    "user + Linear": case(
        lambda w, c: UserL1(w) + fn.Linear(c), lambda v, w, c: w * v.abs() + c * v, w=WEIGHT, c=CENTER
    ),
    "user in Concat": case(
        lambda w, s: fn.Concat([UserSquaredSum(s), fn.L1(w)]),
        lambda v, w, s: together(s / 2 * v[:, :4] ** 2, s / 2 * v[:, :4].sum(-1, True) ** 2, w * v[:, 4:].abs()),
        w=PAIR,
        s=ONE,
    ),
}
