"""Convex functions in lowered form: the mathematics in torch, with no validation and no knowledge of RPD."""

from .base import Dual, Term
from .combined import Stack, Tilted, add
from .family import Family
from .user import UserTerm

__all__ = ["Dual", "Family", "Stack", "Term", "Tilted", "UserTerm", "add"]
