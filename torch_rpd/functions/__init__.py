"""Convex functions to use as f and h. Each acts on the last dimension and is summed over its entries."""

from ._ball import Ball, GroupL2
from ._base import Function
from ._combined import Concat, Conjugate
from ._cones import ExponentialCone, PowerCone, PSDCone, SecondOrderCone
from ._cross_entropy import CrossEntropy
from ._entropy import NegativeEntropy
from ._kullback_leibler import KullbackLeibler
from ._learned_prox import LearnedProx
from ._logistic import Logistic
from ._losses import EpsilonInsensitive, Hinge, Huber, Pinball, SquaredHinge
from ._penalties import L1, Box, Linear, SquaredL2, Zero
from ._poisson import Poisson
from ._simplex import Simplex
from ._smooth import Differentiable, Quadratic

__all__ = [
    "L1",
    "Ball",
    "Box",
    "Concat",
    "Conjugate",
    "CrossEntropy",
    "Differentiable",
    "EpsilonInsensitive",
    "ExponentialCone",
    "Function",
    "GroupL2",
    "Hinge",
    "Huber",
    "KullbackLeibler",
    "LearnedProx",
    "Linear",
    "Logistic",
    "NegativeEntropy",
    "PSDCone",
    "Pinball",
    "Poisson",
    "PowerCone",
    "Quadratic",
    "SecondOrderCone",
    "Simplex",
    "SquaredHinge",
    "SquaredL2",
    "Zero",
]
