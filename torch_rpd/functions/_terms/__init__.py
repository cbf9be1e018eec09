"""Convex functions in lowered form: the mathematics in torch, with no validation and no knowledge of RPD."""

from .base import Dual, Term
from .combined import Stack, Tilted, add
from .entropic import LogisticDual, PoissonDual, SoftmaxDual
from .family import Family
from .sets import BallSet, EntropySimplex, SimplexSet
from .user import UserTerm

__all__ = [
    "BallSet",
    "Dual",
    "EntropySimplex",
    "Family",
    "LogisticDual",
    "PoissonDual",
    "SimplexSet",
    "SoftmaxDual",
    "Stack",
    "Term",
    "Tilted",
    "UserTerm",
    "add",
]
